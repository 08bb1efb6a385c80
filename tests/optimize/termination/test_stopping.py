"""The default test for success, ftol, and the end of runs that make no progress."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

import trsub
from tests.optimize.functions import (
    START,
    Recorded,
    l1_distance,
    linear_least_squares,
    noisy_quadratic,
    quadratic,
    rastrigin32,
    rescaled,
    rosenbrock,
    rosenbrock_in_units,
    rosenbrock_plus,
)
from trsub import Status


def minimize(function, x0, **options):
    return trsub.minimize(np.errstate(all="ignore")(function), x0, jac=True, **options)


@settings(max_examples=30)
@given(
    f_unit=st.integers(-30, 30),
    x_unit=st.integers(-12, 12),
    offset=st.sampled_from([0, 1, -50]),
)
def test_success_at_the_minimizer_in_any_units(f_unit, x_unit, offset):
    f, x = 10.0**f_unit, 10.0**x_unit
    result = minimize(rescaled(rosenbrock_plus(offset), f, x), x * np.array([-1.2, 1]))
    assert result.status == 0
    np.testing.assert_allclose(result.x / x, 1, atol=1e-3)


def test_small_units_do_not_succeed_at_the_start():
    def function(x):
        return 1e-10 * x**2, 2e-10 * x

    result = minimize(function, 7.0)
    assert result.success
    assert abs(result.x) < 1e-9
    assert (
        minimize(function, 7.0, gtol=1e-5).x == minimize(function, 7.0, tol=1e-5).x == 7
    )


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1e-4])
def test_a_valley_after_a_distant_start(unit):
    result = minimize(rescaled(rosenbrock, unit), [1e3, -1e3])
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


@pytest.mark.parametrize("flat", [1e-6, 1e-9])
@pytest.mark.parametrize("offset", [0, 1])
def test_a_direction_of_low_curvature_is_minimized_after_the_other_has_converged(
    flat, offset
):
    result = minimize(quadratic(np.array([1, flat]), offset), [0, 0])
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("decades", [4, 8, 12])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_no_success_part_way_along_a_rotated_valley(decades, unit, rng):
    Q = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    curvatures = unit * np.logspace(0, -decades, 5)

    def function(x):
        along = Q @ (x - 1)
        return curvatures @ along**2, 2 * (curvatures * along) @ Q

    result = minimize(function, np.zeros(5), maxfev=1000)
    assert result.status in (Status.CONVERGED, Status.MAXFEV)
    assert not result.success or result.fun < 1e-10 * function(np.zeros(5))[0]


@pytest.mark.parametrize(
    ("function", "x0"),
    [
        (rosenbrock, START),
        (rosenbrock, np.zeros(2)),
        (quadratic(np.ones(9)), np.zeros(9)),
        (quadratic(np.linspace(1, 100, 300), 5), np.zeros(300)),
        (lambda x: (np.sum(np.exp(x) - x), np.exp(x) - 1), START),
        (lambda x: ((x - 3) ** 4, 4 * (x - 3) ** 3), 4.0),
        (lambda x: quadratic(np.linspace(1, 100, 300))(x + 1), np.ones(300)),
    ],
)
def test_well_scaled_problems_cost_little_more_than_with_gtol(function, x0):
    result = minimize(function, x0)
    assert result.success
    assert result.optimality <= 1e-5
    plain = minimize(function, x0, gtol=1e-5).nfev
    measurement = np.size(x0) if np.size(x0) <= 20 else 0
    assert result.nfev <= max(plain + 10, 1.2 * plain) + measurement


@pytest.mark.parametrize("offset", [1e8, 1e16])
def test_gradients_give_progress_where_rounding_hides_the_decrease_of_f(offset):
    result = minimize(rosenbrock_plus(offset), START)
    assert result.success
    assert result.optimality <= 1e-5


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("start", [[1.1, 2.1], [3.1, -0.1, 2]])
def test_float32_succeeds_promptly(hidden, start):
    def function(x):
        value, gradient = rastrigin32(x)
        return (float(value), gradient.astype(float)) if hidden else (value, gradient)

    result = minimize(function, start)
    assert (result.status, "rounding" in result.message) == (0, True)
    assert result.nfev < (60 if hidden else 30)
    np.testing.assert_allclose(result.x, 0.99496 * np.round(start), atol=1e-4)
    assert minimize(function, start, gtol=1e-5).status == Status.STALLED


def test_large_units_succeed_at_rounding_and_keep_their_pairs(rng):
    A, b = 1e8 * rng.standard_normal((30, 4)), 1e8 * rng.standard_normal(30)
    result = minimize(rescaled(linear_least_squares(A, b), 2), np.zeros(4))
    assert (result.status, "rounding" in result.message) == (0, True)
    assert (result.nfev < 40, "kink" in result.message) == (True, False)
    assert result.model.n_pairs > 4
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b)[0], rtol=1e-9)


def test_a_variable_in_tiny_units_does_not_hide_another():
    def function(x):
        log = np.log(x[0] / 2e-9)
        return 1 + log**2 + (x[1] - 1) ** 2, [2 * log / x[0], 2 * (x[1] - 1)]

    result = minimize(function, [1e-9, 2])
    assert result.success
    np.testing.assert_allclose(result.x, [2e-9, 1], rtol=1e-5)


@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize(
    "units", [[1e-6, 1e6], [2e11, 1e-3], [1e-8, 1, 1e8], [1e10, 1e-10, 1]], ids=str
)
def test_a_variable_in_huge_units_also_converges(units, jac):
    function, x0 = (
        rosenbrock_in_units(np.array(units)),
        np.multiply(units, [-1.2, 1, 1][: len(units)]),
    )
    result = trsub.minimize(function if jac else lambda x: function(x)[0], x0, jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x / units, 1, atol=1e-4)


@pytest.mark.parametrize("options", [{"scaling": None}, {"model": trsub.SelfScaledBFGS}])
def test_mixed_units_are_no_false_success_where_no_scaling_is_learnt(options):
    units = np.array([1e-6, 1e6])
    result = minimize(
        rosenbrock_in_units(units), units * [-1.2, 1], maxfev=2000, **options
    )
    assert result.success == (result.fun < 1e-8)


def test_a_run_in_mixed_units_resumes_from_any_trial(tmp_path):
    units = np.array([1e-6, 1e6])
    arguments = rosenbrock_in_units(units), units * [-1.2, 1]
    whole = minimize(*arguments)
    for maxfev in range(1, whole.nfev + 1):
        result = minimize(*arguments, maxfev=maxfev, checkpoint=tmp_path / "run.npz")
    assert (result.success, result.nfev, result.fun) == (True, whole.nfev, whole.fun)


@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_objective_ends_soon(seed):
    rng, x0 = np.random.default_rng(seed), np.ones(50)
    runs = [
        minimize(noisy_quadratic(rng), x0),
        minimize(noisy_quadratic(rng), x0, gtol=1e-5),
        minimize(noisy_quadratic(rng, f_noise=0), x0),
    ]
    assert [run.status for run in runs] == [0, Status.STALLED, Status.STALLED]
    assert max(run.nfev for run in runs) < 120
    assert max(np.abs(run.x).max() for run in runs) < 1e-3


def test_a_narrow_gaussian_is_not_taken_for_noise():
    def function(x):
        well = np.exp(-(((x - 5) / 1e-4) ** 2))
        return 100 - well, 2e8 * (x - 5) * well

    result = minimize(function, 5 + 1e-7)
    assert result.success
    assert result.x == pytest.approx(5, abs=1e-10)


@pytest.mark.parametrize("unit", [1e-9, 1.0])
@pytest.mark.parametrize("corner", [0, 0.1])
@pytest.mark.parametrize("offset", [0, 1])
def test_a_kink_succeeds_soon(unit, corner, offset):
    result = minimize(rescaled(l1_distance(corner, offset), unit), [1, -2, 0.5])
    assert result.success
    assert result.nfev < 400
    assert np.abs(result.x - corner).max() < 1e-8


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_gradient_with_a_bias_is_no_success(unit):
    result = minimize(lambda x: (unit * (1 + x @ x), unit * (2 * x + [1, -0.5])), [3, 1])
    assert not result.success
    assert result.nfev < 400


@pytest.mark.parametrize("ftol", [1e-2, 1e-5, 1e-9])
def test_ftol_is_that_of_lbfgsb(ftol):
    function, x0 = quadratic(np.logspace(0, 3, 50), offset=-7), np.zeros(50)
    result = minimize(function, x0, ftol=ftol, gtol=0, history=True)
    assert (result.status, "ftol" in result.message) == (0, True)
    values = result.history.fun
    sizes = np.maximum(np.maximum(abs(values[1:]), abs(values[:-1])), 1)
    met = -np.diff(values) <= ftol * sizes
    assert met[-1]
    assert met.sum() <= 2  # a step that overshoots does not count


def test_a_step_that_the_radius_cut_short_does_not_meet_ftol():
    result = minimize(quadratic(np.ones(3)), np.zeros(3), ftol=1e-3, initial_radius=1e-9)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"ftol": 1e-3}, {"gtol": 1e-2}], ids=str)
def test_step_by_step_has_the_same_rule(options):
    run = trsub.TrustRegion([1.1, 2.1], **options)
    for _ in range(50):
        if run.status is None:
            run.tell(*rastrigin32(run.ask()))
    whole = minimize(rastrigin32, [1.1, 2.1], **options)
    assert (run.result().message, run.result().nfev) == (whole.message, whole.nfev)


def test_the_options_of_lbfgsb():
    function = Recorded(rosenbrock)
    options = {"maxcor": 3, "maxfun": 20, "maxls": 50, "iprint": -1, "eps": 1e-8}
    options |= {"finite_diff_rel_step": None, "workers": None, "disp": None}
    result = scipy.optimize.minimize(
        function, START, jac=True, method=trsub.minimize, options=options
    )
    assert (result.status, len(function.points)) == (Status.MAXFEV, 20)
    assert result.model.memory == 3


def test_a_hessian_that_was_passed_unasked():
    result = minimize(rosenbrock, START, hess=lambda x: 1 / 0, use_hessian=False)
    assert np.array_equal(result.x, minimize(rosenbrock, START).x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ftol": -1}, "ftol is negative"),
        ({"maxcor": 0}, "maxcor is 0"),
        ({"maxfun": 0}, "maxfun is 0"),
        ({"maxcor": 3, "memory": 4}, "memory is 4, but maxcor"),
        ({"maxfun": 3, "maxfev": 4}, "maxfev is 4, but maxfun"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(rosenbrock, START, **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_success_in_a_narrow_valley_before_any_step_along_it(seed):
    """NIST's model Bennett5, where max|g| is 1e-6 after 30 steps, far from the fit."""
    t, rng = np.linspace(7.4, 12.3, 50), np.random.default_rng(seed)
    truth = [-2524, 46.7, 0.932]

    def model(p):
        return p[0] * (p[1] + t) ** (-1 / p[2])

    def jacobian(p):
        return np.array([model(p + h).imag for h in 1e-30j * np.eye(3)]).T * 1e30

    def squares(p):
        residual = model(p) - data
        return residual @ residual, 2 * residual @ jacobian(p)

    data = model(truth) + 2e-3 * rng.standard_normal(50)
    start = np.array([-1500, 45, 0.85]) * (1 + 0.02 * rng.standard_normal(3))
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 20_000}
    best = scipy.optimize.least_squares(
        lambda p: model(p) - data, truth, jacobian, method="lm", **tight
    )
    result = minimize(squares, start)
    assert result.success
    assert result.fun == pytest.approx(2 * best.cost, rel=1e-6)


def test_steps_accepted_by_their_slopes_do_not_increase_f_indefinitely():
    """Rounding hides each step's increase of f, and the gradient has the wrong sign."""
    result = minimize(lambda x: (1e14 + np.sqrt(1 + x @ x), -np.sign(x)), [1.0])
    assert not result.success
    assert result.fun <= 1e14 + np.sqrt(2) + 1


@pytest.mark.parametrize("seed", range(5))
def test_ftol_is_not_met_by_a_step_that_raises_f(seed):
    function = noisy_quadratic(np.random.default_rng(seed), f_noise=1e-14, g_noise=0)
    result = minimize(function, np.logspace(-9, -8, 5), ftol=1e-9, gtol=0, history=True)
    assert "ftol" not in result.message or result.fun <= result.history.fun[-2]


def test_a_loss_that_reaches_zero_only_at_infinity():
    result = minimize(lambda x: (np.logaddexp(0, -x), -1 / (1 + np.exp(x))), 0.0)
    assert (result.success, result.nfev < 100) == (True, True)


@pytest.mark.parametrize("offset", [-7, 0])
def test_a_huge_first_decrease_does_not_cause_early_success(offset):
    def function(x):
        value = offset + np.cosh(x[0]) + rosen(x[1:])
        return value, [np.sinh(x[0]), *rosen_der(x[1:])]

    result = minimize(function, [100, *START[:4]])
    assert result.success
    assert result.optimality <= 1e-5


def test_a_variable_of_small_weight_in_huge_units_also_converges():
    weights, units = np.array([1, 3, 1e-3]), np.array([1, 1, 1e14])

    def function(x):
        return 1 + weights @ (x / units - 1) ** 2, 2 * weights * (x / units - 1) / units

    result = minimize(function, [3, -1, 0.5e14])
    assert result.success
    np.testing.assert_allclose(result.x / units, 1, atol=1e-2)
