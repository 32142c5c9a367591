"""What the estimators with linear scores share: fitting, reporting and predicting."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mlproj._core import (
    Progress,
    VersionedMixin,
    atomic_fit,
    check_choice,
    check_integer,
    check_number,
    report_frame,
    warn,
)
from mlproj._kernels import predict_matrix
from mlproj._limits import Limit, TrainingData
from mlproj._linear.diagnostics._separation import Separation
from mlproj._linear.families import Family
from mlproj._linear.problem._inputs import (
    ClassWeight,
    PenaltyFactor,
    objective_weights,
    penalty_factors,
    reference_position,
)
from mlproj._linear.problem._problem import Penalty, Problem
from mlproj._linear.problem._shifts import vacuous_constraints
from mlproj._linear.rates._decisions import solve_with_rates
from mlproj._linear.rates._threshold import check_threshold, cutoff_score, decided_classes
from mlproj._linear.solve._fitting import EngineSettings, Fit
from mlproj._linear.solve._report import report_rows
from mlproj._rows import (
    Floats,
    Partitions,
    UserData,
    accuracy,
    column_names,
    encode_labels,
    predict_rows,
    read_rows,
    read_weights,
    single_threaded_blas,
)
from mlproj._tolerances import SOLVE_ROUNDING
from mlproj.constraints._base import ClassifierConstraint, state_limits
from mlproj.constraints._tuning import ConstraintParamsMixin
from mlproj.optimize import METHODS, OptimizeResult, Status, outcome

# A violation of the linear limits beyond this is clearly more than rounding, and gets a warning.
_MAX_SILENT_VIOLATION = 10 * SOLVE_ROUNDING
# Limits on rates should survive this change in the log-odds. It covers float32, and coefficients
# that are printed to about five digits.
_RATE_MARGIN = 1e-3
# A message names at most this many columns.
_MAX_NAMED_COLUMNS = 20

# A fit, the engine's result, and the separation of the classes if no finite optimum exists.
_Solution = tuple[Fit, OptimizeResult, Separation | None]


class LinearClassifier(VersionedMixin, ConstraintParamsMixin, ClassifierMixin, BaseEstimator):
    """The base of the classifiers with linear scores.

    A subclass defines `_family` and ``__init__``. The class attributes are the values of the
    settings that its ``__init__`` does not take.
    """

    C, l1_ratio, fit_intercept, standardize, warm_start = 1.0, 0.0, True, False, False
    solver, tol, max_iter, verbose, threshold = "rosen", 1e-5, 200, 0, 0.5
    class_weight: ClassWeight = None
    reference_class: Hashable = None
    penalty_factor: PenaltyFactor = None
    # Some constraints cannot work without these, so metadata routing requests them by default.
    __metadata_request__fit = {"sensitive_features": True, "reference_proba": True}

    def _family(self, n_classes: int) -> Family:
        """Return the `Family`, a row's loss as a function of its scores, for ``n_classes``."""
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn that X may be sparse."""
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensitive_features: ArrayLike | None = None,
        reference_proba: ArrayLike | None = None,
    ) -> Self:
        """Find the best model that satisfies the constraints.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Finite training data. Pass a DataFrame to refer to columns by name.
        y : array-like of shape (n_samples,)
            The labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights of the rows, in the objective and in the constraints' means.
        sensitive_features : array-like of shape (n_samples,) or (n_samples, k), default=None
            Each row's group, matched by position. With several columns, each combination is a
            group. Ignored unless a constraint needs it.
        reference_proba : array-like of shape (n_samples, n_classes), default=None
            An earlier model's probabilities on these rows. Only `MaxDrift` uses them.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        InfeasibleConstraintsError
            If the constraints contradict each other. After any error an earlier fit is intact.
        NoRoomError
            If no feasible model was found, though none was ruled out.
        """
        arguments = X, y, sample_weight, sensitive_features, reference_proba
        return self._fit(partial(self._read, *arguments, reset=True), self._solve)

    def _refitter(
        self,
        X: UserData,
        y: UserData,
        sample_weight: UserData = None,
        sensitive_features: UserData = None,
        reference_proba: UserData = None,
    ) -> Callable[[], Self]:
        """Return a function that does what `fit` does, but reads and scales the data only once.

        Between its calls, only the penalty and the constraints may change.
        """
        arguments = X, y, sample_weight, sensitive_features, reference_proba
        data: TrainingData | None = None
        fit: Fit | None = None

        def read() -> TrainingData:
            """Return the data. It is kept once a fit has succeeded and recorded its columns."""
            return data or self._read(*arguments, reset=True)

        def solve(own: TrainingData, settings: EngineSettings) -> _Solution:
            """Solve with the last fit's losses, which hold the derivatives at its optimum."""
            nonlocal data, fit
            if fit is None:
                new = self._state(own)
            else:
                new = fit.restated(self._limits(own), partial(self._penalty, own))
            solution = self._solve_stated(new, own, settings)
            data, fit = own, new
            return solution

        return partial(self._fit, read, solve)

    def _fit(
        self,
        read: Callable[[], TrainingData],
        solve: Callable[[TrainingData, EngineSettings], _Solution],
    ) -> Self:
        """Check the settings, ``read`` the data, ``solve`` the problem and store the model."""
        self._check_settings()
        settings = self._engine_settings(progress := Progress(self.verbose))
        with atomic_fit(self), single_threaded_blas():
            data = read()
            fit, result, separation = solve(data, settings)
            self._store(fit.problem.parameters(result.x))
            self._report_rows = list(report_rows(fit.problem, result))
            self._coef_bounds = fit.problem.coef_bounds()[:, : data.n_coef_rows]
            self._store_classes(data)
            if separation:
                result.update(
                    outcome(Status.UNBOUNDED), message=_separation_message(separation, data)
                )
            if fit.problem.stated.rates:
                result.rate_threshold = float(self.threshold)
            self.n_iter_ = np.array([result.nit])
            self.result_ = result
            progress.say(f"{result.nit} steps, objective {result.fun:.10g}. {result.message}")
            _warn_unless_optimal(data, result, fit.outlier_columns)
        return self

    def _engine_settings(self, progress: Progress) -> EngineSettings:
        """Bundle the solver, tol and max_iter with a callback that prints to ``progress``."""
        steps = itertools.count()
        return EngineSettings(
            self.solver,
            float(self.tol),
            self.max_iter,
            lambda objective: progress.tick(f"Iterate {next(steps)}: objective {objective:.10g}"),
            progress,
        )

    def _solve(self, data: TrainingData, settings: EngineSettings) -> _Solution:
        """Build and solve the constrained problem on ``data``."""
        return self._solve_stated(self._state(data), data, settings)

    def _solve_stated(self, fit: Fit, data: TrainingData, settings: EngineSettings) -> _Solution:
        """Solve ``fit``, which states the constrained problem on ``data``."""
        _warn_if_vacuous(data, fit.problem)
        earlier = self._earlier_parameters(data)
        if fit.problem.stated.rates:
            margin = self._rate_margin()
            return fit, *solve_with_rates(fit, data, self._state, settings, earlier, margin)
        return fit, *fit.solve(settings, earlier)

    def _rate_margin(self) -> float:
        """Return the change in any row's log-odds that limits on decision rates should survive."""
        return _RATE_MARGIN

    def _store(self, parameters: Floats) -> None:
        """Set ``coef_`` and ``intercept_`` from (n_scores, n_features + 1), intercepts last."""
        self.coef_, self.intercept_ = parameters[:, :-1].copy(), parameters[:, -1].copy()

    def _store_classes(self, data: TrainingData) -> None:
        """Set ``classes_`` from the training data."""
        self.classes_ = data.classes

    def _scored_classes(self) -> np.ndarray:
        """Return the class labels in the order that the loss uses. By default, ``classes_``."""
        return self.classes_

    def _declares_classes(self) -> bool:
        """Whether a constructor argument lists the classes, so that labels like 1.5 are valid."""
        return False

    def _migrate(self, version: int) -> None:
        """Add the attributes that a model stored in the older format ``version`` lacks."""
        has_rates = "rate_prices" in getattr(self, "result_", ())
        if version < 4 and has_rates:
            self.result_.rate_margin = np.nan
        if version < 6 and has_rates:
            self.result_.rate_threshold = 0.5
        if version < 6 and "threshold" in inspect.signature(type(self)).parameters:
            self.threshold = 0.5

    def _read_rows(self, X: UserData, *, reset: bool) -> Partitions:
        """Check X and return it in partitions, with a column for each coefficient.

        With ``reset``, as in fit, X's column names and count are recorded. Otherwise they must
        match.
        """
        return read_rows(self, X, reset=reset, allow_sparse=True)

    def _check_settings(self) -> None:
        """Raise a ValueError if a scalar constructor argument is invalid."""
        if check_number(self.C, "C", finite=False) <= 0:
            raise ValueError(f"C must be positive, or np.inf for no penalty; got {self.C!r}.")
        if not 0 <= check_number(self.l1_ratio, "l1_ratio") <= 1:
            raise ValueError(f"l1_ratio must be from 0 (L2) to 1 (L1); got {self.l1_ratio!r}.")
        check_choice(self.solver, "solver", list(METHODS))
        check_number(self.tol, "tol", minimum=0)
        check_number(self.verbose, "verbose", minimum=0)
        check_integer(self.max_iter, "max_iter", 0)
        for name in ("fit_intercept", "standardize", "warm_start"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {value!r}.")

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
        """Check the arguments of fit, and return them split into the same partitions of rows.

        ``groups`` is ``sensitive_features``. With ``reset``, X's column names and count are
        recorded. Otherwise they must match the last fit's.
        """
        parts = self._read_rows(X, reset=reset)
        classes, labels = encode_labels(parts, y, self._declares_classes())
        family = self._family(len(classes))
        return TrainingData(
            parts,
            labels,
            read_weights(parts, sample_weight),
            {"sensitive_features": groups, "reference_proba": reference_proba},
            classes,
            family.n_scores,
            reference_position(classes, self.reference_class),
            bool(self.fit_intercept),
            self.n_features_in_,
            column_names(self),
            cutoff=cutoff_score(family, check_threshold(self.threshold, len(classes))),
        )

    def _state(self, data: TrainingData) -> Fit:
        """Return the unsolved `Fit` of ``data`` under this estimator's constraints and penalty."""
        weight = objective_weights(data, self.class_weight)
        limits = self._limits(data)
        return Fit(
            data, self._family(len(data.classes)), weight, limits, partial(self._penalty, data)
        )

    def _limits(self, data: TrainingData) -> Mapping[str, Limit]:
        """Return, by name, the limits that the constraints put on a model of ``data``."""
        return state_limits(
            self.constraints, ClassifierConstraint, "a classifier", lambda each: each._limits(data)
        )

    def _penalty(self, data: TrainingData, total_weight: float) -> Penalty:
        """Return each column's L2 and L1 penalty weight, from C, l1_ratio and penalty_factor.

        They are divided by the rows' ``total_weight``, as the loss is a mean. With ``standardize``
        they act on each coefficient times its column's standard deviation.
        """
        units = np.ones(data.n_features)
        if self.standardize:
            units = np.where(data.moments[1] > 0, data.moments[1], 1.0)
        strength, share = 1.0 / (float(self.C) * total_weight), float(self.l1_ratio)
        strengths = strength * penalty_factors(data, self.penalty_factor)
        return Penalty(strengths * (1 - share) * units**2, strengths * share * units)

    def _parameters(self) -> Floats:
        """Return the fitted parameters, as (n_scores, n_features + 1) with the intercepts last."""
        return np.column_stack([self.coef_, self.intercept_])

    def _earlier_parameters(self, data: TrainingData) -> Floats | None:
        """Return the last fit's coefficients and intercepts, as a warm start on ``data``.

        Return None without ``warm_start`` or an earlier fit, or if the shape or classes differ.
        """
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        earlier = self._parameters()
        if earlier.shape != data.shape or self._scored_classes().tolist() != data.classes.tolist():
            return None
        if data.is_multinomial and data.reference is not None:
            return earlier - earlier[data.reference]
        return earlier

    def constraint_report(self) -> pd.DataFrame:
        """Tabulate each limit at the fitted model, on the training rows.

        Returns
        -------
        DataFrame
            One row per limit, with the columns ``constraint``, ``value``, ``lower``, ``upper``,
            ``active`` and ``shadow_price``. The shadow price is the fall in the objective per
            unit of relaxing the limit, in the limit's own units. Where limits repeat each other,
            only the sum of their prices has meaning.

        See Also
        --------
        mlproj.inspection.constraint_path : Refit along a range of values of one limit.

        References
        ----------
        * Boyd, S. and Vandenberghe, L. (2004). *Convex Optimization*.

        Examples
        --------
        Relaxing the bound by 0.001 would lower the objective by about 0.001 times its shadow price.

        >>> from mlproj import ConstrainedLogisticRegression
        >>> from mlproj.constraints import CoefBounds
        >>> from mlproj.datasets import load_credit
        >>> credit = load_credit()
        >>> X, y = credit[["Seniority", "Age"]], credit["Status"] == "bad"
        >>> model = ConstrainedLogisticRegression(CoefBounds("Seniority", lower=-0.05)).fit(X, y)
        >>> model.constraint_report()[["value", "active", "shadow_price"]].round(2)
           value  active  shadow_price
        0  -0.05    True          0.36
        """
        check_is_fitted(self)
        return report_frame(self._report_rows)

    def _predict(self, X: UserData, finish: Callable[[Floats], np.ndarray]) -> UserData:
        """Return ``finish(scores).T``, for X's linear scores of shape (n_scores, n_rows).

        The result is lazy if X is Dask data.
        """
        predict = partial(predict_matrix, self._parameters(), finish)
        return predict_rows(self, X, predict, allow_sparse=True)

    def _label_predictor(self) -> Callable[[Floats], np.ndarray]:
        """Return a function that maps scores to the label of each row's predicted class.

        Raise a ValueError if the threshold is not the one at which limits on rates were met.
        """
        classes, family = self._scored_classes(), self._family(len(self.classes_))
        threshold = check_threshold(self.threshold, len(classes))
        if (fitted := getattr(self, "result_", {}).get("rate_threshold", threshold)) != threshold:
            raise ValueError(
                f"The limits {', '.join(self.result_.rate_prices)} were met at threshold={fitted}, "
                f"and need not hold at {threshold}. Fit again, or set the threshold back."
            )
        return lambda scores: classes[decided_classes(family, threshold, scores)]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy of `predict`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to classify, in any form that `fit` takes.
        y : array-like of shape (n_samples,)
            Their true labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        float
            The weighted share of the rows that are classified correctly.
        """
        check_is_fitted(self)
        parts = self._read_rows(X, reset=False)
        predict = partial(predict_matrix, self._parameters(), self._label_predictor())
        return accuracy(parts, y, read_weights(parts, sample_weight), predict, self.classes_)

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return the log-odds of ``classes_[1]`` or, with more classes, the score of each.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to score, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            The linear scores. With two classes there is one for each row.
        """
        check_is_fitted(self)
        return self._predict(X, lambda scores: scores[0] if len(scores) == 1 else scores)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the predicted class of each row.

        That is the likeliest, or with a ``threshold``, the second of two classes wherever its
        probability is above that.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to classify, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predicted labels, from `classes_`.
        """
        check_is_fitted(self)
        return self._predict(X, self._label_predictor())

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability of each class, in the order of `classes_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to score, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Probabilities that sum to one in each row.
        """
        check_is_fitted(self)
        return self._predict(
            X, self._in_class_order(self._family(len(self.classes_)).probabilities)
        )

    def predict_log_proba(self, X: ArrayLike) -> Floats:
        """Return the log probability of each class, in the order of `classes_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to score, in any form that `fit` takes.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The natural logarithms of the probabilities.
        """
        check_is_fitted(self)
        return self._predict(
            X, self._in_class_order(self._family(len(self.classes_)).log_probabilities)
        )

    def _in_class_order(self, finish: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """Wrap ``finish``, from scores to a row for each class, so its rows follow ``classes_``."""
        if (scored := self._scored_classes()) is self.classes_:
            return finish
        places = pd.Index(scored).get_indexer(self.classes_)
        return lambda scores: finish(scores)[places]


def _warn_if_vacuous(data: TrainingData, problem: Problem) -> None:
    """Warn of constraints that restrict nothing.

    They are limits on the loss of rows without weight, and limits that a multinomial model can meet
    without changing any probability.
    """
    losses = problem.stated.losses
    for name in (x for x in losses if problem.select_means(x, problem.losses.is_empty).any()):
        warn(f"Constraint {name} limits nothing, as sample_weight is zero on all of its rows.")
    can_shift = data.is_multinomial and data.reference is None
    if can_shift and (vacuous := vacuous_constraints(problem.limits, data.shape)):
        warn(
            f"Limits of {', '.join(vacuous)} restrict no prediction: adding one number to a "
            "column's coefficient in every class meets them and changes no probability. Set "
            "reference_class, so that the coefficients are log-odds against that class."
        )


def _separation_message(separation: Separation, data: TrainingData) -> str:
    """Return the message that names the features which separate the classes, and the remedy."""
    names = data.column_names(separation.columns)
    n_more = len(names) - _MAX_NAMED_COLUMNS
    shown = f"{names[:_MAX_NAMED_COLUMNS]}" + (f" and {n_more} more" if n_more > 0 else "")
    extent = "The classes are" if separation.is_complete else "On some rows, the classes are"
    return (
        f"{extent} separated by the features {shown}, so their coefficients have no finite "
        "optimum. Use a finite C, or limit those coefficients. A penalty_factor of 0 exempts a "
        "column from C."
    )


def _warn_unless_optimal(
    data: TrainingData, result: OptimizeResult, outlier_columns: np.ndarray
) -> None:
    """Warn if the fit is not optimal, or if it meets its linear limits only approximately.

    ``outlier_columns`` have extreme cells, and are named as a likely cause of slow convergence.
    """
    if result.violation > _MAX_SILENT_VIOLATION:
        warn(
            f"Linear limits repeat each other but for rounding, so they hold only to within "
            f"{result.violation:.0e}. Remove the repeats, or state them with all their digits."
        )
    if result.status is Status.UNBOUNDED:
        message = result.message
    elif not result.success:
        ran_out = result.status is Status.MAX_ITERATIONS
        message = (
            f"The fit satisfies the constraints but is not optimal: the KKT residual is "
            f"{result.kkt_residual:.1e} after {result.nit} steps. "
            + ("Raise max_iter." if ran_out else result.message)
        )
        if len(outlier_columns):
            message += (
                f" The columns {data.column_names(outlier_columns[:_MAX_NAMED_COLUMNS])} have "
                "extreme cells, which slow the fit. If those are codes for missing values, impute "
                "them."
            )
    else:
        return
    warn(message, ConvergenceWarning)
