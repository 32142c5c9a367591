"""Errors for constraints that no model satisfies."""

from collections.abc import Callable, Iterable, Sequence

_MOST_SHOWN = 30


class InfeasibleConstraintsError(ValueError):
    """No model satisfies all the constraints.

    Parameters
    ----------
    conflict : sequence of str
        Names of constraints that cannot hold together, of which none can be left out.
    rows : sequence of int, default=()
        The positions of the rows at fault, if the conflict is among links and labels.

    Attributes
    ----------
    conflict : list of str
        The same names.
    rows : list of int
        The same positions.

    See Also
    --------
    mlproj.NoRoomError : No model was found, but the constraints are not proved to conflict.

    Examples
    --------
    The error names the two constraints that conflict, and leaves out the third.

    >>> from mlproj import ConstrainedLogisticRegression, InfeasibleConstraintsError
    >>> from mlproj.constraints import CoefBounds, NonPositive
    >>> X, y = [[0, 3], [1, 2], [2, 2], [3, 0]], [0, 0, 1, 1]
    >>> limits = {"up": CoefBounds(0, lower=1), "down": NonPositive(0), "other": NonPositive(1)}
    >>> try:
    ...     ConstrainedLogisticRegression(limits).fit(X, y)
    ... except InfeasibleConstraintsError as error:
    ...     print(error.conflict)
    ['up', 'down']
    """

    def __init__(self, conflict: Sequence[str], rows: Sequence[int] = ()) -> None:
        self.conflict = [conflict] if isinstance(conflict, str) else list(conflict)
        self.rows = list(rows)
        super().__init__(self.conflict)

    def __str__(self) -> str:
        """Name the conflicting constraints and any rows at fault, and advise relaxing one."""
        where = f" The rows at fault are {_shortened(self.rows)}." if self.rows else ""
        if len(self.conflict) == 1:
            return (
                f"No model satisfies the constraint {self.conflict[0]}.{where} Relax or remove it."
            )
        return (
            f"These constraints cannot hold together: {_shortened(self.conflict)}.{where} "
            "Relax or remove one of them."
        )


def _shortened(items: Sequence[object]) -> str:
    """Join the items with commas. Of over 30, show the first 28, "n more" and the last."""
    if len(items) > _MOST_SHOWN:
        items = [*items[: _MOST_SHOWN - 2], f"{len(items) - _MOST_SHOWN + 1:,} more", items[-1]]
    return ", ".join(map(str, items))


class NoRoomError(ValueError):
    """No model was found that satisfies the constraints, though none was ruled out.

    The constraints may leave little or no room, or a search that is not exhaustive may have given
    up, as those for limits on rates and for cannot-links can. The message says which constraints to
    relax.

    See Also
    --------
    mlproj.InfeasibleConstraintsError : The constraints are proved to conflict.

    Examples
    --------
    Seniority alone cannot classify 90% of both classes correctly. The search under limits on rates
    is local, so it cannot prove that.

    >>> from mlproj import ConstrainedLogisticRegression, NoRoomError
    >>> from mlproj.constraints import ErrorRate
    >>> from mlproj.datasets import load_credit
    >>> credit = load_credit()
    >>> X, y = credit[["Seniority"]], credit["Status"] == "bad"
    >>> limits = [ErrorRate(False, 0.1), ErrorRate(True, 0.1)]
    >>> try:
    ...     ConstrainedLogisticRegression(limits).fit(X, y)
    ... except NoRoomError as error:
    ...     print(str(error).partition(" whose")[0])
    No model was found
    """


def smallest_conflict(names: Iterable[str], is_feasible: Callable[[list[str]], bool]) -> list[str]:
    """Return an irreducible infeasible subset of these constraints, by the deletion filter.

    ``names`` must be infeasible together. ``is_feasible(subset)`` says whether the named
    constraints can all hold. Leaving any one out of the result makes it feasible.
    """
    conflict = list(names)
    for name in tuple(conflict):
        others = [other for other in conflict if other != name]
        if others and not is_feasible(others):
            conflict = others
    return conflict
