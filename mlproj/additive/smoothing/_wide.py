"""Choose the strength of a *wide* term, which has too many coefficients for a dense Hessian.

Its own block of the Hessian is banded. It maximises its own marginal likelihood over a grid, given
the scores of the other terms. With several scores, their curvature across each other is left out.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dtbtrs

from mlproj._kernels import LabelledRows, linear_scores
from mlproj._linear.families import Family
from mlproj._rows import Floats, Matrix, block_rows, sum_blocks, take_block
from mlproj.additive.smoothing._loss import CachedLoss, Derivatives, Likelihood
from mlproj.additive.smoothing._penalty import LEAST_RIDGE, STRENGTH_GRID, SmoothingPenalty
from mlproj.optimize import minimize

# The wide terms get no further Newton step once they have had this many passes over the rows.
_WIDE_PASSES = 6
# A term's penalty and its own block of the Hessian have at most this many diagonals on one side.
_BANDS = 3


def fit_wide_terms(
    likelihood: Likelihood,
    penalty: SmoothingPenalty,
    terms: list[int],
    strengths: Floats,
    is_free: NDArray[np.bool_],
    parameters: Floats,
) -> dict[int, Floats]:
    """Fit, in place, the coefficients of these ``terms``, and the strengths that ``is_free`` marks.

    A grid search by marginal likelihood alternates with a Newton step on each term's own banded
    block of the Hessian. Return the reciprocals of each term's diagonal of the penalised Hessian,
    as (scores, width).
    """
    derivatives = partial(_banded_derivatives, likelihood.family, likelihood.n_coef_rows)
    loss, flat = CachedLoss(likelihood.rows, derivatives), np.arange(parameters.size)
    flat = flat.reshape(parameters.shape)[: likelihood.n_coef_rows]
    for _ in range(_WIDE_PASSES):
        (_, gradient, bands), factors, blocks, entries = loss.at(parameters), [], [], []
        for term in terms:
            own, size = flat[:, penalty.spans[term]].ravel(), penalty.basis.terms[term].size
            own_bands = bands[:, own]
            for band in range(1, _BANDS):  # These products reach into the next term.
                own_bands[band, np.arange(len(own)) % size >= size - band] = 0.0
            roughness = sparse.block_diag([penalty.roughness[term]] * len(flat), "csr")
            grid = likelihood.dispersion * STRENGTH_GRID if is_free[term] else strengths[[term]]
            target = _banded_product(own_bands, parameters.flat[own]) - gradient[own]
            rank = len(flat) * penalty.ranks[term]
            strengths[term], factor = _best_strength(
                own_bands, target, roughness, rank, likelihood.dispersion, grid
            )
            factors.append(factor)
            # With the intercept held, the fixed penalties are not needed to settle the means.
            blocks.append(strengths[term] * roughness)
            entries.append(own)
        if loss.n_passes >= _WIDE_PASSES:
            break
        matrix = sparse.block_diag(blocks, "csr")
        parameters[:] = _banded_newton_step(
            loss, matrix, np.hstack(factors), parameters, np.concatenate(entries)
        )
    diagonal = penalty.matrix(strengths).diagonal() + penalty.ridge + bands[0, flat[:, :-1]]
    return {term: 1 / diagonal[:, penalty.basis.spans[term]] for term in terms}


def _banded_newton_step(
    loss: CachedLoss, penalty: Matrix, factor: Floats, start: Floats, entries: NDArray[np.intp]
) -> Floats:
    """Return the parameters after one Newton step that moves only ``b = start.flat[entries]``.

    The objective is ``loss + b @ penalty @ b / 2``, and ``factor`` holds the bands of the Cholesky
    factor L of its Hessian. That Hessian is ill-conditioned under strong smoothing, so the engine's
    variables are ``z = L.T @ (b - start.flat[entries])``, in which it is the identity.
    """

    def parameters(z: Floats) -> Floats:
        """Return all parameters, given the preconditioned step z in those that move."""
        moved = start.copy()
        moved.flat[entries] += dtbtrs(factor, z, uplo="L", trans="T")[0]
        return moved

    def objective(z: Floats) -> tuple[float, Floats]:
        """Return the penalised loss and its gradient in the preconditioned step z."""
        value, gradient, _ = loss.at(moved := parameters(z))
        slope = penalty @ moved.flat[entries]
        value += float(moved.flat[entries] @ slope) / 2
        return value, dtbtrs(factor, gradient[entries] + slope, uplo="L")[0]

    origin, identity = np.zeros(len(entries)), sparse.identity(len(entries), format="csr")
    result = minimize(objective, origin, jac=True, hess=lambda z: identity, options={"maxiter": 1})
    return parameters(result.x)


def _banded_product(bands: Floats, vector: Floats) -> Floats:
    """Return ``H @ vector``, where ``bands[k]`` is the k-th lower diagonal of the symmetric H."""
    product = bands[0] * vector
    for band in range(1, _BANDS):
        product[band:] += bands[band, :-band] * vector[:-band]
        product[:-band] += bands[band, :-band] * vector[band:]
    return product


def _banded_derivatives(
    family: Family, n_coef_rows: int, rows: LabelledRows, parameters: Floats
) -> Derivatives:
    """Return one partition's summed log loss, its flat gradient and the bands of its Hessian.

    Row k of the bands is the k-th diagonal below the main one. Only the coefficients of the first
    ``n_coef_rows`` scores have derivatives, and the entries for other parameters are zero.
    """

    def kernel(span: slice) -> Derivatives:
        """Return the summed log loss, gradient and Hessian bands of the rows in ``span``."""
        block, labels, weight = take_block(rows.X, span), rows.labels[span], rows.weight[span]
        scores, width = linear_scores(block, parameters), block.shape[1]
        curvature = family.diagonal(family.curvature(scores, labels, weight))[:n_coef_rows]
        gradient, bands = np.zeros(parameters.shape), np.zeros((_BANDS, *parameters.shape))
        for band in range(_BANDS):
            products = block[:, : width - band] * block[:, band:]
            bands[band, :n_coef_rows, : width - band] = curvature @ products
        loss, slopes = family.loss(scores, labels)
        gradient[:n_coef_rows, :-1] = (slopes[:n_coef_rows] * weight) @ block
        return Derivatives(float(loss @ weight), gradient.ravel(), bands.reshape(_BANDS, -1))

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X, len(parameters)))


def _best_strength(
    bands: Floats, target: Floats, roughness: Matrix, rank: int, dispersion: float, grid: Floats
) -> tuple[float, Floats]:
    """Return the smoothing parameter s in ``grid`` that maximises a term's marginal likelihood.

    The loss is taken to be ``b @ H @ b / 2 - target @ b``, where ``bands[k]`` is the k-th lower
    diagonal of H. ``roughness`` is the term's penalty matrix, of this ``rank``. The penalised
    optimum solves ``A @ b = target``, with ``A = H + s * roughness``. Twice the log marginal
    likelihood is then ``target @ b / dispersion - log|A| + rank * log(s)``. The bands of the
    Cholesky factor of A at the best s are returned too.
    """
    own_bands, roughness_bands = bands.copy(), np.zeros_like(bands)
    for band in range(min(_BANDS, size := len(target))):
        roughness_bands[band, : size - band] = roughness.diagonal(-band)
    own_bands[0] += LEAST_RIDGE * dispersion

    def factorise(strength: float) -> Floats:
        """Return the penalised Hessian's banded Cholesky factor at this smoothing parameter."""
        return cholesky_banded(own_bands + strength * roughness_bands, lower=True)

    def evidence(strength: float) -> float:
        """Return twice the log marginal likelihood at this smoothing parameter, less a constant."""
        factor = factorise(strength)
        fit = target @ cho_solve_banded((factor, True), target) / dispersion
        return fit - 2 * np.log(factor[0]).sum() + rank * np.log(strength)

    best = max(grid, key=evidence) if len(grid) > 1 else grid[0]
    return best, factorise(best)
