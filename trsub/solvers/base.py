"""The interface of all subproblem solvers."""

import abc
import functools
import math
from collections.abc import Callable, Container
from types import ModuleType
from typing import Any, ClassVar

import attrs

from trsub import _checks, _signatures
from trsub._checks import Array
from trsub.solvers.problem import arguments
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.variables import ellipsoid_of, transformed
from trsub.solvers.solution import Case, Solution
from trsub.solvers.sphere import BallSolver, solve_on_sphere
from trsub.space.layout import flatten

#: The solvers that the message of a Refusal may recommend. ``dispatch`` fills the list.
BUILT_IN_SOLVERS: list["SubproblemSolver"] = []


class Refusal(TypeError):
    """Raised when a solver does not support the given kind of operator or region."""


class SubproblemSolver(abc.ABC):
    """Minimizes ``g'p + p'Bp/2`` in a ball. Instances are immutable settings.

    A subclass defines :meth:`find_step`, and also :meth:`refusal` if it needs more
    from B than products. A subclass that only wraps other solvers may define
    :meth:`solve` instead. In both cases the base class handles ``norm`` and
    ``equality``, so the subclass is only ever given problems in a Euclidean ball.

    See Also
    --------
    Operand : What :meth:`find_step` gets as B.
    trsub.testing.check_solver : Checks a subclass.

    Examples
    --------
    This solver returns the Cauchy point, the minimizer along ``-g`` within the ball.

    >>> import trsub
    >>> class CauchyPoint(trsub.SubproblemSolver):
    ...     def find_step(self, B, g, radius):
    ...         g_norm = B.norm(g)
    ...         direction = -g / (g_norm or 1.0)
    ...         curvature = B.dot(direction, B @ direction)
    ...         if g_norm == 0:
    ...             length, case = 0.0, trsub.Case.INTERIOR
    ...         elif g_norm < curvature * radius:
    ...             length, case = g_norm / curvature, trsub.Case.INTERIOR
    ...         else:
    ...             length, case = radius, trsub.Case.BOUNDARY
    ...         value = length * (length * curvature / 2 - g_norm)
    ...         return trsub.Solution(length * direction, value, case=case)
    >>> B, g = [[2, 0], [0, 2]], [3, 4]
    >>> solution = trsub.solve(B, g, radius=1.0, solver=CauchyPoint())
    >>> print(solution.case, solution.step, round(solution.value, 12))
    boundary [-0.6 -0.8] -4.0
    """

    #: Whether the solver works on vectors that are split over MPI ranks.
    distributed: ClassVar[bool] = False
    #: Whether the solver accepts arrays other than NumPy's; see :doc:`/arrays`.
    array_api: ClassVar[bool] = False
    # Whether the solver can factor B + sigma*M itself. If so, a dense B is not
    # multiplied by the inverse Cholesky factors of M, which would mix large rows into
    # small ones.
    _factors_pencils: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "solve" in vars(cls) and cls.find_step is SubproblemSolver.find_step:
            cls.find_step = _find_step_by_solve  # type: ignore[method-assign]
        parameters = _signatures.parameters(cls.solve, follow_wrapped=False)
        if "norm" not in parameters or "equality" not in parameters:
            # attrs replaces a class by a copy with slots, and repairs super() only in the
            # functions that are attributes of the class. So the original must remain one.
            cls._solve_in_ball = cls.solve  # type: ignore[attr-defined]
            wrapped = _with_norm_and_equality(cls.solve, parameters)
            cls.solve = wrapped  # type: ignore[method-assign]

    def solve(
        self,
        B: object,
        g: object,
        radius: float,
        *,
        norm: object = None,
        equality: bool = False,
        comm: object = None,
        xp: ModuleType | None = None,
    ) -> Solution:
        """Solve the subproblem.

        Parameters
        ----------
        B : operator, matrix or callable
            Real and symmetric: a compact operator, a SciPy or PyLops operator,
            a sparse or dense matrix, or a function ``v -> B v``.
        g : array_like
            The gradient, of any shape.
        radius : float
            Finite, and zero or more. At zero the multiplier is ``inf``.
        norm : array_like or sparse matrix, optional
            M, for the region ``p'Mp <= radius**2``: positive weights, or a dense or
            sparse positive definite matrix. Then ``(B + multiplier*M) p = -g``.
        equality : bool, default False
            If True, the step must lie on the boundary; the multiplier may be negative.
        comm : mpi4py communicator, optional
            The communicator over which g is split; needed only if neither B nor g
            carries one.
        xp : module, optional
            The array library of g, such as ``torch``; a compact B carries its own.

        Returns
        -------
        Solution
        """
        if norm is None and not equality:
            return solve_checked(self, *arguments.checked(B, g, radius, comm, xp))
        in_ball = functools.partial(SubproblemSolver.solve, self, comm=comm, xp=xp)
        in_region = RegionSolver(
            self, in_ball, norm, equality, comm, xp, form_dense=not self._factors_pencils
        )
        return in_region.solve(B, g, radius)

    @abc.abstractmethod
    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Return the solution in the ball, with a flat step, for checked arguments.

        Parameters
        ----------
        B : Operand
            ``B @ v`` gives checked and counted products.
        g : ndarray
            Flat, float64, finite and read-only. With ``array_api``, it may be a flat
            array of another library instead.
        radius : float
            Positive and finite.
        """

    @classmethod
    def refusal(cls, B: Operand) -> str | None:
        """Return why the solver cannot use B, or None if it can."""
        return None


class SpectralSolver(SubproblemSolver):
    """A solver that works in the eigenbasis of a compact operator."""

    distributed = True

    @classmethod
    def refusal(cls, B: Operand) -> str | None:
        """Refuse an operator that does not provide its eigendecomposition."""
        if B.has_spectrum:
            return None
        return "it needs a compact operator, such as CompactMatrix, LSR1 or LBFGS"


@functools.singledispatch
def reason_region_is_not_a_ball(solver: SubproblemSolver | None) -> str | None:
    """Return why a solver's region is not the ball, or None if it is."""
    return None


def solve_checked(
    solver: SubproblemSolver, B: Operand, g: Array, radius: float
) -> Solution:
    """Return the solver's solution for the results of ``arguments.checked``.

    The step gets the shape and type of the user's g, and all products with B are counted.
    """
    refusal = _reason_to_refuse(solver, B)
    # A spectral solver detects NaN while it projects g onto the eigenvectors, which saves
    # a separate pass over g.
    solver_checks_g = isinstance(solver, SpectralSolver) and not refusal
    if not solver_checks_g:
        if not B.space.is_finite(g):
            B.ranks.defer(_checks.not_finite("g"))
        B.ranks.total(0.0)  # A reduction raises a deferred error on every rank.
    if refusal:
        raise _refusal_error(solver, B, refusal)
    if radius == 0:
        if solver_checks_g:
            # This checks g. It is also the reduction that a rank makes if it was given
            # another radius by mistake, so that mistake is detected.
            B.spectrum().split(g, "g")
        solution = Solution(B.space.full(0.0), 0.0, math.inf, Case.BOUNDARY)
    else:
        solution = solver.find_step(B, g, radius)
    step = B.space.vector(f"The step of {type(solver).__name__}", solution.step)
    has_layout_of_g = step.shape == B.layout.shape and B.layout.global_size is None
    if step is solution.step and has_layout_of_g and solution.matvecs >= B.matvecs:
        return solution
    return attrs.evolve(
        solution, step=B.layout.restore(step), matvecs=max(B.matvecs, solution.matvecs)
    )


def _with_norm_and_equality(
    solve: Callable[..., Solution], parameters: Container[str]
) -> Any:
    """Return a subclass's ``solve``, wrapped so that it takes ``norm`` and ``equality``.

    ``parameters`` are the names in the signature of ``solve``. An option among them is
    passed on, and a :class:`RegionSolver` handles the others.
    """

    @functools.wraps(solve)
    def solve_in_region(
        self: SubproblemSolver,
        *args: Any,
        norm: object = None,
        equality: bool = False,
        **kwargs: Any,
    ) -> Solution:
        if equality and "equality" in parameters:
            kwargs["equality"] = equality
            equality = False
        # If the wrapper handles equality, it must also handle the norm, because it
        # shifts B by a multiple of the identity in the transformed variables.
        if norm is not None and "norm" in parameters and not equality:
            kwargs["norm"] = norm
            norm = None
        if norm is None and not equality:
            return solve(self, *args, **kwargs)
        by_keyword = [kwargs.pop(key) for key in ("B", "g", "radius") if key in kwargs]
        B, g, radius, *other_args = *args, *by_keyword

        def in_ball(*problem: Any) -> Solution:
            return solve(self, *problem, *other_args, **kwargs)

        comm, xp = kwargs.get("comm"), kwargs.get("xp")
        in_region = RegionSolver(self, in_ball, norm, equality, comm, xp, form_dense=True)
        return in_region.solve(B, g, radius)

    return solve_in_region


@attrs.frozen
class RegionSolver:
    """Reduces a problem with ``norm`` or ``equality`` to problems in a Euclidean ball.

    Attributes
    ----------
    solver : SubproblemSolver or None
        The solver that ``in_ball`` calls, or None for the default choice.
    in_ball : callable
        Solves a problem in a ball.
    norm, equality, comm, xp
        As for :meth:`SubproblemSolver.solve`.
    form_dense : bool
        Whether a dense B is also a dense array in the new variables; see ``transformed``.
    """

    solver: SubproblemSolver | None
    in_ball: BallSolver
    norm: object
    equality: bool
    comm: object
    xp: ModuleType | None
    form_dense: bool

    def solve(self, B: object, g: object, radius: float) -> Solution:
        """Change to variables in which the norm is Euclidean, solve, and change back."""
        if self.norm is None:
            return self._solve_euclidean(B, g, radius)
        operand, flat_g, radius = arguments.checked(B, g, radius, self.comm, self.xp)
        M = ellipsoid_of(self.norm, operand, flat_g)
        B, g = transformed(operand, flat_g, M, self.form_dense)
        solution = self._solve_euclidean(B, g, M.ball_radius(radius))
        step_name = f"The step of {type(self.solver).__name__}"
        step = flatten(step_name, solution.step, operand.n)
        sigma = solution.multiplier
        return attrs.evolve(
            solution,
            step=operand.layout.restore(M.root.solve(step)),
            multiplier=None if sigma is None else sigma / M.unit / M.unit,
            matvecs=max(operand.matvecs, solution.matvecs),
        )

    def _solve_euclidean(self, B: object, g: object, radius: float) -> Solution:
        """Return the solution in the ball, or with ``equality`` on the sphere."""
        refusal = reason_region_is_not_a_ball(self.solver)
        if not (refusal or self.equality):
            return self.in_ball(B, g, radius)
        operand, flat_g, radius = arguments.checked(B, g, radius, self.comm, self.xp)
        if refusal:
            region = "equality=True" if self.norm is None else "this norm"
            raise _refusal_error(self.solver, operand, refusal, region)
        return solve_on_sphere(self.in_ball, operand, flat_g, radius)


def _refusal_error(
    solver: SubproblemSolver | None, B: Operand, reason: str, region: str = ""
) -> Refusal:
    """Return an error that gives the reason, and names the solvers that can be used.

    ``region`` describes the user's region, if that is not a ball.
    """
    if B.ellipsoid is not None and not region:
        region = "this norm"
        if isinstance(solver, SpectralSolver) and B.original.has_spectrum:
            reason += ", and B remains compact only if all weights are equal"
    if (
        isinstance(solver, SpectralSolver)
        and B.preconditioned
        and not reason_region_is_not_a_ball(solver)
    ):
        reason += ", which this B is only with norm=B.initial"
    alternatives = [
        type(other).__name__
        for other in BUILT_IN_SOLVERS
        if not _reason_to_refuse(other, B)
        and not (region and reason_region_is_not_a_ball(other))
    ]
    with_region = f" with {region}" if region else ""
    return Refusal(
        f"{type(solver).__name__} cannot use this B ({type(B.original.source).__name__})"
        f"{with_region}: {reason}. Solvers that can: "
        f"{', '.join(alternatives) or 'none of the built-in solvers'}."
    )


def _reason_to_refuse(solver: SubproblemSolver, B: Operand) -> str | None:
    """Return why the solver cannot use B, its ranks or its array library, or None."""
    if B.ranks.size > 1 and not solver.distributed:
        return "it cannot run distributed over MPI ranks"
    if not (B.space.library.is_numpy or solver.array_api):
        return f"it needs NumPy, but g is in {B.space.library}"
    return solver.refusal(B)


def _find_step_by_solve(
    self: SubproblemSolver, B: Operand, g: Array, radius: float
) -> Solution:
    """Serve as ``find_step`` for a subclass that defines only ``solve``."""
    return self.solve(B.source, g, radius)
