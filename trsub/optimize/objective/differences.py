"""The gradient by finite differences.

A run starts with forward differences, whose step for variable i is
``h = sqrt(epsilon) * |x_i|``. When the monitor asks for a more accurate gradient, each
step is *tuned*, and central differences with those steps are used from then on.

Tuning compares the differences ``h f'``, ``h^2 f''`` and ``h^3 f'''`` with the noise e
in f. The error of a central difference is about

    e / h + h^2 |f'''| / 6,

which is least when the third difference is a small multiple of e. So a step shrinks if
its third difference is far above the noise, and grows if its first and second
differences are not. This follows Shi, Xie, Xuan and Nocedal, "Adaptive
finite-difference interval estimation for noisy derivative-free optimization", SIAM
Journal on Scientific Computing 44 (2022), doi:10.1137/21M1452470.
"""

import math

import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub.optimize.iteration import Stage, TrustRegionLoop
from trsub.optimize.objective.function import Evaluation, Objective
from trsub.optimize.objective.stencil import Stencil
from trsub.optimize.objective.values import Values
from trsub.storage.runs import RunRecord

# A step is long enough once its second difference is this multiple of the noise.
_TARGET_SIGNAL = 1e3
# A difference is significant, and not noise by chance, above this multiple of the noise.
_SIGNIFICANT = 20
# A third difference does no harm while it is at most this fraction of the second.
_HARMLESS_THIRD_DIFFERENCE = 1e-3
# A step changes by at most this factor at a time, since f may not be polynomial.
_LARGEST_CHANGE = 100
# Each step is changed at most this number of times, which spans 16 orders of magnitude.
_MAX_TUNING_ROUNDS = 8
# A step grows to at most this fraction of max(|x|, 1), lest it leave the domain of f.
_LONGEST_RELATIVE_STEP = 0.25
# Noise could hide a narrow valley unless each variable's differences are this multiple
# of it. Otherwise the gradient counts as unresolved.
_RESOLVED_SIGNAL = 500
# A variable counts as fixed if its bounds are within this number of units in the last
# place, which leaves no room for a difference.
_LEAST_ROOM = 64
# The noise that is assumed if f is exactly 0, since the differences are divided by it.
_LEAST_NOISE = 1e-290


class Differences(Objective):
    """A function whose gradient is found by finite differences.

    The default step of a variable is in proportion to |x_i|, or to its entry in ``sizes``
    if that is larger. ``absolute`` or ``relative`` are the user's own steps, which
    replace the default ones until the steps are tuned.
    """

    def __init__(
        self,
        values: Values,
        run: TrustRegionLoop,
        sizes: Array | None,
        central: bool,
        absolute: Array | None = None,
        relative: Array | None = None,
    ) -> None:
        x0, region = run.iterate.x, run.region
        self._values, self._order = values, 1 + central
        self._absolute, self._relative = absolute, relative
        self._lower, self._upper = (
            np.broadcast_to(end if side is None else side, x0.shape)
            for side, end in ((region.lower, -np.inf), (region.upper, np.inf))
        )
        room = self._upper - self._lower
        # A variable whose bounds leave no room is fixed, and gets a slope of zero.
        self._movable = np.flatnonzero(room > _LEAST_ROOM * np.spacing(np.abs(x0)))
        if sizes is None:
            sizes = np.minimum(np.where(x0, np.abs(x0), np.abs(x0).max() or 1.0), 1.0)
        self._least_sizes = np.minimum(sizes, room)
        #: The central steps, once they are tuned.
        self._tuned_steps: Array | None = None
        self.counts = values.counts
        self.first_cost = 1 + self._order * len(self._movable)

    def evaluate(self, x: Array, run: TrustRegionLoop) -> Evaluation:
        """Return f, and the gradient unless the run will reject the point anyway."""
        earlier_calls, calls_per_gradient = self.counts.nfev, 1 + len(self._movable)
        self.counts.nfev += 1
        f, precision = self._values.at(x)
        if not (math.isfinite(f) and run.needs_gradient(f)):
            return Evaluation(f, None, precision, cost=1 / calls_per_gradient)
        g, error, chosen = np.zeros(len(x)), 0.0, self._movable
        stencil = Stencil(self._values, x, f, self._lower, self._upper)
        noise = max(run.monitor.noise_deviation, precision * abs(f), _LEAST_NOISE)
        if run.stage is Stage.TUNE_DIFFERENCES:
            g[chosen], error = self._tune(stencil, precision, noise)
        else:
            steps, order = self._tuned_steps, 2
            if steps is None:
                steps, order = self._default_steps(x, precision, self._order), self._order
            g[chosen] = stencil.fit(chosen, steps, order).slopes(noise)
        self.counts.njev += 1
        return Evaluation(
            f,
            g,
            precision,
            error,
            (self.counts.nfev - earlier_calls) / calls_per_gradient,
        )

    def sample(self, x: Array) -> tuple[float, None]:
        """Return f, without counting the call."""
        return self._values.at(x)[0], None

    def forget(self) -> None:
        """Drop the tuned steps."""
        self._tuned_steps = None

    def state(self) -> RunRecord:
        """Return the counts, and the tuned steps."""
        record = super().state()
        if self._tuned_steps is not None:
            record.arrays["steps"] = self._tuned_steps
        return record

    def load(self, record: RunRecord) -> None:
        """Restore the state that :meth:`state` returned."""
        super().load(record)
        if "steps" in record.arrays:
            self._tuned_steps = record.array("steps", (len(self._movable),))

    def _default_steps(self, x: Array, precision: float, order: int) -> Array:
        sizes = np.maximum(np.abs(x), self._least_sizes)
        steps = sizes * precision ** (1 / (1 + order))
        given = self._absolute if self._relative is None else self._relative * sizes
        if given is not None and order == self._order:
            steps = np.where(x + given == x, steps, np.abs(given))
        chosen: Array = steps[self._movable]
        return chosen

    def _tune(
        self, stencil: Stencil, precision: float, noise: float
    ) -> tuple[Array, float]:
        """Tune the steps; return the gradient of the movable variables and its error."""
        movable = self._movable
        steps = self._default_steps(stencil.x, precision, 2)
        longest = _LONGEST_RELATIVE_STEP * np.maximum(np.abs(stencil.x[movable]), 1.0)
        # A variable's signal is its larger of the first two differences, over the noise.
        slopes, errors, signals = np.zeros((3, len(movable)))
        has_shrunk = np.zeros(len(movable), bool)
        active = np.arange(len(movable))  # the variables whose steps may still change
        for _ in range(_MAX_TUNING_ROUNDS):
            fit = stencil.fit(movable[active], steps[active], 3)
            with np.errstate(all="ignore"):
                first, second, third = in_noise_units = np.abs(fit.differences) / noise
            factor, shrinks, grows = _change_of_steps(
                in_noise_units, longest[active] / fit.steps, has_shrunk[active]
            )
            steps[active], slopes[active] = fit.steps * factor, fit.slopes(noise)
            # The errors and the signals that are expected with the new steps.
            errors[active] = noise * (1 + third * factor**3 / 6) / steps[active]
            signals[active] = np.maximum(first * factor, second * factor**2)
            has_shrunk[active] |= shrinks
            is_harmless = third <= _HARMLESS_THIRD_DIFFERENCE * second
            active = active[grows | (shrinks & ~is_harmless)]
            if not len(active):
                break
        self._tuned_steps = steps
        signals[active] = 0.0  # the search for these steps has reached its cap
        # The error of a variable that is clearly held at a bound does not matter.
        bound = np.where(slopes > 0, stencil.lower[movable], stencil.upper[movable])
        is_free = (stencil.x[movable] != bound) | (np.abs(slopes) <= errors)
        affects_f = has_shrunk | (signals > _SIGNIFICANT)
        is_resolved = np.all(signals[is_free & affects_f] >= _RESOLVED_SIGNAL)
        return slopes, float(
            errors[is_free].max(initial=0.0)
        ) if is_resolved else math.inf


def _change_of_steps(
    differences: Array, room: Array, has_shrunk: NDArray[np.bool_]
) -> tuple[Array, NDArray[np.bool_], NDArray[np.bool_]]:
    """Return the factor for each step, whether the step shrinks, and whether it grows.

    ``differences`` has the first three differences as rows, in units of the noise.
    ``room`` is the factor by which each step may normally grow. A step that has shrunk
    before does not grow, so that the search cannot cycle.
    """
    first, second, third = differences
    with np.errstate(all="ignore"):
        shrinking = np.fmax(np.cbrt(_SIGNIFICANT / 2 / third), 1 / _LARGEST_CHANGE)
        growth = np.minimum(2 * np.sqrt(_TARGET_SIGNAL / second), _LARGEST_CHANGE)
    signal = np.maximum(first, second)
    shrinks = ~(np.minimum(third, signal) <= _SIGNIFICANT)  # true for NaN too
    # A step may exceed its room only while f responds to it, but too weakly.
    is_weak = (signal > _SIGNIFICANT) & (signal < _TARGET_SIGNAL)
    growth = np.minimum(growth, np.where(is_weak, np.inf, room))
    # With a very large first difference, the slope is accurate even if f is linear.
    grows = (growth > 2) & ~shrinks & ~has_shrunk & (first < _TARGET_SIGNAL**2)
    return np.where(shrinks, shrinking, np.where(grows, growth, 1.0)), shrinks, grows
