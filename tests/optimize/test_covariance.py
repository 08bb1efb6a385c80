"""``covariance``, against Hessians that are known in closed form."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import OptimizeWarning, rosen, rosen_der, rosen_hess

import trsub
from tests.optimize.functions import Recorded

both_ways = pytest.mark.parametrize("has_gradient", [True, False])


def covariance(function, x, has_gradient, **options):
    fun = function if has_gradient else lambda x: function(x)[0]
    return trsub.covariance(fun, x, has_gradient, **options)


def half_squares(A, b):
    return lambda x: (np.sum((A @ x - b) ** 2) / 2, (A @ x - b) @ A)


@pytest.fixture
def regression(rng):
    A = rng.standard_normal((50, 3))
    return A, A @ [1, 2, 3] + rng.standard_normal(50)


def assert_within_a_percent(found, expected):
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.all(np.abs(found - expected) <= 0.01 * scales)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 6), st.booleans())
def test_a_poisson_likelihood_in_random_units(seed, n, has_gradient):
    rng = np.random.default_rng(seed)
    A, w = rng.uniform(0, 10) + rng.standard_normal((40, n)), rng.standard_normal(n) / 10
    means = np.exp(A @ w)
    units, unit = 10 ** rng.uniform(-9, 9, n), 10 ** rng.uniform(-9, 9)

    def function(x):
        eta = A @ (x / units)
        return unit * np.sum(np.exp(eta) - means * eta), unit * (
            np.exp(eta) - means
        ) @ A / units

    expected = np.linalg.inv(A.T * means @ A) * np.outer(units, units) / unit
    with np.errstate(all="ignore"):
        assert_within_a_percent(covariance(function, w * units, has_gradient), expected)


@both_ways
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("constant", [0, -3, 1e8])
def test_a_minimum_at_zero_with_any_constant(constant, unit, has_gradient):
    def function(x):
        return constant + np.cosh(x / unit).sum(), np.sinh(x / unit) / unit

    found = covariance(function, np.zeros(3), has_gradient)
    assert_within_a_percent(found, unit**2 * np.eye(3))


@both_ways
def test_a_quadratic_trend_in_the_calendar_year(rng, has_gradient):
    years, y = np.arange(1990, 2021.0), rng.standard_normal(31)
    x, expected = np.polyfit(years, y, 2, cov="unscaled")
    found = covariance(half_squares(np.vander(years, 3), y), x, has_gradient)
    assert_within_a_percent(found, expected)


def test_a_separate_jac_args_and_ordinary_input():
    expected = np.linalg.inv(5 * rosen_hess(np.ones(4)))
    for x in ([1, 1, 1, 1], np.ones((4, 1), np.float32), np.broadcast_to(1.0, (2, 2))):
        found = trsub.covariance(
            lambda x, c: c * rosen(x.ravel()),
            x,
            lambda x, c: c * rosen_der(x.ravel()),
            (5,),
        )
        assert_within_a_percent(found, expected)


@both_ways
@pytest.mark.parametrize("factor", [1, 3.7, 1e7])
def test_collinear_columns_have_infinite_variances(regression, factor, has_gradient):
    A, b = regression
    wide = np.c_[A, factor * A[:, 0]]
    with pytest.warns(OptimizeWarning, match=r"does not determine x\[0\] and x\[3\]"):
        found = covariance(
            half_squares(wide, b), np.linalg.lstsq(wide, b)[0], has_gradient
        )
    assert found[0, 0] == found[3, 3] == np.inf
    assert_within_a_percent(found[1:3, 1:3], np.linalg.inv(A.T @ A)[1:, 1:])


def test_variables_of_which_only_the_product_matters(regression):
    A, b = regression
    w = np.linalg.lstsq(A, b)[0]

    def fun(x):
        return half_squares(A, b)(np.array([x[0] * x[3], x[1], x[2]]))[0]

    with pytest.warns(OptimizeWarning, match=r"does not determine x\[0\] and x\[3\]"):
        found = trsub.covariance(fun, [w[0] / 2 + 1e-6, w[1], w[2], 2])
    assert_within_a_percent(found[1:3, 1:3], np.linalg.inv(A.T @ A)[1:, 1:])


@both_ways
@pytest.mark.parametrize("gap", [0, 1e-9])
def test_a_held_variable_has_no_variance(regression, gap, has_gradient):
    A, b = regression
    lowest = np.linalg.lstsq(A, b)[0][0] + 0.5
    x = [lowest + gap, *np.linalg.lstsq(A[:, 1:], b - lowest * A[:, 0])[0]]
    function = Recorded(half_squares(A, b))
    found = covariance(function, x, has_gradient, bounds=trsub.Box([lowest, -9, -9], 9))
    assert_within_a_percent(found, np.pad(np.linalg.inv(A[:, 1:].T @ A[:, 1:]), (1, 0)))
    assert np.array(function.points)[:, 0].min() >= lowest


@both_ways
@pytest.mark.parametrize(("below", "above"), [(1e-12, 9), (1e-5, 1e-5)])
def test_a_variable_that_is_merely_near_a_bound(regression, below, above, has_gradient):
    A, b = regression
    x, function = np.linalg.lstsq(A, b)[0], Recorded(half_squares(A, b))
    found = covariance(function, x, has_gradient, bounds=trsub.Box(x - below, x + above))
    assert_within_a_percent(found, np.linalg.inv(A.T @ A))
    assert np.all((x - below <= function.points) & (function.points <= x + above))


@pytest.mark.parametrize(
    ("fun", "x", "message"),
    [
        (rosen, [0.5, 0.2], "not a minimum"),
        (lambda x: 1e8 + np.sum((x - 1) ** 2), [2, 1], "not a minimum"),
        (lambda x: 1 + x[0] ** 2 - x[1] ** 2, [0, 0], "not a minimum"),
        (lambda x: 1 + x[0] ** 2 + abs(x[1] - 1), [0, 1], r"curvature along x\[1\]"),
        (lambda x: 1 + x[0] ** 2 + x[1] ** 4, [0, 0], r"curvature along x\[1\]"),
    ],
)
def test_a_point_that_has_no_covariance_gives_a_warning(fun, x, message):
    with pytest.warns(OptimizeWarning) as caught:
        trsub.covariance(fun, x)
    assert any(re.search(message, str(w.message)) for w in caught)


@pytest.mark.parametrize("noise", [1e-12, 1e-9, 1e-6, 1e-3, 1e-2])
def test_noise_gives_a_right_answer_or_a_warning(regression, rng, noise, recwarn):
    A, b = regression
    found = trsub.covariance(
        lambda x: half_squares(A, b)(x)[0] * (1 + noise * rng.standard_normal()),
        np.linalg.lstsq(A, b)[0],
    )
    errors = np.abs(found.diagonal() / np.linalg.inv(A.T @ A).diagonal() - 1)
    assert errors.max() < 0.05 or (noise > 1e-4 and len(recwarn) > 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": np.ones(1001)}, "from 1 to 1000"),
        ({"x": [1, np.nan]}, "NaN"),
        ({"bounds": [(2, 3), (0, 3)]}, r"outside the bounds in x\[0\]"),
        ({"fun": lambda x: np.inf}, "NaN or inf at x"),
        ({"jac": "auto"}, "pass a function"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trsub.covariance(**({"fun": rosen, "x": [1, 1]} | arguments))
