"""One adapter for every kind of operator that a solver may be given."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from trsub import _checks
from trsub._checks import Array
from trsub.operators.spectrum import Spectrum
from trsub.solvers.linalg.cholesky import Elimination, elimination_for
from trsub.solvers.problem.ellipsoid import Ellipsoid
from trsub.solvers.problem.initial import InitialMatrix
from trsub.solvers.problem.symmetry import check_symmetry
from trsub.space import Layout, Ranks, Space, Vector, space_from_layout
from trsub.storage import pickles
from trsub.storage.legacy import pickled_objects


class Pencil(NamedTuple):
    """The operator ``R'^-1 B R^-1 - shift*I``, where R is the Cholesky factor of M.

    This is ``B - shift*M`` in the variables ``y = R p``. None for M means the identity.
    """

    B: "Operand"
    M: Ellipsoid | None
    shift: float = 0.0


class Preconditioned(NamedTuple):
    """The operator ``R' model R``, for a compact model and an initial matrix ``R'R``."""

    model: Any
    initial: InitialMatrix


class Operand(pickles.Recorded):
    """The operator B as a solver sees it: checked, counted products on flat vectors.

    Solvers get one from :meth:`SubproblemSolver.solve`, whatever the user passed.

    Attributes
    ----------
    source : object
        What the user passed.
    n : int
        The length of this rank's vectors.
    matvecs : int
        The number of products so far.
    dense : ndarray or None
        B itself, if it is a dense array. Do not write to it.
    matrix : ndarray, sparse matrix or None
        B itself, if it is an explicit matrix on one rank. Do not write to it.
    precision : float
        The machine epsilon of the least precise product so far.

    See Also
    --------
    SubproblemSolver.find_step : The method that gets an Operand.
    """

    _record_from_legacy_state = staticmethod(pickled_objects.operand)

    def __init__(
        self,
        B: Any,
        layout: Layout,
        ranks: Ranks,
        name: str = "B",
        own: Space | None = None,
    ) -> None:
        self.source, self.ranks, self.name = B, ranks, name
        self.layout, self.space = layout, own or space_from_layout(layout, ranks)
        self.n = self.space.n
        self.matvecs, self.precision = 0, self.space.library.epsilon
        self.dense: Array | None = None
        self.matrix: Any = None
        pencil = getattr(B, "pencil", None)
        self._pencil = pencil if isinstance(pencil, Pencil) else None
        self._multiply: Callable[[Vector], Any]
        if own is not None:  # B is one of the package's operators, in its own space
            self._is_real_numpy, self._multiply = True, B.matvec
            return
        # A complex vector is stored as pairs of real and imaginary parts. If B has the
        # size of that real vector, B acts on the real vector.
        if layout.is_complex and tuple(getattr(B, "shape", ())) == (self.n, self.n):
            self.layout = Layout((self.n,), library=layout.library)
        self._is_real_numpy = self.layout.is_real_numpy
        self._multiply = self._multiplication(B)

    @property
    def has_spectrum(self) -> bool:
        """Whether :meth:`spectrum` is available."""
        return callable(getattr(self.source, "spectrum", None))

    @property
    def has_shifted_solves(self) -> bool:
        """Whether :meth:`solve` and :meth:`spectrum` are available."""
        return self.has_spectrum and callable(getattr(self.source, "solve", None))

    @property
    def original(self) -> "Operand":
        """The user's B, without ``shift`` and without the change of variables.

        :meta private:
        """
        return self if self._pencil is None else self._pencil.B

    @property
    def ellipsoid(self) -> Ellipsoid | None:
        """The user's norm, or None if there is none or it has been multiplied into B.

        :meta private:
        """
        return None if self._pencil is None else self._pencil.M

    @property
    def shift(self) -> float:
        """The multiple of the identity that was subtracted from B for ``equality``.

        :meta private:
        """
        return 0.0 if self._pencil is None else self._pencil.shift

    @property
    def preconditioned(self) -> Preconditioned | None:
        """The parts of the user's B if it is a PreconditionedQuasiNewton, and else None.

        :meta private:
        """
        parts = getattr(self.original.source, "_preconditioned", None)
        return parts if isinstance(parts, Preconditioned) else None

    @functools.cached_property
    def initial_elimination(self) -> Elimination | None:
        """The method for factoring ``gamma*B0 + sigma*M``; None if both are diagonal.

        B0 is the initial matrix of a preconditioned B, and otherwise the identity.

        :meta private:
        """
        initial = None if self.preconditioned is None else self.preconditioned.initial
        norms = [self.ellipsoid, None if initial is None else initial.ellipsoid]
        full = [norm for norm in norms if norm is not None and norm.matrix is not None]
        if len(full) == 2:
            return elimination_for(*[norm.matrix for norm in full])
        return full[0].elimination if full else None

    @functools.cached_property
    def elimination(self) -> Elimination | None:
        """The method for factoring ``B + sigma*M``, or None without explicit entries.

        :meta private:
        """
        if self.preconditioned is not None:
            # If B0 or M is dense anyway, a dense copy of B costs little more.
            elimination = self.initial_elimination
            return elimination if elimination and elimination.is_dense else None
        matrices = [self.matrix]
        if self.ellipsoid is not None:
            B, M = self.original, self.ellipsoid.matrix
            # If M is dense anyway, a dense copy of a compact B costs little more.
            may_form_B = isinstance(M, np.ndarray) and hasattr(B.source, "todense")
            matrices = [M] if may_form_B and B.has_spectrum else [B.matrix, M]
        if any(matrix is None for matrix in matrices):
            return None
        return elimination_for(*matrices)

    def spectrum(self) -> Spectrum:
        """Return the eigendecomposition of a compact operator."""
        spectrum: Spectrum = self.source.spectrum()
        return spectrum

    def solve(self, v: Array, shift: float) -> Array:
        """Return ``(B + shift*I)^-1 v`` for a compact operator."""
        solution: Array = self.space.vector("B.solve(v)", self.source.solve(v, shift))
        return solution

    def dot(self, u: Array, v: Array) -> float:
        """Return the inner product of two n-vectors, over all ranks."""
        return self.space.dot(u, v)

    def norm(self, v: Array) -> float:
        """Return the 2-norm of an n-vector, over all ranks and without overflow."""
        return self.space.norm(v)

    def __matmul__(self, v: Array) -> Array:
        """Return B v as a new array."""
        product: Array = self.layout.library.copy(self.borrow_product(v))
        return product

    def borrow_product(self, v: Array) -> Array:
        """Return B v for reading only, valid until v changes or the next product."""
        self.matvecs += 1
        result = self._multiply(v)
        is_float64_array = (
            self._is_real_numpy and type(result) is np.ndarray and result.dtype == float
        )
        if (
            is_float64_array
            and result.shape == (self.n,)
            and self.space.is_finite(result)
        ):
            return result  # type: ignore[no-any-return]
        try:
            return self._checked_product(result)
        except (TypeError, ValueError) as error:
            # With several ranks the error is raised at the next reduction, and this rank
            # continues with zeros until then.
            self.ranks.defer(error)
            return self.space.full(0.0)  # type: ignore[no-any-return]

    def _record(self) -> pickles.Record:
        fields = ("source", "name", "matvecs", "precision")
        layout_entries = pickles.layout_entries(self.layout, self.ranks)
        return {name: getattr(self, name) for name in fields} | layout_entries

    def _restore(self, record: pickles.Record) -> None:
        Operand.__init__(
            self, record["source"], *pickles.layout_and_ranks(record), record["name"]
        )
        self.matvecs, self.precision = record["matvecs"], record["precision"]

    def _checked_product(self, result: Any) -> Array:
        """Return a product as a flat vector, or raise; also update ``precision``."""
        name, layout = f"The product {self.name} @ v", self.layout
        array = layout.array(name, result)
        if not layout.fits(array):
            raise ValueError(
                f"{name} has shape {tuple(array.shape)}, but v has {layout.entries} "
                f"entries; {self.name} must return a vector like the one that it gets."
            )
        self.precision = max(self.precision, layout.library.precision(array))
        product: Array = layout.flat(array)
        if not self.space.is_finite(product):
            raise _checks.not_finite(name)
        return product

    def _multiplication(self, B: Any) -> Callable[[Vector], Any]:
        """Return the function ``v -> B v``. This also sets ``matrix`` and ``dense``."""
        layout = self.layout
        if hasattr(B, "base_comm"):  # a pylops-mpi operator
            return self._distributed_multiplication(B)
        if hasattr(B, "matvec") and hasattr(B, "shape"):
            self._check_shape(B.shape)
            _check_dims(self.name, B, layout)
            if not self._is_real_numpy:
                flat = layout.flattened()
                return lambda v: B.matvec(flat.restore(v))
            return B.matvec  # type: ignore[no-any-return]
        if callable(B):
            return _function_multiplication(B, layout)
        matrix = self._checked_matrix(B)
        if not self._is_real_numpy:
            return lambda v: matrix @ layout.unpaired(v)
        self.matrix = matrix if self.ranks.size == 1 else None
        if isinstance(matrix, np.ndarray):
            self.dense = matrix
        return lambda v: matrix @ v

    def _checked_matrix(self, B: Any) -> Any:
        """Return B as a matrix in the library of g, or raise unless it is symmetric."""
        layout, library = self.layout, self.layout.library
        if not scipy.sparse.issparse(B):
            matrix = layout.array(self.name, B)
            if math.prod(matrix.shape) == 1:
                matrix = library.reshape(matrix, (1, 1))
        elif library.is_numpy:
            matrix = B if B.format in ("csr", "csc", "dia", "bsr") else B.tocsr()
            layout.array(self.name, np.empty(0, matrix.dtype))  # This checks the dtype.
        else:
            raise TypeError(
                f"{self.name} is a SciPy sparse matrix, which needs NumPy, but the "
                f"vectors are in {library}; pass a function that multiplies them."
            )
        self._check_shape(matrix.shape)
        precision = library.precision(matrix)
        # A fixed vector with irregular entries, for the test of symmetry.
        probe = library.upload(np.sin(np.arange(1.0, self.n + 1)))
        probe = library.from_pairs(probe) if layout.is_complex else probe
        if not library.is_numpy:
            matrix = library.upload(matrix, probe.dtype)
        elif library.is_complex(matrix):
            matrix = matrix.astype(np.complex128, copy=False)
        else:
            matrix = matrix.astype(np.float64, copy=False)
        check_symmetry(self.name, matrix, probe, layout, precision)
        return matrix

    def _distributed_multiplication(self, B: Any) -> Callable[[Array], Any]:
        size = self.layout.global_size
        if size is None:
            raise TypeError(
                f"{self.name} is a pylops-mpi operator, but g is a plain array; "
                "pass g as a pylops_mpi.DistributedArray."
            )
        if tuple(B.shape) != (size, size):
            raise ValueError(
                f"{self.name} has shape {tuple(B.shape)}, but g has {size} entries on "
                f"all ranks; pass a {size}-by-{size} operator."
            )
        return lambda v: B @ self.layout.restore(v)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(
                f"{self.name} has shape {tuple(shape)}; pass a square, symmetric "
                "operator or matrix, or a function that multiplies a vector by it."
            )
        if shape[0] != self.layout.entries:
            raise ValueError(
                f"g has shape {self.layout.shape}, but {self.name} has shape "
                f"{tuple(shape)}; their sizes must match, so pass {shape[0]} entries."
            )


def _check_dims(name: str, B: Any, layout: Layout) -> None:
    """Raise if g and a PyLops operator both have several axes, and those differ.

    Axes of length 1 are ignored.
    """
    dims = tuple(getattr(B, "dims", ()))
    g_axes = tuple(size for size in layout.shape if size != 1)
    B_axes = tuple(size for size in dims if size != 1)
    if len(B_axes) > 1 and len(g_axes) > 1 and B_axes != g_axes:
        raise ValueError(
            f"g has shape {layout.shape}, but {name} has dims {dims}; "
            "pass g in that shape, or flat."
        )


def _function_multiplication(B: Any, layout: Layout) -> Callable[[Vector], Any]:
    """Return a function that calls the user's function B with a copy of a flat v.

    The copy has the shape of g, except that it is flat if g is a row or column vector.
    """
    if layout.is_real_numpy and layout.is_plain_vector:
        return lambda v: B(v.copy())
    library = layout.library
    restore = (layout.flattened() if layout.is_plain_vector else layout).restore
    return lambda v: B(restore(library.copy(v)))
