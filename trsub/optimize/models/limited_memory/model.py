"""The limited-memory quasi-Newton model.

A :class:`StepFormula` computes the step from the Gram matrix of the stored pairs. Each
trial, whether accepted or not, then gives a new pair (s, y), with two modifications.

First, y is multiplied by a factor, so that s'y becomes the second derivative at the next
iterate of the cubic that interpolates f and its slope at both ends of the step:

    y *= 1 +- (6 (f(x) - f(x + s) + g's) / s'y + 3).

The sign is + if f has decreased, and the factor is kept between 1/2 and 2.

Second, if the update skips the pair of an accepted step and s'y < 0.2 s'Bs, the pair is
damped as in Powell, "Algorithms for nonlinear constraints that use Lagrangian functions",
Mathematical Programming 14 (1978), doi:10.1007/BF01588967:

    y = theta * y + (1 - theta) * Bs,        theta = 0.8 s'Bs / (s'Bs - s'y).

This lowers the model's curvature along s. Without it, the steps could not grow where f
is flat or concave.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs

from trsub import _checks
from trsub._checks import Array
from trsub.operators import archive
from trsub.operators.quasi_newton import CompactQuasiNewton, stored_pairs
from trsub.optimize.models.limited_memory.final import FinalModel, inverse_from_factor
from trsub.optimize.models.limited_memory.formulas import Direction, StepFormula
from trsub.optimize.models.limited_memory.memory import StoredStep
from trsub.optimize.models.limited_memory.metric import Metric
from trsub.optimize.models.limited_memory.scaling import ScalingLearner
from trsub.optimize.result import Deferred
from trsub.optimize.step.local_model import LocalModel, Step, projected_search
from trsub.optimize.step.radius import Trial
from trsub.optimize.step.region import Iterate
from trsub.space import Vector
from trsub.storage.runs import RunRecord
from trsub.updates.gamma import FixedGamma
from trsub.updates.pairs import Pairs

# A trial gives no pair unless its ratio of actual to predicted decrease is above this.
# Such a large increase of f says little about the curvature near the iterate.
_LEAST_RATIO_FOR_UPDATE = -100
# A damped pair has s'y equal to this fraction of s'Bs.
_DAMPED_FRACTION = 0.2
# The cubic fit changes y by a relative amount between these two numbers.
_LEAST_CUBIC_CHANGE = -0.5
_MOST_CUBIC_CHANGE = 1.0
# The gamma of a model without pairs is at most this, to avoid overflow.
_LARGEST_GAMMA = 1e300

#: A function that returns the default model's operator and formula for a given memory.
DefaultFactory: TypeAlias = Callable[[int], tuple[CompactQuasiNewton, StepFormula]]


@attrs.frozen
class _SavedGamma:
    gamma: float


class QuasiNewtonModel(LocalModel):
    """A model whose pairs are kept in the memory of a metric.

    Any pairs of the operator B are moved into that memory at the first iterate. B then
    stays empty, and only supplies its type and settings, until the result is built.
    ``make_default`` is None unless the user has left the choice of the model open.
    """

    def __init__(
        self,
        B: CompactQuasiNewton,
        formula: StepFormula,
        metric: Metric,
        learner: ScalingLearner | None,
        make_default: DefaultFactory | None,
    ) -> None:
        self._B, self._formula = B, formula
        self._make_default = make_default
        self._metric, self._memory, self._space = metric, metric.memory, metric.space
        self._learner = learner
        self._gamma = B.gamma
        self._gamma_is_fixed = isinstance(B.gamma_rule, FixedGamma)
        self.sizes = metric.sizes

    def set_iterate(self, at: Iterate) -> None:
        """Store the gradient, and move any pairs of B into the memory."""
        metric = self._metric
        metric.set_iterate(at)
        if self._B.n_pairs:
            S, Y = stored_pairs(self._B)
            for j in range(self._B.n_pairs):
                metric.add_pair(self._space.upload(S[j, :]), self._space.upload(Y[j, :]))
            self._B.reset()
            metric.set_iterate(at)

    def replace_iterate(self, at: Iterate) -> None:
        """Replace the gradient, and keep the rest of the Gram matrix."""
        self._metric.replace_iterate(at)

    def reset(self) -> None:
        """Discard the pairs."""
        self._memory.clear()

    def gradient_norm(self) -> float:
        """Return the norm of the scaled gradient in the free variables."""
        memory = self._memory
        return math.sqrt(max(memory.gram.item(0, 0), 0.0)) * memory.gradient_unit

    def reference_lengths(self, at: Iterate) -> tuple[float, float]:
        """Return the lengths of x and of a change by 1, in the metric's norm."""
        return self._metric.reference_lengths(at)

    def newton_step_length(self) -> float | None:
        """Return ``||B^-1 g||`` if B has pairs and is positive definite, or else None."""
        pairs = self._usable_pairs()
        if len(pairs) == 0 or not self.gradient_norm():
            return None
        return self._formula.newton_step_length(pairs, self._gamma)

    def compute_step(self, at: Iterate, radius: float) -> Step:
        """Solve the subproblem on the Gram matrix, and form the step from the rows."""
        pairs = self._usable_pairs()
        if not self._memory.gram.item(0, 0) > 0:
            return Step(at.x, 0.0, 0.0, 0.0)
        if len(pairs) == 0 and not self._gamma_is_fixed:
            # No curvature is known, so gamma is chosen to make the step reach the radius.
            self._gamma = min(self.gradient_norm() / radius, _LARGEST_GAMMA)
        with self._space.limit_scipy_threads():
            direction = self._formula.direction(pairs, self._gamma, radius)
            self._gamma = direction.gamma
            if at.free is None or direction.length == 0:
                return self._step_along(at, pairs, direction, direction.length)
            clipped = functools.partial(self._step_along, at, pairs, direction)
            return projected_search(
                clipped, direction.length, direction.slope, direction.curvature
            )

    def update(
        self, step: Step, trial: Trial, old: Iterate, new: Iterate, is_above_noise: bool
    ) -> tuple[float, float]:
        """Form the trial's pair, and update the scaling and the matrix with it."""
        memory, learner = self._memory, self._learner
        stored: StoredStep = step.detail
        D = None if learner is None else learner.diagonal_for_sums
        factor = self._metric.complete_pair(stored, old, new, trial.accepted, D)
        s_row = memory.spare_row
        sy = memory.gram.item(s_row, s_row + 1) * factor * stored.unit * stored.unit
        if trial.ratio > _LEAST_RATIO_FOR_UPDATE and 0 < factor < math.inf:
            if learner is not None and sy > 0:
                learner.update_diagonal(stored, factor)
            self._update_matrix(step, trial, factor, sy, is_above_noise)
        previous_gram = memory.gram
        if learner is not None and learner.apply_if_due():
            return sy, self._norm_change(previous_gram)
        return sy, 1.0

    def take_sizes_from(self, x: Vector, least: float) -> bool:
        """Take |x| as the typical sizes, if those are being learned."""
        if self._learner is not None:
            self._learner.take_sizes_from(x, least)
        return self._learner is not None

    def set_sizes(self, sizes: Vector) -> None:
        """Take these typical sizes, if the sizes are being learned."""
        if self._learner is not None:
            self._learner.set_sizes(sizes)

    def pairs(self) -> tuple[Any, Any] | None:
        """Return the stored pairs in the user's variables."""
        return self._metric.user_pairs()

    def add_pairs(self, S: Any, Y: Any, at: Iterate) -> None:
        """Take the iterate, and these pairs too if the memory can hold all of them."""
        if S.shape[0] <= self._memory.capacity:
            for j in range(S.shape[0]):
                self._metric.add_pair(S[j, :], Y[j, :])
        self.set_iterate(at)

    def inverse_from_factor(self, V: Array, scatter: Callable[[Array], Vector]) -> Any:
        """Return ``V'V`` as an operator, which is built when it is first read."""
        build = functools.partial(inverse_from_factor, V, scatter, self._space)
        return build() if self._space.ranks.size > 1 else Deferred(build)

    def solver_error(self, at: Iterate, radius: float) -> str | None:
        """Return a message if the user's solver is wrong on the present subproblem."""
        if not self.gradient_norm():
            return None
        return self._formula.solver_error(self._usable_pairs(), self._gamma, radius)

    def result_fields(self, last: bool) -> dict[str, Any]:
        """Return ``model`` and ``hess_inv``, which are built when they are first read."""
        metric = self._metric if last else self._metric.snapshot()
        B = self._B if last else self._B.copy()
        combination = self._formula.final_combination()
        fixed_sizes = metric.sizes if self._learner is None else None
        final = FinalModel(B, metric, self._gamma, combination, fixed_sizes)
        if self._space.ranks.size > 1:
            # All ranks must build them together, but only some ranks may read them.
            return {"model": final.model(), "hess_inv": final.inverse(), "nhev": 0}
        model, inverse = Deferred(final.model), Deferred(final.inverse)
        return {"model": model, "hess_inv": inverse, "nhev": 0}

    def settings(self) -> dict[str, Any]:
        """Return the type, the memory, the gamma rule and the kind of scaling."""
        scaling = "none" if self.sizes is None else "fixed"
        if self._learner is not None:
            scaling = type(self._learner.rule).__name__
        return (
            archive.resume_settings(self._B)
            | self._metric.settings()
            | {"scaling": scaling}
        )

    def adopt_settings(self, saved: dict[str, Any]) -> None:
        """Take the saved run's memory, if the model is the default one."""
        if self._make_default is not None and "memory" in saved:
            self._memory.capacity = _checks.count("memory", saved["memory"])
            self._B, self._formula = self._make_default(self._memory.capacity)

    def save(self, record: RunRecord) -> None:
        """Write gamma and the states of the metric, the formula and the scaling."""
        record.put("quasi-Newton model", _SavedGamma(self._gamma))
        self._metric.save(record)
        self._formula.save(record)
        if self._learner is not None:
            self._learner.save(record)

    def load(self, record: RunRecord, at: Iterate) -> None:
        """Restore the state that :meth:`save` wrote."""
        self._gamma = record.get("quasi-Newton model", _SavedGamma).gamma
        self._B.reset()
        self._metric.load(record, at)
        self._formula.load(record)
        if self._learner is not None:
            self._learner.load(record)

    def _usable_pairs(self) -> Pairs:
        """Return the stored pairs; with bounds, those valid in the free variables."""
        pairs = self._memory.pairs()
        return pairs if self._memory.free is None else self._formula.usable_pairs(pairs)

    def _step_along(
        self, at: Iterate, pairs: Pairs, direction: Direction, length: float
    ) -> Step:
        """Return the step of this length along a direction, clipped to the bounds."""
        if length == 0:
            return Step(at.x, 0.0, 0.0, 0.0)
        stored = self._metric.write_step(at.x, direction.weights, length)
        # The step is length * v, where v is the spare row.
        products = stored.products
        if stored.clipped:
            vv = products.item(self._memory.spare_row)
            gv = products.item(0) * pairs.gradient_unit
            vBv = self._formula.curvature(pairs, self._gamma, products, vv)
        else:
            vv, gv, vBv = 1.0, direction.slope, direction.curvature
        self._formula.record_prediction(pairs, self._gamma, products, vv, vBv)
        norm = length * math.sqrt(vv)
        predicted = -length * (gv + length * vBv / 2)
        return Step(stored.point, norm, length * gv, predicted, stored, stored.clipped)

    def _update_matrix(
        self, step: Step, trial: Trial, factor: float, sy: float, is_above_noise: bool
    ) -> None:
        """Store the spare pair if the formula admits it, damped if necessary."""
        memory, s_row = self._memory, self._memory.spare_row
        # The cubic needs s'y over all variables. But sy is over the free ones, which may
        # exclude those that a clipped step has moved onto a bound.
        can_fit_cubic = is_above_noise and 0 < sy < math.inf and not step.clipped
        fitted_factor = factor * _cubic_factor(trial, sy) if can_fit_cubic else factor
        # This is s'y of the pair as it is stored, where s is the step's row.
        row_sy = memory.gram.item(s_row, s_row + 1) * fitted_factor
        self._formula.record_actual_curvature(row_sy)
        is_kept = self._keep_pair_if_admitted(fitted_factor)
        if not is_kept and trial.accepted:
            is_kept = self._keep_damped_pair(step, factor)
        if is_kept:
            accepted_sy = row_sy if trial.accepted else 0.0
            self._formula.correct_gamma(memory, self._gamma, accepted_sy, is_above_noise)

    def _keep_pair_if_admitted(self, factor: float) -> bool:
        """Store the spare pair if the formula admits it; return whether it does."""
        admitted = self._formula.admits(self._memory, factor, self._gamma)
        if admitted:
            self._metric.keep_spare_pair(factor)
        return admitted

    def _keep_damped_pair(self, step: Step, factor: float) -> bool:
        """Apply Powell's damping to an accepted step's pair; return whether it is stored.

        Bs is approximated by ``(s'Bs / g's) * g``, where g is the old gradient. That is
        exact for the Newton step and its multiples.
        """
        memory = self._memory
        entry, s_row = memory.gram.item, memory.spare_row
        # sy, gs and sBs are in the units of the pair's two rows. Row 0 already holds the
        # new gradient, so the old one is row 0 / unit_ratio - y.
        unit_ratio = step.detail.unit * factor / memory.gradient_unit
        sy = entry(s_row, s_row + 1)
        gs = entry(s_row, 0) / unit_ratio - sy
        if not (gs < 0 and step.slope < 0):
            return False
        sBs = -2 * gs * (step.predicted + step.slope) / step.slope
        if not (sBs > 0 and sy < _DAMPED_FRACTION * sBs):
            return False
        theta = (1 - _DAMPED_FRACTION) * sBs / (sBs - sy)
        g_weight = (1 - theta) * sBs / gs
        self._metric.combine_y_with_gradient(theta - g_weight, g_weight / unit_ratio)
        return self._keep_pair_if_admitted(factor)

    def _norm_change(self, previous_gram: Array) -> float:
        """Return the factor by which rescaling has lengthened the newest stored step."""
        memory = self._memory
        if not memory.step_rows:
            return 1.0
        row = memory.step_rows[-1]
        new_ss, old_ss = memory.gram.item(row, row), previous_gram.item(row, row)
        return math.sqrt(new_ss / old_ss) if min(new_ss, old_ss) > 0 else 1.0


def _cubic_factor(trial: Trial, sy: float) -> float:
    """Return ``c'' / s'y`` at the end of the step with the lower f, within limits.

    c(t) is the cubic with the values and slopes of f(x + t*s) at t = 0 and t = 1. The
    mean of its second derivative between those points is s'y.
    """
    change_at_end = 6 * (trial.reduction + trial.slope) / sy + 3
    change = change_at_end if trial.reduction > 0 else -change_at_end
    return 1 + min(max(change, _LEAST_CUBIC_CHANGE), _MOST_CUBIC_CHANGE)
