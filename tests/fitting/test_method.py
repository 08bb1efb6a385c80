"""The answers on hard problems, their cost, and how runs end."""

import functools

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import exp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

from tests.fitting.problems import (
    SOLUTION,
    Recorded,
    T,
    Y,
    by_scipy,
    decay,
    jacobian,
    noise,
    peak,
    residuals,
    rosenbrock,
)
from trsub import curve_fit, least_squares

# Models of NIST's regressions: the range of t, the parameters, a start, and the noise.
# fmt: off
VALLEYS = {
    "Bennett5": (lambda t, a, b, c: a * (b + t) ** (-1 / c),
                 (7.4, 12.3), [-2524, 46.7, 0.932], [-1500, 45, 0.85], 2e-3),
    "MGH10": (lambda t, a, b, c: a * exp(b / (t + c)),
              (50, 125), [5.6e-3, 6181, 345], [0.02, 4000, 250], 2.6),
}
# fmt: on


@pytest.mark.parametrize("name", VALLEYS)
def test_the_correction_follows_a_curved_valley(name):
    model, ends, truth, start, deviation = VALLEYS[name]
    t = np.linspace(*ends, 50)
    data = model(t, *truth) + deviation * noise(50)

    def fun(p):
        return model(t, *p) - data

    found, theirs = least_squares(fun, start), by_scipy(fun, start, max_nfev=2000)
    assert found.success
    assert found.cost == pytest.approx(theirs.cost, rel=1e-7)
    assert found.njev < 0.4 * theirs.njev


def test_sr1_converges_fast_with_large_residuals():
    t = np.arange(1, 21) / 5

    def brown_dennis(x):
        return (x[0] + t * x[1] - exp(t)) ** 2 + (
            x[2] + x[3] * np.sin(t) - np.cos(t)
        ) ** 2

    found = least_squares(brown_dennis, [25, 5, -5, -1])
    assert 2 * found.cost == pytest.approx(85822.2016, rel=1e-8)
    assert found.njev < 40  # Gauss-Newton takes over 100


@settings(max_examples=25)
@given(st.lists(st.integers(-100, 100), min_size=4, max_size=4), st.booleans())
def test_the_iterates_do_not_depend_on_units(exponents, is_bounded):
    *units, r_unit = 2.0 ** np.array(exponents)
    upper = np.array([2.2 if is_bounded else np.inf, np.inf, np.inf])
    expected = least_squares(residuals, [1, 3, 1], bounds=(-np.inf, upper))
    found = least_squares(
        lambda x: r_unit * residuals(x / units),
        np.multiply([1, 3, 1], units),
        bounds=(-np.inf, upper * units),
    )
    assert_allclose(found.x / units, expected.x, rtol=1e-12)
    assert (found.nfev, found.status) == (expected.nfev, expected.status)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("start", [[1, 0, 0], [1, 1, 1e-25]])
def test_a_start_of_zero_or_nearly_so(unit, start):
    units = np.array([1, unit, 1 / unit])
    found = least_squares(lambda x: residuals(x / units), start * units)
    assert_allclose(found.x / units, SOLUTION, rtol=1e-5)


def test_the_jacobian_is_accurate_where_a_variable_ends_at_zero():
    data = decay(T, 2, 1, 0)
    found = least_squares(lambda p: decay(T, *p) - data, [1, 2, 1])
    assert_allclose(found.x, [2, 1, 0], atol=1e-10)
    assert_allclose(found.jac, jacobian([2, 1, 0]), atol=1e-4)
    assert_allclose(least_squares(lambda x: exp(x) - 1, 1).jac, 1, rtol=1e-4)


@pytest.mark.parametrize("slope", [6.6e-34, 6.6e12])
def test_a_solution_far_from_the_default_start(slope):
    data = slope * T * (1 + 0.01 * noise())
    assert_allclose(
        curve_fit(lambda t, a: a * t, T, data)[0], T @ data / (T @ T), rtol=1e-7
    )


def test_fast_convergence_to_a_tiny_value_is_not_taken_for_convergence_to_zero():
    data = 6.6e-34 * T * (1 + 0.01 * noise())
    found = least_squares(lambda p: 1e14 * (p[0] * T + p[1] - data), [1, 1], "cs")
    assert_allclose(found.x, np.polyfit(T, data, 1), rtol=1e-5)


def test_slow_convergence_to_zero_ends():
    found = least_squares(lambda x: x**3, [1, 2], "cs")
    assert found.success
    assert found.nfev < 150
    assert_allclose(found.x, 0, atol=1e-9)


def test_a_start_at_which_the_jacobian_is_enormous():
    data = 2 * exp(0.5 * T)
    found = least_squares(lambda p: p[0] * exp(p[1] * T) - data, [1, 15])
    assert found.success
    assert_allclose(found.x, [2, 0.5], rtol=1e-6)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_in_the_calendar_year(degree):
    years = np.arange(1990.0, 2021)
    for seed in range(3):
        data = 0.01 * (years - 2000) ** 2 + noise(31, seed=seed)
        found = least_squares(
            lambda p, y=data: np.polyval(p, years) - y, np.zeros(degree + 1)
        )
        least = np.polyfit(years - 2005, data, degree, full=True)[1][0]
        assert 2 * found.cost == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(
    ("fun", "start", "solution"),
    [
        (lambda x: x**2, 1, 0),  # J is singular at a zero of r
        (lambda x: x**2 + 5, 2, 0),  # J is zero at the minimum, and r is not
        (lambda x: x**2 + 5, 0, 0),
        (lambda x: x**2 + 5, 1e-9, 0),
        (lambda x: np.sqrt(x) - 1, 0, 1),  # SR1 first overestimates the curvature
        (lambda x: np.sqrt(-x) - 1, 0, -1),  # a forward difference is NaN
        (lambda x: np.log(x) + 10, 1, exp(-10)),  # full steps give NaN
        (lambda x: np.arctan(x), 10, 0),  # full steps diverge
    ],
)
def test_hard_problems_of_one_variable(fun, start, solution):
    found = least_squares(fun, start)
    assert found.success
    assert_allclose(found.x, solution, atol=1e-5 * (solution == 0))


def test_a_jacobian_that_is_not_finite_at_a_trial_point_shortens_the_step():
    def once_nan(p):
        return jacobian(p) * (np.nan if len(jac.points) == 2 else 1)

    jac = Recorded(once_nan)
    assert_allclose(least_squares(residuals, [1, 1, 1], jac).x, SOLUTION, rtol=1e-5)


@pytest.mark.parametrize(
    "fun",
    [
        lambda p: residuals(p).astype(np.float32),
        lambda p: decay(T, *p).astype(np.float32) - Y,
        lambda p: residuals(p.astype(np.float32)),
        lambda p: residuals(p) + 1e-9 * np.sin(1e12 * (p @ [1, 2, 3]) * (1 + T)),
    ],
)
def test_residuals_of_low_precision(fun):
    found = least_squares(fun, [1, 1, 1])
    assert found.success
    assert_allclose(found.x, SOLUTION, rtol=3e-3)


def noisy(p):
    return residuals(p) + 1e-4 * np.sin(1e12 * (p @ [1, 2, 3]) * (1 + T))


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (residuals, lambda p: -jacobian(p)),
        (residuals, lambda p: jacobian(p) * [1, -1, 1]),
        (noisy, "2-point"),
        (lambda p: residuals(p) * (1 if p[1] < 1.1 else np.nan), "2-point"),
    ],
)
def test_a_stall_far_from_the_minimum_is_a_failure(fun, jac):
    found = least_squares(fun, [1, 1, 1], jac)
    assert (found.status, found.success) == (-3, False)
    assert "diff_step" in found.message


def test_a_larger_diff_step_copes_with_noise():
    found = least_squares(noisy, [1, 1, 1], diff_step=1e-2)
    assert found.success
    assert_allclose(found.x, SOLUTION, rtol=5e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_wrong_sign_in_the_jacobian_is_not_taken_for_a_kink(seed):
    t = np.linspace(0, 4, 30)
    data = 3 * np.exp(-t) + 0.5 + 0.1 * np.random.default_rng(seed).standard_normal(30)

    def wrong(p):
        decay = np.exp(-p[1] * t)
        return np.c_[decay, p[0] * t * decay, np.ones(30)]

    result = least_squares(
        lambda p: p[0] * np.exp(-p[1] * t) + p[2] - data, [1, 2, 0], wrong
    )
    assert (result.status, "Check jac" in result.message) == (-3, True)


def hinge_jacobian(t, level, slope, knot):
    columns = np.broadcast_arrays(1.0, np.maximum(t, knot), slope * (t < knot))
    return np.stack(columns, axis=-1)


@pytest.mark.parametrize("jac", [None, hinge_jacobian])
def test_a_minimum_at_a_kink_is_a_success(jac):
    def hinge(t, level, slope, knot):
        return level + slope * np.maximum(t, knot)

    data = np.maximum(T, 2) + 0.2 * noise(60, len(T))
    popt, _, info, _, status = curve_fit(
        hinge, T, data, [1, 1, 1.5], jac=jac, batch=True, full_output=True
    )
    assert np.all(status > 0)
    at_kink = np.flatnonzero(np.abs(popt[:, 2:] - T).min(axis=1) < 1e-4)
    assert len(at_kink) >= 2
    for i in at_kink:
        design = np.c_[np.ones(len(T)), np.maximum(T, popt[i, 2])]
        least = np.linalg.lstsq(design, data[i])[1][0]
        assert np.sum(info["fvec"][i] ** 2) == pytest.approx(least, rel=3e-3)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 8), st.sampled_from([None, "lsmr"]))
def test_linear_problems_with_bounds(seed, n, tr_solver):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n + 3, n)) + 2 * rng.standard_normal((n + 3, 1))
    b, lower = 3 * rng.standard_normal(n + 3), rng.uniform(-1, 0.5, n)
    upper = lower + rng.choice([0.01, 1, np.inf], n)
    start = np.clip(rng.standard_normal(n), lower, upper)
    found = least_squares(
        lambda x: A @ x - b, start, lambda x: A, (lower, upper), tr_solver=tr_solver
    )
    expected = scipy.optimize.lsq_linear(A, b, (lower, upper), "bvls", tol=1e-14)
    assert found.success
    assert found.cost == pytest.approx(expected.cost, rel=1e-7)
    assert_array_equal(found.active_mask, expected.active_mask)


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize(
    ("start", "lower", "upper"),
    [
        ([-1.2, 1], [-50, 0], [0.5, 100]),
        ([2, 2], [-np.inf, 1.5], [2, 2]),
        ([0, 0], [0, 0], [1e-10, 1]),
        ([0.3, 2], [0.3, -np.inf], [0.3, np.inf]),
    ],
)
def test_no_evaluation_is_outside_the_bounds(jac, start, lower, upper):
    fun = Recorded(rosenbrock)
    found = least_squares(fun, start, jac, scipy.optimize.Bounds(lower, upper))
    points = np.real(fun.points)
    assert np.all((lower <= points) & (points <= upper))
    expected = by_scipy(rosenbrock, start, bounds=(lower, np.add(upper, 1e-12)))
    assert found.success
    assert_allclose(found.x, expected.x, atol=1e-5)
    assert found.optimality < 1e-3


def test_correlated_variables_reach_their_bounds_together():
    t = np.linspace(0, 1, 60)
    A = exp(-(((t[:, None] - np.linspace(0, 1, 12)) / 0.15) ** 2))
    b = A[:, 3] + A[:, 8] + 0.05 * noise(60)
    found = least_squares(lambda x: A @ x - b, np.ones(12), lambda x: A, (0, np.inf))
    assert_allclose(found.x, scipy.optimize.nnls(A, b)[0], atol=1e-8)
    assert found.nfev <= 11  # projection alone takes 13


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_a_poor_start_rarely_sets_the_height_of_a_peak_to_zero():
    centres = np.linspace(0.5, 3.5, 100)[:, None]
    data = peak(T, 2, centres, 0.2, 1) + 0.05 * noise(100, len(T))
    bounds = [0, 0, 0.05, -9], [9, 4, 2, 9]
    popt, _ = curve_fit(peak, T, data, [4.5, 2, 1.5, 0], bounds=bounds, batch=True)
    assert np.sum(np.abs(popt[:, 1:2] - centres) < 0.05) >= 85


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
@pytest.mark.parametrize(
    ("fun", "names"),
    [
        (lambda x: residuals([x[0] * x[3], x[1], x[2]]), r"x\[0\], x\[3\]\."),
        (lambda x: residuals([x[0], x[1] + 30 * (x[3] - 1), x[2]]), r"x\[1\], x\[3\]\."),
        (lambda x: decay(T - x[3], *x[:3]) - Y, r"x\[0\], x\[3\]\."),
        (lambda x: residuals(x[1:]), r"x\[0\]\."),
        (lambda x: residuals([x[0] + exp(-800 * x[3]), *x[1:3]]), r"x\[3\]\."),
        (lambda x: np.array([x[0], x[1], x[2] + x[3]]) - 5, r"x\[2\], x\[3\]\."),
    ],
)
def test_a_rank_deficient_jacobian_names_the_variables(fun, names, jac):
    with pytest.warns(OptimizeWarning, match=f"do not determine {names}") as caught:
        found = least_squares(fun, [1, 1, 1, 1], jac)
    assert [warning.filename for warning in caught] == [__file__]
    assert found.success
    assert found.cost <= np.sum(residuals(SOLUTION) ** 2) / 2 * (1 + 1e-6)


def test_no_warning_if_a_bound_or_curvature_determines_the_variables():
    found = least_squares(lambda x: x[0] + x[1] + 1, [1, 1], bounds=(0, np.inf))
    assert_array_equal(found.active_mask, -1)
    i = np.arange(1, 11)  # Jennrich and Sampson: the columns are equal at the minimum
    found = least_squares(lambda x: 2 + 2 * i - exp(i * x[0]) - exp(i * x[1]), [0.3, 0.4])
    assert_allclose(found.x, 0.257825, rtol=1e-4)


def sigmoid(t, height, slope, middle):
    return height / (1 + np.exp(-slope * (t - middle)))


def bell(t, height, width, middle):
    return height * np.exp(-(((t - middle) / width) ** 2) / 2)


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("origin", [1e6, 1e8, 1.7e9])
@pytest.mark.parametrize(("model", "shape"), [(sigmoid, 0.02), (bell, 50)])
def test_a_position_far_from_the_origin(model, shape, origin, batch):
    t, shift = np.linspace(0, 1000, 50), np.array([0, 0, origin])
    data = model(t, 10, shape, 500) + 0.1 * noise(6, len(t))
    start = np.array([9, 0.8 * shape, 470])
    expected = [scipy.optimize.curve_fit(model, t, y, start) for y in data]
    if batch:
        found = zip(
            *curve_fit(model, t + origin, data, start + shift, batch=True), strict=True
        )
    else:
        found = [curve_fit(model, t + origin, y, start + shift) for y in data]
    for (popt, pcov), (right, covariance) in zip(found, expected, strict=True):
        errors = np.sqrt(covariance.diagonal())
        assert np.all(np.abs(popt - shift - right) < 0.02 * errors)
        assert np.sqrt(pcov.diagonal()) == pytest.approx(errors, rel=0.01)


def test_a_model_that_couples_the_fits_of_a_batch_is_refused():
    t = np.linspace(0, 2, 20)
    data = 5 * np.exp(-np.array([[1.0], [2.0]]) * t)

    def normalized(t, area, rate, **axis):
        return area * np.exp(-rate * t) / np.exp(-rate * t).sum(**axis)

    with pytest.raises(ValueError, match="axis=-1"):
        curve_fit(normalized, t, data, batch=True)
    right = functools.partial(normalized, axis=-1, keepdims=True)
    assert curve_fit(right, t, data, [1, 1], batch=True)[0][:, 1] == pytest.approx([1, 2])


def test_dates_count_in_their_own_unit():
    days = np.arange("2020-01-01", "2020-01-11", dtype="datetime64[D]")
    data = 2.0 * np.arange(10) + 0.1 * noise(1, 10)[0]
    popt, _ = curve_fit(lambda t, a, b: a * t + b, days, data)
    assert popt == pytest.approx(np.polyfit(days.astype(float), data, 1))
