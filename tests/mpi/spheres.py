"""Steps on a sphere, and a user's step outside the region, on split vectors."""

import attrs
import numpy as np
import pytest
from mpi4py import MPI
from pylops_mpi import DistributedArray

import trsub
from tests.oracles import optimum

WORLD = MPI.COMM_WORLD


class TooLong(trsub.OBS):
    def find_step(self, B, g, radius):
        found = super().find_step(B, g, radius)
        return attrs.evolve(found, step=1.01 * found.step)


def main():
    rng = np.random.default_rng(0)
    Psi, g = rng.standard_normal((14, 3)), rng.standard_normal(14)
    A, weights = 0.7 * np.eye(14) + Psi @ Psi.T, rng.uniform(1, 9, 14)
    own, scattered = DistributedArray.to_dist(Psi), DistributedArray.to_dist(g)
    B = trsub.CompactMatrix(0.7, own.local_array, np.eye(3), comm=WORLD)
    for M, norm in [(np.ones(14), None), (weights, DistributedArray.to_dist(weights))]:
        best = optimum(A, g, 50.0, M, equality=True)[0]
        for form in (B, B.matvec):
            found = trsub.solve(form, scattered, 50.0, norm=norm, equality=True)
            p = found.step.asarray()
            assert (g @ p + p @ A @ p / 2, p @ (M * p)) == pytest.approx((best, 2500))
            assert trsub.certify(form, scattered, 50.0, found, norm=norm, equality=True)
    with pytest.raises(ValueError, match="outside the region"):
        trsub.solve(B, scattered, 0.1, TooLong())


if __name__ == "__main__":
    main()
