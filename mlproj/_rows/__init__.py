"""Passes over the rows of data. This package alone knows where the rows live."""

from mlproj._rows._blocks import for_blocks, map_blocks, single_threaded_blas, sum_blocks
from mlproj._rows._containers import unwrap
from mlproj._rows._order import index_of
from mlproj._rows._partitions import Partitions, is_dask

__all__ = [
    "Partitions",
    "for_blocks",
    "index_of",
    "is_dask",
    "map_blocks",
    "single_threaded_blas",
    "sum_blocks",
    "unwrap",
]
