"""The limited-memory model: a formula on the Gram matrix of a pair memory."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs

from trsub import _checks
from trsub.operators import archive
from trsub.operators.quasi_newton import CompactQuasiNewton, stored_pairs
from trsub.optimize.models.limited_memory.final import FinalModel
from trsub.optimize.models.limited_memory.formulas import Direction, StepFormula
from trsub.optimize.models.limited_memory.memory import Move
from trsub.optimize.models.limited_memory.metric import Metric
from trsub.optimize.models.limited_memory.scaling import Learner
from trsub.optimize.result import Deferred
from trsub.optimize.step.local_model import LocalModel, Step, projected_search
from trsub.optimize.step.radius import Trial
from trsub.optimize.step.region import Iterate
from trsub.space import Vector
from trsub.storage.runs import RunRecord
from trsub.updates.gamma import FixedGamma
from trsub.updates.pairs import Pairs

# A step with a worse ratio says little about f near the iterate.
_WORST_RATIO = -100
# The share of the model's curvature that a damped pair keeps.
_DAMPING = 0.2

#: Makes the default's operator and formula for a given memory.
DefaultFor: TypeAlias = Callable[[int], tuple[CompactQuasiNewton, StepFormula]]


@attrs.frozen
class _SavedGamma:
    gamma: float


class QuasiNewtonModel(LocalModel):
    """Takes the pairs of B, and leaves it empty to stand for its type and settings."""

    def __init__(
        self,
        B: CompactQuasiNewton,
        formula: StepFormula,
        metric: Metric,
        learner: Learner | None,
        default_for: DefaultFor | None,
    ) -> None:
        self._B, self._formula = B, formula
        self._default_for = default_for
        self._metric, self._memory = metric, metric.memory
        self._learner, self._space = learner, metric.space
        self._gamma = B.gamma
        self._gamma_is_fixed = isinstance(B.gamma_rule, FixedGamma)
        self.sizes = metric.sizes

    def set_iterate(self, at: Iterate) -> None:
        """Put the gradient into the memory, and the first time B's own pairs."""
        metric = self._metric
        metric.centre(at)
        if self._B.n_pairs:
            S, Y = stored_pairs(self._B)
            for j in range(self._B.n_pairs):
                metric.add_pair(self._space.upload(S[j, :]), self._space.upload(Y[j, :]))
            self._B.reset()
            metric.centre(at)

    def replace_iterate(self, at: Iterate) -> None:
        """Exchange the gradient, and keep the rest of the Gram matrix."""
        self._metric.recentre(at)

    def reset(self) -> None:
        """Drop the pairs."""
        self._memory.clear()

    def gradient_norm(self) -> float:
        """Return the length of the scaled, free gradient."""
        memory = self._memory
        return math.sqrt(max(memory.gram.item(0, 0), 0.0)) * memory.gradient_unit

    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return the lengths of x and of a unit move."""
        return self._metric.lengths(at)

    def newton_step_length(self) -> float | None:
        """Return the length of the Newton step of a prepared, definite operator."""
        pairs = self._pairs()
        usable = len(pairs) and self.gradient_norm()
        return self._formula.newton_length(pairs, self._gamma) if usable else None

    def compute_step(self, at: Iterate, radius: float) -> Step:
        """Solve the subproblem on the Gram matrix, and combine the rows."""
        pairs = self._pairs()
        if not self._memory.gram.item(0, 0) > 0:
            return Step(at.x, 0.0, 0.0, 0.0)
        if len(pairs) == 0 and not self._gamma_is_fixed:
            # With no curvature known, step to the boundary.
            self._gamma = min(self.gradient_norm() / radius, 1e300)
        with self._space.small_algebra():
            direction = self._formula.direction(pairs, self._gamma, radius)
            self._gamma = direction.gamma
            return self._search(at, pairs, direction)

    def update(
        self, step: Step, trial: Trial, old: Iterate, new: Iterate, is_above_noise: bool
    ) -> tuple[float, float]:
        """Offer the pair to the formula and to the scaling."""
        memory, learner, accepted = self._memory, self._learner, trial.accepted
        move: Move = step.detail
        weights = None if learner is None else learner.weights
        factor = self._metric.measure(move, old, new, accepted, weights)
        row = memory.spare
        curvature = memory.gram.item(row, row + 1) * factor * move.unit * move.unit
        if trial.ratio > _WORST_RATIO and 0 < factor < math.inf:
            if learner is not None and curvature > 0:
                learner.observe(move, factor)
            # The cubic needs the curvature of all of the step, not of its free part.
            cubic = is_above_noise and 0 < curvature < math.inf and not move.clipped
            fitted = factor * _cubic_factor(trial, curvature) if cubic else factor
            actual = memory.gram.item(row, row + 1) * fitted
            self._formula.score(actual)
            if not self._offer(fitted) and accepted:
                self._offer_damped(step, move, factor)
            if memory.spare != row:
                taken = actual if accepted else 0.0
                self._formula.correct(memory, self._gamma, taken, is_above_noise)
        if learner is None:
            return curvature, 1.0
        before = memory.gram
        if not learner.apply_if_due() or not memory.steps:
            return curvature, 1.0
        row = memory.steps[-1]
        squares, earlier = memory.gram.item(row, row), before.item(row, row)
        return curvature, math.sqrt(squares / earlier) if min(squares, earlier) > 0 else 1

    def take_sizes_from(self, x: Vector, least: float) -> bool:
        """Take |x| for the typical sizes, if they are being learnt."""
        if self._learner is not None:
            self._learner.start_from(x, least)
        return self._learner is not None

    def solver_error(self, at: Iterate, radius: float) -> str | None:
        """Check the solver on the present model."""
        if not self.gradient_norm():
            return None
        return self._formula.fault(self._pairs(), self._gamma, radius)

    def result_fields(self, last: bool) -> dict[str, Any]:
        """Return the operator of the pairs, which is built when it is first read."""
        metric = self._metric if last else self._metric.snapshot()
        B = self._B if last else self._B.copy()
        final = FinalModel(B, metric, self._gamma, self._formula.final_mix())
        if self._space.ranks.size > 1:  # building it takes all ranks, reading it may not
            return {"model": final.model(), "hess_inv": final.inverse(), "nhev": 0}
        model, inverse = Deferred(final.model), Deferred(final.inverse)
        return {"model": model, "hess_inv": inverse, "nhev": 0}

    def settings(self) -> dict[str, Any]:
        """Return the type, the memory, the gamma rule and the kind of scaling."""
        scaling = "none" if self.sizes is None else "fixed"
        if self._learner is not None:
            scaling = type(self._learner.rule).__name__
        return archive.identity(self._B) | self._metric.settings() | {"scaling": scaling}

    def adopt_settings(self, saved: dict[str, Any]) -> None:
        """Take the saved run's memory, if the user has left the model to us."""
        if self._default_for is not None and "memory" in saved:
            self._memory.capacity = _checks.count("memory", saved["memory"])
            self._B, self._formula = self._default_for(self._memory.capacity)

    def save(self, record: RunRecord) -> None:
        """Write the memory and the scaling."""
        record.put("quasi-Newton model", _SavedGamma(self._gamma))
        self._metric.save(record)
        self._formula.save(record)
        if self._learner is not None:
            self._learner.save(record)

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Take them back."""
        self._gamma = record.get("quasi-Newton model", _SavedGamma).gamma
        self._B.reset()
        self._metric.load(record, at)
        self._formula.load(record)
        if self._learner is not None:
            self._learner.load(record)

    def _pairs(self) -> Pairs:
        pairs = self._memory.pairs()
        return pairs if self._memory.free is None else self._formula.usable(pairs)

    def _search(self, at: Iterate, pairs: Pairs, along: Direction) -> Step:
        if at.free is None or along.length == 0:
            return self._step(at, pairs, along, along.length)
        clipped = functools.partial(self._step, at, pairs, along)
        return projected_search(clipped, along.length, along.slope, along.curvature)

    def _step(self, at: Iterate, pairs: Pairs, along: Direction, length: float) -> Step:
        if length == 0:
            return Step(at.x, 0.0, 0.0, 0.0)
        move = self._metric.move(at.x, along.weights, length)
        formula, products = self._formula, move.products
        squares, slope, curvature = 1.0, along.slope, along.curvature
        if move.clipped:
            squares = products.item(self._memory.spare)
            slope = products.item(0) * pairs.gradient_unit
            curvature = formula.curvature(pairs, self._gamma, products, squares)
        formula.expect(pairs, self._gamma, products, squares, curvature)
        size = length * math.sqrt(squares)
        predicted = -length * (slope + length * curvature / 2)
        return Step(move.point, size, length * slope, predicted, move, move.clipped)

    def _offer(self, factor: float) -> bool:
        admitted = self._formula.admits(self._memory, factor, self._gamma)
        if admitted:
            self._metric.keep(factor)
        return admitted

    def _offer_damped(self, step: Step, move: Move, factor: float) -> None:
        """Lower the curvature along s, so that the steps can grow.

        This is the damping of Powell, "Algorithms for nonlinear constraints that
        use Lagrangian functions", Mathematical Programming 14 (1978),
        doi:10.1007/BF01588967. A multiple of the old gradient stands for Bs.
        """
        memory = self._memory
        item, s = memory.gram.item, memory.spare
        # In units of the rows, where the old gradient is row 0 less the spare y.
        actual = item(s, s + 1)
        to_rows = move.unit * factor / memory.gradient_unit
        slope = item(s, 0) / to_rows - actual
        if not (slope < 0 and step.slope < 0):
            return
        model = -2 * slope * (step.predicted + step.slope) / step.slope  # s'Bs
        if model > 0 and actual < _DAMPING * model:
            share = (1 - _DAMPING) * model / (model - actual)
            of_gradient = (1 - share) * model / slope
            self._metric.mix_change(share - of_gradient, of_gradient / to_rows)
            self._offer(factor)


def _cubic_factor(trial: Trial, curvature: float) -> float:
    """Return the curvature at the iterate over the step's mean, by a cubic fit."""
    excess = 6 * (trial.reduction + trial.slope) / curvature + 3
    return 1 + min(max(excess if trial.reduction > 0 else -excess, -0.5), 1.0)
