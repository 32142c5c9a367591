"""What a classifier constraint is given, and the four kinds of limit it may answer with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mlproj.constraints._base import Constraint
from mlproj.constraints._features import select_features

Floats = NDArray[np.float64]

# More groups than this means a continuous column was passed, and parity needs a row per pair.
MAX_GROUPS = 100


@dataclass(frozen=True)
class Limits:
    """Rows ``lower <= value <= upper``. Each label tells its row apart in the report."""

    labels: list[str]
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class BoxLimits(Limits):
    """The values are ``coef[columns]``."""

    columns: NDArray[np.intp]


@dataclass(frozen=True)
class LinearLimits(Limits):
    """The values are ``matrix @ coef``."""

    matrix: Floats


@dataclass(frozen=True)
class ConvexLimit(Limits):
    """One smooth convex function of the coefficients, limited from above.

    ``hessian`` is in the coefficients. Where the function is a smooth stand-in for the quantity
    that the user limited, ``reported`` gives that quantity; the two must agree in value and
    slope at the limit, so that the multiplier is a price in the user's units.
    """

    value: Callable[[Floats], float]
    gradient: Callable[[Floats], Floats]
    hessian: Callable[[Floats], Floats]
    reported: Callable[[Floats], float]


@dataclass(frozen=True)
class LossLimits(Limits):
    """The values are mean log losses, each over the training rows marked in a row of members."""

    members: NDArray[np.bool_]


@dataclass(frozen=True)
class TrainingData:
    """The arguments of ``fit``, checked. ``positive`` marks the rows of ``classes[1]``."""

    X: NDArray[Any]
    positive: NDArray[np.bool_]
    classes: NDArray[Any]
    sample_weight: Floats
    feature_names: NDArray[Any] | None
    sensitive_features: Any

    @property
    def n_features(self) -> int:
        return self.X.shape[1]

    def columns(self, features: Any) -> NDArray[np.intp]:
        return select_features(features, self.feature_names, self.n_features)

    def column_names(self, columns: NDArray[np.intp]) -> list[str]:
        if self.feature_names is None:
            return [f"x{column}" for column in columns]
        return self.feature_names[columns].tolist()

    def class_members(self, label: Any) -> NDArray[np.bool_]:
        classes = self.classes.tolist()
        if np.ndim(label) or label not in classes:
            raise ValueError(f"{label!r} is not a class of y; the classes are {classes}.")
        return self.positive if label == classes[1] else ~self.positive

    @cached_property
    def groups(self) -> tuple[list[str], NDArray[np.bool_]]:
        """The names of the sensitive groups that carry weight, and a row of members for each."""
        table = self._sensitive_table()
        codes = table.groupby(list(table), sort=True, observed=True).ngroup().to_numpy()
        present = np.flatnonzero(np.bincount(codes, weights=self.sample_weight))
        if present.size > MAX_GROUPS:
            raise ValueError(
                f"sensitive_features has {present.size} groups, more than the {MAX_GROUPS} "
                "allowed. Bin continuous values first, for example with pandas.cut."
            )
        members = codes == present[:, np.newaxis]
        examples = table.iloc[members.argmax(axis=1)].itertuples(index=False)
        return [" & ".join(map(str, example)) for example in examples], members

    def _sensitive_table(self) -> pd.DataFrame:
        if self.sensitive_features is None:
            raise ValueError(
                "This constraint needs the group of each row: call "
                "fit(X, y, sensitive_features=...). In a Pipeline without metadata routing, "
                "the argument is <step name>__sensitive_features."
            )
        shape = np.shape(self.sensitive_features)
        if len(shape) not in (1, 2) or shape[0] != len(self.X) or 0 in shape:
            raise ValueError(
                f"sensitive_features must have one entry for each of the {len(self.X)} rows of X; "
                f"got shape {shape}."
            )
        table = pd.DataFrame(self.sensitive_features).reset_index(drop=True)
        if table.isna().any(axis=None):
            raise ValueError("sensitive_features has missing values; give every row a group.")
        return table.set_axis(range(table.shape[1]), axis="columns")


class ClassifierConstraint(Constraint):
    """A constraint on a linear classifier."""

    def _limits(self, data: TrainingData) -> Limits:
        """Check the arguments and state this constraint, in the units of ``data.X``."""
        raise NotImplementedError
