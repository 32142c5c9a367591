"""Discriminant analysis by one constrained mixture."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Hashable, Mapping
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
    Partitions,
    column_names,
    copy_columns,
    holds_only_numbers,
    is_lazy,
    read_rows,
    read_table,
    read_weights,
    single_threaded_blas,
)
from mlproj._tolerances import TINY
from mlproj.constraints._tuning import ConstraintParamsMixin
from mlproj.mixture._arguments import check_settings, check_weights, reject_positional_constraints
from mlproj.mixture._base import BaseMixture
from mlproj.mixture._class_components import ClassComponents, Counts, with_class_owners
from mlproj.mixture._density import warn_unless_weights_are_counts
from mlproj.mixture._estimator import ConstrainedGaussianMixture
from mlproj.mixture._tabular import ConstrainedMixture
from mlproj.mixture.em._diagnosis import fit_warnings
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.table._kinds import choose_schema
from mlproj.mixture.table._schema import Schema

_CLASSIFIER_ONLY_SETTINGS = {"n_components", "max_components", "unlabelled", "warm_start", "priors"}
# Trimming more than this share of one class calls for a warning.
_TRIMMED_SHARE_TO_WARN = 0.4


class ConstrainedMixtureClassifier(
    VersionedMixin, ConstraintParamsMixin, ClassifierMixin, BaseEstimator
):
    """A classifier in which each class owns some components of one mixture.

    With one component a class it is quadratic discriminant analysis, or linear with
    ``covariance_type="tied"``. NaN cells are taken to be missing at random, and rows with no label
    help to shape the components. Text columns are categorical, and independent given the component.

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
    columns : str or dict, default=None
        The columns' kinds, as in :class:`ConstrainedMixture`. Here every column that can be read as
        numbers is continuous by default, even a flag.
    dof : float, default=inf
        The degrees of freedom of the continuous columns' t distribution. Around 5 resists outliers.
    shrinkage : float or "auto", default=0
        Imagined rows, as in :class:`ConstrainedMixture`. They move quadratic discriminant analysis
        towards linear, which helps when a class has few rows for each column.
    priors : array-like of shape (n_classes,) or dict, default=None
        The classes' probabilities among the rows to be predicted, which sum to one. They replace
        the fitted shares in predictions, and do not change the fit.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels of the rows that have weight, sorted.
    mixture_ : ConstrainedGaussianMixture or ConstrainedMixture
        The fitted mixture. It is the first if all columns are continuous and `dof` is infinite.
    priors_ : ndarray of shape (n_classes,)
        Each class's prior probability: that in `priors`, or the sum of its components' weights.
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
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they were all strings.

    See Also
    --------
    mlproj.ConstrainedGaussianMixture : The mixture that is fitted to continuous columns.
    mlproj.ConstrainedMixture : The mixture that is fitted to other tables.
    mlproj.ConstrainedLogisticRegression : A classifier that does not model X.

    References
    ----------
    * Hastie, T. and Tibshirani, R. (1996). "Discriminant analysis by Gaussian mixtures."
    * Celeux, G. and Govaert, G. (1995). "Gaussian parsimonious clustering models."
    * Dempster, A. P., Laird, N. M. and Rubin, D. B. (1977). "Maximum likelihood from incomplete
      data via the EM algorithm."

    Examples
    --------
    Classify penguins by species, with covariances whose determinants differ by a factor of at most
    1.2.

    >>> from mlproj import ConstrainedMixtureClassifier
    >>> from mlproj.constraints import VolumeRatio
    >>> from mlproj.datasets import load_penguins
    >>> X, y = load_penguins(return_X_y=True)
    >>> X = X[["bill_length_mm", "flipper_length_mm"]]
    >>> model = ConstrainedMixtureClassifier(constraints=VolumeRatio(1.2)).fit(X, y)
    >>> model.constraint_report()[["constraint", "value", "active"]].round(3)
        constraint  value  active
    0  VolumeRatio    1.2    True
    >>> model.predict(X.iloc[[0, 200, 300]]).tolist()
    ['Adelie', 'Gentoo', 'Chinstrap']
    >>> print(f"{model.score(X, y):.2f}")
    0.95
    """

    mixture_: BaseMixture
    n_features_in_: int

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
        columns: str | Mapping[Hashable, str] | None = None,
        dof: float = np.inf,
        shrinkage: float | str = 0,
        priors: ArrayLike | Mapping[Hashable, float] | None = None,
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
        self.columns = columns
        self.dof = dof
        self.shrinkage = shrinkage
        self.priors = priors

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn that X may hold NaN and text."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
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
            self._check_settings()
            schema, data, classes = self._read_training(X, y, sample_weight)
            template, priors = self._unfitted_mixture(schema), self._checked_priors(classes)
            fits = ClassComponents(template, data, len(classes))
            if (counts := self._components_per_class(classes, data)) is None:
                warn_unless_weights_are_counts(data.row_totals(len(classes)))
                counts, mixture = fits.choose(self.max_components)
            elif self._can_warm_start(np.repeat(classes, counts), schema):
                mixture = copy.copy(template).set_params(n_components=sum(counts))
                mixture._fit(with_class_owners(data, counts), start=self.mixture_._parameters())
            else:
                mixture = fits.fit(counts)
            self.classes_, self.component_classes_ = classes, np.repeat(classes, counts)
            self.n_components_ = dict(zip(classes.tolist(), counts, strict=True))
            self.mixture_, self.result_ = mixture, mixture.result_
            self.priors_ = self._class_shares() if priors is None else priors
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
            The predicted labels, from `classes_`.
        """
        return self._predict(X, self._label_predictor())

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return each row's probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to classify, which may have missing cells.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Probabilities that sum to one in each row, in the order of `classes_`.
        """
        return self._predict(X, self._class_predictor(normalise))

    def predict_log_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the logs of :meth:`predict_proba`, which stay finite where that is zero.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to classify, which may have missing cells.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The log probabilities, in the order of `classes_`.
        """
        return self._predict(X, self._class_predictor(_log_normalise))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy on the rows that have a label.

        Parameters
        ----------
        X, y, sample_weight
            As in :meth:`fit`.

        Returns
        -------
        float
            The weighted share of those rows that are classified correctly.
        """
        classify = self._label_predictor()
        matrices = self.mixture_._schema.read(self, X)
        labels = PartialLabels(matrices, y, sample_weight, self.unlabelled)
        return labels.accuracy(matrices.map(classify), self.classes_)

    def bic(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the Bayesian information criterion of the rows and their labels.

        Parameters
        ----------
        X, y, sample_weight
            As in :meth:`fit`.

        Returns
        -------
        float
            The criterion; lower is better.

        See Also
        --------
        mlproj.ConstrainedGaussianMixture.bic : The criterion of a mixture.

        References
        ----------
        * Schwarz, G. (1978). "Estimating the dimension of a model."
        """
        check_is_fitted(self)
        matrices = self.mixture_._schema.read(self, X)
        labels = PartialLabels(matrices, y, sample_weight, self.unlabelled)
        data = _labelled_data(matrices, labels, self.classes_, is_lazy(X))
        return self.mixture_._criterion(
            "bic", with_class_owners(data, tuple(self.n_components_.values()))
        )

    @property
    def outliers_(self) -> np.ndarray:
        """Whether each training row was trimmed.

        Returns
        -------
        ndarray of bool of shape (n_samples,)
            True for the rows that `trim` left out. After a trimmed fit on Dask data, reading it
            raises an AttributeError.
        """
        check_is_fitted(self)
        if self.mixture_._fitted_trim and not hasattr(self.mixture_, "labels_"):
            raise AttributeError("A fit on Dask data keeps nothing for each row.")
        return self.mixture_.outliers_

    def constraint_report(self) -> pd.DataFrame:
        """Tabulate every limit at the fitted parameters.

        Returns
        -------
        DataFrame
            One row per limit, with the columns ``constraint``, ``value``, ``lower``, ``upper``,
            ``active`` and ``shadow_price``. The shadow price is the gain in mean log-likelihood per
            unit by which the limit is relaxed, in the limit's own units.

        See Also
        --------
        mlproj.inspection.constraint_path : Refit along a range of values of one limit.

        References
        ----------
        * Boyd, S. and Vandenberghe, L. (2004). *Convex Optimization*.
        """
        check_is_fitted(self)
        return self.mixture_.constraint_report()

    def _migrate(self, version: int) -> None:
        """Add the attributes that a model pickled in the older storage format ``version`` lacks."""
        if version < 4 and hasattr(self, "mixture_"):
            self.result_ = self.mixture_.result_
        if version < 5:
            self.columns, self.dof, self.shrinkage, self.priors = None, np.inf, 0, None
        if version < 5 and hasattr(self, "mixture_"):
            self.priors_ = self._class_shares()

    def _mixture_settings(self) -> dict[str, Any]:
        """Return the settings that the classifier hands on to its mixture, by name."""
        settings = self.get_params(deep=False)
        return {x: settings[x] for x in settings.keys() - _CLASSIFIER_ONLY_SETTINGS}

    def _check_settings(self) -> None:
        """Raise an error that names the first setting that is invalid whatever the data."""
        check_settings(ConstrainedMixture(**self._mixture_settings(), warm_start=self.warm_start))
        check_integer(self.max_components, "max_components", 1)
        if not pd.api.types.is_scalar(self.unlabelled):
            raise ValueError(f"unlabelled must be one value, such as -1; got {self.unlabelled!r}.")

    def _checked_priors(self, classes: np.ndarray) -> np.ndarray | None:
        """Return `priors` in the order of ``classes``, or None. Raise unless they sum to one."""
        if self.priors is None:
            return None
        return check_weights(self.priors, "priors", Axis("classes", classes))

    def _unfitted_mixture(self, schema: Schema) -> BaseMixture:
        """Return a mixture with the classifier's settings, which knows the columns in ``schema``.

        `n_components` and `warm_start` keep the mixture's defaults.
        """
        settings = self._mixture_settings()
        if schema.is_numeric and self.dof == np.inf:
            del settings["columns"], settings["dof"]
            template: BaseMixture = ConstrainedGaussianMixture(**settings)
        else:
            settings["columns"] = dict(zip(schema.names, schema.kinds, strict=True))
            template = ConstrainedMixture(**settings)
            template._schema_state = schema.state()
        copy_columns(self, template)
        return template

    def _read_training(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[Schema, Data, np.ndarray]:
        """Record X's columns, and return their kinds, the labelled rows and the classes of y."""
        if self.columns is None and holds_only_numbers(X):
            matrices = read_rows(self, X, reset=True, allow_nan=True)
            labels = PartialLabels(matrices, y, sample_weight, self.unlabelled)
            schema = Schema.of_numbers(column_names(self), self.n_features_in_)
        else:
            table = read_table(self, X, reset=True)
            labels = PartialLabels(table, y, sample_weight, self.unlabelled)
            weights = labels.weights or read_weights(table, None)
            arguments = column_names(self), self.n_features_in_, self.columns, self.constraints
            schema = choose_schema(table, weights, *arguments, numbers_are_continuous=True)
            matrices = table.as_matrices(partial(schema.encode, warns=False))
        classes = labels.classes()
        return schema, _labelled_data(matrices, labels, classes, is_lazy(X)), classes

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

    def _can_warm_start(self, component_classes: np.ndarray, schema: Schema) -> bool:
        """Tell whether `warm_start` is set and the last fit can start this one.

        It must have the same covariance type, the columns' kinds and levels in ``schema``, and the
        same class for each component (``component_classes``).
        """
        return bool(
            self.warm_start
            and hasattr(self, "mixture_")
            and self.component_classes_.tolist() == component_classes.tolist()
            and self.mixture_.covariance_type == self.covariance_type
            and (self.mixture_._schema.kinds, self.mixture_._schema.levels)
            == (schema.kinds, schema.levels)
        )

    def _class_predictor(
        self, finish: Callable[[np.ndarray], np.ndarray]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that maps n rows to ``finish`` of their log p(class, row).

        ``finish`` gets an (n_classes, n) array, in which each column may be off by a constant.
        """
        check_is_fitted(self)
        firsts = np.cumsum([0, *self.n_components_.values()])[:-1]
        shifts = np.log(np.maximum(self.priors_, TINY) / np.maximum(self._class_shares(), TINY))
        by_class = partial(
            _sum_components_by_class, firsts, np.where(self.priors_, shifts, -np.inf), finish
        )
        return self.mixture_._predictor(by_class, relative=True)

    def _class_shares(self) -> np.ndarray:
        """Return the sum of the fitted weights of each class's components."""
        owners = np.repeat(range(len(self.classes_)), list(self.n_components_.values()))
        return np.bincount(owners, self.mixture_.weights_)

    def _predict(self, X: ArrayLike, predictor: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Check X, and return ``predictor`` of its rows as the mixture reads them."""
        return self.mixture_._schema.predict(self, X, predictor)

    def _label_predictor(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function that maps a matrix to each row's likeliest class."""
        check_is_fitted(self)
        return self._class_predictor(partial(_likeliest_class, self.classes_))


def _sum_components_by_class(
    firsts: np.ndarray,
    shifts: np.ndarray,
    finish: Callable[[np.ndarray], np.ndarray],
    joint: np.ndarray,
) -> np.ndarray:
    """Add up the joint densities of each class's components, in logs, and apply ``finish``.

    ``joint`` is (n_components, n), and ``firsts`` is the number of each class's first component.
    ``shifts`` is the log of each class's prior over its fitted share, and is added.
    """
    by_class = joint if len(joint) == len(firsts) else np.logaddexp.reduceat(joint, firsts)
    return finish(by_class + shifts[:, None] if shifts.any() else by_class)


def _labelled_data(
    matrices: Partitions[np.ndarray], labels: PartialLabels, classes: np.ndarray, lazy: bool
) -> Data:
    """Return the rows with their weights, labelled by position in ``classes`` or -1."""
    return Data.weighted(matrices, labels.weights, lazy).with_labels(labels.positions(classes))


def _likeliest_class(classes: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """Return the class with the highest score in each column of the (n_classes, n) ``joint``."""
    return classes[joint.argmax(axis=0)]


def _log_normalise(joint: np.ndarray) -> np.ndarray:
    """Return (n, n_classes) log probabilities from (n_classes, n) log joint densities."""
    relative = joint - joint.max(axis=0)
    return (relative - np.log(np.exp(relative).sum(axis=0))).T
