"""The checks of B, g and radius that solvers and certificates share."""

from typing import Any

import numpy as np

from trsub import _checks
from trsub.operators.algebra import ranks_of
from trsub.operators.symmetric import space_of_operator
from trsub.solvers.problem.operand import Operand
from trsub.space import Layout, Library, Ranks, Space, Vector, library_of
from trsub.space.layout import comm_of, is_distributed, local_part


def _ranks(B: Any, g: Any, comm: Any) -> Ranks:
    """Return the MPI ranks of B if it has any, and else those of ``comm`` or g."""
    given = Ranks(comm_of(g) if comm is None else comm)
    if (B_ranks := ranks_of(B)) is None:
        return given
    if given.comm is not None and given.size != B_ranks.size:
        raise ValueError(
            f"g is split over {given.size} ranks, but B over {B_ranks.size}; "
            "build B with the same communicator, as comm=."
        )
    return B_ranks


def _library(space: Space | None, g: Any, xp: Any) -> Library:
    """Return the array library of B's space, or else that of ``xp`` or g."""
    if space is None:
        return library_of(xp, local_part(g))
    B_library = space.library
    if xp is not None and (given := library_of(xp, g)).xp is not B_library.xp:
        raise ValueError(
            f"xp puts g in {given}, but B is in {B_library}; build B with that xp."
        )
    return B_library


def checked(
    B: Any, g: Any, radius: float, comm: Any, xp: Any = None
) -> tuple[Operand, Vector, float]:
    """Return the adapter for B, g flat and read-only, and the radius.

    The caller must check that g is finite, which it can do in its first pass over g.
    With several ranks, an error on one of them is raised on all at the next reduction.
    Until then, that rank continues with placeholders for the invalid arguments.
    """
    space = space_of_operator(B, g)
    is_plain = space is not None and comm is None and xp is None and space.ranks.size == 1
    if space is not None and is_plain and space.is_flat_vector(g):
        radius = _checks.nonnegative("radius", radius)
        return Operand(B, space.layout, space.ranks, own=space), _read_only(g), radius
    ranks = _ranks(B, g, comm)
    try:
        library = _library(space, g, xp)
        radius = _checks.nonnegative("radius", library.download(radius))
        if ranks.size > 1 and is_distributed(g) and comm_of(g) is None:
            raise ValueError(
                f"g is a BROADCAST array, so each of the {ranks.size} ranks holds all of "
                "it; scatter g, or give comm= neither here nor to B."
            )
        operand = Operand(B, Layout.of("g", g, library), ranks)
        flat_g = operand.space.vector("g", g)
        if ranks.size == 1 and operand.n == 0:
            raise ValueError("g is empty; pass at least 1 variable.")
    except (TypeError, ValueError) as error:
        ranks.defer(error)
        radius = 1.0
        if ranks_of(B) is not ranks:
            B = np.copy  # the identity
        flat_g = np.zeros(getattr(B, "shape", (0,))[0])
        operand = Operand(B, Layout(flat_g.shape), ranks)
    ranks.expect_equal(radius=radius)
    return operand, _read_only(flat_g), radius


def _read_only(g: Vector) -> Vector:
    if isinstance(g, np.ndarray):
        g = g.view()
        g.setflags(write=False)
    return g
