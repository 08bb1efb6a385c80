"""When SSM and the certificate leave their Krylov methods, and when they do not."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import trsub
from tests.oracles import optimum
from tests.problems import beam, laplacian


@pytest.mark.parametrize(("n", "radius_ratio"), [(600, 0.5), (1000, 2.0)])
def test_a_beam_is_formed_from_its_products(n, radius_ratio):
    B, g, values, a = beam(n)
    radius = radius_ratio * np.linalg.norm(a / values)
    found = trsub.solve(B.dot, g, radius)
    assert found.converged
    assert found.matvecs < 7 * n
    best = optimum(np.diag(values), a, radius, np.ones(n))[0]
    assert found.value == pytest.approx(best, 1e-6)


@pytest.mark.parametrize("radius", [1e2, 1e4])
def test_columns_of_rounding_size_cost_no_more_than_zero_ones(radius):
    m, n, rng = 6000, 4000, np.random.default_rng(1)
    places = rng.integers(m, size=5 * m), rng.integers(n, size=5 * m)
    A = scipy.sparse.csr_array((rng.random(5 * m), places), (m, n))
    A, b = A + 0.3 * scipy.sparse.eye_array(m, n), rng.standard_normal(m)
    found = []
    for size in (0.0, 1e-17):
        C = A @ scipy.sparse.diags_array(np.where(np.arange(n) % 7, 1.0, size))
        found.append(trsub.solve((C.T @ C).dot, -C.T @ b, radius))
    assert found[1].converged
    assert found[1].value == pytest.approx(found[0].value, 1e-8)
    assert found[1].matvecs < 1.5 * found[0].matvecs


def test_slow_lanczos_steps_are_not_taken_for_noise():
    B = laplacian(70, 70) - 0.008 * scipy.sparse.eye_array(4900)
    found = trsub.solve(B.dot, np.zeros(4900), 1.0)
    assert found.converged
    assert found.multiplier == pytest.approx(4 * np.cos(np.pi / 71) - 3.992, 1e-8)


def cosine(x):
    """The Hessian and the gradient of the sum of cos(x[i]**2 - x[i + 1]/2)."""
    n, u = len(x), x[:-1] ** 2 - x[1:] / 2
    J = scipy.sparse.diags_array([2 * x[:-1], -0.5], offsets=[0, 1], shape=(n - 1, n))
    own = scipy.sparse.diags_array(np.append(-2 * np.sin(u), 0.0))
    return own - J.T @ scipy.sparse.diags_array(np.cos(u)) @ J, -J.T @ np.sin(u)


def test_a_certificate_by_products_does_not_reject_a_correct_step():
    # Near a minimizer, the direction of least curvature lies in the smallest row.
    x = scipy.optimize.minimize(
        lambda x: (np.cos(x[:-1] ** 2 - x[1:] / 2).sum(), cosine(x)[1]),
        np.ones(600),
        method="L-BFGS-B",
        jac=True,
        options={"maxiter": 10, "ftol": 0, "gtol": 0},
    ).x
    H, g = cosine(x)
    found = trsub.solve(H, g, 1e3)
    assert found.converged
    certificate = trsub.certify(H.dot, g, 1e3, found)
    assert certificate.ok or not certificate.conclusive
