"""What the constraints of all estimators share: naming, checking and display."""

import html
import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from sklearn.base import BaseEstimator

from mlproj._limits import Limit, TrainingData

Kind = TypeVar("Kind", bound="Constraint")
Stated = TypeVar("Stated")


class Constraint(BaseEstimator):
    """A declared limit on a model.

    As with an estimator, ``__init__`` only stores its arguments, and they are checked in ``fit``.
    That gives every constraint cloning, pickling, printing and tuning.
    """

    def _repr_html_(self) -> str:
        """Return HTML for a notebook: the constraint's repr, and its docstring's first line."""
        meaning = (self.__doc__ or "").strip().partition("\n")[0]
        return f"<p><code>{html.escape(repr(self))}</code><br>{html.escape(meaning)}</p>"

    def _repr_mimebundle_(self, **options: object) -> dict[str, str]:
        """Return a notebook's plain text and HTML forms by MIME type. ``options`` are ignored."""
        return {"text/plain": repr(self), "text/html": self._repr_html_()}


# The ``constraints`` argument of an estimator.
Constraints: TypeAlias = Constraint | Sequence[Constraint] | Mapping[str, Constraint] | None


def name_constraints(constraints: object) -> dict[str, Constraint]:
    """Return an estimator's ``constraints`` (one, a list, a dict or None) as a new dict by name.

    None gives an empty dict. An unnamed constraint takes its class's name, plus "#<index>" if that
    class occurs more than once.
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
    constraints: object, kind: type[Kind], owner: str, state: Callable[[Kind], Stated]
) -> dict[str, Stated]:
    """Return ``{name: state(constraint)}`` for an estimator's ``constraints`` argument.

    ``state`` turns a constraint into its limits, and its errors get the constraint's name. Each
    constraint must be a ``kind``, or the error says that it does not apply to ``owner``, such as "a
    classifier". One whose bounds are both left at their defaults gets a warning.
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
