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


class OutOfCalls(Exception):
    """An evaluation needs more calls of ``fun`` than ``maxfev`` leaves."""


class Evaluation(NamedTuple):
    """The arguments of :meth:`TrustRegionLoop.take_evaluation`."""

    f: Any
    g: Vector | None
    precision: float
    error: float = 0.0
    cost: float = 1.0


@attrs.define
class Counts:
    """The values and the gradients so far."""

    nfev: int = 0
    njev: int = 0


class Objective(abc.ABC):
    """Gives a run its evaluations, and counts them."""

    counts: Counts
    #: The calls of ``fun`` that the first point takes.
    first_cost = 1

    @abc.abstractmethod
    def evaluate(self, x: Vector, run: TrustRegionLoop) -> Evaluation:
        """Return what the run needs to know of the point that it has proposed."""

    @abc.abstractmethod
    def sample(self, x: Vector) -> tuple[float, Vector | None]:
        """Return f, and the gradient if one call gives it, without counting that call."""

    def forget(self) -> None:  # noqa: B027
        """Drop what was learnt about f."""

    def state(self) -> RunRecord:
        """Return the objective's part of a checkpoint, as it is now."""
        record = RunRecord()
        record.put("counts", self.counts)
        return record

    def load(self, record: RunRecord) -> None:
        """Take it back."""
        record.fill("counts", self.counts)


class WithGradient(Objective):
    """A function that comes with its gradient."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], space: Space
    ) -> None:
        self._fun, self._jac, self._args, self._space = fun, jac, args, space
        self.counts, self._size = Counts(), 0.0

    def evaluate(self, x: Vector, run: TrustRegionLoop) -> Evaluation:
        """Return f, a copy of the gradient, and the coarser of their epsilons."""
        self._size = max(self._size, abs(run.iterate.f))
        return Evaluation(*self._call(x, self.counts))

    def sample(self, x: Vector) -> tuple[float, Vector | None]:
        """Return f and the gradient, without counting the call."""
        f, g, _ = self._call(x, Counts())
        return checked_value(self._space.download(f))[0], g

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
            return checked_evaluation(f, g, space, self._size)
        counts.njev += 1
        if isinstance(f, tuple | list) and len(f) == 2:
            return checked_evaluation(f[0], f[1], space, self._size)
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


def checked_value(f: Any, size: float = 0.0) -> tuple[float, float]:
    """Return what ``fun`` gave as a float, and its machine epsilon."""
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
    # A Hermitian form has an imaginary part of rounding errors, which does not vanish
    # with f; size is how large f has been.
    if abs(number.imag) > math.sqrt(precision) * max(abs(number.real), size):
        raise ValueError(
            f"The value of fun is complex ({number}), and so has no order; return a "
            "real number, such as its real part or its absolute value."
        )
    return float(number.real), precision


def value_in(space: Space, f: Any, size: float = 0.0) -> tuple[Any, float]:
    """Return :func:`checked_value`, but leave a number on its device if it can stay."""
    if isinstance(f, float | tuple):
        return checked_value(f, size)
    waiting = space.number("The value of fun", f)
    if waiting is None:
        return checked_value(space.download(f), size)
    return waiting, space.epsilon()


def checked_evaluation(
    f: Any, g: Any, space: Space, size: float = 0.0
) -> tuple[Any, Vector, float]:
    """Return the value, a copy of the gradient, and the coarser of their epsilons.

    A fault raises on all ranks at the next reduction.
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
