"""Symmetrizing a user's Hessian, and searching it for negative curvature."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from trsub import _checks
from trsub.solvers.linalg import lanczos
from trsub.solvers.problem.operand import Operand
from trsub.space import Layout, Space, Vector

# A Hessian from finite differences is asymmetric by less than this fraction of its
# largest entry.
_DIFFERENCE_ASYMMETRY = 1e-2
# Negative curvature within this fraction of a dense matrix's norm may be rounding error.
_MATRIX_ERROR = 1e-12
# The same fraction for a Hessian given by products, which may come from differences.
_PRODUCT_ERROR = 1e-7
# In low precision, that fraction is this multiple of the machine epsilon instead.
_PRODUCT_ERROR_IN_EPSILONS = 64
# A dense matrix up to this order is factored. A larger one is searched by Lanczos.
_MAX_ORDER_TO_FACTOR = 3000
# Lanczos takes at most this number of products for each variable, and this number in all.
_MAX_PRODUCTS_PER_VARIABLE = 3
_MAX_PRODUCTS = 200


def symmetrized(H: Any) -> tuple[Any, float]:
    """Return ``(H + H')/2`` and ``sqrt(n) * max|H - H'|`` for a nearly symmetric matrix.

    The second value estimates the norm of the error in H. Any other H is returned
    unchanged with the value 0, and is left for the solver to check.
    """
    if scipy.sparse.issparse(H):
        matrix = scipy.sparse.csr_array(H)
    elif isinstance(H, np.ndarray | list | tuple):
        matrix = _checks.real_array("the Hessian", H)
    else:
        return H, 0.0
    if matrix.ndim != 2 or not matrix.shape[0] == matrix.shape[1] > 1:
        return H, 0.0
    if matrix.dtype.kind != "f":
        return H, 0.0
    asymmetry = float(abs(matrix - matrix.T).max())
    if not 0 < asymmetry <= _DIFFERENCE_ASYMMETRY * abs(matrix).max():
        return H, 0.0
    return (matrix + matrix.T) / 2, asymmetry * math.sqrt(matrix.shape[0])


def negative_curvature(
    B: Any, space: Space, tolerance: float
) -> tuple[float, Vector] | None:
    """Return d'Bd and a unit vector d with ``d'Bd < -tolerance``, or None if not found.

    The tolerance is raised to the error of B if that is larger.
    """
    if isinstance(B, np.ndarray) and len(B) == space.dimension <= _MAX_ORDER_TO_FACTOR:
        return _search_by_factoring(B, tolerance)
    return _search_by_lanczos(B, space, tolerance)


def _search_by_factoring(B: Any, tolerance: float) -> tuple[float, Vector] | None:
    """Return the least eigenpair of B, unless a Cholesky factor rules it out."""
    bound = max(tolerance, _MATRIX_ERROR * scipy.linalg.norm(B, 1))
    _, is_indefinite = scipy.linalg.lapack.dpotrf(B + bound * np.eye(len(B)))
    if not is_indefinite:
        return None
    values, vectors = scipy.linalg.eigh(B, subset_by_index=(0, 0))
    return (float(values[0]), vectors[:, 0]) if values[0] < -bound else None


def _search_by_lanczos(
    B: Any, space: Space, tolerance: float
) -> tuple[float, Vector] | None:
    """Return a Ritz pair with negative curvature, if one more product confirms it."""
    flat = Layout((space.n,), library=space.library)
    times = Operand(B, flat, space.ranks, "the Hessian").__matmul__
    start = lanczos.random_direction(space, 0)
    relative_error = max(_PRODUCT_ERROR, _PRODUCT_ERROR_IN_EPSILONS * space.epsilon())
    bound = max(tolerance, relative_error * space.norm(times(start)))
    max_products = min(_MAX_PRODUCTS_PER_VARIABLE * space.dimension, _MAX_PRODUCTS)
    search = lanczos.search_below(times, start, space, -bound, max_products)
    if not search.lowest < -bound:
        return None
    direction = search.eigenvector()
    direction = direction / space.norm(direction)
    curvature = space.dot(direction, times(direction))
    return (curvature, direction) if curvature < -bound else None
