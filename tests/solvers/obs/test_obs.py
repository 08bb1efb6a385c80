import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests.oracles import backward_error, dense, optimal_value, peak_bytes
from trsub.testing import EXPERIMENTS, paper_experiment

COLUMNS = ["plain", "graded", "repeated", "zero", "nearly dependent", "singular M"]
GRADIENTS = ["random", "zero", "in range", "nearly in range", "nearly hard"]


def awkward(rng, n, m, columns, gamma, gradient):
    Psi, M = rng.standard_normal((n, m)), rng.standard_normal((m, m))
    M += M.T
    if columns == "graded":
        sizes = 10 ** rng.uniform(-30, 30, m)
        Psi, M = Psi * sizes, M / sizes / sizes[:, None]
    elif m and columns != "plain":
        near = Psi[:, 0] + 10 ** rng.uniform(-16, -2) * Psi[:, -1]
        other = {"repeated": Psi[:, 0], "zero": 0, "nearly dependent": near}
        Psi[:, -1] = other.get(columns, Psi[:, -1])
        M = -np.outer(M[0], M[0]) if columns == "singular M" else M
    g, distance = rng.standard_normal(n), 10 ** rng.uniform(-17, -2)
    inside = Psi @ (rng.standard_normal(m) / (np.abs(Psi).max(axis=0) + 1e-300))
    lowest = np.linalg.eigh(dense(gamma, Psi, M))[1][:, 0]
    g = {
        "random": g,
        "zero": 0 * g,
        "in range": inside * (columns != "zero"),
        "nearly in range": inside + distance * g,
        "nearly hard": g + lowest * (distance - lowest @ g),
    }[gradient]
    return Psi, M, g


@pytest.mark.slow
@settings(max_examples=1500)
@given(
    n=st.sampled_from([1, 2, 3, 5, 8, 40]),
    m=st.integers(0, 6),
    columns=st.sampled_from(COLUMNS),
    gamma=st.sampled_from([0.5, -0.5, 0.0, 1e-18, -1e-9, -300.0, 1e8]),
    gradient=st.sampled_from(GRADIENTS),
    radius=st.sampled_from([1e-40, 1e-5, 0.3, 5.0, 1e6, 1e40]),
    f=st.sampled_from([1e-60, 1.0, 1e60]),
    x=st.sampled_from([1e-60, 1.0, 1e60]),
    seed=st.integers(0, 999),
)
def test_backward_error_on_awkward_input(
    n, m, columns, gamma, gradient, radius, f, x, seed
):
    Psi, M, g = awkward(np.random.default_rng(seed), n, m, columns, gamma, gradient)
    gamma, Psi, M, g, radius = (
        gamma * f / x**2,
        Psi * (f / x),
        M / f,
        g * (f / x),
        radius * x,
    )
    B = trsub.CompactMatrix(gamma, Psi, M)
    solution = trsub.solve(B, g, radius)
    assert backward_error(dense(gamma, Psi, M), g, radius, solution, gamma) < 1e-13
    certificate = trsub.certify(B, g, radius, solution, tolerance=1e-13)
    if not (solution.converged and certificate.ok):
        # Only rounding that is comparable to the decrease is an excuse.
        size = max(np.abs(B.spectrum().values).max(initial=0), abs(gamma))
        assert 1e-14 * size * radius * radius > 1e-5 * abs(solution.value)
        assert not (solution.converged and certificate.conclusive)


@pytest.mark.parametrize("gap", [0, 1e-16, 1e-13, 1e-8])
@pytest.mark.parametrize("gamma", [0.5, -2.0])
def test_nearly_hard_and_clustered_against_mpmath(rng, gap, gamma):
    Q = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    M = np.diag(np.array([-2, -2 + gap, 1, 3]) - gamma)
    B, A, errors = trsub.CompactMatrix(gamma, Q[:, :4], M), dense(gamma, Q[:, :4], M), []
    for distance in 10.0 ** -np.arange(2, 18):
        g = Q @ [distance, distance, 1, 1, distance, 0]
        for radius in (np.hypot(1 / 3, 1 / 5), 2.0):  # the first is the very edge
            solution = trsub.solve(B, g, radius)
            errors.append(backward_error(A, g, radius, solution, gamma))
        assert solution.value == pytest.approx(optimal_value(A, g, 2.0), rel=1e-14)
    assert max(errors) < 1e-14
    assert np.median(errors) < 1e-15


@pytest.mark.parametrize("model", [trsub.LSR1, trsub.LBFGS])
@pytest.mark.parametrize("start", [np.tile([-1.2, 1], 15), np.linspace(-1, 2, 30)])
def test_pairs_from_a_real_run(model, start):
    points = [start]
    rosen, slope = scipy.optimize.rosen, scipy.optimize.rosen_der
    scipy.optimize.minimize(
        rosen, start, jac=slope, method="L-BFGS-B", callback=points.append, tol=1e-15
    )
    B, errors = model(30, 6), []
    for old, new in zip(points, points[1:], strict=False):  # noqa: RUF007
        B.update(new - old, slope(new) - slope(old))
        for radius in (1e-3, 10.0):
            solution = trsub.solve(B, slope(new), radius)
            errors.append(
                backward_error(B.todense(), slope(new), radius, solution, B.gamma)
            )
    assert max(errors) < 1e-14
    assert np.median(errors) < 1e-15


@pytest.mark.parametrize("name", EXPERIMENTS)
@pytest.mark.parametrize(("n", "seeds"), [(20, 30), (1000, 10), (300_000, 1)])
def test_the_papers_experiments(name, n, seeds):
    for seed in range(seeds):
        problem = paper_experiment(name, n, seed=seed)
        solution = trsub.solve(problem.B, problem.g, problem.radius)
        assert solution.case == problem.case
        p, sigma, Psi = solution.step, solution.multiplier, problem.Psi
        residual = (problem.gamma + sigma) * p + Psi @ (problem.M @ (p @ Psi)) + problem.g
        limit = 1e-15 if name in ("1", "2", "4a", "4b") and n >= 1000 else 3e-14
        assert np.linalg.norm(residual) < limit * np.linalg.norm(problem.g)
        assert (sigma == 0) == (name in ("1", "3b"))
        assert sigma == 0 or abs(np.linalg.norm(p) / problem.radius - 1) < 4e-15


@pytest.mark.parametrize("copied", [True, False])
@pytest.mark.parametrize("tilt", [0.0, 0.3, 2.0])
def test_a_million_like_entries(copied, tilt):
    # Repeating the rows changes nothing but the length of the sums.
    times, Psi = 250_000, np.array([[0.1, 0.7], [0.3, -0.2], [0.9, 0.1], [0.0, 0.3]])
    M, g = np.diag([-3.0, 1.0]), Psi @ [1, 0.7] + [0, tilt, 0, 0]
    B = trsub.CompactMatrix(0.5, np.tile(Psi, (times, 1)) / 500, M, copy=copied)
    solution = trsub.solve(B, np.tile(g, times) / 500, 1.5)
    short = trsub.Solution(solution.step[:4] * 500, 0.0, solution.multiplier)
    assert backward_error(dense(0.5, Psi, M), g, 1.5, short) < 3e-14


@pytest.mark.parametrize("radius", [1e-290, 1e-170, 1e170, 1e300])
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_extreme_radii(name, radius):
    problem = paper_experiment(name, 30)
    solution = trsub.solve(problem.B, problem.g, radius)
    assert backward_error(problem.B.todense(), problem.g, radius, solution) < 1e-14


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_solve_allocates_at_most_two_vectors(name):
    n = 400_000
    problem = paper_experiment(name, n)
    peak = peak_bytes(lambda: trsub.solve(problem.B, problem.g, problem.radius))
    assert peak < 2 * 8 * n


def test_a_second_solve_reuses_the_spectrum(monkeypatch):
    problem = paper_experiment("4a")
    trsub.solve(problem.B, problem.g, 1.0)
    monkeypatch.delattr(np.linalg, "eigh")
    assert np.linalg.norm(trsub.solve(problem.B, -problem.g, 2).step) == pytest.approx(2)


def test_the_step_has_the_shape_of_g():
    problem = paper_experiment("2", 24)
    for shape in [(24, 1), (1, 24), (2, 3, 4)]:
        assert trsub.solve(problem.B, problem.g.reshape(shape), 1).step.shape == shape


def test_radius_zero_gives_a_zero_step():
    problem = paper_experiment("4a", 24)
    solution = trsub.solve(problem.B, problem.g, 0)
    assert not solution.step.any()
    assert trsub.certify(problem.B, problem.g, 0, solution).ok


@pytest.mark.parametrize(
    ("g", "radius", "message"),
    [
        ([1, np.nan], 1, "g contains NaN"),
        ([1, np.inf], 0, "g contains NaN"),
        ([1, 1j], 1, "g is complex"),
        ([1, 1, 1], 1, r"g has shape \(3,\)"),
        (None, 1, "g holds"),
        ([1, 1], -1, "radius is negative"),
        ([1, 1], np.nan, "radius is nan"),
        ([1, 1], np.inf, "radius is inf"),
        ([1, 1], [1, 2], "radius has shape"),
    ],
)
def test_bad_arguments(g, radius, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trsub.solve(trsub.LSR1(2), g, radius)
