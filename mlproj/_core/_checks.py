"""Checks of arguments, and the rollback of a fit that fails.

Throughout, ``argument`` or ``name`` is the name of the argument, for the error message.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator

from mlproj._core._labels import Axis, align


def as_numbers(value: object, argument: str, *, finite: bool = True) -> NDArray[np.float64]:
    """Return ``value`` as a new float array, refusing text, NaN and, if ``finite``, infinity.

    ``argument`` is its name in the ValueError.
    """
    try:
        numbers = np.asarray(value)
        if numbers.dtype.kind in "USc":
            raise TypeError("not real numbers")
        numbers = numbers.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be numeric; got {value!r}.") from error
    if np.isnan(numbers).any() or np.ma.is_masked(value):
        raise ValueError(f"{argument} must not be NaN or None, or masked; got {value!r}.")
    if finite and np.isinf(numbers).any():
        raise ValueError(f"{argument} must be finite; got {value!r}.")
    return numbers


def check_number(
    value: object, argument: str, *, minimum: float = -np.inf, finite: bool = True
) -> float:
    """Return ``value`` as one float, refusing NaN, less than ``minimum`` and, if ``finite``, inf.

    ``argument`` is its name in the ValueError.
    """
    number = as_numbers(value, argument, finite=finite)
    if number.ndim:
        raise ValueError(f"{argument} must be a single number; got {value!r}.")
    if number < minimum:
        raise ValueError(f"{argument} must be at least {minimum:g}; got {value!r}.")
    return float(number)


def read_limits(
    lower: object, upper: object, *axes: Axis, widest: tuple[float, float] = (-np.inf, np.inf)
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the user's bounds as checked arrays (lower, upper), with a dimension for each axis.

    ``axes`` hold the labels (of columns, classes or components) to which a dict, Series or table is
    matched. Entries that it omits get the (lower, upper) pair ``widest``. One number applies to
    all.
    """
    return check_limits(
        align(lower, "lower", *axes, fill=widest[0]),
        align(upper, "upper", *axes, fill=widest[1]),
        tuple(map(len, axes)),
    )


def check_limits(
    lower: ArrayLike, upper: ArrayLike, shape: int | tuple[int, ...] = ()
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the user's bounds as new float arrays (lower, upper), broadcast to ``shape``.

    Raise a ValueError for NaN, another shape, lower above upper, lower=inf or upper=-inf.
    """
    limits = []
    for argument, value in (("lower", lower), ("upper", upper)):
        numbers = as_numbers(value, argument, finite=False)
        try:
            limits.append(np.broadcast_to(numbers, shape).copy())
        except ValueError as error:
            raise ValueError(
                f"{argument} must be one number or have shape {np.empty(shape).shape}; "
                f"got shape {numbers.shape}."
            ) from error
    low, high = limits
    if (low > high).any():
        raise ValueError(f"lower must not exceed upper; got lower={lower!r}, upper={upper!r}.")
    if np.isposinf(low).any() or np.isneginf(high).any():
        raise ValueError("No finite value meets lower=inf or upper=-inf.")
    return low, high


def underflow_allowed() -> np.errstate:
    """Return a context that ignores underflow, as probabilities may rightly round to zero."""
    return np.errstate(under="ignore")


@contextmanager
def atomic_fit(estimator: BaseEstimator) -> Iterator[None]:
    """Put the estimator's attributes back if the ``with`` body raises or is interrupted.

    The snapshot is shallow, so the body must rebind fitted attributes, not write into them.
    Floating-point underflow is ignored meanwhile.
    """
    earlier = dict(vars(estimator))
    try:
        with underflow_allowed():
            yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(earlier)
        raise


def is_auto(value: object) -> bool:
    """Return whether ``value``, which may be an array, is the string "auto"."""
    return isinstance(value, str) and value == "auto"


def check_integer(value: object, name: str, minimum: int) -> None:
    """Raise a ValueError about the argument ``name`` unless ``value`` is an integer >= minimum."""
    if not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def check_choice(value: object, name: str, choices: list[str]) -> None:
    """Raise a ValueError about the argument ``name`` unless ``value`` is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}; got {value!r}.")
