"""Least squares with a bound, in a growing Krylov space.

Cartis, Gould and Toint, "Trust-region and other regularisations of linear least-squares
problems", BIT Numerical Mathematics 49, 2009.
"""

import contextlib
import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from trsub import _checks
from trsub._checks import Array
from trsub.solvers.least_squares.bidiagonal import Bidiagonal, ProjectedSolution
from trsub.solvers.least_squares.bound import Bound
from trsub.solvers.least_squares.golub_kahan import RANK_MARGIN, GolubKahan
from trsub.solvers.least_squares.progress import Progress
from trsub.solvers.least_squares.solution import LeastSquaresSolution
from trsub.solvers.least_squares.system import System
from trsub.space import Ranks
from trsub.space.ranks import fingerprint

# The small problem is solved each time that B has grown by this share.
_GROWTH = 0.08
# The dot test, A'b and one step.
_LEAST_MATVECS = 5
# Where the singular values fall quickly, so many more steps gain several digits.
_EXTRA_STEPS = 2
# Rounding errors have random directions, and do at most this share of their worst.
_TYPICAL_SHARE = 0.25


def solve_least_squares(
    A: Any,
    b: Any,
    radius: ArrayLike | None = None,
    *,
    residual: ArrayLike | None = None,
    tol: float = 1e-4,
    max_matvecs: int = 100_000,
    max_bytes: int = 10**9,
    progress: str | None = None,
) -> LeastSquaresSolution | list[LeastSquaresSolution]:
    """Regularise ``A x = b`` by a bound on ``||x||``, or on ``||A x - b||``.

    Only products with A and its adjoint are used. See :doc:`/least_squares`.

    Parameters
    ----------
    A : matrix or operator
        Of any shape and rank, real or complex: a dense or sparse matrix, a SciPy or
        PyLops operator, or a pylops-mpi ``MPILinearOperator``.
    b : array_like or DistributedArray
        The data, flat or in the shape ``A.dimsd``.
    radius : float or sequence of float, optional
        Minimize ``||A x - b||`` subject to ``||x|| <= radius``. Of several minimizers,
        the shortest is returned.
    residual : float or sequence of float, optional
        Instead, minimize ``||x||`` subject to ``||A x - b|| <= residual``. With the
        norm of the noise in b, this is the discrepancy principle.
    tol : float, default 1e-4
        The error of the step, relative to its norm.
    max_matvecs : int, default 100000
        The most products with A and its adjoint together; at least 5.
    max_bytes : int, default 1e9
        The most memory for the basis, on each rank. Vectors that do not fit are made a
        second time, which takes more products.
    progress : {None, 'bar', 'table'}
        How to show a long run.

    Returns
    -------
    LeastSquaresSolution or list of LeastSquaresSolution
        A list for a sequence, in its order. It takes the products of its hardest member.

    Raises
    ------
    ValueError
        If A's adjoint fails the dot test, or b or a product holds NaN or inf.

    Examples
    --------
    >>> import trsub
    >>> A, b = [[1, 0], [0, 1], [0, 0]], [3, 4, 12]
    >>> found = trsub.solve_least_squares(A, b, radius=1)
    >>> found.step, round(found.multiplier, 9)
    (array([0.6, 0.8]), 4.0)
    >>> trsub.solve_least_squares(A, b, residual=10).message
    'The residual cannot be reached: no x has one under 12, ...'
    """
    ranks = Ranks(getattr(A, "base_comm", None))
    with ranks.together():
        given = _checked_bounds(radius, residual)
        tol = _checks.fraction("tol", tol)
        max_matvecs = _checks.count("max_matvecs", max_matvecs, _LEAST_MATVECS)
        max_bytes = _checks.natural("max_bytes", max_bytes)
        if progress not in (None, "bar", "table"):
            raise ValueError(f"progress is {progress!r}; pass None, 'bar' or 'table'.")
    on_residual = radius is None
    ranks.expect_equal(
        bounds=fingerprint([on_residual, *given.flat]),
        tol=tol,
        max_matvecs=max_matvecs,
        max_bytes=max_bytes,
    )
    system = System(A, b, ranks)
    with contextlib.closing(Progress(progress, system)) as display:
        process = GolubKahan(system, max_bytes, max_matvecs, display.tick)
        values = given.reshape(-1)
        hardest_first = np.argsort(values if on_residual else -values)
        bounds = [Bound.of(float(v), on_residual, system) for v in values[hardest_first]]
        found = _Run(system, process, display, tol).solve(bounds) if bounds else []
    solutions = [found[place] for place in np.argsort(hardest_first)]
    return solutions if given.ndim else solutions[0]


def _checked_bounds(radius: ArrayLike | None, residual: ArrayLike | None) -> Array:
    if (radius is None) == (residual is None):
        raise TypeError(
            "Pass exactly one of radius, to bound ||x||, and residual, to bound "
            "||A x - b||."
        )
    name, value = ("residual", residual) if radius is None else ("radius", radius)
    bounds = _checks.real_array(name, value).astype(np.float64)
    if bounds.ndim > 1:
        raise ValueError(f"{name} has shape {bounds.shape}; pass a number or a sequence.")
    for bound in bounds.flat:
        _checks.nonnegative(name, bound)
    return bounds


@attrs.frozen
class _Run:
    """The stages of one call, in the units of the system."""

    system: System
    process: GolubKahan
    display: Progress
    tol: float

    def solve(self, bounds: list[Bound]) -> list[LeastSquaresSolution]:
        """Return the solutions for bounds of which the first is the hardest."""
        process, system = self.process, self.system
        self._fits(bounds[:1])
        process.advance(_EXTRA_STEPS)
        fits = self._fits(bounds)
        self.display.show(bounds[0], fits[0])
        B = Bidiagonal(process.entries)
        is_done = np.array([fit.error <= self.tol or process.is_complete for fit in fits])
        if process.has_basis:
            steps = process.combined(np.array([fit.y for fit in fits]))
        else:
            multipliers = np.array([fit.multiplier for fit in fits])
            gradients = self.tol * multipliers * [fit.norm for fit in fits]
            gradients[~is_done] = math.inf
            steps, is_reached = process.damped_steps(np.sqrt(multipliers), gradients)
            is_done &= is_reached
        solutions = []
        for bound, fit, x, done in zip(bounds, fits, steps, is_done, strict=True):
            message = self._shortfall(B, bound, fit) if done else self._limit(bound, fit)
            length = system.model.norm(x)
            # Where V is not quite orthogonal, x may be a little longer than y.
            norm = length if bound.on_residual else min(length, bound.size)
            solution = LeastSquaresSolution(
                step=system.restore(x * (norm / (length or 1) * bound.step_unit)),
                multiplier=bound.multiplier(fit.multiplier, system),
                step_norm=norm * bound.step_unit,
                residual_norm=fit.residual * system.b_unit,
                converged=not message,
                matvecs=system.matvecs,
                message=message,
            )
            solutions.append(solution)
        return solutions

    def _fits(self, bounds: list[Bound]) -> list[ProjectedSolution]:
        """Extend the bidiagonalisation until it serves every bound, or can no more."""
        process, guess = self.process, 0.0
        while True:
            B, fits = Bidiagonal(process.entries), list[ProjectedSolution]()
            for bound in bounds:
                fits.append(B.fit(bound, fits[-1].multiplier if fits else guess))
                if fits[-1].error > self.tol and process.can_advance:
                    self.display.show(bound, fits[-1])
                    break
            else:
                return fits
            guess = fits[0].multiplier
            process.advance(1 + int(_GROWTH * process.steps))

    def _limit(self, bound: Bound, fit: ProjectedSolution) -> str:
        """Return the message for a run that is out of products."""
        name = "residual" if bound.on_residual else "radius"
        state = f"The error of the step is only known to be under {fit.error:.1e}"
        if fit.multiplier == 0 and bound.on_residual:
            least = fit.residual * self.system.b_unit
            state = f"The residual is not reached; the least so far is {least:.6g}"
        elif fit.multiplier == 0:
            state = "The radius is not reached, nor the least-squares solution"
        easier = "larger" if bound.on_residual else "smaller"
        return f"Stopped at max_matvecs. {state}. Raise it, or pass a {easier} {name}."

    def _shortfall(self, B: Bidiagonal, bound: Bound, fit: ProjectedSolution) -> str:
        """Return what is wrong with a fit that more products would not improve."""
        precision, norm = self.system.precision, self.process.norm
        rounding = RANK_MARGIN * precision * (1 + norm * fit.norm)
        is_short = fit.multiplier == 0 and fit.residual > bound.size + rounding
        if bound.on_residual and is_short:
            return (
                "The residual cannot be reached: no x has one under "
                f"{fit.residual * self.system.b_unit:.6g}, that of this least-squares "
                "solution. Pass a larger residual."
            )
        if fit.norm == 0:
            return ""
        # First-order perturbation theory, as for any least-squares problem.
        curvature = B.least_curvature(fit.multiplier)
        noise = precision * norm * (fit.residual + math.sqrt(curvature) * fit.norm)
        # What the test of the rank let pass counts too.
        ignored = min(fit.gradient, RANK_MARGIN * precision * norm * fit.residual)
        error = max(ignored, _TYPICAL_SHARE * noise) / curvature
        # If b is all but orthogonal to the range, x is no measure of its own error.
        error /= max(fit.norm, 1 / norm)
        if error <= self.tol:
            return ""
        easier = "larger residual" if bound.on_residual else "smaller radius"
        return (
            f"A is so ill conditioned that errors of {precision:.0e} in its products "
            f"may change the step by {error:.0e} of its norm. Pass a {easier} to "
            "regularise more, or a larger tol."
        )
