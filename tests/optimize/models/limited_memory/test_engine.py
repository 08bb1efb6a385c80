"""The steps of the pair memory, against dense matrices and the general path."""

import copy
import functools
import pickle

import attrs
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess

import trsub
from tests.optimize.functions import (
    START,
    Recorded,
    graded_penalty,
    quadratic,
    rescaled,
    rosenbrock,
)
from tests.oracles import assert_close, peak_bytes
from trsub.operators.quasi_newton import recursion_of
from trsub.optimize.models.limited_memory.diagonal import DiagonalMetric
from trsub.optimize.models.limited_memory.formulas import StepFormula
from trsub.optimize.models.limited_memory.memory import PairMemory
from trsub.optimize.step.region import Region
from trsub.space import space_of
from trsub.updates.pairs import Pairs

pytestmark = pytest.mark.slow


def random_pairs(rng, n, m, unit=1.0):
    """Return the ``Pairs`` of random rows in a random order, and the rows."""
    rows = rng.standard_normal((2 * m + 3, n))
    rows[2::2] = rows[1::2] * rng.uniform(1, 4, (m + 1, n))
    steps = rng.permutation(np.arange(1, 2 * m + 2, 2))[:m]
    factors = rng.uniform(0.8, 1.2, m) * unit
    return Pairs(rows @ rows.T, steps, factors, unit, 1e-14), rows


@given(
    model=st.sampled_from([trsub.LBFGS, trsub.LSR1]),
    n=st.sampled_from([1, 3, 8, 40]),
    m=st.integers(0, 7),
    unit=st.sampled_from([1e-200, 1.0, 1e200]),
    seed=st.integers(0, 99),
)
def test_the_closed_forms_are_the_general_path(model, n, m, unit, seed):
    rng = np.random.default_rng(seed)
    pairs, rows = random_pairs(rng, n, m, unit)
    B = model(n, gamma=model.descent_gamma)
    closed, general = (StepFormula(recursion_of(B), s) for s in (None, trsub.OBS()))
    assert (closed.closed_form(pairs, unit) is None) == (m == 0)
    closed_step, general_step = (
        f.direction(pairs, 2 * unit, 1e9) for f in (closed, general)
    )
    assert_close(
        closed_step.length * closed_step.weights @ rows,
        general_step.length * general_step.weights @ rows,
        1e-6,
    )
    for name in ("gamma", "slope", "curvature"):
        ratio = getattr(closed_step, name) / getattr(general_step, name)
        assert ratio == pytest.approx(1, rel=1e-6)
    radius = general_step.length * 10 ** rng.uniform(-4, 0)
    cut, best = (f.direction(pairs, 2 * unit, radius) for f in (closed, general))
    d = cut.weights @ rows
    assert np.linalg.norm(d) * cut.length == pytest.approx(radius)
    assert cut.slope / unit == pytest.approx(d @ rows[0])
    truly = general.curvature(pairs, closed_step.gamma, rows @ d, 1.0)
    assert cut.curvature / truly == pytest.approx(1, rel=1e-5)
    values = [step.slope + radius * step.curvature / 2 for step in (cut, best)]
    assert 0.96 <= values[0] / values[1] <= 1 + 1e-9
    v = rng.standard_normal(n)
    ours, theirs = (
        f.curvature(pairs, closed_step.gamma, rows @ v, v @ v) for f in (closed, general)
    )
    assert ours / theirs == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("model", [trsub.LBFGS, trsub.LSR1])
@pytest.mark.parametrize("n", [5, 3000, 70_000])
@pytest.mark.parametrize(("storage", "error"), [(None, 1e-7), ("float32", 1e-2)])
def test_each_step_is_the_newton_step_of_the_reported_model(model, n, storage, error):
    run = trsub.TrustRegion(
        np.linspace(-1.2, 0.8, n), model=model, memory=3, scaling=None, storage=storage
    )
    run.tell(*rosenbrock(run.ask()))
    compared = 0
    for _ in range(25):
        step, result = run.ask() - run.x, run.result()
        if result.model.n_pairs and np.linalg.norm(step) < 0.99 * run.radius:
            assert_close(step, -result.model.solve(run.jac), error)
            compared += 1
        assert np.linalg.norm(step) <= run.radius * (1 + error)
        run.tell(*rosenbrock(run.ask()))
    assert compared > 5


def test_a_long_ill_conditioned_run_keeps_its_steps_within_the_radius():
    function = quadratic(np.logspace(0, 9, 2000))
    run = trsub.TrustRegion(np.zeros(2000), scaling=None, gtol=0)
    for _ in range(1500):
        x = run.ask()
        assert not np.linalg.norm(x - run.x) > run.radius * (1 + 1e-4)
        run.tell(*function(x))
    assert run.fun < 1e-6 * function(np.zeros(2000))[0]


@pytest.mark.parametrize("base", [trsub.LBFGS, trsub.LSR1])
@pytest.mark.parametrize("hook", ["admits", "correction"])
def test_an_overridden_hook_is_called(base, hook):
    calls = []

    def counted(self, *arguments):
        calls.append(1)
        return getattr(base, hook)(self, *arguments)

    model = type("Counted", (base,), {hook: counted})
    result = trsub.minimize(rosenbrock, START, jac=True, model=model)
    assert result.success
    assert len(calls) >= result.nit


@pytest.mark.parametrize(
    ("model", "rule"), [(trsub.LBFGS, trsub.LatestGamma), (trsub.LSR1, trsub.SafeGamma)]
)
def test_a_subclass_of_a_gamma_rule_is_called(model, rule):
    calls = []

    class Counted(rule):
        def choose(self, S, Y):
            calls.append(1)
            return super().choose(S, Y)

    factory = functools.partial(model, gamma=Counted())
    result = trsub.minimize(rosenbrock, START, jac=True, model=factory)
    assert result.success
    assert len(calls) >= result.nit


def test_a_scaling_sees_the_true_pairs_and_its_own_sums():
    seen = []

    class Watching(trsub.LearnedDiagonal):
        def update(self, diagonal, s, y, sums):
            seen.append((s.copy(), y.copy(), sums[0] / (s @ (diagonal * s))))
            super().update(diagonal, s, y, sums)

    curvatures = np.logspace(0, 4, 50)
    function = Recorded(quadratic(curvatures))
    result = trsub.minimize(function, np.zeros(50), jac=True, scaling=Watching())
    assert_close(seen[0][0], function.points[1] - function.points[0])
    for s, y, ratio in seen[:9]:
        assert_close(y, curvatures * s, 1e-9)
        assert ratio == pytest.approx(1)
    built_in = trsub.minimize(quadratic(curvatures), np.zeros(50), jac=True)
    assert result.nfev == pytest.approx(built_in.nfev, abs=3)


@pytest.mark.parametrize("hess", [None, rosen_hess])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda found: {"value": -found.value}, "Spoilt reports the value"),
        (lambda found: {"value": 0.0}, "Spoilt reports the value 0,"),
        (lambda found: {"step": -found.step}, "Spoilt reports the value"),
        (lambda found: {"step": 0 * found.step, "value": 0.0}, "Spoilt does not lower"),
    ],
)
def test_a_faulty_solver_is_named_as_the_cause(spoil, message, hess):
    class Spoilt(trsub.MoreSorensen):
        def find_step(self, B, g, radius):
            found = super().find_step(B, g, radius)
            return attrs.evolve(found, **spoil(found))

    result = trsub.minimize(rosenbrock, START, jac=True, solver=Spoilt(), hess=hess)
    assert result.status == trsub.Status.WRONG_SOLVER
    assert message in result.message
    assert "gtol" not in result.message


@settings(max_examples=25)
@given(
    n=st.sampled_from([2, 30, 2000]),
    f=st.sampled_from([1e-100, 1.0, 1e100]),
    x=st.sampled_from([1e-60, 1.0, 1e60]),
    model=st.sampled_from([trsub.LBFGS, trsub.LSR1]),
)
def test_float32_storage_reaches_float64_accuracy_in_any_units(n, f, x, model):
    bowl = quadratic(np.logspace(0, 3, n))
    result = trsub.minimize(
        rescaled(bowl, f, x),
        np.full(n, 3 * x),
        jac=True,
        model=model,
        storage="float32",
        gtol=1e-11 * f / x,
    )
    assert result.success
    assert result.x.dtype == result.jac.dtype == np.float64
    assert_close(result.x / x, np.ones(n), 1e-10)


@pytest.mark.parametrize(("storage", "vectors"), [("float64", 35), (np.float32, 24)])
def test_the_pairs_are_nearly_all_the_memory(storage, vectors):
    n = 300_000
    function, x0 = quadratic(np.linspace(1, 1000, n)), np.zeros(n)
    run = functools.partial(trsub.minimize, function, x0, jac=True, maxiter=25)
    assert peak_bytes(lambda: run(storage=storage)) < vectors * 8 * n


def test_a_memory_that_never_fills_costs_only_what_is_used():
    run = functools.partial(trsub.minimize, rosenbrock, START, jac=True, memory=10**9)
    assert peak_bytes(run) < 1e7
    assert run().success


@pytest.mark.parametrize(
    "read",
    [
        lambda result: result.model,
        lambda result: result.get("model"),
        lambda result: result.pop("model"),
        lambda result: dict(result)["model"],
        lambda result: {**result}["model"],
        lambda result: result.copy()["model"],
        lambda result: dict(result.items())["model"],
        lambda result: dict(zip(result, result.values(), strict=True))["model"],
        lambda result: pickle.loads(pickle.dumps(result)).model,
        lambda result: copy.copy(result).model,
        lambda result: scipy.optimize.OptimizeResult(result).model,
    ],
)
def test_the_final_model_is_there_however_the_result_is_read(read):
    result = trsub.minimize(rosen, [-1.2, 1], jac=rosen_der, gtol=1e-9)
    assert_close(read(result).todense(), rosen_hess([1, 1]), 0.05)
    assert "Deferred" not in repr(result)


def test_an_earlier_result_keeps_its_model_while_the_run_goes_on():
    run, results = trsub.TrustRegion(START), []
    for _ in range(40):
        run.tell(*rosenbrock(run.ask()))
        results.append((run.result(), run.result().model.todense()))
    for result, dense in results:
        assert np.array_equal(result.model.todense(), dense)


@pytest.mark.parametrize("start", [1e-12, 1e-6, 1e-3])
def test_a_start_near_the_origin_says_little_about_the_radius(start):
    result = trsub.minimize(quadratic(np.ones(3)), [start] * 3, jac=True)
    assert result.success
    assert result.nfev <= 6 + 4  # n + 1 gradients measure the Hessian


@pytest.mark.parametrize(("increase", "pairs"), [(30, 1), (300, 0)])
def test_a_step_with_a_very_large_increase_gives_no_pair(increase, pairs):
    run = trsub.TrustRegion([0.0], initial_radius=1)
    run.ask()
    run.tell(0.0, [-2.0])  # the model decreases by 1 at x = 1
    assert run.ask() == pytest.approx(1)
    run.tell(increase, [4.0 * increase])
    assert run.result().model.n_pairs == pairs


@pytest.mark.parametrize("seed", range(5))
def test_a_linear_cost_with_exponential_penalties(seed):
    rng = np.random.default_rng(seed)
    A, costs = rng.normal(size=(30, 5)), rng.normal(size=5)

    def function(x):
        penalties = np.exp(50 * (A @ x - 1))
        return costs @ x + penalties.sum(), costs + 50 * penalties @ A

    with np.errstate(all="ignore"):
        assert trsub.minimize(function, np.zeros(5), jac=True, gtol=1e-3).success


def nearly_linear(x):
    """Far from its minimum, a step changes the gradient by a tiny fraction of itself."""
    z = (x - 1e3) * np.linspace(1, 3, len(x))
    roots = np.hypot(1, z)
    return roots.sum(), z / roots * np.linspace(1, 3, len(x))


def gram_error(memory):
    rows = memory.rows.data.astype(float) * (1 if memory.free is None else memory.free)
    lengths = np.linalg.norm(rows, axis=1)
    return np.max(
        abs(memory.gram - rows @ rows.T) / (np.outer(lengths, lengths) + 1e-300)
    )


@pytest.mark.parametrize(
    ("function", "n", "options", "error"),
    [
        (nearly_linear, 30_000, {"initial_radius": 1, "maxiter": 10}, 1e-10),
        (graded_penalty(), 1500, {"storage": "float32", "maxiter": 50}, 3e-3),
    ],
)
def test_the_gram_matrix_stays_accurate_despite_cancellation(
    function, n, options, error, monkeypatch
):
    errors, complete_pair = [], DiagonalMetric.complete_pair

    def checked(metric, *arguments):
        factor = complete_pair(metric, *arguments)
        errors.append(gram_error(metric.memory))
        return factor

    monkeypatch.setattr(DiagonalMetric, "complete_pair", checked)
    trsub.minimize(function, np.zeros(n), jac=True, **options)
    assert len(errors) > 4
    assert max(errors) < error


def test_cancellation_when_a_bound_holds_the_variable_that_filled_a_pair(rng):
    region = Region(space_of("x0", np.zeros(9), None, None), [(-1, 1)])
    metric, g = DiagonalMetric(PairMemory(region, 3, np.float64), None), np.ones(9)
    s = rng.standard_normal(9)
    metric.add_pair(s, s * np.r_[1e7, np.ones(8)])
    metric.set_iterate(region.iterate(np.zeros(9), 0.0, g, 0.0)[0])
    metric.replace_iterate(region.iterate(-np.eye(9)[0], 0.0, g, 0.0)[0])
    assert gram_error(metric.memory) < 1e-10
