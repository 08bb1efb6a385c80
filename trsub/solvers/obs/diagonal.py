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

import attrs
import numpy as np
from numpy.typing import ArrayLike

from trsub import _checks
from trsub._caching import cached_property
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

    See Also
    --------
    solve_diagonal : Solves the problem.
    CaseHandler : Solves one case of it.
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
        values = _checks.vector("values", values)
        a = _checks.vector("coordinates", coordinates, len(values))
        self._set_data(values.tolist(), a.tolist(), radius, gamma_last, size, precision)

    @classmethod
    def of(cls, spectrum: Spectrum, g: Split, radius: float) -> "DiagonalProblem":
        """Return the problem for B's spectrum and the result of ``spectrum.split(g)``."""
        values, a = spectrum.values.tolist(), g.inside.tolist()
        gamma_last = spectrum.gamma_multiplicity > 0
        if gamma_last:
            values.append(spectrum.gamma)
            a.append(g.outside)
        # If gamma is no eigenvalue, it still enters the rounding errors of the others.
        size = 0.0 if gamma_last else abs(spectrum.gamma)
        data = values, a, radius, gamma_last, size, precision_of(spectrum)
        if cls is not DiagonalProblem:
            return cls(*data)
        problem = cls.__new__(cls)  # the data need no checks
        DiagonalProblem._set_data(problem, *data)
        return problem

    def _set_data(
        self,
        values: list[float],
        a: list[float],
        radius: float,
        gamma_last: bool,
        size: float,
        precision: float,
    ) -> None:
        # On a few entries, Python's floats are faster than NumPy's arrays.
        self.gradient_norm = math.hypot(*a)
        if not math.isfinite(self.gradient_norm):
            raise ValueError(
                "The norm of g overflows, so it is not finite; divide B and g by a large "
                "number."
            )
        self.radius, self.gamma_last = radius, gamma_last
        self._size_and_precision = size, precision
        self.lowest = lowest = min(values)
        self.least_multiplier = shift = max(0.0, -lowest)
        least = _UNDERFLOW_FRACTION * self.gradient_norm
        #: The coordinate, the eigenvalue and the gap of each entry.
        self.terms = [
            (0.0 if -least < a_i < least else a_i, value, value + shift)
            for a_i, value in zip(a, values, strict=True)
        ]
        self._relative_error = ROUNDING * (precision / EPS)
        self._max_ignored_fraction = _MAX_IGNORED_FRACTION[precision > EPS]
        self._eigenvalue_error = self._relative_error * max(-lowest, max(values), size)

    @cached_property
    def values(self) -> Array:
        """The eigenvalues."""
        return np.array([value for _, value, _ in self.terms])

    @cached_property
    def coordinates(self) -> Array:
        """The coordinates a of g."""
        return np.array([a for a, _, _ in self.terms])

    @cached_property
    def gaps(self) -> Array:
        """The eigenvalues of ``B + least_multiplier*I``. None is negative."""
        return np.array([gap for _, _, gap in self.terms])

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
    def shortest_step(self) -> Array:
        """``-a / gaps``, the limit of the step as sigma tends to ``least_multiplier``.

        Where a gap is zero, the entry is 0 if a is zero there, and otherwise infinite.
        If all entries are finite, this is the minimum-norm solution of
        ``(B + least_multiplier*I) p = -g``.
        """
        return np.array(self._shortest_step())

    @cached_property
    def fits(self) -> bool:
        """Whether ``||shortest_step|| <= radius``."""
        return math.hypot(*self._shortest_step()) <= self.radius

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
        error = self._eigenvalue_error
        residual = math.hypot(*[a for a, _, gap in self.terms if gap <= error])
        if residual > self._max_ignored_fraction * self.gradient_norm:
            return False
        step_norm = length(self.regular_step)
        rounding_error = (
            self._eigenvalue_error * step_norm + self._relative_error * self.gradient_norm
        )
        return step_norm <= self.radius and residual <= rounding_error

    def value_at(self, step: Array) -> float:
        """Return the model's value ``sum(a*step + values*step**2/2)``."""
        total = 0.0
        for v, (a, value, _) in zip(np.asarray(step).tolist(), self.terms, strict=True):
            total += v * (a + value * (v / 2))
        return total

    def _shortest_step(self) -> list[float]:
        return [
            (-a / gap if gap else -a * math.inf) if a else 0.0 for a, _, gap in self.terms
        ]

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

    See Also
    --------
    solve_diagonal : Returns a diagonal solution.
    """

    step: Array
    multiplier: float
    case: str
    iterates: tuple[float, ...] = ()
    converged: bool = True
