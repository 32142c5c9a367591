"""What the constraints of both estimators share: naming, tuning, checking and reporting."""

import copy
import html
import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator

from mlproj._labels import Axis, align

Stated = TypeVar("Stated")

REPORT_TYPES = {
    "constraint": str,
    "value": float,
    "lower": float,
    "upper": float,
    "active": bool,
    "shadow_price": float,
}


class InfeasibleConstraintsError(ValueError):
    """No model satisfies all the constraints.

    Parameters
    ----------
    conflict : sequence of str
        Names of constraints that cannot hold together, of which none can be left out.

    Attributes
    ----------
    conflict : list of str
        The same names.
    """

    def __init__(self, conflict: Sequence[str]) -> None:
        self.conflict = [conflict] if isinstance(conflict, str) else list(conflict)
        super().__init__(self.conflict)

    def __str__(self) -> str:
        if len(self.conflict) == 1:
            return f"No model satisfies the constraint {self.conflict[0]}. Relax or remove it."
        return (
            f"These constraints cannot hold together: {', '.join(self.conflict)}. "
            "Relax or remove one of them."
        )


class NoRoomError(ValueError):
    """No model was found that satisfies the constraints, though none was ruled out."""


class Constraint(BaseEstimator):
    """A declared limit on a model.

    As with an estimator, ``__init__`` only stores its arguments, and they are checked in ``fit``.
    That gives every constraint cloning, pickling, printing and tuning.
    """

    def _repr_html_(self) -> str:
        """Show the declaration and its meaning. An estimator's diagram would say "not fitted"."""
        meaning = (self.__doc__ or "").strip().partition("\n")[0]
        return f"<p><code>{html.escape(repr(self))}</code><br>{html.escape(meaning)}</p>"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


def name_constraints(constraints: Any) -> dict[str, Constraint]:
    """Return the ``constraints`` argument of an estimator as a new dict of name to object.

    Unnamed constraints take their class's name, and their position if that class occurs twice.
    """
    if constraints is None:
        return {}
    if isinstance(constraints, Mapping):
        named = dict(constraints)
        for name in named:
            if not isinstance(name, str) or not name or "__" in name:
                raise ValueError(
                    f"Constraint names must be non-empty strings without '__'; got {name!r}."
                )
    else:
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        kinds = [type(constraint).__name__ for constraint in listed]
        counts = Counter(kinds)
        named = {
            kind if counts[kind] == 1 else f"{kind}#{position}": listed[position]
            for position, kind in enumerate(kinds)
        }
    for constraint in named.values():
        if isinstance(constraint, type) and issubclass(constraint, Constraint):
            raise TypeError(
                f"constraints holds the class {constraint.__name__}; "
                f"pass an instance, {constraint.__name__}(...)."
            )
        if not isinstance(constraint, Constraint):
            raise TypeError(
                "constraints must be an object from mlproj.constraints, or a list or dict of "
                f"them; got {constraint!r}."
            )
    return named


def state_limits(
    constraints: Any, kind: type[Constraint], owner: str, state: Callable[[Any], Stated]
) -> dict[str, Stated]:
    """Return ``state(constraint)`` by name, and say which constraint any complaint is about."""
    stated = {}
    for name, constraint in name_constraints(constraints).items():
        if not isinstance(constraint, kind):
            fitting = ", ".join(sorted(each.__name__ for each in kind.__subclasses__()))
            raise TypeError(
                f"{type(constraint).__name__} does not apply to {owner}. These do: {fitting}."
            )
        try:
            stated[name] = state(constraint)
        except (TypeError, ValueError) as error:
            own = TypeError if isinstance(error, TypeError) else ValueError
            raise own(f"Constraint {name}: {error}") from error
        if _has_default_limits(constraint):
            warnings.warn(
                f"Constraint {name} limits nothing. Give it a lower or an upper limit.",
                stacklevel=4,
            )
    return stated


def _has_default_limits(constraint: Constraint) -> bool:
    sides = [side for side in ("lower", "upper") if hasattr(constraint, side)]
    arguments = inspect.signature(type(constraint)).parameters if len(sides) == 2 else {}
    return bool(arguments) and all(
        np.array_equal(getattr(constraint, side), arguments[side].default) for side in sides
    )


class ConstraintParamsMixin:
    """Expose ``constraints__<name>__<argument>`` as parameters. List it before BaseEstimator."""

    constraints: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters of this estimator.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include named constraints and their arguments.

        Returns
        -------
        dict
            Parameter names mapped to their values.
        """
        params = super().get_params(deep=deep)  # type: ignore[misc]
        if deep and isinstance(self.constraints, Mapping):
            for name, constraint in self.constraints.items():
                if isinstance(constraint, Constraint):
                    params[f"constraints__{name}"] = constraint
                    for argument, value in constraint.get_params(deep=False).items():
                        params[f"constraints__{name}__{argument}"] = value
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, leaving the constraint objects that were passed in unchanged.

        Parameters
        ----------
        **params : dict
            Parameters of the estimator. With a dict of constraints, ``constraints__<name>``
            replaces one and ``constraints__<name>__<argument>`` sets one of its arguments.

        Returns
        -------
        self
            This estimator.
        """
        prefix = "constraints__"
        own = {key: value for key, value in params.items() if not key.startswith(prefix)}
        nested = {key.removeprefix(prefix): params[key] for key in params if key not in own}
        if nested:
            own["constraints"] = _updated(own.get("constraints", self.constraints), nested)
        return super().set_params(**own)  # type: ignore[misc]


def _updated(constraints: Any, changes: dict[str, Any]) -> Any:
    if isinstance(constraints, Constraint):
        return copy.copy(constraints).set_params(**changes)
    if not isinstance(constraints, Mapping):
        raise ValueError(
            f"Cannot set 'constraints__{next(iter(changes))}': name the constraints by passing "
            "a dict, constraints={'name': constraint}."
        )
    updated = dict(constraints)
    # Replacements go first, so that arguments set in the same call apply to the new object.
    for key in sorted(changes, key=lambda key: "__" in key):
        name, _, argument = key.partition("__")
        if name not in updated:
            raise ValueError(f"No constraint is named {name!r}; the names are {list(updated)}.")
        if argument:
            updated[name] = copy.copy(updated[name]).set_params(**{argument: changes[key]})
        else:
            updated[name] = changes[key]
    return updated


def smallest_conflict(names: Iterable[str], is_feasible: Callable[[list[str]], bool]) -> list[str]:
    """Shrink an infeasible set until leaving out any member makes it feasible."""
    conflict = list(names)
    for name in tuple(conflict):
        others = [other for other in conflict if other != name]
        if others and not is_feasible(others):
            conflict = others
    return conflict


def report_frame(rows: Iterable[tuple[str, float, float, float, bool, float]]) -> pd.DataFrame:
    """Tabulate (constraint, value, lower, upper, active, shadow_price) tuples."""
    return pd.DataFrame(list(rows), columns=list(REPORT_TYPES)).astype(REPORT_TYPES)


def as_numbers(value: Any, argument: str, *, finite: bool = True) -> NDArray[np.float64]:
    """Convert an argument to a new float array, refusing text, NaN and, if asked, infinity."""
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
    value: Any, argument: str, *, minimum: float = -np.inf, finite: bool = True
) -> float:
    """Return an argument as one float that is at least ``minimum``."""
    number = as_numbers(value, argument, finite=finite)
    if number.ndim:
        raise ValueError(f"{argument} must be a single number; got {value!r}.")
    if number < minimum:
        raise ValueError(f"{argument} must be at least {minimum:g}; got {value!r}.")
    return float(number)


def read_limits(
    lower: Any, upper: Any, *axes: Axis, widest: tuple[float, float] = (-np.inf, np.inf)
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Check limits that may carry labels. What their labels leave out gets the ``widest``."""
    return check_limits(
        align(lower, "lower", *axes, fill=widest[0]),
        align(upper, "upper", *axes, fill=widest[1]),
        tuple(map(len, axes)),
    )


def check_limits(
    lower: ArrayLike, upper: ArrayLike, shape: int | tuple[int, ...] = ()
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Broadcast a pair of limits to ``shape``, refusing NaN and limits that nothing can meet."""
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
