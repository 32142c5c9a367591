"""Round numbers and cut points so that float64, float32 and text files give the same result."""

import numpy as np
from numpy.typing import NDArray

from mlproj._rows.partitions._matrix import Floats

# Up to this size, float32 holds every whole number exactly.
_EXACT_INTEGERS = 2.0**24
# Digits past these are the noise of arithmetic, as in 0.1 + 0.2 or 100.1 - 100.
_RELIABLE_DIGITS = 12
# A decimal of six digits always survives float32, and one of seven usually does.
_FLOAT32_DIGITS = 7, 6


def _round_to_digits(numbers: Floats, digits: int) -> Floats:
    """Round each number to this many significant decimal digits."""
    exponents = np.floor(np.log10(np.maximum(np.abs(numbers), 1e-280)))
    powers = 10.0 ** (digits - 1 - exponents)
    return np.round(numbers * powers) / powers


def as_decimals(numbers: Floats) -> Floats:
    """Return the short decimal that each finite number stands for, such as 0.1 for 0.100000001.

    Those that are short decimals in float32 get 6 or 7 significant digits, and others 12. Whole
    numbers, and those beyond 2**24, are unchanged.
    """
    decimals = np.array(numbers, dtype=np.float64)
    inexact = (np.abs(decimals) < _EXACT_INTEGERS) & (decimals != np.round(decimals))
    given = decimals[inexact]
    rounded = _round_to_digits(given, _RELIABLE_DIGITS)
    if (given.astype(np.float32) == given).any():
        for digits in _FLOAT32_DIGITS:
            short = _round_to_digits(given, digits)
            rounded = np.where(short.astype(np.float32) == given, short, rounded)
    decimals[inexact] = rounded
    return decimals


def are_exact_integers(numbers: Floats) -> bool:
    """Return whether all the numbers are whole, and small enough for float32 to hold exactly."""
    return bool(np.all((np.abs(numbers) <= _EXACT_INTEGERS) & (numbers == np.round(numbers))))


def edge_between(low: float, high: float) -> float:
    """Return the shortest decimal in the middle half of ``(low, high)``, or else ``high``.

    As a cut point it keeps the two values apart even after they are rounded.
    """
    gap = high - low
    middle = low + gap / 2
    for digits in range(1, 17):
        if abs((edge := float(f"{middle:.{digits}g}")) - middle) < gap / 4:
            return edge
    return high


def count_edges_reached(numbers: Floats, edges: Floats) -> NDArray[np.intp]:
    """Return, for each number, how many of the sorted ``edges`` are at or below it.

    A number that is an edge rounded down to float32 counts as equal to that edge.
    """
    counts = np.searchsorted(edges, numbers, "right")
    single = np.clip(edges, -_EXACT_INTEGERS, _EXACT_INTEGERS).astype(np.float32).astype(float)
    if (falls_short := (single < edges) & (as_decimals(single) == edges)).any():
        counts += numbers == np.append(np.where(falls_short, single, np.nan), np.nan)[counts]
    return counts
