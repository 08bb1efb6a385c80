"""The subproblem in the eigenbasis: a few eigenvalues and coordinates."""

import math
from functools import cached_property

import attrs
import numpy as np
from numpy.typing import ArrayLike

from trsub import _checks
from trsub._checks import EPS, Array
from trsub._floats import length
from trsub.basis import Split
from trsub.operators.spectrum import Spectrum, precision_of
from trsub.storage import pickles
from trsub.storage.legacy import pickled_objects

#: Eigenvalues that differ by less than this share of B's norm count as equal.
ROUNDING = 32 * EPS
# However ill conditioned B is, a larger share of g is never rounding error,
# in double and in single precision.
_MAX_IGNORED = (1e-11, 1e-5)
_UNDERFLOW = 1e-200


class DiagonalProblem(pickles.Recorded):
    """Minimize ``sum(a*v + values*v**2/2)`` subject to ``||v|| <= radius``.

    Parameters
    ----------
    values : array_like
        The eigenvalues, in any order.
    coordinates : array_like
        a, the coordinates of g.
    radius : float
        Positive.
    gamma_last : bool, default False
        Whether the last entry stands for the complement of the stored subspace.
    size : float, default 0
        The eigenvalues carry rounding errors relative to the largest of them,
        or to this if it is larger.
    precision : float, default that of float64
        The machine epsilon of the long vectors that the data came from.

    Attributes
    ----------
    lowest : float
        The least eigenvalue.
    least_multiplier : float
        ``max(0, -lowest)``.
    gaps : ndarray
        ``values + least_multiplier``: none is negative.
    """

    _record_from_legacy_state = staticmethod(pickled_objects.diagonal_problem)

    def __init__(
        self,
        values: ArrayLike,
        coordinates: ArrayLike,
        radius: float,
        gamma_last: bool = False,
        size: float = 0.0,
        precision: float = EPS,
    ) -> None:
        self.values = _checks.vector("values", values)
        a = _checks.vector("coordinates", coordinates, len(self.values))
        self.gradient_norm = length(a)
        if not math.isfinite(self.gradient_norm):
            raise ValueError("The norm of g is not finite; scale the problem down.")
        self.coordinates, faintest = a.copy(), _UNDERFLOW * self.gradient_norm
        self.coordinates[abs(a) < faintest] = 0.0
        self.radius, self.gamma_last = radius, gamma_last
        self._accuracy = size, precision
        # On a short array, min and max take far longer than their indices.
        self.lowest: float = self.values.item(self.values.argmin())
        highest: float = self.values.item(self.values.argmax())
        self.least_multiplier = max(0.0, -self.lowest)
        self.gaps = self.values + self.least_multiplier
        self._share = ROUNDING * (precision / EPS)
        self._max_ignored = _MAX_IGNORED[precision > EPS]
        self._rounding = self._share * max(-self.lowest, highest, size)

    @classmethod
    def of(cls, spectrum: Spectrum, g: Split, radius: float) -> "DiagonalProblem":
        """Return the problem for a compact operator and a split gradient."""
        precision = precision_of(spectrum)
        if spectrum.gamma_multiplicity == 0:
            size = abs(spectrum.gamma)
            return cls(spectrum.values, g.inside, radius, False, size, precision)
        values, coordinates = np.empty((2, len(g.inside) + 1))
        values[:-1], values[-1] = spectrum.values, spectrum.gamma
        coordinates[:-1], coordinates[-1] = g.inside, g.outside
        return cls(values, coordinates, radius, True, 0.0, precision)

    @property
    def is_definite(self) -> bool:
        """Whether the lowest eigenvalue is positive beyond rounding."""
        return self.lowest > self._rounding

    @property
    def is_indefinite(self) -> bool:
        """Whether the lowest eigenvalue is negative beyond rounding; gamma has none."""
        if not -self._rounding <= self.lowest < 0:
            return self.lowest < 0
        return self.gamma_last and bool(self.gaps[-1] == 0)

    @property
    def is_singular(self) -> bool:
        """Whether the lowest eigenvalue is zero to rounding."""
        return not self.is_definite and not self.is_indefinite

    @cached_property
    @np.errstate(divide="ignore", over="ignore")
    def shortest_step(self) -> Array:
        """The limit of the step as the multiplier falls to its least; may be inf."""
        a = self.coordinates
        if self.lowest > 0:
            return (0.0 - a) / self.gaps
        return np.divide(-a, self.gaps, out=np.zeros(len(a)), where=a != 0)

    @cached_property
    def fits(self) -> bool:
        """Whether ``shortest_step`` lies in the region."""
        return length(self.shortest_step) <= self.radius

    @cached_property
    def regular_step(self) -> Array:
        """``shortest_step`` without its parts where the gap is zero to rounding."""
        return np.where(self.gaps > self._rounding, self.shortest_step, 0.0)

    @cached_property
    def is_degenerate(self) -> bool:
        """Whether g is orthogonal to the zero gaps to rounding, and the rest fits."""
        if self.is_definite:
            return False
        ignored = length(self.coordinates[self.gaps <= self._rounding])
        if ignored > self._max_ignored * self.gradient_norm:
            return False
        step_norm = length(self.regular_step)
        noise = self._rounding * step_norm + self._share * self.gradient_norm
        return step_norm <= self.radius and ignored <= noise

    @np.errstate(over="ignore")
    def value_at(self, step: Array) -> float:
        """Return the model's value."""
        return float(np.dot(step, self.coordinates + self.values * (step / 2)))

    def _record(self) -> pickles.Record:
        given = self.values, self.coordinates, self.radius, self.gamma_last
        return {"arguments": (*given, *self._accuracy)}

    def _restore(self, record: pickles.Record) -> None:
        DiagonalProblem.__init__(self, *record["arguments"])


@attrs.frozen(eq=False)
class DiagonalSolution:
    """The solution of a :class:`DiagonalProblem`.

    Attributes
    ----------
    step : ndarray
        In the problem's coordinates.
    multiplier : float
    case : Case
    iterates : tuple of float
        The multipliers that Newton's method visited, from its start on.
    converged : bool
    """

    step: Array
    multiplier: float
    case: str
    iterates: tuple[float, ...] = ()
    converged: bool = True
