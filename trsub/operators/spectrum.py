"""The eigendecomposition of a compact operator.

J. B. Erway and R. F. Marcia, "On efficiently computing the eigenvalues of
limited-memory quasi-Newton matrices", SIAM J. Matrix Anal. Appl. 36 (2015).
"""

import operator
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from trsub import _checks
from trsub._checks import Array, vector
from trsub.basis import Frame, Split
from trsub.operators.symmetric import SymmetricOperator, local_vector
from trsub.space import Ranks, Space, Vector, flat_space
from trsub.storage import pickles
from trsub.storage.legacy import pickled_objects
from trsub.storage.pickles import Record

# An eigenvalue of B + shift*I within so many epsilons of the largest is zero.
_SINGULAR = 16


@attrs.frozen(eq=False, repr=False, getstate_setstate=False)
class Spectrum(pickles.Recorded):
    """The eigenvalues and eigenvectors of a compact operator.

    ``B.spectrum()`` returns one. It describes B as it was then, and stays valid
    when B is updated.

    Attributes
    ----------
    values : ndarray
        The eigenvalues on the stored subspace, ascending and read-only. Like all
        coordinates, they are NumPy's float64 whatever the operator's library.
    gamma : float
        The eigenvalue on the orthogonal complement of that subspace.
    """

    values: Array
    gamma: float
    _frame: Frame

    _RECORDED = frozenset({"values", "gamma", "_frame"})
    _record_from_legacy_state = staticmethod(pickled_objects.spectrum)

    @property
    def gamma_multiplicity(self) -> int:
        """The dimension of the complement; if 0, ``gamma`` is no eigenvalue."""
        return self._frame.space.dimension - len(self.values)

    @property
    def min(self) -> float:
        """The lowest eigenvalue of all of B."""
        return min(self._extremes())

    @property
    def max(self) -> float:
        """The highest eigenvalue of all of B."""
        return max(self._extremes())

    def to_eigenbasis(self, v: ArrayLike) -> Array:
        """Return the coordinates of v along the eigenvectors of ``values``."""
        return self.split(v).inside

    def from_eigenbasis(self, coordinates: ArrayLike) -> Any:
        """Return the combination of the eigenvectors of ``values``."""
        given = self._frame.space.download(coordinates)
        return self._frame.expand(vector("coordinates", given, len(self.values)))

    def split(self, v: object, name: str = "v") -> Split:
        """Separate v into eigen-coordinates and its part in the complement.

        Parameters
        ----------
        v : array_like
            The vector, which must stay unchanged while the result is in use.
        name : str
            What error messages call it.

        Returns
        -------
        Split
            ``inside`` holds the coordinates and ``outside`` the length of the
            rest, accurate even where v is nearly in the stored subspace.
            ``combine(inside, outside)`` builds a long vector from such parts.
        """
        frame = self._frame.suited_to(v)
        return frame.split(local_vector(name, v, frame.space), name)

    def space_for(self, value: object) -> Space:
        """Return the space in which a user's array is split.

        For use inside the package only.

        :meta private:
        """
        return self._frame.suited_to(value).space

    def inverse(self, shift: float, sizes: Vector | None = None) -> "ShiftedInverse":
        """Return ``(B + shift*I)^-1``. Pickles of inverses call this by its name.

        :meta private:
        """
        return ShiftedInverse(self, shift, sizes)

    def _record(self) -> Record:
        frame = self._frame
        header = {"dimension": frame.space.dimension, "gamma": self.gamma}
        arrays = {"rows": frame.rows, "transform": frame.transform, "values": self.values}
        return frame_record(frame.space, header, arrays)

    def _restore(self, record: Record) -> None:
        arrays = record["arrays"]
        frame = Frame(arrays["rows"], arrays["transform"], recorded_space(record))
        values = np.array(arrays["values"])
        values.flags.writeable = False
        Spectrum.__init__(self, values, record["header"]["gamma"], frame)

    def _extremes(self) -> list[float]:
        ends: list[float] = self.values[[0, -1]].tolist() if len(self.values) else []
        return [*ends, self.gamma] if self.gamma_multiplicity else ends

    def __repr__(self) -> str:
        return (
            f"Spectrum(min={self.min:.6g}, max={self.max:.6g}, {len(self.values)} "
            f"values, and gamma={self.gamma:.6g} {self.gamma_multiplicity} times)"
        )


class ShiftedInverse(SymmetricOperator):
    """``(B + shift*I)^-1``, applied in the eigenbasis of B.

    With ``sizes``, B is in the variables ``x / sizes``, and the inverse in x.
    """

    def __init__(
        self, spectrum: Spectrum, shift: float, sizes: Vector | None = None
    ) -> None:
        space = spectrum.space_for(None)
        super().__init__(space.n, space.ranks)
        self._spectrum, self._shift = spectrum, _checks.number("shift", shift)
        self._sizes, values = sizes, spectrum.values
        if spectrum.gamma_multiplicity:
            values = np.append(values, spectrum.gamma)
        size = max(operator_size(spectrum), abs(self._shift))
        nearest = values[np.abs(values + self._shift).argmin()]
        if abs(nearest + self._shift) <= _SINGULAR * space.epsilon() * size:
            raise np.linalg.LinAlgError(
                "B + shift*I is singular to working precision: shift is "
                f"{self._shift:.6g}, and B has the eigenvalue {nearest:.6g}. Choose "
                "another shift; any clearly above -B.spectrum().min is safe."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        sizes = () if self._sizes is None else (self._sizes,)
        return operator.methodcaller("inverse", self._shift, *sizes), (self._spectrum,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        ShiftedInverse.__init__(self, *pickled_objects.inverse(state))

    def _space_for(self, value: object) -> Space:
        return self._spectrum.space_for(value)

    def _apply(self, v: Vector) -> Vector:
        if self._sizes is None:
            return self._solve(v)
        sizes = self._space_for(v).upload(self._sizes)
        return self._solve(v * sizes) * sizes

    def _solve(self, v: Vector) -> Vector:
        spectrum, shift = self._spectrum, self._shift
        parts = spectrum.split(v)
        outside = parts.outside / (spectrum.gamma + shift) if parts.outside else 0.0
        return parts.combine(parts.inside / (spectrum.values + shift), outside, last=True)

    def __repr__(self) -> str:
        return f"ShiftedInverse(n={self.shape[0]}, shift={self._shift:.6g})"


def frame_record(space: Space, header: dict[str, Any], arrays: dict[str, Any]) -> Record:
    """Return the record of a pickle, in which the rows stay on their device."""
    if not space.library.is_numpy:  # torch would store the whole buffer behind a view
        arrays = arrays | {"rows": space.library.copy(arrays["rows"])}
    return {"header": header, "arrays": arrays, "comm": pickles.comm_entry(space.ranks)}


def recorded_space(record: Record) -> Space:
    """Return the space of such a record's rows, without communicating."""
    rows, ranks = record["arrays"]["rows"], Ranks(pickles.comm_of_entry(record["comm"]))
    library = pickles.library_holding(rows)
    return flat_space(rows.shape[1], ranks, library, record["header"]["dimension"])


def operator_size(spectrum: Spectrum) -> float:
    """Return ``max(||B||, |gamma|)``, to which B's rounding errors are relative."""
    return max(-spectrum.min, spectrum.max, abs(spectrum.gamma))


def precision_of(spectrum: Spectrum) -> float:
    """Return the machine epsilon of the stored eigenvectors."""
    return spectrum.space_for(None).epsilon()
