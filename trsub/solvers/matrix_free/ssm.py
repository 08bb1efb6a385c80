"""The sequential subspace method.

Each iteration solves the subproblem exactly in a small subspace, which gives x and sigma.
It then adds two vectors to the subspace: the residual ``r = (B + sigma*I) x + g``, and an
inexact Newton step z for the optimality conditions. On the boundary, z is the step of
sequential quadratic programming (SQP),

    P (B + sigma*I) z = -P r,    x'z = 0,    where P = I - x x'.

Inside the region sigma is 0, and z solves ``B z = -r``.

Hager, "Minimizing a quadratic over a sphere", SIAM Journal on Optimization 12, 2001.
"""

import math

import attrs

from trsub import _checks
from trsub._checks import Array
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.linalg.conjugate_gradients import truncated_cg
from trsub.solvers.matrix_free.ending import finish
from trsub.solvers.matrix_free.problem import NOISE_MESSAGE, KrylovProblem
from trsub.solvers.matrix_free.subspace import Subspace
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import OutOfProducts
from trsub.solvers.problem.unit_problem import Point
from trsub.solvers.solution import Solution
from trsub.space import kernels

# The largest dimension of the subspace.
_CAPACITY = 12
# A full subspace is reduced to the last two iterates and this number of Ritz vectors.
_KEPT_RITZ_VECTORS = 3
# Earlier iterations add only the residual, and so fill the subspace by Lanczos steps.
# From a good start they may make little progress, so they do not count as stalled.
_FIRST_NEWTON_ITERATION = _CAPACITY - 1
# The solver gives up after more than this number of consecutive iterations that neither
# halve the residual nor decrease the value.
_MAX_STALLED_ITERATIONS = 8
# Conjugate gradients reduce the residual of the Newton system to at most this fraction.
_LARGEST_FORCING_TERM = 0.1
# They need not reduce it below this fraction of the outer iteration's tolerance.
_FRACTION_OF_TOLERANCE = 0.5
# They take at most this number of iterations for each variable.
_CG_ITERATIONS_PER_VARIABLE = 100


@attrs.frozen
class SSM(SubproblemSolver):
    r"""The global solution from products alone, by a sequence of small subspaces.

    Parameters
    ----------
    tol : float, default 1e-8
        The relative error of the value. The step is then within about
        ``sqrt(tol)`` times the radius, if the problem determines it that well.
        If the products are less precise than ``tol``, their precision is used.
    verify : bool, default True
        Whether to show that the step is global; ``proof_matvecs`` reports the
        cost. Without it the hard case can be missed, so switch it off only
        where a stationary step will do, or B is positive semidefinite and
        ``equality`` is not asked for.
    max_matvecs : int, default 100000
        The largest number of products with B; at least 3.
    seed : int, default 0
        The seed for the random start of the search for the lowest eigenvalue.

    See Also
    --------
    LSTRS : Another global solver that needs only products.
    Steihaug : Cheaper, but not global.
    MoreSorensen : The global solution for a matrix that can be factored.

    Notes
    -----
    After a few Lanczos steps, each iteration minimizes the model exactly over
    the span of the last two iterates, estimates of the lowest eigenvectors, the
    gradient, and a Newton (SQP) step along the sphere. A stationary step is
    then tested by a Lanczos run from a random vector, which either rules out an
    eigenvalue below ``-multiplier`` or adds its eigenvector to the subspace.
    The test misses such an eigenvalue with a probability of 1e-6. The solver
    stores about 35 vectors.

    If B is too badly scaled for that, the Moré-Sorensen iteration takes over:
    on the matrix itself if that can be formed (see :doc:`/solvers`), and else by
    equilibrated conjugate gradients.

    Examples
    --------
    >>> import trsub
    >>> solution = trsub.SSM().solve(lambda v: [-2, 1] * v, [0.0, 1.0], 1.0)
    >>> print(solution.case, round(solution.value, 6))
    hard -1.166667
    """

    distributed = True
    _factors_pencils = True

    tol: float = _checks.setting(_checks.fraction, 1e-8)
    verify: bool = True
    max_matvecs: int = _checks.setting(_checks.matvec_limit, 100_000)
    seed: int = _checks.setting(_checks.nonnegative_integer, 0)

    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Iterate until the step is stationary and, if asked, shown to be global."""
        problem = KrylovProblem(B, g, radius, self.tol, self.seed, self.max_matvecs)
        return solve_in_subspaces(problem, self.tol, self.verify)


def solve_in_subspaces(problem: KrylovProblem, tol: float, verify: bool) -> Solution:
    """Return the solution by the iteration of :class:`SSM`."""
    B = problem.B
    subspace = Subspace(problem, _CAPACITY)
    least_residual_norm, least_value = math.inf, 0.0
    stalled_iterations = 0
    for iteration in range(1, int(problem.max_matvecs) + 1):
        point, residual = subspace.minimize()
        residual_norm = B.norm(residual)
        value = problem.value_in_subspace(point)
        residual_has_halved = residual_norm < least_residual_norm / 2
        value_has_decreased = value < least_value * (1 + tol)
        least_residual_norm = min(residual_norm, least_residual_norm)
        least_value = min(value, least_value)
        takes_newton_step = iteration >= _FIRST_NEWTON_ITERATION
        if residual_has_halved or value_has_decreased or not takes_newton_step:
            stalled_iterations = 0
        else:
            stalled_iterations += 1
        tolerance = problem.residual_tolerance(point)
        if stalled_iterations > _MAX_STALLED_ITERATIONS:
            return finish(problem, point, iteration, NOISE_MESSAGE, verify)

        if len(subspace) + 2 > _CAPACITY:  # no room for the residual and the Newton step
            subspace.shrink(_KEPT_RITZ_VECTORS)
        try:
            if residual_norm > tolerance:
                subspace.add(residual)
                if takes_newton_step:
                    subspace.add(_newton_step(problem, point, residual, tolerance))
                continue
            direction = problem.negative_curvature(point) if verify else None
            if direction is not None:
                subspace.add(direction)
                least_residual_norm = math.inf
            # The search may have found a lower eigenvalue, which tightens the tolerance.
            elif residual_norm <= problem.residual_tolerance(point):
                return finish(problem, point, iteration, "", verify)
        except OutOfProducts:
            break
    message = problem.out_of_products_message(stationary=residual_norm <= tolerance)
    return finish(problem, point, iteration, message, verify)


def _newton_step(
    problem: KrylovProblem, point: Point, residual: Array, tolerance: float
) -> Array:
    """Return the inexact Newton step z, which on the boundary is tangent to it.

    ``tolerance`` is the norm of the residual at which the outer iteration will stop.
    """
    B, x, sigma = problem.B, point.x, point.multiplier
    radial_curvature = problem.radial_curvature(sigma)
    is_tangent = radial_curvature == math.inf

    def hessian(v: Array) -> Array:
        product = problem.times(v)
        if sigma > 0:
            kernels.add_scaled(product, sigma, v)
            along_x = -B.dot(x, product) if is_tangent else radial_curvature * B.dot(x, v)
            kernels.add_scaled(product, along_x, x)
        return product

    if is_tangent:
        # Rounding leaves a component along x, which no tangent step could remove.
        residual = residual - B.dot(x, residual) * x
    residual_norm = B.norm(residual) or tolerance
    relative_residual = residual_norm / (problem.g_norm + sigma)
    superlinear_term = relative_residual if sigma > 0 else relative_residual**2
    forcing_term = max(
        min(_LARGEST_FORCING_TERM, superlinear_term),
        _FRACTION_OF_TOLERANCE * tolerance / residual_norm,
    )
    # One product is reserved for adding the step to the subspace.
    budget = problem.products_left - 1
    maxiter = max(min(budget, _CG_ITERATIONS_PER_VARIABLE * problem.dimension), 1)
    found = truncated_cg(hessian, residual, 1.0, B.space, forcing_term, maxiter)
    return found.step
