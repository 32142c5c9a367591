"""Turn SciPy's ways of stating a problem into the engine's one form."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from mlproj.optimize._settings import FEW_VARIABLES, Array, dense
from mlproj.optimize.problem._canonical import CurvedRows, FeasibleSet, SmoothFunction
from mlproj.optimize.problem._differences import differentiate
from mlproj.optimize.problem._operators import Hessian, add_hessians, as_operator, compact
from mlproj.optimize.qp._faces import stack_rows

# How closely, relative to its terms, a function must follow a linear form to count as linear.
LINEAR_TOL = 1e-11


class Origin(NamedTuple):
    """Where a canonical row came from. The sign is -1 for a lower limit that was negated."""

    owner: int | str
    row: int
    sign: float = 1.0


class RowOrigins(NamedTuple):
    """The origin of each canonical row, each constraint's length, and the linearised equalities."""

    rows: list[Origin]
    lengths: dict[int | str, int]
    equalities: list["_Equality"]

    def describe(self, multipliers: Array, conflict: list[int]) -> dict[str, Any]:
        """Return the result's fields that speak of rows, in the user's numbering."""
        owned = {owner: np.zeros(length) for owner, length in self.lengths.items()}
        for index in np.flatnonzero(multipliers):
            owner, row, sign = self.rows[index]
            owned[owner][row] += sign * multipliers[index]
        return {
            "bound_multipliers": owned.pop("bounds"),
            "multipliers": list(owned.values()),
            "conflict": [self.rows[row][:2] for row in sorted(set(conflict))],
        }


def read_vector(values: Any, name: str) -> Array:
    vector = np.array(values, dtype=float, ndmin=1)
    if vector.ndim != 1 or not vector.size or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a one-dimensional array of one or more finite numbers.")
    return vector


def remember_last(fun: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Evaluations can be passes over data, so never repeat one at the same point."""
    last: list[Any] = [None, None]

    def remembering(x: Array) -> Any:
        key = x.tobytes()
        if key != last[0]:
            last[:] = key, fun(x.copy())
        return last[1]

    return remembering


def _shaped(value: Any, shape: tuple[int, ...], name: str) -> Array:
    array = dense(value)
    if array.size != math.prod(shape) or (array.ndim == len(shape) and array.shape != shape):
        raise ValueError(f"{name} must return shape {shape}, but returned {array.shape}.")
    return array.reshape(shape)


def _hessian(value: Any, size: int, name: str) -> Hessian:
    if getattr(value, "shape", None) == (size, size):
        if isinstance(value, LinearOperator) and size > FEW_VARIABLES:
            return as_operator(value)
        if sparse.issparse(value):
            return compact(value)
    return compact(_shaped(value, (size, size), name))


def _limits(lower: Any, upper: Any, count: int, name: str) -> tuple[Array, Array]:
    try:
        lower, upper = (np.broadcast_to(np.asarray(s, float), count) for s in (lower, upper))
    except ValueError:
        raise ValueError(f"Each limit of {name} must be one number or {count} numbers.") from None
    if not (np.all(lower < np.inf) and np.all(upper > -np.inf)):
        raise ValueError(
            f"A limit of {name} is NaN, or infinite on the wrong side. "
            "Write lower=-inf or upper=inf for no limit."
        )
    return lower, upper


def read_bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    if bounds is None:
        bounds = Bounds()
    if isinstance(bounds, Bounds):
        return _limits(bounds.lb, bounds.ub, size, "bounds")
    try:
        pairs = [(_side(low, -np.inf), _side(high, np.inf)) for low, high in bounds]
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a Bounds, or one (lower, upper) pair of numbers or None per variable."
        ) from None
    lower, upper = np.transpose(pairs or [(-np.inf, np.inf)])
    return _limits(lower, upper, size, "bounds")


def _side(limit: Any, default: float) -> float:
    return default if limit is None else float(np.asarray(limit).item())


def read_objective(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    jac: Any,
    hess: Any,
    hessp: Any,
    box: tuple[Array, Array],
    counts: dict[str, int],
) -> SmoothFunction:
    """Wrap the user's functions, tallying their calls in `counts`."""
    size = len(box[0])

    @remember_last
    def call(x: Array) -> Any:
        counts["nfev"] += 1
        return fun(x, *args)

    def value(x: Array) -> float:
        return float(_shaped(call(x)[0] if jac is True else call(x), (), "fun"))

    differences = remember_last(lambda x: differentiate(value, x, *box))

    def gradient(x: Array) -> Array:
        counts["njev"] += 1
        if jac is True or callable(jac):
            return _shaped(call(x)[1] if jac is True else jac(x.copy(), *args), (size,), "jac")
        return differences(x).slope

    def hessian(x: Array) -> Hessian:
        x = x.copy()
        if callable(hess):
            return _hessian(hess(x, *args), size, "hess")
        products = LinearOperator((size, size), lambda v: hessp(x, v.ravel(), *args), dtype=float)
        return _hessian(products, size, "hessp")

    return SmoothFunction(
        value,
        gradient,
        hessian if callable(hess) or callable(hessp) else None,
        None if jac is True or callable(jac) else differences,
    )


def _as_object(constraint: Any, index: int) -> LinearConstraint | NonlinearConstraint:
    if isinstance(constraint, LinearConstraint | NonlinearConstraint):
        return constraint
    kind = str(constraint.get("type")).lower() if isinstance(constraint, Mapping) else None
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(
            f"Constraint {index} is {constraint!r}. Pass a LinearConstraint, a "
            "NonlinearConstraint, or a dict with 'type': 'ineq' and 'fun'."
        )
    args, jac = constraint.get("args", ()), constraint.get("jac")
    args = tuple(args) if np.iterable(args) else (args,)
    return NonlinearConstraint(
        lambda x: constraint["fun"](x, *args),
        0.0,
        0.0 if kind == "eq" else np.inf,
        jac=(lambda x: jac(x, *args)) if callable(jac) else "3-point",
    )


class _Nonlinear:
    """One NonlinearConstraint as rows with upper limits only, and its equalities apart."""

    def __init__(self, given: NonlinearConstraint, index: int, x: Array, box: tuple[Array, Array]):
        self.given, self.box, self.name = given, box, f"constraint {index}"
        self.call = remember_last(lambda x: dense(given.fun(x)).ravel())
        self.count = len(self.call(x))
        lower, upper = _limits(given.lb, given.ub, self.count, self.name)
        equal = lower == upper
        self.equality = (
            _Equality(self, np.flatnonzero(equal), lower[equal], x) if equal.any() else None
        )
        above, below = (np.flatnonzero(np.isfinite(side) & ~equal) for side in (upper, lower))
        self.rows = np.concatenate([above, below])
        self.signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        self.limits = np.concatenate([upper[above], -lower[below]])
        self.origins = [
            Origin(index, int(r), s) for r, s in zip(self.rows, self.signs, strict=True)
        ]

    def values(self, x: Array) -> Array:
        return self.signs * self.call(x)[self.rows]

    def jacobian(self, x: Array) -> Array:
        if not callable(self.given.jac):
            return differentiate(self.values, x, *self.box).slope
        full = _shaped(self.given.jac(x.copy()), (self.count, len(x)), f"jac of {self.name}")
        return self.signs[:, None] * full[self.rows]

    def hessian(self, x: Array, weights: Array) -> Hessian:
        signed = np.bincount(self.rows, self.signs * weights, self.count)
        return _hessian(self.given.hess(x.copy(), signed), len(x), f"hess of {self.name}")


class _Equality:
    """Equalities given as a function, as SciPy's dicts are. They must turn out to be linear."""

    def __init__(self, source: _Nonlinear, rows: Array, limits: Array, x: Array):
        self.source, self.rows, self.anchor = source, rows, x
        self.values = source.call(x)[rows]
        # A linear function's secants are exact, and long ones lose the least to rounding.
        extent, (lower, upper) = max(1.0, np.abs(x).max()), source.box
        self.matrix = np.zeros((len(rows), len(x)))
        for index in np.flatnonzero(lower < upper).tolist():
            self.matrix[:, index] = self._secant(index, extent)
        self.limits = limits - self.values + self.matrix @ x
        low, high = np.maximum(lower, x - extent), np.minimum(upper, x + extent)
        for shares in np.random.default_rng(0).random((3, len(x))):
            self.confirm(low + shares * (high - low))

    def _secant(self, index: int, length: float) -> Array:
        """The slope along one variable, toward its farther bound."""
        x, (lower, upper) = self.anchor, (side[index] for side in self.source.box)
        sign, end = 1.0 if upper - x[index] >= x[index] - lower else -1.0, x.copy()
        # Beside a large constant a short secant keeps few digits, so it is drawn again, longer.
        for _ in range(2):
            end[index] = np.clip(x[index] + sign * length, lower, upper)
            rise = self.source.call(end)[self.rows] - self.values
            lost = np.abs(self.values[rise != 0] / rise[rise != 0]).max(initial=0.0)
            if not 1e3 < lost < np.inf:
                break
            length *= lost
        return rise / (end[index] - x[index])

    def confirm(self, x: Array) -> None:
        """Raise unless the function agrees with its linear form at `x`."""
        x = np.clip(x, *self.source.box)
        error = self.source.call(x)[self.rows] - self.values - self.matrix @ (x - self.anchor)
        terms = np.abs(self.values) + np.abs(self.matrix) @ (1 + np.abs(x) + np.abs(self.anchor))
        if not np.all(np.abs(error) <= LINEAR_TOL * (terms + np.abs(self.limits))):
            raise ValueError(
                f"There is a nonlinear equality in {self.source.name}. Its solutions are not a "
                "convex set, so no straight step can stay inside it. Relax it to an inequality."
            )


def _stack(parts: list[_Nonlinear], size: int) -> CurvedRows:
    def hessian(x: Array, weights: Array) -> Hessian:
        shares = np.split(weights, np.cumsum([len(part.rows) for part in parts[:-1]], dtype=int))
        terms = [part.hessian(x, w) for part, w in zip(parts, shares, strict=False) if w.any()]
        return add_hessians(terms, size)

    if not parts:
        no_values, no_rows = np.empty(0), np.empty((0, size))
        return CurvedRows(lambda x: no_values, lambda x: no_rows, hessian, no_values)
    return CurvedRows(
        lambda x: np.concatenate([part.values(x) for part in parts]),
        lambda x: np.concatenate([part.jacobian(x) for part in parts]),
        hessian if all(callable(part.given.hess) for part in parts) else None,
        np.concatenate([part.limits for part in parts]),
    )


def read_constraints(
    constraints: Any, box: tuple[Array, Array], x: Array
) -> tuple[FeasibleSet, RowOrigins]:
    if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    size = len(x)
    matrices, limits, parts = [np.empty((0, size))], [box], []
    origins = [Origin("bounds", row) for row in range(size)]
    lengths: dict[int | str, int] = {"bounds": size}
    for index, given in enumerate(() if constraints is None else constraints):
        constraint = _as_object(given, index)
        if isinstance(constraint, NonlinearConstraint):
            parts.append(_Nonlinear(constraint, index, np.clip(x, *box), box))
            lengths[index] = parts[-1].count
            if equality := parts[-1].equality:
                matrices.append(equality.matrix)
                limits.append((equality.limits, equality.limits))
                origins += [Origin(index, int(row)) for row in equality.rows]
            continue
        matrix = constraint.A
        matrix = compact(matrix if sparse.issparse(matrix) else dense(matrix))
        if matrix.shape[1] != size or not np.isfinite(matrix.sum()):
            raise ValueError(
                f"The matrix of constraint {index} must be finite, with one column for each of "
                f"the {size} variables. Its shape is {matrix.shape}."
            )
        lengths[index] = count = matrix.shape[0]
        matrices.append(matrix)
        limits.append(_limits(constraint.lb, constraint.ub, count, f"constraint {index}"))
        origins += [Origin(index, row) for row in range(count)]
    origins += [origin for part in parts for origin in part.origins]
    lower, upper = (np.concatenate(side) for side in zip(*limits, strict=True))
    region = FeasibleSet(stack_rows(matrices), lower, upper, _stack(parts, size))
    return region, RowOrigins(origins, lengths, [part.equality for part in parts if part.equality])
