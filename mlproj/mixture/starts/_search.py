"""The search for the best local maximum: multistart EM, with split-and-merge moves.

Applying such moves to a run is called repairing it. A run is sound if it has no collapsed, empty or
duplicated component. Each start is compared only with those before it, so more starts can never
give a worse result.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlproj._core import require_memory
from mlproj._kernels import SingularCovarianceError
from mlproj.mixture.em._diagnosis import degenerate_components, has_collapsed_on_repeated_rows
from mlproj.mixture.em._loop import EM, EMRun
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._expectation import Expectation
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.mstep._freedom import count_free_parameters
from mlproj.mixture.mstep._maximization import Estimate
from mlproj.mixture.starts._clusterings import Recipe, Sample
from mlproj.mixture.starts._moves import Moves
from mlproj.mixture.starts._starts import make_starts, starts_from
from mlproj.mixture.starts._subsamples import on_sample, takes_worst_rows, with_worst_rows

# Larger data is represented by a sample of about this many rows during the search.
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_MEAN = 20_000, 20
# The starts need only find the large clusters if moves on the whole sample follow, to look for
# small ones. They then run on this share of it.
_STARTS_SHARE = 0.5
# With only discrete columns a sample this many times smaller is tried first. It serves if EM on all
# rows then meets this tolerance in this many iterations, as it does only for well-separated
# classes.
_PILOT_DIVISOR, _PILOT_TOL, _PILOT_ITERATIONS = 4, 1e-6, 10
# A start holds about this many arrays of components by sampled rows.
_ARRAYS_PER_START = 6
# A run is abandoned once this many more iterations at its present rate would not catch up.
_RACE_HORIZON = 30
# That rate is a mean over two iterations, and leaves out the first.
_MIN_RACE_ITERATIONS = 3
# After this many iterations a move has settled on its rows, so its overfitting can be estimated.
_SETTLING_ITERATIONS = 15
# Runs closer than this in mean log-likelihood are tied, and the first is kept.
_OBJECTIVE_TIE = 1e-10
# A gain of less than this multiple of `tol` may come only from converging further.
_SAME_MAXIMUM_TOLS = 30
# From one maximum, the first few moves are always tried, and more unless their estimated loss
# exceeds this many nats.
_MIN_MOVES, _MAX_MOVES, _MAX_ESTIMATED_LOSS = 2, 5, 50.0
# If more than a few of a round of starts miss the best maximum, a thorough repair follows.
_STARTS_PER_ROUND, _MAX_MISSES = 10, 4
# It starts from this many maxima, and tries this many moves at each step.
_THOROUGH_MAXIMA, _THOROUGH_MOVES = 3, 14
# It is skipped above this many rows times components times columns.
_MAX_THOROUGH_SIZE = 100_000
# The factorisations that shrinkage needs cost as much as this many rows for each column.
_ROWS_PER_FACTORED_COLUMN = 10
# On a sample, finer gains in mean log-likelihood than this are noise.
_SAMPLE_TOL = 1e-5


class Rank(NamedTuple):
    """The key by which runs of EM are compared: non-degenerate first, and then the objective.

    Only the ridge bounds the likelihood of a collapsed component, so that must not decide.
    """

    is_sound: bool
    objective: float


@dataclass
class Screening:
    """A request to leave out the thorough repair. The search records whether one was due."""

    was_cut_short: bool = False


@dataclass(frozen=True)
class Plan:
    """The settings of a search.

    ``given`` holds the fields of `Parameters` that the user chose, and ``guesses`` are mixtures
    that were fitted to single classes. If ``repairs``, split-and-merge moves follow the starts.

    The next two flags apply when starts are compared on a sample. One makes plain EM on all rows
    from the first start a candidate. The other continues on all rows from every run that was the
    best so far, and not only from the last.
    """

    recipes: list[Recipe]
    n_starts: int
    given: dict[str, np.ndarray]
    repairs: bool
    runs_first_start_on_all_rows: bool
    finishes_every_record: bool
    guesses: Mapping[int, Parameters]
    screening: Screening | None


def search(em: EM, plan: Plan, rng: np.random.RandomState) -> EMRun:
    """Run EM from the starts of ``plan``, and return the best run, preferring non-degenerate ones.

    On large data the starts are compared on a sample, and the best then continues on all rows.
    """
    size = max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_MEAN * _count_means(em))
    k, n_rows = em.maximizer.layout.n_components, min(size, em.expectation.data.n_rows)
    require_memory(
        8 * _ARRAYS_PER_START * k * n_rows,
        f"A search for {k:,} components on {n_rows:,} rows",
        "Use fewer components, or label every row and set no trim.",
    )
    if n_rows < em.expectation.data.n_rows and not em.maximizer.layout.n_features:
        pilot = replace(
            em, tol=max(em.tol, _PILOT_TOL), max_iter=min(em.max_iter, _PILOT_ITERATIONS)
        )
        if (run := _search_on(size // _PILOT_DIVISOR, em, pilot, plan, rng)).converged:
            return run if pilot.tol == em.tol else run_to_the_end(em, run.step)
    return _search_on(size, em, em, plan, rng)


def _search_on(size: int, em: EM, final: EM, plan: Plan, rng: np.random.RandomState) -> EMRun:
    """Compare the starts of ``plan`` on at most about ``size`` of the rows of ``em``.

    Returns the best run. If that was on a sample, it is continued on all rows by ``final``.
    """
    if is_small := em.expectation.data.n_rows <= size:
        # Small data needs no sample, and the starts are compared on all of it, in memory.
        sample = expectation = replace(em.expectation, data=Data.of(em.expectation.data.whole()))
    else:
        sample = expectation = on_sample(em.expectation, size, rng)
        fewer = max(int(_STARTS_SHARE * size), _SAMPLE_ROWS_PER_MEAN * _count_means(em))
        # Halving would break links, and change a first start that n_init=1 makes on the sample.
        may_halve = em.expectation.data.links is None and not plan.runs_first_start_on_all_rows
        if plan.repairs and may_halve and fewer < size and takes_worst_rows(em.expectation, sample):
            expectation = on_sample(sample, fewer, rng)
    tol = em.tol if is_small else max(em.tol, _SAMPLE_TOL)
    small = _Multistart(replace(em, expectation=expectation, tol=tol), plan.screening)
    starts = make_starts(
        small.em, small.sample, plan.recipes, plan.n_starts, plan.given, plan.guesses, rng
    )
    if is_small:
        return small.conclude(_last(small.records(starts, plan.repairs)), is_sample=False)
    finalists: list[EMRun] = []
    if plan.runs_first_start_on_all_rows:
        first = next(starts)
        with suppress(SingularCovarianceError):
            finalists.append(run_to_the_end(final, first[0]))
        starts = iter([first, *starts] if plan.n_starts > 1 or len(first) > 1 else [])
    records: Iterable[EMRun] = small.records(starts, plan.repairs)
    for record in records if plan.finishes_every_record else list(records)[-1:]:
        best = _repair_with_worst_rows(em, sample, record) if plan.repairs else record
        em.progress.say(f"Continuing on all {em.expectation.data.n_rows:,} rows")
        with suppress(SingularCovarianceError):
            finalists.append(run_to_the_end(final, best.step))
    return small.conclude(_last(_successive_best_runs(finalists)), is_sample=True)


def _count_means(em: EM) -> int:
    """Return the number of components times the number of columns, continuous or discrete."""
    return em.maximizer.layout.n_components * len(em.expectation.row_totals.n_missing_cells)


def run_to_the_end(em: EM, start: Estimate) -> EMRun:
    """Run EM from ``start`` until it converges or reaches ``em.max_iter`` iterations."""
    run = EMRun(em, start)
    run.advance(em.max_iter)
    return run


def _repair_with_worst_rows(em: EM, sample: Expectation, run: EMRun) -> EMRun:
    """Look for clusters too rare to appear in the rows of ``sample`` that ``run`` was fitted to.

    The rows of the full data (that of ``em``) with the lowest density are added to the sample, and
    split-and-merge moves are tried on it. Returns the run on that larger sample, or ``run`` itself
    if that sample cannot be built or a covariance becomes singular.
    """
    expectation = with_worst_rows(em.expectation, sample, run.step.parameters)
    if expectation is None:
        return run
    em.progress.say("Adding the worst-explained rows to the sample")
    try:
        small = _Multistart(replace(em, expectation=expectation))
        settled = run_to_the_end(small.em, run.step)
    except SingularCovarianceError:
        return run
    return small.repair(settled)


class _Multistart:
    """Multistart EM with split-and-merge moves, on rows that are few enough to sort."""

    def __init__(self, em: EM, screening: Screening | None = None) -> None:
        self.em, self._screening = em, screening
        self.sample = Sample.merge(em)
        self._runs: list[EMRun] = []
        self._collapsed_on_repeats = False
        # The maxima that moves were tried from, in the ordinary way and in the thorough one.
        self._explored: tuple[list[float], list[float]] = [], []

    def records(self, starts: Iterable[list[Estimate]], repairs: bool) -> Iterator[EMRun]:
        """Run EM from each list of ``starts``, and yield each run that beats all before it.

        If ``repairs``, runs are first improved by split-and-merge moves.
        """
        return _successive_best_runs(self._candidates(starts, repairs))

    def _candidates(self, starts: Iterable[list[Estimate]], repairs: bool) -> Iterator[EMRun]:
        """Run EM from each start, and yield the finished runs that beat the best so far.

        ``starts`` has a list of starting points for each partition of the rows. If ``repairs``, a
        run is first improved by split-and-merge moves, and after every `_STARTS_PER_ROUND` lists
        the runs of `_repair_thoroughly` are yielded too, whether or not they are better.
        """
        best = Rank(False, -np.inf)
        records: list[EMRun] = []
        for number, steps in enumerate(starts):
            for step in steps:
                if (run := self._race(step, best)) is None:
                    continue
                self._runs.append(run)
                _announce(f"Start {number}", run)
                if run.finished and _rank(run) > best:
                    records.append(self.repair(run) if repairs else run)
                    best = max(best, _rank(records[-1]))
                    yield records[-1]
            if repairs and (number + 1) % _STARTS_PER_ROUND == 0:
                yield from self._repair_thoroughly(records, best)

    def _repair_thoroughly(self, records: list[EMRun], best: Rank) -> Iterator[EMRun]:
        """Try many more split-and-merge moves from the best few maxima, and yield the runs.

        The maxima come from ``records``, the runs that were each the best so far, and the last
        `_STARTS_PER_ROUND` starts. Nothing is done if most of those starts reached the ``best``
        objective, if iterations are expensive, or if the search is only a `Screening`.
        """
        margin = _SAME_MAXIMUM_TOLS * self.em.tol
        recent = self._runs[-_STARTS_PER_ROUND:]
        # A run that was abandoned this close was most likely on its way to the same maximum.
        n_elsewhere = sum(abs(run.history[-1] - best.objective) > 10 * margin for run in recent)
        n_rows, maximizer = len(self.sample.rows), self.em.maximizer
        if maximizer.shrinkage is not None and not maximizer.structure.diagonal:
            n_rows += _ROWS_PER_FACTORED_COLUMN * maximizer.layout.n_features
        is_cheap = n_rows * _count_means(self.em) <= _MAX_THOROUGH_SIZE
        if n_elsewhere <= _MAX_MISSES or not is_cheap or self.em.expectation.is_costly:
            return
        if self._screening is not None:
            self._screening.was_cut_short = True
            return
        chosen: list[EMRun] = []
        for run in sorted([*records, *recent], key=_rank, reverse=True):
            is_new = all(abs(run.history[-1] - other.history[-1]) > margin for other in chosen)
            if is_new and len(chosen) < _THOROUGH_MAXIMA:
                with suppress(SingularCovarianceError):
                    run.advance(self.em.max_iter)
                    chosen.append(run)
        for run in chosen:
            yield self.repair(run, thorough=True)

    def _race(self, start: Estimate, rival: Rank, is_move: bool = False) -> EMRun | None:
        """Run EM from ``start``, and stop early if it is unlikely to beat the best run, ``rival``.

        It stops once its objective plus `_RACE_HORIZON` times its recent gain per iteration is
        below the rival's, unless the rival is degenerate. Returns the run, finished or not, or None
        if a covariance became singular. The run of a split-and-merge move (``is_move``) must also
        make up for its `_overfitting_bias`.
        """
        sound, goal = rival
        try:
            run = EMRun(self.em, start)
            run.advance(_MIN_RACE_ITERATIONS if sound else self.em.max_iter)
            while not run.finished:
                rate = (run.history[-1] - run.history[-3]) / 2
                is_steady = run.n_iter >= run.monotone_from + 2
                has_settled = is_move and run.n_iter >= _SETTLING_ITERATIONS
                bias = self._overfitting_bias(run) if has_settled else 0.0
                if is_steady and run.history[-1] + _RACE_HORIZON * rate < goal + bias:
                    break
                run.advance(run.n_iter + 1)
        except SingularCovarianceError:
            return None
        return run

    def repair(self, run: EMRun, thorough: bool = False) -> EMRun:
        """Apply split-and-merge moves while one of them improves the run, and return the last run.

        At most 10 + 2 k moves are applied, for k components. If ``thorough``, more are tried at
        each step. A local maximum that was already explored with the same ``thorough`` is returned
        as it is.
        """
        n_components = self.em.maximizer.layout.n_components
        for _ in range(10 + 2 * n_components if n_components > 1 and self.em.max_iter else 0):
            objective, margin = run.history[-1], _SAME_MAXIMUM_TOLS * self.em.tol
            if any(abs(objective - seen) <= margin for seen in self._explored[thorough]):
                break
            self._explored[thorough].append(objective)
            if (better := self._first_improving_move(run, thorough)) is None:
                break
            run = better
        return run

    def _first_improving_move(self, run: EMRun, thorough: bool) -> EMRun | None:
        """Run EM from the most promising split-and-merge moves, and return the first better run.

        Returns None if no move improves on ``run``. More moves are tried if ``thorough``.
        """
        degenerate, (sound, objective) = degenerate_components(run), _rank(run)
        moves, goal = (
            Moves(run, self.sample).in_order(degenerate),
            objective - self._overfitting_bias(run),
        )
        for number, move in enumerate(moves[: _THOROUGH_MOVES if thorough else _MAX_MOVES]):
            if not thorough and number >= _MIN_MOVES and move.gain < -_MAX_ESTIMATED_LOSS:
                break
            for start in starts_from(move.members(), self.sample, {}, self.em, most=1):
                if (trial := self._race(start, Rank(sound, goal), is_move=True)) is None:
                    continue
                self._collapsed_on_repeats |= has_collapsed_on_repeated_rows(trial)
                if trial.finished and self._improves(trial, goal, len(degenerate)):
                    _announce(f"Repair, {move.name}", trial)
                    return trial
        return None

    def _improves(self, trial: EMRun, goal: float, n_degenerate: int) -> bool:
        """Tell whether to accept the run ``trial`` that resulted from a split-and-merge move.

        If the run before it had ``n_degenerate`` > 0 degenerate components and the trial's E-step
        is exact, the trial must have fewer. Otherwise it must be exact and have none, and its mean
        log-likelihood, less an estimate of overfitting to the sample, must clearly exceed ``goal``.
        """
        if n_degenerate and trial.evaluation.is_exact:
            return len(degenerate_components(trial)) < n_degenerate
        sound, objective = _rank(trial)
        margin = max(_SAME_MAXIMUM_TOLS * self.em.tol, _OBJECTIVE_TIE)
        return sound and objective - self._overfitting_bias(trial) > goal + margin

    def _overfitting_bias(self, run: EMRun) -> float:
        """Estimate the excess of a run's mean log-likelihood on a sample over that on all rows.

        This is an AIC-like penalty: the sum over components of p * sum(w^2) / sum(w), over the
        total weight, for p parameters per component and the weights w of its rows. Without it,
        overfitting heavily weighted rows could beat finding a rare cluster. It is 0 unless the
        sample was reweighted to include the lowest-density rows.
        """
        expectation, weights = self.em.expectation, self.sample.weights
        if expectation.n_rows_represented is None:
            return 0.0
        kernel = expectation.kernel(run.step.parameters)
        owners = Rows(self.sample.rows).likeliest(kernel)
        squares, totals = np.bincount(owners, weights**2), np.bincount(owners, weights)
        each = count_free_parameters(self.em.maximizer, []) / len(run.step.parameters.weights)
        return float(each * np.sum(squares[totals > 0] / totals[totals > 0]) / weights.sum())

    def conclude(self, best: EMRun | None, is_sample: bool) -> EMRun:
        """Return the ``best`` run with its ``avoided_collapse`` flag set, which leads to a warning.

        It is true if a rejected run collapsed onto repeated rows or, unless the starts ran on a
        sample (``is_sample``), if half of them collapsed with a higher likelihood. None, for no
        usable run, raises `SingularCovarianceError`.
        """
        if best is None:
            raise SingularCovarianceError
        own = max((_rank(run) for run in self._runs), default=(False, np.inf))[1]
        likelier = [run for run in self._runs if run.history[-1] > own + _OBJECTIVE_TIE]
        collapses = [run for run in likelier if run.degenerate()["collapsed"]]
        # Collapses are a feature of the data if they are common or onto repeated rows.
        # A rare cluster collapses in a sample, and not on all rows.
        is_common = not is_sample and 2 * len(collapses) >= max(len(self._runs), 1)
        best.avoided_collapse = (
            is_common
            or self._collapsed_on_repeats
            or any(map(has_collapsed_on_repeated_rows, collapses))
        )
        _announce("Best", best)
        return best


def _rank(run: EMRun) -> Rank:
    """Return the key by which runs are compared.

    A run with an exact E-step and no degenerate component comes first. The objective is next.
    """
    return Rank(run.evaluation.is_exact and not degenerate_components(run), run.history[-1])


def _successive_best_runs(runs: Iterable[EMRun]) -> Iterator[EMRun]:
    """Yield each run of EM that beats all before it by `_rank`, and by more than a tie."""
    sound, objective = False, -np.inf
    for run in runs:
        if _rank(run) > (sound, objective + _OBJECTIVE_TIE):
            sound, objective = _rank(run)
            yield run


def _last(runs: Iterable[EMRun]) -> EMRun | None:
    """Exhaust ``runs`` and return the last one, or None if there are none."""
    return [None, *runs][-1]


def _announce(name: str, run: EMRun) -> None:
    """Print a run's log-likelihood and iteration count under ``name``, if the fit is verbose."""
    state = ", converged" if run.converged else ""
    run.em.progress.say(
        f"{name}: mean log-likelihood {run.history[-1]:.10g} after {run.n_iter} iterations{state}"
    )
