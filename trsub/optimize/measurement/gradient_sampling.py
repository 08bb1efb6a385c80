"""Decides whether a point at a kink is a minimum, or finds a way down from it.

Let d be the shortest convex combination of the gradients at points near x, in variables
that are scaled by the distances that are typical of the run. If f is convex, it can
decrease by at most about ``||d||`` within such a distance. So a small d proves a
minimum. Otherwise -d is the direction of steepest descent, unless a piece of f has yet
to be seen. A short step along -d then either lowers f, or gives that piece's gradient.

This is the method of Wolfe, "A method of conjugate subgradients for minimizing
nondifferentiable functions", Mathematical Programming Study 3 (1975). Finite differences
across a kink are no gradient of any piece, so they are taken at random points nearby, as
in Burke, Lewis and Overton, "A robust gradient sampling algorithm for nonsmooth,
nonconvex optimization", SIAM Journal on Optimization 15 (2005), doi:10.1137/030601296.
"""

import math

import attrs
import numpy as np
import scipy.optimize

from trsub._checks import Array
from trsub.optimize.measurement.line_search import EXPANSION, search_along
from trsub.optimize.measurement.samples import Point, Procedure, Samples

# The most gradients that are added: enough for a vertex in the 20 variables that the
# test for a kink can handle.
_MAX_GRADIENTS = 40
# Sampling ends after this number of gradients in a row that have not shortened d. If f
# were convex and continuous, each would.
_MAX_USELESS_GRADIENTS = 8
# A trial step predicts this number of negligible decreases. It then achieves one of
# them, unless f can decrease only negligibly along it.
TRIAL_DECREASE = 4


def shortest_combination(rows: Array, normals: Array) -> Array:
    """Return the shortest ``w @ rows + m @ normals`` for convex w and ``m >= 0``."""
    # With the rows of length 1, the weights of any multiple of the solution solve a
    # nonnegative least-squares problem, whose last equation fixes their sum.
    lengths = np.hypot.reduce(rows, axis=1, initial=0.0)
    if lengths.min() == 0:
        return np.zeros(rows.shape[1])
    vectors = np.vstack([rows / lengths[:, None], normals])
    last_equation = np.append(lengths.min() / lengths, np.zeros(len(normals)))
    target = np.append(np.zeros(rows.shape[1]), 1.0)
    fit = scipy.optimize.lsq_linear(
        np.vstack([vectors.T, last_equation]), target, (0, np.inf), "bvls", tol=1e-15
    )
    weights = np.maximum(fit.x, 0.0)
    return np.asarray(weights @ vectors * (lengths.min() / (weights @ last_equation)))


@attrs.frozen(eq=False)
class GradientSampling:
    """The procedure, at one point."""

    point: Point
    samples: Samples
    #: The distances that are typical of the run; 0 for a variable that is fixed.
    sizes: Array
    #: The largest decrease that is negligible.
    negligible: float
    #: The most by which the linearization of f at a nearby point may miss f(x). It is
    #: also the decrease that may remain if no more gradients can be added.
    tolerance: float

    def run(self, known_gradients: list[Array]) -> Procedure[bool]:
        """Tell whether x is a minimum. If not, ``samples`` may hold a lower point."""
        point, sizes = self.point, self.sizes
        rows = [g * sizes for g in known_gradients]
        random, shortening = np.random.default_rng(0), 1.0
        shortest, useless_gradients = math.inf, 0
        for _ in range(min(4 * len(sizes) + 4, _MAX_GRADIENTS)):
            step = np.zeros(len(sizes))
            if rows:
                if self._is_short(np.array(rows), self.negligible):
                    return True
                d = self._steepest_slope(np.array(rows))
                if math.hypot(*d) < shortest:
                    shortest, useless_gradients = math.hypot(*d), 0
                step = -d * (shortening * TRIAL_DECREASE * self.negligible / (d @ d))
                yield from search_along(
                    step * sizes, point, self.samples, self.negligible
                )
                if self.samples.lowest_f < point.f - self.negligible:
                    return False
            if useless_gradients == _MAX_USELESS_GRADIENTS:
                break
            if point.g is None:
                steepness = shortening * np.abs(rows).max(initial=0.0) / shortest
                step = self._off_the_kinks(step, steepness, random)
            g = yield from self._nearby_gradient(step)
            shortening = shortening / EXPANSION if g is None else 1.0
            rows += [] if g is None else [g]
            useless_gradients += 1
        return bool(rows) and self._is_short(np.array(rows), self.tolerance)

    def _steepest_slope(self, rows: Array) -> Array:
        """Return d. The outward normals of the active bounds keep -d in the box."""
        point, axes = self.point, np.eye(len(self.sizes))
        normals = np.vstack([-axes[point.x <= point.lower], axes[point.x >= point.upper]])
        return shortest_combination(rows, normals)

    def _is_short(self, rows: Array, allowed: float) -> bool:
        """Tell whether ``||d||`` is at most this, or the gradients' rounding error."""
        precision = self.point.precision
        error = precision if self.point.g is not None else precision / self._step
        rounding = len(rows) * error * float(np.abs(rows).max())
        return math.hypot(*self._steepest_slope(rows)) <= max(allowed, rounding)

    @property
    def _step(self) -> float:
        """The relative step of the differences, which is longer than a forward one."""
        return float(self.point.precision**0.4)

    def _off_the_kinks(
        self, step: Array, steepness: float, random: np.random.Generator
    ) -> Array:
        """Return the step, lengthened and randomly displaced, for finite differences.

        The displacement is far longer than the steps of the differences. It must not
        hide the piece of f that lies along the step, so the step is lengthened in
        proportion to ``steepness``, the largest entry of a gradient over ``||d||``.
        """
        offset = random.standard_normal(len(step)) * (self.sizes > 0)
        along = step * (min(max(steepness, 1.0), EXPANSION**2) / (math.hypot(*step) or 1))
        direction = along + offset / math.hypot(*offset) / 2
        return np.asarray(step + direction * self._step ** (2 / 3))

    def _nearby_gradient(self, step: Array) -> Procedure[Array | None]:
        """Return the scaled gradient at ``x + step``, if that point is near enough."""
        point, sizes = self.point, self.sizes
        x = point.moved((step * sizes)[None])
        (f,), (g,) = yield from self.samples.at(x)
        if point.g is None:
            g = yield from self._differences(x[0], f)
        underestimate = point.f - f - g @ (point.x - x[0])
        return g * sizes if abs(underestimate) <= self.tolerance else None

    def _differences(self, x: Array, f: float) -> Procedure[Array]:
        """Return central differences, or NaN if a kink lies between their points."""
        free = np.flatnonzero(self.sizes)
        steps = np.diag(self._step * self.sizes)[free]
        points = attrs.evolve(self.point, x=x).moved(np.vstack([steps, -steps]))
        values, _ = yield from self.samples.at(points)
        (forward, backward), (above, below) = np.split(values, 2), np.split(points, 2)
        g = np.zeros(len(x))
        g[free] = (forward - backward) / (above - below).sum(axis=1)
        is_central = np.isclose((above - x).sum(axis=1) / (x - below).sum(axis=1), 1)
        second = np.abs(forward + backward - 2 * f)[is_central].max(initial=0.0)
        is_smooth = second <= self._step**0.5 * np.abs(forward - backward).max()
        return g if is_smooth or second <= self.point.noise else g * math.nan
