"""Solves with B + shift*I, and bounds on their rounding errors.

The error of a Cholesky factorization in entry (i, j) is small relative to
``sqrt(B[i, i] * B[j, j])``, and not only relative to the norm of B (Higham, Accuracy and
Stability of Numerical Algorithms, chapter 10). This matters if B is graded, which means
that its rows differ widely in scale. So each kind of system states its error as a
positive semidefinite matrix E, whose rows are scaled like those of B. The matrix that it
actually solves with lies between B - E and B + E.
"""

import abc

import numpy as np

from trsub._checks import EPS, Array
from trsub._floats import length
from trsub.operators.spectrum import operator_size
from trsub.solvers.linalg import lanczos
from trsub.solvers.linalg.conjugate_gradients import truncated_cg
from trsub.solvers.linalg.lanczos import Product
from trsub.solvers.problem.scaled_operator import (
    OutOfProducts,
    ScaledOperator,
    inverse_root,
)
from trsub.space import Vector

# This shift makes a row of zeros positive, and is too small to affect any other row.
_TINY_SHIFT = 1e-200
# Rows whose sizes are within this factor of the smallest are all scaled by the same
# number. Scaling them separately would spread out clusters of eigenvalues.
_SAME_SCALE_RATIO = 100
# The relative residual at which conjugate gradients stop, if the products allow it.
_CG_TOLERANCE = 1e-12
# A norm from Lanczos is an underestimate, so it is multiplied by this to give a bound.
_NORM_SAFETY_FACTOR = 4
_LANCZOS_SEED = 2**31 + 1
# The upper limit of ``rounding_limit``. It applies to products noisier than float32.
_MAX_ROUNDING_LIMIT = 0.03
#: The relative error of a compact operator's eigenvalues, in machine epsilons.
EIGENVALUE_ERROR_IN_EPSILONS = 8
#: The relative error of projecting a vector onto the stored eigenvectors, in float64.
PROJECTION_ERROR = 64 * EPS


def rounding_limit(precision: float) -> float:
    """Return the largest acceptable rounding error, as a fraction of the decrease.

    With a larger error in the value, the solution counts as not determined. ``precision``
    is the relative error of a product. The limit is about 1e-4 in float64, and 2e-2 in
    float32.
    """
    return min(float(precision**0.25), _MAX_ROUNDING_LIMIT)


class ShiftedSystems(abc.ABC):
    """The systems with ``B + shift*I``, for the B of a :class:`ScaledOperator`.

    Attributes
    ----------
    lowest_bounds : tuple of float
        A lower and an upper bound on the lowest eigenvalue of B.
    highest_bound : float
        An upper bound on the highest eigenvalue of B.
    error_norm : float
        The norm of the error matrix E.
    """

    lowest_bounds: tuple[float, float]
    highest_bound: float
    error_norm: float

    @abc.abstractmethod
    def factor(self, shift: float, margin: int = 0) -> Product | None:
        """Return the function ``v -> (B + shift*I + margin*E)^-1 v``.

        The result is None if that matrix is not positive definite. A margin of 1 or -1
        gives the highest or the lowest matrix that rounding allows. The function is valid
        until the next call of this method.
        """

    @abc.abstractmethod
    def error(self, x: Array, shift: float) -> float:
        """Return x'Ex, the uncertainty of ``x'(B + shift*I)x``."""

    def projection_error(self, g: Array) -> float:
        """Return the norm of the error from projecting g onto stored eigenvectors."""
        return 0.0

    def is_semidefinite(self, slack: float = 0.0) -> bool:
        """Tell whether B has no negative curvature beyond rounding and ``slack``."""
        return self.factor(slack + _TINY_SHIFT, margin=1) is not None

    def optimum_is_uncertain(
        self, x: Array, multiplier: float, allowed_error: float
    ) -> bool:
        """Tell whether rounding can change the optimal value by over ``allowed_error``.

        x and ``multiplier`` are the computed solution in the unit ball. Either the value
        at x is uncertain, or B - E has negative curvature that gives a lower value.
        """
        if self.error(x, multiplier) / 2 > allowed_error:
            return True
        return (
            self.error_norm > allowed_error
            and self.factor(multiplier + allowed_error, margin=-1) is None
        )


class OffsetSystems(ShiftedSystems):
    """The systems of ``B - offset*I``, from those of B."""

    def __init__(self, systems: ShiftedSystems, offset: float) -> None:
        self._systems, self._offset = systems, offset
        lower, upper = systems.lowest_bounds
        self.lowest_bounds = (lower - offset, upper - offset)
        self.highest_bound = systems.highest_bound - offset
        self.error_norm = systems.error_norm + EPS * offset

    def factor(self, shift: float, margin: int = 0) -> Product | None:
        """Factor B with the shift ``shift - offset``, which may be negative."""
        rounding = margin * EPS * self._offset
        return self._systems.factor(shift - self._offset + rounding, margin)

    def error(self, x: Array, shift: float) -> float:
        """Return x'Ex."""
        return self._systems.error(x, max(shift, self._offset))

    def projection_error(self, g: Array) -> float:
        """Return the projection error for B, which has the same eigenvectors."""
        return self._systems.projection_error(g)


class DiagonalErrors(ShiftedSystems):
    """Systems with ``E = precision * diag(row_sizes + shift)``."""

    def __init__(self, operator: ScaledOperator, precision: float) -> None:
        self._operator, self._precision = operator, precision
        self._row_sizes = operator.row_sizes
        self.error_norm = precision * operator.B.space.max_norms(self._row_sizes)[0]

    def error(self, x: Array, shift: float) -> float:
        """Return x'Ex."""
        return self._precision * self._operator.B.dot(x, self._shifted_sizes(shift) * x)

    def _shifted_sizes(self, shift: float) -> Vector:
        return self._row_sizes + shift

    def shifts(self, shift: float, margin: int) -> Vector:
        """Return the diagonal of ``shift*I + margin*E``."""
        return shift + margin * self._precision * self._shifted_sizes(shift)


class IterativeSystems(DiagonalErrors):
    """Systems that are solved with products only.

    The shifted matrix is first equilibrated, that is, scaled on both sides so that its
    rows have similar norms. Lanczos then tests it for definiteness, and conjugate
    gradients solve with it. ``norm`` estimates the norm of the equilibrated B.
    """

    def __init__(self, operator: ScaledOperator, norm: float, precision: float) -> None:
        super().__init__(operator, precision)
        largest_size = operator.B.space.max_norms(self._row_sizes)[0]
        self.highest_bound = _NORM_SAFETY_FACTOR * norm * largest_size
        self.lowest_bounds = (-self.highest_bound, self.highest_bound)
        self._start = lanczos.random_direction(operator.B.space, _LANCZOS_SEED)
        self._size_range = operator.B.space.extremes(self._row_sizes)

    def _shifted_sizes(self, shift: float) -> Vector:
        """Return ``row_sizes + shift``, with the smallest entries raised to one value.

        These sizes give both the scaling and E, because rows that are scaled by the same
        number have errors of the same size.
        """
        space = self._operator.B.space
        smallest, largest = self._size_range
        floor = min(_SAME_SCALE_RATIO * (smallest + shift), largest + shift)
        return space.xp.maximum(self._row_sizes + shift, space.upload(floor))

    def factor(self, shift: float, margin: int = 0) -> Product | None:
        """Return a solve by conjugate gradients, if Lanczos shows definiteness."""
        operator, space = self._operator, self._operator.B.space
        huge_radius = space.library.safe_squares[1]
        if shift:
            shift = max(float(shift), space.tiny())
        if self._size_range[0] + shift == 0:  # The shifted matrix has a row of zeros.
            return None
        shifts = self.shifts(shift, margin)
        scale = inverse_root(space, self._shifted_sizes(shift))

        def times(v: Vector) -> Vector:
            v = scale * v
            return scale * (operator.times(v) + shifts * v)

        def solve(v: Vector) -> Vector:
            rtol = max(_CG_TOLERANCE, operator.precision)
            # OutOfProducts ends the iteration before it reaches this limit.
            maxiter = operator.products_left + 1
            # The radius only keeps the result finite if the iteration breaks down.
            result = truncated_cg(times, -scale * v, huge_radius, space, rtol, maxiter)
            return scale * result.step

        budget = operator.products_left
        search = lanczos.search_below(times, self._start, space, 0.0, budget, False)
        if not search.is_ruled_out and operator.products_left <= 0:
            raise OutOfProducts
        return solve if search.is_ruled_out else None


class SpectralSystems(ShiftedSystems):
    """The systems of a compact operator, which are diagonal in its eigenbasis.

    The errors of the stored eigenvalues are relative to the largest of them. Gamma, the
    eigenvalue on the orthogonal complement of the stored eigenvectors, is exact.
    """

    def __init__(self, operator: ScaledOperator) -> None:
        self._spectrum = spectrum = operator.B.spectrum()
        self._space, unit = operator.B.space, operator.unit
        self._precision = EIGENVALUE_ERROR_IN_EPSILONS * self._space.epsilon()
        size = operator_size(spectrum) / unit
        # The last entry of each array belongs to gamma. If the stored eigenvectors span
        # the whole space, gamma is replaced by a value that cannot be the lowest.
        gamma = spectrum.gamma / unit if spectrum.gamma_multiplicity else size + 1
        self._values = np.append(spectrum.values / unit, gamma)
        self._error_scales = np.full(len(self._values), size)
        self._error_scales[-1] = abs(gamma)
        self.lowest_bounds = (spectrum.min / unit, spectrum.min / unit)
        self.highest_bound = spectrum.max / unit
        self.error_norm = self._precision * size

    def factor(self, shift: float, margin: int = 0) -> Product | None:
        """Return a solve that divides by the shifted eigenvalues, if all are positive."""
        errors = margin * self._precision * (self._error_scales + shift)
        values = self._values + shift + errors
        if values.min() <= 0:
            return None

        def solve(v: Array) -> Array:
            parts = self._spectrum.split(v)
            outside = parts.outside / float(values[-1])
            return parts.combine(parts.inside / values[:-1], outside, last=True)

        return solve

    def error(self, x: Array, shift: float) -> float:
        """Return x'Ex."""
        parts = self._spectrum.split(x)
        coordinates = np.append(parts.inside, parts.outside)
        # Rounding x adds a component of about precision*||x|| in the stored subspace,
        # even if x should be orthogonal to that subspace.
        from_x = self._precision * self.error_norm * length(coordinates) ** 2
        from_B = self._precision * float((self._error_scales + shift) @ coordinates**2)
        return from_B + from_x

    def projection_error(self, g: Array) -> float:
        """Return the norm of the error from projecting g onto the stored eigenvectors."""
        return PROJECTION_ERROR * (self._space.epsilon() / EPS) * self._space.norm(g)
