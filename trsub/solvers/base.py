"""The interface of all subproblem solvers."""

import abc
import math
from typing import Any, ClassVar

import attrs
import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub.solvers import arguments
from trsub.solvers.operand import Operand
from trsub.solvers.solution import Case, Solution
from trsub.space import kernels


class SubproblemSolver(abc.ABC):
    """Minimizes ``g'p + p'Bp/2`` in a ball. Instances are immutable settings.

    A subclass defines :meth:`find_step`, and :meth:`refusal` if it needs more
    of B than products. One that only wraps other solvers may define
    :meth:`solve` instead.
    """

    #: Whether the solver works on vectors that are split over MPI ranks.
    distributed: ClassVar[bool] = False
    # Set where find_step starts by splitting g, which finds NaN without a pass.
    _splits_gradient: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "solve" in vars(cls) and cls.find_step is SubproblemSolver.find_step:
            cls.find_step = _find_step_by_solve  # type: ignore[method-assign]

    def solve(self, B: Any, g: Any, radius: float, *, comm: Any = None) -> Solution:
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
        comm : mpi4py communicator, optional
            Over which g is split; needed only if neither B nor g carries it.

        Returns
        -------
        Solution
        """
        operand, flat, radius = arguments.checked(B, g, radius, comm)
        refusal = _objection(type(self), operand)
        splits = self._splits_gradient and not refusal
        if not splits:
            with operand.ranks.together():
                if not kernels.is_finite(flat):
                    raise _checks.not_finite("g")
        if refusal:
            able = ", ".join(_able_solvers(operand)) or "none of the built-in solvers"
            raise TypeError(
                f"{type(self).__name__} cannot use this B ({type(B).__name__}): "
                f"{refusal}. Solvers that can: {able}."
            )
        if radius == 0:
            if splits:  # the same reduction as ranks with another radius make
                operand.spectrum().split(flat, "g")
            found = Solution(np.zeros(operand.n), 0.0, math.inf, Case.BOUNDARY)
        else:
            found = self.find_step(operand, flat, radius)
        step = _checks.vector(f"The step of {type(self).__name__}", found.step, operand.n)
        return attrs.evolve(
            found,
            step=operand.layout.restore(step),
            matvecs=max(operand.matvecs, found.matvecs),
        )

    @abc.abstractmethod
    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Return the solution for checked arguments, with a flat step.

        Parameters
        ----------
        B : Operand
            ``B @ v`` gives checked and counted products.
        g : ndarray
            Flat, float64, finite and read-only.
        radius : float
            Positive and finite.
        """

    @classmethod
    def refusal(cls, B: Operand) -> str | None:
        """Return why the solver cannot use B, or None if it can."""
        return None


def _objection(solver: type[SubproblemSolver], B: Operand) -> str | None:
    if B.ranks.size > 1 and not solver.distributed:
        return "it cannot run distributed over MPI ranks"
    return solver.refusal(B)


def _find_step_by_solve(
    self: SubproblemSolver, B: Operand, g: Array, radius: float
) -> Solution:
    return self.solve(B.source, g, radius)


def _able_solvers(B: Operand, family: Any = SubproblemSolver) -> list[str]:
    names = set()
    for solver in family.__subclasses__():
        if solver.__module__.startswith("trsub."):
            names.update(_able_solvers(B, solver))
            if not solver.__abstractmethods__ and not _objection(solver, B):
                names.add(solver.__name__)
    return sorted(names)


class SpectralSolver(SubproblemSolver):
    """A solver that works in the eigenbasis of a compact operator."""

    distributed = True
    _splits_gradient = True

    @classmethod
    def refusal(cls, B: Operand) -> str | None:
        """Refuse operators without a spectrum."""
        if B.has_spectrum:
            return None
        return "it needs a compact operator, such as CompactMatrix, LSR1 or LBFGS"
