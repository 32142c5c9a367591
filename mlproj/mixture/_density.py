"""What a fitted mixture does with rows: label, score, complete and draw them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from mlproj._core import check_integer, underflow_allowed, warn
from mlproj._kernels import MissingKernel, _covariance, choose_kernel, exponentiate, normalise
from mlproj._rows import (
    UserData,
    column_names,
    fill_cells,
    holds_only_numbers,
    is_lazy,
    read_weights,
    replace_cells,
)
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._expectation import Expectation
from mlproj.mixture.estep._known import Known
from mlproj.mixture.estep._labelling import label_rows
from mlproj.mixture.estep._linked import with_links
from mlproj.mixture.estep._passes import Rows, RowTotals, SomeColumns
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.model._structure import Structure, structure_for
from mlproj.mixture.table._imputation import Conditionals
from mlproj.mixture.table._schema import Schema, SchemaState

# Parameters that differ by this fraction of a standard deviation differ only by rounding.
_COMMON_COLUMN_TOL = 1e-9
# Weights whose mean is this close to one sum to about the number of rows, so BIC is unharmed.
_MEAN_WEIGHT_TOL = 0.05


class MixtureDensity(DensityMixin, BaseEstimator):
    """The methods that need only fitted parameters. All of them accept missing cells."""

    random_state: int | np.random.RandomState | None
    weights_: np.ndarray
    means_: np.ndarray
    covariances_: np.ndarray
    n_parameters_: int
    n_features_in_: int
    component_labels_: np.ndarray | None
    variance_floor_: np.ndarray
    # The positions of the redundant columns that EM left out.
    _set_aside: np.ndarray
    # The settings of the last fit, which `set_params` must not change.
    _fitted_type: str
    _fitted_trim: float
    _fitted_dof: float
    # The fit's `Expectation.missing_log_densities`.
    _credits: np.ndarray | float
    # The mixing weights of whole must-link groups, if the fit counted each group once.
    _draw_weights: np.ndarray | None
    # A fit whose likelihood is bounded omits the variance floors, which would give it an unfair
    # advantage over fits that have them. So its criteria use these covariances, which have them.
    _floored_covariances: np.ndarray | None
    # The columns' kinds and levels. A Gaussian mixture, whose columns are all numbers, has none.
    _schema_state: SchemaState | None = None
    # Each discrete part's rates or probabilities.
    _part_values: list[np.ndarray]

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn that X may hold NaN."""
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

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
        return self._predict_from_log_joint(X, lambda joint: joint.argmax(axis=0), relative=True)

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
        return self._predict_from_log_joint(X, normalise, relative=True)

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return the log density of each row's observed cells.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to score.

        Returns
        -------
        ndarray of shape (n_samples,)
            Log densities.
        """
        return self._predict_from_log_joint(X, lambda joint: exponentiate(joint)[1])

    def score(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log-likelihood, with no row trimmed.

        Parameters
        ----------
        X, y, sample_weight
            As in :meth:`fit`.

        Returns
        -------
        float
            The weighted mean of the log densities; higher is better.
        """
        data = self._read(X, sample_weight, Known())
        parameters, columns = self._scored()
        data = data if columns is None else data.with_columns(columns)
        return Expectation(data, data.row_totals(len(self.weights_))).score(parameters).objective

    def bic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        must_link: ArrayLike | None = None,
        cannot_link: ArrayLike | None = None,
    ) -> float:
        """Return the Bayesian information criterion. Held values do not count as parameters.

        It is ``n_parameters_ * log(n) - 2 * log_likelihood``, where n is the total weight of the
        rows. With `trim`, the likelihood and n are those of the rows kept.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The data.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.
        labels : array-like of shape (n_samples,), default=None
            Each row's known component, or -1.
        must_link, cannot_link : array-like, default=None
            Links between these rows, as in :meth:`fit`.

        Returns
        -------
        float
            The criterion; lower is better.

        See Also
        --------
        aic : Akaike's information criterion.
        icl : The integrated completed likelihood, which favours separate clusters.
        mlproj.mixture.select_mixture : Choose the number of components and the covariance model.

        References
        ----------
        * Schwarz, G. (1978). "Estimating the dimension of a model."
        """
        known = Known(labels, must_link, cannot_link)
        return self._criterion("bic", self._read(X, sample_weight, known))

    def aic(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        must_link: ArrayLike | None = None,
        cannot_link: ArrayLike | None = None,
    ) -> float:
        """Return Akaike's information criterion, ``2 * n_parameters_ - 2 * log_likelihood``.

        Parameters
        ----------
        X, sample_weight, labels, must_link, cannot_link
            As in :meth:`bic`.

        Returns
        -------
        float
            The criterion; lower is better.

        See Also
        --------
        bic : The Bayesian information criterion.
        icl : The integrated completed likelihood, which favours separate clusters.
        mlproj.mixture.select_mixture : Choose the number of components and the covariance model.

        References
        ----------
        * Akaike, H. (1974). "A new look at the statistical model identification."
        """
        known = Known(labels, must_link, cannot_link)
        return self._criterion("aic", self._read(X, sample_weight, known))

    def icl(
        self,
        X: ArrayLike,
        sample_weight: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        must_link: ArrayLike | None = None,
        cannot_link: ArrayLike | None = None,
    ) -> float:
        """Return the integrated completed likelihood.

        It is BIC less twice the log probability of each row's likeliest component, so it favours
        clusters that do not overlap.

        Parameters
        ----------
        X, sample_weight, labels, must_link, cannot_link
            As in :meth:`bic`.

        Returns
        -------
        float
            The criterion; lower is better.

        See Also
        --------
        bic : The Bayesian information criterion.
        aic : Akaike's information criterion.
        mlproj.mixture.select_mixture : Choose the number of components and the covariance model.

        References
        ----------
        * Biernacki, C., Celeux, G. and Govaert, G. (2000). "Assessing a mixture model for
          clustering with the integrated completed likelihood."
        """
        known = Known(labels, must_link, cannot_link)
        return self._criterion("icl", self._read(X, sample_weight, known))

    def impute(self, X: ArrayLike, return_std: bool = False) -> UserData:
        """Fill each missing cell with its mean, given the observed cells of its row.

        A count is rounded to a whole number, and a categorical cell gets its likeliest level.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows. To regress a column on the others, set it to NaN.
        return_std : bool, default=False
            Whether to return the conditional standard deviations too.

        Returns
        -------
        filled : array-like of shape (n_samples, n_features)
            A copy of `X` in its own form: a table keeps its names and index, and Dask stays lazy.
        std : array-like of shape (n_samples, n_features)
            Only if `return_std`. It has the same form, and is zero in the observed cells. For a
            level it is the probability that the level is wrong.

        See Also
        --------
        mlproj.MixtureImputer : The same as a transformer, for a Pipeline.

        References
        ----------
        * Ghahramani, Z. and Jordan, M. I. (1994). "Supervised learning from incomplete data via an
          EM approach."
        """
        check_is_fitted(self)
        schema, parameters = self._schema, self._parameters()

        def cells(std: bool) -> UserData:
            """Return the filled copy of X or, with ``std``, the conditional standard deviations."""
            found = Conditionals(schema, parameters, _common_columns(parameters), std)
            if schema.is_numeric:
                return replace_cells(self, X, found.of_matrix, only_gaps=not std)
            return fill_cells(self, X, found.of_table)

        return (cells(False), cells(True)) if return_std else cells(False)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray | pd.DataFrame, np.ndarray]:
        """Draw rows from the mixture, grouped by component.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.

        Returns
        -------
        X : ndarray or DataFrame of shape (n_samples, n_features)
            The rows. `ConstrainedMixture` gives a DataFrame, unless it was fitted to an array of
            numbers.
        y : ndarray of shape (n_samples,)
            The component that each came from.
        """
        check_is_fitted(self)
        check_integer(n_samples, "n_samples", 1)
        rng, parameters = check_random_state(self.random_state), self._parameters()
        counts = rng.multinomial(n_samples, parameters.weights)
        components, blocks = np.repeat(np.arange(len(counts)), counts), []
        for mean, covariance, count in zip(
            self.means_, parameters.covariances, counts, strict=True
        ):
            noise = rng.standard_normal((count, len(mean)))
            if parameters.dof < np.inf:
                noise /= np.sqrt(rng.chisquare(parameters.dof, (count, 1)) / parameters.dof)
            if _covariance.is_diagonal(parameters.covariances):
                blocks.append(mean + noise * np.sqrt(covariance))
            else:
                blocks.append(mean + noise @ np.linalg.cholesky(covariance).T)
        discrete = (part.draw(components, rng) for part in parameters.parts)
        matrix = np.hstack([np.vstack(blocks), *discrete])
        if self._schema_state is None:
            return matrix, components
        table = self._schema.decode(matrix)
        is_array = column_names(self) is None and holds_only_numbers(table)
        return table.to_numpy(float) if is_array else table, components

    @property
    def _schema(self) -> Schema:
        """The kind of each column of X, and the levels of the categorical ones."""
        if self._schema_state is not None:
            return Schema.from_state(self._schema_state)
        return Schema.of_numbers(column_names(self), self.n_features_in_)

    @property
    def _structure(self) -> Structure:
        """The covariance model of the last fit."""
        return structure_for(self._fitted_type, len(self.variance_floor_))

    def _parameters(self) -> Parameters:
        """Return the fitted parameters, with one covariance for each component."""
        covariances = self._structure.from_public_shape(self.covariances_, *self.means_.shape)
        if _covariance.is_diagonal(covariances):  # "spherical" has no place to store these.
            covariances[:, self._set_aside] = self.variance_floor_[self._set_aside]
        empty = self._schema.parts() if self._part_values else ()
        parts = tuple(x.with_values(own) for x, own in zip(empty, self._part_values, strict=True))
        return Parameters(self.weights_, self.means_, covariances, self._fitted_dof, parts)

    def _scored(
        self, relative: bool = False, covariances: np.ndarray | None = None
    ) -> tuple[Parameters, np.ndarray | None]:
        """Return the parameters that rows are scored by, and their columns of the schema's matrix.

        None means all columns. Under Student's t, those that EM set aside are left out. If only
        ``relative`` densities matter, a Gaussian leaves out those that all components share. Any
        ``covariances`` replace the fitted ones.
        """
        parameters = self._parameters()
        if covariances is not None:
            parameters = replace(parameters, covariances=covariances)
        left_out = np.zeros(self.means_.shape[1], dtype=bool)
        if parameters.dof < np.inf:
            left_out[self._set_aside] = True
        elif relative:
            # An extreme value in such a column would add a huge term to every log density, and
            # their differences would be lost in its rounding.
            left_out = _common_columns(parameters)
        if not left_out.any() or left_out.all():
            return parameters, None
        columns = np.delete(np.arange(len(self._schema.sources)), np.flatnonzero(left_out))
        return parameters.marginal(np.flatnonzero(~left_out)), columns

    def _with_group_weights(self, parameters: Parameters, data: Data) -> Parameters:
        """Return ``parameters`` with the mixing weights that apply to ``data``.

        If both the fit and ``data`` count each must-link group as one observation, those are the
        components' shares of the groups, not of the rows. Otherwise nothing changes.
        """
        if self._draw_weights is None or data.links is None or not data.links.are_groups:
            return parameters
        return replace(parameters, weights=self._draw_weights)

    def _read(self, X: ArrayLike, sample_weight: ArrayLike | None, known: Known) -> Data:
        """Check new rows, weights and ``known`` labels and links against the fit, as `Data`."""
        check_is_fitted(self)
        matrices, k = self._schema.read(self, X), len(self.weights_)
        weights = None if sample_weight is None else read_weights(matrices, sample_weight)
        return Data.read(
            matrices, weights, is_lazy(X), known, k, self.component_labels_, reset=False
        )

    def _expectation_on(self, data: Data) -> Expectation:
        """Return an E-step on ``data`` that trims as the fit did, and obeys the data's links.

        It takes the parameters of `_scored`.
        """
        if (columns := self._scored()[1]) is not None:
            data = data.with_columns(columns)
        row_totals = data.row_totals(len(self.weights_))
        return with_links(Expectation(data, row_totals, self._fitted_trim, self._credits))

    def _predict_from_log_joint(
        self, X: ArrayLike, finish: Callable[[np.ndarray], np.ndarray], relative: bool = False
    ) -> np.ndarray:
        """Check X, and return ``finish`` of its (k, n) logs of component weight times density.

        ``finish`` gives a result for each row. If ``relative``, a term that is common to all
        components may be left out of the logs.
        """
        predictor = self._predictor(finish, relative)
        return self._schema.predict(self, X, predictor)

    def _predictor(
        self, finish: Callable[[np.ndarray], np.ndarray], relative: bool
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return a picklable function that maps a matrix of n rows to ``finish(log_joint)``.

        ``log_joint[j, i]`` is the log of component j's weight times its density at row i.
        ``relative`` says that ``finish`` uses only differences between components, so a term that
        is common to them all may be left out.
        """
        check_is_fitted(self)
        return partial(_apply_to_log_joint, *self._scored(relative), finish)

    def _trimmed_labels(
        self, X: ArrayLike, sample_weight: ArrayLike | None, labels: ArrayLike | None
    ) -> np.ndarray:
        """Return each row's likeliest component, or -1 if the fit's `trim` leaves it out.

        ``labels`` has the rows' known components (-1 for unknown), or is None. For Dask data the
        result is lazy.
        """
        expectation = self._expectation_on(self._read(X, sample_weight, Known(labels)))
        return label_rows(expectation, self._scored()[0], None)

    def _criterion(self, name: str, data: Data) -> float:
        """Return the criterion ``name`` ("bic", "aic" or "icl") of the fit on ``data``.

        Warns if the row weights cannot be counts of rows.
        """
        expectation = self._expectation_on(data)
        warn_unless_weights_are_counts(expectation.row_totals)
        return self._criteria(expectation)[name]

    def _criteria(self, expectation: Expectation) -> dict[str, float]:
        """Return the fit's "bic", "aic", "icl", "log_likelihood" and "n_parameters" by name.

        The log-likelihood is summed over the rows of the E-step ``expectation`` that are not
        trimmed.
        """
        with underflow_allowed():
            parameters = self._scored(covariances=self._floored_covariances)[0]
            parameters = self._with_group_weights(parameters, expectation.data)
            log_likelihood, classified = expectation.log_likelihoods(parameters)
        penalty = self.n_parameters_ * float(np.log(expectation.kept_weight))
        return {
            "bic": penalty - 2 * log_likelihood,
            "aic": 2 * self.n_parameters_ - 2 * log_likelihood,
            "icl": penalty - 2 * classified,
            "log_likelihood": log_likelihood,
            "n_parameters": self.n_parameters_,
        }


def _common_columns(parameters: Parameters) -> np.ndarray:
    """Mark the columns that are independent of the rest, and alike in every component."""
    variances = _covariance.diagonals(parameters.covariances)
    units = np.sqrt(variances.min(axis=0))
    common = np.ptp(parameters.means, axis=0) <= _COMMON_COLUMN_TOL * units
    common &= np.ptp(variances, axis=0) <= _COMMON_COLUMN_TOL * units**2
    if common.any() and not _covariance.is_diagonal(parameters.covariances):
        correlations = np.abs(parameters.covariances) / np.outer(units, units)
        common &= np.all(np.sum(correlations > _COMMON_COLUMN_TOL, axis=2) == 1, axis=0)
    return common


def _apply_to_log_joint(
    parameters: Parameters,
    columns: np.ndarray | None,
    finish: Callable[[np.ndarray], np.ndarray],
    X: np.ndarray,
) -> np.ndarray:
    """Return ``finish`` of the (k, n) logs of component weight times density at X's rows.

    It is called on a block of rows at a time, and the results are joined. ``columns`` lists the
    columns of X that ``parameters`` describe; None means all.
    """
    n_continuous = X.shape[1] - sum(part.n_columns for part in parameters.parts)
    has_missing = np.isnan(X[:, :n_continuous].min(initial=0))
    kernel = parameters.kernel(MissingKernel if has_missing else choose_kernel)
    return Rows(X if columns is None else SomeColumns(X, columns)).collect(kernel, finish)


def warn_unless_weights_are_counts(row_totals: RowTotals) -> None:
    """Warn if some row weights are fractional and their mean is not about one.

    BIC takes their sum as the sample size, which is then wrong.
    """
    if (
        row_totals.n_fractional_weights
        and abs(row_totals.weight / row_totals.n_rows - 1) > _MEAN_WEIGHT_TOL
    ):
        warn(
            f"sample_weight cannot be counts of rows, yet the criteria take its sum, "
            f"{row_totals.weight:.4g}, as the sample size. That favours too many components or too "
            f"few. Rescale it to sum to the number of rows, {row_totals.n_rows:,}."
        )
