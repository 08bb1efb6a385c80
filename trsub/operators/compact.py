"""A multiple of the identity plus a matrix of low rank.

It is held in an orthonormal basis, as in J. Brust, J. B. Erway and
R. F. Marcia, "On solving L-SR1 trust-region subproblems", Comput. Optim. Appl. 66
(2017).
"""

import copy as copying
import math
import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from trsub import _checks
from trsub._checks import Array
from trsub._floats import column_lengths
from trsub.basis import Basis, Frame
from trsub.operators.algebra import SCIPY_ATTRIBUTES, is_one_vector
from trsub.operators.description import describe_class, plain_values
from trsub.operators.inverse import ShiftedInverse
from trsub.operators.spectrum import Spectrum
from trsub.operators.symmetric import SymmetricOperator
from trsub.space import Ranks
from trsub.space.layout import is_distributed, local_part
from trsub.space.ranks import fingerprint
from trsub.storage import files

# Extended precision has no BLAS, so it is used up to this many columns.
_EXTENDED_COLUMNS = 200
#: Whatever else an instance holds was added by a user's subclass.
OWN_ATTRIBUTES = SCIPY_ATTRIBUTES | {
    *("_ranks", "_basis", "_gamma", "_core", "_spectrum"),
    *("_memory", "_given_rule", "_window"),  # of the quasi-Newton types
}


class CompactMatrix(SymmetricOperator):
    r"""The symmetric operator ``gamma*I + Psi @ M @ Psi.T``.

    Parameters
    ----------
    gamma : float
        Any finite number, including zero and negative ones.
    Psi : array_like, shape (n, m)
        Its columns may be dependent, zero, or of very different size.
    M : array_like, shape (m, m)
        Symmetric, and possibly singular.
    copy : bool, default True
        If False, a well-conditioned float64 ``Psi`` is kept and read in place.
        It is never written to, and you must not change it while B is in use.
    comm : mpi4py communicator, optional
        If given, ``Psi`` and every long vector hold this rank's rows only.

    Notes
    -----
    With an orthonormal basis :math:`Q` for the range of :math:`\Psi = QR`, the
    operator is held as :math:`\gamma I + Q (R M R^T) Q^T`. Construction takes
    :math:`O(nm^2)` time; products and solves take :math:`O(nm)`.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.CompactMatrix(1.0, [[2.0], [0.0], [0.0]], [[-1.0]])
    >>> B @ [1, 1, 1]
    array([-3.,  1.,  1.])
    >>> B.spectrum().min
    -3.0
    >>> B.solve([1, 1, 1], shift=4.0)
    array([1. , 0.2, 0.2])
    """

    def __init__(
        self,
        gamma: float,
        Psi: ArrayLike,
        M: ArrayLike,
        *,
        copy: bool = True,
        comm: Any = None,
    ) -> None:
        ranks = Ranks(comm)
        with ranks.together():
            gamma = _checks.number("gamma", gamma)
            columns, middle = _checked_factors(Psi, M)
            ranks.expect_equal(gamma=gamma, M=fingerprint(middle))
        n = len(columns)
        basis = Basis(n, ranks, whole_dimension("Psi", n, ranks))
        found = None
        if not copy and columns.shape[1] and ranks.total(columns.dtype != float) == 0:
            found = basis.borrowed(columns.T)
        basis.frame, coordinates = found or basis.extended([("Psi", columns.T)])
        super().__init__(n, ranks)
        self._basis = basis
        self._set(gamma, _core(coordinates, middle))

    @classmethod
    def on_basis(cls, basis: Basis, gamma: float, core: Array) -> Self:
        """Return ``gamma*I`` plus ``core`` in the coordinates of ``basis``.

        For use inside the package only.

        :meta private:
        """
        matrix: Self = cls.__new__(cls)
        SymmetricOperator.__init__(matrix, basis.frame.rows.shape[1], basis.frame.ranks)
        matrix._basis = basis
        matrix._set(gamma, core)
        return matrix

    def _set(self, gamma: float, core: Array) -> None:
        self._gamma, self._core = gamma, core
        self._spectrum: Spectrum | None = None

    @property
    def gamma(self) -> float:
        """The multiple of the identity."""
        return self._gamma

    def spectrum(self) -> Spectrum:
        """Return the eigendecomposition. It is kept until the operator changes."""
        if self._spectrum is None:
            offsets, directions = self._eigenpairs()
            values = offsets + self._gamma
            values.flags.writeable = False
            self._spectrum = Spectrum(values, self._gamma, self._basis.view(directions))
        return self._spectrum

    def solve(self, v: Any, shift: float = 0.0) -> Any:
        """Return ``(B + shift*I)^-1 v``, in the shape of v.

        Parameters
        ----------
        v : array_like
            A vector, or an n-by-k matrix of right-hand sides.
        shift : float, default 0
            ``B + shift*I`` may be indefinite.

        Raises
        ------
        numpy.linalg.LinAlgError
            If ``B + shift*I`` is singular to working precision.
        """
        with self._ranks.together():
            array = _checks.real_array("v", local_part(v))
            inverse = self._inverse(shift)
        if is_distributed(v) or array.ndim == 0 or is_one_vector(array, self.shape[0]):
            return inverse.matvec(v)
        return inverse.matmat(array)

    def inverse(self, shift: float = 0.0) -> ShiftedInverse:
        """Return ``(B + shift*I)^-1`` as a LinearOperator, such as a preconditioner.

        It stays as it is when B is updated. A singular shift raises as in
        :meth:`solve`.
        """
        with self._ranks.together():
            return self._inverse(shift)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the operator to exactly this path, atomically; see :func:`load`."""
        path = files.checked_path("path", path)
        files.write(path, self._ranks, "operator", *self.export_state())

    def todense(self) -> Array:
        """Return the n-by-n array, for n up to 10,000."""
        self._check_dense()
        n = self.shape[0]
        vectors = self._basis.frame.transform @ self._basis.frame.rows
        dense = vectors.T @ (self._core / 2) @ vectors
        dense += dense.T
        dense.flat[:: n + 1] += self._gamma
        return dense

    def copy(self) -> Self:
        """Return an operator that shares no data with this one."""
        return copying.deepcopy(self)

    __copy__ = copy

    def export_state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the header and the arrays of the operator's file.

        For use inside the package only.

        :meta private:
        """
        frame = self._basis.frame
        added = {k: v for k, v in vars(self).items() if k not in OWN_ATTRIBUTES}
        plain = plain_values(added)
        header = {
            "class": describe_class(self),
            "attributes": plain,
            "unsaved": sorted(added.keys() - plain.keys()),
            "dimension": frame.dimension,
            "gamma": self._gamma,
        }
        arrays = {"rows": frame.rows, "transform": frame.transform, "core": self._core}
        return header, arrays

    def restore_state(self, header: dict[str, Any], stored: files.Stored) -> None:
        """Take back what :meth:`export_state` gave, for the same class and size.

        For use inside the package only.

        :meta private:
        """
        n, dimension = self.shape[0], int(header["dimension"])
        if self._ranks.size == 1 and dimension != n:
            raise ValueError(f"the dimension is {dimension}")
        rows = stored.array("rows", (None, n))
        square = (len(rows), len(rows))
        frame = Frame(rows, stored.array("transform", square), self._ranks, dimension)
        self._basis = self._new_basis(dimension)
        self._basis.hold(frame)
        self._set(float(header["gamma"]), stored.array("core", square))

    def _new_basis(self, dimension: int) -> Basis:
        return Basis(self.shape[0], self._ranks, dimension)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_spectrum": None}

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(n={self.shape[0]}, rank={len(self._core)}, "
            f"gamma={self._gamma:.6g})"
        )

    def _apply(self, v: Array) -> Array:
        frame = self._basis.frame
        return frame.expand(self._core @ frame.coordinates(v), v, self._gamma)

    def _eigenpairs(self) -> tuple[Array, Array]:
        """Return the eigenvalues less gamma, and eigenvectors as coordinates."""
        offsets, directions = np.linalg.eigh(self._core)
        return offsets, directions

    def _inverse(self, shift: float) -> ShiftedInverse:
        inverse = ShiftedInverse(self.shape[0], self._ranks, self.spectrum(), shift)
        self._ranks.expect_equal(shift=float(np.ravel(shift)[0]))
        return inverse


def small_operator(gamma: float, core: Array) -> CompactMatrix:
    """Return the k-by-k operator ``gamma*I + core``, which keeps ``core`` unchecked."""
    k, ranks = len(core), Ranks()
    basis, identity = Basis(k, ranks, k), np.eye(k)
    basis.frame = Frame(identity, identity, ranks, k)
    return CompactMatrix.on_basis(basis, gamma, core)


def whole_dimension(name: str, n: int, ranks: Ranks) -> int:
    """Return the number of variables on all ranks, which must not be 0."""
    dimension = int(ranks.total(n))
    if dimension == 0:
        raise ValueError(f"{name} gives a problem of size 0; pass at least 1 variable.")
    return dimension


def as_columns(name: str, value: ArrayLike) -> NDArray[Any]:
    """Return an n-by-m array; a single vector is one column."""
    array = _checks.real_array(name, value)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {array.shape}; pass an n-by-m array.")
    return array[:, None] if array.ndim == 1 else array


def _checked_factors(Psi: ArrayLike, M: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
    columns, middle = as_columns("Psi", Psi), _checks.real_array("M", M)
    n, m = columns.shape
    if m <= 1 and middle.size == m:
        middle = middle.reshape(m, m)
    if middle.shape != (m, m):
        remedy = "pass Psi.T" if middle.shape == (n, n) else f"M must be {m}-by-{m}"
        raise ValueError(
            f"Psi has shape {columns.shape} and M has shape {middle.shape}, but M "
            f"needs a row and a column for each column of Psi; {remedy}."
        )
    if not np.isfinite(middle).all():
        raise _checks.not_finite("M")
    return columns, middle


def _core(coordinates: Array, middle: NDArray[Any]) -> Array:
    """Return R M R', after checking that M is symmetric."""
    # The product cancels when M is the inverse of a nearly singular matrix.
    wide: Any = np.longdouble if len(middle) <= _EXTENDED_COLUMNS else np.float64
    R, M = coordinates.astype(wide), middle.astype(wide)
    lengths = column_lengths(coordinates)
    with np.errstate(all="ignore"):
        core = np.asarray(R @ ((M + M.T) / 2) @ R.T, dtype=np.float64)
        weighted = lengths[:, None] * M * lengths
    if not np.isfinite(core).all():
        raise ValueError("Psi @ M @ Psi.T overflows; scale Psi or M down.")
    tolerance = math.sqrt(_checks.precision(middle)) * np.abs(weighted).max(initial=0.0)
    if np.abs(weighted - weighted.T).max(initial=0.0) > tolerance:
        raise ValueError(
            "M is not symmetric; if it differs from M.T by rounding only, pass "
            "(M + M.T) / 2."
        )
    return core / 2 + core.T / 2
