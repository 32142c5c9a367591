"""The check that row weights can be read as counts of rows."""

import numpy as np

from mlproj._core import warn
from mlproj._rows import Floats, Partitions
from mlproj._tolerances import SUM_ROUNDING


def warn_unless_counts(sample_weight: Partitions[Floats], consequence: str) -> None:
    """Warn if a weight is not a whole number. The sentences in ``consequence`` end the message."""
    if any(sample_weight.collect(_has_fractions)):
        warn(f"sample_weight has fractions, so it cannot be counts of rows. {consequence}")


def _has_fractions(weights: Floats) -> bool:
    """Whether any weight differs from a whole number by more than rounding."""
    return bool(np.any(np.abs(weights - np.round(weights)) > SUM_ROUNDING * weights))
