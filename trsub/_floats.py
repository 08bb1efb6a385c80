"""Norms and scale factors of small arrays, free of overflow and underflow."""

import math

import numpy as np

from trsub._checks import Array


def length(v: Array) -> float:
    """Return the 2-norm of a small vector, free of overflow and underflow."""
    return math.hypot(*v.tolist())


def power_of_two(sizes: Array) -> Array:
    """Return for each positive size the largest power of two that is at most that size.

    Dividing by a power of two causes no rounding error. A size of zero gives 1/2.
    """
    return np.ldexp(0.5, np.frexp(sizes)[1])


def column_scales(matrix: Array) -> Array:
    """Return for each column a power of two near its largest absolute entry."""
    return power_of_two(np.abs(matrix).max(axis=0, initial=0.0))


def column_lengths(matrix: Array) -> Array:
    """Return each column's 2-norm, free of overflow and underflow."""
    lengths: Array = np.hypot.reduce(matrix, axis=0, initial=0.0)
    return lengths


def padded(array: Array, rows: int) -> Array:
    """Return a copy of the array, with rows of zeros appended to make ``rows`` rows."""
    result = np.zeros((rows, *array.shape[1:]))
    result[: len(array)] = array
    return result
