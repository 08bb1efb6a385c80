"""The eigendecomposition of a compact operator.

J. B. Erway and R. F. Marcia, "On efficiently computing the eigenvalues of
limited-memory quasi-Newton matrices", SIAM J. Matrix Anal. Appl. 36 (2015).
"""

from typing import Any

import attrs
from numpy.typing import ArrayLike

from trsub._checks import Array, vector
from trsub.basis import Frame, Split
from trsub.operators.symmetric import local_vector
from trsub.space import Space


@attrs.frozen(eq=False, repr=False)
class Spectrum:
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

    def split(self, v: Any, name: str = "v") -> Split:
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

    def space_for(self, value: Any) -> Space:
        """Return the space in which a user's array is split.

        For use inside the package only.

        :meta private:
        """
        return self._frame.suited_to(value).space

    def _extremes(self) -> list[float]:
        ends: list[float] = self.values[[0, -1]].tolist() if len(self.values) else []
        return [*ends, self.gamma] if self.gamma_multiplicity else ends

    def __repr__(self) -> str:
        return (
            f"Spectrum(min={self.min:.6g}, max={self.max:.6g}, {len(self.values)} "
            f"values, and gamma={self.gamma:.6g} {self.gamma_multiplicity} times)"
        )


def operator_size(spectrum: Spectrum) -> float:
    """Return ``max(||B||, |gamma|)``, to which B's rounding errors are relative."""
    return max(-spectrum.min, spectrum.max, abs(spectrum.gamma))


def precision_of(spectrum: Spectrum) -> float:
    """Return the machine epsilon of the stored eigenvectors."""
    return spectrum.space_for(None).epsilon()
