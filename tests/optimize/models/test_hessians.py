"""Saddle points, and Hessians that are only nearly symmetric."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import approx_fprime, rosen_der

import trsub
from tests.optimize.functions import Recorded, rosenbrock

FORMS = {
    "dense": lambda diagonal: {"hess": lambda x: np.diag(diagonal(x))},
    "sparse": lambda diagonal: {"hess": lambda x: scipy.sparse.diags_array(diagonal(x))},
    "products": lambda diagonal: {"hessp": lambda x, v: diagonal(x) * v},
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def cosines(x):
    return np.cos(x).sum(), -np.sin(x)


@each_form
@pytest.mark.parametrize(
    "options",
    [{}, {"gtol": 1e-5}, {"scaling": [1, 30]}, {"preconditioner": np.diag([1.0, 9])}],
    ids=["default", "gtol", "scaling", "preconditioner"],
)
def test_a_start_on_a_maximum(form, options):
    hessian = form(lambda x: -np.cos(x))
    result = trsub.minimize(cosines, [0, 0], jac=True, **hessian, **options)
    assert result.success
    assert result.fun == pytest.approx(-2)


@each_form
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_ridge_that_leads_to_a_saddle(form, unit):
    def function(z):
        x, y = z / unit
        return x**2 + (y**2 - 1) ** 2, np.array([2 * x, 4 * y * (y**2 - 1)]) / unit

    hessian = form(lambda z: np.array([2, 12 * (z[1] / unit) ** 2 - 4]) / unit**2)
    result = trsub.minimize(function, [unit, 0], jac=True, **hessian)
    assert result.success
    assert result.fun < 1e-10


@each_form
def test_negative_curvature_within_bounds(form):
    hessian, box = form(lambda x: -np.cos(x)), [(-1, 1), (0, 0)]
    result = trsub.minimize(cosines, [0, 0], jac=True, bounds=box, **hessian)
    assert (result.success, list(np.abs(result.x))) == (True, [1, 0])


def test_the_check_takes_few_products_on_a_large_singular_problem():
    curvatures, products = np.linspace(0, 1, 20_000) ** 2, []

    def hessp(x, v):
        products.append(1)
        return curvatures * v

    result = trsub.minimize(
        lambda x: (curvatures @ x**2 / 2, curvatures * x),
        np.zeros(20_000),
        jac=True,
        hessp=hessp,
    )
    assert (result.success, result.nfev) == (True, 1)
    assert 0 < len(products) < 210


@pytest.mark.parametrize("start", [[2, 3], [0.3, 0.1], [5, -1]])
def test_a_curved_valley_of_minima_is_no_saddle(start):
    def gradient(x):
        return 2 * (x[0] * x[1] - 1) * x[::-1]

    function = Recorded(lambda x: (x[0] * x[1] - 1) ** 2)
    result = trsub.minimize(
        function,
        start,
        jac=gradient,
        hess=lambda x: approx_fprime(x, gradient),
        gtol=1e-5,
    )
    met = [np.abs(gradient(x)).max() <= 1e-5 for x in function.points]
    assert result.success
    assert met.index(True) == result.nfev - 1


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, np.ndarray.tolist])
def test_a_hessian_by_differences(form):
    result = trsub.minimize(
        rosenbrock, [-1.2, 1], jac=True, hess=lambda x: form(approx_fprime(x, rosen_der))
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_a_minimizer_without_second_derivatives():
    result = trsub.minimize(
        lambda x: (np.abs(x[0]) ** 1.5, 1.5 * np.sign(x) * np.abs(x) ** 0.5),
        [0],
        jac=True,
        hess=lambda x: [[np.inf]],
    )
    assert result.success


def test_a_run_saved_between_negative_curvature_steps_resumes_with_a_shorter_one(
    tmp_path,
):
    def run(**options):
        return trsub.minimize(
            lambda x: (np.sum(1e5 * x**4 - x**2), 4e5 * x**3 - 2 * x),
            [0.0],
            jac=True,
            hess=lambda x: np.diag(12e5 * x**2 - 2),
            **options,
        )

    whole = run()
    for calls in range(1, whole.nfev + 1):
        resumed = run(maxfev=calls, checkpoint=tmp_path / "run.npz")
    assert whole.fun == pytest.approx(-2.5e-6)
    assert (resumed.success, resumed.x) == (True, whole.x)
