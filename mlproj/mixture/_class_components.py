"""Fit a classifier's mixture with given numbers of components per class, or choose them by BIC."""

import copy
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np

from mlproj._core import is_auto
from mlproj.mixture._base import BaseMixture
from mlproj.mixture.estep._data import Data

# Classes are fitted alone on at most this many rows in all, or on the second number each.
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLASS = 40_000, 2000
# A class gets no more components once this many successive counts have had a worse BIC.
_MAX_WORSE_COUNTS = 2
# The starts of a fit that serves only to compare counts.
_QUICK_STARTS = 3
# Such a fit makes split-and-merge moves up to this many rows times components times columns.
_MAX_QUICK_REPAIR_SIZE = 50_000

Counts = tuple[int, ...]


@dataclass(frozen=True, order=True)
class _Attempt:
    """The fit for some ``counts`` of components per class, or the error that it raised.

    Attempts sort by ``rank``, which is the number of degenerate components and then the BIC.
    """

    rank: tuple[float, float]
    counts: Counts
    mixture: BaseMixture | None = field(compare=False)
    error: ValueError | None = field(default=None, compare=False)


class ClassComponents:
    """Fits mixtures in which each class owns some components, as copies of a ``template``.

    Joint random starts would have to be good in every class at once. So each class is first fitted
    alone, without the constraints, and those fits make the start of the joint one.
    """

    def __init__(self, template: BaseMixture, data: Data, n_classes: int) -> None:
        self._template, self._data, self._n_classes = template, data, n_classes
        self._alone: dict[tuple[int, int, bool], BaseMixture | None] = {}

    def fit(self, counts: Counts, quick: bool = False, near: _Attempt | None = None) -> BaseMixture:
        """Fit the joint mixture in which class j has ``counts[j]`` components.

        Classes that have the same count in the earlier attempt ``near`` start from its parameters,
        and others with several components from a fit to that class alone. A ``quick`` fit makes few
        starts, and makes split-and-merge moves only on small data.
        """
        several, guesses = [label for label, count in enumerate(counts) if count > 1], {}
        for label in several:
            if near and near.mixture and near.counts[label] == counts[label]:
                own = slice(sum(near.counts[:label]), sum(near.counts[: label + 1]))
                guesses[label] = near.mixture._parameters().take(own)
            elif alone := self._fit_alone(label, counts[label], quick):
                guesses[label] = alone._parameters()
        mixture = self._copy_template(quick, n_components=sum(counts))
        # Each guess is already the best of several starts.
        if len(guesses) == len(several) > 0 and self._is_all_labelled:
            if (
                quick
                and self._data.n_rows * sum(counts) * mixture.n_features_in_
                > _MAX_QUICK_REPAIR_SIZE
            ):
                mixture.set_params(n_init=1, init_params="kmeans")
            elif is_auto(mixture.n_init):
                mixture.set_params(n_init=1)
        mixture._fit(with_class_owners(self._data, counts), guesses=guesses)
        return mixture.set_params(n_init=self._template.n_init, init_params="auto")

    def choose(self, most: int) -> tuple[Counts, BaseMixture]:
        """Choose up to ``most`` components for each class by BIC, and return the counts and fit.

        The search starts from each class's own best count, or from one each if that is better. It
        then changes one count at a time for as long as BIC falls. If every fit fails, one's
        ValueError is raised.
        """
        labels, tried = range(self._n_classes), set[Counts]()
        starts = {(1,) * len(labels), tuple(self._choose_alone(label, most) for label in labels)}
        best, repaired = min(self._attempt(counts, True, None) for counts in starts), None
        while best is not repaired:
            tried.add(best.counts)
            best = repaired = min(best, self._attempt(best.counts, False, best))
            for label, step in product(labels, (-1, 1)):
                while 1 <= (count := best.counts[label] + step) <= most:
                    if (
                        counts := (*best.counts[:label], count, *best.counts[label + 1 :])
                    ) in tried:
                        break
                    tried.add(counts)
                    best = min(best, self._attempt(counts, True, best))
        if best.mixture is None:
            assert best.error is not None
            raise best.error
        return best.counts, best.mixture

    def _attempt(self, counts: Counts, quick: bool, near: _Attempt | None) -> _Attempt:
        """Fit ``counts[j]`` components to class j, and return the fit with its rank.

        The rank is (number of degenerate components, BIC). A ValueError is returned in place of the
        fit, and ranks last. A ``quick`` fit makes few starts. Classes whose count is the same in
        the earlier attempt ``near``, if any, start from it.
        """
        try:
            mixture = self.fit(counts, quick, near)
        except ValueError as error:
            return _Attempt((np.inf, sum(counts)), counts, None, error)
        bic = mixture._criteria(mixture._expectation_on(with_class_owners(self._data, counts)))[
            "bic"
        ]
        # A component with too few rows counts against a fit only if its class has several.
        n_small = np.sum(np.repeat(counts, counts)[mixture.result_.small] > 1)
        return _Attempt((_count_degenerate(mixture) + n_small, bic), counts, mixture)

    def _choose_alone(self, label: int, most: int) -> int:
        """Choose the number of components, up to ``most``, for the class ``label`` on its own.

        The count minimises the class's part of the joint BIC, as if classes shared no parameters.
        It is 1 if no fit succeeds.
        """
        best, least, weights = 1, np.inf, self._data.label_weights(self._n_classes)
        for count in range(1, most + 1):
            if count > best + _MAX_WORSE_COUNTS:
                break
            alone = self._fit_alone(label, count, quick=True)
            if alone is not None and (count == 1 or not alone.result_.small):
                bic = alone.n_parameters_ * np.log(weights.sum())
                rows = alone._expectation_on(self._class_samples[label])
                mean = alone._criteria(rows)["log_likelihood"] / rows.kept_weight
                bic -= 2 * weights[label] * mean
                best, least = (count, bic) if bic < least else (best, least)
        return best

    def _fit_alone(self, label: int, count: int, quick: bool) -> BaseMixture | None:
        """Fit ``count`` unconstrained components to a sample of class ``label``, with caching.

        Returns None if the fit fails or has a collapsed, empty or duplicated component. A ``quick``
        fit makes fewer starts.
        """
        if (key := (label, count, quick)) not in self._alone:
            self._alone[key] = None
            with suppress(ValueError):
                mixture = self._copy_template(
                    quick, n_components=count, constraints=None, verbose=0
                )
                mixture._fit(self._class_samples[label])
                self._alone[key] = None if _count_degenerate(mixture) else mixture
        return self._alone[key]

    @cached_property
    def _is_all_labelled(self) -> bool:
        """Whether every training row has a class label."""
        row_totals = self._data.row_totals(self._n_classes)
        return bool(row_totals.n_labelled.sum() == row_totals.n_rows)

    @cached_property
    def _class_samples(self) -> list[Data]:
        """An evenly spaced sample of the rows of each class, with the labels removed."""
        size = max(_SAMPLE_ROWS // self._n_classes, _SAMPLE_ROWS_PER_CLASS)
        rows = self._data.spaced_by_label(size, self._n_classes)
        parts = (rows.take(rows.labels == label) for label in range(self._n_classes))
        return [Data.of(replace(part, labels=None)) for part in parts]

    def _copy_template(self, quick: bool, **settings: object) -> BaseMixture:
        """Return a copy of the unfitted template mixture with these constructor ``settings``.

        If ``quick``, an `n_init` of "auto" becomes `_QUICK_STARTS`.
        """
        if quick and is_auto(self._template.n_init):
            settings["n_init"] = _QUICK_STARTS
        return copy.copy(self._template).set_params(**settings)


def with_class_owners(data: Data, counts: Counts) -> Data:
    """Return the data with the first ``counts[0]`` components assigned to class 0, and so on.

    A labelled row may then belong to any component of its class. With one component for each class,
    ``data`` is returned as it is.
    """
    owners = tuple(np.repeat(range(len(counts)), counts).tolist())
    return data if max(counts) == 1 else data.with_owners(owners)


def _count_degenerate(mixture: BaseMixture) -> int:
    """Count a fitted mixture's components that are collapsed, empty or duplicated."""
    result = mixture.result_
    return len({*result.collapsed, *result.empty, *result.duplicated})
