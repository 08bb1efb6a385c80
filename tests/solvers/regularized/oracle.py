"""The regularized subproblem in 60 digits, and problems to compare with it."""

import mpmath
import numpy as np
import scipy.sparse

import trsub

FORMS = ["compact", "dense", "sparse", "function"]
KINDS = ["definite", "indefinite", "singular", "in range", "hard", "nearly hard", "g = 0"]


def diagonal_optimum(values, coordinates, weight, power):
    """Maximize the dual function by bisection; return the value and the multiplier."""
    with mpmath.workdps(60):
        mpf = mpmath.mpf
        weight, power, least = mpf(weight), mpf(power), max(0, -mpf(min(values)))
        terms = [(mpf(a), v + least) for a, v in zip(coordinates, values, strict=True)]

        def squared_length(t):
            return ((least + t) / weight) ** (2 / (power - 2))

        low, high = mpf(2) ** -8000, mpf(2) ** 2000
        for _ in range(70):
            t = mpmath.sqrt(low * high)
            if sum((a / (gap + t)) ** 2 for a, gap in terms) > squared_length(t):
                low = t
            else:
                high = t
        sigma = least + high
        dual = sum(a**2 / (gap + high) for a, gap in terms)
        dual += (1 - 2 / power) * sigma * squared_length(high)
        return float(-dual / 2), float(sigma)


def optimum(B, g, weight, power):
    """Return the optimal value and multiplier, by an eigendecomposition in 60 digits."""
    with mpmath.workdps(60):
        values, vectors = mpmath.eigsy(mpmath.matrix(B.tolist()))
        coordinates = vectors.T * mpmath.matrix(g.tolist())
        return diagonal_optimum(list(values), list(coordinates), weight, power)


def model(B, g, weight, power, p):
    length = mpmath.mpf(np.hypot.reduce(p, initial=0.0))
    return g @ p + p @ (B @ p) / 2 + float(weight * length**power / power)


def spectral_problem(rng, kind, power, n=9):
    """Return the eigenvalues, the coordinates of g and the weight of a problem."""
    values, a = np.sort(10 ** rng.uniform(-2, 1, n)), rng.standard_normal(n)
    weight = 10 ** rng.uniform(-3, 3)
    if kind == "definite":
        return values, a, weight
    values[0] = 0.0 if kind in ("singular", "in range") else -(10 ** rng.uniform(-2, 1))
    if kind in ("in range", "hard", "nearly hard"):
        a[0] = 10 ** rng.uniform(-14, -4) if kind == "nearly hard" else 0.0
    if values[0] < 0:
        # The weight for which the multiplier -values[0] belongs to this length.
        length = np.linalg.norm(a[1:] / (values[1:] - values[0]))
        length *= rng.uniform(0.1, 2) if kind == "indefinite" else rng.uniform(1.1, 5)
        weight = -values[0] / length ** (power - 2)
    return values, a * (kind != "g = 0"), weight


def rotated(rng, values, a, form):
    """Return B in this form, B as an array, and g, for random eigenvectors."""
    Q = np.linalg.qr(rng.standard_normal((len(a), len(a))))[0]
    A = (Q * values) @ Q.T
    A = (A + A.T) / 2
    if form == "compact":
        # Any one of the eigenvalues may be gamma.
        stored = np.arange(len(a)) != rng.integers(len(a))
        gamma = values[~stored][0]
        B = trsub.CompactMatrix(gamma, Q[:, stored], np.diag(values[stored] - gamma))
    else:
        B = {"dense": A, "sparse": scipy.sparse.csr_array(A), "function": A.dot}[form]
    return B, A, Q @ a
