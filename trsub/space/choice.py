"""Constructs a space, and chooses the implementation that suits its library."""

from typing import Any

import attrs
import numpy as np

from trsub.space.base import Space
from trsub.space.device import DeviceSpace
from trsub.space.host import HostSpace
from trsub.space.layout import Layout, comm_of
from trsub.space.library import NUMPY, Library
from trsub.space.ranks import Ranks
from trsub.space.tree_layout import layout_of


def space_of(
    name: str,
    value: object,
    comm: Any = None,
    xp: Any = None,
    *,
    allow_complex: bool = False,
) -> Space:
    """Return the space of a user's array or pytree, in the library ``xp``.

    With ``allow_complex``, each complex entry counts as two real ones. This call is
    collective.
    """
    ranks = Ranks(comm_of(value) if comm is None else comm)
    with ranks.raising_on_all_ranks():
        layout = layout_of(name, value, xp, allow_complex)
    # The fastest library depends on the number of entries, so several ranks might not
    # agree on it.
    if ranks.size == 1:
        layout = attrs.evolve(
            layout, library=layout.library.fastest_for_length(layout.entries)
        )
    space = space_from_layout(layout, ranks)
    space.dimension = int(ranks.total(space.n))
    return space


def flat_space(
    n: int, ranks: Ranks, library: Library = NUMPY, dimension: int | None = None
) -> Space:
    """Return the space whose layout is a real vector with n entries on this rank."""
    space = space_from_layout(Layout((n,), None, library), ranks)
    if dimension is not None:
        space.dimension = dimension
    return space


def space_from_layout(layout: Layout, ranks: Ranks) -> Space:
    """Return the space of a layout, without communicating."""
    implementation = HostSpace if layout.library.xp is np else DeviceSpace
    return implementation(layout, ranks)
