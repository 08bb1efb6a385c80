"""The spectral interface and the algebra that stays compact, against dense algebra."""

import copy
import math
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests import oracles


def assert_close(actual, expected, tolerance=1e-9):
    oracles.assert_close(actual, expected, tolerance)


def compact(rng, n=9, m=4, unit=1.0, sign=1):
    """Return a compact matrix with dependent columns, and the same as an array."""
    Psi = rng.standard_normal((n, m))
    Psi[:, -1:] = 2 * Psi[:, :1]
    M = np.diag(rng.uniform(1, 2, m) * sign ** np.arange(m)) * unit
    gamma = 0.7 * unit
    return trsub.CompactMatrix(gamma, Psi, M), gamma * np.eye(n) + Psi @ M @ Psi.T


def dense_function(f, A):
    values, vectors = np.linalg.eigh(A)
    return (vectors * f(values)) @ vectors.T


def assert_spectral_interface(B, A):
    for each in (B, B.spectrum()):
        gamma, Psi, M = each.factors()
        assert gamma == B.spectrum().gamma
        assert_close(gamma * np.eye(len(A)) + Psi @ M @ Psi.T, A)
        assert_close(each.diagonal(), A.diagonal())
        assert abs(each.trace() - A.trace()) <= 1e-9 * np.abs(A).max()
    assert np.all(np.diff(B.spectrum().values) >= 0)
    assert_close([B.spectrum().min, B.spectrum().max], np.linalg.eigvalsh(A)[[0, -1]])


problems = given(
    seed=st.integers(0, 1000),
    n=st.sampled_from([1, 3, 9]),
    m=st.sampled_from([0, 1, 4]),
    exponent=st.integers(-80, 80),
)


@settings(max_examples=40)
@problems
def test_functions_trace_diagonal_and_factors(seed, n, m, exponent):
    B, A = compact(np.random.default_rng(seed), n, m, 10.0**exponent)
    assert_spectral_interface(B, A)
    for f in (np.sqrt, np.log, np.reciprocal):
        result = B.spectrum().function(f)
        assert type(result) is trsub.CompactMatrix
        assert_close(result.todense(), dense_function(f, A))


EXPRESSIONS = {
    "2 * B": lambda B, C, inverse: 2 * B,
    "B * -3": lambda B, C, inverse: B * np.float32(-3),
    "-B": lambda B, C, inverse: -B,
    "B / 4": lambda B, C, inverse: B / 4,
    "B + C": lambda B, C, inverse: B + C,
    "B + B": lambda B, C, inverse: B + B,
    "transposed": lambda B, C, inverse: (B - 2 * C).T,
    "inverse": lambda B, C, inverse: inverse(B),
    "nested": lambda B, C, inverse: inverse(inverse(B) + inverse(3 * B)) - C,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
@settings(max_examples=12)
@problems
def test_algebra_stays_compact(name, seed, n, m, exponent):
    rng, unit = np.random.default_rng(seed), 10.0**exponent
    (B, dense_B), (C, dense_C) = compact(rng, n, m, unit), compact(rng, n, 3, unit, -1)
    E = EXPRESSIONS[name](B, C, lambda X: X.inverse())
    A = EXPRESSIONS[name](dense_B, dense_C, np.linalg.inv)
    size = np.linalg.norm(A, 2)
    g = rng.standard_normal(n) * size
    for each in (E, pickle.loads(pickle.dumps(E)), copy.deepcopy(E)):
        assert_close(each.todense(), A)
        assert_spectral_interface(each, A)
    assert_close(E.solve(g, 2 * size), np.linalg.solve(A + 2 * size * np.eye(n), g))
    assert trsub.certify(A, g, 0.5, trsub.OBS().solve(E, g, 0.5))


@pytest.mark.parametrize(
    "solver", [None, trsub.MoreSorensen(), trsub.SSM(), trsub.LSTRS()], ids=str
)
@pytest.mark.parametrize("equality", [False, True])
def test_other_solvers_and_regions(rng, solver, equality):
    (B, dense_B), (C, dense_C) = compact(rng), compact(rng, sign=-1)
    g, weights = rng.standard_normal(9), rng.uniform(1, 3, 9)
    matrix = np.diag(weights) + 0.1
    for E, A in [(C + B, dense_C + dense_B), (B.inverse(), np.linalg.inv(dense_B))]:
        for norm in (None, weights, matrix, scipy.sparse.csr_array(matrix)):
            region = {"norm": norm, "equality": equality}
            expected = trsub.solve(A, g, 3.0, **region).value
            assert_close(trsub.solve(E, g, 3.0, solver, **region).value, expected, 1e-6)


def test_sums_follow_updates_and_the_rest_does_not(rng):
    B, (C, dense_C) = trsub.LBFGS(30, memory=2), compact(rng, 30)
    B.update(np.ones(30), np.arange(1.0, 31))
    before, total = B.todense(), 2 * B + C
    inverse, root = (2 * B).inverse(), B.spectrum().function(np.sqrt)
    negated = (-B).spectrum()
    for s in rng.standard_normal((20, 30)):  # enough to overwrite the stored vectors
        B.update(s, s * rng.uniform(1, 3, 30))
        assert_spectral_interface(total, 2 * B.todense() + dense_C)
    assert_spectral_interface(inverse, np.linalg.inv(2 * before))
    assert_close(root.todense() @ root.todense(), before)
    assert_close(negated.diagonal(), -before.diagonal())


def test_a_reordered_spectrum_outlives_its_source(rng):
    B = trsub.LBFGS(30, memory=2)
    for count, s in enumerate(rng.standard_normal((20, 30))):
        B.update(s, s * rng.uniform(1, 3, 30))
        if count == 2:
            before, negated = B.todense(), (-B).spectrum()
    assert_close(negated.diagonal(), -before.diagonal())


def test_terms_that_cancel(rng):
    B, _ = compact(rng)
    for zero in (B - B, 0 * B):
        assert (zero.spectrum().min, zero.spectrum().max) == (0, 0)
        assert_close(trsub.OBS().solve(zero, np.ones(9), 3.0).step, -np.ones(9))


def test_what_is_not_compact(rng):
    B, A = compact(rng)
    for E in (B @ B, 2j * B, np.nan * B, B + A, B + B @ B):
        assert not hasattr(E, "spectrum")
    assert_close((2j * B) @ np.ones(9), 2j * A.sum(axis=1))
    with pytest.raises(ValueError, match="overflows"):
        (1e308 * B).spectrum()


@pytest.mark.parametrize(
    "kind", [np.array, np.ndarray.tolist, scipy.sparse.coo_array, scipy.sparse.csr_matrix]
)
def test_sums_with_matrices(rng, kind):
    (B, A), D = compact(rng), rng.standard_normal((9, 9))
    X = kind(D)
    for E, expected in [(X + B, D + A), (B + X, A + D), (X - B, D - A), (B - X, A - D)]:
        assert_close(pickle.loads(pickle.dumps(E)).todense(), expected)
        assert_close(E.T @ np.ones(9), expected.sum(axis=0))


def test_a_sum_copies_its_matrix_and_explains_other_terms(rng):
    (B, A), D = compact(rng), np.eye(9)
    total = D + B
    D[:] = 0
    assert_close(total.todense(), A + np.eye(9))
    for term in (1.0, np.ones(9), np.eye(3)):
        with pytest.raises(TypeError, match="To add a number c to the diagonal"):
            term + B


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (np.sqrt, "nan at the eigenvalue -2"),
        (lambda x: 1 / (x - 1), "inf at the eigenvalue 1 "),
        (np.emath.sqrt, "complex"),
        (lambda x: np.ones(5), "one for each"),
    ],
)
def test_a_function_that_is_not_finite(f, message):
    B = trsub.CompactMatrix(1.0, [1.0, 0, 0], -3.0)
    with pytest.raises(ValueError, match=message):
        B.spectrum().function(f)
    assert np.array_equal(B.spectrum().values, [-2])


def test_a_function_sees_only_true_eigenvalues(rng):
    full = trsub.CompactMatrix(-1.0, np.eye(2), np.diag([5.0, 10]))
    for f in (np.sqrt, math.sqrt, lambda x: max(x, 0) ** 0.5):
        assert_close(full.spectrum().function(f).diagonal(), [2, 3])
    for u in rng.standard_normal((10, 6)):  # rounding makes some of these indefinite
        projector = trsub.CompactMatrix(1.0, u, -1 / (u @ u))
        root = projector.spectrum().function(np.sqrt)
        assert_close(root.todense(), projector.todense())


def test_the_diagonal_of_an_inverse_in_scaled_variables(rng):
    (B, A), sizes = compact(rng), np.append(0.0, np.logspace(-8, 8, 8))
    inverse = B.spectrum().inverse(0.0, sizes)
    expected = sizes**2 * np.linalg.inv(A).diagonal()
    np.testing.assert_allclose(inverse.diagonal(), expected, rtol=1e-9)
    assert_close(inverse.trace(), expected.sum())
    assert not hasattr(inverse, "spectrum")
    assert not hasattr(2 * inverse + B, "spectrum")


@pytest.mark.parametrize("spread", [1, 1e6])
def test_hess_inv_has_a_diagonal(spread):
    units = np.array([1 / spread, 1, spread])

    def fun(x):
        residual = x / units - 1
        return residual @ residual + 1, 2 * residual / units

    inverse = trsub.minimize(fun, 3 * units, jac=True).hess_inv
    np.testing.assert_allclose(inverse.diagonal(), inverse.todense().diagonal(), 1e-9)


def test_a_sample_with_many_variables(rng):
    n = 200_000
    S = rng.standard_normal((n, 2))
    B, z = trsub.LBFGS.from_pairs(S, S * rng.uniform(1, 9, (n, 1))), S[::-1, 0]
    tracemalloc.start()
    sample = B.spectrum().function(lambda x: x**-0.5) @ z
    variances = B.inverse().diagonal()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * z.nbytes
    assert_close(sample @ (B @ sample), z @ z)
    assert_close(variances[-1], B.solve(np.arange(n) == n - 1)[-1])


@pytest.mark.parametrize("m", [0, 3])
def test_another_array_library(rng, m):
    torch = pytest.importorskip("torch")
    Psi = torch.tensor(rng.standard_normal((9, m)), dtype=torch.float32)
    B = trsub.CompactMatrix(2.0, Psi, np.eye(m), xp=torch)
    A = B.todense().numpy().astype(float)
    gamma, P, M = B.factors()
    assert_close(gamma * torch.eye(9) + P @ M @ P.T, A, 1e-5)
    assert_close(B.inverse().diagonal().numpy(), np.linalg.inv(A).diagonal(), 1e-5)
    root = B.spectrum().function(np.sqrt)
    assert_close(root.todense().numpy(), dense_function(np.sqrt, A), 1e-5)
    with pytest.raises(TypeError, match="need NumPy"):
        B + np.eye(9)
