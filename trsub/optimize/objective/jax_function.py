"""``jac="auto"`` for JAX, with ``jax.jit`` for as long as that gives the same function.

JAX compiles a *trace*: the list of operations that one call of the Python function has
made, with the data that it read as constants. The compiled function does not see later
changes of those data, and does not draw new random numbers from NumPy. So ``fun`` is
traced again from time to time, and runs uncompiled once a trace differs from the first:

- at the start, which detects a ``fun`` that differs from call to call;
- after the steps 1, 4, 16, 64 and so on, if a callback may have changed the data;
- at the end of the run.

After a change, the values that the run has seen are out of date, so it starts anew from
its iterate.

During a trace, every array that ``fun`` computes is a placeholder, called a tracer. If
``fun`` stored one in a cache, the cache would be unusable afterward. Therefore ``fun`` is
called with ordinary arrays first, which fills any such cache.
"""

import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

from trsub.optimize.iteration import TrustRegionLoop
from trsub.optimize.objective.autodiff import check_value
from trsub.optimize.objective.function import Counts, WithGradient
from trsub.space import Space, Vector

# The number of steps grows by this factor from one trace to the next. A trace can take as
# long as a hundred compiled calls, so there must be few.
_TRACE_SPACING = 4

# A function of the list of the arrays in x.
_Function: TypeAlias = Callable[[list[Any]], Any]


class JaxObjective(WithGradient):
    """A function that JAX differentiates, and compiles if it can."""

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        space: Space,
        has_callback: bool,
    ) -> None:
        super().__init__(self._value_and_gradient, True, (), space)
        self._users_fun, self._users_args, self._has_callback = fun, args, has_callback
        self._is_first_call = True
        #: The trace that was compiled, or None if ``fun`` runs uncompiled.
        self._trace: _Trace | None = None
        #: The number of steps at the last check for a change, and at the next trace.
        self._checked_at, self._next_trace_at = 0, 1

    def has_changed(self, run: TrustRegionLoop, has_ended: bool) -> bool:
        """Tell whether ``fun`` is no longer the function that the run has evaluated."""
        if run.nit == self._checked_at:  # there has been no callback since
            return False
        if self._trace is None:
            is_due = self._has_callback and has_ended
        else:
            is_due = has_ended or (self._has_callback and run.nit >= self._next_trace_at)
        if not is_due:
            return False
        self._checked_at, self._next_trace_at = run.nit, _TRACE_SPACING * run.nit
        x = run.iterate.x
        if self._trace is None:
            # A function that draws random numbers differs from its own next call too.
            f = self.sample(x)[0]
            return f != run.iterate.f and f == self.sample(x)[0]
        self._call_without_tracing(x)
        if not self._trace.equals(self._new_trace(x)):
            self._trace = None
        return self._trace is None

    def _call(self, x: Vector, counts: Counts) -> tuple[Any, Vector, float]:
        if self._is_first_call and not jax.config.values["jax_disable_jit"]:
            self._call_without_tracing(x)
            trace = self._new_trace(x)
            if trace is not None and trace.equals(self._new_trace(x)):
                self._trace = trace
        self._is_first_call = False
        return super()._call(x, counts)

    def _value_and_gradient(self, x: Any) -> tuple[Any, Any]:
        layout = self._space.layout
        if self._trace is None:
            f, gradient = _differentiate(self._scalar_value, layout.variables(x))
        else:
            f, gradient = self._trace.compiled(layout.variables(x))
        return f, layout.from_variables(gradient)

    def _scalar_value(self, variables: list[Any]) -> Any:
        """Return ``fun(x, *args)`` with shape (), given the list of the arrays in x."""
        x = self._space.layout.from_variables(variables)
        f = self._users_fun(x, *self._users_args)
        check_value(f)
        return jax.numpy.reshape(f, ())

    def _call_without_tracing(self, x: Vector) -> None:
        self._users_fun(self._space.give(x), *self._users_args)

    def _new_trace(self, x: Vector) -> "_Trace | None":
        """Return a trace of ``fun``, or None if it cannot be compiled.

        That is so if ``fun`` needs concrete values, for example to branch on them, or if
        it uses a mutable array (``jax.Ref``) that was made outside it.
        """
        variables = self._space.layout.variables(self._space.give(x))
        try:
            # JAX caches traces by function, so a new lambda makes it call fun again.
            jaxpr = jax.make_jaxpr(lambda arrays: self._scalar_value(arrays))(variables)
        except Exception:  # a real error in fun is raised again by the uncompiled call
            return None
        has_mutable_array = any(
            isinstance(constant, getattr(jax, "Ref", ()))
            for constant in _constants(jaxpr)
        )
        return None if has_mutable_array else _Trace(jaxpr)


class _Trace:
    """The operations and the constants of one call of ``fun``."""

    def __init__(self, closed_jaxpr: Any) -> None:
        # This also keeps the constants alive, so that no other array can take their ids.
        self._closed_jaxpr = closed_jaxpr
        self.summary = str(closed_jaxpr), [*map(_identify, _constants(closed_jaxpr))]

    def equals(self, other: "_Trace | None") -> bool:
        """Tell whether both traces compute the same function."""
        return other is not None and self.summary == other.summary

    @functools.cached_property
    def compiled(self) -> _Function:
        """A compiled function that returns the value and the gradient."""
        jaxpr, constants = self._closed_jaxpr.jaxpr, self._closed_jaxpr.consts

        # The user's data are arguments, since XLA is slow to compile large constants.
        def evaluate(data: list[Any], x: list[Any]) -> Any:
            return _differentiate(lambda x: jax.core.eval_jaxpr(jaxpr, data, *x)[0], x)

        return functools.partial(jax.jit(evaluate), jax.device_put(constants))


def _constants(closed_jaxpr: Any) -> Iterator[Any]:
    """Yield the constants of a trace, and of the functions and branches that it calls."""
    yield from getattr(closed_jaxpr, "consts", ())
    for equation in getattr(closed_jaxpr, "jaxpr", closed_jaxpr).eqns:
        yield from (operand.val for operand in equation.invars if hasattr(operand, "val"))
        for parameter in equation.params.values():
            for part in parameter if isinstance(parameter, tuple) else [parameter]:
                if hasattr(part, "eqns"):
                    yield from _constants(part)


def _identify(constant: Any) -> int:
    """Return the id of a JAX array, which is immutable, and else a checksum of it."""
    if isinstance(constant, jax.Array):
        return id(constant)
    return zlib.crc32(np.ascontiguousarray(constant).reshape(-1).view(np.uint8).data)


def _differentiate(function: _Function, variables: list[Any]) -> Any:
    """Return f and its gradient, which is ``df/dRe + i df/dIm`` for complex variables."""
    f, gradient = jax.value_and_grad(function)(variables)
    return f, [g.conj() for g in gradient]  # JAX gives df/dRe - i df/dIm
