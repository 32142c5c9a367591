"""Row kernels: arrays in, sums out."""

from mlproj._rows.kernels._covariance import (
    SingularCovarianceError,
    add_to_diagonals,
    as_matrices,
    average,
    compose,
    decompose,
    diagonals,
    invert,
    is_diagonal,
    is_positive,
    outer_products,
    precision_factors,
    relative_eigenvalues,
    select,
    squares,
)
from mlproj._rows.kernels._gaussian import (
    CentredKernel,
    Kernel,
    centred_block,
    choose_kernel,
    exponentiate,
)
from mlproj._rows.kernels._missing import MissingKernel
from mlproj._rows.kernels._parameters import Parameters, Statistics
