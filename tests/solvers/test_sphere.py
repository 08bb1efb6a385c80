"""equality=True, against the generalised eigendecomposition and mpmath."""

import attrs
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests.oracles import exact_value, full, optimal_value, optimum
from tests.problems import MATRIX_FORMS, laplacian, random_norm, with_eigenvalues
from trsub import LSTRS, OBS, SSM, MoreSorensen, ShapeChanging, Steihaug
from trsub.testing.ill_conditioned import graded

FORMS = {
    "compact": lambda B: B,
    "dense": lambda B: B.todense(),
    "sparse": lambda B: scipy.sparse.csr_array(B.todense()),
    "function": lambda B: B.matvec,
}


def definite(n=8, gamma=2.0, seed=0):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.standard_normal((n, 3)))[0]
    B = trsub.CompactMatrix(gamma, Q, np.diag(np.array([0.5, 3, 9]) - gamma))
    return B, rng.standard_normal(n), rng


@pytest.mark.parametrize("is_hard", [False, True])
@pytest.mark.parametrize("norm", [None, "weights", "sparse", "dense"])
@pytest.mark.parametrize(
    ("solver", "form"),
    [
        *((None, form) for form in FORMS),
        (MoreSorensen(), "compact"),
        (SSM(), "dense"),
        (LSTRS(), "function"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_negative_multiplier(solver, form, norm, is_hard):
    B, g, rng = definite(gamma=0.2 if is_hard else 2.0)
    M = norm and random_norm(norm, len(g), rng)
    A, W, radius = B.todense(), np.eye(len(g)) if M is None else full(M), 300.0
    if is_hard:
        values, vectors = scipy.linalg.eigh(A, W)
        lowest = vectors[:, values < 1.000001 * values[0]]
        g -= W @ lowest @ (g @ lowest)
    problem, region = (FORMS[form](B), g, radius), {"norm": M, "equality": True}
    found = trsub.solve(*problem, solver, **region)
    value, sigma = optimum(A, g, radius, W, equality=True)
    p = found.step
    assert found.converged
    assert found.is_hard == is_hard
    assert p @ W @ p == pytest.approx(radius**2, 1e-12)
    assert (found.value, g @ p + p @ A @ p / 2) == pytest.approx((value, value), 1e-9)
    assert 0 > found.multiplier == pytest.approx(sigma, 1e-7)
    assert trsub.certify(*problem, found, **region)
    assert not trsub.certify(*problem, found, norm=M)


def test_a_step_on_the_boundary_of_the_ball_costs_nothing_more():
    B, g, _ = definite()
    found, in_ball = (SSM().solve(B.dot, g, 0.1, equality=e) for e in (True, False))
    np.testing.assert_array_equal(found.step, in_ball.step)
    assert found.matvecs == in_ball.matvecs
    assert trsub.certify(B, g, 0.1, found, equality=True)


@settings(max_examples=20)
@given(
    n=st.integers(2, 6),
    span=st.sampled_from([1e3, 1e6, 1e10]),
    tilt=st.sampled_from([None, 0, 0.5, 1]),
    f=st.sampled_from([2.0**-200, 1.0, 2.0**200]),
    seed=st.integers(0, 999),
)
def test_graded_against_mpmath(n, span, tilt, f, seed):
    problem = graded(n, span, True, 30.0, seed)
    B = problem.B
    g = 0 * problem.g if tilt is None else problem.g * B.diagonal() ** tilt
    best = optimal_value(B, g, 30.0, equality=True)
    for form in (B * f, (B * f).dot):
        found = trsub.solve(form, g * f, 30.0, equality=True)
        assert found.converged
        assert np.linalg.norm(found.step) == pytest.approx(30.0, 1e-14)
        assert exact_value(B, g, found.step) == pytest.approx(best, 1e-8)
        assert trsub.certify(form, g * f, 30.0, found, equality=True)


@pytest.mark.parametrize("form", MATRIX_FORMS.values())
def test_without_a_gradient_it_is_the_null_vector(form):
    path = laplacian(50).toarray()
    path[0, 0] = path[-1, -1] = 1
    for B, z in [(path, np.full(50, 50**-0.5)), (np.diag([3.0, 0]), np.array([0, 1.0]))]:
        found = trsub.solve(form(B), 0 * z, 2.0, equality=True)
        assert found.converged
        np.testing.assert_allclose(abs(found.step), 2 * z, atol=1e-8)
        assert trsub.certify(form(B), 0 * z, 2.0, found, equality=True)
    zero = trsub.solve(form(np.zeros((2, 2))), [0, 0], 2.0, equality=True)
    assert (zero.converged, zero.value, zero.multiplier) == (True, 0, 0)
    assert np.linalg.norm(zero.step) == pytest.approx(2)


def test_weights_keep_a_large_compact_operator_free_of_products():
    B, g, rng = definite(20_000)
    region = {"norm": 10 ** rng.uniform(-3, 3, len(g)), "equality": True}
    found = trsub.solve(B, g, 1e5, **region)
    assert found.multiplier < 0
    assert found.matvecs < 20
    assert trsub.certify(B, g, 1e5, found, **region, max_matvecs=1)


def test_the_certificate_refuses_other_stationary_points():
    B, g = np.diag([1.0, 2.0]), np.array([0.1, 0.0])
    for step, sigma, fault in [
        ([-0.1, 0], 0.0, "feasibility"),  # the minimizer in the ball
        ([1, 0], -1.1, "curvature"),  # a local minimizer on the sphere
        ([1, 0], None, "curvature"),
    ]:
        p = np.array(step, float)
        point = trsub.Solution(p, p @ (g + B @ p / 2), sigma)
        certificate = trsub.certify(B, g, 1.0, point, equality=True)
        assert certificate.conclusive
        assert certificate.stationarity < 1e-15
        assert getattr(certificate, fault) > 0.01
        assert not certificate.ok
    assert trsub.certify(B, g, 1.0, trsub.Solution([-1, 0], 0.4), equality=True)


def test_a_solver_that_gives_up_still_ends_on_the_sphere():
    B, g = laplacian(400), np.ones(400)
    stiff, _ = with_eigenvalues(np.random.default_rng(0), [1e20, 1, 2])
    for found, cause in [
        (SSM(max_matvecs=20).solve(B.dot, g, 1e8, equality=True), "max_matvecs"),
        (trsub.solve(stiff, g[:3], 1e8, equality=True), "Rounding"),
    ]:
        assert not found.converged
        assert cause in found.message
        assert np.linalg.norm(found.step) == pytest.approx(1e8, 1e-14)


@pytest.mark.parametrize("factor", [0.0, 1.0])
def test_steihaug_reaches_the_sphere(factor):
    B, g, _ = definite()
    g, A = factor * g, B.todense()
    found = Steihaug().solve(B, g, 10.0, equality=True)
    p = found.step
    assert np.linalg.norm(p) == pytest.approx(10.0, 1e-14)
    assert found.value == pytest.approx(g @ p + p @ A @ p / 2)
    assert found.multiplier is None
    for direction in (g, np.linalg.solve(A, g)) if factor else ():
        other = direction * (-10 / np.linalg.norm(direction))
        assert found.value <= g @ other + other @ A @ other / 2 + 1e-10


@pytest.mark.parametrize("solver", [ShapeChanging(), Steihaug(preconditioner=np.eye(8))])
def test_a_region_of_its_own_is_refused(solver):
    with pytest.raises(TypeError, match=r"with equality=True: .*can: LSTRS, More"):
        solver.solve(*definite()[:2], 1.0, equality=True)


class Finding(trsub.SubproblemSolver):
    def find_step(self, B, g, radius):
        return MoreSorensen().solve(np.array([B @ e for e in np.eye(B.n)]), g, radius)


@attrs.frozen
class Wrapping(trsub.SubproblemSolver):
    def solve(self, B, g, radius):
        return trsub.solve(B, g, radius)


@attrs.frozen
class KnowingNorms(SSM):
    def solve(self, B, g, radius, *, norm=None, comm=None, xp=None):
        return super().solve(B, g, radius, norm=norm, comm=comm, xp=xp)


class KnowingBoth(trsub.SubproblemSolver):
    def solve(self, B, g, radius, *, norm=None, equality=False):
        assert equality
        return trsub.solve(B, g, radius, norm=norm, equality=equality)


@pytest.mark.parametrize("kind", [Finding, Wrapping, KnowingNorms, KnowingBoth])
@pytest.mark.parametrize("weights", [None, np.linspace(1, 5, 8)])
def test_users_solvers_need_no_code_for_it(kind, weights):
    B, g, _ = definite()
    found = trsub.solve(B, g, 30.0, kind(), norm=weights, equality=True)
    M = np.eye(8) if weights is None else np.diag(weights)
    best = optimum(B.todense(), g, 30.0, M, equality=True)
    assert (found.value, found.multiplier) == pytest.approx(best, 1e-9)


def test_shapes_products_and_a_radius_of_zero():
    B, g, _ = definite()
    calls = []
    found = trsub.solve(
        lambda v: calls.append(v.shape) or (B @ v.ravel()).reshape(2, 4),
        g.reshape(2, 4),
        30.0,
        equality=True,
    )
    assert calls == [(2, 4)] * found.matvecs
    exact = OBS().solve(B, g, 30.0, equality=True).step.reshape(2, 4)
    np.testing.assert_allclose(found.step, exact, atol=1e-5)
    assert not OBS().solve(B, g, 0, equality=True).step.any()
