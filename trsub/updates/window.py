"""The quasi-Newton recursion over a sliding window, on short coordinates.

It gives the matrices of R. H. Byrd, J. Nocedal and R. B. Schnabel, "Representations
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

# A pair that a new gamma matches this well needs no correction of its own.
_ABSORBED = 1e-6
# Outside the pairs' span, a correction may leave this share of B as rounding error.
_LEAK = 1e-10


def _contiguous(matrix: Array) -> Array:
    return np.ascontiguousarray(matrix)


class OutsideSpan(ValueError):
    """A type's correction is not of a kind that a compact operator can hold."""


class UpdateFormula(Protocol):
    """The two hooks of a quasi-Newton type."""

    needs_positive_gamma: ClassVar[bool]

    def admits(self, B: Array, s: Array, y: Array) -> bool:
        """Tell whether the update is well defined."""

    def correction(self, B: Array, s: Array, y: Array, earlier: Array) -> Array:
        """Return what the update adds to B."""


@attrs.frozen(eq=False)
class Window:
    """The stored pairs as columns of coordinates, and the matrix that they give."""

    # One memory layout, because BLAS rounds differently on others.
    S: Array = attrs.field(converter=_contiguous)
    Y: Array = attrs.field(converter=_contiguous)
    gamma: float
    core: Array = attrs.field(converter=_contiguous)  # B - gamma*I
    in_use: tuple[int, ...]

    @classmethod
    def empty(cls, gamma: float, k: int = 0) -> "Window":
        """Return ``gamma*I`` in k coordinates."""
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
        """Return B v in coordinates."""
        return self.gamma * v + self.core @ v


@attrs.frozen
class Recursion:
    """A formula, a gamma rule and a memory: all that defines B, given the pairs."""

    formula: UpdateFormula
    rule: GammaRule
    memory: int
    #: The number of variables.
    dimension: int

    def offer(self, window: Window, s: Array, y: Array) -> Window | None:
        """Return the window with one more pair, or None if the pair is skipped."""
        step, change = length(s), length(y)
        if step == 0 or not (change == 0 or 0 < change / step < math.inf):
            return None
        # Before its first pair, an automatic gamma is a placeholder.
        if len(window) or isinstance(self.rule, FixedGamma):
            B = window.core + window.gamma * np.eye(len(s))
            unit = power_of_two(np.maximum(np.abs(B).max(), change / step))
            if not self.formula.admits(B / unit, s / step, y / step / unit):
                return None
        first = max(len(window) + 1 - self.memory, 0)
        S = np.concatenate([window.S[:, first:], s[:, None]], axis=1)
        Y = np.concatenate([window.Y[:, first:], y[:, None]], axis=1)
        new = self.assemble(S, Y, window.gamma)
        if len(new) - 1 in new.in_use or length(new.times(s) - y) < _ABSORBED * change:
            return new
        return None

    def assemble(self, S: Array, Y: Array, present_gamma: float) -> Window:
        """Choose gamma, and run the recursion over the pairs that it admits."""
        if S.shape[1] == 0:
            return Window.empty(present_gamma, len(S))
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
        # The hooks see unit steps and matrices of size about 1, whatever the units.
        sizes = column_lengths(S)
        steps, changes = S / sizes, Y / sizes
        unit = float(power_of_two(column_lengths(changes).max(initial=abs(gamma))))
        changes /= unit
        k = len(S)
        if k < self.dimension and not _is_built_in(self.formula.correction):
            # One more coordinate stands for all directions outside the basis.
            steps, changes = padded(steps, k + 1), padded(changes, k + 1)
        start = (gamma / unit) * np.eye(len(steps))
        B, in_use = start, list[int]()
        for j in range(left_out, S.shape[1]):
            s, y = steps[:, j], changes[:, j]
            if self.formula.admits(B, s, y):
                B = B + self.formula.correction(B, s, y, steps[:, in_use])
                in_use.append(j)
        with np.errstate(over="ignore"):
            core = ((B + B.T) / 2 - start)[:k, :k] * unit
        if not np.isfinite(core).all():
            raise ValueError(
                f"{type(self.formula).__name__}.correction gave NaN or inf for these "
                "s and y; admits must refuse the pairs that have no finite update."
            )
        if len(B) > k and np.abs(B[k] - start[k]).max() > _LEAK * np.abs(B).max():
            raise OutsideSpan(
                f"{type(self.formula).__name__}.correction changes B outside the span of "
                "the pairs, where a compact operator is gamma*I. Build it from s, y, "
                "B @ s and earlier; to scale all of B, write a GammaRule."
            )
        return Window(S, Y, gamma, core, tuple(in_use))


def _is_built_in(hook: object) -> bool:
    return str(getattr(hook, "__module__", "")).startswith("trsub.")
