"""The result's model and hess_inv."""

import pickle

import numpy as np
import pytest
from scipy.special import expit

import trsub
from tests.optimize.functions import START, rosenbrock, rotated_bowl, stretched
from tests.oracles import assert_close


def line_fit(ratio, seed=0):
    """Return the sum of squares of a straight line, and the inverse of its Hessian."""
    t = np.linspace(0, 1, 30)
    A, units = np.column_stack([np.ones(30), t]), np.array([1, ratio])
    b = 1 + 2 * t + 0.1 * np.random.default_rng(seed).standard_normal(30)

    def function(x):
        residual = A @ (units * x) - b
        return residual @ residual / 2, units * (residual @ A)

    return function, np.linalg.inv(A.T @ A) / np.outer(units, units)


@pytest.mark.parametrize("ratio", [1e-8, 1, 1e4, 1e7, 1e8, 1e12])
@pytest.mark.parametrize("seed", range(3))
def test_hess_inv_of_a_straight_line_in_any_units(ratio, seed):
    function, covariance = line_fit(ratio, seed)
    result = trsub.minimize(function, [0, 0], jac=True)
    for inverse in (result.hess_inv, pickle.loads(pickle.dumps(result)).hess_inv):
        np.testing.assert_allclose(inverse.todense(), covariance, rtol=1e-2)


@pytest.mark.parametrize(
    "options",
    [{"memory": 10}, {"model": trsub.LSR1}, {"scaling": None}, {"scaling": [1, 1e-8]}],
    ids=str,
)
def test_other_settings_have_that_inverse_too(options):
    function, covariance = line_fit(1e8)
    result = trsub.minimize(function, [0, 0], jac=True, **options)
    np.testing.assert_allclose(result.hess_inv.todense(), covariance, rtol=0.8)


def test_a_variable_that_never_moves_leaves_the_others_their_errors():
    line, covariance = line_fit(1e8)
    result = trsub.minimize(
        lambda x: (line(x[:2])[0], np.append(line(x[:2])[1], 0)),
        [0, 0, 1],
        jac=True,
        gtol=1e-5,
    )
    np.testing.assert_allclose(result.hess_inv.todense()[:2, :2], covariance, rtol=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_the_model_of_a_bowl_is_its_hessian(seed):
    bowl, H = rotated_bowl(seed, 20, 1e6)
    result = trsub.minimize(bowl, np.zeros(20), jac=True)
    assert_close(result.model.todense(), H, 1e-2)
    assert_close(result.hess_inv.todense(), np.linalg.inv(H), 1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("has_gradient", [True, False])
def test_standard_errors_of_a_logistic_regression(seed, has_gradient):
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((300, 8)) + 1) * np.geomspace(0.1, 10, 8)
    A = (
        X
        * np.where(rng.random(300) < expit(X @ (rng.normal(size=8) / X.std(0))), 1, -1)[
            :, None
        ]
    )
    result = trsub.minimize(
        lambda w: np.logaddexp(0, -A @ w).sum(),
        np.zeros(8),
        jac=(lambda w: -expit(-A @ w) @ A) if has_gradient else None,
    )
    p = expit(A @ result.x)
    variances = np.linalg.inv(A.T * (p * (1 - p)) @ A).diagonal()
    errors = np.sqrt(result.hess_inv.todense().diagonal())
    np.testing.assert_allclose(errors, np.sqrt(variances), rtol=0.05)


def test_hess_inv_is_the_inverse_of_the_model_where_the_units_allow():
    function = stretched(rosenbrock, np.geomspace(1, 1e3, 12))
    result = trsub.minimize(function, START / 1e3, jac=True, maxiter=15)
    assert_close(result.model.todense() @ result.hess_inv.todense(), np.eye(12), 1e-4)
