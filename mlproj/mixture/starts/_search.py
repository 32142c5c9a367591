"""The search for the best maximum: several starts, and moves that repair the best of them.

Each start is judged only against those before it, so more starts can never give a worse result.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mlproj._rows.kernels import SingularCovarianceError
from mlproj.mixture.em._diagnosis import is_on_a_heap, useless_components
from mlproj.mixture.em._loop import EM, Run
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.mstep._freedom import count_free_parameters
from mlproj.mixture.mstep._maximization import Step
from mlproj.mixture.starts._moves import Moves
from mlproj.mixture.starts._splits import Recipe, Sample
from mlproj.mixture.starts._starts import make_starts, starts_from

# Larger data is represented by a sample of about this many rows while starts are compared.
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_MEAN = 20_000, 20
# The most passes that bring the worst-explained rows into the sample.
_ENRICHMENTS = 3
# A run is given up once this many more iterations at its present pace would not catch up.
_HORIZON, _LEAST_ITERATIONS = 30, 3
# Runs closer than this in mean log-likelihood found the same maximum, and the first is kept.
_TIE = 1e-10
# A gain of fewer tolerances than this may come only from converging further.
_SAME_MAXIMUM = 30
# The moves that are tried from one maximum: the first few always, and more while their guessed
# loss is under this many nats.
_SURE_MOVES, _MOST_MOVES, _HOPELESS = 2, 5, 50.0
# If more than a few of a round of starts end below the best, some maxima get a thorough repair.
_STARTS_PER_ROUND, _MAY_DISAGREE, _SECOND_LOOKS, _THOROUGH_MOVES = 10, 4, 3, 14
# That needs cheap iterations: at most this many rows times components times columns.
_CHEAP = 100_000
# A later start is repaired if it is the best start yet, and within this many nats of the best run.
_WORTH_REPAIRING = 40.0
# On a sample, finer gains in mean log-likelihood than this are noise.
_SAMPLE_TOL = 1e-5

Rank = tuple[bool, float]


@dataclass(frozen=True)
class Plan:
    """How to search. ``given`` holds the fields of `Parameters` that the user chose.

    ``first_is_plain`` makes the first start's own EM one of the candidates, on all rows.
    """

    recipes: list[Recipe]
    n_starts: int
    given: dict[str, np.ndarray]
    repairs: bool
    first_is_plain: bool
    finishes_every_leader: bool


def search(em: EM, plan: Plan, rng: np.random.RandomState) -> Run:
    """Return the likeliest run, preferring any with no collapsed, empty or repeated component."""
    size = max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_MEAN * em.maximizer.layout.eigenvalues.size)
    if is_small := em.expectation.data.n_rows <= size:
        # So few rows are their own sample, and the starts are compared in memory.
        expectation = replace(em.expectation, data=Data.of(em.expectation.data.whole()))
    else:
        expectation = em.expectation.on_sample(size, rng)
    tol = em.tol if is_small else max(em.tol, _SAMPLE_TOL)
    small = _Search(replace(em, expectation=expectation, tol=tol))
    starts = make_starts(small.em, small.sample, plan.recipes, plan.n_starts, plan.given, rng)
    if is_small:
        return small.conclude(_last(small.leaders(starts, plan.repairs)), is_sample=False)
    finalists: list[Run] = []
    if plan.first_is_plain:
        first = next(starts)
        with suppress(SingularCovarianceError):
            finalists.append(run_to_the_end(em, first[0]))
        starts = iter([first, *starts] if plan.n_starts > 1 or len(first) > 1 else [])
    leaders: Iterable[Run] = small.leaders(starts, plan.repairs)
    for leader in leaders if plan.finishes_every_leader else list(leaders)[-1:]:
        enriched = _with_rare_rows(em, leader) if plan.repairs else leader
        em.progress.say(f"Continuing on all {em.expectation.data.n_rows:,} rows")
        with suppress(SingularCovarianceError):
            finalists.append(run_to_the_end(em, enriched.step))
    return small.conclude(_last(_records(finalists)), is_sample=True)


def run_to_the_end(em: EM, start: Step) -> Run:
    run = Run(em, start)
    run.advance(em.max_iter)
    return run


def _with_rare_rows(em: EM, run: Run) -> Run:
    """Add to the sample the rows that a run explains worst, and repair it on those."""
    uniform = run.em.expectation
    for _ in range(_ENRICHMENTS):
        if (expectation := em.expectation.enriched(uniform, run.step.parameters)) is None:
            break
        em.progress.say("Adding the worst-explained rows to the sample")
        try:
            small = _Search(replace(em, expectation=expectation))
            settled = run_to_the_end(small.em, run.step)
        except SingularCovarianceError:
            break
        if (run := small.repair(settled)) is settled:
            break
    return run


class _Search:
    """Runs on one set of rows that are few enough to sort."""

    def __init__(self, em: EM) -> None:
        self.em = em
        rows, columns = em.expectation.data.whole(), em.maximizer.columns
        self.sample = Sample.merge(rows, columns, em.expectation.trim, em.maximizer.structure)
        self._runs: list[Run] = []
        self._heaped = False
        # The maxima that moves were tried from, in the ordinary way and in the thorough one.
        self._explored: tuple[list[float], list[float]] = [], []

    def leaders(self, starts: Iterable[list[Step]], repairs: bool) -> Iterator[Run]:
        """Yield each run that is better than all before it."""
        return _records(self._candidates(starts, repairs))

    def _candidates(self, starts: Iterable[list[Step]], repairs: bool) -> Iterator[Run]:
        """Yield each run that comes near enough to the best so far, repaired if asked."""
        reach = _WORTH_REPAIRING / self.em.expectation.n_rows if repairs else 0.0
        record = best = (False, -np.inf)
        leaders: list[Run] = []
        for number, steps in enumerate(starts):
            for step in steps:
                goal = max(record, (best[0], best[1] - reach))
                if (run := self._race(step, goal)) is None:
                    continue
                self._runs.append(run)
                _announce(f"Start {number}", run)
                if run.finished and _rank(run) > goal:
                    record = _rank(run)
                    leaders.append(self.repair(run) if repairs else run)
                    best = max(best, _rank(leaders[-1]))
                    yield leaders[-1]
            if repairs and (number + 1) % _STARTS_PER_ROUND == 0:
                yield from self._second_look(leaders, best)

    def _second_look(self, leaders: list[Run], best: Rank) -> Iterator[Run]:
        """Where the starts disagree and iterations are cheap, try far more moves from the best."""
        margin, layout = _SAME_MAXIMUM * self.em.tol, self.em.maximizer.layout
        recent = self._runs[-_STARTS_PER_ROUND:]
        # A run that was given up this close was most likely on its way to the same maximum.
        n_elsewhere = sum(abs(run.history[-1] - best[1]) > 10 * margin for run in recent)
        if n_elsewhere <= _MAY_DISAGREE or len(self.sample.rows) * layout.means.size > _CHEAP:
            return
        chosen: list[Run] = []
        for run in sorted([*leaders, *recent], key=_rank, reverse=True):
            is_new = all(abs(run.history[-1] - other.history[-1]) > margin for other in chosen)
            if is_new and len(chosen) < _SECOND_LOOKS:
                with suppress(SingularCovarianceError):
                    run.advance(self.em.max_iter)
                    chosen.append(run)
        for run in chosen:
            yield self.repair(run, thorough=True)

    def _race(self, start: Step, rival: Rank) -> Run | None:
        """Run until the end, or until there is no hope of beating a sound rival."""
        sound, goal = rival
        try:
            run = Run(self.em, start)
            run.advance(_LEAST_ITERATIONS if sound else self.em.max_iter)
            while not run.finished:
                pace = (run.history[-1] - run.history[-3]) / 2
                if run.history[-1] + _HORIZON * pace < goal:
                    break
                run.advance(run.n_iter + 1)
        except SingularCovarianceError:
            return None
        return run

    def repair(self, run: Run, thorough: bool = False) -> Run:
        """Make moves for as long as one of them climbs."""
        n_components = self.em.maximizer.layout.n_components
        for _ in range(10 + 2 * n_components if n_components > 1 and self.em.max_iter else 0):
            height, margin = run.history[-1], _SAME_MAXIMUM * self.em.tol
            if any(abs(height - seen) <= margin for seen in self._explored[thorough]):
                break
            self._explored[thorough].append(height)
            if (better := self._first_climb(run, thorough)) is None:
                break
            run = better
        return run

    def _first_climb(self, run: Run, thorough: bool) -> Run | None:
        useless, (sound, height) = useless_components(run), _rank(run)
        moves, goal = Moves(run, self.sample).in_order(useless), height - self._optimism(run)
        for number, move in enumerate(moves[: _THOROUGH_MOVES if thorough else _MOST_MOVES]):
            if not thorough and number >= _SURE_MOVES and move.gain < -_HOPELESS:
                break
            for start in starts_from(move.members(), self.sample, {}, self.em, most=1):
                if (trial := self._race(start, (sound, goal))) is None:
                    continue
                self._heaped |= is_on_a_heap(trial)
                if trial.finished and self._improves(trial, goal, len(useless)):
                    _announce(f"Repair, {move.name}", trial)
                    return trial
        return None

    def _improves(self, trial: Run, goal: float, n_useless: int) -> bool:
        """Tell whether a move left fewer useless components, or else climbed and is sound."""
        if n_useless and trial.evaluation.is_exact:
            return len(useless_components(trial)) < n_useless
        sound, height = _rank(trial)
        return sound and height - self._optimism(trial) > goal + max(
            _SAME_MAXIMUM * self.em.tol, _TIE
        )

    def _optimism(self, run: Run) -> float:
        """Return how much better a run fits a weighted sample than it will fit all rows.

        Each parameter fits one row's noise, and each sampled row stands for many. Without this, a
        spare component on sampled rows would beat a real one on rare rows.
        """
        expectation, weights = self.em.expectation, self.sample.weights
        if expectation.stands_for is None:
            return 0.0
        kernel = expectation.kernel(run.step.parameters)
        owners = Rows(self.sample.rows).collect(kernel, lambda joint: joint.argmax(axis=0))
        squares, totals = np.bincount(owners, weights**2), np.bincount(owners, weights)
        each = count_free_parameters(self.em.maximizer, []) / len(run.step.parameters.weights)
        return float(each * np.sum(squares[totals > 0] / totals[totals > 0]) / weights.sum())

    def conclude(self, best: Run | None, is_sample: bool) -> Run:
        """Note whether the search chose this run over collapses that the user should hear of."""
        if best is None:
            raise SingularCovarianceError
        own = max((_rank(run) for run in self._runs), default=(False, np.inf))[1]
        likelier = [run for run in self._runs if run.history[-1] > own + _TIE]
        collapses = [run for run in likelier if run.degenerate()["collapsed"]]
        # Collapses are a feature of the data, not bad luck, if they are common or onto a heap.
        # A rare cluster collapses in a sample, and not on all rows.
        is_common = not is_sample and 2 * len(collapses) >= max(len(self._runs), 1)
        best.avoided_collapse = is_common or self._heaped or any(map(is_on_a_heap, collapses))
        _announce("Best", best)
        return best


def _rank(run: Run) -> Rank:
    """A collapsed component's likelihood is as high as the ridge lets it be, and means nothing."""
    return run.evaluation.is_exact and not useless_components(run), run.history[-1]


def _records(runs: Iterable[Run]) -> Iterator[Run]:
    """Yield each run that beats all before it."""
    sound, height = False, -np.inf
    for run in runs:
        if _rank(run) > (sound, height + _TIE):
            sound, height = _rank(run)
            yield run


def _last(runs: Iterable[Run]) -> Run | None:
    return [None, *runs][-1]


def _announce(name: str, run: Run) -> None:
    state = ", converged" if run.converged else ""
    run.em.progress.say(
        f"{name}: mean log-likelihood {run.history[-1]:.10g} after {run.n_iter} iterations{state}"
    )
