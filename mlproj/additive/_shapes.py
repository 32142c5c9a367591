"""The linear constraints that give a feature a shape, whatever the other columns hold.

Let f be the feature's own effect, g_k its interaction with a column z_k, and D the differences that
the shape signs. The shape holds for the whole score if ``D f + sum_k min D g_k(., z_k) >= 0``. Each
minimum is reached at a basis function of z_k, or is zero for an unseen value.

Listing every combination would take exponentially many constraints. So all interactions but the
last get auxiliary coefficients ``u_k <= D g_k(., z_k)``, which stand for their minima.
"""

from collections.abc import Hashable
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mlproj._core import format_list, require_memory
from mlproj._limits import SHAPES, TrainingData, class_position
from mlproj.additive._design import Basis
from mlproj.constraints import Shape
from mlproj.constraints._base import Constraints, name_constraints

# For each raw column, the shapes that its effect on the score must have.
Shapes: TypeAlias = list[set[str]]


def shape_of_score(data: TrainingData, shape: str, label: Hashable) -> str:
    """Return the shape of the model's score that gives the log-odds of ``label`` this ``shape``.

    The score favours the last of the classes, which None stands for.
    """
    if data.is_multinomial:
        raise ValueError(
            f"A shape needs two classes or ordered ones, but y has {len(data.classes)} without an "
            "order. Pass order=[lowest, ..., highest], or merge classes."
        )
    order, sign = SHAPES[shape]
    return next(x for x in SHAPES if SHAPES[x] == (order, sign * score_sign(data.classes, label)))


def score_sign(classes: np.ndarray, label: Hashable) -> int:
    """Return 1 if ``label`` is None or the last of these ordered classes, and -1 if the first."""
    position = len(classes) - 1 if label is None else class_position(classes, label)
    if 0 < position < len(classes) - 1:
        raise ValueError(
            f"The probability of the middle class {label!r} rises and then falls with the score. "
            f"Name one of the outer classes, {format_list(classes[[0, -1]].tolist())}."
        )
    return 1 if position else -1


def requested_shapes(constraints: Constraints, raw: TrainingData) -> Shapes:
    """Return the shapes that the `Shape` constraints ask of each column of the raw table."""
    shapes: Shapes = [set() for _ in range(raw.n_features)]
    for own in name_constraints(constraints).values():
        if isinstance(own, Shape):
            with suppress(TypeError, ValueError, KeyError):  # It is raised later, with the name.
                shape = shape_of_score(raw, own.shape, own.label)
                for at in raw.columns(own.features):
                    shapes[at].add(shape)
    return shapes


def auxiliary_starts(basis: Basis, shapes: Shapes) -> tuple[dict[tuple[int, str], int], int]:
    """Return the first auxiliary coefficient of each column and shape, and the number of them all.

    Each interaction that needs them gets as many as the column has coefficients.
    """
    starts, total = {}, 0
    for column, own in enumerate(shapes):
        n_pairs = sum(column in pair.columns for pair in basis.pairs) if own else 0
        for shape in sorted(own):
            starts[column, shape] = basis.n_coefficients + total
            total += max(n_pairs - 1, 0) * basis.terms[column].size
    return starts, total


def shape_matrices(
    basis: Basis, column: int, shape: str, first_auxiliary: int, n_parameters: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the constraints ``M @ parameters >= 0`` for one raw column's shape, as two matrices.

    The first bounds the differences of the score, and the second defines the auxiliary
    coefficients, which begin at the parameter ``first_auxiliary``.
    """
    (order, sign), term = SHAPES[shape], basis.terms[column]
    # Where its sparse search fails, the engine holds these constraints in a dense matrix.
    require_memory(
        8 * 4 * term.size**2,
        f"A shape on the {term.size:,} levels or bins of {term.name!r}",
        "Give the column as numbers, which get a spline, or merge its levels.",
    )

    def placed(matrix: sparse.sparray | np.ndarray, start: int) -> sparse.csr_array:
        """Return ``matrix`` with its first column moved to the parameter ``start``."""
        own = sparse.coo_array(matrix)
        cells = own.data, (own.row, own.col + start)
        return sparse.csr_array(cells, (own.shape[0], n_parameters))

    total = sign * placed(term.differences(order), basis.spans[column].start)
    pairs = zip(basis.pairs, basis.spans[len(basis.terms) :], strict=True)
    cases = [
        [0 * total, *(sign * placed(own, span.start) for own in pair.differences(column, order))]
        for pair, span in pairs
        if column in pair.columns
    ]
    defining = [total[:0]]
    for number, own in enumerate(cases[:-1]):
        least = placed(sparse.identity(total.shape[0]), first_auxiliary + number * term.size)
        defining += [case - least for case in own]
        total = total + least
    bounded = [total + case for case in cases[-1]] if cases else [total]
    return sparse.csr_array(sparse.vstack(bounded)), sparse.csr_array(sparse.vstack(defining))
