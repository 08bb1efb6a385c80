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

A rule may choose another eigenvalue c, the *complement gamma*, for the directions outside
the span of the pairs in use. With the orthogonal projector P onto that span, the matrix
is then ``c*I + Q @ (core + (gamma - c)*P) @ Q'``.

If only a pair was added, the recursion goes on from its last result. If the type declares
a compact form (``compact_forms.py``), that gives the same matrix without the recursion.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import attrs
import numpy as np

from trsub import _checks
from trsub._checks import EPS, Array
from trsub._floats import identity, length, scale_of
from trsub.updates.compact_forms import Form, GivenForm
from trsub.updates.gamma import FixedGamma, GammaRule, complement_hook
from trsub.updates.pairs import Pairs, ScaledGram
from trsub.updates.shifted_systems import ShiftedSystems

# A new pair that is not in use is still stored if ||Bs - y|| is below this fraction of
# ||y||. The gamma that was chosen from the pair may already satisfy its secant equation,
# and then it needs no correction.
_SECANT_TOLERANCE = 1e-6
# A change of B outside the span of the pairs counts as rounding error if it is at most
# this fraction of the largest entry of B.
_OUTSIDE_SPAN_TOLERANCE = 1e-10
# A compact form is used only if each ||y|| / ||s|| is within this factor of gamma, so
# that no product in it can overflow.
_MAX_RATIO_FOR_FORM = 1e30
# Nor is it used with a gamma above this, since the core could overflow.
_MAX_SAFE_GAMMA = 1e230
# With s and y scaled to length 1, a singular value of [S, Y] counts as zero below
# the precision of the pairs to this power: 4e-11 in float64, and 2e-5 in float32. That is
# well above rounding error, so dependent pairs add no arbitrary direction to their span.
_RANK_TOLERANCE_EXPONENT = 2 / 3


class OutsideSpan(ValueError):
    """A correction changes B outside the span of the pairs, where B must be gamma*I."""


class UpdateFormula(Protocol):
    """A quasi-Newton update; ``CompactQuasiNewton`` documents the arguments."""

    needs_positive_gamma: ClassVar[bool]

    def admits(self, B: Array, s: Array, y: Array) -> bool:
        """Tell whether the update of B by the pair (s, y) is well defined."""

    def correction(self, B: Array, s: Array, y: Array, earlier: Array) -> Array:
        """Return the matrix that the update by the pair (s, y) adds to B."""


@attrs.define(eq=False)
class Window:
    """The stored pairs and the matrix that they give, in coordinates.

    ``gamma*I + core`` is the result of the recursion, and :meth:`matrix` gives B.
    The arrays are C-contiguous, because BLAS rounds differently on other layouts.
    """

    #: The rows s, y, s, y, ... of the pairs, oldest first, and the length of each.
    vectors: Array
    norms: list[float]
    gamma: float
    core: Array
    #: The indices of the pairs whose corrections are in ``core``.
    in_use: tuple[int, ...]
    #: The complement gamma c and the matrix ``B - c*I``, or None if c is gamma.
    complement: tuple[float, Array] | None = None

    @classmethod
    def empty(cls, gamma: float, k: int = 0) -> "Window":
        """Return the window without pairs, whose matrix is the k-by-k ``gamma*I``."""
        return cls(np.empty((0, k)), [], gamma, np.zeros((k, k)), ())

    def __len__(self) -> int:
        return len(self.norms) // 2

    @property
    def S(self) -> Array:
        """The steps, as the columns of a new array."""
        return self.vectors[::2].T.copy()

    @property
    def Y(self) -> Array:
        """The changes of the gradient, as the columns of a new array."""
        return self.vectors[1::2].T.copy()

    def matrix(self) -> tuple[float, Array]:
        """Return B's eigenvalue c outside the basis, and ``B - c*I`` within the basis."""
        return self.complement or (self.gamma, self.core)

    def times(self, v: Array) -> Array:
        """Return the coordinates of Bv, given those of v."""
        gamma, core = self.matrix()
        return gamma * v + core @ v

    def scaled_matrix(self, k: int, scale: float) -> Array:
        """Return ``(gamma*I + core) / scale`` in the basis, extended to k vectors."""
        old = len(self.core)
        B: Array = self.core / scale
        if k > old:
            B, core = np.zeros((k, k)), B
            B[:old, :old] = core
        diagonal = B.ravel()[:: k + 1]
        diagonal += self.gamma / scale
        return B

    def in_new_basis(self, change: Array) -> "Window":
        """Return the same pairs and matrix, where coordinates c become ``change @ c``."""
        vectors = self.vectors.dot(change.T)
        core, complement = _in_new_basis(self.core, change), self.complement
        if complement is not None:
            complement = complement[0], _in_new_basis(complement[1], change)
        norms = row_lengths(vectors)
        return Window(vectors, norms, self.gamma, core, self.in_use, complement)

    def satisfies_newest_pair(self) -> bool:
        """Tell whether the newest pair is in use, or ``Bs = y`` holds without it."""
        if self.in_use and self.in_use[-1] == len(self.norms) // 2 - 1:
            return True
        s, y = self.vectors[-2:]
        return length(self.times(s) - y) < _SECANT_TOLERANCE * self.norms[-1]


def _in_new_basis(core: Array, change: Array) -> Array:
    """Return ``change @ core @ change'``, exactly symmetric."""
    half = change.dot(core / 2).dot(change.T)
    return np.asarray(half + half.T)


def row_lengths(vectors: Array) -> list[float]:
    """Return the 2-norm of each row, free of overflow and underflow."""
    return [math.hypot(*row) for row in vectors.tolist()]


def interleaved(S: Array, Y: Array) -> Array:
    """Return the rows s, y, s, y, ..., given the columns of S and Y."""
    vectors = np.empty((2 * S.shape[1], len(S)))
    vectors[::2], vectors[1::2] = S.T, Y.T
    return vectors


def shortcut(owner: object, name: str, replaced: tuple[str, ...]) -> Any:
    """Return the method ``name`` of ``owner``, if it may replace the other methods.

    It may not if one of those is overridden further down the class hierarchy, or on the
    instance, since the shortcut would then bypass that code. The result is then None.
    """
    own = getattr(owner, "__dict__", None)
    if own and (name in own or not own.keys().isdisjoint(replaced)):
        return None
    for kind in type(owner).__mro__:
        defined = kind.__dict__
        if name in defined:
            return getattr(owner, name) if callable(defined[name]) else None
        if not defined.keys().isdisjoint(replaced):
            break
    return None


class Recursion:
    """A formula, a gamma rule and a memory, which define B for any given pairs.

    ``dimension`` is the number of variables, and ``precision`` the relative error of the
    pairs' coordinates.
    """

    def __init__(
        self,
        formula: UpdateFormula,
        rule: GammaRule,
        memory: int,
        dimension: int,
        precision: float = EPS,
    ) -> None:
        self.formula, self.rule = formula, rule
        self.memory, self.dimension, self.precision = memory, dimension, precision
        self._complement_hook = complement_hook(rule)
        self._declared_form: Callable[[ScaledGram], Any] | None = shortcut(
            formula, "_compact_form_from_gram", ("admits", "correction")
        )
        self._gram_rule: Callable[[Pairs], Any] | None = shortcut(
            rule, "choose_from_gram", ("choose",)
        )

    def try_update(self, window: Window, pair: Array) -> Window | None:
        """Return the window with a new pair as its newest, or None if that is skipped.

        The rows of ``pair`` are s and y, in the window's basis or an extension of it.
        The formula must admit the pair both for the present B and in the recursion over
        the new window, unless the new B satisfies ``Bs = y`` without its correction.
        """
        s_norm, y_norm = pair_norms = row_lengths(pair)
        if s_norm == 0 or not (y_norm == 0 or 0 < y_norm / s_norm < math.inf):
            return None
        k = pair.shape[1]
        # Until a rule has seen a pair, gamma is arbitrary, so B cannot test the pair.
        if window.norms or isinstance(self.rule, FixedGamma):
            scale = _common_scale(window.gamma, window.norms + pair_norms)
            s, y = pair[0] / s_norm, pair[1] / s_norm / scale
            if not self.formula.admits(window.scaled_matrix(k, scale), s, y):
                return None
        dropped = max(len(window.norms) + 2 - 2 * self.memory, 0)
        norms = window.norms[dropped:] + pair_norms
        vectors = np.zeros((len(norms), k))
        vectors[:-2, : len(window.core)] = window.vectors[dropped:]
        vectors[-2:] = pair
        new = self._window(vectors, norms, window.gamma, None if dropped else window)
        return new if new.satisfies_newest_pair() else None

    def assemble(self, vectors: Array, present_gamma: float) -> Window:
        """Return the window of exactly the pairs whose rows are s, y, s, y, ...

        ``present_gamma`` is used if there are no pairs, or if the rule returns None.
        """
        if len(vectors) == 0:
            return Window.empty(present_gamma, vectors.shape[1])
        return self._window(vectors, row_lengths(vectors), present_gamma, None)

    def shifted_systems(
        self, pairs: Pairs, present_gamma: float
    ) -> tuple[float, ShiftedSystems] | None:
        """Return gamma and a solver for B/gamma, if both follow from the Gram matrix."""
        if self._gram_rule is None or self._declared_form is None:
            return None
        if self._complement_hook is not None:  # the span of the pairs needs coordinates
            return None
        gamma, left_out = self._checked_gamma(self._gram_rule(pairs), present_gamma)
        form = self._form(pairs, gamma, left_out)
        systems = None if form is None else form.shifted_systems()
        return None if systems is None else (gamma, systems)

    def _window(
        self,
        vectors: Array,
        norms: list[float],
        present_gamma: float,
        previous: Window | None,
    ) -> Window:
        """Return the window of these pairs. ``previous`` has all but the newest."""
        pairs, unit_rows = Pairs.of(vectors, norms)
        if self._gram_rule is None:
            choice = self.rule.choose(vectors[::2].T.copy(), vectors[1::2].T.copy())
        else:
            choice = self._gram_rule(pairs)
        gamma, left_out = self._checked_gamma(choice, present_gamma)
        window = Window(vectors, norms, gamma, vectors, ())  # its core is set below
        core = None
        if (form := self._form(pairs, gamma, left_out)) is not None:
            first = 2 * left_out
            Y = unit_rows[first + 1 :: 2] * (pairs.factors[left_out:, None] / gamma)
            core = form.core(unit_rows[first::2], Y)
        if core is not None:
            core *= gamma
            window.core = core
            window.in_use = tuple(range(left_out, len(pairs.factors)))
        else:
            # The last recursion can be continued only if gamma is unchanged, and the rule
            # leaves out no pair now and left out none then, when the first was in use.
            can_go_on = (
                previous and previous.gamma == gamma and previous.in_use[:1] == (0,)
            )
            start = previous if can_go_on and not left_out else None
            window.core, window.in_use = self._run(window, left_out, start)
        if self._complement_hook is not None and window.in_use:
            window.complement = self._complement(window, unit_rows)
        return window

    def _complement(self, window: Window, unit_rows: Array) -> tuple[float, Array] | None:
        """Return the complement gamma c and ``B - c*I``, or None if c changes nothing.

        ``unit_rows`` holds the window's vectors, divided by their lengths.
        """
        assert self._complement_hook is not None
        in_use, gamma = list(window.in_use), window.gamma
        chosen = self._complement_hook(window.S[:, in_use], window.Y[:, in_use], gamma)
        if chosen is None:
            return None
        complement = _checks.number(f"The complement_gamma of {self.rule!r}", chosen)
        if complement <= 0 and self.formula.needs_positive_gamma:
            raise ValueError(
                f"The complement_gamma of {self.rule!r} is {complement}, but "
                f"{type(self.formula).__name__} needs a positive one; let it return None "
                "to use gamma."
            )
        if complement == gamma:
            return None
        rows = np.concatenate([unit_rows[::2][in_use], unit_rows[1::2][in_use]])
        _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
        span = directions[singular_values > self.precision**_RANK_TOLERANCE_EXPONENT]
        if len(span) == self.dimension:
            return None
        return complement, window.core + (gamma - complement) * span.T.dot(span)

    def _form(self, pairs: Pairs, gamma: float, left_out: int) -> Form | None:
        """Return the declared form of the pairs that are not left out, if any."""
        factors = pairs.factors.tolist()
        if self._declared_form is None or not 0 <= left_out < len(factors):
            return None
        least, most = (
            max(factors) / _MAX_RATIO_FOR_FORM,
            min(factors) * _MAX_RATIO_FOR_FORM,
        )
        if not least < gamma < min(most, _MAX_SAFE_GAMMA):  # or gamma is not positive
            return None
        gram = ScaledGram(
            pairs.subset(slice(left_out, None)) if left_out else pairs, gamma
        )
        form = self._declared_form(gram)
        if form is None or isinstance(form, Form):
            return form
        return GivenForm(gram, form, type(self.formula).__name__)

    def _run(
        self, window: Window, left_out: int, start: Window | None
    ) -> tuple[Array, tuple[int, ...]]:
        """Return the core and the pairs in use, by the recursion over a window's pairs.

        The recursion goes on from ``start``, or else begins with ``gamma*I``.
        """
        # The formula is given steps of length 1, and B and y divided by a common scale,
        # so that it sees numbers of order 1 whatever the units of the problem.
        scale = _common_scale(window.gamma, window.norms)
        (rows, k), formula = window.vectors.shape, self.formula
        # One more coordinate stands for all directions outside the basis. It reveals a
        # correction that changes B there.
        size = k + (k < self.dimension)
        steps, changes = scaled = np.zeros((2, rows // 2, size))
        step_norms = np.array(window.norms[::2])[:, None]
        scaled[0, :, :k] = window.vectors[::2] / step_norms
        scaled[1, :, :k] = window.vectors[1::2] / step_norms / scale

        B = B0 = identity(size) * (window.gamma / scale)
        first, in_use = left_out, []
        if start is not None:
            B, first, in_use = (
                start.scaled_matrix(size, scale),
                len(start),
                [*start.in_use],
            )
        for j in range(first, rows // 2):
            s, y = steps[j], changes[j]
            if formula.admits(B, s, y):
                earlier = steps[:j] if len(in_use) == j else steps[in_use]
                B = B + formula.correction(B, s, y, earlier.T)
                in_use.append(j)
        return self._checked_core(B, B0, k, scale), tuple(in_use)

    @np.errstate(over="ignore", invalid="ignore")
    def _checked_core(self, B: Array, B0: Array, k: int, scale: float) -> Array:
        """Return the core, or raise if the corrections were not valid."""
        change = B - B0
        core: Array = (change[:k, :k] + change[:k, :k].T) * (scale / 2)
        if not np.isfinite(core).all():
            raise ValueError(
                f"{type(self.formula).__name__}.correction gave NaN or inf for these "
                "s and y; admits must refuse the pairs that have no finite update."
            )
        change_outside = length(change[k]) if len(B) > k else 0.0
        if change_outside and change_outside > _OUTSIDE_SPAN_TOLERANCE * np.abs(B).max():
            raise OutsideSpan(
                f"{type(self.formula).__name__}.correction changes B outside the "
                "span of the pairs, where a compact operator is gamma*I. Build it "
                "from s, y, B @ s and earlier; to scale all of B, write a GammaRule."
            )
        return core

    def _checked_gamma(self, choice: Any, present_gamma: float) -> tuple[float, int]:
        """Return the rule's gamma, checked, and the number of old pairs to leave out."""
        try:
            chosen, left_out = choice
            is_valid = operator.index(left_out) >= 0
        except (TypeError, ValueError):
            is_valid = False
        if not is_valid:
            raise ValueError(
                f"The gamma rule {self.rule!r} returned {choice!r}; it must return gamma "
                "and the number of old pairs to leave out, as in 'return gamma, 0'."
            )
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


def _common_scale(gamma: float, norms: list[float]) -> float:
    """Return a power of two near the largest of |gamma| and each ||y|| / ||s||."""
    return scale_of(max(abs(gamma), *map(operator.truediv, norms[1::2], norms[::2])))
