"""``trsub.covariance``: the inverse of the Hessian, measured at any point."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from trsub import _checks
from trsub._checks import Array
from trsub.optimize.measurement.hessian import measure_carefully
from trsub.optimize.measurement.measured_hessian import MeasuredHessian
from trsub.optimize.measurement.names import variable_names
from trsub.optimize.measurement.samples import (
    NOISE_MULTIPLE,
    Evaluations,
    Point,
    Procedure,
    Samples,
)
from trsub.optimize.objective.function import (
    WithGradient,
    asks_for_differences,
    checked_value,
)
from trsub.optimize.step.region import Region
from trsub.space import Space, space_of

#: The most variables. Without a gradient, this number takes a million calls or more.
MAX_VARIABLES = 1000
# A step along a variable may be this multiple of max(|x|, 1), if f has not responded to
# shorter ones. At x = 0 nothing else shows the variable's units.
_LONGEST_STEP = 1e24
# x is not a minimum if a value is lower by this fraction of |f|. Standard errors then
# change little, and optimizers at their default tolerances come closer than that.
_NOT_A_MINIMUM = 1e-4
# A Newton decrease below this fraction of |f| is near the tolerance of minimize.
_NEGLIGIBLE_DECREASE = 1e-9
# A Newton step that is shorter than this fraction of x does not matter either.
_SMALL_STEP = 1e-3
# If both x and f are zero at the minimum, nothing shows their units. An x this small is
# then taken to be that minimum.
_ABOUT_ZERO = 1e-5
# Above this estimated relative error of the variances, the user is warned.
_WARNING_ERROR = 0.02


def covariance(
    fun: Callable[..., Any],
    x: Any,
    jac: Any = None,
    args: Any = (),
    bounds: Any = None,
) -> Array:
    """Return the inverse of the Hessian of ``fun`` at a minimum x.

    If ``fun`` is a negative log-likelihood, this is the covariance matrix of the
    estimate x, and the square roots of its diagonal are the standard errors. For a sum
    of m squared residuals, multiply it by ``2 * fun(x) / (m - n)``.

    The Hessian is measured by finite differences whose steps adapt to ``fun``. For a
    smooth function the result is accurate to about 1%, in any units, and however
    strongly the variables are correlated.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a number.
    x : array_like
        The minimum, from any optimizer. It has n real entries, at most 1000.
    jac : callable or bool, optional
        The gradient, or True if ``fun`` returns it too. With it, the measurement takes
        a small multiple of n calls, and without it a small multiple of n².
    args : tuple, optional
        Further arguments for ``fun`` and ``jac``.
    bounds : sequence of (low, high), scipy.optimize.Bounds or Box, optional
        ``fun`` is never called outside them.

    Returns
    -------
    ndarray, shape (n, n)
        In the order of ``x.ravel()``. A variable that a bound holds has a row and a
        column of zeros, and the other entries are conditional on its value. A variable
        that f does not determine has an infinite variance, and NaN as its covariances.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If some variables have an infinite variance, which it names; if x is not a
        minimum; or if noise or a kink in f makes the differences inaccurate.

    See Also
    --------
    minimize : Finds the minimum.
    curve_fit : Fits a model, and returns the covariance too.

    Examples
    --------
    >>> import trsub
    >>> def fun(x):
    ...     return (x[0] / 1e3) ** 2 / 2 + ((x[1] - 5) / 0.1) ** 2 / 2
    >>> trsub.covariance(fun, [0, 5]).diagonal() ** 0.5
    array([1.e+03, 1.e-01])
    """
    space = space_of("x", x, None, None)
    args = args if isinstance(args, tuple) else (args,)
    function = _Function(_checks.checked_callable("fun", fun), jac, args, space)
    point = _checked_point(function, x, space, bounds)
    samples = Samples(point)
    with np.errstate(all="ignore"):
        hessian = function.run(_measure(point, samples))
    for message in _warnings(hessian, point, samples, space):
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    inverse: Array = hessian.V.T @ hessian.V
    singular = np.flatnonzero(hessian.is_singular)
    inverse[singular], inverse[:, singular] = math.nan, math.nan
    inverse[singular, singular] = math.inf
    inverse[~hessian.is_free], inverse[:, ~hessian.is_free] = 0.0, 0.0
    return inverse


class _Function:
    """Calls the user's function, with its gradient if there is one."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], space: Space
    ) -> None:
        self.has_gradient = not asks_for_differences(jac)
        if self.has_gradient and not (jac is True or callable(jac)):
            raise TypeError(f"jac is {jac!r}; pass a function, True or None.")
        self._fun, self._args, self._space = fun, args, space
        self._with_gradient = WithGradient(fun, jac, args, space)

    def at(self, x: Array) -> tuple[float, Array, float]:
        """Return the value, the gradient or NaN, and their machine epsilon."""
        if self.has_gradient:
            return self._with_gradient.call(x)
        f, precision = checked_value(self._fun(self._space.give(x), *self._args))
        return f, np.full(len(x), math.nan), precision

    def run(self, procedure: Procedure[MeasuredHessian]) -> MeasuredHessian:
        """Give a procedure all the evaluations that it asks for; return its result."""
        evaluations: Any = None
        while True:
            try:
                points = procedure.send(evaluations)
            except StopIteration as end:
                result: MeasuredHessian = end.value
                return result
            values, gradients = zip(*[self._or_overflow(x) for x in points], strict=True)
            evaluations = Evaluations(np.array(values), np.array(gradients))

    def _or_overflow(self, x: Array) -> tuple[float, Array]:
        # Along a plateau the steps become very long, and math.exp raises an error.
        try:
            return self.at(x)[:2]
        except OverflowError:
            return math.inf, np.full(len(x), math.nan)


def _checked_point(function: _Function, x: Any, space: Space, bounds: Any) -> Point:
    x, _ = space.take("x", x)
    if not 0 < len(x) <= MAX_VARIABLES:
        raise ValueError(
            f"x has {len(x)} entries, but covariance takes from 1 to {MAX_VARIABLES}, as "
            "it forms the dense Hessian; pass a function of the variables of interest."
        )
    if not np.isfinite(x).all():
        raise _checks.not_finite("x")
    region = Region(space, bounds)
    lower, upper = (
        np.broadcast_to(infinity if side is None else side, x.shape)
        for side, infinity in ((region.lower, -math.inf), (region.upper, math.inf))
    )
    if (is_outside := (x < lower) | (x > upper)).any():
        raise ValueError(
            f"x is outside the bounds in {variable_names(is_outside, space)}; pass the "
            "bounds under which it was found, or clip x to them."
        )
    f, g, precision = function.at(x)
    is_inside = (lower < x) & (x < upper)  # a slope into a bound may be infinite
    if not math.isfinite(f) or (
        function.has_gradient and not np.isfinite(g[is_inside]).all()
    ):
        raise ValueError(
            "fun or its gradient is NaN or inf at x; pass a point where both are finite."
        )
    gradient = np.nan_to_num(g) if function.has_gradient else None
    noise = NOISE_MULTIPLE * precision * abs(f)
    return Point(x, f, gradient, lower, upper, np.float64, precision, noise)


def _measure(point: Point, samples: Samples) -> Procedure[MeasuredHessian]:
    longest = _LONGEST_STEP * np.maximum(np.abs(point.x), 1.0)
    return (yield from measure_carefully(point, samples, abs(point.f), longest))


def _warnings(
    hessian: MeasuredHessian, point: Point, samples: Samples, space: Space
) -> Iterator[str]:
    if hessian.is_undetermined.any():
        yield (
            f"f does not determine {variable_names(hessian.is_undetermined, space)}: a "
            "change there leaves f as it is, so the variance is infinite. Fix or remove "
            "a redundant variable, or add data."
        )
    is_irregular = hessian.is_singular & ~hessian.is_undetermined
    if _is_not_minimum(hessian, point, samples):
        yield (
            "x is not a minimum of fun, so the result is no covariance matrix; minimize "
            "fun first, under the same bounds."
        )
    if is_irregular.any():
        yield (
            f"The differences show no positive curvature along "
            f"{variable_names(is_irregular, space)}, so they do not determine the "
            "variance, which is given as infinite. There f is flat or noisy, has a kink, "
            "or has no second-order term."
        )
    if hessian.error > _WARNING_ERROR:
        yield (
            f"The differences cannot be trusted to better than {hessian.error:.0%}, "
            "because f is noisy or not smooth; pass jac, or compute f more accurately."
        )


def _is_not_minimum(hessian: MeasuredHessian, point: Point, samples: Samples) -> bool:
    """Tell whether f can decrease from x by an amount that matters."""
    decrease, size = hessian.newton_decrease(), abs(point.f)
    found = point.f - samples.lowest_f - max(2 * decrease, hessian.noise)
    if hessian.has_negative_curvature or found > _NOT_A_MINIMUM * size:
        return True
    step = np.abs(hessian.newton_step())
    if decrease <= hessian.noise or np.all(step <= _SMALL_STEP * np.abs(point.x)):
        return False
    # A minimum value of 0, or a large constant in f, makes |f| a poor measure. So the
    # step is also compared with x, in the norm that the diagonal of H^-1 defines.
    weights = 1 / np.where(step, np.linalg.norm(hessian.V, axis=0), math.inf)
    is_long = np.linalg.norm(step * weights) > _SMALL_STEP * np.linalg.norm(
        point.x * weights
    )
    is_at_origin = np.abs(point.x).max() <= _ABOUT_ZERO
    return bool(decrease > _NEGLIGIBLE_DECREASE * size and is_long and not is_at_origin)
