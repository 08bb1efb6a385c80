"""The spectral interface, compact algebra and a complement gamma, on split vectors."""

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI

import trsub

WORLD = MPI.COMM_WORLD


class Tripled(trsub.LatestGamma):
    def complement_gamma(self, S, Y, gamma):
        return 3 * gamma


def main():
    rng = np.random.default_rng(0)
    S, Psi, g = rng.standard_normal((3, 14, 2))
    Y, g = S * rng.uniform(1, 9, (14, 1)), g[:, 0]
    A = trsub.LBFGS.from_pairs(S, Y, Tripled()).todense()
    total = 2 * np.linalg.inv(A) - np.eye(14) - Psi @ Psi.T
    for split in (5, 0):  # with 0, the first rank has no variables
        own = [slice(0, split), slice(split, 14)][WORLD.rank]
        B = trsub.LBFGS.from_pairs(S[own], Y[own], Tripled(), comm=WORLD)
        E = 2 * B.inverse() - trsub.CompactMatrix(1.0, Psi[own], np.eye(2), comm=WORLD)
        root = B.spectrum().function(np.sqrt)
        for operator, dense in [(B, A), (E, total), (root, scipy.linalg.sqrtm(A))]:
            assert operator.diagonal() == pytest.approx(dense.diagonal()[own])
            assert operator.trace() == pytest.approx(dense.trace())
            step = trsub.OBS().solve(operator, g[own], 0.1).step
            assert step == pytest.approx(trsub.solve(dense, g, 0.1).step[own])
        with pytest.raises(ValueError, match="must be finite"):
            E.spectrum().function(np.log)
        with pytest.raises(ValueError, match="split over ranks"):
            B + np.eye(B.shape[0])
        with pytest.raises(TypeError, match="split over MPI ranks"):
            trsub.PreconditionedQuasiNewton(B, np.ones(B.shape[0]))


if __name__ == "__main__":
    main()
