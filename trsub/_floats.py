"""Norms and scale factors of small arrays, free of overflow and underflow."""

import functools
import math

import numpy as np
from scipy.linalg import lapack

from trsub._checks import Array

# Up to this order, creating an identity matrix takes longer than most uses of it.
_MAX_KEPT_IDENTITY = 100
# Up to this order, SciPy's LAPACK starts no threads that would compete with NumPy's.
_MAX_SERIAL_ORDER = 25


def length(v: Array) -> float:
    """Return the 2-norm of a small vector, free of overflow and underflow."""
    return math.hypot(*v.tolist())


def power_of_two(sizes: Array) -> Array:
    """Return for each positive size the largest power of two that is at most that size.

    Dividing by a power of two causes no rounding error. A size of zero gives 1/2.
    """
    return np.ldexp(0.5, np.frexp(sizes)[1])


def scale_of(size: float) -> float:
    """Return :func:`power_of_two` of one number."""
    return math.ldexp(0.5, math.frexp(size)[1])


@functools.lru_cache(maxsize=32)
def _kept_identity(k: int) -> Array:
    matrix = np.eye(k)
    matrix.flags.writeable = False
    return matrix


def identity(k: int) -> Array:
    """Return the k-by-k identity, for reading only."""
    return _kept_identity(k) if k <= _MAX_KEPT_IDENTITY else np.eye(k)


def column_scales(matrix: Array) -> Array:
    """Return for each column a power of two near its largest absolute entry."""
    return power_of_two(np.abs(matrix).max(axis=0, initial=0.0))


def column_lengths(matrix: Array) -> Array:
    """Return each column's 2-norm, free of overflow and underflow."""
    lengths: Array = np.hypot.reduce(matrix, axis=0, initial=0.0)
    return lengths


def symmetric_eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Return what ``numpy.linalg.eigh`` does, with less overhead on a small matrix."""
    if 0 < len(matrix) <= _MAX_SERIAL_ORDER:
        values, vectors, failed = lapack.dsyevd(matrix)
        if not failed:
            return values, vectors
    values, vectors = np.linalg.eigh(matrix)
    return values, vectors


def padded(array: Array, rows: int) -> Array:
    """Return a copy of the array, with rows of zeros appended to make ``rows`` rows."""
    result = np.zeros((rows, *array.shape[1:]))
    result[: len(array)] = array
    return result
