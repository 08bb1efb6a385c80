import attrs
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests.arrays.conftest import place_named
from tests.oracles import assert_close
from tests.problems import with_eigenvalues

N = 20


def spectral_problem(place, rng, values, gamma, coordinates, outside=1.0, n=N):
    """Return B on the device, B in NumPy, and g with these eigen-coordinates."""
    Q = np.linalg.qr(rng.standard_normal((n, len(values) + 1)))[0]
    Psi, M = Q[:, :-1], np.diag(np.subtract(values, gamma))
    B = trsub.CompactMatrix(gamma, place.put(Psi), M, xp=place.xp)
    return B, trsub.CompactMatrix(gamma, Psi, M), Q @ [*coordinates, outside]


def value_of(B, g, step):
    return g @ step + step @ (B @ step) / 2


CASES = {
    "interior": ([1, 2, 3], 0.5, [1, 1, 1], 1.0, 100.0),
    "singular_interior": ([0, 2, 3], 0.5, [0, 1, 1], 1.0, 5.0),
    "boundary_definite": ([1, 2, 3], 0.5, [1, 1, 1], 1.0, 0.5),
    "boundary_singular": ([0, 2, 3], 0.5, [1, 1, 1], 1.0, 5.0),
    "boundary_indefinite": ([-1, 2, 3], 0.5, [1, 1, 1], 1.0, 5.0),
    "hard_stored": ([-1, 2, 3], 0.5, [0, 1, 1], 1.0, 5.0),
    "hard_gamma": ([1, 2, 3], -0.5, [1, 1, 1], 0.0, 5.0),
}


@pytest.mark.parametrize("case", CASES)
def test_obs_in_every_case(place, rng, case):
    *problem, radius = CASES[case]
    B, host, g = spectral_problem(place, rng, *problem)
    given, dense = place.put(g.reshape(4, 5)), host.todense()
    found = trsub.solve(B, given, place.put(radius))
    expected, step = trsub.solve(dense, g, radius), place.get(found.step)
    assert (found.case, found.converged, step.shape) == (case, True, (4, 5))
    tol = max(100 * place.eps, 1e-9)
    assert found.value == pytest.approx(expected.value, rel=tol)
    assert value_of(dense, g, step.ravel()) == pytest.approx(expected.value, rel=tol)
    assert np.linalg.norm(step) <= radius * (1 + 10 * place.eps)
    assert trsub.certify(B, given, radius, found).ok
    for factor in (0.9, -1.0):
        wrong = step.ravel() * factor
        claim = trsub.Solution(place.put(wrong), value_of(dense, g, wrong))
        assert not trsub.certify(B, given, radius, claim).ok


def test_a_step_on_the_sphere(place, rng):
    B, host, g = spectral_problem(place, rng, *CASES["interior"][:-1])
    found = trsub.solve(B, place.put(g), 20.0, equality=True)
    expected = trsub.solve(host.todense(), g, 20.0, equality=True)
    assert_close(place.get(found.step), expected.step, max(1e3 * place.eps, 1e-9))
    assert trsub.certify(B, place.put(g), 20.0, found, equality=True)


def test_the_hard_case_when_g_is_exactly_in_the_stored_subspace(place):
    B = trsub.CompactMatrix(-1.0, place.put([1, 0, 0]), 2.0, xp=place.xp)
    step = place.get(trsub.solve(B, place.put([6, 0, 0]), 5.0).step)
    assert_close(np.abs(step), [3, 4, 0], 4 * place.eps)


@settings(max_examples=60)
@given(
    name=st.sampled_from(["torch-32", "no_float64-32", "device1-64"]),
    n=st.sampled_from([4, 30, 3000]),
    exponents=st.tuples(*[st.sampled_from([-12, 0, 12])] * 2),
    radius=st.sampled_from([1e-3, 1.0, 30.0]),
    seed=st.integers(0, 999),
)
def test_obs_agrees_with_numpy_in_any_units(name, n, exponents, radius, seed):
    place, rng = place_named(name), np.random.default_rng(seed)
    of_f, of_x = 10.0 ** np.array(exponents)
    values = rng.choice([-1, 1, 1], 4) * rng.uniform(0.1, 3, 4) * (of_f / of_x**2)
    coordinates = rng.choice([0, 1e-5, 1], 3) * (of_f / of_x)
    B, host, g = spectral_problem(
        place, rng, values[:3], values[3], coordinates, of_f / of_x, n
    )
    found = trsub.solve(B, place.put(g), radius * of_x)
    best = trsub.solve(host, g, radius * of_x).value
    assert found.converged
    assert value_of(host, g, place.get(found.step)) / best > 1 - 1000 * place.eps
    assert trsub.certify(B, place.put(g), radius * of_x, found).ok


@pytest.mark.parametrize("norm", ["inf", "2"])
def test_shape_changing(place, rng, norm):
    # The second eigenvalue is gamma, which rounding must not hide.
    Q = np.linalg.qr(rng.standard_normal((N, 3)))[0]
    Psi, M = (
        Q[:, [0, 0, 1, 2]] + Q[:, [1, 1, 1, 1]] * [1, -1, 0, 0],
        np.diag([1, 1, -2, -3]),
    )
    B = trsub.CompactMatrix(0.5, place.put(Psi), M, xp=place.xp)
    g, solver = 5 * rng.standard_normal(N), trsub.ShapeChanging(norm)
    expected = solver.solve(trsub.CompactMatrix(0.5, Psi, M), g, 1.0).step
    assert_close(place.get(solver.solve(B, place.put(g), 1.0).step), expected, 1e-5)


def test_rounding_is_reported_although_one_product_may_hide_it(rng):
    place = place_named("torch-32")
    for _ in range(30):
        single, _, g = spectral_problem(place, rng, [1e17, 1, 2], 1.0, [0, 1, 1], 0.0)
        _, double, h = spectral_problem(place, rng, [1e35, 1, 2], 1.0, [0, 1, 1], 0.0)
        for B, gradient in [(single, place.put(g)), (double, h)]:
            found = trsub.solve(B, gradient, 10.0)
            assert not found.converged
            assert "Rounding" in found.message
            assert not trsub.certify(B, gradient, 10.0, found).ok


def forms(place, dense):
    matrix = place.put(dense)
    values, vectors = np.linalg.eigh(dense)
    compact = trsub.CompactMatrix(0.0, place.put(vectors), np.diag(values), xp=place.xp)
    return {"function": lambda v: matrix @ v, "matrix": matrix, "compact": compact}


def random_matrix(rng, lowest):
    return with_eigenvalues(rng, np.linspace(lowest, 10, N))[0]


@pytest.mark.parametrize("form", ["function", "matrix", "compact"])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_steihaug(place, rng, form, preconditioned):
    dense, g = random_matrix(rng, 1), rng.standard_normal(N)
    B, P = forms(place, dense)[form], np.diag(rng.uniform(0.5, 2, N))
    solver = trsub.Steihaug(preconditioner=place.put(P) if preconditioned else None)
    found = trsub.solve(B, place.put(g), 1e3, solver, xp=place.xp)
    assert found.converged
    assert_close(place.get(found.step), -np.linalg.solve(dense, g), 1e-5)
    on_host = trsub.Steihaug(preconditioner=P if preconditioned else None)
    radius = 0.9 * np.linalg.norm(place.get(found.step))
    found = solver.solve(B, place.put(g), radius, xp=place.xp)
    expected = on_host.solve(dense, g, radius)
    assert (found.case, found.iterations) == (expected.case, expected.iterations)
    assert_close(place.get(found.step), expected.step, 100 * place.eps)


@pytest.mark.parametrize("of_B", [1e-25, 1e25])
@pytest.mark.parametrize("of_g", [1e-10, 1e10])
def test_steihaug_in_float32_in_any_units(rng, of_B, of_g):
    place = place_named("torch-32")
    dense, g = random_matrix(rng, 1) * of_B, rng.standard_normal(N) * of_g
    for radius in np.array([0.7, 100]) * of_g / of_B:
        found = trsub.Steihaug().solve(
            place.put(dense), place.put(g), radius, xp=place.xp
        )
        expected = trsub.Steihaug().solve(dense, g, radius)
        assert_close(place.get(found.step), expected.step, 1e-5)


@pytest.mark.parametrize("form", ["function", "matrix"])
@pytest.mark.parametrize(("lowest", "radius"), [(1, 100.0), (1, 0.3), (-2, 1.0)])
def test_certify_from_products(place, rng, form, lowest, radius):
    dense, g = random_matrix(rng, lowest), rng.standard_normal(N)
    B, best = forms(place, dense)[form], trsub.solve(dense, g, radius)
    claim = attrs.evolve(best, step=place.put(best.step))
    assert trsub.certify(B, place.put(g), radius, claim, xp=place.xp).ok
    short = trsub.Solution(
        place.put(0.9 * best.step), value_of(dense, g, 0.9 * best.step)
    )
    certificate = trsub.certify(B, place.put(g), radius, short, xp=place.xp)
    assert not certificate.ok
    assert certificate.optimality_gap >= 0.99 * (1 - short.value / best.value)


def test_certify_finds_the_curvature_that_steihaug_misses(place):
    d, g = place.put([-1, 1, 2, 3]), place.put([0, 1, 1, 1])
    found = trsub.Steihaug().solve(lambda v: d * v, g, 10.0, xp=place.xp)
    certificate = trsub.certify(lambda v: d * v, g, 10.0, found, xp=place.xp)
    assert not certificate.ok
    assert certificate.curvature > 0.1


def test_certify_with_rows_of_zeros_and_no_gradient(place):
    d, zero = place.put([0, 1, 2, 3]), place.put(np.zeros(4))
    found = trsub.Solution(zero, 0.0, 0.0)
    assert trsub.certify(lambda v: d * v, zero, 1.0, found, xp=place.xp).ok


def test_an_empty_operator_and_a_radius_of_zero(place):
    B, g = trsub.LSR1(2, gamma=2.0, xp=place.xp), place.put([2, 4])
    for solver in (trsub.OBS(), trsub.ShapeChanging(), trsub.Steihaug()):
        assert_close(place.get(solver.solve(B, g, 9.0).step), [-1, -2], 4 * place.eps)
        assert not place.get(solver.solve(B, g, 0.0).step).any()
        with pytest.raises(ValueError, match="g contains NaN"):
            solver.solve(B, place.put([1, np.nan]), 1.0)
    assert trsub.certify(B, g, 9.0, trsub.solve(B, g, 9.0)).ok


def test_no_vector_of_length_n_reaches_the_host(rng, transfers):
    place = place_named("device1-64")
    for n in (100, 10_000):
        B, _, g = spectral_problem(place, rng, [-1, 2, 3], 0.5, [0.1] * 3, n=n)
        g = place.put(g)
        with transfers() as by_obs:
            found = trsub.solve(B, g, 1.0)
        with transfers() as by_steihaug:
            products = trsub.solve(B, g, 100.0, trsub.Steihaug()).matvecs
        with transfers() as by_certify:
            assert trsub.certify(B, g, 1.0, found).ok
            assert trsub.certify(B.matvec, g, 1.0, found, xp=place.xp).ok
        assert by_obs == [4]
        assert len(by_steihaug) <= 4 * products + 5
        assert max(by_steihaug + by_certify) == 4


def test_what_needs_numpy_says_so(quick_place):
    place, xp = quick_place, quick_place.xp
    B, g = trsub.LSR1(2, xp=xp), place.put([1, 2])
    able = "needs NumPy.*Solvers that can: OBS, ShapeChanging, Steihaug"
    for solver in (trsub.MoreSorensen(), trsub.SSM(), trsub.LSTRS()):
        with pytest.raises(TypeError, match=able):
            solver.solve(B, g, 1.0)
    with pytest.raises(TypeError, match=r"needs NumPy.*Solvers that can: Steihaug\."):
        trsub.solve(place.put(np.eye(2)), g, 1.0, xp=xp)
    with pytest.raises(TypeError, match="norm needs NumPy"):
        trsub.solve(B, g, 1.0, norm=[1, 2])
    with pytest.raises(TypeError, match="norm needs NumPy"):
        trsub.certify(B, g, 1.0, trsub.solve(B, g, 1.0), norm=[1, 2])
    with pytest.raises(TypeError, match="sparse matrix, which needs NumPy"):
        trsub.Steihaug().solve(scipy.sparse.eye_array(2), g, 1.0, xp=xp)
    with pytest.raises(ValueError, match="but B is in numpy; build B with that xp"):
        trsub.solve(trsub.LSR1(2), g, 1.0, xp=xp)
    with pytest.raises(ValueError, match="g is complex"):
        trsub.solve(B, place.put([1j, 2]), 1.0)
    with pytest.raises(ValueError, match="not symmetric"):
        trsub.Steihaug().solve(place.put([[1, 2], [0, 1]]), g, 1.0, xp=xp)


def test_a_solver_of_ones_own_may_opt_in(quick_place):
    class Steepest(trsub.SubproblemSolver):
        def find_step(self, B, g, radius):
            step = g * (-radius / B.norm(g))
            return trsub.Solution(step, B.dot(g, step) + B.dot(step, B @ step) / 2)

    B, g = trsub.LSR1(2, xp=quick_place.xp), quick_place.put([3, 4])
    with pytest.raises(TypeError, match="needs NumPy"):
        Steepest().solve(B, g, 5.0)
    Steepest.array_api = True
    assert quick_place.get(Steepest().solve(B, g, 5.0).step).tolist() == [-3, -4]


def test_a_hessian_product_by_autograd():
    torch = pytest.importorskip("torch")
    x = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    (g,) = torch.autograd.grad((x**4).sum(), x, create_graph=True)

    def times(v):
        return torch.autograd.grad(g, x, v, retain_graph=True)[0]

    step = trsub.solve(times, g, 9.0, trsub.Steihaug(), xp=torch).step
    assert not step.requires_grad
    assert_close(step, [-1 / 3, -2 / 3])
