"""A mixture's rows and components, in two of its columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mlproj._core import format_list, select_features
from mlproj._kernels import as_matrices
from mlproj._rows import UserData, column_names
from mlproj.inspection._canvas import axes
from mlproj.inspection._models import MIXTURES, feature_labels, final_model, rows_to_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The shares of a component that its two ellipses hold.
_SHARES = np.array([0.5, 0.95])


class MixtureDisplay:
    """Rows coloured by cluster, with ellipses that hold 50% and 95% of each component.

    Parameters
    ----------
    points : array-like of shape (n_samples, 2)
        The rows. Those with a missing cell are not drawn.
    labels : array-like of shape (n_samples,)
        Each row's component, or -1 if it was trimmed.
    means : array-like of shape (n_components, 2)
        The components' means.
    covariances : array-like of shape (n_components, 2, 2)
        Their covariances.
    feature_names : pair of str, default=("x0", "x1")
        The labels of the axes.
    dof : float, default=inf
        The components' degrees of freedom, if they are Student's t with those scale matrices.

    Attributes
    ----------
    ax_, figure_
        The axes and their figure.

    Examples
    --------
    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.datasets import load_penguins
    >>> from mlproj.inspection import MixtureDisplay
    >>> X = load_penguins()[["bill_length_mm", "flipper_length_mm"]].dropna()
    >>> model = ConstrainedGaussianMixture(3, random_state=0).fit(X)
    >>> display = MixtureDisplay.from_estimator(model, X)
    >>> display.ax_.get_xlabel(), display.ax_.get_ylabel()
    ('bill_length_mm', 'flipper_length_mm')
    """

    def __init__(
        self,
        points: ArrayLike,
        labels: ArrayLike,
        means: ArrayLike,
        covariances: ArrayLike,
        feature_names: Sequence[str] = ("x0", "x1"),
        dof: float = np.inf,
    ) -> None:
        self.points = np.asarray(points)
        self.labels = np.asarray(labels)
        self.means = np.asarray(means)
        self.covariances = np.asarray(covariances)
        self.feature_names = feature_names
        self.dof = dof

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: UserData,
        features: object = None,
        *,
        labels: ArrayLike | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Draw a fitted mixture over some rows.

        Parameters
        ----------
        estimator : estimator
            A fitted mixture or mixture classifier, or a Pipeline that ends in one.
        X : array-like of shape (n_samples, n_features)
            The rows. With `trim`, the same share of them is marked as least likely.
        features : pair of str or int, default=None
            The two continuous columns to draw, as they reach the mixture. None means the first two.
        labels : array-like of shape (n_samples,), default=None
            The rows' clusters, such as the model's ``labels_``. None means their likeliest.
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        MixtureDisplay
            The display, already drawn.
        """
        model = final_model(estimator, MIXTURES)
        check_is_fitted(model)
        model = getattr(model, "mixture_", model)
        X = rows_to_plot(estimator, X)
        pair = select_features(features, column_names(model), model.n_features_in_)
        continuous, names = model._schema.continuous, feature_labels(model)
        if len(pair := continuous[:2] if features is None else pair) != 2:
            raise ValueError(
                f"The plot needs two different columns that are continuous, but has {len(pair)}."
            )
        if others := [names[at] for at in pair if at not in continuous]:
            raise ValueError(
                f"The columns {format_list(others)} are not continuous, so they have no ellipses. "
                "ProfileDisplay draws columns of every kind."
            )
        names, pair = [names[at] for at in pair], np.searchsorted(continuous, pair)
        rows = model._schema.read(model, X)
        (matrix,) = rows.parts
        (labels,) = rows.align(
            model._trimmed_labels(X, None, None) if labels is None else labels, "labels"
        ).parts
        if np.shape(labels) != (len(matrix),):
            raise ValueError(f"labels must have an entry for each of the {len(matrix)} rows of X.")
        covariances = as_matrices(model._parameters().covariances)[:, pair][:, :, pair]
        means, dof = model.means_[:, pair], model._fitted_dof
        return cls(matrix[:, pair], labels, means, covariances, names, dof).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the rows and the ellipses.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        self
            This display, with `ax_` and `figure_` set.
        """
        ax, angles = axes(ax), np.linspace(0, 2 * np.pi, 121)
        self.ax_, self.figure_ = ax, ax.figure
        # The squared Mahalanobis radii in two dimensions, of a Gaussian and then of Student's t.
        squares = -2 * np.log1p(-_SHARES)
        squares = squares if self.dof == np.inf else self.dof * np.expm1(squares / self.dof)
        for number, (mean, covariance) in enumerate(zip(self.means, self.covariances, strict=True)):
            color, own = f"C{number}", self.points[self.labels == number]
            ax.scatter(*own.T, s=12, color=color, alpha=0.6, lw=0, label=f"component {number}")
            variances, directions = np.linalg.eigh(covariance)
            ring = directions * np.sqrt(np.maximum(variances, 0)) @ [np.cos(angles), np.sin(angles)]
            for radius, style in zip(np.sqrt(squares), ("-", "--"), strict=True):
                ax.plot(*(mean[:, np.newaxis] + radius * ring), style, color=color, linewidth=1.2)
        if (trimmed := self.labels < 0).any():
            ax.scatter(*self.points[trimmed].T, s=28, color="k", marker="x", lw=1, label="trimmed")
        ax.set_xlabel(self.feature_names[0], parse_math=False)
        ax.set_ylabel(self.feature_names[1], parse_math=False)
        handles = ax.get_legend_handles_labels()[0]
        for share, ellipse in zip(_SHARES, ax.lines[-2:], strict=True):
            handles.append(key := type(ellipse)([], [], color="0.3", ls=ellipse.get_linestyle()))
            key.set_label(f"holds {share:.0%}")
        ax.legend(handles=handles, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return self
