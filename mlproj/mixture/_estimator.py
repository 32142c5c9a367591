"""The scikit-learn interface to the constrained mixture."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from mlproj._core import ReportRow, VersionedMixin, atomic_fit, report_frame
from mlproj._kernels import _covariance
from mlproj._rows import column_names, is_lazy, single_threaded_blas
from mlproj.constraints._base import name_constraints
from mlproj.constraints._tuning import ConstraintParamsMixin
from mlproj.mixture._arguments import check_settings, read_parameters
from mlproj.mixture._density import MixtureDensity
from mlproj.mixture._planning import best_run, run_from
from mlproj.mixture._setup import Setup, set_up
from mlproj.mixture.em._diagnosis import fit_warnings, summarise
from mlproj.mixture.em._loop import EMRun
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._known import Known
from mlproj.mixture.estep._labelling import label_rows
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.model._structure import STRUCTURES
from mlproj.mixture.mstep._freedom import count_free_parameters
from mlproj.mixture.mstep._maximization import Estimate
from mlproj.optimize import OptimizeResult


class ConstrainedGaussianMixture(VersionedMixin, ConstraintParamsMixin, MixtureDensity):
    """A Gaussian mixture whose weights, means and covariances obey constraints.

    The fit is EM with a constrained M-step, so every iterate is feasible. The likelihood is not
    concave: the result is a local maximum, the best of `n_init` starts. NaN cells are taken to be
    missing at random.

    Parameters
    ----------
    n_components : int, default=1
        The number of components.
    constraints : constraint, list or dict of constraints, default=None
        Mixture constraints from :mod:`mlproj.constraints`, in the units of `X`. With a dict,
        ``constraints__<name>__<argument>`` is a parameter that can be tuned.
    covariance_type : str, default="full"
        "full", "tied", "diag" or "spherical", as in :class:`sklearn.mixture.GaussianMixture`, or
        one of mclust's 14 codes: "EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE",
        "VVE", "EEV", "VEV", "EVV" and "VVV". The letters say whether the components' volumes,
        shapes and orientations are equal, variable or those of the identity.
    trim : float, default=0
        The share of rows to leave out as least likely: ``floor(n * (1 - trim))`` are kept.
    solver : {"rosen", "rosen-classic", "zabotin"}, default="rosen"
        The method of :func:`mlproj.optimize.minimize` that solves the constrained blocks, and
        finds the prices for `ClusterSize`.
    tol : float, default=1e-6
        EM stops when an iteration changes the mean log-likelihood by less than this.
    reg_covar : "auto" or float, default="auto"
        A number is added to the diagonal of each covariance before the constraints are applied.
        A positive one gives scikit-learn's plain iteration, with no acceleration, and a large one
        can make the likelihood fall. "auto" adds at most 1e-12 of each column's variance, gives
        columns that repeat values a `variance_floor_`, and sets redundant columns aside.
    max_iter : int, default=1000
        The most EM iterations for each start.
    n_init : "auto" or int, default="auto"
        The number of starts. "auto" is one of each kind in `init_params`, or a single start when
        `means_init` is given or the rows can be split in only one way. Starts are compared on a
        sample if there are more than 20,000 rows, and the best are repaired by moving components.
        There is no repair from a given start, or with ``n_init=1`` and a named `init_params`.
    init_params : {"auto", "kmeans", "k-means++", "random", "random_from_data"}, default="auto"
        How starts are made. "auto" cycles through ten kinds: k-means and random choices of rows,
        on the raw, scaled and whitened data.
    weights_init : array-like of shape (n_components,), default=None
        Starting weights. Like the next two, they are moved to satisfy the constraints.
    means_init : array-like of shape (n_components, n_features), default=None
        Starting means.
    precisions_init : array-like, default=None
        Starting inverse covariances, in the shape of `covariances_`.
    random_state : int, RandomState or None, default=None
        Seeds the starts and :meth:`sample`.
    warm_start : bool, default=False
        Whether to start from the previous fit, if there is one, and from nothing else.
    verbose : int, default=0
        1 prints a line for each start and about one a second, and 2 one for each iteration.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        The mixing weights. Every row counts in them, linked or not.
    means_ : ndarray of shape (n_components, n_features)
        The means.
    covariances_ : ndarray
        Of shape (n_features, n_features) if "tied", (n_components, n_features) if "diag",
        (n_components,) if "spherical", and otherwise (n_components, n_features, n_features).
    precisions_, precisions_cholesky_ : ndarray
        The inverse covariances and their upper triangular factors, in the same shape.
    labels_ : ndarray of shape (n_samples,)
        Each training row's component, or -1 if it was trimmed. Set only where it can differ from
        :meth:`predict`: with `trim`, `labels`, links or `ClusterSize`. For Dask data it is not set,
        and :meth:`fit_predict` gives the same lazily.
    outliers_ : ndarray of shape (n_samples,)
        Whether each training row was trimmed.
    variance_floor_ : ndarray of shape (n_features,)
        The highest floor that ``reg_covar="auto"`` gave any component's variance in each column. It
        is zero where no component could collapse, as in a continuous column.
    component_labels_ : ndarray or None
        The label of each component in turn, if `labels` was text or categories.
    n_parameters_ : int
        The number of free parameters. Held values do not count.
    converged_ : bool
        Whether the best start met `tol` and the engine solved its last blocks.
    n_iter_ : int
        The EM iterations of the best start.
    lower_bound_ : float
        The objective at the returned parameters: the mean log-likelihood of the rows kept, less
        the cost of any limits on the clusters' sizes.
    lower_bounds_ : list of float
        The same after each iteration, since the last at which a new floor lowered it.
    result_ : OptimizeResult
        `fun` is ``-lower_bound_``; `success`, `status`, `message` and `nit` describe the EM run.
        `collapsed`, `empty`, `duplicated` and `small` list such components, and `avoided_collapse`
        says if other starts were prone to collapse. `blurred` lists the columns that differ from
        each other by too little to resolve. `exact_e_step` is False if the cannot-links were too
        tangled to sum over. `blocks` maps "weights", "means", "variances" and "sizes" to the
        engine's result in the last iteration, in scaled variables. A block of the M-step whose
        free optimum was feasible is left out.
    n_features_in_ : int
        The number of columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if they were all strings.

    Examples
    --------
    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import OrderedMeans, WeightBounds
    >>> X = [[x] for x in [*range(20, 30), *range(5)]]
    >>> limits = [OrderedMeans(0), WeightBounds(lower=0.4)]
    >>> model = ConstrainedGaussianMixture(2, constraints=limits, random_state=0).fit(X)
    >>> model.weights_
    array([0.4, 0.6])
    """

    labels_: np.ndarray
    n_features_in_: int

    def __init__(
        self,
        n_components: int = 1,
        *,
        constraints: object = None,
        covariance_type: str = "full",
        trim: float = 0.0,
        solver: str = "rosen",
        tol: float = 1e-6,
        reg_covar: float | str = "auto",
        max_iter: int = 1000,
        n_init: int | str = "auto",
        init_params: str = "auto",
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        random_state: int | np.random.RandomState | None = None,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.constraints = constraints
        self.covariance_type = covariance_type
        self.trim = trim
        self.solver = solver
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose

    @classmethod
    def from_parameters(
        cls,
        weights: ArrayLike,
        means: ArrayLike,
        covariances: ArrayLike,
        covariance_type: str = "full",
        *,
        random_state: int | np.random.RandomState | None = None,
    ) -> Self:
        """Return a mixture with these parameters, ready to predict, score, impute and sample.

        It has no attribute that describes a run of EM. :meth:`fit` starts anew unless `warm_start`
        is set.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            Non-negative weights that sum to 1.
        means : array-like of shape (n_components, n_features)
            The means. A DataFrame names the columns.
        covariances : array-like
            In the shape of `covariances_`. They must follow `covariance_type`.
        covariance_type, random_state
            As in the constructor.

        Returns
        -------
        ConstrainedGaussianMixture

        Examples
        --------
        >>> from mlproj import ConstrainedGaussianMixture
        >>> model = ConstrainedGaussianMixture.from_parameters([1], [[0, 0]], [[[4, 2], [2, 4]]])
        >>> model.impute([[3, float("nan")]])
        array([[3. , 1.5]])
        """
        mixture = cls(covariance_type=covariance_type, random_state=random_state)
        parameters = read_parameters(mixture, weights, means, covariances)
        k, d = parameters.means.shape
        mixture.n_components = k
        mixture._store_parameters(parameters, np.arange(0), np.zeros(d))
        mixture.n_parameters_ = k - 1 + k * d + STRUCTURES[covariance_type].count_parameters(k, d)
        mixture._fitted_trim, mixture._credits, mixture._n_rows = 0.0, 0.0, 0
        mixture.component_labels_, mixture._report_rows, mixture._draw_weights = None, [], None
        return mixture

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
            warm = self.warm_start and hasattr(self, "weights_")
            known = Known(labels, must_link, cannot_link)
            data = Data.read(self, X, sample_weight, known, self.n_components, reset=not warm)
            self._fit(data, start=self._warm_start_parameters(data) if warm else None)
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
        """Fit the mixture and label the same rows. The arguments are those of :meth:`fit`.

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
        """Whether each training row was trimmed."""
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
            run = best_run(self, setup, data, guesses or {})
        else:
            run = run_from(setup, asdict(start))
        run.certify()
        self._store(run, setup, data)

    def _warm_start_parameters(self, data: Data) -> Parameters:
        """Return the previous fit's parameters, or raise if the model's size or type changed."""
        if len(self.weights_) != self.n_components or self._fitted_type != self.covariance_type:
            raise ValueError(
                "warm_start needs the n_components and covariance_type of the previous fit. "
                "Set warm_start=False to change them."
            )
        return self._with_group_weights(self._parameters(), data)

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
        self.result_ = summarise(run, self.lower_bound_, setup.set_aside.blurred)
        self.converged_ = self.result_.success

    def _store_labels(self, run: EMRun, data: Data) -> None:
        """Set `labels_` to each training row's component, or to -1 if it was trimmed.

        It is left unset for Dask data, and if no trim, label, link or size limit can make it differ
        from `predict`. The row count and `component_labels_` are always stored.
        """
        expectation = run.em.expectation
        self._n_rows, self.component_labels_ = data.n_rows, data.label_names
        self.__dict__.pop("labels_", None)
        if not data.is_lazy and (self.trim or expectation.sizes or data.has_labels or data.links):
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
        fitted_column = np.setdiff1d(np.arange(len(floors)), set_aside)[0]
        publish = partial(STRUCTURES[self._fitted_type].to_public_shape, column=fitted_column)
        self.weights_ = parameters.weights
        self.means_ = parameters.means
        self.covariances_ = publish(parameters.covariances)
        self.precisions_ = publish(_covariance.squares(parameters.factors))
        self.precisions_cholesky_ = publish(parameters.factors)

    def _migrate(self, version: int) -> None:
        """Add the attributes that a model pickled in the older storage format ``version`` lacks."""
        if version < 2 and hasattr(self, "means_"):
            self._set_aside, self.variance_floor_ = np.arange(0), np.zeros(self.means_.shape[1])
            self.component_labels_ = None
            self.result_.duplicated = []
        if version < 3 and hasattr(self, "result_"):
            self.result_.exact_e_step = True
        if version < 4 and hasattr(self, "means_"):
            self._draw_weights = self._floored_covariances = None
        if version < 4 and hasattr(self, "result_"):
            self.result_ = OptimizeResult(self.result_, small=[], blurred=[])
