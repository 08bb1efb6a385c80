"""From the Gram matrix of the pairs to a step, for any quasi-Newton type.

The closed forms are the compact inverses of Byrd, Nocedal and Schnabel,
"Representations of quasi-Newton matrices and their use in limited memory methods",
Mathematical Programming 63 (1994), doi:10.1007/BF01582063.
"""

import math
from typing import Any

import attrs
import numpy as np
from scipy.linalg import lapack

from trsub._checks import Array
from trsub._floats import length
from trsub.operators.compact import small_operator
from trsub.operators.lbfgs import LBFGS
from trsub.operators.lsr1 import LSR1
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.optimize.local_model import solver_fault
from trsub.small.gamma import (
    MIN_COSINE,
    FixedGamma,
    LatestGamma,
    SafeGamma,
    least_safe_gamma,
)
from trsub.small.pairs import Coordinates, Pairs
from trsub.small.window import Recursion, Window
from trsub.solvers.base import SubproblemSolver
from trsub.solvers.obs import OBS


@attrs.define(eq=False)
class Direction:
    """A step, as a length and a unit vector d that is a combination of the rows."""

    weights: Array
    length: float
    slope: float  # g'd
    curvature: float  # d'Bd
    gamma: float


class Formula:
    """Runs a type's own hooks and a solver on the coordinates of the pairs."""

    def __init__(self, recursion: Recursion, solver: SubproblemSolver | None) -> None:
        self.recursion, self.solver = recursion, solver or OBS()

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

    def admits(self, pairs: Pairs, gamma: float) -> bool:
        """Tell whether the newest pair may join the others."""
        short = pairs.coordinates()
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
        """Return what is wrong with the solver's answer, if anything is."""
        short, window = self._window(pairs, gamma)
        B = small_operator(window.gamma, window.core)
        return solver_fault(self.solver, B, short.g, radius)

    def _window(self, pairs: Pairs, gamma: float) -> tuple[Coordinates, Window]:
        short = pairs.coordinates()
        return short, self.recursion.assemble(short.S, short.Y, gamma)


class _Definite(Formula):
    """A model that stays positive definite, so that its inverse gives the step."""

    def usable(self, pairs: Pairs) -> Pairs:
        """Return the pairs with positive curvature."""
        return pairs.curved()

    def admits(self, pairs: Pairs, gamma: float) -> bool:
        """Tell whether the newest pair shows positive curvature."""
        item, s = pairs.gram.item, pairs.steps.item(-1)
        least = MIN_COSINE**2 * item(s, s) * item(s + 1, s + 1)
        curvature = item(s, s + 1)
        return curvature > 0 and curvature * curvature > least > 0

    def _shortened(
        self, pairs: Pairs, weights: Array, gamma: float, radius: float
    ) -> Direction:
        """Return the Newton step up to the radius; the weights give gamma*H*row 0."""
        products = pairs.gram.dot(weights)
        squares, slope = float(weights.dot(products)), products.item(0)
        if not (0 < squares < math.inf and slope > 0):  # rounding has won
            return Formula.direction(self, pairs, gamma, radius)
        size, unit = math.sqrt(squares), pairs.gradient_unit
        weights /= -size
        return Direction(
            weights,
            min(size * (unit / gamma), radius),
            -slope / size * unit,
            slope / squares * gamma,
            gamma,
        )


class ClosedBFGS(_Definite):
    """L-BFGS without an eigenproblem: its Newton step, shortened to the radius."""

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Return the two-loop recursion's step, by two triangular solves."""
        gram, s = pairs.gram, pairs.steps
        weights = np.zeros(len(gram))
        weights[0] = 1.0
        if len(s):
            y = s + 1
            gamma = self._gamma(pairs, gamma)
            cross = gram.take(y, 0).take(s, 1).T  # S'Y in Fortran's order
            first = lapack.dtrtrs(cross, gram[0].take(s))[0]
            weights[y] = -first
            first *= cross.diagonal()
            first *= gamma / pairs.factors
            first -= gram.dot(weights).take(y)
            weights[s] = lapack.dtrtrs(cross, first, 0, 1)[0]
        return self._shortened(pairs, weights, gamma, radius)

    def curvature(
        self, pairs: Pairs, gamma: float, products: Array, squares: float
    ) -> float:
        """Return v'Bv from the compact form, by one Cholesky factorisation."""
        gram, s = pairs.gram, pairs.steps
        if len(s) == 0:
            return gamma * squares
        y, of_steps = s + 1, gram.take(s, 0)
        cross = of_steps.take(y, 1)
        weights = pairs.factors / gamma / cross.diagonal()
        along_y = products.take(y)
        cross *= s.cumsum()[:, None] > s.cumsum()  # strictly lower, as s is positive
        weighted = cross * weights
        middle = of_steps.take(s, 1) + weighted.dot(cross.T)
        right = products.take(s) + weighted.dot(along_y)
        _, solved, failed = lapack.dposv(middle, right)
        if failed:
            return super().curvature(pairs, gamma, products, squares)
        total = squares + weights.dot(along_y * along_y) - right.dot(solved)
        return gamma * max(float(total), 0.0)

    def _gamma(self, pairs: Pairs, gamma: float) -> float:
        if type(self.recursion.rule) is FixedGamma:
            return gamma
        item, s = pairs.gram.item, pairs.steps.item(-1)
        ratio = item(s + 1, s + 1) / (item(s, s + 1) or math.inf)
        return pairs.factors.item(-1) * ratio or gamma


class ClosedSR1(_Definite):
    """L-SR1 under :class:`SafeGamma`, which makes it positive definite."""

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Return the step of the compact inverse, by one Cholesky factorisation."""
        gram, weights = pairs.gram, np.zeros(len(pairs.gram))
        weights[0] = 1.0
        if len(pairs):
            gamma, s, factors, middle = self._compact_form(pairs, gamma)
            along = gram[0].take(s) - factors * gram[0].take(s + 1)
            solved = lapack.dposv(middle, along, 1)[1]
            weights[s], weights[s + 1] = solved, -factors * solved
        return self._shortened(pairs, weights, gamma, radius)

    def _compact_form(
        self, pairs: Pairs, gamma: float
    ) -> tuple[float, Any, Array, Array]:
        """Return gamma, and the rows, factors and middle matrix of the pairs in use.

        They are newest first, so that each set of recent pairs is a leading block.
        """
        rule: Any = self.recursion.rule
        s, factors = pairs.steps[::-1], pairs.factors[::-1] / pairs.factors[-1]
        of_changes = pairs.gram.take(s + 1, 0) * factors[:, None]
        cross = of_changes.take(s, 1).T  # its lower triangle has s'y with y the newer
        squares = of_changes.take(s + 1, 1) * factors
        most = rule.limit * (squares.diagonal() / cross.diagonal()).max()
        count, least = least_safe_gamma(cross, squares, most)
        if count == 0:
            return gamma, s[:0], factors[:0], np.zeros((0, 0))
        level = rule.margin * least
        middle = (cross[:count, :count] - squares[:count, :count] / level) / level
        return level * pairs.factors.item(-1), s[:count], factors[:count] / level, middle


def formula_for(B: CompactQuasiNewton, solver: SubproblemSolver | None) -> Formula:
    """Return a closed form, unless that would bypass code of the user's."""
    recursion = B.recursion
    rule = type(recursion.rule)
    if solver is None and _has_hooks_of(B, LBFGS) and rule in (LatestGamma, FixedGamma):
        return ClosedBFGS(recursion, None)
    if solver is None and _has_hooks_of(B, LSR1) and rule is SafeGamma:
        return ClosedSR1(recursion, None)
    return Formula(recursion, solver)


def _has_hooks_of(B: CompactQuasiNewton, kind: type[CompactQuasiNewton]) -> bool:
    return all(
        getattr(getattr(B, hook), "__func__", None) is getattr(kind, hook)
        for hook in ("admits", "correction")
    )
