"""Minimizing without a gradient."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

import trsub
from tests.optimize.functions import START, Recorded, distant_gaussian_value, rastrigin32
from trsub import Status


def minimize(function, x0, **options):
    return trsub.minimize(np.errstate(all="ignore")(function), x0, **options)


def test_an_ordinary_fit_succeeds_in_about_as_many_calls_as_lbfgsb():
    t, calls = np.linspace(0, 4, 50), np.zeros(2)
    for seed in range(20):
        y = 500 * np.exp(-1.3 * t) + 5 * np.random.default_rng(seed).standard_normal(50)

        def residual(p, y=y):
            return p[0] * np.exp(-p[1] * t) - y

        def squares(p):
            return np.sum(residual(p) ** 2)

        result = minimize(squares, [400, 1])
        assert result.status == 0
        expected = scipy.optimize.least_squares(residual, [400, 1], ftol=1e-14)
        np.testing.assert_allclose(result.x, expected.x, rtol=1e-6)
        calls += (
            result.nfev,
            scipy.optimize.minimize(squares, [400, 1], (), "L-BFGS-B").nfev,
        )
    assert calls[0] <= 1.5 * calls[1]


@pytest.mark.parametrize("unit", [1e-20, 1e-5, 1e3, 1e20])
@pytest.mark.parametrize("jac", [None, "3-point"])
def test_any_units_of_f(unit, jac):
    result = minimize(lambda x: unit * rosen(x), [-1.2, 1], jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("gtol", [None, 1e-5])
def test_steps_shorten_where_truncation_dominates(gtol):
    result = minimize(lambda x: 1e3 * rosen(x), [-1.2, 1], gtol=gtol)
    assert result.success
    assert 1e3 * np.abs(rosen_der(result.x)).max() <= 1e-5


@pytest.mark.parametrize("offset", [0, 1e4])
def test_a_narrow_gaussian_far_from_the_origin(offset):
    result = minimize(lambda x: offset + distant_gaussian_value(x), 1.5e9)
    assert result.success
    assert result.x - 1.5e9 == pytest.approx(3, abs=1e-3)


def test_a_peak_on_a_time_axis():
    t = 1.7e9 + np.arange(100.0)

    def curve(p):
        return p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2))

    data = curve([4, 1.7e9 + 43, 9])
    result = minimize(lambda p: np.sum((curve(p) - data) ** 2), [3, 1.7e9 + 50, 12])
    assert result.success
    np.testing.assert_allclose(result.x - [0, 1.7e9, 0], [4, 43, 9], atol=1e-3)


def test_an_exact_fit_in_mixed_units_reports_success():
    t, units = np.linspace(0, 5, 40), 2.57866913 * np.array([1e-2, 1e2, 1])

    def squares(z):
        a, b, c = z / units
        return np.sum((a * np.exp(-b * t) + c - 2 * np.exp(-t) - 1) ** 2)

    results = [
        trsub.minimize(squares, units * [1, b, 0.5]) for b in np.arange(1.5, 3, 0.1)
    ]
    assert [result.status for result in results] == [0] * len(results)
    assert max(result.fun for result in results) < 1e-10


def test_variables_of_very_different_size():
    result = minimize(lambda x: np.log(x[0] / 2e-9) ** 2 + (x[1] - 1) ** 2, [1e-9, 2])
    assert result.success
    np.testing.assert_allclose(result.x, [2e-9, 1], rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_start_at_zero_says_nothing_of_the_units(unit):
    result = minimize(lambda x: rosen(x / unit), [0, 0])
    assert result.success
    np.testing.assert_allclose(result.x / unit, 1, atol=1e-4)


@pytest.mark.parametrize("jac", [None, "3-point"])
@pytest.mark.parametrize("side", [1, -1])
def test_a_start_at_the_edge_of_the_domain(jac, side):
    result = minimize(
        lambda x: np.nan if side * x > 1 else (side * x - 0.5) ** 2, side, jac=jac
    )
    assert result.success
    assert side * result.x == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("wrap", [np.float32, float])
@pytest.mark.parametrize("start", [[1.1, 2.1], [0.1, 0.05]])
def test_float32(wrap, start):
    result = minimize(lambda x: wrap(rastrigin32(x)[0]), start)
    assert result.success
    np.testing.assert_allclose(result.x, 0.99496 * np.round(start), atol=1e-3)
    assert minimize(lambda x: wrap(rastrigin32(x)[0]), result.x).success


def test_rosenbrock_in_float32_reports_success(rng):
    for x0 in rng.uniform(-2, 2, (20, 2)):
        result = minimize(lambda x: np.float32(1 + rosen(x.astype(np.float32))), x0)
        assert result.success
        assert rosen(result.x) < 1e-4


def test_noise(rng):
    result = minimize(
        lambda x: (1 + x @ x) * (1 + 1e-6 * rng.standard_normal()), [1, 2, 3]
    )
    assert result.success
    assert result.nfev < 600
    assert np.abs(result.x).max() < 1e-2


@pytest.mark.parametrize("offset", [1e9, 1e11, 1e13, 1e14, 1e16, 1e30])
@pytest.mark.parametrize("cancels", [False, True])
def test_rounding_that_could_hide_a_valley_is_no_success(offset, cancels):
    result = minimize(lambda x: (offset + rosen(x)) - cancels * offset, [-1.2, 1])
    if result.success and not (cancels and offset == 1e30):  # then f is constant
        assert rosen(result.x) < 100 * np.spacing(offset)
    else:
        assert offset > 1e9
        assert result.status in (Status.CONVERGED, Status.COARSE_DIFFERENCES)


def test_a_variable_that_f_ignores_stays_where_it_is():
    function = Recorded(lambda x: 1 + (x[0] - 3) ** 2)
    result = minimize(function, [1, 2])
    assert (result.success, result.x[1]) == (True, 2)
    assert np.abs(np.array(function.points)[:, 1] - 2).max() <= 1


@settings(max_examples=60)
@given(seed=st.integers(0, 9999), jac=st.sampled_from([None, "3-point"]))
def test_no_call_outside_any_box(seed, jac):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((6, 4)), 3 * rng.standard_normal(6)
    lower = rng.choice([0, 0.1, -1 / 3], 4)
    upper = lower + rng.choice([0, 3e-17, 1e-15, 1e-12, 1e-7, 0.7, np.inf], 4)
    function = Recorded(lambda x: np.sum((A @ x - b) ** 2))
    box = trsub.Box(lower, upper)
    result = minimize(function, rng.standard_normal(4), jac=jac, bounds=box)
    points = np.array(function.points)
    assert np.all((lower <= points) & (points <= upper))
    assert result.success or np.any((upper > lower) & (upper - lower < 1e-11))
    expected = scipy.optimize.lsq_linear(A, b, (lower, upper + 1e-13), "bvls")
    assert result.fun <= 2 * expected.cost * (1 + 1e-8)


@pytest.mark.parametrize(("low", "unit"), [(0, 1e-6), (1, 1e-10)])
def test_a_box_narrower_than_the_usual_step(low, unit):
    box = [(low, low + 9 * unit)]
    result = minimize(lambda x: ((x - low) / unit - 3) ** 2, low + 8 * unit, bounds=box)
    assert result.success
    assert (result.x - low) / unit == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("jac", [None, "3-point"])
def test_bounds_that_differ_by_rounding_fix_a_variable(jac):
    result = minimize(rosen, [0.3, 2], jac=jac, bounds=[(0.3, 0.1 + 0.2), (None, None)])
    assert result.success
    np.testing.assert_allclose(result.x, [0.3, 0.09], atol=1e-6)


def test_a_fixed_variable_costs_no_calls():
    box = [(None, None), (None, None), (5, 5)]
    result = minimize(lambda x: rosen(x[:2]), [-1.2, 1, 5], bounds=box)
    assert (result.success, result.jac[2]) == (True, 0)
    assert minimize(lambda x: rosen(x[:2]), [-1.2, 1, 5], bounds=box, maxiter=0).nfev == 3


@pytest.mark.parametrize("maxfev", range(2, 70, 5))
def test_the_search_for_steps_keeps_to_the_budget(maxfev):
    function = Recorded(distant_gaussian_value)
    result = minimize(function, 1.5e9, maxfun=maxfev)
    assert result.nfev == len(function.points) <= maxfev
    assert result.status == Status.MAXFEV or result.fun < -0.999999
    assert result.fun == function(result.x)


@pytest.mark.parametrize("jac", [None, "3-point"])
def test_workers_change_no_bit(jac):
    alone, sizes = trsub.minimize(rosen, START[:4], jac=jac), []

    with ThreadPoolExecutor(3) as pool:

        def recording_map(function, points):
            points = list(points)
            sizes.append(len(points))
            return pool.map(function, points)

        result = trsub.minimize(rosen, START[:4], jac=jac, workers=recording_map)
    assert (result.nfev, result.x.tobytes()) == (alone.nfev, alone.x.tobytes())
    assert max(sizes) >= 4


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"eps": 1e-3}, [1e-3, 1e-3]),
        ({"eps": [1e-3, 1e-5]}, [1e-3, 1e-5]),
        ({"finite_diff_rel_step": 1e-4}, [2e-4, 3e-3]),
    ],
)
def test_the_callers_own_steps(options, steps):
    function = Recorded(rosen)
    trsub.minimize(function, [2, 30], maxiter=0, **options)
    np.testing.assert_allclose(np.subtract(function.points[1:], [2, 30]), np.diag(steps))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers is 0"),
        ({"eps": np.nan}, "eps"),
        ({"eps": [1] * 3}, "eps"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        trsub.minimize(rosen, [2, 3], **options)
