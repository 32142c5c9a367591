"""Row kernels: arrays in, sums out."""

from mlproj._rows.kernels._covariance import SingularCovarianceError, as_matrices
from mlproj._rows.kernels._gaussian import (
    CentredKernel,
    Kernel,
    centred_block,
    choose_kernel,
    exponentiate,
    fused_sums,
    is_compiled,
    log_densities,
    log_joint,
    normalise,
    obey_labels,
    rows_per_block,
)
from mlproj._rows.kernels._influence import cluster_gradients, sum_squared_influences
from mlproj._rows.kernels._missing import MissingKernel
from mlproj._rows.kernels._parameters import Parameters, Statistics
from mlproj._rows.kernels._scores import (
    LabelledRows,
    Subsets,
    curvatures,
    gram,
    predict_matrix,
    row_margins,
    sum_diagonals,
    sum_hessians,
    sum_losses,
    sum_products,
    sum_weights,
)
