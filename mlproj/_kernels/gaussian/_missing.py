"""The kernel for rows with cells that are missing at random (Ghahramani and Jordan, 1994)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlproj._kernels.gaussian import _covariance as covariance
from mlproj._kernels.gaussian._components import Components
from mlproj._kernels.gaussian._kernels import MAX_COMPILED_FEATURES, Moments
from mlproj._kernels.native import _compiled as compiled


class _Patterns(NamedTuple):
    """The rows of a block that miss the same number of cells."""

    rows: np.ndarray
    # For each row, its pattern's number; for each pattern, its missing features.
    patterns: np.ndarray
    features: np.ndarray
    # The missing cells' covariance given the observed ones, by component and pattern.
    covariances: np.ndarray


class Completed(NamedTuple):
    """A block in which each component has replaced the missing cells by their expected values."""

    # By component, feature and row: the distance from the mean, in standard deviations.
    residuals: np.ndarray
    # By component and row: the observed cells' log density less that of the completed row.
    log_corrections: np.ndarray
    missing: np.ndarray
    groups: list[_Patterns]


class MissingKernel:
    """The density of the observed cells, and the moments expected given those cells.

    Given the rest of a row, its m missing cells have the matching m by m part of the precision
    matrix as their own precision. So only such small matrices are inverted, many at a time. Each
    missing cell adds its feature's entry of ``missing_log_densities`` to the row's log density.
    """

    def __init__(
        self, parameters: Components, missing_log_densities: np.ndarray | float = 0.0
    ) -> None:
        """Precompute the components' standard deviations and standardised precision matrices.

        ``missing_log_densities`` is what a missing cell adds to its row's log density, by feature.
        """
        k, d = parameters.means.shape
        self.origins, self._log_peaks = parameters.means, parameters.log_peaks
        self._diagonal = covariance.is_diagonal(parameters.covariances)
        self._units = np.sqrt(covariance.diagonals(parameters.covariances))
        self._cell_corrections = np.log(np.sqrt(2 * np.pi) * self._units) + missing_log_densities
        arrays = {
            "means": self.origins,
            "log_peaks": self._log_peaks,
            "inverse_units": 1 / self._units,
            "cell_corrections": self._cell_corrections,
        }
        if not self._diagonal:
            self._factors = self._units[:, :, None] * parameters.factors
            self._precisions = covariance.squares(self._factors)
            arrays |= {"factors": self._factors, "precisions": self._precisions}
        self.values_per_row = k * (d + 2) + 2 * d
        self.moments_shape = (k, 1 + 2 * d) if self._diagonal else (k, d + 1, d + 1)
        self.model: compiled.GaussianModel | None = None
        if self._diagonal or d <= MAX_COMPILED_FEATURES:
            self.model = compiled.gaussian_model(k, self._diagonal, **arrays)

    def split(self, packed: np.ndarray) -> Moments:
        """Convert the C extension's moments, which are in standard deviations, to the data's units.

        For each component they are the sums of ``[z, 1] [z, 1]'``, or of ``[1, z, z²]`` if the
        covariances are diagonal.
        """
        if self._diagonal:
            counts, (sums, products) = packed[:, 0], np.hsplit(packed[:, 1:], 2)
        else:
            counts, sums, products = packed[:, -1, -1], packed[:, -1, :-1], packed[:, :-1, :-1]
        units = self._units
        return Moments(counts, sums * units, products * covariance.outer_products(units, products))

    def prepare(self, X: np.ndarray) -> Completed:
        """Standardise an (n, d) block, and fill its NaN cells with each component's expectation.

        Raises SingularCovarianceError if some row's missing cells have a singular precision matrix.
        """
        residuals = np.subtract(np.ascontiguousarray(X.T), self.origins[:, :, None])
        residuals /= self._units[:, :, None]
        missing = np.isnan(residuals[0])
        np.copyto(residuals, 0, where=missing)
        block = Completed(residuals, self._cell_corrections @ missing, missing, [])
        if not self._diagonal:
            counts = missing.sum(axis=0)
            gradients = self._precisions @ residuals
            for count in np.unique(counts[counts > 0]):
                self._condition(block, gradients, np.flatnonzero(counts == count))
        return block

    def _condition(self, block: Completed, gradients: np.ndarray, rows: np.ndarray) -> None:
        """Write into ``block`` the conditional means and covariances of some rows' missing cells.

        These ``rows`` all miss the same number of cells. ``gradients`` is (k, d, n): the precision
        matrices times the standardised residuals, in which missing cells count as zero. The rows'
        log density corrections are updated too.
        """
        absent = block.missing.T[rows]
        features = np.nonzero(absent)[1].reshape(len(rows), -1)
        bits = np.packbits(absent, axis=1)
        keys = bits.view(f"V{bits.shape[1]}").ravel()
        _, first, patterns = np.unique(keys, return_index=True, return_inverse=True)
        distinct = features[first]
        precisions = self._precisions[:, distinct[:, :, None], distinct[:, None, :]]
        try:
            roots = np.linalg.cholesky(precisions)
        except np.linalg.LinAlgError:
            raise covariance.SingularCovarianceError from None
        # Two products with the root's inverse keep the completed row's distance accurate where the
        # precision is ill-conditioned. One product with the covariance would not.
        inverses = np.linalg.inv(roots.swapaxes(2, 3))
        cells, own = (slice(None), features, rows[:, None]), inverses[:, patterns]
        whitened = np.einsum("knba,knb->kna", own, gradients[cells])
        block.residuals[cells] = -np.einsum("knab,knb->kna", own, whitened)
        halves = np.log(np.einsum("kpii->kpi", roots)).sum(axis=2)
        block.log_corrections[:, rows] -= halves[:, patterns]
        block.groups.append(_Patterns(rows, patterns, distinct, inverses @ inverses.swapaxes(2, 3)))

    def log_joint(self, block: Completed) -> np.ndarray:
        """Return the (k, n) log(mixing weight * density of each row's observed cells)."""
        whitened = block.residuals
        if not self._diagonal:
            whitened = self._factors.transpose(0, 2, 1) @ whitened
        distances = np.einsum("kin,kin->kn", whitened, whitened)
        return self._log_peaks[:, None] + block.log_corrections - distances / 2

    def conditionals(self, block: Completed) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's mean and variance given its row's observed cells, by component.

        Both are (k, d, n), in the data's units. ``block`` comes from `prepare`.
        """
        variances = np.broadcast_to(block.missing, block.residuals.shape).astype(float)
        for rows, patterns, features, covariances in block.groups:
            own = np.einsum("kpii->kpi", covariances)[:, patterns]
            variances[:, features[patterns], rows[:, None]] = own
        units = self._units[:, :, None]
        return self.origins[:, :, None] + units * block.residuals, units**2 * variances

    def moments(
        self, block: Completed, responsibilities: np.ndarray, unscaled: np.ndarray | None = None
    ) -> Moments:
        """Return each component's expected sums of r, r z and r z z', given the observed cells.

        r is the (k, n) weighted ``responsibilities``, and z is a row less the component's mean.
        ``unscaled``, if given, weights the missing cells' conditional covariances in place of r.
        """
        unscaled = responsibilities if unscaled is None else unscaled
        weighted = block.residuals * responsibilities[:, None, :]
        if self._diagonal:
            products = np.einsum("kin,kin->ki", weighted, block.residuals)
            products += unscaled @ block.missing.T
        else:
            products = weighted @ block.residuals.transpose(0, 2, 1)
        for rows, patterns, features, covariances in block.groups:
            counts = np.array([np.bincount(patterns, each) for each in unscaled[:, rows]])
            components = np.arange(len(products))[:, None, None, None]
            cells = components, features[:, :, None], features[:, None, :]
            np.add.at(products, cells, counts[:, :, None, None] * covariances)
        products *= covariance.outer_products(self._units, products)
        return Moments(responsibilities.sum(axis=1), weighted.sum(axis=2) * self._units, products)

    def unpack(self, products: np.ndarray) -> np.ndarray:
        """Return the (k, d, d) second moments symmetrised, or (k, d) diagonal ones unchanged."""
        return products if self._diagonal else (products + products.transpose(0, 2, 1)) / 2

    def is_accurate_for(self, means: np.ndarray, covariances: np.ndarray) -> bool:
        """Return True: centring on each mean avoids cancellation for any components."""
        return True
