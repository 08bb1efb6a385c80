import attrs
import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests.oracles import ORDINARY_FORMS, assert_close, optimal_value, peak_bytes
from tests.problems import random_pairs, with_eigenvalues
from trsub.solvers.matrix_free import ending
from trsub.testing import deblurring, paper_experiment, shifted_laplacian

ACCURACY = {trsub.MoreSorensen(): 1e-10, trsub.SSM(): 1e-8, trsub.LSTRS(): 1e-6}
MATRIX_FREE = [trsub.SSM(), trsub.LSTRS(), trsub.Steihaug()]


def each(solvers):
    return pytest.mark.parametrize("solver", solvers, ids=lambda s: type(s).__name__)


@each([*ACCURACY, None])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    ("diagonal", "g", "multiplier", "value"),
    [
        ([0, -20, 0], [1, 0, -1], 20, -10.05),
        ([-2, 1], [0, 1], 2, -7 / 6),
        ([-1] * 5, [0] * 5, 1, -0.5),
    ],
)
def test_hard_cases_by_hand(monkeypatch, solver, unit, diagonal, g, multiplier, value):
    monkeypatch.delattr(ending, "solve_by_factoring")  # it would cover for a fault
    found = trsub.solve(np.diag(diagonal) * unit, np.multiply(g, unit), 1, solver)
    assert found.case == "hard"
    assert found.is_hard
    assert found.multiplier / unit == pytest.approx(multiplier, rel=1e-9)
    assert found.value / unit == pytest.approx(value, rel=1e-10)
    assert np.linalg.norm(found.step) == pytest.approx(1, rel=1e-12)


@each(ACCURACY)
@settings(max_examples=40)
@given(
    n=st.integers(1, 7),
    lowest=st.sampled_from([-2.0, 0.0, 1e-4, 0.5]),
    gap=st.sampled_from([0.0, 1e-9, 1e-4, 1.0]),
    distance=st.sampled_from([0.0, 1e-14, 1e-7, 1e-3, 1.0]),
    radius=st.sampled_from([1e-6, 0.5, 30.0]),
    seed=st.integers(0, 99),
)
def test_the_value_against_mpmath(solver, n, lowest, gap, distance, radius, seed):
    rng = np.random.default_rng(seed)
    values = np.append([lowest, lowest + gap], rng.uniform(1, 4, 5))[:n]
    B, Q = with_eigenvalues(rng, values)
    g = Q @ np.append([distance] * 2, np.ones(5))[:n]
    found = solver.solve(B, g, radius)
    assert found.converged
    assert trsub.certify(B, g, radius, found).ok
    rounding = 1e-15 * np.abs(values).max() * radius**2 + 1e-40
    exact = optimal_value(B, g, radius)
    assert found.value == pytest.approx(exact, rel=ACCURACY[solver], abs=rounding)


@each([trsub.SSM(), trsub.LSTRS()])
@pytest.mark.parametrize("hard", [False, True])
def test_the_shifted_laplacian(solver, hard):
    side = 40
    problem = shifted_laplacian(side, hard)
    waves = -2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    a = scipy.fft.dstn(problem.g.reshape(side, side), type=1, norm="ortho")
    found = solver.solve(problem.B, problem.g, problem.radius)
    assert found.converged
    assert found.case == ("hard" if hard else "boundary")
    # Every multiplier right of the poles gives a lower bound on the value.
    sigma = max(found.multiplier, 1 - 2 * waves[0] + 1e-13)
    bound = (
        np.sum(a**2 / (waves + waves[:, None] - 1 + sigma)) + sigma * problem.radius**2
    )
    assert found.value == pytest.approx(-bound / 2, rel=1e-9)
    assert trsub.certify(problem.B, problem.g, problem.radius, found).ok


@each([trsub.SSM(), trsub.LSTRS()])
def test_deblurring_keeps_the_shape_of_the_image(solver):
    problem = deblurring(20)
    found = solver.solve(problem.B, problem.g, problem.radius)
    assert found.converged
    assert found.step.shape == (20, 20)
    exact = trsub.MoreSorensen().solve(problem.B.todense(), problem.g, problem.radius)
    assert found.value == pytest.approx(exact.value, rel=1e-9)


def test_lstrs_resolves_a_tight_cluster_at_a_size_for_arpack(rng):
    values, g = np.sort(rng.uniform(-1, 3, 700)), rng.standard_normal(700)
    values[:3], g[:3] = -2 + 1e-6 * np.arange(3), 1e-5
    found = trsub.LSTRS().solve(scipy.sparse.diags_array(values), g, 40.0)
    assert found.converged
    assert trsub.certify(np.diag(values), g, 40.0, found).ok


@pytest.mark.parametrize("model", [trsub.LBFGS, trsub.LSR1])
def test_more_sorensen_needs_no_dense_matrix_for_compact_operators(model, rng):
    S, Y = random_pairs(rng, (50_000, 4), high=9)
    B, g = model.from_pairs(S, Y), rng.random(50_000)
    assert_close(
        trsub.MoreSorensen().solve(B, g, 1).step, trsub.solve(B, g, 1).step, 1e-10
    )


@each(MATRIX_FREE)
def test_products_are_counted_and_never_aliased(solver, rng):
    values, g, calls = np.linspace(-1, 5, 60), rng.standard_normal(60), []
    buffer = np.empty(60)

    def careless(v):
        calls.append(1)
        np.multiply(values, v, out=buffer)
        v[:] = 0
        return buffer

    found = solver.solve(careless, g, 3.0)
    assert found.matvecs == len(calls)
    assert np.array_equal(found.step, solver.solve(lambda v: values * v, g, 3.0).step)
    assert_close(solver.solve(pylops.Identity(60), g, 100.0).step, -g)


@pytest.mark.parametrize(
    ("solver", "most"), [(trsub.SSM(), 16), (trsub.LSTRS(), 120)], ids=["SSM", "LSTRS"]
)
@pytest.mark.parametrize("name", ["1", "2", "4a"])
def test_easy_problems_need_few_products_and_no_factoring(
    monkeypatch, solver, most, name
):
    monkeypatch.delattr(ending, "solve_by_factoring")
    problem = paper_experiment(name, 100)
    found = solver.solve(problem.B.dot, problem.g, problem.radius)
    exact = trsub.solve(problem.B, problem.g, problem.radius)
    assert found.value == pytest.approx(exact.value, rel=1e-10)
    assert found.matvecs <= most


def test_the_verification_is_reported_and_can_be_switched_off():
    problem = shifted_laplacian(20)
    proved, quick = (
        trsub.SSM(verify=flag).solve(problem.B, problem.g, 5.0) for flag in (True, False)
    )
    assert quick.proof_matvecs == 0 < proved.proof_matvecs
    assert proved.matvecs - proved.proof_matvecs == quick.matvecs


@pytest.mark.parametrize("limit", [3, 4, 15, 40, 90])
@pytest.mark.parametrize("kind", [trsub.SSM, trsub.LSTRS])
def test_running_out_of_products_is_reported_and_feasible(kind, limit):
    problem = shifted_laplacian(30, hard=True)
    found = kind(max_matvecs=limit).solve(problem.B, problem.g, problem.radius)
    assert not found.converged
    assert "max_matvecs" in found.message
    assert found.matvecs <= limit
    p = found.step
    assert found.value == pytest.approx(p @ (problem.g + problem.B @ p / 2))
    cauchy = trsub.Steihaug(maxiter=1).solve(problem.B, problem.g, problem.radius)
    assert found.value <= cauchy.value * (1 - 1e-12)
    assert np.linalg.norm(found.step) <= problem.radius * (1 + 1e-12)


@each([kind(maxiter=1) for kind in (trsub.Steihaug, trsub.LSTRS, trsub.MoreSorensen)])
def test_running_out_of_iterations_is_reported_and_feasible(solver):
    B, g = np.diag(np.logspace(-3, 0, 40)), np.ones(40)
    found = solver.solve(B, g, 200.0)
    assert not found.converged
    assert "maxiter" in found.message
    assert found.value == pytest.approx(g @ found.step + found.step @ B @ found.step / 2)
    assert np.linalg.norm(found.step) <= 200 * (1 + 1e-12)


def test_noisy_products_are_reported(rng):
    values = np.linspace(1, 5, 50)
    found = trsub.SSM().solve(
        lambda v: values * v + 1e-5 * rng.standard_normal(50), np.ones(50), 1.0
    )
    assert not found.converged
    assert "noisy" in found.message


@each(MATRIX_FREE)
def test_a_float32_operator_converges_to_its_precision(solver):
    values, g = np.linspace(1, 5, 80), np.ones(80)
    found = solver.solve(lambda v: (values * v).astype(np.float32), g, 100.0)
    assert found.converged
    assert_close(found.step, -g / values, 1e-5)


@each([*MATRIX_FREE, trsub.MoreSorensen()])
@pytest.mark.parametrize("radius", [1e-250, 1e250])
def test_extreme_radii(solver, radius):
    g, values = np.array([3e-9, 4e-9]), np.array([1.0, 2.0])
    expected = -g / values if radius > 1 else -radius * np.array([0.6, 0.8])
    assert_close(solver.solve(np.diag(values), g, radius).step, expected, 1e-9)
    step = solver.solve(np.diag([-1.0, -2.0]), g, radius).step
    assert np.linalg.norm(step / radius) == pytest.approx(1)


@each([*MATRIX_FREE, trsub.MoreSorensen()])
@pytest.mark.parametrize("form", ORDINARY_FORMS.values(), ids=ORDINARY_FORMS)
def test_ordinary_input(solver, form):
    B, g = np.array([[2.0, 1, 0], [1, -3, 2], [0, 2, 1]]), np.array([1.0, 2, 3])
    found = solver.solve(form(B), form(g), 2)
    assert_close(found.step, solver.solve(B, g, 2.0).step, 1e-9)
    assert found.value == pytest.approx(found.step @ (g + B @ found.step / 2))
    assert np.linalg.norm(found.step) == pytest.approx(2)


@each(MATRIX_FREE)
def test_memory_is_a_bounded_number_of_vectors(solver):
    n = 20_000
    values, g = np.linspace(0.02, 1, n), np.ones(n)
    peak = peak_bytes(lambda: solver.solve(lambda v: values * v, g, 1000.0))
    assert peak < {"SSM": 45, "LSTRS": 100, "Steihaug": 9}[type(solver).__name__] * 8 * n


@pytest.mark.parametrize("radius", [0.5, 8.0, 1e3])
@pytest.mark.parametrize("unit", [1e-40, 1.0, 1e40])
def test_a_preconditioner_is_a_change_of_variables(rng, radius, unit):
    root, A = np.logspace(0, 3, 30), np.diag(np.linspace(0.05, 2, 30))
    g = rng.standard_normal(30)
    plain = trsub.Steihaug().solve(A, g, radius)
    solver = trsub.Steihaug(preconditioner=lambda v: v / (root * unit) ** 2)
    found = solver.solve(root[:, None] * A * root, root * g, radius * unit)
    assert_close(root * found.step, plain.step, 1e-7)
    assert found.value == pytest.approx(plain.value)
    assert np.linalg.norm(root * found.step) <= radius * (1 + 1e-12)


@pytest.mark.parametrize("norm", ["inf", "2"])
@pytest.mark.parametrize("gamma", [2.0, -1.0])
@pytest.mark.parametrize("radius", [0.1, 1.0, 50.0])
def test_shape_changing_against_its_definition(rng, norm, gamma, radius):
    S, Y = rng.standard_normal((2, 9, 3))
    B, g = trsub.LSR1.from_pairs(S, Y, gamma), rng.standard_normal(9)
    values, vectors = np.linalg.eigh(B.todense())
    parallel = np.flatnonzero(np.abs(values - gamma) > 1e-9)
    groups = list(parallel[:, None]) if norm == "inf" else [parallel]
    groups.append(np.setdiff1d(range(9), parallel))
    found = trsub.ShapeChanging(norm).solve(B, g, radius)
    best = sum(
        optimal_value(np.diag(values[i]), g @ vectors[:, i], radius) for i in groups
    )
    assert found.value == pytest.approx(best, rel=1e-12)
    assert g @ found.step + found.step @ (B @ found.step) / 2 == pytest.approx(best)
    assert (
        max(np.linalg.norm(found.step @ vectors[:, i]) for i in groups) <= radius + 1e-11
    )
    assert found.multiplier is None


def test_the_shape_changing_norm_ignores_how_b_is_stored():
    g = np.array([1.0, 3, 4, 0])
    lean = trsub.CompactMatrix(1.0, np.eye(4)[:, :1], [[-3]])
    padded = trsub.CompactMatrix(1.0, np.eye(4), np.diag([-3, 0, 0, 0]))
    for B in (lean, padded):
        assert_close(trsub.ShapeChanging().solve(B, g, 1).step, [-1, -0.6, -0.8, 0])


@each([trsub.OBS(), *ACCURACY])
@pytest.mark.parametrize("name", ["1", "2", "3b", "4a", "5a", "5b"])
def test_one_test_for_the_hard_case(solver, name):
    problem = paper_experiment(name, 30)
    assert solver.solve(problem.B, problem.g, problem.radius).is_hard == (name[0] == "5")


def test_solve_picks_a_global_solver_for_each_kind():
    problem = paper_experiment("5a", 50)
    exact = trsub.OBS().solve(problem.B, problem.g, problem.radius).value
    for B, products in [
        (problem.B, [0]),
        (problem.B.todense(), [2]),
        (problem.B.dot, None),
    ]:
        found = trsub.solve(B, problem.g, problem.radius)
        assert found.value == pytest.approx(exact, rel=1e-10)
        assert found.matvecs in (products or range(3, 60))


def test_a_refusal_names_the_solvers_that_can():
    with pytest.raises(
        TypeError, match=r"that can: LSTRS, MoreSorensen, SSM, Steihaug\."
    ):
        trsub.OBS().solve(np.eye(2), [1, 1], 1)
    with pytest.raises(TypeError, match=r"that can: LSTRS, SSM, Steihaug\."):
        trsub.MoreSorensen().solve(np.copy, [1, 1], 1)
    with pytest.raises(TypeError, match="limit n = 10000"):
        trsub.MoreSorensen().solve(
            np.broadcast_to(0.0, (10_001, 10_001)), [0] * 10_001, 1
        )


@each(MATRIX_FREE)
@pytest.mark.parametrize(
    ("B", "message"),
    [
        (lambda v: v * np.nan, "B @ v contains NaN"),
        (lambda v: v[1:], r"B @ v has shape \(2,\)"),
        (lambda v: v * 1j, "B @ v is complex"),
        (lambda v: None, "B @ v holds"),
        (np.triu(np.ones((3, 3))) * 1e-30, "B is not symmetric"),
        (scipy.sparse.lil_array(np.triu(np.ones((3, 3)))), "B is not symmetric"),
        (np.full((3, 3), np.inf), "B contains NaN"),
        (np.ones((3, 2)), "pass a square"),
        (np.eye(4), "sizes must match"),
        (scipy.sparse.eye_array(3) * 1j, "B is complex"),
        ("matrix", "B holds"),
    ],
)
def test_bad_operators(solver, B, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solver.solve(B, np.ones(3), 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trsub.SSM(tol=0), "tol is 0"),
        (lambda: trsub.LSTRS(max_matvecs=1), "max_matvecs is 1"),
        (lambda: trsub.Steihaug(maxiter=0), "maxiter is 0"),
        (lambda: trsub.ShapeChanging("1"), "norm is '1'"),
        (lambda: trsub.solve(np.eye(2), [1, 1], 1, trsub.SSM), "an instance"),
        (lambda: trsub.solve(np.eye(2), [1, np.nan], 1), "g contains NaN"),
        (lambda: trsub.solve(np.cumsum, [1, 2, 3], 1), "B is not symmetric"),
        (lambda: trsub.solve(pylops.Identity((2, 3)), np.ones((3, 2)), 1), "has dims"),
        (
            lambda: trsub.Steihaug(preconditioner=-np.eye(2)).solve(np.eye(2), [1, 1], 1),
            "preconditioner is not positive",
        ),
    ],
)
def test_bad_settings(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@each([*MATRIX_FREE, trsub.MoreSorensen(), trsub.OBS(), trsub.ShapeChanging()])
def test_solvers_are_immutable(solver):
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        setattr(solver, attrs.fields(type(solver))[0].name, 1.0)
