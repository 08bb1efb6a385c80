"""The regularized subproblem on split vectors."""

import numpy as np
import pytest
from mpi4py import MPI

import trsub
from tests.solvers.regularized.oracle import diagonal_optimum, model

WORLD = MPI.COMM_WORLD


def main():
    rng = np.random.default_rng(0)
    Q, a = np.linalg.qr(rng.standard_normal((14, 14)))[0], rng.standard_normal(14)
    values = np.array([-2.0, 3.0] + [1.0] * 12)
    A, own = (Q * values) @ Q.T, slice(7 * WORLD.rank, 7 * WORLD.rank + 7)
    B = trsub.CompactMatrix(1.0, Q[own, :2], np.diag([-3.0, 2.0]), comm=WORLD)
    for a[0], case in [(1.0, "boundary"), (0.0, "hard")]:
        g, best = Q[own] @ a, diagonal_optimum(values, a, 0.1, 3)[0]
        for form in (B, B.matvec):
            found = trsub.solve_regularized(form, g, 0.1, comm=WORLD)
            value = model(A, Q @ a, 0.1, 3, np.concatenate(WORLD.allgather(found.step)))
            assert (found.value, value) == pytest.approx((best, best))
            assert found.case == case

    graded = np.repeat([1.0, 1e14], 7)
    found = trsub.solve_regularized(np.diag(graded[own]), np.ones(7), 1.0, comm=WORLD)
    assert found.value == pytest.approx(diagonal_optimum(graded, np.ones(14), 1, 3)[0])

    for form in (B, B.matvec):
        with pytest.raises(ValueError, match=r"weight is 0\.0"):
            trsub.solve_regularized(form, g, WORLD.rank, comm=WORLD)
        with pytest.raises(ValueError, match=r"differs between ranks.*weight"):
            trsub.solve_regularized(form, g, 1 + WORLD.rank, comm=WORLD)


if __name__ == "__main__":
    main()
