"""Check a problem that is stated in SciPy's forms, and convert it to the canonical form."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from mlproj.optimize._settings import FEW_VARIABLES, Array, dense
from mlproj.optimize.problem._canonical import FeasibleSet, NonlinearInequalities, SmoothFunction
from mlproj.optimize.problem._differences import differentiate
from mlproj.optimize.problem._equalities import LinearisedEquality
from mlproj.optimize.problem._operators import (
    DenseOrSparse,
    Hessian,
    add_hessians,
    as_operator,
    compact,
    diagonal_matrix,
    sparse_copy,
)
from mlproj.optimize.problem._polyhedron import one_sided, stack_matrices
from mlproj.optimize.problem._sparsity import SparsityPattern

Value = TypeVar("Value")
UserBounds: TypeAlias = Bounds | Iterable[tuple[float | None, float | None]] | None
UserConstraint: TypeAlias = LinearConstraint | NonlinearConstraint | Mapping[str, object]
UserConstraints: TypeAlias = UserConstraint | Iterable[UserConstraint] | None


class Origin(NamedTuple):
    """The place of a canonical constraint in the user's problem.

    `owner` is the position of the user's constraint object, or "bounds", and `component` is the
    index within it. `sign` is -1 for a lower limit that was negated to make it an upper limit.
    """

    owner: int | str
    component: int
    sign: float = 1.0


class ConstraintFields(TypedDict):
    """The fields of an OptimizeResult that refer to the user's constraints."""

    bound_multipliers: Array
    multipliers: list[Array]
    conflict: list[tuple[int | str, int]]


class ConstraintOrigins(NamedTuple):
    """The map from canonical constraints back to the user's.

    `lengths` is the number of components of each owner. `equalities` are those given as functions.
    """

    origins: list[Origin]
    lengths: dict[int | str, int]
    equalities: list[LinearisedEquality]

    def result_fields(self, multipliers: Array, conflict: list[int]) -> ConstraintFields:
        """Return the result's `bound_multipliers`, `multipliers` and `conflict` in user numbering.

        `multipliers`, one per scalar constraint, are split into an array per constraint object. The
        indices of the inconsistent constraints, `conflict`, become (object, component) pairs.
        """
        owned = {owner: np.zeros(length) for owner, length in self.lengths.items()}
        for index in np.flatnonzero(multipliers):
            owner, component, sign = self.origins[index]
            owned[owner][component] += sign * multipliers[index]
        return {
            "bound_multipliers": owned.pop("bounds"),
            "multipliers": list(owned.values()),
            "conflict": [self.origins[index][:2] for index in sorted(set(conflict))],
        }

    def canonical_multipliers(self, result: object) -> Array:
        """Return the multipliers of an earlier `result` as one vector, in the engine's own order.

        That is the bounds, then the linear constraints, then the nonlinear ones, whose lower limits
        are negated into upper ones. Raise ValueError unless `result` is from a problem with
        constraints of the same sizes.
        """
        fields = result if isinstance(result, Mapping) else {}
        given = [fields.get("bound_multipliers", ()), *fields.get("multipliers", ())]
        if list(map(len, given)) != list(self.lengths.values()):
            raise ValueError(
                "warm_start must be the result of minimize for a problem with as many variables, "
                "and with constraints of the same sizes in the same order."
            )
        owned = dict(zip(self.lengths, given, strict=True))
        return np.array([sign * owned[owner][component] for owner, component, sign in self.origins])


def read_vector(values: ArrayLike, name: str) -> Array:
    """Copy the argument `name` to a non-empty, finite 1-D array of floats, or raise ValueError."""
    vector = np.array(values, dtype=float, ndmin=1)
    if vector.ndim != 1 or not vector.size or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be a one-dimensional array of one or more finite numbers.")
    return vector


def _cache_last_call(fun: Callable[[Array], Value]) -> Callable[[Array], Value]:
    """Wrap `fun` so that a call at the same point as the last one reuses its result.

    An evaluation can be a pass over the data. `fun` gets a copy of the point, which it may change.
    """
    last: tuple[bytes, Value] | None = None

    def cached(x: Array) -> Value:
        """Return the wrapped function's value at `x`, calling it only if `x` has changed."""
        nonlocal last
        key = x.tobytes()
        if last is None or key != last[0]:
            last = key, fun(x.copy())
        return last[1]

    return cached


def _read_output(value: object, shape: tuple[int, ...], name: str) -> Array:
    """Return `value`, which the user's function `name` gave, as a float array of this `shape`.

    Raise ValueError if its size differs, or its shape does with the same number of axes.
    """
    array = dense(value)
    if array.size != math.prod(shape) or (array.ndim == len(shape) and array.shape != shape):
        raise ValueError(f"{name} must return shape {shape}, but returned {array.shape}.")
    return array.reshape(shape)


def _read_hessian(value: object, size: int, name: str) -> Hessian:
    """Return `value`, which the user's function `name` gave, as a (size, size) Hessian.

    Beyond FEW_VARIABLES, a LinearOperator stays matrix-free and a sparse or mostly zero matrix is
    CSR. Anything else becomes dense. Raise ValueError for a wrong shape.
    """
    if getattr(value, "shape", None) == (size, size):
        if isinstance(value, LinearOperator) and size > FEW_VARIABLES:
            return as_operator(value)
        if sparse.issparse(value):
            return compact(value)
    return compact(_read_output(value, (size, size), name))


def _read_limits(lower: ArrayLike, upper: ArrayLike, count: int, name: str) -> tuple[Array, Array]:
    """Return a constraint's `lower` and `upper` limits as float arrays of length `count`.

    Scalars are broadcast. Another length, NaN, a lower limit of inf or an upper limit of -inf
    raises a ValueError that calls the constraint `name`.
    """
    try:
        low, high = (np.broadcast_to(np.asarray(side, float), count) for side in (lower, upper))
    except ValueError:
        raise ValueError(f"Each limit of {name} must be one number or {count} numbers.") from None
    if not (np.all(low < np.inf) and np.all(high > -np.inf)):
        raise ValueError(
            f"A limit of {name} is NaN, or infinite on the wrong side. "
            "Write lower=-inf or upper=inf for no limit."
        )
    return low, high


def read_bounds(bounds: UserBounds, size: int) -> tuple[Array, Array]:
    """Return the lower and upper bounds of `size` variables, from a Bounds or (low, high) pairs.

    None, for `bounds` or one side of a pair, gives infinite bounds.
    """
    if bounds is None:
        return _read_limits(-np.inf, np.inf, size, "bounds")
    if isinstance(bounds, Bounds):
        return _read_limits(bounds.lb, bounds.ub, size, "bounds")
    try:
        pairs = [(_float_or(low, -np.inf), _float_or(high, np.inf)) for low, high in bounds]
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be a Bounds, or one (lower, upper) pair of numbers or None per variable."
        ) from None
    lower, upper = np.transpose(pairs or [(-np.inf, np.inf)])
    return _read_limits(lower, upper, size, "bounds")


def _float_or(limit: ArrayLike | None, default: float) -> float:
    """Return a number or a one-element array as a float, and `default` for None."""
    return default if limit is None else float(np.asarray(limit).item())


def read_objective(
    fun: Callable[..., Any],
    args: tuple[object, ...],
    jac: Callable[..., object] | bool | str | None,
    hess: Callable[..., object] | None,
    hessp: Callable[..., object] | None,
    box: tuple[Array, Array],
    counts: dict[str, int],
) -> SmoothFunction:
    """Wrap the user's `fun`, `args`, `jac`, `hess` and `hessp`, as in SciPy, as a SmoothFunction.

    Unless `jac` is callable or True, the gradient is by finite differences within `box`, the lower
    and upper bounds. The Hessian is None without `hess` or `hessp`. Evaluations of the objective
    and the gradient are added to "nfev" and "njev" in `counts`.
    """
    size = len(box[0])

    @_cache_last_call
    def call(x: Array) -> Any:
        """Call the user's objective, which returns (value, gradient) if `jac` is True."""
        counts["nfev"] += 1
        return fun(x, *args)

    def value(x: Array) -> float:
        """Return the objective's value at `x`."""
        return float(_read_output(call(x)[0] if jac is True else call(x), (), "fun"))

    differences = _cache_last_call(lambda x: differentiate(value, x, *box))

    def gradient(x: Array) -> Array:
        """Return the objective's gradient at `x`, from the user or by finite differences."""
        counts["njev"] += 1
        if jac is True or callable(jac):
            return _read_output(call(x)[1] if jac is True else jac(x.copy(), *args), (size,), "jac")
        return differences(x).slope

    def hessian(x: Array) -> Hessian:
        """Return the objective's Hessian at `x`, from the user's `hess` or else `hessp`."""
        x = x.copy()
        if callable(hess):
            return _read_hessian(hess(x, *args), size, "hess")
        assert hessp is not None
        products = LinearOperator((size, size), lambda v: hessp(x, v.ravel(), *args), dtype=float)
        return _read_hessian(products, size, "hessp")

    return SmoothFunction(
        value,
        gradient,
        hessian if callable(hess) or callable(hessp) else None,
        None if jac is True or callable(jac) else differences,
    )


def _as_constraint_object(constraint: object, index: int) -> LinearConstraint | NonlinearConstraint:
    """Convert an SLSQP-style dict to a NonlinearConstraint, and pass SciPy's objects through.

    Anything else raises a ValueError that names the constraint by its `index`.
    """
    if isinstance(constraint, LinearConstraint | NonlinearConstraint):
        return constraint
    fields = constraint if isinstance(constraint, Mapping) else {}
    kind, fun, jac = str(fields.get("type")).lower(), fields.get("fun"), fields.get("jac")
    if kind not in ("eq", "ineq") or not callable(fun):
        raise ValueError(
            f"Constraint {index} is {constraint!r}. Pass a LinearConstraint, a "
            "NonlinearConstraint, or a dict with 'type': 'ineq' and 'fun'."
        )
    args = fields.get("args", ())
    args = tuple(args) if np.iterable(args) else (args,)
    return NonlinearConstraint(
        lambda x: fun(x, *args),
        0.0,
        0.0 if kind == "eq" else np.inf,
        jac=(lambda x: jac(x, *args)) if callable(jac) else "3-point",
    )


class _SplitConstraint:
    """One NonlinearConstraint, split into inequalities ``values(x) <= limits`` and equalities."""

    def __init__(self, given: NonlinearConstraint, index: int, x: Array, box: tuple[Array, Array]):
        """Split `given`, the user's constraint number `index`, into upper limits and equalities.

        It is evaluated at `x` to count its components. `box` holds the variables' lower and upper
        bounds. Raise ValueError if an equality is not linear.
        """
        self.given, self.box, self.name = given, box, f"constraint {index}"
        self.call = _cache_last_call(lambda x: dense(given.fun(x)).ravel())
        self.count = len(self.call(x))
        lower, upper = _read_limits(given.lb, given.ub, self.count, self.name)
        self.equal = equal = np.flatnonzero(lower == upper)
        self.equality = (
            LinearisedEquality(lambda x: self.call(x)[equal], lower[equal], x, box, self.name)
            if len(equal)
            else None
        )
        self.components, self.signs, self.limits = one_sided(lower, upper, lower != upper)
        self.origins = [
            Origin(index, int(component), sign)
            for component, sign in zip(self.components, self.signs, strict=True)
        ]

    def values(self, x: Array) -> Array:
        """Return the left sides at `x` of this constraint's inequalities, as ``values <= limits``.

        There is one for each finite side of a component that is not an equality. It is negated
        where the user gave a lower limit.
        """
        return self.signs * self.call(x)[self.components]

    def jacobian(self, x: Array) -> DenseOrSparse:
        """Return the inequalities' Jacobian at `x`, by finite differences if none was given.

        Beyond FEW_VARIABLES it is sparse if the user's Jacobian or sparsity pattern is.
        """
        if not callable(self.given.jac):
            if self._pattern is None:
                return differentiate(self.values, x, *self.box).slope
            return compact(self._pattern.jacobian(self.values, x, *self.box))
        given, shape = self.given.jac(x.copy()), (self.count, len(x))
        if sparse.issparse(given) and given.shape == shape and len(x) > FEW_VARIABLES:
            return diagonal_matrix(self.signs) @ sparse_copy(given)[self.components]
        return (
            self.signs[:, None] * _read_output(given, shape, f"jac of {self.name}")[self.components]
        )

    @cached_property
    def _pattern(self) -> SparsityPattern | None:
        """The inequalities' part of the user's `finite_diff_jac_sparsity`, if that was given."""
        if (given := self.given.finite_diff_jac_sparsity) is None:
            return None
        pattern = sparse_copy(given) if sparse.issparse(given) else np.atleast_2d(given)
        if pattern.shape != (shape := (self.count, len(self.box[0]))):
            raise ValueError(
                f"finite_diff_jac_sparsity of {self.name} must have shape {shape}, "
                f"not {pattern.shape}."
            )
        return SparsityPattern(sparse.csc_array(pattern[self.components] != 0))

    def hessian(self, x: Array, weights: Array) -> Hessian:
        """Return the Hessian at `x` of the sum of the inequalities, each times its weight."""
        signed = np.bincount(self.components, self.signs * weights, self.count)
        return _read_hessian(self.given.hess(x.copy(), signed), len(x), f"hess of {self.name}")


def _concatenate_inequalities(parts: list[_SplitConstraint], size: int) -> NonlinearInequalities:
    """Join the nonlinear inequalities of all `parts` into one vector function of `size` variables.

    The result has a Hessian only if every part has one.
    """

    def hessian(x: Array, weights: Array) -> Hessian:
        """Return the Hessian at `x` of the sum of all inequalities, each times its weight."""
        split = np.split(weights, np.cumsum([len(part.limits) for part in parts[:-1]], dtype=int))
        terms = [part.hessian(x, w) for part, w in zip(parts, split, strict=False) if w.any()]
        return add_hessians(terms, size)

    if not parts:
        no_values, no_jacobian = np.empty(0), np.empty((0, size))
        return NonlinearInequalities(lambda x: no_values, lambda x: no_jacobian, hessian, no_values)
    return NonlinearInequalities(
        lambda x: np.concatenate([part.values(x) for part in parts]),
        lambda x: stack_matrices([part.jacobian(x) for part in parts]),
        hessian if all(callable(part.given.hess) for part in parts) else None,
        np.concatenate([part.limits for part in parts]),
        by_differences=not all(callable(part.given.jac) for part in parts),
    )


def read_constraints(
    constraints: UserConstraints, box: tuple[Array, Array], x: Array
) -> tuple[FeasibleSet, ConstraintOrigins]:
    """Convert SciPy-style `constraints` to a FeasibleSet, and a map back to the user's numbering.

    None means no constraints. `box` holds the variables' lower and upper bounds. Constraint
    functions are first evaluated at `x`, clipped to those. Equalities that are given as functions
    become linear constraints.
    """
    if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    size = len(x)
    matrices, limits, parts = [np.empty((0, size))], [box], []
    origins = [Origin("bounds", variable) for variable in range(size)]
    lengths: dict[int | str, int] = {"bounds": size}
    for index, given in enumerate(() if constraints is None else constraints):
        constraint = _as_constraint_object(given, index)
        if isinstance(constraint, NonlinearConstraint):
            parts.append(part := _SplitConstraint(constraint, index, np.clip(x, *box), box))
            lengths[index] = part.count
            if equality := part.equality:
                matrices.append(equality.matrix)
                limits.append((equality.limits, equality.limits))
                origins += [Origin(index, int(component)) for component in part.equal]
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
        limits.append(_read_limits(constraint.lb, constraint.ub, count, f"constraint {index}"))
        origins += [Origin(index, component) for component in range(count)]
    origins += [origin for part in parts for origin in part.origins]
    lower, upper = (np.concatenate(side) for side in zip(*limits, strict=True))
    region = FeasibleSet(
        stack_matrices(matrices), lower, upper, _concatenate_inequalities(parts, size)
    )
    equalities = [part.equality for part in parts if part.equality]
    return region, ConstraintOrigins(origins, lengths, equalities)
