"""The kinds of limit that constraints turn themselves into."""

from mlproj._limits._base import Box, Limit, intersect
from mlproj._limits._decisions import RateLimit, Tally, block_scores, score_doubt
from mlproj._limits._mixture import (
    BlockLayout,
    BlockLimit,
    BlockName,
    CurvedLimit,
    Ordering,
    Spread,
)
from mlproj._limits._scores import (
    AbsoluteLimit,
    ConvexLimit,
    InterceptLimit,
    LinearLimit,
    LogOddsLimit,
    LossLimit,
    PointLimit,
    Statement,
)
from mlproj._limits._shapes import ShapeLimit
from mlproj._limits._training import TrainingData, class_position
