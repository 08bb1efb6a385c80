"""Ellipsoidal regions, against the generalised eigendecomposition and mpmath."""

import tracemalloc

import attrs
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests.oracles import full, optimum
from tests.problems import MATRIX_FORMS, problem_with_norm, random_norm
from trsub import LSTRS, OBS, SSM, MoreSorensen, ShapeChanging, Steihaug


def exact_optimum(B, g, radius, M):
    with mpmath.workdps(80):
        inverse = mpmath.cholesky(mpmath.matrix(full(M).tolist())) ** -1
        values, vectors = mpmath.eigsy(inverse * mpmath.matrix(B.tolist()) * inverse.T)
        a = vectors.T * inverse * mpmath.matrix(g.tolist())
        least, low, high = max(0, -min(values)), mpmath.mpf(1e-60), mpmath.mpf(1e60)
        for _ in range(90):
            t = mpmath.sqrt(low * high)
            step = [c / (v + least + t) for c, v in zip(a, values, strict=True)]
            low, high = (t, high) if mpmath.norm(step) > radius else (low, t)
        return float(-(mpmath.fdot(a, step) + (least + t) * radius**2) / 2)


def form_of(form, factors, B, unit=1.0):
    gamma, Psi, middle = factors
    if form == "compact":
        return trsub.CompactMatrix(gamma * unit, Psi, middle * unit)
    return MATRIX_FORMS[form](B * unit)


NORMS = ["equal", "two values", "weights", "dense", "sparse"]
FORMS = ["compact", "dense", "sparse", "function"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", NORMS)
@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    case=st.sampled_from(["any", "definite", "hard", "nearly hard"]),
    units=st.sampled_from([(1, 1, 1), (1e30, 1e-20, 1e45), (1e-40, 1e25, 1e-30)]),
)
def test_the_solution_is_global_in_any_units(form, kind, seed, case, units):
    factors, B, g, radius, M = problem_with_norm(seed, kind, case)
    best, sigma = optimum(B, g, radius, M)
    f, x, m = units
    arguments = (form_of(form, factors, B, f / x**2), g * (f / x), radius * x * m)
    found = trsub.solve(*arguments, norm=M * m**2)
    p = found.step / x
    by_products = form == "function" or (form, kind, factors[0]) == (
        "compact",
        "sparse",
        -1,
    )
    assert found.converged
    assert p @ full(M) @ p <= radius**2 * (1 + 1e-12)
    assert g @ p + p @ B @ p / 2 == pytest.approx(best, 1e-8 if by_products else 1e-11)
    assert found.value / f == pytest.approx(best, 1e-8)
    assert found.multiplier * (x * m) ** 2 / f == pytest.approx(sigma, 1e-4, 1e-9)
    assert trsub.certify(*arguments, found, norm=M * m**2)
    short = trsub.Solution(0.99 * found.step, 0.0, found.multiplier)
    assert trsub.certify(*arguments, short, norm=M * m**2).optimality_gap > 1e-5


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["weights", "dense", "sparse"])
def test_a_stationary_point_in_the_hard_case_is_not_approved(form, kind):
    factors, B, g, radius, M = problem_with_norm(3, kind, "hard")
    operator = form_of(form, factors, B)
    assert trsub.solve(operator, g, radius, norm=M).is_hard
    values = scipy.linalg.eigvalsh(B, full(M))
    sigma = -(0.9 * values[0] + 0.1 * values[1])
    p = -np.linalg.solve(B + sigma * full(M), g)
    saddle = trsub.Solution(p, g @ p + p @ B @ p / 2, sigma)
    found = trsub.certify(operator, g, np.sqrt(p @ full(M) @ p), saddle, norm=M)
    assert found.stationarity < 1e-12
    size = abs(values).max() + sigma
    assert found.curvature == pytest.approx(-(values[0] + sigma) / size, 0.1)
    assert found.conclusive
    assert not found.ok


@pytest.mark.parametrize("form", ["compact", "dense", "sparse"])
@pytest.mark.parametrize("seed", range(4))
def test_weights_may_span_twenty_powers_of_ten(form, seed):
    factors, B, g, radius, _ = problem_with_norm(seed, "weights", "any", n=8)
    weights = 10 ** np.random.default_rng(seed).uniform(-10, 10, 8)
    found = trsub.solve(form_of(form, factors, B), g, radius, norm=weights)
    assert found.converged
    assert found.value == pytest.approx(exact_optimum(B, g, radius, weights), 1e-10)


@pytest.mark.parametrize("radius", [1e2, 3e2, 1e3])
def test_certify_does_not_reject_a_solution_for_a_singular_b_with_graded_weights(radius):
    weights = np.array([1e-6, 5e3, 6e-2, 4e-2, 1e6, 2e7, 2e5])
    for seed in range(30):
        g = np.random.default_rng(seed).standard_normal(7)
        B = trsub.CompactMatrix(0.0, g, [[2.0]])
        found = trsub.solve(B, g, radius, norm=weights)
        assert found.value == pytest.approx(-0.25, 1e-9)
        certificate = trsub.certify(B, g, radius, found, norm=weights)
        assert certificate.ok or not certificate.conclusive


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_full_norm_keeps_the_accuracy_on_a_graded_matrix(form, kind):
    B, g = np.diag([1e17, -1, 2, 1e9, 3, 1]), np.ones(6)
    M = random_norm(kind, 6, np.random.default_rng(0))
    found = trsub.solve(form(B), g, 2.0, norm=M)
    assert found.converged
    assert found.value == pytest.approx(exact_optimum(B, g, 2.0, M), 1e-10)
    assert trsub.certify(form(B), g, 2.0, found, norm=M)


@pytest.mark.parametrize("gamma", [1.0, -1.0])
@pytest.mark.parametrize("kind", ["weights", "sparse"])
def test_nothing_is_dense_in_n(kind, gamma):
    n, rng = 30_000, np.random.default_rng(0)
    B = trsub.CompactMatrix(gamma, rng.standard_normal((n, 2)), np.diag([1, -1]) / n * 9)
    g, M = rng.standard_normal(n), rng.uniform(1, 4, n)
    if kind == "sparse":
        M = scipy.sparse.diags_array([0.3, M, 0.3], offsets=[-1, 0, 1], shape=(n, n))
    tracemalloc.start()
    found = trsub.solve(B, g, 100.0, norm=M)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 8 * n
    p = found.step
    Mp = M * p if kind == "weights" else M @ p
    residual = np.linalg.norm(B @ p + found.multiplier * Mp + g) / np.linalg.norm(g)
    assert residual < (1e-6 if (kind, gamma) == ("sparse", -1) else 1e-11)
    assert p @ Mp == pytest.approx(1e4, 1e-12)
    assert trsub.certify(B, g, 100.0, found, norm=M)


class ByEigenvalues(trsub.SubproblemSolver):
    def find_step(self, B, g, radius):
        return MoreSorensen().solve(B.dense, g, radius)


class Wrapper(trsub.SubproblemSolver):
    def solve(self, B, g, radius):
        assert isinstance(B, np.ndarray)
        return trsub.solve(B, g, radius)


@attrs.frozen
class Logged(SSM):
    calls: list = attrs.Factory(list)

    def solve(self, B, g, radius, *, comm=None):
        self.calls.append(radius)
        return super().solve(B, g, radius, comm=comm)


class Aware(Logged):
    def solve(self, B, g, radius, *, norm=None, comm=None):
        self.calls.append(norm is not None)
        return super().solve(B, g, radius, norm=norm, comm=comm)


@pytest.mark.parametrize("kind", NORMS)
@pytest.mark.parametrize(
    "solver", [MoreSorensen, SSM, LSTRS, ByEigenvalues, Wrapper, Logged, Aware]
)
def test_every_global_solver_takes_a_norm(solver, kind):
    _, B, g, radius, M = problem_with_norm(3, kind, "hard")
    best, solver = optimum(B, g, radius, M)[0], solver()
    assert solver.solve(B, g, radius, norm=M).value == pytest.approx(best, 1e-7)
    if isinstance(solver, Logged):
        assert len(solver.calls) == 1 + isinstance(solver, Aware)
    assert solver.solve(B, g=g, radius=radius, norm=M).value == pytest.approx(best, 1e-7)
    assert trsub.solve(B, g, radius, solver, norm=M).value == pytest.approx(best, 1e-7)


@pytest.mark.parametrize("kind", NORMS)
def test_steihaug_in_a_norm_is_steihaug_with_that_preconditioner(kind):
    _, B, g, _, M = problem_with_norm(1, kind, "definite")
    expected = Steihaug(preconditioner=np.linalg.inv(full(M))).solve(B, g, 1.0)
    found = Steihaug().solve(B.dot, g, 1.0, norm=M)
    np.testing.assert_allclose(found.step, expected.step, atol=1e-10)
    assert found.matvecs == expected.matvecs


def test_a_solver_that_cannot_take_the_norm_says_which_can():
    factors, B, g, _, weights = problem_with_norm(0, "weights", "any")
    B = form_of("compact", factors, B)
    for solver in (OBS(), ShapeChanging(), Steihaug(preconditioner=np.eye(14))):
        with pytest.raises(TypeError, match=r"norm.*LSTRS, MoreSorensen, SSM, Steihaug"):
            solver.solve(B, g, 1.0, norm=weights)
    with pytest.raises(TypeError, match="can: LSTRS, MoreSorensen, OBS, SSM, Steihaug"):
        ShapeChanging().solve(B, g, 1.0, norm=np.ones(14))
    equal = OBS().solve(B, g, 2.0, norm=4 * scipy.sparse.eye_array(14))
    assert equal.value == OBS().solve(B, g, 1.0).value


NEUMANN = 0.1 * np.array([[1, -1, 0], [-1, 4, -3], [0, -3, 3]])


@pytest.mark.parametrize(
    ("M", "message"),
    [
        ([1, 0, 1], "not positive definite.*entry 1 is 0"),
        (-np.eye(3), "not positive definite"),
        (2 - np.eye(3), "not positive definite"),
        (scipy.sparse.csr_array(2 - np.eye(3)), "not positive definite"),
        (NEUMANN, "not positive definite"),
        (scipy.sparse.csr_array(NEUMANN), "not positive definite"),
        ([1, np.nan, 1], "norm contains NaN"),
        (np.triu(np.ones((3, 3))), "norm is not symmetric"),
        ([1, 2], r"norm has shape \(2,\)"),
        (2, r"norm has shape \(\)"),
        ([1j, 1, 1], "norm is complex"),
        ("inf", "ShapeChanging"),
        (np.copy, "preconditioner"),
    ],
)
def test_a_bad_norm_is_named(M, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trsub.solve(np.eye(3), np.ones(3), 1.0, norm=M)
    with pytest.raises((TypeError, ValueError), match=message):
        trsub.certify(np.eye(3), np.ones(3), 1, trsub.Solution(np.ones(3), 0), norm=M)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_singular_norm_is_refused_however_it_is_rounded(form):
    for seed in range(20):
        A = np.random.default_rng(seed).standard_normal((6, 5))
        with pytest.raises(ValueError, match="not positive definite"):
            trsub.solve(np.eye(6), np.ones(6), 1.0, norm=form(A @ A.T))


def test_ordinary_forms_of_the_norm():
    _, B, g, _, _ = problem_with_norm(0, "weights", "any", n=6)
    weights, image = np.arange(1, 7), g.reshape(2, 3)
    expected = trsub.solve(B, g, 1.0, norm=weights.astype(float)).step.reshape(2, 3)
    weights.flags.writeable = False
    for M in (
        weights.tolist(),
        weights[:, None],
        np.asfortranarray(weights.reshape(2, 3), np.float32),
        np.diag(weights),
        scipy.sparse.coo_matrix(np.diag(weights)),
    ):
        np.testing.assert_array_equal(trsub.solve(B, image, 1, norm=M).step, expected)
    found = trsub.solve(
        lambda v: (B @ v.reshape(6)).reshape(2, 3), image, 1, norm=weights
    )
    np.testing.assert_allclose(found.step, expected, atol=1e-6)
    assert not trsub.solve(B, g, 0, norm=weights).step.any()


@pytest.mark.parametrize("kind", ["weights", "sparse"])
def test_single_precision_products_converge_in_a_norm(kind):
    _, B, g, _, M = problem_with_norm(0, kind, "any", n=40)

    def product(v):
        return (B @ v).astype(np.float32)

    found = trsub.solve(product, g, 1.0, norm=M)
    assert found.converged
    assert found.value == pytest.approx(optimum(B, g, 1.0, M)[0], 1e-5)
    assert trsub.certify(product, g, 1.0, found, norm=M)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_large_dense_norm_is_refused_before_any_copy(dtype):
    n = 20_000
    M, B = np.broadcast_to(dtype(1), (n, n)), trsub.CompactMatrix(1.0, np.ones(n), 1.0)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="too large to factor"):
            trsub.solve(B, np.ones(n), 1.0, norm=M)
        assert tracemalloc.get_traced_memory()[1] < 100 * 8 * n
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("order", "CF")
def test_a_dense_norm_past_the_limit_may_be_diagonal(order, monkeypatch, rng):
    monkeypatch.setattr("trsub.solvers.linalg.cholesky.DENSE_LIMIT", 5)
    B, g = trsub.CompactMatrix(1.0, np.ones(6), 1.0), rng.normal(size=6)
    M = np.array(np.diag([1, 2, 3, 4, 5, 6]), order=order)
    expected = trsub.solve(B, g, 0.1, norm=M.diagonal()).step
    np.testing.assert_array_equal(trsub.solve(B, g, 0.1, norm=M).step, expected)
    M[4, 5] = M[5, 4] = 1
    with pytest.raises(ValueError, match="too large to factor"):
        trsub.solve(B, g, 0.1, norm=M)
