"""The kernel for components that are a product of a continuous part and discrete ones."""

from collections.abc import Iterator, Sequence
from typing import Generic

import numpy as np

from mlproj._kernels.discrete._kernels import DiscreteKernel
from mlproj._kernels.gaussian._kernels import Kernel, Moments, Prepared


class DiscreteParts:
    """The kernels of the last columns of a matrix, which belong to each of ``kernels`` in turn."""

    def __init__(self, kernels: Sequence[DiscreteKernel], n_components: int) -> None:
        self._kernels, self._n_components = kernels, n_components
        self.n_columns = sum(kernel.n_columns for kernel in kernels)

    def _with_cells(self, X: np.ndarray) -> Iterator[tuple[DiscreteKernel, np.ndarray]]:
        """Yield each kernel with a view of its columns of X."""
        start = X.shape[1] - self.n_columns
        for kernel in self._kernels:
            yield kernel, X[:, start : (start := start + kernel.n_columns)]

    def log_densities(self, X: np.ndarray) -> np.ndarray:
        """Return the (k, n) log probabilities of the discrete cells of X's rows, by component."""
        totals = np.zeros((self._n_components, len(X)))
        for kernel, cells in self._with_cells(X):
            kernel.add_log_densities(cells, totals)
        return totals

    def sums(self, X: np.ndarray, responsibilities: np.ndarray) -> np.ndarray:
        """Return all kernels' sums and exposures under (k, n) responsibilities, as (2, k, m)."""
        each = [kernel.sums(cells, responsibilities) for kernel, cells in self._with_cells(X)]
        return np.concatenate(each, axis=2)


class ProductKernel(Generic[Prepared]):
    """The kernel of a matrix whose first columns are ``continuous``, and the rest ``discrete``.

    The continuous kernel includes the mixing weights, even if it has no columns.
    """

    def __init__(self, continuous: Kernel[Prepared], discrete: DiscreteParts) -> None:
        self.continuous, self.discrete = continuous, discrete
        self.origins, self.model = continuous.origins, continuous.model
        self.values_per_row = continuous.values_per_row + len(self.origins) + discrete.n_columns

    def continuous_cells(self, X: np.ndarray) -> np.ndarray:
        """Return a view of the continuous columns of X."""
        return X[:, : self.origins.shape[1]]

    def prepare(self, X: np.ndarray) -> tuple[Prepared, np.ndarray]:
        """Return the continuous columns as their kernel prepares them, and X itself."""
        return self.continuous.prepare(self.continuous_cells(X)), X

    def log_joint(self, block: tuple[Prepared, np.ndarray]) -> np.ndarray:
        """Return the (k, n) log(mixing weight * density), summed over the parts."""
        return self.continuous.log_joint(block[0]) + self.discrete.log_densities(block[1])

    def moments(self, block: tuple[Prepared, np.ndarray], responsibilities: np.ndarray) -> Moments:
        """Return the continuous part's moments with the discrete sums, for (k, n) weights."""
        found = self.continuous.moments(block[0], responsibilities)
        return found._replace(discrete=self.discrete.sums(block[1], responsibilities))

    def unpack(self, products: np.ndarray) -> np.ndarray:
        """Return the continuous part's second moments as matrices or diagonals."""
        return self.continuous.unpack(products)

    def is_accurate_for(self, means: np.ndarray, covariances: np.ndarray) -> bool:
        """Tell whether the continuous kernel keeps enough digits for these parameters."""
        return self.continuous.is_accurate_for(means, covariances)
