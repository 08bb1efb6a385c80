"""Least squares with a bound on ``||x||`` or on ``||A x - b||``, in a Krylov subspace.

For either bound, the solution satisfies ``(A'A + multiplier*I) x = A'b`` with some
multiplier >= 0. Golub-Kahan bidiagonalization builds a basis V of the Krylov subspace,
in which the problem becomes one with a small bidiagonal matrix B. The subspace grows
until the solution x = V y of that projected problem satisfies

    ||(A'A + multiplier*I) x - A'b|| <= tol * multiplier * ||x||,

or until it contains a least-squares solution. Several bounds share one subspace. The
*hardest* of them, which needs the largest subspace, is the one that regularizes least.

Cartis, Gould and Toint, "Trust-region and other regularisations of linear least-squares
problems", BIT Numerical Mathematics 49, 2009.
"""

import contextlib
import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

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

# The projected problem is solved again whenever B has grown by this fraction.
_GROWTH_BETWEEN_SOLVES = 0.08
# Two products for the dot test, one for A'b, and two for one step.
_LEAST_MATVECS = 5
# This number of steps is added after the tolerance is met. If the singular values decay
# quickly, they give several more correct digits.
_EXTRA_STEPS = 2
# Rounding errors have random directions, so their effect on x is taken to be this
# fraction of the worst case.
_FRACTION_OF_WORST_CASE = 0.25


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
    """Regularize ``A x = b`` by a bound on ``||x||``, or on ``||A x - b||``.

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
        The largest number of products with A and its adjoint together; at least 5.
    max_bytes : int, default 1e9
        The limit on the memory for the basis, on each rank. Vectors that do not fit are
        computed a second time, which takes more products.
    progress : {None, 'bar', 'table'}
        How to display the progress of a long run.

    Returns
    -------
    LeastSquaresSolution or list of LeastSquaresSolution
        For a sequence of bounds, a list in the same order. The sequence takes about as
        many products as its largest radius, or its smallest residual, would take alone.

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
    with ranks.raising_on_all_ranks():
        given = _checked_bounds(radius, residual)
        tol = _checks.fraction("tol", tol)
        max_matvecs = _checks.count("max_matvecs", max_matvecs, _LEAST_MATVECS)
        max_bytes = _checks.nonnegative_integer("max_bytes", max_bytes)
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
        golub_kahan = GolubKahan(
            system, max_bytes, max_matvecs, display.update_product_count
        )
        values = given.reshape(-1)
        hardest_first = np.argsort(values if on_residual else -values)
        bounds = [Bound.of(float(v), on_residual, system) for v in values[hardest_first]]
        found = _Run(system, golub_kahan, display, tol).solve(bounds) if bounds else []
    solutions = [found[position] for position in np.argsort(hardest_first)]
    return solutions if given.ndim else solutions[0]


def _checked_bounds(radius: ArrayLike | None, residual: ArrayLike | None) -> Array:
    """Return whichever argument was given, as a nonnegative number or vector."""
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
    """The stages of one call of :func:`solve_least_squares`, in the scaled problem."""

    system: System
    golub_kahan: GolubKahan
    display: Progress
    tol: float

    def solve(self, bounds: list[Bound]) -> list[LeastSquaresSolution]:
        """Return the solution for each of the bounds, which are sorted hardest first."""
        self._solve_projected(bounds[:1])
        self.golub_kahan.advance(_EXTRA_STEPS)
        projections = self._solve_projected(bounds)
        self.display.show(bounds[0], projections[0])

        B = Bidiagonal(self.golub_kahan.entries)  # before a second pass changes them
        steps, converged = self._form_steps(projections)
        solutions = []
        for i, (bound, projected) in enumerate(zip(bounds, projections, strict=True)):
            if converged[i]:
                message = self._failure_despite_convergence(B, bound, projected)
            else:
                message = self._out_of_products_message(bound, projected)
            solutions.append(self._unscaled_solution(bound, projected, steps[i], message))
        return solutions

    def _solve_projected(self, bounds: list[Bound]) -> list[ProjectedSolution]:
        """Return the projected solution for each bound.

        The subspace is extended until all of them meet ``tol``, or it cannot grow.
        """
        golub_kahan = self.golub_kahan
        first_multiplier = 0.0
        while True:
            B = Bidiagonal(golub_kahan.entries)
            projections: list[ProjectedSolution] = []
            for bound in bounds:
                guess = projections[-1].multiplier if projections else first_multiplier
                projected = B.solve(bound, guess)
                projections.append(projected)
                if projected.error_bound > self.tol and golub_kahan.can_advance:
                    self.display.show(bound, projected)
                    break
            else:
                return projections
            first_multiplier = projections[0].multiplier
            golub_kahan.advance(1 + int(_GROWTH_BETWEEN_SOLVES * golub_kahan.steps))

    def _form_steps(
        self, projections: list[ProjectedSolution]
    ) -> tuple[Array, NDArray[np.bool_]]:
        """Return x = V y for each projected solution, and whether each has converged."""
        golub_kahan = self.golub_kahan
        converged = np.array(
            [p.error_bound <= self.tol or golub_kahan.is_complete for p in projections]
        )
        if golub_kahan.basis_is_stored:
            return golub_kahan.expand(np.array([p.y for p in projections])), converged
        multipliers = np.array([p.multiplier for p in projections])
        gradient_tolerances = self.tol * multipliers * [p.norm for p in projections]
        # A solution that has already failed must not prolong the second pass.
        gradient_tolerances[~converged] = math.inf
        steps, converged_again = golub_kahan.solve_by_second_pass(
            np.sqrt(multipliers), gradient_tolerances
        )
        return steps, converged & converged_again

    def _unscaled_solution(
        self, bound: Bound, projected: ProjectedSolution, x: Array, message: str
    ) -> LeastSquaresSolution:
        """Return the result for the scaled step x, in the user's units and shape."""
        system = self.system
        x_norm = system.x_space.norm(x)
        # If V is not quite orthogonal, x may be slightly longer than y, and so be outside
        # the radius.
        norm = x_norm if bound.on_residual else min(x_norm, bound.size)
        return LeastSquaresSolution(
            step=system.restore(x * (norm / (x_norm or 1) * bound.step_unit)),
            multiplier=bound.unscaled_multiplier(projected.multiplier, system),
            step_norm=norm * bound.step_unit,
            residual_norm=projected.residual_norm * system.b_unit,
            converged=not message,
            matvecs=system.matvecs,
            message=message,
        )

    def _out_of_products_message(self, bound: Bound, projected: ProjectedSolution) -> str:
        """Return the message for a solution that ``max_matvecs`` has cut short."""
        if projected.multiplier != 0:
            error = projected.error_bound
            state = f"The error of the step is only known to be under {error:.1e}"
        elif bound.on_residual:
            least = projected.residual_norm * self.system.b_unit
            state = f"The residual is not reached; the least so far is {least:.6g}"
        else:
            state = "Neither the radius nor the least-squares solution is reached"
        return (
            f"Stopped at max_matvecs. {state}. Raise max_matvecs, or pass a "
            f"{_easier_bound(bound)}."
        )

    def _failure_despite_convergence(
        self, B: Bidiagonal, bound: Bound, projected: ProjectedSolution
    ) -> str:
        """Return the message for a failure that more products cannot cure, or else "".

        The bound on the residual may be infeasible, or rounding errors may exceed tol.
        """
        precision, A_norm = self.system.precision, self.golub_kahan.A_norm
        rounding = RANK_MARGIN * precision * (1 + A_norm * projected.norm)
        is_least_squares = projected.multiplier == 0
        exceeds_bound = projected.residual_norm > bound.size + rounding
        if bound.on_residual and is_least_squares and exceeds_bound:
            least = projected.residual_norm * self.system.b_unit
            return (
                f"The residual cannot be reached: no x has one under {least:.6g}, that "
                "of this least-squares solution. Pass a larger residual."
            )
        if projected.norm == 0:
            return ""
        error = self._error_from_rounding(B, projected)
        if bound.on_residual:
            error = max(error, self._error_from_residual_norm(B, bound, projected))
        if error <= self.tol:
            return ""
        return (
            f"A is so ill conditioned that errors of {precision:.0e} in its products "
            f"may change the step by {error:.0e} of its norm. Pass a "
            f"{_easier_bound(bound)} to regularize more, or a larger tol."
        )

    def _error_from_rounding(self, B: Bidiagonal, projected: ProjectedSolution) -> float:
        """Estimate the relative error of x that is due to errors in the products.

        Let c be the lowest eigenvalue of ``B'B + multiplier*I``, and r the residual. To
        first order, an error E in A changes x by at most
        ``||E|| (||r|| + sqrt(c) ||x||) / c``.
        """
        precision, A_norm = self.system.precision, self.golub_kahan.A_norm
        x_norm, residual_norm = projected.norm, projected.residual_norm
        c = B.lowest_eigenvalue(projected.multiplier)
        worst_case = precision * A_norm * (residual_norm + math.sqrt(c) * x_norm)
        # The test for a least-squares solution takes a gradient up to this size for zero.
        # The gradient that it has neglected is an error too.
        negligible_gradient = RANK_MARGIN * precision * A_norm * residual_norm
        neglected = min(projected.gradient_norm, negligible_gradient)
        error = max(neglected, _FRACTION_OF_WORST_CASE * worst_case) / c
        # If b is nearly orthogonal to the range of A, x is nearly zero. Its error is then
        # compared with ||b|| / ||A|| instead.
        return error / max(x_norm, 1 / A_norm)

    def _error_from_residual_norm(
        self, B: Bidiagonal, bound: Bound, projected: ProjectedSolution
    ) -> float:
        """Estimate the relative error of x that is due to the error of the multiplier.

        An error E in A changes the residual norm by up to ``||E|| ||x||``, as if the
        bound had moved. Near the least residual, the norm hardly depends on the
        multiplier, so this may change x far more than E does at a fixed multiplier.
        """
        A_norm = self.golub_kahan.A_norm
        change = self.system.precision * A_norm * projected.norm
        size = max(bound.size, projected.residual_norm) + _FRACTION_OF_WORST_CASE * change
        moved = B.solve(attrs.evolve(bound, size=size), projected.multiplier)
        return float(np.linalg.norm(moved.y - projected.y)) / max(
            projected.norm, 1 / A_norm
        )


def _easier_bound(bound: Bound) -> str:
    """Return the words for a bound of the same kind that regularizes more."""
    return "larger residual" if bound.on_residual else "smaller radius"
