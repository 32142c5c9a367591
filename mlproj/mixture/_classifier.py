"""Discriminant analysis by one constrained mixture."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mlproj._core import Axis, VersionedMixin, align, atomic_fit, check_integer, is_labelled, warn
from mlproj._kernels import normalise
from mlproj._rows import (
    PartialLabels,
    column_names,
    copy_columns,
    is_lazy,
    predict_rows,
    read_rows,
    single_threaded_blas,
)
from mlproj.constraints._tuning import ConstraintParamsMixin
from mlproj.mixture._arguments import check_settings, reject_positional_constraints
from mlproj.mixture._class_components import ClassComponents, Counts, with_class_owners
from mlproj.mixture._density import warn_unless_weights_are_counts
from mlproj.mixture._estimator import ConstrainedGaussianMixture
from mlproj.mixture.em._diagnosis import fit_warnings
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Rows

_CLASSIFIER_ONLY_SETTINGS = {"n_components", "max_components", "unlabelled", "warm_start"}
# Trimming more than this share of one class calls for a warning.
_TRIMMED_SHARE_TO_WARN = 0.4


class ConstrainedMixtureClassifier(
    VersionedMixin, ConstraintParamsMixin, ClassifierMixin, BaseEstimator
):
    """A classifier in which each class owns some components of one Gaussian mixture.

    With one component a class it is quadratic discriminant analysis, or linear with
    ``covariance_type="tied"``. NaN cells are taken to be missing at random, and rows with no label
    help to shape the components.

    Parameters
    ----------
    n_components : int, dict or "bic", default=1
        The number of components of each class. A dict gives it by class, and 1 to those left out.
        "bic" chooses the numbers by the BIC of the whole mixture.
    constraints : constraint, list or dict of constraints, default=None
        Mixture constraints from :mod:`mlproj.constraints`, which hold across the classes. The
        components are numbered through `classes_` in turn, so with "bic" use only constraints that
        treat all components alike.
    covariance_type : str, default="full"
        As in :class:`ConstrainedGaussianMixture`. What it makes equal is equal across classes.
    trim : float, default=0
        The share of all rows to leave out as least likely, together with their labels.
    unlabelled : scalar, default=None
        A value of `y` that marks a row with no label, such as -1. None and NaN always do.
    max_components : int, default=10
        The most components that "bic" gives a class.
    solver, tol, reg_covar, max_iter, n_init, random_state, verbose
        As in :class:`ConstrainedGaussianMixture`, with the same defaults.
    warm_start : bool, default=False
        Whether to start from the previous fit, if that had the same classes, numbers of
        components and covariance model. "bic" always searches anew.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels of the rows that have weight, sorted.
    mixture_ : ConstrainedGaussianMixture
        The fitted mixture. A class's prior probability is the sum of its components' weights.
    component_classes_ : ndarray of shape (n_components,)
        The class of each of the mixture's components.
    n_components_ : dict
        Each class's number of components.
    outliers_ : ndarray of shape (n_samples,)
        Whether each training row was trimmed.
    n_iter_, converged_, result_
        Those of `mixture_`.
    n_features_in_ : int
        The number of columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if they were all strings.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from mlproj import ConstrainedMixtureClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> ConstrainedMixtureClassifier(covariance_type="VEV").fit(X, y).score(X, y)
    0.98
    """

    mixture_: ConstrainedGaussianMixture

    def __init__(
        self,
        n_components: Any = 1,
        *,
        constraints: object = None,
        covariance_type: str = "full",
        trim: float = 0.0,
        unlabelled: object = None,
        max_components: int = 10,
        solver: str = "rosen",
        tol: float = 1e-6,
        reg_covar: float | str = "auto",
        max_iter: int = 1000,
        n_init: int | str = "auto",
        random_state: int | np.random.RandomState | None = None,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.constraints = constraints
        self.covariance_type = covariance_type
        self.trim = trim
        self.unlabelled = unlabelled
        self.max_components = max_components
        self.solver = solver
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn that X may hold NaN."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the mixture to the labelled and unlabelled rows together.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The data. A DataFrame lets constraints refer to columns by name.
        y : array-like of shape (n_samples,)
            Each row's class, or None, NaN or the value of `unlabelled` where it is unknown.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of two counts as two copies of the row.

        Returns
        -------
        self
            The fitted classifier.

        Raises
        ------
        InfeasibleConstraintsError
            If the constraints contradict each other.
        """
        with atomic_fit(self), single_threaded_blas():
            template = self._unfitted_mixture()
            data, classes = self._read(X, y, sample_weight, classes=None)
            copy_columns(self, template)
            fits = ClassComponents(template, data, len(classes))
            if (counts := self._components_per_class(classes, data)) is None:
                warn_unless_weights_are_counts(data.row_totals(len(classes)))
                counts, mixture = fits.choose(self.max_components)
            elif self._can_warm_start(np.repeat(classes, counts)):
                mixture = copy.copy(template).set_params(n_components=sum(counts))
                mixture._fit(with_class_owners(data, counts), start=self.mixture_._parameters())
            else:
                mixture = fits.fit(counts)
            self.classes_, self.component_classes_ = classes, np.repeat(classes, counts)
            self.n_components_ = dict(zip(classes.tolist(), counts, strict=True))
            self.mixture_, self.result_ = mixture, mixture.result_
            self.n_iter_, self.converged_ = mixture.n_iter_, mixture.converged_
            messages = fit_warnings(self.result_, column_names(self), self.component_classes_)
            for message in messages if self.max_iter else []:
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            if self.trim and not data.is_lazy:
                self._warn_of_trimmed_classes(data.local)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return each row's likeliest class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to classify, which may have missing cells.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return predict_rows(self, X, self._label_predictor(), allow_nan=True)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return each row's probability of each class. The argument is that of :meth:`predict`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        return predict_rows(self, X, self._class_predictor(normalise), allow_nan=True)

    def predict_log_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the logs of :meth:`predict_proba`, which stay finite where that is zero.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        return predict_rows(self, X, self._class_predictor(_log_normalise), allow_nan=True)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy on the rows that have a label. Arguments are as in :meth:`fit`.

        Returns
        -------
        float
        """
        classify = self._label_predictor()
        matrices = read_rows(self, X, reset=False, allow_nan=True)
        labels = PartialLabels(matrices, y, sample_weight, self.unlabelled)
        return labels.accuracy(matrices.map(classify), self.classes_)

    def bic(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the BIC of the rows and their labels. Arguments are as in :meth:`fit`.

        Returns
        -------
        float
            The criterion; lower is better.
        """
        check_is_fitted(self)
        data = self._read(X, y, sample_weight, self.classes_)[0]
        return self.mixture_._criterion(
            "bic", with_class_owners(data, tuple(self.n_components_.values()))
        )

    @property
    def outliers_(self) -> np.ndarray:
        """Whether each training row was trimmed."""
        check_is_fitted(self)
        if self.mixture_._fitted_trim and not hasattr(self.mixture_, "labels_"):
            raise AttributeError("A fit on Dask data keeps nothing for each row.")
        return self.mixture_.outliers_

    def constraint_report(self) -> pd.DataFrame:
        """Tabulate every limit, as :meth:`ConstrainedGaussianMixture.constraint_report` does.

        Returns
        -------
        DataFrame
        """
        check_is_fitted(self)
        return self.mixture_.constraint_report()

    def _migrate(self, version: int) -> None:
        """Add the attributes that a model pickled in the older storage format ``version`` lacks."""
        if version < 4 and hasattr(self, "mixture_"):
            self.result_ = self.mixture_.result_

    def _unfitted_mixture(self) -> ConstrainedGaussianMixture:
        """Check the classifier's settings, and return an unfitted mixture with those it accepts.

        `n_components` and `warm_start` keep the mixture's defaults.
        """
        settings = self.get_params(deep=False)
        template = ConstrainedGaussianMixture(
            **{x: settings[x] for x in settings.keys() - _CLASSIFIER_ONLY_SETTINGS}
        )
        check_settings(copy.copy(template).set_params(warm_start=self.warm_start))
        check_integer(self.max_components, "max_components", 1)
        if not pd.api.types.is_scalar(self.unlabelled):
            raise ValueError(f"unlabelled must be one value, such as -1; got {self.unlabelled!r}.")
        return template

    def _read(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        classes: np.ndarray | None,
    ) -> tuple[Data, np.ndarray]:
        """Return the checked rows, labelled by position in ``classes`` or -1, and the classes.

        ``classes`` is None during a fit. They are then taken from y, and X's columns are recorded.
        """
        matrices = read_rows(self, X, reset=classes is None, allow_nan=True)
        labels = PartialLabels(matrices, y, sample_weight, self.unlabelled)
        classes = labels.classes() if classes is None else classes
        data = Data.weighted(matrices, labels.weights, is_lazy(X))
        return data.with_labels(labels.positions(classes)), classes

    def _components_per_class(self, classes: np.ndarray, data: Data) -> Counts | None:
        """Return each class's number of components, or None if BIC is to choose.

        Raises a ValueError if `n_components` is invalid, or if ``data`` has too few rows for a
        class's components.
        """
        given = self.n_components
        if isinstance(given, str) and given == "bic":
            return None
        reject_positional_constraints(given)
        counts = [given] * len(classes)
        if is_labelled(given):
            given = align(given, "n_components", Axis("classes", classes), fill=1, extra=True)
            counts = np.broadcast_to(given, len(classes)).tolist()
        for count in counts:
            check_integer(count, "n_components, unless 'bic' or a dict of them by class,", 1)
        if max(counts) > 1:
            row_totals = data.row_totals(len(classes))
            sizes, total = row_totals.n_labelled, row_totals.n_rows
            if not row_totals.n_fractional_weights:
                sizes, total = data.label_weights(len(classes)), round(row_totals.weight)
            sizes = sizes + total - sizes.sum()
            for label in np.flatnonzero(sizes < counts)[:1]:
                raise ValueError(
                    f"Class {classes.tolist()[label]!r} has n_samples={sizes[label]:.0f}, too few "
                    f"for {counts[label]} components. Give it fewer, with n_components as a dict."
                )
        return tuple(map(int, counts))

    def _warn_of_trimmed_classes(self, rows: Rows) -> None:
        """Warn of each class of the training ``rows`` that lost too much weight to trimming.

        That is a share above both `_TRIMMED_SHARE_TO_WARN` and twice `trim`.
        """
        assert rows.labels is not None
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights
        lost, total = (np.bincount(rows.labels + 1, weights * x)[1:] for x in (self.outliers_, 1))
        for label in np.flatnonzero(lost > max(_TRIMMED_SHARE_TO_WARN, 2 * self.trim) * total):
            warn(
                f"trim={self.trim} left out {lost[label] / total[label]:.0%} of class "
                f"{self.classes_.tolist()[label]!r}. All rows are ranked together, so a rare or "
                "widely spread class goes first. Unless those rows are wrong, lower trim."
            )

    def _can_warm_start(self, component_classes: np.ndarray) -> bool:
        """Tell whether `warm_start` is set and the last fit can start this one.

        It must have the same covariance type, column count and class for each component
        (``component_classes``).
        """
        return bool(
            self.warm_start
            and hasattr(self, "mixture_")
            and self.component_classes_.tolist() == component_classes.tolist()
            and self.mixture_.covariance_type == self.covariance_type
            and self.mixture_.n_features_in_ == self.n_features_in_
        )

    def _class_predictor(
        self, finish: Callable[[np.ndarray], np.ndarray]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that maps n rows to ``finish`` of their log p(class, row).

        ``finish`` gets an (n_classes, n) array, in which each column may be off by a constant.
        """
        check_is_fitted(self)
        firsts = np.cumsum([0, *self.n_components_.values()])[:-1]
        return self.mixture_._predictor(
            partial(_sum_components_by_class, firsts, finish), relative=True
        )

    def _label_predictor(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that maps a matrix to each row's likeliest class."""
        check_is_fitted(self)
        return self._class_predictor(partial(_likeliest_class, self.classes_))


def _sum_components_by_class(
    firsts: np.ndarray, finish: Callable[[np.ndarray], np.ndarray], joint: np.ndarray
) -> np.ndarray:
    """Add up the joint densities of each class's components, in logs, and apply ``finish``.

    ``joint`` is (n_components, n), and ``firsts`` is the number of each class's first component.
    """
    return finish(joint if len(joint) == len(firsts) else np.logaddexp.reduceat(joint, firsts))


def _likeliest_class(classes: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """Return the class with the highest score in each column of the (n_classes, n) ``joint``."""
    return classes[joint.argmax(axis=0)]


def _log_normalise(joint: np.ndarray) -> np.ndarray:
    """Return (n, n_classes) log probabilities from (n_classes, n) log joint densities."""
    relative = joint - joint.max(axis=0)
    return (relative - np.log(np.exp(relative).sum(axis=0))).T
