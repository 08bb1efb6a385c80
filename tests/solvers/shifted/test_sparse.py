"""Sparse factorisation in MoreSorensen, in certify and behind trsub.solve."""

import tracemalloc

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.spatial
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests.oracles import optimum
from tests.problems import beam, laplacian, laplacian_with_penalty
from trsub.solvers.linalg import cholesky, ordering
from trsub.testing import shifted_laplacian


def graph_laplacian(ends, other_ends, weights):
    n = max(ends.max(), other_ends.max()) + 1
    A = scipy.sparse.csr_array((weights, (ends, other_ends)), (n, n))
    return scipy.sparse.diags_array((A + A.T).sum(axis=1)) - A - A.T


def binary_tree(n, rng):
    children = np.arange(1, n)
    return graph_laplacian(children, (children - 1) // 2, 10 ** rng.uniform(-2, 2, n - 1))


def random_symmetric(rng, n, per_row):
    A = rng.standard_normal((n, n)) * (rng.random((n, n)) < per_row / n / 2)
    return A + A.T


@pytest.fixture(params=["band", "SuperLU"])
def method(request, monkeypatch):
    """Small matrices would all be factored as bands."""
    if request.param == "SuperLU":
        monkeypatch.setattr(cholesky._Band, "refusal", "not in this test")


@pytest.mark.parametrize("has_norm", [False, True])
@pytest.mark.parametrize("case", ["any", "definite", "hard"])
def test_random_patterns(method, case, has_norm):
    @settings(max_examples=10, deadline=None, derandomize=True)
    @given(st.integers(0, 10**6), st.sampled_from([1.0, 1e-50, 1e70]))
    def check(seed, f):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(20, 50))
        B, M, g = random_symmetric(rng, n, 4), np.eye(n), rng.standard_normal(n)
        radius = 10 ** rng.uniform(-2, 2)
        if has_norm:
            M = random_symmetric(rng, n, 3)
            M += (0.1 - np.linalg.eigvalsh(M)[0]) * np.eye(n)
        values, vectors = scipy.linalg.eigh(B, M)
        if case == "definite":
            B -= 1.01 * values[0] * M
        if case == "hard":
            g -= (g @ vectors[:, 0]) * (M @ vectors[:, 0])
            radius = 2 * np.linalg.norm((g @ vectors)[1:] / (values[1:] - values[0]))
        arguments = (scipy.sparse.coo_array(B * f), g * f, radius)
        norm = scipy.sparse.csc_matrix(M) if has_norm else None
        found = trsub.MoreSorensen().solve(*arguments, norm=norm)
        p = found.step
        assert found.converged
        assert found.is_hard or case != "hard"
        assert p @ M @ p <= radius**2 * (1 + 1e-12)
        assert g @ p + p @ B @ p / 2 == pytest.approx(optimum(B, g, radius, M)[0], 1e-11)
        certificate = trsub.certify(*arguments, found, norm=norm, max_matvecs=1)
        assert certificate.ok
        assert "lowest eigenvalue" not in certificate.estimated

    check()


def test_a_zero_pivot_does_not_pass_for_definite(method):
    B = scipy.sparse.csr_array(np.array([[1.0, 1, -1], [1, 1, 1], [-1, 1, 1]]))
    elimination = cholesky.elimination_for(B)
    assert elimination.factor(elimination.entries(B), 0.0) is None
    ones = scipy.sparse.csr_array(np.ones((3, 3)))
    assert elimination.factor(elimination.entries(ones), 0.0) is None
    assert elimination.factor(elimination.entries(B), 1.1) is not None


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 60), st.floats(0, 5))
def test_the_count_of_entries_is_that_of_elimination_by_hand(seed, n, per_row):
    filled = random_symmetric(np.random.default_rng(seed), n, per_row) + np.eye(n) != 0
    counted = ordering.factor_row_lengths(scipy.sparse.csr_array(filled))
    for k in range(n):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k:, k])
    assert counted.tolist() == np.tril(filled).sum(axis=1).tolist()


def test_the_beam():
    n = 1000
    B, g, values, a = beam(n)
    radius = np.linalg.norm(a / values) / 2
    found = trsub.solve(B, g, radius)
    assert found.converged
    assert found.matvecs < 5
    p = scipy.fft.dst(found.step, type=1, norm="ortho")
    best = optimum(np.diag(values), a, radius, np.ones(n))[0]
    assert a @ p + values @ p**2 / 2 == pytest.approx(best, 1e-10)
    assert trsub.certify(B, g, radius, found)


def test_the_hard_case_on_a_grid(method):
    grid = shifted_laplacian(30, hard=True)
    found = trsub.MoreSorensen().solve(grid.B, grid.g, grid.radius)
    assert found.is_hard
    assert found.multiplier == pytest.approx(1 + 4 * np.cos(np.pi / 31), 1e-11)
    assert trsub.certify(grid.B, grid.g, grid.radius, found, tolerance=1e-11)


def test_products_come_first_where_the_factor_is_costly():
    B, g = laplacian(16, 16, 16), np.random.default_rng(0).standard_normal(16**3)
    found, by_products = trsub.solve(B, g, 1.0), trsub.SSM().solve(B, g, 1.0)
    np.testing.assert_array_equal(found.step, by_products.step)
    plate, g = laplacian(60, 60) @ laplacian(60, 60), g[:3600]
    found = trsub.solve(plate, g, 1e4)
    assert 200 < found.matvecs < trsub.SSM().solve(plate, g, 1e4).matvecs / 2
    assert trsub.certify(plate, g, 1e4, found)


def test_a_tree_soon_switches_from_products_to_its_cheap_factorization(rng):
    B, g = binary_tree(20_000, rng), rng.standard_normal(20_000)
    found = trsub.solve(B, g, 1e6)
    assert found.matvecs < 1500
    assert trsub.certify(B, g, 1e6, found)


def test_a_wide_envelope_with_a_small_factor_is_not_refused(rng, monkeypatch):
    n = 5000
    monkeypatch.setattr(cholesky, "FILL_LIMIT", 3 * n)
    B, g = binary_tree(n, rng) + scipy.sparse.eye_array(n), rng.standard_normal(n)
    newton = -scipy.sparse.linalg.spsolve(B.tocsc(), g)
    np.testing.assert_allclose(trsub.MoreSorensen().solve(B, g, 1e4).step, newton)
    found = trsub.solve(0 * B, g, 1.0, norm=B)
    np.testing.assert_allclose(found.step, newton / np.sqrt(-g @ newton))


def test_an_irregular_mesh_is_not_factored_as_a_band(rng):
    corners = scipy.spatial.Delaunay(rng.random((10_000, 2))).simplices
    B = graph_laplacian(
        corners.ravel(), np.roll(corners, 1, 1).ravel(), np.ones(corners.size)
    )
    elimination = cholesky.elimination_for(B)
    upper_and_lower = len(elimination.entries(B)) == B.nnz  # a band stores one triangle
    assert upper_and_lower


@pytest.mark.parametrize("n", [300, 1000])
def test_the_hub_of_a_star(n, method):
    leaves = np.arange(1, n)
    B = graph_laplacian(leaves, 0 * leaves, np.ones(n - 1))
    g = np.eye(1, n)[0]
    found = trsub.MoreSorensen().solve(B, g, 100.0)
    assert found.converged
    assert found.iterations < 10
    # g lies in the span of the eigenvectors of 0 and n
    best = optimum(np.diag([0.0, n]), np.sqrt([1 / n, 1 - 1 / n]), 100.0, np.ones(2))[0]
    assert found.value == pytest.approx(best, 1e-9)


def test_a_full_row_brings_no_fill():
    n = 30_000
    column = scipy.sparse.csr_array(
        (np.ones(n), (np.arange(n), np.zeros(n, int))), (n, n)
    )
    B, g = laplacian(n) + (column + column.T) / n**0.5, np.cos(np.arange(n))
    found = trsub.MoreSorensen().solve(B, g, 100.0)
    assert trsub.certify(B, g, 100.0, found).estimated == ("norm",)
    assert trsub.certify(B, g, 100.0, found)


@pytest.mark.parametrize(("side", "limit"), [(20, 200_000), (80, cholesky.FILL_LIMIT)])
@pytest.mark.slow
def test_a_factor_past_the_limit_is_never_started(side, limit, monkeypatch):
    monkeypatch.setattr(cholesky, "FILL_LIMIT", limit)
    B, g = laplacian(side, side, side), np.ones(side**3)
    tracemalloc.start()
    with pytest.raises(TypeError, match=r"limit.*can: LSTRS, SSM, Steihaug"):
        trsub.MoreSorensen().solve(B, g, 1.0)
    with pytest.raises(ValueError, match=r"norm is too large to factor.*weights"):
        trsub.solve(B, g, 1.0, norm=B)
    found = trsub.solve(B, g, 1.0)
    assert trsub.certify(B, g, 1.0, found)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150 * g.nbytes


def test_the_callers_matrix_is_left_as_it_is():
    data, columns, starts = [1.0, 1, 2, 0, 1, 3], [1, 0, 0, 1, 0, 1], [0, 3, 6]
    B = scipy.sparse.csr_array((data, columns, starts))  # unsorted, with duplicates
    found = trsub.solve(B, [1, 2], 0.1, norm=B)
    assert (B.data.tolist(), B.indices.tolist()) == (data, columns)
    A = np.array([[3.0, 1], [1, 3]])
    assert found.value == pytest.approx(optimum(A, np.array([1, 2]), 0.1, A)[0], 1e-12)
    assert trsub.certify(B, [1, 2], 1.0, trsub.solve(B, [1, 2], 1.0))
    assert (B.data.tolist(), B.indices.tolist()) == (data, columns)


@pytest.mark.parametrize("solver", [None, trsub.SSM()])
def test_boundary_conditions_by_penalty(solver):
    n = 400
    K, g, radius = laplacian_with_penalty(n, 1e14), -np.ones(n), n**3 / 12.5
    found = trsub.solve(K, g, radius, solver)
    assert found.value == pytest.approx(-n * (n - 1) * (n - 2) / 24, 1e-9)
    assert trsub.certify(K, g, radius, found)
