"""A fitted additive model's effects, contributions, reasons and scorecard."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from mlproj._core import check_integer, check_number, select_features
from mlproj._rows import Floats, column_names, labelled_like, predict_table
from mlproj.additive._design import Basis, as_cells, locate_column
from mlproj.additive._fitted import FittedAdditive
from mlproj.additive._posterior import band
from mlproj.additive._scorecard import (
    CardColumns,
    require_steps,
    tabulate,
    warn_of_broken_shapes,
    warn_of_rounding,
)
from mlproj.additive.terms import SplineTerm, Term, pair_name, sum_entries

# The default grid of a pair takes every fifth value of a spline's grid, so it is not too large.
_PAIR_STRIDE = 5


class ExplainedAdditive(FittedAdditive):
    """The methods that take a fitted additive model's score apart."""

    @property
    def term_importances_(self) -> pd.Series:
        """The standard deviation of each term's effect on the training rows.

        Returns
        -------
        Series
            The standard deviations in log-odds, indexed like ``terms_``. For a multinomial model
            they are root mean squares over the classes.
        """
        check_is_fitted(self)
        spreads = [
            [block.spread(coef[span], self._shares[span]) for block, span in self._basis()]
            for coef in self.coef_
        ]
        return pd.Series(np.sqrt(np.mean(np.square(spreads), axis=0)), list(self.terms_))

    @property
    def feature_importances_(self) -> Floats:
        """The standard deviation of each feature's effects on the training rows.

        Returns
        -------
        ndarray of shape (n_features,)
            In the order of the columns of X, the root of the summed variances of the feature's own
            effect and of its interactions.
        """
        variances, basis = self.term_importances_.to_numpy() ** 2, self._basis()
        totals = np.zeros(len(basis.terms))
        for block, variance in enumerate(variances):
            totals[list(basis.inputs(block))] += variance
        return np.sqrt(totals)

    def effect(
        self,
        feature: object,
        values: ArrayLike | None = None,
        confidence: float | None = None,
        label: Hashable = None,
    ) -> pd.DataFrame:
        """Tabulate one feature's part of the score, or that of a pair's interaction.

        Parameters
        ----------
        feature : str, int or tuple of two of these
            A column's name or index. A pair is two of them, or its name in ``terms_``.
        values : array-like, default=None
            Where to evaluate it, with two columns for a pair. NaN gives the effect of a missing
            cell. None means the levels, the start of each bin, or a grid over the training range.
        confidence : float, default=None
            The coverage of a pointwise band, such as 0.95. It follows a `Shape`, and allows for the
            choice of the smoothing, but not for that of the pairs.
        label : class label, default=None
            The class whose score is meant. Only a multinomial model needs it.

        Returns
        -------
        DataFrame
            A row for each value, with the columns ``value`` and ``effect``. A pair also has
            ``other_value``, for its second column. A confidence adds ``lower`` and ``upper``,
            which are NaN for a value that training never saw.

        See Also
        --------
        contributions : Every term's effect on each row of a table.
        scorecard : The effects of bins and levels, as points.
        mlproj.inspection.EffectDisplay : Draw the effects.

        References
        ----------
        * Marra, G. and Wood, S. N. (2012). "Coverage properties of confidence intervals for
          generalized additive model components."

        Examples
        --------
        >>> from mlproj import ConstrainedAdditiveClassifier
        >>> from mlproj.datasets import load_credit
        >>> credit = load_credit()
        >>> X, y = credit[["Income", "Records"]], credit["Status"] == "bad"
        >>> model = ConstrainedAdditiveClassifier().fit(X, y)
        >>> model.effect("Records", confidence=0.95).round(1)
          value  effect  lower  upper
        0    no    -0.3   -0.3   -0.2
        1   yes     1.3    1.2    1.4
        """
        check_is_fitted(self)
        (score, sign), basis = self._score_of(label), self._basis()
        block, columns = self._find_term(basis, feature)
        term, span = basis.blocks[block], basis.spans[block]
        table = _values_table([basis.terms[at] for at in columns], values)
        given = dict(zip(columns, (column for _, column in table.items()), strict=True))
        cells = [locate_column(basis.terms[at], given[at]) for at in basis.inputs(block)]
        coef = self.coef_[score, span]
        table["effect"] = sign * sum_entries(term.entries(*cells), coef)
        if confidence is None:
            return table
        if not 0 < check_number(confidence, "confidence") < 1:
            raise ValueError(
                f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}."
            )
        if block not in self._posteriors:
            raise ValueError(
                "This model has no bands: it was stored by an earlier release, or its Hessian is "
                "singular. Fit it again, with smoothing='auto'."
            )
        reach, shapes = ndtri((1 + float(confidence)) / 2), self._posteriors[block]["shapes"]
        covariance = self._posteriors[block]["covariance"][score]
        ends = band(term, cells, coef, self._shares[span], reach**2 * covariance, shapes)
        # A value that training never saw gets the average effect, which is no estimate of its own.
        sides = zip(basis.inputs(block), cells, strict=True)
        is_seen = np.all([basis.terms[at].is_seen(own) for at, own in sides], axis=0)
        table["lower"], table["upper"] = (
            np.where(is_seen, sign * end, np.nan) for end in ends[::sign]
        )
        return table

    def _find_term(self, basis: Basis, feature: object) -> tuple[int, list[int]]:
        """Return the position of the term or pair that ``feature`` names, and its raw columns.

        The columns are in the order in which ``feature`` names them.
        """
        for block, pair in enumerate(basis.pairs, len(basis.terms)):
            if isinstance(feature, str) and feature == pair.name:
                return block, list(pair.columns)
        columns = select_features(feature, column_names(self), self.n_features_in_).tolist()
        for block in range(len(basis.blocks)):
            if set(basis.inputs(block)) == set(columns):
                return block, columns
        raise ValueError(
            f"feature must be one column, or a pair in interactions_, but {feature!r} is "
            f"{len(columns)} columns. The pairs are {self.interactions_}."
        )

    def contributions(self, X: ArrayLike, label: Hashable = None) -> pd.DataFrame:
        """Split each row's score into the effect of each term.

        With the class's entry of ``intercept_``, a row adds up to its score. That is
        `decision_function`, or for ordered classes `latent_score`.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The rows, in any form that `fit` takes.
        label : class label, default=None
            The class whose score is meant. Only a multinomial model needs it. The first of two
            classes, or the lowest of ordered ones, reverses the signs.

        Returns
        -------
        DataFrame
            X's index, and a column for each term in ``terms_``. Zero is the training rows' average.
            For Dask data it is a lazy Dask DataFrame.

        See Also
        --------
        reasons : The names of each row's largest contributions.
        effect : One term's effect at values of your choice.

        Examples
        --------
        >>> from mlproj import ConstrainedAdditiveClassifier
        >>> from mlproj.datasets import load_credit
        >>> credit = load_credit()
        >>> X, y = credit[["Income", "Seniority", "Records"]], credit["Status"] == "bad"
        >>> model = ConstrainedAdditiveClassifier().fit(X, y)
        >>> model.contributions(X[:3]).round(1)
           Income  Seniority  Records
        0    -0.3       -0.4     -0.3
        1    -0.3       -0.9     -0.3
        2    -0.6       -0.4      1.4
        """
        check_is_fitted(self)
        (score, sign), names = self._score_of(label), list(self.terms_)
        split = partial(_contributions, self._basis(), sign * self.coef_[score])
        return labelled_like(X, predict_table(self, X, split, np.zeros((1, len(names)))), names)

    def reasons(self, X: ArrayLike, n: int = 4, label: Hashable = None) -> pd.DataFrame:
        """Name the terms that raise each row's score most above that of the average row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The rows, in any form that `fit` takes.
        n : int, default=4
            The number of reasons for each row.
        label : class label, default=None
            The class to give reasons for, as in `contributions`. In a multinomial model, a reason
            raises its score above the mean of all classes' scores, but may raise another's more.

        Returns
        -------
        DataFrame
            X's index, and the columns ``reason_1`` to ``reason_n``, with the largest first. A term
            that does not raise the score is no reason, so a row may end in missing cells.

        See Also
        --------
        contributions : The amounts behind the reasons.

        Examples
        --------
        >>> from mlproj import ConstrainedAdditiveClassifier
        >>> from mlproj.datasets import load_credit
        >>> credit = load_credit()
        >>> X, y = credit.drop(columns="Status"), credit["Status"] == "bad"
        >>> model = ConstrainedAdditiveClassifier().fit(X, y)
        >>> model.reasons(X[2:3], 2).to_numpy().tolist()
        [['Amount', 'Records']]
        """
        check_is_fitted(self)
        check_integer(n, "n", 1)
        score, sign = self._score_of(label)
        rank = partial(_reasons, self._basis(), sign * self.coef_[score], n)
        found = predict_table(self, X, rank, np.empty((1, n), object))
        return labelled_like(X, found, [f"reason_{place + 1}" for place in range(n)])

    def scorecard(
        self,
        points: float = 600,
        odds: float = 50,
        doubling: float = 20,
        decimals: int | None = None,
        label: Hashable = None,
    ) -> pd.DataFrame:
        """Tabulate the points of every bin and level. More points make the event less likely.

        A row's score is the base points plus those of its bin or level in each term. That is
        ``points - doubling * (s + log(odds)) / log(2)``, where s is the log-odds of the event.

        Parameters
        ----------
        points : float, default=600
            The score at the given odds.
        odds : float, default=50
            Those odds, against the event, such as good to bad.
        doubling : float, default=20
            The points that double the odds.
        decimals : int, default=None
            The decimals to round the points to, such as 0 for whole points. None keeps them exact.
        label : class label, default=None
            The event, such as "bad", which costs points. None means the second class, or the higher
            of an ``order``.

        Returns
        -------
        DataFrame
            The columns are ``feature``, ``bin``, ``lower``, ``upper``, ``effect``, ``points``,
            ``share`` and ``event_rate``. The last two are the line's share of the weighted training
            rows, and the share of those that have the event. The first row, "(base)", is for
            everyone. A bin includes its lower end, and neighbours with equal points are merged. A
            level that is a number has ends too, if it stands for the numbers nearest to it.
            "(missing)" and "(-999)" are for missing cells and special values, and a cell that has
            no row gets no points. A pair has a row for each combination.

        See Also
        --------
        effect : One feature's effect in log-odds, for any kind of term.
        mlproj.additive.Bins : Choose the edges of the bins.

        Examples
        --------
        >>> from mlproj import ConstrainedAdditiveClassifier
        >>> from mlproj.additive import Bins
        >>> from mlproj.datasets import load_credit
        >>> credit = load_credit()
        >>> X, y = credit[["Seniority", "Records"]], credit["Status"] == "bad"
        >>> model = ConstrainedAdditiveClassifier(terms={"Seniority": Bins([2, 10])}).fit(X, y)
        >>> model.scorecard()[["feature", "bin", "points"]].round()
             feature        bin  points
        0     (base)              519.0
        1  Seniority  [-inf, 2)   -31.0
        2  Seniority    [2, 10)    -3.0
        3  Seniority  [10, inf)    24.0
        4    Records         no     8.0
        5    Records        yes   -39.0
        """
        check_is_fitted(self)
        base, factor = (
            check_number(points, "points"),
            check_number(doubling, "doubling") / np.log(2),
        )
        if check_number(odds, "odds") <= 0 or factor <= 0:
            raise ValueError(f"odds and doubling must be positive; got {odds!r} and {doubling!r}.")
        if len(self.classes_) > 2:
            raise ValueError(
                f"A scorecard needs two classes, but the model has {len(self.classes_)}. Read its "
                "terms with effect(feature) or contributions(X)."
            )
        require_steps(basis := self._basis())
        sign = self._score_of(label)[1]
        effects = sign * self._parameters()[0]
        scores = 0.0 - factor * effects
        scores[-1] += base - factor * np.log(odds)
        if decimals is not None:
            check_integer(decimals, "decimals", 0)
            scores = scores.round(decimals) + 0.0
            shapes = {at: own["shapes"] for at, own in self._posteriors.items()}
            warn_of_broken_shapes(basis, shapes, -sign * scores)
        margin = self.result_.get("rate_margin", np.nan)
        warn_of_rounding(factor * margin / (len(basis.blocks) + 1), decimals)
        events = np.full(len(effects), np.nan) if self._event_shares is None else self._event_shares
        shares = np.append(self._shares, 1.0)
        return tabulate(
            basis, CardColumns(effects, scores, shares, events if sign > 0 else shares - events)
        )


def _values_table(terms: list[Term], values: ArrayLike | None) -> pd.DataFrame:
    """Return the ``values`` of one term or two as the columns ``value`` and ``other_value``.

    None means each term's grid, and for two terms every combination.
    """
    if len(terms) == 1:
        return as_cells(terms[0].grid() if values is None else values).to_frame("value")
    names = ["value", "other_value"]
    if values is None:
        grids = [as_cells(term.grid()) for term in terms]
        first, second = (
            own[:: _PAIR_STRIDE if isinstance(term, SplineTerm) else 1]
            for term, own in zip(terms, grids, strict=True)
        )
        return first.to_frame(names[0]).merge(second.to_frame(names[1]), how="cross")
    if (table := pd.DataFrame(values)).shape[1] != 2:
        name = pair_name(*(term.name for term in terms))
        raise ValueError(f"values must have two columns for {name!r}; got shape {table.shape}.")
    if set(table) == set(own := [term.name for term in terms]) and hasattr(values, "keys"):
        table = table[own]
    return table.set_axis(names, axis=1)


def _contributions(basis: Basis, coef: Floats, table: pd.DataFrame) -> Floats:
    """Return each term's effect on each row of a raw table, as (n_rows, n_terms)."""
    cells = basis.locate(table)
    return np.column_stack(
        [
            sum_entries(term.entries(*(cells[at] for at in basis.inputs(block))), coef[span])
            for block, (term, span) in enumerate(basis)
        ]
    )


def _reasons(basis: Basis, coef: Floats, n: int, table: pd.DataFrame) -> np.ndarray:
    """Return the names of each row's ``n`` largest positive contributions, padded with None."""
    parts = np.pad(_contributions(basis, coef, table), [(0, 0), (0, max(n - len(basis.blocks), 0))])
    order = np.argsort(-parts, axis=1, kind="stable")[:, :n]
    names = np.fromiter([*(block.name for block in basis.blocks), None], object)
    return names[np.where(np.take_along_axis(parts, order, axis=1) > 0, order, -1)]
