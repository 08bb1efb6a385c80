"""Shifted systems of a compact operator in a weighted norm.

``B + shift*W`` is a diagonal matrix D plus ``Q C Q'``, of rank k. By interlacing it is
positive definite only if all but k entries of D are positive. So the k variables of
least weight are set apart. The others are scaled by the root of D, which leaves the
identity plus a matrix of rank k. In an orthonormal basis for that, one Cholesky factor
of order 2k decides definiteness and solves, even where D itself is singular.
"""

import numpy as np
import scipy.linalg

from trsub._checks import EPS, Array
from trsub.basis import Basis
from trsub.operators.spectrum import operator_size
from trsub.solvers.fill import Indices
from trsub.solvers.krylov.lanczos import Product
from trsub.solvers.operand import Operand
from trsub.solvers.shifted_systems import ShiftedSystems
from trsub.space import Ranks

_PRECISION = 8 * EPS
# If D spans more than this, a solve is refined once.
_GRADED = 1e4


class LowRankSystems(ShiftedSystems):
    """The systems of ``W^-1/2 B W^-1/2`` over ``unit``, in O(nk²) time for each shift.

    As without weights, the stored eigenvalues err relative to the largest, but
    gamma is exact.
    """

    mixing_error = 64 * EPS

    def __init__(self, B: Operand, weights: Array, unit: float) -> None:
        spectrum, ranks = B.spectrum(), B.ranks
        self._ranks, self._weights, self._roots = ranks, weights, np.sqrt(weights)
        k = len(spectrum.values)
        self._dimension = k + spectrum.gamma_multiplicity
        self._gamma, self._size = spectrum.gamma / unit, operator_size(spectrum) / unit
        self._offsets = spectrum.values / unit - self._gamma
        self._vectors, self._scaled = np.empty((2, k, B.n))
        for vector, coordinates in zip(self._vectors, np.eye(k), strict=True):
            vector[:] = spectrum.from_eigenbasis(coordinates)
        self._apart, self._slots, following = _least(weights, k, ranks)
        self._corner = self._gathered(self._vectors)
        self._sizes = np.full(B.n, abs(self._gamma) + _PRECISION * self._size)
        self._sizes[self._apart] += self._size * (self._corner**2).sum(0)[self._slots]
        least, most = 1 / ranks.largest(1 / weights), ranks.largest(weights)
        lowest, highest = spectrum.min / unit, spectrum.max / unit
        below, above = sorted([lowest / least, lowest / most])
        if self._gamma < 0 and k < self._dimension:
            above = min(above, self._gamma / following)
        self.lowest = (below, above)
        self.highest = max(highest / least, highest / most)
        self.largest_error = 3 * _PRECISION * self._size / least

    def _gathered(self, rows: Array) -> Array:
        """Return the entries of the variables that are set apart, from all ranks."""
        entries = np.zeros((*rows.shape[:-1], len(self._offsets)))
        entries[..., self._slots] = rows[..., self._apart]
        return self._ranks.sum(entries)

    def error(self, x: Array, shift: float) -> float:
        """Return x'Ex."""
        p = x / self._roots
        inside = self._ranks.sum(self._vectors @ p)
        diagonal = self._ranks.dot(p, (self._sizes + shift * self._weights) * p)
        return _PRECISION * (diagonal + self._size * float(inside @ inside))

    def factor(self, shift: float, margin: int = 0) -> Product | None:
        """Factor ``B + shift*W``."""
        ranks, shifts = self._ranks, shift * self._weights
        diagonal = self._gamma + shifts + margin * _PRECISION * (self._sizes + shifts)
        offsets = self._offsets + margin * _PRECISION * self._size
        solve = self._elimination(diagonal, offsets)
        if solve is None:
            return None
        sizes = np.abs(diagonal)
        is_graded = ranks.total(float((sizes < ranks.largest(sizes) / _GRADED).any()))

        def refined(v: Array) -> Array:
            v = self._roots * v
            p = solve(v)
            if is_graded:
                inside = offsets * ranks.sum(self._vectors @ p)
                p += solve(v - diagonal * p - inside @ self._vectors)
            return self._roots * p

        return refined

    def _elimination(self, diagonal: Array, offsets: Array) -> Product | None:
        """Return the solve with ``D + Q C Q'``, if that is positive definite."""
        ranks, k = self._ranks, len(offsets)
        rest = diagonal.copy()
        rest[self._apart] = np.inf
        if ranks.total(float(rest.min(initial=np.inf) <= 0)):
            return None
        scale = 1 / np.sqrt(rest)
        if k == 0:
            return lambda v: v / diagonal
        rows = np.multiply(self._vectors, scale, out=self._scaled)
        basis = Basis(len(scale), ranks, self._dimension)
        frame, coordinates = basis.borrowed(rows) or basis.extended([("B", rows)])
        # Singular vectors keep the large directions out of the small ones.
        rotation = np.linalg.svd(coordinates)[0]
        columns = np.vstack([self._corner.T, rotation.T @ coordinates])
        small = np.diag(np.append(self._gathered(diagonal), np.ones(len(frame))))
        try:
            found = scipy.linalg.cho_factor(small + (columns * offsets) @ columns.T)
        except np.linalg.LinAlgError:
            return None

        def solve(v: Array) -> Array:
            parts = frame.split(scale * v, "v")
            short = np.append(self._gathered(v), parts.inside @ rotation)
            short = scipy.linalg.cho_solve(found, short, check_finite=False)
            p = scale * parts.combine(rotation @ short[k:], parts.outside, last=True)
            p[self._apart] = short[self._slots]
            return p

        return solve


def _least(weights: Array, k: int, ranks: Ranks) -> tuple[Indices, Indices, float]:
    """Find the k least weights of all ranks.

    Return the indices of this rank's, their places among the k, and the next weight.
    """
    count = min(k + 1, len(weights))
    own = np.argpartition(weights, count - 1)[:count] if count else np.arange(0)
    offered = np.full(k + 1, np.inf)
    offered[:count] = weights[own]
    table = ranks.gather(offered).ravel()
    order = np.argsort(table, kind="stable")
    owners, positions = np.divmod(order[:k], k + 1)
    slots = np.flatnonzero(owners == ranks.rank)
    return own[positions[slots]], slots, float(table[order[k]])
