"""Floating-point helpers that work in any units."""

import math

import numpy as np

from trsub._checks import Array


def length(short: Array) -> float:
    """Return the 2-norm of a short vector, free of overflow and underflow."""
    return math.hypot(*short.tolist())


def power_of_two(sizes: Array) -> Array:
    """Return the largest power of two up to each size: a divisor without rounding."""
    return np.ldexp(0.5, np.frexp(sizes)[1])


def column_units(matrix: Array) -> Array:
    """Return a power of two near the largest entry of each column."""
    return power_of_two(np.abs(matrix).max(axis=0, initial=0.0))


def column_lengths(matrix: Array) -> Array:
    """Return each column's 2-norm, free of overflow and underflow."""
    lengths: Array = np.hypot.reduce(matrix, axis=0, initial=0.0)
    return lengths


def padded(short: Array, rows: int) -> Array:
    """Return a copy with zero rows appended, up to ``rows`` in all."""
    result = np.zeros((rows, *short.shape[1:]))
    result[: len(short)] = short
    return result
