"""Choose the strength of each term's smoothing penalty by marginal likelihood.

The strengths maximise the Laplace approximation of the marginal likelihood of the model without
constraints. Two steps alternate. The engine's Newton method fits the coefficients at the current
strengths. The strengths are then updated on the quadratic model of the loss at that fit, which
needs no pass over the rows.

The narrowest terms are updated together by the Fellner-Schall method (Wood and Fasiolo, 2017),
which inverts their Hessian. Terms that would make it too large are the *wide* terms. Each of them
maximises its own marginal likelihood over a grid, given the scores of the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.linalg.lapack import dpotrf, dpotri, dtbtrs
from scipy.special import xlogy

from mlproj._kernels import LabelledRows, sum_hessians, sum_losses
from mlproj._linear.families import Binary
from mlproj._rows import (
    ChosenRows,
    Floats,
    Matrix,
    Partitions,
    block_rows,
    sample_all_rows,
    sum_blocks,
    take_block,
)
from mlproj.additive._design import Design
from mlproj.additive._penalty import LEAST_RIDGE, SmoothingPenalty
from mlproj.optimize import MANY_VARIABLES, dense, minimize

# The range of the strengths, and the one at which a search starts, in units of the dispersion.
_WEAKEST, _FIRST_STRENGTH, _STRONGEST = 0.1, 1.0, 1e5
# A wide term gets the best of these strengths, which are a factor of 1.4 apart.
_STRENGTH_GRID = np.geomspace(_WEAKEST, _STRONGEST, 41)
# The wide terms get no further Newton step once they have had this many passes over the rows.
_WIDE_PASSES = 6
# A term's penalty and its own block of the Hessian have at most this many diagonals on one side.
_BANDS = 3
# Fractional weights with a lower mean than this are read as importances, not as numbers of copies.
_LEAST_MEAN_COUNT = 2.0
# With more than twice this many rows, the search first runs on a sample of this size.
_SAMPLE_ROWS = 20_000
# The gain of a Newton step as a share of the loss. Below the first, a fit is close enough for the
# strengths to be updated. Below the second, the updates have converged.
_COARSE_GAIN, _FINE_GAIN = 1e-2, 1e-4
# On separated classes the strengths can drift for long, so the search ends after this many passes.
_JOINT_PASSES = 15


class Smoothed(NamedTuple):
    """The penalty and each term's smoothing parameter (``strengths``).

    If any was searched for, ``start`` has the coefficients and intercept of the fit without
    constraints, and ``n_steps`` counts the Fellner-Schall method's passes over all rows.
    """

    penalty: SmoothingPenalty
    strengths: Floats
    start: Floats | None = None
    n_steps: int = 0


def weight_dispersion(
    labels: Partitions[np.ndarray], weight: Partitions[Floats], sample_weight: Partitions[Floats]
) -> float:
    """Return the variance of the weighted loss's gradient over its curvature, at the null model.

    ``weight`` is ``sample_weight`` times the class weight of the 0/1 ``labels``. The result is one
    where weights are copies of rows, or a class has no weight. Class weights add no information,
    and raise it. As in quasi-likelihood, the loss is divided by it before it is read as a
    log-likelihood.
    """
    sums = labels.sum(_weight_sums, weight, sample_weight)
    if not sums.totals.all():
        return 1.0
    are_copies = not sums.n_fractions or sums.n_copies >= _LEAST_MEAN_COUNT * sums.n_rows
    squares = sums.squares_by_copy if are_copies else sums.squares_by_row
    squared_residuals = (sums.totals[::-1] / sums.totals.sum()) ** 2
    return float(squared_residuals @ squares) / float(squared_residuals @ sums.totals)


class _WeightSums(NamedTuple):
    """Sums for `weight_dispersion`. The arrays have an entry for each class.

    ``totals`` sums the weights in the objective. Their squares are summed with each row counted as
    ``sample_weight`` separate copies, and with each row counted once. The other fields are the
    number of positive sample weights, their sum, and the number that are not whole.
    """

    totals: np.ndarray
    squares_by_copy: np.ndarray
    squares_by_row: np.ndarray
    n_rows: int
    n_copies: float
    n_fractions: int


def _weight_sums(labels: np.ndarray, weight: Floats, sample_weight: Floats) -> _WeightSums:
    """Return one partition's sums of ``weight`` and of its squares, for each of the 0/1 labels.

    ``weight`` is ``sample_weight`` times a class weight. The last three fields are the number of
    positive sample weights, their sum, and the number that are not whole.
    """
    class_weight = weight / np.where(sample_weight > 0, sample_weight, 1.0)
    return _WeightSums(
        np.bincount(labels, weight, 2),
        np.bincount(labels, weight * class_weight, 2),
        np.bincount(labels, weight**2, 2),
        int(np.count_nonzero(sample_weight)),
        float(sample_weight.sum()),
        int(np.count_nonzero(sample_weight % 1)),
    )


def choose_strengths(
    penalty: SmoothingPenalty,
    rows: Partitions[LabelledRows],
    row_counts: list[int],
    given: Floats,
    dispersion: float,
) -> Smoothed:
    """Choose by marginal likelihood each term's smoothing parameter that is NaN in ``given``.

    ``rows`` has the design matrix, labels and weights, in partitions of lengths ``row_counts``. The
    loss over ``dispersion`` is read as a log-likelihood. Returns ``penalty``, all smoothing
    parameters and, if any was chosen, the fit without constraints and a count of passes.
    """
    is_free = np.isnan(given) & (penalty.ranks > 0)
    strengths = np.where(is_free, _FIRST_STRENGTH * dispersion, np.nan_to_num(given))
    if not is_free.any():
        return Smoothed(penalty, strengths)
    widths = np.array([term.width for term in penalty.basis.terms])
    order = np.argsort(widths, kind="stable")
    joint = sorted(order[np.cumsum(widths[order]) <= MANY_VARIABLES].tolist())
    parameters, n_steps = np.zeros(penalty.basis.width + 1), 0
    (totals,) = rows.sum(_class_totals)
    parameters[-1] = np.diff(np.log(totals)).item() if totals.all() else 0.0
    if joint:
        columns, own, own_rows = penalty.columns(joint), penalty, rows
        if len(joint) < len(widths):
            own, own_rows = penalty.select(joint), rows.map(_with_terms, joint, columns)
        search = _FellnerSchall(own, strengths[joint], is_free[joint], dispersion)
        start, tolerance = parameters[np.append(columns, -1)], _FINE_GAIN
        loss = _CachedLoss(own_rows, _dense_derivatives)
        if sum(row_counts) > 2 * _SAMPLE_ROWS:
            sample = own_rows.map(_take_sample, sample_all_rows(row_counts, _SAMPLE_ROWS))
            found = search.run(_CachedLoss(sample, _dense_derivatives), start, _COARSE_GAIN / 10)
            # A sample can miss outliers, so its fit must do better on all rows than the null model.
            if loss.at(found).loss < -xlogy(totals, totals / totals.sum()).sum():
                start = found
            tolerance = _COARSE_GAIN
        parameters[np.append(columns, -1)] = search.run(loss, start, tolerance)
        strengths[joint], n_steps = search.strengths, loss.n_passes
    if wide := np.setdiff1d(np.flatnonzero(is_free), joint).tolist():
        _fit_wide_terms(penalty, rows, wide, dispersion, strengths, parameters)
    return Smoothed(penalty, strengths, parameters[np.newaxis], n_steps)


def _class_totals(rows: LabelledRows) -> tuple[np.ndarray]:
    """Return one partition's total weight in each of the two classes."""
    return (np.bincount(rows.labels, rows.weight, 2),)


def _with_terms(rows: LabelledRows, terms: list[int], columns: NDArray[np.intp]) -> LabelledRows:
    """Return the rows with their design matrix cut down to the additive model's ``terms``.

    ``columns`` lists those terms' columns, for a design that is stored as a plain matrix.
    """
    if isinstance(rows.X, Design):
        return rows._replace(X=rows.X.select(terms).in_best_form())
    stored: Matrix = rows.X
    return rows._replace(X=stored[:, columns])


def _take_sample(rows: LabelledRows, chosen: ChosenRows) -> LabelledRows:
    """Return the chosen rows of one partition, with their weights unchanged."""
    weight = rows.weight[chosen.positions]
    return LabelledRows(rows.X[chosen.positions], rows.labels[chosen.positions], weight, weight)


class _Derivatives(NamedTuple):
    """The summed log loss at some parameters, its gradient, and its Hessian or its bands."""

    loss: float
    gradient: Floats
    hessian: Floats


class _CachedLoss:
    """Sums ``derivatives(part, parameters)`` in one pass, and keeps the last result for reuse."""

    def __init__(
        self,
        rows: Partitions[LabelledRows],
        derivatives: Callable[[LabelledRows, Floats], _Derivatives],
    ) -> None:
        self._rows, self._derivatives, self.n_passes = rows, derivatives, 0
        self._last: tuple[Floats, _Derivatives] | None = None

    def at(self, parameters: Floats) -> _Derivatives:
        """Return the summed log loss, its gradient and its Hessian (or bands) over all rows.

        ``parameters`` has the coefficients and then the intercept. A repeated call costs no pass.
        """
        if self._last is None or not np.array_equal(parameters, self._last[0]):
            self._last = parameters.copy(), self._rows.sum(self._derivatives, parameters)
            self.n_passes += 1
        return self._last[1]


def _dense_derivatives(rows: LabelledRows, parameters: Floats) -> _Derivatives:
    """Return one partition's summed log loss, its gradient and its whole Hessian.

    ``parameters`` has the coefficients and then the intercept.
    """
    values, gradient = sum_losses(rows, Binary(), parameters[np.newaxis], None)
    (hessian,) = sum_hessians(rows, Binary(), parameters[np.newaxis], None, np.ones(1), None)
    return _Derivatives(values[0], gradient[0], hessian)


def _coarse_fit(loss: _CachedLoss, penalty: Floats, start: Floats) -> Floats:
    """Minimise ``loss(x) + x @ penalty @ x / 2`` by the engine's Newton method, and return x.

    From ``start``, it stops once a step would gain less than the share `_COARSE_GAIN` of the
    objective, or after `_JOINT_PASSES` iterations.
    """

    def objective(x: Floats) -> tuple[float, Floats]:
        """Return the penalised loss and its gradient at the coefficients and intercept x."""
        value, gradient, _ = loss.at(x)
        slope = penalty @ x
        return value + float(x @ slope) / 2, gradient + slope

    return minimize(
        objective,
        start,
        jac=True,
        hess=lambda x: loss.at(x).hessian + penalty,
        tol=np.sqrt(2 * _COARSE_GAIN),  # The squared KKT residual is about twice the relative gain.
        options={"maxiter": _JOINT_PASSES},
    ).x


class _FellnerSchall:
    """Joint updates of the smoothing parameters (``strengths``) of the terms marked ``is_free``."""

    def __init__(
        self,
        penalty: SmoothingPenalty,
        strengths: Floats,
        is_free: NDArray[np.bool_],
        dispersion: float,
    ) -> None:
        self.strengths, self._dispersion = strengths, dispersion
        fixed = penalty.matrix(strengths * ~is_free).toarray() + np.diag(penalty.ridge)
        self._fixed = np.pad(fixed, (0, 1))
        self._free = [
            (term, penalty.spans[term], dense(penalty.roughness[term]), penalty.ranks[term])
            for term in np.flatnonzero(is_free)
        ]
        # Each update inverts the Hessian. For many coefficients that costs more than a pass.
        self._n_updates = 16 if len(fixed) < 500 else 6

    def _penalty_matrix(self) -> Floats:
        """Return the dense penalty matrix at the current smoothing parameters, intercept last."""
        matrix = self._fixed.copy()
        for term, span, roughness, _ in self._free:
            matrix[span, span] += self.strengths[term] * roughness
        return matrix

    def run(self, loss: _CachedLoss, start: Floats, tolerance: float) -> Floats:
        """Alternate Newton fits from ``start`` and updates of the smoothing parameters.

        Returns the coefficients and then the intercept, and leaves the smoothing parameters in
        ``self.strengths``. It ends when an update moves the optimum so little that the quadratic
        model of ``loss`` changes by at most ``tolerance`` times the loss, after `_JOINT_PASSES`
        passes over the rows, or at a singular Hessian.
        """
        # The marginal likelihood often has a second maximum, where a term is smoothed away. Updates
        # do not come back from it, so they start from weak smoothing and a nearly converged fit.
        for term, *_ in self._free:
            self.strengths[term] = min(self.strengths[term], _FIRST_STRENGTH * self._dispersion)
        while True:
            fit = _coarse_fit(loss, self._penalty_matrix(), start)
            value, gradient, hessian = loss.at(fit)
            if (optimum := self._update_strengths(hessian, hessian @ fit - gradient)) is None:
                return fit
            if not (step := optimum - fit) @ hessian @ step / 2 > tolerance * value:
                return optimum
            if loss.n_passes >= _JOINT_PASSES:
                return fit
            start = optimum

    def _update_strengths(self, hessian: Floats, target: Floats) -> Floats | None:
        """Update the smoothing parameters for the loss ``b @ hessian @ b / 2 - target @ b``.

        Let V be the inverse of the penalised Hessian and ``b = V @ target`` the optimum. A term
        with penalty matrix S and smoothing parameter s gets
        ``dispersion * (rank(S) - s * trace(V @ S)) / (b @ S @ b)``, within limits, a fixed number
        of times. Return the final b, or None if the penalised Hessian is singular.
        """
        for remaining in range(self._n_updates, -1, -1):
            if (covariance := _inverse(hessian + self._penalty_matrix())) is None:
                return None
            optimum = covariance @ target
            for term, span, roughness, rank in self._free if remaining else ():
                coef = optimum[span]
                freedom = rank - self.strengths[term] * np.vdot(covariance[span, span], roughness)
                # A term that is smoothed away has 0 / 0 here, which must give the upper limit.
                strength = max(float(freedom), 1e-9) / max(float(coef @ roughness @ coef), 1e-15)
                self.strengths[term] = self._dispersion * min(max(strength, _WEAKEST), _STRONGEST)
        return optimum


def _inverse(matrix: Floats) -> Floats | None:
    """Invert a symmetric matrix by Cholesky after slight damping, or return None if that fails."""
    factor, failed = dpotrf(matrix + np.diag(1e-11 * matrix.diagonal()), lower=1)
    if failed:
        return None
    lower = dpotri(factor, lower=1)[0]
    return lower + np.tril(lower, -1).T


def _fit_wide_terms(
    penalty: SmoothingPenalty,
    rows: Partitions[LabelledRows],
    terms: list[int],
    dispersion: float,
    strengths: Floats,
    parameters: Floats,
) -> None:
    """Fit, in place, the ``terms`` that have too many coefficients for a dense Hessian.

    Their smoothing parameters in ``strengths`` and coefficients in ``parameters`` change, and the
    rest stay. A grid search by marginal likelihood, with the loss on ``rows`` divided by
    ``dispersion``, alternates with a Newton step on each term's own banded block of the Hessian.
    """
    spans = [penalty.spans[term] for term in terms]
    columns, loss = np.r_[tuple(spans)], _CachedLoss(rows, _banded_derivatives)
    for _ in range(_WIDE_PASSES):
        (_, gradient, bands), factors = loss.at(parameters), []
        for term, span in zip(terms, spans, strict=True):
            target = _banded_product(bands[:, span], parameters[span]) - gradient[span]
            strengths[term], factor = _best_strength(
                bands[:, span], target, penalty.roughness[term], penalty.ranks[term], dispersion
            )
            factors.append(factor)
        if loss.n_passes >= _WIDE_PASSES:
            return
        # With the intercept held, the terms' fixed penalties are not needed to settle their means.
        blocks = [strengths[term] * sparse.csr_array(penalty.roughness[term]) for term in terms]
        matrix = sparse.block_diag(blocks, "csr")
        parameters[:] = _banded_newton_step(loss, matrix, np.hstack(factors), parameters, columns)


def _banded_newton_step(
    loss: _CachedLoss, penalty: Matrix, factor: Floats, start: Floats, columns: NDArray[np.intp]
) -> Floats:
    """Return the parameters after one Newton step that moves only ``b = start[columns]``.

    The objective is ``loss + b @ penalty @ b / 2``, and ``factor`` holds the bands of the Cholesky
    factor L of its Hessian. That Hessian is ill-conditioned under strong smoothing, so the engine's
    variables are ``z = L.T @ (b - start[columns])``, in which it is the identity.
    """

    def parameters(z: Floats) -> Floats:
        """Return all parameters, given the preconditioned step z in those that move."""
        moved = start.copy()
        moved[columns] += dtbtrs(factor, z, uplo="L", trans="T")[0]
        return moved

    def objective(z: Floats) -> tuple[float, Floats]:
        """Return the penalised loss and its gradient in the preconditioned step z."""
        value, gradient, _ = loss.at(moved := parameters(z))
        slope = penalty @ moved[columns]
        value += float(moved[columns] @ slope) / 2
        return value, dtbtrs(factor, gradient[columns] + slope, uplo="L")[0]

    origin, identity = np.zeros(len(columns)), sparse.identity(len(columns), format="csr")
    result = minimize(objective, origin, jac=True, hess=lambda z: identity, options={"maxiter": 1})
    return parameters(result.x)


def _banded_product(bands: Floats, vector: Floats) -> Floats:
    """Return ``H @ vector``, where ``bands[k]`` is the k-th lower diagonal of the symmetric H."""
    product = bands[0] * vector
    for band in range(1, _BANDS):
        product[band:] += bands[band, :-band] * vector[:-band]
        product[:-band] += bands[band, :-band] * vector[band:]
    return product


def _banded_derivatives(rows: LabelledRows, parameters: Floats) -> _Derivatives:
    """Return one partition's summed log loss, its gradient and the bands of its Hessian.

    Row k of the bands is the k-th diagonal below the main one. The intercept is last in
    ``parameters``, and has no derivatives.
    """

    def kernel(span: slice) -> _Derivatives:
        """Return the summed log loss, gradient and Hessian bands of the rows in ``span``."""
        block, labels, weight = take_block(rows.X, span), rows.labels[span], rows.weight[span]
        scores, width = (block @ parameters[:-1] + parameters[-1])[np.newaxis], block.shape[1]
        curvature, bands = Binary().curvature(scores, labels, weight)[0], np.zeros((_BANDS, width))
        for band in range(_BANDS):
            bands[band, : width - band] = curvature @ (block[:, : width - band] * block[:, band:])
        loss, slopes = Binary().loss(scores, labels)
        return _Derivatives(float(loss @ weight), (slopes[0] * weight) @ block, bands)

    return sum_blocks(kernel, len(rows.labels), block_rows(rows.X))


def _best_strength(
    bands: Floats, target: Floats, roughness: Matrix, rank: int, dispersion: float
) -> tuple[float, Floats]:
    """Return the smoothing parameter s, from a grid, that maximises a term's marginal likelihood.

    The loss is taken to be ``b @ H @ b / 2 - target @ b``, where ``bands[k]`` is the k-th lower
    diagonal of H. ``roughness`` is the term's penalty matrix, of this ``rank``. The penalised
    optimum solves ``A @ b = target``, with ``A = H + s * roughness``. Twice the log marginal
    likelihood is then ``target @ b / dispersion - log|A| + rank * log(s)``. The bands of the
    Cholesky factor of A at the best s are returned too.
    """
    own_bands, roughness_bands = np.zeros_like(bands), np.zeros_like(bands)
    for band in range(min(_BANDS, size := len(target))):
        own_bands[band, : size - band] = bands[band, : size - band]  # The rest is another term's.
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

    best = max(dispersion * _STRENGTH_GRID, key=evidence)
    return best, factorise(best)
