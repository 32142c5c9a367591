"""Constraints on the probabilities of a mixture's categorical columns."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pandas.api.types import is_hashable

from mlproj._core import format_list, read_limits
from mlproj._limits import BlockLimit, BlockName, Box, Spread, TableLayout
from mlproj._rows import UNSEEN, LevelIndex
from mlproj.constraints._mixture import MixtureConstraint, rising_by_component
from mlproj.constraints._mixture_arguments import select_components


class LevelBounds(MixtureConstraint):
    """Keep the probability of one level of a categorical column within limits.

    Parameters
    ----------
    feature : str, int or list of these
        The column's name or index. A list or a glob pattern limits the same level in each column.
    level : hashable
        The level, as it appears in the column.
    lower, upper : float or array-like, default=0 and 1
        Limits for all the chosen components, or for each one. Equal limits fix the probability.
    components : int or list of int, default=None
        The components to limit; None means all.

    Examples
    --------
    Keep the probability of plan "b" at or below 0.8 in both clusters.

    >>> import pandas as pd
    >>> from mlproj import ConstrainedMixture
    >>> from mlproj.constraints import LevelBounds, OrderedMeans
    >>> X = pd.DataFrame({"age": [*range(20, 30), *range(50, 60)], "plan": ["a"] * 8 + ["b"] * 12})
    >>> limits = [OrderedMeans("age"), LevelBounds("plan", "b", upper=0.8)]
    >>> model = ConstrainedMixture(2, constraints=limits, random_state=0).fit(X)
    >>> model.probabilities_["plan"]["b"].round(2).tolist()
    [0.29, 0.8]
    """

    _block = BlockName.LEVELS

    def __init__(
        self,
        feature: str | int | Sequence[str | int],
        level: Hashable,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = 1.0,
        components: int | Sequence[int] | None = None,
    ) -> None:
        self.feature = feature
        self.level = level
        self.lower = lower
        self.upper = upper
        self.components = components

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Check the arguments, and yield bounds on the level's probabilities in each column."""
        components = select_components(self.components, layout)
        axis = layout.component_axis(components)
        lower, upper = read_limits(self.lower, self.upper, axis, widest=(0, 1))
        sides = np.append(lower, upper)
        if np.any(np.isfinite(sides) & ((sides < 0) | (sides > 1))):
            raise ValueError(
                "Probabilities are shares from 0 to 1, as in 0.3; "
                f"got lower={self.lower!r}, upper={self.upper!r}."
            )
        for column in layout.categorical_features(self.feature):
            name, entries = _find_level(self.level, column, layout)
            labels = [f"component {component}, {name}" for component in components]
            yield Box(labels, lower, upper, entries[components])


class OrderedLevel(MixtureConstraint):
    """Make one level's probability rise with the component's number, in each of some columns.

    Parameters
    ----------
    features : str, int or list of these
        Column names, glob patterns or indices; None means all categorical columns.
    level : hashable
        The level, which each of those columns must have.

    Examples
    --------
    Plan "b" is rarer among the young than among the old. If the old must be component 0, the
    constraint binds, and the two probabilities become equal.

    >>> import pandas as pd
    >>> from mlproj import ConstrainedMixture
    >>> from mlproj.constraints import FixedMeans, OrderedLevel
    >>> X = pd.DataFrame({"age": [*range(20, 30), *range(50, 60)], "plan": ["a"] * 8 + ["b"] * 12})
    >>> limits = [FixedMeans({0: {"age": 55}, 1: {"age": 25}}), OrderedLevel("plan", "b")]
    >>> model = ConstrainedMixture(2, constraints=limits, n_init=1, random_state=0).fit(X)
    >>> model.probabilities_["plan"]["b"].round(2).tolist()
    [0.6, 0.6]
    """

    _block = BlockName.LEVELS

    def __init__(self, features: str | int | Sequence[str | int] | None, level: Hashable) -> None:
        self.features = features
        self.level = level

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Yield, for each column, the limit that the level's probability rises by component."""
        for column in layout.categorical_features(self.features):
            yield from rising_by_component(*_find_level(self.level, column, layout), margin=0.0)


class EqualLevels(MixtureConstraint):
    """Give some categorical columns the same distribution within each component.

    That suits raters who are equally reliable, or one question asked several times. Each of the
    columns gets the levels of them all.

    Parameters
    ----------
    features : str or list of str or int
        Two or more columns, as names, glob patterns or indices; None means all categorical ones.
    components : int or list of int, default=None
        The components in which they are equal; None means all.

    Examples
    --------
    Three readers judged the same X-rays (Dayton 1998, table 3.2), and ``counts`` says how often
    each pattern of verdicts occurred. The constraint makes them equally reliable.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from mlproj import ConstrainedMixture
    >>> from mlproj.constraints import EqualLevels, OrderedLevel
    >>> X = pd.DataFrame(np.indices((2, 2, 2)).reshape(3, 8).T, columns=["a", "b", "c"])
    >>> counts = [1513, 21, 59, 11, 23, 19, 12, 34]
    >>> limits = [EqualLevels(["a", "b", "c"]), OrderedLevel("a", 1)]
    >>> model = ConstrainedMixture(2, constraints=limits, shrinkage=0, n_init=1, random_state=0)
    >>> model = model.fit(X, sample_weight=counts)
    >>> [model.probabilities_[reader][1].round(2).tolist() for reader in X]
    [[0.02, 0.72], [0.02, 0.72], [0.02, 0.72]]
    """

    _block = BlockName.LEVELS

    def __init__(
        self,
        features: str | Sequence[str | int] | None,
        components: int | Sequence[int] | None = None,
    ) -> None:
        self.features = features
        self.components = components

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Yield limits that make each level's probability equal across the chosen columns.

        There is one for each chosen component and each level but the first. It says that the
        largest of the probabilities, less the smallest, is at most zero.
        """
        columns = layout.categorical_features(self.features)
        if len(columns) < 2:
            raise ValueError(f"features must pick two or more columns; got {self.features!r}.")
        components = select_components(self.components, layout)
        # Probabilities sum to one, so the first level follows from the rest, and would leave their
        # prices undetermined.
        levels = layout.levels[columns[0]][1:]
        entries = [[_find_level(level, at, layout)[1] for at in columns] for level in levels]
        for component in components:
            for level, own in zip(levels, np.array(entries), strict=True):
                label = f"component {component}, {level}"
                yield Spread([label], np.array([-np.inf]), np.zeros(1), own[:, [component]])


def _find_level(level: Hashable, column: int, layout: TableLayout) -> tuple[str, np.ndarray]:
    """Return a label such as "plan = pro", and where each component's probability of ``level`` is.

    That is an array of k indices into the flat vector of all levels' probabilities. ``column`` is
    the position in X of a categorical column. If it lacks the level, raise a ValueError.
    """
    name, levels = layout.describe_feature(column), layout.levels[column]
    if not is_hashable(level) or (place := LevelIndex(levels).find(level)) == UNSEEN:
        raise ValueError(
            f"Column {name!r} has no level {level!r}. Give one of {format_list(list(levels))}."
        )
    return f"{name} = {levels[place]}", layout.probabilities(column)[:, place]
