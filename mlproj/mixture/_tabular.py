"""The constrained mixture for raw tables, with heavy tails and shrinkage."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mlproj._rows import Partitions, column_names, read_table, read_weights
from mlproj.mixture._base import BaseMixture
from mlproj.mixture.model._parts import Categorical, with_exact_zeros
from mlproj.mixture.table._kinds import choose_schema, read_requests
from mlproj.mixture.table._profile import profile
from mlproj.mixture.table._schema import CATEGORICAL, COUNT, ZERO_INFLATED


class ConstrainedMixture(BaseMixture):
    """Cluster a raw table of measurements, categories and counts, under constraints.

    Given its component, a row's continuous columns follow one multivariate Student t distribution,
    and its categorical and Poisson columns are independent. With only categorical columns this is
    latent class analysis. Heavy tails keep outliers from taking a component, and shrinkage keeps
    small clusters from overfitting. Missing cells are taken to be missing at random.

    Parameters
    ----------
    n_components : int, default=1
        The number of components.
    constraints : constraint, list or dict of constraints, default=None
        Mixture constraints from :mod:`mlproj.constraints`, in the units of `X`. Limits on means
        also take count columns. With a dict, ``constraints__<name>__<argument>`` can be tuned.
    columns : str or dict, default=None
        Maps names, glob patterns or indices to "continuous", "categorical", "count" (Poisson) or
        "zero-inflated" (zero with some probability, and otherwise continuous). One word is for all
        columns. By default text, categories, booleans and numbers with up to five values are
        categorical, amounts that are often exactly zero are zero-inflated, and the rest continuous.
    covariance_type : str, default="full"
        One of the models of :class:`ConstrainedGaussianMixture`, for the continuous columns.
    dof : float, default=5
        The degrees of freedom of the t distribution. Fewer give heavier tails, and ``np.inf`` is
        Gaussian.
    shrinkage : float or "auto", default="auto"
        The number of imagined rows that pull each covariance towards a shared one. The weights get
        a third as many each, and so do the discrete columns, spread as in the whole table. "auto"
        is 3 (d + 2) for d continuous columns, and 0 is plain maximum likelihood.
    trim, solver, tol, reg_covar, max_iter, n_init, init_params
        As in :class:`ConstrainedGaussianMixture`, with the same defaults.
    weights_init, means_init, precisions_init : array-like, default=None
        Starting values, in the shapes of `weights_`, `means_` and `covariances_`.
    random_state, warm_start, verbose
        As in :class:`ConstrainedGaussianMixture`. A warm start keeps the columns' kinds and levels.

    Attributes
    ----------
    columns_ : dict
        Each column's kind, by name or by position.
    weights_ : ndarray of shape (n_components,)
        The mixing weights.
    means_ : ndarray of shape (n_components, n_continuous)
        The centres of the continuous and zero-inflated columns, in the order of `X`. A
        zero-inflated column's is that of its cells that are not zero.
    covariances_, precisions_, precisions_cholesky_ : ndarray
        Of the same columns, shaped as in :class:`ConstrainedGaussianMixture`. With a finite `dof`
        they are scale matrices, and the covariance is ``dof / (dof - 2)`` times as large.
    probabilities_ : dict of DataFrame
        For each categorical column, the probability of each level (columns) in each component.
    rates_ : DataFrame
        The mean of each count column in each component.
    zero_probabilities_ : DataFrame
        The probability that each zero-inflated column is zero in each component.
    labels_ : ndarray of shape (n_samples,)
        Each training row's component, or -1 if it was trimmed. For Dask data it is not set, and
        :meth:`fit_predict` gives the same lazily.
    lower_bound_ : float
        The objective: the mean log-likelihood of the rows kept, less the penalty of `shrinkage` and
        the cost of any limits on sizes. :meth:`score` is the plain log-likelihood.
    outliers_, variance_floor_, component_labels_, n_parameters_, converged_, n_iter_, lower_bounds_
        As in :class:`ConstrainedGaussianMixture`.
    result_ : OptimizeResult
        As in :class:`ConstrainedGaussianMixture`. Its `blocks` may also have "levels" and "rates".
    n_features_in_ : int
        The number of columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they were all strings.

    See Also
    --------
    mlproj.ConstrainedGaussianMixture : The Gaussian mixture, for tables of numbers.
    mlproj.MixtureImputer : Fill missing cells from a mixture.
    mlproj.mixture.select_mixture : Choose the number of components and the covariance model.
    mlproj.inspection.ProfileDisplay : Draw how the clusters differ.

    References
    ----------
    * Dempster, A. P., Laird, N. M. and Rubin, D. B. (1977). "Maximum likelihood from incomplete
      data via the EM algorithm."
    * Peel, D. and McLachlan, G. J. (2000). "Robust mixture modelling using the t distribution."
    * Celeux, G. and Govaert, G. (1995). "Gaussian parsimonious clustering models."
    * Ghahramani, Z. and Jordan, M. I. (1994). "Supervised learning from incomplete data via an EM
      approach."

    Examples
    --------
    >>> import pandas as pd
    >>> from mlproj import ConstrainedMixture
    >>> from mlproj.constraints import OrderedMeans
    >>> X = pd.DataFrame({"age": [*range(20, 30), *range(50, 60)], "plan": ["a"] * 8 + ["b"] * 12})
    >>> model = ConstrainedMixture(2, constraints=OrderedMeans("age"), random_state=0).fit(X)
    >>> model.profile().round(2)
    component          0      1   all
    share of rows   0.50   0.50   1.0
    age            24.50  54.50  39.5
    plan = a        0.71   0.09   0.4
    plan = b        0.29   0.91   0.6
    """

    _always_labels = True

    def __init__(
        self,
        n_components: int = 1,
        *,
        constraints: object = None,
        columns: str | Mapping[Hashable, str] | None = None,
        covariance_type: str = "full",
        dof: float = 5.0,
        shrinkage: float | str = "auto",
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
        self.columns = columns
        self.covariance_type = covariance_type
        self.dof = dof
        self.shrinkage = shrinkage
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

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn that X may hold text."""
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        return tags

    @property
    def columns_(self) -> dict[Hashable, str]:
        """Each column's kind, by name or by position.

        Returns
        -------
        dict
            Maps each column to "continuous", "categorical", "count" or "zero-inflated".
        """
        check_is_fitted(self)
        return dict(zip(self._schema.names, self._schema.kinds, strict=True))

    @property
    def probabilities_(self) -> dict[Hashable, pd.DataFrame]:
        """For each categorical column, its probabilities as components by levels.

        Returns
        -------
        dict of DataFrame
            Maps each categorical column to a table whose rows sum to one.
        """
        columns, schema = self._level_probabilities(), self._schema
        return {
            schema.names[at]: self._by_component(own, schema.level_index(at))
            for at, own in zip(schema.levels, columns, strict=False)
        }

    @property
    def zero_probabilities_(self) -> pd.DataFrame:
        """The probability of a zero, as components by zero-inflated columns.

        Returns
        -------
        DataFrame
            A row for each component, and a column for each zero-inflated column of X.
        """
        flags = self._level_probabilities()[len(self._schema.levels) :]
        values = np.hstack([self.means_[:, :0], *(own[:, 1:] for own in flags)])
        return self._by_component(values, self._names_of(ZERO_INFLATED))

    @property
    def rates_(self) -> pd.DataFrame:
        """The Poisson means, as components by count columns.

        Returns
        -------
        DataFrame
            A row for each component, and a column for each count column of X.
        """
        check_is_fitted(self)
        names = self._names_of(COUNT)
        return self._by_component(self._parameters().indicators[:, : len(names)], names)

    def profile(self, standardize: bool = False) -> pd.DataFrame:
        """Tabulate how each cluster differs from the whole mixture, in fitted values.

        Parameters
        ----------
        standardize : bool, default=False
            Whether to give each entry's difference from "all", in standard deviations of the whole
            mixture, so that rows in different units can be compared.

        Returns
        -------
        DataFrame
            A column for each component, and "all" for their weighted mean. The first row has the
            weights. The others have each continuous column's centre, each count's rate and each
            level's probability, with the columns of `X` that separate the clusters best first. A
            zero-inflated column has its share of zeros, and its centre with the zeros included.

        See Also
        --------
        mlproj.inspection.ProfileDisplay : Draw this table as a heat map.
        """
        check_is_fitted(self)
        return profile(self._schema, self._parameters(), standardize)

    @property
    def _wanted_dof(self) -> float:
        """The `dof` setting."""
        return self.dof

    def _read_training(
        self, X: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[Partitions[np.ndarray], Partitions[np.ndarray] | None]:
        """Record X's columns, kinds and levels, and return its matrices and any weights."""
        table = read_table(self, X, reset=True)
        weights, names = read_weights(table, sample_weight), column_names(self)
        schema = choose_schema(
            table, weights, names, self.n_features_in_, self.columns, self.constraints
        )
        self._schema_state = schema.state()
        # Only a row without weight can hold a level that the schema does not know.
        matrices = table.as_matrices(partial(schema.encode, warns=False))
        return matrices, None if sample_weight is None else weights

    def _check_warm_start(self) -> None:
        """Raise a ValueError if the model's size, type or kinds of column have changed."""
        super()._check_warm_start()
        kinds = self._schema.kinds
        requests = read_requests(self.columns, column_names(self), len(kinds))
        for at, (kind, is_by_pattern) in requests.items():
            is_text = kinds[at] == CATEGORICAL and not self._schema.levels[at].is_numeric
            if kind != kinds[at] and not (is_by_pattern and is_text):
                raise ValueError(
                    f"Column {self._schema.names[at]!r} was {kinds[at]!r} in the previous fit, and "
                    f"warm_start keeps that. Set warm_start=False to make it {kind!r}."
                )

    def _level_probabilities(self) -> list[np.ndarray]:
        """Return the (k, n_levels) probabilities of each categorical column and zero flag."""
        check_is_fitted(self)
        parts = (x for x in self._parameters().parts if isinstance(x, Categorical))
        return [own for part in parts for own in part.by_column()]

    def _names_of(self, kind: str) -> pd.Index:
        """Return the names of the columns of this kind."""
        return pd.Index(self._schema.names_at(self._schema.positions(kind)), tupleize_cols=False)

    @staticmethod
    def _by_component(values: np.ndarray, labels: pd.Index) -> pd.DataFrame:
        """Return a copy of (k, m) rates or probabilities as a table with these column labels."""
        return pd.DataFrame(with_exact_zeros(values), columns=labels).rename_axis("component")
