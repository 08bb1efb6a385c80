"""The user's function and its derivatives."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs

from trsub import _checks
from trsub._checks import EPS
from trsub.optimize.iteration import TrustRegionLoop
from trsub.space import Layout, Space, Vector
from trsub.space.layout import flatten
from trsub.storage.runs import RunRecord

#: SciPy's names for forward and for central differences.
SCHEMES = ("2-point", "3-point")


class OutOfCalls(Exception):
    """An evaluation needs more calls of ``fun`` than ``maxfev`` leaves."""


class Evaluation(NamedTuple):
    """The arguments of :meth:`TrustRegionLoop.take_evaluation`."""

    f: Any
    g: Vector | None
    precision: float
    gradient_error: float = 0.0
    cost: float = 1.0
    #: Whether bounds hold every variable, each by a difference far above the noise.
    is_clear_corner: bool = False
    #: The gradient for the result, if g has been altered to lead off a maximum.
    reported_g: Vector | None = None


@attrs.define
class Counts:
    """The numbers of values and of gradients that have been computed."""

    nfev: int = 0
    njev: int = 0


class Objective(abc.ABC):
    """Evaluates the user's function for a run, and counts the calls."""

    counts: Counts
    #: The calls of ``fun`` that the first point takes.
    first_cost = 1

    @abc.abstractmethod
    def evaluate(self, x: Vector, run: TrustRegionLoop) -> Evaluation:
        """Return the evaluation at x, which is the point that the run has asked for."""

    @abc.abstractmethod
    def sample(self, x: Vector) -> tuple[float, Vector | None]:
        """Return f, and the gradient if one call gives it, without counting that call."""

    def forget(self) -> None:  # noqa: B027
        """Discard whatever was tuned to f, when f may have changed."""

    def has_changed(self, run: TrustRegionLoop, has_ended: bool) -> bool:
        """Tell whether the run's values are out of date, so that it must start anew.

        This is asked after each step's callback, and when the run has ended.
        """
        return False

    def state(self) -> RunRecord:
        """Return the objective's part of a checkpoint, as it is now."""
        record = RunRecord()
        record.put("counts", self.counts)
        return record

    def load(self, record: RunRecord) -> None:
        """Restore the state that :meth:`state` returned."""
        record.fill("counts", self.counts)


class WithGradient(Objective):
    """A function that comes with its gradient."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], space: Space
    ) -> None:
        self._fun, self._jac, self._args, self._space = fun, jac, args, space
        self.counts, self._largest_f = Counts(), 0.0

    def evaluate(self, x: Vector, run: TrustRegionLoop) -> Evaluation:
        """Return f, a copy of the gradient, and the larger of their machine epsilons."""
        self._largest_f = max(self._largest_f, abs(run.iterate.f))
        return Evaluation(*self._call(x, self.counts))

    def sample(self, x: Vector) -> tuple[float, Vector | None]:
        """Return f and the gradient, without counting the call."""
        f, g, _ = self._call(x, Counts())
        return checked_value(self._space.download(f))[0], g

    def call(self, x: Vector) -> tuple[Any, Vector, float]:
        """Return f, a copy of the gradient, and the larger of their machine epsilons."""
        return self._call(x, self.counts)

    def _call(self, x: Vector, counts: Counts) -> tuple[Any, Vector, float]:
        space = self._space
        counts.nfev += 1
        # Each call gets a copy, since it may write to its argument.
        f = self._fun(space.give(x), *self._args)
        if self._jac is not True:
            if isinstance(f, float) and not math.isfinite(f):
                return checked_evaluation(f, None, space)
            counts.njev += 1
            g = self._jac(space.give(x), *self._args)
            return checked_evaluation(f, g, space, self._largest_f)
        counts.njev += 1
        if isinstance(f, tuple | list) and len(f) == 2:
            return checked_evaluation(f[0], f[1], space, self._largest_f)
        space.ranks.defer(
            TypeError(
                f"fun returned a {type(f).__name__}, but with jac=True it must "
                "return the pair (value, gradient)."
            )
        )
        return checked_evaluation(math.nan, None, space)


class Hessian:
    """``hess`` or ``hessp`` as a function of x alone."""

    def __init__(self, hess: Any, hessp: Any, args: tuple[Any, ...]) -> None:
        name, given = ("hessp", hessp) if hess is None else ("hess", hess)
        if not callable(given):
            raise TypeError(
                f"{name} is {given!r}; pass a function, or leave it out to use the "
                "quasi-Newton model."
            )
        self._hess, self._hessp, self._args = hess, hessp, args

    def __call__(self, x: Any) -> Any:
        """Return the Hessian at x, in a form that solvers take."""
        if self._hess is not None:
            return self._hess(x, *self._args)
        return functools.partial(self._product, x, Layout.of("x", x))

    def _product(self, x: Any, layout: Layout, v: Any) -> Any:
        return self._hessp(x, layout.restore(flatten("v", v)), *self._args)


def asks_for_differences(jac: Any) -> bool:
    """Tell whether the argument ``jac`` leaves the gradient to finite differences."""
    return jac is None or jac is False or (isinstance(jac, str) and jac in SCHEMES)


def checked_value(f: Any, size: float = 0.0) -> tuple[float, float]:
    """Return the value of ``fun`` as a float, and the machine epsilon of its type.

    ``size`` is the largest |f| of the run so far, if that is known.
    """
    if isinstance(f, float):
        return float(f), EPS
    if isinstance(f, tuple) and len(f) != 1:
        raise TypeError(
            "fun returned a tuple; if that is the value and the gradient, pass jac=True."
        )
    value = _checks.real_array("The value of fun", f, allow_complex=True)
    if value.size != 1:
        raise ValueError(f"fun returned shape {value.shape}; it must return one number.")
    number, precision = value.item(), _checks.precision(value)
    # A Hermitian form has a small imaginary part from rounding. That part does not tend
    # to zero with f, so it is compared with the earlier size of f too.
    if abs(number.imag) > math.sqrt(precision) * max(abs(number.real), size):
        raise ValueError(
            f"The value of fun is complex ({number}), and so has no order; return a "
            "real number, such as its real part or its absolute value."
        )
    return float(number.real), precision


def value_in(space: Space, f: Any, size: float = 0.0) -> tuple[Any, float]:
    """Do as :func:`checked_value`, but leave the value on its device if possible."""
    if isinstance(f, float | tuple):
        return checked_value(f, size)
    on_device = space.device_scalar("The value of fun", f)
    if on_device is None:
        return checked_value(space.download(f), size)
    return on_device, space.epsilon()


def checked_evaluation(
    f: Any, g: Any, space: Space, size: float = 0.0
) -> tuple[Any, Vector, float]:
    """Return the value, a copy of the gradient, and the larger of their machine epsilons.

    An error is deferred to the next MPI reduction, so that all ranks raise it.
    """
    try:
        value, precision = value_in(space, f, size)
        if space.ranks.size > 1:
            space.ranks.expect_equal(f=value if math.isfinite(value) else math.inf)
        if g is None and not math.isfinite(value):
            return value, space.full(math.nan), precision
        gradient, epsilon = space.take("The gradient", g)
    except (TypeError, ValueError) as error:
        space.ranks.defer(error)
        return math.nan, space.full(math.nan), EPS
    return value, gradient, max(precision, epsilon)
