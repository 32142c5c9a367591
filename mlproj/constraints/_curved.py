"""Nonlinear convex constraints on a classifier's coefficients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mlproj._core import align, as_numbers, check_limits, check_number
from mlproj._limits import AbsoluteLimit, ConvexLimit, Limit, PointLimit, Selection, TrainingData
from mlproj._rows import Block, Floats
from mlproj.constraints._base import ClassifierConstraint
from mlproj.optimize import dense


class NormBall(ClassifierConstraint):
    """Keep coefficients within a distance of a centre.

    Parameters
    ----------
    radius : float
        The largest distance.
    features : str, int, list of these, or None, default=None
        Column names, glob patterns or indices. None means every column.
    ord : {1, 2}, default=2
        The norm. The 1-norm leaves some coefficients exactly at the centre.
    center : float, array-like or dict, default=None
        One value for all the chosen coefficients, or one for each. None means zero. A Series, a
        dict or a DataFrame of classes by columns is matched by label.
    classes : label or list of labels, default=None
        With three or more classes, those to limit. None means all but the reference class.
        They share one budget.

    Examples
    --------
    A limit on the 1-norm selects features, as the lasso does.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import NormBall
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Time", "Age"]], credit["Status"] == "bad"
    >>> ConstrainedLogisticRegression().fit(X, y).coef_.round(3)
    array([[-0.107,  0.017,  0.01 ]])
    >>> model = ConstrainedLogisticRegression(NormBall(0.03, ord=1)).fit(X, y)
    >>> model.coef_.round(3)
    array([[-0.029,  0.001,  0.   ]])
    """

    def __init__(
        self,
        radius: float,
        features: Selection = None,
        ord: int = 2,
        center: ArrayLike | None = None,
        *,
        classes: Selection = None,
    ) -> None:
        self.radius = radius
        self.features = features
        self.ord = ord
        self.center = center
        self.classes = classes

    def _limits(self, data: TrainingData) -> Limit:
        """Return the ball as a 1-norm limit, a smooth convex limit or, at radius zero, bounds."""
        radius = check_number(self.radius, "radius", minimum=0, finite=False)
        if np.ndim(self.ord) or self.ord not in (1, 2):
            raise ValueError(
                f"ord must be 1 or 2; got {self.ord!r}. CoefBounds limits the largest coefficient."
            )
        scores, columns = data.chosen_scores(self.classes), data.columns(self.features)
        given = align(self.center, "center", data.class_axis(scores), data.feature_axis(columns))
        given = as_numbers(0.0 if given is None else given, "center")
        shape = (scores.size, columns.size)
        if given.shape not in ((), shape[1:], shape, (1, columns.size), (scores.size, 1)):
            raise ValueError(
                f"center must be one number or have shape {shape[1:]} or {shape}; "
                f"got {given.shape}."
            )
        center, entries = np.broadcast_to(given, shape).ravel(), data.entries(scores, columns)
        if radius == 0:
            dual_order = np.inf if self.ord == 1 else 2
            return PointLimit([""] * len(center), center, center, entries, dual_order)
        limits = check_limits(-np.inf, radius, 1)
        if self.ord == 1:
            return AbsoluteLimit([""], *limits, entries, center)

        def distance(coef: Floats) -> Floats:
            """Return the Euclidean distance of the coefficients from the centre, as an array."""
            return np.linalg.norm(coef - center, axis=0, keepdims=True)

        # The norm is not differentiable at the centre, so the engine gets the quadratic
        # (distance**2 / radius + radius) / 2, which has the same value and gradient on the sphere.
        return ConvexLimit(
            [""],
            *limits,
            entries,
            values=lambda coef: (np.square(distance(coef)) / radius + radius) / 2,
            jacobian=lambda coef: (coef - center)[np.newaxis] / radius,
            hessian=lambda coef, multipliers: np.full(len(coef), multipliers[0] / radius),
            reported=distance,
            is_ball=True,
        )


class Convex(ClassifierConstraint):
    """Keep your own smooth convex function of the coefficients at or below zero.

    The functions take ``coef_`` flattened, in the units of X. They may be called where the
    constraint does not hold, but never outside the coefficients' bounds.

    Parameters
    ----------
    fun : callable
        ``fun(coef)`` returns one number.
    jac : callable
        ``jac(coef)`` returns its gradient, of the same length as `coef`.
    hess : callable, default=None
        ``hess(coef)`` returns its Hessian, dense or sparse. Without it the fit takes more steps.

    Examples
    --------
    Keep the sum of the squared coefficients at or below ``0.05**2``.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import Convex
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> limit = Convex(lambda coef: coef @ coef - 0.05**2, jac=lambda coef: 2 * coef)
    >>> model = ConstrainedLogisticRegression(limit).fit(X, y)
    >>> model.coef_.round(3)
    array([[-0.05 , -0.003]])
    >>> model.constraint_report()["active"].tolist()
    [True]
    """

    def __init__(
        self,
        fun: Callable[[Floats], float],
        jac: Callable[[Floats], ArrayLike],
        hess: Callable[[Floats], ArrayLike | sparse.sparray] | None = None,
    ) -> None:
        self.fun = fun
        self.jac = jac
        self.hess = hess

    def _limits(self, data: TrainingData) -> Limit:
        """Wrap the user's functions as the convex limit ``fun(coef) <= 0``."""
        for name in ("fun", "jac", "hess")[: 2 if self.hess is None else 3]:
            if not callable(given := getattr(self, name)):
                raise ValueError(f"{name} must be a function of the coefficients; got {given!r}.")

        def values(coef: Floats) -> Floats:
            """Return the user's ``fun(coef)`` as an array of length one."""
            return self._call_checked("fun", coef, (1,))

        def hessian(coef: Floats, multipliers: Floats) -> Block:
            """Return the user's ``hess(coef)`` times the constraint's multiplier."""
            return multipliers[0] * self._call_checked("hess", coef, (len(coef), len(coef)))

        return ConvexLimit(
            [""],
            *check_limits(-np.inf, 0.0, 1),
            data.entries(np.arange(data.n_coef_rows), np.arange(data.n_features)),
            values=values,
            jacobian=lambda coef: self._call_checked("jac", coef, (1, len(coef))),
            hessian=None if self.hess is None else hessian,
            reported=values,
        )

    def _call_checked(self, name: str, coef: Floats, shape: tuple[int, ...]) -> Block:
        """Return the user's ``name`` ("fun", "jac" or "hess") at a copy of ``coef``, in ``shape``.

        A result of the wrong size raises ValueError. A sparse Hessian stays sparse.
        """
        result = getattr(self, name)(coef.copy())
        if sparse.issparse(result) and result.shape == shape and name == "hess":
            return sparse.csr_array(result)
        result = dense(result)
        if result.size != np.prod(shape):
            raise ValueError(
                f"Convex: for {len(coef)} coefficients, {name} must return {np.prod(shape)} "
                f"number(s), but returned shape {result.shape}. Use one Convex for each limit."
            )
        return result.reshape(shape)
