"""The kinds of limit that constraints turn themselves into."""

from mlproj._limits._base import BaseLimit, Box, Limit, Sensitivity, TakesBounds, intersect
from mlproj._limits._decisions import (
    RateCounts,
    RateGapLimit,
    RateLimit,
    RateRatioLimit,
    block_scores,
    score_rounding,
)
from mlproj._limits._mixture import (
    BlockLayout,
    BlockLimit,
    BlockName,
    CurvedLimit,
    Ordering,
    Spread,
    TableLayout,
)
from mlproj._limits._scores import (
    AbsoluteLimit,
    ConvexLimit,
    InterceptLimit,
    LinearLimit,
    LogOddsLimit,
    LossLimit,
    PointLimit,
)
from mlproj._limits._shapes import SHAPES, ShapeLimit, ShapeRows
from mlproj._limits._statement import Statement
from mlproj._limits._training import Selection, TrainingData, class_position
