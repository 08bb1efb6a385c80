"""A test of symmetry that compares ``A v`` with ``A'v`` for one vector v.

Unlike a comparison of A with its transpose, it needs no second matrix in memory.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from trsub import _checks
from trsub._checks import Array
from trsub.space import Layout, Ranks, Vector, space_from_layout

# ||A v - A'v|| may be this fraction of ||A v||. In a single row, the square root of this
# fraction is allowed.
_ASYMMETRY_TOLERANCE = 1e-10
# For a matrix of lower precision, the fraction is this number of its machine epsilons.
_LEAST_TOLERANCE_IN_EPSILONS = 10
# A row may consist only of rounding errors. So its asymmetry is ignored up to this number
# of machine epsilons times the size of the largest row.
_ROW_NOISE_IN_EPSILONS = 100


def check_symmetry(
    name: str, matrix: Any, probe: Vector, layout: Layout, precision: float
) -> None:
    """Raise unless the matrix is finite and symmetric.

    ``probe`` is the vector v, and ``precision`` is the machine epsilon of the matrix.
    """
    tolerance = max(_ASYMMETRY_TOLERANCE, _LEAST_TOLERANCE_IN_EPSILONS * precision)
    with np.errstate(all="ignore"):
        product = matrix @ probe
        if layout.is_complex:
            conj = layout.library.xp.conj
            difference = product - conj(conj(probe) @ matrix)
        else:
            difference = product - probe @ matrix
        if layout.is_real_numpy and (abs(difference) <= tolerance * abs(product)).all():
            return
    local_space = space_from_layout(layout, Ranks())
    asymmetry = local_space.norm(layout.flat(difference))
    if not math.isfinite(asymmetry):
        raise _checks.not_finite(name)
    is_asymmetric = asymmetry > tolerance * local_space.norm(layout.flat(product))
    if layout.is_real_numpy:
        # Also test each row, since large rows dominate the norms and hide the small ones.
        row_sizes = abs(product) + abs(matrix.diagonal())
        row_errors: Array = abs(difference)
        row_errors = row_errors[row_errors > math.sqrt(tolerance) * row_sizes]
        if (is_asymmetric or len(row_errors)) and _is_triangular(matrix):
            raise ValueError(
                f"{name} is not symmetric, but triangular; if it holds one half of a "
                f"symmetric matrix, pass {name} + {name}.T less the diagonal of {name}."
            )
        noise = _ROW_NOISE_IN_EPSILONS * precision * row_sizes.max()
        is_asymmetric |= row_errors.max(initial=0.0) > noise
    if is_asymmetric:
        raise ValueError(
            f"{name} is not symmetric; if its symmetric part is what you "
            f"mean, pass ({name} + {name}.T) / 2."
        )


def _is_triangular(matrix: Any) -> bool:
    if not scipy.sparse.issparse(matrix):
        return 0 in scipy.linalg.bandwidth(matrix)
    rows, columns = matrix.nonzero()
    return bool((rows >= columns).all() or (rows <= columns).all())
