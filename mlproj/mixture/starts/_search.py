"""The search for the best maximum: several starts, and moves that repair the best of them.

Each start is judged only against those before it, so more starts can never give a worse result.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mlproj._core import require_memory
from mlproj._kernels import SingularCovarianceError
from mlproj.mixture.em._diagnosis import is_on_a_heap, useless_components
from mlproj.mixture.em._loop import EM, EMRun
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.mstep._freedom import count_free_parameters
from mlproj.mixture.mstep._maximization import Estimate
from mlproj.mixture.starts._moves import Moves
from mlproj.mixture.starts._splits import Recipe, Sample
from mlproj.mixture.starts._starts import make_starts, starts_from
from mlproj.mixture.starts._subsamples import enriched, on_sample

# Larger data is represented by a sample of about this many rows while starts are compared.
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_MEAN = 20_000, 20
# A start holds about this many tables of components by sampled rows.
_TABLES_HELD = 6
# The most passes that bring the worst-explained rows into the sample.
_ENRICHMENTS = 3
# A run is given up once this many more iterations at its present pace would not catch up.
_HORIZON, _LEAST_ITERATIONS, _SETTLING = 30, 3, 15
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
    ``guesses`` are mixtures that were fitted to single classes.
    """

    recipes: list[Recipe]
    n_starts: int
    given: dict[str, np.ndarray]
    repairs: bool
    first_is_plain: bool
    finishes_every_leader: bool
    guesses: Mapping[int, Parameters]


def search(em: EM, plan: Plan, rng: np.random.RandomState) -> EMRun:
    """Return the likeliest run, preferring any with no collapsed, empty or repeated component."""
    size = max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_MEAN * em.maximizer.layout.eigenvalues.size)
    k, n_rows = em.maximizer.layout.n_components, min(size, em.expectation.data.n_rows)
    require_memory(
        8 * _TABLES_HELD * k * n_rows,
        f"A search for {k:,} components on {n_rows:,} rows",
        "Use fewer components, or label every row and set no trim.",
    )
    if is_small := em.expectation.data.n_rows <= size:
        # So few rows are their own sample, and the starts are compared in memory.
        expectation = replace(em.expectation, data=Data.of(em.expectation.data.whole()))
    else:
        expectation = on_sample(em.expectation, size, rng)
    tol = em.tol if is_small else max(em.tol, _SAMPLE_TOL)
    small = _Multistart(replace(em, expectation=expectation, tol=tol))
    starts = make_starts(
        small.em, small.sample, plan.recipes, plan.n_starts, plan.given, plan.guesses, rng
    )
    if is_small:
        return small.conclude(_last(small.leaders(starts, plan.repairs)), is_sample=False)
    finalists: list[EMRun] = []
    if plan.first_is_plain:
        first = next(starts)
        with suppress(SingularCovarianceError):
            finalists.append(run_to_the_end(em, first[0]))
        starts = iter([first, *starts] if plan.n_starts > 1 or len(first) > 1 else [])
    leaders: Iterable[EMRun] = small.leaders(starts, plan.repairs)
    for leader in leaders if plan.finishes_every_leader else list(leaders)[-1:]:
        best = _with_rare_rows(em, leader) if plan.repairs else leader
        em.progress.say(f"Continuing on all {em.expectation.data.n_rows:,} rows")
        with suppress(SingularCovarianceError):
            finalists.append(run_to_the_end(em, best.step))
    return small.conclude(_last(_records(finalists)), is_sample=True)


def run_to_the_end(em: EM, start: Estimate) -> EMRun:
    run = EMRun(em, start)
    run.advance(em.max_iter)
    return run


def _with_rare_rows(em: EM, run: EMRun) -> EMRun:
    """Add to the sample the rows that a run explains worst, and repair it on those."""
    uniform = run.em.expectation
    for _ in range(_ENRICHMENTS):
        if (expectation := enriched(em.expectation, uniform, run.step.parameters)) is None:
            break
        em.progress.say("Adding the worst-explained rows to the sample")
        try:
            small = _Multistart(replace(em, expectation=expectation))
            settled = run_to_the_end(small.em, run.step)
        except SingularCovarianceError:
            break
        if (run := small.repair(settled)) is settled:
            break
    return run


class _Multistart:
    """Multistart EM with split-and-merge moves, on rows that are few enough to sort."""

    def __init__(self, em: EM) -> None:
        self.em = em
        self.sample = Sample.merge(em.expectation, em.maximizer.columns, em.maximizer.structure)
        self._runs: list[EMRun] = []
        self._heaped = False
        # The maxima that moves were tried from, in the ordinary way and in the thorough one.
        self._explored: tuple[list[float], list[float]] = [], []

    def leaders(self, starts: Iterable[list[Estimate]], repairs: bool) -> Iterator[EMRun]:
        """Yield each run that is better than all before it."""
        return _records(self._candidates(starts, repairs))

    def _candidates(self, starts: Iterable[list[Estimate]], repairs: bool) -> Iterator[EMRun]:
        """Yield each run that comes near enough to the best so far, repaired if asked."""
        reach = _WORTH_REPAIRING / self.em.expectation.n_rows if repairs else 0.0
        record = best = (False, -np.inf)
        leaders: list[EMRun] = []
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

    def _second_look(self, leaders: list[EMRun], best: Rank) -> Iterator[EMRun]:
        """Where the starts disagree and iterations are cheap, try far more moves from the best."""
        margin, layout = _SAME_MAXIMUM * self.em.tol, self.em.maximizer.layout
        recent = self._runs[-_STARTS_PER_ROUND:]
        # A run that was given up this close was most likely on its way to the same maximum.
        n_elsewhere = sum(abs(run.history[-1] - best[1]) > 10 * margin for run in recent)
        is_cheap = len(self.sample.rows) * layout.means.size <= _CHEAP
        if n_elsewhere <= _MAY_DISAGREE or not is_cheap or self.em.expectation.is_costly:
            return
        chosen: list[EMRun] = []
        for run in sorted([*leaders, *recent], key=_rank, reverse=True):
            is_new = all(abs(run.history[-1] - other.history[-1]) > margin for other in chosen)
            if is_new and len(chosen) < _SECOND_LOOKS:
                with suppress(SingularCovarianceError):
                    run.advance(self.em.max_iter)
                    chosen.append(run)
        for run in chosen:
            yield self.repair(run, thorough=True)

    def _race(self, start: Estimate, rival: Rank, is_move: bool = False) -> EMRun | None:
        """Run EM to its end, or until at its pace it would not pass a non-degenerate rival.

        A move must pass it by its optimism too, once it has had time to settle on its rows.
        """
        sound, goal = rival
        try:
            run = EMRun(self.em, start)
            run.advance(_LEAST_ITERATIONS if sound else self.em.max_iter)
            while not run.finished:
                pace = (run.history[-1] - run.history[-3]) / 2
                handicap = self._optimism(run) if is_move and run.n_iter >= _SETTLING else 0.0
                is_steady = run.n_iter >= run.climb_start + 2
                if is_steady and run.history[-1] + _HORIZON * pace < goal + handicap:
                    break
                run.advance(run.n_iter + 1)
        except SingularCovarianceError:
            return None
        return run

    def repair(self, run: EMRun, thorough: bool = False) -> EMRun:
        """Make split-and-merge moves for as long as one of them raises the likelihood."""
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

    def _first_climb(self, run: EMRun, thorough: bool) -> EMRun | None:
        useless, (sound, height) = useless_components(run), _rank(run)
        moves, goal = Moves(run, self.sample).in_order(useless), height - self._optimism(run)
        for number, move in enumerate(moves[: _THOROUGH_MOVES if thorough else _MOST_MOVES]):
            if not thorough and number >= _SURE_MOVES and move.gain < -_HOPELESS:
                break
            for start in starts_from(move.members(), self.sample, {}, self.em, most=1):
                if (trial := self._race(start, (sound, goal), is_move=True)) is None:
                    continue
                self._heaped |= is_on_a_heap(trial)
                if trial.finished and self._improves(trial, goal, len(useless)):
                    _announce(f"Repair, {move.name}", trial)
                    return trial
        return None

    def _improves(self, trial: EMRun, goal: float, n_useless: int) -> bool:
        """Tell whether a move left fewer useless components, or else a likelier, sound fit."""
        if n_useless and trial.evaluation.is_exact:
            return len(useless_components(trial)) < n_useless
        sound, height = _rank(trial)
        margin = max(_SAME_MAXIMUM * self.em.tol, _TIE)
        return sound and height - self._optimism(trial) > goal + margin

    def _optimism(self, run: EMRun) -> float:
        """Return how much better a run fits a weighted sample than it will fit all rows.

        Each parameter fits one row's noise, and each sampled row stands for many. Without this, a
        spare component on sampled rows would beat a real one on rare rows.
        """
        expectation, weights = self.em.expectation, self.sample.weights
        if expectation.stands_for is None:
            return 0.0
        kernel = expectation.kernel(run.step.parameters)
        owners = Rows(self.sample.rows).likeliest(kernel)
        squares, totals = np.bincount(owners, weights**2), np.bincount(owners, weights)
        each = count_free_parameters(self.em.maximizer, []) / len(run.step.parameters.weights)
        return float(each * np.sum(squares[totals > 0] / totals[totals > 0]) / weights.sum())

    def conclude(self, best: EMRun | None, is_sample: bool) -> EMRun:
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


def _rank(run: EMRun) -> Rank:
    """Put sound (non-degenerate) runs first, as only the ridge bounds a collapse's likelihood."""
    return run.evaluation.is_exact and not useless_components(run), run.history[-1]


def _records(runs: Iterable[EMRun]) -> Iterator[EMRun]:
    """Yield each run that beats all before it."""
    sound, height = False, -np.inf
    for run in runs:
        if _rank(run) > (sound, height + _TIE):
            sound, height = _rank(run)
            yield run


def _last(runs: Iterable[EMRun]) -> EMRun | None:
    return [None, *runs][-1]


def _announce(name: str, run: EMRun) -> None:
    state = ", converged" if run.converged else ""
    run.em.progress.say(
        f"{name}: mean log-likelihood {run.history[-1]:.10g} after {run.n_iter} iterations{state}"
    )
