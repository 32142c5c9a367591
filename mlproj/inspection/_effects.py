"""The effects of an additive model's features."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mlproj._core import select_features
from mlproj._rows import UserData, as_table, column_names, read_numbers
from mlproj.additive import ConstrainedAdditiveClassifier
from mlproj.additive._design import Basis, as_cells, locate_column
from mlproj.additive.terms import MARKED_SHARES, LinearTerm, Term, pair_name
from mlproj.inspection._effect_panels import Axis, draw_effect, draw_pair, new_panels, value_range
from mlproj.inspection._models import feature_labels, final_model, rows_to_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A line is tabulated at this many values, as its band is curved.
_LINE_POINTS = 41


class EffectDisplay:
    """Each term's part of the log-odds, in a panel of its own and on one scale.

    Parameters
    ----------
    effects : dict
        Maps a term's name to its table from ``effect``. A missing value is drawn as a level line.
    kinds : dict
        Maps it to its kind of term, as ``terms_`` does.
    marks : dict, default=None
        Maps a numeric feature's name to values that are marked along the foot of its panel. The
        panel leaves out values that lie far beyond them.
    shares : dict, default=None
        Maps the name of a feature that has levels to each level's share of the rows.
    special : dict, default=None
        Maps a feature's name to a dict from its special values to their effects.
    pairs : dict, default=None
        Maps a pair's name to those of its two features, which must be in ``kinds``.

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
        shares: dict[str, np.ndarray] | None = None,
        special: dict[str, dict[Hashable, float]] | None = None,
        pairs: dict[str, tuple[str, str]] | None = None,
    ) -> None:
        self.effects = effects
        self.kinds = kinds
        self.marks = marks
        self.shares = shares
        self.special = special
        self.pairs = pairs

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        features: object = None,
        *,
        ax: Axes | Sequence[Axes] | np.ndarray | None = None,
        X: UserData | None = None,
        confidence: float | None = 0.95,
        label: Hashable = None,
    ) -> Self:
        """Draw the effects of a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted ConstrainedAdditiveClassifier, or a Pipeline that ends in one.
        features : str, int, list of these, or None, default=None
            Column names, glob patterns, indices, or pairs as in ``terms_`` or ``interactions_``.
            None means every term, with the most important first.
        ax : matplotlib axes or array of them, default=None
            One for each term. None makes a new figure.
        X : array-like of shape (n_samples, n_features), default=None
            Rows in memory. Ticks mark their deciles and their 1st and 99th percentiles, which shows
            where a curve rests on little data. None means the training rows.
        confidence : float or None, default=0.95
            The coverage of the pointwise bands, or None for no bands.
        label : class label, default=None
            The class whose score is drawn. Only a multinomial model needs it.

        Returns
        -------
        EffectDisplay
            The display, already drawn.
        """
        model = final_model(estimator, (ConstrainedAdditiveClassifier,))
        check_is_fitted(model)
        basis, names = model._basis(), feature_labels(model)
        sides = [(names[i], names[j]) for i, j in (pair.columns for pair in basis.pairs)]
        pairs = {pair_name(*own): own for own in sides}
        names, keys = [*names, *pairs], list(model.terms_)
        rows = None if X is None else _read_rows(model, rows_to_plot(estimator, X))
        marks, shares = {}, {}
        for at, term in enumerate(basis.terms):
            if model.terms_[term.name] == "levels":
                shares[names[at]] = model._shares[basis.spans[at]][: term.size]
            elif len(
                own := term.percentiles if rows is None else _percentiles(term, rows.iloc[:, at])
            ):
                marks[names[at]] = np.array(own)
        effects, special = {}, {}
        for block in _chosen_terms(model, basis, features):
            key, name = keys[block], names[block]
            if block >= len(basis.terms):
                effects[name] = model.effect(key, label=label)
                continue
            term, own_level = basis.terms[block], confidence if block in model._posteriors else None
            effects[name] = model.effect(key, _values(term), own_level, label)
            if codes := [code for code, share in term.special.items() if share]:
                found = model.effect(key, pd.Series(codes, dtype=object), label=label)["effect"]
                special[name] = dict(zip(codes, found, strict=True))
        kinds = dict(zip(names, model.terms_.values(), strict=True))
        display = cls(effects, kinds, marks, shares, special, pairs).plot(ax)
        if ax is None:
            favoured = model._scored_classes()[-1] if label is None else label
            display.figure_.suptitle(f"Higher effects favour {favoured}", parse_math=False)
        return display

    def plot(self, ax: Axes | Sequence[Axes] | np.ndarray | None = None) -> Self:
        """Draw curves as lines, bins as steps, levels as bars and pairs as heat maps.

        Parameters
        ----------
        ax : matplotlib axes or array of them, default=None
            One for each term. None makes a new figure.

        Returns
        -------
        self
            This display, with `ax_` and `figure_` set.
        """
        pairs, special, count = self.pairs or {}, self.special or {}, len(self.effects)
        axes_of = {
            name: [
                self._axis(own, table[column])
                for own, column in zip(
                    pairs.get(name, [name]), ["value", "other_value"], strict=False
                )
            ]
            for name, table in self.effects.items()
        }
        panels = (
            new_panels([own[0] for own in axes_of.values()])
            if ax is None
            else np.array(ax, object).ravel()
        )
        if len(panels) < count:
            raise ValueError(f"ax must hold axes for {count} features; got {len(panels)}.")
        self.ax_, self.figure_ = panels[:count], panels[0].figure
        codes = [effect for name in self.effects for effect in special.get(name, {}).values()]
        scale = value_range([(self.effects[name], own) for name, own in axes_of.items()], codes)
        for panel, (name, table) in zip(self.ax_, self.effects.items(), strict=True):
            if name in pairs:
                draw_pair(panel, table, axes_of[name], scale)
            else:
                draw_effect(panel, table, axes_of[name][0], special.get(name, {}), scale)
        return self

    def _axis(self, name: str, values: pd.Series) -> Axis:
        """Return the axis of the feature ``name``, whose effect is tabulated at these values."""
        marks, shares = (self.marks or {}).get(name), (self.shares or {}).get(name)
        return Axis(name, self.kinds[name], values.dropna().drop_duplicates(), marks, shares)


def _chosen_terms(
    model: ConstrainedAdditiveClassifier, basis: Basis, features: object
) -> list[int]:
    """Return the positions of the terms in ``features``, or of all by falling importance."""
    if features is None:
        return np.argsort(-model.term_importances_.to_numpy(), kind="stable").tolist()
    pairs: dict[object, int] = {}
    for block, names in enumerate(model.interactions_, len(basis.terms)):
        pairs |= dict.fromkeys([names, names[::-1], pair_name(*names)], block)
    chosen = []
    for own in features if isinstance(features, list) and features else [features]:
        if isinstance(own, str | tuple) and own in pairs:
            chosen.append(pairs[own])
        else:
            chosen += select_features(own, column_names(model), len(basis.terms)).tolist()
    return chosen


def _values(term: Term) -> pd.Series:
    """Return the values at which to draw a term's effect, with NaN last if it has missing cells."""
    values = as_cells(term.grid())
    if isinstance(term, LinearTerm) and len(values):
        inner = np.linspace(term.ends[0], term.ends[-1], _LINE_POINTS)
        values = pd.Series(np.union1d(inner, np.clip(term.percentiles, inner[0], inner[-1])))
    return values.reindex(range(len(values) + 1)) if term.missing_share else values


def _read_rows(model: ConstrainedAdditiveClassifier, X: UserData) -> pd.DataFrame:
    """Return X as a DataFrame, or raise if ``model`` would refuse it."""
    model.decision_function(X)
    return as_table(X)


def _percentiles(term: Term, column: pd.Series) -> np.ndarray:
    """Return the quantiles to mark of a numeric column's ordinary cells."""
    numbers = read_numbers(column[locate_column(term, column, "ignore").code >= 0], term.name)
    return np.quantile(numbers, MARKED_SHARES) if len(numbers) else numbers
