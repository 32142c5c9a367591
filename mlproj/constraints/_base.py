"""What the constraints of all estimators share: naming, checking and display."""

import html
import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

from mlproj._limits import Limit, TrainingData

Stated = TypeVar("Stated")


class Constraint(BaseEstimator):
    """A declared limit on a model.

    As with an estimator, ``__init__`` only stores its arguments, and they are checked in ``fit``.
    That gives every constraint cloning, pickling, printing and tuning.
    """

    def _repr_html_(self) -> str:
        """Show the declaration and its meaning in a notebook, instead of an estimator's diagram."""
        meaning = (self.__doc__ or "").strip().partition("\n")[0]
        return f"<p><code>{html.escape(repr(self))}</code><br>{html.escape(meaning)}</p>"

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        """Return the plain text and HTML forms that a notebook displays."""
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


# The ``constraints`` argument of an estimator.
Constraints: TypeAlias = Constraint | Sequence[Constraint] | Mapping[str, Constraint] | None


def name_constraints(constraints: object) -> dict[str, Constraint]:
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
    constraints: object, kind: type[Constraint], owner: str, state: Callable[[Any], Stated]
) -> dict[str, Stated]:
    """Return ``state(constraint)`` for each constraint by name, and name it in any error.

    Each must be an instance of ``kind``. ``owner`` describes the model, as in "a classifier", for
    the error if one is not.
    """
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
    """Whether the constraint takes ``lower`` and ``upper``, and both are left at their defaults."""
    sides = [side for side in ("lower", "upper") if hasattr(constraint, side)]
    arguments = inspect.signature(type(constraint)).parameters if len(sides) == 2 else {}
    return bool(arguments) and all(
        np.array_equal(getattr(constraint, side), arguments[side].default) for side in sides
    )


class ClassifierConstraint(Constraint):
    """A constraint on a linear classifier."""

    def _limits(self, data: TrainingData) -> Limit:
        """Check the arguments, and return this constraint as a limit on the model's parameters."""
        raise NotImplementedError
