"""The regularized subproblem for SSM, as a problem whose radius follows the step.

Each iteration of SSM minimizes the regularized model exactly in its subspace. The length
of that minimizer becomes the radius, and so the unit of length. The iterate x then solves
a trust-region subproblem in the subspace with ``||x|| = 1``, and SSM's residual, stopping
tests and search for negative curvature apply to it.
"""

import math

import attrs

from trsub._checks import Array
from trsub.solvers.matrix_free.problem import KrylovProblem
from trsub.solvers.matrix_free.ssm import SSM
from trsub.solvers.obs import DiagonalProblem, DiagonalSolution
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.unit_problem import Point
from trsub.solvers.regularized.diagonal import solve_regularized_diagonal
from trsub.solvers.regularized.term import Regularization

# A search for the radius with MoreSorensen takes about this number of factorizations.
_TYPICAL_FACTORIZATIONS = 20
# Few runs of SSM take less than this number of products.
_LEAST_PRODUCTS = 200


class FactoringIsCheaper(Exception):
    """Raised when SSM has cost as much as a search with MoreSorensen would."""


def factoring_is_cheaper(B: Operand) -> bool:
    """Tell whether a sparse B can be factored for less than SSM's expected cost."""
    elimination = B.elimination
    if elimination is None or elimination.is_dense:
        return False
    break_even = max(B.matvecs, _LEAST_PRODUCTS) / _TYPICAL_FACTORIZATIONS
    # ``cost`` computes an expensive fill-reducing ordering, so ``least_cost`` goes first.
    is_cheaper = break_even >= elimination.least_cost and break_even >= elimination.cost
    return is_cheaper and not elimination.refusal


class RegularizedProblem(KrylovProblem):
    """A :class:`KrylovProblem` whose radius is the length of the latest iterate."""

    def __init__(
        self, B: Operand, g: Array, radius: float, term: Regularization, solver: SSM
    ) -> None:
        super().__init__(B, g, radius, solver.tol, solver.seed, solver.max_matvecs)
        self._term = term
        self._given_g, self._given_g_norm = g, B.norm(g)

    @property
    def radius(self) -> float:
        """The length of the latest iterate, in the user's units."""
        return self._radius

    def times(self, v: Array) -> Array:
        """Return B v in the problem's units, or raise ``FactoringIsCheaper``."""
        if factoring_is_cheaper(self.B):
            raise FactoringIsCheaper
        return super().times(v)

    def minimize_in_eigenbasis(
        self, values: Array, coordinates: Array, size: float
    ) -> DiagonalSolution:
        """Return the regularized minimizer, after making its length the radius."""
        # The weight is in the user's units, so the small problem is solved in those.
        unit = self.unit
        values = values * unit
        coordinates = coordinates / (self.g_norm or 1.0) * self._given_g_norm
        accepted, trials = solve_regularized_diagonal(
            lambda radius: DiagonalProblem(values, coordinates, radius, size=size * unit),
            self._term,
        )
        trial = accepted or trials[-1]
        if trial.length == 0:
            return trial.found
        self._set_radius(trial.length)
        multiplier = self._term.multiplier_of_step(trial.length, trial.multiplier)
        step = trial.found.step / trial.length
        return attrs.evolve(trial.found, step=step, multiplier=multiplier / unit)

    def radial_curvature(self, sigma: float) -> float:
        """Return ``(power - 2) * sigma``, from the Hessian of the regularization term."""
        return (self._term.power - 2) * sigma

    def bound_on_minimizer(self, sigma: float) -> float:
        """Return the length for the highest multiplier that rounding allows."""
        highest = (sigma + self.eigenvalue_rounding) * self.unit
        return self._term.length(highest) / self._radius

    def decrease(self, point: Point) -> float:
        """Return the decrease of the regularized model at a stationary point."""
        return super().decrease(point) - point.multiplier / self._term.power

    def value_in_subspace(self, point: Point) -> float:
        """Return the regularized model's value, in the user's units."""
        return -self.decrease(point) * self.unit * self._radius * self._radius

    def curvature_tolerance(self, point: Point) -> float:
        """Return how far below zero an eigenvalue of ``B + sigma*I`` may lie.

        The step is not confined to the unit ball. So the eigenvalue must also be too
        small to make the minimizer much longer, or else be hidden by rounding.
        """
        # Raising sigma by this amount multiplies the length by at most exp(1/2).
        increase = point.multiplier * min(self._term.power - 2, 1.0) / 2
        for_length = increase + self.eigenvalue_rounding
        return min(super().curvature_tolerance(point), for_length)

    def _set_radius(self, radius: float) -> None:
        """Change the unit of length, and with it the scaled g."""
        self._radius = self._length_unit = radius
        self.g_norm = self._given_g_norm / radius / self.unit
        self.g = self._given_g / (self._given_g_norm or math.inf) * self.g_norm
