"""Subclasses, as a user might write them, that several test files use."""

import numpy as np

import trsub


class ScaledCorrection(trsub.LBFGS):
    """Adds `phi` times the BFGS correction."""

    def __init__(self, n, memory=10, gamma=None, *, phi=1.0):
        super().__init__(n, memory, gamma)
        self.phi = phi

    def correction(self, B, s, y, earlier):
        return self.phi * super().correction(B, s, y, earlier)


class NoSecant(trsub.LBFGS):
    """Adds half of the BFGS correction, so that ``B @ s`` differs from y."""

    def correction(self, B, s, y, earlier):
        return super().correction(B, s, y, earlier) / 2


class DeclaredBFGS(trsub.CompactQuasiNewton):
    """BFGS from the textbook, with its compact form."""

    needs_positive_gamma = True

    def admits(self, B, s, y):
        return s @ y > 1e-8 * np.linalg.norm(y)

    def correction(self, B, s, y, earlier):
        return np.outer(y, y) / (s @ y) - np.outer(B @ s, B @ s) / (s @ B @ s)

    def _compact_form_from_gram(self, gram):
        D, L = gram.SY.diagonal(), np.tril(gram.SY, -1)
        if np.any(1e-7 * np.sqrt(gram.SS.diagonal() * gram.YY.diagonal()) >= D):
            return None
        return np.eye(2 * len(D)), np.block([[-gram.SS, -L], [-L.T, np.diag(D)]])
