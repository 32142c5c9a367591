"""The fit that all mixtures share, from checked settings to fitted attributes."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from mlproj._core import ReportRow, VersionedMixin, atomic_fit, report_frame
from mlproj._kernels import _covariance
from mlproj._rows import (
    Partitions,
    column_names,
    is_lazy,
    read_rows,
    read_weights,
    single_threaded_blas,
)
from mlproj.constraints._base import name_constraints
from mlproj.constraints._tuning import ConstraintParamsMixin
from mlproj.mixture._arguments import check_settings
from mlproj.mixture._density import MixtureDensity
from mlproj.mixture._planning import best_run, run_from
from mlproj.mixture._setup import Setup, set_up
from mlproj.mixture.em._diagnosis import check_rows_are_possible, fit_warnings, summarise
from mlproj.mixture.em._loop import EMRun
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._known import Known
from mlproj.mixture.estep._labelling import label_rows
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.mstep._freedom import count_free_parameters
from mlproj.mixture.mstep._maximization import Estimate
from mlproj.mixture.starts._search import Screening


class BaseMixture(VersionedMixin, ConstraintParamsMixin, MixtureDensity):
    """A mixture that can be fitted. A subclass has the constructor, and says how X is read."""

    # Whether `labels_` is set even where it equals `predict`.
    _always_labels: ClassVar[bool] = False
    # `select_mixture` sets this for the length of one fit.
    _screening: Screening | None = None

    n_components: int
    constraints: object
    covariance_type: str
    shrinkage: float | str
    trim: float
    solver: str
    tol: float
    reg_covar: float | str
    max_iter: int
    n_init: int | str
    init_params: str
    weights_init: ArrayLike | None
    means_init: ArrayLike | None
    precisions_init: ArrayLike | None
    warm_start: bool
    verbose: int
    labels_: np.ndarray

    @property
    def _wanted_dof(self) -> float:
        """The degrees of freedom to fit with, which by default are a Gaussian's."""
        return np.inf

    def _read_training(
        self, X: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[Partitions[np.ndarray], Partitions[np.ndarray] | None]:
        """Record X's columns, and return its matrices and any weights. By default X is numbers."""
        matrices = read_rows(self, X, reset=True, allow_nan=True)
        return matrices, None if sample_weight is None else read_weights(matrices, sample_weight)

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        must_link: ArrayLike | None = None,
        cannot_link: ArrayLike | None = None,
    ) -> Self:
        """Fit the mixture.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The data. A DataFrame lets constraints refer to columns by name.
        y : ignored
            Present for scikit-learn's conventions.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of two counts as two copies of the row.
        labels : array-like of shape (n_samples,), default=None
            Each row's known component, or -1 or NaN where it is unknown. Text is numbered in sorted
            order, and categories in their own.
        must_link : array-like of shape (n_links, 2) or (n_samples,), default=None
            Rows that share a component: pairs of row positions, or a group for each row, with -1
            or NaN for none. Use groups in cross-validation, where pairs would name other rows.
        cannot_link : array-like of shape (n_links, 2) or (n_samples,), default=None
            Rows that may not share a component, in the same forms. All rows of a group differ.

        Returns
        -------
        self
            The fitted mixture.

        Raises
        ------
        InfeasibleConstraintsError
            If the constraints, or the links and labels, contradict each other.
        NoRoomError
            If the search for a way to obey them gives up.
        """
        with atomic_fit(self), single_threaded_blas():
            check_settings(self)
            known, k = Known(labels, must_link, cannot_link), self.n_components
            if self.warm_start and hasattr(self, "weights_"):
                self._check_warm_start()
                data = self._read(X, sample_weight, known)
                self._fit(data, start=self._with_group_weights(self._parameters(), data))
            else:
                matrices, weights = self._read_training(X, sample_weight)
                self._fit(Data.read(matrices, weights, is_lazy(X), known, k, None, reset=True))
            # As in scikit-learn, max_iter=0 asks for the start alone.
            for message in fit_warnings(self.result_, column_names(self)) if self.max_iter else []:
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            if known.links and not hasattr(self, "labels_"):
                self.labels_ = self.predict(X).astype(np.int32)
        return self

    def fit_predict(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        must_link: ArrayLike | None = None,
        cannot_link: ArrayLike | None = None,
    ) -> np.ndarray:
        """Fit the mixture and label the same rows.

        Parameters
        ----------
        X, y, sample_weight, labels, must_link, cannot_link
            As in :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            Each row's likeliest component among those that `labels`, the links and `ClusterSize`
            allow, or -1 if it was trimmed.
        """
        self.fit(X, y, sample_weight, labels, must_link, cannot_link)
        if is_lazy(X) and (self.trim or labels is not None):
            return self._trimmed_labels(X, sample_weight, labels).astype(np.intp)
        return self.labels_.astype(np.intp) if hasattr(self, "labels_") else self.predict(X)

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
        if self._fitted_trim and not hasattr(self, "labels_"):
            raise AttributeError(
                "A fit on Dask data keeps nothing for each row. For the trimmed rows, use "
                "fit_predict(X) == -1, which is lazy."
            )
        return self.labels_ < 0 if hasattr(self, "labels_") else np.zeros(self._n_rows, dtype=bool)

    def constraint_report(self) -> pd.DataFrame:
        """Tabulate every limit at the fitted parameters.

        Returns
        -------
        DataFrame
            One row per limit, with the columns `constraint`, `value`, `lower`, `upper`, `active`
            and `shadow_price`. The shadow price is the gain in mean log-likelihood per unit by
            which the limit is relaxed, in the limit's own units.

        See Also
        --------
        mlproj.inspection.constraint_path : Refit along a range of values of one limit.

        References
        ----------
        * Boyd, S. and Vandenberghe, L. (2004). *Convex Optimization*.

        Examples
        --------
        >>> from mlproj import ConstrainedGaussianMixture
        >>> from mlproj.constraints import OrderedMeans, WeightBounds
        >>> X = [[x] for x in [*range(20, 30), *range(5)]]
        >>> limits = [OrderedMeans(0), WeightBounds(lower=0.4)]
        >>> model = ConstrainedGaussianMixture(2, constraints=limits, random_state=0).fit(X)
        >>> model.constraint_report()[["constraint", "value", "active", "shadow_price"]].round(2)
                                  constraint  value  active  shadow_price
        0  OrderedMeans[component 1 - 0, x0]   22.5   False          0.00
        1          WeightBounds[component 0]    0.4    True          0.28
        2          WeightBounds[component 1]    0.6   False          0.00
        """
        check_is_fitted(self)
        return report_frame(self._report_rows)

    def _fit(
        self,
        data: Data,
        start: Parameters | None = None,
        guesses: Mapping[int, Parameters] | None = None,
    ) -> None:
        """Fit to checked data and set the fitted attributes, without issuing warnings.

        EM runs once from ``start`` if that is given, and otherwise from several starts. The first
        of those uses ``guesses``, which maps class numbers to mixtures fitted to that class alone.
        """
        setup = set_up(self, data)
        if start is None:
            run = best_run(self, setup, data, guesses or {}, self._screening)
        else:
            run = run_from(setup, start)
        check_rows_are_possible(run)
        run.certify()
        self._store(run, setup, data)

    def _check_warm_start(self) -> None:
        """Raise a ValueError if the model's size or type has changed since the previous fit."""
        if len(self.weights_) != self.n_components or self._fitted_type != self.covariance_type:
            raise ValueError(
                "warm_start needs the n_components and covariance_type of the previous fit. "
                "Set warm_start=False to change them."
            )

    def _store(self, run: EMRun, setup: Setup, data: Data) -> None:
        """Set every fitted attribute from a finished run of EM, after its `certify` was called.

        ``setup`` and the training ``data`` are those that the run was built from.
        """
        estimate, self._draw_weights = run.step, None
        if run.statistics is not None and run.statistics.draws is not None:
            # EM counted each must-link group once. `weights_` is for new rows, so it counts rows.
            self._draw_weights = estimate.parameters.weights
            estimate = run.em.maximizer.with_weights(estimate, run.statistics.shares)
        self._store_model(run, estimate.parameters, setup)
        self._store_convergence(run, setup)
        self._store_labels(run, data)
        self._report_rows = self._constraint_report_rows(run, estimate, data)

    def _store_model(self, run: EMRun, parameters: Parameters, setup: Setup) -> None:
        """Store ``parameters``, with the redundant columns that ``setup`` dropped put back.

        The variance floors, trim and count of free parameters of ``run`` are stored for `bic`.
        """
        expectation, maximizer, aside = run.em.expectation, run.em.maximizer, setup.set_aside
        floors = aside.floors
        floors[aside.kept] = run.step.floors.max(axis=0)
        self._store_parameters(aside.extend(parameters), aside.redundant, floors)
        if (floored := maximizer.under_all_floors(run.step)) is not None:
            self._floored_covariances = aside.extend(floored).covariances
        self._fitted_trim, self._credits = expectation.trim, setup.missing_log_densities
        fixed_sizes = [] if expectation.sizes is None else expectation.sizes.fixed_clusters()
        self.n_parameters_ = count_free_parameters(maximizer, fixed_sizes)

    def _store_convergence(self, run: EMRun, setup: Setup) -> None:
        """Set `lower_bound_`, `lower_bounds_`, `n_iter_`, `result_` and `converged_` from a run.

        The log-likelihood of the redundant columns that ``setup`` dropped is added back.
        """
        self.lower_bound_ = run.history[-1] + setup.offset
        self.lower_bounds_ = [
            value + setup.offset for value in run.history[run.monotone_from or 1 :]
        ]
        self.n_iter_ = run.n_iter
        blurred = self._schema.continuous[setup.set_aside.blurred]
        self.result_ = summarise(run, self.lower_bound_, blurred)
        self.converged_ = self.result_.success

    def _store_labels(self, run: EMRun, data: Data) -> None:
        """Set `labels_` to each training row's component, or to -1 if it was trimmed.

        It is left unset for Dask data and, unless `_always_labels`, if no trim, label, link or size
        limit can make it differ from `predict`. The row count and `component_labels_` are stored
        too.
        """
        expectation = run.em.expectation
        self._n_rows, self.component_labels_ = data.n_rows, data.label_names
        self.__dict__.pop("labels_", None)
        may_differ = self.trim or expectation.sizes or data.has_labels or data.links
        if not data.is_lazy and (may_differ or self._always_labels):
            self.labels_ = label_rows(expectation, run.step.parameters, run.evaluation)

    def _constraint_report_rows(
        self, run: EMRun, estimate: Estimate, data: Data
    ) -> list[ReportRow]:
        """Return the lines of `constraint_report`, in the order of `constraints`.

        They give each limit's value and shadow price at ``estimate``, the final M-step of ``run``.
        The row weights of ``data`` serve the limits on cluster sizes.
        """
        report, sizes = run.em.maximizer.report(estimate), run.em.expectation.sizes
        if sizes is not None and (prices := run.evaluation.prices) is not None:
            report += sizes.report(prices, self.labels_, data.whole().weights)
        names = list(name_constraints(self.constraints))
        return [line for _, line in sorted(report, key=lambda x: names.index(x[0]))]

    def _store_parameters(
        self, parameters: Parameters, set_aside: np.ndarray, floors: np.ndarray
    ) -> None:
        """Set `weights_`, `means_`, `covariances_` and the precisions, in their public shapes.

        ``set_aside`` lists the columns that EM left out as redundant, and ``floors`` becomes
        `variance_floor_`.
        """
        self._fitted_type = str(self.covariance_type)
        self._set_aside, self.variance_floor_, self._floored_covariances = set_aside, floors, None
        fitted_column = min(np.setdiff1d(np.arange(len(floors)), set_aside), default=0)
        publish = partial(self._structure.to_public_shape, column=fitted_column)
        self._fitted_dof, self._part_values = parameters.dof, [x.values for x in parameters.parts]
        self.weights_ = parameters.weights
        self.means_ = parameters.means
        self.covariances_ = publish(parameters.covariances)
        self.precisions_ = publish(_covariance.squares(parameters.factors))
        self.precisions_cholesky_ = publish(parameters.factors)
