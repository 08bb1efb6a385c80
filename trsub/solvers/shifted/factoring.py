"""The choice of a method for the systems with ``B + shift*M``, for each kind of B."""

import math

import numpy as np

from trsub._checks import DENSE_LIMIT
from trsub.solvers.linalg import lanczos
from trsub.solvers.linalg.cholesky import Elimination, elimination_for
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import ScaledOperator, inverse_root
from trsub.solvers.problem.variables import with_matrix
from trsub.solvers.shifted.base import (
    IterativeSystems,
    OffsetSystems,
    ShiftedSystems,
    SpectralSystems,
)
from trsub.solvers.shifted.low_rank import compact_spectrum, low_rank_systems
from trsub.solvers.shifted.matrix import MatrixSystems, PencilSystems
from trsub.space import Vector

#: If the systems can also be solved with products, B is factored only if one
#: factorization costs at most this number of products.
MAX_FACTORIZATION_COST = 10_000
# The number of Lanczos steps that estimate the norm of the equilibrated B.
_LANCZOS_STEPS = 10
_LANCZOS_SEED = 2**31 + 2
# The error of a system that comes from products is this multiple of their relative error.
_ERROR_FACTOR = 4


def is_low_rank(B: Operand) -> bool:
    """Tell whether ``B + shift*M`` can be solved by low-rank formulas.

    B must be ``gamma*B0`` plus a term of low rank, where B0 is the identity or an initial
    matrix. If B0 and M are diagonal, that suffices. If they are sparse,
    ``gamma*B0 + shift*M`` must be positive definite for every positive shift, and B must
    not have been shifted for a problem on the sphere.
    """
    if B.preconditioned is None:
        if B.ellipsoid is None:
            return B.has_spectrum
        if not B.original.has_spectrum:
            return False
    elimination = B.initial_elimination
    if elimination is None:
        return True
    if elimination.is_dense or elimination.refusal or B.shift:
        return False
    spectrum = compact_spectrum(B)
    return spectrum.gamma > 0 or (spectrum.gamma == 0 and spectrum.gamma_multiplicity > 0)


def direct_systems(
    operator: ScaledOperator,
    max_dense_size: int = DENSE_LIMIT,
    max_cost: float = math.inf,
) -> ShiftedSystems | None:
    """Return systems that are solved without products, or None if B allows none.

    The result is also None if B must be factored as a dense matrix with n above
    ``max_dense_size``, or if a factorization costs more than ``max_cost`` products.
    """
    B, unit, M = operator.B, operator.unit, operator.B.ellipsoid
    if B.has_spectrum:
        return SpectralSystems(operator)
    systems: ShiftedSystems
    if is_low_rank(B):
        systems = low_rank_systems(B, unit)
    else:
        elimination = _affordable_elimination(B, max_dense_size, max_cost)
        if elimination is None:
            return None
        if M is None and B.preconditioned is None:
            matrix = B.matrix / unit
            return MatrixSystems(operator, matrix, elimination, elimination.precision)
        original = B.original
        matrix = original.source.todense() if original.matrix is None else original.matrix
        systems = PencilSystems(matrix / unit, elimination, with_matrix(M, B.n))
    return OffsetSystems(systems, B.shift / unit) if B.shift else systems


def _affordable_elimination(
    B: Operand, max_dense_size: int, max_cost: float
) -> Elimination | None:
    """Return the method for factoring B, or None if there is none within the limits."""
    elimination = B.elimination
    if elimination is None or elimination.cost > max_cost or elimination.refusal:
        return None
    if elimination.is_dense and B.n > max_dense_size:
        return None
    return elimination


def systems_from_products(operator: ScaledOperator) -> ShiftedSystems:
    """Return systems for any B, from products only. This may raise ``OutOfProducts``.

    B is formed and factored if the operator allows that. Otherwise the systems are
    solved iteratively.
    """
    B = operator.B
    scale = inverse_root(B.space, operator.row_sizes)

    def equilibrated(v: Vector) -> Vector:
        return scale * operator.times(scale * v)

    start = lanczos.random_direction(B.space, _LANCZOS_SEED)
    _, norm = lanczos.lowest_ritz_value_and_norm(
        equilibrated, start, B.space, _LANCZOS_STEPS
    )
    noise = max(operator.nonlinearity(equilibrated, norm), operator.type_precision)
    precision = _ERROR_FACTOR * noise
    if operator.may_form_matrix:
        matrix = np.array([operator.times(column) for column in np.eye(B.n)])
        # A product with a coordinate vector has no errors from the other columns, so
        # here the precision is not multiplied by the norm.
        return MatrixSystems(operator, matrix, elimination_for(matrix), precision)
    return IterativeSystems(operator, norm, precision * max(norm, 1.0))
