"""How each cluster of a mixture differs from the whole mixture."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mlproj._core import check_integer
from mlproj.inspection._canvas import axes
from mlproj.inspection._models import MIXTURES, final_model
from mlproj.mixture.table._profile import profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The colours reach this many standard deviations. It is fixed so that weak clusters look weak.
_COLOUR_RANGE = 2.0


class ProfileDisplay:
    """A heat map of each cluster's means and probabilities, beside those of the whole mixture.

    Parameters
    ----------
    values : DataFrame
        The table of :meth:`mlproj.ConstrainedMixture.profile`, which is printed in the cells.
    differences : DataFrame
        The same with ``standardize=True``, which colours them.

    Attributes
    ----------
    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlproj import ConstrainedMixture
    >>> from mlproj.constraints import OrderedMeans
    >>> from mlproj.inspection import ProfileDisplay
    >>> X = pd.DataFrame({"age": [*range(20, 30), *range(50, 60)], "plan": ["a"] * 8 + ["b"] * 12})
    >>> model = ConstrainedMixture(2, constraints=OrderedMeans("age"), random_state=0).fit(X)
    >>> display = ProfileDisplay.from_estimator(model)
    >>> [label.get_text() for label in display.ax_.get_yticklabels()]
    ['age', 'plan = a', 'plan = b']
    """

    def __init__(self, values: pd.DataFrame, differences: pd.DataFrame) -> None:
        self.values = values
        self.differences = differences

    @classmethod
    def from_estimator(
        cls, estimator: BaseEstimator, *, max_rows: int = 20, ax: Axes | None = None
    ) -> Self:
        """Draw a fitted mixture's clusters.

        Parameters
        ----------
        estimator : estimator
            A fitted mixture or mixture classifier, or a Pipeline that ends in one.
        max_rows : int, default=20
            The most means and levels to draw. Those in which a cluster differs most are kept.
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        ProfileDisplay
            The display, already drawn.
        """
        model = final_model(estimator, MIXTURES)
        check_is_fitted(model)
        check_integer(max_rows, "max_rows", 1)
        mixture = getattr(model, "mixture_", model)
        tables = [profile(mixture._schema, mixture._parameters(), x) for x in (False, True)]
        if mixture is not model:
            names = [f"{j}: {label}" for j, label in enumerate(model.component_classes_)]
            tables = [table.rename(columns=dict(enumerate(names))) for table in tables]
        sizes = np.abs(tables[1].to_numpy()[1:]).max(axis=1)
        rows = [0, *1 + np.sort(np.argsort(-sizes, kind="stable")[:max_rows])]
        return cls(*(table.iloc[rows] for table in tables)).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the heat map.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        self
            This display, with `ax_` and `figure_` set.
        """
        values, differences = self.values.iloc[1:], self.differences.to_numpy()[1:]
        (n_rows, n_columns), labels = values.shape, list(map(str, values.index))
        width = 1.8 + 0.8 * n_columns + 0.08 * max(map(len, labels))
        ax = axes(ax, figsize=(width, max(1.2 + 0.3 * n_rows, 3)))
        self.ax_, self.figure_ = ax, ax.figure
        image = ax.imshow(
            differences, cmap="RdBu_r", vmin=-_COLOUR_RANGE, vmax=_COLOUR_RANGE, aspect="auto"
        )
        for (row, column), value in np.ndenumerate(values.to_numpy()):
            is_dark = abs(differences[row, column]) > 0.6 * _COLOUR_RANGE
            colour = "white" if is_dark else "black"
            ax.text(column, row, _format(value), ha="center", va="center", color=colour, size=9)
        shares = [f"{name}\n{share:.0%}" for name, share in self.values.iloc[0].items()]
        ax.set_xticks(range(n_columns), shares, parse_math=False)
        ax.set_yticks(range(n_rows), labels, parse_math=False)
        ax.set_xlabel("Cluster, and its share of the rows")
        ax.axvline(n_columns - 1.5, color="black", linewidth=0.8)
        ax.figure.colorbar(image, ax=ax, extend="both", label="Standard deviations from all")
        return self


def _format(value: float) -> str:
    """Return a number with about three digits, and an exponent only if it is very far from 1."""
    if 100 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:.2f}" if 0.1 <= abs(value) < 10 else f"{value:.{2 + (abs(value) > 1)}g}"
