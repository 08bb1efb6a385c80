"""Sums, multiples and products of operators, including those with PyLops' operators.

SciPy builds these expressions. This module wraps its results so that they keep the
attributes that PyLops reads, the MPI communicator and ``todense``, and can be pickled.
"""

import math
import numbers
import operator
import sys
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from trsub import _checks
from trsub.space import NUMPY, Library, Ranks
from trsub.storage.legacy import pickled_objects


class _MinimalOperator(LinearOperator):  # type: ignore[misc]
    """An operator that has no attributes other than those that SciPy sets."""

    def _matvec(self, x: object) -> Any:
        return x


#: The names under which this release of SciPy keeps an operator's state.
SCIPY_ATTRIBUTES = frozenset(vars(_MinimalOperator(np.float64, (1, 1))))


def _is_pylops(x: object) -> bool:
    # If PyLops has not been imported, x cannot be its operator, so no import is needed.
    return "pylops" in sys.modules and isinstance(x, sys.modules["pylops"].LinearOperator)


def _array_shape(x: Any) -> tuple[int, ...]:
    """Return the shape of a dense array; () for a number, operator or sparse matrix."""
    is_operator = isinstance(x, LinearOperator) or _is_pylops(x) or issparse(x)
    return () if is_operator else np.shape(x)


def _is_array_or_number(x: object) -> bool:
    """Tell whether x is a dense array, a list, a sparse matrix or a number."""
    # Any other object may have a sum with operators of its own.
    return issparse(x) or isinstance(x, np.ndarray | list | tuple | numbers.Number)


def _is_array_of_size(x: object, n: int) -> bool:
    """Tell whether x is a dense array with n entries, in any shape."""
    shape = _array_shape(x)
    return len(shape) > 0 and math.prod(shape) == n


def is_matrix(x: object, n: int) -> bool:
    """Tell whether x is a dense n-by-k array with k other than 1."""
    shape = _array_shape(x)
    return len(shape) == 2 and shape[0] == n and shape[1] != 1


def is_one_vector(x: object, n: int) -> bool:
    """Tell whether an operator of order n treats x as a single vector.

    That holds for a dense array of any shape, unless :func:`is_matrix` holds for it.
    """
    return len(_array_shape(x)) > 0 and not is_matrix(x, n)


class Combinable(LinearOperator):  # type: ignore[misc]
    """An operator whose sums, multiples and products are also of this class.

    Combined with a PyLops operator, it gives a PyLops operator.
    """

    shape: tuple[int, int]
    # PyLops reads these from every operator that it is given.
    clinear, explicit, forceflat = True, False, None

    def __init__(
        self, shape: tuple[int, int], ranks: Ranks, dtype: DTypeLike = np.float64
    ) -> None:
        super().__init__(dtype, shape)
        self._ranks = ranks

    @property
    def comm(self) -> Any:
        """The MPI communicator over which the rows are split, or None."""
        return self._ranks.comm

    @property
    def dims(self) -> tuple[int]:
        """The shape of an input vector, by the name that PyLops uses."""
        return (self.shape[1],)

    @property
    def dimsd(self) -> tuple[int]:
        """The shape of an output vector, by the name that PyLops uses."""
        return (self.shape[0],)

    def dot(self, x: object) -> Any:
        """Return the product with a vector, matrix, number or operator."""
        if _is_pylops(x):
            return self._as_pylops() @ x
        if self.shape[0] == self.shape[1] and is_one_vector(x, self.shape[1]):
            return self._times_array(x)
        return self._kept(super().dot(x), "dot", x)

    def matmat(self, X: object, pool: object = None) -> Any:
        """Return the product with a matrix; PyLops passes ``pool``, which is unused."""
        return super().matmat(X)

    def rmatmat(self, X: object, pool: object = None) -> Any:
        """Return the adjoint's product with a matrix."""
        return super().rmatmat(X)

    def todense(self) -> NDArray[Any]:
        """Return the matrix as an array, for n up to 10,000."""
        self._check_dense()
        dense = self.matmat(np.eye(self.shape[1]))
        return np.asarray(dense) if self._library().is_numpy else dense

    def eigs(self, *args: Any, **kwargs: Any) -> Any:
        """Return eigenvalues as a PyLops operator does, for PyLops' solvers."""
        return self._as_pylops().eigs(*args, **kwargs)

    def apply_columns(self, cols: object) -> Any:
        """Return the PyLops operator of these columns, for PyLops' solvers."""
        return self._as_pylops().apply_columns(cols)

    def __add__(self, x: object) -> Any:
        if _is_pylops(x):
            return self._as_pylops() + x
        if _is_array_or_number(x):
            x = self._checked_summand(x)
            return self._kept(super().__add__(aslinearoperator(x)), "__add__", x)
        return self._kept(super().__add__(x), "__add__", x)

    def __sub__(self, x: Any) -> Any:
        return self.__add__(-(self._checked_summand(x) if _is_array_or_number(x) else x))

    def __radd__(self, x: object) -> Any:
        return self + x if _is_array_or_number(x) else NotImplemented

    def __rsub__(self, x: object) -> Any:
        return -self + x if _is_array_or_number(x) else NotImplemented

    def __rmul__(self, x: object) -> Any:
        n = self.shape[0]
        if n == self.shape[1] and _is_array_of_size(x, n):
            return self.T.dot(x)
        if not self._library().is_numpy and len(_array_shape(x)) == 2:
            return self.T.matmat(self._library().array("the matrix", x).T).T
        return self._kept(super().__rmul__(x), "__rmul__", x)

    def __truediv__(self, x: object) -> Any:
        return self._kept(super().__truediv__(x), "__truediv__", x)

    def __pow__(self, x: object) -> Any:
        return self._kept(super().__pow__(x), "__pow__", x)

    def __neg__(self) -> Any:
        return self._kept(super().__neg__(), "__neg__")

    def _checked_summand(self, x: Any) -> Any:
        """Return a copy of a dense or sparse matrix that is to be added; or raise."""
        self._require_numpy()
        if self._ranks.size > 1:
            raise ValueError(
                "A matrix cannot be added to an operator that is split over ranks; "
                "write a function such as lambda v: B @ v + weights * v."
            )
        name = "The term that is added to the operator"
        matrix: Any = (
            x if issparse(x) else _checks.real_array(name, x, allow_complex=True)
        )
        if matrix.shape != self.shape:
            raise TypeError(
                f"{name} has shape {matrix.shape}, but must be a matrix or operator of "
                f"shape {self.shape}. To add a number c to the diagonal, write "
                "B + c * scipy.sparse.eye_array(n), or for a compact result "
                "B.spectrum().function(lambda x: x + c)."
            )
        return matrix.tocsr(copy=True) if issparse(x) else matrix.copy()

    def _times_array(self, x: object) -> Any:
        """Return the product with x taken as a single vector, in the shape of x."""
        array = np.asarray(x)
        return self.matvec(array.reshape(-1)).reshape(array.shape)

    def _check_dense(self) -> None:
        if self._ranks.size > 1:
            raise ValueError(
                "todense would gather the rows of all ranks; use B @ v or "
                "B.spectrum() on an operator with a comm."
            )
        remedy = "use B @ v, B.solve or B.spectrum"
        _checks.refuse_large_dense("todense", max(self.shape), remedy)

    def _library(self) -> Library:
        return NUMPY

    def _require_numpy(self) -> None:
        if not self._library().is_numpy:
            raise TypeError(
                "Sums, multiples and products of operators need NumPy, but this one is "
                f"in {self._library()}; write a function such as lambda v: 2 * (B @ v)."
            )

    def _as_pylops(self) -> Any:
        self._require_numpy()
        import pylops

        return pylops.aslinearoperator(self)

    def _kept(self, result: Any, method: str, *arguments: Any) -> Any:
        """Return ``result``, wrapped in a :class:`Combination` if it is an operator.

        It is the result of ``self.<method>(*arguments)``. The Combination keeps that
        call, so that unpickling can repeat it.
        """
        if not isinstance(result, LinearOperator):
            return result
        self._require_numpy()
        recipe = operator.methodcaller(method, *arguments), (self,)
        return Combination(result, self._ranks, recipe)


class Combination(Combinable):
    """A sum, multiple or product. It is pickled as the call that made it.

    ``inner`` is SciPy's operator for the expression, and ``recipe`` is the function and
    the arguments of that call. ``inner`` is not pickled, because its class is private
    and changes between SciPy's releases.
    """

    def __init__(
        self, inner: LinearOperator, ranks: Ranks, recipe: tuple[Any, ...]
    ) -> None:
        super().__init__(inner.shape, ranks, inner.dtype)
        self._inner, self._recipe = inner, recipe

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Only the pickles of earlier releases have a state.
        inner, comm = pickled_objects.combination(state)
        Combination.__init__(self, inner, Ranks(comm), (operator.mul, (inner, 1)))

    def _matvec(self, x: object) -> Any:
        return self._inner.matvec(x)

    def _matmat(self, X: object) -> Any:
        return self._inner.matmat(X)

    def _adjoint(self) -> LinearOperator:
        return self._kept(self._inner.H, "adjoint")

    def _transpose(self) -> LinearOperator:
        return self._kept(self._inner.T, "transpose")


def ranks_of(B: object) -> Ranks | None:
    """Return the MPI ranks over which B is split; None unless B is a Combinable."""
    return vars(B)["_ranks"] if isinstance(B, Combinable) else None
