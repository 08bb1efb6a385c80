"""PreconditionedQuasiNewton, against the dense recursion from gamma * B0."""

import copy
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests import oracles
from tests.subclasses import ScaledCorrection
from trsub import PreconditionedQuasiNewton
from trsub.solvers.linalg import cholesky

N = 24
FORMS = ["weights", "uniform", "dense", "band", "scattered"]


def assert_close(actual, expected, tolerance=1e-8):
    oracles.assert_close(actual, expected, tolerance)


def laplacian(n):
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))


def initial_matrix(form, rng, unit=1.0):
    """Return an argument for `initial`, and the same as a dense array."""
    weights = np.full(N, 3.0) if form == "uniform" else rng.uniform(0.1, 9, N)
    if form in ("weights", "uniform"):
        return weights * unit, np.diag(weights * unit)
    A = (np.diag(weights) + 5 * laplacian(N).toarray()) * unit
    if form == "scattered":
        order = rng.permutation(N)
        A = A[order][:, order]
    return A if form == "dense" else scipy.sparse.coo_matrix(A), A


def updated(model, form, rng, rank=N, x_unit=1.0, f_unit=1.0):
    unit = f_unit / x_unit**2
    initial, B0 = initial_matrix(form, rng, unit)
    B = PreconditionedQuasiNewton(model, initial)
    H = B0 + np.diag(rng.uniform(-4, 9, N)) * unit
    for s in rng.standard_normal((7, rank)) @ rng.standard_normal((rank, N)) * x_unit:
        B.update(s, H @ s + rng.uniform(0, 1) * (B0 @ s))
    return B, B0


def recursion(B, B0):
    A = B.gamma * B0
    for s, y in zip(*(pairs.T for pairs in B.pairs()), strict=True):
        As = A @ s
        if isinstance(B.model, trsub.LSR1):
            A = A + np.outer(y - As, (y - As) / ((y - As) @ s))
        else:
            change = np.outer(y, y / (s @ y)) - np.outer(As, As / (s @ As))
            A = A + getattr(B.model, "phi", 1) * change
    return A


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=15)
@given(
    kind=st.sampled_from([trsub.LBFGS, trsub.LSR1]),
    seed=st.integers(0, 1000),
    rank=st.sampled_from([2, N]),
    exponents=st.tuples(st.integers(-30, 30), st.integers(-30, 30)),
)
def test_against_the_dense_recursion(form, kind, seed, rank, exponents):
    rng, (x_unit, f_unit) = np.random.default_rng(seed), 10.0 ** np.array(exponents)
    B, B0 = updated(kind(N, memory=4), form, rng, rank, x_unit, f_unit)
    A, V = recursion(B, B0), rng.standard_normal((N, 2))
    assert_close(B.todense(), A)
    assert_close(B.diagonal(), A.diagonal())
    assert_close(B.solve(V), np.linalg.solve(A, V), 1e-6)
    assert_close(B.inverse().diagonal(), np.linalg.inv(A).diagonal(), 1e-6)
    g = V[:, 0] * f_unit / x_unit
    for norm, radius in [(None, x_unit), (B.initial, f_unit**0.5)]:
        solution = trsub.solve(B, g, radius, norm=norm)
        expected = trsub.solve(A, g, radius, norm=norm)
        assert solution.converged
        assert_close(solution.value, expected.value)
        assert_close(solution.step, expected.step, 1e-5)
        assert trsub.certify(B, g, radius, solution, norm=norm)


def test_gamma_is_chosen_in_the_norm_of_the_initial_matrix(rng):
    B, B0 = updated(trsub.LBFGS(N), "band", rng)
    s, y = (pairs[:, -1] for pairs in B.pairs())
    assert_close(B.gamma, y @ np.linalg.solve(B0, y) / (s @ y))
    fixed = PreconditionedQuasiNewton(trsub.LSR1(N, gamma=2.0), B0)
    assert_close(fixed.todense(), 2 * B0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("gamma", [1.0, -0.5])
def test_other_norms_and_the_sphere(rng, form, gamma):
    B, B0 = updated(trsub.LSR1(N, 4, gamma), form, rng)
    A, g = recursion(B, B0), rng.standard_normal(N)
    others = [initial_matrix(other, rng)[0] for other in ("weights", "dense", "band")]
    for norm in [None, B.initial, *others]:
        for equality in (False, True):
            region = {"norm": norm, "equality": equality}
            solution = trsub.solve(B, g, 5.0, **region)
            assert solution.converged
            assert_close(solution.value, trsub.solve(A, g, 5.0, **region).value, 1e-6)


@pytest.mark.parametrize("form", ["weights", "dense", "band"])
def test_the_hard_case_and_each_solver(rng, form):
    B, B0 = updated(trsub.LSR1(N, 4, gamma=1.0), form, rng)
    B.update(np.ones(N), -np.ones(N))
    A, g = recursion(B, B0), rng.standard_normal(N)
    lowest = np.linalg.eigh(A)[1][:, 0]
    g -= lowest * (lowest @ g)
    expected = trsub.solve(A, g, 50.0)
    assert expected.is_hard
    for solver in (None, trsub.MoreSorensen(), trsub.SSM(), trsub.LSTRS()):
        assert_close(trsub.solve(B, g, 50.0, solver).value, expected.value, 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_obs_takes_the_norm_of_the_initial_matrix(rng, form):
    (B, B0), g = updated(trsub.LSR1(N), form, rng), rng.standard_normal((4, 6))
    expected = trsub.solve(recursion(B, B0), g, 0.1, norm=B0)
    for norm in (B.initial, B.initial.copy()):
        solution = trsub.OBS().solve(B, g, 0.1, norm=norm)
        assert solution.matvecs == 0
        assert_close(solution.step, expected.step)
        assert_close(solution.multiplier, expected.multiplier)
    for norm in (None, 1.5 * B.initial):
        with pytest.raises(TypeError, match=r"only with norm=B\.initial.*MoreSorensen"):
            trsub.OBS().solve(B, g, 0.1, norm=norm)
    with pytest.raises(ValueError, match="g contains NaN"):
        trsub.solve(B, g * np.nan, 0.1, norm=B.initial)


def test_an_ill_conditioned_sparse_matrix_takes_few_products(rng):
    n = 20_000
    B0 = laplacian(n) * n
    B = PreconditionedQuasiNewton(trsub.LBFGS(n), B0)
    for k in (1, 2, 3):
        s = np.sin(k * np.linspace(0, 3, n))
        assert B.update(s, B0 @ s + s * np.linspace(1, 50, n) / n)
    g = rng.standard_normal(n) / n
    solution = trsub.solve(B, g, radius=0.1 * np.linalg.norm(B.solve(g)))
    assert solution.converged
    assert solution.matvecs < 10
    assert_close(B @ solution.step + solution.multiplier * solution.step, -g, 1e-6)
    with pytest.raises(ValueError, match="limit is n = 10000"):
        B.inverse().diagonal()


@pytest.mark.parametrize("form", FORMS)
def test_copies_pickles_and_files(rng, form, tmp_path):
    B, B0 = updated(ScaledCorrection(N, 3, phi=0.5), form, rng)
    before, inverse, path = B.todense(), B.inverse(), tmp_path / "B.npz"
    assert_close(before, recursion(B, B0))
    B.save(path)
    others = [B.copy(), copy.copy(B), pickle.loads(pickle.dumps(B))]
    others += [trsub.load(path, model) for model in (ScaledCorrection, B)]
    pair = np.ones(N), B0 @ np.ones(N) + 1
    assert B.update(*pair)
    for other in others:
        assert np.array_equal(other.todense(), before)
        assert other.update(*pair)
        assert_close(other.todense(), B.todense())
    for each in (inverse, pickle.loads(pickle.dumps(inverse))):
        assert_close(each.todense(), np.linalg.inv(before))
        assert_close(each.trace(), np.linalg.inv(before).trace())


def test_a_file_does_not_depend_on_the_order_of_elimination(rng, tmp_path, monkeypatch):
    B, _ = updated(trsub.LSR1(N), "scattered", rng)
    B.save(tmp_path / "B.npz")
    monkeypatch.setattr(cholesky, "_NARROW_BANDWIDTH", N)  # no reordering
    loaded = trsub.load(tmp_path / "B.npz")
    assert np.abs(loaded.model.todense() - B.model.todense()).max() > 0.01
    assert_close(loaded.todense(), B.todense())


def test_arguments_are_copied_and_their_pairs_kept(rng):
    S, weights = rng.standard_normal((N, 2)), rng.uniform(1, 5, N)
    model = trsub.LBFGS.from_pairs(S, S * weights[::-1, None])
    before, B = model.todense(), PreconditionedQuasiNewton(model, weights)
    assert_close(B @ S[:, 1], S[:, 1] * weights[::-1])
    B.reset()
    expected, weights[:] = weights.copy(), 0
    assert_close(B.diagonal(), expected)
    assert np.array_equal(model.todense(), before)
    with pytest.raises(ValueError, match="read-only"):
        B.initial[0] = 2


def test_a_float32_matrix_need_only_be_symmetric_in_float32():
    initial = np.array([[2, 1], [1 + 1e-7, 2]], dtype=np.float32)
    B = PreconditionedQuasiNewton(trsub.LSR1(2), initial)
    solution = trsub.solve(B, [1, 2], 0.1, norm=B.initial)
    assert trsub.certify(B, [1, 2], 0.1, solution, norm=B.initial)


def test_forms_of_weights():
    pylops = pytest.importorskip("pylops")
    weights = np.arange(1, 7)
    forms = [weights.tolist(), weights.reshape(2, 3), weights.astype(np.float32)[:, None]]
    forms += [pylops.Diagonal(weights), scipy.sparse.diags_array(weights * 1.0)]
    for form in [*forms, np.diag(weights)]:
        B = PreconditionedQuasiNewton(trsub.LSR1(6), form)
        assert_close(B.todense(), np.diag(weights))
        step = trsub.OBS().solve(B, weights, 99.0, norm=B.initial).step
        assert_close(step, -np.ones(6))


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ([1, 0], "not positive definite"),
        ([1, np.nan], "NaN"),
        ([[1, 2], [2, 1]], "not positive definite"),
        (scipy.sparse.csr_array([[1, 1], [1, 1]]), "not positive definite"),
        ([[2, 1], [0, 2]], "symmetric"),
        ([[2, np.inf], [np.inf, 2]], "NaN or inf"),
        ([1, 1j], "complex"),
        ([1, 2, 3], "2 variables"),
        (2.0, "2 variables"),
        (scipy.sparse.eye_array(3), "2 variables"),
        (trsub.LBFGS(2), "must be factored"),
    ],
)
def test_a_bad_initial_matrix(initial, message):
    with pytest.raises((TypeError, ValueError), match=f"^initial .*{message}"):
        PreconditionedQuasiNewton(trsub.LSR1(2), initial)


def test_bad_pairs_models_and_singular_matrices(rng):
    B, _ = updated(trsub.LBFGS(N), "dense", rng)
    before = B.todense()
    for pair in [(np.ones(3), np.ones(N)), (np.full(N, np.inf), np.ones(N))]:
        with pytest.raises(ValueError, match=r"^s "):
            B.update(*pair)
    assert not B.update(np.ones(N), -np.ones(N))
    assert np.array_equal(B.todense(), before)
    with pytest.raises(TypeError, match="pass an instance"):
        PreconditionedQuasiNewton(trsub.LSR1, [1, 2])
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        PreconditionedQuasiNewton(trsub.LSR1(2, gamma=0), [1, 2]).solve([1, 1])


def test_another_array_library_is_refused():
    torch = pytest.importorskip("torch")
    with pytest.raises(TypeError, match="needs NumPy"):
        PreconditionedQuasiNewton(trsub.LSR1(2, xp=torch), [1, 2])


@pytest.mark.parametrize("form", ["weights", "dense", "band"])
def test_as_the_hessian_of_minimize(rng, form):
    B, _ = updated(trsub.LBFGS(N), form, rng)

    def fun(x):
        return x @ (B @ x) / 2 - x.sum(), B @ x - 1

    result = trsub.minimize(fun, np.zeros(N), jac=True, hess=lambda x: B)
    assert_close(result.x, B.solve(np.ones(N)), 1e-5)


@pytest.mark.slow
def test_the_tutorials_iterations_do_not_grow_with_the_mesh(monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.setattr(pyplot, "show", lambda: pyplot.close("all"))
    path = Path(__file__).parents[2] / "tutorials/inversion/plot_5_prior_precision.py"
    run = runpy.run_path(str(path))
    counts = run["with_prior"]
    assert counts[3200] < 2 * counts[50]
    assert run["with_identity"][800] > 5 * counts[800]
    hessian = run["precision"].toarray() + run["J"].T @ run["J"]
    columns = np.linalg.solve(hessian, np.eye(3200)[:, ::800])
    assert_close(run["deviation"][::800] ** 2, columns[::800].diagonal(), 1e-3)


class PSB(trsub.CompactQuasiNewton):
    def admits(self, B, s, y):
        return True

    def correction(self, B, s, y, earlier):
        r = y - B @ s
        return np.outer(r, s) + np.outer(s, r) - (r @ s) * np.outer(s, s)


def test_a_formula_that_is_not_invariant_is_weighted_by_the_initial_matrix(rng):
    (initial, B0), (s, y) = initial_matrix("scattered", rng), rng.standard_normal((2, N))
    B = PreconditionedQuasiNewton(PSB(N, gamma=1.0), initial)
    assert B.update(s, y)
    r, c = y - B0 @ s, B0 @ s / (s @ B0 @ s)
    change = np.outer(r, c) + np.outer(c, r) - (r @ s) * np.outer(c, c)
    assert_close(B.todense(), B0 + change)


def test_overflow_in_the_scaled_variables_is_not_blamed_on_the_input():
    B = trsub.PreconditionedQuasiNewton(trsub.LBFGS(3), [1e300] * 3)
    with pytest.raises(ValueError, match="overflows in the variables of initial"):
        B.update([1e200, 0, 0], [1e200, 0, 0])
