"""The objective and the test score against the value of one limit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from sklearn.base import BaseEstimator

from mlproj._rows import UserData
from mlproj.inspection._canvas import axes
from mlproj.inspection._path import constraint_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TradeOffDisplay:
    """What one limit costs, over a range of its values.

    Parameters
    ----------
    path : DataFrame
        The result of :func:`constraint_path`.

    Attributes
    ----------
    ax_, figure_
        The axes of the objective, and their figure.
    score_ax_
        The twin axes of the cross-validated score, or None.

    Examples
    --------
    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import NormBall
    >>> from mlproj.datasets import load_credit
    >>> from mlproj.inspection import TradeOffDisplay
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
    >>> model = ConstrainedLogisticRegression({"size": NormBall(1.0)})
    >>> param, radii = "constraints__size__radius", [0.02, 0.05, 0.2]
    >>> display = TradeOffDisplay.from_estimator(model, X, y, param, radii)
    >>> display.path["objective"].round(3).tolist()
    [0.577, 0.562, 0.552]
    """

    def __init__(self, path: pd.DataFrame) -> None:
        self.path = path

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: UserData,
        y: UserData,
        param: str,
        values: Iterable[float],
        *,
        ax: Axes | None = None,
        **arguments: Any,
    ) -> Self:
        """Sweep a limit and draw the result.

        Parameters
        ----------
        estimator, X, y, param, values
            As for :func:`constraint_path`.
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.
        **arguments
            Further arguments of :func:`constraint_path`, such as ``cv``.

        Returns
        -------
        TradeOffDisplay
            The display, already drawn.
        """
        return cls(constraint_path(estimator, X, y, param, values, **arguments)).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the curve, with a cross on the axis at each infeasible value.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        self
            This display, with `ax_` and `figure_` set.
        """
        ax, path = axes(ax), self.path.sort_values("value")
        self.ax_, self.figure_, self.score_ax_ = ax, ax.figure, None
        lines = ax.plot(path["value"], path["objective"], "o-", color="C0", label="objective")
        if len(infeasible := path.loc[~path["feasible"], "value"]):
            foot = dict(transform=ax.get_xaxis_transform(), clip_on=False, color="C3")
            lines += ax.plot(infeasible, [0] * len(infeasible), "X", label="infeasible", **foot)
        if "mean_test_score" in path:
            twin = self.score_ax_ = ax.twinx()
            mean, spread = path["mean_test_score"], path["std_test_score"]
            name = f"Cross-validated {self.path.attrs.get('scoring', 'score')}"
            lines += twin.plot(path["value"], mean, "s--", color="C1", label=f"{name} ± 1 SD")
            twin.fill_between(path["value"], mean - spread, mean + spread, color="C1", alpha=0.12)
            twin.set_ylabel(f"{name} (higher is better)")
        limit = self.path.attrs.get("param", "limit").rpartition("constraints__")[2]
        ax.set_xlabel(limit.replace("__", ": "), parse_math=False)
        ax.set_ylabel("Training objective (lower is better)")
        ax.legend(
            handles=lines, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False
        )
        return self
