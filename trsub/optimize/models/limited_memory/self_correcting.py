"""The default model: L-BFGS that learns from how well it predicted each curvature.

Its gamma corrects itself. And where the pairs can describe all of a small Hessian,
L-SR1 on the same pairs competes for the step, as two models do in Dennis, Gay and
Welsch, "An adaptive nonlinear least-squares algorithm", ACM Transactions on
Mathematical Software 7 (1981), doi:10.1145/355958.355965.
"""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np
from scipy.linalg import lapack

from trsub._checks import Array
from trsub._floats import length
from trsub.operators.compact import small_operator
from trsub.optimize.models.limited_memory.formulas import ClosedForm, Direction
from trsub.optimize.models.limited_memory.memory import PairMemory
from trsub.storage.runs import RunRecord
from trsub.updates.compact_forms import BlockBFGS, Form, sr1_core, sr1_curvature
from trsub.updates.pairs import Pairs, conjugating_mix
from trsub.updates.window import Recursion

# One pair changes gamma by at most this factor, since it shows only one direction.
_MOST_CORRECTION = 4.0
# The weight of the earlier trials in the choice between L-BFGS and L-SR1.
_EARLIER_WEIGHT = 0.5
# Predictions within this share of the curvature are equally good.
_CLOSE_ENOUGH = 1e-3


def covering_memory(dimension: int) -> int:
    """Return the number of pairs from which L-SR1 learns a whole, changing Hessian."""
    return 2 * dimension + 2


@attrs.define
class _Experience:
    #: gamma over y'y/s'y of the newest pair. As a ratio, it outlasts a new scaling.
    gamma_ratio: float = 1.0
    #: Positive while L-SR1 has been predicting better than L-BFGS.
    sr1_advantage: float = 0.0
    #: So many of the newest pairs are from steps that changed f only by its noise.
    noisy_pairs: int = 0


class SelfCorrectingBFGS(ClosedForm):
    """Multiplies gamma by ``s'y / s'Bs`` after each pair, and may step by L-SR1.

    y'y/s'y is near the largest curvature. A long memory has learnt those directions
    already, and BFGS mends too large a curvature in the others only slowly.
    """

    def __init__(self, recursion: Recursion) -> None:
        super().__init__(recursion, None)
        self._window_size = covering_memory(recursion.dimension)
        self._has_sr1 = recursion.memory >= self._window_size
        self._experience = _Experience()
        # Of the present step: whether it is L-SR1's, and each model's s'Bs.
        self._is_sr1 = False
        self._expected = math.nan, math.nan

    def form(self, pairs: Pairs, gamma: float) -> tuple[float, Form] | None:
        """Return the corrected gamma, and L-BFGS."""
        if len(pairs) == 0:
            return None
        gamma = self._gamma(pairs, gamma)
        return gamma, BlockBFGS(pairs, gamma)

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Return the step of the model that has been predicting better."""
        step = None
        if self._experience.sr1_advantage > 0 and len(pairs):
            step = self._sr1_direction(pairs, self._gamma(pairs, gamma), radius)
        self._is_sr1 = step is not None
        return step or super().direction(pairs, gamma, radius)

    def curvature(
        self, pairs: Pairs, gamma: float, products: Array, squares: float
    ) -> float:
        """Return v'Bv for the model that gave the step."""
        if self._is_sr1:
            curvature = sr1_curvature(self._newest(pairs), gamma, products, squares)
            if 0 <= curvature < math.inf:
                return curvature
        return super().curvature(pairs, gamma, products, squares)

    def expect(
        self, pairs: Pairs, gamma: float, products: Array, squares: float, own: float
    ) -> None:
        """Note what both models predict for the curvature along the step."""
        if len(pairs) == 0:
            self._expected = math.nan, math.nan
        elif self._is_sr1:
            self._expected = super().curvature(pairs, gamma, products, squares), own
        elif self._has_sr1:
            rival = sr1_curvature(self._newest(pairs), gamma, products, squares)
            self._expected = own, rival
        else:
            self._expected = own, math.nan

    def score(self, actual: float) -> None:
        """Note which model came closer to the ``actual`` curvature."""
        experience, (bfgs, sr1) = self._experience, self._expected
        slack = _CLOSE_ENOUGH * abs(actual)
        errors = abs(actual - bfgs) + slack, abs(actual - sr1) + slack
        experience.sr1_advantage *= _EARLIER_WEIGHT
        if 0 < errors[0] < math.inf and 0 < errors[1] < math.inf:
            experience.sr1_advantage += math.log(errors[0]) - math.log(errors[1])

    def correct(
        self, memory: PairMemory, gamma: float, actual: float, is_above_noise: bool
    ) -> None:
        """Multiply gamma by the actual curvature over L-BFGS's."""
        experience, expected, share = self._experience, self._expected[0], 1.0
        if expected > 0:
            if actual > 0:
                ratio = actual / expected
                gamma *= min(max(ratio, 1 / _MOST_CORRECTION), _MOST_CORRECTION)
            gamma = _not_below_all(memory, gamma)
            item, s = memory.gram.item, memory.steps[-1]
            share = gamma / memory.factors[-1] * item(s, s + 1) / item(s + 1, s + 1)
        experience.gamma_ratio = min(share, 1.0)
        experience.noisy_pairs = 0 if is_above_noise else experience.noisy_pairs + 1

    def final_mix(self) -> Callable[[Array], Array]:
        """Make the pairs conjugate, which gives far better standard errors."""
        return functools.partial(conjugating_mix, doubtful=self._experience.noisy_pairs)

    def save(self, record: RunRecord) -> None:
        """Write what the predictions have taught."""
        record.put("self-correction", self._experience)

    def load(self, record: RunRecord) -> None:
        """Take it back."""
        self._experience = record.get("self-correction", _Experience)

    def _gamma(self, pairs: Pairs, gamma: float) -> float:
        return self._experience.gamma_ratio * pairs.latest_gamma() or gamma

    def _newest(self, pairs: Pairs) -> Pairs:
        size = self._window_size
        return pairs if len(pairs) <= size else pairs.subset(slice(-size, None))

    def _sr1_direction(
        self, pairs: Pairs, gamma: float, radius: float
    ) -> Direction | None:
        """Return the exact trust-region step of L-SR1, if that is positive definite."""
        short = self._newest(pairs).coordinates()
        core = sr1_core(short.S, short.Y / gamma)
        if core is None:
            return None
        # Free of units: the matrix is B/gamma, and the gradient is row 0.
        B, g = core + np.eye(len(core)), short.g / pairs.gradient_unit
        _, step, is_indefinite = lapack.dposv(B, -g)
        unit = pairs.gradient_unit / gamma
        size = length(step) * unit
        if is_indefinite or not 0 < size < math.inf:
            return None
        if size > radius:
            step = self.solver.solve(small_operator(1.0, core), g, radius / unit).step
        d = step / length(step)
        slope, curvature = float(short.g.dot(d)), gamma * float(d.dot(B).dot(d))
        return Direction(short.weights(d), min(size, radius), slope, curvature, gamma)


def _not_below_all(memory: PairMemory, gamma: float) -> float:
    """Return gamma, or the least s'y/s's of the pairs if that is more.

    Once the pairs span the space, gamma has no effect that could correct it.
    """
    item, least = memory.gram.item, math.inf
    for s, factor in zip(memory.steps[::-1], memory.factors[::-1], strict=True):
        curvature = factor * item(s, s + 1) / (item(s, s) or math.inf)
        if 0 < curvature <= gamma:
            return gamma
        least = curvature if 0 < curvature < least else least
    return least
