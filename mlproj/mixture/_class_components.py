"""Fit one mixture to labelled rows for given numbers of components a class, or choose those."""

import copy
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from mlproj._core import is_auto
from mlproj.mixture._estimator import ConstrainedGaussianMixture
from mlproj.mixture.estep._data import Data
from mlproj.mixture.model._parameters import Parameters

# Classes are fitted alone on at most this many rows in all, or on the second number each.
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_CLASS = 40_000, 2000
# A class stops growing once this many sizes in a row have been worse than the best.
_PATIENCE = 2
_QUICK_STARTS = 3
# Repairs are cheap up to this many rows times components times columns.
_CHEAP = 50_000

Counts = tuple[int, ...]


@dataclass(frozen=True, order=True)
class _Attempt:
    """A fit or its error, ranked by its degenerate components and then by BIC."""

    rank: tuple[float, float]
    counts: Counts
    mixture: ConstrainedGaussianMixture | None = field(compare=False)
    error: Any = field(default=None, compare=False)


class ClassComponents:
    """Fits of copies of a ``template``, which has the settings and knows the columns.

    The best start for all classes is each one's own best. Joint starts would have to be lucky in
    every class at once, so each class is first fitted alone, without the constraints.
    """

    def __init__(self, template: ConstrainedGaussianMixture, data: Data, n_classes: int) -> None:
        self._template, self._data, self._n_classes = template, data, n_classes
        self._alone: dict[tuple[int, int, bool], Any] = {}

    def fit(
        self, counts: Counts, quick: bool = False, near: _Attempt | None = None
    ) -> ConstrainedGaussianMixture:
        """Classes that have the same counts in a fit that is ``near`` start from there.

        A ``quick`` fit makes few starts, and repairs a guess only if that is cheap.
        """
        several, guesses = [label for label, count in enumerate(counts) if count > 1], {}
        for label in several:
            if near and near.mixture and near.counts[label] == counts[label]:
                own = slice(sum(near.counts[:label]), sum(near.counts[: label + 1]))
                guesses[label] = Parameters(*(x[own] for x in astuple(near.mixture._parameters())))
            elif alone := self._fit_alone(label, counts[label], quick):
                guesses[label] = alone._parameters()
        mixture = self._copy(quick, n_components=sum(counts))
        # Each guess is already the best of several starts.
        if len(guesses) == len(several) > 0 and self._is_all_labelled:
            if quick and self._data.n_rows * sum(counts) * mixture.n_features_in_ > _CHEAP:
                mixture.set_params(n_init=1, init_params="kmeans")
            elif is_auto(mixture.n_init):
                mixture.set_params(n_init=1)
        mixture._fit(owned(self._data, counts), guesses=guesses)
        return mixture.set_params(n_init=self._template.n_init, init_params="auto")

    def choose(self, most: int) -> tuple[Counts, ConstrainedGaussianMixture]:
        """Start from each class's own choice, and change one count at a time while BIC falls."""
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
            raise best.error
        return best.counts, best.mixture

    def _attempt(self, counts: Counts, quick: bool, near: _Attempt | None) -> _Attempt:
        try:
            mixture = self.fit(counts, quick, near)
        except ValueError as error:
            return _Attempt((np.inf, sum(counts)), counts, None, error)
        bic = mixture._criteria(mixture._trimming(owned(self._data, counts)))["bic"]
        # A small class is what it is, but splitting a class into small components is a choice.
        n_small = np.sum(np.repeat(counts, counts)[mixture.result_.small] > 1)
        return _Attempt((_count_degenerate(mixture) + n_small, bic), counts, mixture)

    def _choose_alone(self, label: int, most: int) -> int:
        """Return the count that would give the lowest joint BIC if the classes shared nothing."""
        best, least, weights = 1, np.inf, self._data.label_weights(self._n_classes)
        for count in range(1, most + 1):
            if count > best + _PATIENCE:
                break
            alone = self._fit_alone(label, count, quick=True)
            if alone is not None and (count == 1 or not alone.result_.small):
                bic = alone.n_parameters_ * np.log(weights.sum())
                rows = alone._trimming(self._samples[label])
                mean = alone._criteria(rows)["log_likelihood"] / rows.kept_weight
                bic -= 2 * weights[label] * mean
                best, least = (count, bic) if bic < least else (best, least)
        return best

    def _fit_alone(self, label: int, count: int, quick: bool) -> ConstrainedGaussianMixture | None:
        """Return nothing for a class whose labelled rows are too few or too alike."""
        if (key := (label, count, quick)) not in self._alone:
            self._alone[key] = None
            with suppress(ValueError):
                mixture = self._copy(quick, n_components=count, constraints=None, verbose=0)
                mixture._fit(self._samples[label])
                self._alone[key] = None if _count_degenerate(mixture) else mixture
        return self._alone[key]

    @cached_property
    def _is_all_labelled(self) -> bool:
        census = self._data.census(self._n_classes)
        return bool(census.n_labelled.sum() == census.n_rows)

    @cached_property
    def _samples(self) -> list[Data]:
        size = max(_SAMPLE_ROWS // self._n_classes, _SAMPLE_ROWS_PER_CLASS)
        rows = self._data.spaced_by_label(size, self._n_classes)
        parts = (rows.take(rows.labels == label) for label in range(self._n_classes))
        return [Data.of(replace(part, labels=None)) for part in parts]

    def _copy(self, quick: bool, **settings: Any) -> ConstrainedGaussianMixture:
        if quick and is_auto(self._template.n_init):
            settings["n_init"] = _QUICK_STARTS
        return copy.copy(self._template).set_params(**settings)


def owned(data: Data, counts: Counts) -> Data:
    """Give the classes their components in turn."""
    owners = tuple(np.repeat(range(len(counts)), counts).tolist())
    return data if max(counts) == 1 else data.with_owners(owners)


def _count_degenerate(mixture: ConstrainedGaussianMixture) -> int:
    result = mixture.result_
    return len({*result.collapsed, *result.empty, *result.duplicated})
