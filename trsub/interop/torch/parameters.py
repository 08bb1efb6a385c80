"""Converts between torch's parameters and the real vector x that is optimized."""

from __future__ import annotations  # the manual can be built with a mock of torch

import itertools
import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from trsub.interop.torch.bounds import ParameterBounds
from trsub.interop.torch.closure import GradientBuffers
from trsub.interop.torch.overlap import overlaps, representative_indices
from trsub.optimize.step.region import Box

# This lies between the machine epsilons of float64 and float32.
_FLOAT64_EPSILON_BOUND = 1e-10


class FlatParameters:
    """Reads and writes parameters as one vector, on the device of the first parameter.

    The vector is in float64 if any parameter is, and else in float32. A complex entry
    becomes two real ones.

    Entries that share their memory are *tied*. The first of them is their
    *representative*, and is the only one that is optimized. It gets the sum of their
    gradients and the tightest of their bounds, and its value is written to all of them.

    Attributes
    ----------
    precision : float
        The largest machine epsilon among the parameters' dtypes.
    """

    def __init__(self, parameters: Sequence[Tensor], bounds: ParameterBounds) -> None:
        self._parameters, self._bounds = list(parameters), bounds
        self._structure = _structure_of(parameters)
        self._sizes = [p.numel() * (1 + p.is_complex()) for p in parameters]
        epsilons = [torch.finfo(p.dtype).eps for p in parameters]
        self.precision = max(epsilons)
        has_float64 = min(epsilons) < _FLOAT64_EPSILON_BOUND
        self._dtype = torch.float64 if has_float64 else torch.float32
        self._device = parameters[0].device
        indices = representative_indices([_as_real(p) for p in parameters])
        #: The index of each entry's representative, or None if no tensors overlap.
        self._representatives = None if indices is None else indices.to(self._device)

    def is_valid_for(self, parameters: Sequence[Tensor], bounds: ParameterBounds) -> bool:
        """Tell whether this object was built for these parameters and bounds.

        They must be the same objects, and the parameters must still have the same
        shapes, dtypes, devices and overlaps.
        """
        return (
            _are_same_objects(self._parameters, parameters)
            and _are_same_objects(
                itertools.chain(*self._bounds), itertools.chain(*bounds)
            )
            and self._structure == _structure_of(parameters)
        )

    def read(self) -> Tensor:
        """Return a copy of the parameters as one vector."""
        return self._concatenate(self._parameters)

    def write(self, x: Tensor) -> None:
        """Copy the vector x into the parameters."""
        for parameter, part in self._split(self._with_ties_applied(x)):
            _copy_into(parameter, part)

    def are_equal_to(self, x: Tensor) -> bool:
        """Tell whether ``write(x)`` would leave the parameters unchanged.

        This takes one transfer to the host, whatever the number of parameters.
        """
        x = self._with_ties_applied(x)
        if self.precision > torch.finfo(x.dtype).eps:
            # Round x as writing it to the less precise parameters would.
            x = self._concatenate(
                [part.to(_as_real(p).dtype) for p, part in self._split(x)]
            )
        return torch.equal(self.read(), x)

    def gradient(self) -> Tensor:
        """Return the gradient as a new vector. A ``grad`` of None counts as zero."""
        g = self._concatenate(
            [torch.zeros_like(p) if p.grad is None else p.grad for p in self._parameters]
        )
        if self._representatives is None:
            return g
        return torch.zeros_like(g).index_put_(
            (self._representatives,), g, accumulate=True
        )

    def has_gradient(self) -> bool:
        """Tell whether any parameter's ``grad`` is not None."""
        return any(p.grad is not None for p in self._parameters)

    def set_gradient(self, g: Tensor, buffers: GradientBuffers) -> None:
        """Copy the vector g into each dense ``grad``, and set the sparse ones to None.

        A ``grad`` that is not one of the buffers may belong to the user, and so is
        replaced rather than overwritten.
        """
        for p, part in self._split(g):
            if p.grad is None or p.grad.layout != torch.strided:
                p.grad = None
            elif buffers.grad_is_buffer(p):
                _copy_into(p.grad, part)
            else:
                p.grad = _copy_into(torch.empty_like(p, dtype=p.grad.dtype), part)

    def box(self) -> Box | None:
        """Return the bounds on the vector, or None if there are none."""
        lows, highs = zip(*self._bounds, strict=True)
        lower = self._bound_vector(lows, -math.inf, "amax")
        upper = self._bound_vector(highs, math.inf, "amin")
        return None if lower is None and upper is None else Box(lower, upper)

    def _bound_vector(
        self, bounds: Sequence[Tensor | None], missing: float, reduction: str
    ) -> Tensor | None:
        """Return the lower or the upper bounds as one vector, or None if all are None.

        ``missing`` is the value for a parameter without this bound. ``reduction`` names
        the torch reduction that selects the tightest bound of tied entries.
        """
        if all(bound is None for bound in bounds):
            return None
        # Each bound is rounded to its parameter's dtype. Otherwise a feasible x could
        # become infeasible when it is rounded to that dtype.
        parts = [
            torch.full_like(p, missing)
            if bound is None
            else bound.to(p.dtype).expand_as(p)
            for p, bound in zip(map(_as_real, self._parameters), bounds, strict=True)
        ]
        vector = self._concatenate(parts)
        if self._representatives is None:
            return vector
        return vector.scatter_reduce(0, self._representatives, vector, reduction)

    def _with_ties_applied(self, x: Tensor) -> Tensor:
        """Return x with each tied entry replaced by the value of its representative."""
        return x if self._representatives is None else x[self._representatives]

    def _split(self, x: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
        """Return each parameter together with its slice of the vector x."""
        return zip(self._parameters, torch.split(x, self._sizes), strict=True)

    def _concatenate(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the tensors as one new real vector, in the dtype and device of x."""
        flat = [_as_real(t.to_dense()).reshape(-1) for t in tensors]
        # Apple's GPUs are reported to lose a copy that changes device and type at once.
        return torch.cat([part.to(self._device).to(self._dtype) for part in flat])


def _are_same_objects(old: Iterable[object], new: Iterable[object]) -> bool:
    return list(map(id, old)) == list(map(id, new))


def _structure_of(parameters: Sequence[Tensor]) -> tuple[object, ...]:
    """Return all that determines how the parameters map to the vector."""
    return overlaps(parameters), [(p.shape, p.dtype, p.device) for p in parameters]


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _copy_into(target: Tensor, flat: Tensor) -> Tensor:
    """Copy a real vector into target, which may be complex, and return target."""
    if target.is_complex():
        flat = torch.complex(flat[0::2], flat[1::2])
    return target.copy_(flat.view(target.shape).to(target.dtype))
