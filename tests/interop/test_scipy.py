import functools
import os
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import trsub
from tests.optimize.functions import quartic
from tests.oracles import assert_close
from tests.problems import random_pairs

each_model = pytest.mark.parametrize("model", [trsub.LBFGS, trsub.LSR1])
N = 50_000


@pytest.mark.parametrize("kind", ["hess", "inv_hess"])
@pytest.mark.parametrize(
    ("model", "theirs"),
    [(trsub.LBFGS, scipy.optimize.BFGS), (trsub.LSR1, scipy.optimize.SR1)],
)
def test_full_memory_agrees_with_scipy(model, theirs, kind, rng):
    scale = 2.0 if kind == "hess" else 0.5
    both = [trsub.HessianUpdate(model, 30, gamma=2.0), theirs(init_scale=scale)]
    S, Y = random_pairs(rng, (12, 8), high=4)
    for strategy in both:
        strategy.initialize(8, kind)
        for s, y in zip(S, Y, strict=True):
            strategy.update(s, y)
    assert_close(both[0].get_matrix(), both[1].get_matrix(), 1e-9)
    assert_close(both[0] @ np.ones(8, np.int8), both[1].dot(np.ones(8)), 1e-9)


@each_model
@pytest.mark.parametrize(
    "method", ["trust-constr", "trust-ncg", "trust-krylov", "Newton-CG"]
)
@pytest.mark.slow
def test_scipys_methods_at_scale(model, method):
    hess, tol = trsub.HessianUpdate(model, 5), 1e-8 if method == "Newton-CG" else 1e-3
    # Only what the package allocates counts: trust-krylov reserves gigabytes itself.
    ours = tracemalloc.Filter(True, os.path.join(trsub.__path__[0], "*"))
    function, held = quartic(np.linspace(1, 10, N)), []

    def measure(*iterate):
        traces = tracemalloc.take_snapshot().filter_traces([ours]).traces
        held.append(sum(trace.size for trace in traces))

    tracemalloc.start()
    try:
        result = scipy.optimize.minimize(
            function, np.zeros(N), (), method, True, hess, tol=tol, callback=measure
        )
        largest = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 10 * 8 * N < max(held) < 30 * 8 * N
    if method != "trust-krylov":
        assert largest < 100 * 8 * N
    assert result.success
    assert np.abs(result.x - 1).max() < 1e-3


@each_model
@pytest.mark.parametrize(
    "method", ["trust-constr", "trust-ncg", "trust-krylov", "Newton-CG"]
)
def test_scipys_methods_on_rosenbrock(model, method):
    rosen, slope = scipy.optimize.rosen, scipy.optimize.rosen_der
    hess = trsub.HessianUpdate(model)
    result = scipy.optimize.minimize(
        rosen, np.zeros(8), (), method, slope, hess, tol=1e-6
    )
    assert np.abs(result.x - 1).max() < 1e-3


@each_model
def test_trust_constr_with_bounds_and_a_nonlinear_constraint(model):
    n = 2000
    sphere = scipy.optimize.NonlinearConstraint(
        lambda x: x @ x,
        -np.inf,
        n / 4,
        jac=lambda x: scipy.sparse.csr_array(2 * x[None]),
        hess=trsub.HessianUpdate(model),
    )
    result = scipy.optimize.minimize(
        lambda x: (np.sum((x - 1) ** 2), 2 * (x - 1)),
        np.full(n, 0.1),
        jac=True,
        hess=trsub.HessianUpdate(model),
        method="trust-constr",
        bounds=scipy.optimize.Bounds(np.zeros(n), np.ones(n)),
        constraints=sphere,
    )
    assert result.success
    assert np.abs(result.x - 0.5).max() < 1e-3


@pytest.mark.parametrize("method", ["trust-constr", "trust-ncg", "Newton-CG"])
def test_full_memory_gives_scipys_own_iterates(method):
    rosen, slope = scipy.optimize.rosen, scipy.optimize.rosen_der
    ours, theirs = (
        scipy.optimize.minimize(
            rosen, np.zeros(6), (), method, slope, hess, options={"maxiter": 12}
        )
        for hess in (
            trsub.HessianUpdate(memory=99, gamma=1.0),
            scipy.optimize.BFGS(init_scale=1.0),
        )
    )
    assert_close(ours.x, theirs.x, 1e-8)


def test_a_reversed_pair_from_a_users_loop_is_kept():
    strategy, s, y = trsub.HessianUpdate(), np.array([1.0, 0]), np.array([3.0, 1])
    strategy.initialize(2, "hess")
    strategy.dot(s)
    strategy.update(s, y)
    strategy.update(-s, -y)
    assert_close(strategy.dot(s), y)
    assert strategy.operator.n_pairs == 1


def test_initialize_starts_anew_and_bad_pairs_are_skipped():
    prepared = trsub.LSR1.from_pairs([1, 0], [3, 0], gamma=1.0, memory=4)
    strategy = trsub.HessianUpdate(prepared)
    with pytest.raises(RuntimeError, match="initialize"):
        strategy.dot([1, 1])
    for _ in range(2):
        strategy.initialize(2, "hess")
        strategy.update([0, 1], [np.inf, 0])
        assert_close(strategy.dot([1, 1]), [3, 1])
        strategy.update([0, -1], [0, -5])
        assert_close(strategy.dot([1, 1]), [3, 5])
    assert not callable(strategy)
    with pytest.raises(TypeError, match="model is 'LSR1'"):
        trsub.HessianUpdate("LSR1")


@pytest.mark.parametrize(
    "model",
    [
        trsub.LSR1(2, 3, 5.0),
        functools.partial(trsub.LSR1, memory=3, gamma=5.0),
        lambda n: trsub.LSR1(n, 3, 5.0),
    ],
)
def test_a_model_keeps_its_own_settings(model):
    strategy = trsub.HessianUpdate(model)
    strategy.initialize(2, "hess")
    assert (strategy.operator.memory, strategy.operator.gamma) == (3, 5)
    with pytest.raises(ValueError, match="leave memory out"):
        trsub.HessianUpdate(model, memory=4).initialize(2, "hess")


def test_the_inverse_preconditions_scipys_cg(rng):
    B = trsub.CompactMatrix(
        1.0, rng.standard_normal((300, 8)), np.diag(np.logspace(0, 3, 8))
    )
    A, b, steps = B.todense() + 0.5 * np.eye(300), rng.random(300), []
    x, _ = scipy.sparse.linalg.cg(A, b, M=B.inverse(0.5), callback=steps.append)
    assert len(steps) == 1
    assert_close(x, np.linalg.solve(A, b), 1e-8)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        B.inverse(-1.0)
