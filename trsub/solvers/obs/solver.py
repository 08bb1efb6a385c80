"""The OBS solver: Algorithm 1 of Brust, Erway and Marcia.

``trsub.solvers.obs`` cites the paper, relates its symbols to the names used here, and
lists the departures from it.
"""

import warnings
from collections.abc import Iterable

import attrs

from trsub._checks import Array
from trsub.basis import Split
from trsub.operators.spectrum import Spectrum
from trsub.solvers.base import SpectralSolver
from trsub.solvers.obs.cases import DEFAULT_HANDLERS, CaseHandler, solve_diagonal
from trsub.solvers.obs.diagonal import DiagonalProblem, DiagonalSolution
from trsub.solvers.problem.operand import Operand
from trsub.solvers.safeguard import solve_in_eigenbasis
from trsub.solvers.solution import ROUNDING_MESSAGE, Case, Solution


def _checked_handlers(handlers: Iterable[CaseHandler]) -> tuple[CaseHandler, ...]:
    """Return the handlers as a tuple, and warn of any that can never run."""
    result = tuple(handlers) if isinstance(handlers, Iterable) else ()
    is_handler_instance = (
        hasattr(item, "applies") and hasattr(item, "solve") and not isinstance(item, type)
        for item in result
    )
    if not result or not all(is_handler_instance):
        raise TypeError(
            f"handlers is {handlers!r}; pass a sequence of CaseHandler instances."
        )
    unseen_defaults = list(DEFAULT_HANDLERS)
    for handler in result:
        if not unseen_defaults and handler not in DEFAULT_HANDLERS:
            warnings.warn(
                f"handlers has {type(handler).__name__} after all of DEFAULT_HANDLERS. "
                "Those solve every problem, so it never runs; put it before them.",
                stacklevel=3,
            )
        unseen_defaults = [other for other in unseen_defaults if other != handler]
    return result


def newton_report(solution: DiagonalSolution) -> tuple[int, str]:
    """Return the number of Newton steps, and a message that is empty on convergence."""
    steps = max(len(solution.iterates) - 1, 0)
    if solution.converged:
        return steps, ""
    return steps, (
        f"Newton's method reached its limit of {steps} steps; call trsub.certify to "
        "learn how accurate the step is."
    )


@attrs.frozen
class OBS(SpectralSolver):
    r"""The global solution for a compact operator, to working precision.

    Parameters
    ----------
    handlers : sequence of CaseHandler, optional
        They are tried in order, and the first that applies solves the diagonal
        problem. The default ones cover every problem, so put your own before them.

    See Also
    --------
    MoreSorensen : The global solution for a matrix, or in another norm.
    ShapeChanging : A closed form, for a region aligned with the eigenvectors.
    trsub.solvers.obs.CaseHandler : The base class of the handlers.

    Notes
    -----
    This is Algorithm 1 of Brust, Erway and Marcia; see :doc:`/method`. In the
    eigenbasis of B the subproblem is diagonal, with one entry for each stored
    eigenvector and one for their orthogonal complement. A solve reads the stored
    vectors twice, or three times if g lies mostly in their span.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.CompactMatrix(1.0, [[1.0], [0.0]], [[-3.0]])  # diag(-2, 1)
    >>> solution = trsub.OBS().solve(B, [0.0, 1.0], radius=1.0)
    >>> print(solution.case, solution.multiplier, round(solution.value, 6))
    hard_stored 2.0 -1.166667
    """

    array_api = True

    handlers: tuple[CaseHandler, ...] = attrs.field(
        default=DEFAULT_HANDLERS, converter=_checked_handlers, repr=False
    )

    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Return the global solution, which is computed in the eigenbasis of B."""
        return solve_in_eigenbasis(
            B, g, lambda spectrum: self._solve(spectrum, g, radius)
        )

    def _solve(
        self, spectrum: Spectrum, g: Array, radius: float
    ) -> tuple[Solution, Array]:
        """Return the solution p, and its coordinates ``P_parallel' p``."""
        split = spectrum.split(g, "g")
        problem = DiagonalProblem.of(spectrum, split, radius)
        diagonal = solve_diagonal(problem, self.handlers)
        return solution_from_diagonal(split, problem, diagonal)


def solution_from_diagonal(
    split: Split, problem: DiagonalProblem, diagonal: DiagonalSolution
) -> tuple[Solution, Array]:
    """Return the solution p for a diagonal one, and its coordinates ``P_parallel' p``.

    ``split`` holds the components of g, and cannot be used afterwards.
    """
    # p = P_parallel @ inside + outside * u, as in (13) and (14). The unit vector u
    # points along the component of g in the complement. If g has none, outside is 0,
    # except in the case HardGamma, where u is u_min. With last=True, the step may
    # reuse the memory of the split.
    inside = diagonal.step[: len(split.inside)]
    outside = float(diagonal.step[-1]) if problem.gamma_last else 0.0
    step = split.combine(inside, outside, last=True)

    newton_steps, message = newton_report(diagonal)
    value = problem.value_at(diagonal.step)
    # The singular interior case treats a negative eigenvalue of rounding size as 0.
    # If the radius is so large that this eigenvalue would give a decrease comparable
    # to that of the step, rounding errors determine the solution.
    is_singular = diagonal.case == Case.SINGULAR_INTERIOR
    ignored_curvature = problem.least_multiplier if is_singular else 0
    if ignored_curvature * problem.radius * problem.radius > -value > 0:
        message = ROUNDING_MESSAGE
    solution = Solution(
        step,
        value,
        diagonal.multiplier,
        diagonal.case,
        converged=not message,
        iterations=newton_steps,
        message=message,
    )
    return solution, inside
