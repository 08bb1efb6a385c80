import subprocess
import sys

import numpy as np
import pylops
import pytest
from pylops.optimization import basic, eigs, leastsquares, sparsity

import trsub
from tests.oracles import assert_close
from tests.problems import random_pairs


@pytest.fixture(params=["LBFGS", "CompactMatrix", "inverse"])
def B(request, rng):
    S, Y = random_pairs(rng, (12, 3), high=3)
    operator = trsub.LBFGS.from_pairs(S, Y)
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


def with_options(solver, *args, **options):
    return lambda A, y: solver(A, y, *args, **options)[0]


ROUGHNESS = pylops.FirstDerivative(12)
SOLVERS = {
    "normal_equations": with_options(
        leastsquares.normal_equations_inversion, [ROUGHNESS], epsRs=[0.1]
    ),
    "regularized": with_options(leastsquares.regularized_inversion, [ROUGHNESS]),
    "regularized by pylops": with_options(
        leastsquares.regularized_inversion, [ROUGHNESS], engine="pylops", niter=5
    ),
    "weight and regularizer": lambda A, y: leastsquares.regularized_inversion(
        ROUGHNESS, y, [A], Weight=A
    )[0],
    "preconditioned": lambda A, y: leastsquares.preconditioned_inversion(A, y, A)[0],
    **{
        f"irls {kind}": with_options(sparsity.irls, kind=kind, nouter=2, epsI=0.1, epsR=1)
        for kind in ("data", "model", "datamodel")
    },
    "omp": with_options(sparsity.omp, niter_outer=3),
    "omp normalized": with_options(sparsity.omp, niter_outer=3, normalizecols=True),
    "mp": with_options(sparsity.omp, niter_outer=3, niter_inner=0),
    "ista": with_options(sparsity.ista, niter=9),
    "fista": with_options(sparsity.fista, niter=9),
    "spgl1": with_options(sparsity.spgl1, iter_lim=5),
    "splitbregman": with_options(sparsity.splitbregman, [ROUGHNESS], epsRL1s=[0.1]),
    "power_iteration": lambda A, y: eigs.power_iteration(A, niter=5)[0],
    "trace_hutchinson": lambda A, y: pylops.utils.trace_hutchinson(A, 6),
    "trace_hutchpp": lambda A, y: pylops.utils.trace_hutchpp(A, 6),
    "trace_nahutchpp": lambda A, y: pylops.utils.trace_nahutchpp(A, 12),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_each_solver_gives_what_it_gives_for_a_pylops_operator(B, name):
    if name == "spgl1":
        pytest.importorskip("spgl1")
        try:
            SOLVERS[name](pylops.Identity(2), np.ones(2))
        except AttributeError:
            pytest.skip("spgl1 fails on PyLops' own operators with this NumPy")
    dense, results = B @ np.eye(12), []
    theirs = pylops.FunctionOperator(dense.dot, dense.dot, 12, 12)
    for operator in (B, theirs):
        np.random.seed(0)  # noqa: NPY002 (PyLops draws from it)
        results.append(SOLVERS[name](operator, dense @ np.eye(12)[[2, 7]].sum(axis=0)))
    assert np.abs(results[1]).max() > 0
    assert_close(*results, 1e-4)


def sliding(A):
    return pylops.signalprocessing.Sliding1D(A, (24,), (20,), 12, 4)


@pytest.mark.parametrize(
    "combine",
    [
        lambda A: pylops.Kronecker(A, pylops.FirstDerivative(3)),
        lambda A: pylops.Kronecker(pylops.FirstDerivative(3), A),
        lambda A: pylops.Kronecker(2 * A, A),
        lambda A: pylops.MemoizeOperator(A),
        lambda A: pylops.aslinearoperator(A),
        lambda A: A.apply_columns([1, 5]),
        lambda A: pylops.Restriction(12, [0, 3]) @ A**2,
        lambda A: pylops.signalprocessing.FFT(12) @ A,
        sliding,
        lambda A: pylops.signalprocessing.Sliding2D(A, (8, 3), (6, 3), 4, 2),
        lambda A: pylops.signalprocessing.Patch2D(
            A, (8, 3), (6, 3), (4, 3), (2, 0), (4, 3)
        ),
    ],
)
def test_each_combination_is_that_of_the_dense_matrix(B, combine):
    ours, theirs = combine(B), combine(pylops.MatrixMult(B @ np.eye(12)))
    x, y = (np.cos(np.arange(size)) for size in theirs.shape[::-1])
    assert_close(ours.matvec(x), theirs.matvec(x))
    if theirs.dtype.kind == "f":
        assert_close(ours.rmatvec(y), theirs.rmatvec(y))


def test_methods_that_pylops_users_expect(B):
    dense = B @ np.eye(12)
    assert_close(B.todense(), dense)
    assert_close((2 * B + B @ B).todense(), 2 * dense + dense @ dense)
    assert_close(B.eigs(1, symmetric=True), np.linalg.eigvalsh(dense)[-1:])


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
