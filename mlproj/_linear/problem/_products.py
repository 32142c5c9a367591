"""Choose between the Hessian matrix and Hessian-vector products by what a Newton step costs.

A step with the matrix has a known cost. One by conjugate gradients costs a number of products that
depends on the Hessian's condition, and so is known only afterwards. A run therefore starts with
products, and turns to the matrix for good once a step has needed as many as the matrix costs.
"""

from functools import cache

from mlproj._linear.problem._problem import Problem
from mlproj._linear.problem._splitting import Products
from mlproj._rows import Floats
from mlproj.optimize import Operator

# Costs are in the multiplications of a matrix product. For each row, a Hessian-vector product waits
# this long for a cell to come from memory, and spends this much on each score's curvature.
_COST_PER_CELL, _COST_PER_SCORE = 72, 480
# Where L1 terms split the variables, a step factors the matrix on about this many faces.
_FACES_PER_STEP = 4
# Conjugate gradients need about this many products for a step even on independent columns.
_FEWEST_PRODUCTS = 20


def products_per_matrix(problem: Problem) -> float:
    """Return how many Hessian-vector products cost as much as forming and factoring the matrix."""
    n_rows, (n_scores, width) = problem.losses.n_rows, problem.shape
    size, splitting = n_scores * width, problem.splitting
    factoring = len(splitting.entry) ** 3 * (_FACES_PER_STEP if splitting.is_cut else 1)
    product = _COST_PER_CELL * width + 4 * size + _COST_PER_SCORE * n_scores
    forming = n_rows * (problem.coordinates.n_coef_rows * width) ** 2
    return (forming + factoring) / (n_rows * product)


def may_prefer_products(problem: Problem) -> bool:
    """Whether products could be the faster way to solve a problem that has room for the matrix.

    They are not under a smoothing penalty, which makes the Hessian ill-conditioned.
    """
    losses = problem.losses
    return (
        not problem.is_wide
        and problem.penalty.matrix is None
        and not losses.is_sparse
        and products_per_matrix(problem) > _FEWEST_PRODUCTS
    )


class ProductsFirst(Problem):
    """The same problem, which ``is_wide`` until products cost a step more than the matrix."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.losses, problem.penalty, problem.limits, is_wide=True)
        self._narrow, self._products_left = problem, products_per_matrix(problem)

    def hessian(self, x: Floats, regularise: bool = True) -> Floats | Products:
        """Return the objective's Hessian at the variables ``x``, in the form that is cheaper."""
        self.is_wide &= self._products_left > 0
        if not self.is_wide:
            return super().hessian(x, regularise)
        operator = super().hessian(x, regularise).operator
        matrix = cache(lambda: self._narrow.hessian(x, regularise))
        self._products_left = products_per_matrix(self)

        def product(step: Floats) -> Floats:
            """Return the Hessian times ``step``. A solve that runs long ends with the matrix."""
            self._products_left -= 1
            return operator.product(step) if self._products_left > 0 else matrix() @ step

        return Products(Operator(product, operator.diagonal))
