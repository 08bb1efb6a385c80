"""One adapter for every kind of operator that a solver may be given."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from trsub import _checks
from trsub._checks import EPS, Array
from trsub.operators.spectrum import Spectrum
from trsub.space import Layout, Ranks, kernels
from trsub.space.layout import local_part

_ASYMMETRY = 1e-10


class Operand:
    """The operator B as a solver sees it: checked, counted products on flat vectors.

    Solvers get one from :meth:`SubproblemSolver.solve`, whatever the user passed.

    Attributes
    ----------
    source : object
        What the user passed.
    n : int
        The length of this rank's vectors.
    matvecs : int
        The products so far.
    dense : ndarray or None
        B itself, if it is a dense array. Do not write to it.
    matrix : ndarray, sparse matrix or None
        B itself, if all its entries are at hand. Do not write to it.
    precision : float
        The machine epsilon of the least precise product so far.
    """

    def __init__(self, B: Any, layout: Layout, ranks: Ranks, name: str = "B") -> None:
        self.source, self.ranks, self.name = B, ranks, name
        self.layout = layout
        self.n = layout.size
        self.matvecs = 0
        self.precision = EPS
        self.dense: Array | None = None
        self.matrix: Any = None
        self._multiply = self._multiplication(B)

    @property
    def has_spectrum(self) -> bool:
        """Whether :meth:`spectrum` is available."""
        return callable(getattr(self.source, "spectrum", None))

    @property
    def has_shifted_solves(self) -> bool:
        """Whether :meth:`solve` and :meth:`spectrum` are available."""
        return self.has_spectrum and callable(getattr(self.source, "solve", None))

    def spectrum(self) -> Spectrum:
        """Return the eigendecomposition of a compact operator."""
        spectrum: Spectrum = self.source.spectrum()
        return spectrum

    def solve(self, v: Array, shift: float) -> Array:
        """Return ``(B + shift*I)^-1 v`` for a compact operator."""
        return np.asarray(self.source.solve(v, shift))

    def dot(self, u: Array, v: Array) -> float:
        """Return the inner product of two long vectors, over all ranks."""
        return self.ranks.dot(u, v)

    def norm(self, v: Array) -> float:
        """Return the 2-norm of a long vector, over all ranks and in any units."""
        return self.ranks.norm(v)

    def __matmul__(self, v: Array) -> Array:
        """Return B v as a new array."""
        return self.borrow_product(v).copy()

    def borrow_product(self, v: Array) -> Array:
        """Return B v for reading only, valid until v changes or the next product."""
        self.matvecs += 1
        result = self._multiply(v)
        clean = type(result) is np.ndarray and result.dtype == np.float64
        if clean and result.shape == (self.n,) and kernels.is_finite(result):
            return result  # type: ignore[no-any-return]
        try:
            return self._checked_product(result)
        except (TypeError, ValueError) as error:
            self.ranks.defer(error)
            return np.zeros(self.n)

    def _checked_product(self, result: Any) -> Array:
        name = f"The product {self.name} @ v"
        array = _checks.real_array(name, local_part(result))
        if not self.layout.fits(array):
            raise ValueError(
                f"{name} has shape {array.shape}, but v has {self.n} entries; "
                f"{self.name} must return a vector like the one that it gets."
            )
        self.precision = max(self.precision, _checks.precision(array))
        product = np.ascontiguousarray(array, dtype=np.float64).reshape(-1)
        if not kernels.is_finite(product):
            raise _checks.not_finite(name)
        return product

    def _multiplication(self, B: Any) -> Callable[[Array], Any]:
        if hasattr(B, "base_comm"):  # a pylops-mpi operator
            return self._distributed_multiplication(B)
        if hasattr(B, "matvec") and hasattr(B, "shape"):
            self._check_shape(B.shape)
            dims = tuple(getattr(B, "dims", ()))
            given = tuple(size for size in self.layout.shape if size != 1)
            own = tuple(size for size in dims if size != 1)
            if len(own) > 1 and len(given) > 1 and own != given:
                raise ValueError(
                    f"g has shape {self.layout.shape}, but {self.name} has dims {dims}; "
                    "pass g in that shape, or flat."
                )
            return B.matvec  # type: ignore[no-any-return]
        if callable(B):
            # A column vector g still gives v -> Bv flat vectors.
            if self.layout.is_plain_vector:
                return lambda v: B(v.copy())
            return lambda v: B(self.layout.restore(v.copy()))
        if scipy.sparse.issparse(B):
            matrix = B if B.format in ("csr", "csc", "dia", "bsr") else B.tocsr()
            _checks.real_array(self.name, np.empty(0, matrix.dtype))
        else:
            matrix = _checks.real_array(self.name, B)
            matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
        self._check_shape(matrix.shape)
        tolerance = max(_ASYMMETRY, 10 * _checks.precision(matrix))
        matrix = matrix.astype(np.float64, copy=False)
        self._check_symmetry(matrix, tolerance)
        self.matrix = matrix if self.ranks.size == 1 else None
        if isinstance(matrix, np.ndarray):
            self.dense = matrix
        return lambda v: matrix @ v

    def _distributed_multiplication(self, B: Any) -> Callable[[Array], Any]:
        whole = self.layout.global_size
        if whole is None:
            raise TypeError(
                f"{self.name} is a pylops-mpi operator, but g is a plain array; "
                "pass g as a pylops_mpi.DistributedArray."
            )
        if tuple(B.shape) != (whole, whole):
            raise ValueError(
                f"{self.name} has shape {tuple(B.shape)}, but g has {whole} entries on "
                f"all ranks; pass a {whole}-by-{whole} operator."
            )
        return lambda v: B @ self.layout.restore(v)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(
                f"{self.name} has shape {tuple(shape)}; pass a square, symmetric "
                "operator or matrix, or a function v -> Bv."
            )
        if shape[0] != self.n:
            raise ValueError(
                f"g has shape {self.layout.shape}, but {self.name} has shape "
                f"{tuple(shape)}; their sizes must match, so pass {shape[0]} entries."
            )

    def _check_symmetry(self, matrix: Any, tolerance: float) -> None:
        # One probe finds asymmetry and NaN alike, without a second matrix.
        probe = np.random.default_rng(0).uniform(-1, 1, self.n)
        with np.errstate(all="ignore"):
            product = matrix @ probe
            difference = kernels.norm(product - matrix.T @ probe)
        if not math.isfinite(difference):
            raise _checks.not_finite(self.name)
        if difference > tolerance * kernels.norm(product):
            raise ValueError(
                f"{self.name} is not symmetric; if its symmetric part is what you "
                f"mean, pass ({self.name} + {self.name}.T) / 2."
            )
