"""Match cells to levels by value, whatever type a file or a library gave them."""

import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np

from mlproj._rows.reading._cells import is_number, parses_as_number

# The codes of a missing cell, and of a cell that matches no level.
MISSING, UNSEEN = -1, -2
# Text that pandas.read_csv turns into a missing cell.
MISSING_WORDS = {"", "#N/A", "#NA", "<NA>", "N/A", "NA", "NULL", "NaN", "None"}
MISSING_WORDS |= {"n/a", "nan", "null"}
_TRUTH_VALUES = {"false": 0.0, "true": 1.0}
# Two non-integers with this relative difference may be one number, in float32 or as printed.
SAME_FRACTION = 1e-6


def _is_text(cell: Hashable) -> bool:
    """Return whether a cell is a str or bytes."""
    return isinstance(cell, str | bytes)


def _spelling(cell: Hashable) -> str:
    """Return a cell as text in Unicode's normal form NFC. Bytes are decoded as UTF-8."""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return unicodedata.normalize("NFC", text)


def reads_as_missing(cell: Hashable) -> bool:
    """Return whether a cell is text that ``pandas.read_csv`` reads as missing, such as "NA"."""
    return _is_text(cell) and _spelling(cell) in MISSING_WORDS


def number_in(cell: Hashable) -> float:
    """Return the number that a cell is or spells, with "true" as 1 and "false" as 0, or NaN."""
    if is_number(cell) or (_is_text(cell) and parses_as_number(cell)):
        return float(cell)  # type: ignore[arg-type]
    return _TRUTH_VALUES.get(_spelling(cell).lower(), np.nan)


class LevelIndex:
    """Finds the level that equals a cell, or else the only one that differs from it just by type.

    The number 1 matches the level "01", which reading a CSV file turns into 1. The text "1" does
    not.
    """

    def __init__(self, levels: Sequence[Hashable]) -> None:
        self._levels = levels
        self._places = {level: place for place, level in enumerate(levels)}

    @cached_property
    def _by_spelling(self) -> dict[str, list[int]]:
        """A dict from NFC-normalised text to the positions of the levels that are spelled so."""
        places: dict[str, list[int]] = {}
        for place, level in enumerate(self._levels):
            places.setdefault(_spelling(level), []).append(place)
        return places

    @cached_property
    def _by_number(self) -> tuple[np.ndarray, np.ndarray]:
        """The levels as sorted numbers, with NaN for text, and where each is among the levels."""
        numbers = np.array([number_in(level) for level in self._levels])
        order = np.argsort(numbers)
        return numbers[order], order

    def find(self, cell: Hashable) -> int:
        """Return the position of the level (category) equal to ``cell``.

        Failing that, take the only level that differs just in type, Unicode form or rounding.
        Return `UNSEEN` if there is none, or several.
        """
        if (place := self._places.get(cell)) is not None:
            return place
        found = set() if is_number(cell) else set(self._by_spelling.get(_spelling(cell), ()))
        if not found and np.isfinite(number := number_in(cell)):
            found = {
                place
                for place in self._levels_near(number)
                if not (_is_text(cell) and _is_text(self._levels[place]))
            }
        return found.pop() if len(found) == 1 else UNSEEN

    def _levels_near(self, number: float) -> list[int]:
        """Return the positions of levels equal to ``number``, to a relative 1e-6 if not whole."""
        numbers, places = self._by_number
        reach = 0.0 if number.is_integer() else SAME_FRACTION * abs(number)
        first = np.searchsorted(numbers, number - reach)
        return places[first : np.searchsorted(numbers, number + reach, "right")].tolist()


def distinct_levels(cells: Iterable[Hashable]) -> list[Hashable]:
    """Return distinct cells as a sorted list of levels, numbers first, with like forms merged.

    A number is dropped if a text spells it, as "1" does 1. Of texts that differ only in Unicode
    form or by being bytes, one is kept.
    """
    texts: dict[str, Hashable] = {}
    others = []
    for cell in sorted(cells, key=str):
        if _is_text(cell):
            texts.setdefault(_spelling(cell), cell)
        else:
            others.append(cell)
    index = LevelIndex(levels := list(texts.values()))
    levels = levels + [cell for cell in others if index.find(cell) == UNSEEN]
    return sorted(levels, key=lambda x: (0, x) if is_number(x) else (1, str(x)))
