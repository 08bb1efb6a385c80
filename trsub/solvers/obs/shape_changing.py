"""Subproblems in the shape-changing norms.

Let the columns of P_perp span the eigenspace of gamma, and let those of P_parallel be the
other eigenvectors of B. Unlike in OBS, P_perp thus includes any stored eigenvector whose
eigenvalue is gamma. The trust region is::

    max(||P_parallel' p||, ||P_perp' p||_2) <= radius,

with the infinity norm or the 2-norm in the first term. Both the model and this constraint
separate in the eigenbasis. So the subproblem splits into independent diagonal problems
in Euclidean balls: one for P_perp, and either one for each column of P_parallel (infinity
norm) or one for all of them (2-norm). ``solve_diagonal`` solves each.

The norms are those of Burdakov, Gong, Zikrin and Yuan, "On efficiently combining
limited-memory and trust-region techniques", Mathematical Programming Computation 9, 2017.
"""

from collections.abc import Iterator

import attrs
import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub._floats import length
from trsub.operators.spectrum import Spectrum, precision_of
from trsub.solvers.base import SpectralSolver, reason_region_is_not_a_ball
from trsub.solvers.obs import DiagonalProblem, solve_diagonal
from trsub.solvers.obs.solver import newton_report
from trsub.solvers.problem.operand import Operand
from trsub.solvers.safeguard import solve_in_eigenbasis
from trsub.solvers.solution import Case, Solution

# An eigenvector belongs to P_perp if its eigenvalue differs from gamma by at most this
# fraction of max(||B||, |gamma|).
_EQUAL_TO_GAMMA_FRACTION = 1e-12
# That fraction is raised to this number of machine epsilons, the rounding error of the
# eigenvalues, which is the larger of the two in single precision.
_EQUAL_TO_GAMMA_EPSILONS = 32


def _checked_norm(norm: object) -> str:
    if str(norm) not in ("inf", "2"):
        raise ValueError(f"norm is {norm!r}; pass 'inf' or '2'.")
    return str(norm)


@attrs.frozen
class ShapeChanging(SpectralSolver):
    r"""The global solution in a norm that is defined by the eigenvectors of B.

    Parameters
    ----------
    norm : {"inf", "2"}, default "inf"
        The region is :math:`\max(\|P_\parallel^T p\|, \|P_\perp^T p\|_2) \le`
        radius, with this norm in the first term.

    See Also
    --------
    OBS : The solution in the Euclidean ball.
    Spectrum : The eigenvectors that define the norm.

    Notes
    -----
    The norms are those of Burdakov, Gong, Zikrin and Yuan. The region contains
    the Euclidean ball, so the step may be longer than the radius, there is no
    single multiplier, and :func:`certify` does not apply.

    :math:`P_\perp` spans the whole eigenspace of gamma: the complement of the
    stored subspace, and every stored eigenvector whose eigenvalue is within
    ``1e-12 * max(||B||, |gamma|)`` of gamma (in float32, the factor is 4e-6). So
    this subspace depends on B and gamma only, not on how B is stored.
    :math:`P_\parallel` holds the other eigenvectors. Where one of their eigenvalues
    is repeated, the "inf" norm uses the eigenvectors that ``B.spectrum()`` gives.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.CompactMatrix(1.0, [[1.0], [0.0]], [[-3.0]])
    >>> trsub.ShapeChanging("inf").solve(B, [1.0, 5.0], 1.0).step
    array([-1., -1.])
    """

    array_api = True

    norm: str = attrs.field(default="inf", converter=_checked_norm)

    def find_step(self, B: Operand, g: Array, radius: float) -> Solution:
        """Return the global solution, which is computed in the eigenbasis of B."""
        return solve_in_eigenbasis(
            B, g, lambda spectrum: self._solve(spectrum, g, radius)
        )

    def _solve(
        self, spectrum: Spectrum, g: Array, radius: float
    ) -> tuple[Solution, Array]:
        """Return the solution, and its coordinates along the stored eigenvectors."""
        split = spectrum.split(g, "g")
        precision = precision_of(spectrum)
        # The last entry stands for the complement of the stored subspace.
        values = np.append(spectrum.values, spectrum.gamma)
        a = np.append(split.inside, split.outside)
        step = np.zeros(len(a))
        value, iterations, message, on_boundary = 0.0, 0, "", False
        for group in _independent_groups(spectrum, values, self.norm, precision):
            gamma_last = group[-1] == len(spectrum.values)
            problem = DiagonalProblem(
                values[group], a[group], radius, gamma_last, 0.0, precision
            )
            diagonal = solve_diagonal(problem)
            step[group] = diagonal.step
            value += problem.value_at(diagonal.step)
            newton_steps, failure = newton_report(diagonal)
            iterations += newton_steps
            message = message or failure
            on_boundary |= diagonal.multiplier > 0 or length(diagonal.step) >= radius
        solution = Solution(
            split.combine(step[:-1], float(step[-1]), last=True),
            value,
            case=Case.BOUNDARY if on_boundary else Case.INTERIOR,
            converged=not message,
            iterations=iterations,
            message=message,
        )
        return solution, step[:-1]


def _independent_groups(
    spectrum: Spectrum, values: Array, norm: str, precision: float
) -> Iterator[NDArray[np.intp]]:
    """Return the indices into ``values`` of each nonempty independent problem.

    ``values`` holds the stored eigenvalues, followed by gamma.
    """
    size = float(np.abs(values).max())
    tolerance = max(_EQUAL_TO_GAMMA_FRACTION, _EQUAL_TO_GAMMA_EPSILONS * precision)
    is_parallel = np.abs(values - spectrum.gamma) > tolerance * size
    parallel = np.flatnonzero(is_parallel)
    groups = list(parallel[:, None]) if norm == "inf" else [parallel]
    perpendicular = np.flatnonzero(~is_parallel)
    groups.append(perpendicular if spectrum.gamma_multiplicity else perpendicular[:-1])
    return filter(len, groups)


@reason_region_is_not_a_ball.register
def _(solver: ShapeChanging) -> str | None:
    return "its region has a shape of its own"
