"""The search for the best maximum: many starts, of which only the promising run to the end."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mlproj.mixture._covariance import SingularCovarianceError
from mlproj.mixture._data import Data
from mlproj.mixture._diagnosis import collapsed_components, empty_components, invites_collapse
from mlproj.mixture._em import EM, Run
from mlproj.mixture._maximization import Step
from mlproj.mixture._splits import Recipe
from mlproj.mixture._starts import make_starts

# Larger data is represented by a sample of about this many rows while starts are compared.
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_MEAN = 20_000, 20
# After each of these numbers of iterations, the worse half of the unfinished runs is dropped.
_ROUNDS = (10, 20, 40)
_MIN_SURVIVORS = 2
# Runs closer than this in mean log-likelihood found the same maximum, and the first is kept.
_TIE = 1e-10


def search(
    em: EM,
    recipes: list[Recipe],
    n_starts: int,
    given: dict[str, np.ndarray],
    rng: np.random.RandomState,
) -> Run:
    """Return the best run from this many partitions. The arguments are those of `make_starts`."""
    size = max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_MEAN * em.maximizer.layout.eigenvalues.size)
    if em.expectation.data.n_rows <= size:
        # So few rows are their own sample, and the starts are compared in memory.
        em = replace(
            em, expectation=replace(em.expectation, data=Data.of(em.expectation.data.whole()))
        )
        return best_run(em, make_starts(em, recipes, n_starts, given, rng))
    small = replace(em, expectation=em.expectation.on_sample(size, rng))
    starts = list(make_starts(small, recipes, n_starts, given, rng))
    if len(starts) == 1:
        return best_run(em, starts)
    trial = best_run(small, starts)
    em.progress.say(f"Continuing from the best start on all {em.expectation.data.n_rows:,} rows")
    run = best_run(em, [trial.step])
    run.avoided_collapse = trial.avoided_collapse
    return run


def best_run(em: EM, starts: Iterable[Step]) -> Run:
    """Return the likeliest run, preferring any with no collapsed or empty component.

    A collapsed component's likelihood is as high as the ridge lets it be, and means nothing.
    """
    runs: dict[int, Run] = {}
    for number, start in enumerate(starts):
        with suppress(SingularCovarianceError):
            run = Run(em, start)
            run.advance(_ROUNDS[0])
            runs[number] = run
            _announce(f"Start {number}", run)

    def advance(number: int, n_iter: int) -> None:
        try:
            runs[number].advance(n_iter)
        except SingularCovarianceError:
            del runs[number]

    running = list(runs)
    for n_iter in (*_ROUNDS[1:], em.max_iter):
        running = [number for number in running if number in runs and not runs[number].finished]
        if len(running) > _MIN_SURVIVORS:
            running.sort(key=lambda number: _rank(runs[number]), reverse=True)
            del running[max(-(-len(running) // 2), _MIN_SURVIVORS) :]
        for number in running:
            advance(number, n_iter)

    while runs:
        ranks = {number: _rank(run) for number, run in runs.items()}
        sound, highest = max(ranks.values())
        number = next(number for number in runs if ranks[number] >= (sound, highest - _TIE))
        best = runs[number]
        if best.finished:
            likelier = [runs[each] for each in runs if ranks[each][1] > highest + _TIE]
            best.avoided_collapse = invites_collapse(likelier, len(runs))
            _announce(f"Best, start {number}", best)
            return best
        # A run that was dropped leads only if those that went on have degenerated.
        advance(number, em.max_iter)
    raise SingularCovarianceError


def _rank(run: Run) -> tuple[bool, float]:
    degenerate = collapsed_components(run) or empty_components(run)
    return run.evaluation.is_exact and not degenerate, run.history[-1]


def _announce(name: str, run: Run) -> None:
    state = ", converged" if run.converged else ""
    run.em.progress.say(
        f"{name}: mean log-likelihood {run.history[-1]:.10g} after {run.n_iter} iterations{state}"
    )
