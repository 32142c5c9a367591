"""How uncertain each effect is: its bands, and the effective number of parameters.

The penalty is read as a Gaussian prior. The coefficients are then approximately normal around the
fit without constraints, with the inverse penalised Hessian as covariance (Wahba, 1983).
"""

from collections.abc import Hashable
from typing import TypedDict

import numpy as np
from scipy.linalg import orth
from scipy.special import softmax

from mlproj._core import warn
from mlproj._limits import SHAPES
from mlproj._rows import Floats, join_rows
from mlproj._tolerances import EPSILON, HALF_PRECISION
from mlproj.additive._design import as_cells, locate_column
from mlproj.additive._shapes import Shapes
from mlproj.additive.smoothing._penalty import STRENGTH_GRID
from mlproj.additive.smoothing._search import Smoothed
from mlproj.additive.terms import Located, Pair, Term
from mlproj.optimize import dense

# An effect is clear if its variance over the rows is this many times what noise would give it. It
# is flattened if a shape leaves less than the second share of that variance.
_CLEAR_RATIO, _FLAT_SHARE = 10.0, 0.01


class Posterior(TypedDict):
    """The distribution of one term's coefficients without constraints, and the shapes asked of it.

    ``mean`` is (scores, width). ``covariance`` is (scores, width, width), or for a wide term only
    the diagonal.
    """

    mean: Floats
    covariance: Floats
    shapes: list[str]


def posteriors(smoothed: Smoothed, shapes: Shapes) -> dict[int, Posterior]:
    """Return each term's or pair's posterior by position, unless its Hessian was singular."""
    found = {}
    for block, inverse in sorted(smoothed.inverses.items()):
        mean = smoothed.parameters[: len(inverse), smoothed.penalty.basis.spans[block]].copy()
        covariance = smoothed.dispersion * inverse
        if smoothed.is_chosen[block] and inverse.ndim == 3:
            covariance = _over_strengths(smoothed, block, mean, covariance)
        own = sorted(shapes[block]) if block < len(shapes) else []
        found[block] = Posterior(mean=mean, covariance=covariance, shapes=own)
    return found


def _over_strengths(smoothed: Smoothed, block: int, means: Floats, covariances: Floats) -> Floats:
    """Return each score's mean squared error of a term's ``means``, averaged over its strength.

    At the chosen strength the errors have these ``covariances``. Those alone are far too small
    where a curve was smoothed to a line, as the data allow weaker smoothing too. The prior is
    uniform in ``1 / strength``, the variance of the roughness, which errs towards wide bands.
    """
    penalty, n_scores = smoothed.penalty, len(means)
    # A score's difference from the mean of n scores has (n - 1) / n of its prior variance.
    n_free = max(n_scores - 1, 1)
    roughness = dense(penalty.roughness[block]) * n_scores / n_free
    changes = (STRENGTH_GRID - smoothed.strengths[block] / smoothed.dispersion)[:, np.newaxis]
    logs, by_score = (penalty.ranks[block] * n_free - 2) * np.log(STRENGTH_GRID) / 2, []
    for mean, covariance in zip(means, covariances, strict=True):
        # In these axes the covariance is the identity, and the roughness is diagonal.
        variances, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(variances, EPSILON * variances[-1]))
        rough, turn = np.linalg.eigh(root[: len(roughness)].T @ roughness @ root[: len(roughness)])
        own = np.linalg.solve(root := root @ turn, mean)
        precisions = np.maximum(1 + changes * rough, EPSILON)
        logs += np.sum(own**2 / precisions - np.log(precisions), axis=1) * n_free / n_scores / 2
        by_score.append((root, precisions, own / precisions - own))
    weights = softmax(logs)
    return np.array(
        [
            root @ (np.diag(weights @ (1 / precisions)) + shifts.T * weights @ shifts) @ root.T
            for root, precisions, shifts in by_score
        ]
    )


def _shape_matrix(term: Term | Pair, shapes: list[str]) -> Floats:
    """Return D such that ``D @ coef >= 0`` if a term has the shapes. It may have no rows."""
    if isinstance(term, Pair) or not shapes:
        return np.zeros((0, term.width))
    signed = [
        sign * dense(term.differences(order)) for order, sign in map(SHAPES.__getitem__, shapes)
    ]
    return np.pad(np.vstack(signed), [(0, 0), (0, term.width - term.size)])


def band(
    term: Term | Pair,
    cells: list[Located],
    coef: Floats,
    shares: Floats,
    covariance: Floats,
    shapes: list[str],
) -> tuple[Floats, Floats]:
    """Return one standard error below and above a term's centred effect on the located cells.

    ``shares`` are the means of its design columns. Under monotone ``shapes`` the band is monotone.
    """
    n_values, signs = len(cells[0].code), [SHAPES[x][1] for x in shapes if SHAPES[x][0] == 1]
    if signs and isinstance(term, Term):
        # The whole grid takes part, so that a value's band does not depend on which others are
        # asked.
        cells = [join_rows([cells[0], locate_column(term, as_cells(term.grid()), "ignore")])]
    design = np.zeros((len(cells[0].code), term.width))
    for columns, values in term.entries(*cells):
        design[np.arange(len(design)), columns] = values
    effect = design @ coef
    if term.can_shift:
        design -= np.outer(design.sum(axis=1), shares)
    errors = _standard_errors(design, covariance)
    if not signs:
        return effect - errors, effect + errors
    code, position = cells[0]
    ranks = np.where(code < 0, np.nan, code + (0 if position is None else position))
    lower, upper = _monotone_band(signs[0] * ranks, effect, errors)
    return lower[:n_values], upper[:n_values]


def _standard_errors(design: Floats, covariance: Floats) -> Floats:
    """Return the standard error of each entry of ``design @ coef``.

    ``covariance`` is that of the coefficients, as a matrix or as only its diagonal.
    """
    spread = design * covariance if covariance.ndim == 1 else design @ covariance
    return np.sqrt(np.maximum(np.sum(spread * design, axis=1), 0.0))


def _monotone_band(ranks: Floats, effect: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """Return the band ``effect +- reach`` of an effect that rises with ``ranks``, made to rise too.

    A rising curve that is above a lower limit somewhere is above it from there on, so each limit
    holds for the values beyond it too. Entries whose rank is NaN keep their band.
    """
    lower, upper = effect - reach, effect + reach
    rising = np.argsort(ranks)[: np.count_nonzero(~np.isnan(ranks))]
    lower[rising] = np.maximum.accumulate(lower[rising])
    upper[rising[::-1]] = np.minimum.accumulate(upper[rising[::-1]])
    return lower, upper


def effective_parameters(smoothed: Smoothed, shapes: Shapes, coef: Floats) -> float:
    """Return the effective number of coefficients in ``coef``, which is (scores, columns).

    For a term with penalty matrix S and inverse penalised Hessian V, that is its number of
    coefficients less ``trace(V @ S)``. Where its shape is active, V is restricted to that face.
    """
    penalty, total = smoothed.penalty, 0.0
    for block, inverse in smoothed.inverses.items():
        term, span = penalty.basis.blocks[block], penalty.basis.spans[block]
        # The scores of a softmax are determined only up to their mean.
        n_free = max(len(inverse) - 1, 1)
        if inverse.ndim == 2:
            diagonal = penalty.matrix(smoothed.strengths).diagonal() + penalty.ridge
            total += n_free * (term.width - inverse.mean(axis=0) @ diagonal[span])
            continue
        summed = inverse.sum(axis=0)
        limits = _shape_matrix(term, sorted(shapes[block]) if block < len(shapes) else [])
        if len(active := limits[limits @ coef[0, span] < HALF_PRECISION]):
            active = orth(active.T).T
            across = active @ summed
            summed = summed - across.T @ np.linalg.solve(across @ active.T, across)
        matrix = penalty.dense_block(block, smoothed.strengths[block])
        total += n_free * term.width - len(active) - np.vdot(summed, matrix)
    return float(total)


def warn_of_flattening(
    term: Term, posterior: Posterior, coef: Floats, shares: Floats, favoured: Hashable
) -> None:
    """Warn if the term has a clear effect without its shapes, and next to none in ``coef``.

    ``shares`` are the means of its design columns, and ``favoured`` is the class whose log-odds the
    score is.
    """
    size, covariance = term.size, posterior["covariance"][0]
    if (
        not posterior["shapes"]
        or covariance.ndim == 1
        or not shares[:size].any()
        and term.can_shift
    ):
        return
    weights = shares[:size] / shares[:size].sum() if term.can_shift else None
    spread = np.eye(1) if weights is None else np.diag(weights) - np.outer(weights, weights)
    free, fitted = (own[:size] @ spread @ own[:size] for own in (posterior["mean"][0], coef))
    if (
        free > _CLEAR_RATIO * np.vdot(spread, covariance[:size, :size])
        and fitted < _FLAT_SHARE * free
    ):
        warn(
            f"{term.name!r} has a clear effect, which its shape flattens altogether: it makes the "
            f"log-odds of the class {favoured!r} {' and '.join(posterior['shapes'])}, and the data "
            "say otherwise. If you meant another class, name it with Shape(..., label=...)."
        )
