"""The E-step when some rows are linked. Rows with no link go through the ordinary pass.

Each row draws its component by the weights, and the objective is the log probability of the rows
and of every link holding. That is right for pairs that were checked and reported either way.

Must-links that come almost alone were chosen because they agree, as when rows come in groups. That
model would explain them by putting all rows in one component. There a chunklet is one draw instead
(Shental, Bar-Hillel, Hertz and Weinshall, 2003), and EM fits the draws' shares. The estimator then
reports the rows' shares as its weights, as those are what a new row meets.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mlproj._core import require_memory
from mlproj._kernels import Kernel, obey_labels, rows_per_block
from mlproj._rows import sum_blocks
from mlproj.mixture.estep._expectation import Evaluation, Expectation, to_statistics
from mlproj.mixture.estep._passes import Cut, Rows
from mlproj.mixture.estep._trimming import cut_among, mark_outliers, trimmed_weight
from mlproj.mixture.links._links import Links
from mlproj.mixture.links._pieces import among
from mlproj.mixture.links._posterior import Colouring, Graph, Posterior
from mlproj.mixture.model._parameters import Parameters

# A link can force a row into a component of no weight, so that must have a finite logarithm.
_LEAST_WEIGHT = 1e-300
# Every component keeps a trace of each row, as in the ordinary pass, so that it has a mean.
_LEAST_BELIEF = 1e-130
# Rows that do not count still choose among the labels that are equally good for the others.
_TIE_BREAK = 1e-9
_ARRAYS_HELD = 12
_FIRST_TRIMMINGS = 3
_ROUNDING = 1e-12


class LinkState(NamedTuple):
    """What one E-step hands to the next. ``worths`` rank all rows for trimming."""

    colouring: Colouring | None
    worths: np.ndarray | None


@dataclass(frozen=True)
class LinkedExpectation(Expectation):
    """The E-step on rows in memory. Each draw counts like a row of ``draw_weight``."""

    links: Links = field(kw_only=True)
    draw_weight: float = field(kw_only=True)

    @cached_property
    def chunklets(self) -> "Chunklets":
        return Chunklets(self.data.local, self.links, self.draw_weight)

    @property
    def is_costly(self) -> bool:
        return self.chunklets.graph.is_costly

    def kernel(self, parameters: Parameters, centred: bool = False) -> Kernel:
        return super().kernel(_with_some_weight(parameters), centred)

    def log_likelihoods(self, parameters: Parameters) -> tuple[float, float]:
        evaluation = self.score(parameters)
        kernel, kept = self.kernel(parameters), self._kept(evaluation)
        mixed = evaluation.objective * self.kept_weight
        free = self._unlinked(kept).log_likelihoods(kernel, None)[1]
        return mixed, free + self.draw_weight * self._best(parameters, evaluation, 0.0).log_total

    def labels(self, parameters: Parameters, evaluation: Evaluation) -> np.ndarray:
        """Return the likeliest labels that obey the links, with -1 for the trimmed rows."""
        rows, chunklets = self.data.local, self.chunklets
        labels = rows.likeliest(self.kernel(parameters))
        colours = self._best(parameters, evaluation, _TIE_BREAK).beliefs.argmax(axis=0)
        labels[chunklets.places] = colours[chunklets.nodes]
        if evaluation.cut is not None:
            labels[mark_outliers(evaluation.links.worths, rows.weights, evaluation.cut)] = -1
        return labels

    def _best(self, parameters: Parameters, evaluation: Evaluation, tie_break: float) -> Posterior:
        chunklets, parameters = self.chunklets, _with_some_weight(parameters)
        densities = chunklets.log_densities(self.kernel(parameters), parameters)
        kept = self._kept(evaluation)[chunklets.places]
        potentials = chunklets.potentials(densities, parameters, kept, tie_break)
        return chunklets.graph.infer(potentials, evaluation.links.colouring, hard=True)

    def _kept(self, evaluation: Evaluation) -> np.ndarray:
        if evaluation.cut is None:
            return np.broadcast_to(1.0, self.data.n_rows)
        return evaluation.cut.kept(evaluation.links.worths)

    @cached_property
    def _unlinked_weights(self) -> np.ndarray:
        rows = self.data.local
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights.copy()
        weights[self.chunklets.places] = 0.0
        return weights

    def _unlinked(self, kept: np.ndarray) -> Rows:
        """Return all rows, with no weight on those that are linked or trimmed."""
        weights = self._unlinked_weights
        return replace(self.data.local, weights=weights * kept if self.trim else weights)

    def _evaluate(
        self, parameters: Parameters, kernel: Kernel, previous: Evaluation | None, moments: bool
    ) -> Evaluation:
        chunklets, parameters = self.chunklets, _with_some_weight(parameters)
        densities = chunklets.log_densities(kernel, parameters)
        start = None if previous is None else previous.links.colouring
        if trimmed_weight(self.census, self.trim):
            cut, worths, posterior = self._trim(parameters, kernel, densities, previous)
            kept = cut.kept(worths)
        else:
            cut, worths, kept = None, None, np.broadcast_to(1.0, self.data.n_rows)
            potentials = chunklets.potentials(densities, parameters, kept[chunklets.places])
            posterior = chunklets.graph.infer(potentials, start)

        scale, unlinked = self.draw_weight / self.unit_weight, self._unlinked(kept)
        total, _, *sums = unlinked.expectation(kernel, self.unit_weight, None, None, moments)
        objective = (total + scale * posterior.log_total) * self.unit_weight / self.kept_weight
        statistics = None
        if moments:
            beliefs = scale * np.maximum(posterior.beliefs, _LEAST_BELIEF)
            own = chunklets.moments(kernel, beliefs, kept[chunklets.places])
            statistics = to_statistics(kernel, *map(np.add, sums, own))
            if self.links.are_groups:
                draws = sums[0] + beliefs @ chunklets.is_drawn
                statistics = replace(statistics, draws=draws * self.unit_weight / self.kept_weight)
        state = LinkState(posterior.colouring, worths)
        return Evaluation(float(objective), statistics, cut, None, None, state)

    def _trim(
        self,
        parameters: Parameters,
        kernel: Kernel,
        densities: np.ndarray,
        previous: Evaluation | None,
    ) -> tuple[Cut, np.ndarray, Posterior]:
        """Choose the rows to keep, in a way that is no worse than the previous choice.

        A linked row's worth depends on which others are kept. So the rows are ranked under the
        posterior of the old choice, and the new one must deliver what that ranking promised.
        """
        rows, chunklets, places = self.data.local, self.chunklets, self.chunklets.places
        worths, trimmed = rows.log_densities(kernel), trimmed_weight(self.census, self.trim)

        def infer(kept: np.ndarray, start: Colouring | None) -> Posterior:
            return chunklets.graph.infer(chunklets.potentials(densities, parameters, kept), start)

        if previous is None:
            kept, start = cut_among(worths, rows.weights, trimmed).kept(worths[places]), None
        else:
            kept, start = self._kept(previous)[places], previous.links.colouring
        posterior = infer(kept, start)
        for _ in range(_FIRST_TRIMMINGS if previous is None else 1):
            earlier, before = kept, posterior
            for worths[places] in chunklets.worths(densities, before.beliefs, earlier):
                kept = (cut := cut_among(worths, rows.weights, trimmed)).kept(worths[places])
                if np.array_equal(kept, earlier):
                    return cut, worths, before
                posterior = infer(kept, before.colouring)
                promised = before.log_total + (kept - earlier) * chunklets.powers @ worths[places]
                if posterior.log_total >= promised - _ROUNDING * abs(promised):
                    break
        return cut, worths, posterior


def with_links(plain: Expectation) -> Expectation:
    """Return the same E-step under the data's links, if it has any."""
    if (links := plain.data.links) is None:
        return plain
    rows, n_linked = plain.data.local, np.count_nonzero(links.chunklets >= 0)
    require_memory(
        8 * n_linked * (_ARRAYS_HELD * links.k + rows.X.shape[1]),
        f"Links on {n_linked:,} rows in {links.k:,} components",
        "Use fewer links, or fewer rows.",
    )
    # Whole weights are copies, and a row's copies share its links. A common factor says nothing.
    draw_weight = plain.unit_weight
    if (
        rows.weights is not None
        and not plain.census.n_fractional_weights
        and rows.weights.max() < 2**53
    ):
        draw_weight = float(np.gcd.reduce(rows.weights.astype(np.int64)))
    return LinkedExpectation(**vars(plain), links=links, draw_weight=draw_weight)


class Chunklets:
    """The linked rows among some rows: their ``places`` there, their ``nodes``, and the graph.

    ``powers`` says how many times each one's density counts in its chunklet's.
    """

    def __init__(self, rows: Rows, links: Links, draw_weight: float) -> None:
        assert rows.chunklets is not None
        self.places = np.flatnonzero(rows.chunklets >= 0)
        self.rows = Rows(rows.X[self.places])
        present = np.bincount(rows.chunklets[self.places], minlength=len(links.known)) > 0
        self.nodes = (np.cumsum(present) - 1)[rows.chunklets[self.places]]
        self.edges, self._known = among(links.edges, present), links.known[present]
        self.powers = np.ones(len(self.places))
        if rows.weights is not None:
            self.powers = rows.weights[self.places] / draw_weight
        self._totals, self._are_groups = self._add_up(self.powers), links.are_groups
        self.is_drawn = self._totals > 0
        self.graph = Graph(
            self.edges, len(self._known), links.k, partial(links.find_colours, present)
        )

    def _add_up(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.nodes, values, len(self._known))

    def log_densities(self, kernel: Kernel, parameters: Parameters) -> np.ndarray:
        """Return what each row adds to its chunklet's log score in each component, if it is kept.

        A chunklet whose rows are all trimmed must add nothing to the objective, so its k scores
        start at ``-log(k)``. Its rows give that back in equal parts.
        """
        joint = self.rows.collect(kernel, np.transpose).T
        if self._are_groups:
            return np.subtract(joint, np.log(parameters.weights)[:, None], order="C")
        parts = np.log(len(joint)) / np.where(self.is_drawn, self._totals, np.inf)
        return np.add(joint, parts[self.nodes], order="C")

    def potentials(
        self, densities: np.ndarray, parameters: Parameters, kept: np.ndarray, least: float = 0.0
    ) -> np.ndarray:
        """A chunklet of no weight only passes on its links, and says nothing of the weights."""
        powers, uniform = np.maximum(self.powers * kept, least), -np.log(len(densities))
        potentials = uniform + np.array([self._add_up(each * powers) for each in densities])
        if self._are_groups:
            priors = np.log(parameters.weights)[:, None] - uniform
            potentials += priors * np.where(self.is_drawn, 1.0, least)
        return (
            obey_labels(potentials, self._known) if self._known.max(initial=-1) >= 0 else potentials
        )

    def worths(
        self, densities: np.ndarray, beliefs: np.ndarray, kept: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield hopeful figures for what each row adds to the objective, and then safe ones.

        The expected log density is safe, but would keep a row out for good where nothing else
        tells its component. So each chunklet's best trimmed row first gets its exact gain.
        """
        shares = beliefs[:, self.nodes]
        safe, out = np.einsum("kn,kn->n", shares, densities), np.flatnonzero(kept < 1)
        with np.errstate(divide="ignore"):
            gains = np.logaddexp.reduce(np.log(shares[:, out]) + densities[:, out])
        order = np.argsort(-gains)
        best = order[np.unique(self.nodes[out[order]], return_index=True)[1]]
        hopeful = safe.copy()
        hopeful[out[best]] = gains[best]
        yield from (hopeful, safe)

    def moments(self, kernel: Kernel, beliefs: np.ndarray, kept: np.ndarray) -> tuple[Any, ...]:
        powers = self.powers * kept

        def visit(rows: slice) -> tuple[np.ndarray, ...]:
            responsibilities = beliefs.take(self.nodes[rows], axis=1) * powers[rows]
            return kernel.moments(kernel.prepare(self.rows.X[rows]), responsibilities)

        return sum_blocks(visit, len(self.rows), rows_per_block(kernel))


def _with_some_weight(parameters: Parameters) -> Parameters:
    if parameters.weights.min() >= _LEAST_WEIGHT:
        return parameters
    return replace(parameters, weights=np.maximum(parameters.weights, _LEAST_WEIGHT))
