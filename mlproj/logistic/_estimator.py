"""The scikit-learn estimator."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mlproj._core import Progress, VersionedMixin, atomic_fit, check_number, report_frame
from mlproj._limits import TrainingData
from mlproj._linear._families import link_for, predict_matrix
from mlproj._linear._fitting import Fit, Search
from mlproj._linear._inputs import accuracy, encode_labels, objective_weights, reference_position
from mlproj._linear._problem import Penalty, Problem
from mlproj._linear._report import is_same_fit, report_rows
from mlproj._linear._separation import Separation
from mlproj._linear._shifts import void_constraints
from mlproj._linear._summary import summarize
from mlproj._rows import (
    Floats,
    column_names,
    is_lazy,
    predict_rows,
    read_rows,
    read_weights,
    single_threaded_blas,
)
from mlproj.constraints._base import ClassifierConstraint, state_limits
from mlproj.constraints._tuning import ConstraintParamsMixin
from mlproj.optimize import METHODS, OptimizeResult, Status

# A limit that is missed by no more than this holds to rounding.
_ROUNDING = 1e-12


class ConstrainedLogisticRegression(
    VersionedMixin, ConstraintParamsMixin, ClassifierMixin, BaseEstimator
):
    """Binary and multinomial logistic regression under convex constraints.

    The objective is scikit-learn's: the weighted mean log loss, plus the penalty over ``C`` times
    the total weight. The penalty is ``l1_ratio * |coef|_1 + (1 - l1_ratio) * |coef|_2**2 / 2``.

    Parameters
    ----------
    constraints : constraint, list or dict of constraints, default=None
        Objects from :mod:`mlproj.constraints`, in the units of the X given to `fit`. With a
        dict, ``constraints__<name>__<argument>`` is a parameter that can be set and tuned.
    C : float, default=1.0
        The inverse strength of the penalty. ``np.inf`` means no penalty.
    l1_ratio : float, default=0.0
        The share of the penalty that is L1, from 0 to 1. It sets coefficients to exactly zero.
    fit_intercept : bool, default=True
        Whether to fit an intercept. It is not penalised.
    standardize : bool, default=False
        Whether to penalise as if each column had unit variance. The constraints and `coef_` stay
        in the units of X.
    class_weight : dict, Series, "balanced" or None, default=None
        Weights of the classes in the objective. They do not enter the constraints.
    reference_class : label, default=None
        With three or more classes, one whose coefficients and intercept are held at zero. Those
        of the others are then log-odds against it, which gives limits on them a meaning.
    solver : {"rosen", "rosen-classic", "zabotin"}, default="rosen"
        The engine's method. The last two converge linearly, and need a far higher `max_iter`.
    tol : float, default=1e-5
        The KKT residual to reach. Its square estimates the relative gap in the objective.
    max_iter : int, default=200
        The most steps to take from the first feasible point. A fit that runs out of steps warns,
        and still satisfies the constraints.
    warm_start : bool, default=False
        Whether to start from the last fit, if it had the same classes and number of columns.
    verbose : int, default=0
        1 prints the progress about once a second, and 2 at every step.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels. With two, the one score is the log-odds of the second.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts.
    n_iter_ : ndarray of shape (1,)
        The steps taken on all rows.
    result_ : mlproj.optimize.OptimizeResult
        The engine's result. Its ``fun`` is the objective. Its vectors are in centred and scaled
        variables; `coef_` and `constraint_report` are in the units of X.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    Examples
    --------
    >>> from mlproj.constraints import NonNegative
    >>> X, y = [[0, 3], [1, 2], [2, 2], [3, 0]], [0, 0, 1, 1]
    >>> model = ConstrainedLogisticRegression(NonNegative()).fit(X, y)
    >>> model.constraint_report()["active"].tolist()
    [False, True]
    """

    # Some constraints cannot work without these, so routing passes them on unasked.
    __metadata_request__fit = {"sensitive_features": True, "reference_proba": True}

    def __init__(
        self,
        constraints: Any = None,
        *,
        C: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        class_weight: Any = None,
        reference_class: Any = None,
        solver: str = "rosen",
        tol: float = 1e-5,
        max_iter: int = 200,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.constraints = constraints
        self.C = C
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.class_weight = class_weight
        self.reference_class = reference_class
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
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
        """
        self._check_settings()
        progress, steps = Progress(self.verbose), itertools.count()
        search = Search(
            self.solver,
            float(self.tol),
            self.max_iter,
            lambda objective: progress.tick(f"Iterate {next(steps)}: objective {objective:.10g}"),
            progress,
        )
        with atomic_fit(self), single_threaded_blas():
            data = self._read(X, y, sample_weight, sensitive_features, reference_proba, reset=True)
            fit = self._state(data)
            _warn_if_void(data, fit.problem)
            result, separation = fit.solve(search, self._earlier_parameters(data))
            parameters = fit.problem.parameters(result.x)
            self._report_rows = list(report_rows(fit.problem, result))
            self._coef_bounds = fit.problem.coef_bounds()
            self.classes_ = data.classes
            self.coef_, self.intercept_ = parameters[:, :-1].copy(), parameters[:, -1].copy()
            self.n_iter_ = np.array([result.nit])
            self.result_ = result
            progress.say(f"{result.nit} steps, objective {result.fun:.10g}. {result.message}")
            _warn_unless_optimal(data, result, separation, fit.spoilt_columns)
        return self

    def _check_settings(self) -> None:
        if check_number(self.C, "C", finite=False) <= 0:
            raise ValueError(f"C must be positive, or np.inf for no penalty; got {self.C!r}.")
        if not 0 <= check_number(self.l1_ratio, "l1_ratio") <= 1:
            raise ValueError(f"l1_ratio must be from 0 (L2) to 1 (L1); got {self.l1_ratio!r}.")
        if self.solver not in list(METHODS):
            raise ValueError(f"solver must be one of {list(METHODS)}; got {self.solver!r}.")
        check_number(self.tol, "tol", minimum=0)
        check_number(self.verbose, "verbose", minimum=0)
        if not isinstance(self.max_iter, Integral) or self.max_iter < 0:
            raise ValueError(f"max_iter must be an integer, 0 or more; got {self.max_iter!r}.")
        for name in ("fit_intercept", "standardize", "warm_start"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {value!r}.")

    def _read(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, reference_proba: Any, *, reset: bool
    ) -> TrainingData:
        parts = read_rows(self, X, reset=reset, allow_sparse=True)
        classes, labels = encode_labels(parts, y)
        return TrainingData(
            parts,
            labels,
            read_weights(parts, sample_weight),
            {"sensitive_features": groups, "reference_proba": reference_proba},
            classes,
            reference_position(classes, self.reference_class),
            bool(self.fit_intercept),
            self.n_features_in_,
            column_names(self),
        )

    def _state(self, data: TrainingData) -> Fit:
        weight = objective_weights(data, self.class_weight)
        limits = state_limits(
            self.constraints, ClassifierConstraint, "a classifier", lambda each: each._limits(data)
        )
        return Fit(data, weight, limits, partial(self._penalty, data))

    def _penalty(self, data: TrainingData, total_weight: float) -> Penalty:
        units = np.ones(data.n_features)
        if self.standardize:
            units = np.where(data.moments[1] > 0, data.moments[1], 1.0)
        strength, share = 1.0 / (float(self.C) * total_weight), float(self.l1_ratio)
        return Penalty(strength * (1 - share) * units**2, strength * share * units)

    def _parameters(self) -> Floats:
        return np.column_stack([self.coef_, self.intercept_])

    def _earlier_parameters(self, data: TrainingData) -> Floats | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        earlier = self._parameters()
        if earlier.shape != data.shape or self.classes_.tolist() != data.classes.tolist():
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
        """
        check_is_fitted(self)
        return report_frame(self._report_rows)

    def summary(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensitive_features: ArrayLike | None = None,
        reference_proba: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Tabulate the coefficients with Wald intervals, given the limits that are active.

        The active limits and the L1 penalty's zeros are taken as known in advance. Weights count
        as repeated rows. Only with ``C=np.inf`` are the figures the classical ones.

        Parameters
        ----------
        X, y, sample_weight, sensitive_features, reference_proba
            The arguments given to `fit`. The model keeps no rows, so it needs them again.
        alpha : float, default=0.05
            One less the intervals' level.

        Returns
        -------
        DataFrame
            A row for each coefficient and intercept. The columns are ``coef``, ``std_error``,
            ``lower``, ``upper``, ``p_value``, ``odds_ratio``, ``odds_lower``, ``odds_upper``,
            ``held`` and ``limited_by``. The last names the active limits on that coefficient,
            which then has no p-value. If they leave it no freedom it is ``held``, and has no
            standard error either.
        """
        check_is_fitted(self)
        self._check_settings()
        if not 0 < check_number(alpha, "alpha") < 1:
            raise ValueError(f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}.")
        with single_threaded_blas():
            data = self._read(X, y, sample_weight, sensitive_features, reference_proba, reset=False)
            fit = self._state(data)
            fit.rescale()
            problem, parameters = fit.problem, self._parameters()
            report = self.constraint_report()
            if not is_same_fit(problem, parameters, self.result_.fun, report):
                raise ValueError(
                    "summary needs the data and the settings of the last fit, but these give "
                    "another objective or report. Pass the same arguments as to fit, or fit again."
                )
            return summarize(problem, data, parameters, report, float(alpha))

    def _predict(self, X: Any, finish: Callable[[Floats], NDArray[Any]]) -> Any:
        predict = partial(predict_matrix, self._parameters(), finish)
        return predict_rows(self, X, predict, allow_sparse=True)

    def _choose(self) -> Callable[[Floats], NDArray[Any]]:
        classes, link = self.classes_, link_for(len(self.coef_))
        return lambda scores: classes[link.choices(scores)]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy of `predict`.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows to classify.
        y : array-like of shape (n_samples,)
            Their true labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        parts = read_rows(self, X, reset=False, allow_sparse=True)
        predict = partial(predict_matrix, self._parameters(), self._choose())
        if not is_lazy(X):
            # scikit-learn's version refuses labels of another type than the classes.
            truth = parts.align(y, "y").parts[0]
            if sample_weight is not None:
                sample_weight = parts.align(sample_weight, "sample_weight").parts[0]
            return float(
                accuracy_score(truth, predict(parts.parts[0]), sample_weight=sample_weight)
            )
        return accuracy(parts, y, read_weights(parts, sample_weight), predict)

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return the log-odds of ``classes_[1]`` or, with more classes, the score of each.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows to score.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
        """
        check_is_fitted(self)
        return self._predict(X, lambda scores: scores[0] if len(scores) == 1 else scores)

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return the likeliest class of each row.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows to classify.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return self._predict(X, self._choose())

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability of each class, in the order of `classes_`.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows to score.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        check_is_fitted(self)
        return self._predict(X, link_for(len(self.coef_)).probabilities)

    def predict_log_proba(self, X: ArrayLike) -> Floats:
        """Return the log probability of each class, in the order of `classes_`.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows to score.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        check_is_fitted(self)
        return self._predict(X, link_for(len(self.coef_)).log_probabilities)


def _warn_if_void(data: TrainingData, problem: Problem) -> None:
    for name in problem.limits_on_no_rows():
        warnings.warn(
            f"Constraint {name} limits nothing, as sample_weight is zero on all of its rows.",
            UserWarning,
            stacklevel=3,
        )
    if data.reference is None and (void := void_constraints(problem.limits, data.shape)):
        warnings.warn(
            f"Limits of {', '.join(void)} restrict no prediction: adding one number to a column's "
            "coefficient in every class meets them and changes no probability. Set "
            "reference_class, so that the coefficients are log-odds against that class.",
            UserWarning,
            stacklevel=3,
        )


def _warn_unless_optimal(
    data: TrainingData, result: OptimizeResult, separation: Separation | None, spoilt: Any
) -> None:
    if result.violation > _ROUNDING:
        warnings.warn(
            f"Linear limits repeat each other but for rounding, so they hold only to within "
            f"{result.violation:.0e}. Remove the repeats, or state them with all their digits.",
            stacklevel=3,
        )
    if separation:
        names = data.column_names(separation.columns)
        shown = f"{names[:20]}" + (f" and {len(names) - 20} more" if len(names) > 20 else "")
        extent = "The classes are" if separation.is_complete else "On some rows, the classes are"
        message = (
            f"{extent} separated by the features {shown}, so their coefficients have no finite "
            "optimum. Use a finite C, or limit those coefficients."
        )
    elif not result.success:
        ran_out = result.status is Status.MAX_ITERATIONS
        message = (
            f"The fit satisfies the constraints but is not optimal: the KKT residual is "
            f"{result.kkt_residual:.1e} after {result.nit} steps. "
            + ("Raise max_iter." if ran_out else result.message)
        )
        if len(spoilt):
            message += (
                f" The columns {data.column_names(spoilt[:20])} have extreme cells, which slow the "
                "fit. If those are codes for missing values, impute them."
            )
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
