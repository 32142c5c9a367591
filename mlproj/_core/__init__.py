"""Checks, errors, report rows, storage, progress and memory."""

from mlproj._core._checks import (
    as_numbers,
    atomic_fit,
    check_choice,
    check_integer,
    check_limits,
    check_number,
    is_auto,
    read_limits,
    underflow_allowed,
)
from mlproj._core._errors import InfeasibleConstraintsError, NoRoomError, smallest_conflict
from mlproj._core._features import (
    ColumnNames,
    by_feature,
    feature_axis,
    select_features,
    warn_if_misnumbered,
)
from mlproj._core._labels import (
    Axis,
    align,
    as_frame,
    column_labels,
    format_list,
    is_labelled,
    is_table,
    warn,
)
from mlproj._core._memory import require_memory
from mlproj._core._progress import Progress
from mlproj._core._report import ReportRow, report_frame
from mlproj._core._storage import VersionedMixin
