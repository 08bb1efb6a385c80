"""The result of measuring a Hessian."""

import attrs
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from trsub._checks import Array
from trsub.optimize.measurement.step_lengths import LARGEST_ERROR
from trsub.storage.runs import RunRecord


@attrs.frozen
class _SavedNumbers:
    step_length: float
    has_negative_curvature: bool
    error: float
    variation: float
    resolution: float
    noise: float


@attrs.frozen(eq=False)
class MeasuredHessian:
    """The Hessian H at x, in factored form: its steps are scaled to ``V H V' = I``.

    So ``V'V`` is the inverse of H, and ``||V g||^2 / 2`` is the decrease that Newton's
    method predicts. The steps are zero in the variables that a bound holds. They also
    leave out each *singular* direction, along which f has no positive curvature that
    could be measured.
    """

    x: Array
    V: Array
    #: ``V g`` at x.
    slopes: Array
    #: This multiple of the rows of V gives good steps for finite differences.
    step_length: float
    #: Which variables no bound holds.
    is_free: NDArray[np.bool_]
    #: Which variables take part in a singular direction.
    is_singular: NDArray[np.bool_]
    #: Which of those can change by a finite amount without changing f.
    is_undetermined: NDArray[np.bool_]
    #: Whether f is concave along a singular direction.
    has_negative_curvature: bool
    #: An estimate of the relative error of the inverse.
    error: float
    #: H changes by about this fraction when x moves by one row of V.
    variation: float
    #: A decrease below this, as Newton's method predicts it, may be only rounding.
    resolution: float
    #: The change in f that the differences have shown to be within its errors.
    noise: float

    def newton_decrease(self) -> float:
        """Return ``g'H^-1 g / 2`` at x."""
        return float(self.slopes @ self.slopes) / 2

    def newton_step(self) -> Array:
        """Return ``-H^-1 g`` at x."""
        return np.asarray(-self.slopes @ self.V)

    def is_conclusive(self) -> bool:
        """Tell whether H is accurate, and f is constant along each singular direction."""
        is_explained = np.array_equal(self.is_singular, self.is_undetermined)
        return (
            is_explained
            and not self.has_negative_curvature
            and self.error <= LARGEST_ERROR
        )

    def distance_to(self, x: Array) -> float:
        """Return the length of ``x - self.x`` in the norm of H."""
        deviations = np.linalg.norm(self.V, axis=0)
        moves = deviations > 0
        step = (x - self.x)[moves] / deviations[moves]
        weights = np.linalg.lstsq(
            (self.V[:, moves] / deviations[moves]).T, step, rcond=0.0
        )
        return float(np.linalg.norm(weights[0]))

    def save(self, record: RunRecord) -> None:
        """Write the measurement into a record."""
        numbers = self.step_length, self.has_negative_curvature, self.error
        record.put(
            "measured Hessian",
            _SavedNumbers(*numbers, self.variation, self.resolution, self.noise),
        )
        flags = [self.is_free, self.is_singular, self.is_undetermined]
        record.arrays["hessian_point"] = np.vstack([self.x, *flags])
        record.arrays["hessian_steps"] = np.column_stack([self.V, self.slopes])

    @classmethod
    def load(cls, record: RunRecord, n: int) -> "MeasuredHessian | None":
        """Return the measurement that :meth:`save` wrote, if there is one."""
        if "hessian_point" not in record.arrays:
            return None
        x, *flags = record.array("hessian_point", (4, n))
        steps = record.array("hessian_steps", (None, n + 1))
        step_length, *numbers = attrs.astuple(
            record.get("measured Hessian", _SavedNumbers)
        )
        V, slopes = np.array(steps[:, :n]), np.array(steps[:, n])
        return cls(x, V, slopes, step_length, *(flag > 0 for flag in flags), *numbers)


def active_set_null_space(V: Array, is_held: NDArray[np.bool_]) -> Array:
    """Return orthonormal columns z for which ``z @ V`` is zero in the held variables."""
    columns = V[:, is_held & V.any(axis=0)]
    if not columns.size:
        return np.eye(len(V))
    columns = columns / np.linalg.norm(columns, axis=0)
    return np.asarray(scipy.linalg.null_space(columns.T))


def gradient_from_slopes(V: Array, slopes: Array) -> Array:
    """Solve ``V g = slopes`` for the entries of g in which some step is not zero."""
    units = np.abs(V).max(axis=0, initial=0.0)
    moves = units > 0
    return np.asarray(np.linalg.solve(V[:, moves] / units[moves], slopes) / units[moves])
