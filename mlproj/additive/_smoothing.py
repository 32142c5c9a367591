"""The penalty of an additive model, and the choice of its strength for each term.

The strengths maximise the Laplace approximation of the marginal likelihood of the model without
constraints. Fellner-Schall updates find them, on a quadratic model of the loss, so that many
updates share one pass over the rows.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotri

from mlproj._linear._families import Binary
from mlproj._rows import Floats, Partitions
from mlproj._rows.kernels import LabelledRows, sum_hessians, sum_losses
from mlproj.additive._design import Basis
from mlproj.additive._survey import first_rows, scattered_rows
from mlproj.optimize import MANY_VARIABLES, dense

_WEAKEST, _STRONGEST = 0.1, 1e5
# The strength at which a search starts, and that of a design too wide to search.
_FIRST, _UNSEARCHED = 1.0, 10.0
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
        self.own, ranks = zip(*(term.roughness() for term in basis.terms), strict=True)
        self.ranks = np.array(ranks)
        self.spans = [slice(span.start, span.start + term.size) for term, span in basis]
        self.anchors = [term.anchors(shares[span], total_weight) for term, span in basis]
        self.ridge = np.concatenate([[_LEAST_RIDGE * x.can_shift] * x.width for x in basis.terms])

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


def choose_strengths(
    roughness: Roughness, X: Partitions, labels: Partitions, weight: Partitions, given: Floats
) -> Smoothed:
    """Fill in the strengths that are NaN."""
    is_free = np.isnan(given) & (roughness.ranks > 0)
    is_wide = len(roughness.ridge) > MANY_VARIABLES
    strengths = np.where(is_free, _UNSEARCHED if is_wide else _FIRST, np.nan_to_num(given))
    if is_wide or not is_free.any():
        return Smoothed(roughness, strengths)
    search, rows = _StrengthSearch(roughness, strengths, is_free), X.map(_rows, labels, weight)
    firsts, n_rows = first_rows(X)
    if n_rows > 2 * _SAMPLE_ROWS:
        search.run(rows.map(_sample, firsts, _SAMPLE_ROWS / n_rows), _NEAR / 10)
    n_steps = search.run(rows, _NEAR if n_rows > 2 * _SAMPLE_ROWS else _SETTLED)
    return Smoothed(roughness, search.strengths, search.parameters[np.newaxis], n_steps)


def _rows(X: Any, labels: Any, weight: Floats) -> LabelledRows:
    return LabelledRows(X, labels, weight, weight)


def _sample(rows: LabelledRows, first: int, share: float) -> LabelledRows:
    chosen = scattered_rows(first, len(rows.labels), share)
    return _rows(rows.X[chosen], rows.labels[chosen], rows.weight[chosen])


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

    def __init__(self, roughness: Roughness, strengths: Floats, is_free: Any) -> None:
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
            self.strengths[term] = min(self.strengths[term], _FIRST)
        # A sample can mislead, so the first point must do better than scores of zero.
        last = np.zeros_like(self.parameters)
        last_loss = np.log(2) * rows.sum(_total_weight)[0] * (1 + 1e-9)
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
                self.strengths[term] = min(max(strength, _WEAKEST), _STRONGEST)
        return True


def _total_weight(rows: LabelledRows) -> tuple[float]:
    return (rows.weight.sum(),)
