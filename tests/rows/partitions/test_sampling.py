"""Samples are the same rows however the data is partitioned."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mlproj._kernels import robust_moments
from mlproj._rows import Partitions, Ranks, Strata, every_kth, one_per_interval, survey
from mlproj._rows.reading import _survey


def cut(values, rng):
    """Split at random places, which may repeat and so leave partitions empty."""
    edges = np.sort(rng.integers(len(values) + 1, size=rng.integers(8)))
    return Partitions(np.split(values, edges))


def sizes(part):
    _, label, weight = part.T
    return [len(part), label == 0, label == 1, weight]


def row_numbers(part, chosen):
    return part[chosen.positions, 0].astype(int)


@pytest.mark.parametrize("seed", range(50))
def test_a_rank_picks_the_same_row_in_any_partitions(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 60)
    # Quarters add up exactly, so that no row depends on rounding.
    table = np.column_stack([np.arange(n), rng.integers(3, size=n), rng.integers(4, size=n) / 4])
    parts = cut(table, rng)
    strata = Strata.count(parts, sizes)
    for stratum, own in enumerate([np.ones(n), *sizes(table)[1:]]):
        assert strata.totals[stratum] == own.sum()
        # Each row is repeated once for each quarter of its size. Ranks fall on the borders too.
        by_quarter = np.repeat(np.arange(n), (4 * own).astype(int))
        quarters = np.flatnonzero(rng.random(len(by_quarter)) < 0.3)
        ranks = [Ranks(quarters / 4 if s == stratum else np.zeros(0)) for s in range(4)]
        found = np.concatenate(parts.collect(row_numbers, strata.locate(ranks)))
        assert_array_equal(found, by_quarter[quarters])


@pytest.mark.parametrize("most", [1, 7, 100, 1000])
def test_each_drawn_row_represents_its_interval(most):
    rng = np.random.default_rng(most)
    parts, ranks = cut(np.arange(100)[:, np.newaxis], rng), one_per_interval(100, most, rng)
    chosen = Strata.of_all_rows(parts.row_counts().parts).locate([ranks])
    rows = np.concatenate(parts.collect(row_numbers, chosen))
    represents = np.concatenate([own.represents for own in chosen.parts])
    ends = np.cumsum(represents)
    assert len(rows) == min(most, 100) and ends[-1] == 100
    assert np.all((ends - represents <= rows) & (rows < ends))
    assert len(every_kth(100, most).values) <= most


@pytest.mark.parametrize("period", [1, 2, 700])
def test_robust_moments_do_not_depend_on_the_partitions(period):
    X = np.random.default_rng(0).normal(3, 1, (4000, 3))
    weight = 1.0 * (np.arange(4000) % period == period - 1)
    expected = robust_moments(Partitions([X]), Partitions([weight]))
    parts = [Partitions(np.split(own, [0, 13, 1501])) for own in (X, weight)]
    assert_array_equal(robust_moments(*parts), expected)


def test_the_survey_samples_the_same_cells_in_any_partitions(monkeypatch):
    monkeypatch.setattr(_survey, "_QUANTILE_ROWS", 50)
    parts = cut(np.arange(1000.0), np.random.default_rng(0))
    whole, split = (
        survey(own.map(pd.DataFrame), own.map(np.ones_like), ["x"], [False])[0].sample
        for own in (parts.merge(np.concatenate), parts)
    )
    assert len(whole) == 50
    assert_array_equal(split, whole)
