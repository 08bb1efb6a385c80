"""The user's ``norm``, checked and factored."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from trsub import _checks
from trsub._checks import Array
from trsub._floats import power_of_two
from trsub.solvers.linalg import lanczos
from trsub.solvers.linalg.cholesky import Elimination, TriangularFactor, elimination_for
from trsub.solvers.problem.ellipsoid import Ellipsoid
from trsub.solvers.problem.operand import Operand
from trsub.space import Ranks, flat_space, kernels
from trsub.space.layout import local_part

# The steps of inverse iteration that test whether M is singular to working precision.
_INVERSE_ITERATIONS = 3
_ACCEPTED_FORMS = "pass positive weights, or a dense or sparse positive definite matrix"
_NOT_DEFINITE = (
    "norm is not positive definite to working precision, so it bounds no region; check "
    "its sign, or add a multiple of the identity."
)


def checked_norm(M: Any, B: Operand, g: Array) -> Ellipsoid:
    """Return the user's ``norm``, checked and factored. Raise if g is not finite."""
    ranks = B.ranks
    with ranks.raising_on_all_ranks():
        if not B.space.library.is_numpy:
            raise TypeError(
                f"norm needs NumPy, but g is in {B.space.library}; rescale the "
                "variables, or pass the inverse of M to Steihaug(preconditioner=...)."
            )
        if not kernels.is_finite(g):
            raise _checks.not_finite("g")
        diagonal, matrix = _diagonal_and_matrix(M, B)
    extremes = ranks.gather([diagonal.min(initial=math.inf), diagonal.max(initial=0.0)])
    smallest, largest = float(extremes[:, 0].min()), float(extremes[:, 1].max())
    if matrix is None and smallest == largest:
        return Ellipsoid(math.sqrt(largest), None, None, _diagonal_root(np.ones(B.n)))
    # unit**2 is near the geometric mean of the extreme diagonal entries. Division by a
    # power of two causes no rounding error.
    unit = float(power_of_two(np.array(smallest**0.25 * largest**0.25)))
    weights = diagonal / unit / unit
    if matrix is None:
        return Ellipsoid(unit, weights, None, _diagonal_root(weights))
    matrix = matrix / unit / unit
    elimination = elimination_for(matrix)
    root = _cholesky_root(matrix, weights, elimination)
    return Ellipsoid(unit, weights, matrix, root, elimination)


def _diagonal_and_matrix(M: Any, B: Operand) -> tuple[Array, Any]:
    """Return the positive diagonal of M, and M itself or None if M is diagonal."""
    _check_is_array(M)
    if scipy.sparse.issparse(M) and M.shape != (B.n, B.n) and math.prod(M.shape) == B.n:
        M = M.toarray()  # a sparse vector of weights
    is_sparse = scipy.sparse.issparse(M)
    given = M if is_sparse else _checks.real_array("norm", local_part(M))
    if not is_sparse and B.layout.fits(given):
        diagonal, matrix = _checks.vector("norm", given), None
    elif given.shape == (B.n, B.n) and _is_too_large_unless_diagonal(given, B):
        # This comes before any work that takes the time or memory of the whole matrix.
        if not _is_diagonal(given):
            raise _too_large(elimination_for(given))
        diagonal, matrix = np.array(given.diagonal(), dtype=np.float64), None
    elif given.shape == (B.n, B.n):
        matrix = _checked_matrix(given, B)
        diagonal = np.array(matrix.diagonal())
        if (matrix != 0).sum() == np.count_nonzero(diagonal):
            matrix = None
    else:
        raise ValueError(
            f"norm has shape {given.shape}, but g has shape {B.layout.shape}; pass "
            f"{B.n} weights, flat or in the shape of g, or a {B.n}-by-{B.n} matrix."
        )
    _check_is_positive(diagonal)
    return diagonal, matrix


def _is_too_large_unless_diagonal(M: Any, B: Operand) -> bool:
    """Tell whether M is a dense array on one rank that cannot be factored."""
    is_dense = not scipy.sparse.issparse(M)
    return is_dense and B.ranks.size == 1 and elimination_for(M).refusal is not None


def _is_diagonal(M: Array) -> bool:
    """Tell whether a dense M is diagonal. The test stops at the first row that is not."""
    rows = M.T if M.flags.f_contiguous else M
    return all(np.count_nonzero(row) == (row[i] != 0) for i, row in enumerate(rows))


def _too_large(elimination: Elimination) -> ValueError:
    return ValueError(
        f"norm is too large to factor: {elimination.refusal}. Pass its diagonal as "
        "weights, or an approximation of its inverse to Steihaug(preconditioner=...)."
    )


def _check_is_array(M: Any) -> None:
    """Raise TypeError if M is a string, a function or an operator."""
    if isinstance(M, str) or callable(M) or hasattr(M, "matvec"):
        advice = (
            "For a shape-changing norm, use solver=ShapeChanging(norm)."
            if isinstance(M, str)
            else "If only its inverse can be applied, use Steihaug(preconditioner=...)."
        )
        raise TypeError(f"norm is a {type(M).__name__}; {_ACCEPTED_FORMS}. {advice}")


def _checked_matrix(M: Any, B: Operand) -> Any:
    """Return an n-by-n M in float64, or raise unless it is symmetric and on one rank."""
    if B.ranks.size > 1:
        raise ValueError(
            "norm is a matrix, but g is split over ranks; pass this rank's weights."
        )
    matrix = Operand(M, B.layout, B.ranks, "norm").matrix
    if scipy.sparse.issparse(M):
        return scipy.sparse.csr_array(matrix, copy=True)
    return matrix


def _check_is_positive(diagonal: Array) -> None:
    if not kernels.is_finite(diagonal):
        raise _checks.not_finite("norm")
    if diagonal.min(initial=math.inf) <= 0:
        index = int(diagonal.argmin())
        raise ValueError(
            f"norm is not positive definite: its weight or diagonal entry {index} is "
            f"{diagonal[index]:g}; {_ACCEPTED_FORMS}."
        )


def _diagonal_root(weights: Array) -> TriangularFactor:
    """Return ``R = diag(sqrt(weights))``."""
    roots = np.sqrt(weights)
    upper = scipy.sparse.dia_array((roots[None], [0]), shape=(len(roots),) * 2)
    return TriangularFactor(upper, lambda v, _: v / roots)


def _cholesky_root(
    matrix: Any, diagonal: Array, elimination: Elimination
) -> TriangularFactor:
    """Return R with ``matrix = R'R``, or raise unless the matrix is positive definite."""
    if elimination.refusal:
        raise _too_large(elimination)
    factor = elimination.factor(elimination.entries(matrix), 0.0)
    if factor is None:
        raise ValueError(_NOT_DEFINITE)
    # Rounding can give a singular matrix positive pivots. So scale the matrix to a unit
    # diagonal, and estimate the norm of its inverse by inverse iteration.
    v = lanczos.random_direction(flat_space(len(diagonal), Ranks()), 0)
    scale = np.sqrt(diagonal)
    for _ in range(_INVERSE_ITERATIONS):
        v = scale * factor.solve(scale * (v / kernels.norm(v)))
        if not kernels.norm(v) * elimination.precision < 1:
            raise ValueError(_NOT_DEFINITE)
    return factor.root()
