import numpy as np
import pylops
import pytest

import trsub

rng = np.random.default_rng(0)
A = rng.normal(size=(9, 4)) + 1j * rng.normal(size=(9, 4))
B = rng.normal(size=9) + 1j * rng.normal(size=9)
SOLUTION = np.linalg.lstsq(A, B)[0]
START = np.zeros(4, complex)


def misfit(x):
    residual = A @ x - B
    return np.vdot(residual, residual).real / 2, A.conj().T @ residual


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": trsub.LSR1},
        {"model": trsub.SelfScaledBFGS},
        {"scaling": [1, 2, 3, 4]},
        {"storage": "float32"},
    ],
)
def test_least_squares(options):
    seen = []
    result = trsub.minimize(
        misfit, START, jac=True, gtol=1e-9, callback=seen.append, **options
    )
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-8)
    np.testing.assert_array_equal(result.jac, misfit(result.x)[1])
    np.testing.assert_array_equal(seen[-1], result.x)
    np.testing.assert_array_equal(result.active_mask, np.zeros(4, np.int8), strict=True)


def test_finite_differences_move_both_parts():
    result = trsub.minimize(lambda x: misfit(x)[0], START.astype(np.complex64))
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-5)


def test_a_hermitian_preconditioner():
    P = np.linalg.inv(A.conj().T @ A)
    result = trsub.minimize(misfit, START, jac=True, preconditioner=P, gtol=1e-9)
    np.testing.assert_allclose(result.x, SOLUTION, atol=1e-9)
    assert result.nfev <= 5


def test_an_image_from_half_of_its_fourier_coefficients():
    shape, weight = (12, 10), 0.1
    kept = np.random.default_rng(1).permutation(120)[:60]
    F = pylops.signalprocessing.FFT2D(shape)
    sampled = pylops.Restriction(120, kept, dtype=complex) @ F
    data = sampled.matvec(np.exp(1j * np.arange(120) ** 1.5))

    def fun(image):
        residual = sampled.matvec(image.ravel()) - data
        value = np.sum(abs(residual) ** 2) + weight * np.sum(abs(image) ** 2)
        return value / 2, sampled.rmatvec(residual).reshape(shape) + weight * image

    result = trsub.minimize(fun, np.zeros(shape, complex), jac=True, gtol=1e-10)
    expected = sampled.rmatvec(data).reshape(shape) / (1 + weight)
    np.testing.assert_allclose(result.x, expected, atol=1e-9, strict=True)


def test_a_checkpoint_resumes_and_is_not_taken_for_a_real_one(tmp_path):
    options = {"jac": True, "checkpoint": tmp_path / "run"}
    trsub.minimize(misfit, START, maxiter=3, **options)
    resumed = trsub.minimize(misfit, START, **options)
    np.testing.assert_array_equal(resumed.x, trsub.minimize(misfit, START, jac=True).x)
    with pytest.raises(ValueError, match="variables complex128, not float64"):
        trsub.minimize(misfit, START.real, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, 1)] * 4}, "x0 is complex, and complex numbers have no order"),
        ({"hessp": lambda x, v: v}, "Hessian"),
        ({"fun": lambda x: (1j + x @ x, 2 * x)}, "value of fun is complex"),
        ({"x0": START.real}, "gradient is complex"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        trsub.minimize(**{"fun": misfit, "x0": START, "jac": True} | options)


@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_hermitian_form_may_decrease_to_zero(has_gradient, rng):
    A = rng.normal(size=(4, 3)) + 1j * rng.normal(size=(4, 3))
    H = A @ A.conj().T

    def energy(v):
        return np.vdot(v, H @ v)

    jac = (lambda v: 2 * H @ v) if has_gradient else None
    result = trsub.minimize(energy, np.full(4, 1 + 1j), jac=jac)
    assert abs(result.fun) < 1e-10
    with pytest.raises(ValueError, match="is complex"):
        trsub.minimize(lambda v: np.emath.sqrt(energy(v).real - 1), 9 * A[:, 0], jac=jac)
