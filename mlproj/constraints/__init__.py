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
from mlproj.constraints._outcomes import ClassLoss, GroupLoss, ScoreParity

__all__ = [
    "ClassLoss",
    "CoefBounds",
    "Fixed",
    "GroupLoss",
    "Linear",
    "NonNegative",
    "NonPositive",
    "NormBall",
    "Ordered",
    "ScoreParity",
]
