"""The kinds of limit on a mixture, besides `Box`.

The M-step has three blocks of variables: the weights, the means, and the logs of the covariances'
eigenvalues. The E-step has one: the clusters' sizes. A limit's parameters are one block's flat
vector. In the block of logs `measure` gives a log, but ``lower`` and ``upper`` never are logs.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from mlproj._core import Axis, feature_axis
from mlproj._limits._base import Box, Limit


class BlockName(StrEnum):
    WEIGHTS = "weights"
    MEANS = "means"
    VARIANCES = "variances"
    SIZES = "sizes"


@dataclass(frozen=True)
class BlockLayout:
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
class JointLimit(Limit):
    """Rows that each depend on several of the parameters at ``entries``."""

    entries: np.ndarray

    def price(self, multipliers: np.ndarray) -> Any:
        """Return the shadow prices, given the multipliers of the rows that the engine solved."""
        return np.abs(multipliers)


BlockLimit = Box | JointLimit


class Ordering(JointLimit):
    """Lower limits on the differences of successive entries, which all have the same unit."""

    def state(self, problem: Any, name: Any) -> None:
        problem.add_ordering(name, self)

    def measure(self, parameters: np.ndarray) -> np.ndarray:
        return np.diff(parameters[self.entries])


class Spread(JointLimit):
    """One upper limit on the largest sum less the smallest. Each row of ``entries`` is a sum."""

    def state(self, problem: Any, name: Any) -> None:
        problem.add_spread(name, self)

    def measure(self, parameters: np.ndarray) -> np.ndarray:
        return np.ptp(parameters[self.entries].sum(axis=1), keepdims=True)

    def price(self, multipliers: np.ndarray) -> Any:
        # The sums' band is pressed equally at both ends, and widening it relaxes one of them.
        return max(multipliers[multipliers > 0].sum(), abs(multipliers[multipliers < 0].sum()))


@dataclass(frozen=True)
class CurvedLimit(JointLimit, ABC):
    """One smooth convex limit on one component: ``excess(parameters[entries] - centre) <= 0``.

    Taking offsets keeps the excess accurate for data far from the origin.
    """

    centre: np.ndarray

    def state(self, problem: Any, name: Any) -> None:
        problem.add_curved(name, self)

    @abstractmethod
    def excess(self, offsets: np.ndarray) -> float: ...

    @abstractmethod
    def gradient(self, offsets: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def curvature(self, offsets: np.ndarray) -> np.ndarray:
        """Return a diagonal that equals the Hessian along the limit's surface."""

    @property
    def inside(self) -> float:
        """An offset that meets the limit when every variable has it."""
        return 0.0
