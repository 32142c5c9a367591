"""The constrained Gaussian mixture, for tables of numbers."""

from __future__ import annotations

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mlproj.mixture._arguments import read_parameters
from mlproj.mixture._base import BaseMixture
from mlproj.mixture.model._structure import STRUCTURES
from mlproj.optimize import OptimizeResult


class ConstrainedGaussianMixture(BaseMixture):
    """A Gaussian mixture whose weights, means and covariances obey constraints.

    The fit is EM with a constrained M-step, so every iterate is feasible. The likelihood is not
    concave: the result is a local maximum, the best of `n_init` starts. NaN cells are taken to be
    missing at random. For text, counts, outliers or small clusters, see
    :class:`ConstrainedMixture`.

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
    shrinkage : float or "auto", default=0
        A number of imagined rows that pull the components' covariances and weights together, as in
        :class:`ConstrainedMixture`. 0 is plain maximum likelihood.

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
        the penalty of any `shrinkage` and the cost of any limits on the clusters' sizes.
    lower_bounds_ : list of float
        The same after each iteration, since the last at which a new floor lowered it.
    result_ : OptimizeResult
        `fun` is ``-lower_bound_``; `success`, `status`, `message` and `nit` describe the EM run.
        `collapsed`, `empty`, `duplicated` and `small` list such components, and `avoided_collapse`
        says if other starts were prone to collapse. `blurred` lists the columns that differ from
        each other by too little to resolve. `exact_e_step` is False if the cannot-links were too
        tangled to sum over. `engine_steps` counts the engine's steps over all starts and
        iterations; closed forms take none. `blocks` maps "weights", "means", "variances" and
        "sizes" to the engine's result in the last iteration, in scaled variables. A block of the
        M-step whose free optimum was feasible is left out.
    n_features_in_ : int
        The number of columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they were all strings.

    See Also
    --------
    mlproj.ConstrainedMixture : Also takes text and counts, and resists outliers.
    mlproj.ConstrainedMixtureClassifier : A classifier with components for each class.
    mlproj.mixture.select_mixture : Choose the number of components and the covariance model.
    sklearn.mixture.GaussianMixture : A Gaussian mixture without constraints.

    References
    ----------
    * Dempster, A. P., Laird, N. M. and Rubin, D. B. (1977). "Maximum likelihood from incomplete
      data via the EM algorithm."
    * Meng, X.-L. and Rubin, D. B. (1993). "Maximum likelihood estimation via the ECM algorithm: a
      general framework."
    * Celeux, G. and Govaert, G. (1995). "Gaussian parsimonious clustering models."
    * Ghahramani, Z. and Jordan, M. I. (1994). "Supervised learning from incomplete data via an EM
      approach."
    * Neykov, N., Filzmoser, P., Dimova, R. and Neytchev, P. (2007). "Robust fitting of mixtures
      using the trimmed likelihood estimator."

    Examples
    --------
    A third of the rows are in the lower cluster, but its weight may not fall below 0.4.

    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import OrderedMeans, WeightBounds
    >>> X = [[x] for x in [*range(20, 30), *range(5)]]
    >>> limits = [OrderedMeans(0), WeightBounds(lower=0.4)]
    >>> model = ConstrainedGaussianMixture(2, constraints=limits, random_state=0).fit(X)
    >>> model.weights_.round(2)
    array([0.4, 0.6])
    >>> model.predict([[3], [22]]).tolist()
    [0, 1]
    """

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
        shrinkage: float | str = 0,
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
        self.shrinkage = shrinkage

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
            A mixture that counts as fitted.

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

    def _migrate(self, version: int) -> None:
        """Add the attributes that a model pickled in the older storage format ``version`` lacks."""
        if version < 5:
            self.shrinkage = 0
        if version < 5 and hasattr(self, "means_"):
            self._fitted_dof, self._part_values = np.inf, []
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
        if version < 5 and hasattr(self, "result_"):
            self.result_.engine_steps = None
