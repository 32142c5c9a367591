"""The kinds of limit on a mixture, besides `Box`.

The M-step has three blocks of variables: the weights, the means, and the logs of the covariances'
eigenvalues. Discrete columns add two: the Poisson rates, and the levels' probabilities. The E-step
has one: the clusters' sizes. A limit's parameters are one block's flat vector. In the block of logs
`measure` gives a log, but ``lower`` and ``upper`` never are logs.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

import numpy as np

from mlproj._core import Axis, feature_axis, format_list, select_features
from mlproj._limits._base import BaseLimit, Box


class BlockName(StrEnum):
    """The groups of a mixture's variables that are solved for, and limited, separately."""

    WEIGHTS = "weights"
    MEANS = "means"
    VARIANCES = "variances"
    RATES = "rates"
    LEVELS = "levels"
    SIZES = "sizes"


@dataclass(frozen=True)
class BlockLayout:
    """How a model's variables are numbered within their blocks."""

    # Entry (j, i) is component j's variable along axis i. Shared eigenvalues repeat a number.
    eigenvalues: np.ndarray

    @property
    def n_components(self) -> int:
        """The number of components in the mixture."""
        return self.eigenvalues.shape[0]

    @property
    def n_features(self) -> int:
        """The number of continuous columns."""
        return self.eigenvalues.shape[1]

    @property
    def means(self) -> np.ndarray:
        """The (k, d) index of each component's mean of each feature in the flat vector of means."""
        return np.arange(self.eigenvalues.size).reshape(self.eigenvalues.shape)

    def to_variables(self, per_axis: np.ndarray) -> np.ndarray:
        """Flatten (k, d) values, one per component and covariance eigenvalue, into one vector.

        Where components or axes share an eigenvalue, it has one entry, which gets the last of their
        values.
        """
        variables = np.empty(self.eigenvalues.max(initial=-1) + 1)
        variables[self.eigenvalues] = per_axis
        return variables


@dataclass(frozen=True)
class TableLayout:
    """What constraints need to find a mixture's variables from the columns of X.

    ``continuous`` and ``counts`` are positions among X's ``n_columns``, and ``levels`` maps the
    position of each categorical column to its levels. ``eigenvalues`` is as in `BlockLayout`.
    ``n_levels`` is the number of probabilities in one component, which begin with those of
    ``levels``.
    """

    eigenvalues: np.ndarray
    axes_are_features: bool
    feature_names: np.ndarray | None
    n_columns: int
    continuous: np.ndarray
    counts: np.ndarray
    levels: Mapping[int, Sequence[Hashable]]
    n_levels: int

    @property
    def n_components(self) -> int:
        """The number of components in the mixture."""
        return len(self.eigenvalues)

    @property
    def means(self) -> np.ndarray:
        """The (k, n_columns) indices by which constraints refer to each component's column means.

        It numbers all of X's columns. The M-step later renumbers the continuous and the count
        columns.
        """
        return np.arange(self.n_components * self.n_columns).reshape(self.n_components, -1)

    def probabilities(self, column: int) -> np.ndarray:
        """Return the places of a categorical ``column``'s level probabilities in the flat vector.

        The result is an array of indices, components by levels.
        """
        first = sum(len(own) for at, own in self.levels.items() if at < column)
        places = first + np.arange(len(self.levels[column]))
        return self.n_levels * np.arange(self.n_components)[:, None] + places

    def numeric_features(self, features: object) -> np.ndarray:
        """Return the positions in X of the columns that names, patterns or indices choose.

        None chooses all continuous and count columns. A categorical one raises a ValueError.
        """
        advice = (
            "are categorical, and so have no mean. Limit them with LevelBounds or OrderedLevel, or "
            "if they hold numbers, declare them 'continuous' or 'count' in columns."
        )
        return self._of_kind(features, np.union1d(self.continuous, self.counts), advice)

    def categorical_features(self, features: object) -> np.ndarray:
        """Return the positions in X of the columns that names, patterns or indices choose.

        None chooses all categorical columns. Any other kind raises a ValueError.
        """
        advice = (
            "are not categorical, and so have no levels. Limit their means, or use "
            "ConstrainedMixture and declare them 'categorical' in columns."
        )
        return self._of_kind(features, np.fromiter(self.levels, np.intp), advice)

    def _of_kind(self, features: object, allowed: np.ndarray, advice: str) -> np.ndarray:
        """Return the positions in X of the columns that names, patterns or indices choose.

        None chooses all the ``allowed`` positions. A column outside those, or None when there are
        none, raises a ValueError that ends with ``advice``.
        """
        chosen = select_features(features, self.feature_names, self.n_columns)
        if features is None and len(allowed):
            return allowed
        if wrong := [self.describe_feature(at) for at in chosen[~np.isin(chosen, allowed)]]:
            raise ValueError(f"The columns {format_list(wrong)} {advice}")
        return chosen

    def component_axis(self, components: Sequence[int] | None = None) -> Axis:
        """Return an `Axis` to match labelled input to these component numbers. None means all."""
        return Axis("components", range(self.n_components), components)

    def feature_axis(self, features: np.ndarray | None = None) -> Axis:
        """Return an `Axis` to match labelled input to these column indices. None means all."""
        return feature_axis(self.feature_names, self.n_columns, features)

    def describe_feature(self, feature: int) -> str:
        """Return a column's name for the report, or "x3" and so on if the columns have none."""
        return f"x{feature}" if self.feature_names is None else str(self.feature_names[feature])

    def describe_eigenvalues(self, component: int) -> list[str]:
        """Return a report label for each distinct eigenvalue of this component's covariance."""
        is_shared = np.sum(self.eigenvalues[:, 0] == self.eigenvalues[component, 0]) > 1
        owner = "all components" if is_shared else f"component {component}"
        if self.eigenvalues[component, 0] == self.eigenvalues[component, -1]:
            return [owner]
        if self.axes_are_features:
            return [f"{owner}, {self.describe_feature(at)}" for at in self.continuous]
        return [f"{owner}, eigenvalue {axis}" for axis in range(len(self.continuous))]


class BlockProblem(Protocol):
    """Whatever collects one block's limits. Each kind calls its own method, with its number."""

    def add_ordering(self, number: int, limit: "Ordering", /) -> None:
        """Record lower limits on the steps between successive parameters, keyed by ``number``."""

    def add_spread(self, number: int, limit: "Spread", /) -> None:
        """Record a limit on the range (max - min) of sums of parameters, keyed by ``number``."""

    def add_curved(self, number: int, limit: "CurvedLimit", /) -> None:
        """Record a smooth convex limit on one component's parameters, keyed by ``number``."""


@dataclass(frozen=True)
class JointLimit(BaseLimit):
    """Constraints that each depend on several of the parameters at ``entries``."""

    entries: np.ndarray

    def price(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the shadow prices: the absolute values of this limit's Lagrange multipliers."""
        return np.abs(multipliers)


class Ordering(JointLimit):
    """Lower limits on the differences of successive entries, which all have the same unit."""

    def state(self, problem: BlockProblem, name: int) -> None:
        """Add this limit to the problem as an ordering, under the key ``name``."""
        problem.add_ordering(name, self)

    def measure(self, parameters: np.ndarray) -> np.ndarray:
        """Return ``diff(parameters[entries])``, the steps between parameters that must rise."""
        return np.diff(parameters[self.entries])


class Spread(JointLimit):
    """One upper limit on the range of the sums ``parameters[entries].sum(axis=1)``."""

    def state(self, problem: BlockProblem, name: int) -> None:
        """Add this limit on a range (max - min) to ``problem``, under the key ``name``."""
        problem.add_spread(name, self)

    def measure(self, parameters: np.ndarray) -> np.ndarray:
        """Return the range (max - min) of ``parameters[entries].sum(axis=1)``, as one value."""
        return np.ptp(parameters[self.entries].sum(axis=1), keepdims=True)

    def price(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the shadow price of the limit ``width`` on the range of some sums of parameters.

        ``multipliers`` are those of ``t <= sums <= t + width`` for a free t, signed by side.
        """
        # The multipliers at the two ends have equal totals, and widening the band moves one end.
        return max(multipliers[multipliers > 0].sum(), abs(multipliers[multipliers < 0].sum()))


@dataclass(frozen=True)
class CurvedLimit(JointLimit, ABC):
    """One smooth convex limit on one component: ``excess(parameters[entries] - centre) <= 0``.

    Taking offsets keeps the excess accurate for data far from the origin.
    """

    centre: np.ndarray

    def state(self, problem: BlockProblem, name: int) -> None:
        """Add this limit to the problem as a nonlinear constraint, under the key ``name``."""
        problem.add_curved(name, self)

    @abstractmethod
    def excess(self, offsets: np.ndarray) -> float:
        """Return the constraint function at ``offsets = parameters - centre``, > 0 if violated."""

    @abstractmethod
    def gradient(self, offsets: np.ndarray) -> np.ndarray:
        """Return the constraint function's gradient at ``offsets = parameters - centre``."""

    @abstractmethod
    def curvature(self, offsets: np.ndarray) -> np.ndarray:
        """Return a diagonal Hessian of the constraint at ``offsets = parameters - centre``.

        It need be exact only for steps along the constraint's boundary.
        """

    @property
    def inside(self) -> float:
        """A number c such that the parameters ``centre + c`` satisfy the constraint."""
        return 0.0


BlockLimit = Box | Ordering | Spread | CurvedLimit
