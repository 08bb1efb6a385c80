"""Test problems, and their solutions by the SVD."""

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator


def shaw(n):
    """Return the kernel and the true signal of Shaw's image restoration."""
    t = (np.arange(n) + 0.5) * np.pi / n - np.pi / 2
    sines, cosines = (
        np.add.outer(np.sin(t), np.sin(t)),
        np.add.outer(np.cos(t), np.cos(t)),
    )
    signal = 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)
    return np.pi / n * (cosines * np.sinc(sines)) ** 2, signal


def with_singular_values(rng, m, n, values, is_complex=False):
    def orthonormal(rows):
        raw = rng.standard_normal((rows, len(values)))
        if is_complex:
            raw = raw + 1j * rng.standard_normal(raw.shape)
        return np.linalg.qr(raw)[0]

    return orthonormal(m) * values @ orthonormal(n).conj().T


def noisy(rng, clean, relative_noise):
    """Return the data, and the norm of their noise."""
    noise, size = rng.standard_normal(clean.shape), relative_noise * np.linalg.norm(clean)
    return clean + noise * (size / np.linalg.norm(noise)), size


def in_single_precision(A, returned=np.float32):
    A = A.astype(np.float32)
    return LinearOperator(
        A.shape,
        lambda v: (A @ v.astype(np.float32)).astype(returned),
        lambda u: (u.astype(np.float32) @ A).astype(returned),
    )


class Counted(LinearOperator):
    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.products = A, 0

    def _matvec(self, v):
        self.products += 1
        return self.A @ v

    def _rmatvec(self, u):
        self.products += 1
        return self.A.T @ u


class BySVD:
    def __init__(self, A, b, cutoff=1e-15):
        U, s, Vh = np.linalg.svd(A, full_matrices=False)
        kept = s > cutoff * s[0]
        self.s, self.V, self.c = s[kept], Vh[kept].conj().T, U[:, kept].conj().T @ b
        self.rest = np.linalg.norm(b - U[:, kept] @ self.c)

    def step(self, multiplier):
        return self.V @ (self.s * self.c / (self.s**2 + multiplier))

    def multiplier(self, radius=None, residual=None):
        def excess(logarithm):
            filtered = self.c / (self.s**2 + np.exp(logarithm))
            if residual is None:
                return np.linalg.norm(self.s * filtered) - radius
            inside = np.exp(logarithm) * np.linalg.norm(filtered)
            return residual - np.hypot(inside, self.rest)

        return 0.0 if excess(-120) <= 0 else np.exp(brentq(excess, -120, 120, xtol=1e-14))

    def error(self, step, **bound):
        exact = self.step(self.multiplier(**bound))
        return np.linalg.norm(np.ravel(step) - exact) / np.linalg.norm(exact)
