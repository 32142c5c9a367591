"""Row kernels: arrays in, sums out."""

from mlproj._kernels._config import show_config
from mlproj._kernels.discrete._kernels import CountKernel, DiscreteKernel, LevelKernel
from mlproj._kernels.gaussian import _common_axes, _covariance
from mlproj._kernels.gaussian._components import Components
from mlproj._kernels.gaussian._covariance import SingularCovarianceError, as_matrices
from mlproj._kernels.gaussian._kernels import (
    CentredKernel,
    Kernel,
    Moments,
    centred_block,
    choose_kernel,
)
from mlproj._kernels.gaussian._missing import MissingKernel
from mlproj._kernels.gaussian._student import StudentKernel, log_peak_ratios
from mlproj._kernels.linear._groups import grouped_sums
from mlproj._kernels.linear._influence import cluster_gradients, sum_influence_products
from mlproj._kernels.linear._moments import column_moments, far_shift
from mlproj._kernels.linear._ordered import sum_ordered_hessians, sum_ordered_losses
from mlproj._kernels.linear._row_loss import Codes, RowLoss
from mlproj._kernels.linear._scales import robust_moments, row_lengths
from mlproj._kernels.linear._scores import (
    LabelledRows,
    Subsets,
    curvatures,
    gram,
    is_narrow,
    linear_scores,
    predict_matrix,
    row_margins,
    subset_weights,
    sum_diagonals,
    sum_hessians,
    sum_losses,
    sum_products,
    sum_second_order,
    sum_weights,
)
from mlproj._kernels.mixture._estep import (
    exponentiate,
    fused_sums,
    is_compiled,
    log_densities,
    log_joint,
    normalise,
    obey_labels,
    rows_per_block,
)
from mlproj._kernels.mixture._product import DiscreteParts, ProductKernel
from mlproj._kernels.native import _compiled
from mlproj._kernels.native._compiled import spline_entries
