"""solve_regularized against the dual problem in high precision."""

import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests.oracles import ORDINARY_FORMS, peak_bytes, recursion, sr1
from tests.problems import MATRIX_FORMS, beam, laplacian, random_pairs, with_eigenvalues
from tests.solvers.regularized.oracle import (
    FORMS,
    KINDS,
    diagonal_optimum,
    model,
    optimum,
    rotated,
    spectral_problem,
)
from trsub.solvers.regularized import general, radius

#: The relative errors of the value that the manual states.
ACCURACY = {"compact": 1e-11, "dense": 1e-10, "sparse": 1e-8, "function": 1e-8}


def assert_solves(solution, A, g, weight, power, best, tolerance=1e-8):
    p, sigma = solution.step, solution.multiplier
    assert solution.converged
    assert solution.case in ("hard", "boundary")
    assert solution.value == pytest.approx(best, rel=tolerance, abs=0)
    assert model(A, g, weight, power, p) == pytest.approx(best, rel=tolerance, abs=0)
    length = np.linalg.norm(p)
    assert sigma == pytest.approx(weight * length ** (power - 2), rel=1e-12, abs=0)
    size = abs(A).max() * length + sigma * length + np.linalg.norm(g)
    assert np.linalg.norm(A @ p + sigma * p + g) <= 1e-7 * size


@pytest.mark.parametrize("power", [2.05, 3, 4, 12])
@pytest.mark.parametrize("kind", KINDS)
def test_every_case_in_every_form(kind, power):
    rng = np.random.default_rng([KINDS.index(kind), round(power)])
    values, a, weight = spectral_problem(rng, kind, power)
    best, sigma = diagonal_optimum(values, a, weight, power)
    for form in FORMS:
        B, A, g = rotated(rng, values, a, form)
        solution = trsub.solve_regularized(B, g, weight, power)
        assert_solves(solution, A, g, weight, power, best, ACCURACY[form])
        assert solution.multiplier == pytest.approx(sigma, rel=1e-4)
        if kind != "nearly hard":
            assert solution.is_hard == (kind in ("hard", "g = 0"))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(KINDS),
    form=st.sampled_from(FORMS),
    power=st.floats(2.1, 6),
    n=st.sampled_from([2, 7, 50]),
    f_exponent=st.floats(-40, 40),
    x_exponent=st.floats(-30, 30),
)
def test_random_units(seed, kind, form, power, n, f_exponent, x_exponent):
    rng, f_unit, x_unit = np.random.default_rng(seed), 10**f_exponent, 10**x_exponent
    values, a, weight = spectral_problem(rng, kind, power, n)
    values, a = values * f_unit / x_unit**2, a * f_unit / x_unit
    weight *= f_unit / x_unit**power
    B, A, g = rotated(rng, values, a, form)
    best, _ = diagonal_optimum(values, a, weight, power)
    assert_solves(trsub.solve_regularized(B, g, weight, power), A, g, weight, power, best)


@pytest.mark.parametrize("g_is_in_span", [False, True])
@pytest.mark.parametrize("gamma", [-0.7, 0.7])
def test_rank_deficient_pairs(gamma, g_is_in_span):
    rng = np.random.default_rng(0)
    basis = rng.standard_normal((8, 3))
    S, Y = basis @ rng.standard_normal((3, 5)), basis @ rng.standard_normal((3, 5))
    B = trsub.LSR1.from_pairs(S, Y, gamma=gamma)
    A = recursion(sr1, gamma, *B.pairs())
    g = basis[:, 0] if g_is_in_span else rng.standard_normal(8)
    best, _ = optimum((A + A.T) / 2, g, 0.1, 3)
    assert_solves(trsub.solve_regularized(B, g, 0.1), A, g, 0.1, 3, best)


@pytest.mark.parametrize("form", MATRIX_FORMS)
@pytest.mark.parametrize("seed", range(4))
def test_graded_matrices(seed, form):
    rng = np.random.default_rng(seed)
    C, D = with_eigenvalues(rng, rng.uniform(1, 5, 6))[0], np.logspace(0, 10, 6)
    A = D[:, None] * C * D
    A = (A + A.T) / 2
    A[0, 0] *= (-1) ** seed
    g, weight = rng.standard_normal(6) * D ** (seed // 2), 10 ** rng.uniform(-6, 2)
    solution = trsub.solve_regularized(MATRIX_FORMS[form](A), g, weight)
    assert solution.converged
    assert solution.value == pytest.approx(optimum(A, g, weight, 3)[0], rel=1e-8)


@pytest.mark.parametrize("form", MATRIX_FORMS)
@pytest.mark.parametrize(("lowest", "first_entry"), [(-1.0, 0.0), (0.0, 1e-13)])
def test_a_minimizer_far_beyond_the_newton_step(lowest, first_entry, form):
    values = np.append(lowest, np.linspace(1e19, 9e19, 49))
    g = np.append(first_entry, np.ones(49))
    solution = trsub.solve_regularized(MATRIX_FORMS[form](np.diag(values)), g, 1.0)
    best, _ = diagonal_optimum(values, g, 1.0, 3)
    assert solution.converged
    assert solution.value == pytest.approx(best, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("values", "weight"),
    [([-1, 1e16], 1.0), (np.append(-1e-10, np.linspace(1, 2, 3000)), 1e-20)],
)
def test_products_reveal_a_tiny_negative_eigenvalue(values, weight):
    g = np.append(0.0, np.ones(len(values) - 1))
    solution = trsub.solve_regularized(lambda v: values * v, g, weight)
    assert solution.is_hard
    assert solution.multiplier == pytest.approx(-values[0], rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_badly_scaled_operator_that_is_too_large_to_form():
    values = np.logspace(0, 12, 3001) * np.append(-1, np.ones(3000))
    g = np.random.default_rng(0).standard_normal(3001)
    solution = trsub.solve_regularized(lambda v: values * v, g, 1.0)
    sigma = solution.multiplier
    assert solution.converged
    assert sigma > 1
    assert np.linalg.norm(g / (values + sigma)) == pytest.approx(sigma, rel=1e-6)


def test_an_ill_conditioned_sparse_matrix_is_factored():
    B, g, values, a = beam(1000)
    solution = trsub.solve_regularized(B, g, 1e-14)
    sigma = solution.multiplier
    assert solution.converged
    assert solution.matvecs < 1000
    assert 1e-14 * np.linalg.norm(a / (values + sigma)) == pytest.approx(sigma, rel=1e-4)


@pytest.mark.parametrize("is_hard", [False, True])
def test_products_are_about_those_of_one_trust_region_solve(is_hard):
    values = np.append(-1.1, np.linspace(-1, 10, 2000))
    g = np.random.default_rng(0).standard_normal(2001) * np.append(
        not is_hard, values[1:]
    )
    B = pylops.Diagonal(values)
    solution = trsub.solve_regularized(B, g, 1e-3)
    in_ball = trsub.solve(B, g, np.linalg.norm(solution.step))
    assert solution.is_hard == is_hard
    assert solution.multiplier == pytest.approx(in_ball.multiplier, rel=1e-6)
    assert 0 < solution.proof_matvecs < solution.matvecs < 2 * in_ball.matvecs


def test_a_dense_matrix_takes_about_one_trust_region_solve():
    rng = np.random.default_rng(0)
    A, g = with_eigenvalues(rng, np.linspace(-1, 10, 60))[0], rng.standard_normal(60)
    solution = trsub.solve_regularized(A, g, 1.0)
    in_ball = trsub.solve(A, g, np.linalg.norm(solution.step))
    assert solution.iterations <= 2 * in_ball.iterations


def test_a_compact_operator_takes_few_trials_and_no_products():
    rng, n = np.random.default_rng(0), 200_000
    B = trsub.LSR1.from_pairs(*random_pairs(rng, (n, 3), low=-1))
    g = rng.standard_normal(n)
    solution = trsub.solve_regularized(B, g, 1e-3)
    assert trsub.certify(B, g, solution.multiplier / 1e-3, in_ball(B, g, solution)).ok
    assert solution.matvecs == 0
    assert solution.iterations < 15
    assert peak_bytes(lambda: trsub.solve_regularized(B, g, 1e-3)) < 3 * g.nbytes


def in_ball(B, g, solution):
    p = solution.step
    return trsub.Solution(p, g @ p + p @ (B @ p) / 2, solution.multiplier)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("values", "a", "weight", "power"),
    [
        ([0, 0], [3, 4], 5, 3),
        ([0, 0], [0, 0], 1, 3),
        ([1, 2], [0, 0], 1, 3),
        ([1, 2], [1e200, 0], 1, 3),
        ([1, 2], [1, 1], 1e300, 3),
        ([1, 2], [1, 1], 1e-300, 3),
        ([-1, 2], [1, 1], 1e-100, 3),
        ([1, 2], [1e-5, 0], 1, 100),  # The multiplier underflows.
        ([-1, 2], [0, 0], 1e5, 2.01),  # The step underflows.
        ([-1, 2], [5, 1], 1, 1e9),
        ([-1, 2], [5, 1], 2, 2 + 1e-9),
    ],
)
def test_extreme_problems(values, a, weight, power, form):
    values, a = np.array(values, float), np.array(a, float)
    B, _, g = rotated(np.random.default_rng(0), values, a, form)
    solution = trsub.solve_regularized(B, g, weight, power)
    assert solution.converged
    assert (solution.value, solution.multiplier) == pytest.approx(
        diagonal_optimum(values, a, weight, power), rel=1e-6, abs=0
    )


@pytest.mark.parametrize("convert", ORDINARY_FORMS.values(), ids=ORDINARY_FORMS)
def test_ordinary_input(convert):
    A, g = np.array([[1.0, 0], [0, 4]]), np.array([[6.0], [0]])
    solution = trsub.solve_regularized(convert(A), convert(g), np.float32(1), np.int8(3))
    np.testing.assert_allclose(solution.step, [[-2], [0]], atol=1e-10)
    assert pickle.loads(pickle.dumps(solution)).value == pytest.approx(-22 / 3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weight": 0}, "weight is 0.0, .* positive"),
        ({"weight": -1}, "weight is -1.0, .* positive"),
        ({"weight": np.nan}, "weight is nan"),
        ({"weight": np.inf}, "weight is inf"),
        ({"weight": [1, 2]}, "weight has shape"),
        ({"power": 2}, "power is 2.0, .* above 2"),
        ({"power": np.inf}, "power is inf"),
        ({"g": [1, np.nan]}, "g contains NaN"),
        ({"weight": 1e-200}, "overflows; pass a larger weight"),
        ({"weight": 1e-5, "power": 2.01}, "overflows; pass a larger weight"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(change, message, form):
    B, _, g = rotated(np.random.default_rng(0), np.array([-1.0, 2]), np.ones(2), form)
    before = trsub.solve_regularized(B, g, 1.0)
    with pytest.raises(ValueError, match=message):
        trsub.solve_regularized(B, **{"g": g, "weight": 1.0} | change)
    np.testing.assert_array_equal(trsub.solve_regularized(B, g, 1.0).step, before.step)


def test_a_matrix_that_is_not_symmetric_is_refused():
    A = np.triu(np.ones((5, 5)))
    for B in (A, scipy.sparse.csr_array(A), A.dot):
        with pytest.raises(ValueError, match="not symmetric"):
            trsub.solve_regularized(B, np.ones(5), 1.0)


@pytest.mark.parametrize("form", FORMS)
def test_an_eigenvalue_that_rounding_hides_is_reported(form):
    values, a = np.array([-1.0, 1e19, 2e19, 3e19]), np.array([0.0, 1, 1, 1])
    B, _, g = rotated(np.random.default_rng(1), values, a, form)
    if form == "compact":  # The eigenvalue is lost in gamma + M.
        B, g = trsub.CompactMatrix(2.0**53, [1, 0], -(2.0**53) - 2), [0, 1]
    solution = trsub.solve_regularized(B, g, 1.0)
    assert not solution.converged
    assert "Rounding errors" in solution.message
    assert "larger weight" in solution.message


def test_noisy_products_are_reported_with_the_cauchy_decrease():
    rng, values = np.random.default_rng(0), np.linspace(-1, 10, 500)
    g = rng.standard_normal(500)
    solution = trsub.solve_regularized(
        lambda v: values * v * rng.normal(1, 1e-4, 500), g, 1.0
    )
    cauchy, _ = diagonal_optimum([g @ (values * g) / (g @ g)], [np.linalg.norm(g)], 1, 3)
    assert not solution.converged
    assert "noisy" in solution.message
    assert model(np.diag(values), g, 1.0, 3, solution.step) <= cauchy


def test_the_limit_on_products_is_reported(monkeypatch):
    monkeypatch.setattr(general, "_SSM", trsub.SSM(max_matvecs=20))
    monkeypatch.setattr("trsub.solvers.regularized.solver.MAX_PRODUCTS", 20)
    solution = trsub.solve_regularized(laplacian(500).dot, np.ones(500), 1e-9)
    assert not solution.converged
    assert "products" in solution.message
    assert solution.value < 0


@pytest.mark.parametrize("form", ["compact", "dense"])
def test_the_limit_on_trials_is_reported(monkeypatch, form):
    monkeypatch.setattr(radius, "MAX_TRIALS", 1)
    B, _, g = rotated(np.random.default_rng(0), np.array([1.0, 9]), np.ones(2), form)
    solution = trsub.solve_regularized(B, g, 1.0)
    assert not solution.converged
    assert "limit on iterations" in solution.message
    assert solution.value < 0


def test_another_array_library_needs_a_compact_operator():
    xp = pytest.importorskip("array_api_strict")
    Psi, g = xp.asarray([[1.0], [0.0]]), xp.asarray([0.0, 1.0])
    B = trsub.CompactMatrix(1.0, Psi, [[-3.0]], xp=xp)
    solution = trsub.solve_regularized(B, g, 1.0)
    assert type(solution.step) is type(g)
    assert (solution.case, solution.value) == ("hard", pytest.approx(-1.5))
    with pytest.raises(TypeError, match="pass a compact operator, or use NumPy"):
        trsub.solve_regularized(lambda v: 2 * v, g, 1.0, xp=xp)
