import subprocess
import sys

import numpy as np
import pylops
import pytest
from pylops.optimization import basic

import trsub
from tests.oracles import assert_close


@pytest.fixture(params=["LBFGS", "CompactMatrix", "inverse"])
def B(request, rng):
    S = rng.standard_normal((12, 3))
    operator = trsub.LBFGS.from_pairs(S, S * rng.uniform(1, 3, S.shape))
    others = {
        "CompactMatrix": trsub.CompactMatrix(1, S, np.eye(3)),
        "inverse": operator.inverse(1),
    }
    return others.get(request.param, operator)


@pytest.mark.parametrize(
    "Q", [pylops.FirstDerivative(12), pylops.FirstDerivative((3, 4)), pylops.Identity(12)]
)
def test_algebra_in_both_orders(B, Q, rng):
    A, D, v = B @ np.eye(12), Q.todense(), rng.random(12)
    for operator, expected in [
        (B @ Q, A @ D),
        (B * Q, A @ D),
        (Q @ B, D @ A),
        (B + Q, A + D),
        (Q + B, A + D),
        (B - Q, A - D),
        (Q - B, D - A),
        (Q.H @ B @ Q, D.T @ A @ D),
        (2 * B @ Q, 2 * A @ D),
        (-B + Q, D - A),
        ((B + B) @ Q, 2 * A @ D),
        (B @ B @ Q, A @ A @ D),
        (pylops.VStack([B, Q]), np.vstack([A, D])),
        (pylops.HStack([Q, B]), np.hstack([D, A])),
        (pylops.Block([[B, Q], [Q, B]]), np.block([[A, D], [D, A]])),
        (pylops.BlockDiag([B, Q]), np.block([[A, 0 * A], [0 * A, D]])),
    ]:
        x = np.resize(v, expected.shape[1])
        assert_close(np.ravel(operator @ x), expected @ x)
        assert pylops.utils.dottest(operator, *expected.shape)


def test_dottest_and_pylops_solvers(B, rng):
    x = rng.random(12)
    assert pylops.utils.dottest(B)
    for solver in (basic.cg, basic.cgls):
        assert_close(solver(B, B @ x, niter=50, tol=1e-28)[0], x, 1e-9)
    assert_close(basic.lsqr(B, B @ x, x0=np.zeros(12), niter=50)[0], x, 1e-5)


@pytest.mark.parametrize("solver", [None, trsub.LSTRS(), trsub.Steihaug()])
def test_n_dimensional_dims(solver, rng):
    weights, g = rng.uniform(1, 2, (2, 3, 4)), rng.random((2, 3, 4))
    assert_close(
        trsub.solve(pylops.Diagonal(weights), g, 99, solver).step, -g / weights, 1e-6
    )


def test_importing_trsub_loads_no_heavy_library():
    code = "import sys, trsub; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "trsub.plot" in loaded
    assert not {"pylops", "matplotlib", "mpi4py", "tqdm"} & set(loaded)
