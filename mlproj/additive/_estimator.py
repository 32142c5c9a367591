"""The scikit-learn estimator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from mlproj._limits import Statement, TrainingData
from mlproj._linear.diagnostics._separation import Separation
from mlproj._linear.problem._inputs import ClassWeight
from mlproj._linear.problem._ordered import OrdinalData, thresholds_of
from mlproj._linear.problem._problem import Penalty
from mlproj._linear.rates._confidence import HoldOut
from mlproj._linear.solve._fitting import EngineSettings, Fit
from mlproj._rows import Floats, UserData
from mlproj.additive._design import Basis
from mlproj.additive._explanations import ExplainedAdditive
from mlproj.additive._interactions import Interactions, PairMaker, read_interactions
from mlproj.additive._posterior import effective_parameters, posteriors, warn_of_flattening
from mlproj.additive._scorecard import PRINTED_ERROR
from mlproj.additive._shapes import Shapes, auxiliary_starts, requested_shapes
from mlproj.additive._special import SpecialValues
from mlproj.additive._specification import Terms, choose_terms
from mlproj.additive._training import AdditiveData, OrderedAdditiveData, likelihood_of
from mlproj.additive.smoothing._arguments import Smoothing, read_smoothing
from mlproj.additive.smoothing._selection import widened
from mlproj.constraints import Convex, ErrorRate, InterceptBounds, Linear
from mlproj.constraints._base import (
    ClassifierConstraint,
    Constraints,
    name_constraints,
    state_limits,
)
from mlproj.optimize import OptimizeResult


class ConstrainedAdditiveClassifier(ExplainedAdditive):
    """A generalised additive model of a raw table, under constraints.

    The score is an intercept plus an effect for each column, and for any pairs of columns. X may
    hold numbers, text, categories and missing cells. Each effect averages zero on the training
    rows, and a missing cell has an effect of its own.

    With two classes the score is the log-odds of the second. With more, each class has a score, as
    in multinomial logistic regression. Classes with an ``order`` share one, as in
    `ConstrainedOrdinalRegression`.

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
        each term by marginal likelihood, as it does for the terms that a dict leaves out. The key
        of a pair is its name, such as "age & dose".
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
    interactions : list of pairs, int or "auto", default=0
        The pairs of columns that act together, as in ``[("age", "dose")]``. A number chooses that
        many, and "auto" as many as the marginal likelihood supports.
    special_values : list or dict of lists, default=None
        Codes such as -999, for all columns or by name, pattern or index. Each gets an effect of its
        own, outside curves, bins and shapes.
    order : list, default=None
        The classes from the lowest to the highest, for a cumulative logit model.
    threshold : float, default=0.5
        With two classes, `predict` gives the second, or the higher of an ``order``, if its
        probability is above this. Limits on rates of decisions follow it.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The average score of the training rows. With an ``order`` it is zero.
    coef_ : ndarray of shape (1, n_basis_functions) or (n_classes, n_basis_functions)
        The coefficients of one term after another. `effect` is easier to read.
    coef_names_ : list
        Their names. That of a "linear" term's slope is the feature's own.
    terms_ : dict
        Each feature's kind of term, and then "pair" for the name of each pair.
    interactions_ : list of tuples
        The two features of each pair. Chosen pairs are in the order of their choice.
    smoothing_ : dict
        The strength of each term's penalty.
    order_, thresholds_ : ndarray of shape (n_classes,) and (n_classes - 1,)
        Only with an ``order``: the labels from low to high, and the thresholds between them.
        ``P(y <= order_[j]) = expit(thresholds_[j] - latent_score(X))``.
    term_importances_ : Series
        The standard deviation of each term's effect on the training rows, in log-odds. For a spline
        it is that of the coefficients, which is a little more.
    feature_importances_ : ndarray of shape (n_features,)
        The same for each feature, with its interactions included.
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
    mlproj.ConstrainedLogisticRegression : A model whose effects are all straight lines.
    mlproj.constraints.Shape : Keep an effect monotone, convex or concave.
    mlproj.additive.Spline : Choose the knots of a curve.
    mlproj.additive.Bins : Choose the edges of bins.
    mlproj.inspection.EffectDisplay : Draw the fitted effects.
    mlproj.export.to_sql : Write the score as an SQL expression.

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
        constraints: Constraints = None,
        *,
        terms: Terms = None,
        smoothing: Smoothing = "auto",
        class_weight: ClassWeight = None,
        solver: str = "rosen",
        tol: float = 1e-5,
        max_iter: int = 200,
        warm_start: bool = False,
        verbose: int = 0,
        interactions: Interactions = 0,
        special_values: SpecialValues = None,
        order: ArrayLike | None = None,
        threshold: float = 0.5,
    ) -> None:
        self.constraints: Constraints = constraints
        self.terms = terms
        self.smoothing = smoothing
        self.class_weight = class_weight
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.verbose = verbose
        self.interactions = interactions
        self.special_values = special_values
        self.order = order
        self.threshold = threshold

    def __sklearn_tags__(self) -> Tags:
        """Declare that NaN is accepted, but not sparse X."""
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = False, True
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
            The labels.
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

    def _declares_classes(self) -> bool:
        """Whether ``order`` lists the classes, so that y may hold labels such as 1.5."""
        return self.order is not None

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
        self._is_ordered = self.order is not None
        raw = super()._read(X, y, sample_weight, groups, reference_proba, reset=reset)
        if self._is_ordered:
            raw = OrdinalData.of(raw, y, self.order)
        shapes = requested_shapes(self.constraints, raw)
        basis, smoothing = self._choose_basis(raw, shapes)
        n_auxiliary = auxiliary_starts(basis, shapes)[1]
        basis, names = Basis(basis.terms, basis.pairs, n_auxiliary), basis.column_names()
        data = (OrderedAdditiveData if self._is_ordered else AdditiveData).extending(
            raw,
            # Only a row without weight can hold a cell that the terms do not know.
            X=raw.X.as_matrices(partial(basis.encode, unseen="ignore")),
            feature_names=np.fromiter(
                [*names, *(f"(auxiliary {j})" for j in range(n_auxiliary))], object
            ),
            n_features=basis.width,
            basis=basis,
            raw_names=raw.feature_names,
            shapes=shapes,
            smoothing=smoothing,
            family=self._family(len(raw.classes)),
            class_weight=self.class_weight,
        )
        (self._terms, self._pairs), self.coef_names_ = basis.state(), names
        self.terms_ = {x["name"]: x["kind"].removeprefix("nearest ") for x in self._terms}
        self.terms_ |= {pair.name: "pair" for pair in basis.pairs}
        self.interactions_ = [(x.margins[0].term.name, x.margins[1].term.name) for x in basis.pairs]
        self._shares, self._event_shares = data.moments[0][: len(names)], data.event_shares()
        return data

    def _choose_basis(self, raw: TrainingData, shapes: Shapes) -> tuple[Basis, Floats]:
        """Choose each raw column's term and the pairs, and return them with their given smoothing.

        That is NaN where it is to be chosen.
        """
        wanted = read_interactions(self.interactions, raw.feature_names, raw.n_features)
        smoothing = read_smoothing(self.smoothing, raw.feature_names, raw.n_features)
        terms, tallies = choose_terms(raw, self.terms, self.special_values, shapes)
        maker = PairMaker(terms, tallies, shapes)
        if isinstance(wanted, list):
            pairs = maker.named(wanted)
        else:
            family = self._family(len(raw.classes))
            likelihood = likelihood_of(self._without_held_out(raw), family, self.class_weight)
            pairs = maker.chosen(raw.X, likelihood, smoothing.of_columns, wanted)
        if taken := [pair.name for pair in pairs if pair.name in [term.name for term in terms]]:
            raise ValueError(f"The columns {taken} have the names of pairs. Rename them.")
        return Basis(terms, pairs), smoothing.with_pairs([pair.columns for pair in pairs])

    def _without_held_out(self, raw: TrainingData) -> TrainingData:
        """Return the data without the rows that an `ErrorRate` with a confidence holds out.

        Its guarantee needs a model that has not seen them, so they must not choose the pairs.
        """
        confident = {
            name: own
            for name, own in name_constraints(self.constraints).items()
            if isinstance(own, ErrorRate) and own.confidence is not None
        }
        limits = state_limits(
            confident, ClassifierConstraint, "a classifier", lambda x: x._limits(raw)
        )
        return HoldOut(raw, Statement(limits).rates).visible if limits else raw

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
        """Return the smoothing penalty divided by the rows' total weight."""
        assert isinstance(data, AdditiveData)
        # Limits that hold rows out state the fit again, so the last data are those that count.
        self._stated = data
        penalty, strengths = data.smoothed.penalty, data.smoothed.strengths
        ridge, matrix = penalty.ridge / total_weight, penalty.matrix(strengths) / total_weight
        return Penalty(ridge, np.zeros_like(ridge), matrix)

    def _earlier_parameters(self, data: TrainingData) -> Floats:
        """Return the last fit's parameters under ``warm_start``, or else the smoothing search's."""
        assert isinstance(data, AdditiveData)
        without_auxiliary = replace(data, n_features=data.basis.n_coefficients)
        earlier = super()._earlier_parameters(without_auxiliary)
        return data.start() if earlier is None else widened(earlier, data.n_features)

    def _rate_margin(self) -> float:
        """Return the change in any row's log-odds that a limit on decision rates should survive.

        If all terms are bins or levels, it is the most that rounding a scorecard's points to one
        decimal can cause. Otherwise it is the base class's default.
        """
        basis = self._basis()
        if any(term.scorecard_lines() is None for term in basis.terms):
            return super()._rate_margin()
        return (len(basis.blocks) + 1) * PRINTED_ERROR

    def _solve(
        self, data: TrainingData, settings: EngineSettings
    ) -> tuple[Fit, OptimizeResult, Separation | None]:
        """Build and solve the problem, and return it with its result and any separation.

        The result's ``nit`` includes the steps taken to choose the smoothing parameters.
        """
        fit, result, separation = super()._solve(data, settings)
        result.nit += self._stated.smoothed.n_steps
        return fit, result, separation

    def _store(self, parameters: Floats) -> None:
        """Set the coefficients, and all that describes them, from each score's parameters.

        Each effect's training mean is first moved to the intercept, which is last.
        """
        data: AdditiveData = self.__dict__.pop("_stated")
        basis, smoothed = data.basis, data.smoothed
        centred = np.delete(parameters, np.s_[basis.n_coefficients : -1], axis=1)
        for block, span in basis:
            if block.can_shift:
                averages = centred[:, span] @ self._shares[span]
                centred[:, span] -= averages[:, np.newaxis]
                centred[:, -1] += averages
        super()._store(centred[: data.n_coef_rows])
        for name in ("order_", "thresholds_"):
            self.__dict__.pop(name, None)
        if self._is_ordered:
            self.order_, self.thresholds_ = data.classes, thresholds_of(centred)
            self.intercept_ = np.zeros(1)

        self.smoothing_ = dict(zip(self.terms_, smoothed.strengths.tolist(), strict=True))
        self._posteriors = posteriors(smoothed, data.shapes)
        n_intercepts = len(data.classes) - 1
        self._effective_parameters = n_intercepts + effective_parameters(
            smoothed, data.shapes, self.coef_
        )
        for at, (term, span) in enumerate(zip(basis.terms, basis.spans, strict=False)):
            if at in self._posteriors:
                own = self._posteriors[at], self.coef_[0, span], self._shares[span]
                warn_of_flattening(term, *own, data.classes.tolist()[-1])

    def _migrate(self, version: int) -> None:
        """Add the attributes that a model stored in the older format ``version`` lacks."""
        super()._migrate(version)
        if version < 6:
            self.interactions, self.special_values, self.order = 0, None, None
            if hasattr(self, "coef_"):
                self.__dict__.pop("_smoothing_steps", None)
                self.interactions_, self._pairs, self._is_ordered = [], [], False
                self._posteriors, self._event_shares, self._effective_parameters = {}, None, None

    def _store_classes(self, data: TrainingData) -> None:
        """Set ``classes_``, which is sorted even if the classes have another order."""
        self.classes_ = data.listed_classes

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
