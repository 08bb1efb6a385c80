"""The trust-region step of any quasi-Newton type, from the Gram matrix of its pairs.

The matrix B is gamma*I outside the span of the pairs. So the solution of

    minimize g'p + p'Bp/2    subject to    ||p|| <= radius

can be sought in the span of g and the pairs, which are the rows of ``memory.py``. It is
returned as the weights of a linear combination of the rows, and no n-vector is read.

:class:`StepFormula` is the general method. It expresses the rows in an orthonormal basis,
builds B in those coordinates, and calls a subproblem solver.

:class:`ClosedForm` is a faster method for positive definite B. For shifts from 0 upward,
it solves ``(B/gamma + shift*I) w = rows[0]`` by the compact form of B. The step is
``p = -(gradient_unit / gamma) * w``, so it is on the boundary if ||w|| equals
``bound = radius * gamma / gradient_unit``. While ||w|| is much larger than that,

    shift += (||w|| / bound - 1) * w'w / w'(B/gamma + shift*I)^-1 w.

This is the Newton iteration of Moré and Sorensen, "Computing a trust region step", SIAM
Journal on Scientific and Statistical Computing 4 (1983), doi:10.1137/0904038.
"""

import abc
import math
from collections.abc import Callable

import attrs
import numpy as np

from trsub._checks import Array
from trsub._floats import length
from trsub.operators.compact import operator_from_core
from trsub.operators.lbfgs import LBFGS
from trsub.operators.lsr1 import LSR1
from trsub.operators.quasi_newton import CompactQuasiNewton, recursion_of
from trsub.optimize.models.limited_memory.memory import PairMemory
from trsub.optimize.step.local_model import check_solver_step
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.obs import OBS
from trsub.storage.runs import RunRecord
from trsub.updates.compact_forms import BlockBFGS, Form, bfgs_form, sr1_form
from trsub.updates.gamma import MIN_COSINE, FixedGamma, LatestGamma, SafeGamma
from trsub.updates.pairs import Coordinates, Pairs
from trsub.updates.window import Recursion, Window

# A step of up to this multiple of the radius is simply shortened to the radius. With
# t = 1/1.25, it keeps at least 2t - t^2 = 96% of the optimal decrease.
_MAX_LENGTH_OVER_RADIUS = 1.25
# After this number of shifts, a closed form leaves the step to the general method.
_MAX_SHIFTS = 30


@attrs.define(eq=False)
class Direction:
    """The step ``length * d``, for the unit vector ``d = weights @ rows``."""

    weights: Array
    length: float
    slope: float  # g'd
    curvature: float  # d'Bd
    #: The gamma of the matrix B that gave the step.
    gamma: float
    #: False if the step was shortened by more than ``_MAX_LENGTH_OVER_RADIUS``.
    is_nearly_optimal: bool = True


class StepFormula:
    """Runs a type's own update and a subproblem solver on the coordinates of the pairs.

    The argument ``gamma`` of each method is the present one. It applies unless the type's
    gamma rule chooses another. The methods from :meth:`record_prediction` to :meth:`load`
    do nothing here; they let a subclass learn from the trials.
    """

    def __init__(self, recursion: Recursion, solver: SubproblemSolver | None) -> None:
        self.recursion, self.solver = recursion, solver or OBS()
        self._is_users_solver = solver is not None

    def usable_pairs(self, pairs: Pairs) -> Pairs:
        """Return the pairs whose steps are not negligible in the free variables."""
        return pairs.subset(pairs.gram[pairs.step_rows, pairs.step_rows] > pairs.rounding)

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Return the solver's solution of the trust-region subproblem."""
        coordinates, window = self._in_coordinates(pairs, gamma)
        B = operator_from_core(window.gamma, window.core)
        solution = self.solver.solve(B, coordinates.g, radius)
        norm = length(solution.step)
        d = solution.step / (norm or 1.0)
        slope = float(coordinates.g @ d)
        curvature = 2 * (solution.value / norm - slope) / norm if norm else 0.0
        return Direction(coordinates.weights(d), norm, slope, curvature, window.gamma)

    def curvature(self, pairs: Pairs, gamma: float, products: Array, vv: float) -> float:
        """Return v'Bv, given the inner products of v with the rows, and v'v."""
        coordinates, window = self._in_coordinates(pairs, gamma)
        in_span = coordinates.project(products)
        outside_squared = max(vv - float(in_span @ in_span), 0.0)
        return float(in_span @ window.times(in_span)) + window.gamma * outside_squared

    def admits(self, memory: PairMemory, factor: float, gamma: float) -> bool:
        """Tell whether the type's update accepts the spare pair, with this factor."""
        coordinates = memory.pairs(factor).coordinates()
        S, Y = coordinates.S, coordinates.Y
        window = self.recursion.assemble(S[:, :-1], Y[:, :-1], gamma)
        return self.recursion.try_update(window, S[:, -1], Y[:, -1]) is not None

    def newton_step_length(self, pairs: Pairs, gamma: float) -> float | None:
        """Return ``||B^-1 g||`` if B is positive definite, and else None."""
        coordinates, window = self._in_coordinates(pairs, gamma)
        values, vectors = np.linalg.eigh(window.core)
        values += window.gamma
        return length(coordinates.g @ vectors / values) if np.all(values > 0) else None

    def solver_error(self, pairs: Pairs, gamma: float, radius: float) -> str | None:
        """Return a message if the user's subproblem solver gives a wrong answer."""
        if not self._is_users_solver:
            return None
        coordinates, window = self._in_coordinates(pairs, gamma)
        B = operator_from_core(window.gamma, window.core)
        return check_solver_step(self.solver, B, coordinates.g, radius)

    def record_prediction(
        self, pairs: Pairs, gamma: float, products: Array, vv: float, vBv: float
    ) -> None:
        """Record the predicted curvature v'Bv, where v is the row of the trial step.

        ``products`` holds the inner products of v with the rows.
        """

    def record_actual_curvature(self, sy: float) -> None:
        """Record s'y of the trial's pair, scaled so that s is the step's row."""

    def correct_gamma(
        self, memory: PairMemory, gamma: float, sy: float, is_above_noise: bool
    ) -> None:
        """Adjust gamma, after the trial's pair has become the newest.

        ``sy`` is as in :meth:`record_actual_curvature`, but 0 if the step was rejected.
        """

    def final_combination(self) -> Callable[[Array], Array] | None:
        """Return a function from S'Y to the combinations of the pairs for the result.

        None means that the result gets the pairs as they are.
        """
        return None

    def save(self, record: RunRecord) -> None:
        """Write what was learned from the trials, if anything."""

    def load(self, record: RunRecord) -> None:
        """Restore the state that :meth:`save` wrote."""

    def _in_coordinates(self, pairs: Pairs, gamma: float) -> tuple[Coordinates, Window]:
        """Return g and the pairs in an orthonormal basis, and B in the same basis."""
        coordinates = pairs.coordinates()
        return coordinates, self.recursion.assemble(coordinates.S, coordinates.Y, gamma)


class ClosedForm(StepFormula, abc.ABC):
    """Solves the subproblem without an eigendecomposition, for positive definite B.

    If rounding makes the closed form fail, the general method is used instead.
    """

    @abc.abstractmethod
    def compact_form(self, pairs: Pairs, gamma: float) -> tuple[float, Form] | None:
        """Return gamma and the compact form of B/gamma, or None if no pair is in use."""

    def usable_pairs(self, pairs: Pairs) -> Pairs:
        """Return the pairs with positive curvature in the free variables."""
        return pairs.with_positive_curvature()

    def admits(self, memory: PairMemory, factor: float, gamma: float) -> bool:
        """Tell whether the spare pair has ``s'y > MIN_COSINE * ||s|| * ||y|| > 0``."""
        entry, s_row, y_row = memory.gram.item, memory.spare_row, memory.spare_row + 1
        least_squared = MIN_COSINE**2 * entry(s_row, s_row) * entry(y_row, y_row)
        sy = entry(s_row, y_row)
        return sy > 0 and sy * sy > least_squared > 0

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Return a step with at least 96% of the optimal decrease."""
        gram = pairs.gram
        gamma_and_form = self.compact_form(pairs, gamma)
        if gamma_and_form is None:  # B is gamma*I, so w is row 0
            weights = np.zeros(len(gram))
            weights[0] = 1.0
            step = _shortened_step(pairs, weights, gram[0], gamma, 0.0, radius)
            return step or super().direction(pairs, gamma, radius)
        gamma, form = gamma_and_form
        bound = radius * (gamma / pairs.gradient_unit)
        shift = 0.0
        for _ in range(_MAX_SHIFTS):
            weights = form.solve(shift, gram)
            products = gram.dot(weights)
            ww = float(weights.dot(products))
            if not (ww > 0 and bound > 0):
                break
            length_over_radius = math.sqrt(ww) / bound
            if length_over_radius <= _MAX_LENGTH_OVER_RADIUS:
                step = _shortened_step(pairs, weights, products, gamma, shift, radius)
                return step or super().direction(pairs, gamma, radius)
            inverse_curvature = form.inverse_curvature(weights, products)
            if not inverse_curvature > 0:
                break
            shift += (length_over_radius - 1) * ww / inverse_curvature
        return super().direction(pairs, gamma, radius)

    def curvature(self, pairs: Pairs, gamma: float, products: Array, vv: float) -> float:
        """Return v'Bv, given the inner products of v with the rows, and v'v."""
        gamma_and_form = self.compact_form(pairs, gamma)
        if gamma_and_form is None:
            return gamma * vv
        chosen_gamma, form = gamma_and_form
        curvature = chosen_gamma * form.curvature(products, vv)
        if 0 <= curvature < math.inf:
            return curvature
        return super().curvature(pairs, gamma, products, vv)


class ClosedBFGS(ClosedForm):
    """L-BFGS with :class:`LatestGamma` or :class:`FixedGamma`."""

    def compact_form(self, pairs: Pairs, gamma: float) -> tuple[float, Form] | None:
        """Return gamma and the compact form of B/gamma, or None without pairs."""
        if len(pairs) == 0:
            return None
        gamma = self._choose_gamma(pairs, gamma)
        return gamma, bfgs_form(pairs, gamma)

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Try the Newton step first, which is the usual one and the cheapest."""
        if len(pairs.step_rows):
            gamma = self._choose_gamma(pairs, gamma)
            weights = BlockBFGS(pairs, gamma).solve(0.0, pairs.gram)
            products = pairs.gram.dot(weights)
            step = _shortened_step(pairs, weights, products, gamma, 0.0, radius)
            if step is not None and step.is_nearly_optimal:
                return step
        return super().direction(pairs, gamma, radius)

    def _choose_gamma(self, pairs: Pairs, gamma: float) -> float:
        """Return y'y/s'y of the newest pair, or ``gamma`` if that is fixed."""
        if type(self.recursion.rule) is FixedGamma:
            return gamma
        return pairs.latest_gamma() or gamma


class ClosedSR1(ClosedForm):
    """L-SR1 with :class:`SafeGamma`, which makes B positive definite."""

    def compact_form(self, pairs: Pairs, gamma: float) -> tuple[float, Form] | None:
        """Return gamma and the compact form of B/gamma, or None if no pair is in use."""
        rule = self.recursion.rule
        assert isinstance(rule, SafeGamma)
        return sr1_form(pairs, rule) if len(pairs) else None


def _shortened_step(
    pairs: Pairs,
    weights: Array,
    products: Array,
    gamma: float,
    shift: float,
    radius: float,
) -> Direction | None:
    """Return the step ``-(gradient_unit / gamma) * w``, shortened to the radius.

    The vector ``w = weights @ rows`` solves ``(B/gamma + shift*I) w = rows[0]``, and
    ``products`` holds its inner products with the rows. ``weights`` is overwritten.
    Returns None if rounding has left no descent direction of finite length.
    """
    ww, gw = float(weights.dot(products)), products.item(0)
    if not (0 < ww < math.inf and gw > 0):
        return None
    w_norm, unit = math.sqrt(ww), pairs.gradient_unit
    full_length = w_norm * (unit / gamma)
    weights /= -w_norm
    slope = -gw / w_norm * unit
    curvature = (gw / ww - shift) * gamma
    is_nearly_optimal = full_length <= _MAX_LENGTH_OVER_RADIUS * radius
    return Direction(
        weights, min(full_length, radius), slope, curvature, gamma, is_nearly_optimal
    )


def formula_for(B: CompactQuasiNewton, solver: SubproblemSolver | None) -> StepFormula:
    """Return a closed form for B, or the general formula if B has none.

    The general formula is also used if a closed form would bypass the user's code: a
    solver, a gamma rule, or an overridden method of B.
    """
    recursion = recursion_of(B)
    rule = type(recursion.rule)
    if solver is None and _has_hooks_of(B, LBFGS) and rule in (LatestGamma, FixedGamma):
        return ClosedBFGS(recursion, None)
    if solver is None and _has_hooks_of(B, LSR1) and rule is SafeGamma:
        return ClosedSR1(recursion, None)
    return StepFormula(recursion, solver)


def _has_hooks_of(B: CompactQuasiNewton, kind: type[CompactQuasiNewton]) -> bool:
    """Tell whether B's methods ``admits`` and ``correction`` are those of ``kind``."""
    return all(
        getattr(getattr(B, hook), "__func__", None) is getattr(kind, hook)
        for hook in ("admits", "correction")
    )
