"""The initial matrix B0 of a preconditioned quasi-Newton matrix, with its factor.

Here ``B0 = R'R``. For weights, R is the diagonal matrix of their square roots. Otherwise
it is the Cholesky factor, whose columns are permuted if B0 is sparse.
"""

import functools
import sys
from typing import Any

import numpy as np
import scipy.sparse

from trsub import _checks
from trsub._checks import Array
from trsub.solvers.problem.ellipsoid import Ellipsoid
from trsub.solvers.problem.symmetry import check_symmetry
from trsub.space import Layout

# The diagonal of B0^-1 is computed from this number of right-hand sides at a time.
_COLUMNS_PER_SOLVE = 256


class InitialMatrix:
    """B0, which never changes, and the products and solves with R.

    Attributes
    ----------
    entries : ndarray or sparse array
        The weights or the matrix, read-only.
    ellipsoid : Ellipsoid
        B0 as the norm of a trust region. R is ``ellipsoid.unit * ellipsoid.root``.
    """

    def __init__(self, entries: Any, ellipsoid: Ellipsoid) -> None:
        self.entries, self.ellipsoid = entries, ellipsoid
        self.diagonal: Array = entries if entries.ndim == 1 else entries.diagonal()
        self._roots: Array | None = (
            np.sqrt(self.diagonal) if ellipsoid.matrix is None else None
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "InitialMatrix":
        return self

    @property
    def is_diagonal(self) -> bool:
        """Whether B0 is a diagonal matrix."""
        return self._roots is not None

    def times(self, v: Array) -> Array:
        """Return R v."""
        if self._roots is not None:
            return v * self._roots
        return self.ellipsoid.root.times(v) * self.ellipsoid.unit

    def transposed_times(self, v: Array) -> Array:
        """Return R'v."""
        if self._roots is not None:
            return v * self._roots
        return self.ellipsoid.root.transposed_times(v) * self.ellipsoid.unit

    def solve(self, v: Array) -> Array:
        """Return ``R^-1 v``."""
        if self._roots is not None:
            return v / self._roots
        return self.ellipsoid.root.solve(v) / self.ellipsoid.unit

    def transposed_solve(self, v: Array) -> Array:
        """Return ``R'^-1 v``."""
        if self._roots is not None:
            return v / self._roots
        return self.ellipsoid.root.transposed_solve(v) / self.ellipsoid.unit

    @functools.cached_property
    def inverse_diagonal(self) -> Array:
        """The diagonal of ``B0^-1``, whose entry j is ``||R'^-1 e_j||**2``."""
        if self.is_diagonal:
            return 1 / self.diagonal
        n = len(self.diagonal)
        if n > _checks.DENSE_LIMIT:
            raise ValueError(
                f"The diagonal of this inverse takes n = {n} solves, because initial is "
                f"not diagonal, and the limit is n = {_checks.DENSE_LIMIT}; compute the "
                "entries that you need as B.solve(e)[j], for e = np.arange(n) == j."
            )
        blocks = []
        for start in range(0, n, _COLUMNS_PER_SOLVE):
            columns = np.eye(n, min(_COLUMNS_PER_SOLVE, n - start), -start)
            blocks.append((self.transposed_solve(columns) ** 2).sum(axis=0))
        return np.concatenate(blocks)

    def has_entries(self, norm: Any) -> bool:
        """Tell quickly whether a user's norm is ``entries``, or an array equal to it."""
        own = self.entries
        are_arrays = type(norm) is type(own) is np.ndarray and norm.dtype == own.dtype
        return norm is own or (are_arrays and np.array_equal(norm, own))

    def is_same_norm(self, M: Ellipsoid) -> bool:
        """Tell whether M has the entries of B0, and hence the same factor."""
        own = self.ellipsoid
        if M is own:
            return True
        if M.unit != own.unit or not np.array_equal(M.weights, own.weights):  # type: ignore[arg-type]
            return False
        if M.matrix is None or type(M.matrix) is not type(own.matrix):
            return M.matrix is own.matrix
        return not (M.matrix != own.matrix).sum()


def read_only_entries(initial: Any, n: int) -> Any:
    """Return a read-only float64 copy of the argument: n weights, or an n-by-n matrix."""
    pylops = sys.modules.get("pylops")
    if pylops is not None and isinstance(initial, pylops.Diagonal):
        initial = initial.matvec(np.ones(initial.shape[1]))
    if isinstance(initial, str) or callable(initial) or hasattr(initial, "matvec"):
        raise TypeError(
            f"initial is a {type(initial).__name__}, but must be factored; pass positive "
            "weights, a pylops.Diagonal, or a dense or sparse positive definite matrix."
        )
    is_sparse = scipy.sparse.issparse(initial)
    given: Any = initial if is_sparse else _checks.real_array("initial", initial)
    if given.shape != (n, n) and np.prod(given.shape) != n:
        raise ValueError(
            f"initial has shape {given.shape}, but the model has {n} variables; pass "
            f"{n} weights or a {n}-by-{n} matrix."
        )
    entries: Any
    if given.shape != (n, n):
        entries = _checks.vector(
            "initial", given.toarray() if is_sparse else given
        ).copy()
    else:
        entries = _symmetric_copy(given)
    for array in _arrays_of(entries).values():
        array.setflags(write=False)
    return entries


def _symmetric_copy(given: Any) -> Any:
    """Return a matrix's symmetric part; raise unless the rest is its rounding error."""
    n, is_sparse = given.shape[0], scipy.sparse.issparse(given)
    if is_sparse:
        _checks.real_array("initial", np.empty(0, given.dtype))  # This checks the dtype.
        matrix = scipy.sparse.csr_array(given, dtype=np.float64, copy=True)
    else:
        _checks.refuse_large_dense("initial", n, "pass a sparse matrix, or weights")
        matrix = np.asarray(given, dtype=np.float64, order="C")
    probe = np.sin(np.arange(1.0, n + 1))  # a fixed vector with irregular entries
    check_symmetry("initial", matrix, probe, Layout((n,)), _checks.precision(given))
    symmetric = matrix / 2 + matrix.T / 2
    if is_sparse:  # SciPy would otherwise do this later, to the read-only arrays
        symmetric.sum_duplicates()
    return symmetric


def _arrays_of(entries: Any) -> dict[str, Any]:
    if not scipy.sparse.issparse(entries):
        return {"initial": entries}
    return {
        "initial": entries.data,
        "initial_indices": entries.indices,
        "initial_indptr": entries.indptr,
    }


def saved_arrays(entries: Any) -> dict[str, Array]:
    """Return the weights or the matrix as arrays of floats, for a file or a pickle."""
    return {name: np.asarray(a, np.float64) for name, a in _arrays_of(entries).items()}


def entries_of_saved(arrays: dict[str, Array], n: int) -> Any:
    """Return the weights or the matrix, given what :func:`saved_arrays` returned."""
    if "initial_indices" not in arrays:
        return arrays["initial"]
    indices = [
        arrays[f"initial_{name}"].astype(np.intp) for name in ("indices", "indptr")
    ]
    matrix = scipy.sparse.csr_array((arrays["initial"], *indices), shape=(n, n))
    matrix.check_format(full_check=True)
    return matrix
