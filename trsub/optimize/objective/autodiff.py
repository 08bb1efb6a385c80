"""Gradients by the automatic differentiation of torch or JAX, for ``jac="auto"``."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from trsub.optimize.objective.snapshot import Snapshot
from trsub.space import Space, jax_arrays

# The objective as JAX differentiates it: a scalar function of the list of arrays in x.
_Objective: TypeAlias = Callable[[list[Any]], Any]


def differentiating_library(space: Space) -> str:
    """Return "torch" or "jax", or raise if ``jac="auto"`` cannot work in this space."""
    module: str = space.library.user_library.xp.__name__
    name = module.removeprefix("array_api_compat.").partition(".")[0]
    if name not in ("torch", "jax"):
        raise ValueError(
            f"jac is 'auto', but {name} has no automatic differentiation; pass xp=torch "
            "or xp=jax.numpy, or pass the gradient as jac."
        )
    if space.ranks.size > 1:
        raise ValueError(
            "jac is 'auto', which cannot differentiate a sum over MPI ranks; pass jac."
        )
    return name


def with_gradient(
    fun: Callable[..., Any], space: Space, has_callback: bool = True
) -> Callable[..., Any]:
    """Return a function of ``(x, *args)`` that gives the value and gradient of ``fun``.

    ``has_callback`` says whether the user's code runs between evaluations, and so might
    change the data that ``fun`` reads.
    """
    if differentiating_library(space) == "torch":
        return functools.partial(_torch_value_and_gradient, fun, space)
    return _JaxValueAndGradient(fun, space, has_callback)


class DifferentiablePoint:
    """A point x whose tensors are leaves of torch's autograd graph.

    The caller computes f from :meth:`point`, and then gets df/dx from :meth:`gradient`.
    """

    def __init__(self, point: Any, space: Space) -> None:
        self._layout = space.layout
        self._leaves = [x.requires_grad_() for x in space.layout.variables(point)]

    def point(self) -> Any:
        """Return a differentiable copy of x, which unlike a leaf may be written to."""
        return self._layout.from_variables([x.clone() for x in self._leaves])

    def gradient(self, f: Any) -> Any:
        """Return the gradient of f with respect to x.

        If f does not depend on x in the autograd graph, the result is None for an f
        that is infinite or NaN. For a finite f that is an error.
        """
        import torch

        _check_value(f)
        if getattr(f, "requires_grad", False):
            gradients = torch.autograd.grad(f, self._leaves, allow_unused=True)
            if any(g is not None for g in gradients):
                pairs = zip(self._leaves, gradients, strict=True)
                return self._layout.from_variables(
                    [torch.zeros_like(x) if g is None else g.to_dense() for x, g in pairs]
                )
        if not torch.isfinite(torch.as_tensor(f, device="cpu")):
            return None
        raise ValueError(
            "jac is 'auto', but torch cannot trace the value of fun back to x; compute "
            "it from x by torch's operations, without item(), detach() or NumPy."
        )


def _torch_value_and_gradient(
    fun: Callable[..., Any], space: Space, x: Any, *args: object
) -> tuple[Any, Any]:
    import torch

    with torch.enable_grad():
        differentiable = DifferentiablePoint(x, space)
        f = fun(differentiable.point(), *args)
        return f, differentiable.gradient(f)


class _JaxValueAndGradient:
    """Computes the value and gradient of ``fun``, with ``jax.jit`` where that is safe.

    A compiled function keeps the random numbers that ``fun`` drew and the data that it
    read while it was traced. So the compiled function is discarded for the rest of the
    run as soon as a new trace of ``fun`` differs from the first. A new trace is made

    - in the first call, to detect a ``fun`` that differs from call to call, and
    - if there is a callback, whenever the data reachable from ``fun`` have changed.
    """

    def __init__(self, fun: Callable[..., Any], space: Space, has_callback: bool) -> None:
        self._fun, self._layout, self._has_callback = fun, space.layout, has_callback
        self._is_first_call = True
        self._compiled: Callable[[list[Any]], Any] | None = None
        # The snapshots are of the trace that was compiled, and of fun and its arguments
        # as they were when a trace last agreed with that one.
        self._trace_snapshot = self._data_snapshot = Snapshot()

    def __call__(self, x: Any, *args: object) -> tuple[Any, Any]:
        import jax

        variables = self._layout.variables(x)
        objective = functools.partial(self._scalar_value, args)
        is_first_call = self._is_first_call
        if is_first_call and not jax.config.values["jax_disable_jit"]:
            self._compile(objective, variables)
        self._is_first_call = False
        if self._compiled is not None and (is_first_call or self._has_callback):
            self._discard_compiled_if_outdated(objective, variables, args)
        if self._compiled is None:
            f, gradient = _jax_value_and_gradient(objective, variables)
        else:
            f, gradient = self._compiled(variables)
        return f, self._layout.from_variables(gradient)

    def _scalar_value(self, args: tuple[Any, ...], variables: list[Any]) -> Any:
        """Return ``fun(x, *args)`` with shape (), given the list of the arrays in x."""
        import jax

        f = self._fun(self._layout.from_variables(variables), *args)
        _check_value(f)
        return jax.numpy.reshape(f, ())

    def _compile(self, objective: _Objective, variables: list[Any]) -> None:
        """Set the compiled function, unless the objective cannot be traced."""
        import jax

        jaxpr = _trace(objective, variables)
        if jaxpr is None:
            return

        # The user's data are arguments, since XLA is slow to compile large constants.
        def evaluate(data: list[Any], x: list[Any]) -> Any:
            return _jax_value_and_gradient(
                lambda x: jax.core.eval_jaxpr(jaxpr.jaxpr, data, *x)[0], x
            )

        self._trace_snapshot = _snapshot_of_trace(jaxpr)
        self._compiled = functools.partial(
            jax.jit(evaluate), jax.device_put(jaxpr.consts)
        )

    def _discard_compiled_if_outdated(
        self, objective: _Objective, variables: list[Any], args: object
    ) -> None:
        """Discard the compiled function if ``fun`` now computes something else."""
        if self._has_callback and self._data_snapshot.matches(Snapshot(self._fun, args)):
            return
        jaxpr = _trace(objective, variables)
        if jaxpr is None or not self._trace_snapshot.matches(_snapshot_of_trace(jaxpr)):
            self._compiled = None
        elif self._has_callback:
            self._data_snapshot = Snapshot(self._fun, args)


def _trace(objective: _Objective, variables: list[Any]) -> Any:
    """Return the objective's closed jaxpr, or None if tracing fails.

    Tracing fails if the objective needs concrete values, for example to branch on them.
    """
    import jax

    try:
        # JAX caches traces by function, so a new lambda makes it run the objective again.
        return jax.make_jaxpr(lambda x: objective(x))(variables)
    except Exception:  # a real error in fun is raised again by the uncompiled call
        return None


def _snapshot_of_trace(closed_jaxpr: Any) -> Snapshot:
    """Return a snapshot of the operations and the constants of a trace."""
    return Snapshot(str(closed_jaxpr), [*_constants(closed_jaxpr)])


def _constants(closed_jaxpr: Any) -> Iterator[object]:
    """Yield the constant arrays of a trace, and of the jitted functions that it calls."""
    equations = closed_jaxpr.jaxpr.eqns
    literals = [
        operand.val
        for equation in equations
        for operand in equation.invars
        if hasattr(operand, "val")
    ]
    for array in (*closed_jaxpr.consts, *literals):
        yield array if jax_arrays.is_array(array) else np.asarray(array)
    for equation in equations:
        for parameter in equation.params.values():
            if isinstance(parameter, type(closed_jaxpr)):
                yield from _constants(parameter)


def _jax_value_and_gradient(objective: _Objective, variables: list[Any]) -> Any:
    """Return f and its gradient, which is ``df/dRe + i df/dIm`` for complex variables."""
    import jax

    f, gradient = jax.value_and_grad(objective)(variables)
    return f, [g.conj() for g in gradient]  # JAX gives df/dRe - i df/dIm


def _check_value(f: Any) -> None:
    """Raise unless f, the value of ``fun``, is one real number."""
    if isinstance(f, tuple | list):
        raise TypeError(
            f"fun returned a {type(f).__name__}, but with jac='auto' it must return "
            "one number; if that is the value and the gradient, pass jac=True."
        )
    if any(size != 1 for size in getattr(f, "shape", ())):
        raise ValueError(
            f"fun returned shape {tuple(f.shape)}; it must return one number."
        )
    if "complex" in str(getattr(f, "dtype", "")):
        raise ValueError("The value of fun is complex; return its real part.")
