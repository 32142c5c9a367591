"""Constraints on the weights, means, covariances and cluster sizes of a mixture."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mlproj._core import (
    align,
    as_frame,
    as_numbers,
    check_limits,
    check_number,
    is_table,
    read_limits,
)
from mlproj._limits import BlockLimit, BlockName, Box, CurvedLimit, Ordering, Spread, TableLayout
from mlproj.constraints._base import Constraint, state_limits
from mlproj.constraints._mixture_arguments import (
    align_mean_limit,
    check_component,
    read_point,
    select_components,
)


class MixtureConstraint(Constraint):
    """A limit on one block of a mixture's parameters."""

    _block: ClassVar[BlockName]

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Check the arguments, and yield limits on one flat vector of the mixture's parameters.

        The class's ``_block`` says which: weights, means, variances, levels or sizes. ``layout``
        gives the index of each mean, covariance eigenvalue and level's probability in its vector.
        """
        raise NotImplementedError


class WeightBounds(MixtureConstraint):
    """Keep the mixing weights within limits. Equal limits fix a weight.

    Parameters
    ----------
    lower, upper : float or array-like of shape (n_components,), default=0 and 1
        Limits for all the weights, or for each one. The weights sum to one, so the lower limits
        must sum to at most one, and the upper limits to at least one.

    Examples
    --------
    Give each of two clusters of penguins a weight of at least 0.45.

    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import WeightBounds
    >>> from mlproj.datasets import load_penguins
    >>> X = load_penguins()[["flipper_length_mm"]].dropna()
    >>> limit = WeightBounds(lower=0.45)
    >>> model = ConstrainedGaussianMixture(2, constraints=limit, random_state=0).fit(X)
    >>> sorted(model.weights_.round(2).tolist())
    [0.45, 0.55]
    """

    _block = BlockName.WEIGHTS

    def __init__(self, lower: ArrayLike = 0.0, upper: ArrayLike = 1.0) -> None:
        self.lower = lower
        self.upper = upper

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Check the arguments, and yield one box on all the mixing weights."""
        limits = []
        for side, widest in (("lower", 0.0), ("upper", 1.0)):
            given = align(getattr(self, side), side, layout.component_axis(), fill=widest)
            given = as_numbers(given, side, finite=False)
            if np.any((given > 1) & np.isfinite(given)):
                raise ValueError(f"Weights are shares from 0 to 1, as in 0.3; got {side}={given}.")
            limits.append(given.tolist())
        lower, upper = check_limits(limits[0], limits[1], layout.n_components)
        if (upper <= 0).any():
            raise ValueError("upper must be positive; use fewer components to leave one out.")
        return _component_bounds(lower, upper)


class MeanBounds(MixtureConstraint):
    """Keep the means within a box.

    Parameters
    ----------
    lower, upper : float or array-like, default=-inf and inf
        Limits that broadcast to one row per chosen component and one column per chosen feature.
        With one feature, a flat list gives one limit per component. A Series, a dict or a
        DataFrame is matched by label, and what it leaves out has no limit.
    components : int or list of int, default=None
        The components to limit; None means all.
    features : str, int or list of these, default=None
        Column names, glob patterns or indices; None means all continuous and count columns.

    Examples
    --------
    Keep both clusters' mean flipper length between 195 and 210 mm.

    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import MeanBounds
    >>> from mlproj.datasets import load_penguins
    >>> X = load_penguins()[["flipper_length_mm"]].dropna()
    >>> limit = MeanBounds(195, 210)
    >>> model = ConstrainedGaussianMixture(2, constraints=limit, random_state=0).fit(X)
    >>> sorted(model.means_.round(1).ravel().tolist())
    [195.0, 210.0]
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

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Check the arguments, and yield one box on the chosen entries of the means."""
        components = select_components(self.components, layout)
        features = layout.numeric_features(self.features)
        axes = layout.component_axis(components), layout.feature_axis(features)
        lower, upper = check_limits(
            align_mean_limit(self.lower, "lower", *axes, -np.inf),
            align_mean_limit(self.upper, "upper", *axes, np.inf),
            (len(components), len(features)),
        )
        yield _mean_bounds(layout, components, features, lower, upper)


class FixedMeans(MixtureConstraint):
    """Hold some components' means at known values.

    Parameters
    ----------
    means : dict or DataFrame
        Maps a component to its mean: one value per feature, a number for all features, or a
        dict of feature to value that holds those features only. A DataFrame has a row for each
        component that it holds.

    Examples
    --------
    Hold one cluster's mean flipper length at 190 mm, and fit the other's.

    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import FixedMeans
    >>> from mlproj.datasets import load_penguins
    >>> X = load_penguins()[["flipper_length_mm"]].dropna()
    >>> limit = FixedMeans({0: 190})
    >>> model = ConstrainedGaussianMixture(2, constraints=limit, random_state=0).fit(X)
    >>> model.means_.round().ravel()
    array([190., 215.])
    """

    _block = BlockName.MEANS

    def __init__(self, means: Mapping[int, ArrayLike | Mapping[str | int, float]]) -> None:
        self.means = means

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Check the argument, and yield a box with equal bounds for each fixed mean."""
        means = self.means
        if is_table(means) and (table := as_frame(means)).index.is_unique:
            means = dict(table.iterrows())
        if not isinstance(means, Mapping) or not means:
            raise ValueError(
                f"means must be a non-empty dict of component to values; got {self.means!r}."
            )
        for key, point in means.items():
            component = check_component(key, layout)
            features, values = read_point(point, "means", layout)
            yield _mean_bounds(layout, [component], features, values, values)


class OrderedMeans(MixtureConstraint):
    """Put the components in increasing order of one feature's mean.

    Parameters
    ----------
    feature : str or int
        The column's name or index.
    margin : float, default=0
        The least gap between neighbouring components.

    Examples
    --------
    Number the clusters by their means, and keep those at least 21 apart. The two groups of rows
    have means of 2 and 22.

    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import OrderedMeans
    >>> X = [[x] for x in [*range(5), *range(20, 25)] * 2]
    >>> limit = OrderedMeans(0, margin=21)
    >>> model = ConstrainedGaussianMixture(2, constraints=limit, random_state=0).fit(X)
    >>> model.means_.round(1).ravel()
    array([ 1.5, 22.5])
    """

    _block = BlockName.MEANS

    def __init__(self, feature: str | int, margin: float = 0.0) -> None:
        self.feature = feature
        self.margin = margin

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Yield the limit that one feature's mean rises by ``margin`` or more per component."""
        features = layout.numeric_features(self.feature)
        if len(features) != 1:
            raise ValueError(
                f"feature must pick one column; {self.feature!r} picks {len(features)}."
            )
        margin = check_number(self.margin, "margin", minimum=0)
        name = layout.describe_feature(features[0])
        return rising_by_component(name, layout.means[:, features[0]], margin)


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

    Examples
    --------
    The rows have their mean at (3, 4), and the fitted mean must lie within 1 of the origin.

    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import MeanBall
    >>> X = [[2, 4], [4, 4], [3, 3], [3, 5]] * 10
    >>> limit = MeanBall(0, center=[0, 0], radius=1)
    >>> model = ConstrainedGaussianMixture(1, constraints=limit).fit(X)
    >>> model.means_.round(2)
    array([[0.6, 0.8]])
    """

    _block = BlockName.MEANS

    def __init__(
        self, component: int, center: ArrayLike | Mapping[str | int, float], radius: float
    ) -> None:
        self.component = component
        self.center = center
        self.radius = radius

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Check the arguments, and yield ``|mean - center| <= radius`` for the one component."""
        component = check_component(self.component, layout)
        features, centre = read_point(self.center, "center", layout)
        radius = check_number(self.radius, "radius", finite=False)
        if radius <= 0:
            raise ValueError(f"radius must be positive; got {radius:g}. FixedMeans holds a mean.")
        if np.ptp(np.isin(features, layout.counts) * 1):
            raise ValueError(
                "One ball cannot span both continuous and count columns. Give center as a dict of "
                "the columns of one kind, and use a second ball for the others."
            )
        entries = layout.means[component, features]
        yield _Distance([f"component {component}"], *_at_most(radius), entries, centre)


class VarianceBounds(MixtureConstraint):
    """Limit the variance in every direction: the eigenvalues of the covariances.

    Parameters
    ----------
    lower, upper : float or array-like, default=0 and inf
        Limits for all the chosen components, or for each one. Equal limits fix the eigenvalues.
    components : int or list of int, default=None
        The components to limit; None means all. A tied covariance obeys the limits of them all.

    Examples
    --------
    Give each cluster a variance of at least 60.

    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import VarianceBounds
    >>> from mlproj.datasets import load_penguins
    >>> X = load_penguins()[["flipper_length_mm"]].dropna()
    >>> limit = VarianceBounds(lower=60)
    >>> model = ConstrainedGaussianMixture(2, constraints=limit, random_state=0).fit(X)
    >>> model.covariances_.round(1).ravel()
    array([60., 60.])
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

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Check the arguments, and yield a box on each distinct covariance's eigenvalues."""
        components = select_components(self.components, layout)
        axis = layout.component_axis(components)
        lower, upper = read_limits(self.lower, self.upper, axis, widest=(0, np.inf))
        if (lower < 0).any() or (upper <= 0).any():
            raise ValueError("lower must not be negative, and upper must be positive.")
        distinct = {
            (layout.eigenvalues[component, 0], low, high): component
            for component, low, high in zip(components, lower, upper, strict=True)
        }
        for (_, low, high), component in distinct.items():
            labels = layout.describe_eigenvalues(component)
            entries = layout.eigenvalues[component, : len(labels)]
            yield Box(labels, np.full(len(labels), low), np.full(len(labels), high), entries)


class EigenvalueRatio(MixtureConstraint):
    """Limit the largest covariance eigenvalue over the smallest, across all components.

    This keeps any one component from collapsing onto a few rows.

    Parameters
    ----------
    max_ratio : float
        The greatest ratio, at least 1. At 1, all components are spheres of the same size.

    Examples
    --------
    >>> import numpy as np
    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import EigenvalueRatio
    >>> from mlproj.datasets import load_penguins
    >>> X = load_penguins()[["bill_length_mm", "flipper_length_mm"]].dropna()
    >>> limit = EigenvalueRatio(2)
    >>> model = ConstrainedGaussianMixture(2, constraints=limit, random_state=0).fit(X)
    >>> eigenvalues = np.linalg.eigvalsh(model.covariances_)
    >>> print(f"{eigenvalues.max() / eigenvalues.min():.2f}")
    2.00
    """

    _block = BlockName.VARIANCES

    def __init__(self, max_ratio: float) -> None:
        self.max_ratio = max_ratio

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Yield ``max_ratio`` as a limit on the range of all covariances' log-eigenvalues."""
        max_ratio = check_number(self.max_ratio, "max_ratio", minimum=1, finite=False)
        yield Spread([""], *_at_most(max_ratio), np.unique(layout.eigenvalues)[:, None])


class VolumeRatio(MixtureConstraint):
    """Limit the largest covariance determinant over the smallest.

    Unlike `EigenvalueRatio`, this does not depend on the columns' units and leaves shapes free.

    Parameters
    ----------
    max_ratio : float
        The greatest ratio, at least 1. At 1, all components have the same volume.

    Examples
    --------
    >>> import numpy as np
    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import VolumeRatio
    >>> from mlproj.datasets import load_penguins
    >>> X = load_penguins()[["bill_length_mm", "flipper_length_mm"]].dropna()
    >>> limit = VolumeRatio(1.2)
    >>> model = ConstrainedGaussianMixture(2, constraints=limit, random_state=0).fit(X)
    >>> determinants = np.linalg.det(model.covariances_)
    >>> print(f"{determinants.max() / determinants.min():.2f}")
    1.20
    """

    _block = BlockName.VARIANCES

    def __init__(self, max_ratio: float) -> None:
        self.max_ratio = max_ratio

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Yield ``max_ratio`` as a limit on the range of the covariances' log-determinants."""
        max_ratio = check_number(self.max_ratio, "max_ratio", minimum=1, finite=False)
        distinct = np.unique(layout.eigenvalues[:, 0], return_index=True)[1]
        yield Spread([""], *_at_most(max_ratio), layout.eigenvalues[distinct])


class TotalVariance(MixtureConstraint):
    """Limit the trace of each covariance: the mean squared distance from the component's mean.

    Parameters
    ----------
    upper : float or array-like
        A positive limit for all the chosen components, or for each one.
    components : int or list of int, default=None
        The components to limit; None means all.

    Examples
    --------
    The two columns have variances of 1 and 4, whose sum is above the limit.

    >>> import numpy as np
    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import TotalVariance
    >>> X = [[-1, -2], [-1, 2], [1, -2], [1, 2]] * 10
    >>> model = ConstrainedGaussianMixture(1, constraints=TotalVariance(3), reg_covar=0).fit(X)
    >>> variances = np.diag(model.covariances_[0])
    >>> print(variances.round(2), variances.sum().round(2))
    [0.78 2.22] 3.0
    """

    _block = BlockName.VARIANCES

    def __init__(self, upper: ArrayLike, components: int | Sequence[int] | None = None) -> None:
        self.upper = upper
        self.components = components

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Check the arguments, and yield a limit on the trace of each distinct covariance."""
        components = select_components(self.components, layout)
        _, upper = read_limits(-np.inf, self.upper, layout.component_axis(components))
        if (upper <= 0).any():
            raise ValueError(f"upper must be positive; got {self.upper!r}.")
        labels: dict[tuple[tuple[int, ...], float], str] = {}
        for component, high in zip(components, upper, strict=True):
            key = tuple(layout.eigenvalues[component]), high
            labels[key] = "all components" if key in labels else f"component {component}"
        for (variables, high), label in labels.items():
            yield _Trace([label], *_at_most(high), np.array(variables), np.log([high]))


class ClusterSize(MixtureConstraint):
    """Limit the number of training rows in each cluster.

    The limits hold in expectation throughout the fit, and exactly in `labels_`. They do not apply
    to `predict`. Each row counts once whatever its weight, unless it is trimmed or weighs nothing.

    Parameters
    ----------
    lower, upper : int or array-like of shape (n_components,), default=0 and inf
        Numbers of rows, for all the clusters or for each one. Equal limits fix a size.

    Examples
    --------
    Split 342 penguins into two clusters of equal size.

    >>> import numpy as np
    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import ClusterSize
    >>> from mlproj.datasets import load_penguins
    >>> X = load_penguins()[["flipper_length_mm"]].dropna()
    >>> limit = ClusterSize(171, 171)
    >>> model = ConstrainedGaussianMixture(2, constraints=limit, random_state=0).fit(X)
    >>> np.bincount(model.labels_)
    array([171, 171])
    """

    _block = BlockName.SIZES

    def __init__(self, lower: ArrayLike = 0, upper: ArrayLike = np.inf) -> None:
        self.lower = lower
        self.upper = upper

    def _limits(self, layout: TableLayout) -> Iterator[BlockLimit]:
        """Yield bounds on each cluster's number of rows, with lower rounded up and upper down."""
        axis = layout.component_axis()
        lower, upper = read_limits(self.lower, self.upper, axis, widest=(0, np.inf))
        if (lower < 0).any() or (upper < 1).any() or ((lower > 0) & (lower < 1)).any():
            raise ValueError(
                "lower and upper are numbers of rows: lower is 0 or at least 1, and upper is at "
                "least 1. WeightBounds limits shares."
            )
        return _component_bounds(np.ceil(lower), np.floor(upper))


def limits_by_block(
    constraints: object, layout: TableLayout
) -> dict[BlockName, dict[str, list[BlockLimit]]]:
    """Check the user's constraints, and return their limits as ``result[block][name]``.

    A block is the mixture's weights, means, variances, levels or cluster sizes. ``layout`` numbers
    the variables within each. Limits on Poisson rates are among those on the means.
    """
    limits: dict[BlockName, dict[str, list[BlockLimit]]] = {block: {} for block in BlockName}

    def state(constraint: MixtureConstraint) -> tuple[BlockName, list[BlockLimit]]:
        """Return the block that a constraint limits, and its limits."""
        if constraint._block == BlockName.VARIANCES and not len(layout.continuous):
            raise ValueError("X has no continuous column, so there are no covariances to limit.")
        return constraint._block, list(constraint._limits(layout))

    stated = state_limits(constraints, MixtureConstraint, "a mixture", state)
    for name, (block, own) in stated.items():
        limits[block][name] = own
    return limits


class _Distance(CurvedLimit):
    """A limit on a mean's Euclidean distance from the centre. Its excess is smooth there too."""

    def measure(self, parameters: np.ndarray) -> np.ndarray:
        """Return one mean's distance from the ball's centre, given the flat vector of all means."""
        return np.array([np.linalg.norm(parameters[self.entries] - self.centre)])

    def excess(self, offsets: np.ndarray) -> float:
        """Return ``(|offsets| / radius)² - 1``, where ``offsets`` is the mean less the centre."""
        return float(np.sum((offsets / self.upper) ** 2) - 1)

    def gradient(self, offsets: np.ndarray) -> np.ndarray:
        """Return the gradient of ``(|offsets| / radius)²`` in ``offsets = mean - centre``."""
        return 2 * offsets / self.upper**2

    def curvature(self, offsets: np.ndarray) -> np.ndarray:
        """Return the Hessian's diagonal for ``(|offsets| / radius)²``: all ``2 / radius²``."""
        return np.full(len(offsets), 2 / self.upper**2)

    def price(self, multipliers: np.ndarray) -> np.ndarray:
        """Convert the multiplier of ``(distance / radius)² <= 1`` to a price per unit of radius."""
        return np.abs(multipliers) * (2 / self.upper)


class _Trace(CurvedLimit):
    """A limit on a covariance's trace. Its log is convex in the log-eigenvalues."""

    def measure(self, parameters: np.ndarray) -> np.ndarray:
        """Return ``[log(trace)]`` of one covariance, given the flat vector of log-eigenvalues."""
        return np.array([self.excess(parameters[self.entries])])

    def excess(self, offsets: np.ndarray) -> float:
        """Return a covariance's ``log(trace / limit)``; ``offsets = log(eigenvalues / limit)``."""
        return float(np.logaddexp.reduce(offsets))

    def gradient(self, offsets: np.ndarray) -> np.ndarray:
        """Return the gradient of log(trace): softmax of ``offsets = log(eigenvalues / limit)``."""
        return np.exp(offsets - self.excess(offsets))

    def curvature(self, offsets: np.ndarray) -> np.ndarray:
        """Return the diagonal term of the Hessian of log(trace), which is ``softmax(offsets)``.

        ``offsets`` is ``log(eigenvalues / limit)`` for one covariance.
        """
        # The rest is minus the gradient's outer product, which is zero along the boundary.
        return self.gradient(offsets)

    @property
    def inside(self) -> float:
        """A value of log(eigenvalue / limit) that is feasible if all eigenvalues have it.

        The trace is then half of its limit.
        """
        return -np.log(2 * len(self.entries))


def _at_most(upper: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the arrays (lower, upper) of one constraint that has only an upper bound."""
    return np.array([-np.inf]), np.array([upper])


def rising_by_component(name: str, entries: np.ndarray, margin: float) -> Iterator[BlockLimit]:
    """Yield the limit ``diff(parameters[entries]) >= margin``, or nothing for one component.

    ``entries`` has one parameter's index in each component, and ``name`` is its label in reports.
    """
    if labels := [f"component {j + 1} - {j}, {name}" for j in range(len(entries) - 1)]:
        yield Ordering(labels, *check_limits(margin, np.inf, len(labels)), entries)


def _component_bounds(lower: np.ndarray, upper: np.ndarray) -> Iterator[BlockLimit]:
    """Yield one box that bounds each component's weight, or size, by ``lower`` and ``upper``."""
    yield Box([f"component {j}" for j in range(len(lower))], lower, upper, np.arange(len(lower)))


def _mean_bounds(
    layout: TableLayout,
    components: list[int],
    features: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Box:
    """Return a box on the means of these components and features, labelled for the report.

    ``lower`` and ``upper`` are components by features. ``layout`` gives each mean's flat index.
    """
    names = [layout.describe_feature(feature) for feature in features]
    labels = [f"component {component}, {name}" for component in components for name in names]
    return Box(
        labels,
        lower.ravel(),
        upper.ravel(),
        layout.means[np.ix_(np.array(components), features)].ravel(),
    )
