"""Finds the entries of tensors that share their memory, as tied weights do."""

from __future__ import annotations  # the manual can be built with a mock of torch

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def overlaps(tensors: Sequence[Tensor]) -> list[tuple[int, int, int]]:
    """Return ``(i, j, offset)`` for each tensor i that starts inside another's memory.

    Tensor i starts ``offset`` bytes after the start of tensor j. The list is empty if
    the address ranges of all the tensors are disjoint.
    """
    # A tensor without memory of its own, such as a wrapper, has the address 0.
    starts = sorted((t.data_ptr(), i) for i, t in enumerate(tensors) if t.data_ptr())
    found = []
    # Of the tensors so far, the one whose memory ends last, and its range of addresses.
    outer = outer_start = outer_end = 0
    for start, i in starts:
        if start < outer_end:
            found.append((i, outer, start - outer_start))
        end = start + _extent(tensors[i]) * tensors[i].element_size()
        if end > outer_end:
            outer, outer_start, outer_end = i, start, end
    return sorted(found)


def representative_indices(tensors: Sequence[Tensor]) -> Tensor | None:
    """Return, for each entry, the index of the first entry with the same address.

    Entries are numbered as in the concatenation of the flattened tensors. The result is
    None if no two tensors overlap.
    """
    if not overlaps(tensors):
        return None
    addresses = torch.cat([_addresses(t) for t in tensors]).numpy()
    _, first, inverse = np.unique(addresses, return_index=True, return_inverse=True)
    return torch.from_numpy(first[inverse])


def _extent(tensor: Tensor) -> int:
    """Return the length of the tensor's memory range in elements, including gaps."""
    axes = zip(tensor.shape, tensor.stride(), strict=True)
    return 1 + sum((size - 1) * stride for size, stride in axes)


def _addresses(tensor: Tensor) -> Tensor:
    """Return the memory address of each entry of the flattened tensor."""
    offsets = torch.arange(_extent(tensor), device="cpu")
    offsets = offsets.as_strided(tensor.shape, tensor.stride()).reshape(-1)
    return tensor.data_ptr() + tensor.element_size() * offsets
