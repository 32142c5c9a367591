"""Reading, alignment, partitions and sampling. Only this package knows of Dask."""

from mlproj._rows.partitions._blocks import (
    Sums,
    for_blocks,
    map_blocks,
    single_threaded_blas,
    sum_blocks,
)
from mlproj._rows.partitions._matrix import (
    Block,
    Floats,
    LazyMatrix,
    Matrix,
    RowIndex,
    RowSource,
    block_rows,
    in_fastest_order,
    is_sparse,
    squared,
    take_block,
    weighted_sums,
    with_ones,
)
from mlproj._rows.partitions._partitions import Partitions, is_lazy
from mlproj._rows.partitions._sampling import (
    ChosenRows,
    Ranks,
    RowSizes,
    Strata,
    every_kth,
    join_rows,
    one_per_interval,
    sample_all_rows,
)
from mlproj._rows.reading._cells import (
    factorize,
    has_number_type,
    parse_numbers,
    parses_as_number,
    read_numbers,
)
from mlproj._rows.reading._classes import PartialLabels, accuracy, declared_order, encode_labels
from mlproj._rows.reading._containers import UserData, unwrap
from mlproj._rows.reading._forms import fill_cells, replace_cells
from mlproj._rows.reading._groups import as_groups, encode_groups
from mlproj._rows.reading._levels import (
    FEW_VALUES,
    Levels,
    check_text_column,
    distinct_numbers,
    holds_text,
    number_levels,
    sampled_numbers,
    text_levels,
    warn_if_row_numbers,
)
from mlproj._rows.reading._matching import (
    MISSING,
    MISSING_WORDS,
    SAME_FRACTION,
    UNSEEN,
    LevelIndex,
    distinct_levels,
    number_in,
    reads_as_missing,
)
from mlproj._rows.reading._matrices import predict_rows, read_rows, read_weights
from mlproj._rows.reading._rounding import (
    are_exact_integers,
    as_decimals,
    count_edges_reached,
    edge_between,
)
from mlproj._rows.reading._survey import ColumnTally, survey
from mlproj._rows.reading._tables import (
    as_table,
    holds_only_numbers,
    labelled_like,
    predict_table,
    read_table,
)
from mlproj._rows.reading._validation import check_X, column_names, copy_columns
