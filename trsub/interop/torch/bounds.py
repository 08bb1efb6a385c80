"""Converts the ``bounds`` of a parameter group to a pair of tensors per parameter."""

from __future__ import annotations  # the manual can be built with a mock of torch

import math
from collections.abc import Sequence
from typing import TypeAlias, TypeGuard

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from trsub.optimize.step.region import Box

#: For each parameter, its lower and upper bound, as float64 tensors on the CPU that
#: broadcast to the parameter. A missing bound is None.
ParameterBounds: TypeAlias = "tuple[tuple[Tensor | None, Tensor | None], ...]"


def checked_bounds(bounds: object, parameters: Sequence[Tensor]) -> ParameterBounds:
    """Return a checked copy of a group's ``bounds``, as one pair for each parameter.

    ``bounds`` is one pair for the whole group, a list with a pair for each parameter, or
    a list with a pair for each entry of the concatenated parameters.
    """
    if isinstance(bounds, np.ndarray | Tensor):
        bounds = bounds.tolist()
    if not _is_list_of_pairs(bounds):
        return _split_box(_as_box(bounds), parameters)
    if len(bounds) == len(parameters):
        return tuple(
            _split_box(_as_box(pair), [parameter])[0]
            for pair, parameter in zip(bounds, parameters, strict=True)
        )
    return _split_box(_box_from_entry_pairs(bounds, parameters), parameters)


def _is_list_of_pairs(bounds: object) -> TypeGuard[Sequence[object]]:
    """Tell whether bounds is a sequence of pairs, in which None is an unbounded pair."""
    if not isinstance(bounds, tuple | list):
        return False
    if len(bounds) == 2 and bounds[0] is None and bounds[1] is None:
        return False  # (None, None) is itself a pair
    return all(item is None or isinstance(item, tuple | list | Box) for item in bounds)


def _box_from_entry_pairs(pairs: Sequence[object], parameters: Sequence[Tensor]) -> Box:
    """Return a Box of two vectors, given a pair for each entry or one pair for all."""
    entries = sum(p.numel() for p in parameters)
    if len(pairs) not in (1, entries):
        raise ValueError(
            f"bounds has {len(pairs)} pairs, but its group has {len(parameters)} "
            f"parameter(s) with {entries} entries; pass one (low, high) for all, "
            "for each parameter, or for each entry."
        )
    boxes = list(map(_as_box, pairs))
    lower = [-math.inf if box.lower is None else box.lower for box in boxes]
    upper = [math.inf if box.upper is None else box.upper for box in boxes]
    return Box(lower, upper)


def _as_box(bounds: object) -> Box:
    """Return one pair of bounds, in any accepted form, as a Box."""
    if bounds is None or isinstance(bounds, Box):
        return bounds or Box()
    if isinstance(bounds, scipy.optimize.Bounds):
        return Box(bounds.lb, bounds.ub)
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        return Box(*bounds)
    raise TypeError(
        f"bounds holds {bounds!r}; pass (low, high) or trsub.Box(lower, upper), with "
        "None where there is no bound."
    )


def _split_box(box: Box, parameters: Sequence[Tensor]) -> ParameterBounds:
    """Return each parameter's part of a box, and raise if the bounds are invalid."""
    lows = _split_bound(box.lower, parameters)
    highs = _split_bound(box.upper, parameters)
    for p, low, high in zip(parameters, lows, highs, strict=True):
        if p.is_complex() and not (low is None and high is None):
            raise ValueError(
                "bounds is given for a complex parameter, but complex numbers have no "
                "order; put it in a group with bounds=None."
            )
        lower = torch.tensor(-math.inf, device="cpu") if low is None else low
        upper = torch.tensor(math.inf, device="cpu") if high is None else high
        if not torch.all((lower <= upper) & (lower < math.inf) & (upper > -math.inf)):
            raise ValueError(
                "bounds contains NaN, or a lower bound that is above its upper bound; "
                "pass (low, high), with None where there is no bound."
            )
    return tuple(zip(lows, highs, strict=True))


def _split_bound(bound: object, parameters: Sequence[Tensor]) -> Sequence[Tensor | None]:
    """Return each parameter's part of a lower or upper bound, broadcastable to it.

    ``bound`` is None, a number, a vector for the concatenated parameters, or an array
    that broadcasts to every parameter.
    """
    if bound is None:
        return [None] * len(parameters)
    if not isinstance(bound, Tensor):
        bound = torch.from_numpy(np.array(bound, dtype=np.float64))
    bound = bound.detach().cpu().to(torch.float64, copy=True)
    sizes = [p.numel() for p in parameters]
    if bound.numel() == 1:
        return [bound.reshape(())] * len(parameters)
    if bound.shape == (sum(sizes),):
        parts = zip(torch.split(bound, sizes), parameters, strict=True)
        return [part.view(p.shape) for part, p in parts]
    try:
        return [bound.expand(p.shape) for p in parameters]
    except RuntimeError:
        raise ValueError(
            f"A side of bounds has shape {tuple(bound.shape)}, but its group has "
            f"parameters of shapes {[tuple(p.shape) for p in parameters]}; pass a "
            "number, a tensor that broadcasts to each, or one vector for them all."
        ) from None
