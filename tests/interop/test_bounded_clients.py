"""Libraries that call L-BFGS-B with bounds, with trsub in its place."""

import numpy as np
import pytest
import scipy.optimize
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import HuberRegressor

import trsub
from tests.optimize.functions import Recorded, rastrigin_value
from tests.oracles import assert_close


@pytest.mark.filterwarnings("ignore:The optimal value found")
@pytest.mark.parametrize("least_noise", [1e-6, 0.1])
def test_a_gaussian_process(rng, least_noise):
    X = rng.uniform(0, 5, (40, 2))
    y = np.sin(X[:, 0]) + 0.3 * X[:, 1] + rng.normal(0, 0.1, 40)
    kernel = 1.0 * kernels.RBF([1, 1]) + kernels.WhiteKernel(0.5, (least_noise, 10))
    results = []

    def optimizer(objective, theta, bounds):
        results.append(trsub.minimize(objective, theta, jac=True, bounds=bounds))
        return results[-1].x, results[-1].fun

    ours = GaussianProcessRegressor(kernel, optimizer=optimizer).fit(X, y)
    theirs = GaussianProcessRegressor(kernel).fit(X, y)
    assert results[0].success
    assert results[0].active_mask[-1] == (-1 if least_noise == 0.1 else 0)
    best = theirs.log_marginal_likelihood_value_
    assert best - 1e-9 <= ours.log_marginal_likelihood_value_ <= best + 1e-4


def test_huber_regression(rng, monkeypatch):
    X = rng.standard_normal((200, 5))
    y = X @ np.arange(5) + rng.standard_cauchy(200)
    theirs, minimize, results = HuberRegressor().fit(X, y), scipy.optimize.minimize, []

    def swapped(*arguments, method, **options):
        results.append(minimize(*arguments, method=trsub.minimize, **options))
        return results[-1]

    monkeypatch.setattr(scipy.optimize, "minimize", swapped)
    ours = HuberRegressor().fit(X, y)
    assert [result.success for result in results] == [True]
    assert_close(ours.coef_, theirs.coef_, 1e-4)
    assert ours.scale_ == pytest.approx(theirs.scale_, rel=1e-3)


def test_dual_annealing():
    rastrigin = Recorded(rastrigin_value)
    bounds = [(-5, 5), (-5, 5), (1.1, 5)]
    local = {"method": trsub.minimize, "bounds": bounds}
    result = scipy.optimize.dual_annealing(
        rastrigin, bounds, maxiter=150, minimizer_kwargs=local, seed=0
    )
    assert np.abs(result.x[:2]).max() < 1e-6
    assert result.x[2] == 1.1
    assert np.min(rastrigin.points, axis=0)[2] == 1.1
