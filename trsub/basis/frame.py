"""Orthonormal vectors, and the maps between long vectors and coordinates."""

import math

import attrs
import numpy as np

from trsub._checks import Array, not_finite, vector
from trsub._floats import length, power_of_two
from trsub.space import kernels
from trsub.space.ranks import Ranks

# Below this share of v'v, the part outside a frame is formed, not inferred.
_INFERRED_SHARE = 0.25


@attrs.frozen(eq=False)
class Frame:
    """The orthonormal rows of ``transform @ rows``, which are never formed.

    ``rows`` is well conditioned, so the small ``transform`` costs no accuracy.
    """

    rows: Array
    transform: Array
    ranks: Ranks
    dimension: int  # of the whole space, over all ranks

    def __len__(self) -> int:
        return len(self.transform)

    def coordinates(self, v: Array) -> Array:
        """Return the inner products of v with the frame; NaN passes through."""
        _, unit, products = self._project(v)
        with np.errstate(invalid="ignore"):
            return (self.transform @ products[:-1]) * unit

    def expand(
        self,
        coordinates: Array,
        v: Array | None = None,
        factor: float = 0.0,
        overwrite: bool = False,
    ) -> Array:
        """Return the vector with these coordinates, plus ``factor * v``.

        With ``overwrite``, the result may take the place of v.
        """
        size = length(coordinates)
        if v is None or factor == 0:
            v, factor = None, 1.0
        if size == 0 or 1e-150 < size / abs(factor) < 1e150:
            weights = (coordinates / factor) @ self.transform
            return kernels.combine(self.rows, weights, v, factor, overwrite)
        with np.errstate(invalid="ignore"):
            weights = (coordinates / size) @ self.transform
            result = kernels.combine(self.rows, weights, None, size)
            if v is not None:
                result += factor * v
        return result

    def split(self, v: Array, name: str) -> "Split":
        """Separate v into coordinates and the part orthogonal to the frame."""
        given = v
        v, unit, products = self._project(v)
        squares = float(products[-1])
        if not math.isfinite(squares):
            raise not_finite(name)
        inside = overlap = self.transform @ products[:-1]
        outside = squares - float(inside @ inside)
        if len(self) == self.dimension:
            outside = 0.0
        elif outside < _INFERRED_SHARE * squares:
            v, products = kernels.subtract(self.rows, inside @ self.transform, v)
            products = self.ranks.sum(products)
            overlap = self.transform @ products[:-1]
            inside = inside + overlap
            outside = float(products[-1] - overlap @ overlap)
            # A residual that again lies mostly inside is only rounding error.
            if outside < max(_INFERRED_SHARE * products[-1], 1e-100 * squares):
                outside = 0.0
        norm = math.sqrt(outside)
        residual = v if norm else np.empty(0)
        return Split(
            self, inside * unit, norm * unit, residual, overlap, norm, v is not given
        )

    def expand_outside(self, coordinates: Array, outside: float) -> Array:
        """Return ``expand(coordinates)`` plus some orthogonal vector of this length."""
        if len(self) == self.dimension:
            raise ValueError(
                "outside must be 0, because the stored subspace is the whole space."
            )
        # Take the axis with the least overlap. The squared overlaps of all axes
        # sum to len(self), so a few hold a small one.
        head = self.transform @ self.rows[:, : 4 * len(self) + 1]
        shares = (head * head).sum(axis=0)
        owner = self.ranks.gather([shares.min(initial=np.inf)]).argmin()
        axis = shares.argmin() if owner == self.ranks.rank else None
        overlap = self.ranks.sum(np.zeros(len(self)) if axis is None else head[:, axis])
        factor = outside / math.sqrt(1 - overlap @ overlap)
        result = self.expand(coordinates - factor * overlap)
        if axis is not None:
            result[axis] += factor
        return result

    def _project(self, v: Array) -> tuple[Array, float, Array]:
        """Return v in a unit in which nothing overflows, the unit, and products."""
        with np.errstate(all="ignore"):
            products = self.ranks.sum(kernels.project(self.rows, v))
        if kernels.SAFE_SQUARES[0] < products[-1] < kernels.SAFE_SQUARES[1]:
            return v, 1.0, products
        max_norm = self.ranks.largest(v)
        if not 0 < max_norm < math.inf:
            return v, 1.0, products
        unit = float(power_of_two(np.array(max_norm)))
        v = v / unit
        return v, unit, self.ranks.sum(kernels.project(self.rows, v))


@attrs.frozen(eq=False)
class Split:
    """A vector as coordinates in a frame, and a part orthogonal to the frame.

    It may refer to the vector that was split, which must stay as it is.

    Attributes
    ----------
    inside : ndarray
        The coordinates.
    outside : float
        The length of the orthogonal part.
    """

    _frame: Frame = attrs.field(repr=False)
    inside: Array
    outside: float
    # The orthogonal part points along residual minus its overlap with the frame.
    _residual: Array = attrs.field(repr=False)
    _overlap: Array = attrs.field(repr=False)
    _residual_norm: float = attrs.field(repr=False)
    _owns_residual: bool = attrs.field(repr=False)

    def combine(self, inside: Array, outside: float, *, last: bool = False) -> Array:
        """Return the long vector with these coordinates and this orthogonal length.

        The orthogonal part points as that of the split vector does. If that
        has none, some direction orthogonal to the frame is taken. ``last``
        promises that this object is not used again, which saves a vector.
        """
        frame = self._frame
        inside = vector("inside", inside, len(frame))
        if outside == 0:
            return frame.expand(inside)
        if self._residual_norm == 0:
            return frame.expand_outside(inside, outside)
        coordinates = inside - outside * (self._overlap / self._residual_norm)
        factor = outside / self._residual_norm
        if not 1e-290 < abs(factor) < 1e290:
            return frame.expand(
                coordinates, self._residual / self._residual_norm, outside, True
            )
        return frame.expand(
            coordinates, self._residual, factor, last and self._owns_residual
        )
