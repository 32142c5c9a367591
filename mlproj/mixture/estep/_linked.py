"""The E-step under must-links and cannot-links. Rows with no link go through the ordinary pass.

Must-links join rows into *chunklets* (Shental, Bar-Hillel, Hertz and Weinshall, 2003), which are
the nodes of a Markov network whose edges are the cannot-links. There are two sampling models.

In the first, each row's component is sampled by the weights. The objective is the log probability
of the rows and of every link holding. That suits pairs that were checked and reported either way.

Must-links with almost no cannot-links were chosen because they agree, as when rows come in groups.
The first model would explain them by putting all rows in one component. So there EM fits the
mixing weights to shares in which each chunklet counts once, as in Shental et al. The estimator
still reports the rows' shares as its weights, since those are what apply to a new row.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from mlproj._core import require_memory
from mlproj._kernels import Kernel, Moments, obey_labels, rows_per_block
from mlproj._rows import sum_blocks
from mlproj._tolerances import SUM_ROUNDING
from mlproj.mixture.estep._expectation import Evaluation, Expectation, LinkState, to_statistics
from mlproj.mixture.estep._passes import Cut, Rows
from mlproj.mixture.estep._trimming import cut_among, mark_outliers, trimmed_weight
from mlproj.mixture.links._graphs import induced_edges
from mlproj.mixture.links._links import Links
from mlproj.mixture.links._posterior import Colouring, Graph, Posterior
from mlproj.mixture.model._parameters import Parameters

# A link can force a row into a component of no weight, so that must have a finite logarithm.
_MIN_WEIGHT = 1e-300
# As in the ordinary pass, no responsibility is exactly zero, so every component has a mean.
_MIN_RESPONSIBILITY = 1e-130
# The weight that trimmed and weightless rows get in the final labels, where they only break ties.
_TIE_BREAK = 1e-9
# About how many arrays of components by linked rows are held at once.
_ARRAYS_HELD = 12
# The first E-step has no earlier choice of rows to trim, so it revises its own this many times.
_FIRST_CONCENTRATION_STEPS = 3


@dataclass(frozen=True)
class LinkedExpectation(Expectation):
    """The E-step on linked rows, which are in memory.

    ``draw_weight`` is the weight of each must-link group's log-likelihood. A row of weight w counts
    as ``w / draw_weight`` copies within its group.
    """

    links: Links = field(kw_only=True)
    draw_weight: float = field(kw_only=True)

    @cached_property
    def chunklets(self) -> "Chunklets":
        """The linked rows, grouped by must-links, with their graph of cannot-links."""
        return Chunklets(self.data.local, self.links, self.draw_weight)

    @property
    def is_costly(self) -> bool:
        """Whether inference on the cannot-link graph takes far more than a pass over the rows."""
        return self.chunklets.graph.is_costly

    def kernel(self, parameters: Parameters, centred: bool = False) -> Kernel:
        """Return `Expectation.kernel`'s density routines, with no mixing weight exactly zero."""
        return super().kernel(_with_positive_weights(parameters), centred)

    def log_likelihoods(self, parameters: Parameters) -> tuple[float, float]:
        """Return the total log-likelihood, and that of the best assignment that obeys the links."""
        evaluation = self.score(parameters)
        kernel, kept = self.kernel(parameters), self._kept_fractions(evaluation)
        mixed = evaluation.objective * self.kept_weight
        free = self._unlinked(kept).log_likelihoods(kernel, None)[1]
        return mixed, free + self.draw_weight * self._most_probable(
            parameters, evaluation, 0.0
        ).log_total

    def labels(self, parameters: Parameters, evaluation: Evaluation) -> np.ndarray:
        """Return the likeliest labels under the links, with -1 for rows ``evaluation`` trimmed."""
        rows, chunklets = self.data.local, self.chunklets
        labels = rows.likeliest(self.kernel(parameters))
        colours = self._most_probable(parameters, evaluation, _TIE_BREAK).beliefs.argmax(axis=0)
        labels[chunklets.positions] = colours[chunklets.nodes]
        cut, contributions = evaluation.cut, evaluation.links.contributions
        if cut is not None and contributions is not None:
            labels[mark_outliers(contributions, rows.weights, cut)] = -1
        return labels

    def _most_probable(
        self, parameters: Parameters, evaluation: Evaluation, tie_break: float
    ) -> Posterior:
        """Return each must-link group's component in the likeliest assignment, as a 0/1 posterior.

        Rows that the E-step ``evaluation`` trimmed, or that have no weight, get weight
        ``tie_break``.
        """
        chunklets, parameters = self.chunklets, _with_positive_weights(parameters)
        densities = chunklets.log_densities(self.kernel(parameters), parameters)
        kept = self._kept_fractions(evaluation)[chunklets.positions]
        potentials = chunklets.potentials(densities, parameters, kept, tie_break)
        return chunklets.graph.infer(potentials, evaluation.links.colouring, hard=True)

    def _kept_fractions(self, evaluation: Evaluation) -> np.ndarray:
        """Return the fraction of each row that an E-step did not trim, from 0 to 1."""
        if evaluation.cut is None or evaluation.links.contributions is None:
            return np.broadcast_to(1.0, self.data.n_rows)
        return evaluation.cut.kept(evaluation.links.contributions)

    @cached_property
    def _unlinked_weights(self) -> np.ndarray:
        """The rows' weights, with zero for every linked row."""
        rows = self.data.local
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights.copy()
        weights[self.chunklets.positions] = 0.0
        return weights

    def _unlinked(self, kept: np.ndarray) -> Rows:
        """Return all rows, weighted by the fractions ``kept``, and with no weight if linked."""
        weights = self._unlinked_weights
        return replace(self.data.local, weights=weights * kept if self.trim else weights)

    def _evaluate(
        self, parameters: Parameters, kernel: Kernel, previous: Evaluation | None, moments: bool
    ) -> Evaluation:
        """Run the E-step: inference on the must-link groups' graph, and a pass over unlinked rows.

        ``kernel`` computes densities at the parameters, and ``previous`` is an earlier E-step to
        start from, or None. The M-step's statistics are computed only if ``moments`` is set.
        """
        chunklets, parameters = self.chunklets, _with_positive_weights(parameters)
        densities = chunklets.log_densities(kernel, parameters)
        start = None if previous is None else previous.links.colouring
        if trimmed_weight(self.row_totals, self.trim):
            cut, contributions, posterior = self._concentration_step(
                parameters, kernel, densities, previous
            )
            kept = cut.kept(contributions)
        else:
            cut, contributions, kept = None, None, np.broadcast_to(1.0, self.data.n_rows)
            potentials = chunklets.potentials(densities, parameters, kept[chunklets.positions])
            posterior = chunklets.graph.infer(potentials, start)

        scale, unlinked = self.draw_weight / self.unit_weight, self._unlinked(kept)
        sums = unlinked.expectation(kernel, self.unit_weight, None, None, moments)
        total = sums.log_likelihood + scale * posterior.log_total
        objective = total * self.unit_weight / self.kept_weight
        statistics = None
        if moments:
            beliefs = scale * np.maximum(posterior.beliefs, _MIN_RESPONSIBILITY)
            own = chunklets.moments(kernel, beliefs, kept[chunklets.positions])
            statistics = to_statistics(kernel, Moments(*map(np.add, sums.moments, own)))
            if self.links.are_groups:
                draws = sums.counts + beliefs @ chunklets.has_weight
                statistics = replace(statistics, draws=draws * self.unit_weight / self.kept_weight)
        state = LinkState(posterior.colouring, contributions)
        return Evaluation(float(objective), statistics, cut, None, None, state)

    def _concentration_step(
        self,
        parameters: Parameters,
        kernel: Kernel,
        densities: np.ndarray,
        previous: Evaluation | None,
    ) -> tuple[Cut, np.ndarray, Posterior]:
        """Choose the rows to trim, so that the objective is no lower than for the last choice.

        Return the trimming threshold, each row's log-likelihood term to which it applies, and the
        must-link groups' posterior. ``densities`` are the linked rows' (k, n) log densities. A
        linked row's term depends on which others are kept, so rows are ranked under the choice of
        the ``previous`` E-step, or if that is None, first as if unlinked. An optimistic ranking is
        used if it gains what it predicts, and otherwise one that is sure to.
        """
        rows, chunklets, positions = self.data.local, self.chunklets, self.chunklets.positions
        contributions, trimmed = (
            rows.log_densities(kernel),
            trimmed_weight(self.row_totals, self.trim),
        )

        def infer(kept: np.ndarray, start: Colouring | None) -> Posterior:
            """Return the must-link groups' posterior, given each linked row's ``kept`` fraction.

            ``start`` is an earlier assignment of the groups to search from, or None.
            """
            return chunklets.graph.infer(chunklets.potentials(densities, parameters, kept), start)

        if previous is None:
            kept = cut_among(contributions, rows.weights, trimmed).kept(contributions[positions])
            start = None
        else:
            kept, start = self._kept_fractions(previous)[positions], previous.links.colouring
        posterior = infer(kept, start)
        for _ in range(_FIRST_CONCENTRATION_STEPS if previous is None else 1):
            earlier, before = kept, posterior
            for estimates in chunklets.contributions(densities, before.beliefs, earlier):
                contributions[positions] = estimates
                cut = cut_among(contributions, rows.weights, trimmed)
                kept = cut.kept(estimates)
                if np.array_equal(kept, earlier):
                    return cut, contributions, before
                posterior = infer(kept, before.colouring)
                predicted = before.log_total + (kept - earlier) * chunklets.powers @ estimates
                if posterior.log_total >= predicted - SUM_ROUNDING * abs(predicted):
                    break
        return cut, contributions, posterior


def with_links(plain: Expectation) -> Expectation:
    """Return the E-step that also obeys the data's links, or ``plain`` itself if it has none."""
    if (links := plain.data.links) is None:
        return plain
    rows, n_linked = plain.data.local, np.count_nonzero(links.chunklets >= 0)
    require_memory(
        8 * n_linked * (_ARRAYS_HELD * links.k + rows.X.shape[1]),
        f"Links on {n_linked:,} rows in {links.k:,} components",
        "Use fewer links, or fewer rows.",
    )
    # Integer weights are copies, which share their row's links. Their common factor is divided out,
    # so that scaling all weights changes nothing.
    draw_weight = plain.unit_weight
    if (
        rows.weights is not None
        and not plain.row_totals.n_fractional_weights
        and rows.weights.max() < 2**53
    ):
        draw_weight = float(np.gcd.reduce(rows.weights.astype(np.int64)))
    return LinkedExpectation(**vars(plain), links=links, draw_weight=draw_weight)


class Chunklets:
    """The linked rows of a data set, grouped by must-links, and the graph of cannot-links.

    For each linked row, ``positions`` is its position in the data, ``nodes`` its chunklet, and
    ``powers`` the exponent of its density in that chunklet's. ``has_weight`` marks the chunklets of
    positive weight.
    """

    def __init__(self, rows: Rows, links: Links, draw_weight: float) -> None:
        assert rows.chunklets is not None
        self.positions = np.flatnonzero(rows.chunklets >= 0)
        self.rows = Rows(rows.X[self.positions])
        present = np.bincount(rows.chunklets[self.positions], minlength=len(links.known)) > 0
        self.nodes = (np.cumsum(present) - 1)[rows.chunklets[self.positions]]
        self.edges, self._known = induced_edges(links.edges, present), links.known[present]
        self.powers = np.ones(len(self.positions))
        if rows.weights is not None:
            self.powers = rows.weights[self.positions] / draw_weight
        self._totals, self._are_groups = self._sum_by_chunklet(self.powers), links.are_groups
        self.has_weight = self._totals > 0
        self.graph = Graph(
            self.edges, len(self._known), links.k, partial(links.find_colours, present)
        )

    def _sum_by_chunklet(self, values: np.ndarray) -> np.ndarray:
        """Return each must-link group's sum of ``values``, which has one per linked row."""
        return np.bincount(self.nodes, values, len(self._known))

    def log_densities(self, kernel: Kernel, parameters: Parameters) -> np.ndarray:
        """Return the (k, n) log densities of the n linked rows under each component.

        If each must-link group counts once towards the mixing weights, they leave those weights
        out. Otherwise they include them, plus ``log(k)`` over the total weight of the row's group.
        That cancels the ``-log(k)`` in `potentials`, by which a wholly trimmed group adds nothing.
        """
        joint = self.rows.collect(kernel, np.transpose).T
        if self._are_groups:
            return np.subtract(joint, np.log(parameters.weights)[:, None], order="C")
        parts = np.log(len(joint)) / np.where(self.has_weight, self._totals, np.inf)
        return np.add(joint, parts[self.nodes], order="C")

    def potentials(
        self,
        densities: np.ndarray,
        parameters: Parameters,
        kept: np.ndarray,
        min_power: float = 0.0,
    ) -> np.ndarray:
        """Return the (k, n_groups) unnormalised log posterior of each must-link group's component.

        Each is ``-log(k)`` plus the sum of its rows' (k, n) log ``densities``, times their weights
        and untrimmed fractions ``kept``, but times at least ``min_power``. If each group counts
        once towards the mixing weights, the log of that weight replaces ``-log(k)``, except in a
        weightless group. Components that a label rules out get -inf. Cannot-links play no part.
        """
        powers, uniform = np.maximum(self.powers * kept, min_power), -np.log(len(densities))
        potentials = uniform + np.array(
            [self._sum_by_chunklet(each * powers) for each in densities]
        )
        if self._are_groups:
            priors = np.log(parameters.weights)[:, None] - uniform
            potentials += priors * np.where(self.has_weight, 1.0, min_power)
        return (
            obey_labels(potentials, self._known) if self._known.max(initial=-1) >= 0 else potentials
        )

    def contributions(
        self, densities: np.ndarray, beliefs: np.ndarray, kept: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield two estimates of what keeping each linked row adds to the log-likelihood.

        The second, a lower bound, averages the rows' (k, n) log ``densities`` under ``beliefs``,
        the (k, n_groups) posterior of the must-link groups. Alone, it would never restore a trimmed
        row (``kept < 1``) whose component nothing else determines. So the first, optimistic one
        gives each group's best trimmed row its exact gain.
        """
        shares = beliefs[:, self.nodes]
        expected, out = np.einsum("kn,kn->n", shares, densities), np.flatnonzero(kept < 1)
        with np.errstate(divide="ignore"):
            gains = np.logaddexp.reduce(np.log(shares[:, out]) + densities[:, out])
        order = np.argsort(-gains)
        best = order[np.unique(self.nodes[out[order]], return_index=True)[1]]
        optimistic = expected.copy()
        optimistic[out[best]] = gains[best]
        yield from (optimistic, expected)

    def moments(self, kernel: Kernel, beliefs: np.ndarray, kept: np.ndarray) -> Moments:
        """Return the linked rows' moments, weighted by row weight and untrimmed fraction ``kept``.

        A row's responsibilities are its must-link group's column of the (k, n_groups) ``beliefs``.
        """
        powers = self.powers * kept

        def visit(rows: slice) -> Moments:
            responsibilities = beliefs.take(self.nodes[rows], axis=1) * powers[rows]
            return kernel.moments(kernel.prepare(self.rows.X[rows]), responsibilities)

        return sum_blocks(visit, len(self.rows), rows_per_block(kernel))


def _with_positive_weights(parameters: Parameters) -> Parameters:
    """Return the parameters with every mixing weight raised enough to have a finite log."""
    if parameters.weights.min() >= _MIN_WEIGHT:
        return parameters
    return replace(parameters, weights=np.maximum(parameters.weights, _MIN_WEIGHT))
