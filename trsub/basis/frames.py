"""Orthonormal vectors in factored form, and the maps to and from their coordinates.

A *frame* is a set of k orthonormal n-vectors, the columns of a matrix Q, stored as::

    Q' = transform @ rows,

where ``rows`` holds well-conditioned n-vectors and ``transform`` is a small matrix. Q is
never formed. So nearly orthogonal vectors can be stored as they are, and Q can be
rotated, for example to the eigenvectors of B, without a pass over the n-vectors.

Any v is ``Q c + r`` with the coordinates ``c = Q'v`` and an r that is orthogonal to Q.
Here "inside" refers to c, and "outside" to r or its length.
"""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from trsub._checks import EPS, Array, not_finite, vector
from trsub._floats import column_scales, length, scale_of
from trsub.space import Space, Vector, flat_space

# ||r||^2 = v'v - c'c loses digits by cancellation if v is nearly in the range of Q. If
# the result is below this fraction of v'v, r is formed explicitly and measured instead.
_REORTHOGONALIZE_BELOW = 0.25
# A squared length ||r||^2 below this fraction of v'v counts as zero.
_NEGLIGIBLE_SQUARED_FRACTION = 1e-100
# A factor outside this range is close to underflow or overflow, or has suffered it.
_SMALLEST_SAFE_FACTOR = 1e-290
_LARGEST_SAFE_FACTOR = 1e290
# The entries of Q are formed for this number of variables at a time, which fit the cache.
_VARIABLES_PER_BLOCK = 8192


@attrs.define(eq=False)
class Frame:
    """The orthonormal columns of ``Q = (transform @ rows).T``, which is never formed.

    ``rows`` is well conditioned, so applying the two factors in turn loses no accuracy.
    ``len(frame)`` is the number k of columns of Q.
    """

    rows: Any
    transform: Array
    space: Space
    #: A frame with the same rows. ``Basis`` preserves the rows while that one is alive.
    origin: "Frame | None" = attrs.field(default=None, repr=False)

    @classmethod
    def empty(cls, space: Space) -> "Frame":
        """Return the frame of no vectors."""
        return cls(space.empty(0), np.empty((0, 0)), space)

    def __len__(self) -> int:
        return len(self.transform)

    def adapted_to(self, value: object) -> "Frame":
        """Return this frame or, if it has no rows, one for the device and dtype of value.

        An operator without stored vectors can thus act on any array of its library.
        """
        space = self.space
        if self.rows.shape[0] or (library := space.library.like(value)) is space.library:
            return self
        return Frame.empty(flat_space(space.n, space.ranks, library, space.dimension))

    def reordered(self, order: NDArray[np.intp]) -> "Frame":
        """Return the frame of the columns ``Q[:, order]``, which shares these rows."""
        origin = self if self.origin is None else self.origin
        return Frame(self.rows, self.transform[order], self.space, origin)

    def vectors(self, columns: Array) -> Any:
        """Return ``(Q @ columns).T``: one n-vector for each column of coordinates."""
        space = self.space
        weights = columns.T @ self.transform
        if space.epsilon() == EPS:
            return space.upload(weights) @ self.rows
        # The weights may be out of float32's range, though the vectors are not.
        scales = column_scales(columns)[:, None]
        return (space.upload(weights / scales) @ self.rows) * space.upload(scales)

    def diagonal(self, values: Array, complement_value: float) -> Vector:
        """Return the diagonal of ``Q diag(values) Q' + complement_value * (I - QQ')``.

        If all the values have one sign, so has each entry, despite rounding.
        """
        space, xp = self.space, self.space.xp
        has_complement = len(self) < space.dimension
        transform, weights = space.upload(self.transform), space.upload(values)
        blocks = []
        for start in range(0, max(space.n, 1), _VARIABLES_PER_BLOCK):
            stop = min(start + _VARIABLES_PER_BLOCK, space.n)
            squares = (transform @ self.rows[:, start:stop]) ** 2
            block = weights @ squares
            if has_complement:
                outside = 1 - xp.sum(squares, axis=0)
                block = block + complement_value * xp.maximum(outside, space.upload(0.0))
            blocks.append(block)
        return xp.concat(blocks)

    def coordinates(self, v: Vector) -> Array:
        """Return Q'v. NaN in v gives NaN, not an error."""
        _, scale, products, _ = self._scaled_products(v)
        with np.errstate(invalid="ignore"):
            return (self.transform @ products) * scale

    def expand(
        self,
        coordinates: Array,
        v: Vector | None = None,
        factor: float = 0.0,
        overwrite: bool = False,
    ) -> Vector:
        """Return ``Q @ coordinates + factor * v``, or the first term if v is None.

        With ``overwrite``, the result may be written into v.
        """
        space = self.space
        norm = length(coordinates)
        low, high = space.library.safe_squares
        if v is None or factor == 0:
            v, factor = None, 1.0
        if norm == 0 or low < norm / abs(factor) < high:
            # One pass computes factor * (Q @ (coordinates / factor) + v).
            weights = (coordinates / factor).dot(self.transform)
            return space.combine(self.rows, weights, v, factor, overwrite)
        # coordinates / factor could overflow or underflow, so the terms are formed apart.
        with np.errstate(invalid="ignore"):
            weights = (coordinates / norm) @ self.transform
            result = space.combine(self.rows, weights, None, norm)
            return result if v is None else space.add_scaled(result, factor, v)

    def split(self, v: Vector, name: str) -> "Split":
        """Return the coordinates Q'v and the component ``v - QQ'v`` as a :class:`Split`.

        If v is not finite, the error message calls it ``name``.
        """
        inside, outside, residual, overlap, scale = self.orthogonalize(
            v, name, _REORTHOGONALIZE_BELOW, _NEGLIGIBLE_SQUARED_FRACTION
        )
        return Split(
            self,
            inside if scale == 1 else inside * scale,
            outside * scale,
            residual if outside else None,
            overlap,
            outside,
            residual is not v,
        )

    def orthogonalize(
        self, v: Vector, name: str, least_fraction: float, negligible_fraction: float
    ) -> tuple[Array, float, Vector, Array, float]:
        """Apply Gram-Schmidt to ``w = v / scale``, where the scale prevents overflow.

        Returns Q'w, the length of ``w - QQ'w``, a residual, Q' times that residual, and
        the scale. The residual differs from w only within the range of Q. It is w itself
        if at least ``least_fraction`` of w'w lies outside that range. The length counts
        as zero if its square is below ``negligible_fraction`` of w'w.
        """
        space, transform = self.space, self.transform
        residual, scale, products, squared_norm = self._scaled_products(v)
        if not math.isfinite(squared_norm):
            raise not_finite(name)
        inside = overlap = transform.dot(products)
        if len(inside) == space.dimension:
            return inside, 0.0, residual, overlap, scale
        outside_squared = squared_norm - float(inside.dot(inside))
        if outside_squared < least_fraction * squared_norm:
            # Subtract the projection onto Q, and project what remains a second time.
            residual, products, remaining = space.subtract(
                self.rows, inside.dot(transform), residual
            )
            negligible = negligible_fraction * squared_norm
            if remaining <= negligible:
                return inside, 0.0, residual, overlap, scale
            overlap = transform.dot(products)
            inside += overlap
            outside_squared = remaining - float(overlap.dot(overlap))
            # A residual that again lies mostly in the range of Q is only rounding error.
            least = max(_REORTHOGONALIZE_BELOW * remaining, negligible, space.tiny())
            if outside_squared < least:
                outside_squared = 0.0
        return inside, math.sqrt(outside_squared), residual, overlap, scale

    def expand_outside(self, coordinates: Array, outside: float) -> Vector:
        """Return ``Q @ coordinates + outside * u`` for a unit vector u orthogonal to Q.

        u is the normalized projection ``e_j - QQ'e_j`` of a coordinate vector. The index
        j is one for which ``overlap = Q'e_j`` is small, so that little cancels.
        """
        if len(self) == self.space.dimension:
            raise ValueError(
                "outside must be 0, because the stored subspace is the whole space."
            )
        j, overlap = self.space.column_of_small_norm(self.transform, self.rows)
        factor = outside / math.sqrt(1 - overlap @ overlap)
        result = self.expand(coordinates - factor * overlap)
        return self.space.add_to_entry(result, j, factor)

    def _scaled_products(self, v: Vector) -> tuple[Vector, float, Array, float]:
        """Return ``w = v / scale``, the scale, ``rows @ w`` and w'w.

        The scale is 1, and w is v itself, unless v'v is close to overflow or underflow.
        Then it is a power of two, so that the division is exact.
        """
        space = self.space
        products, squared_norm = space.project(self.rows, v)
        low, high = space.library.safe_squares
        if low < squared_norm < high:
            return v, 1.0, products, squared_norm
        (max_norm,) = space.max_norms(v)
        if not 0 < max_norm < math.inf:
            return v, 1.0, products, squared_norm
        v = space.divide(v, scale_of(max_norm))
        return v, scale_of(max_norm), *space.project(self.rows, v)


@attrs.frozen(eq=False)
class Split:
    """A vector ``v = Q @ inside + outside * u``, with a unit vector u orthogonal to Q.

    Q is the matrix of a :class:`Frame`. This object may hold a reference to v, so v
    must not change while it is in use.

    Attributes
    ----------
    inside : ndarray
        The coordinates Q'v.
    outside : float
        The length of ``v - QQ'v``.
    """

    _frame: Frame = attrs.field(repr=False)
    inside: Array
    outside: float
    # u = (residual - Q @ overlap) / residual_norm is not formed. The residual is v,
    # scaled and projected as far as accuracy required, and overlap = Q' residual.
    _residual: Vector = attrs.field(repr=False)
    _overlap: Array = attrs.field(repr=False)
    _residual_norm: float = attrs.field(repr=False)
    # Whether the residual is a copy that may be overwritten, rather than v itself.
    _owns_residual: bool = attrs.field(repr=False)

    def combine(self, inside: Array, outside: float, *, last: bool = False) -> Array:
        """Return the n-vector ``Q @ inside + outside * u`` for new values of the two.

        If v lies in the range of Q, u is some unit vector orthogonal to Q. With
        ``last``, the caller promises not to use this object again, so that the result
        can reuse its memory.
        """
        frame = self._frame
        inside = vector("inside", frame.space.download(inside), len(self.inside))
        if outside == 0:
            result = frame.expand(inside)
        elif self._residual_norm == 0:
            result = frame.expand_outside(inside, outside)
        else:
            v, norm = self._residual, self._residual_norm
            overlap, factor = self._overlap, outside / norm
            overwrite = last and self._owns_residual
            if not _SMALLEST_SAFE_FACTOR < abs(factor) < _LARGEST_SAFE_FACTOR:
                v, overlap = frame.space.divide(v, norm), overlap / norm
                factor, overwrite = outside, True
            result = frame.expand(inside - overlap * factor, v, factor, overwrite)
        return result  # type: ignore[no-any-return]
