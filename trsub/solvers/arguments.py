"""The checks of B, g and radius that solvers and certificates share."""

from typing import Any

import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub.solvers.operand import Operand
from trsub.space import Layout, Ranks
from trsub.space.layout import comm_of, flatten, is_distributed


def _ranks(B: Any, g: Any, comm: Any) -> Ranks:
    given = Ranks(comm_of(g) if comm is None else comm)
    own = getattr(B, "ranks", None)
    if not isinstance(own, Ranks):
        return given
    if given.comm is not None and given.size != own.size:
        raise ValueError(
            f"g is split over {given.size} ranks, but B over {own.size}; "
            "build B with the same communicator, as comm=."
        )
    return own


def checked(B: Any, g: Any, radius: float, comm: Any) -> tuple[Operand, Array, float]:
    """Return the adapter for B, g flat and read-only, and the radius.

    Whether g is finite is left to the first pass over it. A fault on one rank
    raises at the next reduction; until then that rank has stand-ins.
    """
    ranks = _ranks(B, g, comm)
    try:
        radius = _checks.nonnegative("radius", radius)
        if ranks.size > 1 and is_distributed(g) and comm_of(g) is None:
            raise ValueError(
                f"g is a BROADCAST array, so each of the {ranks.size} ranks holds all of "
                "it; scatter g, or give comm= neither here nor to B."
            )
        operand = Operand(B, Layout.of("g", g), ranks)
        flat = flatten("g", g).view()
        if ranks.size == 1 and len(flat) == 0:
            raise ValueError("g is empty; pass at least 1 variable.")
    except (TypeError, ValueError) as error:
        ranks.defer(error)
        radius = 1.0
        if getattr(B, "ranks", None) is not ranks:
            B = np.copy
        flat = np.zeros(getattr(B, "shape", (0,))[0])
        operand = Operand(B, Layout(flat.shape), ranks)
    flat.flags.writeable = False
    ranks.expect_equal(radius=radius)
    return operand, flat, radius
