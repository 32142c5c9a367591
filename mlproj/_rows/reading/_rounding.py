"""Numbers and edges that mean the same in float64, in float32 and in a text file."""

import numpy as np
from numpy.typing import NDArray

from mlproj._rows.partitions._matrix import Floats

# Up to this size, float32 holds every whole number exactly.
_EXACT_INTEGERS = 2.0**24
# Digits past these are the noise of arithmetic, as in 0.1 + 0.2 or 100.1 - 100.
_MEANT_DIGITS = 12
# A decimal of six digits always survives float32, and one of seven usually does.
_FLOAT32_DIGITS = 7, 6


def _significant(numbers: Floats, digits: int) -> Floats:
    exponents = np.floor(np.log10(np.maximum(np.abs(numbers), 1e-280)))
    powers = 10.0 ** (digits - 1 - exponents)
    return np.round(numbers * powers) / powers


def as_decimals(numbers: Floats) -> Floats:
    """Return the short decimal that each finite number stands for, such as 0.1 for 0.100000001."""
    decimals = np.array(numbers, dtype=np.float64)
    inexact = (np.abs(decimals) < _EXACT_INTEGERS) & (decimals != np.round(decimals))
    given = decimals[inexact]
    meant = _significant(given, _MEANT_DIGITS)
    if (given.astype(np.float32) == given).any():
        for digits in _FLOAT32_DIGITS:
            short = _significant(given, digits)
            meant = np.where(short.astype(np.float32) == given, short, meant)
    decimals[inexact] = meant
    return decimals


def are_exact_integers(numbers: Floats) -> bool:
    return bool(np.all((np.abs(numbers) <= _EXACT_INTEGERS) & (numbers == np.round(numbers))))


def edge_between(low: float, high: float) -> float:
    """Return a short decimal in the middle half of a gap, which rounding carries no value over."""
    gap = high - low
    middle = low + gap / 2
    for digits in range(1, 17):
        if abs((edge := float(f"{middle:.{digits}g}")) - middle) < gap / 4:
            return edge
    return high


def count_edges_reached(numbers: Floats, edges: Floats) -> NDArray[np.intp]:
    """Count the edges at or below each number. The float32 form of an edge has reached it."""
    counts = np.searchsorted(edges, numbers, "right")
    single = np.clip(edges, -_EXACT_INTEGERS, _EXACT_INTEGERS).astype(np.float32).astype(float)
    if (falls_short := (single < edges) & (as_decimals(single) == edges)).any():
        counts += numbers == np.append(np.where(falls_short, single, np.nan), np.nan)[counts]
    return counts
