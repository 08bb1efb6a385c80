"""The change of variables that turns an ellipsoid into a ball, and shifts of B.

With ``M = unit**2 R'R`` and ``y = R p``, the region ``p'Mp <= radius**2`` is a ball, B
becomes ``R'^-1 B R^-1`` and g becomes ``R'^-1 g`` (Conn, Gould and Toint, Trust-Region
Methods, 2000, section 7.4).
"""

from typing import Any

import attrs
import numpy as np
import scipy.sparse

from trsub._checks import Array
from trsub.operators.spectrum import Spectrum
from trsub.operators.symmetric import SymmetricOperator
from trsub.solvers.linalg.cholesky import TriangularFactor
from trsub.solvers.problem.ellipsoid import Ellipsoid
from trsub.solvers.problem.norms import checked_norm
from trsub.solvers.problem.operand import Operand, Pencil
from trsub.space import Space, Vector, flat_space


class Transformed(SymmetricOperator):
    """The operator ``R'^-1 B R^-1 - shift*I``, applied by triangular solves.

    It keeps B, M and the shift as ``pencil``, so that solvers can factor ``B + sigma*M``.
    """

    def __init__(self, pencil: Pencil) -> None:
        B = pencil.B
        super().__init__(B.n, B.ranks)
        self.pencil = pencil
        self._space = flat_space(B.n, B.ranks, B.space.library)

    def _space_for(self, value: Any) -> Space:
        return self._space

    def _apply(self, v: Vector) -> Vector:
        B, M, shift = self.pencil
        if M is None:
            product = B.borrow_product(v)
        else:
            product = M.root.transposed_solve(B.borrow_product(M.root.solve(v)))
        return product - shift * v if shift else product


class _ShiftedCompact(Transformed):
    """``B - shift*I`` for a compact B. It has the same eigenvectors as B."""

    def spectrum(self) -> Spectrum:
        unshifted, shift = self.pencil.B.spectrum(), self.pencil.shift
        return attrs.evolve(
            unshifted, values=unshifted.values - shift, gamma=unshifted.gamma - shift
        )

    def solve(self, v: Vector, shift: float = 0.0) -> Vector:
        return self.spectrum().inverse(shift).matvec(v)


def ellipsoid_of(norm: Any, B: Operand, g: Array) -> Ellipsoid:
    """Return what ``checked_norm`` does, but reuse the factor of B's initial matrix."""
    parts = B.preconditioned
    if parts is not None and parts.initial.has_entries(norm):
        return parts.initial.ellipsoid
    return checked_norm(norm, B, g)


def diagonal_ellipsoid(weights: Array) -> Ellipsoid:
    """Return the ellipsoid of ``diag(weights)``, with the unit 1."""
    roots = np.sqrt(weights)
    root = TriangularFactor(scipy.sparse.diags_array(roots), lambda v, _: v / roots)
    return Ellipsoid(1.0, weights, None, root)


def with_matrix(M: Ellipsoid | None, n: int) -> Ellipsoid:
    """Return M with ``weights`` and ``matrix`` even if it is diagonal; None means I."""
    if M is None or M.weights is None:
        M = diagonal_ellipsoid(np.ones(n))
    if M.matrix is None:
        M = attrs.evolve(M, matrix=scipy.sparse.diags_array(M.weights, format="csr"))
    return M


def transformed(B: Operand, g: Array, M: Ellipsoid, form_dense: bool) -> tuple[Any, Any]:
    """Return ``R'^-1 B R^-1`` and ``R'^-1 g``, in forms that a solver's ``solve`` takes.

    If M is the initial matrix of a preconditioned B, the result is a multiple of its
    compact model. If M is a multiple of the identity, B is unchanged. If M is diagonal, a
    matrix B remains a matrix. For any other M, a dense B is multiplied out only with
    ``form_dense``, because that mixes its large rows into its small ones. In all other
    cases the result is a :class:`Transformed` operator.
    """
    gradient = B.layout.restore(M.root.transposed_solve(g))
    parts = B.preconditioned
    if parts is not None and B is B.original and parts.initial.is_same_norm(M):
        return M.unit**2 * parts.model, gradient
    if M.weights is None:
        return B.source, gradient
    if M.matrix is None and B.matrix is not None:
        scale = scipy.sparse.diags_array(M.weights**-0.5)
        return scale @ _symmetric_part(B.matrix) @ scale, gradient
    if form_dense and B.dense is not None and B.matrix is not None:
        return multiplied_out(B.matrix, M), gradient
    return Transformed(Pencil(B, M)), gradient


def shifted(B: Operand, shift: float) -> Any:
    """Return ``B - shift*I``. A matrix remains a matrix, and a spectrum is kept."""
    if B.matrix is None:
        kind = _ShiftedCompact if B.has_spectrum else Transformed
        return kind(Pencil(B.original, B.ellipsoid, B.shift + shift))
    identity = scipy.sparse.eye_array(B.n) if B.dense is None else np.eye(B.n)
    return _symmetric_part(B.matrix) - shift * identity


def multiplied_out(matrix: Array, M: Ellipsoid) -> Array:
    """Return ``R'^-1 matrix R^-1`` as a dense, exactly symmetric array."""
    solve = M.root.transposed_solve
    return np.asarray(_symmetric_part(solve(solve(matrix).T)))


def _symmetric_part(matrix: Any) -> Any:
    half = matrix / 2
    return half + half.T
