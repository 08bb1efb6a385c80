"""Libraries that call L-BFGS-B by name, inside replace_lbfgsb."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
import pytest
import scipy.optimize
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import HuberRegressor, LogisticRegression, PoissonRegressor

import trsub.scipy
from tests.optimize.functions import Recorded, rastrigin_value
from trsub.scipy import replace_lbfgsb


def by_both(call):
    """Return what the call gives under SciPy's L-BFGS-B, and under ours."""
    spy = mock.patch.object(trsub.scipy, "minimize", wraps=trsub.minimize)
    with replace_lbfgsb(), spy as minimize:
        ours = call()
    assert minimize.called
    return call(), ours


def test_logistic_regression_converges_on_unscaled_data():
    X, y = load_breast_cancer(return_X_y=True)
    with pytest.warns(ConvergenceWarning):
        LogisticRegression().fit(X, y)
    with replace_lbfgsb():
        model = LogisticRegression().fit(X, y)
        with pytest.warns(ConvergenceWarning, match="ITERATIONS REACHED LIMIT"):
            LogisticRegression(max_iter=5).fit(X, y)
    exact = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), exact.predict_proba(X), atol=0.02)


def test_without_scaling_multinomial_intercepts_sum_to_zero():
    X, y = load_wine(return_X_y=True)
    models = []
    for scaling in None, "auto":
        with replace_lbfgsb(scaling=scaling):
            models.append(LogisticRegression(max_iter=1000, tol=1e-6).fit(X, y))
    assert abs(models[0].intercept_.sum()) < 1e-4
    np.testing.assert_allclose(*(m.predict_proba(X) for m in models), atol=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        HuberRegressor(max_iter=1000),
        PoissonRegressor(),
        GaussianProcessRegressor(kernels.RBF() + kernels.WhiteKernel(), normalize_y=True),
    ],
    ids=lambda model: type(model).__name__,
)
def test_regressors_predict_the_same(model):
    X, y = load_diabetes(return_X_y=True)
    X, y = 20 * X[:80, :4], y[:80]
    np.testing.assert_allclose(*by_both(lambda: model.fit(X, y).predict(X)), rtol=2e-3)


BOX = [(-1.4, 1.7)] * 2
SEARCHES = {
    "basinhopping": lambda f: scipy.optimize.basinhopping(
        f, [1.1, 0.9], 50, stepsize=1, minimizer_kwargs={"method": "L-BFGS-B"}, seed=1
    ),
    "dual_annealing": lambda f: scipy.optimize.dual_annealing(f, BOX, maxiter=60, seed=1),
    "shgo": lambda f: scipy.optimize.shgo(
        f, BOX, n=128, sampling_method="sobol", minimizer_kwargs={"method": "L-BFGS-B"}
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Unknown solver options")
@pytest.mark.parametrize("search", SEARCHES)
def test_global_searches_take_no_more_calls(search):
    def run():
        fun = Recorded(rastrigin_value)
        return SEARCHES[search](fun).fun, len(fun.points)

    (_, their_calls), (f, calls) = by_both(run)
    assert f < 1e-8
    assert calls <= 1.2 * their_calls


def test_holt_winters(rng):
    module = pytest.importorskip("statsmodels.tsa.holtwinters")
    series = 50 + np.tile([3, -1, -4, 2], 15) + rng.normal(0.3, 1, 60).cumsum()
    model = module.ExponentialSmoothing(
        series + rng.normal(size=60), trend="add", seasonal="add", seasonal_periods=4
    )
    theirs, ours = by_both(lambda: model.fit(method="L-BFGS-B", use_brute=False))
    assert ours.sse <= theirs.sse * (1 + 1e-6)
    assert ours.mle_retvals.nfev <= 1.2 * theirs.mle_retvals.nfev


@pytest.mark.filterwarnings("ignore")  # overflow, and the failure to converge
def test_holt_winters_takes_few_evaluations_where_differences_fail():
    module = pytest.importorskip("statsmodels.tsa.holtwinters")
    path = Path(module.__file__).parent / "tests" / "results" / "housing-data.csv"
    table = pytest.importorskip("pandas").read_csv(
        path, index_col="DATE", parse_dates=True
    )
    model = module.ExponentialSmoothing(table.asfreq("MS"), trend="mul", seasonal="add")
    theirs, ours = by_both(model.fit)
    assert ours.sse <= theirs.sse * 1.001
    assert ours.mle_retvals.nfev < 6000


@pytest.mark.filterwarnings("ignore:.*`disp` and `iprint`:DeprecationWarning")
def test_statsmodels_by_fmin(rng):
    module = pytest.importorskip("statsmodels.discrete.discrete_model")
    X = rng.normal(size=(100, 3))
    model = module.Poisson(rng.poisson(np.exp(X @ [0.5, -0.3, 0.1])), X)
    theirs, ours = by_both(lambda: model.fit(method="lbfgs", disp=False))
    assert ours.mle_retvals["converged"]
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-4)


def test_runs_in_threads_do_not_disturb_each_other():
    def run(n):
        return scipy.optimize.minimize(
            rastrigin_value, np.arange(n) / 3, method="L-BFGS-B"
        ).x

    with replace_lbfgsb(), ThreadPoolExecutor(4) as pool:
        for x in pool.map(run, range(2, 10)):
            np.testing.assert_array_equal(x, run(len(x)))


def test_joblibs_processes_need_a_block_of_their_own():
    def early_value():
        return scipy.optimize.fmin_l_bfgs_b(
            scipy.optimize.rosen, [3.0, 4.0], scipy.optimize.rosen_der, maxiter=4
        )[1]

    def in_a_block():
        with replace_lbfgsb():
            return early_value()

    theirs, ours = early_value(), in_a_block()
    assert theirs != ours
    jobs = [joblib.delayed(early_value)(), joblib.delayed(in_a_block)()]
    with replace_lbfgsb():
        assert joblib.Parallel(2, backend="threading")(jobs) == [ours, ours]
        assert joblib.Parallel(2, batch_size=2)(jobs) == [theirs, ours]


@pytest.mark.filterwarnings("ignore:.*`disp` and `iprint`:DeprecationWarning")
def test_a_mixed_model_whose_gradient_is_wrong_beyond_a_maximum():
    # The gradient has the wrong sign where a Cholesky factor has a negative diagonal.
    # The second trial lands there, and the next one must not.
    formula = pytest.importorskip("statsmodels.formula.api")
    pandas = pytest.importorskip("pandas")
    folder = Path(formula.__file__).parents[1] / "regression" / "tests" / "results"
    data = pandas.read_csv(folder / "dietox.csv")
    model = formula.mixedlm("Weight ~ Time", data, groups=data.Pig, re_formula="~Time")
    theirs, ours = by_both(lambda: model.fit(method="lbfgs"))
    assert ours.converged
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-3)
