"""The estimator for ordered classes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mlproj._limits import TrainingData
from mlproj._linear.families import Binary, CumulativeLogit, Family
from mlproj._linear.inference._classifier import InferentialClassifier
from mlproj._linear.problem._inputs import ClassWeight, PenaltyFactor
from mlproj._linear.problem._ordered import OrdinalData, ordered_parameters, thresholds_of
from mlproj._linear.solve._fitting import Fit
from mlproj._rows import Floats, UserData
from mlproj.constraints import InterceptBounds
from mlproj.constraints._base import Constraints, name_constraints


class ConstrainedOrdinalRegression(InferentialClassifier):
    """The cumulative logit, or proportional odds, model under convex constraints.

    ``P(y <= order_[j]) = expit(thresholds_[j] - x @ coef_)``, so a positive coefficient favours
    the higher classes. The objective is that of `ConstrainedLogisticRegression`, and the
    thresholds are not penalised.

    Parameters
    ----------
    constraints : constraint, list or dict of constraints, default=None
        Limits on the coefficients or the losses, or `ScoreParity`, in the units of the X given to
        `fit`. With a dict, ``constraints__<name>__<argument>`` can be set and tuned.
    C : float, default=1.0
        The inverse strength of the penalty. ``np.inf`` means no penalty.
    l1_ratio : float, default=0.0
        The share of the penalty that is L1, from 0 to 1. It sets coefficients to exactly zero.
    standardize : bool, default=False
        Whether to penalise as if each column had unit variance. The constraints and `coef_` stay
        in the units of X.
    class_weight : dict, Series, "balanced" or None, default=None
        Weights of the classes in the objective. They do not enter the constraints.
    solver : {"rosen", "rosen-classic", "zabotin"}, default="rosen"
        The engine's method. "rosen-classic" may need a higher `max_iter`, and is the slowest.
    tol : float, default=1e-5
        The KKT residual to reach. Its square estimates the relative gap in the objective.
    max_iter : int, default=200
        The most steps to take from the first feasible point. A fit that runs out of steps warns,
        and still satisfies the constraints.
    warm_start : bool, default=False
        Whether to start from the last fit, if it had the same classes and number of columns.
    verbose : int, default=0
        1 prints the progress about once a second, and 2 at every step.
    penalty_factor : dict, Series or array-like of shape (n_features,), default=None
        Multiplies each column's penalty, so 0 leaves it unpenalised. A dict maps names, glob
        patterns or indices to factors, and the columns that it leaves out get 1.
    order : list, default=None
        The classes from the lowest to the highest. None means the order of an ordered categorical
        y, or of its numbers. Other text is sorted, with a warning.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels that occur in y, in the order of the columns of `predict_proba`. They are
        sorted, as scikit-learn expects, unless an ordered categorical gave the order.
    order_ : ndarray of shape (n_classes,)
        The same labels, from the lowest to the highest.
    coef_ : ndarray of shape (n_features,)
        The coefficients.
    thresholds_ : ndarray of shape (n_classes - 1,)
        The rising thresholds between neighbouring classes.
    n_iter_ : ndarray of shape (1,)
        The steps taken on all rows.
    result_ : mlproj.optimize.OptimizeResult
        The engine's result. Its ``fun`` is the objective, and its vectors are in scaled variables.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that are all strings.

    See Also
    --------
    mlproj.ConstrainedLogisticRegression : The model for classes that have no order.
    mlproj.inspection.constraint_path : Refit along a range of values of one limit.

    References
    ----------
    * McCullagh, P. (1980). "Regression models for ordinal data."
    * Rosen, J. B. (1960). "The gradient projection method for nonlinear programming. Part I. Linear
      constraints."

    Examples
    --------
    Grade computing jobs from very fast to long, and limit the effect of the number of compounds.

    >>> import numpy as np
    >>> from mlproj import ConstrainedOrdinalRegression
    >>> from mlproj.constraints import CoefBounds
    >>> from mlproj.datasets import load_hpc
    >>> jobs = load_hpc()
    >>> X, y = np.log(jobs[["compounds", "input_fields"]]), jobs["class"]
    >>> limit = CoefBounds("compounds", upper=0.5)
    >>> model = ConstrainedOrdinalRegression(limit, order=["VF", "F", "M", "L"]).fit(X, y)
    >>> model.coef_.round(2)
    array([0.5 , 0.09])
    >>> model.thresholds_.round(1)
    array([3.2, 4.9, 6.2])
    >>> model.predict(X[:3]).tolist()
    ['F', 'VF', 'VF']
    """

    def __init__(
        self,
        constraints: Constraints = None,
        *,
        C: float = 1.0,
        l1_ratio: float = 0.0,
        standardize: bool = False,
        class_weight: ClassWeight = None,
        solver: str = "rosen",
        tol: float = 1e-5,
        max_iter: int = 200,
        warm_start: bool = False,
        verbose: int = 0,
        penalty_factor: PenaltyFactor = None,
        order: ArrayLike | None = None,
    ) -> None:
        self.constraints = constraints
        self.C = C
        self.l1_ratio = l1_ratio
        self.standardize = standardize
        self.class_weight = class_weight
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.verbose = verbose
        self.penalty_factor = penalty_factor
        self.order = order

    def _migrate(self, version: int) -> None:
        """Add the attributes that a model stored in the older format ``version`` lacks."""
        super()._migrate(version)
        if version < 4:
            self.order = None
            if hasattr(self, "classes_"):
                self.order_ = self.classes_

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn's checks to expect a poor score on classes that have no order."""
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True
        return tags

    def _family(self, n_classes: int) -> Family:
        """Return the cumulative logit loss, which for two classes is the logistic loss."""
        return Binary() if n_classes == 2 else CumulativeLogit(n_classes)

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
        """Check fit's arguments, and return them with the classes numbered from low to high.

        ``groups`` is ``sensitive_features``. With ``reset``, X's column names and count are
        recorded, and otherwise they must match.
        """
        data = super()._read(X, y, sample_weight, groups, reference_proba, reset=reset)
        return OrdinalData.of(data, y, self.order)

    def _declares_classes(self) -> bool:
        """Whether ``order`` lists the classes, so that y may hold labels such as 1.5."""
        return self.order is not None

    def _store_classes(self, data: TrainingData) -> None:
        """Set ``classes_``, and ``order_``, which has the same labels from low to high."""
        self.classes_, self.order_ = data.listed_classes, data.classes

    def _scored_classes(self) -> np.ndarray:
        """Return the class labels from low to high, which is how the family numbers them."""
        return self.order_

    def _state(self, data: TrainingData) -> Fit:
        """Build the unsolved optimisation problem, after rejecting any `InterceptBounds`."""
        for name, constraint in name_constraints(self.constraints).items():
            if isinstance(constraint, InterceptBounds):
                raise ValueError(
                    f"Constraint {name}: an ordinal model has thresholds and no intercept. "
                    "Remove the constraint."
                )
        return super()._state(data)

    def _store(self, parameters: Floats) -> None:
        """Set ``coef_`` and ``thresholds_`` from parameters laid out as `OrdinalData` says."""
        self.coef_, self.thresholds_ = parameters[0, :-1].copy(), thresholds_of(parameters)

    def _parameters(self) -> Floats:
        """Return ``coef_`` and ``thresholds_``, laid out as `OrdinalData` says."""
        return ordered_parameters(self.coef_, self.thresholds_)

    def latent_score(self, X: ArrayLike) -> Floats:
        """Return ``X @ coef_``, which is on the scale of `thresholds_` and ranks the rows.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows to score.

        Returns
        -------
        ndarray of shape (n_samples,)
            The scores. A higher one favours the higher classes.
        """
        check_is_fitted(self)
        lowest = self.thresholds_[0]
        return self._predict(X, lambda scores: scores[0] + lowest)

    def decision_function(self, X: ArrayLike) -> Floats:
        """Return the log-odds of ``classes_[1]`` or, with more classes, each log probability.

        scikit-learn expects a column for each class. `latent_score` gives one number for a row.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The rows to score.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            The log-odds for two classes, or else a column for each class in `classes_`.
        """
        check_is_fitted(self)
        if len(self.classes_) > 2:
            return self.predict_log_proba(X)
        scores = super().decision_function(X)
        return scores if self.classes_[1] == self.order_[1] else -scores
