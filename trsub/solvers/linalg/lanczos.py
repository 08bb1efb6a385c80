"""The Lanczos method, to find or rule out an eigenvalue of B below a bound.

From a unit vector v_1, the recurrence

    beta_k v_(k+1) = B v_k - alpha_k v_k - beta_(k-1) v_(k-1)

builds a tridiagonal matrix T with the diagonal alpha and the off-diagonal beta. The
eigenvalues of T are the Ritz values, and none is below the lowest eigenvalue of B.

The unit vector v_(k+1) equals ``P(B) v_1``, for the polynomial

    P(t) = det(t*I - T) / (beta_1 ... beta_k).

Suppose that all Ritz values are above the bound. Then |P| is at least |P(bound)| at every
eigenvalue below the bound, so its eigenvector has a component of at most 1/|P(bound)| in
v_1. A random v_1 rarely has a component far below 1/sqrt(n). So a large |P(bound)| rules
out such an eigenvalue with high probability. On the random start, see Kuczyński and
Woźniakowski, SIAM Journal on Matrix Analysis and Applications, 1992.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import attrs
import numpy as np
import scipy.linalg

from trsub._checks import EPS, Array
from trsub.space import Space, Vector

#: The probability, over the random start, that an eigenvalue below the bound is missed.
MISS_PROBABILITY = 1e-6
# A Ritz pair is accurate enough if its residual is at most this fraction of the distance
# by which its value lies below the bound.
_RITZ_TOLERANCE = 1e-2
# Combined with each seed, so that the random vectors are unrelated to data that users
# draw with small seeds.
_SEED_SALT = 0x7125B

Product = Callable[[Array], Array]


def random_direction(space: Space, seed: int) -> Array:
    """Return a random unit vector, uniformly distributed on the sphere."""
    v: Array = space.upload(space.generator(_SEED_SALT, seed).standard_normal(space.n))
    return v / space.norm(v)


def _lanczos_steps(
    times: Product, start: Array, space: Space
) -> Iterator[tuple[Array, float, float]]:
    """Yield v_k, alpha_k and beta_k for k = 1, 2, ..., until a beta is zero."""
    v, previous, beta = start, start, 0.0
    while True:
        w = times(v)
        w = space.add_scaled(w, -beta, previous)
        alpha = space.dot(v, w)
        w = space.add_scaled(w, -alpha, v)
        beta = space.norm(w)
        yield v, alpha, beta
        if beta == 0:
            return
        previous, v = v, space.divide(w, beta)


@attrs.frozen(eq=False)
class EigenvalueSearch:
    """The result of :func:`search_below`."""

    #: The lowest Ritz value, which is an upper bound on the lowest eigenvalue.
    lowest: float
    #: Whether an eigenvalue below the bound has been ruled out.
    is_ruled_out: bool
    #: The coordinates of the lowest Ritz vector in the basis of Lanczos vectors.
    _coordinates: Array
    _repeat_steps: Callable[[], Iterator[tuple[Array, float, float]]]

    def eigenvector(self) -> Vector:
        """Return the Ritz vector of ``lowest``.

        The Lanczos vectors are not stored, so this repeats all products of the search.
        """
        terms = zip(self._coordinates.tolist(), self._repeat_steps(), strict=False)
        return sum(coordinate * v for coordinate, (v, _, _) in terms)


def krylov_vectors(times: Product, start: Array, space: Space, count: int) -> list[Array]:
    """Return up to ``count`` Lanczos vectors."""
    return [v for v, _, _ in itertools.islice(_lanczos_steps(times, start, space), count)]


def lowest_ritz_value_and_norm(
    times: Product, start: Array, space: Space, products: int
) -> tuple[float, float]:
    """Return the lowest Ritz value and a lower bound on ||B||, after some products."""
    steps = itertools.islice(_lanczos_steps(times, start, space), products)
    entries = [(alpha, beta) for _, alpha, beta in steps]
    alphas = [alpha for alpha, _ in entries]
    betas = [0.0, *(beta for _, beta in entries)]
    lowest, _ = lowest_ritz_pair(alphas, betas)
    negated_highest, _ = lowest_ritz_pair([-alpha for alpha in alphas], betas)
    return lowest, max(-lowest, -negated_highest, *betas)


def search_below(
    times: Product,
    start: Array,
    space: Space,
    bound: float,
    max_products: int,
    refine: bool = True,
) -> EigenvalueSearch:
    """Run Lanczos until it finds an eigenvalue below ``bound`` or rules one out.

    The pivots of the LDL' factorization of ``T - bound*I`` stay positive as long as no
    Ritz value is below the bound, and |P(bound)| is the product of the ratios
    pivot / beta. Without ``refine``, the search ends at the first Ritz value below the
    bound. With ``refine``, it continues until that Ritz pair has a small residual.
    """
    required_log_P = math.log(math.sqrt(space.dimension) / MISS_PROBABILITY)
    alphas: list[float] = []
    betas = [0.0]
    pivot = 1.0
    log_P = 0.0  # the logarithm of |P(bound)|
    next_residual_check = 0
    steps = itertools.islice(_lanczos_steps(times, start, space), max(max_products, 1))
    for _, alpha, beta in steps:
        if pivot > 0:
            pivot = alpha - bound - betas[-1] * (betas[-1] / pivot)
        alphas.append(alpha)
        betas.append(beta)
        if pivot > 0:
            log_P += math.log(pivot) - math.log(beta) if beta else math.inf
            if log_P > required_log_P:
                break
        elif not refine:
            break
        elif len(alphas) >= next_residual_check:
            # A check solves an eigenproblem, so wait until T has grown by a tenth.
            next_residual_check = len(alphas) + 1 + len(alphas) // 10
            value, coordinates = lowest_ritz_pair(alphas, betas)
            residual_norm = beta * abs(coordinates[-1])
            rounding = space.epsilon() * max(map(abs, alphas))
            if residual_norm <= max(_RITZ_TOLERANCE * (bound - value), rounding):
                break
    lowest, coordinates = lowest_ritz_pair(alphas, betas)
    is_ruled_out = pivot > 0 and log_P > required_log_P
    return EigenvalueSearch(
        lowest, is_ruled_out, coordinates, lambda: _lanczos_steps(times, start, space)
    )


def lowest_ritz_pair(alphas: list[float], betas: list[float]) -> tuple[float, Array]:
    """Return the lowest eigenvalue of a tridiagonal matrix T, and its eigenvector.

    T has the diagonal ``alphas`` and the off-diagonal ``betas[1:-1]``.
    """
    unit = max(*map(abs, alphas), *betas) or 1.0
    T = np.array(alphas) / unit, np.array(betas[1:-1]) / unit
    try:
        values, vectors = scipy.linalg.eigh_tridiagonal(*T, False, "i", (0, 0))
    except np.linalg.LinAlgError:
        # Rounding gives T several copies of a converged Ritz value. LAPACK's selection
        # by index can fail among them, so select by an interval of values instead.
        lowest = scipy.linalg.eigvalsh_tridiagonal(*T, lapack_driver="sterf")[0]
        interval = (lowest - 1, lowest + 8 * len(alphas) * EPS)
        values, vectors = scipy.linalg.eigh_tridiagonal(*T, False, "v", interval)
    return float(values[0]) * unit, np.asarray(vectors[:, 0], dtype=np.float64)
