"""The eigendecomposition of a compact operator, and the inverse that it gives.

This is equation (7) of the paper (see ``trsub.operators``). Let P be its P_parallel, the
n-by-k matrix of the stored eigenvectors, and ``values`` the diagonal of its Lambda_1::

    B = P @ diag(values) @ P' + gamma * (I - PP').

The range of P is the *stored subspace*. Its orthogonal *complement* is the range of the
paper's P_perp, which is never formed. The inverse of ``B + shift*I`` has the same form,
with ``1 / (values + shift)`` and ``1 / (gamma + shift)``.

The computation is that of J. B. Erway and R. F. Marcia, "On efficiently computing the
eigenvalues of limited-memory quasi-Newton matrices", SIAM J. Matrix Anal. Appl. 36
(2015).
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

# An eigenvalue of B + shift*I counts as zero if it is at most this number of machine
# epsilons of max(||B||, |gamma|, |shift|).
_SINGULAR_EPSILONS = 16


@attrs.frozen(eq=False, repr=False, getstate_setstate=False)
class Spectrum(pickles.Recorded):
    """The eigenvalues and eigenvectors of a compact operator.

    With the orthonormal columns of P as the stored eigenvectors,
    ``B = P @ diag(values) @ P.T + gamma * (I - P @ P.T)``. The range of P is the
    *stored subspace*.

    ``B.spectrum()`` returns an instance. It describes B at the time of that call, and
    stays valid when B is updated.

    Attributes
    ----------
    values : ndarray
        The eigenvalues on the stored subspace, ascending and read-only. Like all
        coordinates, they are NumPy's float64 whatever the operator's library.
    gamma : float
        The eigenvalue on the orthogonal complement of that subspace.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.CompactMatrix(1.0, [[1.0], [0.0], [0.0]], [[-3.0]])  # diag(-2, 1, 1)
    >>> spectrum = B.spectrum()
    >>> spectrum.values, spectrum.gamma, spectrum.gamma_multiplicity
    (array([-2.]), 1.0, 2)

    Scaling each component of a vector by its eigenvalue gives the product with B.

    >>> v = spectrum.split([2.0, 3.0, 4.0])
    >>> abs(v.inside), v.outside
    (array([2.]), 5.0)
    >>> v.combine(spectrum.values * v.inside, spectrum.gamma * v.outside)
    array([-4.,  3.,  4.])
    """

    values: Array
    gamma: float
    _frame: Frame  # P

    _RECORDED = frozenset({"values", "gamma", "_frame"})
    _record_from_legacy_state = staticmethod(pickled_objects.spectrum)

    @property
    def gamma_multiplicity(self) -> int:
        """The dimension of the complement; if 0, ``gamma`` is not an eigenvalue."""
        return self._frame.space.dimension - len(self.values)

    @property
    def min(self) -> float:
        """The lowest eigenvalue of B, which may be ``gamma``."""
        return min(self._extremes())

    @property
    def max(self) -> float:
        """The highest eigenvalue of B, which may be ``gamma``."""
        return max(self._extremes())

    def to_eigenbasis(self, v: ArrayLike) -> Array:
        """Return ``P.T @ v``, the coordinates of v along the stored eigenvectors."""
        return self.split(v).inside

    def from_eigenbasis(self, coordinates: ArrayLike) -> Any:
        """Return ``P @ coordinates``, a linear combination of the stored eigenvectors."""
        given = self._frame.space.download(coordinates)
        return self._frame.expand(vector("coordinates", given, len(self.values)))

    def split(self, v: object, name: str = "v") -> Split:
        """Return the components of v in the stored subspace and in its complement.

        Parameters
        ----------
        v : array_like
            The vector, which must stay unchanged while the result is in use.
        name : str
            The name of v in error messages.

        Returns
        -------
        Split
            Its ``inside`` is ``P.T @ v``. Its ``outside`` is the length of
            ``r = v - P @ inside``, which is accurate even if v is nearly in the stored
            subspace. For new values of the two, ``combine(inside, outside)`` returns
            ``P @ inside + outside * r / ||r||``. If r is zero, it uses some other unit
            vector in the complement.
        """
        frame = self._frame.adapted_to(v)
        return frame.split(local_vector(name, v, frame.space), name)

    def space_for(self, value: object) -> Space:
        """Return the space in which a user's array is split.

        For use inside the package only.

        :meta private:
        """
        return self._frame.adapted_to(value).space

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
        """Return the candidates for the lowest and the highest eigenvalue."""
        ends: list[float] = self.values[[0, -1]].tolist() if len(self.values) else []
        return [*ends, self.gamma] if self.gamma_multiplicity else ends

    def __repr__(self) -> str:
        return (
            f"Spectrum(min={self.min:.6g}, max={self.max:.6g}, {len(self.values)} "
            f"values, and gamma={self.gamma:.6g} {self.gamma_multiplicity} times)"
        )


class ShiftedInverse(SymmetricOperator):
    """``(B + shift*I)^-1``, applied in the eigenbasis of B.

    With ``sizes``, it is ``D @ (B + shift*I)^-1 @ D`` for ``D = diag(sizes)``. If B is a
    Hessian in the variables ``x / sizes``, that is the inverse in the variables x.
    """

    def __init__(
        self, spectrum: Spectrum, shift: float, sizes: Vector | None = None
    ) -> None:
        space = spectrum.space_for(None)
        super().__init__(space.n, space.ranks)
        self._spectrum, self._shift = spectrum, _checks.number("shift", shift)
        self._sizes = sizes
        values = spectrum.values
        if spectrum.gamma_multiplicity:
            values = np.append(values, spectrum.gamma)
        size = max(operator_size(spectrum), abs(self._shift))
        nearest = values[np.abs(values + self._shift).argmin()]
        if abs(nearest + self._shift) <= _SINGULAR_EPSILONS * space.epsilon() * size:
            raise np.linalg.LinAlgError(
                "B + shift*I is singular to working precision: shift is "
                f"{self._shift:.6g}, and B has the eigenvalue {nearest:.6g}. Choose "
                "another shift; any clearly above -B.spectrum().min is safe."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        sizes = () if self._sizes is None else (self._sizes,)
        return operator.methodcaller("inverse", self._shift, *sizes), (self._spectrum,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Only the pickles of earlier releases have a state.
        ShiftedInverse.__init__(self, *pickled_objects.inverse(state))

    def _space_for(self, value: object) -> Space:
        return self._spectrum.space_for(value)

    def _apply(self, v: Vector) -> Vector:
        if self._sizes is None:
            return self._solve(v)
        sizes = self._space_for(v).upload(self._sizes)
        return self._solve(v * sizes) * sizes

    def _solve(self, v: Vector) -> Vector:
        """Return ``(B + shift*I)^-1 v``."""
        spectrum, shift = self._spectrum, self._shift
        split = spectrum.split(v)
        outside = split.outside / (spectrum.gamma + shift) if split.outside else 0.0
        return split.combine(split.inside / (spectrum.values + shift), outside, last=True)

    def __repr__(self) -> str:
        return f"ShiftedInverse(n={self.shape[0]}, shift={self._shift:.6g})"


def frame_record(space: Space, header: dict[str, Any], arrays: dict[str, Any]) -> Record:
    """Return the record to pickle for an object that holds a frame in this space.

    The frame's rows, ``arrays["rows"]``, stay on their device.
    """
    if not space.library.is_numpy:  # torch would store the whole buffer behind a view
        arrays = arrays | {"rows": space.library.copy(arrays["rows"])}
    return {"header": header, "arrays": arrays, "comm": pickles.comm_entry(space.ranks)}


def recorded_space(record: Record) -> Space:
    """Return the space of a :func:`frame_record`, without any MPI communication."""
    rows = record["arrays"]["rows"]
    ranks = Ranks(pickles.comm_of_entry(record["comm"]))
    library = pickles.library_holding(rows)
    return flat_space(rows.shape[1], ranks, library, record["header"]["dimension"])


def operator_size(spectrum: Spectrum) -> float:
    """Return ``max(||B||, |gamma|)``, to which B's rounding errors are relative."""
    return max(-spectrum.min, spectrum.max, abs(spectrum.gamma))


def precision_of(spectrum: Spectrum) -> float:
    """Return the machine epsilon of the stored eigenvectors."""
    return spectrum.space_for(None).library.epsilon
