"""Draw the arguments of ``fit`` again, keeping together the rows that depend on each other."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.utils import _safe_indexing

from mlproj._core import warn
from mlproj._rows import Floats, Partitions, UserData, unwrap
from mlproj.mixture.links._arguments import LinkArgument, read_argument

Positions = NDArray[np.intp]
_LINKS = "must_link", "cannot_link"


class FitArguments(NamedTuple):
    """The arguments of one call of ``fit``. In ``params``, a name may start with a step's."""

    X: UserData
    y: UserData
    params: dict[str, UserData]

    @classmethod
    def indexable(cls, X: UserData, y: UserData, params: dict[str, UserData]) -> FitArguments:
        """Return the arguments in forms from which rows can be taken."""
        X = X.tocsr() if sparse.issparse(X) else unwrap(X, "X")
        return cls(X, unwrap(y, "y"), {name: unwrap(x, name) for name, x in params.items()})

    @property
    def n_rows(self) -> int:
        """The number of rows of X."""
        X = self.X.parts[0] if isinstance(self.X, Partitions) else self.X
        return int(X.shape[0]) if hasattr(X, "shape") else len(X)

    @property
    def weights(self) -> Floats:
        """Each row's sample weight, which is one if none was given."""
        given = [self.params[name] for name in self.named("sample_weight")]
        return np.ones(self.n_rows) * np.asarray(given[-1] if given else 1.0, float).ravel()

    def take(self, rows: Positions) -> FitArguments:
        """Return these rows of X, of y, and of each other argument that has an entry for each."""
        params = {
            name: _take(value, rows) if np.shape(value)[:1] == (self.n_rows,) else value
            for name, value in self.params.items()
            if name not in self.named(*_LINKS)
        }
        y = None if self.y is None else _take(self.y, rows)
        return FitArguments(_take(self.X, rows), y, params)

    def named(self, *arguments: str) -> list[str]:
        """Return the names in ``params`` that pass one of these ``arguments`` to some step."""
        given = (name for name, value in self.params.items() if value is not None)
        return [name for name in given if name.rpartition("__")[2] in arguments]


class CountResampler:
    """Draws from a table of counts, in which a row stands for as many observations as it weighs."""

    def __init__(self, arguments: FitArguments) -> None:
        self._arguments, self._counts = arguments, arguments.weights

    def draw(self, rng: np.random.Generator) -> FitArguments:
        """Return the same rows with multinomial counts, which have the same total."""
        total = self._counts.sum()
        drawn = rng.multinomial(round(total), self._counts / total)
        weights = dict.fromkeys(self._arguments.named("sample_weight"), drawn)
        return self._arguments._replace(params=self._arguments.params | weights)


class UnitResampler:
    """Draws units with replacement. A unit is a row, or the rows that groups and links join.

    A unit without weight is no observation, so every resample has it once. If it ``merges``, a
    resample has each drawn row once, with its weight multiplied, which leaves 63% of the rows.
    """

    def __init__(self, arguments: FitArguments, groups: UserData, merges: bool) -> None:
        self._arguments, self._weights, self._merges = arguments, arguments.weights, merges
        n_rows = arguments.n_rows
        self._links = {
            name: read_argument(arguments.params[name], name, Partitions([arguments.X]), n_rows)
            for name in arguments.named(*_LINKS)
        }
        ties = list(self._links.values())
        if groups is not None:
            ties.append(LinkArgument(np.zeros((0, 2), np.intp), _group_numbers(groups, n_rows)))
        self._units = _connected_rows(ties, n_rows)
        self._members = _Members(self._units, self._units.max() + 1)
        has_weight = np.bincount(self._units, self._weights) > 0
        self._drawn_from, self._weightless = np.flatnonzero(has_weight), np.flatnonzero(~has_weight)
        if len(self._drawn_from) < 2:
            raise ValueError(
                "A bootstrap needs independent rows or groups to draw from, but groups and links "
                "join all the rows that have weight into one."
            )

    def draw(self, rng: np.random.Generator) -> FitArguments:
        """Return the arguments for as many units as the data have, drawn with replacement."""
        units = np.append(rng.choice(self._drawn_from, len(self._drawn_from)), self._weightless)
        if self._merges:
            counts = np.bincount(units, minlength=len(units))[self._units]
            drawn = self._arguments.take(rows := np.flatnonzero(counts))
            drawn.params["sample_weight"] = counts[rows] * self._weights[rows]
            return drawn
        rows, copies = self._members.of(units)
        drawn = self._arguments.take(rows)
        for name, link in self._links.items():
            drawn.params[name] = self._copied_links(link, units, rows, copies)
        return drawn

    def _copied_links(
        self, link: LinkArgument, units: Positions, rows: Positions, copies: Positions
    ) -> Positions:
        """Return ``link`` for the drawn ``units``, so that each copy of a unit has its own links.

        ``rows`` are their rows, and ``copies`` has the position in ``units`` that each came from.
        """
        n_rows = len(self._units)
        if link.groups is not None:
            return np.where(link.groups[rows] < 0, -1, copies * n_rows + link.groups[rows])
        pairs, owners = _Members(self._units[link.pairs[:, 0]], self._units.max() + 1).of(units)
        wanted = owners[:, np.newaxis] * n_rows + link.pairs[pairs]
        return np.searchsorted(copies * n_rows + rows, wanted)


def choose_resampler(
    arguments: FitArguments, groups: UserData, weight_type: str | None, merges: bool
) -> CountResampler | UnitResampler:
    """Return the resampler for `bootstrap`'s ``groups`` and ``weight_type``.

    ``merges`` says that the model may be given a weight in place of copies of a row.
    """
    weights = arguments.weights
    are_whole = np.allclose(weights, np.round(weights), rtol=1e-12, atol=0)
    are_joined = groups is not None or bool(arguments.named(*_LINKS))
    if weight_type == "counts":
        if are_joined or not (are_whole and arguments.named("sample_weight")):
            raise ValueError(
                "weight_type='counts' needs a sample_weight of whole numbers, and no groups or "
                "links. Leave it out, so that the rows are drawn together with their weights."
            )
        return CountResampler(arguments)
    if weight_type is None and are_whole and weights.max() > 1 and groups is None:
        warn(
            "Each row is drawn as one observation, together with its sample_weight. If the weights "
            "count identical rows, that makes the errors too large: pass weight_type='counts'. If "
            "they are sampling weights, pass weight_type='survey'."
        )
    return UnitResampler(arguments, groups, merges)


class _Members:
    """The items that belong to each unit, given each item's unit."""

    def __init__(self, units: Positions, n_units: int) -> None:
        self._items = np.argsort(units, kind="stable")
        self._sizes = np.bincount(units, minlength=n_units)
        self._ends = np.cumsum(self._sizes)

    def of(self, units: Positions) -> tuple[Positions, Positions]:
        """Return the items of each of ``units`` in turn, and each item's position in ``units``."""
        sizes = self._sizes[units]
        owners = np.repeat(np.arange(len(units)), sizes)
        offsets = self._ends[units] - np.cumsum(sizes)
        return self._items[offsets[owners] + np.arange(len(owners))], owners


def _group_numbers(groups: UserData, n_rows: int) -> Positions:
    """Return each row's group as a number from zero, or raise unless every row has one."""
    groups = unwrap(groups, "groups")
    if np.shape(groups) not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"groups must be one column with an entry for each of the {n_rows} rows of X; got "
            f"shape {np.shape(groups)}."
        )
    numbers = pd.factorize(np.asarray(groups, dtype=object).ravel())[0]
    if (numbers < 0).any():
        raise ValueError("groups has missing values; give every row a group.")
    return numbers


def _connected_rows(ties: list[LinkArgument], n_rows: int) -> Positions:
    """Return each row's connected component in the graph of these pairs and groups."""
    if not ties:
        return np.arange(n_rows)
    edges = [tie.pairs for tie in ties]
    for groups in (tie.groups for tie in ties if tie.groups is not None):
        rows = np.flatnonzero(groups >= 0)
        _, firsts, own = np.unique(groups[rows], return_index=True, return_inverse=True)
        edges.append(np.column_stack([rows, rows[firsts[own]]]))
    starts, ends = np.vstack(edges).T
    graph = sparse.csr_matrix((np.ones(len(starts)), (starts, ends)), (n_rows, n_rows))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def _take(data: UserData, rows: Positions) -> UserData:
    """Return these rows of ``data``. pandas data gets a new index, as the old one would repeat."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.take(rows).set_axis(pd.RangeIndex(len(rows)))
    if isinstance(data, Partitions):
        return Partitions([data.parts[0][rows]])
    if isinstance(data, np.ndarray):
        return data.take(rows, axis=0)
    return _safe_indexing(data, rows)
