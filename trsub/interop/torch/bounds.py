"""The bounds of a group of torch's parameters, from any form that users give."""

import math
from collections.abc import Sequence
from typing import TypeAlias, TypeGuard

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from trsub.optimize.step.region import Box

#: For each parameter, its lower and upper bound on the CPU; None where there is none.
Sides: TypeAlias = tuple[tuple[Tensor | None, Tensor | None], ...]


def sides_of(bounds: object, parameters: Sequence[Tensor]) -> Sides:
    """Return a group's ``bounds`` as a checked pair of copies for each parameter."""
    if isinstance(bounds, np.ndarray | Tensor):
        bounds = bounds.tolist()
    if _is_table(bounds) and len(bounds) == len(parameters):
        own = zip(bounds, parameters, strict=True)
        return tuple(_spread(_as_box(item), [p])[0] for item, p in own)
    if _is_table(bounds):
        entries = sum(p.numel() for p in parameters)
        if len(bounds) not in (1, entries):
            raise ValueError(
                f"bounds has {len(bounds)} pairs, but its group has {len(parameters)} "
                f"parameter(s) with {entries} entries; pass one (low, high) for all, "
                "for each parameter, or for each entry."
            )
        boxes = list(map(_as_box, bounds))
        lower = [-math.inf if box.lower is None else box.lower for box in boxes]
        bounds = Box(lower, [math.inf if b.upper is None else b.upper for b in boxes])
    return _spread(_as_box(bounds), parameters)


def _is_table(bounds: object) -> TypeGuard[Sequence[object]]:
    return (
        isinstance(bounds, tuple | list)
        and all(item is None or isinstance(item, tuple | list | Box) for item in bounds)
        and not (len(bounds) == 2 and bounds[0] is None and bounds[1] is None)
    )


def _as_box(bounds: object) -> Box:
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


def _spread(box: Box, parameters: Sequence[Tensor]) -> Sides:
    lows, highs = _side(box.lower, parameters), _side(box.upper, parameters)
    for p, low, high in zip(parameters, lows, highs, strict=True):
        if p.is_complex() and not (low is None and high is None):
            raise ValueError(
                "bounds is given for a complex parameter, but complex numbers have no "
                "order; put it in a group with bounds=None."
            )
        least = torch.tensor(-math.inf, device="cpu") if low is None else low
        most = torch.tensor(math.inf, device="cpu") if high is None else high
        if not torch.all((least <= most) & (least < math.inf) & (most > -math.inf)):
            raise ValueError(
                "bounds contains NaN, or a lower bound that is above its upper bound; "
                "pass (low, high), with None where there is no bound."
            )
    return tuple(zip(lows, highs, strict=True))


def _side(side: object, parameters: Sequence[Tensor]) -> Sequence[Tensor | None]:
    """Return one side for each parameter, in a shape that broadcasts to it."""
    if side is None:
        return [None] * len(parameters)
    if not isinstance(side, Tensor):
        side = torch.from_numpy(np.array(side, dtype=np.float64))
    side = side.detach().cpu().to(torch.float64, copy=True)
    sizes = [p.numel() for p in parameters]
    if side.numel() == 1:
        return [side.reshape(())] * len(parameters)
    if side.shape == (sum(sizes),):
        parts = zip(torch.split(side, sizes), parameters, strict=True)
        return [part.view(p.shape) for part, p in parts]
    try:
        return [side.expand(p.shape) for p in parameters]
    except RuntimeError:
        raise ValueError(
            f"A side of bounds has shape {tuple(side.shape)}, but its group has "
            f"parameters of shapes {[tuple(p.shape) for p in parameters]}; pass a "
            "number, a tensor that broadcasts to each, or one vector for them all."
        ) from None
