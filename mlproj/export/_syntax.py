"""Write names, numbers, text and sums in standard SQL."""

from collections.abc import Iterable

import numpy as np

# Databases limit the depth of an expression, so longer sums are split into bracketed halves.
_FLAT_SUM = 32


def identifier(name: str) -> str:
    """Return a column's or a table's name in double quotes."""
    return _quoted(name, '"')


def text(value: str) -> str:
    """Return text as a literal in single quotes."""
    return _quoted(value, "'")


def _quoted(value: str, quote: str) -> str:
    """Return ``value`` between quotes, with each such quote inside it doubled."""
    if "\0" in value:
        raise ValueError(
            f"SQL cannot hold the null character in {value!r}. Remove it, and fit again."
        )
    return quote + value.replace(quote, 2 * quote) + quote


def number(value: float) -> str:
    """Return a literal that reads back as the same float.

    Without an exponent it would be a decimal, whose arithmetic rounds and overflows differently.
    """
    if np.isinf(value):
        return f"{'-' if value < 0 else ''}9e999"
    digits = repr(float(value) + 0.0)
    return digits if "e" in digits else f"{digits}e0"


def as_float(column: str) -> str:
    """Return the column as a double, so that integers, decimals and booleans all compute alike."""
    return f"CAST({column} AS DOUBLE PRECISION)"


def total(terms: list[str]) -> str:
    """Return the sum of the expressions, in brackets."""
    if len(terms) > _FLAT_SUM:
        terms = [total(terms[: len(terms) // 2]), total(terms[len(terms) // 2 :])]
    return f"({' + '.join(terms) or number(0)})"


def case(branches: Iterable[tuple[str, str]], otherwise: str) -> str:
    """Return the value of the first (condition, value) branch that holds, or ``otherwise``."""
    whens = " ".join(f"WHEN {condition} THEN {value}" for condition, value in branches)
    return f"CASE {whens} ELSE {otherwise} END" if whens else otherwise


def is_one_of(expression: str, literals: Iterable[str]) -> str:
    """Return the condition that ``expression`` equals one of the literals."""
    listed = list(dict.fromkeys(literals))
    return (
        f"{expression} = {listed[0]}"
        if len(listed) == 1
        else f"{expression} IN ({', '.join(listed)})"
    )
