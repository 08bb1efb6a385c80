"""Libraries that call L-BFGS-B, with minimize in its place."""

import numpy as np
import pytest
import scipy.optimize
from sklearn.datasets import make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier

import trsub
from tests.optimize.functions import Recorded, rastrigin32

X, Y = make_classification(200, 6, flip_y=0.2, random_state=0)
STATSMODELS = {
    "method": "minimize",
    "min_method": trsub.minimize,
    "use_hessian": False,
    "disp": False,
}


@pytest.fixture
def swapped(monkeypatch):
    """Send SciPy's calls of L-BFGS-B here, and list their objectives."""
    functions, original = [], scipy.optimize.minimize

    def minimize(fun, x0, method, **arguments):
        assert method == "L-BFGS-B"
        functions.append(Recorded(fun))
        return original(functions[-1], x0, method=trsub.minimize, **arguments)

    monkeypatch.setattr(scipy.optimize, "minimize", minimize)
    return functions


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_logistic_regression(swapped, dtype):
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, Y)
    fitted = LogisticRegression(tol=1e-6).fit(X.astype(dtype), Y)
    assert len(swapped) == 1
    np.testing.assert_allclose(fitted.coef_, expected.coef_, atol=1e-3)


def test_a_neural_network(swapped):
    network = MLPClassifier(
        4, "tanh", solver="lbfgs", alpha=1, max_iter=2000, random_state=0
    )
    assert network.fit(X, Y).score(X, Y) > 0.8
    assert len(swapped) == 1


def test_a_neural_network_keeps_to_max_fun(swapped):
    with pytest.warns(ConvergenceWarning):
        MLPClassifier(4, solver="lbfgs", max_fun=20, random_state=0).fit(X, Y)
    assert len(swapped[0].points) == 20


@pytest.mark.parametrize("use_hessian", [False, True])
def test_statsmodels_logit(use_hessian):
    model = pytest.importorskip("statsmodels.discrete.discrete_model").Logit(Y, X[:, :3])
    fitted = model.fit(**STATSMODELS | {"use_hessian": use_hessian})
    assert fitted.mle_retvals["converged"]
    np.testing.assert_allclose(fitted.params, model.fit(disp=False).params, atol=1e-3)


def test_statsmodels_sarimax(rng):
    sarimax = pytest.importorskip("statsmodels.tsa.statespace.sarimax")
    shocks, series = rng.standard_normal(201), np.zeros(201)
    for i in range(1, 201):
        series[i] = 0.6 * series[i - 1] + shocks[i] + 0.3 * shocks[i - 1]
    model = sarimax.SARIMAX(series, order=(1, 0, 1))
    fitted, expected = model.fit(**STATSMODELS), model.fit(disp=False)
    assert fitted.mle_retvals["converged"]
    assert fitted.llf >= expected.llf - 1e-6
    np.testing.assert_allclose(fitted.params, expected.params, atol=1e-3)


@pytest.mark.parametrize("jac", [True, None])
def test_basinhopping_keeps_the_minima_of_a_float32_objective(jac):
    result = scipy.optimize.basinhopping(
        rastrigin32 if jac else lambda x: rastrigin32(x)[0],
        [1.1, 2.1],
        niter=40,
        stepsize=1,
        minimizer_kwargs={"method": trsub.minimize, "jac": jac},
        seed=1,
    )
    assert result.minimization_failures == 0
    assert np.abs(result.x).max() < 1e-3
