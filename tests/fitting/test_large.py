"""Sparse and operator Jacobians."""

import tracemalloc

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from tests.fitting.problems import Recorded, by_scipy, noise
from tests.solvers.least_squares.problems import Counted
from trsub import least_squares
from trsub.solvers.least_squares import inexact


def tridiagonal(n):
    return scipy.sparse.diags_array(
        [1.0, 3.0, -1.5], offsets=[-1, 0, 1], shape=(n, n)
    ).tocsr()


def problem(n, units=1.0):
    """Return the residuals, their sparse Jacobian, and their zero."""
    A, truth = tridiagonal(n), noise(n)
    b = A @ np.sinh(truth)
    return (
        lambda x: A @ np.sinh(x / units) - b,
        lambda x: A @ scipy.sparse.diags_array(np.cosh(x / units) / units),
        truth * units,
    )


FORMS = {
    "csr": lambda J: J,
    "coo matrix": scipy.sparse.coo_matrix,
    "scipy": aslinearoperator,
    "pylops": lambda J: pylops.MatrixMult(J.tocsr()),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spread", [0, 6])
def test_each_form_in_any_units_and_in_linear_memory(form, spread):
    n = 5000
    fun, jac, truth = problem(
        n, 10 ** np.random.default_rng(1).uniform(-spread, spread, n)
    )
    tracemalloc.start()
    found = least_squares(fun, np.zeros(n), lambda x: FORMS[form](jac(x)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.success
    assert_allclose(found.x, truth, rtol=1e-5)
    assert_allclose(found.jac @ truth, jac(found.x) @ truth)
    assert peak < 8 * n * n / 10


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_sparse_differences_take_three_groups(scheme):
    fun, jac, truth = problem(300)
    fun = Recorded(fun)
    found = least_squares(fun, np.full(300, 0.5), scheme, jac_sparsity=tridiagonal(300))
    assert_allclose(found.x, truth, atol=1e-8)
    assert_allclose(found.jac.toarray(), jac(truth).toarray(), atol=1e-3)
    assert len(fun.points) <= found.nfev + 4 * 3 * found.njev


def test_an_irregular_pattern_with_bounds(rng):
    A = rng.standard_normal((40, 25)) * (rng.random((40, 25)) < 0.2) + np.eye(40, 25)
    fun = Recorded(lambda x: A @ np.exp(x) - 2)
    found = least_squares(fun, np.zeros(25), bounds=(-0.5, 0), jac_sparsity=A != 0)
    assert np.all(np.abs(np.add(fun.points, 0.25)) <= 0.25)
    assert_allclose(found.jac.toarray(), A * np.exp(found.x), atol=1e-4)
    expected = by_scipy(fun, np.full(25, -0.1), bounds=(-0.5, 0))
    assert found.cost == pytest.approx(expected.cost, rel=1e-6)


def saturated_blur():
    blur = pylops.Smoothing1D(5, dims=1000)
    signal = np.repeat(noise(50) > 0, 20)
    data = np.tanh(blur @ (1.0 * signal)) + 0.01 * noise(1000)
    smoothness = 0.1 * pylops.FirstDerivative(1000, kind="forward")
    return (
        lambda x: np.r_[np.tanh(blur @ x) - data, smoothness @ x],
        lambda x: pylops.VStack(
            [pylops.Diagonal(np.cosh(blur @ x) ** -2) @ blur, smoothness]
        ),
    )


@pytest.mark.parametrize(
    "options", [{}, {"bounds": (0, 1)}, {"loss": "soft_l1", "f_scale": 0.02}]
)
def test_no_more_products_than_scipy(options):
    fun, jac = saturated_blur()

    def run(solver):
        operators = []

        def counted(x):
            operators.append(Counted(jac(x)))
            return operators[-1]

        found = solver(fun, np.full(1000, 0.5), counted, **options)
        return found, sum(operator.products for operator in operators)

    (found, ours), (expected, theirs) = (
        run(least_squares),
        run(scipy.optimize.least_squares),
    )
    assert found.cost <= expected.cost * (1 + 1e-7)
    assert ours <= theirs
    assert (found.jac @ found.x).shape == found.fun.shape


def test_a_basis_that_does_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(inexact, "_MAX_BYTES", 8 * 100 * 2)
    fun, jac, truth = problem(100)
    assert_allclose(least_squares(fun, np.zeros(100), jac).x, truth, atol=1e-8)


def test_a_wide_dense_jacobian_is_used_through_products():
    A = noise(5, 20_000)
    tracemalloc.start()
    found = least_squares(lambda x: A @ x - 1, np.zeros(20_000), lambda x: A)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.cost < 1e-20
    assert peak < 40 * A.nbytes


@pytest.mark.parametrize("n", [10, 300])
def test_an_empty_column_is_named(n):
    A = tridiagonal(n) @ scipy.sparse.diags_array(1.0 * (np.arange(n) != 7))
    with pytest.warns(scipy.optimize.OptimizeWarning, match=r"determine x\[7\]\."):
        least_squares(lambda x: A @ x - 1, np.zeros(n), lambda x: A)


def test_equal_columns_of_a_small_sparse_jacobian_are_named():
    A = tridiagonal(10)[:, [0, 1, 2, 1]]
    with pytest.warns(
        scipy.optimize.OptimizeWarning, match=r"determine x\[1\], x\[3\]\."
    ):
        least_squares(lambda x: A @ x - 1, np.zeros(4), lambda x: A)


@pytest.mark.parametrize(
    ("J", "error", "message"),
    [
        (
            LinearOperator((9, 9), tridiagonal(9).dot),
            TypeError,
            "Jacobian has no adjoint",
        ),
        (
            LinearOperator((9, 9), *[tridiagonal(9).dot] * 2),
            ValueError,
            "not the adjoint",
        ),
        (pylops.Identity(8), ValueError, r"shape \(8, 8\)"),
        (pylops.Diagonal(np.full(9, np.nan)), ValueError, "not finite"),
        (1j * tridiagonal(9), ValueError, "complex"),
    ],
)
def test_bad_jacobians(J, error, message):
    with pytest.raises(error, match=message):
        least_squares(problem(9)[0], np.zeros(9), lambda x: J)
