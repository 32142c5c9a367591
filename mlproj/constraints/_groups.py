"""The subsets of the training rows that constraints on losses, scores and rates are about."""

from collections.abc import Hashable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mlproj._kernels import Codes, subset_weights
from mlproj._limits import TrainingData, class_position
from mlproj._rows import Floats, Partitions


class GroupPairs(NamedTuple):
    """The sensitive groups, and the pairs of them that a parity constraint compares."""

    names: list[str]
    membership: Partitions[Codes]  # Each row's group, or -1 if it is not compared.
    first: list[int]
    second: list[int]

    @property
    def labels(self) -> list[str]:
        """The label of each pair in the report, as in "north - south"."""
        pairs = zip(self.first, self.second, strict=True)
        return [f"{self.names[first]} - {self.names[second]}" for first, second in pairs]


def group_pairs(data: TrainingData, given_class: Hashable, quantity: str) -> GroupPairs:
    """Return the sensitive groups' names, each row's group, and the indices of all pairs of groups.

    Unless ``given_class`` is None, rows of other classes get the group -1. ``quantity`` names what
    is compared, for the error if that leaves a group empty.
    """
    names, membership = data.groups
    if len(names) < 2:
        raise ValueError(f"Parity needs two groups, but sensitive_features has only {names}.")
    if given_class is not None:
        position = class_position(data.classes, given_class)
        membership = data.labels.map(within_class, position, membership)
        if not (totals := total_weights(data, membership, len(names))).all():
            raise ValueError(
                f"Group {names[totals.argmin()]!r} has no rows of class {given_class!r}, so its "
                f"{quantity} is undefined. Merge it with another."
            )
    first, second = zip(*combinations(range(len(names)), 2), strict=True)
    return GroupPairs(names, membership, list(first), list(second))


def within_class(labels: Codes, position: int, groups: Codes | int = 0) -> Codes:
    """Return each row's entry of ``groups`` if its class in ``labels`` is ``position``, else -1.

    ``labels`` are class indices. By default every row's group is 0.
    """
    return np.where(labels == position, np.asarray(groups, np.int8), np.int8(-1))


def total_weights(data: TrainingData, membership: Partitions[Codes], n_subsets: int) -> Floats:
    """Return each subset's total sample weight. ``membership`` is each row's subset, or -1."""
    return np.sum(membership.collect(subset_weights, data.sample_weight, n_subsets), axis=0)
