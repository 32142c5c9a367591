"""Adding one number to a column's coefficient in every class changes no probability.

Unless a reference class is held at zero, a multinomial model can shift in this way.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mlproj._limits import Limit

# Each round frees at least one column. A longer chain of limits is not followed to its end.
_ROUNDS = 100


def _effects(limit: Limit, shape: tuple[int, int]) -> tuple[sparse.csr_array, NDArray, NDArray]:
    """Return how each column's shift moves each of a limit's rows, and which sides are limited."""
    rows, below, above = limit.reach(shape[0] * shape[1])
    together = sparse.vstack([sparse.identity(shape[1])] * shape[0])
    return sparse.csr_array(sparse.csr_array(rows) @ together), below, above


def unlimited_columns(limits: Mapping[str, Limit], shape: tuple[int, int]) -> NDArray[np.bool_]:
    """Mark the columns, the intercept's last, whose shift moves no limited value."""
    moved = np.zeros(shape[1])
    for limit in limits.values():
        effects, below, above = _effects(limit, shape)
        moved += (1.0 * (below | above)) @ abs(effects)
    return moved == 0


def void_constraints(limits: Mapping[str, Limit], shape: tuple[int, int]) -> list[str]:
    """Name the constraints with a limit that any model can be shifted to meet."""
    if not limits:
        return []
    parts = [_effects(limit, shape) for limit in limits.values()]
    owners = np.repeat(list(limits), [effects.shape[0] for effects, _, _ in parts])
    effects = sparse.csr_array(sparse.vstack([effects for effects, _, _ in parts]))
    below, above = (np.concatenate([part[side] for part in parts]) for side in (1, 2))
    rises, falls = (effects > 0).astype(float), (effects < 0).astype(float)
    binding = below | above
    for _ in range(_ROUNDS):
        floors, ceilings = 1.0 * (below & binding), 1.0 * (above & binding)
        # A shift meets any number of limits that all push one way, or a single one of any kind.
        loose = (ceilings @ rises + floors @ falls == 0) | (floors @ rises + ceilings @ falls == 0)
        loose |= (1.0 * binding) @ (rises + falls) == 1
        freed = binding & ((rises + falls) @ (1.0 * loose) > 0)
        if not freed.any():
            break
        binding &= ~freed
    return list(dict.fromkeys(owners[(below | above) & ~binding].tolist()))
