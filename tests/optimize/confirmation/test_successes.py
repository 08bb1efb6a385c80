"""Problems on which a quasi-Newton model alone would report success too early."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess

import trsub
import trsub.scipy
from tests.optimize.functions import Recorded, linear_least_squares, rosenbrock
from trsub import Status

both_ways = pytest.mark.parametrize("has_gradient", [True, False])


def minimize(function, x0, has_gradient=True, **options):
    fun = function if has_gradient else lambda x: function(x)[0]
    with np.errstate(all="ignore"):
        return trsub.minimize(fun, x0, jac=has_gradient, **options)


def sum_of_squares(residuals):
    """Return f and its gradient, by complex steps."""

    def function(x):
        r = residuals(x)
        J = np.array([residuals(x + 1e-40j * e).imag * 1e40 for e in np.eye(len(x))])
        return r @ r, 2 * J @ r

    return function


def accurate_fit(residuals, start):
    tolerances = {"ftol": 1e-15, "xtol": 1e-15, "gtol": None}
    return scipy.optimize.least_squares(
        residuals, start, "cs", x_scale="jac", **tolerances
    )


def trend_in_the_year(seed):
    years = np.arange(1990, 2021.0)
    noise = 0.5 * np.random.default_rng(seed).standard_normal(len(years))
    y = 3 + 0.1 * (years - 2000) + 0.01 * (years - 2005) ** 2 + noise
    least = np.polyfit(years - 2005, y, 2, full=True)[1][0]
    A = np.vander(years, 3)
    return lambda w: (np.sum((A @ w - y) ** 2), 2 * (A @ w - y) @ A), least


@both_ways
@pytest.mark.parametrize("seed", range(8))
def test_a_quadratic_trend_in_the_calendar_year(seed, has_gradient):
    function, least = trend_in_the_year(seed)
    result = minimize(function, np.zeros(3), has_gradient)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-7)


@both_ways
def test_a_steep_kink_is_followed_to_its_lowest_point(has_gradient):
    def function(x):
        side = np.copysign(1e5, x[0] - 0.3 * x[1]) * np.array([1, -0.3])
        return 1 + np.sum((x - [0.3, 1]) ** 2) + side @ x, 2 * (x - [0.3, 1]) + side

    result = minimize(function, [3, -4], has_gradient)
    assert (result.success, result.fun) == (True, pytest.approx(1, rel=1e-6))


@both_ways
@pytest.mark.parametrize("unit", [1e5, 1e-5])
@pytest.mark.parametrize("seed", range(4))
def test_a_median_regression_in_mixed_units(seed, unit, has_gradient):
    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(100), rng.standard_normal((100, 2))]
    b = A @ rng.standard_normal(3) + rng.standard_t(3, 100)
    least = -scipy.optimize.linprog(-b, A_eq=A.T, b_eq=np.zeros(3), bounds=(-1, 1)).fun
    A[:, 2] *= unit
    result = minimize(
        lambda w: (np.abs(A @ w - b).sum(), np.sign(A @ w - b) @ A),
        [0, 0, 0],
        has_gradient,
    )
    assert (result.success, result.fun) == (True, pytest.approx(least, rel=1e-5))


@pytest.mark.parametrize("n", [3, 5, 10, 30])
def test_a_chain_of_springs_with_no_fixed_end_is_unbounded(n):
    D = np.diff(np.eye(n), axis=0)
    H = D.T @ D
    result = minimize(lambda x: (x @ H @ x / 2 + x[0], H @ x + np.eye(n)[0]), np.zeros(n))
    assert (result.status, result.nfev < 200) == (Status.UNBOUNDED, True)


@both_ways
@pytest.mark.parametrize("f_unit", [1e-6, 1, 1e6])
def test_variables_in_very_different_units_from_zero(f_unit, has_gradient):
    function = linear_least_squares(np.diag([1e4, 1e-4]), np.array([1, 0.1]))

    def shifted(x):
        f, g = function(x)
        return f_unit * (1 + f), f_unit * g

    result = minimize(shifted, [0, 0], has_gradient)
    assert (result.success, result.fun) == (True, pytest.approx(f_unit, rel=1e-8))


@both_ways
def test_the_start_gives_the_units_of_an_impedance(has_gradient):
    w = 2 * np.pi * np.geomspace(10, 1e7, 40)

    def impedance(p):
        return p[0] + 1j * w * p[1] + 1 / (1j * w * p[2] + 1 / p[3])

    noise = 0.01 * np.random.default_rng(0).standard_normal(40)
    data, x0 = impedance([2, 3e-7, 4e-11, 3e4]) * (1 + noise), [1, 1e-7, 1e-11, 1e4]

    def function(p):
        r, Y = impedance(p) / data - 1, 1j * w * p[2] + 1 / p[3]
        J = np.array([w**0, 1j * w, -1j * w / Y**2, (Y * p[3]) ** -2]) / data
        return np.vdot(r, r).real, 2 * (J @ r.conj()).real

    result = minimize(function, x0, has_gradient)
    assert result.fun == pytest.approx(minimize(function, x0, scaling=x0).fun, rel=1e-7)
    assert (result.success, result.fun < 0.003) == (True, True)
    assert result.nfev < (40 if has_gradient else 300)


@pytest.mark.parametrize("n", [2, 30, 300])
def test_a_variable_in_units_of_1e16_is_not_left_behind(n):
    units = np.r_[1e16, np.ones(n - 1)]
    function = linear_least_squares(np.diag(1 / units), np.ones(n))
    result = minimize(function, np.eye(n)[0])
    assert (result.success, result.fun < 1e-12) == (True, True)


def test_without_a_gradient_such_a_variable_is_named():
    result = trsub.minimize(lambda x: (x[0] / 1e16 - 1) ** 2 + (x[1] - 1) ** 2, [1, 0])
    assert "not determined by f: x[0]." in result.message


@pytest.mark.parametrize("seed", range(6))
def test_many_correlated_variables_of_which_some_are_in_large_units(seed):
    rng = np.random.default_rng(seed)
    A = 2 + rng.standard_normal((180, 60))
    b = A @ rng.standard_normal(60) + rng.standard_normal(180)
    least = np.linalg.lstsq(A, b)[1][0]
    A[:, :2] /= 10 ** rng.uniform(4, 12, 2)
    result = minimize(lambda w: (np.sum((A @ w - b) ** 2), 2 * (A @ w - b) @ A), 0 * A[0])
    assert (result.success, result.fun) == (True, pytest.approx(least, rel=1e-6))


@both_ways
def test_a_plateau_is_left_or_named(has_gradient):
    """The model of NIST's BoxBOD. A large rate makes f independent of the rate."""
    t = np.array([1, 2, 3, 5, 7, 10])
    y = 210 * (1 - np.exp(-0.55 * t)) + np.array([20, 5, -20, -5, 7, 12])
    function = sum_of_squares(lambda p: p[0] * (1 - np.exp(-p[1] * t)) - y)
    least = minimize(function, [200, 0.5]).fun
    assert minimize(function, [1, 1], has_gradient).fun == pytest.approx(least, rel=1e-7)
    result = minimize(function, [1, 2000], has_gradient)
    assert (result.success, result.hess_inv) == (True, None)
    assert "not determined by f: x[1]." in result.message


def test_a_smooth_curved_valley_without_a_gradient_is_no_kink():
    """The model of NIST's MGH10."""
    t = np.arange(50, 130, 5.0)
    noise = 3 * np.random.default_rng(0).standard_normal(len(t))
    truth = np.array([5.6e-3, 6181, 345])

    def model(p):
        return p[0] * np.exp(p[1] / (t + p[2]))

    def residuals(p):
        return model(p) - model(truth) - noise

    function = sum_of_squares(residuals)
    result = minimize(function, [0.02, 4000, 250], False)
    peer = accurate_fit(residuals, truth)
    assert (result.success, "kink" in result.message) == (True, False)
    assert result.fun == pytest.approx(2 * peer.cost, rel=1e-7)
    errors = (result.jac - function(result.x)[1]) * result.x
    assert np.abs(errors).max() < 0.2 * result.fun


def test_the_reported_gradient_is_the_gradient_at_a_maximum_along_a_variable():
    result = trsub.minimize(
        lambda x: np.cos(x[0]) + x[1] ** 2, [0, 0], jac="3-point", maxiter=0
    )
    np.testing.assert_allclose(result.jac, 0, atol=1e-9)


@pytest.mark.parametrize(("n", "most"), [(2, 12), (10, 44)])
def test_a_clear_corner_needs_no_confirmation(n, most):
    result = trsub.minimize(
        lambda x: np.sum((x - 2) ** 2), np.zeros(n), bounds=[(-1, 1)] * n
    )
    assert (result.success, list(result.x), result.nfev <= most) == (True, [1] * n, True)


@both_ways
@pytest.mark.parametrize(
    ("function", "x0", "bounds", "least"),
    [
        (lambda x: ((1 - x.prod()) ** 2, 2 * (x.prod() - 1) * x[::-1]), [0, 0], None, 0),
        (lambda x: (x[0] ** 3 + x[0] ** 4, 3 * x**2 + 4 * x**3), [0], None, -27 / 256),
        (lambda x: ((x @ x - 1) ** 2, 4 * x * (x @ x - 1)), [0], [(0, None)], 0),
    ],
    ids=["saddle", "inflection", "maximum on a bound"],
)
def test_a_stationary_point_that_is_no_minimum(function, x0, bounds, least, has_gradient):
    result = minimize(function, x0, has_gradient, bounds=bounds)
    assert (result.success, result.fun) == (True, pytest.approx(least, abs=1e-9))


@both_ways
@pytest.mark.parametrize("offset", [0, 1])
def test_the_minimum_of_a_quartic_is_determined(offset, has_gradient):
    result = minimize(
        lambda x: (offset + np.sum(x**4), 4 * x**3), [1, -2, 0.5], has_gradient
    )
    assert (result.success, "determined" in result.message) == (True, False)
    assert np.abs(result.x).max() < 2e-2


@both_ways
def test_redundant_variables_are_named(rng, has_gradient):
    A = rng.standard_normal((30, 3))
    function = linear_least_squares(np.c_[A, 3 * A[:, 1]], rng.standard_normal(30))
    result = minimize(function, np.zeros(4), has_gradient)
    assert (result.status, result.hess_inv) == (Status.CONVERGED, None)
    assert "not determined by f: x[1] and x[3]." in result.message


def test_a_singular_hessian_of_the_users_is_examined_too():
    result = trsub.minimize(
        lambda x: ((x.sum() - 1) ** 2, np.full(2, 2 * (x.sum() - 1))),
        [3, 0],
        jac=True,
        hess=lambda x: np.full((2, 2), 2.0),
    )
    assert "not determined by f: x[0] and x[1]." in result.message


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 8), st.booleans())
def test_a_regression_in_random_units(seed, n, has_gradient):
    rng = np.random.default_rng(seed)
    A = 10 + rng.standard_normal((40, n))
    b = A @ rng.standard_normal(n) + rng.standard_normal(40)
    least = np.linalg.lstsq(A, b)[1][0]
    units, unit = 10 ** rng.uniform(-5, 5, n), 10 ** rng.uniform(-8, 8)

    def function(x):
        r = A @ (x / units) - b
        return unit * (r @ r), 2 * unit * (r @ A) / units

    result = minimize(function, units * rng.integers(0, 2), has_gradient)
    assert (result.success, result.fun) == (True, pytest.approx(unit * least, rel=1e-6))
    variances = np.linalg.inv(2 * unit * A.T @ A).diagonal() * units**2
    np.testing.assert_allclose(result.hess_inv.todense().diagonal(), variances, rtol=2e-2)


# The standard errors of a run.


@both_ways
def test_a_start_at_the_minimum_gives_the_inverse_hessian(has_gradient):
    result = minimize(rosenbrock, np.ones(4), has_gradient)
    expected = np.linalg.inv(rosen_hess(np.ones(4)))
    np.testing.assert_allclose(result.hess_inv.todense(), expected, rtol=1e-2)


@pytest.mark.parametrize("gtol", [None, 1e-9])
@pytest.mark.parametrize("first", [(0.5, 0.5), (5, None)])
def test_a_held_variable_has_no_variance_and_conditions_the_others(rng, first, gtol):
    A, b = 1 + rng.standard_normal((30, 4)), rng.standard_normal(30)
    result = minimize(
        lambda x: (np.sum((A @ x - b) ** 2) / 2, (A @ x - b) @ A),
        [5, 0, 0, 0],
        bounds=[first] + [(None, None)] * 3,
        gtol=gtol,
    )
    expected = np.pad(np.linalg.inv(A[:, 1:].T @ A[:, 1:]), (1, 0))
    np.testing.assert_allclose(result.hess_inv.todense(), expected, rtol=1e-2, atol=1e-15)


def test_a_measured_result_keeps_its_type_and_pickles():
    result = minimize(rosenbrock, [-1.2, 1])
    assert type(result.hess_inv) is type(
        minimize(rosenbrock, [-1.2, 1], gtol=1e-5).hess_inv
    )
    copy = pickle.loads(pickle.dumps(result))
    assert np.array_equal(copy.hess_inv.todense(), result.hess_inv.todense())


# The settings that a measurement respects.


@pytest.mark.parametrize("options", [{"gtol": 1e-5}, {"tol": 1e-5}, {"ftol": 1e-9}])
def test_a_tolerance_skips_the_measurement(options):
    assert minimize(rosenbrock, np.ones(4), **options).nfev == 1


def test_the_measurement_costs_few_gradients():
    x0 = np.full(12, 0.9)
    extra = minimize(rosenbrock, x0).nfev - minimize(rosenbrock, x0, gtol=1e-5).nfev
    assert 0 < extra <= 12 + 5


def test_a_budget_keeps_no_success_once_an_examination_has_found_a_lower_point():
    """The model of NIST's MGH17, from a start that leads into a long flat valley."""
    t = np.arange(0, 330, 10.0)

    def model(p):
        return p[0] + p[1] * np.exp(-p[3] * t) + p[2] * np.exp(-p[4] * t)

    data = model([0.375, 1.94, -1.46, 0.0129, 0.0221])

    start = [0.38224, 89.817, -89.351, 0.016615, 0.016782]
    for maxfev in (1200, 1500, 1800):
        with np.errstate(all="ignore"):
            result = trsub.minimize(
                lambda p: np.sum((model(p) - data) ** 2), start, maxfev=maxfev
            )
        assert result.status == Status.MAXFEV or result.fun < 1e-12


def test_a_curved_valley_near_zero_is_not_taken_for_a_singular_minimum():
    """The model of NIST's Lanczos1, with exact data."""
    t, truth = np.arange(24) / 20, np.array([0.0951, 1, 0.8607, 3, 1.5576, 5])

    def model(p):
        return p[::2] @ np.exp(-np.outer(p[1::2], t))

    function = sum_of_squares(lambda p: model(p) - model(truth))
    along_valley = np.array([3e-3, 1e-3, 6e-4, 4e-4, -4e-4, 8e-5])
    for seed in (15, 19, 38):
        start = truth * (1 + along_valley * np.random.default_rng(seed).uniform(0.3, 3))
        start[::2] += 0.1 * np.random.default_rng(seed).standard_normal(6)[::2]
        result = minimize(function, start)
        assert result.success
        assert not 1e-17 < result.fun < 1e-9  # a local minimum has 4e-6


def test_a_rough_measurement_does_not_excuse_a_decrease_that_f_can_show():
    """The model of NIST's Lanczos2, with data that are rounded to six digits."""
    t, truth = np.round(np.arange(24) / 20, 2), [0.0951, 1, 0.8607, 3, 1.5576, 5]

    def model(p):
        return sum(p[k] * np.exp(-p[k + 1] * t) for k in (0, 2, 4))

    def residuals(p):
        return model(p) - data

    data = np.array([float(f"{y:.5e}") for y in model(truth)])
    start = [1.2, 0.3, 5.6, 5.5, 6.5, 7.6]
    with np.errstate(all="ignore"):
        result = trsub.minimize(lambda p: residuals(p) @ residuals(p), start)
    least = 2 * accurate_fit(residuals, truth).cost
    is_other_minimum = result.fun > 1e-6
    assert result.fun < least * (1 + 3e-6) or is_other_minimum or not result.success


def test_a_budget_with_no_room_keeps_the_success_and_says_so():
    for maxfev in (1, 3):
        result = minimize(rosenbrock, np.ones(4), maxfev=maxfev)
        assert (result.success, result.nfev) == (True, maxfev)
        assert "no room to confirm" in result.message


@both_ways
def test_no_evaluation_leaves_the_bounds(has_gradient):
    function, box = Recorded(rosenbrock), trsub.Box([0, 1 - 1e-9, 0], [1 + 1e-7, 2, 2])
    result = minimize(function, [0.5, 1.5, 1.5], has_gradient, bounds=box)
    assert (result.success, result.fun < 1e-10) == (True, True)
    assert np.array_equal(np.clip(function.points, box.lower, box.upper), function.points)


def test_workers_share_the_measurement_and_change_no_bit():
    batches = []
    with ThreadPoolExecutor(2) as pool:

        def workers(call, points):
            batches.append(list(points))
            return pool.map(call, batches[-1])

        result = trsub.minimize(rosen, np.ones(4), workers=workers)
    serial = trsub.minimize(rosen, np.ones(4))
    assert np.array_equal(result.hess_inv.todense(), serial.hess_inv.todense())
    assert result.nfev == serial.nfev
    assert sum(map(len, batches)) > 0.8 * serial.nfev


@pytest.mark.parametrize("n", [3, 30])
def test_a_run_step_by_step_can_be_pickled_during_the_confirmation(n):
    units = np.r_[1e9, np.ones(n - 1)]
    function = linear_least_squares(np.diag(1 / units) * np.arange(1, n + 1), np.ones(n))
    whole, run = minimize(function, np.zeros(n)), trsub.TrustRegion(np.zeros(n))
    for _ in range(whole.nfev):
        x = run.ask()
        run = pickle.loads(pickle.dumps(run))
        run.tell(*function(x))
    assert (run.status, list(run.x)) == (Status.CONVERGED, list(whole.x))
    assert whole.fun < 1e-12


def test_complex_variables_are_measured_in_their_real_parts():
    result = trsub.minimize(
        lambda z: (3 * abs(z[0] - 1j) ** 2, 6 * (z - 1j)), [1j], jac=True
    )
    np.testing.assert_allclose(result.hess_inv.todense(), np.eye(2) / 6, atol=1e-6)


def test_scipys_interface_takes_no_measurement():
    result = scipy.optimize.minimize(
        rosen, np.ones(4), jac=rosen_der, method=trsub.scipy.lbfgsb
    )
    assert result.nfev == 1


def test_a_kink_on_two_bounds_is_left_along_one_of_them():
    """Each gradient slopes into a bound, yet f decreases along (0, 1, -3)."""
    G = np.array([[1.0, -1, 0], [0, 2, 1]])
    bounds = [(0, 1), (0, 1), (-9, 9)]
    result = minimize(
        lambda x: ((G @ x).max(), G[(G @ x).argmax()]), [0, 0, 0], bounds=bounds
    )
    assert (result.success, result.fun) == (True, pytest.approx(-1))
