"""Choose pairs of columns by forward selection on the marginal likelihood.

Each round has three steps. A score test on a few smooth contrasts of each column ranks all pairs.
The leading ones are then added one at a time, each given the terms so far, for as long as the
evidence supports them. Last, the model is fitted again.
"""

from collections.abc import Callable

import numpy as np

from mlproj._kernels import column_moments, linear_scores
from mlproj._rows import Floats, Partitions, block_rows, map_blocks, sum_blocks, take_block
from mlproj._tolerances import TINY
from mlproj.additive._design import Basis, Design, take_cells
from mlproj.additive.smoothing._evidence import Candidates, log_bayes_factor
from mlproj.additive.smoothing._loss import Likelihood
from mlproj.additive.smoothing._penalty import STRENGTH_GRID, SmoothingPenalty
from mlproj.additive.smoothing._search import Smoothed, choose_strengths
from mlproj.additive.terms import Located, Margin, Pair, Term
from mlproj.optimize import MANY_VARIABLES

# The score test uses this many of each column's smoothest contrasts.
_N_CONTRASTS = 4
# A round examines at most this many pairs closely.
_SHORTLIST = 12
# Only this many columns, those with the largest effects, are tried in pairs.
_MOST_COLUMNS = 200


class PairSearch:
    """The search for pairs among the located ``cells`` of rows that are in memory.

    ``likelihood`` has those rows' labels and weights, and no design. ``margins`` has the coarse
    basis of each column that may be in a pair, and ``make_pair`` builds the pair of two such
    columns.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        terms: list[Term],
        cells: list[Located],
        margins: dict[int, Margin],
        make_pair: Callable[[int, int], Pair],
    ) -> None:
        self._bare, self._terms, self._cells = likelihood, terms, cells
        self._margins, self._make_pair = margins, make_pair

    def run(self, strengths: Floats, count: int | None) -> list[Pair]:
        """Return the ``count`` best pairs, or for None all that the evidence supports.

        ``strengths`` are those of the columns' own terms, with NaN where they are to be chosen.
        """
        chosen: list[Pair] = []
        likelihood, fit = self._fit(chosen, strengths, None)
        columns = self._leading_columns(fit)
        n_candidates = len(columns) * (len(columns) - 1) // 2
        # These prior odds against a pair expect slightly less than one of them all to matter.
        least = np.log1p(n_candidates) if count is None else -np.inf
        wanted = n_candidates if count is None else min(count, n_candidates)
        room = MANY_VARIABLES // likelihood.n_coef_rows if count is None else np.inf
        while len(chosen) < wanted:
            shortlist = self._shortlist(self._screen(likelihood, fit.parameters, columns), chosen)
            with_all, penalty = self._state(chosen + shortlist)
            start, added = widened(fit.parameters, penalty.basis.width), []
            for addition in Candidates(with_all, penalty, fit.strengths, start).ranked(least):
                if (room := room - shortlist[addition.candidate].width) < 0:
                    return chosen
                chosen.append(shortlist[addition.candidate])
                added.append(addition.strength)
                if len(chosen) == wanted:
                    return chosen
            if not added:
                break
            likelihood, fit = self._fit(chosen, np.append(fit.strengths, added), fit.parameters)
        return chosen

    def _shortlist(self, ranked: list[tuple[int, int]], chosen: list[Pair]) -> list[Pair]:
        """Return the leading pairs not yet chosen: as many as a dense Hessian holds, or one."""
        taken = {pair.columns for pair in chosen}
        pairs = [self._make_pair(*x) for x in [x for x in ranked if x not in taken][:_SHORTLIST]]
        sizes = self._bare.n_coef_rows * np.cumsum([pair.width for pair in pairs])
        return pairs[: max(int(np.sum(sizes <= MANY_VARIABLES)), 1)]

    def _state(self, pairs: list[Pair]) -> tuple[Likelihood, SmoothingPenalty]:
        """Return the likelihood and the penalty of the model that has these pairs."""
        basis, (bare,) = Basis(self._terms, pairs), self._bare.rows.parts
        X = Design(basis, self._cells).in_best_form()
        shares = column_moments(Partitions([X]), Partitions([bare.sample_weight]))[0]
        likelihood = self._bare._replace(rows=Partitions([bare._replace(X=X)]))
        return likelihood, SmoothingPenalty(basis, shares, float(bare.weight.sum()))

    def _fit(
        self, pairs: list[Pair], strengths: Floats, earlier: Floats | None
    ) -> tuple[Likelihood, Smoothed]:
        """Fit the model with these pairs, from the parameters of an ``earlier`` one with fewer."""
        likelihood, penalty = self._state(pairs)
        start = None if earlier is None else widened(earlier, penalty.basis.width)
        n_rows = len(self._cells[0].code)
        return likelihood, choose_strengths(likelihood, penalty, [n_rows], strengths, start)

    def _leading_columns(self, fit: Smoothed) -> list[int]:
        """Return the columns that may be paired: all, or the `_MOST_COLUMNS` of largest effect."""

        def spread(column: int) -> float:
            """Return the standard deviation of the column's effect, summed over the scores."""
            span, term = fit.penalty.basis.spans[column], self._terms[column]
            return sum(term.spread(coef[span], fit.penalty.shares[span]) for coef in fit.parameters)

        return sorted(sorted(self._margins, key=spread)[-_MOST_COLUMNS:])

    def _screen(
        self, likelihood: Likelihood, parameters: Floats, columns: list[int]
    ) -> list[tuple[int, int]]:
        """Return all pairs of these columns, sorted by a rough evidence with the largest first.

        A pair is reduced to the products of the two columns' smoothest contrasts, and these are
        taken to be independent of each other and of the terms in the model.
        """
        (rows,), family, n_coef_rows = (
            likelihood.rows.parts,
            likelihood.family,
            likelihood.n_coef_rows,
        )
        scores = map_blocks(
            lambda span: linear_scores(take_block(rows.X, span), parameters).T,
            len(rows.labels),
            block_rows(rows.X, len(parameters)),
        ).T
        slopes = (family.loss(scores, rows.labels)[1] * rows.weight)[:n_coef_rows]
        curvature = family.diagonal(family.curvature(scores, rows.labels, rows.weight))[
            :n_coef_rows
        ]
        weights = curvature.sum(axis=0)
        contrasts = [_contrasts(self._margins[at], self._cells[at], weights) for at in columns]

        def kernel(span: slice) -> tuple[Floats, Floats]:
            """Return the loss's first and second derivatives in each product of two contrasts."""
            values = np.zeros((span.stop - span.start, len(columns), _N_CONTRASTS))
            for place, (at, own) in enumerate(zip(columns, contrasts, strict=True)):
                for nodes, weight in self._margins[at].entries(take_cells(self._cells[at], span)):
                    values[:, place] += own[nodes] * np.reshape(weight, (-1, 1))
            flat = values.reshape(len(values), -1)
            squares = flat**2
            return (
                np.array([(flat.T * own) @ flat for own in slopes[:, span]]),
                np.array([(squares.T * own) @ squares for own in curvature[:, span]]),
            )

        first, second = sum_blocks(kernel, len(rows.labels), block_rows(rows.X))
        best = np.zeros((len(columns),) * 2)
        for strength in likelihood.dispersion * STRENGTH_GRID[::4]:
            each = log_bayes_factor(first, second, strength, likelihood.dispersion).sum(axis=0)
            best = np.maximum(best, each.reshape((len(columns), _N_CONTRASTS) * 2).sum(axis=(1, 3)))
        i, j = np.triu_indices(len(columns), 1)
        return [(columns[i[k]], columns[j[k]]) for k in np.argsort(-best[i, j], kind="stable")]


def widened(parameters: Floats, width: int) -> Floats:
    """Return the parameters with zeros before the intercepts, up to ``width`` coefficients."""
    return np.insert(parameters, [-1] * (width + 1 - parameters.shape[1]), 0.0, axis=1)


def _contrasts(margin: Margin, cells: Located, weights: Floats) -> Floats:
    """Return a margin's `_N_CONTRASTS` smoothest contrasts as columns, padded with zeros.

    They average zero over the ``cells`` under the ``weights``, so that their products hold little
    of a main effect.
    """
    shares = np.zeros(margin.width)
    for nodes, values in margin.entries(cells):
        shares += np.bincount(nodes, weights * values, margin.width)
    own = margin.contrasts(shares / max(shares.sum(), TINY))[:, :_N_CONTRASTS]
    return np.pad(own, [(0, 0), (0, _N_CONTRASTS - own.shape[1])])
