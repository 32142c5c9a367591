"""Make the arguments of an estimator's constraints its own parameters."""

import copy
from collections.abc import Mapping
from typing import Any, Self

from mlproj.constraints._base import Constraint


class ConstraintParamsMixin:
    """Expose ``constraints__<name>__<argument>`` as parameters. List it before BaseEstimator."""

    constraints: object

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
            own["constraints"] = _with_changes(own.get("constraints", self.constraints), nested)
        return super().set_params(**own)  # type: ignore[misc]


def _with_changes(constraints: object, changes: Mapping[str, object]) -> object:
    """Return a copy of ``constraints`` with ``changes`` applied, leaving the originals unchanged.

    For a dict, a key is ``<name>`` to replace a constraint, or ``<name>__<argument>``. For a single
    constraint, a key is one of its arguments.
    """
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
