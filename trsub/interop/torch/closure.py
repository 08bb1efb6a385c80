"""Calls the user's closure so that the loss depends on the parameters alone.

A trust-region method compares the losses and gradients at different points, so these
must come from the same function. Within one step of the optimizer, each call therefore
draws the same random numbers (see ``random_state.py``), and starts from zero gradients
and from an empty autocast cache.
"""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor

from trsub.interop.torch.random_state import RandomState

Loss = TypeVar("Loss", covariant=True)


class GradientBuffers:
    """The zero tensors that are the parameters' ``grad`` when the closure is called.

    Setting ``grad`` to None instead would break a closure that writes to it in place.
    Zeroing the existing ``grad`` would overwrite a tensor that the user may still need.
    """

    def __init__(self) -> None:
        self._buffers: dict[Tensor, Tensor] = {}

    def clear(self, parameter: Tensor) -> None:
        """Replace a dense ``parameter.grad`` by zeros, and a sparse one by None."""
        grad, buffer = parameter.grad, self._buffers.get(parameter)
        if grad is None:
            return
        if grad.layout != torch.strided:
            parameter.grad = None
            return
        if buffer is None or _shape_dtype_device(buffer) != _shape_dtype_device(grad):
            # A grad of zeros may be a buffer that the user has prepared, and to which the
            # closure keeps a reference. Such a grad must stay the same tensor.
            is_users_buffer = not (grad.requires_grad or grad.any())
            # The dtype of grad differs from the parameter's if grad_dtype is set.
            buffer = (
                grad if is_users_buffer else torch.zeros_like(parameter, dtype=grad.dtype)
            )
            self._buffers[parameter] = buffer
        parameter.grad = buffer.zero_()

    def grad_is_buffer(self, parameter: Tensor) -> bool:
        """Tell whether ``parameter.grad`` is still the buffer that :meth:`clear` set."""
        return parameter in self._buffers and parameter.grad is self._buffers[parameter]

    def grad_was_set(self, parameter: Tensor) -> bool:
        """Tell whether the closure has assigned ``grad``, or made the buffer nonzero."""
        grad = parameter.grad
        if grad is None:
            return False
        return not self.grad_is_buffer(parameter) or bool(grad.any())


class Closure(Generic[Loss]):
    """The user's closure, for the duration of one step of the optimizer.

    Each call starts from gradients of zero. The first must be made by :meth:`start`.

    Attributes
    ----------
    calls : int
        The number of calls so far.
    accepted_trials : int
        The number of those calls whose point was accepted as the next iterate.
    random_state : RandomState
        The global generators, as they were before :meth:`start`.
    """

    random_state: RandomState

    def __init__(
        self,
        function: Callable[[], Loss],
        parameters: Sequence[Tensor],
        buffers: GradientBuffers,
    ) -> None:
        self._function, self._parameters, self.buffers = function, parameters, buffers
        self.calls = 0
        self.accepted_trials = 0
        self._devices = devices = {p.device for p in parameters}
        device_types = filter(torch.amp.is_autocast_available, {d.type for d in devices})
        #: The types of device for which the step was called under torch.autocast.
        self._autocast_device_types = list(
            filter(torch.is_autocast_enabled, device_types)
        )
        if self._autocast_device_types and torch.is_autocast_cache_enabled():
            warn_at_caller(
                "step is called under torch.autocast. Its cache would keep the old "
                "weights, so it is emptied for each call of the closure. A loss in half "
                "precision also ends the training early. Leave autocast out, or move it "
                "into the closure."
            )

    def start(self) -> Loss:
        """Note the state of the random generators, and return the closure's loss."""
        self.random_state = RandomState(self._devices)
        return self.call_without_rewinding()

    def __call__(self) -> Loss:
        """Return the closure's loss, with the random numbers of :meth:`start`."""
        self.random_state.rewind()
        return self.call_without_rewinding()

    def call_without_rewinding(self) -> Loss:
        """Return the closure's loss, with new random numbers if it draws any."""
        for parameter in self._parameters:
            self.buffers.clear(parameter)
        self.calls += 1
        with torch.enable_grad(), self.autocast(enabled=True):
            return self._function()

    def has_set_a_gradient(self) -> bool:
        """Tell whether the last call has given any parameter a gradient."""
        return any(map(self.buffers.grad_was_set, self._parameters))

    @contextlib.contextmanager
    def autocast(self, enabled: bool) -> Iterator[None]:
        """Enable or disable, within a block, the autocast that surrounds the step.

        Its cache of weights is emptied on entry and exit. If no autocast surrounds the
        step, this does nothing.
        """
        with contextlib.ExitStack() as stack:
            for device_type in self._autocast_device_types:
                stack.enter_context(torch.autocast(device_type, enabled=enabled))
                torch.clear_autocast_cache()
                stack.callback(torch.clear_autocast_cache)
            yield


def warn_at_caller(message: str) -> None:
    """Issue a RuntimeWarning at the first calling line outside trsub and torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("trsub.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def _shape_dtype_device(tensor: Tensor) -> tuple[object, ...]:
    return tensor.shape, tensor.dtype, tensor.device
