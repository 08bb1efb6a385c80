"""From the Gram matrix of the pairs to a step, for any quasi-Newton type."""

import abc
import math
from collections.abc import Callable

import attrs
import numpy as np

from trsub._checks import Array
from trsub._floats import length
from trsub.operators.compact import small_operator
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

# A step that is shortened by this factor keeps 96% of the best decrease or more.
_MOST_SHORTENING = 1.25
_MAX_SHIFTS = 30


@attrs.define(eq=False)
class Direction:
    """A step, as a length and a unit vector d that is a combination of the rows."""

    weights: Array
    length: float
    slope: float  # g'd
    curvature: float  # d'Bd
    gamma: float
    is_nearly_best: bool = True


class StepFormula:
    """Runs a type's own hooks and a solver on the coordinates of the pairs."""

    def __init__(self, recursion: Recursion, solver: SubproblemSolver | None) -> None:
        self.recursion, self.solver = recursion, solver or OBS()
        self._is_users_solver = solver is not None

    def usable(self, pairs: Pairs) -> Pairs:
        """Return the pairs that still say something once some variables are held."""
        return pairs.subset(pairs.gram[pairs.steps, pairs.steps] > pairs.rounding)

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Solve the subproblem; ``gamma`` stands if the rule does not choose one."""
        short, window = self._window(pairs, gamma)
        B = small_operator(window.gamma, window.core)
        solution = self.solver.solve(B, short.g, radius)
        size = length(solution.step)
        d = solution.step / (size or 1.0)
        slope = float(short.g @ d)
        curvature = 2 * (solution.value / size - slope) / size if size else 0.0
        return Direction(short.weights(d), size, slope, curvature, window.gamma)

    def curvature(
        self, pairs: Pairs, gamma: float, products: Array, squares: float
    ) -> float:
        """Return v'Bv, given the products of v with the rows and with itself."""
        short, window = self._window(pairs, gamma)
        inside = short.project(products)
        outside = max(squares - float(inside @ inside), 0.0)
        return float(inside @ window.times(inside)) + window.gamma * outside

    def admits(self, memory: PairMemory, factor: float, gamma: float) -> bool:
        """Tell whether the spare pair, with this factor, may join the others."""
        short = memory.pairs(factor).coordinates()
        S, Y = short.S, short.Y
        window = self.recursion.assemble(S[:, :-1], Y[:, :-1], gamma)
        return self.recursion.offer(window, S[:, -1], Y[:, -1]) is not None

    def newton_length(self, pairs: Pairs, gamma: float) -> float | None:
        """Return the length of the model's minimizer, if B is positive definite."""
        short, window = self._window(pairs, gamma)
        values, vectors = np.linalg.eigh(window.core)
        values += window.gamma
        return length(short.g @ vectors / values) if np.all(values > 0) else None

    def fault(self, pairs: Pairs, gamma: float, radius: float) -> str | None:
        """Return what is wrong with the answer of a user's solver, if anything is."""
        if not self._is_users_solver:
            return None
        short, window = self._window(pairs, gamma)
        B = small_operator(window.gamma, window.core)
        return check_solver_step(self.solver, B, short.g, radius)

    def expect(
        self, pairs: Pairs, gamma: float, products: Array, squares: float, own: float
    ) -> None:
        """Hear of the step v that will be tried, for which v'Bv is ``own``."""

    def score(self, actual: float) -> None:
        """Hear of the ``actual`` curvature along v."""

    def correct(
        self, memory: PairMemory, gamma: float, actual: float, is_above_noise: bool
    ) -> None:
        """Hear that v's pair is now the newest; ``actual`` is 0 if v was rejected."""

    def final_mix(self) -> Callable[[Array], Array] | None:
        """Return how to combine the pairs for the result, given S'Y; None for not."""
        return None

    def save(self, record: RunRecord) -> None:
        """Write what was learnt from the trials, if anything."""

    def load(self, record: RunRecord) -> None:
        """Take it back."""

    def _window(self, pairs: Pairs, gamma: float) -> tuple[Coordinates, Window]:
        short = pairs.coordinates()
        return short, self.recursion.assemble(short.S, short.Y, gamma)


class ClosedForm(StepFormula, abc.ABC):
    """A type that stays positive definite, solved without an eigenproblem.

    A Newton step that is too long is shifted by the iteration of Moré and Sorensen,
    "Computing a trust region step", SIAM Journal on Scientific and Statistical
    Computing 4 (1983), doi:10.1137/0904038. Where rounding defeats a closed form,
    the general path takes over.
    """

    @abc.abstractmethod
    def form(self, pairs: Pairs, gamma: float) -> tuple[float, Form] | None:
        """Return gamma and the compact form, or None if no pair is in use."""

    def usable(self, pairs: Pairs) -> Pairs:
        """Return the pairs with positive curvature."""
        return pairs.curved()

    def admits(self, memory: PairMemory, factor: float, gamma: float) -> bool:
        """Tell whether the spare pair shows positive curvature."""
        item, s = memory.gram.item, memory.spare
        least = MIN_COSINE**2 * item(s, s) * item(s + 1, s + 1)
        curvature = item(s, s + 1)
        return curvature > 0 and curvature * curvature > least > 0

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Return a step with nearly all of the best decrease."""
        gram, found = pairs.gram, self.form(pairs, gamma)
        if found is None:
            weights = np.zeros(len(gram))
            weights[0] = 1.0
            step = _shortened(pairs, weights, gram[0], gamma, 0.0, radius)
            return step or super().direction(pairs, gamma, radius)
        (gamma, form), shift = found, 0.0
        bound = radius * (gamma / pairs.gradient_unit)
        for _ in range(_MAX_SHIFTS):
            weights = form.solve(shift, gram)
            products = gram.dot(weights)
            squares = float(weights.dot(products))
            if not (squares > 0 and bound > 0):
                break
            excess = math.sqrt(squares) / bound
            if excess <= _MOST_SHORTENING:
                step = _shortened(pairs, weights, products, gamma, shift, radius)
                return step or super().direction(pairs, gamma, radius)
            derivative = form.inverse_curvature(weights, products)
            if not derivative > 0:
                break
            shift += (excess - 1) * squares / derivative
        return super().direction(pairs, gamma, radius)

    def curvature(
        self, pairs: Pairs, gamma: float, products: Array, squares: float
    ) -> float:
        """Return v'Bv, given the products of v with the rows and with itself."""
        found = self.form(pairs, gamma)
        if found is None:
            return gamma * squares
        curvature = found[0] * found[1].curvature(products, squares)
        if 0 <= curvature < math.inf:
            return curvature
        return super().curvature(pairs, gamma, products, squares)


class ClosedBFGS(ClosedForm):
    """L-BFGS under :class:`LatestGamma` or :class:`FixedGamma`."""

    def form(self, pairs: Pairs, gamma: float) -> tuple[float, Form] | None:
        """Return gamma and the compact form."""
        if len(pairs) == 0:
            return None
        gamma = self._gamma(pairs, gamma)
        return gamma, bfgs_form(pairs, gamma)

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Try the Newton step first, which is the usual one and the cheapest."""
        if len(pairs.steps):
            gamma = self._gamma(pairs, gamma)
            weights = BlockBFGS(pairs, gamma).solve(0.0, pairs.gram)
            step = _shortened(pairs, weights, pairs.gram.dot(weights), gamma, 0.0, radius)
            if step is not None and step.is_nearly_best:
                return step
        return super().direction(pairs, gamma, radius)

    def _gamma(self, pairs: Pairs, gamma: float) -> float:
        if type(self.recursion.rule) is FixedGamma:
            return gamma
        return pairs.latest_gamma() or gamma


class ClosedSR1(ClosedForm):
    """L-SR1 under :class:`SafeGamma`, which makes it positive definite."""

    def form(self, pairs: Pairs, gamma: float) -> tuple[float, Form] | None:
        """Return gamma and the compact form."""
        rule = self.recursion.rule
        assert isinstance(rule, SafeGamma)
        return sr1_form(pairs, rule) if len(pairs) else None


def _shortened(
    pairs: Pairs,
    weights: Array,
    products: Array,
    gamma: float,
    shift: float,
    radius: float,
) -> Direction | None:
    """Return the step up to the radius, given ``(B/gamma + shift*I)^-1 @ row 0``."""
    squares, slope = float(weights.dot(products)), products.item(0)
    if not (0 < squares < math.inf and slope > 0):
        return None
    size, unit = math.sqrt(squares), pairs.gradient_unit
    whole = size * (unit / gamma)
    weights /= -size
    return Direction(
        weights,
        min(whole, radius),
        -slope / size * unit,
        (slope / squares - shift) * gamma,
        gamma,
        whole <= _MOST_SHORTENING * radius,
    )


def formula_for(B: CompactQuasiNewton, solver: SubproblemSolver | None) -> StepFormula:
    """Return a closed form, unless that would bypass code of the user's."""
    recursion = recursion_of(B)
    rule = type(recursion.rule)
    if solver is None and _has_hooks_of(B, LBFGS) and rule in (LatestGamma, FixedGamma):
        return ClosedBFGS(recursion, None)
    if solver is None and _has_hooks_of(B, LSR1) and rule is SafeGamma:
        return ClosedSR1(recursion, None)
    return StepFormula(recursion, solver)


def _has_hooks_of(B: CompactQuasiNewton, kind: type[CompactQuasiNewton]) -> bool:
    return all(
        getattr(getattr(B, hook), "__func__", None) is getattr(kind, hook)
        for hook in ("admits", "correction")
    )
