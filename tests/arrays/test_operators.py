import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests.arrays.conftest import place_named
from tests.oracles import assert_close, bfgs, recursion, sr1
from tests.space.runs import CURVATURES, N, descend, run_in
from trsub.space import space_of


class DFP(trsub.LBFGS):
    """A user's type whose constructor knows nothing of xp."""

    def __init__(self, n, memory=10, gamma=None):
        super().__init__(n, memory, gamma)

    def correction(self, B, s, y, earlier):
        return dfp(B, s, y) - B


def dfp(B, s, y):
    oblique = np.eye(len(s)) - np.outer(y, s) / (s @ y)
    return oblique @ B @ oblique.T + np.outer(y, y) / (s @ y)


def pairs_of_diagonal_matrix(rng, n, m):
    S = rng.standard_normal((n, m))
    return S, S * rng.uniform(1, 3, (n, 1))


@pytest.mark.parametrize("copy", [True, False])
def test_a_compact_matrix(place, rng, copy):
    put, get, tol = place.put, place.get, 100 * place.eps
    Psi, M = rng.standard_normal((12, 3)), np.diag([2.0, -1, 0.5])
    dense, V = 0.5 * np.eye(12) + Psi @ M @ Psi.T, rng.standard_normal((12, 2))
    factor = put(Psi)
    B = trsub.CompactMatrix(put(0.5), factor, put(M), copy=copy, xp=place.xp)
    v, spectrum = V[:, 0], B.spectrum()
    assert np.finfo(B.dtype).eps == place.eps
    assert_close(get(B.todense()), dense, tol)
    assert_close(get(B @ put(v.reshape(3, 4))), (dense @ v).reshape(3, 4), tol)
    assert_close(get(B @ list(v)), dense @ v, tol)
    assert_close(get(B @ put(V)), dense @ V, tol)
    assert_close(
        get(B.solve(put(V), 30)), np.linalg.solve(dense + 30 * np.eye(12), V), tol
    )
    assert_close(get(B.inverse().todense()), np.linalg.inv(dense), tol)
    assert_close([spectrum.min, spectrum.max], np.linalg.eigvalsh(dense)[[0, -1]], tol)
    lowest = get(spectrum.from_eigenbasis(put([1, 0, 0])))
    assert_close(dense @ lowest, spectrum.min * lowest, tol)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        B.solve(put(v), -np.linalg.eigvalsh(dense)[0])
    assert_close(get(factor), Psi, place.eps)


def test_products_from_the_left():
    place = place_named("torch-64")
    B = trsub.CompactMatrix(1.0, place.put([1, 0, 0]), 2.0, xp=place.xp)
    assert place.get(place.put([1, 1, 1]) @ B).tolist() == [3, 1, 1]
    assert place.get(place.put(np.ones((2, 3))) @ B).tolist() == [[3, 1, 1]] * 2


@pytest.mark.parametrize(("kind", "formula"), [(trsub.LSR1, sr1), (trsub.LBFGS, bfgs)])
def test_updates_give_the_textbook_recursion(place, rng, kind, formula):
    S, Y = pairs_of_diagonal_matrix(rng, 12, 9)
    B = kind(12, memory=2, gamma=0.5, xp=place.xp)
    for j in range(9):
        assert B.update(place.put(S[:, j]), place.put(Y[:, j]))
        if j == 3:
            inverse, dense = B.inverse(), recursion(formula, 0.5, S[:, 2:4], Y[:, 2:4])
    tol = 300 * place.eps
    assert_close(place.get(B.todense()), recursion(formula, 0.5, S[:, 7:], Y[:, 7:]), tol)
    assert_close(place.get(B.pairs()[1]), Y[:, 7:], tol)
    assert_close(place.get(inverse @ place.put(dense @ S[:, 0])), S[:, 0], tol)


def test_a_users_type(place, rng):
    S, Y = pairs_of_diagonal_matrix(rng, 12, 3)
    B = DFP.from_pairs(place.put(S), place.put(Y), 2.0, memory=2, xp=place.xp)
    expected = recursion(dfp, 2.0, S[:, 1:], Y[:, 1:])
    assert_close(place.get(B.todense()), expected, 100 * place.eps)


@settings(max_examples=40)
@given(
    name=st.sampled_from(["torch-32", "no_float64-32", "device1-64"]),
    n=st.sampled_from([1, 2, 5, 40, 5000]),
    m=st.integers(1, 7),
    digits=st.floats(0, 12),
    spread=st.sampled_from([0, 4, 15]),
    seed=st.integers(0, 99),
)
def test_dependent_columns_of_any_size(name, n, m, digits, spread, seed):
    place, rng = place_named(name), np.random.default_rng(seed)
    mix = np.logspace(0, -digits, m)[:, None] * rng.standard_normal((m, m))
    sizes = 10 ** rng.uniform(-spread, spread, m)
    Psi, M = rng.standard_normal((n, m)) @ mix * sizes, np.diag(sizes**-2 / n)
    B = trsub.CompactMatrix(1.0, place.put(Psi), M, xp=place.xp)
    v = Psi[:, 0] + sizes[0] * 1e-3 * rng.standard_normal(n)
    error = place.get(B @ place.put(v)) - v - Psi @ (M @ (Psi.T @ v))
    assert np.linalg.norm(error) < 50 * place.eps * B.spectrum().max * np.linalg.norm(v)


@pytest.mark.parametrize("s_unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("y_unit", [1e-30, 1.0, 1e30])
def test_float32_in_any_units(rng, s_unit, y_unit):
    place, (S, Y) = place_named("torch-32"), pairs_of_diagonal_matrix(rng, 12, 2)
    S, Y = S * s_unit, Y * y_unit
    B = trsub.LBFGS.from_pairs(place.put(S), place.put(Y), xp=place.xp)
    assert_close(place.get(B @ place.put(S[:, 1])), Y[:, 1], 1e-5)
    assert_close(place.get(B.solve(place.put(Y[:, 1]))), S[:, 1], 1e-5)
    assert_close(place.get(B.pairs()[0]), S, 1e-5)


def test_a_column_whose_squares_are_subnormal_in_float32():
    place = place_named("no_float64-32")
    B = trsub.CompactMatrix(0.0, place.put([3e-22, 4e-22]), 4e42, xp=place.xp)
    assert B.spectrum().max == pytest.approx(1, rel=1e-6)
    assert_close(place.get(B @ place.put([3, 4])), [3, 4], 1e-6)


@pytest.mark.parametrize("name", ["torch-32", "jax-32"])
def test_long_sums_of_like_terms_keep_float32s_digits(name):
    place, n = place_named(name), 1_000_003
    ones = place.put(np.full(n, 0.1))
    B = trsub.CompactMatrix(0.0, ones, 100 / n, xp=place.xp)
    assert B.spectrum().max == pytest.approx(1, rel=1e-5)
    assert_close(place.get(B @ ones), place.get(ones), 1e-5)


def test_rounding_in_float32_is_not_taken_for_curvature(rng):
    place = place_named("no_float64-32")
    for _ in range(20):
        s, y = np.linalg.qr(rng.standard_normal((30, 2)))[0].T
        assert not trsub.LBFGS(30, xp=place.xp).update(place.put(s), place.put(y))
        B = trsub.LSR1(30, gamma=1.0, xp=place.xp)
        assert not B.update(place.put(s), place.put(s + y))
        assert B.update(place.put(s), place.put(3 * s + y))
        assert not B.update(place.put(s), place.put(3 * s + y))


def test_the_first_stored_pair_determines_device_and_precision():
    double, single = place_named("device1-64"), place_named("no_float64-32")
    B = trsub.LBFGS(2, gamma=2.0, xp=double.xp)
    assert not B.update(double.put([1, 0]), double.put([-1, 0]))
    with pytest.raises(ValueError, match="y contains NaN"):
        B.update(double.put([1, 0]), double.put([np.nan, 0]))
    for place in (single, double):
        assert place.get(B @ place.put([1, 2])).tolist() == [2, 4]
        assert place.get(B.solve(place.put([1, 2]))).tolist() == [0.5, 1]
    assert B.update(single.put([1, 0]), single.put([4, 0]))
    assert single.get(B @ double.put([1, 1])).tolist() == [4, 2]


def test_files_and_copies(place, rng, tmp_path):
    (S, Y), path = pairs_of_diagonal_matrix(rng, 12, 3), tmp_path / "B.npz"
    B = trsub.LBFGS.from_pairs(place.put(S[:, :2]), place.put(Y[:, :2]), xp=place.xp)
    B.save(path)
    loaded, on_host = trsub.load(path, xp=place.xp), trsub.load(path)
    copies = [loaded, B.copy(), pickle.loads(pickle.dumps(B))]
    assert_close(on_host @ Y[:, 0], place.get(B @ Y[:, 0]), 20 * place.eps)
    # NumPy's operator is as accurate as any other of NumPy.
    assert_close(on_host.solve(on_host @ Y[:, 0]), Y[:, 0], 1e-14)
    for other in (B, *copies):
        assert other.update(S[:, 2], Y[:, 2])
    for other in copies:
        np.testing.assert_array_equal(np.from_dlpack(other @ S), place.get(B @ S))


def test_a_float64_file_opens_in_a_library_without_float64(tmp_path):
    place, path = place_named("jax-32"), tmp_path / "B.npz"
    trsub.CompactMatrix(1.0, [1e60, 0, 0], 2e-120).save(path)
    assert_close(place.get(trsub.load(path, xp=place.xp) @ [1, 1, 1]), [3, 1, 1], 1e-6)


@pytest.mark.parametrize("model", ["class", "instance"])
def test_a_runs_model_stays_on_the_device(quick_place, model):
    place, x0 = quick_place, quick_place.put(np.full(N, 3.0))
    S = np.eye(N)[:, :3]
    prepared = DFP.from_pairs(S, CURVATURES[:, None] * S)
    space = space_of("x0", x0, xp=place.xp)
    run = run_in(space, x0, model=DFP if model == "class" else prepared, scaling=None)
    descend(place, run, 6)
    result = run.result(last=True)
    s = place.get(result.model.pairs()[0])[:, -1]
    assert_close(place.get(result.model @ place.put(s)), CURVATURES * s, 1e-3)
    assert_close(place.get(result.hess_inv @ place.put(CURVATURES * s)), s, 1e-3)


def test_no_vector_of_length_n_reaches_the_host(rng, transfers):
    place, seen = place_named("device1-64"), []
    for n in (300, 30_000):
        S, Y = map(place.put, pairs_of_diagonal_matrix(rng, n, 12))
        B = trsub.LBFGS(n, memory=3, xp=place.xp)
        with transfers() as updates:
            for j in range(12):
                B.update(S[:, j], Y[:, j])
        with transfers() as uses:
            B.solve(B @ S[:, 0]), B.pairs(), B.copy()
        seen += updates + uses
        assert len(updates) <= 4 * 12
        assert len(uses) <= 3
    assert 0 < max(seen) <= 36


def test_bad_input(quick_place):
    place = quick_place
    B = trsub.LSR1.from_pairs(place.put([1, 0]), place.put([2, 1]), xp=place.xp)
    with pytest.raises(ValueError, match=r"v has shape \(3,\)"):
        B @ place.put([1, 2, 3])
    with pytest.raises(ValueError, match="s is complex"):
        B.update(place.put([1j, 0]), place.put([1, 0]))
    with pytest.raises(ValueError, match="Psi contains NaN"):
        trsub.CompactMatrix(1.0, place.put([np.inf, 0]), 1.0, xp=place.xp)
    for combine in (lambda: 2 * B, lambda: B + B, lambda: B @ B, lambda: -B):
        with pytest.raises(TypeError, match="need NumPy"):
            combine()
