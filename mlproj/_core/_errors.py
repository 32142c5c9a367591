"""Errors for constraints that leave no model."""

from collections.abc import Callable, Iterable, Sequence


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


def smallest_conflict(names: Iterable[str], is_feasible: Callable[[list[str]], bool]) -> list[str]:
    """Shrink an infeasible set until leaving out any member makes it feasible."""
    conflict = list(names)
    for name in tuple(conflict):
        others = [other for other in conflict if other != name]
        if others and not is_feasible(others):
            conflict = others
    return conflict
