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
from trsub.optimize.measurement.measured_hessian import gradient_from_slopes
from trsub.optimize.objective.function import Evaluation, Objective
from trsub.optimize.objective.stencil import PolynomialFit, Stencil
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


class _Gradient:
    """A gradient that is filled in, some variables at a time."""

    def __init__(self, n: int) -> None:
        self.g = np.zeros(n)
        #: The same, except that it leads off a maximum along a variable.
        self.for_model = np.zeros(n)
        #: The size of the difference behind each entry; 0 unless far above the noise.
        self.signals = np.zeros(n)
        #: The largest error of an entry, if the steps have just been tuned.
        self.error = 0.0

    def take(self, chosen: NDArray[np.intp], fit: PolynomialFit, noise: float) -> None:
        """Take the slopes of the chosen variables from a fit."""
        self.g[chosen], self.for_model[chosen] = (
            fit.slopes(),
            fit.slopes_off_maxima(noise),
        )
        sizes = np.abs(fit.differences[0])
        self.signals[chosen] = np.where(sizes > _TARGET_SIGNAL * noise, sizes, 0.0)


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
        """Return f, and the gradient unless the run will not use it."""
        earlier_calls, calls_per_gradient = self.counts.nfev, 1 + len(self._movable)
        self._values.compute_ahead(run.independent_points)
        self.counts.nfev += 1
        f, precision = self._values.at(x)
        if not (math.isfinite(f) and run.needs_gradient(f)):
            return Evaluation(f, None, precision, cost=1 / calls_per_gradient)
        stencil = Stencil(self._values, x, f, self._lower, self._upper)
        gradient = self._gradient(stencil, precision, run)
        self.counts.njev += 1
        return Evaluation(
            f,
            gradient.for_model,
            precision,
            gradient.error,
            (self.counts.nfev - earlier_calls) / calls_per_gradient,
            run.region.is_bounded and self._is_clear_corner(stencil, gradient, run),
            None if np.array_equal(gradient.g, gradient.for_model) else gradient.g,
        )

    def _gradient(
        self, stencil: Stencil, precision: float, run: TrustRegionLoop
    ) -> _Gradient:
        noise = max(run.monitor.noise_deviation, precision * abs(stencil.f), _LEAST_NOISE)
        gradient, movable = _Gradient(len(stencil.x)), self._movable
        is_left = ~self._along_steps(stencil.x, run.difference_steps(), gradient)[movable]
        if run.stage is Stage.TUNE_DIFFERENCES and is_left.all():
            self._tune(stencil, precision, noise, gradient)
        elif is_left.any():
            steps, order = self._tuned_steps, 2
            if steps is None:
                order = self._order
                steps = self._default_steps(stencil.x, precision, order)
            fit = stencil.fit(movable[is_left], steps[is_left], order)
            gradient.take(movable[is_left], fit, noise)
        return gradient

    def _along_steps(
        self, x: Array, V: Array | None, gradient: _Gradient
    ) -> NDArray[np.bool_]:
        """Take central differences along the rows of V; tell which entries that gave.

        Differences along the axes cannot resolve the slope along a narrow valley. The
        steps of a measured Hessian can, as long as they fit in the box.
        """
        nothing = np.zeros(len(x), bool)
        if V is None or not len(V):
            return nothing
        V = (x + V) - x
        points = np.vstack([x + V, x - V])
        if not np.all((self._lower <= points) & (points <= self._upper)):
            return nothing
        forward, backward = np.split(
            np.array(self._values.at_each(points, len(points))), 2
        )
        is_moved, slopes = np.asarray(V.any(axis=0)), (forward - backward) / 2
        if not (np.isfinite(slopes).all() and is_moved.sum() == len(V)):
            return nothing
        gradient.g[is_moved] = gradient.for_model[is_moved] = gradient_from_slopes(
            V, slopes
        )
        return is_moved

    def _is_clear_corner(
        self, stencil: Stencil, gradient: _Gradient, run: TrustRegionLoop
    ) -> bool:
        """Tell whether bounds hold all variables, by differences that can be trusted."""
        is_held = stencil.x == np.where(gradient.g > 0, self._lower, self._upper)
        signals = gradient.signals[self._movable]
        # An untuned difference that spans much of the last step's decrease may have
        # stepped over a minimum, as it does in a very narrow box.
        decrease = run.iterate.f - stencil.f
        is_tuned = run.stage is Stage.TUNE_DIFFERENCES
        are_local = is_tuned or np.all(_TARGET_SIGNAL * signals < decrease)
        return bool(are_local and is_held[self._movable].all() and signals.all())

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
        self, stencil: Stencil, precision: float, noise: float, gradient: _Gradient
    ) -> None:
        """Tune the steps, and fill in the gradient and its error."""
        movable = self._movable
        steps = self._default_steps(stencil.x, precision, 2)
        longest = _LONGEST_RELATIVE_STEP * np.maximum(np.abs(stencil.x[movable]), 1.0)
        # A variable's signal is its larger of the first two differences, over the noise.
        errors, signals = np.zeros((2, len(movable)))
        has_shrunk = np.zeros(len(movable), bool)
        active = np.arange(len(movable))  # the variables whose steps may still change
        for _ in range(_MAX_TUNING_ROUNDS):
            fit = stencil.fit(movable[active], steps[active], 3)
            with np.errstate(all="ignore"):
                first, second, third = in_noise_units = np.abs(fit.differences) / noise
            factor, shrinks, grows = _change_of_steps(
                in_noise_units, longest[active] / fit.steps, has_shrunk[active]
            )
            steps[active] = fit.steps * factor
            gradient.take(movable[active], fit, noise)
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
        slopes = gradient.for_model[movable]
        bound = np.where(slopes > 0, stencil.lower[movable], stencil.upper[movable])
        is_free = (stencil.x[movable] != bound) | (np.abs(slopes) <= errors)
        affects_f = has_shrunk | (signals > _SIGNIFICANT)
        is_resolved = np.all(signals[is_free & affects_f] >= _RESOLVED_SIGNAL)
        error = float(errors[is_free].max(initial=0.0))
        gradient.error = error if is_resolved else math.inf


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
