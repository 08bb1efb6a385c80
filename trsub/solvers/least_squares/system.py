"""The user's A and b, scaled and presented as a real operator and a real vector.

b is divided by its norm, and A by an estimate of its size. The *dot test* checks the
user's adjoint: for random vectors u and v, ``<u, A v>`` must equal ``<A'u, v>``.
"""

import math
import traceback
from collections.abc import Callable
from typing import Any, TypeAlias

import attrs
import numpy as np
import scipy.sparse

from trsub import _checks
from trsub._checks import EPS, Array
from trsub.space import Layout, Ranks, Space, space_from_layout
from trsub.space.layout import comm_of, is_distributed, local_part

Product: TypeAlias = Callable[[Any], Any]

# The relative mismatch that the dot test allows an operator of double precision. It is
# generous, because the operator may compute in single precision, whatever it returns.
_DOT_TOLERANCE_IN_DOUBLE = 1e-5
# The same for an operator of lower precision. A sum of a million terms in single
# precision has an error of about a tenth of this.
_DOT_TOLERANCE_IN_SINGLE = 1e-3
# If an operator computes in double precision, whatever its dtype, its mismatch is well
# below this.
_LARGEST_MISMATCH_IN_DOUBLE = 1e-12
# Keeps the random vectors unrelated to data that users draw with small seeds.
_SEED = 0x15D07


class System:
    """The scaled A and b, with products that are checked and counted.

    The constructor runs the dot test. ``name`` is what its message calls A, and
    ``dot_tolerance`` replaces the default bound on the relative mismatch.

    Attributes
    ----------
    x_space, b_space : Space
        The vector spaces of x and of b. A complex vector is represented by the real
        vector of its real and imaginary parts.
    b : ndarray
        The user's b divided by ``b_unit``. It has norm 1, or is zero.
    b_unit : float
        The norm of the user's b.
    A_unit : float
        The number by which each product is divided. It is at most ||A||, unless A = 0.
    precision : float
        The relative error of a product, judged by its dtype and by the dot test.
    """

    def __init__(
        self,
        A: Any,
        b: Any,
        ranks: Ranks,
        name: str = "A",
        dot_tolerance: float | None = None,
    ) -> None:
        self.ranks, self._name, self._dot_tolerance = ranks, name, dot_tolerance
        self.matvecs = 0
        self.precision = EPS
        self.A_unit = 1.0
        with ranks.raising_on_all_ranks():
            self._forward, self._adjoint, shape, dtype = products_of(A, name)
            given = _checked_layout_of_b(A, b, shape[0])
        if given.is_complex and dtype.kind != "c" and self._products_are_real(given):
            self._forward = _extended_to_complex(self._forward)
            self._adjoint = _extended_to_complex(self._adjoint)

        local_shape = given.shape if is_distributed(b) else shape[:1]
        is_complex = given.is_complex or dtype.kind == "c"
        layout = attrs.evolve(given, shape=local_shape, is_complex=is_complex)
        self.b_space = space_from_layout(layout, Ranks(comm_of(b)))
        self._dot_test(*self._find_x_space(shape[1]), dtype)
        self._step_shape = self.x_space.layout.shape
        if not is_distributed(b):
            self._step_shape = _step_shape(A, given.shape, shape)

        layout = self.b_space.layout
        flat = layout.flat(layout.array("b", b))
        self.b_unit = self.b_space.norm(flat)
        if not math.isfinite(self.b_unit):
            raise _checks.not_finite("b")
        self.b: Array = flat / (self.b_unit or 1.0)

    def times(self, v: Array) -> Array:
        """Return ``A v / A_unit``, as a new vector."""
        result = self._forward(self.x_space.give(v))
        return self._checked_product("A @ v", result, self.b_space)

    def adjoint_times(self, u: Array) -> Array:
        """Return ``A'u / A_unit``, as a new vector."""
        result = self._adjoint(self.b_space.give(u))
        return self._checked_product("A.H @ u", result, self.x_space)

    def restore(self, x: Array) -> Any:
        """Return the flat vector x in the shape and type of ``A.H @ b``."""
        return attrs.evolve(self.x_space.layout, shape=self._step_shape).restore(x)

    def _checked_product(self, name: str, result: Any, space: Space) -> Array:
        """Count and check a result of the operator, and return it flat and scaled."""
        name, layout = f"The product {name}", space.layout
        self.matvecs += 1
        with self.ranks.raising_on_all_ranks():
            array = layout.array(name, result)
            if not layout.fits(array):
                raise ValueError(
                    f"{name} has shape {array.shape} on this rank, but b has "
                    f"{layout.shape}; split b over the ranks as A splits its products."
                    if is_distributed(result)
                    else f"{name} has shape {array.shape}; by A.shape, it must have "
                    f"{layout.entries} entries."
                )
            product: Array = layout.flat(array)
            if not space.is_finite(product):
                raise _checks.not_finite(name)
        self.precision = max(self.precision, _checks.precision(array))
        return product / self.A_unit

    def _products_are_real(self, b_layout: Layout) -> bool:
        """Tell whether A and its adjoint map real vectors to real vectors.

        A real ``A.dtype`` does not show this, since it may describe only x.
        """
        real_layout = attrs.evolve(b_layout, shape=(b_layout.entries,), is_complex=False)
        x = self._adjoint(real_layout.restore(np.zeros(real_layout.size)))
        self.matvecs += 2
        return not any(np.iscomplexobj(local_part(z)) for z in (x, self._forward(x)))

    def _find_x_space(self, columns: int) -> tuple[Array, Array]:
        """Set ``x_space`` from the form of A'u, for a random u. Return u and A'u."""
        u = _random_direction(self.b_space, 0)
        result = self._adjoint(self.b_space.give(u))
        layout = Layout.of("The product A.H @ u", result, allow_complex=True)
        if not is_distributed(result):
            layout = attrs.evolve(layout, shape=(columns,))
        self.x_space = space_from_layout(layout, Ranks(comm_of(result)))
        adjoint_u = self._checked_product("A.H @ u", result, self.x_space)
        if layout.is_complex and not self.b_space.layout.is_complex:
            # A is complex although its dtype is real, so A x will be complex too.
            complex_layout = attrs.evolve(self.b_space.layout, is_complex=True)
            self.b_space = space_from_layout(complex_layout, self.b_space.ranks)
            u = complex_layout.flat(u)
        return u, adjoint_u

    def _dot_test(self, u: Array, adjoint_u: Array, dtype: np.dtype[Any]) -> None:
        """Raise if the adjoint is wrong. Otherwise set ``A_unit`` and ``precision``."""
        b_space, x_space = self.b_space, self.x_space
        v = _random_direction(x_space, 1)
        Av = self.times(v)
        forward_norm, adjoint_norm = b_space.norm(Av), x_space.norm(adjoint_u)
        if not (forward_norm or adjoint_norm):
            return
        self.A_unit = max(forward_norm, adjoint_norm)
        left, right = b_space.dot(u, Av), x_space.dot(adjoint_u, v)
        # Either inner product may be near zero by chance, so compare their difference
        # with the size that they have on average.
        typical_size = max(
            forward_norm / b_space.dimension**0.5, adjoint_norm / x_space.dimension**0.5
        )
        mismatch = abs(left - right) / typical_size
        dtype_precision = max(self.precision, _checks.precision(np.empty(0, dtype)))
        is_double = dtype_precision == EPS
        tolerance = _DOT_TOLERANCE_IN_DOUBLE if is_double else _DOT_TOLERANCE_IN_SINGLE
        if mismatch > (self._dot_tolerance or tolerance):
            raise ValueError(
                f"{self._name}'s rmatvec is not the adjoint of its matvec: for random u "
                f"and v, <u, A @ v> is {left:.8g} but <A.H @ u, v> is {right:.8g}. It "
                "must apply the conjugate transpose; check it with pylops.utils.dottest."
            )
        self.precision = max(self.precision, mismatch)
        # One mismatch may underestimate the errors by chance. But it does show whether A
        # computes in less than double precision, and then the dtype is a guide.
        if mismatch > _LARGEST_MISMATCH_IN_DOUBLE:
            self.precision = max(self.precision, dtype_precision / 2)


def _random_direction(space: Space, index: int) -> Array:
    v: Array = space.generator(_SEED, index).standard_normal(space.n)
    return v / space.norm(v)


def products_of(
    A: Any, name: str
) -> tuple[Product, Product, tuple[int, ...], np.dtype[Any]]:
    """Return the products with A and with its adjoint, its shape and its dtype."""
    if hasattr(A, "rmatvec") and hasattr(A, "shape"):
        products = A.matvec, _explaining_missing_adjoint(A.rmatvec, name)
    elif callable(A) or hasattr(A, "matvec"):
        raise TypeError(
            f"{name} is a {type(A).__name__}, which has no adjoint or no shape; pass a "
            "matrix, or scipy.sparse.linalg.LinearOperator(shape, matvec, rmatvec)."
        )
    else:
        A = _matrix_in_double_precision(A)
        transpose = A.T
        products = (
            _without_warnings(A.dot),
            _without_warnings(lambda u: transpose.dot(u.conj()).conj()),
        )
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(
            f"A has shape {A.shape}; pass a matrix with at least one row and one column."
        )
    return *products, tuple(map(int, A.shape)), np.dtype(getattr(A, "dtype", None))


def _matrix_in_double_precision(A: Any) -> Any:
    """Return A as a dense, CSR or CSC matrix in double precision, if it is finite."""
    if not scipy.sparse.issparse(A):
        A = _checks.real_array("A", A, allow_complex=True)
    elif A.format not in ("csr", "csc"):
        A = A.tocsr()
    A = A.astype(complex if A.dtype.kind == "c" else float, copy=False)
    if not np.isfinite(A.data if scipy.sparse.issparse(A) else A).all():
        raise _checks.not_finite("A")
    return A


def _explaining_missing_adjoint(adjoint: Product, name: str) -> Product:
    """Return ``adjoint``, with a clear error if the operator does not define it.

    SciPy raises NotImplementedError then. PyLops falls back on a wrapped operator ``Op``,
    and so raises AttributeError if there is none.
    """

    def product(u: Any) -> Any:
        try:
            return adjoint(u)
        except (NotImplementedError, AttributeError) as error:
            if isinstance(error, AttributeError) and not _is_from_pylops_default(error):
                raise
            raise TypeError(
                f"{name} has no adjoint; give it an rmatvec, or in a subclass of "
                "LinearOperator the method _rmatvec."
            ) from error

    return product


def _is_from_pylops_default(error: AttributeError) -> bool:
    """Tell whether PyLops's base class raised the error, and not the user's code."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return error.name == "Op" and frame.f_globals["__name__"].startswith("pylops")


def _without_warnings(product: Product) -> Product:
    """Return ``product`` without NumPy's warnings; inf and NaN are reported later."""
    return np.errstate(all="ignore")(product)


def _extended_to_complex(product: Product) -> Product:
    """Return the function ``z -> product(z.real) + 1j * product(z.imag)``.

    Many real operators would discard the imaginary part of a complex vector.
    """

    def complex_product(z: Any) -> Any:
        layout, local = Layout.of("z", z, allow_complex=True), local_part(z)
        restore = attrs.evolve(layout, is_complex=False).restore
        # Multiplying by 1j copies the first result, which the second call may overwrite.
        imaginary = 1j * local_part(product(restore(local.imag.copy())))
        real = product(restore(local.real.copy()))
        real_layout = Layout.of("z", real, allow_complex=True)
        result_layout = attrs.evolve(real_layout, is_complex=True)
        return result_layout.restore(result_layout.flat(local_part(real) + imaginary))

    return complex_product


def _checked_layout_of_b(A: Any, b: Any, rows: int) -> Layout:
    """Return the layout of b, or raise if its type or shape does not match A."""
    if hasattr(A, "base_comm") != is_distributed(b):
        raise TypeError(
            f"A is a {type(A).__name__} and b a {type(b).__name__}; over MPI, pass a "
            "pylops_mpi.MPILinearOperator together with a DistributedArray."
        )
    layout = Layout.of("b", b, allow_complex=True)
    if is_distributed(b):
        if tuple(b.global_shape) != (rows,):
            raise ValueError(
                f"b has global shape {b.global_shape}, but A has {rows} rows; pass a "
                f"flat array of {rows} entries, such as b.ravel()."
            )
        return layout
    if layout.entries != rows:
        raise ValueError(
            f"b has shape {layout.shape}, but A has {rows} rows; pass {rows} entries."
        )
    dimsd = tuple(map(int, getattr(A, "dimsd", ())))
    b_axes = [size for size in layout.shape if size != 1]
    A_axes = [size for size in dimsd if size != 1]
    if len(b_axes) > 1 and len(A_axes) > 1 and b_axes != A_axes:
        raise ValueError(
            f"b has shape {layout.shape}, but A has dimsd {dimsd}; pass b in that "
            "shape, or flat."
        )
    return layout


def _step_shape(
    A: Any, b_shape: tuple[int, ...], A_shape: tuple[int, ...]
) -> tuple[int, ...]:
    """Return the shape of ``A.H @ b``, by the rules of PyLops and of NumPy."""
    if b_shape == getattr(A, "dimsd", None) and not getattr(A, "forceflat", False):
        return tuple(A.dims)
    rows, columns = A_shape
    return (columns, 1) if b_shape == (rows, 1) else (columns,)
