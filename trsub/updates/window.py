"""The quasi-Newton recursion over the latest pairs, in coordinates.

The *window* is the sequence of the latest pairs (s, y), at most ``memory`` of them. When
it is full, a new pair displaces the oldest. Each vector is given by its k coordinates in
an orthonormal basis Q that spans all of them. Whenever the window changes, a gamma rule
chooses gamma, and the recursion is run from the start on k-by-k matrices::

    B = gamma*I
    for each pair, oldest first:
        if formula.admits(B, s, y):
            B = B + formula.correction(B, s, y, earlier steps)

The pairs that were admitted are *in use*. The *core* is the final ``B - gamma*I``, so
that the n-by-n matrix is ``gamma*I + Q @ core @ Q'``.

This gives the matrices of R. H. Byrd, J. Nocedal and R. B. Schnabel, "Representations
of quasi-Newton matrices and their use in limited memory methods", Math. Program. 63
(1994), but never inverts their middle matrix, which may be nearly singular.
"""

import math
from typing import ClassVar, Protocol

import attrs
import numpy as np

from trsub._checks import Array
from trsub._floats import column_lengths, length, padded, power_of_two
from trsub.updates.gamma import FixedGamma, GammaRule

# A new pair that is not in use is still stored if ||Bs - y|| is below this fraction of
# ||y||. The gamma that was chosen from the pair may already satisfy its secant equation,
# and then it needs no correction.
_SECANT_TOLERANCE = 1e-6
# A change of B outside the span of the pairs counts as rounding error if it is at most
# this fraction of the largest entry of B.
_OUTSIDE_SPAN_TOLERANCE = 1e-10


def _contiguous(matrix: Array) -> Array:
    return np.ascontiguousarray(matrix)


class OutsideSpan(ValueError):
    """A correction changes B outside the span of the pairs, where B must be gamma*I."""


class UpdateFormula(Protocol):
    """A quasi-Newton update; ``CompactQuasiNewton`` documents the arguments."""

    needs_positive_gamma: ClassVar[bool]

    def admits(self, B: Array, s: Array, y: Array) -> bool:
        """Tell whether the update of B by the pair (s, y) is well defined."""

    def correction(self, B: Array, s: Array, y: Array, earlier: Array) -> Array:
        """Return the matrix that the update by the pair (s, y) adds to B."""


@attrs.frozen(eq=False)
class Window:
    """The stored pairs and the matrix ``gamma*I + core`` that they give, in coordinates.

    The arrays are made C-contiguous, because BLAS rounds differently on other layouts.
    """

    #: The steps and the changes of the gradient, as columns, oldest first.
    S: Array = attrs.field(converter=_contiguous)
    Y: Array = attrs.field(converter=_contiguous)
    gamma: float
    core: Array = attrs.field(converter=_contiguous)
    #: The indices of the columns whose corrections are in ``core``.
    in_use: tuple[int, ...]

    @classmethod
    def empty(cls, gamma: float, k: int = 0) -> "Window":
        """Return the window without pairs, whose matrix is the k-by-k ``gamma*I``."""
        return cls(np.empty((k, 0)), np.empty((k, 0)), gamma, np.zeros((k, k)), ())

    def __len__(self) -> int:
        return int(self.S.shape[1])

    def padded(self, k: int) -> "Window":
        """Return the same pairs and matrix in a basis extended to k vectors."""
        old = len(self.core)
        if k == old:
            return self
        core = np.zeros((k, k))
        core[:old, :old] = self.core
        return Window(padded(self.S, k), padded(self.Y, k), self.gamma, core, self.in_use)

    def times(self, v: Array) -> Array:
        """Return the coordinates of Bv, given those of v."""
        return self.gamma * v + self.core @ v


@attrs.frozen
class Recursion:
    """A formula, a gamma rule and a memory, which define B for any given pairs."""

    formula: UpdateFormula
    rule: GammaRule
    memory: int
    #: The number of variables.
    dimension: int

    def try_update(self, window: Window, s: Array, y: Array) -> Window | None:
        """Return the window with (s, y) as its newest pair, or None if that is skipped.

        The formula must admit the pair both for the present B and in the recursion over
        the new window, unless the new B satisfies ``Bs = y`` without its correction.
        """
        s_norm, y_norm = length(s), length(y)
        if s_norm == 0:
            return None
        ratio_is_representable = y_norm == 0 or 0 < y_norm / s_norm < math.inf
        if not ratio_is_representable:
            return None
        # Until a rule has seen a pair, gamma is arbitrary, so B cannot test the pair.
        if len(window) or isinstance(self.rule, FixedGamma):
            B = window.core + window.gamma * np.eye(len(s))
            scale = power_of_two(np.maximum(np.abs(B).max(), y_norm / s_norm))
            if not self.formula.admits(B / scale, s / s_norm, y / s_norm / scale):
                return None
        oldest_kept = max(len(window) + 1 - self.memory, 0)
        S = np.concatenate([window.S[:, oldest_kept:], s[:, None]], axis=1)
        Y = np.concatenate([window.Y[:, oldest_kept:], y[:, None]], axis=1)
        new = self.assemble(S, Y, window.gamma)
        is_in_use = len(new) - 1 in new.in_use
        if is_in_use or length(new.times(s) - y) < _SECANT_TOLERANCE * y_norm:
            return new
        return None

    def assemble(self, S: Array, Y: Array, present_gamma: float) -> Window:
        """Return the window that the recursion gives for exactly the pairs in S and Y.

        ``present_gamma`` is used if there are no pairs, or if the rule returns None.
        """
        if S.shape[1] == 0:
            return Window.empty(present_gamma, len(S))
        gamma, left_out = self._choose_gamma(S, Y, present_gamma)

        # The formula is given steps of length 1, and B and y divided by a common scale,
        # so that it sees numbers of order 1 whatever the units of the problem.
        step_lengths = column_lengths(S)
        steps, changes = S / step_lengths, Y / step_lengths
        scale = float(power_of_two(column_lengths(changes).max(initial=abs(gamma))))
        changes /= scale
        k = len(S)
        if k < self.dimension and not _is_built_in(self.formula.correction):
            # One more coordinate stands for all directions outside the basis. It reveals
            # a user's correction that changes B there.
            steps, changes = padded(steps, k + 1), padded(changes, k + 1)

        B0 = (gamma / scale) * np.eye(len(steps))
        B = B0
        in_use: list[int] = []
        for j in range(left_out, S.shape[1]):
            s, y = steps[:, j], changes[:, j]
            if self.formula.admits(B, s, y):
                B = B + self.formula.correction(B, s, y, steps[:, in_use])
                in_use.append(j)
        with np.errstate(over="ignore"):
            core = ((B + B.T) / 2 - B0)[:k, :k] * scale

        if not np.isfinite(core).all():
            raise ValueError(
                f"{type(self.formula).__name__}.correction gave NaN or inf for these "
                "s and y; admits must refuse the pairs that have no finite update."
            )
        if len(B) > k:
            change_outside = np.abs(B[k] - B0[k]).max()
            if change_outside > _OUTSIDE_SPAN_TOLERANCE * np.abs(B).max():
                raise OutsideSpan(
                    f"{type(self.formula).__name__}.correction changes B outside the "
                    "span of the pairs, where a compact operator is gamma*I. Build it "
                    "from s, y, B @ s and earlier; to scale all of B, write a GammaRule."
                )
        return Window(S, Y, gamma, core, tuple(in_use))

    def _choose_gamma(
        self, S: Array, Y: Array, present_gamma: float
    ) -> tuple[float, int]:
        """Return the rule's gamma, checked, and the number of old pairs to leave out."""
        chosen, left_out = self.rule.choose(S.copy(), Y.copy())
        gamma = present_gamma if chosen is None else float(chosen)
        if not math.isfinite(gamma):
            raise ValueError(
                f"The gamma rule {self.rule!r} chose {gamma}; it must return a finite "
                "number, or None to keep the present one."
            )
        if gamma <= 0 and self.formula.needs_positive_gamma:
            raise ValueError(
                f"The gamma rule {self.rule!r} chose {gamma}, but "
                f"{type(self.formula).__name__} needs a positive gamma; let the rule "
                "return None to keep the present one."
            )
        return gamma, left_out


def _is_built_in(method: object) -> bool:
    """Tell whether a method is defined by this package, rather than by a user."""
    return str(getattr(method, "__module__", "")).startswith("trsub.")
