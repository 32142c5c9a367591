"""Reading, alignment, partitions, sampling and moments. Only this package knows of Dask."""

from mlproj._rows._blocks import for_blocks, map_blocks, single_threaded_blas, sum_blocks
from mlproj._rows._bulk import column_bulk, row_lengths
from mlproj._rows._classes import PartialLabels, accuracy, declared_order, encode_labels
from mlproj._rows._config import show_config
from mlproj._rows._containers import unwrap
from mlproj._rows._forms import replace_cells
from mlproj._rows._groups import as_groups, encode_groups
from mlproj._rows._matrix import Floats, block_rows, in_fastest_order, take_block, weighted_sums
from mlproj._rows._moments import column_moments, far_shift
from mlproj._rows._partitions import Partitions, is_lazy
from mlproj._rows._reading import predict_rows, read_rows, read_weights
from mlproj._rows._sampling import join_rows, locate_ranks, split_ranks
from mlproj._rows._tables import as_table, encode_table, predict_table, read_table
from mlproj._rows._validation import check_X, column_names, copy_columns
