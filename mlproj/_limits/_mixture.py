"""The rows that constraints on a mixture turn themselves into.

The M-step has three blocks of variables: the weights, the means, and the logs of the covariances'
eigenvalues. The E-step has one: the clusters' sizes. Each row limits one block. Its ``lower`` and
``upper`` are always in the user's units.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from mlproj._core import Axis, feature_axis


class BlockName(StrEnum):
    WEIGHTS = "weights"
    MEANS = "means"
    VARIANCES = "variances"
    SIZES = "sizes"


@dataclass(frozen=True)
class Layout:
    """How a model's variables are numbered within their blocks."""

    # Entry (j, i) is component j's variable along axis i. Shared eigenvalues repeat a number.
    eigenvalues: np.ndarray
    axes_are_features: bool
    feature_names: np.ndarray | None

    @property
    def n_components(self) -> int:
        return self.eigenvalues.shape[0]

    @property
    def n_features(self) -> int:
        return self.eigenvalues.shape[1]

    @property
    def means(self) -> np.ndarray:
        return np.arange(self.eigenvalues.size).reshape(self.eigenvalues.shape)

    def component_axis(self, components: Any = None) -> Axis:
        return Axis("components", range(self.n_components), components)

    def feature_axis(self, features: Any = None) -> Axis:
        return feature_axis(self.feature_names, self.n_features, features)

    def to_variables(self, per_axis: np.ndarray) -> np.ndarray:
        """Return the variance block's variables, given each component's value along each axis."""
        variables = np.empty(self.eigenvalues[-1, -1] + 1)
        variables[self.eigenvalues] = per_axis
        return variables

    def describe_feature(self, feature: int) -> str:
        return f"x{feature}" if self.feature_names is None else str(self.feature_names[feature])

    def describe_eigenvalues(self, component: int) -> list[str]:
        """Label each of a component's distinct eigenvalues."""
        is_shared = np.sum(self.eigenvalues[:, 0] == self.eigenvalues[component, 0]) > 1
        owner = "all components" if is_shared else f"component {component}"
        if self.eigenvalues[component, 0] == self.eigenvalues[component, -1]:
            return [owner]
        describe = self.describe_feature if self.axes_are_features else "eigenvalue {}".format
        return [f"{owner}, {describe(axis)}" for axis in range(self.n_features)]


@dataclass(frozen=True)
class Limit(ABC):
    """Rows of the constraint report, on some variables of a block. Each has a label and ends."""

    labels: list[str]
    variables: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @abstractmethod
    def measure(self, values: np.ndarray) -> np.ndarray:
        """Return each row's limited quantity, given the values of ``variables``.

        In the block of logs, it is the log of the quantity.
        """


@dataclass(frozen=True)
class Bound(Limit):
    """Limits on single variables, one to a row."""

    def measure(self, values: np.ndarray) -> np.ndarray:
        return values


@dataclass(frozen=True)
class Gaps(Limit):
    """Lower limits on the rise from each variable to the next, which all have the same unit."""

    def measure(self, values: np.ndarray) -> np.ndarray:
        return np.diff(values)


@dataclass(frozen=True)
class Spread(Limit):
    """One upper limit on the largest sum less the smallest. Each row of ``variables`` is a sum."""

    def measure(self, values: np.ndarray) -> np.ndarray:
        return np.ptp(values.sum(axis=1), keepdims=True)


@dataclass(frozen=True)
class CurvedLimit(Limit):
    """One upper limit on one component: ``excess(values - centre) <= 0``, smooth and convex.

    Taking offsets keeps the excess accurate for data far from the origin.
    """

    centre: np.ndarray

    @abstractmethod
    def excess(self, offsets: np.ndarray) -> float: ...

    @abstractmethod
    def gradient(self, offsets: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def curvature(self, offsets: np.ndarray) -> np.ndarray:
        """Return a diagonal that equals the Hessian along the limit's surface."""

    @property
    @abstractmethod
    def inside(self) -> float:
        """An offset that meets the limit when every variable has it."""

    @property
    def slope(self) -> float:
        """The change in excess per unit of `measure`, at the limit."""
        return 1.0
