"""Matrices, curvature pairs and subproblems that several test files use."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse

from tests.oracles import full

#: Each turns a dense matrix into one of the forms in which solvers take B.
MATRIX_FORMS = {
    "dense": np.array,
    "sparse": scipy.sparse.csr_array,
    "function": lambda B: B.dot,
}


def random_pairs(rng, shape, low=1, high=5):
    """Return a normal S and a Y such that ``Y / S`` is uniform in [low, high]."""
    S = rng.standard_normal(shape)
    return S, S * rng.uniform(low, high, shape)


def with_eigenvalues(rng, values):
    """Return ``Q @ diag(values) @ Q.T``, symmetrized, and the random orthogonal Q."""
    Q = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    B = (Q * values) @ Q.T
    return (B + B.T) / 2, Q


def laplacian(*sides):
    """Return the sparse Dirichlet Laplacian of a grid with these numbers of points."""
    B = scipy.sparse.csr_array((1, 1))
    for side in sides:
        line = scipy.sparse.diags_array(
            [-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)
        )
        B = scipy.sparse.kronsum(B, line, format="csr")
    return B


def laplacian_with_penalty(n, penalty):
    """Return ``laplacian(n)`` as a LIL array, with `penalty` in its diagonal corners."""
    K = laplacian(n).tolil()
    K[0, 0] = K[-1, -1] = penalty
    return K


def beam(n):
    """Return ``B = laplacian(n)**2``, a random g, the eigenvalues of B, and a.

    The vector a, the sine transform of g, holds its coordinates in the eigenbasis of B.
    """
    B, g = laplacian(n) @ laplacian(n), np.random.default_rng(0).standard_normal(n)
    values = (2 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2))) ** 4
    return B, g, values, scipy.fft.dst(g, type=1, norm="ortho")


def random_norm(kind, n, rng):
    """Return the M of a norm: a vector of weights, or a sparse or dense matrix."""
    weights = 10 ** rng.uniform(-1.5, 1.5, n)
    if kind in ("equal", "two values", "weights"):
        two = np.where(rng.random(n) < 0.6, 0.5, 7.0)
        return {"equal": np.full(n, 3.0), "two values": two, "weights": weights}[kind]
    line = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    order, scale = rng.permutation(n), scipy.sparse.diags_array(np.sqrt(weights))
    M = (scale @ line @ scale).tocsr()[order][:, order]
    return M if kind == "sparse" else M.toarray()


def problem_with_norm(seed, kind, case, n=14, k=3):
    """Return the factors of a compact B, the dense B, g, the radius and M."""
    rng = np.random.default_rng(seed)
    M, Psi = random_norm(kind, n, rng), rng.standard_normal((n, k))
    gamma, middle = rng.choice([-1.0, 0.0, 0.7]), np.diag(rng.uniform(-1, 1, k))
    if case == "definite":
        gamma, middle = 0.7, abs(middle)
    B, g = gamma * np.eye(n) + Psi @ middle @ Psi.T, rng.standard_normal(n)
    radius = 10 ** rng.uniform(-2, 2)
    values, vectors = scipy.linalg.eigh(B, full(M))
    gaps = values - values[0]
    if case in ("hard", "nearly hard") and values[0] < -1e-6 and gaps[-1] > 1e-6:
        a = rng.standard_normal(n) * (gaps > 1e-6)
        radius = 2 * np.linalg.norm(a / np.maximum(gaps, 1e-6))
        a[0] = 1e-8 * (case == "nearly hard")
        g = full(M) @ vectors @ a
    return (gamma, Psi, middle), B, g, radius, M
