"""Calls of a torch closure that differ in nothing but the parameters' values."""

import contextlib
import functools
import inspect
import random
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

Loss = TypeVar("Loss", covariant=True)


class GradientBuffers:
    """The zeros that each parameter's ``grad`` holds when the closure is called.

    None would not do, since a closure may write to ``grad``. Nor would zeroing
    whatever is there, which may be an array that the user still needs.
    """

    def __init__(self) -> None:
        self._buffers: dict[Tensor, Tensor] = {}

    def clear(self, parameter: Tensor) -> None:
        """Set the gradient to zero, if there is one."""
        grad, buffer = parameter.grad, self._buffers.get(parameter)
        if grad is None:
            return
        if grad.layout != torch.strided:
            parameter.grad = None
            return
        if buffer is None or _form(buffer) != _form(grad):
            # The closure may hold on to a buffer that the user has prepared.
            is_prepared = not (grad.requires_grad or grad.any())
            buffer = grad if is_prepared else torch.zeros_like(parameter)
            self._buffers[parameter] = buffer
        parameter.grad = buffer.zero_()

    def is_in_place(self, parameter: Tensor) -> bool:
        """Tell whether the closure has kept the buffer as the parameter's gradient."""
        return parameter in self._buffers and parameter.grad is self._buffers[parameter]

    def is_written(self, parameter: Tensor) -> bool:
        """Tell whether the closure has given the parameter a gradient."""
        grad = parameter.grad
        if grad is None:
            return False
        return not self.is_in_place(parameter) or bool(grad.any())


class Closure(Generic[Loss]):
    """The user's closure, for the length of one step.

    Each call starts from the same random state, and from gradients of zero.

    Attributes
    ----------
    count, accepted : int
        The number of calls so far, and of those whose point the run has taken.
    """

    def __init__(
        self,
        function: Callable[[], Loss],
        parameters: Sequence[Tensor],
        buffers: GradientBuffers,
    ) -> None:
        self._function, self._parameters, self.buffers = function, parameters, buffers
        self.count = self.accepted = 0
        devices = {p.device for p in parameters}
        self._rewinds = _rewinds(devices)
        kinds = filter(torch.amp.is_autocast_available, {d.type for d in devices})
        self._autocast_kinds = list(filter(torch.is_autocast_enabled, kinds))
        if self._autocast_kinds and torch.is_autocast_cache_enabled():
            warn(
                "step is called under torch.autocast, whose cache of the weights would "
                "freeze the loss, and so is emptied for each call. Half precision still "
                "ends the training early: leave autocast out, or move it into the "
                "closure."
            )

    def __call__(self) -> Loss:
        """Return what the closure does."""
        for rewind in self._rewinds:
            rewind()
        for parameter in self._parameters:
            self.buffers.clear(parameter)
        self.count += 1
        with torch.enable_grad(), self.autocast(enabled=True):
            return self._function()

    def has_written(self) -> bool:
        """Tell whether the last call has given any parameter a gradient."""
        return any(map(self.buffers.is_written, self._parameters))

    @contextlib.contextmanager
    def autocast(self, enabled: bool) -> Iterator[None]:
        """Switch an autocast that surrounds the step, and empty its cache."""
        with contextlib.ExitStack() as stack:
            for kind in self._autocast_kinds:
                stack.enter_context(torch.autocast(kind, enabled=enabled))
                torch.clear_autocast_cache()
                stack.callback(torch.clear_autocast_cache)
            yield


def warn(message: str) -> None:
    """Warn at the line that called the optimizer, past the wrappers that torch adds."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("trsub.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def _rewinds(devices: Iterable[torch.device]) -> list[Callable[[], object]]:
    """Return functions that put the global random generators back as they are now."""
    rewinds: list[Callable[[], object]] = [
        functools.partial(torch.set_rng_state, torch.get_rng_state()),
        functools.partial(np.random.set_state, np.random.get_state(legacy=False)),  # noqa: NPY002
        functools.partial(random.setstate, random.getstate()),
    ]
    for device in devices:
        module = getattr(torch, device.type, None)
        if module is not None and hasattr(module, "set_rng_state"):
            state = module.get_rng_state(device)
            rewinds.append(functools.partial(module.set_rng_state, state, device))
    return rewinds


def _form(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.dtype, tensor.device
