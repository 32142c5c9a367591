"""The progress of a fit, step by step."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils.validation import check_is_fitted

from mlproj.inspection._canvas import axes
from mlproj.inspection._models import final_model
from mlproj.optimize import OptimizeResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ConvergenceDisplay:
    """How far the objective was from its last value at each step, on a log scale.

    Parameters
    ----------
    objective : array-like of shape (n_iterates,)
        The values of an objective that is minimised.
    kkt_residual : array-like of shape (n_iterates,), default=None
        The engine's measure of optimality at the same iterates.

    Attributes
    ----------
    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import NormBall
    >>> from mlproj.datasets import load_credit
    >>> from mlproj.inspection import ConvergenceDisplay
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> model = ConstrainedLogisticRegression(NormBall(0.05)).fit(X, y)
    >>> display = ConvergenceDisplay.from_estimator(model)
    >>> [line.get_label() for line in display.ax_.lines]
    ['objective above its last value', 'KKT residual']
    """

    def __init__(self, objective: ArrayLike, kkt_residual: ArrayLike | None = None) -> None:
        self.objective = objective
        self.kkt_residual = kkt_residual

    @classmethod
    def from_result(
        cls, result: OptimizeResult, *, name: str | None = None, ax: Axes | None = None
    ) -> Self:
        """Draw a run of the engine.

        Parameters
        ----------
        result : OptimizeResult
            What :func:`mlproj.optimize.minimize` returned.
        name : str, default=None
            The run's name in the legend.
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        ConvergenceDisplay
            The display, already drawn.
        """
        if not result.get("history"):
            raise ValueError("This result has no iterates to draw. See its message.")
        objective, _, residual = np.transpose(result.history)
        return cls(objective, residual).plot(ax, name=name)

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, name: str | None = None, ax: Axes | None = None
    ) -> Self:
        """Draw the engine's steps for a classifier, or the EM steps of a mixture's best start.

        Parameters
        ----------
        estimator : estimator
            One of mlproj's estimators, fitted, or a Pipeline that ends in one.
        name : str, default=None
            The fit's name in the legend.
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        ConvergenceDisplay
            The display, already drawn.
        """
        model = final_model(estimator)
        check_is_fitted(model)
        model = getattr(model, "mixture_", model)
        if not hasattr(model, "result_"):
            raise ValueError("A mixture made by from_parameters has no steps to draw. Fit it.")
        if is_classifier(model):
            return cls.from_result(model.result_, name=name, ax=ax)
        return cls(np.negative(model.lower_bounds_)).plot(ax, name=name)

    def plot(self, ax: Axes | None = None, *, name: str | None = None) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.
        name : str, default=None
            The run's name in the legend.

        Returns
        -------
        self
            This display, with `ax_` and `figure_` set.
        """
        ax, objective = axes(ax), np.asarray(self.objective, dtype=float)
        self.ax_, self.figure_ = ax, ax.figure
        prefix, excess = f"{name}: " if name else "", objective - objective[-1]
        excess[excess <= 0] = np.nan  # A log scale has no place for the last value.
        (line,) = ax.plot(excess, ".-", label=f"{prefix}objective above its last value")
        if self.kkt_residual is not None:
            ax.plot(self.kkt_residual, ":", color=line.get_color(), label=f"{prefix}KKT residual")
        if any((np.asarray(drawn.get_ydata()) > 0).any() for drawn in ax.lines):
            ax.set_yscale("log", nonpositive="mask")
        ax.set(xlabel="Step", ylabel="Distance from the optimum")
        ax.xaxis.get_major_locator().set_params(integer=True)
        for text in ax.legend().get_texts():
            text.set_parse_math(False)
        return self
