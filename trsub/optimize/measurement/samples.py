"""How a procedure gets its values of f.

A *procedure* is a Python generator. It yields an array with a point in each row, and is
sent the values there, with the gradients if the user provides them. The same code thus
serves ``covariance``, which calls f at once, and a run, which may be saved between any
two evaluations. Procedures ask through :class:`Samples`, with ``yield from``.
"""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import attrs
import numpy as np

from trsub._checks import Array

#: Two values of f may differ by chance by up to this multiple of the standard deviation
#: of the noise, or of ``epsilon * |f|``. Long sums have errors of several last digits.
NOISE_MULTIPLE = 16


class Evaluations(NamedTuple):
    """The values at some points, and the gradients as rows; NaN if there are none."""

    values: Array
    gradients: Array


_Result = TypeVar("_Result")
Procedure: TypeAlias = Generator[Array, Evaluations, _Result]


@attrs.frozen(eq=False)
class Point:
    """A point x at which f is to be examined, with what is known there."""

    x: Array
    f: float
    #: The exact gradient, or None if there are only values.
    g: Array | None
    lower: Array
    upper: Array
    #: The type of the user's x, to which all points are rounded.
    dtype: Any
    #: The machine epsilon of the values.
    precision: float
    #: The largest change in f that could be rounding error or measured noise.
    noise: float

    def moved(self, steps: Array) -> Array:
        """Return ``x + step`` for each row, rounded and within the bounds.

        A step that is not finite gives x itself.
        """
        steps = np.where(np.isfinite(steps).all(axis=1, keepdims=True), steps, 0.0)
        rounded = (self.x + steps).astype(self.dtype).astype(np.float64)
        return np.asarray(np.clip(rounded, self.lower, self.upper))


class Samples:
    """Requests evaluations, and remembers them so that none is requested twice."""

    def __init__(self, start: Point) -> None:
        #: The point with the lowest finite value so far, and that value.
        self.lowest_x, self.lowest_f = start.x, start.f
        g = np.full(len(start.x), np.nan) if start.g is None else start.g
        self._known = {start.x.tobytes(): (start.f, g)}

    def at(self, points: Array) -> Procedure[Evaluations]:
        """Return the evaluations at the rows of ``points``. NaN stands for inf too."""
        keys = [point.tobytes() for point in points]
        new = {k: p for k, p in zip(keys, points, strict=True) if k not in self._known}
        if new:
            values, gradients = yield np.array(list(new.values()))
            for key, f, g in zip(new, values.tolist(), gradients, strict=True):
                self._known[key] = (f, g) if np.isfinite(f) else (np.nan, g * np.nan)
                if -np.inf < f < self.lowest_f:
                    self.lowest_x, self.lowest_f = new[key], f
        values = np.array([self._known[key][0] for key in keys])
        gradients = np.array([self._known[key][1] for key in keys])
        return Evaluations(values, gradients.reshape(points.shape))
