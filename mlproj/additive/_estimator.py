"""The scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mlproj._core import by_feature, check_number, is_auto, select_features, warn
from mlproj._kernels import predict_matrix
from mlproj._limits import TrainingData
from mlproj._linear._estimator import LinearClassifier
from mlproj._linear.families import Binary, Family
from mlproj._linear.problem._problem import Penalty
from mlproj._linear.solve._fitting import EngineSettings, Fit
from mlproj._rows import (
    Floats,
    Partitions,
    UserData,
    column_names,
    predict_table,
    read_table,
    survey,
)
from mlproj.additive._design import Basis
from mlproj.additive._specification import choose_term, read_requests
from mlproj.additive._training import AdditiveData
from mlproj.constraints import Convex, InterceptBounds, Linear, Shape
from mlproj.constraints._base import name_constraints
from mlproj.optimize import OptimizeResult

# The log-odds in 0.05 points, at the scorecard's default of 20 points to double the odds.
_PRINTED_ERROR = 0.05 * np.log(2) / 20


class ConstrainedAdditiveClassifier(LinearClassifier):
    """A two-class generalised additive model of a raw table, under constraints.

    The log-odds of the second class are an intercept plus an effect for each column. X may hold
    numbers, text, categories and missing cells. Each effect averages zero on the training rows,
    and a missing cell has an effect of its own.

    Parameters
    ----------
    constraints : constraint, list or dict of constraints, default=None
        `Shape`, the limits on outcomes and decisions, and limits on the coefficients of "linear"
        terms. With a dict, ``constraints__<name>__<argument>`` can be set and tuned.
    terms : str, Spline, Bins or dict of these, default=None
        "spline", "bins", "levels" or "linear", or an object of :mod:`mlproj.additive` with the
        knots or edges. A dict maps names, glob patterns or indices to these, and a single one is
        for all columns of numbers. By default numbers get a spline, and text, categories and
        columns of up to five values get levels.
    smoothing : "auto", float or dict, default="auto"
        The strength of each term's penalty, against the summed log loss. "auto" chooses it for
        each term by marginal likelihood, as it does for the features that a dict leaves out.
    class_weight : dict, Series, "balanced" or None, default=None
        Weights of the classes in the objective. They do not enter the constraints.
    solver : {"rosen", "rosen-classic", "zabotin"}, default="rosen"
        The engine's method. "rosen-classic" may need a higher `max_iter`, and is the slowest.
    tol : float, default=1e-5
        The KKT residual to reach. Its square estimates the relative gap in the objective.
    max_iter : int, default=200
        The most steps to take. A fit that runs out warns, and still satisfies the constraints.
    warm_start : bool, default=False
        Whether to start from the last fit, if it had the same classes and size of basis.
    verbose : int, default=0
        1 prints the progress about once a second, and 2 at every step.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels.
    intercept_ : ndarray of shape (1,)
        The average log-odds of the training rows.
    coef_ : ndarray of shape (1, n_basis_functions)
        The coefficients of one term after another. `effect` is easier to read.
    coef_names_ : list
        Their names. That of a "linear" term's slope is the feature's own.
    terms_ : dict
        Each feature's kind of term.
    smoothing_ : dict
        The strength of each feature's penalty.
    feature_importances_ : ndarray of shape (n_features,)
        The standard deviation of each feature's effect on the training rows, in log-odds. For a
        spline it is that of the coefficients, which is a little more.
    n_iter_ : ndarray of shape (1,)
        The steps taken on all rows, with those that chose the smoothing.
    result_ : mlproj.optimize.OptimizeResult
        The engine's result. Its ``fun`` is the mean log loss plus the penalty.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    See Also
    --------
    mlproj.ConstrainedLogisticRegression : A linear model, for any number of classes.
    mlproj.constraints.Shape : Keep an effect monotone, convex or concave.
    mlproj.additive.Spline : Choose the knots of a curve.
    mlproj.additive.Bins : Choose the edges of bins.
    mlproj.inspection.EffectDisplay : Draw the fitted effects.

    References
    ----------
    * Wood, S. N. and Fasiolo, M. (2017). "A generalized Fellner-Schall method for smoothing
      parameter optimization with application to Tweedie location, scale and shape models."
    * Pya, N. and Wood, S. N. (2015). "Shape constrained additive models."

    Examples
    --------
    Predict bad loans from a table with text and missing cells, with a risk that never rises with
    income.

    >>> from mlproj import ConstrainedAdditiveClassifier
    >>> from mlproj.constraints import Shape
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Income", "Seniority", "Home"]], credit["Status"] == "bad"
    >>> model = ConstrainedAdditiveClassifier(Shape("Income", "decreasing")).fit(X, y)
    >>> model.terms_
    {'Income': 'spline', 'Seniority': 'spline', 'Home': 'levels'}
    >>> model.constraint_report()[["constraint", "active"]]
                      constraint  active
    0  Shape[Income: decreasing]    True
    >>> model.predict_proba(X[:2]).round(2)
    array([[0.76, 0.24],
           [0.83, 0.17]])
    """

    def __init__(
        self,
        constraints: Any = None,
        *,
        terms: Any = None,
        smoothing: Any = "auto",
        class_weight: Any = None,
        solver: str = "rosen",
        tol: float = 1e-5,
        max_iter: int = 200,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.constraints = constraints
        self.terms = terms
        self.smoothing = smoothing
        self.class_weight = class_weight
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        """Declare that NaN is accepted, but not sparse X or more than two classes."""
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = False, True
        tags.classifier_tags.multi_class = False
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensitive_features: ArrayLike | None = None,
        reference_proba: ArrayLike | None = None,
    ) -> Self:
        """Choose each column's term and smoothing, and fit the effects under the constraints.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            A raw table of numbers, text, categories and missing cells. It needs no encoding,
            scaling or imputing.
        y : array-like of shape (n_samples,)
            The labels, of two classes.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights of the rows. A weight of two counts as two copies of the row.
        sensitive_features, reference_proba : array-like, default=None
            Each row's group, and an earlier model's probabilities, for the constraints that need
            them. See :meth:`ConstrainedLogisticRegression.fit`, which also lists the errors.

        Returns
        -------
        self
            The fitted estimator.
        """
        return super().fit(X, y, sample_weight, sensitive_features, reference_proba)

    @property
    def feature_importances_(self) -> Floats:
        """The standard deviation of each feature's effect on the training rows.

        Returns
        -------
        ndarray of shape (n_features,)
            The standard deviations, in log-odds and in the order of the columns of X.
        """
        check_is_fitted(self)
        coef, shares = self.coef_[0], self._shares
        return np.array([term.spread(coef[span], shares[span]) for term, span in self._basis()])

    def _family(self, n_classes: int) -> Family:
        """Return the two-class logistic loss, or raise a ValueError for more classes."""
        if n_classes > 2:
            raise ValueError(
                f"Only binary classification is supported, but y has {n_classes} classes. Merge "
                "some, or use OneVsRestClassifier or ConstrainedLogisticRegression."
            )
        return Binary()

    def _basis(self) -> Basis:
        """Rebuild the fitted terms from their stored fields."""
        return Basis.from_state(self._terms)

    def _read_rows(self, X: UserData, *, reset: bool) -> Partitions:
        """Return X's design matrix, or with ``reset`` the raw table, as a fit has no terms yet."""
        table = read_table(self, X, reset=reset)
        return table if reset else table.as_matrices(self._basis().encode)

    def _read(
        self,
        X: UserData,
        y: UserData,
        sample_weight: UserData,
        groups: UserData,
        reference_proba: UserData,
        *,
        reset: bool,
    ) -> TrainingData:
        """Check the arguments of ``fit``, choose and store the terms, and return the training data.

        Its X is the design matrix of the terms' basis functions. ``groups`` is
        ``sensitive_features``, and ``reset`` records X's columns on the estimator.
        """
        raw = super()._read(X, y, sample_weight, groups, reference_proba, reset=reset)
        smoothing, basis = self._given_smoothing(raw), self._choose_basis(raw)
        self._terms, self.coef_names_ = basis.state(), basis.column_names()
        self.terms_ = {x["name"]: x["kind"].removeprefix("nearest ") for x in self._terms}
        data = AdditiveData.extending(
            raw,
            # Only a row without weight can hold a cell that the terms do not know.
            X=raw.X.as_matrices(partial(basis.encode, unseen="ignore")),
            feature_names=np.fromiter(self.coef_names_, object),
            n_features=basis.width,
            basis=basis,
            raw_names=raw.feature_names,
            smoothing=smoothing,
            class_weight=self.class_weight,
        )
        self._shares = data.moments[0]
        return data

    def _choose_basis(self, raw: TrainingData) -> Basis:
        """Choose each raw column's term from ``terms``, the `Shape` constraints and the data."""
        size = raw.n_features
        shapes: list[set[str]] = [set() for _ in range(size)]
        for constraint in name_constraints(self.constraints).values():
            if isinstance(constraint, Shape):
                with suppress(TypeError, ValueError):  # It is raised later, with the name.
                    for at in raw.columns(constraint.features):
                        shapes[at].add(constraint.shape)
        names = list(range(size)) if raw.feature_names is None else raw.feature_names.tolist()
        requests = read_requests(self.terms, raw.feature_names, size)
        tallies = survey(raw.X, raw.sample_weight, names, [x.term == "levels" for x in requests])
        return Basis(
            [choose_term(names[at], tallies[at], requests[at], shapes[at]) for at in range(size)]
        )

    def _given_smoothing(self, raw: TrainingData) -> Floats:
        """Return each raw column's smoothing parameter from ``smoothing``, or NaN for "auto".

        A column that a dict leaves out is "auto".
        """

        def strength(value: object) -> float:
            """Return one smoothing parameter as a non-negative float, or NaN for "auto"."""
            if isinstance(value, str) and not is_auto(value):
                raise ValueError(f"smoothing must be 'auto', a number or a dict; got {value!r}.")
            return np.nan if is_auto(value) else check_number(value, "smoothing", minimum=0)

        if not isinstance(self.smoothing, Mapping):
            return np.full(raw.n_features, strength(self.smoothing))
        given = by_feature(self.smoothing, "smoothing", raw.feature_names, raw.n_features)
        return np.array([strength(given.get(at, ["auto"])[0]) for at in range(raw.n_features)])

    def _state(self, data: TrainingData) -> Fit:
        """Build the optimisation problem, or raise a TypeError for a constraint that cannot apply.

        Those are `Convex`, `InterceptBounds`, and `Linear` with weights by position.
        """
        for name, own in name_constraints(self.constraints).items():
            by_position = isinstance(own, Linear) and not isinstance(
                own.weights, Mapping | pd.Series | pd.DataFrame
            )
            if by_position or isinstance(own, Convex | InterceptBounds):
                raise TypeError(
                    f"Constraint {name} does not apply to an additive model, whose coefficients "
                    "belong to basis functions. Use Shape or ProbabilityBounds, or limit 'linear' "
                    "terms by name, as with Linear({feature: weight})."
                )
        return super()._state(data)

    def _penalty(self, data: TrainingData, total_weight: float) -> Penalty:
        """Return the smoothing penalty divided by the rows' total weight; set ``smoothing_``."""
        assert isinstance(data, AdditiveData)
        penalty, strengths, _, self._smoothing_steps = data.smoothed
        names = [term.name for term in data.basis.terms]
        self.smoothing_ = dict(zip(names, strengths.tolist(), strict=True))
        ridge, matrix = penalty.ridge / total_weight, penalty.matrix(strengths) / total_weight
        return Penalty(ridge, np.zeros_like(ridge), matrix)

    def _earlier_parameters(self, data: TrainingData) -> Floats | None:
        """Return starting parameters: the last fit's, if ``warm_start`` applies.

        Otherwise return those of the unconstrained fit that chose the smoothing, or None if none
        ran.
        """
        assert isinstance(data, AdditiveData)
        earlier = super()._earlier_parameters(data)
        return data.smoothed.start if earlier is None else earlier

    def _rate_margin(self) -> float:
        """Return the change in any row's log-odds that a limit on decision rates should survive.

        If all terms are bins or levels, it is the most that rounding a scorecard's points to one
        decimal can cause. Otherwise it is the base class's default.
        """
        terms = self._basis().terms
        if any(term.scorecard_lines() is None for term in terms):
            return super()._rate_margin()
        return (len(terms) + 1) * _PRINTED_ERROR

    def _solve(
        self, data: TrainingData, settings: EngineSettings
    ) -> tuple[Fit, OptimizeResult, Any]:
        """Build and solve the problem, and return it with its result and any separation.

        The result's ``nit`` includes the steps taken to choose the smoothing parameters.
        """
        fit, result, separation = super()._solve(data, settings)
        result.nit += self._smoothing_steps
        return fit, result, separation

    def _store(self, parameters: Floats) -> None:
        """Set ``coef_`` and ``intercept_`` from one row of parameters, with the intercept last.

        Each effect's training mean is first moved to the intercept.
        """
        centred = parameters.copy()
        for term, span in self._basis():
            if term.can_shift:
                average = self._shares[span] @ centred[0, span]
                centred[0, span] -= average
                centred[0, -1] += average
        super()._store(centred)

    def _predict(self, X: UserData, finish: Callable[[Floats], NDArray[Any]]) -> Any:
        """Return ``finish(scores).T`` for X's log-odds, of shape (1, n_rows). Dask stays lazy."""
        predict = partial(_predict_part, self._basis(), self._parameters(), finish)
        return predict_table(self, X, predict, finish(np.zeros((1, 1))).T)

    def summary(self, *arguments: object, **settings: object) -> pd.DataFrame:
        """Raise a TypeError: Wald tests of smoothed basis functions would mean nothing.

        Parameters
        ----------
        *arguments : tuple
            Ignored.
        **settings : dict
            Ignored.

        Raises
        ------
        TypeError
            Always. Use :meth:`effect` or :meth:`scorecard` instead.
        """
        raise TypeError(
            "An additive model has no table of coefficients. Use effect(feature) or scorecard()."
        )

    def test_constraints(self, *arguments: object, **settings: object) -> NoReturn:
        """Raise a TypeError: the likelihood ratio of smoothed fits has no known distribution.

        Parameters
        ----------
        *arguments : tuple
            Ignored.
        **settings : dict
            Ignored.

        Raises
        ------
        TypeError
            Always. Compare cross-validated losses with and without the constraints instead.
        """
        raise TypeError(
            "test_constraints needs a fit without a penalty, and an additive model is smoothed. "
            "Compare cross-validated losses with and without the constraints instead."
        )

    def effect(self, feature: object, values: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate one feature's part of the log-odds of the second class.

        Parameters
        ----------
        feature : str or int
            A column's name or index.
        values : array-like, default=None
            Where to evaluate it. NaN gives the effect of a missing cell. None means the levels,
            the start of each bin, or a grid over the training range.

        Returns
        -------
        DataFrame
            A row for each value, with the columns ``value`` and ``effect``.

        See Also
        --------
        scorecard : The effects of bins and levels, as points.
        mlproj.inspection.EffectDisplay : Draw the effects.

        Examples
        --------
        >>> from mlproj import ConstrainedAdditiveClassifier
        >>> from mlproj.datasets import load_credit
        >>> credit = load_credit()
        >>> X, y = credit[["Income", "Records"]], credit["Status"] == "bad"
        >>> model = ConstrainedAdditiveClassifier().fit(X, y)
        >>> model.effect("Records").round(1)
          value  effect
        0    no    -0.3
        1   yes     1.3
        """
        check_is_fitted(self)
        chosen = select_features(feature, column_names(self), self.n_features_in_)
        if len(chosen) > 1:
            raise ValueError(f"feature must be one column, but {feature!r} is {len(chosen)}.")
        term, span = list(self._basis())[chosen[0]]
        table = pd.Series(term.grid() if values is None else values).to_frame("value")
        parameters = np.append(self.coef_[0, span], 0.0)[np.newaxis]
        return table.assign(effect=_predict_part(Basis([term]), parameters, np.ravel, table))

    def scorecard(
        self, points: float = 600, odds: float = 50, doubling: float = 20
    ) -> pd.DataFrame:
        """Tabulate the points of every bin and level. More points mean the first class is likelier.

        A row's score is the base points plus those of its bin or level in each feature. That is
        ``points - doubling * (decision_function(X) + log(odds)) / log(2)``.

        Parameters
        ----------
        points : float, default=600
            The score at the given odds.
        odds : float, default=50
            Those odds, of the first class to the second, such as good to bad.
        doubling : float, default=20
            The points that double the odds.

        Returns
        -------
        DataFrame
            The columns are ``feature``, ``bin``, ``lower``, ``upper``, ``effect`` and ``points``.
            The first row, "(base)", is for everyone. A bin includes its lower end. A level that is
            a number has ends too, if it stands for the numbers nearest to it. "(missing)" is for
            missing cells, and a cell that has no row gets no points.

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
        basis = self._basis()
        if curves := [term.name for term in basis.terms if term.scorecard_lines() is None]:
            raise ValueError(
                f"A scorecard needs bins or levels, but the effects of {curves} are curves or "
                "lines. Fit with terms='bins', or read them with effect(feature)."
            )
        if joined := [name for name, kind in self.terms_.items() if kind == "joined levels"]:
            warn(
                f"The levels of {joined} are joined by straight lines, so the card has no points "
                "for any other value. Without a convex or concave Shape, a new fit has them."
            )
        _warn_of_rounding(factor * self.result_.get("rate_margin", np.nan) / (len(basis.terms) + 1))
        rows: list[tuple[Hashable, Hashable, float, float]] = [("(base)", "", np.nan, np.nan)]
        for term in basis.terms:
            cards = [*(term.scorecard_lines() or []), ("(missing)", np.nan, np.nan)]
            rows += [(term.name, *card) for card in cards[: term.width]]
        card = pd.DataFrame(rows, columns=["feature", "bin", "lower", "upper"])
        effects = np.append(self.intercept_, self.coef_)
        scores = 0.0 - factor * effects
        scores[0] += base - factor * np.log(odds)
        return card.assign(effect=effects, points=scores)


def _warn_of_rounding(allowed_error: float) -> None:
    """Warn if rounding a scorecard's points to one decimal could break a limit on decision rates.

    ``allowed_error`` is the error in each line's points that the limits tolerate, or NaN for any.
    """
    decimals = np.ceil(-np.log10(2 * allowed_error) - 1e-9) if allowed_error else np.inf
    if decimals > 1:
        kept = f"{decimals:.0f}" if allowed_error else "all their"
        warn(
            "Rounded points can break a limit on rates, as some rows score near the cut-off. "
            f"Keep {kept} decimals, or count the rates again with the points as printed."
        )


def _predict_part(
    basis: Basis, parameters: Floats, finish: Callable[[Floats], np.ndarray], table: pd.DataFrame
) -> np.ndarray:
    """Return ``finish(scores).T`` for the log-odds, of shape (1, n_rows), of a raw table.

    ``parameters`` is one row: the coefficients of the columns of ``basis``, then the intercept.
    """
    return predict_matrix(parameters, finish, basis.encode(table))
