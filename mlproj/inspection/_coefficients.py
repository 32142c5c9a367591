"""A classifier's coefficients with their bounds, beside those of the free fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from mlproj._rows import UserData
from mlproj.inspection._canvas import axes
from mlproj.inspection._models import feature_labels, final_model
from mlproj.logistic import ConstrainedLogisticRegression
from mlproj.ordinal import ConstrainedOrdinalRegression

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoefficientDisplay:
    """How far the constraints moved each coefficient.

    Parameters
    ----------
    table : DataFrame
        A row for each coefficient, with the columns ``coef``, ``free``, ``lower`` and ``upper``.

    Attributes
    ----------
    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import NonPositive
    >>> from mlproj.datasets import load_credit
    >>> from mlproj.inspection import CoefficientDisplay
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> model = ConstrainedLogisticRegression(NonPositive("Age")).fit(X, y)
    >>> display = CoefficientDisplay.from_estimator(model, X, y)
    >>> display.table.round(3)
               coef   free  lower  upper
    Seniority  -0.1 -0.105   -inf    inf
    Age         0.0  0.009   -inf    0.0
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: UserData,
        y: UserData,
        *,
        max_features: int = 30,
        ax: Axes | None = None,
        **fit_params: object,
    ) -> Self:
        """Fit a copy without constraints, and draw both fits.

        Parameters
        ----------
        estimator : estimator
            A fitted logistic or ordinal regression, or a Pipeline that ends in one.
        X, y
            Its training data.
        max_features : int, default=30
            The most coefficients to draw. Those that the constraints moved furthest are chosen.
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.
        **fit_params
            Further arguments of ``fit``, such as ``sample_weight``.

        Returns
        -------
        CoefficientDisplay
            The display, already drawn.
        """
        model = final_model(
            estimator, (ConstrainedLogisticRegression, ConstrainedOrdinalRegression)
        )
        check_is_fitted(model)
        free = clone(estimator)
        final_model(free).set_params(constraints=None)
        free.fit(X, y, **fit_params)
        labels = feature_labels(model)
        if len(np.atleast_2d(model.coef_)) > 1:
            labels = [f"{name}: {label}" for name in model.classes_ for label in labels]
        columns = [model.coef_, final_model(free).coef_, *model._coef_bounds]
        table = pd.DataFrame(
            np.column_stack([own.ravel() for own in columns]),
            labels,
            ["coef", "free", "lower", "upper"],
        )
        return cls(table).plot(ax, max_features=max_features)

    def plot(self, ax: Axes | None = None, *, max_features: int = 30) -> Self:
        """Draw a row for each coefficient, shaded where its bounds forbid it to be.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.
        max_features : int, default=30
            The most coefficients to draw. Those that the constraints moved furthest are chosen.

        Returns
        -------
        self
            This display, with `ax_` and `figure_` set.
        """
        moved = (self.table["coef"] - self.table["free"]).abs().to_numpy()
        table = self.table.iloc[np.sort(np.argsort(-moved, kind="stable")[:max_features])]
        ax, rows = axes(ax, figsize=(6.4, 1.4 + 0.26 * len(table))), np.arange(len(table))
        self.ax_, self.figure_ = ax, ax.figure
        ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.hlines(rows, table["free"], table["coef"], color="0.6", zorder=1)
        ax.plot(table["free"], rows, "o", color="0.4", markerfacecolor="white", label="free")
        ax.plot(table["coef"], rows, "o", color="C0", label="constrained")
        left, right = ax.get_xlim()
        starts = np.r_[np.full(len(rows), left), table["upper"].clip(left, right)]
        ends = np.r_[table["lower"].clip(left, right), np.full(len(rows), right)]
        if (ends > starts).any():
            shade = dict(color="C3", alpha=0.15, zorder=0, label="out of bounds")
            ax.barh(np.tile(rows, 2), ends - starts, 0.8, starts, **shade)
        ax.set_yticks(rows, table.index, parse_math=False)
        ax.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5), xlabel="Coefficient")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        return self
