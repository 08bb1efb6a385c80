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
from trsub._checks import EPS, Array
from trsub._floats import column_lengths
from trsub.basis import Basis, Frame
from trsub.operators.algebra import SCIPY_ATTRIBUTES, is_one_vector
from trsub.operators.description import describe_class, plain_values
from trsub.operators.inverse import ShiftedInverse
from trsub.operators.spectrum import Spectrum
from trsub.operators.symmetric import SymmetricOperator
from trsub.space import Library, Ranks, Space, Vector, library_of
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
    xp : module, optional
        An array library such as ``torch`` or ``jax.numpy``. The operator then works
        on the device of ``Psi`` and in its precision; see :doc:`/arrays`.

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

    _spectrum: Spectrum | None

    def __init__(
        self,
        gamma: float,
        Psi: ArrayLike,
        M: ArrayLike,
        *,
        copy: bool = True,
        comm: Any = None,
        xp: Any = None,
    ) -> None:
        ranks = Ranks(comm)
        with ranks.together():
            library = library_of(xp, Psi)
            gamma = _checks.number("gamma", library.download(gamma))
            columns = as_columns("Psi", Psi, library)
            middle = _checked_middle(tuple(columns.shape), library.download(M))
            ranks.expect_equal(gamma=gamma, M=fingerprint(middle))
        space = checked_space("Psi", columns.shape[0], ranks, library)
        basis, found = Basis.of(Frame.empty(space)), None
        needs_copy = float(columns.dtype != space.dtype)
        if not copy and len(middle) and space.totals([needs_copy]) == [0]:
            found = basis.borrowed(columns.T)
        basis.frame, coordinates = found or basis.extended([("Psi", columns.T)])
        super().__init__(space.n, ranks)
        self._use(basis)
        self._set(gamma, _core(coordinates, middle))

    @classmethod
    def on_basis(cls, basis: Basis, gamma: float, core: Array) -> Self:
        """Return ``gamma*I`` plus ``core`` in the coordinates of ``basis``.

        For use inside the package only.

        :meta private:
        """
        matrix: Self = cls.__new__(cls)
        SymmetricOperator.__init__(matrix, basis.space.n, basis.space.ranks)
        matrix._basis = basis
        matrix._set(gamma, core)
        return matrix

    def space_for(self, value: Any) -> Space:
        """Return the space in which the operator acts on a user's array.

        For use inside the package only.

        :meta private:
        """
        return self._basis.frame.suited_to(value).space

    def move_to(self, library: Library, epsilon: float | None = None) -> None:
        """Keep the long vectors in this library; so far they are good to ``epsilon``.

        For use inside the package only.

        :meta private:
        """
        old = self._basis.space.library
        epsilon = epsilon or old.epsilon
        if library != old or epsilon != old.epsilon:
            basis, change = self._basis.moved(library, epsilon)
            self._use(basis)
            self._spectrum = None
            if change is not None:
                self._change_coordinates(change)

    def _change_coordinates(self, change: Array) -> None:
        self._set(self._gamma, _core(change, self._core))

    def _use(self, basis: Basis) -> None:
        self._basis = basis
        self.dtype = np.dtype(float if basis.space.epsilon() == EPS else np.float32)

    def _set(self, gamma: float, core: Array) -> None:
        self._gamma, self._core = gamma, core
        self._spectrum = None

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
            array = self.space_for(v).library.array("v", local_part(v))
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
        space, n = self._basis.space, self.shape[0]
        vectors = space.upload(self._basis.frame.transform) @ self._basis.frame.rows
        dense: Array = vectors.T @ space.upload(self._core / 2) @ vectors
        dense += space.library.copy(dense.T)
        if space.library.is_numpy:
            dense.flat[:: n + 1] += self._gamma
        else:
            dense += space.upload(np.diag(np.full(n, self._gamma)))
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
            "dimension": frame.space.dimension,
            "gamma": self._gamma,
        }
        rows = frame.space.download(frame.rows)
        return header, {"rows": rows, "transform": frame.transform, "core": self._core}

    def restore_state(self, header: dict[str, Any], stored: files.Stored) -> None:
        """Take back what :meth:`export_state` gave, for the same class and size.

        The operator is then in NumPy, and :meth:`move_to` must follow.

        For use inside the package only.

        :meta private:
        """
        n, dimension = self.shape[0], int(header["dimension"])
        if self._ranks.size == 1 and dimension != n:
            raise ValueError(f"the dimension is {dimension}")
        rows = stored_rows(stored).astype(np.float64, copy=False)
        square = (len(rows), len(rows))
        space = Space.flat(n, self._ranks, dimension=dimension)
        self._use(self._basis_of(Frame(rows, stored.array("transform", square), space)))
        self._set(float(header["gamma"]), stored.array("core", square))

    def _basis_of(self, frame: Frame) -> Basis:
        return Basis.of(frame)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_spectrum": None}

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(n={self.shape[0]}, rank={len(self._core)}, "
            f"gamma={self._gamma:.6g})"
        )

    def _apply(self, v: Vector) -> Vector:
        frame = self._basis.frame.suited_to(v)
        return frame.expand(self._core @ frame.coordinates(v), v, self._gamma)

    def _eigenpairs(self) -> tuple[Array, Array]:
        """Return the eigenvalues less gamma, and eigenvectors as coordinates."""
        offsets, directions = np.linalg.eigh(self._core)
        return offsets, directions

    def _inverse(self, shift: float) -> ShiftedInverse:
        shift = self._basis.space.download(shift)
        inverse = ShiftedInverse(self.spectrum(), shift)
        self._ranks.expect_equal(shift=float(np.ravel(shift)[0]))
        return inverse


def small_operator(gamma: float, core: Array) -> CompactMatrix:
    """Return the k-by-k operator ``gamma*I + core``, which keeps ``core`` unchecked."""
    k, identity = len(core), np.eye(len(core))
    frame = Frame(identity, identity, Space.flat(k, Ranks(), dimension=k))
    return CompactMatrix.on_basis(Basis.of(frame), gamma, core)


def checked_space(name: str, n: int, ranks: Ranks, library: Library) -> Space:
    """Return the space of n variables on this rank, which may not be empty on all."""
    space = Space.flat(n, ranks, library)
    if space.dimension == 0:
        raise ValueError(f"{name} gives a problem of size 0; pass at least 1 variable.")
    return space


def stored_rows(stored: files.Stored) -> NDArray[Any]:
    """Return the long vectors of a file, in the precision that they were kept in."""
    is_single = stored.arrays["rows"].dtype.itemsize == 4
    return stored.array("rows", (None, None), dtype=np.float32 if is_single else float)


def as_columns(name: str, value: ArrayLike, library: Library) -> Any:
    """Return an n-by-m array; a single vector is one column."""
    array = library.array(name, value)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {tuple(array.shape)}; pass an n-by-m array.")
    return array[:, None] if array.ndim == 1 else array


def _checked_middle(shape: tuple[int, ...], M: ArrayLike) -> NDArray[Any]:
    (n, m), middle = shape, _checks.real_array("M", M)
    if m <= 1 and middle.size == m:
        middle = middle.reshape(m, m)
    if middle.shape != (m, m):
        remedy = "pass Psi.T" if middle.shape == (n, n) else f"M must be {m}-by-{m}"
        raise ValueError(
            f"Psi has shape {shape} and M has shape {middle.shape}, but M "
            f"needs a row and a column for each column of Psi; {remedy}."
        )
    if not np.isfinite(middle).all():
        raise _checks.not_finite("M")
    return middle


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
