"""The function ``solve``, and its choice of a solver for each kind of operator."""

import contextlib
import functools
from types import ModuleType
from typing import Any

import attrs
import numpy as np

from trsub._checks import Array
from trsub.operators.algebra import ranks_of
from trsub.solvers.base import (
    BUILT_IN_SOLVERS,
    RegionSolver,
    SubproblemSolver,
    reason_region_is_not_a_ball,
    solve_checked,
)
from trsub.solvers.matrix_free.lstrs import LSTRS
from trsub.solvers.matrix_free.problem import KrylovProblem
from trsub.solvers.matrix_free.ssm import SSM, solve_in_subspaces
from trsub.solvers.more_sorensen import MoreSorensen
from trsub.solvers.obs import OBS
from trsub.solvers.obs.shape_changing import ShapeChanging
from trsub.solvers.problem import arguments
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.variables import ellipsoid_of
from trsub.solvers.shifted.factoring import is_low_rank
from trsub.solvers.solution import Solution
from trsub.solvers.steihaug import Steihaug

_OBS, _MORE_SORENSEN, _SSM = OBS(), MoreSorensen(), SSM()
BUILT_IN_SOLVERS.extend(
    [LSTRS(), _MORE_SORENSEN, _OBS, _SSM, ShapeChanging(), Steihaug()]
)

# Above this n, a few hundred products cost less than a few dense factorizations.
_MAX_DENSE_SIZE = 3000
# A typical run of MoreSorensen costs as much as this number of factorizations.
_TYPICAL_FACTORIZATIONS = 6
# Few runs of SSM cost less than this number of products; see benchmarks/sparse.py.
_LEAST_SSM_PRODUCTS = 200
# If M is not diagonal, each product needs a solve with M. About this number of solves
# cost as much as one factorization of M.
_SOLVES_PER_FACTORIZATION = 25
# Rounding makes no step longer than the radius by this fraction, even in float32.
_FEASIBILITY_TOLERANCE = 1e-4


def direct_solver(B: Operand) -> SubproblemSolver | None:
    """Return a global solver that needs no products and is sure to be fast, or None."""
    if is_low_rank(B):
        return _OBS if B.has_spectrum else _MORE_SORENSEN
    if B.matrix is None:
        is_dense = B.elimination is not None and B.elimination.is_dense
    else:
        is_dense = B.dense is not None
    return _MORE_SORENSEN if is_dense and B.n <= _MAX_DENSE_SIZE else None


def _iterative_solver(B: Operand) -> SubproblemSolver:
    """Return SSM, which for a sparse B may switch to MoreSorensen."""
    return _SSMThenFactoring() if B.elimination and not B.elimination.is_dense else _SSM


class _SwitchToFactoring(Exception):
    """Raised when SSM has cost as much as a run of MoreSorensen would."""


class _CostLimitedProblem(KrylovProblem):
    """A problem for the default SSM, whose products stop once factoring is cheaper."""

    def __init__(self, B: Operand, g: Array, radius: float) -> None:
        super().__init__(B, g, radius, _SSM.tol, _SSM.seed, _SSM.max_matvecs)

    def times(self, v: Array) -> Array:
        if _factoring_is_cheaper(self.B, self.B.matvecs):
            raise _SwitchToFactoring
        return super().times(v)


def _factoring_is_cheaper(B: Operand, products: int) -> bool:
    """Tell whether MoreSorensen can factor B, for less than this number of products."""
    elimination, M = B.elimination, B.ellipsoid
    assert elimination is not None
    # The cost of one factorization, in products, at which the two methods are equal.
    break_even = products / _TYPICAL_FACTORIZATIONS
    if M is not None and M.elimination is not None:
        break_even *= 1 + M.elimination.cost / _SOLVES_PER_FACTORIZATION
    # ``cost`` computes an expensive fill-reducing ordering, so ``least_cost`` goes first.
    is_cheaper = break_even >= elimination.least_cost and break_even >= elimination.cost
    return is_cheaper and not elimination.refusal


@attrs.frozen
class _SSMThenFactoring(SubproblemSolver):
    """The default solver for a sparse B.

    The cost of factoring can be estimated in advance, but the cost of SSM cannot. So SSM
    runs until it has cost as much as MoreSorensen would, and then MoreSorensen takes
    over. At worst, this takes twice as long as the faster of the two.
    """

    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        if not _factoring_is_cheaper(B, _LEAST_SSM_PRODUCTS):
            with contextlib.suppress(_SwitchToFactoring):
                solution = solve_in_subspaces(
                    _CostLimitedProblem(B, g, radius), _SSM.tol, _SSM.verify
                )
                if solution.converged or _MORE_SORENSEN.refusal(B):
                    return solution
        return _MORE_SORENSEN.find_step(B, g, radius)


def checked_solver(solver: object) -> SubproblemSolver | None:
    """Return ``solver`` if it is a solver instance or None; else raise."""
    if solver is None or isinstance(solver, SubproblemSolver):
        return solver
    raise TypeError(
        f"solver is {solver!r}; pass None, or an instance of a SubproblemSolver "
        "such as trsub.OBS()."
    )


def solve_with(
    solver: SubproblemSolver, B: object, g: object, radius: float, **options: Any
) -> Solution:
    """Call ``solver.solve`` without the options that are None, which it may not take."""
    given = {name: value for name, value in options.items() if value is not None}
    return solver.solve(B, g, radius, **given)


def solve(
    B: object,
    g: object,
    radius: float,
    solver: SubproblemSolver | None = None,
    *,
    norm: object = None,
    equality: bool = False,
    comm: object = None,
    xp: ModuleType | None = None,
) -> Solution:
    """Minimize ``g'p + p'Bp/2`` subject to ``||p|| <= radius``.

    Parameters
    ----------
    B : operator, matrix or callable
        Real and symmetric: a compact operator, a SciPy or PyLops operator, a
        sparse or dense matrix, or a function ``v -> B v``.
    g : array_like
        The gradient, of any shape. The step has the same shape.
    radius : float
        Finite, and zero or more.
    solver : SubproblemSolver, optional
        By default :class:`OBS` for a compact operator, :class:`MoreSorensen` for
        a dense array up to n = 3000 or a compact operator with a norm, and
        :class:`SSM` for an operator that only gives products. A sparse matrix is
        factored if that is cheap, or once SSM has cost as much as factoring would. A
        :class:`PreconditionedQuasiNewton` goes to OBS with ``norm=B.initial``, and
        otherwise to MoreSorensen where factoring is possible and fast.
    norm : array_like or sparse matrix, optional
        M, for the region ``p'Mp <= radius**2``: positive weights, flat or in the
        shape of g, or a dense or sparse positive definite matrix. Then
        ``(B + multiplier*M) p = -g``. Over MPI, pass this rank's weights.
    equality : bool, default False
        If True, the constraint is ``||p|| == radius``, or ``p'Mp == radius**2``. The
        multiplier may then be negative.
    comm : mpi4py communicator, optional
        The communicator over which g is split; needed only if neither B nor g carries
        one.
    xp : module, optional
        The array library of g, such as ``torch``; a compact B carries its own. For
        any other B, pass ``solver=Steihaug()``. See :doc:`/arrays`.

    Returns
    -------
    Solution

    Raises
    ------
    ValueError
        If an argument is invalid, or ``solver`` returns a step outside the region.

    See Also
    --------
    certify : Checks that a step is the global minimizer.
    solve_regularized : Penalizes the length of the step instead of bounding it.
    solve_least_squares : For ``B = A.T @ A``, by products with A.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.CompactMatrix(2.0, [[1.0], [0.0]], [[2.0]])  # diag(4, 2)
    >>> trsub.solve(B, [4.0, 2.0], radius=10.0).step
    array([-1., -1.])
    >>> trsub.solve(B, [4.0, 0.0], radius=1.0, norm=[16, 1]).step.round(12) + 0
    array([-0.25,  0.  ])
    >>> round(trsub.solve(B, [0.0, 2.0], radius=4.0, equality=True).multiplier, 12)
    -1.5
    """
    if chosen := checked_solver(solver):
        options = {"norm": norm, "equality": equality or None, "comm": comm, "xp": xp}
        solution = solve_with(chosen, B, g, radius, **options)
        if chosen not in BUILT_IN_SOLVERS and not reason_region_is_not_a_ball(chosen):
            # A user's solver may take a kind of B that Operand rejects. The check needs
            # no product, so the identity replaces B, unless B carries the MPI ranks.
            placeholder = np.copy if ranks_of(B) is None else B
            problem = arguments.checked(placeholder, g, radius, comm, xp)
            _check_step_is_feasible(chosen, solution, *problem, norm)
        return solution

    if norm is None and not equality:
        return _solve_in_ball(B, g, radius, comm, xp)
    in_ball = functools.partial(_solve_in_ball, comm=comm, xp=xp)
    in_region = RegionSolver(None, in_ball, norm, equality, comm, xp, form_dense=False)
    return in_region.solve(B, g, radius)


def _solve_in_ball(
    B: object, g: object, radius: float, comm: object, xp: ModuleType | None
) -> Solution:
    operand, flat_g, radius = arguments.checked(B, g, radius, comm, xp)
    chosen = direct_solver(operand) or _iterative_solver(operand)
    return solve_checked(chosen, operand, flat_g, radius)


def _check_step_is_feasible(
    solver: SubproblemSolver,
    solution: Solution,
    B: Operand,
    g: Array,
    radius: float,
    norm: object,
) -> None:
    """Raise ValueError unless the solution's step lies in the region."""
    name = type(solver).__name__
    step = B.space.vector(f"The step of {name}", solution.step)
    unit = 1.0
    if norm is not None:
        M = ellipsoid_of(norm, B, g)
        step, unit = M.root.times(step), M.unit
    length = B.norm(step) * unit
    if not length <= radius * (1 + _FEASIBILITY_TOLERANCE):
        raise ValueError(
            f"The solver {name} returned a step of length {length:.6g}, outside the "
            f"region of radius {radius:.6g}; check it with trsub.testing.check_solver. "
            "If its region is not a ball, call its own solve method."
        )
