"""The default model, against its recipe on dense matrices and on everyday problems."""

import math
import pickle

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, log_softmax

import trsub
from tests.optimize.functions import (
    START,
    Recorded,
    graded_penalty,
    pendulum,
    quadratic,
    rescaled,
    rosenbrock,
    rotated_bowl,
)
from tests.oracles import assert_close, bfgs, recursion
from trsub.optimize.models.choice import DefaultModel


def sr1(pairs, gamma):
    """Return the compact form; the recursion breaks down if gamma is a pair's s'y/s's."""
    S, Y = np.transpose(pairs, (1, 2, 0))
    W = Y - gamma * S
    middle = np.tril(S.T @ W) + np.tril(S.T @ W, -1).T
    return gamma * np.eye(len(S)) + W @ np.linalg.solve(middle, W.T)


def with_cubic_factor(s, f, g, new_f, new_g):
    y, decrease = new_g - g, f - new_f
    excess = 6 * (decrease + g @ s) / (s @ y) + 3
    return y * (1 + np.clip(excess if decrease > 0 else -excess, -0.5, 1))


def soft_bowl(seed, n):
    """Return a convex function whose Hessian changes, so that every pair is kept."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((2 * n, n)) * np.geomspace(1, 30, n)
    b = 10 * rng.standard_normal(2 * n)

    def function(x):
        roots = np.hypot(1, A @ x - b)
        return roots.sum(), ((A @ x - b) / roots) @ A

    return function


@pytest.mark.parametrize(("seed", "n"), [(0, 3), (1, 4), (2, 6), (3, 8), (4, 5), (11, 2)])
def test_each_step_is_that_of_the_recipe_in_the_manual(seed, n):
    function, run = soft_bowl(seed, n), trsub.TrustRegion(np.zeros(n), scaling=None)
    run.tell(*function(run.ask()))
    pairs, sr1_advantage, gamma, kinds = [], 0.0, math.nan, set()
    while run.status is None and np.abs(run.jac).max() > 1e-3:
        x, f, g, radius = run.x, run.fun, run.jac, run.radius
        s = run.ask() - x
        new_f, new_g = function(x + s)
        run.tell(new_f, new_g)
        y = with_cubic_factor(s, f, g, new_f, new_g)
        if pairs:
            B = recursion(bfgs, gamma, *np.transpose(pairs, (1, 2, 0)))
            B_sr1 = sr1(pairs[-(2 * n + 2) :], gamma)
            is_sr1 = sr1_advantage > 0 and np.linalg.eigvalsh(B_sr1)[0] > 0
            model = B_sr1 if is_sr1 else B
            best = trsub.solve(model, g, radius)
            if is_sr1 or np.linalg.norm(best.step) < 0.99 * radius:
                assert_close(s, best.step, 1e-4)
            assert g @ s + s @ model @ s / 2 <= 0.96 * best.value
            kinds.add(is_sr1)
            errors = [abs(s @ y - s @ M @ s) + 1e-3 * (s @ y) for M in (B, B_sr1)]
            sr1_advantage = sr1_advantage / 2 + math.log(errors[0] / errors[1])
            gamma *= np.clip(s @ y / (s @ B @ s), 1 / 4, 4) if new_f < f else 1
        pairs = [*pairs, (s, y)][-max(2 * n + 2, 12) :]
        least = min(s @ y / (s @ s) for s, y in pairs)
        gamma = np.fmin(np.maximum(gamma, least), y @ y / (s @ y))
    assert kinds == {False, True}


def evaluations(function, x0, **options):
    gtol = 1e-6 * np.clip(np.abs(function(x0)[1]).max(), 1, 1e3)
    result = trsub.minimize(function, x0, jac=True, gtol=gtol, maxfev=1000, **options)
    assert result.success
    return result.nfev


def test_softmax_regression_on_raw_features():
    X, labels = pytest.importorskip("sklearn.datasets").load_wine(return_X_y=True)
    A, wanted = np.column_stack([X, np.ones(len(X))]), np.eye(3)[labels]

    def loss(w):
        logs = log_softmax(A @ w.reshape(14, 3), axis=1)
        gradient = A.T @ (np.exp(logs) - wanted)
        return w @ w / 2 - np.sum(wanted * logs), w + gradient.ravel()

    assert evaluations(loss, np.zeros(42)) < 110  # SciPy's BFGS takes about 95


@settings(max_examples=10)
@given(seed=st.integers(0, 99), unit=st.sampled_from([1e-100, 1.0, 1e100]))
def test_a_rotated_bowl_takes_little_more_than_n_evaluations(seed, unit):
    bowl, _ = rotated_bowl(seed, 20, 1e6)
    result = trsub.minimize(
        rescaled(bowl, unit),
        np.zeros(20),
        jac=True,
        gtol=1e-3 * unit,
    )
    assert result.success
    assert result.nfev < 37  # what SciPy's BFGS takes


def test_a_pendulum_is_swung_up():
    x0 = np.random.default_rng(0).normal(0, 0.1, 80)
    assert evaluations(pendulum, x0) < 200  # L-BFGS-B takes over 200


def test_a_penalty_on_a_few_equations():
    assert evaluations(graded_penalty(), np.zeros(1500)) < 60  # L-BFGS-B takes 90


def test_the_first_step_from_the_origin_stays_off_a_plateau():
    def misfit(x):
        p = expit(x)
        return 10 + np.sum((p - 0.8) ** 2), 2 * (p - 0.8) * p * (1 - p)

    result = trsub.minimize(misfit, [0.0], jac=True)
    assert result.success
    assert result.x == pytest.approx(math.log(4), rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": [(-1.5, 1.5)]},
        {"preconditioner": np.diag(np.linspace(1, 3, 20))},
        {"storage": "float32"},
        {"scaling": np.linspace(1, 3, 20)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_default_needs_fewer_evaluations_with_other_settings_too(options):
    bowl, _ = rotated_bowl(0, 20, 1e4)
    with_memory_10 = evaluations(bowl, np.zeros(20), memory=10, **options)
    assert evaluations(bowl, np.zeros(20), **options) < with_memory_10 / 2


@pytest.mark.parametrize(
    ("n", "memory"),
    [(1, 12), (20, 42), (49, 100), (300, 100), (301, 40), (2501, 20), (200_001, 10)],
)
def test_the_memory_follows_n(n, memory):
    model = trsub.TrustRegion(np.zeros(n)).result().model
    assert (type(model), model.memory) == (trsub.LBFGS, memory)


def test_bounds_keep_the_products_with_a_preconditioner_few():
    P, bowl = Recorded(lambda v: v), rotated_bowl(0, 400, 1e5)[0]
    options = {"bounds": [(-1.5, 1.5)], "preconditioner": P, "maxfev": 60}
    result = trsub.minimize(bowl, np.zeros(400), jac=True, **options)
    assert len(P.points) < 13 * result.nfev


@pytest.mark.parametrize(
    "options", [{"memory": 26}, {"model": trsub.LBFGS}, {"solver": trsub.OBS()}]
)
def test_a_named_setting_gives_plain_lbfgs(options):
    run, compared = trsub.TrustRegion(START, scaling=None, **options), 0
    run.tell(*rosenbrock(run.ask()))
    for _ in range(30):
        step, model = run.ask() - run.x, run.result().model
        if model.n_pairs and np.linalg.norm(step) < 0.99 * run.radius:
            S, Y = model.pairs()
            gamma = Y[:, -1] @ Y[:, -1] / (S[:, -1] @ Y[:, -1])
            B = recursion(bfgs, gamma, S, Y)
            assert_close(B @ step, -run.jac, 1e-6)
            compared += 1
        run.tell(*rosenbrock(run.ask()))
    assert model.memory == options.get("memory", 10)
    assert compared > 10


def test_a_run_with_the_former_default_goes_on_as_it_began(tmp_path):
    path, whole = (
        tmp_path / "run.npz",
        trsub.minimize(rosenbrock, START, jac=True, memory=10),
    )
    trsub.minimize(rosenbrock, START, jac=True, memory=10, maxiter=20, checkpoint=path)
    resumed = trsub.minimize(rosenbrock, START, jac=True, checkpoint=path)
    assert resumed.model.memory == 10
    assert np.array_equal(resumed.x, whole.x)


def test_a_pickled_run_gives_the_same_points_and_the_same_model():
    function = quadratic(np.geomspace(1, 1e4, 5), offset=1e6)
    run, twin = (trsub.TrustRegion(np.zeros(5), gtol=1e-13) for _ in range(2))
    while run.status is None:
        assert np.array_equal(run.ask(), twin.ask())
        for each in (run, twin):
            each.tell(*function(each.ask()))
        twin = pickle.loads(pickle.dumps(twin))
        assert np.array_equal(run.result().model.pairs(), twin.result().model.pairs())


def test_the_corrected_gamma_can_be_had_with_any_memory():
    bowl, _ = rotated_bowl(1, 60, 1e4)
    plain = evaluations(bowl, np.zeros(60), memory=80)
    assert evaluations(bowl, np.zeros(60), model=DefaultModel(80)) < 0.8 * plain


def test_fewer_evaluations_than_scipys_bfgs_on_rosenbrock():
    theirs = scipy.optimize.minimize(rosenbrock, START, jac=True, method="BFGS")
    assert trsub.minimize(rosenbrock, START, jac=True, gtol=1e-5).nfev < theirs.nfev
