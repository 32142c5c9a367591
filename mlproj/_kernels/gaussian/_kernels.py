"""Kernels that give a block of rows its log densities and its moments.

Blocks are laid out features by rows, so that every elementwise step runs along a long axis.
There are two kernels. The quadratic one is faster; the centred one is accurate everywhere.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from mlproj._kernels.gaussian import _covariance as covariance
from mlproj._kernels.gaussian._components import Components
from mlproj._kernels.native import _compiled as compiled

# Smaller blocks would fit the cache better, but leave threads waiting on the interpreter lock.
_BLOCK_VALUES = 2**18
_MIN_BLOCK_ROWS, _MAX_BLOCK_ROWS = 512, 12_000
# Lower log-responsibilities are raised to this, since subnormal numbers are very slow.
_MIN_LOG_RESPONSIBILITY = -300.0
# exp takes a special path at zero, which the processor would mispredict once in every row.
_ALMOST_ZERO = -(2.0**-53)
# The quadratic kernel may magnify rounding errors this much, which leaves about eight digits.
_MAX_CANCELLATION = 1e8
# Building d²/2 features pays only when enough components share them.
_MAX_FEATURES_PER_COMPONENT = 6
_MAX_QUADRATIC_FEATURES, _MAX_COMPILED_QUADRATIC_FEATURES = 32, 14
# Past these sizes a tile leaves the cache, and BLAS does better than the compiled loops.
_MAX_COMPILED_TERMS, _MAX_COMPILED_FEATURES = 600, 200
# A row this much less likely than a component's likeliest row is lost in the rounding of its sums.
_NEGLIGIBLE_RESPONSIBILITY = 1e-32


class Kernel(Protocol):
    """The arithmetic for one set of parameters. It holds no rows, and can be pickled."""

    # The points that each component's moments are taken about.
    origins: np.ndarray
    values_per_row: int
    # What the compiled kernel needs of the parameters, or None if NumPy suits them better.
    model: tuple[Any, ...] | None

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

    def __init__(self, parameters: Components) -> None:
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
        arrays = {"centre": self.centre, "coefficients": self._coefficients}
        is_narrow = self._coefficients.shape[1] <= _MAX_COMPILED_TERMS
        self.model = (
            compiled.gaussian_model(n_components, self._diagonal, **arrays) if is_narrow else None
        )
        self.moments_shape = self._coefficients.shape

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
        return self.split(np.dot(responsibilities, terms.T))

    def split(self, sums: np.ndarray) -> tuple[np.ndarray, ...]:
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

    def __init__(self, parameters: Components) -> None:
        self.origins = parameters.means
        self._parameters = parameters
        self._diagonal = covariance.is_diagonal(parameters.covariances)
        n_components, n_features = parameters.means.shape
        self.values_per_row = 3 * n_features + n_components
        self.model, self.moments_shape = None, (n_components, n_features + 1, n_features + 1)
        if not self._diagonal and n_features <= _MAX_COMPILED_FEATURES:
            arrays = {
                "means": self.origins,
                "factors": parameters.factors,
                "peaks": parameters.log_peaks,
            }
            self.model = compiled.gaussian_model(n_components, False, **arrays)

    def split(self, sums: np.ndarray) -> tuple[np.ndarray, ...]:
        return sums[:, -1, -1], sums[:, -1, :-1], sums[:, :-1, :-1]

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


def choose_kernel(parameters: Components) -> Kernel:
    n_components, n_features = parameters.means.shape
    most = _MAX_COMPILED_QUADRATIC_FEATURES if compiled.takes(None) else _MAX_QUADRATIC_FEATURES
    narrow = n_features <= min(_MAX_FEATURES_PER_COMPONENT * n_components, most)
    if narrow or covariance.is_diagonal(parameters.covariances):
        kernel = QuadraticKernel(parameters)
        if kernel.resolves(parameters.means, parameters.covariances):
            return kernel
    return CentredKernel(parameters)


def exponentiate(joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite ``joint`` with densities relative to each row's largest.

    Returns their sum and the mixture's log density, for each row.
    """
    largest = joint.max(axis=0)
    joint -= largest
    joint.clip(_MIN_LOG_RESPONSIBILITY, _ALMOST_ZERO, out=joint)
    totals = np.exp(joint, out=joint).sum(axis=0)
    largest += np.log(totals)
    return totals, largest


def is_compiled(kernel: Kernel) -> bool:
    return kernel.model is not None and compiled.takes(None)


def rows_per_block(kernel: Any, moments: bool = False) -> int:
    """With ``moments``, for a pass that keeps nothing of the size of the block."""
    if moments and is_compiled(kernel):
        return compiled.block_rows(math.prod(kernel.moments_shape) + 30 * len(kernel.origins))
    return min(max(_BLOCK_VALUES // kernel.values_per_row, _MIN_BLOCK_ROWS), _MAX_BLOCK_ROWS)


def normalise(joint: np.ndarray) -> np.ndarray:
    """Return rows by components of probabilities, from log joint densities."""
    # Not clipped, unlike the E-step: callers may take logs of the smallest probabilities.
    relative = np.exp(joint - joint.max(axis=0))
    return (relative / relative.sum(axis=0)).T


def log_joint(kernel: Kernel, X: np.ndarray, labels: Any, owners: Any) -> np.ndarray:
    """Return components by rows. ``labels`` and ``owners`` are as in `obey_labels`."""
    if kernel.model is None or not is_compiled(kernel):
        return obey_labels(kernel.log_joint(kernel.prepare(X)), labels, owners)
    joint = np.empty((len(kernel.origins), len(X)))
    compiled.gaussians(X, kernel.model, labels, owners, joint=joint)
    return joint


def log_densities(kernel: Kernel, X: np.ndarray, labels: Any, owners: Any) -> np.ndarray:
    """Return the mixture's log densities, to the last digit as `fused_sums` finds them."""
    if kernel.model is None or not is_compiled(kernel):
        return exponentiate(log_joint(kernel, X, labels, owners))[1]
    compiled.gaussians(X, kernel.model, labels, owners, densities=(densities := np.empty(len(X))))
    return densities


def fused_sums(
    kernel: Any, X: np.ndarray, labels: Any, owners: Any, weights: Any, cut: Any, moments: bool
) -> tuple[Any, ...]:
    """Return the kept rows' log-likelihood and weight, and if asked the moments, in one call."""
    outputs = {"totals": np.empty(2)} | (
        {"moments": np.empty(kernel.moments_shape)} if moments else {}
    )
    compiled.gaussians(X, kernel.model, labels, owners, weights, cut, **outputs)
    return *outputs["totals"], *(kernel.split(outputs["moments"]) if moments else ())


def obey_labels(joint: np.ndarray, labels: np.ndarray | None, owners: Any = None) -> np.ndarray:
    """Leave a labelled row no density in the components of other labels.

    ``owners`` has each component's label, which is otherwise its number.
    """
    if labels is not None:
        owners = np.arange(len(joint)) if owners is None else np.asarray(owners)
        joint[(labels >= 0) & (labels != owners[:, None])] = -np.inf
    return joint
