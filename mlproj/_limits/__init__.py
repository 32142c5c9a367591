"""The kinds of limit that constraints turn themselves into."""

from mlproj._limits._mixture import BlockName, Bound, CurvedLimit, Gaps, Layout, Limit, Spread
from mlproj._limits._scores import (
    AbsoluteLimit,
    BoxLimits,
    ConvexLimits,
    InterceptLimits,
    Limits,
    LinearLimits,
    LogOddsLimits,
    LossLimits,
    PointLimits,
)
from mlproj._limits._training import TrainingData, class_position
