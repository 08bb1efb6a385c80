import copy
import pickle

import numpy as np
import pytest
import scipy.sparse.linalg

import trsub
from tests.oracles import ORDINARY_FORMS, assert_close, dense


@pytest.fixture
def factors(rng):
    M = rng.integers(-3, 4, (4, 4))
    return 0.5, rng.integers(-4, 5, (30, 4)).astype(float), (M + M.T).astype(float)


def test_products_solves_and_spectrum_match_the_dense_matrix(factors, rng):
    B, A, V = trsub.CompactMatrix(*factors), dense(*factors), rng.random((30, 3))
    assert isinstance(B, scipy.sparse.linalg.LinearOperator)
    assert_close(B.todense(), A)
    for v in (V, V[:, 0], V[:, :1]):
        assert_close(B @ v, A @ v)
        assert_close(B.T @ v, A @ v)
        assert_close(v.T @ B, v.T @ A)
        assert_close(B.solve(v, -2.0), np.linalg.solve(A - 2 * np.eye(30), v))
    spectrum, exact = B.spectrum(), np.linalg.eigvalsh(A)
    everything = [*spectrum.values, *[0.5] * spectrum.gamma_multiplicity]
    assert_close(np.sort(everything), exact)
    assert_close([spectrum.min, spectrum.max], exact[[0, -1]])
    for value, unit in zip(spectrum.values, np.eye(4), strict=True):
        vector = spectrum.from_eigenbasis(unit)
        assert_close(A @ vector, value * vector)
        assert_close(spectrum.to_eigenbasis(vector), unit)
    assert B.spectrum() is spectrum


def test_gamma_is_no_eigenvalue_once_the_basis_is_full():
    B = trsub.CompactMatrix(-5.0, np.eye(2), np.diag([6.0, 8.0]))
    assert (B.spectrum().min, B.spectrum().gamma_multiplicity) == (1.0, 0)
    assert_close(B.solve([6, 8], shift=5.0), [1, 1])


def test_solve_with_gamma_zero_on_a_full_basis():
    assert_close(trsub.CompactMatrix(0, np.eye(2), np.diag([2, 4])).solve([2, 4]), [1, 1])


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_a_singular_shift_is_an_error(factors, unit):
    gamma, Psi, M = factors
    B = trsub.CompactMatrix(gamma * unit, Psi, M * unit)
    for value in (B.gamma, *B.spectrum().values):
        with pytest.raises(np.linalg.LinAlgError, match=r"singular.*another shift"):
            B.solve(np.ones(30), -value)


@pytest.mark.parametrize("form", ORDINARY_FORMS.values(), ids=ORDINARY_FORMS)
@pytest.mark.parametrize("copied", [True, False])
def test_ordinary_input(factors, form, copied):
    gamma, Psi, M = factors
    B, v = trsub.CompactMatrix(gamma, form(Psi), form(M), copy=copied), np.arange(30.0)
    assert_close(B @ form(v), dense(*factors) @ v)
    assert_close(trsub.solve(B, form(v), 2).step, trsub.solve(B, v, 2.0).step, 0)


def test_memory_mapped_input(factors, tmp_path):
    np.save(tmp_path / "Psi.npy", factors[1])
    mapped = np.load(tmp_path / "Psi.npy", mmap_mode="r")
    B = trsub.CompactMatrix(0.5, mapped, factors[2], copy=False)
    assert_close(B @ mapped[:, 0], dense(*factors) @ factors[1][:, 0])


def test_the_callers_arrays_are_neither_kept_nor_changed(factors):
    gamma, Psi, M = factors
    kept = trsub.CompactMatrix(gamma, Psi, M), dense(*factors)
    Psi[:, 1] = Psi[:, 0]
    before, A = Psi.copy(), dense(*factors)
    operators = [trsub.CompactMatrix(gamma, Psi, M, copy=flag) for flag in (True, False)]
    assert np.array_equal(Psi, before)
    Psi[:], M[:] = 0, 0
    for B in operators:
        assert_close(B.todense(), A)
    assert_close(kept[0].todense(), kept[1])


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda B: pickle.loads(pickle.dumps(B))]
)
def test_copies_are_exact(factors, clone):
    B = trsub.CompactMatrix(*factors)
    B.spectrum()
    twin = clone(B)
    assert twin.shape == B.shape
    assert np.array_equal(twin.solve(np.ones(30)), B.solve(np.ones(30)))
    for operator in (B, B.inverse(), 2 * B + B @ B):
        twin = clone(operator)
        assert np.array_equal((twin + B) @ np.eye(30), (operator + B) @ np.eye(30))


def test_a_pickle_holds_nothing_of_scipys(factors):
    assert b"scipy" not in pickle.dumps(trsub.CompactMatrix(*factors))


@pytest.mark.parametrize("shape", [(5, 6), (2, 3, 5), (1, 30), (30, 1)])
def test_a_vector_may_have_any_shape(factors, shape):
    B, A, v = trsub.CompactMatrix(*factors), dense(*factors), np.arange(30.0)
    for operator, matrix in [
        (B, A),
        (B.inverse(), np.linalg.inv(A)),
        (B - 3 * B, -2 * A),
    ]:
        expected, image = (matrix @ v).reshape(shape), v.reshape(shape)
        for given in (image, image.tolist(), np.asfortranarray(image)):
            assert_close(operator @ given, expected)
        assert_close(image @ operator, expected)
        assert_close(operator.todense(), matrix)
    with pytest.raises(ValueError, match=r"v has shape \(5, 5\)"):
        B @ np.ones((5, 5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda g, P, M: (np.nan, P, M), "gamma is nan"),
        (lambda g, P, M: (1j, P, M), "gamma is complex"),
        (lambda g, P, M: ([1, 2], P, M), "gamma has shape"),
        (lambda g, P, M: (g, np.where(P == 2, np.nan, P), M), "Psi contains NaN"),
        (lambda g, P, M: (g, np.where(P == 2, -np.inf, P), M), "Psi contains NaN"),
        (lambda g, P, M: (g, P + 0j, M), "Psi is complex"),
        (lambda g, P, M: (g, P.T, M), r"pass Psi\.T"),
        (lambda g, P, M: (g, P[:0], M), "size 0"),
        (lambda g, P, M: (g, [[1, 2], [3]], M), "Psi is a list"),
        (lambda g, P, M: (g, P, M[:3, :3]), "M must be 4-by-4"),
        (lambda g, P, M: (g, P, M + np.inf), "M contains NaN"),
        (lambda g, P, M: (g, P, np.triu(M) * 1e-50), "M is not symmetric"),
        (lambda g, P, M: (g, P * 1e200, M), "overflows"),
    ],
)
def test_bad_factors(factors, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trsub.CompactMatrix(*change(*factors))


def test_asymmetry_is_measured_relative_to_the_column_norms():
    with pytest.raises(ValueError, match="not symmetric"):
        trsub.CompactMatrix(1.0, np.diag([1e-10, 1e10]), [[1e20, 1.0], [0.0, 1e-20]])


def test_bad_vectors(factors):
    B = trsub.CompactMatrix(*factors)
    for call in (B.solve, B.__matmul__):
        with pytest.raises(ValueError, match="v has shape"):
            call(np.ones(29))
        with pytest.raises(ValueError, match="v is complex"):
            call(np.ones(30) * 1j)
    with pytest.raises(ValueError, match="v contains NaN"):
        B.solve(np.full(30, np.nan))
    assert np.isnan(B @ np.full(30, np.nan)).all()


def test_todense_refuses_large_sizes():
    B = trsub.LSR1(10**6)
    for operator in (B, B.inverse(), 2 * B):
        with pytest.raises(ValueError, match="limit is n = 10000"):
            operator.todense()
