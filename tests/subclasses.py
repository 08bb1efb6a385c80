"""Subclasses, as a user might write them, that several test files use."""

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
