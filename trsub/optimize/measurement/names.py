"""Names some of the variables, for a message."""

import numpy as np
from numpy.typing import NDArray

from trsub.space import Space


def variable_names(is_named: NDArray[np.bool_], space: Space) -> str:
    """Return a list such as "x[0] and x[2]", given a flag for each real variable.

    The indices are into the user's array. For a pytree, or with MPI, they count through
    all of its entries in order.
    """
    layout = space.layout
    entries = sorted({i // (1 + layout.is_complex) for i in np.flatnonzero(is_named)})
    shape = layout.shape if space.ranks.size == 1 else (space.dimension,)
    indices = [", ".join(map(str, np.unravel_index(i, shape))) for i in entries]
    *others, last = [f"x[{index}]" if index else "x" for index in indices]
    return f"{', '.join(others)} and {last}" if others else last
