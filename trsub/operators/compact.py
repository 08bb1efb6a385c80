"""A multiple of the identity plus a matrix of low rank.

``CompactMatrix`` is given the matrix (5) of the paper (see ``trsub.operators``), and
stores it in the form (6). With the thin QR factorization ``Psi = QR``::

    B = gamma*I + Psi @ M @ Psi' = gamma*I + Q @ core @ Q',        core = R @ M @ R'.

The columns of R are the coordinates of those of Psi in the basis Q. Unlike the paper's R,
it need not be triangular, and has fewer rows than columns if Psi is rank deficient.
"""

import copy as copying
import math
import os
from types import ModuleType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from trsub import _checks
from trsub._checks import Array
from trsub._floats import column_lengths
from trsub.basis import Basis, Frame
from trsub.operators.algebra import SCIPY_ATTRIBUTES
from trsub.operators.description import describe_class, plain_values
from trsub.operators.engine import Engine, congruence, restored_engine
from trsub.operators.spectral import SpectralOperator
from trsub.operators.spectrum import (
    Spectrum,
    frame_record,
    recorded_space,
)
from trsub.operators.symmetric import SymmetricOperator
from trsub.space import (
    Library,
    Ranks,
    Space,
    Vector,
    flat_space,
    library_of,
)
from trsub.space.ranks import fingerprint
from trsub.storage import files, pickles
from trsub.storage.legacy import pickled_objects
from trsub.storage.pickles import Record

#: The instance attributes of the package. Any others were added by a user's subclass.
OWN_ATTRIBUTES = SCIPY_ATTRIBUTES | {"_ranks", "_engine"}


class CompactMatrix(pickles.Recorded, SpectralOperator, SymmetricOperator):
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
        If given, ``Psi`` and every n-vector hold this rank's rows only.
    xp : module, optional
        An array library such as ``torch`` or ``jax.numpy``. The operator then works
        on the device of ``Psi`` and in its precision; see :doc:`/arrays`.

    See Also
    --------
    LSR1, LBFGS : Compact operators that are built from pairs (s, y).
    Spectrum : The eigendecomposition, and functions of the matrix.
    OBS : Solves subproblems with a compact operator.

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

    _engine: Engine
    _RECORDED = OWN_ATTRIBUTES
    _record_from_legacy_state = staticmethod(pickled_objects.compact)

    def __init__(
        self,
        gamma: float,
        Psi: ArrayLike,
        M: ArrayLike,
        *,
        copy: bool = True,
        comm: Any = None,
        xp: ModuleType | None = None,
    ) -> None:
        ranks = Ranks(comm)
        with ranks.raising_on_all_ranks():
            library = library_of(xp, Psi)
            gamma = _checks.number("gamma", library.download(gamma))
            columns = as_columns("Psi", Psi, library)
            middle = _checked_middle(tuple(columns.shape), library.download(M))
            ranks.expect_equal(gamma=gamma, M=fingerprint(middle))
        space = checked_space("Psi", columns.shape[0], ranks, library)
        basis = Basis.of(Frame.empty(space))
        # Psi is read in place only if it has the right dtype on every rank.
        in_place = None
        needs_conversion = float(columns.dtype != space.dtype)
        if not copy and len(middle) and space.totals([needs_conversion]) == [0]:
            in_place = basis.borrowed(columns.T)
        basis.frame, R = in_place or basis.extended([("Psi", columns.T)])
        attach(self, Engine(basis, gamma, _core(R, middle)))

    @property
    def gamma(self) -> float:
        """The multiple of the identity; for a quasi-Newton type, the initial one."""
        return self._engine.initial_gamma

    def spectrum(self) -> Spectrum:
        """Return the eigendecomposition, which is cached until the operator changes."""
        return self._engine.spectrum()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the operator to exactly this path, atomically; see :func:`load`."""
        path = files.checked_path("path", path)
        files.write(path, self._ranks, "operator", *file_contents(self))

    def todense(self) -> Array:
        """Return the n-by-n array, for n up to 10,000."""
        self._check_dense()
        return self._engine.dense()

    def copy(self) -> Self:
        """Return an operator that shares no data with this one."""
        return copying.deepcopy(self)

    __copy__ = copy

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(n={self.shape[0]}, rank={len(self._engine.core)}, "
            f"gamma={self._engine.gamma:.6g})"
        )

    def _description(self) -> dict[str, Any]:
        """Return the class and a subclass's attributes, for the header of a file.

        Attributes that are not plain values are only named, under "unsaved".
        """
        added = {k: v for k, v in vars(self).items() if k not in OWN_ATTRIBUTES}
        plain = plain_values(added)
        unsaved = sorted(added.keys() - plain.keys())
        return {"class": describe_class(self), "attributes": plain, "unsaved": unsaved}

    def _record(self) -> Record:
        return frame_record(self._engine.basis.space, *self._engine.record())

    def _restore(self, record: Record) -> None:
        space, rule = recorded_space(record), record.get("rule")
        attach(self, restored_engine(record["header"], record["arrays"], space, rule))

    def _space_for(self, value: object) -> Space:
        return self._engine.basis.frame.adapted_to(value).space

    def _apply(self, v: Vector) -> Vector:
        return self._engine.apply(v)


def attach(B: CompactMatrix, engine: Engine) -> None:
    """Give B this engine, and with it the engine's shape, MPI ranks and dtype."""
    space = engine.basis.space
    SymmetricOperator.__init__(B, space.n, space.ranks)
    B.__dict__.update(_engine=engine, dtype=engine.dtype)


def engine_of(B: CompactMatrix) -> Any:
    """Return an operator's engine, for the other modules of this package."""
    return vars(B)["_engine"]


def file_contents(B: CompactMatrix) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the NumPy arrays of the file in which B is saved."""
    engine = engine_of(B)
    header, arrays = engine.record()
    arrays["rows"] = engine.basis.space.download(arrays["rows"])
    return B._description() | header, arrays  # noqa: SLF001


def move_to(B: CompactMatrix, library: Library, epsilon: float | None = None) -> None:
    """Move B's n-vectors to this array library; see :meth:`Engine.move_to`."""
    engine_of(B).move_to(B, library, epsilon)
    B.dtype = engine_of(B).dtype


def operator_from_core(gamma: float, core: Array) -> CompactMatrix:
    """Return the k-by-k operator ``gamma*I + core``; core is not checked or copied."""
    k, identity = len(core), np.eye(len(core))
    frame = Frame(identity, identity, flat_space(k, Ranks(), dimension=k))
    B: CompactMatrix = CompactMatrix.__new__(CompactMatrix)
    attach(B, Engine(Basis.of(frame), gamma, core))
    return B


def checked_space(name: str, n: int, ranks: Ranks, library: Library) -> Space:
    """Return the space with n variables on this rank; raise if no rank has any."""
    space = flat_space(n, ranks, library)
    if space.dimension == 0:
        raise ValueError(f"{name} gives a problem of size 0; pass at least 1 variable.")
    return space


def as_columns(name: str, value: ArrayLike, library: Library) -> Any:
    """Return the argument ``name`` as an n-by-m array; a vector becomes one column."""
    array = library.array(name, value)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {tuple(array.shape)}; pass an n-by-m array.")
    return array[:, None] if array.ndim == 1 else array


def _checked_middle(shape: tuple[int, ...], M: ArrayLike) -> NDArray[Any]:
    """Return M as a finite m-by-m array, given the shape (n, m) of Psi."""
    n, m = shape
    middle = _checks.real_array("M", M)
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


def _core(R: Array, middle: NDArray[Any]) -> Array:
    """Return ``R @ middle @ R'``, and raise unless ``middle`` is symmetric."""
    core = congruence(R, middle)
    # Each entry is weighted by the lengths of its two columns of Psi, so that the test
    # does not depend on how those columns are scaled.
    lengths = column_lengths(R)
    with np.errstate(all="ignore"):
        weighted = lengths[:, None] * middle.astype(np.longdouble) * lengths
    tolerance = math.sqrt(_checks.precision(middle)) * np.abs(weighted).max(initial=0.0)
    if np.abs(weighted - weighted.T).max(initial=0.0) > tolerance:
        raise ValueError(
            "M is not symmetric; if it differs from M.T by rounding only, pass "
            "(M + M.T) / 2."
        )
    return core
