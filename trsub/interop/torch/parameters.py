"""torch's parameters as one real vector."""

import itertools
import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from trsub.interop.torch.bounds import Sides
from trsub.interop.torch.closure import GradientBuffers
from trsub.interop.torch.overlap import first_holders, overlaps
from trsub.optimize.step.region import Box


class FlatParameters:
    """Reads and writes parameters as one vector, on the device of the first.

    The vector is in float64 if any parameter is, and else in float32. Complex
    entries are real pairs. Of entries that share their memory, the first is the
    variable: it gets the gradients and bounds of all, and the others follow it.

    Attributes
    ----------
    precision : float
        The machine epsilon of the coarsest parameter.
    """

    def __init__(self, parameters: Sequence[Tensor], sides: Sides) -> None:
        self._parameters, self._sides = list(parameters), sides
        self._forms = _forms(parameters)
        self._sizes = [p.numel() * (1 + p.is_complex()) for p in parameters]
        epsilons = [torch.finfo(p.dtype).eps for p in parameters]
        self.precision = max(epsilons)
        self._dtype = torch.float64 if min(epsilons) < 1e-10 else torch.float32
        self._device = parameters[0].device
        holders = first_holders([_real(p) for p in parameters])
        self._holders = None if holders is None else holders.to(self._device)

    def serves(self, parameters: Sequence[Tensor], sides: Sides) -> bool:
        """Tell whether the parameters, their forms and their bounds are still these."""
        return (
            _same(self._parameters, parameters)
            and _same(itertools.chain(*self._sides), itertools.chain(*sides))
            and self._forms == _forms(parameters)
        )

    def read(self) -> Tensor:
        """Return a copy of the parameters."""
        return self._joined(self._parameters)

    def write(self, x: Tensor) -> None:
        """Set the parameters."""
        for parameter, part in self._parts(self._tied(x)):
            _assign(parameter, part)

    def are_at(self, x: Tensor) -> bool:
        """Tell, by one transfer to the host, whether writing x would change nothing."""
        x = self._tied(x)
        if self.precision > torch.finfo(x.dtype).eps:
            x = self._joined([part.to(_real(p).dtype) for p, part in self._parts(x)])
        return torch.equal(self.read(), x)

    def gradient(self) -> Tensor:
        """Return a copy of the gradient; one that is missing counts as zero."""
        g = self._joined(
            [torch.zeros_like(p) if p.grad is None else p.grad for p in self._parameters]
        )
        if self._holders is None:
            return g
        return torch.zeros_like(g).index_put_((self._holders,), g, accumulate=True)

    def has_gradient(self) -> bool:
        """Tell whether any parameter has a gradient."""
        return any(p.grad is not None for p in self._parameters)

    def set_gradient(self, g: Tensor, buffers: GradientBuffers) -> None:
        """Set the dense gradients, and drop the sparse ones."""
        for p, part in self._parts(g):
            if p.grad is None or p.grad.layout != torch.strided:
                p.grad = None
            elif buffers.is_in_place(p):
                _assign(p.grad, part)
            else:
                p.grad = _assign(torch.empty_like(p), part)

    def box(self) -> Box | None:
        """Return the bounds on the vector, if there are any."""
        lows, highs = zip(*self._sides, strict=True)
        lower = self._side(lows, -math.inf, "amax")
        upper = self._side(highs, math.inf, "amin")
        return None if lower is None and upper is None else Box(lower, upper)

    def _side(
        self, sides: Sequence[Tensor | None], missing: float, tightest: str
    ) -> Tensor | None:
        if all(side is None for side in sides):
            return None
        # In its parameter's precision, a bound still holds after x is rounded.
        parts = [
            torch.full_like(p, missing) if side is None else side.to(p.dtype).expand_as(p)
            for p, side in zip(map(_real, self._parameters), sides, strict=True)
        ]
        whole = self._joined(parts)
        if self._holders is None:
            return whole
        return whole.scatter_reduce(0, self._holders, whole, tightest)

    def _tied(self, x: Tensor) -> Tensor:
        return x if self._holders is None else x[self._holders]

    def _parts(self, x: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        return zip(self._parameters, torch.split(x, self._sizes), strict=True)

    def _joined(self, tensors: Sequence[Tensor]) -> Tensor:
        flat = [_real(t.to_dense()).reshape(-1) for t in tensors]
        # Apple's GPUs are reported to lose a copy that changes device and type at once.
        return torch.cat([part.to(self._device).to(self._dtype) for part in flat])


def _same(old: Iterable[object], new: Iterable[object]) -> bool:
    return list(map(id, old)) == list(map(id, new))


def _forms(parameters: Sequence[Tensor]) -> tuple[object, ...]:
    return overlaps(parameters), [(p.shape, p.dtype, p.device) for p in parameters]


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _assign(target: Tensor, flat: Tensor) -> Tensor:
    if target.is_complex():
        flat = torch.complex(flat[0::2], flat[1::2])
    return target.copy_(flat.view(target.shape).to(target.dtype))
