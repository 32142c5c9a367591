"""The scikit-learn interface to the constrained mixture."""

from __future__ import annotations

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from mlproj._rows import single_threaded_blas
from mlproj._validation import atomic_fit, check_sample_weight, check_X
from mlproj.constraints._base import (
    ConstraintParamsMixin,
    as_numbers,
    check_number,
    name_constraints,
    report_frame,
)
from mlproj.constraints._mixture_limits import Layout
from mlproj.mixture import _covariance as covariance
from mlproj.mixture import _likelihood as likelihood
from mlproj.mixture._em import EM, Run
from mlproj.mixture._likelihood import Parameters
from mlproj.mixture._maximization import Maximizer
from mlproj.mixture._starts import RECIPES, Sample, make_starts
from mlproj.optimize import Status
from mlproj.optimize._minimize import METHODS

# Outside this range a column's variance, or its inverse, is near the end of floating point.
_MIN_VARIANCE, _MAX_VARIANCE = 1e-280, 1e280


class ConstrainedGaussianMixture(ConstraintParamsMixin, DensityMixin, BaseEstimator):
    """A Gaussian mixture whose weights, means and covariances obey constraints.

    The fit is EM with a constrained M-step, so every iterate is feasible. The likelihood is not
    concave: the result is a local maximum, the best of `n_init` starts.

    Parameters
    ----------
    n_components : int, default=1
        The number of components.
    constraints : constraint, list or dict of constraints, default=None
        Mixture constraints from :mod:`mlproj.constraints`, in the units of `X`. With a dict,
        ``constraints__<name>__<argument>`` is a parameter that can be tuned.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
        As in :class:`sklearn.mixture.GaussianMixture`.
    solver : {"rosen", "rosen-classic", "zabotin"}, default="rosen"
        The method of :func:`mlproj.optimize.minimize` that solves the constrained blocks.
    tol : float, default=1e-6
        EM stops when an iteration changes the mean log-likelihood by less than this.
    reg_covar : "auto" or float, default="auto"
        Added to the diagonal of each covariance before the constraints are applied. "auto" is
        1e-12 times each column's variance. A large number can make the likelihood fall.
    max_iter : int, default=1000
        The most EM iterations for each start.
    n_init : "auto" or int, default="auto"
        The number of starts. "auto" is one of each kind in `init_params`, or a single start when
        `means_init` is given. On more than 20,000 rows, starts may be compared on a sample, and
        the best is then run on all rows.
    init_params : {"auto", "kmeans", "k-means++", "random", "random_from_data"}, default="auto"
        How starts are made. "auto" cycles through five kinds: k-means on the raw, scaled and
        whitened data, and two choices of random rows as centres.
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
        1 prints a line for each start, and 2 also for each iteration.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        The mixing weights.
    means_ : ndarray of shape (n_components, n_features)
        The means.
    covariances_ : ndarray
        Of shape (n_components, n_features, n_features) if "full", (n_features, n_features) if
        "tied", (n_components, n_features) if "diag" and (n_components,) if "spherical".
    precisions_, precisions_cholesky_ : ndarray
        The inverse covariances and their upper triangular factors, in the same shape.
    converged_ : bool
        Whether the best start met `tol` and the engine solved its last blocks.
    n_iter_ : int
        The EM iterations of the best start.
    lower_bound_ : float
        The mean log-likelihood of the training rows under the returned parameters.
    lower_bounds_ : list of float
        The same after each iteration.
    result_ : OptimizeResult
        `fun` is ``-lower_bound_``; `success`, `status`, `message` and `nit` describe the EM run.
        `blocks` maps "weights", "means" and "variances" to the engine's result in the last
        M-step, in scaled variables. A block whose free optimum was feasible is left out.
    n_features_in_ : int
        The number of columns seen in :meth:`fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if they were all strings.

    Examples
    --------
    >>> from mlproj import ConstrainedGaussianMixture
    >>> from mlproj.constraints import OrderedMeans, WeightBounds
    >>> X = [[9.0], [10.0], [11.0], [12.0], [0.0], [2.0]]
    >>> limits = [OrderedMeans(0), WeightBounds(lower=0.4)]
    >>> model = ConstrainedGaussianMixture(2, constraints=limits, random_state=0).fit(X)
    >>> model.weights_
    array([0.4, 0.6])
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        constraints: Any = None,
        covariance_type: str = "full",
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

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the mixture.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The data. A DataFrame lets constraints refer to columns by name.
        y : ignored
            Present for scikit-learn's conventions.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of two counts as two copies of the row.

        Returns
        -------
        self
            The fitted mixture.

        Raises
        ------
        InfeasibleConstraintsError
            If the constraints contradict each other.
        """
        with atomic_fit(self), single_threaded_blas():
            self._check_settings()
            warm = self.warm_start and hasattr(self, "converged_")
            X = check_X(self, X, reset=not warm, min_samples=2)
            weights = check_sample_weight(sample_weight, len(X))
            n_rows = len(X) if weights is None else np.count_nonzero(weights)
            if n_rows < self.n_components:
                raise ValueError(
                    f"Expected n_samples >= n_components, but got n_components={self.n_components} "
                    f"and n_samples={n_rows} with a positive weight."
                )
            if weights is not None:
                weights = weights / weights.max()
            maximizer = self._make_maximizer(X, weights)
            em = EM(X, weights, maximizer, self.tol, self.max_iter, self.verbose)
            run = self._resume(em) if warm else self._search(em)
            self._store(run, maximizer)
            self._warn(run)
        return self

    def fit_predict(
        self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> np.ndarray:
        """Fit the mixture and label the same rows. The arguments are those of :meth:`fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            Each row's likeliest component.
        """
        return self.fit(X, y, sample_weight).predict(X)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return each row's likeliest component.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to label.

        Returns
        -------
        ndarray of shape (n_samples,)
            Component numbers.
        """
        return likelihood.likeliest_components(self._check_rows(X), self._parameters())

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return the probability that each row came from each component.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to assign.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            Probabilities that sum to one in each row.
        """
        return likelihood.posterior_probabilities(self._check_rows(X), self._parameters())

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return the log density at each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to score.

        Returns
        -------
        ndarray of shape (n_samples,)
            Log densities.
        """
        return likelihood.log_densities(self._check_rows(X), self._parameters())

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean log-likelihood. The arguments are those of :meth:`fit`.

        Returns
        -------
        float
            The weighted mean of the log densities; higher is better.
        """
        total, n_rows = self._total_log_likelihood(X, sample_weight)
        return total / n_rows

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the Bayesian information criterion. Held values do not count as parameters.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The data.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.

        Returns
        -------
        float
            The criterion; lower is better.
        """
        total, n_rows = self._total_log_likelihood(X, sample_weight)
        return float(self._n_free_parameters * np.log(n_rows) - 2 * total)

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Akaike's information criterion. The arguments are those of :meth:`bic`.

        Returns
        -------
        float
            The criterion; lower is better.
        """
        total, _ = self._total_log_likelihood(X, sample_weight)
        return 2 * self._n_free_parameters - 2 * total

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows from the mixture, grouped by component.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
            The rows.
        y : ndarray of shape (n_samples,)
            The component that each came from.
        """
        check_is_fitted(self)
        _check_integer(n_samples, "n_samples", 1)
        rng, parameters = check_random_state(self.random_state), self._parameters()
        counts = rng.multinomial(n_samples, parameters.weights)
        parts = []
        for mean, spread, count in zip(
            parameters.means, parameters.covariances, counts, strict=True
        ):
            noise = rng.standard_normal((count, len(mean)))
            if self._structure.diagonal:
                parts.append(mean + noise * np.sqrt(spread))
            else:
                parts.append(mean + noise @ np.linalg.cholesky(spread).T)
        return np.vstack(parts), np.repeat(np.arange(len(counts)), counts)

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

    def _check_settings(self) -> None:
        _check_integer(self.n_components, "n_components", 1)
        _check_integer(self.max_iter, "max_iter", 0)
        _check_integer(self.verbose, "verbose", 0)
        check_number(self.tol, "tol", minimum=0)
        if not _is_auto(self.n_init):
            _check_integer(self.n_init, "n_init, unless 'auto',", 1)
        if not _is_auto(self.reg_covar):
            check_number(self.reg_covar, "reg_covar, unless 'auto',", minimum=0)
        if not isinstance(self.warm_start, bool | np.bool_):
            raise ValueError(f"warm_start must be True or False; got {self.warm_start!r}.")
        for name, choices in (
            ("covariance_type", list(covariance.STRUCTURES)),
            ("init_params", list(RECIPES)),
            ("solver", list(METHODS)),
        ):
            value = getattr(self, name)
            if not isinstance(value, str) or value not in choices:
                raise ValueError(f"{name} must be one of {choices}; got {value!r}.")

    def _make_maximizer(self, X: np.ndarray, weights: np.ndarray | None) -> Maximizer:
        with np.errstate(over="ignore", invalid="ignore"):
            centre, variances = likelihood.column_moments(X, weights)
        usable = (variances == 0) | ((variances > _MIN_VARIANCE) & (variances < _MAX_VARIANCE))
        if not usable.all():
            raise ValueError(
                f"The variance of columns {np.flatnonzero(~usable).tolist()} is too large or too "
                "small for floating point. Rescale them."
            )
        structure = covariance.STRUCTURES[self.covariance_type]
        layout = Layout(
            structure.eigenvalue_variables(self.n_components, X.shape[1]),
            structure.diagonal,
            getattr(self, "feature_names_in_", None),
        )
        ridge = None if _is_auto(self.reg_covar) else float(self.reg_covar)
        named = name_constraints(self.constraints)
        return Maximizer(named, structure, layout, centre, variances, ridge, self.solver)

    def _resume(self, em: EM) -> Run:
        if len(self.weights_) != self.n_components or self._structure != em.maximizer.structure:
            raise ValueError(
                "warm_start needs the n_components and covariance_type of the previous fit. "
                "Set warm_start=False to change them."
            )
        return em.best_run([em.maximizer.project(self._parameters())])

    def _search(self, em: EM) -> Run:
        maximizer, rng = em.maximizer, check_random_state(self.random_state)
        given = self._given_start(maximizer.structure)
        if given.keys() == {"weights", "means", "covariances"}:
            return em.best_run([maximizer.project(Parameters(**given))])

        recipes = RECIPES[self.init_params]
        if not _is_auto(self.n_init):
            n_starts = int(self.n_init)
        else:
            n_starts = 1 if "means" in given or self.n_components == 1 else len(recipes)
        sample = Sample.draw(em.X, em.sample_weight, self.n_components, rng)
        starts = (
            start
            for number in range(n_starts)
            for start in make_starts(sample, recipes[number % len(recipes)], given, maximizer, rng)
        )
        if n_starts == 1 or sample.is_complete:
            return em.best_run(starts)
        trial = replace(em, X=sample.rows, sample_weight=sample.weights).best_run(starts)
        return em.best_run([trial.step])

    def _given_start(self, structure: covariance.Structure) -> dict[str, np.ndarray]:
        k, d = self.n_components, self.n_features_in_
        given = {}
        if self.weights_init is not None:
            weights = _check_array(self.weights_init, "weights_init", (k,))
            if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
                raise ValueError(f"weights_init must be non-negative and sum to 1; got {weights}.")
            given["weights"] = weights / weights.sum()
        if self.means_init is not None:
            given["means"] = _check_array(self.means_init, "means_init", (k, d))
        if self.precisions_init is not None:
            shape = structure.compress(np.empty(structure.stack_shape(k, d))).shape
            precisions = _check_array(self.precisions_init, "precisions_init", shape)
            given["covariances"] = _invert_precisions(structure.expand(precisions, k, d))
        return given

    def _store(self, run: Run, maximizer: Maximizer) -> None:
        parameters, structure = run.step.parameters, maximizer.structure
        self._structure = structure
        self._n_free_parameters = maximizer.count_free_parameters()
        self._report_rows = maximizer.report(run.step)
        self.weights_ = parameters.weights
        self.means_ = parameters.means
        self.covariances_ = structure.compress(parameters.covariances)
        self.precisions_ = structure.compress(covariance.squares(parameters.factors))
        self.precisions_cholesky_ = structure.compress(parameters.factors)
        self.lower_bound_ = run.log_likelihoods[-1]
        self.lower_bounds_ = run.log_likelihoods[1:]
        self.n_iter_ = len(self.lower_bounds_)
        self.result_ = _summarise(run)
        self.converged_ = self.result_.success

    def _warn(self, run: Run) -> None:
        # As in scikit-learn, max_iter=0 asks for the start alone.
        if not self.converged_ and self.max_iter > 0:
            warnings.warn(self.result_.message, ConvergenceWarning, stacklevel=3)
        if run.collapsed:
            warnings.warn(
                f"Components {run.collapsed} collapsed onto too few distinct rows, so their "
                "variance and the likelihood are set by reg_covar. Add VarianceBounds(lower=...) "
                "or EigenvalueRatio, or use fewer components.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _check_rows(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return check_X(self, X, reset=False)

    def _parameters(self) -> Parameters:
        covariances = self._structure.expand(self.covariances_, *self.means_.shape)
        return Parameters(self.weights_, self.means_, covariances)

    def _total_log_likelihood(
        self, X: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[float, float]:
        """Return the log-likelihood and the number of rows, counting weights as copies."""
        log_densities = self.score_samples(X)
        weights = check_sample_weight(sample_weight, len(log_densities))
        if weights is None:
            return float(log_densities.sum()), len(log_densities)
        return float(log_densities @ weights), float(weights.sum())


def _summarise(run: Run) -> OptimizeResult:
    blocks = {
        str(block): solution.result
        for block, solution in run.step.solutions.items()
        if solution.result is not None
    }
    status, message = Status.OPTIMAL, "EM converged, and the constraints hold."
    if not run.converged:
        status = Status.MAX_ITERATIONS
        message = "EM did not converge, though the constraints hold. Raise max_iter or tol."
    for block, result in blocks.items():
        if not result.success:
            status = result.status
            message = f"The {block} obey their constraints but may not be optimal. {result.message}"
    return OptimizeResult(
        fun=-run.log_likelihoods[-1],
        success=status == Status.OPTIMAL,
        status=status,
        message=message,
        nit=len(run.log_likelihoods) - 1,
        violation=max((result.violation for result in blocks.values()), default=0.0),
        blocks=blocks,
    )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _check_integer(value: Any, name: str, minimum: int) -> None:
    if not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def _check_array(value: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = as_numbers(value, name)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
    return array


def _invert_precisions(precisions: np.ndarray) -> np.ndarray:
    problem = "precisions_init must be symmetric and positive definite."
    try:
        factors = covariance.precision_factors(precisions)
    except covariance.SingularCovarianceError:
        raise ValueError(problem) from None
    if not covariance.is_diagonal(precisions):
        sizes = covariance.outer_products(np.sqrt(covariance.diagonals(precisions)), precisions)
        if np.any(np.abs(precisions - precisions.transpose(0, 2, 1)) > 1e-5 * sizes):
            raise ValueError(problem)
    return covariance.squares(factors)
