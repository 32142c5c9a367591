"""Improve a start from a sample, by correcting the sample's losses with passes over all rows.

For the mean losses F on all rows and f on the sample, the corrected ones are

    f(p) + (F - f)(p0) + gradient(F - f)(p0) @ (p - p0).

This is the control variate of stochastic variance-reduced gradients. Near p0 it leaves only the
sampling error of the Hessian. It pays under limits on losses. There the sample's optimum breaks an
active limit half of the time, the search for a feasible point then takes a Hessian on all rows, and
each of the engine's steps takes two passes.
"""

import numpy as np

from mlproj._linear.problem._loss import MeanLosses
from mlproj._linear.problem._problem import Problem
from mlproj._rows import Floats

# The tolerance of each corrected problem in turn, and the most steps for one.
_TOLERANCES, _MAX_STEPS = (1e-2, 1e-3), 30
# A correction leaves up to about this share of a loss's error, so its limit is tightened by that.
_REMAINING_ERROR = 0.05


class CorrectedLosses(MeanLosses):
    """The ``sample``'s losses, with the values and gradients of ``whole`` at ``anchor``."""

    def __init__(self, sample: MeanLosses, whole: MeanLosses, anchor: Floats) -> None:
        super().__init__(sample.source, sample.family, sample.coordinates)
        (values, gradients), own = whole.evaluate(anchor), sample.evaluate(anchor)
        self._anchor, self._offsets, self._slopes = anchor, values - own[0], gradients - own[1]

    def evaluate(self, position: Floats) -> tuple[Floats, Floats]:
        """Return the corrected mean losses and their Jacobian at the standardised ``position``."""
        values, gradients = super().evaluate(position)
        changes = self._offsets + self._slopes @ (position - self._anchor)
        return values + changes, gradients + self._slopes


def corrected_start(problem: Problem, sample: MeanLosses, x: Floats, metric: Floats) -> Floats:
    """Return variables nearer to the optimum of ``problem`` than ``x``, that of its ``sample``.

    ``metric`` is the Lagrangian's Hessian on the sample. A correction that fails is discarded.
    """

    def errors_at(x: Floats, model: MeanLosses) -> Floats:
        """Return by how much ``model`` misses each mean loss on all rows, at the variables x."""
        position = problem.splitting.position(x)
        return np.abs(problem.losses.evaluate(position)[0] - model.evaluate(position)[0])

    errors = errors_at(x, sample)
    for tol in _TOLERANCES:
        model = CorrectedLosses(sample, problem.losses, problem.splitting.position(x))
        tighter = {
            name: limit.tightened(_REMAINING_ERROR * problem.select_means(name, errors))
            for name, limit in problem.stated.losses.items()
        }
        corrected = Problem(model, problem.penalty, {**problem.limits, **tighter})
        if not (run := corrected.solve(x, tol, _MAX_STEPS, metric=metric)).success:
            break
        # Along a rare column the sample has too little curvature, and the correction can overshoot
        # until the error passes that of a plain sample.
        if (errors := errors_at(run.x, model))[0] > sample.n_rows**-0.5:
            break
        x = run.x
    return x
