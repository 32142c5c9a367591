"""Read the argument ``smoothing``."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from mlproj._core import ColumnNames, by_feature, check_number, is_auto
from mlproj._rows import Floats

Smoothing: TypeAlias = str | float | Mapping[Hashable, str | float]


class GivenStrengths(NamedTuple):
    """The strengths that the user gave, with NaN for those that are to be chosen.

    ``of_pairs`` is keyed by the positions of two columns, and any other pair gets ``default``.
    """

    of_columns: Floats
    of_pairs: dict[frozenset[int], float]
    default: float

    def with_pairs(self, pairs: list[tuple[int, int]]) -> Floats:
        """Return the strengths of the columns' own terms, and then of these pairs."""
        return np.append(
            self.of_columns, [self.of_pairs.get(frozenset(x), self.default) for x in pairs]
        )


def read_smoothing(given: object, names: ColumnNames, size: int) -> GivenStrengths:
    """Check ``smoothing``, given the ``names`` (or None) and the number of X's columns."""
    if not isinstance(given, Mapping):
        return GivenStrengths(np.full(size, _strength(given)), {}, _strength(given))
    places = {str(name): at for at, name in enumerate(range(size) if names is None else names)}
    pairs = {key: pair for key in given if (pair := _pair_named(key, places))}
    own = by_feature({x: given[x] for x in given if x not in pairs}, "smoothing", names, size)
    of_columns = np.array([_strength(own.get(at, ["auto"])[0]) for at in range(size)])
    return GivenStrengths(of_columns, {pairs[x]: _strength(given[x]) for x in pairs}, np.nan)


def _pair_named(key: Hashable, places: dict[str, int]) -> frozenset[int] | None:
    """Return the two columns of a name such as "age & dose", or None if ``key`` is no such name.

    ``places`` maps each column's name to its position.
    """
    words = key.split(" & ") if isinstance(key, str) and key not in places else []
    for cut in range(1, len(words)):  # A column's own name may contain " & ".
        sides = " & ".join(words[:cut]), " & ".join(words[cut:])
        if all(side in places for side in sides):
            return frozenset(places[side] for side in sides)
    return None


def _strength(value: object) -> float:
    """Return one smoothing parameter as a non-negative float, or NaN for "auto"."""
    if isinstance(value, str) and not is_auto(value):
        raise ValueError(f"smoothing must be 'auto', a number or a dict; got {value!r}.")
    return np.nan if is_auto(value) else check_number(value, "smoothing", minimum=0)
