"""Graded, ill-posed and noisy problems: no wrong step may be reported as correct."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests.oracles import exact_value, optimal_value
from tests.problems import MATRIX_FORMS, laplacian_with_penalty, with_eigenvalues
from trsub.testing.ill_conditioned import (
    INTEGRAL_EQUATIONS,
    graded,
    ill_posed,
    integral_equation,
)

SSM, LSTRS, STEIHAUG = trsub.SSM(), trsub.LSTRS(), trsub.Steihaug()


def each(*solvers):
    return pytest.mark.parametrize("solver", solvers, ids=lambda s: type(s).__name__)


def cauchy_value(B, g, radius):
    norm = np.linalg.norm(g)
    curvature = 2 * exact_value(B, 0 * g, g) / norm**2
    t = min(radius, norm / curvature) if curvature > 0 else radius
    return t * (t * curvature / 2 - norm)


@each(None, SSM, LSTRS)
@pytest.mark.parametrize("form", MATRIX_FORMS.values(), ids=MATRIX_FORMS)
@pytest.mark.parametrize(
    ("diagonal", "g", "radius", "value"),
    [
        ([1e20, 1], [1, 1], 10, -0.5),
        ([1e14, -1], [1, 0.1], 1, -0.6),
        ([1e9, -1], [1, 0], 1, -0.5 - 5e-10),
        ([1e20, -1], [0, 0], 1, -0.5),
        ([1e20, 0], [1, 0], 1e9, -5e-21),
    ],
)
def test_graded_by_hand(solver, form, diagonal, g, radius, value):
    B = form(np.diag(np.array(diagonal, float)))
    found = trsub.solve(B, g, radius, solver)
    assert found.converged
    assert found.value == pytest.approx(value, rel=1e-10, abs=0)
    assert trsub.certify(B, g, radius, found).ok


@each(trsub.OBS(), trsub.ShapeChanging(), trsub.MoreSorensen(), SSM, LSTRS)
def test_a_tiny_negative_gamma_is_not_rounding(solver):
    B = trsub.CompactMatrix(-1.0, [1, 0, 0], 1e18)
    found = solver.solve(B, [1, 0, 0], 1)
    assert found.converged
    assert found.value == pytest.approx(-0.5, rel=1e-12)


def test_a_tiny_gradient_along_low_curvature_without_verification():
    found = trsub.SSM(verify=False).solve(lambda v: [1e20, 1] * v, [1, 1e-9], 1)
    assert found.value == pytest.approx(-5.05e-19, rel=1e-9, abs=0)


@each(SSM, LSTRS, STEIHAUG)
@pytest.mark.parametrize("n", [50, 400])
def test_boundary_conditions_by_penalty(solver, n):
    K, g = laplacian_with_penalty(n, 1e14).todia().dot, -np.ones(n)
    found = solver.solve(K, g, n**3 / 12.5)
    assert found.converged
    assert found.value == pytest.approx(-n * (n - 1) * (n - 2) / 24, rel=1e-9)
    assert trsub.certify(K, g, n**3 / 12.5, found).ok


@settings(max_examples=60)
@given(
    n=st.integers(2, 8),
    span=st.sampled_from([1e3, 1e6, 1e8, 1e10]),
    definite=st.booleans(),
    radius=st.sampled_from([1e-3, 0.5, 30.0, 1e5]),
    tilt=st.sampled_from([0, 0.5, 1]),
    f=st.sampled_from([2.0**-100, 1.0, 2.0**100]),
    seed=st.integers(0, 999),
)
def test_graded_against_mpmath(n, span, definite, radius, tilt, f, seed):
    problem = graded(n, span, definite, radius, seed)
    B, g = problem.B, problem.g * np.abs(problem.B.diagonal()) ** tilt
    best = optimal_value(B, g, radius)
    for solver, form, accuracy in [
        (trsub.MoreSorensen(), B * f, 1e-10),
        (SSM, (B * f).dot, 1e-8),
        (LSTRS, scipy.sparse.csr_array(B * f), 1e-8),
        (STEIHAUG, (B * f).dot, 0.0),
    ]:
        found = solver.solve(form, g * f, radius)
        value = exact_value(B, g, found.step)
        certificate = trsub.certify(form, g * f, radius, found)
        missed = 1 - value / best
        assert found.converged
        assert missed <= accuracy or solver is STEIHAUG
        assert value <= cauchy_value(B, g, radius) * (1 - 1e-9)
        assert missed <= certificate.optimality_gap + 1e-15
        assert certificate.ok or solver is STEIHAUG
        assert missed < 1e-8 or not certificate.ok


@pytest.mark.parametrize(("solver", "rank"), [(SSM, 1), (SSM, 5), (LSTRS, 1)])
def test_a_stiff_operator_that_is_not_graded_is_given_up_promptly(solver, rank):
    rng, D = np.random.default_rng(0), np.linspace(1, 10, 1000)
    U, g = np.linalg.qr(rng.standard_normal((1000, rank)))[0], rng.standard_normal(1000)
    found = solver.solve(lambda v: 1e18 * U @ (v @ U) + D * v, g, 100.0)
    assert not found.converged
    assert "Rounding" in found.message
    assert found.matvecs < 1000


@pytest.mark.parametrize("definite", [True, False])
def test_a_graded_operator_too_large_to_form(definite):
    B = graded(40, 1e10, definite, 1.0).B
    copies, g = 10, np.random.default_rng(0).standard_normal(40)

    def times(v):
        return (v.reshape(copies, 40) @ B).ravel()

    problem = times, np.tile(g, copies), 0.5 * copies**0.5
    found = trsub.solve(*problem)
    assert found.converged
    assert found.value == pytest.approx(copies * trsub.solve(B, g, 0.5).value, rel=1e-9)
    assert trsub.certify(*problem, found).ok


@each(trsub.OBS(), trsub.ShapeChanging(), trsub.MoreSorensen(), SSM, LSTRS, STEIHAUG)
@pytest.mark.parametrize("seed", range(4))
def test_rounding_that_hides_the_answer_is_reported(solver, seed):
    rng = np.random.default_rng(seed)
    B, _ = with_eigenvalues(rng, [1e20, 1e19, 1, 2, 3])
    g = rng.standard_normal(5)
    is_spectral = isinstance(solver, trsub.OBS | trsub.ShapeChanging)
    form = trsub.CompactMatrix(0.0, np.eye(5), B) if is_spectral else B
    found = solver.solve(form, g, 10.0)
    assert not found.converged
    assert "Rounding errors" in found.message
    assert exact_value(B, g, found.step) <= cauchy_value(B, g, 10.0) * (1 - 1e-9)
    assert not trsub.certify(B, g, 10.0, found).ok


@pytest.mark.parametrize("form", MATRIX_FORMS.values(), ids=MATRIX_FORMS)
def test_a_certificate_says_when_rounding_hides_the_answer(form):
    # Entries that differ in the last digit would make this matrix indefinite.
    B, g = form(np.full((2, 2), 1e16)), np.ones(2)
    step = trsub.Solution(g / -2e16, -5e-17, 0.0)
    certificate = trsub.certify(B, g, 1.0, step)
    assert certificate.backward_error < 1e-14
    assert not certificate.conclusive
    assert "rounding" in repr(certificate)
    assert trsub.certify(B, g, 1e-12, step).ok


@pytest.mark.parametrize("form", [*MATRIX_FORMS, "compact"])
@pytest.mark.parametrize(
    ("soft", "g", "step", "missed"),
    [
        (1, [0, 1], [0, 1], np.inf),
        (-1, [1, 0], [-1e-9, 0], 1 - 1e-9),
        (1, [0, 1], [0, -0.9], 0.01),
        (1, [0, 1], [0, -0.999], 1e-6),
    ],
)
def test_a_small_backward_error_is_not_enough(form, soft, g, step, missed):
    A, p = np.diag([1e9, soft]), np.array(step, float)
    B = (
        MATRIX_FORMS[form](A)
        if form in MATRIX_FORMS
        else trsub.CompactMatrix(soft, [1, 0], 1e9 - soft)
    )
    certificate = trsub.certify(B, g, 1.0, trsub.Solution(p, p @ (g + A @ p / 2), 0.0))
    assert certificate.backward_error < 1e-8
    assert not certificate.ok
    assert certificate.conclusive
    assert missed * (1 - 1e-9) <= certificate.optimality_gap <= missed * 1.01


@pytest.mark.parametrize("name", INTEGRAL_EQUATIONS)
@pytest.mark.parametrize(("n", "noise"), [(200, 1e-4), (320, 1e-2), (320, 1e-4)])
@pytest.mark.parametrize("unit", [1.0, 1e-30])
def test_ill_posed_least_squares(name, n, noise, unit):
    problem, (A, _) = ill_posed(name, n, noise), integral_equation(name, n)
    _, singular, Vt = np.linalg.svd(A)

    def step(log_sigma):
        return -(Vt @ problem.g / (singular**2 + np.exp(log_sigma))) @ Vt

    root = scipy.optimize.brentq(
        lambda log_sigma: np.linalg.norm(step(log_sigma)) - problem.radius, -35, 5
    )
    for B in (lambda v: unit * (A.T @ (A @ v)), unit * problem.B):
        found = trsub.solve(B, unit * problem.g, problem.radius)
        assert found.converged
        assert found.case == "boundary"
        assert np.linalg.norm(found.step - step(root)) < 1e-4 * problem.radius
        assert found.multiplier / unit == pytest.approx(np.exp(root), rel=0.02, abs=0)
        assert found.matvecs < 3000


def test_lstrs_gets_the_step_of_an_ill_posed_problem_too_large_to_form():
    problem = ill_posed("shaw", 520, 1e-4)
    found = LSTRS.solve(problem.B.dot, problem.g, problem.radius)
    exact = trsub.solve(problem.B, problem.g, problem.radius)
    assert found.converged
    assert np.linalg.norm(found.step - exact.step) < 1e-4 * problem.radius


@each(trsub.MoreSorensen(), SSM)
def test_a_singular_matrix_with_an_enormous_radius_still_gives_a_decrease(solver):
    found = solver.solve(np.diag([0.0, 2.0]), [3, 4], 1e100)
    assert found.value < -1e40
    assert not found.converged
    assert "smaller radius" in found.message


@each(SSM, LSTRS, STEIHAUG)
@pytest.mark.parametrize("kind", ["differences", "float32", "float32 in disguise"])
def test_products_of_low_precision(solver, kind, rng):
    x, slope = 1 + 1e-3 * rng.standard_normal(100), scipy.optimize.rosen_der
    g, H = slope(x), scipy.optimize.rosen_hess(x)
    B = {
        "differences": lambda v: (slope(x + 1.5e-8 * v) - g) / 1.5e-8,
        "float32": lambda v: np.float32(H) @ np.float32(v),
        "float32 in disguise": lambda v: np.float64(np.float32(H) @ np.float32(v)),
    }[kind]
    newton = -np.linalg.solve(H, g)
    found = solver.solve(B, g, 10.0)
    assert found.converged
    assert found.value == pytest.approx(g @ newton / 2, rel=1e-6)
    assert np.linalg.norm(found.step - newton) < 1e-4 * np.linalg.norm(newton)
    assert trsub.certify(B, g, 10.0, found).ok
    certificate = trsub.certify(B, g, 10.0, trsub.Solution(newton, g @ newton / 2, 0.0))
    assert certificate.ok
    assert 1e-8 < certificate.tolerance < 2e-5
    short = trsub.Solution(0.9 * newton, 0.99 * g @ newton / 2, 0.0)
    assert not trsub.certify(B, g, 10.0, short).ok
