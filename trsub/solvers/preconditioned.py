"""Quasi-Newton matrices that start from ``gamma*B0`` instead of ``gamma*I``.

Let ``B0 = R'R``. In the variables ``R x``, a pair (s, y) becomes ``(R s, R'^-1 y)``, and
B0 becomes the identity. If C is the compact matrix of those pairs, then::

    B = R' C R,        B^-1 = R^-1 C^-1 R'^-1.

The subproblem of B in the norm of B0 is that of C in the 2-norm. For any other norm, B is
a multiple of B0 plus a term of low rank; see ``shifted/low_rank.py``.

The operator is in this package, and not in ``operators``, because it needs the Cholesky
factorizations of ``linalg``.
"""

import copy
import operator
import os
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from trsub._checks import EPS, Array
from trsub.operators import archive
from trsub.operators.algebra import SCIPY_ATTRIBUTES, is_one_vector
from trsub.operators.compact import engine_of
from trsub.operators.quasi_newton import CompactQuasiNewton, stored_pairs
from trsub.operators.spectrum import Spectrum
from trsub.operators.symmetric import SymmetricOperator, local_vector
from trsub.solvers.problem.initial import (
    InitialMatrix,
    entries_of_saved,
    read_only_entries,
    saved_arrays,
)
from trsub.solvers.problem.norms import checked_norm
from trsub.solvers.problem.operand import Operand, Preconditioned
from trsub.space import Layout, Ranks, Space
from trsub.storage import pickles
from trsub.storage.pickles import Record

# A restored factor R counts as the saved one if it reproduces the saved basis to this
# relative accuracy. Another order of elimination would give errors of order 1.
_SAME_FACTOR_TOLERANCE = EPS**0.5


class PreconditionedQuasiNewton(pickles.Recorded, SymmetricOperator):
    r"""A quasi-Newton matrix that starts from ``gamma * initial``, not ``gamma*I``.

    Parameters
    ----------
    model : CompactQuasiNewton
        An instance, which gives the formula, the memory and the gamma rule. It is copied.
        If it holds pairs, the new matrix is updated with them.
    initial : array_like, sparse matrix or pylops.Diagonal
        B0, which approximates the Hessian up to a factor: n positive weights for
        ``diag(weights)``, or a positive definite matrix. It is copied and factored once.

    See Also
    --------
    solve : With ``norm=B.initial``, it solves the subproblem exactly by OBS.
    GammaRule : Chooses the multiple of B0.

    Notes
    -----
    With :math:`B_0 = R^T R`, this is :math:`B = R^T C R`, where the model C is updated
    with the pairs :math:`(Rs, R^{-T}y)`. For SR1, BFGS and the rest of the Broyden class,
    that equals the textbook recursion from :math:`\gamma B_0`. See :ref:`initial-matrix`
    for other formulas. MPI and array libraries other than NumPy are not supported.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.PreconditionedQuasiNewton(trsub.LBFGS(3), initial=[1, 4, 16])
    >>> B.update([1, 0, 0], [2, 0, 0])
    True
    >>> B.diagonal()
    array([ 2.,  8., 32.])
    >>> trsub.solve(B, [0, 0, 64], radius=1.0, norm=B.initial).step + 0
    array([ 0.  ,  0.  , -0.25])
    """

    _RECORDED = SCIPY_ATTRIBUTES | {"_ranks", "_preconditioned"}

    def __init__(self, model: CompactQuasiNewton, initial: Any) -> None:
        _check_model(model)
        factored = _factored(initial, model.shape[0])
        self._attach(model.copy(), factored)
        self.model.reset()
        for s, y in zip(*stored_pairs(model), strict=True):
            self.update(s, y)

    @property
    def initial(self) -> Any:
        """B0 without gamma, as read-only weights or a matrix; valid as ``norm=``."""
        return self._preconditioned.initial.entries

    @property
    def model(self) -> CompactQuasiNewton:
        """The compact matrix C, which has ``gamma``, ``memory`` and ``n_pairs``.

        Its eigenvalues are those of ``B0^-1 B``. Update B, and not this operator.
        """
        model: CompactQuasiNewton = self._preconditioned.model
        return model

    @property
    def gamma(self) -> float:
        """The multiple of B0 from which the recursion starts."""
        return self.model.gamma

    def update(self, s: ArrayLike, y: ArrayLike) -> bool:
        """Update B by a pair, and tell whether it was stored. If not, B is unchanged."""
        model, B0 = self._preconditioned
        space = self._space_for(None)
        step, change = local_vector("s", s, space), local_vector("y", y, space)
        with np.errstate(all="ignore"):  # the model reports NaN and inf
            pair = B0.times(step), B0.transposed_solve(change)
        if not all(map(space.is_finite, pair)) and all(
            map(space.is_finite, (step, change))
        ):
            raise ValueError(
                "s or y overflows in the variables of initial; divide both by a common "
                "factor, or scale initial to a size near 1."
            )
        return bool(model.update(*pair))

    def pairs(self) -> tuple[Array, Array]:
        """Return S and Y of the pairs in use, as new n-by-m arrays, oldest first."""
        (S, Y), B0 = self.model.pairs(), self._preconditioned.initial
        return _each_row(B0.solve, S.T).T, _each_row(B0.transposed_times, Y.T).T

    def reset(self) -> None:
        """Discard all pairs."""
        self.model.reset()

    def solve(self, v: object) -> Any:
        """Return ``B^-1 v``, for a vector or an n-by-k matrix, in the shape of v.

        Raises
        ------
        numpy.linalg.LinAlgError
            If B is singular to working precision.
        """
        inverse = _Inverse(self)
        array = self._library().array("v", v)
        is_vector = array.ndim == 0 or is_one_vector(array, self.shape[0])
        return inverse.matvec(v) if is_vector else inverse.matmat(array)

    def inverse(self) -> Any:
        """Return ``B^-1`` as a LinearOperator, which does not follow later updates.

        It has ``diagonal()`` and ``trace()``. Unless B0 is diagonal, they take n solves
        with its factor, and are limited to n = 10,000.
        """
        return _Inverse(self.copy())

    def diagonal(self) -> Array:
        """Return the diagonal, from one product with R for each stored eigenvector."""
        model, B0 = self._preconditioned
        return _diagonal(model.spectrum(), B0.transposed_times, B0.diagonal)

    def trace(self) -> float:
        """Return the sum of the diagonal."""
        return float(self.diagonal().sum())

    def copy(self) -> Self:
        """Return an operator that is updated independently of this one."""
        return copy.deepcopy(self)

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Unlike unpickling, this shares the factor of B0, which never changes.
        duplicate = memo[id(self)] = type(self).__new__(type(self))
        for name, value in vars(self).items():
            is_scipys = name in SCIPY_ATTRIBUTES  # one of them may be a module
            duplicate.__dict__[name] = value if is_scipys else copy.deepcopy(value, memo)
        return duplicate

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the operator and B0 to exactly this path, atomically.

        If the model or its gamma rule is of your own class, pass that to :func:`load`.
        """
        if type(self) is not PreconditionedQuasiNewton:
            raise TypeError(
                f"A file cannot hold the subclass {type(self).__name__}; pickle it."
            )
        record = self._record()
        archive.save_preconditioned(path, record["model"], record["arrays"])

    def __repr__(self) -> str:
        kind = "sparse" if scipy.sparse.issparse(self.initial) else "dense"
        kind = "diagonal" if self._preconditioned.initial.is_diagonal else kind
        return f"{type(self).__name__}({self.model!r}, initial={kind})"

    def _attach(self, model: CompactQuasiNewton, initial: InitialMatrix) -> None:
        SymmetricOperator.__init__(self, model.shape[0], Ranks())
        self._preconditioned = Preconditioned(model, initial)

    def _space_for(self, value: object) -> Space:
        space: Space = engine_of(self.model).basis.space
        return space

    def _apply(self, v: Array) -> Array:
        model, B0 = self._preconditioned
        return B0.transposed_times(model.matvec(B0.times(v)))

    def _record(self) -> Record:
        model, B0 = self._preconditioned
        arrays = saved_arrays(B0.entries)
        if scipy.sparse.issparse(B0.ellipsoid.matrix):
            # The factor of a sparse matrix depends on the order of elimination, which
            # another release may choose differently. R^-1 times the basis does not.
            arrays["initial_rows"] = _each_row(
                B0.solve, engine_of(model).basis.frame.rows
            )
        return {"model": model, "arrays": arrays}

    def _restore(self, record: Record) -> None:
        model, arrays = record["model"], record["arrays"]
        _check_model(model)
        n, engine = model.shape[0], engine_of(model)
        B0 = _factored(entries_of_saved(arrays, n), n)
        if "initial_rows" in arrays:
            saved = engine.basis.frame.rows
            rows = _each_row(B0.times, arrays["initial_rows"]).reshape(saved.shape)
            errors = np.abs(rows - saved).max(axis=1)
            if np.any(errors > _SAME_FACTOR_TOLERANCE * np.abs(saved).max(axis=1)):
                engine.replace_rows(rows)
        self._attach(model, B0)


class _Inverse(SymmetricOperator):
    """``R^-1 C^-1 R'^-1``, for a B that is not updated while this is in use."""

    def __init__(self, B: PreconditionedQuasiNewton) -> None:
        super().__init__(B.shape[0], Ranks())
        self._B = B
        model, self._initial = vars(B)["_preconditioned"]
        try:
            self._model_inverse = model.spectrum().inverse(0.0)
        except np.linalg.LinAlgError:
            raise np.linalg.LinAlgError(
                "B is singular to working precision; see B.model.spectrum(). "
                "trsub.solve gives a step for any B."
            ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.methodcaller("inverse"), (self._B,)

    def diagonal(self) -> Array:
        """Return the diagonal."""
        B0, spectrum = self._initial, self._model_inverse.spectrum()
        return _diagonal(spectrum, B0.solve, B0.inverse_diagonal)

    def trace(self) -> float:
        """Return the sum of the diagonal."""
        return float(self.diagonal().sum())

    def _apply(self, v: Array) -> Any:
        B0 = self._initial
        return B0.solve(self._model_inverse.matvec(B0.transposed_solve(v)))

    def __repr__(self) -> str:
        return f"<inverse of {self._B!r}>"


def _diagonal(spectrum: Spectrum, G: Callable[[Array], Array], GG: Array) -> Array:
    """Return the diagonal of ``G C G'``, given the spectrum of C and the diagonal of GG'.

    With the stored eigenvectors P, that matrix is
    ``(GP) diag(values) (GP)' + gamma * (GG' - (GP)(GP)')``.
    """
    squares = _each_row(G, spectrum.eigenvector_rows())
    squares *= squares
    diagonal: Array = spectrum.values @ squares
    if spectrum.gamma_multiplicity:
        diagonal += spectrum.gamma * np.maximum(GG - squares.sum(axis=0), 0.0)
    return diagonal


def _each_row(function: Callable[[Array], Array], rows: Array) -> Array:
    """Return the matrix whose rows are the function's results for the given rows."""
    results = np.empty(rows.shape)
    for result, row in zip(results, rows, strict=True):
        result[:] = function(row)
    return results


def _check_model(model: object) -> None:
    if not isinstance(model, CompactQuasiNewton):
        raise TypeError(
            f"model is {model!r}; pass an instance of a subclass of CompactQuasiNewton, "
            "such as trsub.LSR1(n)."
        )
    space = engine_of(model).basis.space
    if space.ranks.size > 1 or not space.library.is_numpy:
        where = "split over MPI ranks" if space.ranks.size > 1 else f"in {space.library}"
        raise TypeError(
            f"model is {where}, but PreconditionedQuasiNewton needs NumPy and one "
            "process. For weights w, use the model itself in the variables sqrt(w) * x."
        )


def _factored(initial: Any, n: int) -> InitialMatrix:
    """Return the argument ``initial``, checked, copied and factored."""
    entries = read_only_entries(initial, n)
    identity = Operand(np.copy, Layout((n,)), Ranks())
    try:
        return InitialMatrix(entries, checked_norm(entries, identity, np.zeros(n)))
    except ValueError as error:
        # The same conditions apply as to the argument norm, which the message names.
        raise ValueError(str(error).replace("norm", "initial", 1)) from None
