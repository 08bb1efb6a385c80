"""The gradient by finite differences.

Forward differences serve until the monitor asks for better. Each variable's step is
then tuned by its third difference, as in Shi, Xie, Xuan and Nocedal, "Adaptive
finite-difference interval estimation for noisy derivative-free optimization", SIAM
Journal on Scientific Computing 44 (2022), doi:10.1137/21M1452470.
"""

import math

import numpy as np

from trsub._checks import Array
from trsub.optimize.iteration import Stage, TrustRegionLoop
from trsub.optimize.objective.function import Evaluation, Objective
from trsub.optimize.objective.stencil import Stencil
from trsub.optimize.objective.values import Values
from trsub.storage.runs import RunRecord

# A step is long enough if f changes by so many times its noise.
_SIGNAL = 1e3
# A difference of so many times the noise is no chance.
_FELT = 20
# A third difference does no harm while it is at most this share of the second.
_SMOOTH = 1e-3
# A step changes by at most this factor at a time, and at most so many times.
_LARGEST_CHANGE = 100
_MOST_CHANGES = 8
# Points that are further off than this share of x may lie outside f's domain.
_OF_X = 0.25
# Noise could hide a valley unless the differences are so many times larger.
_RESOLVED = 500
# Fewer last digits of x than this are no room for a difference.
_LEAST_DIGITS = 64
# The noise of an f that is exactly 0, since differences are divided by it.
_TINY = 1e-290


class Differences(Objective):
    """A function whose gradient is found by finite differences.

    ``sizes`` are the least sizes of the variables. ``absolute`` or ``relative``
    replaces the forward step.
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
        # A variable with next to no room is fixed, and gets a slope of zero.
        self._movable = np.flatnonzero(room > _LEAST_DIGITS * np.spacing(np.abs(x0)))
        if sizes is None:
            sizes = np.minimum(np.where(x0, np.abs(x0), np.abs(x0).max() or 1.0), 1.0)
        self._floors = np.minimum(sizes, room)
        #: The central steps, once they are tuned.
        self._tuned: Array | None = None
        self.counts = values.counts
        self.first_cost = 1 + self._order * len(self._movable)

    def evaluate(self, x: Array, run: TrustRegionLoop) -> Evaluation:
        """Return f, and the gradient unless the run will reject the point anyway."""
        before, unit = self.counts.nfev, 1 + len(self._movable)
        self.counts.nfev += 1
        f, precision = self._values.at(x)
        if not (math.isfinite(f) and run.needs_gradient(f)):
            return Evaluation(f, None, precision, cost=1 / unit)
        g, error, chosen = np.zeros(len(x)), 0.0, self._movable
        stencil = Stencil(self._values, x, f, self._lower, self._upper)
        noise = max(run.monitor.noise_deviation, precision * abs(f), _TINY)
        if run.stage is Stage.TUNE_DIFFERENCES:
            g[chosen], error = self._tune(stencil, precision, noise)
        else:
            steps, order = self._tuned, 2
            if steps is None:
                steps, order = self._usual_steps(x, precision, self._order), self._order
            g[chosen] = stencil.fit(chosen, steps, order).slopes(noise)
        self.counts.njev += 1
        return Evaluation(f, g, precision, error, (self.counts.nfev - before) / unit)

    def sample(self, x: Array) -> tuple[float, None]:
        """Return f, without counting the call."""
        return self._values.at(x)[0], None

    def forget(self) -> None:
        """Drop the tuned steps."""
        self._tuned = None

    def state(self) -> RunRecord:
        """Return the counts, and the tuned steps."""
        record = super().state()
        if self._tuned is not None:
            record.arrays["steps"] = self._tuned
        return record

    def load(self, record: RunRecord) -> None:
        """Take them back."""
        super().load(record)
        if "steps" in record.arrays:
            self._tuned = record.array("steps", (len(self._movable),))

    def _usual_steps(self, x: Array, precision: float, order: int) -> Array:
        sizes = np.maximum(np.abs(x), self._floors)
        steps = sizes * precision ** (1 / (1 + order))
        given = self._absolute if self._relative is None else self._relative * sizes
        if given is not None and order == self._order:
            steps = np.where(x + given == x, steps, np.abs(given))
        chosen: Array = steps[self._movable]
        return chosen

    def _tune(
        self, stencil: Stencil, precision: float, noise: float
    ) -> tuple[Array, float]:
        """Search for each variable's step, and return the slopes and their error."""
        movable, steps = self._movable, self._usual_steps(stencil.x, precision, 2)
        longest = _OF_X * np.maximum(np.abs(stencil.x[movable]), 1.0)
        slopes, errors, signals = np.zeros((3, len(movable)))
        unsettled, has_shrunk = np.arange(len(movable)), np.zeros(len(movable), bool)
        for _ in range(_MOST_CHANGES):
            fit = stencil.fit(movable[unsettled], steps[unsettled], 3)
            with np.errstate(all="ignore"):
                first, second, third = np.abs(fit.differences) / noise
                shrinking = np.fmax(np.cbrt(_FELT / 2 / third), 1 / _LARGEST_CHANGE)
                growth = np.minimum(2 * np.sqrt(_SIGNAL / second), _LARGEST_CHANGE)
            signal = np.maximum(first, second)
            is_truncated = ~(np.minimum(third, signal) <= _FELT)
            # A step outgrows its variable only while f responds to it, but faintly.
            is_faint = (signal > _FELT) & (signal < _SIGNAL)
            room = np.where(is_faint, np.inf, longest[unsettled] / fit.steps)
            growth = np.minimum(growth, room)
            grows = (growth > 2) & ~is_truncated & ~has_shrunk[unsettled]
            grows &= first < _SIGNAL**2  # else f is plainly straight
            factor = np.where(is_truncated, shrinking, np.where(grows, growth, 1.0))
            steps[unsettled], slopes[unsettled] = fit.steps * factor, fit.slopes(noise)
            errors[unsettled] = noise * (1 + third * factor**3 / 6) / steps[unsettled]
            signals[unsettled] = np.maximum(first * factor, second * factor**2)
            has_shrunk[unsettled] |= is_truncated
            unsettled = unsettled[grows | (is_truncated & ~(third <= _SMOOTH * second))]
            if not len(unsettled):
                break
        self._tuned, signals[unsettled] = steps, 0.0
        bound = np.where(slopes > 0, stencil.lower[movable], stencil.upper[movable])
        is_free = (stencil.x[movable] != bound) | (np.abs(slopes) <= errors)
        error = float(errors[is_free].max(initial=0.0))
        felt = signals[is_free & (has_shrunk | (signals > _FELT))]
        return slopes, error if np.all(felt >= _RESOLVED) else math.inf
