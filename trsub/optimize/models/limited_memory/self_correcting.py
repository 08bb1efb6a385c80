"""The default model: L-BFGS that compares each predicted curvature with the actual one.

The usual gamma, y'y/s'y, is near the largest curvature. A long memory has learned the
directions of large curvature already, and BFGS corrects too large a curvature in the
other directions only slowly. So after each accepted step, gamma is corrected by

    gamma *= clip(s'y / s'Bs, 1/4, 4),

and is then kept between the least s'y/s's of the pairs and y'y/s'y of the newest pair.

If the memory can describe the whole of a small Hessian, L-SR1 is built from the same
pairs and gamma. In a trial, each matrix B has the error |s'y - s'Bs| + 0.001 |s'y|, and

    sr1_advantage = sr1_advantage / 2 + log(error of L-BFGS / error of L-SR1).

L-SR1 gives the step while its advantage is positive and it is positive definite. Two
models compete likewise in Dennis, Gay and Welsch, "An adaptive nonlinear least-squares
algorithm", ACM Transactions on Mathematical Software 7 (1981), doi:10.1145/355958.355965.
"""

import functools
import math
from collections.abc import Callable

import attrs

from trsub._checks import Array
from trsub._floats import length
from trsub.optimize.models.limited_memory.formulas import (
    Direction,
    StepFormula,
    direction_along,
    exact_step,
    newton_step,
)
from trsub.optimize.models.limited_memory.memory import PairMemory
from trsub.storage.runs import RunRecord
from trsub.updates.pairs import MIN_COSINE, Pairs, conjugate_combinations
from trsub.updates.shifted_systems import (
    BlockBFGS,
    ShiftedSystems,
    sr1_core,
    sr1_curvature,
)
from trsub.updates.window import Recursion

# One pair changes gamma by at most this factor, since it samples only one direction.
_MAX_CORRECTION = 4.0
# The weight of the earlier trials in the choice between L-BFGS and L-SR1.
_WEIGHT_OF_EARLIER_TRIALS = 0.5
# This fraction of |s'y| is added to both errors, so that two predictions that are more
# accurate than this count as about equally good.
_ERROR_FLOOR = 1e-3


def sr1_memory(dimension: int) -> int:
    """Return the number of pairs from which L-SR1 learns a whole, changing Hessian."""
    return 2 * dimension + 2


@attrs.define
class _LearnedState:
    #: gamma divided by y'y/s'y of the newest pair. Unlike gamma itself, this ratio stays
    #: valid when the variables are rescaled.
    gamma_ratio: float = 1.0
    #: Positive while L-SR1 has been predicting better than L-BFGS.
    sr1_advantage: float = 0.0
    #: This number of the newest pairs are from steps that changed f only by its noise.
    noisy_pairs: int = 0


class SelfCorrectingBFGS(StepFormula):
    """L-BFGS with a corrected gamma, or L-SR1 while that predicts better."""

    def __init__(self, recursion: Recursion) -> None:
        super().__init__(recursion, None)
        self._sr1_memory = sr1_memory(recursion.dimension)
        self._can_use_sr1 = recursion.memory >= self._sr1_memory
        self._state = _LearnedState()
        # Whether L-SR1 gave the present step.
        self._step_is_from_sr1 = False
        # s'Bs along that step for L-BFGS and for L-SR1; NaN if there is no prediction.
        self._predictions = math.nan, math.nan

    def usable_pairs(self, pairs: Pairs) -> Pairs:
        """Return the pairs with positive curvature in the free variables."""
        return pairs.with_positive_curvature()

    def admits(self, memory: PairMemory, factor: float, gamma: float) -> bool:
        """Tell whether the spare pair has ``s'y > MIN_COSINE * ||s|| * ||y|| > 0``."""
        entry, s_row, y_row = memory.gram.item, memory.spare_row, memory.spare_row + 1
        least_squared = MIN_COSINE**2 * entry(s_row, s_row) * entry(y_row, y_row)
        sy = entry(s_row, y_row)
        return sy > 0 and sy * sy > least_squared > 0

    def closed_form(
        self, pairs: Pairs, gamma: float
    ) -> tuple[float, ShiftedSystems] | None:
        """Return the corrected gamma and the systems of L-BFGS, or None without pairs."""
        if len(pairs) == 0:
            return None
        gamma = self._corrected_gamma(pairs, gamma)
        return gamma, BlockBFGS(pairs, gamma)

    def direction(self, pairs: Pairs, gamma: float, radius: float) -> Direction:
        """Return the step of the model that has been predicting better."""
        step = None
        if self._state.sr1_advantage > 0 and len(pairs):
            step = self._sr1_direction(pairs, self._corrected_gamma(pairs, gamma), radius)
        self._step_is_from_sr1 = step is not None
        return step or super().direction(pairs, gamma, radius)

    def curvature(self, pairs: Pairs, gamma: float, products: Array, vv: float) -> float:
        """Return v'Bv for the model that gave the step."""
        if self._step_is_from_sr1:
            curvature = sr1_curvature(self._sr1_pairs(pairs), gamma, products, vv)
            if 0 <= curvature < math.inf:
                return curvature
        return super().curvature(pairs, gamma, products, vv)

    def record_prediction(
        self, pairs: Pairs, gamma: float, products: Array, vv: float, vBv: float
    ) -> None:
        """Record ``vBv`` for the model that gave the step, and compute the other's."""
        if len(pairs) == 0:
            self._predictions = math.nan, math.nan
        elif self._step_is_from_sr1:
            bfgs = super().curvature(pairs, gamma, products, vv)
            self._predictions = bfgs, vBv
        elif self._can_use_sr1:
            sr1 = sr1_curvature(self._sr1_pairs(pairs), gamma, products, vv)
            self._predictions = vBv, sr1
        else:
            self._predictions = vBv, math.nan

    def record_actual_curvature(self, sy: float) -> None:
        """Update the advantage of L-SR1 from the errors of both predictions of s'y."""
        bfgs, sr1 = self._predictions
        floor = _ERROR_FLOOR * abs(sy)
        bfgs_error, sr1_error = abs(sy - bfgs) + floor, abs(sy - sr1) + floor
        self._state.sr1_advantage *= _WEIGHT_OF_EARLIER_TRIALS
        if 0 < bfgs_error < math.inf and 0 < sr1_error < math.inf:
            self._state.sr1_advantage += math.log(bfgs_error) - math.log(sr1_error)

    def correct_gamma(
        self, memory: PairMemory, gamma: float, sy: float, is_above_noise: bool
    ) -> None:
        """Multiply gamma by ``s'y / s'Bs``, within limits, where B is L-BFGS."""
        state, sBs = self._state, self._predictions[0]
        gamma_ratio = 1.0
        if sBs > 0:
            if sy > 0:
                gamma *= min(max(sy / sBs, 1 / _MAX_CORRECTION), _MAX_CORRECTION)
            gamma = _at_least_lowest_curvature(memory, gamma)
            entry, factor = memory.gram.item, memory.factors[-1]
            s_row = memory.step_rows[-1]
            y_row = s_row + 1
            gamma_ratio = gamma / factor * entry(s_row, y_row) / entry(y_row, y_row)
        state.gamma_ratio = min(gamma_ratio, 1.0)
        state.noisy_pairs = 0 if is_above_noise else state.noisy_pairs + 1

    def final_combination(self) -> Callable[[Array], Array]:
        """Return a function that makes the pairs conjugate.

        With conjugate pairs, ``hess_inv`` gives far better standard errors.
        """
        return functools.partial(
            conjugate_combinations, noisy_pairs=self._state.noisy_pairs
        )

    def save(self, record: RunRecord) -> None:
        """Write what was learned from the trials."""
        record.put("self-correction", self._state)

    def load(self, record: RunRecord) -> None:
        """Restore the state that :meth:`save` wrote."""
        self._state = record.get("self-correction", _LearnedState)

    def _corrected_gamma(self, pairs: Pairs, gamma: float) -> float:
        """Return ``gamma_ratio * y'y/s'y`` for the newest pair, or ``gamma`` if zero."""
        return self._state.gamma_ratio * pairs.latest_gamma() or gamma

    def _sr1_pairs(self, pairs: Pairs) -> Pairs:
        """Return the newest pairs, as many as L-SR1 uses."""
        count = self._sr1_memory
        return pairs if len(pairs) <= count else pairs.subset(slice(-count, None))

    def _sr1_direction(
        self, pairs: Pairs, gamma: float, radius: float
    ) -> Direction | None:
        """Return the exact trust-region step of L-SR1, or None unless it is definite."""
        coordinates = self._sr1_pairs(pairs).coordinates()
        vectors = coordinates.vectors
        core = sr1_core(vectors[::2], vectors[1::2] / gamma)
        if core is None:
            return None
        # B and g are divided by gamma and by the gradient's unit, to make them free of
        # units. The true step is then step_unit * step.
        g, step_unit = coordinates.g / pairs.gradient_unit, pairs.gradient_unit / gamma
        step = newton_step(1.0, core, g)
        if step is None or not 0 < (newton_length := length(step) * step_unit) < math.inf:
            return None
        if newton_length > radius:
            step = exact_step(1.0, core, g, radius / step_unit)
        direction = direction_along(step, coordinates, 1.0, core)
        direction.length = min(newton_length, radius)
        direction.curvature, direction.gamma = gamma * direction.curvature, gamma
        return direction


def _at_least_lowest_curvature(memory: PairMemory, gamma: float) -> float:
    """Return the larger of gamma and the least positive s'y/s's of the pairs.

    Once the pairs span the whole space, gamma no longer affects the predictions. Without
    this bound, a gamma that had become too small would then never be corrected.
    """
    entry, least = memory.gram.item, math.inf
    for row, factor in zip(memory.step_rows[::-1], memory.factors[::-1], strict=True):
        curvature = factor * entry(row, row + 1) / (entry(row, row) or math.inf)
        if 0 < curvature <= gamma:
            return gamma
        if 0 < curvature < least:
            least = curvature
    return least
