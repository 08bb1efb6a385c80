"""Orthogonalization of new vectors against a frame, with rank detection.

Given a frame Q and new vectors, the columns of X, the result is an extended frame Q and
the coordinates C for which ``X = Q C``. The vectors are copied into the rows of a buffer
that follow the frame's own. These *pending rows* are the columns of P, and throughout::

    X = Q @ coordinates + P @ weights,        overlap = Q'P,        gram = P'P.

Three steps are repeated until no row is pending.

1. Deflate: drop each pending row whose component orthogonal to Q is rounding error.
2. Accept: add to the frame the leading rows that are nearly orthogonal to Q and to each
   other. They stay as they are, and the frame's small ``transform`` completes their
   orthogonalization by a Cholesky factor.
3. Sweep: in one pass over the n-vectors, subtract from the other rows their projection
   onto Q, and rotate them by the eigenvectors of their scaled Gram matrix.

This is block Gram-Schmidt, in which a sweep needs only one reduction over the MPI ranks.
The rotation is SVQB, of A. Stathopoulos and K. Wu, "A block orthogonalization procedure
with constant synchronization requirements", SIAM J. Sci. Comput. 23 (2002).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from trsub._checks import Array, not_finite
from trsub._floats import column_scales, power_of_two
from trsub.basis.frames import Frame
from trsub.space import Rows, Vector

# A pending row is dropped if its component orthogonal to the frame contributes at most
# this number of machine epsilons of its length to every vector of X.
_NEGLIGIBLE_EPSILONS = 4
# The squared length of that component is a difference of Gram entries. Its rounding error
# is taken to be this number of machine epsilons of the row's squared length.
_GRAM_ERROR_EPSILONS = 450
# A row is accepted if its squared cosines with the frame and the earlier pending rows sum
# to at most this. The limit keeps the frame's rows well conditioned.
_MAX_SQUARED_COSINES = 0.0025
# An empty frame accepts all rows at once if, scaled to length 1, they have a Gram matrix
# with no eigenvalue below this.
_MIN_GRAM_EIGENVALUE = 0.05
# A Gram matrix resolves half of the digits, so at most three sweeps have been needed.
_MAX_SWEEPS = 12


class BlockGramSchmidt:
    """Extends a frame by the pending rows of a buffer, which it overwrites.

    First call :meth:`measure` or :meth:`load`, and then :meth:`finish`. ``weights`` has
    a row for each pending row, and a column for each vector of X.
    """

    def __init__(self, buffer: Rows, frame: Frame, weights: Array) -> None:
        self._buffer, self._space = buffer, frame.space
        self._frame = frame
        self._weights = weights
        self._coordinates = np.zeros((len(frame), weights.shape[1]))

    @property
    def _pending(self) -> slice:
        return slice(len(self._frame), len(self._frame) + len(self._weights))

    def _row(self, index: int) -> Vector:
        return self._buffer.data[len(self._frame) + index, :]

    @np.errstate(all="ignore")
    def measure(self) -> None:
        """Compute ``overlap`` and ``gram`` for the rows that are in the buffer."""
        self._set_products(self._space.row_products(self._buffer, self._pending))

    @np.errstate(all="ignore")
    def load(self, groups: Sequence[Any]) -> None:
        """Copy the rows of some matrices to the pending rows, and measure those."""
        self._set_products(self._space.load_rows(self._buffer, self._pending, groups))

    @np.errstate(all="ignore")
    def _load_combinations(self, combinations: Array, source: Any) -> None:
        """Set the pending rows to ``combinations @ source``, and measure those."""
        products = self._space.mix_rows(self._buffer, self._pending, combinations, source)
        self._set_products(products)

    def _set_products(self, products: Array) -> None:
        k = len(self._frame)
        self._overlap = self._frame.transform @ products[:, :k].T
        self._gram = products[:, k:]

    def needs_no_writes(self) -> bool:
        """Tell whether :meth:`finish` would accept all pending rows as they are."""
        if self._has_extreme_length().any():
            return False
        return self._count_acceptable() == len(self._weights)

    def normalize(self, names: Sequence[str]) -> Array:
        """Scale the vectors of X against overflow and underflow, and return the scales.

        The coordinates from :meth:`finish` must be multiplied by these scales. If a
        vector is not finite, the error message calls it by its entry in ``names``.
        """
        if extreme := np.flatnonzero(self._has_extreme_length()).tolist():
            self._scale_rows(extreme, names)
        scales = column_scales(self._weights)
        self._weights = self._weights / scales
        return scales

    def _scale_rows(self, extreme: list[int], names: Sequence[str]) -> None:
        """Divide the rows with these indices by powers of two near their max norms."""
        maxima = self._space.max_norms(*map(self._row, extreme))
        scales = np.ones(len(self._weights))
        for i, largest in zip(extreme, maxima, strict=True):
            if not np.isfinite(largest):
                raise not_finite(names[i])
            if largest > 0:
                scales[i] = power_of_two(np.array(largest))
                row = self._space.divide(self._row(i), scales[i])
                self._buffer.put(len(self._frame) + i, row)
            else:
                scales[i] = 0.0
        self._weights = self._weights * scales[:, None]
        if any(maxima):
            self.measure()

    def finish(self) -> tuple[Frame, Array]:
        """Return the extended frame Q, and the coordinates C for which ``X = Q C``."""
        squared_lengths = ((self._gram @ self._weights) * self._weights).sum(axis=0)
        lengths = np.sqrt(np.abs(squared_lengths))
        tolerances = _NEGLIGIBLE_EPSILONS * self._space.epsilon() * lengths
        for _ in range(_MAX_SWEEPS):
            self._deflate(tolerances)
            if count := self._count_acceptable():
                self._accept(count)
                self._deflate(tolerances)
            if len(self._weights) == 0:
                return self._frame, self._coordinates
            self._sweep()
        raise np.linalg.LinAlgError(
            f"The stored vectors were not orthogonal after {_MAX_SWEEPS} sweeps; "
            "check that no other thread or process writes to them."
        )

    def _has_extreme_length(self) -> Array:
        """Tell for each pending row whether its squared length is not safe to use."""
        squared_lengths = self._gram.diagonal()
        low, high = self._space.library.safe_squares
        return np.asarray(~((low < squared_lengths) & (squared_lengths < high)))

    def _deflate(self, tolerances: Array) -> None:
        """Drop the rows that are in the span of the frame, to within rounding error.

        Dropping a row may change each vector of X by its entry in ``tolerances``.
        """
        if len(self._weights) == 0:
            return
        squared_lengths = self._gram.diagonal()
        outside_squared = np.abs(squared_lengths - (self._overlap**2).sum(axis=0))
        error = _GRAM_ERROR_EPSILONS * self._space.epsilon() * squared_lengths
        outside_bound = np.sqrt(outside_squared + error)
        needed = (outside_bound[:, None] * np.abs(self._weights) > tolerances).any(axis=1)
        if needed.all():
            return
        self._coordinates += self._overlap[:, ~needed] @ self._weights[~needed]
        kept = np.flatnonzero(needed)
        for new, old in enumerate(kept.tolist()):
            if new != old:
                self._buffer.put(len(self._frame) + new, self._row(old))
        self._weights = self._weights[kept]
        self._overlap = self._overlap[:, kept]
        self._gram = self._gram[np.ix_(kept, kept)]

    def _count_acceptable(self) -> int:
        """Return the number of leading pending rows that are nearly orthogonal."""
        if len(self._weights) == 0:
            return 0
        lengths = np.sqrt(self._gram.diagonal())
        squared_cosines = ((self._overlap / lengths) ** 2).sum(axis=0)
        if len(lengths) > 1:
            cosines = self._gram / lengths / lengths[:, None]
            frame_is_empty = len(self._frame) == 0
            if frame_is_empty and np.linalg.eigvalsh(cosines)[0] >= _MIN_GRAM_EIGENVALUE:
                return len(lengths)
            squared_cosines += (np.tril(cosines, -1) ** 2).sum(axis=1)
        needs_sweep = squared_cosines > _MAX_SQUARED_COSINES
        return int(needs_sweep.argmax()) if needs_sweep.any() else len(lengths)

    def _accept(self, count: int) -> None:
        """Move the first ``count`` pending rows into the frame, without writing to them.

        Let A be those columns of P, and ``L L'`` the Gram matrix of ``A - QQ'A``. The
        new columns of Q are ``(A - QQ'A) @ inv(L)'``.
        """
        old, k = self._frame, len(self._frame)
        overlap = self._overlap[:, :count]
        projected_gram = self._gram[:count] - overlap.T @ self._overlap  # A'(I - QQ')P
        lengths = np.sqrt(projected_gram.diagonal())
        if count == 1:
            inverse_factor = 1 / lengths[None]
        else:
            cosines = projected_gram[:, :count] / lengths / lengths[:, None]
            inverse_factor = np.linalg.inv(np.linalg.cholesky(cosines)) / lengths
        transform = np.zeros((k + count, k + count))
        transform[:k, :k] = old.transform
        transform[k:, :k] = -inverse_factor @ overlap.T @ old.transform
        transform[k:, k:] = inverse_factor
        self._frame = Frame(self._buffer.data[: k + count, :], transform, self._space)

        new_overlap = np.concatenate([self._overlap, inverse_factor @ projected_gram])
        coordinates = new_overlap[:, :count] @ self._weights[:count]
        coordinates[:k] += self._coordinates
        self._coordinates = coordinates
        self._overlap = new_overlap[:, count:]
        self._weights = self._weights[count:]
        self._gram = self._gram[count:, count:]

    def _sweep(self) -> None:
        """Replace P by ``(P - QQ'P) @ inv(D) @ V``, in one pass over the n-vectors.

        The diagonal D holds the lengths of the pending rows, and V the eigenvectors of
        the Gram matrix of ``(P - QQ'P) @ inv(D)``, by decreasing eigenvalue. The weights
        are multiplied by ``V'D``. That inverts no ill-conditioned matrix, so X keeps
        its full accuracy even if its columns are nearly dependent.
        """
        lengths = np.sqrt(self._gram.diagonal())
        rotation = np.ones((1, 1))  # V'
        if len(lengths) > 1:
            projected_gram = self._gram - self._overlap.T @ self._overlap
            scaled_gram = projected_gram / lengths / lengths[:, None]
            rotation = np.linalg.eigh(scaled_gram)[1].T[::-1]
        of_pending_rows = rotation / lengths
        of_frame_rows = -of_pending_rows @ self._overlap.T @ self._frame.transform
        combinations = np.concatenate([of_frame_rows, of_pending_rows], axis=1)
        self._coordinates += self._overlap @ self._weights
        self._weights = (rotation * lengths) @ self._weights
        source = self._buffer.data[: combinations.shape[1], :]
        self._load_combinations(combinations, source)
