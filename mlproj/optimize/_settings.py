"""The array type and the tolerances that the engine's parts share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPSILON = float(np.finfo(float).eps)
# The error of a computed sum, relative to the sum of its terms' sizes.
ROUNDING = 8 * EPSILON
DEFAULT_TOL = 1e-8
DEFAULT_MAXITER = 1000
# When rounding stops all progress, this residual (a relative gap near 1e-12) counts as optimal.
STALL_TOL = 1e-6
