"""SciPy LinearOperators that also combine with PyLops' operators."""

import sys
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from trsub.space import Ranks


def _is_pylops(x: Any) -> bool:
    # Whoever holds a PyLops operator has already paid for the import.
    return "pylops" in sys.modules and isinstance(x, sys.modules["pylops"].LinearOperator)


class Combinable(LinearOperator):  # type: ignore[misc]
    """An operator whose sums, multiples and products are combinable in turn.

    Combined with a PyLops operator, it gives a PyLops operator.
    """

    shape: tuple[int, int]
    # PyLops reads these from every operator that it is given.
    clinear, explicit, forceflat = True, False, None

    def __init__(
        self, shape: tuple[int, int], ranks: Ranks, dtype: Any = np.float64
    ) -> None:
        super().__init__(dtype, shape)
        self._ranks = ranks

    @property
    def ranks(self) -> Ranks:
        """The processes that share the rows.

        For use inside the package only.

        :meta private:
        """
        return self._ranks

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

    def dot(self, x: Any) -> Any:
        """Return the product with a vector, matrix, number or operator."""
        return self._as_pylops() @ x if _is_pylops(x) else self._kept(super().dot(x))

    def __add__(self, x: Any) -> Any:
        return self._as_pylops() + x if _is_pylops(x) else self._kept(super().__add__(x))

    def __rmul__(self, x: Any) -> Any:
        return self._kept(super().__rmul__(x))

    def __truediv__(self, x: Any) -> Any:
        return self._kept(super().__truediv__(x))

    def __pow__(self, x: Any) -> Any:
        return self._kept(super().__pow__(x))

    def __neg__(self) -> Any:
        return self._kept(super().__neg__())

    def _as_pylops(self) -> Any:
        return sys.modules["pylops"].aslinearoperator(self)

    def _kept(self, result: Any) -> Any:
        if isinstance(result, LinearOperator):
            return _Combination(result, self._ranks)
        return result


class _Combination(Combinable):
    def __init__(self, inner: Any, ranks: Ranks) -> None:
        super().__init__(inner.shape, ranks, inner.dtype)
        self._inner = inner

    def _matvec(self, x: Any) -> Any:
        return self._inner.matvec(x)

    def _matmat(self, X: Any) -> Any:
        return self._inner.matmat(X)

    def _adjoint(self) -> Any:
        return self._kept(self._inner.H)

    def _transpose(self) -> Any:
        return self._kept(self._inner.T)
