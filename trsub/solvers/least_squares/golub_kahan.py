"""Golub-Kahan bidiagonalization, and the steps x that are formed from it.

From ``u_1 = b``, which has norm 1, and ``alpha_1 v_1 = A'u_1``, the recurrences

    beta_(k+1) u_(k+1)  = A v_k - alpha_k u_k,
    alpha_(k+1) v_(k+1) = A'u_(k+1) - beta_(k+1) v_k

give orthonormal vectors u and v. After k steps ``A V = U B``, where B is (k+1)-by-k and
lower bidiagonal, with the alphas on its diagonal and the betas below. For x = V y,

    ||x|| = ||y||,    and    ||A x - b|| = ||B y - e_1||.

Only V is stored and reorthogonalized, so the memory for the basis does not depend on the
length of b. If V does not fit in memory, x is formed by LSQR's recurrences in a second
pass. Paige and Saunders, "LSQR", ACM Transactions on Mathematical Software 8, 1982.
"""

import math
from collections.abc import Callable, Iterator

import attrs
import numpy as np
from numpy.typing import NDArray

from trsub._checks import Array
from trsub.solvers.least_squares.system import System

#: A singular value counts as zero if it is at most this multiple of a product's error.
RANK_MARGIN = 4
# Gram-Schmidt is repeated if it leaves less than this fraction of a vector's norm.
_CANCELLATION_FRACTION = 0.7
# Reorthogonalization is cheap, and always done, while V has up to this number of entries.
_CHEAP_ENTRIES = 5_000_000
# It is also done for at least this number of steps, which show whether it is worthwhile.
_TRIAL_STEPS = 32
# It is worthwhile if it has deflated the large singular values. The sign of that is that
# alpha + beta, averaged over the latest steps, is below this fraction of ||A||.
_DEFLATED_FRACTION = 0.5


@attrs.frozen
class Rotations:
    """LSQR's QR factorization of B by plane rotations, for one ``damp`` or an array.

    LSQR minimizes ``||A x - b||**2 + damp**2 * ||x||**2``. Half the gradient of that
    function has the norm ``|rho_bar * phi_bar|`` at the latest iterate. If ``damp`` is
    zero, the residual has the norm ``|phi_bar|``. The iterate x and direction w follow

        x <- x + step_length * w,    w <- (next v) + direction_weight * w.
    """

    damp: Array
    rho_bar: Array
    phi_bar: Array
    step_length: Array
    direction_weight: Array

    @classmethod
    def start(cls, damp: Array, alpha: float) -> "Rotations":
        """Return the factorization before the first step, given alpha_1."""
        return cls(damp, alpha + 0 * damp, 1 + 0 * damp, 0 * damp, 0 * damp)

    def extended(self, beta: float, alpha: float) -> "Rotations":
        """Return the factorization after one more step, given its beta and alpha."""
        # The first rotation eliminates damp, and the second eliminates beta.
        damped_rho_bar = np.hypot(self.rho_bar, self.damp)
        phi_bar = self.phi_bar * (self.rho_bar / damped_rho_bar)
        rho = np.hypot(damped_rho_bar, beta)
        cosine, sine = damped_rho_bar / rho, beta / rho
        return Rotations(
            self.damp,
            rho_bar=-cosine * alpha,
            phi_bar=sine * phi_bar,
            step_length=cosine * phi_bar / rho,
            direction_weight=-sine * alpha / rho,
        )


@attrs.frozen
class _State:
    """The latest u, v and alpha, from which the recurrences continue."""

    u: Array
    v: Array
    alpha: float
    A_norm: float  # a lower bound
    undamped: Rotations


class GolubKahan:
    """The bidiagonalization of A that starts from b.

    The leading vectors of V are stored, as far as ``max_bytes`` allows. The others are
    computed again in the second pass. ``after_step`` is called after each step. Unless
    ``prefers_fewest_products``, even a small V is reorthogonalized only while that pays.

    Attributes
    ----------
    entries : list of float
        alpha_1, beta_2, alpha_2, ..., beta_(k+1), alpha_(k+1). B has all but the last.
    """

    def __init__(
        self,
        system: System,
        max_bytes: int,
        max_matvecs: int,
        after_step: Callable[[], None],
        prefers_fewest_products: bool = True,
    ) -> None:
        self._system = system
        self._max_matvecs = max_matvecs
        self._after_step = after_step
        # All ranks must take the same decisions, so they use the largest local length.
        length = int(system.ranks.gather([system.x_space.n]).max())
        self._max_stored_vectors = max_bytes // (8 * length)
        cheap_entries = _CHEAP_ENTRIES if prefers_fewest_products else 0
        self._steps_always_reorthogonalized = max(_TRIAL_STEPS, cheap_entries // length)
        self._basis = np.empty((0, system.x_space.n))  # the stored vectors, as rows
        self._is_reorthogonalizing = True

        v = system.adjoint_times(system.b)
        alpha = system.x_space.norm(v)
        undamped = Rotations.start(np.zeros(()), alpha)
        self._state = _State(system.b, v / (alpha or 1), alpha, max(alpha, 1), undamped)
        self._state_after_stored_steps = self._state
        self.entries = [alpha]

    @property
    def steps(self) -> int:
        """The number k of columns of B."""
        return len(self.entries) // 2

    @property
    def A_norm(self) -> float:
        """A lower bound on the norm of the scaled A."""
        return self._state.A_norm

    @property
    def is_complete(self) -> bool:
        """Whether the span of V contains a least-squares solution, to within rounding.

        It then contains the solution for every multiplier. The test covers a breakdown,
        and holds before rounding errors can lead V into the null space of A.
        """
        undamped, precision = self._state.undamped, self._system.precision
        # For LSQR's residual r, |rho_bar| is ||A'r|| / ||r||, and |phi_bar| is ||r||.
        is_stationary = abs(undamped.rho_bar) <= RANK_MARGIN * precision * self.A_norm
        return bool(is_stationary or abs(undamped.phi_bar) <= precision)

    @property
    def basis_is_stored(self) -> bool:
        """Whether all vectors of V are stored."""
        return len(self._basis) == self.steps

    @property
    def can_advance(self) -> bool:
        """Whether another step is useful, and leaves the products for a second pass."""
        repeated_steps = max(self.steps + 1 - self._max_stored_vectors, 0)
        needed = self._system.matvecs + 2 + 2 * repeated_steps
        return not self.is_complete and needed <= self._max_matvecs

    def advance(self, steps: int) -> None:
        """Add up to ``steps`` columns to B."""
        for _ in range(steps):
            if self.can_advance:
                self._step()

    def _step(self) -> None:
        system, state = self._system, self._state
        is_stored = self.steps < self._max_stored_vectors
        if is_stored:
            # Resize in place, so that the basis is never held twice. This is safe because
            # no view of the basis is in use.
            self._basis.resize((self.steps + 1, len(state.v)), refcheck=False)
            self._basis[-1] = state.v
        self._is_reorthogonalizing &= is_stored and self._should_reorthogonalize()

        u = system.b_space.add_scaled(system.times(state.v), -state.alpha, state.u)
        beta = system.b_space.norm(u)
        u /= beta or 1
        v = system.x_space.add_scaled(system.adjoint_times(u), -beta, state.v)
        if self._is_reorthogonalizing:
            v = self._orthogonalized(v)
        alpha = system.x_space.norm(v)
        v /= alpha or 1

        # The norm of A is at least that of each column and each row of B.
        A_norm = max(state.A_norm, math.hypot(state.alpha, beta), math.hypot(beta, alpha))
        self._state = _State(u, v, alpha, A_norm, state.undamped.extended(beta, alpha))
        if is_stored:
            self._state_after_stored_steps = self._state
        self.entries += [beta, alpha]
        self._after_step()

    def expand(self, coordinates: Array) -> Array:
        """Return V y for each row y of ``coordinates``. All of V must be stored."""
        return coordinates @ self._basis

    def solve_by_second_pass(
        self, damp: Array, gradient_tolerances: Array
    ) -> tuple[Array, NDArray[np.bool_]]:
        """Return LSQR's x for each ``damp``, and whether its gradient is small enough.

        An operator may not repeat its products to the last bit, and the later vectors of
        V then differ completely from those of the first pass. So this pass computes its
        own entries of B. It takes at least as many steps as the first, and continues
        until every gradient is within its tolerance or no further step is possible.
        """
        first_pass_steps = self.steps
        rotations = Rotations.start(damp, self.entries[0])
        x, directions = np.zeros((2, len(damp), self._system.x_space.n))
        converged = np.zeros(len(damp), dtype=bool)
        for j, v in enumerate(self._second_pass_vectors(), 1):
            directions *= rotations.direction_weight[:, None]
            directions += v
            beta, alpha = self.entries[2 * j - 1 : 2 * j + 1]
            rotations = rotations.extended(beta, alpha)
            x += rotations.step_length[:, None] * directions
            gradient_norms = np.abs(rotations.rho_bar * rotations.phi_bar)
            converged = gradient_norms <= gradient_tolerances
            if j >= first_pass_steps and converged.all():
                break
        return x, converged | self.is_complete

    def _second_pass_vectors(self) -> Iterator[Array]:
        """Yield the stored vectors of V, and then compute the later ones again."""
        self._state = self._state_after_stored_steps
        del self.entries[2 * len(self._basis) + 1 :]
        yield from self._basis
        while not self.is_complete and self._system.matvecs + 2 <= self._max_matvecs:
            v = self._state.v
            self._step()
            yield v

    def _should_reorthogonalize(self) -> bool:
        if self.steps < self._steps_always_reorthogonalized:
            return True
        latest = self.entries[-_TRIAL_STEPS:]
        return 2 * sum(latest) / len(latest) < _DEFLATED_FRACTION * self.A_norm

    def _orthogonalized(self, v: Array) -> Array:
        """Return ``v - V V'v``, by one or two passes of Gram-Schmidt that overwrite v."""
        space, basis = self._system.x_space, self._basis
        for _ in range(2):
            coordinates, squared_norm = space.project(basis, v)
            v = space.combine(basis, -coordinates, v, 1.0, overwrite=True)
            remaining_squared_norm = squared_norm - coordinates @ coordinates
            if remaining_squared_norm >= _CANCELLATION_FRACTION**2 * squared_norm:
                break
        return v
