"""Kernels that compute a mixture's log densities and weighted moments on a block of rows.

Blocks are laid out features by rows, so that every elementwise step runs along a long axis. The
quadratic kernel is the faster; the centred one is accurate everywhere. The *log joint density* of
component j and row x is ``log(weight_j * N(x; mean_j, covariance_j))``.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mlproj._kernels.gaussian import _covariance as covariance
from mlproj._kernels.gaussian._components import Components
from mlproj._kernels.native import _compiled as compiled

# The quadratic kernel may magnify rounding errors this much, which leaves about eight digits.
_MAX_CANCELLATION = 1e8
# Building d²/2 features pays only when enough components share them.
_MAX_FEATURES_PER_COMPONENT = 6
_MAX_QUADRATIC_FEATURES, _MAX_COMPILED_QUADRATIC_FEATURES = 32, 14
# Up to this many rows times components, the compiled centred kernel has finished before the
# quadratic one's coefficients are found and checked.
_MAX_DENSITIES_UNPREPARED = 4000
# Past these sizes a tile leaves the cache, and BLAS does better than the compiled loops.
_MAX_COMPILED_TERMS, MAX_COMPILED_FEATURES = 600, 200
# A row this much less likely than a component's likeliest row is lost in the rounding of its sums.
_NEGLIGIBLE_RESPONSIBILITY = 1e-32


# A block of rows in a kernel's own form.
Prepared = TypeVar("Prepared")


class Moments(NamedTuple):
    """Each component's sums over the rows of r, r z and r z z'.

    Here r is the row's weighted responsibility, and z is the row less the component's origin.
    ``products`` is in the kernel's own layout until `Kernel.unpack` is applied.

    Under Student's t, r has a further factor u in ``sums`` and ``products``, and ``scaled_counts``
    sums r u. ``discrete`` has the sums of `DiscreteKernel`. Each is empty if it does not apply.
    """

    counts: np.ndarray
    sums: np.ndarray
    products: np.ndarray
    scaled_counts: np.ndarray = np.zeros(0)
    discrete: np.ndarray = np.zeros(0)


class Kernel(Protocol[Prepared]):
    """The E-step's arithmetic for one set of parameters. It holds no rows, and can be pickled."""

    # The (k, d) points that the components' moments are taken about.
    origins: np.ndarray
    # The working memory for each row, in floats, which sets the size of a block.
    values_per_row: int
    # The parameters for the C extension, or None if NumPy suits them better.
    model: compiled.GaussianModel | None

    def prepare(self, X: np.ndarray) -> Prepared:
        """Return an (n, d) block of rows in the form that `log_joint` and `moments` take."""

    def log_joint(self, block: Prepared, /) -> np.ndarray:
        """Return the (k, n) logs of each component's weight times its density at each row."""

    def moments(self, block: Prepared, responsibilities: np.ndarray, /) -> Moments:
        """Return each component's sums of r, r z and r z z' over a prepared block of rows.

        r is the (k, n) weighted ``responsibilities``, and z is a row less the component's origin.
        """

    def unpack(self, products: np.ndarray) -> np.ndarray:
        """Expand k packed upper triangles to symmetric matrices of shape (k, d, d).

        If the covariances are diagonal, return ``products`` itself, which has shape (k, d).
        """

    def is_accurate_for(self, means: np.ndarray, covariances: np.ndarray) -> bool:
        """Tell whether cancellation leaves enough digits for Gaussians with these parameters."""


class CompiledKernel(Kernel[np.ndarray], Protocol):
    """A kernel that the C extension can run. That returns all moments in one array."""

    model: compiled.GaussianModel
    moments_shape: tuple[int, ...]

    def split(self, packed: np.ndarray, /) -> Moments:
        """Return views of the counts, sums and second moments in the C extension's ``packed``."""


def centred_block(X: np.ndarray, centre: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return ``(X - centre).T`` as a contiguous (d, n) array, written to ``out`` if given."""
    return np.subtract(X.T, centre[:, None], out=out, order="C")


@lru_cache(maxsize=8)
def _upper_pairs(n_features: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``np.triu_indices(n_features)``, cached."""
    return np.triu_indices(n_features)


class QuadraticKernel:
    """Expand each row to [1, x, upper(x x')], about the centre of the mixture.

    Log densities and moments are linear in these terms, so each is one matrix product.
    """

    def __init__(self, parameters: Components) -> None:
        """Compute the coefficients of each component's log joint density in [1, z, upper(z z')].

        z is a row less the mixture's overall mean.
        """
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
        """Return [1, z, upper(z z')] for each row z of ``X - centre``, as (n_terms, n_rows).

        With diagonal covariances, the last part is only z².
        """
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
        """Return the (k, n) log(mixing weight * density), from `prepare`'s terms of each row."""
        return self._coefficients @ terms

    def moments(self, terms: np.ndarray, responsibilities: np.ndarray) -> Moments:
        """Return each component's sums of 1, z and upper(z z') under (k, n) responsibilities.

        ``terms`` holds those for each centred row z, as `prepare` returns them.
        """
        return self.split(np.dot(responsibilities, terms.T))

    def split(self, sums: np.ndarray) -> Moments:
        """Split the (k, n_terms) sums of [1, z, upper(z z')] over centred rows z into the three."""
        start = 1 + len(self.centre)
        return Moments(sums[:, 0], sums[:, 1:start], sums[:, start:])

    def unpack(self, products: np.ndarray) -> np.ndarray:
        """Expand k packed upper triangles to (k, d, d) matrices. Diagonals stay as they are."""
        if self._diagonal:
            return products
        first, second = self._pairs
        matrices = np.empty((len(products), len(self.centre), len(self.centre)))
        matrices[:, first, second] = matrices[:, second, first] = products
        return matrices

    def is_accurate_for(self, means: np.ndarray, covariances: np.ndarray) -> bool:
        """Tell whether expanding these Gaussians' quadratic forms keeps about eight digits.

        It does not if one is too narrow for its distance from the kernel's centre.
        """
        second_moments = np.abs(covariance.diagonals(covariances)) + (means - self.centre) ** 2
        return bool(covariance.exceed(covariances, second_moments / _MAX_CANCELLATION).all())


class CentredKernel:
    """Subtract each component's mean from the rows before multiplying anything."""

    def __init__(self, parameters: Components) -> None:
        """Keep the mixture's parameters, and pack them for the C extension if it suits them."""
        self.origins = parameters.means
        self._parameters = parameters
        self._diagonal = covariance.is_diagonal(parameters.covariances)
        n_components, n_features = parameters.means.shape
        self.values_per_row = 3 * n_features + n_components
        self.moments_shape = n_components, n_features + 1, n_features + 1
        self.model: compiled.GaussianModel | None = None
        if not self._diagonal and n_features <= MAX_COMPILED_FEATURES:
            arrays = {
                "means": self.origins,
                "factors": parameters.factors,
                "log_peaks": parameters.log_peaks,
            }
            self.model = compiled.gaussian_model(n_components, False, **arrays)

    def split(self, sums: np.ndarray) -> Moments:
        """Split each component's sum of ``[z, 1] [z, 1]'`` into those of 1, z and z z'.

        z is a row less the component's mean.
        """
        return Moments(sums[:, -1, -1], sums[:, -1, :-1], sums[:, :-1, :-1])

    def prepare(self, X: np.ndarray) -> np.ndarray:
        """Return the rows as a contiguous (d, n) array of float64."""
        return np.ascontiguousarray(X.T, dtype=np.float64)

    def log_joint(self, block: np.ndarray) -> np.ndarray:
        """Return the (k, n) log(mixing weight * density) of n rows, given as a (d, n) block."""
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

    def moments(self, block: np.ndarray, responsibilities: np.ndarray) -> Moments:
        """Return each component's sums of r, r z and r z z' over a (d, n) block of rows.

        r is the (k, n) weighted ``responsibilities``, and z is a row less the component's mean.
        """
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
        return Moments(responsibilities.sum(axis=1), sums, products)

    def unpack(self, products: np.ndarray) -> np.ndarray:
        """Return the second moments unchanged, as they are already (k, d, d) or (k, d)."""
        return products

    def is_accurate_for(self, means: np.ndarray, covariances: np.ndarray) -> bool:
        """Return True: centring on each mean avoids cancellation for any components."""
        return True


def choose_kernel(parameters: Components, n_rows: float = np.inf) -> Kernel:
    """Return the E-step's kernel for this mixture: quadratic if faster and accurate, else centred.

    The quadratic one expands rows into second-order terms. The centred one subtracts each mean,
    and needs no preparation, so it is the faster if there are few rows, ``n_rows``, to run it on.
    """
    n_components, n_features = parameters.means.shape
    is_compiled = compiled.takes(None) and not covariance.is_diagonal(parameters.covariances)
    if n_rows * n_components <= _MAX_DENSITIES_UNPREPARED and is_compiled:
        return CentredKernel(parameters)
    most = _MAX_COMPILED_QUADRATIC_FEATURES if compiled.takes(None) else _MAX_QUADRATIC_FEATURES
    narrow = n_features <= min(_MAX_FEATURES_PER_COMPONENT * n_components, most)
    if narrow or covariance.is_diagonal(parameters.covariances):
        kernel = QuadraticKernel(parameters)
        if kernel.is_accurate_for(parameters.means, parameters.covariances):
            return kernel
    return CentredKernel(parameters)
