"""Derivatives by finite differences that stay within the bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlproj.optimize._settings import EPSILON, Array


def differentiate(fun: Callable[[Array], Any], x: Array, lower: Array, upper: Array) -> Array:
    """Return the gradient of a scalar function, or the Jacobian of a vector one, to second order.

    A variable that its bounds hold fixed gets a zero derivative.
    """
    centre = np.asarray(fun(x))

    def change(index: int, distance: float) -> Array:
        moved = x.copy()
        moved[index] = np.clip(x[index] + distance, lower[index], upper[index])
        return np.asarray(fun(moved)) - centre

    columns = []
    for index, value in enumerate(x):
        width = EPSILON ** (1 / 3) * max(1.0, abs(value))
        below, above = value - lower[index], upper[index] - value
        if min(below, above) >= width:
            columns.append((change(index, width) - change(index, -width)) / (2 * width))
        elif max(below, above) > 0:
            width = min(width, above / 2) if above > below else -min(width, below / 2)
            columns.append((4 * change(index, width) - change(index, 2 * width)) / (2 * width))
        else:
            columns.append(np.zeros_like(centre))
    return np.stack(columns, axis=-1)
