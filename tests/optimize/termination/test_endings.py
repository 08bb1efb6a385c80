"""Inputs on which optimizers are known to fail, and every way for a run to end."""

import functools

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import trsub
from tests.optimize.functions import (
    START,
    Recorded,
    l1_distance,
    linear_least_squares,
    quadratic,
    rescaled,
    rosenbrock,
    rosenbrock_plus,
)
from trsub import Status


@pytest.fixture(params=[trsub.LBFGS, trsub.LSR1], ids=lambda model: model.__name__)
def model(request):
    return request.param


@pytest.fixture(params=["auto", None])
def minimize(request, model):
    return functools.partial(trsub.minimize, jac=True, model=model, scaling=request.param)


def quiet(function):
    return np.errstate(all="ignore")(function)


def test_a_start_at_the_solution(minimize):
    result = minimize(lambda x: (x**2, 2 * x), 0)
    assert (result.success, result.nit, result.x.shape) == (True, 0, ())
    assert result.nfev <= 3
    assert minimize(lambda x: (x**2, 2 * x), 0, gtol=1e-5).nfev == 1


def test_f_passing_through_zero(minimize):
    result = minimize(lambda x: (x @ x - 2, 2 * x), [1, 1])
    assert result.success
    assert np.abs(result.x).max() < 1e-5


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_nothing_finite(minimize, bad):
    for pair in [(bad, np.zeros(2)), (1.0, np.full(2, bad))]:
        result = minimize(lambda x, pair=pair: pair, [1, 2])
        assert (result.success, result.status) == (False, Status.NOT_FINITE_AT_START)
        assert "NaN or inf" in result.message


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_finite_only_at_the_start(minimize, start):
    result = minimize(lambda x: (1.0 if x == start else np.nan, 1.0), start)
    assert (result.status, result.x, result.fun) == (Status.NOT_FINITE_NEARBY, start, 1)


def test_trials_outside_the_domain(minimize):
    function = Recorded(quiet(lambda x: (x - np.log(x), 1 - 1 / x)))
    result = minimize(function, [50.0])
    assert result.success
    assert result.x == pytest.approx(1, abs=1e-4)
    assert min(function.points) <= 0


def test_a_long_flat_stretch_and_then_overflow(minimize):
    function = quiet(lambda x: (100 - x + np.exp(x - 100), np.exp(x - 100) - 1))
    result = minimize(function, [0.0])
    assert result.success
    assert result.x == pytest.approx(100, abs=1e-4)
    assert result.nfev < 60


@pytest.mark.parametrize(
    ("function", "start"),
    [
        (lambda x: (-x, -1), [0.0]),
        (lambda x: (-x @ x, -2 * x), [1.0, 2.0]),
        (lambda x: (x[0] ** 3, 3 * x**2), [-1.0]),
        (lambda x: (-np.exp(x), -np.exp(x)), [0.0]),
        (lambda x: (x[1] ** 2 - x[0], [-1, 2 * x[1]]), [0.0, 1.0]),
    ],
)
def test_unbounded(minimize, function, start):
    result = minimize(quiet(function), start)
    assert (result.success, result.status) == (False, Status.UNBOUNDED)
    assert "unbounded" in result.message
    assert np.isfinite(result.fun)
    assert result.nfev < 2000


@pytest.mark.parametrize("offset", [0, 1e8])
@pytest.mark.parametrize("start", [START, 0 * START])
def test_a_gradient_of_the_wrong_sign(minimize, offset, start):
    result = minimize(lambda x: (offset + rosen(x), -rosen_der(x)), start)
    assert (result.success, result.status) == (False, Status.WRONG_GRADIENT)
    assert "gradient" in result.message
    assert result.nfev < 30


@pytest.mark.parametrize("maxfev", [1, 2, 7, 20, 33])
def test_the_best_point_when_evaluations_run_out(minimize, maxfev):
    function = Recorded(rosenbrock)
    result = minimize(function, START, maxfev=maxfev)
    assert (result.status, result.nfev) == (Status.MAXFEV, maxfev)
    assert len(function.points) == maxfev
    assert result.fun == rosen(result.x) == min(map(rosen, function.points))
    assert np.array_equal(result.jac, rosen_der(result.x))


@pytest.mark.parametrize("maxiter", [0, 5])
def test_the_iteration_limit(minimize, maxiter):
    result = minimize(rosenbrock, START, maxiter=maxiter)
    assert (result.success, result.status, result.nit) == (False, Status.MAXITER, maxiter)
    assert result.fun == rosen(result.x)


def test_a_function_that_reuses_and_overwrites_arrays(minimize):
    buffer = np.empty(len(START))

    def careless(x):
        value, buffer[:] = rosenbrock(x)
        x[:] = np.nan
        return value, buffer

    assert np.array_equal(minimize(careless, START).x, minimize(rosenbrock, START).x)


@pytest.mark.parametrize("offset", [1e8, 1e16, -1e20])
def test_progress_when_f_changes_at_rounding_level(minimize, offset):
    result = minimize(rosenbrock_plus(offset), START, gtol=1e-8)
    assert result.success
    assert np.abs(rosen_der(result.x)).max() <= 1e-8


@pytest.mark.parametrize("offset", [1e6, 1e12])
def test_a_large_constant_does_not_cause_a_huge_step_from_a_start_at_zero(
    minimize, offset
):
    result = minimize(
        lambda x: (offset + np.cos(x + 1).sum(), -np.sin(x + 1)), np.zeros(5)
    )
    assert result.success
    assert np.abs(result.x).max() < 1e4


def test_a_start_at_zero_reaches_a_solution_in_huge_units(minimize):
    result = minimize(
        lambda x: (np.sum((x / 1e60 - 1) ** 2), 2e-60 * (x / 1e60 - 1)),
        [0, 0],
        gtol=1e-68,
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1e60)


def test_progress_when_f_is_a_difference_of_large_terms(minimize):
    inner = quadratic(np.logspace(0, 3, 30), offset=1e6)
    result = minimize(lambda x: (inner(x)[0] - 1e6, inner(x)[1]), np.zeros(30), gtol=1e-9)
    assert result.success


@pytest.mark.parametrize("f", [2.0**-200, 1.0, 2.0**200])
@pytest.mark.parametrize("x", [2.0**-200, 1.0, 2.0**200])
@pytest.mark.slow
def test_units_do_not_matter(minimize, f, x):
    plain, scaled = (
        Recorded(rosenbrock),
        Recorded(rescaled(rosenbrock, f, x)),
    )
    expected, result = (
        minimize(plain, START),
        minimize(scaled, START * x, gtol=1e-5 * f / x),
    )
    assert result.success
    np.testing.assert_allclose(result.x / x, expected.x, atol=1e-5)
    # Later on, the function magnifies differences in rounding.
    np.testing.assert_allclose(
        np.array(scaled.points[:25]) / x, plain.points[:25], atol=1e-8
    )


@pytest.mark.parametrize("wrap", [np.float32, float])
def test_a_float32_objective(minimize, wrap):
    curvatures = np.logspace(0, 2, 40, dtype=np.float32)
    inner = quadratic(curvatures, offset=np.float32(30))

    def function(x):
        value, gradient = inner(x.astype(np.float32))
        return wrap(value), gradient

    result = minimize(function, np.zeros(40, np.float32), gtol=1e-4)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=2e-4)


def test_a_gtol_below_the_gradients_noise_stalls(minimize, rng):
    A, b = rng.standard_normal((30, 20)), rng.standard_normal(30)
    result = minimize(rescaled(linear_least_squares(A, b), 2), np.zeros(20), gtol=0)
    assert (result.success, result.status) == (False, Status.STALLED)
    assert result.optimality < 1e-12
    assert result.nfev < 1500


def test_a_minimum_at_a_kink_is_a_success_that_says_so(minimize):
    result = minimize(l1_distance(0.1), [1, -2])
    assert (result.success, "kink" in result.message) == (True, True)
    assert result.fun < 1e-6


def test_finite_differences_converge_truly(model):
    function = Recorded(rosen)
    result = trsub.minimize(function, START[:5], model=model)
    assert result.success
    assert np.abs(rosen_der(result.x)).max() <= 1e-5
    assert result.nfev == len(function.points)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1e9 + rosen(x),
        lambda x: 1e13 + rosen(x),
        lambda x: 1e30 + rosen(x),
        lambda x: np.float32(1e4 + rosen(x)),
        lambda x: float(np.float32(1e4 + rosen(x))),
        lambda x: (1e14 + rosen(x)) - 1e14,
    ],
)
def test_differences_that_vanish_by_rounding_are_not_convergence(model, function):
    result = trsub.minimize(function, [-1.2, 1.0], model=model, gtol=1e-5)
    if result.success:
        assert np.abs(rosen_der(result.x)).max() <= 2e-5
    else:
        assert result.status == Status.COARSE_DIFFERENCES
        assert "pass jac" in result.message


@pytest.mark.parametrize("start", [0.0, 1e-12, 1e6])
def test_differences_from_starts_of_any_size(model, start):
    result = trsub.minimize(lambda x: 3 + np.sum((x - 1) ** 2), [start] * 3, model=model)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("maxfev", range(3, 40, 4))
def test_differences_keep_to_the_budget(maxfev):
    function = Recorded(lambda x: np.sum((x - 1) ** 2))
    result = trsub.minimize(function, [0, 3], maxfev=maxfev)
    assert result.nfev == len(function.points) <= maxfev
    assert result.status in (Status.CONVERGED, Status.MAXFEV)


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)
