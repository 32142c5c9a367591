"""Find the mlproj estimator in what the user passed, which may be a Pipeline."""

from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from mlproj._rows import UserData, column_names, is_lazy
from mlproj.additive import ConstrainedAdditiveClassifier
from mlproj.logistic import ConstrainedLogisticRegression
from mlproj.mixture import (
    ConstrainedGaussianMixture,
    ConstrainedMixture,
    ConstrainedMixtureClassifier,
)
from mlproj.ordinal import ConstrainedOrdinalRegression

MIXTURES = ConstrainedGaussianMixture, ConstrainedMixture, ConstrainedMixtureClassifier
_ESTIMATORS = (
    ConstrainedLogisticRegression,
    ConstrainedAdditiveClassifier,
    ConstrainedOrdinalRegression,
    *MIXTURES,
)


def final_model(estimator: BaseEstimator, kinds: tuple[type, ...] = _ESTIMATORS) -> BaseEstimator:
    """Return the estimator, or the last step of a Pipeline. Raise unless it is one of ``kinds``."""
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    if not isinstance(estimator, kinds):
        raise TypeError(
            f"Expected a {' or '.join(kind.__name__ for kind in kinds)}, or a Pipeline that ends "
            f"in one; got {type(estimator).__name__}. From a search, pass its best_estimator_."
        )
    return estimator


def model_input(estimator: BaseEstimator, X: UserData) -> UserData:
    """Return X as it reaches the final step of a fitted Pipeline, or as it is for other models."""
    while isinstance(estimator, Pipeline):
        X = estimator[:-1].transform(X) if len(estimator) > 1 else X
        estimator = estimator[-1]
    return X


def rows_to_plot(estimator: BaseEstimator, X: UserData) -> UserData:
    """Return `model_input` for rows that a display draws, or raise if they are not in memory."""
    if is_lazy(X):
        raise ValueError("A plot needs its rows in memory. Pass a computed sample of X.")
    return model_input(estimator, X)


def feature_labels(model: BaseEstimator) -> list[str]:
    """Return a fitted model's column names as text, or "x0", "x1", ... if it has none."""
    names = column_names(model)
    return [f"x{j}" if names is None else str(names[j]) for j in range(model.n_features_in_)]
