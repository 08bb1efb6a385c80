"""The interface between the trust-region loop and its model of f.

A model is the quadratic m(s) = f + g's + s'Bs/2 around the iterate, in the free
variables. Each model also defines the norm in which the trust region is a ball, and
all lengths here are in that norm.
"""

import abc
import math
from collections.abc import Callable
from typing import Any

import attrs

from trsub._checks import Array
from trsub.optimize.step.radius import Trial
from trsub.optimize.step.region import Iterate
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.dispatch import solve_with
from trsub.solvers.problem import arguments
from trsub.space import Vector
from trsub.storage.runs import RunRecord

# A clipped step must predict this fraction of the decrease that it would predict if it
# were not clipped. It is the constant of sufficient decrease in Lin and Moré's search.
_SUFFICIENT_DECREASE = 0.01
# After this number of halvings, the step is shorter than the rounding error of the first.
_MAX_HALVINGS = 60
# The value that a solver reports may differ from the true one by this fraction, which
# allows for single precision.
_VALUE_TOLERANCE = 1e-3
# If ||g|| * radius is below this, the decrease of a correct step may underflow to zero.
_UNDERFLOW = 1e-290


@attrs.define(eq=False)
class Step:
    """A trial step s from the iterate x."""

    point: Vector  # x + s
    length: float  # ||s||
    slope: float  # g's
    predicted: float  # the predicted decrease, m(0) - m(s)
    #: Whatever the model needs in :meth:`LocalModel.update` to learn from this step.
    detail: Any = None
    #: Whether the bounds have changed the step.
    clipped: bool = False


class LocalModel(abc.ABC):
    """A quadratic model of f around the iterate, in its free variables."""

    #: The typical sizes of the variables, if the user has fixed them.
    sizes: Vector | None = None

    @abc.abstractmethod
    def set_iterate(self, at: Iterate) -> None:
        """Take the gradient and the free variables of an iterate, and keep B."""

    def replace_iterate(self, at: Iterate) -> None:
        """Do as :meth:`set_iterate`, but cheaply enough to be called at every step."""
        self.set_iterate(at)

    @abc.abstractmethod
    def reset(self) -> None:
        """Discard what the steps have shown of the curvature."""

    @abc.abstractmethod
    def gradient_norm(self) -> float:
        """Return the norm of the free part of g that is dual to the model's norm."""

    @abc.abstractmethod
    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return the lengths of x and of a change by 1, from which to guess a radius."""

    def newton_step_length(self) -> float | None:
        """Return the length of ``B^-1 g`` if B is known and definite, and else None."""
        return None

    @abc.abstractmethod
    def compute_step(self, at: Iterate, radius: float) -> Step:
        """Return a step that stays in the trust region and within the bounds."""

    @abc.abstractmethod
    def update(
        self, step: Step, trial: Trial, old: Iterate, new: Iterate, is_above_noise: bool
    ) -> tuple[float, float]:
        """Update B from a trial with a finite gradient; move to ``new`` if accepted.

        ``is_above_noise`` says that f(old) - f(new) exceeds the noise and rounding in f.
        Returns s'y, and the factor by which lengths have grown if the norm has changed.
        """

    def take_sizes_from(self, x: Vector, least: float) -> bool:
        """Take |x| as the typical sizes of the variables, if the model learns those.

        No size becomes smaller than ``least`` times its present value. Returns whether
        the model learns the sizes.
        """
        return False

    def set_sizes(self, sizes: Vector) -> None:  # noqa: B027
        """Take typical sizes, up to a common factor, if the model learns its sizes.

        A size of 0 is unknown.
        """

    def pairs(self) -> tuple[Any, Any] | None:
        """Return recent steps and changes of the gradient as rows, if any are kept."""
        return None

    def add_pairs(self, S: Any, Y: Any, at: Iterate) -> None:
        """Take the iterate, and pairs that describe its Hessian, if pairs are kept."""
        self.set_iterate(at)

    def exact_subproblem(
        self, at: Iterate
    ) -> tuple[Callable[[Vector], Vector], Vector] | None:
        """Return the product with B, and g, if B is the user's own Hessian."""
        return None

    def inverse_from_factor(self, V: Array, scatter: Callable[[Array], Vector]) -> Any:
        """Return ``V'V`` in the type of the result's ``hess_inv``, if it has one.

        ``scatter`` converts rows with an entry for every variable to the run's space.
        """
        return None

    def negative_curvature_step(
        self, at: Iterate, path_length: float, tolerance: float
    ) -> Step | None:
        """Return a step along negative curvature, if the model knows the true Hessian.

        ``path_length`` is the total length of the steps so far. A predicted decrease
        below ``tolerance`` is too small for the values of f to confirm.
        """
        return None

    def solver_error(self, at: Iterate, radius: float) -> str | None:
        """Return a message if the user's subproblem solver gives a wrong answer."""
        return None

    @abc.abstractmethod
    def result_fields(self, last: bool) -> dict[str, Any]:
        """Return the model's fields of a result; copies, unless it is the ``last``."""

    @abc.abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return the settings that a resumed run must share with the saved one."""

    def adopt_settings(self, saved: dict[str, Any]) -> None:  # noqa: B027
        """Take from a saved run's :meth:`settings` those that the user has not given."""

    @abc.abstractmethod
    def save(self, record: RunRecord) -> None:
        """Write the state into a record."""

    @abc.abstractmethod
    def load(self, record: RunRecord, at: Iterate) -> None:
        """Restore the state that :meth:`save` wrote."""


def projected_search(
    clipped: Callable[[float], Step], length: float, slope: float, curvature: float
) -> Step:
    """Halve a step until its projection onto the box predicts a sufficient decrease.

    For a direction d with ``slope`` g'd and ``curvature`` d'Bd, ``clipped(t)`` returns
    the projection of the step t*d. The search starts from ``t = length``, and evaluates
    only the model, as in Lin and Moré, "Newton's method for large bound-constrained
    optimization problems", SIAM Journal on Optimization 9 (1999),
    doi:10.1137/S1052623498345075.
    """
    for _ in range(_MAX_HALVINGS):
        step = clipped(length)
        needed = -_SUFFICIENT_DECREASE * length * (slope + length * curvature / 2)
        if step.predicted >= needed:
            break
        length /= 2
    return step  # at the cap it predicts no decrease, which the loop treats as a stall


def check_solver_step(
    solver: SubproblemSolver, B: Any, g: Any, radius: float, comm: Any = None
) -> str | None:
    """Solve a subproblem, and return a message if a converged solution is wrong."""
    operand, flat, radius = arguments.checked(B, g, radius, comm)
    solution = solve_with(solver, B, g, radius, comm=comm)
    if not solution.converged:
        return None
    step, name = solution.step, type(solver).__name__
    remedy = "check it with trsub.testing.check_solver"
    slope = operand.dot(flat, step)
    value = slope + operand.dot(step, operand @ step) / 2
    allowed = _VALUE_TOLERANCE * abs(slope)
    if not math.isclose(solution.value, value, abs_tol=allowed, rel_tol=_VALUE_TOLERANCE):
        return (
            f"The solver {name} reports the value {solution.value:.6g}, but its step "
            f"has the value {value:.6g}; {remedy}."
        )
    if value > 0 or (value == 0 and operand.norm(flat) * radius > _UNDERFLOW):
        return f"The step of the solver {name} does not lower the model; {remedy}."
    return None
