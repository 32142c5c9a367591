"""Constraints on the weights, means, covariances and cluster sizes of a Gaussian mixture."""

from __future__ import annotations

from abc import ABCMeta, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from mlproj.constraints._base import (
    Constraint,
    as_numbers,
    check_limits,
    check_number,
    state_limits,
)
from mlproj.constraints._features import select_features
from mlproj.constraints._mixture_limits import (
    BlockName,
    Bound,
    CurvedLimit,
    Layout,
    Limit,
    LinearLimit,
    Spread,
)


class MixtureConstraint(Constraint, metaclass=ABCMeta):
    """A limit on one block of a mixture's parameters."""

    _block: ClassVar[BlockName]

    @abstractmethod
    def _limits(self, layout: Layout) -> Iterator[Limit]:
        """Check the arguments, and yield the rows that they ask for."""


class WeightBounds(MixtureConstraint):
    """Keep the mixing weights within limits. Equal limits fix a weight.

    Parameters
    ----------
    lower, upper : float or array-like of shape (n_components,), default=0 and 1
        Limits for all the weights, or for each one.
    """

    _block = BlockName.WEIGHTS

    def __init__(self, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0) -> None:
        self.lower = lower
        self.upper = upper

    def _limits(self, layout: Layout) -> Iterator[Limit]:
        for side in ("lower", "upper"):
            given = as_numbers(getattr(self, side), side, finite=False)
            if np.any((given > 1) & np.isfinite(given)):
                raise ValueError(f"Weights are shares from 0 to 1, as in 0.3; got {side}={given}.")
        lower, upper = check_limits(self.lower, self.upper, layout.n_components)
        if (upper <= 0).any():
            raise ValueError("upper must be positive; use fewer components to leave one out.")
        return _component_bounds(lower, upper)


class MeanBounds(MixtureConstraint):
    """Keep the means within a box.

    Parameters
    ----------
    lower, upper : float or array-like, default=-inf and inf
        Limits that broadcast to one row per chosen component and one column per chosen feature.
        With one feature, a flat list gives one limit per component.
    components : int or list of int, default=None
        The components to limit; None means all.
    features : str, int or list of these, default=None
        Column names, glob patterns or indices; None means all.
    """

    _block = BlockName.MEANS

    def __init__(
        self,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        components: int | Sequence[int] | None = None,
        features: str | int | Sequence[str | int] | None = None,
    ) -> None:
        self.lower = lower
        self.upper = upper
        self.components = components
        self.features = features

    def _limits(self, layout: Layout) -> Iterator[Limit]:
        components = _select_components(self.components, layout)
        features = select_features(self.features, layout.feature_names, layout.n_features)
        limits: list[Any] = [self.lower, self.upper]
        if len(features) == 1:
            limits = [np.reshape(x, (-1, 1)) if np.ndim(x) == 1 else x for x in limits]
        lower, upper = check_limits(limits[0], limits[1], (len(components), len(features)))
        for row, column in product(range(len(components)), range(len(features))):
            yield _mean_bound(
                layout, components[row], features[column], lower[row, column], upper[row, column]
            )


class FixedMeans(MixtureConstraint):
    """Hold some components' means at known values.

    Parameters
    ----------
    means : dict
        Maps a component to its mean: one value per feature, a number for all features, or a
        dict of feature to value that holds those features only.
    """

    _block = BlockName.MEANS

    def __init__(self, means: Mapping[int, ArrayLike | Mapping[str | int, float]]) -> None:
        self.means = means

    def _limits(self, layout: Layout) -> Iterator[Limit]:
        if not isinstance(self.means, Mapping) or not self.means:
            raise ValueError(
                f"means must be a non-empty dict of component to values; got {self.means!r}."
            )
        for key, point in self.means.items():
            component = _check_component(key, layout)
            for feature, value in zip(*_read_point(point, "means", layout), strict=True):
                yield _mean_bound(layout, component, feature, value, value)


class OrderedMeans(MixtureConstraint):
    """Put the components in increasing order of one feature's mean.

    Parameters
    ----------
    feature : str or int
        The column's name or index.
    margin : float, default=0
        The least gap between neighbouring components.
    """

    _block = BlockName.MEANS

    def __init__(self, feature: str | int, margin: float = 0.0) -> None:
        self.feature = feature
        self.margin = margin

    def _limits(self, layout: Layout) -> Iterator[Limit]:
        features = select_features(self.feature, layout.feature_names, layout.n_features)
        if len(features) != 1:
            raise ValueError(
                f"feature must pick one column; {self.feature!r} picks {len(features)}."
            )
        margin = check_number(self.margin, "margin", minimum=0)
        means = layout.means[:, features[0]]
        for first in range(layout.n_components - 1):
            label = f"component {first + 1} - {first}, {layout.describe_feature(features[0])}"
            yield LinearLimit(label, means[first : first + 2], margin, np.inf, np.array([-1.0, 1]))


class MeanBall(MixtureConstraint):
    """Keep one component's mean within a Euclidean distance of a known point.

    Parameters
    ----------
    component : int
        The component to limit.
    center : array-like of shape (n_features,), float or dict
        The point. With a dict of feature to value, distance is measured in those features only.
    radius : float
        The greatest distance, which must be positive.
    """

    _block = BlockName.MEANS

    def __init__(
        self, component: int, center: ArrayLike | Mapping[str | int, float], radius: float
    ) -> None:
        self.component = component
        self.center = center
        self.radius = radius

    def _limits(self, layout: Layout) -> Iterator[Limit]:
        component = _check_component(self.component, layout)
        features, centre = _read_point(self.center, "center", layout)
        radius = check_number(self.radius, "radius", finite=False)
        if radius <= 0:
            raise ValueError(f"radius must be positive; got {radius:g}. FixedMeans holds a mean.")
        variables = layout.means[component, features]
        yield _Distance(f"component {component}", variables, -np.inf, radius, centre)


class VarianceBounds(MixtureConstraint):
    """Limit the variance in every direction: the eigenvalues of the covariances.

    Parameters
    ----------
    lower, upper : float or array-like, default=0 and inf
        Limits for all the chosen components, or for each one. Equal limits fix the eigenvalues.
    components : int or list of int, default=None
        The components to limit; None means all. A tied covariance obeys the limits of them all.
    """

    _block = BlockName.VARIANCES

    def __init__(
        self,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        components: int | Sequence[int] | None = None,
    ) -> None:
        self.lower = lower
        self.upper = upper
        self.components = components

    def _limits(self, layout: Layout) -> Iterator[Limit]:
        components = _select_components(self.components, layout)
        lower, upper = check_limits(self.lower, self.upper, len(components))
        if (lower < 0).any() or (upper <= 0).any():
            raise ValueError("lower must not be negative, and upper must be positive.")
        labels = {
            (variable, low, high): layout.describe_eigenvalue(component, axis)
            for component, low, high in zip(components, lower, upper, strict=True)
            for axis, variable in enumerate(layout.eigenvalues[component])
        }
        for (variable, low, high), label in labels.items():
            yield Bound(label, np.array([variable]), low, high)


class EigenvalueRatio(MixtureConstraint):
    """Limit the largest covariance eigenvalue over the smallest, across all components.

    This keeps any one component from collapsing onto a few rows.

    Parameters
    ----------
    max_ratio : float
        The greatest ratio, at least 1. At 1, all components are spheres of the same size.
    """

    _block = BlockName.VARIANCES

    def __init__(self, max_ratio: float) -> None:
        self.max_ratio = max_ratio

    def _limits(self, layout: Layout) -> Iterator[Limit]:
        max_ratio = check_number(self.max_ratio, "max_ratio", minimum=1, finite=False)
        yield Spread("", np.unique(layout.eigenvalues)[:, None], -np.inf, max_ratio)


class VolumeRatio(MixtureConstraint):
    """Limit the largest covariance determinant over the smallest.

    Unlike `EigenvalueRatio`, this does not depend on the columns' units and leaves shapes free.

    Parameters
    ----------
    max_ratio : float
        The greatest ratio, at least 1. At 1, all components have the same volume.
    """

    _block = BlockName.VARIANCES

    def __init__(self, max_ratio: float) -> None:
        self.max_ratio = max_ratio

    def _limits(self, layout: Layout) -> Iterator[Limit]:
        max_ratio = check_number(self.max_ratio, "max_ratio", minimum=1, finite=False)
        yield Spread("", np.unique(layout.eigenvalues, axis=0), -np.inf, max_ratio)


class TotalVariance(MixtureConstraint):
    """Limit the trace of each covariance: the mean squared distance from the component's mean.

    Parameters
    ----------
    upper : float or array-like
        A positive limit for all the chosen components, or for each one.
    components : int or list of int, default=None
        The components to limit; None means all.
    """

    _block = BlockName.VARIANCES

    def __init__(self, upper: ArrayLike, components: int | Sequence[int] | None = None) -> None:
        self.upper = upper
        self.components = components

    def _limits(self, layout: Layout) -> Iterator[Limit]:
        components = _select_components(self.components, layout)
        _, upper = check_limits(-np.inf, self.upper, len(components))
        if (upper <= 0).any():
            raise ValueError(f"upper must be positive; got {self.upper!r}.")
        labels: dict[tuple[tuple[int, ...], float], str] = {}
        for component, high in zip(components, upper, strict=True):
            row = tuple(layout.eigenvalues[component]), high
            labels[row] = "all components" if row in labels else f"component {component}"
        for (variables, high), label in labels.items():
            yield _Trace(label, np.array(variables), -np.inf, high, np.log([high]))


class ClusterSize(MixtureConstraint):
    """Limit the number of training rows in each cluster.

    The limits hold in expectation throughout the fit, and exactly in `labels_`. They do not apply
    to `predict`. Each row counts once whatever its weight, unless it is trimmed or weighs nothing.

    Parameters
    ----------
    lower, upper : int or array-like of shape (n_components,), default=0 and inf
        Numbers of rows, for all the clusters or for each one. Equal limits fix a size.
    """

    _block = BlockName.SIZES

    def __init__(self, lower: ArrayLike = 0, upper: ArrayLike = np.inf) -> None:
        self.lower = lower
        self.upper = upper

    def _limits(self, layout: Layout) -> Iterator[Limit]:
        lower, upper = check_limits(self.lower, self.upper, layout.n_components)
        if (lower < 0).any() or (upper < 1).any() or ((lower > 0) & (lower < 1)).any():
            raise ValueError(
                "lower and upper are numbers of rows: lower is 0 or at least 1, and upper is at "
                "least 1. WeightBounds limits shares."
            )
        return _component_bounds(np.ceil(lower), np.floor(upper))


def limits_by_block(constraints: Any, layout: Layout) -> dict[BlockName, dict[str, list[Limit]]]:
    """Check the constraints, and return each one's rows under its block and its name."""
    limits: dict[BlockName, dict[str, list[Limit]]] = {block: {} for block in BlockName}
    stated = state_limits(
        constraints,
        MixtureConstraint,
        "a Gaussian mixture",
        lambda constraint: (constraint._block, list(constraint._limits(layout))),
    )
    for name, (block, rows) in stated.items():
        limits[block][name] = rows
    return limits


class _Distance(CurvedLimit):
    """The distance from the centre, squared in the excess so that it is smooth there."""

    def measure(self, values: np.ndarray) -> float:
        return float(np.linalg.norm(values - self.centre))

    def excess(self, offsets: np.ndarray) -> float:
        return float(np.sum((offsets / self.upper) ** 2) - 1)

    def gradient(self, offsets: np.ndarray) -> np.ndarray:
        return 2 * offsets / self.upper**2

    def hessian(self, offsets: np.ndarray) -> np.ndarray:
        return 2 * np.eye(len(offsets)) / self.upper**2

    @property
    def slope(self) -> float:
        return 2 / self.upper


class _Trace(CurvedLimit):
    """The log of a sum of variances, which is convex in their logs."""

    def measure(self, values: np.ndarray) -> float:
        return float(np.logaddexp.reduce(values))

    def excess(self, offsets: np.ndarray) -> float:
        return self.measure(offsets)

    def gradient(self, offsets: np.ndarray) -> np.ndarray:
        return softmax(offsets)

    def hessian(self, offsets: np.ndarray) -> np.ndarray:
        parts = softmax(offsets)
        return np.diag(parts) - np.outer(parts, parts)


def _component_bounds(lower: np.ndarray, upper: np.ndarray) -> Iterator[Limit]:
    for component, (low, high) in enumerate(zip(lower, upper, strict=True)):
        yield Bound(f"component {component}", np.array([component]), low, high)


def _mean_bound(layout: Layout, component: int, feature: int, lower: float, upper: float) -> Bound:
    label = f"component {component}, {layout.describe_feature(feature)}"
    return Bound(label, layout.means[component, [feature]], lower, upper)


def _check_component(component: Any, layout: Layout) -> int:
    if not isinstance(component, Integral) or isinstance(component, bool):
        raise TypeError(f"A component must be an integer; got {component!r}.")
    if not 0 <= int(component) < layout.n_components:
        raise ValueError(
            f"There is no component {component}: with n_components={layout.n_components} "
            f"they are numbered from 0 to {layout.n_components - 1}."
        )
    return int(component)


def _select_components(components: Any, layout: Layout) -> list[int]:
    if components is None:
        return list(range(layout.n_components))
    listed = components if np.ndim(components) else [components]
    if not len(listed):
        raise ValueError("components is empty; pass None to select every component.")
    return [_check_component(component, layout) for component in listed]


def _read_point(point: Any, argument: str, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Return the features that a point gives values for, and those values."""
    named = isinstance(point, pd.Series) and layout.feature_names is not None
    if isinstance(point, Mapping) or named:
        pairs = [
            (feature, check_number(value, argument))
            for key, value in point.items()
            for feature in select_features(key, layout.feature_names, layout.n_features)
        ]
        features = [feature for feature, _ in pairs]
        if not features or len(set(features)) < len(features):
            raise ValueError(f"{argument} must name features, each only once; got {point!r}.")
        return np.array(features), np.array([value for _, value in pairs])
    values = as_numbers(point, argument)
    if values.shape not in ((), (layout.n_features,)):
        raise ValueError(
            f"{argument} needs one value for each of the {layout.n_features} features; "
            f"got shape {values.shape}."
        )
    return np.arange(layout.n_features), np.broadcast_to(values, layout.n_features)
