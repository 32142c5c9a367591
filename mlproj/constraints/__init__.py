"""The constraints that users declare on a model."""

from mlproj.constraints._coefficients import (
    CoefBounds,
    Fixed,
    InterceptBounds,
    Linear,
    NonNegative,
    NonPositive,
    Ordered,
)
from mlproj.constraints._curved import Convex, NormBall
from mlproj.constraints._levels import EqualLevels, LevelBounds, OrderedLevel
from mlproj.constraints._mixture import (
    ClusterSize,
    EigenvalueRatio,
    FixedMeans,
    MeanBall,
    MeanBounds,
    OrderedMeans,
    TotalVariance,
    VarianceBounds,
    VolumeRatio,
    WeightBounds,
)
from mlproj.constraints._outcomes import (
    ClassLoss,
    GroupLoss,
    MaxDrift,
    ProbabilityBounds,
    ScoreParity,
)
from mlproj.constraints._rates import ErrorRate, RateParity, RateRatio
from mlproj.constraints._shapes import Shape

__all__ = [
    "ClassLoss",
    "ClusterSize",
    "CoefBounds",
    "Convex",
    "EigenvalueRatio",
    "EqualLevels",
    "ErrorRate",
    "Fixed",
    "FixedMeans",
    "GroupLoss",
    "InterceptBounds",
    "LevelBounds",
    "Linear",
    "MaxDrift",
    "MeanBall",
    "MeanBounds",
    "NonNegative",
    "NonPositive",
    "NormBall",
    "Ordered",
    "OrderedLevel",
    "OrderedMeans",
    "ProbabilityBounds",
    "RateParity",
    "RateRatio",
    "ScoreParity",
    "Shape",
    "TotalVariance",
    "VarianceBounds",
    "VolumeRatio",
    "WeightBounds",
]
