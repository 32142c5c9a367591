"""The scikit-learn estimator."""

import warnings
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, log_expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mlproj._rows import for_blocks, single_threaded_blas
from mlproj._validation import atomic_fit, check_sample_weight, check_X
from mlproj.constraints._base import (
    ConstraintParamsMixin,
    check_number,
    name_constraints,
    report_frame,
)
from mlproj.constraints._classifier import ClassifierConstraint, Floats, Limits, TrainingData
from mlproj.logistic._coordinates import block_rows
from mlproj.logistic._fitting import fit_problem, separating_columns
from mlproj.logistic._targets import encode_labels, objective_weights
from mlproj.optimize import OptimizeResult, Status
from mlproj.optimize._minimize import METHODS


class ConstrainedLogisticRegression(ConstraintParamsMixin, ClassifierMixin, BaseEstimator):
    """Two-class logistic regression under convex constraints.

    The objective is scikit-learn's: the weighted mean log loss, plus half the squared norm of
    the coefficients over ``C`` times the total weight.

    Parameters
    ----------
    constraints : constraint, list or dict of constraints, default=None
        Objects from :mod:`mlproj.constraints`, in the units of the X given to `fit`. With a
        dict, ``constraints__<name>__<argument>`` is a parameter that can be set and tuned.
    C : float, default=1.0
        The inverse strength of the L2 penalty. ``np.inf`` means no penalty.
    fit_intercept : bool, default=True
        Whether to fit an intercept. It is not penalised.
    class_weight : dict, "balanced" or None, default=None
        Weights of the classes in the objective. They do not enter the constraints.
    solver : {"rosen", "rosen-classic", "zabotin"}, default="rosen"
        The engine's method. The last two converge linearly, and need a far higher `max_iter`.
    tol : float, default=1e-5
        The KKT residual to reach. Its square estimates the relative gap in the objective.
    max_iter : int, default=200
        The most steps to take from the first feasible point. A fit that runs out of steps warns,
        and still satisfies the constraints.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels. Scores are the log-odds of the second.
    coef_ : ndarray of shape (1, n_features)
        The coefficients.
    intercept_ : ndarray of shape (1,)
        The intercept.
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

    # Fairness constraints cannot work without it, so routing passes it on unasked.
    __metadata_request__fit = {"sensitive_features": True}

    def __init__(
        self,
        constraints: Any = None,
        *,
        C: float = 1.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        solver: str = "rosen",
        tol: float = 1e-5,
        max_iter: int = 200,
    ) -> None:
        self.constraints = constraints
        self.C = C
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensitive_features: ArrayLike | None = None,
    ) -> Self:
        """Find the best model that satisfies the constraints.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Dense, finite training data. Pass a DataFrame to refer to columns by name.
        y : array-like of shape (n_samples,)
            Labels of two classes.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights of the rows, in the objective and in the constraints' means.
        sensitive_features : array-like of shape (n_samples,) or (n_samples, k), default=None
            Each row's group, matched by position. With several columns, each combination is a
            group. Ignored unless a constraint needs it.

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
        with atomic_fit(self):
            data = self._training_data(X, y, sample_weight, sensitive_features)
            weight = objective_weights(data, self.class_weight)
            with single_threaded_blas():
                problem, result = fit_problem(
                    data,
                    weight,
                    self._limits(data),
                    C=float(self.C),
                    fit_intercept=bool(self.fit_intercept),
                    solver=self.solver,
                    tol=float(self.tol),
                    max_iter=self.max_iter,
                )
                self._report_rows = list(problem.report(result))
                runaway = separating_columns(problem, result) if np.isinf(self.C) else np.empty(0)
            self.classes_ = data.classes
            self.coef_ = problem.coordinates.coef(result.x)[np.newaxis]
            self.intercept_ = np.array([problem.coordinates.intercept(result.x)])
            self.n_iter_ = np.array([result.nit])
            self.result_ = result
            _warn_unless_optimal(result, data.column_names(runaway.astype(np.intp)))
        return self

    def _check_settings(self) -> None:
        if check_number(self.C, "C", finite=False) <= 0:
            raise ValueError(f"C must be positive, or np.inf for no penalty; got {self.C!r}.")
        if self.solver not in list(METHODS):
            raise ValueError(f"solver must be one of {list(METHODS)}; got {self.solver!r}.")
        check_number(self.tol, "tol", minimum=0)
        if not isinstance(self.max_iter, Integral) or self.max_iter < 1:
            raise ValueError(f"max_iter must be a positive integer; got {self.max_iter!r}.")
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be True or False; got {self.fit_intercept!r}.")

    def _training_data(
        self, X: Any, y: Any, sample_weight: ArrayLike | None, sensitive_features: Any
    ) -> TrainingData:
        X = check_X(self, X, reset=True)
        classes, positive = encode_labels(y, len(X))
        weight = check_sample_weight(sample_weight, len(X))
        return TrainingData(
            X,
            positive,
            classes,
            np.ones(len(X)) if weight is None else weight,
            getattr(self, "feature_names_in_", None),
            sensitive_features,
        )

    def _limits(self, data: TrainingData) -> dict[str, Limits]:
        limits = {}
        for name, constraint in name_constraints(self.constraints).items():
            if not isinstance(constraint, ClassifierConstraint):
                raise TypeError(f"{type(constraint).__name__} does not apply to a classifier.")
            try:
                limits[name] = constraint._limits(data)
            except ValueError as error:
                raise ValueError(f"Constraint {name}: {error}") from error
        return limits

    def constraint_report(self) -> pd.DataFrame:
        """Tabulate each limit at the fitted model, on the training rows.

        Returns
        -------
        DataFrame
            One row per limit, with the columns ``constraint``, ``value``, ``lower``, ``upper``,
            ``active`` and ``shadow_price``. The shadow price is the fall in the objective per
            unit of relaxing the limit, in the limit's own units.
        """
        check_is_fitted(self)
        return report_frame(self._report_rows)

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return the log-odds of ``classes_[1]``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to score.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        matrix = check_X(self, X, reset=False)
        if matrix.dtype == np.float64:
            return matrix @ self.coef_[0] + self.intercept_[0]
        # One product would first convert the whole of a float32 matrix.
        scores = np.empty(len(matrix))
        for_blocks(
            lambda rows: np.matmul(matrix[rows], self.coef_[0], out=scores[rows]),
            len(matrix),
            block_rows(matrix.shape[1]),
        )
        return scores + self.intercept_[0]

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return the likelier class of each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to classify.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        is_positive = self.decision_function(X) > 0
        return self.classes_[is_positive.astype(np.intp)]

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability of each class, in the order of `classes_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to score.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        return expit(np.outer(self.decision_function(X), [-1.0, 1.0]))

    def predict_log_proba(self, X: ArrayLike) -> Floats:
        """Return the log probability of each class, in the order of `classes_`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to score.

        Returns
        -------
        ndarray of shape (n_samples, 2)
        """
        return log_expit(np.outer(self.decision_function(X), [-1.0, 1.0]))


def _warn_unless_optimal(result: OptimizeResult, separating: list[str]) -> None:
    if separating:
        message = (
            f"The classes are separated by the features {separating}, so their coefficients have "
            "no finite optimum. Use a finite C, or limit those coefficients."
        )
    elif not result.success:
        ran_out = result.status is Status.MAX_ITERATIONS
        message = (
            f"The fit satisfies the constraints but is not optimal: the KKT residual is "
            f"{result.kkt_residual:.1e} after {result.nit} steps. "
            + ("Raise max_iter." if ran_out else result.message)
        )
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
