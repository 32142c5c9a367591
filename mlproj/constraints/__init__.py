"""Limits that users declare on a model."""

from mlproj.constraints._coefficients import (
    CoefBounds,
    Fixed,
    Linear,
    NonNegative,
    NonPositive,
    NormBall,
    Ordered,
)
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
from mlproj.constraints._outcomes import ClassLoss, GroupLoss, ScoreParity

__all__ = [
    "ClassLoss",
    "ClusterSize",
    "CoefBounds",
    "EigenvalueRatio",
    "Fixed",
    "FixedMeans",
    "GroupLoss",
    "Linear",
    "MeanBall",
    "MeanBounds",
    "NonNegative",
    "NonPositive",
    "NormBall",
    "Ordered",
    "OrderedMeans",
    "ScoreParity",
    "TotalVariance",
    "VarianceBounds",
    "VolumeRatio",
    "WeightBounds",
]
