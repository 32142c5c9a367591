"""The estimator for binary and multinomial logistic regression."""

from __future__ import annotations

from collections.abc import Hashable

from mlproj._linear.families import Binary, Family, Multinomial
from mlproj._linear.inference._classifier import InferentialClassifier
from mlproj._linear.problem._inputs import ClassWeight, PenaltyFactor
from mlproj.constraints._base import Constraints


class ConstrainedLogisticRegression(InferentialClassifier):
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
        Multiplies each column's L1 and L2 penalty, so 0 leaves it unpenalised. A dict maps names,
        glob patterns or indices to factors, and the columns that it leaves out get 1.
    threshold : float, default=0.5
        With two classes, `predict` gives the second where its probability is above this. Limits on
        rates are on those decisions, so a model that has them must be fitted again if it changes.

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

    See Also
    --------
    mlproj.ConstrainedAdditiveClassifier : Fits a curve for each column of a raw table.
    mlproj.ConstrainedOrdinalRegression : The model for ordered classes.
    mlproj.inspection.constraint_path : Refit along a range of values of one limit.
    sklearn.linear_model.LogisticRegression : The same objective without constraints.

    References
    ----------
    * Rosen, J. B. (1960). "The gradient projection method for nonlinear programming. Part I. Linear
      constraints."
    * Friedman, J., Hastie, T. and Tibshirani, R. (2010). "Regularization paths for generalized
      linear models via coordinate descent."
    * Silvapulle, M. J. and Sen, P. K. (2005). *Constrained Statistical Inference*.

    Examples
    --------
    Predict bad loans, and do not let the risk rise with seniority or age. The limit on age binds.

    >>> from mlproj import ConstrainedLogisticRegression
    >>> from mlproj.constraints import NonPositive
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority", "Time", "Age"]], credit["Status"] == "bad"
    >>> limit = NonPositive(["Seniority", "Age"])
    >>> model = ConstrainedLogisticRegression(limit).fit(X, y)
    >>> model.coef_.round(3)
    array([[-0.101,  0.017,  0.   ]])
    >>> model.constraint_report()[["constraint", "value", "active"]].round(3)
                   constraint  value  active
    0  NonPositive[Seniority] -0.101   False
    1        NonPositive[Age]  0.000    True
    >>> model.predict_proba(X[:2]).round(2)
    array([[0.72, 0.28],
           [0.85, 0.15]])
    """

    def __init__(
        self,
        constraints: Constraints = None,
        *,
        C: float = 1.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        class_weight: ClassWeight = None,
        reference_class: Hashable = None,
        solver: str = "rosen",
        tol: float = 1e-5,
        max_iter: int = 200,
        warm_start: bool = False,
        verbose: int = 0,
        penalty_factor: PenaltyFactor = None,
        threshold: float = 0.5,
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
        self.penalty_factor = penalty_factor
        self.threshold = threshold

    def _migrate(self, version: int) -> None:
        """Add the attributes that a model stored in the older format ``version`` lacks."""
        super()._migrate(version)
        if version < 2:
            self.penalty_factor = None

    def _family(self, n_classes: int) -> Family:
        """Return the logistic loss for two classes, and the softmax loss for more."""
        return Binary() if n_classes == 2 else Multinomial(n_classes)
