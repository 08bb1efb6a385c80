"""The state of a compact operator, and the computations on that state.

An *engine* holds an orthonormal *basis* Q, gamma, and the k-by-k *core* of equation (6)
of the paper (see ``trsub.operators``)::

    B = gamma*I + Q @ core @ Q'.

The decomposition ``core = U @ diag(offsets) @ U'`` gives that of B, as in (7). The
eigenvalues are ``offsets + gamma`` for the columns of QU, and gamma for all vectors that
are orthogonal to Q.

The engine is separate from the operator because users subclass the operators. Any
attribute or method that the package added to those classes could clash with a user's.
"""

import bisect
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from trsub._checks import EPS, Array
from trsub._floats import column_lengths, symmetric_eigenpairs
from trsub.basis import Basis, Frame
from trsub.operators.spectrum import Spectrum
from trsub.space import Library, Space, Vector
from trsub.updates.gamma import GammaRule
from trsub.updates.pairs import MIN_COSINE
from trsub.updates.window import (
    Recursion,
    UpdateFormula,
    Window,
    interleaved,
    row_lengths,
)

# R M R' is computed in extended precision up to this order of M. Beyond it, that would be
# slow, because BLAS has no extended precision.
_MAX_EXTENDED_PRECISION_ORDER = 200
# An eigenvalue of the core counts as zero if it is at most this fraction of the larger of
# ||core|| and |gamma|. Its eigenvector is a direction in which no pair changes B.
_ZERO_OFFSET_FRACTION = 8 * EPS
# A cosine between s and y below this number of machine epsilons is rounding error.
_ZERO_COSINE_EPSILONS = 4
# The basis has room for at least this number of rows beyond the 2*memory + 1 that it
# needs. Each compression is a pass over all rows, and spare rows make it rare.
_MIN_SPARE_ROWS = 6


class QuasiNewtonType(UpdateFormula, Protocol):
    """What an engine needs from its quasi-Newton operator.

    The operator is passed to each method, since storing it would make a reference cycle.
    """

    @property
    def gamma_rule(self) -> GammaRule:
        """The rule that chooses gamma."""


class Engine:
    """The matrix ``B = gamma*I + Q @ core @ Q'``, where Q is ``basis.frame``."""

    _spectrum: Spectrum | None

    def __init__(self, basis: Basis, gamma: float, core: Array) -> None:
        self.basis = basis
        self._set_matrix(gamma, core)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The NumPy dtype that has the precision of the n-vectors."""
        return np.dtype(float if self.basis.space.epsilon() == EPS else np.float32)

    @property
    def initial_gamma(self) -> float:
        """The operator's attribute ``gamma``."""
        return self.gamma

    def apply(self, v: Vector) -> Vector:
        """Return Bv for a flat vector v."""
        frame = self.basis.frame.adapted_to(v)
        return frame.expand(self.core @ frame.coordinates(v), v, self.gamma)

    def spectrum(self) -> Spectrum:
        """Return the eigendecomposition of B, which is cached until B changes."""
        if self._spectrum is None:
            offsets, directions = self._eigenpairs()
            values = offsets + self.gamma
            values.setflags(write=False)
            self._spectrum = Spectrum(values, self.gamma, self.basis.view(directions))
        return self._spectrum

    def dense(self) -> Array:
        """Return the n-by-n array."""
        space, frame = self.basis.space, self.basis.frame
        Q_transposed = space.upload(frame.transform) @ frame.rows
        # Half of the product plus its transpose is exactly symmetric.
        dense: Array = Q_transposed.T @ space.upload(self.core / 2) @ Q_transposed
        dense += space.library.copy(dense.T)
        if space.library.is_numpy:
            dense.flat[:: space.n + 1] += self.gamma
        else:
            dense += space.upload(np.diag(np.full(space.n, self.gamma)))
        return dense

    def move_to(self, B: Any, library: Library, epsilon: float | None) -> None:
        """Move the n-vectors of this engine, which is B's, to an array library.

        ``epsilon`` is the precision to which the basis is orthonormal, by default that
        of its present library. If the new library has another precision, the basis is
        orthogonalized again.
        """
        old = self.basis.space.library
        epsilon = epsilon or old.epsilon
        if library != old or epsilon != old.epsilon:
            self.basis, change = self.basis.moved(library, epsilon)
            self._spectrum = None
            if change is not None:
                self._change_coordinates(B, change)

    def replace_rows(self, rows: Any) -> None:
        """Replace the frame's rows by their images under one orthogonal map."""
        frame = Frame(rows, self.basis.frame.transform, self.basis.space)
        self.basis, self._spectrum = Basis.of(frame, self.basis.capacity), None

    def record(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the state as a header of plain values and arrays, to save or pickle."""
        frame = self.basis.frame
        header = {"dimension": frame.space.dimension, "gamma": self.gamma}
        return header, {
            "rows": frame.rows,
            "transform": frame.transform,
            "core": self.core,
        }

    def _set_matrix(self, gamma: float, core: Array) -> None:
        self.gamma, self.core = gamma, core
        self._spectrum = None

    def _change_coordinates(self, B: Any, change: Array) -> None:
        """Convert the state to a basis in which coordinates c become ``change @ c``."""
        self._set_matrix(self.gamma, congruence(change, self.core))

    def _eigenpairs(self) -> tuple[Array, Array]:
        """Return the core's eigenvalues and eigenvectors: Lambda_hat and U."""
        return symmetric_eigenpairs(self.core)


class PairEngine(Engine):
    """The engine of a quasi-Newton operator.

    The basis spans the steps and the changes of the gradient. It is extended for each new
    pair, and compressed when it is nearly full, to remove the directions that only
    dropped pairs needed.

    Attributes
    ----------
    window : Window
        The coordinates of the latest pairs, at most ``memory`` of them, with the gamma
        and the core that the recursion over those pairs gives. They differ from the
        engine's own if the rule has chosen a complement gamma.
    given_rule : GammaRule or None
        The gamma rule, or None for the ``default_gamma`` of the operator's class.
    """

    def __init__(
        self, frame: Frame, window: Window, memory: int, given_rule: GammaRule | None
    ) -> None:
        self.window, self.memory, self.given_rule = window, memory, given_rule
        super().__init__(self._basis_with_spare_rows(frame), *window.matrix())

    @property
    def initial_gamma(self) -> float:
        """The gamma from which the recursion starts."""
        return self.window.gamma

    def recursion(self, B: QuasiNewtonType) -> Recursion:
        """Return the recursion that B's formula, gamma rule and memory define."""
        space = self.basis.space
        precision = space.library.epsilon
        return Recursion(B, B.gamma_rule, self.memory, space.dimension, precision)

    def pair_vectors(self, chosen: list[int]) -> tuple[Any, Any]:
        """Return the steps and changes with these indices, as rows of new arrays."""
        frame, window = self.basis.frame, self.window
        return frame.vectors(window.S[:, chosen]), frame.vectors(window.Y[:, chosen])

    def emptied(self, space: Space, gamma: float) -> "PairEngine":
        """Return an engine with the same settings, and no pairs."""
        frame, window = Frame.empty(space), Window.empty(gamma)
        return PairEngine(frame, window, self.memory, self.given_rule)

    def update(self, B: QuasiNewtonType, s: Vector, y: Vector) -> bool:
        """Update with a pair, and tell whether it was stored. If not, B is unchanged."""
        frame, pair = self.basis.extended_by_pair(s, y)
        window = self.recursion(B).try_update(self.window, self._denoised(pair))
        if window is not None:
            self._accept(frame, window)
        return window is not None

    def update_with_rows(self, B: QuasiNewtonType, S_rows: Any, Y_rows: Any) -> None:
        """Update with each pair in turn, after orthogonalizing them all as one block."""
        frame, vectors = self._extended(S_rows, Y_rows)
        window, recursion = self.window, self.recursion(B)
        for j in range(0, len(vectors), 2):
            window = recursion.try_update(window, vectors[j : j + 2]) or window
        if window is not self.window:
            self._accept(frame, window)

    def fill(self, B: QuasiNewtonType, S_rows: Any, Y_rows: Any) -> None:
        """Give an empty engine exactly these pairs, whether B admits them or not."""
        frame, vectors = self._extended(S_rows, Y_rows)
        self._set_window(frame, self.recursion(B).assemble(vectors, self.window.gamma))

    def record(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the header and the arrays, including the window and the memory."""
        header, arrays = super().record()
        header |= {"memory": self.memory, "in_use": list(self.window.in_use)}
        if self.window.complement is not None:
            header["recursion_gamma"] = self.window.gamma
            arrays["recursion_core"] = self.window.core
        return header, arrays | {"S": self.window.S, "Y": self.window.Y}

    def _basis_with_spare_rows(self, frame: Frame) -> Basis:
        pairs = min(self.memory, frame.space.dimension)
        spare_rows = max(_MIN_SPARE_ROWS, pairs // 2)
        return Basis.of(frame, 2 * pairs + 1 + spare_rows)

    def _extended(self, S_rows: Any, Y_rows: Any) -> tuple[Frame, Array]:
        """Return the frame extended by some pairs, and their rows s, y, s, y, ..."""
        frame, columns = self.basis.extended([("S", S_rows), ("Y", Y_rows)])
        return frame, self._denoised(interleaved(*np.split(columns, 2, axis=1)))

    def _denoised(self, vectors: Array) -> Array:
        """Make y orthogonal to s, in place, wherever s'y is only rounding error.

        In single precision that error exceeds MIN_COSINE, and would otherwise be taken
        for curvature.
        """
        cosine_error = _ZERO_COSINE_EPSILONS * self.basis.space.library.epsilon
        if cosine_error < MIN_COSINE:
            return vectors
        S, Y = vectors[::2].T, vectors[1::2].T
        lengths = column_lengths(S)
        unit_steps = S / np.where(lengths > 0, lengths, 1.0)
        y_along_s = (unit_steps * Y).sum(axis=0)
        is_rounding_error = np.abs(y_along_s) < cosine_error * column_lengths(Y)
        Y -= unit_steps * (y_along_s * is_rounding_error)
        return vectors

    def _accept(self, frame: Frame, window: Window) -> None:
        """Take the result of an update; compress the basis if it is nearly full."""
        # This also drops the spectrum, which would keep the rows from being overwritten.
        self._set_window(frame, window)
        if len(frame.transform) + 2 > self.basis.capacity:
            change = self.basis.rebuild(window.vectors.T)
            self._set_window(self.basis.frame, window.in_new_basis(change))

    def _set_window(self, frame: Frame, window: Window) -> None:
        self.basis.frame, self.window = frame, window
        self._set_matrix(*window.matrix())

    def _change_coordinates(self, B: QuasiNewtonType, change: Array) -> None:
        # The precision has changed, and with it which pairs the formula admits.
        vectors = self._denoised(self.window.vectors @ change.T)
        self._set_window(
            self.basis.frame, self.recursion(B).assemble(vectors, self.window.gamma)
        )

    def _eigenpairs(self) -> tuple[Array, Array]:
        """Return the eigenpairs of the core whose eigenvalues are not zero.

        The basis spans S, Y and perhaps dropped pairs, which can be more than the range
        of the paper's Psi. The other directions join the complement, where B is gamma*I.
        """
        offsets, directions = symmetric_eigenpairs(self.core)
        if len(offsets) == 0:
            return offsets, directions
        values = offsets.tolist()  # ascending
        zero = _ZERO_OFFSET_FRACTION * max(abs(self.gamma), -values[0], values[-1])
        start, stop = bisect.bisect_left(values, -zero), bisect.bisect(values, zero)
        nonzero = np.array([*range(start), *range(stop, len(values))], np.intp)
        return offsets.take(nonzero), directions.take(nonzero, 1)


def restored_engine(
    header: dict[str, Any], arrays: dict[str, Any], space: Space, rule: GammaRule | None
) -> Engine:
    """Return the engine that :meth:`Engine.record` described; it keeps the arrays."""
    frame = Frame(arrays["rows"], arrays["transform"], space)
    gamma, core = float(header["gamma"]), arrays["core"]
    if "S" not in arrays:
        return Engine(Basis.of(frame), gamma, core)
    # Indexing the range rejects a damaged file that names a pair which does not exist.
    indices = range(arrays["S"].shape[1])
    in_use = tuple(indices[int(j)] for j in header["in_use"])
    vectors = interleaved(arrays["S"], arrays["Y"])
    core = np.ascontiguousarray(core)
    window = Window(vectors, row_lengths(vectors), gamma, core, in_use)
    if "recursion_gamma" in header:
        window.complement = gamma, core
        window.gamma = float(header["recursion_gamma"])
        window.core = np.ascontiguousarray(arrays["recursion_core"])
    return PairEngine(frame, window, int(header["memory"]), rule)


def congruence(R: Array, M: NDArray[Any]) -> Array:
    """Return the symmetric part of R M R'."""
    # The terms of the product cancel if M is the inverse of a nearly singular matrix.
    dtype: Any = np.longdouble if len(M) <= _MAX_EXTENDED_PRECISION_ORDER else np.float64
    R, M = R.astype(dtype), M.astype(dtype)
    with np.errstate(all="ignore"):
        core = np.asarray(R @ ((M + M.T) / 2) @ R.T, dtype=np.float64)
    if not np.isfinite(core).all():
        raise ValueError("Psi @ M @ Psi.T overflows; scale Psi or M down.")
    return core / 2 + core.T / 2
