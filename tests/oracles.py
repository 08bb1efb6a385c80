"""References that share no code with the package."""

import tracemalloc

import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse


def dense(gamma, Psi, M):
    Psi = np.asarray(Psi, dtype=np.longdouble)
    B = Psi @ np.asarray(M, dtype=np.longdouble) @ Psi.T
    return np.asarray(B + gamma * np.eye(len(Psi)), dtype=float)


def norm(v):
    peak = np.abs(v).max()
    return peak * np.linalg.norm(v / peak) if peak else 0.0


def backward_error(B, g, radius, solution, gamma=0.0):
    values = np.linalg.eigvalsh(B)
    p, sigma = np.ravel(solution.step), solution.multiplier
    assert sigma >= 0
    size = max(np.abs(values).max(), abs(gamma)) + sigma or 1.0
    unit = norm(p) or 1.0
    residual = norm(B @ (p / unit) + sigma * (p / unit) + g / unit)
    return max(
        residual and residual / (size * norm(p / unit) + norm(g / unit)),
        norm(p) / radius - 1,
        sigma / size * abs(1 - norm(p) / radius),
        -(values[0] + sigma) / size,
    )


def optimal_value(B, g, radius, equality=False):
    """Maximize the dual function by bisection, in 80 digits."""
    with mpmath.workdps(80):
        values, vectors = mpmath.eigsy(mpmath.matrix(B.tolist()))
        terms = list(zip(vectors.T * mpmath.matrix(g.tolist()), values, strict=True))
        least = -min(values) if equality else max(0, -min(values))
        squared = mpmath.mpf(radius) ** 2
        low, high = mpmath.mpf(10) ** -55, mpmath.mpf(norm(g) / radius + 1)
        for _ in range(70):
            t = mpmath.sqrt(low * high)
            if sum((a / (value + least + t)) ** 2 for a, value in terms) > squared:
                low = t
            else:
                high = t
        sigma = least + high
        dual = sum(a**2 / (value + sigma) for a, value in terms) + sigma * squared
        return float(-dual / 2)


def full(M):
    """Return M as a dense matrix; a vector stands for a diagonal matrix."""
    M = M.toarray() if scipy.sparse.issparse(M) else np.asarray(M, float)
    return np.diag(M) if M.ndim == 1 else M


def optimum(B, g, radius, M, equality=False):
    """Return the optimal value and multiplier subject to ``p @ M @ p <= radius**2``.

    With `equality`, the constraint is an equation. The dual function is maximized by
    bisection, in the generalized eigenvectors of B and M.
    """
    values, vectors = scipy.linalg.eigh(B, full(M))
    least = -values[0] if equality else max(0.0, -values[0])
    a, gaps, low, high = vectors.T @ g, values + least, 1e-60, 1e60
    for _ in range(80):
        t = np.sqrt(low * high)
        low, high = (t, high) if np.linalg.norm(a / (gaps + t)) > radius else (low, t)
    return -(a @ (a / (gaps + high)) + (least + high) * radius**2) / 2, least + high


def exact_value(B, g, step):
    with mpmath.workdps(80):
        B, g, p = (mpmath.matrix(array.tolist()) for array in (B, g, step))
        return float((p.T * (g + B * p / 2))[0])


def sr1(B, s, y):
    r = y - B @ s
    return B + np.outer(r, r) / (r @ s)


def bfgs(B, s, y):
    return B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y) / (y @ s)


def recursion(formula, gamma, S, Y):
    B = gamma * np.eye(len(S))
    for s, y in zip(S.T, Y.T, strict=True):
        B = formula(B, s, y)
    return B


def assert_close(actual, expected, tolerance=1e-12):
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


#: Each turns an array of small whole numbers into another form of the same values.
ORDINARY_FORMS = {
    "list": lambda a: a.tolist(),
    "int": lambda a: a.astype(np.int16),
    "float32": lambda a: a.astype(np.float32),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "big-endian": lambda a: a.astype(">f8"),
    "read-only": read_only,
}
