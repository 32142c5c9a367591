"""The penalty of an additive model, and the choice of its strength for each term.

The strengths maximise the Laplace approximation of the marginal likelihood of the model without
constraints. Fellner-Schall updates find them, on a quadratic model of the loss, so that many
updates share one pass over the rows. Terms that would make its matrices too large are left out of
that search, and each then gets its strength alone, given the scores of the others.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dpotrf, dpotri

from mlproj._kernels import LabelledRows, sum_hessians, sum_losses
from mlproj._linear.families._base import Binary
from mlproj._rows import Floats, Partitions, block_rows, scattered_rows, sum_blocks, take_block
from mlproj.additive._design import Basis, Design
from mlproj.optimize import MANY_VARIABLES, dense

_WEAKEST, _STRONGEST = 0.1, 1e5
# The strength at which a search starts.
_FIRST = 1.0
# A term that is judged alone gets the best of these, which are a factor of 1.4 apart.
_GRID = np.geomspace(_WEAKEST, _STRONGEST, 41)
_PASSES_ALONE = 6
# A term's penalty and its own block of the Hessian have at most this many diagonals on one side.
_BANDS = 3
# Fractional weights with a lower mean than this say how much rows count, not how many they are.
_LEAST_MEAN_COUNT = 2.0
# Even without smoothing, this ridge keeps finite a bin that holds one class.
_LEAST_RIDGE = 1e-6
# Of many rows, about this many are used until the last passes.
_SAMPLE_ROWS = 20_000
# The quadratic model is trusted once its step would gain less than this share of the loss.
_SETTLED, _NEAR = 1e-4, 1e-2
# On separated classes the strengths can drift for long. After this many passes they are held,
# and the rest of the passes bring the parameters to rest.
_SEARCHING_PASSES, _MOST_PASSES, _AT_REST = 15, 25, 1e-14


class Roughness:
    """The penalty ``coef @ (matrix(strengths) + diag(ridge)) @ coef / 2`` on the summed loss."""

    def __init__(self, basis: Basis, shares: Floats, total_weight: float) -> None:
        self.basis, self._shares, self._total_weight = basis, shares, total_weight
        self.own, ranks = zip(*(term.roughness() for term in basis.terms), strict=True)
        self.ranks = np.array(ranks)
        self.spans = [slice(span.start, span.start + term.size) for term, span in basis]
        self.anchors = [term.anchors(shares[span], total_weight) for term, span in basis]
        self.ridge = np.concatenate([[_LEAST_RIDGE * x.can_shift] * x.width for x in basis.terms])

    def columns(self, terms: list[int]) -> np.ndarray:
        return np.r_[tuple(self.basis.spans[term] for term in terms)]

    def select(self, terms: list[int]) -> Self:
        basis = Basis([self.basis.terms[term] for term in terms])
        return type(self)(basis, self._shares[self.columns(terms)], self._total_weight)

    def matrix(self, strengths: Floats) -> sparse.csr_array:
        blocks = []
        for strength, own, anchor in zip(strengths, self.own, self.anchors, strict=True):
            block = sparse.coo_array(strength * own)
            block.resize(anchor.shape)
            blocks.append(sparse.csr_array(block) + sparse.csr_array(anchor))
        return sparse.csr_array(sparse.block_diag(blocks))


class Smoothed(NamedTuple):
    """The penalty, its strength for each term, and any free fit that chose those, as a start."""

    roughness: Roughness
    strengths: Floats
    start: Floats | None = None
    n_steps: int = 0


def dispersion(labels: Partitions, weight: Partitions, sample_weight: Partitions) -> float:
    """Return the variance of the weighted loss's gradient over its curvature, at the null model.

    It is one where weights are copies of rows. Class weights add no information, and raise it.
    As in quasi-likelihood, the loss is divided by it before it is read as a log-likelihood.
    """
    totals, by_copy, by_row, (n_rows, copies, n_fractions) = labels.sum(
        _weight_sums, weight, sample_weight
    )
    if not totals.all():
        return 1.0
    are_copies = not n_fractions or copies >= _LEAST_MEAN_COUNT * n_rows
    squared_residuals = (totals[::-1] / totals.sum()) ** 2
    return float(squared_residuals @ (by_copy if are_copies else by_row)) / float(
        squared_residuals @ totals
    )


def _weight_sums(labels: np.ndarray, weight: Floats, copies: Floats) -> tuple[Floats, ...]:
    factors = weight / np.where(copies > 0, copies, 1.0)
    by_class = (np.bincount(labels, x, 2) for x in (weight, weight * factors, weight**2))
    return *by_class, np.array([np.count_nonzero(copies), copies.sum(), np.any(copies % 1)])


def choose_strengths(
    roughness: Roughness,
    rows: Partitions,
    numbering: tuple[Partitions, int],
    given: Floats,
    dispersion: float,
) -> Smoothed:
    """Fill in the strengths that are NaN. ``numbering`` is what `first_rows` returns."""
    is_free = np.isnan(given) & (roughness.ranks > 0)
    strengths = np.where(is_free, _FIRST * dispersion, np.nan_to_num(given))
    if not is_free.any():
        return Smoothed(roughness, strengths)
    widths = np.array([term.width for term in roughness.basis.terms])
    order = np.argsort(widths, kind="stable")
    joint = sorted(order[np.cumsum(widths[order]) <= MANY_VARIABLES].tolist())
    parameters, n_steps = np.zeros(roughness.basis.width + 1), 0
    if joint:
        columns, own, own_rows = roughness.columns(joint), roughness, rows
        if len(joint) < len(widths):
            own, own_rows = roughness.select(joint), rows.map(_with_terms, joint, columns)
        search = _StrengthSearch(own, strengths[joint], is_free[joint], dispersion)
        firsts, n_rows = numbering
        if n_rows > 2 * _SAMPLE_ROWS:
            search.run(own_rows.map(_sample, firsts, _SAMPLE_ROWS / n_rows), _NEAR / 10)
        n_steps = search.run(own_rows, _NEAR if n_rows > 2 * _SAMPLE_ROWS else _SETTLED)
        strengths[joint], parameters[np.append(columns, -1)] = search.strengths, search.parameters
    else:
        (totals,) = rows.sum(_class_weights)
        parameters[-1] = np.diff(np.log(totals)).item() if totals.all() else 0.0
    if len(alone := np.setdiff1d(np.flatnonzero(is_free), joint)):
        _search_alone(roughness, rows, alone, dispersion, strengths, parameters)
    return Smoothed(roughness, strengths, parameters[np.newaxis], n_steps)


def _search_alone(
    roughness: Roughness,
    rows: Partitions,
    terms: np.ndarray,
    dispersion: float,
    strengths: Floats,
    parameters: Floats,
) -> None:
    """Update these terms' strengths and parameters in place, by damped block-Jacobi steps."""
    last, last_loss = parameters.copy(), np.inf
    for _ in range(_PASSES_ALONE):
        loss, gradient, bands = rows.sum(_banded_derivatives, parameters)
        penalty = roughness.matrix(strengths)
        new, old = (x[:-1] @ (penalty @ x[:-1]) / 2 for x in (parameters, last))
        if not loss + new <= last_loss + old:
            parameters[:] = (parameters + last) / 2
            continue
        last, last_loss = parameters.copy(), loss
        for term in terms:
            span = roughness.spans[term]
            target = _banded_product(bands[:, span], parameters[span]) - gradient[span]
            strengths[term], parameters[span] = _best_strength(
                target, bands[:, span], roughness.own[term], roughness.ranks[term], dispersion
            )
    parameters[:] = last


def _banded_product(bands: Floats, vector: Floats) -> Floats:
    product = bands[0] * vector
    for band in range(1, _BANDS):
        product[band:] += bands[band, :-band] * vector[:-band]
        product[:-band] += bands[band, :-band] * vector[band:]
    return product


def _with_terms(rows: LabelledRows, terms: list[int], columns: np.ndarray) -> LabelledRows:
    if not isinstance(rows.X, Design):
        return rows._replace(X=rows.X[:, columns])
    return rows._replace(X=rows.X.select(terms).in_best_form())


def _sample(rows: LabelledRows, first: int, share: float) -> LabelledRows:
    chosen = scattered_rows(first, len(rows.labels), share)
    weight = rows.weight[chosen]
    return LabelledRows(rows.X[chosen], rows.labels[chosen], weight, weight)


def _banded_derivatives(rows: LabelledRows, parameters: Floats) -> tuple[Any, ...]:
    """Return the loss, its gradient, and the main and lower diagonals of its Hessian."""

    def kernel(span: slice) -> tuple[Floats, ...]:
        block, labels, weight = take_block(rows.X, span), rows.labels[span], rows.weight[span]
        scores, width = (block @ parameters[:-1] + parameters[-1])[np.newaxis], block.shape[1]
        curvature, bands = Binary().curvature(scores, labels, weight)[0], np.zeros((_BANDS, width))
        for band in range(_BANDS):
            bands[band, : width - band] = curvature @ (block[:, : width - band] * block[:, band:])
        loss, slopes = Binary().loss(scores, labels)
        return loss @ weight, (slopes[0] * weight) @ block, bands

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X))


def _best_strength(
    target: Floats, bands: Floats, penalty: Floats | sparse.sparray, rank: int, dispersion: float
) -> tuple[float, Floats]:
    """Return the strength s that maximises one term's marginal likelihood, and its coefficients.

    In the quadratic model of the loss they solve ``A @ coef = target``, with ``A = H + s * S``.
    Twice the log marginal likelihood is ``target @ coef / dispersion - log|A| + rank * log(s)``.
    """
    own = np.zeros_like(bands)
    for band in range(min(_BANDS, len(target))):
        own[band, : len(target) - band] = penalty.diagonal(-band)

    def solve(strength: float) -> tuple[float, float, Floats]:
        matrix = bands + strength * own
        matrix[0] += _LEAST_RIDGE * dispersion
        factor = cholesky_banded(matrix, lower=True)
        coef = cho_solve_banded((factor, True), target)
        evidence = target @ coef / dispersion - 2 * np.log(factor[0]).sum()
        return evidence + rank * np.log(strength), strength, coef

    return max(map(solve, dispersion * _GRID))[1:]


def _derivatives(rows: LabelledRows, parameters: Floats) -> tuple[Any, ...]:
    values, gradient = sum_losses(rows, Binary(), parameters[np.newaxis], None)
    (hessian,) = sum_hessians(rows, Binary(), parameters[np.newaxis], None, np.ones(1), None)
    return values[0], gradient[0], hessian


def _inverse(matrix: Floats) -> Floats | None:
    factor, failed = dpotrf(matrix + np.diag(1e-11 * matrix.diagonal()), lower=1)
    if failed:
        return None
    lower = dpotri(factor, lower=1)[0]
    return lower + np.tril(lower, -1).T


class _StrengthSearch:
    """Damped Newton steps on the parameters, with updates of the strengths between them."""

    def __init__(
        self, roughness: Roughness, strengths: Floats, is_free: np.ndarray, dispersion: float
    ) -> None:
        self._dispersion = dispersion
        self.strengths, self.parameters = strengths, np.zeros(len(roughness.ridge) + 1)
        fixed = roughness.matrix(strengths * ~is_free).toarray() + np.diag(roughness.ridge)
        self._fixed = np.pad(fixed, (0, 1))
        self._free = [
            (term, roughness.spans[term], dense(roughness.own[term]), roughness.ranks[term])
            for term in np.flatnonzero(is_free)
        ]
        self._n_updates = 16 if len(fixed) < 500 else 6

    def _penalty(self) -> Floats:
        matrix = self._fixed.copy()
        for term, span, own, _ in self._free:
            matrix[span, span] += self.strengths[term] * own
        return matrix

    def run(self, rows: Partitions, settled: float) -> int:
        """Go on until the quadratic model can be trusted, and return the number of steps."""
        # The marginal likelihood often has a second peak where a term is gone. Updates do not come
        # back from it, so they start from weak smoothing, and only once the fit is near.
        for term, *_ in self._free:
            self.strengths[term] = min(self.strengths[term], _FIRST * self._dispersion)
        # A sample can mislead, so the first point must do better than scores of zero.
        last = np.zeros_like(self.parameters)
        last_loss = np.log(2) * rows.sum(_class_weights)[0].sum() * (1 + 1e-9)
        for n_steps in range(1, _MOST_PASSES + 1):
            here, penalty = self.parameters, self._penalty()
            loss, gradient, hessian = rows.sum(_derivatives, here)
            if not loss + here @ penalty @ here / 2 <= last_loss + last @ penalty @ last / 2:
                self.parameters = (3 * last + here) / 4
                continue
            last, last_loss = here, loss
            target = hessian @ here - gradient
            stages = [(0, _NEAR), (self._n_updates, settled)]
            for n_updates, allowed in stages if n_steps <= _SEARCHING_PASSES else [(0, _AT_REST)]:
                if not self._update(hessian, target, n_updates):
                    return n_steps
                if (step := self.parameters - here) @ hessian @ step / 2 > allowed * loss:
                    break
            else:
                return n_steps
        self.parameters = last
        return _MOST_PASSES

    def _update(self, hessian: Floats, target: Floats, n_updates: int) -> bool:
        """Solve the quadratic model, after so many updates. False means that it is singular."""
        for remaining in range(n_updates, -1, -1):
            if (covariance := _inverse(hessian + self._penalty())) is None:
                return False
            self.parameters = covariance @ target
            for term, span, own, rank in self._free if remaining else ():
                coef = self.parameters[span]
                freedom = rank - self.strengths[term] * np.vdot(covariance[span, span], own)
                strength = max(float(freedom), 1e-9) / max(float(coef @ own @ coef), 1e-15)
                self.strengths[term] = self._dispersion * min(max(strength, _WEAKEST), _STRONGEST)
        return True


def _class_weights(rows: LabelledRows) -> tuple[np.ndarray]:
    return (np.bincount(rows.labels, rows.weight, 2),)
