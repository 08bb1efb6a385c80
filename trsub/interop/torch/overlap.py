"""Which entries of some tensors lie in the same memory, as tied weights do."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def overlaps(tensors: Sequence[Tensor]) -> list[tuple[int, int, int]]:
    """Return each tensor that begins within another, that other, and the offset."""
    # A tensor without memory of its own, such as a wrapper, has the address 0.
    starts = sorted((t.data_ptr(), i) for i, t in enumerate(tensors) if t.data_ptr())
    found = []
    outer = begin = end = 0
    for start, i in starts:
        if start < end:
            found.append((i, outer, start - begin))
        stop = start + _span(tensors[i]) * tensors[i].element_size()
        if stop > end:
            outer, begin, end = i, start, stop
    return sorted(found)


def first_holders(tensors: Sequence[Tensor]) -> Tensor | None:
    """Return, for each entry of the joined tensors, the first one at its address.

    The result is None if no two tensors overlap.
    """
    if not overlaps(tensors):
        return None
    addresses = torch.cat([_addresses(t) for t in tensors]).numpy()
    _, first, inverse = np.unique(addresses, return_index=True, return_inverse=True)
    return torch.from_numpy(first[inverse])


def _span(tensor: Tensor) -> int:
    """Return the number of entries from the first in memory to the last."""
    axes = zip(tensor.shape, tensor.stride(), strict=True)
    return 1 + sum((size - 1) * stride for size, stride in axes)


def _addresses(tensor: Tensor) -> Tensor:
    offsets = torch.arange(_span(tensor), device="cpu")
    offsets = offsets.as_strided(tensor.shape, tensor.stride()).reshape(-1)
    return tensor.data_ptr() + tensor.element_size() * offsets
