"""The probability above which a model of two classes predicts the second."""

import numpy as np

from mlproj._core import check_number
from mlproj._kernels import Codes
from mlproj._linear.families import Family
from mlproj._rows import Floats

# Beyond this score, the probabilities are exactly zero and one.
_CERTAIN_SCORE = 1024.0


def check_threshold(threshold: object, n_classes: int) -> float:
    """Return ``threshold`` as a float, or raise a ValueError if it does not suit ``n_classes``."""
    if not 0 < (probability := check_number(threshold, "threshold")) < 1:
        raise ValueError(
            f"threshold is a probability between 0 and 1, such as 0.2; got {threshold!r}."
        )
    if probability != 0.5 and n_classes > 2:
        raise ValueError(
            f"threshold={threshold!r} needs two classes, but y has {n_classes}, of which predict "
            "gives the likeliest. Leave it at 0.5, and apply your own rule to predict_proba."
        )
    return probability


def decided_classes(family: Family, threshold: float, scores: Floats) -> Codes:
    """Return the index of each row's predicted class, from scores of shape (n_scores, n_rows)."""
    if threshold == 0.5:
        return family.likeliest_classes(scores)
    return (family.probabilities(scores)[1] > threshold).astype(np.intp)


def cutoff_score(family: Family, threshold: float) -> float:
    """Return the largest score for which a model of two classes predicts the first.

    That is the link function at ``threshold``. Bisection finds it for any family, and with the
    same rounding as `decided_classes`.
    """
    if threshold == 0.5:
        return 0.0
    low, high = -_CERTAIN_SCORE, _CERTAIN_SCORE
    while low < (middle := (low + high) / 2) < high:
        is_above = decided_classes(family, threshold, np.array([[middle]]))[0]
        low, high = (low, middle) if is_above else (middle, high)
    return low
