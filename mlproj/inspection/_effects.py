"""The effects of an additive model's features."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mlproj._core import select_features
from mlproj._rows import UserData, as_table, column_names, read_numbers
from mlproj.additive import ConstrainedAdditiveClassifier
from mlproj.inspection._canvas import axes
from mlproj.inspection._models import feature_labels, final_model, rows_to_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS_IN_A_ROW = 3
# Past this many levels, their names would overlap.
_NAMED_LEVELS = 30
_MARKED = [0.01, *np.arange(1, 10) / 10, 0.99]


class EffectDisplay:
    """Each feature's part of the log-odds, in a panel of its own.

    Parameters
    ----------
    effects : dict
        Maps a feature's name to its table from ``effect``. A missing value is drawn as a level
        line.
    kinds : dict
        Maps it to its kind of term, as ``terms_`` does.
    marks : dict, default=None
        Maps a numeric feature's name to values that are marked along the foot of its panel.

    Attributes
    ----------
    ax_, figure_
        The array of the panels' axes, and their figure.

    Examples
    --------
    >>> from mlproj import ConstrainedAdditiveClassifier
    >>> from mlproj.datasets import load_credit
    >>> from mlproj.inspection import EffectDisplay
    >>> credit = load_credit()
    >>> X, y = credit[["Income", "Seniority", "Home"]], credit["Status"] == "bad"
    >>> model = ConstrainedAdditiveClassifier().fit(X, y)
    >>> display = EffectDisplay.from_estimator(model, ["Income", "Home"])
    >>> [panel.get_xlabel() for panel in display.ax_]
    ['Income', 'Home']
    """

    def __init__(
        self,
        effects: dict[str, pd.DataFrame],
        kinds: dict[str, str],
        marks: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.effects = effects
        self.kinds = kinds
        self.marks = marks

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        features: object = None,
        *,
        ax: Axes | Sequence[Axes] | np.ndarray | None = None,
        X: UserData | None = None,
    ) -> Self:
        """Draw the effects of a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted ConstrainedAdditiveClassifier, or a Pipeline that ends in one.
        features : str, int, list of these, or None, default=None
            Column names, glob patterns or indices. None means every column.
        ax : matplotlib axes or array of them, default=None
            One for each feature. None makes a new figure, whose panels share one scale.
        X : array-like of shape (n_samples, n_features), default=None
            Rows in memory. Ticks mark their deciles and their 1st and 99th percentiles, which shows
            where a curve rests on little data.

        Returns
        -------
        EffectDisplay
            The display, already drawn.
        """
        model = final_model(estimator, (ConstrainedAdditiveClassifier,))
        check_is_fitted(model)
        labels, effects, kinds = feature_labels(model), {}, {}
        marks, rows = {}, None if X is None else _read_rows(model, rows_to_plot(estimator, X))
        for column in select_features(features, column_names(model), len(labels)):
            term = model._terms[column]
            tables = [model.effect(term["name"])]
            if term["missing_share"]:
                tables.append(model.effect(term["name"], [np.nan]))
            effects[labels[column]] = pd.concat(tables, ignore_index=True)
            kinds[labels[column]] = model.terms_[term["name"]]
            if rows is not None and kinds[labels[column]] != "levels":
                numbers = read_numbers(rows.iloc[:, column], term["name"])
                marks[labels[column]] = pd.Series(numbers).quantile(_MARKED).to_numpy()
        return cls(effects, kinds, marks).plot(ax)

    def plot(self, ax: Axes | Sequence[Axes] | np.ndarray | None = None) -> Self:
        """Draw curves as lines, bins as steps and levels as bars.

        Parameters
        ----------
        ax : matplotlib axes or array of them, default=None
            One for each feature. None makes a new figure.

        Returns
        -------
        self
            This display, with `ax_` and `figure_` set.
        """
        count = len(self.effects)
        width = min(count, _PANELS_IN_A_ROW)
        height = -(-count // width)
        size = 3.2 * width, 2.4 * height
        panels = np.ravel(axes(ax, nrows=height, ncols=width, figsize=size, sharey=True))
        if len(panels) < count:
            raise ValueError(f"ax must hold axes for {count} features; got {len(panels)}.")
        for spare in panels[count:] if ax is None else ():
            spare.remove()
        self.ax_, self.figure_ = panels[:count], panels[0].figure
        for panel, (name, table) in zip(self.ax_, self.effects.items(), strict=True):
            _draw_effect(panel, table, self.kinds[name])
            if self.marks and name in self.marks:
                foot = panel.get_xaxis_transform()
                panel.vlines(self.marks[name], 0, 0.05, color="k", lw=0.8, transform=foot)
            panel.set_xlabel(name, parse_math=False)
        for panel in self.ax_[::width]:
            panel.set_ylabel("Effect on the log-odds")
        return self


def _read_rows(model: ConstrainedAdditiveClassifier, X: UserData) -> pd.DataFrame:
    """Return X as a DataFrame, or raise if ``model`` would refuse it."""
    model.decision_function(X)
    return as_table(X)


def _draw_effect(ax: Axes, table: pd.DataFrame, kind: str) -> None:
    """Draw one feature's ``effect`` column against its ``value`` column on ``ax``.

    The ``kind`` "levels" gives bars, "bins" steps, and any other a line. The effect of a missing
    value is a dotted horizontal line.
    """
    missing = table["value"].isna()
    values, effects = table.loc[~missing, "value"], table.loc[~missing, "effect"].to_numpy()
    if kind == "levels":
        ax.bar(places := np.arange(len(values)), effects)
        if len(values) <= _NAMED_LEVELS:
            names = [str(value) for value in values]
            ax.set_xticks(places, names, rotation=30, ha="right", parse_math=False)
    elif kind == "bins":
        starts = values.to_numpy(float)
        ax.stairs(effects, [*starts, starts[-1] + (np.ptp(starts) or 1) / 8], baseline=None)
    else:
        ax.plot(values.to_numpy(float), effects)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    if missing.any():
        ax.axhline(table.loc[missing, "effect"].iloc[0], color="C1", ls=":", label="missing")
        # Inside the panel, the line could run through its own legend.
        ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
