"""Find how limits interact with the non-identifiability of a multinomial model.

A *shift* adds one number to a column's coefficient in every class, and changes no probability. A
model is free to shift unless a reference class is fixed at zero.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._limits import Limit, Sensitivity

# Each round removes at least one column's constraints. A longer chain of them is left unreported.
_MAX_ELIMINATION_ROUNDS = 100


def _sensitivity_to_shifts(limit: Limit, shape: tuple[int, int]) -> Sensitivity:
    """Return how a limit's values change when a column's coefficient rises by one in every class.

    The matrix has a column for each column of ``[X, 1]``. ``shape`` is that of the parameters.
    """
    matrix, below, above = limit.sensitivity(shape[0] * shape[1])
    together = sparse.vstack([sparse.identity(shape[1])] * shape[0])
    return Sensitivity(sparse.csr_array(sparse.csr_array(matrix) @ together), below, above)


def unlimited_columns(limits: Mapping[str, Limit], shape: tuple[int, int]) -> NDArray[np.bool_]:
    """Mark the columns of ``[X, 1]`` whose common level over the classes no limit involves.

    Adding one number to such a column's coefficient in every class changes no limited value.
    ``shape`` is that of the parameters, (n_scores, n_features + 1).
    """
    moved = np.zeros(shape[1])
    for limit in limits.values():
        effects, below, above = _sensitivity_to_shifts(limit, shape)
        moved += (1.0 * (below | above)) @ abs(effects)
    return moved == 0


def vacuous_constraints(limits: Mapping[str, Limit], shape: tuple[int, int]) -> list[str]:
    """Return the names of the limits that have a constraint which restricts no prediction.

    Any multinomial model can meet such a constraint by adding one number to a column's coefficient
    in every class. ``shape`` is that of the parameters, (n_scores, n_features + 1).
    """
    if not limits:
        return []
    parts = [_sensitivity_to_shifts(limit, shape) for limit in limits.values()]
    owners = np.repeat(list(limits), [part.matrix.shape[0] for part in parts])
    effects = sparse.csr_array(sparse.vstack([part.matrix for part in parts]))
    below = np.concatenate([part.has_lower for part in parts])
    above = np.concatenate([part.has_upper for part in parts])
    rises, falls = (effects > 0).astype(float), (effects < 0).astype(float)
    binding = below | above
    for _ in range(_MAX_ELIMINATION_ROUNDS):
        floors, ceilings = 1.0 * (below & binding), 1.0 * (above & binding)
        # A column's shift can satisfy any constraints that all need one sign of it, or any one.
        loose = (ceilings @ rises + floors @ falls == 0) | (floors @ rises + ceilings @ falls == 0)
        loose |= (1.0 * binding) @ (rises + falls) == 1
        freed = binding & ((rises + falls) @ (1.0 * loose) > 0)
        if not freed.any():
            break
        binding &= ~freed
    return list(dict.fromkeys(owners[(below | above) & ~binding].tolist()))
