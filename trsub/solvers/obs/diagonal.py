"""The trust-region subproblem in the eigenbasis of B, where it is diagonal.

With the eigenvalues ``values`` and the coordinates ``a`` of g, equations (9) and (10) of
the paper (see ``trsub.solvers.obs``) give the step for a multiplier sigma::

    v(sigma)_i = -a_i / (values_i + sigma),        ||p(sigma)|| = ||v(sigma)||.

As in Section 3.1, the complement of the stored subspace is a single last entry, with the
eigenvalue gamma and the coordinate ``||g_perp||``.

Theorem 1 requires ``sigma >= least_multiplier = max(0, -lambda_min)``. The *gaps* are
``values + least_multiplier``. ``||v(sigma)||`` decreases as sigma grows, so the limit of
v at this bound decides the case. If the limit lies in the region, the bound is the
multiplier. Otherwise the secular equation has a root above the bound. The limit is named
``shortest_step``, because it is the minimum-norm solution of (9) if (9) is singular.

The paper tests eigenvalues and coordinates for being exactly zero. Computed ones rarely
are, so ``is_definite``, ``is_singular``, ``is_indefinite`` and ``is_degenerate`` allow
for rounding errors.
"""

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

#: The relative rounding error that is assumed in the eigenvalues and in g. A gap below
#: this fraction of ||B|| counts as zero in ``regular_step`` and ``is_degenerate``. It is
#: for double precision, and grows with the machine epsilon of the data.
ROUNDING = 32 * EPS
# However ill conditioned B is, a component of g above this fraction of ||g|| is never
# attributed to rounding. The two values are for double and for single precision.
_MAX_IGNORED_FRACTION = (1e-11, 1e-5)
# A coordinate below this fraction of ||g|| is treated as underflow, and set to zero.
_UNDERFLOW_FRACTION = 1e-200


class DiagonalProblem(pickles.Recorded):
    """Minimize ``sum(a*v + values*v**2/2)`` subject to ``||v|| <= radius``.

    Parameters
    ----------
    values : array_like
        The eigenvalues, in any order.
    coordinates : array_like
        a, the coordinates of g along the corresponding eigenvectors.
    radius : float
        Positive.
    gamma_last : bool, default False
        Whether the last entry stands for the orthogonal complement of the stored
        subspace. Its eigenvalue is then gamma, and its coordinate is the length of the
        component of g in the complement.
    size : float, default 0
        The rounding errors of the eigenvalues are taken to be relative to
        ``max(max(abs(values)), size)``.
    precision : float, default that of float64
        The machine epsilon of the n-vectors from which the data were computed.

    Attributes
    ----------
    lowest : float
        The least eigenvalue.
    least_multiplier : float
        ``max(0, -lowest)``, the least sigma >= 0 for which ``B + sigma*I`` is positive
        semidefinite.
    gaps : ndarray
        ``values + least_multiplier``, the eigenvalues of that matrix. None is negative.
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
        self.coordinates = a.copy()
        self.coordinates[abs(a) < _UNDERFLOW_FRACTION * self.gradient_norm] = 0.0
        self.radius, self.gamma_last = radius, gamma_last
        self._size_and_precision = size, precision
        # On a small array, argmin and argmax are far faster than min and max.
        self.lowest: float = self.values.item(self.values.argmin())
        highest: float = self.values.item(self.values.argmax())
        self.least_multiplier = max(0.0, -self.lowest)
        self.gaps = self.values + self.least_multiplier
        self._relative_error = ROUNDING * (precision / EPS)
        self._max_ignored_fraction = _MAX_IGNORED_FRACTION[precision > EPS]
        self._eigenvalue_error = self._relative_error * max(-self.lowest, highest, size)

    @classmethod
    def of(cls, spectrum: Spectrum, g: Split, radius: float) -> "DiagonalProblem":
        """Return the problem for B's spectrum and the result of ``spectrum.split(g)``."""
        precision = precision_of(spectrum)
        if spectrum.gamma_multiplicity == 0:
            # gamma is not an eigenvalue, but it enters the rounding errors of the others.
            size = abs(spectrum.gamma)
            return cls(spectrum.values, g.inside, radius, False, size, precision)
        values, coordinates = np.empty((2, len(g.inside) + 1))
        values[:-1], values[-1] = spectrum.values, spectrum.gamma
        coordinates[:-1], coordinates[-1] = g.inside, g.outside
        return cls(values, coordinates, radius, True, 0.0, precision)

    @property
    def is_definite(self) -> bool:
        """Whether the lowest eigenvalue is positive by more than its rounding error."""
        return self.lowest > self._eigenvalue_error

    @property
    def is_indefinite(self) -> bool:
        """Whether the lowest eigenvalue is negative by more than its rounding error.

        gamma has no rounding error, so if it is the lowest, any negative value counts.
        """
        if not -self._eigenvalue_error <= self.lowest < 0:
            return self.lowest < 0
        return self.gamma_last and bool(self.gaps[-1] == 0)

    @property
    def is_singular(self) -> bool:
        """Whether the lowest eigenvalue is zero to within its rounding error."""
        return not self.is_definite and not self.is_indefinite

    @cached_property
    @np.errstate(divide="ignore", over="ignore")
    def shortest_step(self) -> Array:
        """``-a / gaps``, the limit of the step as sigma tends to ``least_multiplier``.

        Where a gap is zero, the entry is 0 if a is zero there, and otherwise infinite.
        If all entries are finite, this is the minimum-norm solution of
        ``(B + least_multiplier*I) p = -g``.
        """
        a = self.coordinates
        if self.lowest > 0:
            return (0.0 - a) / self.gaps  # unlike -a, this gives no negative zeros
        return np.divide(-a, self.gaps, out=np.zeros(len(a)), where=a != 0)

    @cached_property
    def fits(self) -> bool:
        """Whether ``||shortest_step|| <= radius``."""
        return length(self.shortest_step) <= self.radius

    @cached_property
    def regular_step(self) -> Array:
        """``shortest_step``, with 0 wherever the gap is zero to within rounding error."""
        return np.where(self.gaps > self._eigenvalue_error, self.shortest_step, 0.0)

    @cached_property
    def is_degenerate(self) -> bool:
        """Whether ``regular_step`` lies in the region and solves the singular system.

        That is, ``B + least_multiplier*I`` is singular and g is orthogonal to its null
        space, both to within rounding error, and ``||regular_step|| <= radius``.
        """
        if self.is_definite:
            return False
        # The component of g in the null space is the residual that regular_step leaves.
        residual = length(self.coordinates[self.gaps <= self._eigenvalue_error])
        if residual > self._max_ignored_fraction * self.gradient_norm:
            return False
        step_norm = length(self.regular_step)
        rounding_error = (
            self._eigenvalue_error * step_norm + self._relative_error * self.gradient_norm
        )
        return step_norm <= self.radius and residual <= rounding_error

    @np.errstate(over="ignore")
    def value_at(self, step: Array) -> float:
        """Return the model's value ``sum(a*step + values*step**2/2)``."""
        return float(np.dot(step, self.coordinates + self.values * (step / 2)))

    def _record(self) -> pickles.Record:
        given = self.values, self.coordinates, self.radius, self.gamma_last
        return {"arguments": (*given, *self._size_and_precision)}

    def _restore(self, record: pickles.Record) -> None:
        DiagonalProblem.__init__(self, *record["arguments"])


@attrs.frozen(eq=False)
class DiagonalSolution:
    """The solution of a :class:`DiagonalProblem`.

    Attributes
    ----------
    step : ndarray
        The minimizer v, with one entry for each of the problem's eigenvalues.
    multiplier : float
        sigma in ``(values + sigma) * step = -coordinates``.
    case : Case
    iterates : tuple of float
        The iterates of Newton's method for sigma, including the initial one. Empty if
        the method was not needed.
    converged : bool
        False if Newton's method reached its limit on the number of steps.
    """

    step: Array
    multiplier: float
    case: str
    iterates: tuple[float, ...] = ()
    converged: bool = True
