"""Objectives with kinks, jumps and noise, against independent answers."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from scipy.optimize import rosen, rosen_der

import trsub
from benchmarks import rough_fits
from benchmarks.rough_fits import Spending
from tests.optimize.functions import rosenbrock_in_units
from trsub import Status

pytestmark = pytest.mark.slow


def minimize(function, x0, has_gradient, noise=0.0, **options):
    """Minimize, and check that few evaluations follow the last real decrease of f."""
    spending = Spending(function, has_gradient)
    with np.errstate(all="ignore"):
        result = trsub.minimize(spending, x0, jac=has_gradient, **options)
    # Without a gradient, examining a rough f can cost as much again as the stall before.
    gradients = 60 if has_gradient else 150
    assert not spending.has_overspent(len(x0), max(1e-8, noise), gradients)
    return result


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["median, n=3", "minimax, n=4", "hinge loss, n=8"])
def test_a_kinked_fit_with_its_subgradient(name, seed):
    function, x0, excess = rough_fits.KINKED[name](seed)
    result = minimize(function, x0, True)
    assert (result.success, "kink" in result.message) == (True, True)
    assert excess(result.x) < 1e-5


def test_a_median_regression_without_a_gradient():
    calls = []
    for seed in range(5):
        function, x0, excess = rough_fits.KINKED["median, n=3"](seed)
        result = minimize(function, x0, False)
        assert result.success
        assert excess(result.x) < 1e-5
        calls.append(result.nfev)
    # The path between kinks depends on rounding, and so does the cost of a single run.
    assert np.median(calls) < 1000
    assert max(calls) < 2500


def test_a_median_regression_in_fifty_variables_ends():
    function, x0, excess = rough_fits.KINKED["median, n=50"](0)
    result = minimize(function, x0, True)
    assert result.nfev < 3000
    assert excess(result.x) < (1e-5 if result.success else 1e-2)


@pytest.mark.parametrize("seed", range(2))
def test_a_kink_is_not_reported_as_a_wrong_solver(seed):
    function, x0, excess = rough_fits.support_vectors(seed)
    result = minimize(function, x0, True, solver=trsub.OBS())
    assert result.status in (Status.CONVERGED, Status.STALLED)
    assert excess(result.x) < (1e-5 if result.success else 1e-2)


def test_a_start_near_a_kink_as_in_the_polish_of_differential_evolution():
    def function(x):
        return 1 + np.abs(x - [0.3, -0.2]).sum()

    result = trsub.minimize(function, [0.31, -0.19], bounds=[(-1, 1)] * 2)
    assert result.success
    assert result.fun < 1 + 1e-6


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("noise", [1e-10, 1e-8, 1e-6])
@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_likelihood(seed, noise, has_gradient):
    function, x0, excess = rough_fits.noisy_logistic(seed, noise)
    result = minimize(function, x0, has_gradient, noise)
    is_too_noisy = noise == 1e-6 and result.status == Status.COARSE_DIFFERENCES
    assert result.success or is_too_noisy
    assert excess(result.x) < max(30 * noise, 1e-7)


def test_an_ode_fit_at_the_solvers_default_tolerances():
    function, x0, _ = rough_fits.ODES["predators"](1)
    result = minimize(function, x0, False, maxfev=3000)
    with np.errstate(all="ignore"):
        peer = scipy.optimize.minimize(lambda p: function(p)[0], x0, method="L-BFGS-B")
    assert result.status != Status.MAXFEV
    assert result.fun <= peer.fun * (1 + 1e-8)


@pytest.mark.parametrize("options", [{}, {"ftol": 2.2e-9}], ids=str)
def test_a_kalman_likelihood(options):
    sm = pytest.importorskip("statsmodels.api")
    unemployment = sm.datasets.macrodata.load_pandas().data["unemp"].to_numpy()
    model = sm.tsa.UnobservedComponents(unemployment, "lltrend")
    result = trsub.minimize(
        lambda p: -model.loglike(p, transformed=False) / model.nobs,
        np.sqrt([1e-5, 1e-4, 1e-4]),
        **options,
    )
    assert result.success
    assert result.fun == pytest.approx(0.153477, abs=1e-6)


def test_a_jump_in_one_variable_is_no_noise_in_another():
    result = trsub.minimize(lambda x: (int(x[0]) - 7) ** 2 + (x[1] - 1) ** 2, [2, 3])
    assert result.x[1] == pytest.approx(1, abs=1e-3)


def test_no_success_far_from_the_minimum_of_noisy_rosenbrock():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        result = trsub.minimize(
            lambda x, rng=rng: rosen(x) + 1e-3 * rng.standard_normal(),
            rng.uniform(-2, 2, 2),
        )
        assert rosen(result.x) < (0.03 if result.success else 3)


@pytest.mark.parametrize(
    "x0", [[-1.2, 1], *(np.random.default_rng(k).uniform(-2, 2, 2) for k in range(8, 14))]
)
def test_float32_that_hides_a_valley(x0):
    result = trsub.minimize(lambda x: np.float32(1e4 + rosen(x)), x0)
    assert result.status == Status.COARSE_DIFFERENCES or np.allclose(result.x, 1, 0.02)


def test_four_variables_in_four_units():
    units = np.array([1e6, 1e-4, 1, 1e9])
    result = trsub.minimize(rosenbrock_in_units(units, offset=1), units / 2, jac=True)
    assert result.success
    assert result.fun == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("jac", [None, "3-point"])
def test_a_start_on_a_maximum(jac):
    result = trsub.minimize(np.cos, 0.0, jac=jac)
    assert result.success
    assert result.fun == pytest.approx(-1, abs=1e-8)


@pytest.mark.parametrize("jac", [None, "3-point"])
@pytest.mark.parametrize("offset", [0, 1, 7, 1e6])
def test_a_variable_that_starts_on_a_ridge_leaves_it(offset, jac):
    result = trsub.minimize(lambda x: offset + np.cos(x).sum(), [0, 2], jac=jac)
    assert result.success
    np.testing.assert_allclose(np.cos(result.x), -1, atol=1e-6)


def test_a_minimum_at_the_edge_of_the_domain_asks_for_bounds():
    def function(x):
        return np.inf if x[0] < 0 else (x[0] + 1) ** 2 + (x[1] - 2) ** 2

    result = trsub.minimize(function, [1, 0])
    assert (result.status, "pass bounds" in result.message) == (5, True)


@pytest.mark.parametrize("offset", [0, 1])
def test_a_start_at_the_minimum_or_at_a_result_is_cheap(offset):
    def function(x):
        return offset + rosen(x)

    found = trsub.minimize(function, np.full(10, 0.8)).x
    # A measurement of the Hessian costs n + 5 gradients, and is repeated if x moves on.
    for x0, measurements in ((np.ones(10), 1), (found, 3)):
        result = trsub.minimize(function, x0)
        assert result.success
        assert result.nfev <= (12 + 15 * measurements) * 11


def test_a_value_of_a_complex_type_without_an_imaginary_part():
    H = np.array([[2, 1j], [-1j, 3]])
    result = trsub.minimize(lambda x: 1 + np.vdot(x - 1, H @ (x - 1)), [0, 3])
    assert result.success
    assert isinstance(result.fun, float)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize("gtol", [None, 0])
@pytest.mark.parametrize("seed", range(4))
def test_separable_classes_in_float32_report_no_false_failure(seed, gtol):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((60, 4)).astype(np.float32)
    labels = A @ [1, -2, 0.5, 1] > 0

    def function(w):
        z = A @ w.astype(np.float32)
        loss = np.logaddexp(np.float32(0), np.where(labels, -z, z)).mean()
        return loss, (scipy.special.expit(z) - labels) @ A / 60

    result = trsub.minimize(function, rng.standard_normal(4), jac=True, gtol=gtol)
    assert result.success or (gtol == 0 and result.status == Status.STALLED)
    assert result.fun < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_noise_in_f_and_g_is_not_taken_for_a_kink(seed):
    rng = np.random.default_rng(seed)

    def function(x):
        errors = rng.standard_normal(3)
        return rosen(x) + 1e-2 * errors[0], rosen_der(x) + 3 * errors[1:]

    result = trsub.minimize(function, [-1.2, 1], jac=True)
    assert "kink" not in result.message or not result.success


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_shrinks_with_f_is_measured_again(seed):
    rng = np.random.default_rng(seed)

    def function(x):
        return ([1, 30] @ (x - 1) ** 2) * (1 + 1e-4 * rng.standard_normal())

    result = trsub.minimize(function, [300, -200])
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-2)


def test_a_slow_run_is_allowed_more_trials_before_it_stalls():
    """With a large constant only the gradient shows progress, and not monotonically."""
    curvatures = np.logspace(0, 4, 400)
    result = trsub.minimize(
        lambda x: (1 + curvatures @ x**2 / 2, curvatures * x),
        np.ones(400),
        jac=True,
        gtol=1e-9,
        scaling=None,
        memory=3,
    )
    assert result.success


@pytest.mark.parametrize("seed", range(3))
def test_noise_measured_at_large_f_does_not_end_a_run_at_small_f(seed):
    rng = np.random.default_rng(seed)
    result = trsub.minimize(
        lambda x: rosen(x) * (1 + 1e-6 * rng.standard_normal()), [30, -20]
    )
    assert not result.success or result.fun < 1e-3


def test_curvatures_of_noisy_forward_differences_do_not_end_a_run_at_its_start():
    for rng in map(np.random.default_rng, range(25)):
        result = trsub.minimize(
            lambda x, rng=rng: rosen(x) * (1 + 1e-4 * rng.standard_normal()), [30, -20]
        )
        assert not result.success or result.fun < 1e-4 * rosen([30, -20])


def test_a_run_with_differences_returns_the_best_point():
    def rippled(x):
        return rosen(x) + 1e-3 * np.sin(1e9 * x).sum()

    result = trsub.minimize(rippled, [-1.2, 1], history=True)
    assert result.fun <= result.history.fun.min() + 1e-12


def test_the_noise_probe_of_coarse_values_keeps_the_signs_of_x():
    def function(x):
        value = 1e9 + (math.log(x[0]) - 1) ** 2 + x[1] ** 2
        return float(np.float32(value)), [2 * (math.log(x[0]) - 1) / x[0], 2 * x[1]]

    result = trsub.minimize(function, [2.5, 0.1], jac=True, gtol=0)
    np.testing.assert_allclose(result.x, [np.e, 0], atol=1e-8)


def test_a_plateau_is_not_probed_so_far_that_f_overflows():
    def function(x):
        return 1 + 1 / (1 + math.exp(x))

    result = trsub.minimize(function, 60)
    assert (result.success, result.fun) == (True, 1)
    assert all(trsub.minimize(function, x0).fun == 1 for x0 in np.arange(20, 60, 0.5))
