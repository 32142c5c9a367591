"""Check the reference class, the factors of the penalty and the weights of the classes."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mlproj._core import Axis, align, by_feature, check_number
from mlproj._kernels import Codes
from mlproj._limits import TrainingData, class_position
from mlproj._rows import Floats, Partitions

# The arguments ``class_weight`` and ``penalty_factor`` of the estimators.
ClassWeight: TypeAlias = Mapping | pd.Series | str | None
PenaltyFactor: TypeAlias = Mapping | ArrayLike | None


def reference_position(classes: np.ndarray, reference_class: Hashable) -> int | None:
    """Return the index in ``classes`` of ``reference_class``, whose score is fixed at zero.

    None gives 0 for two classes, and None for more. An unknown class, or the second of two, raises
    a ValueError.
    """
    if reference_class is None:
        return 0 if len(classes) == 2 else None
    try:
        position = class_position(classes, reference_class)
    except ValueError as error:
        raise ValueError(f"reference_class: {error}") from None
    if len(classes) == 2 and position:
        raise ValueError(
            f"With two classes the scores are the log-odds of the second, {reference_class!r}, so "
            "it cannot be the reference_class. Relabel y to reverse the classes."
        )
    return position


def penalty_factors(data: TrainingData, given: PenaltyFactor) -> Floats:
    """Check the ``penalty_factor`` argument ``given``, and return a factor for each column of X.

    None gives all ones, and a column that a dict leaves out gets one.
    """
    size = data.n_features
    if given is None:
        return np.ones(size)
    if isinstance(given, Mapping):
        chosen = by_feature(given, "penalty_factor", data.feature_names, size)
        given = [chosen.get(column, [1.0])[0] for column in range(size)]
    factors = np.asarray(align(given, "penalty_factor", data.feature_axis(), fill=1.0), object)
    if factors.shape != (size,):
        raise ValueError(
            f"penalty_factor must be a dict by feature, or one number for each of the {size} "
            f"columns; got shape {factors.shape}."
        )
    return np.array([check_number(each, "penalty_factor", minimum=0) for each in factors])


def objective_weights(data: TrainingData, class_weight: ClassWeight) -> Partitions[Floats]:
    """Return each row's sample weight times the weight of its class.

    ``class_weight`` is None (all ones), "balanced", or a dict or Series by class (default one).
    """
    classes = data.classes.tolist()
    if class_weight is None:
        return data.sample_weight
    (totals,) = data.labels.sum(_class_totals, data.sample_weight, len(classes))
    if isinstance(class_weight, pd.Series):
        axis = Axis("classes", data.classes)
        aligned = align(class_weight, "class_weight", axis, fill=1.0, extra=True)
        class_weight = dict(zip(classes, np.broadcast_to(aligned, len(classes)), strict=True))
    if isinstance(class_weight, Mapping):
        unknown = [label for label in class_weight if label not in classes]
        if unknown and not all(label in class_weight for label in classes):
            raise ValueError(f"class_weight names {unknown}, but the classes are {classes}.")
        factors = np.array(
            [check_number(class_weight.get(label, 1.0), "class_weight") for label in classes]
        )
        if factors.min() < 0 or not factors @ totals:
            raise ValueError(
                "A class_weight must be positive or zero, and some rows must keep their weight; "
                f"got {class_weight!r}."
            )
    elif isinstance(class_weight, str) and class_weight == "balanced":
        factors = totals[totals > 0].mean() / np.where(totals > 0, totals, 1.0)
    else:
        raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {class_weight!r}.")
    return data.labels.map(_times_class_weight, data.sample_weight, factors)


def _class_totals(labels: Codes, weight: Floats, n_classes: int) -> tuple[np.ndarray]:
    """Return, as a 1-tuple, the total ``weight`` of the rows in each class."""
    return (np.bincount(labels, weight, n_classes),)


def _times_class_weight(labels: Codes, weight: Floats, factors: Floats) -> Floats:
    """Return each row's weight times the entry of ``factors`` for its class."""
    return weight * factors[labels]
