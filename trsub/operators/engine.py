"""The state of a compact operator, and the work on it.

Users subclass the operators, so these may have no names for the package's own
use. Each keeps an engine instead.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from trsub._checks import EPS, Array
from trsub._floats import column_lengths
from trsub.basis import Basis, Frame
from trsub.operators.spectrum import Spectrum
from trsub.space import Library, Space, Vector
from trsub.updates.gamma import MIN_COSINE, GammaRule
from trsub.updates.window import Recursion, UpdateFormula, Window

# Extended precision has no BLAS, so it is used up to this many columns.
_EXTENDED_COLUMNS = 200
# An eigenvalue this close to gamma belongs to a direction that no pair changes.
_UNCHANGED = 8 * EPS
# A cosine between s and y of so many epsilons is rounding error.
_ORTHOGONAL = 4


class QuasiNewtonType(UpdateFormula, Protocol):
    """An operator as its engine sees it. To keep it would make a reference cycle."""

    @property
    def gamma_rule(self) -> GammaRule:
        """The rule that chooses gamma."""


class Engine:
    """``gamma*I`` plus ``core`` in the coordinates of a basis."""

    _spectrum: Spectrum | None

    def __init__(self, basis: Basis, gamma: float, core: Array) -> None:
        self.basis = basis
        self._set(gamma, core)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The precision of the long vectors, as a type of NumPy."""
        return np.dtype(float if self.basis.space.epsilon() == EPS else np.float32)

    def apply(self, v: Vector) -> Vector:
        """Return the product with a flat vector."""
        frame = self.basis.frame.suited_to(v)
        return frame.expand(self.core @ frame.coordinates(v), v, self.gamma)

    def spectrum(self) -> Spectrum:
        """Return the eigendecomposition, which is kept until the next change."""
        if self._spectrum is None:
            offsets, directions = self._eigenpairs()
            values = offsets + self.gamma
            values.flags.writeable = False
            self._spectrum = Spectrum(values, self.gamma, self.basis.view(directions))
        return self._spectrum

    def dense(self) -> Array:
        """Return the n-by-n array."""
        space, frame = self.basis.space, self.basis.frame
        vectors = space.upload(frame.transform) @ frame.rows
        dense: Array = vectors.T @ space.upload(self.core / 2) @ vectors
        dense += space.library.copy(dense.T)
        if space.library.is_numpy:
            dense.flat[:: space.n + 1] += self.gamma
        else:
            dense += space.upload(np.diag(np.full(space.n, self.gamma)))
        return dense

    def move_to(self, B: Any, library: Library, epsilon: float | None) -> None:
        """Keep the long vectors in this library; so far they are good to ``epsilon``."""
        old = self.basis.space.library
        epsilon = epsilon or old.epsilon
        if library != old or epsilon != old.epsilon:
            self.basis, change = self.basis.moved(library, epsilon)
            self._spectrum = None
            if change is not None:
                self._change_coordinates(B, change)

    def record(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the header and the arrays that files and pickles share."""
        frame = self.basis.frame
        header = {"dimension": frame.space.dimension, "gamma": self.gamma}
        return header, {
            "rows": frame.rows,
            "transform": frame.transform,
            "core": self.core,
        }

    def _set(self, gamma: float, core: Array) -> None:
        self.gamma, self.core = gamma, core
        self._spectrum = None

    def _change_coordinates(self, B: Any, change: Array) -> None:
        self._set(self.gamma, congruent(change, self.core))

    def _eigenpairs(self) -> tuple[Array, Array]:
        """Return the eigenvalues less gamma, and eigenvectors as coordinates."""
        offsets, directions = np.linalg.eigh(self.core)
        return offsets, directions


class PairEngine(Engine):
    """An engine whose gamma and core come from a window of pairs.

    Attributes
    ----------
    given_rule : GammaRule or None
        None stands for the default of the operator's type.
    """

    def __init__(
        self, frame: Frame, window: Window, memory: int, given_rule: GammaRule | None
    ) -> None:
        self.window, self.memory, self.given_rule = window, memory, given_rule
        super().__init__(self._basis_of(frame), window.gamma, window.core)

    def recursion(self, B: QuasiNewtonType) -> Recursion:
        """Return the formula, gamma rule and memory, which work on short coordinates."""
        return Recursion(B, B.gamma_rule, self.memory, self.basis.space.dimension)

    def long_pairs(self, chosen: list[int]) -> tuple[Any, Any]:
        """Return some of the stored pairs, as rows of new arrays."""
        frame, window = self.basis.frame, self.window
        return frame.vectors(window.S[:, chosen]), frame.vectors(window.Y[:, chosen])

    def emptied(self, space: Space, gamma: float) -> "PairEngine":
        """Return an engine with the same settings, and no pairs."""
        frame, window = Frame.empty(space), Window.empty(gamma)
        return PairEngine(frame, window, self.memory, self.given_rule)

    def store(self, B: QuasiNewtonType, **pairs: Any) -> bool:
        """Offer steps and changes, as rows under their arguments' names, in turn."""
        frame, columns = self.basis.extended(list(pairs.items()))
        start = window = self.window.padded(len(frame))
        S, Y = self._short_pairs(columns)
        for s, y in zip(S.T, Y.T, strict=True):
            window = self.recursion(B).offer(window, s, y) or window
        if window is start:
            return False
        self._adopt(frame, window)
        if len(frame) + 2 > self.basis.capacity:
            self._compress(B)
        return True

    def fill(self, B: QuasiNewtonType, S_rows: Any, Y_rows: Any) -> None:
        """Give an empty engine exactly these pairs, whether B admits them or not."""
        self._assemble(B, *self.basis.extended([("S", S_rows), ("Y", Y_rows)]))

    def record(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Add the pairs and the memory."""
        header, arrays = super().record()
        header |= {"memory": self.memory, "in_use": list(self.window.in_use)}
        return header, arrays | {"S": self.window.S, "Y": self.window.Y}

    def _basis_of(self, frame: Frame) -> Basis:
        # Spare rows let dead directions be compressed away in batches.
        pairs = min(self.memory, frame.space.dimension)
        return Basis.of(frame, 2 * pairs + 1 + max(6, pairs // 2))

    def _short_pairs(self, columns: Array) -> tuple[Array, Array]:
        """Split coordinates into S and Y, with s'y = 0 where it is only rounding."""
        m = columns.shape[1] // 2
        S, Y = columns[:, :m], columns[:, m:]
        noise = _ORTHOGONAL * self.basis.space.epsilon()
        if noise < MIN_COSINE:  # formulas and gamma rules allow for that much
            return S, Y
        lengths = column_lengths(S)
        directions = S / np.where(lengths > 0, lengths, 1.0)
        along = (directions * Y).sum(axis=0)
        return S, Y - directions * (along * (np.abs(along) < noise * column_lengths(Y)))

    def _assemble(self, B: QuasiNewtonType, frame: Frame, columns: Array) -> None:
        S, Y = self._short_pairs(columns)
        self._adopt(frame, self.recursion(B).assemble(S, Y, self.gamma))

    def _adopt(self, frame: Frame, window: Window) -> None:
        self.basis.frame, self.window = frame, window
        self._set(window.gamma, window.core)

    def _change_coordinates(self, B: QuasiNewtonType, change: Array) -> None:
        columns = change @ np.hstack([self.window.S, self.window.Y])
        self._assemble(B, self.basis.frame, columns)

    def _compress(self, B: QuasiNewtonType) -> None:
        """Drop the directions that only dropped pairs used."""
        self._spectrum = None  # or the basis would preserve its rows
        columns = self.basis.rebuild(np.hstack([self.window.S, self.window.Y]))
        self._assemble(B, self.basis.frame, columns)

    def _eigenpairs(self) -> tuple[Array, Array]:
        offsets, directions = super()._eigenpairs()
        sizes = np.abs(offsets)
        changed = sizes > _UNCHANGED * sizes.max(initial=abs(self.gamma))
        return offsets[changed], directions[:, changed]


def restored_engine(
    header: dict[str, Any], arrays: dict[str, Any], space: Space, rule: GammaRule | None
) -> Engine:
    """Return the engine of a record, which takes over its arrays."""
    frame = Frame(arrays["rows"], arrays["transform"], space)
    gamma, core = float(header["gamma"]), arrays["core"]
    if "S" not in arrays:
        return Engine(Basis.of(frame), gamma, core)
    places = range(arrays["S"].shape[1])
    in_use = tuple(places[int(j)] for j in header["in_use"])
    window = Window(arrays["S"], arrays["Y"], gamma, core, in_use)
    return PairEngine(frame, window, int(header["memory"]), rule)


def congruent(R: Array, M: NDArray[Any]) -> Array:
    """Return the symmetric part of R M R'."""
    # The product cancels when M is the inverse of a nearly singular matrix.
    wide: Any = np.longdouble if len(M) <= _EXTENDED_COLUMNS else np.float64
    R, M = R.astype(wide), M.astype(wide)
    with np.errstate(all="ignore"):
        core = np.asarray(R @ ((M + M.T) / 2) @ R.T, dtype=np.float64)
    if not np.isfinite(core).all():
        raise ValueError("Psi @ M @ Psi.T overflows; scale Psi or M down.")
    return core / 2 + core.T / 2
