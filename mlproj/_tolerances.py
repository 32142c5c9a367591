"""The tolerances that several packages share, each with its reason.

A setting that belongs to one method, such as a budget of steps, stays beside that method.
"""

import numpy as np

EPSILON = float(np.finfo(float).eps)
# The smallest normal float, which keeps a divisor from being zero.
TINY = float(np.finfo(float).tiny)
# The error of a short sum, such as one constraint's value, relative to the sizes of its terms.
ROUNDING = 8 * EPSILON
# The relative error of a value that has been through a change of variables or a linear solve, each
# of which can cost a digit or two.
SOLVE_ROUNDING = 1e-13
# The relative error of a sum over all rows, such as a mean loss or a total weight. It is about
# EPSILON times the square root of ten million terms.
SUM_ROUNDING = 1e-12
# A unit vector this close to the span of others is linearly dependent on them. It leaves room for
# the rounding of the factorisation that measures the distance.
RANK_TOL = 1e-11
# A nearly singular problem loses half of the digits, so a smaller relative difference is noise.
HALF_PRECISION = EPSILON**0.5
