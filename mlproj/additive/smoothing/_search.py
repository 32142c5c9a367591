"""Choose the strength of each term's smoothing penalty by marginal likelihood.

The strengths maximise the Laplace approximation of the marginal likelihood of the model without
constraints. The terms are split into as few groups as dense Hessians allow, which is usually one.
Each group is searched given the scores of the others.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from mlproj._kernels import LabelledRows
from mlproj._rows import ChosenRows, Floats, sample_all_rows
from mlproj.additive.smoothing._joint import COARSE_GAIN, FINE_GAIN, TermGroup, in_groups
from mlproj.additive.smoothing._loss import Likelihood
from mlproj.additive.smoothing._penalty import FIRST_STRENGTH, SmoothingPenalty
from mlproj.additive.smoothing._wide import fit_wide_terms
from mlproj.optimize import MANY_VARIABLES

# With more than twice this many rows, the search first runs on a sample of this size.
_SAMPLE_ROWS = 20_000


class Smoothed(NamedTuple):
    """The fit without constraints, with each term's smoothing parameter in ``strengths``.

    ``is_chosen`` marks the strengths that were not given. ``inverses`` maps a term's position to
    its part of the inverse penalised Hessian, as (scores, width, width), or for a wide term to the
    diagonal alone. ``n_steps`` counts the Fellner-Schall method's passes over all rows.
    """

    penalty: SmoothingPenalty
    strengths: Floats
    is_chosen: NDArray[np.bool_]
    parameters: Floats
    inverses: dict[int, Floats]
    dispersion: float
    n_steps: int


def choose_strengths(
    likelihood: Likelihood,
    penalty: SmoothingPenalty,
    row_counts: list[int],
    given: Floats,
    start: Floats | None = None,
) -> Smoothed:
    """Fit the model without constraints, and choose each strength that is NaN in ``given``.

    ``row_counts`` are the lengths of the partitions of rows. ``start`` is parameters to start from,
    or None for the model with only intercepts.
    """
    is_free = np.isnan(given) & (penalty.ranks > 0)
    strengths = np.where(is_free, FIRST_STRENGTH * likelihood.dispersion, np.nan_to_num(given))
    parameters = likelihood.null_model(penalty.basis.width) if start is None else start.copy()
    sizes = {at: likelihood.n_coef_rows * x.width for at, x in enumerate(penalty.basis.blocks)}
    wide = [at for at in range(len(penalty.basis.terms)) if sizes[at] > MANY_VARIABLES]
    groups = in_groups({at: sizes[at] for at in sizes if at not in wide}, 2 * MANY_VARIABLES)
    inverses: dict[int, Floats] = {}
    n_steps = 0
    # The first of several groups was fitted without the others, so all get a second turn.
    for blocks in groups * min(len(groups), 2):
        group = TermGroup(likelihood, penalty, blocks, strengths, is_free)
        parameters, n_passes = _fit_group(likelihood, group, row_counts, parameters)
        inverses |= group.inverse_blocks()
        n_steps += n_passes
    if wide:
        inverses |= fit_wide_terms(likelihood, penalty, wide, strengths, is_free, parameters)
    return Smoothed(
        penalty, strengths, is_free, parameters, inverses, likelihood.dispersion, n_steps
    )


def _fit_group(
    likelihood: Likelihood, group: TermGroup, row_counts: list[int], start: Floats
) -> tuple[Floats, int]:
    """Search one group from ``start``, and return the parameters and the passes over all rows."""
    loss, tolerance, totals = group.loss_on(likelihood.rows), FINE_GAIN, likelihood.class_totals
    if sum(row_counts) > 2 * _SAMPLE_ROWS:
        sample = likelihood.rows.map(_take_sample, sample_all_rows(row_counts, _SAMPLE_ROWS))
        found = group.run(group.loss_on(sample), start, COARSE_GAIN / 10)
        # A sample can miss outliers, so its fit must do better on all rows than the null model.
        if loss.at(found).loss < -xlogy(totals, totals / totals.sum()).sum():
            start = found
        tolerance = COARSE_GAIN
    return group.run(loss, start, tolerance), loss.n_passes


def _take_sample(rows: LabelledRows, chosen: ChosenRows) -> LabelledRows:
    """Return the chosen rows of one partition, with their weights unchanged."""
    weight = rows.weight[chosen.positions]
    return LabelledRows(rows.X[chosen.positions], rows.labels[chosen.positions], weight, weight)
