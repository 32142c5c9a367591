"""A table that says how each component of a mixture differs from the whole."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mlproj._kernels import _covariance
from mlproj._tolerances import TINY
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.model._parts import Categorical, with_exact_zeros
from mlproj.mixture.table._schema import COUNT, ZERO_INFLATED, Schema

SHARE, WHOLE = "share of rows", "all"


def profile(schema: Schema, parameters: Parameters, standardize: bool) -> pd.DataFrame:
    """Return each component's weight, means, rates and probabilities beside the whole mixture's.

    The columns of X that separate the components best come first. With ``standardize`` the entries,
    but for the weights, are differences from the whole in its standard deviations.
    """
    weights, tables = parameters.weights, []
    for labels, means, variances in _describe_columns(schema, parameters):
        whole = weights @ means
        between = weights @ (means - whole) ** 2
        total = between + weights @ variances
        values = np.vstack([means, whole])
        if standardize:
            values = (values - whole) / np.sqrt(np.where(total > TINY, total, np.inf))
        tables.append((between.sum() / max(total.sum(), TINY), pd.DataFrame(values.T, labels)))
    tables.sort(key=lambda pair: -pair[0])
    first = pd.DataFrame([[*weights, 1.0]], [SHARE])
    table = pd.concat([first, *(own for _, own in tables)])
    return table.set_axis(pd.Index([*range(len(weights)), WHOLE], name="component"), axis="columns")


def _describe_columns(
    schema: Schema, parameters: Parameters
) -> Iterator[tuple[list[str], np.ndarray, np.ndarray]]:
    """Yield, for each column of X, m row labels and each component's (k, m) means and variances.

    A number has one label. A categorical column has one for each level, as in "plan = pro", and
    describes that level's 0/1 indicator. A zero-inflated column comes twice: as a number, and as
    the indicator "name = 0".
    """
    is_unnamed = schema.names == list(range(len(schema.names)))
    names, zeros = [f"x{name}" if is_unnamed else str(name) for name in schema.names], {}
    for part in parameters.parts:
        if not isinstance(part, Categorical):
            for at, rates in zip(schema.positions(COUNT), part.values.T[:, :, None], strict=True):
                yield [names[at]], with_exact_zeros(rates), rates
            continue
        positions = [*schema.levels, *schema.positions(ZERO_INFLATED)]
        for at, chances in zip(positions, map(with_exact_zeros, part.by_column()), strict=True):
            if at not in schema.levels:
                zeros[at] = chances = chances[:, 1:]
            levels = schema.levels[at].values if at in schema.levels else [0]
            yield [f"{names[at]} = {x}" for x in levels], chances, chances * (1 - chances)
    variances = _covariance.diagonals(parameters.covariances)
    for place, at in enumerate(schema.continuous):
        # The zeros count, as the other cells may be too few in a component to mean anything.
        mean, zero = parameters.means[:, [place]], zeros.get(at, 0.0)
        yield [names[at]], (1 - zero) * mean, (1 - zero) * (variances[:, [place]] + zero * mean**2)
