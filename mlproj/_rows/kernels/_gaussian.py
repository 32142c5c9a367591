"""Kernels that give a block of rows its log densities and its moments.

Blocks are laid out features by rows, so that every elementwise step runs along a long axis.
There are two kernels. The quadratic one is faster; the centred one is accurate everywhere.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from mlproj._rows.kernels import _covariance as covariance
from mlproj._rows.kernels._parameters import Parameters

# Lower log-responsibilities are raised to this, since subnormal numbers are very slow.
_MIN_LOG_RESPONSIBILITY = -300.0
# exp takes a special path at zero, which the processor would mispredict once in every row.
_ALMOST_ZERO = -(2.0**-53)
# The quadratic kernel may magnify rounding errors this much, which leaves about eight digits.
_MAX_CANCELLATION = 1e8
# Building d²/2 features pays only when enough components share them.
_MAX_FEATURES_PER_COMPONENT = 6
_MAX_QUADRATIC_FEATURES = 32
# A row this much less likely than a component's likeliest row is lost in the rounding of its sums.
_NEGLIGIBLE_RESPONSIBILITY = 1e-32


class Kernel(Protocol):
    """The arithmetic for one set of parameters. It holds no rows, and can be pickled."""

    # The points that each component's moments are taken about.
    origins: np.ndarray
    values_per_row: int

    def prepare(self, X: np.ndarray) -> Any:
        """Return a block of rows in the form that the next two methods take."""

    def log_joint(self, block: Any, /) -> np.ndarray:
        """Return the log of each component's weight times its density, components by rows."""

    def moments(self, block: Any, responsibilities: np.ndarray, /) -> tuple[np.ndarray, ...]:
        """Return each component's weighted count, sum and sum of products."""

    def unpack(self, products: np.ndarray) -> np.ndarray:
        """Store the sums of products in the way that the covariances are."""

    def resolves(self, means: np.ndarray, covariances: np.ndarray) -> bool:
        """Tell whether the kernel is accurate for components like these."""


def centred_block(X: np.ndarray, centre: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    return np.subtract(X.T, centre[:, None], out=out, order="C")


@lru_cache(maxsize=8)
def _upper_pairs(n_features: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(n_features)


class QuadraticKernel:
    """Expand each row to [1, x, upper(x x')], about the centre of the mixture.

    Log densities and moments are linear in these terms, so each is one matrix product.
    """

    def __init__(self, parameters: Parameters) -> None:
        n_components, n_features = parameters.means.shape
        self.centre = parameters.weights @ parameters.means
        self.origins = np.broadcast_to(self.centre, parameters.means.shape)
        self._diagonal = covariance.is_diagonal(parameters.covariances)
        self._pairs = _upper_pairs(0 if self._diagonal else n_features)
        offsets = parameters.means - self.centre
        precisions = covariance.squares(parameters.factors)
        if self._diagonal:
            linear, quadratic = precisions * offsets, -precisions / 2
        else:
            first, second = self._pairs
            linear = np.einsum("kij,kj->ki", precisions, offsets)
            quadratic = precisions[:, first, second] * np.where(first == second, -0.5, -1.0)
        constant = parameters.log_peaks - (linear * offsets).sum(axis=1) / 2
        self._coefficients = np.column_stack([constant, linear, quadratic])
        self.values_per_row = self._coefficients.shape[1] + n_components

    def prepare(self, X: np.ndarray) -> np.ndarray:
        n_rows, n_features = X.shape
        terms = np.empty((self._coefficients.shape[1], n_rows))
        terms[0] = 1
        start = 1 + n_features
        centred = centred_block(X, self.centre, out=terms[1:start])
        if self._diagonal:
            np.square(centred, out=terms[start:])
            return terms
        for feature in range(n_features):
            stop = start + n_features - feature
            np.multiply(centred[feature:], centred[feature], out=terms[start:stop])
            start = stop
        return terms

    def log_joint(self, terms: np.ndarray) -> np.ndarray:
        return self._coefficients @ terms

    def moments(self, terms: np.ndarray, responsibilities: np.ndarray) -> tuple[np.ndarray, ...]:
        sums = np.dot(responsibilities, terms.T)
        start = 1 + len(self.centre)
        return sums[:, 0], sums[:, 1:start], sums[:, start:]

    def unpack(self, products: np.ndarray) -> np.ndarray:
        if self._diagonal:
            return products
        first, second = self._pairs
        matrices = np.empty((len(products), len(self.centre), len(self.centre)))
        matrices[:, first, second] = matrices[:, second, first] = products
        return matrices

    def resolves(self, means: np.ndarray, covariances: np.ndarray) -> bool:
        """Tell whether no component is so tight, or so far out, that the terms cancel."""
        second_moments = np.abs(covariance.diagonals(covariances)) + (means - self.centre) ** 2
        if not np.all(second_moments > 0):
            return False
        spreads = covariance.relative_eigenvalues(covariances, np.sqrt(second_moments))
        return bool(spreads.min() * _MAX_CANCELLATION > 1)


class CentredKernel:
    """Subtract each component's mean from the rows before multiplying anything."""

    def __init__(self, parameters: Parameters) -> None:
        self.origins = parameters.means
        self._parameters = parameters
        self._diagonal = covariance.is_diagonal(parameters.covariances)
        n_components, n_features = parameters.means.shape
        self.values_per_row = 3 * n_features + n_components

    def prepare(self, X: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(X.T, dtype=np.float64)

    def log_joint(self, block: np.ndarray) -> np.ndarray:
        distances = np.empty((len(self.origins), block.shape[1]))
        centred, whitened = np.empty_like(block), np.empty_like(block)
        half = len(block) // 2
        for component, factor in enumerate(self._parameters.factors):
            np.subtract(block, self.origins[component, :, None], out=centred)
            if self._diagonal:
                np.multiply(factor[:, None], centred, out=whitened)
            else:
                # The factor is triangular, so two products skip a quarter of the work.
                np.matmul(factor[:half, :half].T, centred[:half], out=whitened[:half])
                np.matmul(factor[:, half:].T, centred, out=whitened[half:])
            np.einsum("in,in->n", whitened, whitened, out=distances[component])
        return self._parameters.log_peaks[:, None] - distances / 2

    def moments(self, block: np.ndarray, responsibilities: np.ndarray) -> tuple[np.ndarray, ...]:
        sums = np.empty_like(self.origins)
        products = np.empty_like(self._parameters.covariances)
        # In many dimensions most rows matter to one component only, and the rest can skip them.
        cutoffs = _NEGLIGIBLE_RESPONSIBILITY * responsibilities.max(axis=1, keepdims=True)
        for component, matters in enumerate(responsibilities > cutoffs):
            rows = np.flatnonzero(matters)
            root = np.sqrt(responsibilities[component, rows])
            weighted = block.take(rows, axis=1)
            weighted -= self.origins[component, :, None]
            weighted *= root
            sums[component] = weighted @ root
            products[component] = (
                np.einsum("in,in->i", weighted, weighted)
                if self._diagonal
                else np.dot(weighted, weighted.T)
            )
        return responsibilities.sum(axis=1), sums, products

    def unpack(self, products: np.ndarray) -> np.ndarray:
        return products

    def resolves(self, means: np.ndarray, covariances: np.ndarray) -> bool:
        return True


def choose_kernel(parameters: Parameters) -> Kernel:
    n_components, n_features = parameters.means.shape
    narrow = n_features <= min(_MAX_FEATURES_PER_COMPONENT * n_components, _MAX_QUADRATIC_FEATURES)
    if narrow or covariance.is_diagonal(parameters.covariances):
        kernel = QuadraticKernel(parameters)
        if kernel.resolves(parameters.means, parameters.covariances):
            return kernel
    return CentredKernel(parameters)


def exponentiate(log_joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite ``log_joint`` with densities relative to each row's largest.

    Returns their sum and the mixture's log density, for each row.
    """
    largest = log_joint.max(axis=0)
    log_joint -= largest
    log_joint.clip(_MIN_LOG_RESPONSIBILITY, _ALMOST_ZERO, out=log_joint)
    totals = np.exp(log_joint, out=log_joint).sum(axis=0)
    largest += np.log(totals)
    return totals, largest
