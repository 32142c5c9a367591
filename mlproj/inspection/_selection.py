"""An information criterion by covariance model and number of components."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import pandas as pd

from mlproj.inspection._canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^v<>"


class SelectionDisplay:
    """A line for each covariance model, with the best fit ringed.

    Parameters
    ----------
    table : DataFrame
        The table that :func:`mlproj.mixture.select_mixture` returns.
    criterion : {"bic", "aic", "icl"}, default="bic"
        The column to draw.

    Attributes
    ----------
    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.datasets import load_penguins
    >>> from mlproj.inspection import SelectionDisplay
    >>> from mlproj.mixture import select_mixture
    >>> X = load_penguins()[["bill_length_mm", "flipper_length_mm"]].dropna()
    >>> template = ConstrainedGaussianMixture(n_init=1, random_state=0)
    >>> best, table = select_mixture(template, X, [1, 2, 3], ["tied", "full"])
    >>> display = SelectionDisplay(table).plot()
    >>> display.ax_.get_xlabel(), display.ax_.get_ylabel()
    ('Components', 'BIC (lower is better)')
    """

    def __init__(self, table: pd.DataFrame, criterion: str = "bic") -> None:
        self.table = table
        self.criterion = criterion

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the lines, with the models in the legend from best to worst.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        self
            This display, with `ax_` and `figure_` set.
        """
        if self.criterion not in ("bic", "aic", "icl"):
            raise ValueError(f"criterion must be 'bic', 'aic' or 'icl'; got {self.criterion!r}.")
        ax = axes(ax)
        self.ax_, self.figure_ = ax, ax.figure
        ranked = self.table.dropna(subset=self.criterion).sort_values(self.criterion)
        for rank, (model, rows) in enumerate(ranked.groupby("covariance_type", sort=False)):
            rows, marker = rows.sort_values("n_components"), _MARKERS[rank % len(_MARKERS)]
            ax.plot("n_components", self.criterion, data=rows, marker=marker, ms=4, label=model)
        best = ranked.iloc[0]
        ax.plot(best["n_components"], best[self.criterion], "ko", ms=14, markerfacecolor="none")
        ax.set(xlabel="Components", ylabel=f"{self.criterion.upper()} (lower is better)")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return self
