"""The answers, against the SVD, and what they cost."""

import pickle
import tracemalloc

import attrs
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator

import trsub
from tests.solvers.least_squares.problems import (
    BySVD,
    Counted,
    in_single_precision,
    noisy,
    shaw,
    with_singular_values,
)
from trsub import solve_least_squares
from trsub.solvers.least_squares import golub_kahan
from trsub.testing import deblurring

SHAW, SIGNAL = shaw(64)


def assert_solves(found, A, b, reference=None, accuracy=1e-4, **bound):
    reference = reference or BySVD(A, b)
    assert (found.converged, found.message) == (True, "")
    assert reference.error(found.step, **bound) <= accuracy
    assert found.step_norm == pytest.approx(norm(found.step), rel=1e-12)
    residual = norm(A @ found.step - b)
    assert found.residual_norm == pytest.approx(residual, rel=1e-5, abs=1e-11 * norm(b))
    assert found.step_norm <= bound.get("radius", np.inf) * (1 + 1e-14)
    assert residual <= bound.get("residual", np.inf) * (1 + 1e-5)
    tikhonov = reference.step(found.multiplier)
    assert norm(found.step - tikhonov) <= accuracy * norm(tikhonov)


@settings(max_examples=60)
@given(
    st.tuples(st.integers(1, 25), st.integers(1, 25), st.integers(1, 25)),
    st.sampled_from([1, 1e-1, 1e-4]),
    st.sampled_from([1e-6, 0.1, 0.7, 0.999, 1.5]),
    st.sampled_from([10**9, 1000, 0]),
    st.booleans(),
    st.integers(0, 99),
)
def test_any_shape_and_rank(sizes, least, radius_ratio, max_bytes, is_complex, seed):
    rng, (m, n, _) = np.random.default_rng(seed), sizes
    A = with_singular_values(rng, m, n, np.geomspace(1, least, min(sizes)), is_complex)
    b = rng.standard_normal(m)
    reference = BySVD(A, b, cutoff=1e-10)
    radius = radius_ratio * norm(reference.step(0))
    found = solve_least_squares(A, b, radius, max_bytes=max_bytes)
    assert_solves(found, A, b, reference, radius=radius)
    assert (found.multiplier == 0) == (radius_ratio > 1)
    residual = reference.rest + min(radius_ratio, 0.9) * (norm(b) - reference.rest)
    found = solve_least_squares(A, b, residual=residual, max_bytes=max_bytes)
    assert_solves(found, A, b, reference, residual=residual)


@pytest.mark.parametrize("seed", range(6))
def test_shaw_with_little_noise_keeps_its_digits(seed):
    b, noise = noisy(np.random.default_rng(seed), SHAW @ SIGNAL, 1e-8)
    for bound in ({"radius": norm(SIGNAL)}, {"residual": noise}):
        found = solve_least_squares(SHAW, b, **bound)
        assert_solves(found, SHAW, b, accuracy=1e-6, **bound)
        assert found.matvecs < 45


def test_a_long_run_keeps_its_digits(rng):
    A = with_singular_values(rng, 130, 120, np.geomspace(1, 1e-10, 120))
    b, noise = noisy(rng, A @ rng.standard_normal(120), 1e-9)
    for bound in ({"radius": 10}, {"residual": noise}):
        found = solve_least_squares(A, b, tol=1e-6, **bound)
        assert_solves(found, A, b, accuracy=1e-6, **bound)
        assert found.matvecs > 160


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
def test_tol_bounds_the_error_and_sets_the_cost(tol, rng):
    A, b = np.diag(np.linspace(1e-3, 1, 300)), rng.standard_normal(300)
    found = solve_least_squares(A, b, 40, tol=tol)
    assert 1e-3 * tol < BySVD(A, b).error(found.step, radius=40) < tol


def test_a_small_gradient_does_not_end_a_run_inside_the_region():
    A, b = np.diag([1, 0.9, 0.8, 0.7, 0.6, 1e-9]), np.array([1, 1, 1, 1, 1, 1e-7])
    assert solve_least_squares(A, b, 1e3).step == pytest.approx(b / np.diag(A), rel=1e-5)


@pytest.mark.parametrize("max_bytes", [10**9, 0])
@pytest.mark.parametrize("seed", range(4))
def test_rounding_does_not_lead_into_the_null_space(seed, max_bytes):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((90, 30)) @ rng.standard_normal((30, 70))
    b = rng.standard_normal(90)
    for operator in (A, in_single_precision(A), in_single_precision(A, np.float64)):
        found = solve_least_squares(operator, b, 1e9, max_bytes=max_bytes)
        assert (found.converged, found.multiplier) == (True, 0)
        assert BySVD(A, b, cutoff=1e-10).error(found.step, radius=1e9) < 1e-4


@pytest.mark.parametrize(
    ("A", "b", "step"),
    [
        (np.eye(3), [1, 2, 2], [1, 2, 2]),  # beta is zero
        ([[2, 0], [0, 0]], [1, 1], [0.5, 0]),  # alpha is zero
        ([[1, 1], [1, 1]], [1, 1], [0.5, 0.5]),
        ([[1, 0], [0, 0]], [0, 1], [0, 0]),
        (np.eye(2), [0, 0], [0, 0]),
        (np.zeros((3, 2)), [1, 2, 3], [0, 0]),
        ([[4]], 2, [0.5]),
    ],
)
@pytest.mark.parametrize("max_bytes", [10**9, 0])
def test_breakdowns(A, b, step, max_bytes):
    found, zero = solve_least_squares(A, b, [10, 0], max_bytes=max_bytes)
    assert found.step == pytest.approx(step, abs=1e-14)
    assert (found.converged, found.multiplier) == (True, 0)
    assert found.matvecs <= 7
    assert (zero.converged, zero.step_norm, zero.step.any()) == (True, 0, False)
    assert zero.residual_norm == pytest.approx(norm(b))
    assert zero.multiplier == (np.inf if any(step) else 0)


def test_data_orthogonal_to_the_range_up_to_rounding(rng):
    A = rng.standard_normal((50, 20))
    found = solve_least_squares(A, np.linalg.qr(A, "complete")[0][:, -1], 1)
    assert found.converged
    assert found.step_norm < 1e-14


def test_residuals_at_and_past_either_end():
    A, b = [[1, 0], [0, 2], [0, 0]], [3, 4, 12]
    loose, exact, least, lost = solve_least_squares(A, b, residual=[99, 13, 12, 11.999])
    for found in (loose, exact):
        assert (found.converged, found.multiplier, found.step_norm) == (True, np.inf, 0)
    assert least.converged
    assert not lost.converged
    assert "cannot be reached: no x has one under 12," in lost.message
    for found in (least, lost):
        assert found.step == pytest.approx([3, 2], rel=1e-6)


def test_a_residual_of_zero_gives_the_shortest_exact_solution(rng):
    A, b = rng.standard_normal((20, 50)), rng.standard_normal(20)
    found = solve_least_squares(A, b, residual=0)
    assert found.converged
    assert found.step == pytest.approx(np.linalg.pinv(A) @ b)


@pytest.mark.parametrize(
    ("of_A", "of_b"), [(1e-150, 1e150), (1e150, 1e-150), (1e200, 1e200), (1e-290, 1e-290)]
)
def test_units_change_nothing(of_A, of_b, rng):
    b, noise = noisy(rng, SHAW @ SIGNAL, 1e-3)
    of_x = of_b / of_A
    for name, size, unit in (("radius", 7.9, of_x), ("residual", noise, of_b)):
        plain = solve_least_squares(SHAW, b, **{name: size})
        found = solve_least_squares(SHAW * of_A, b * of_b, **{name: size * unit})
        assert (found.converged, found.matvecs) == (True, plain.matvecs)
        assert found.step / of_x == pytest.approx(plain.step)
        assert found.multiplier == pytest.approx(plain.multiplier * of_A * of_A, 1e-6, 0)


def test_radii_that_are_extreme_relative_to_the_data():
    found = solve_least_squares(1e-200 * np.eye(2), [3e200, 4e200], 1)
    assert [*found.step, found.multiplier] == pytest.approx([0.6, 0.8, 5])
    found = solve_least_squares(1e10 * np.eye(2), [3, 4], 1e308)
    assert found.step * 1e10 == pytest.approx([3, 4])
    with pytest.raises(ValueError, match="overflow"):
        solve_least_squares(1e-200 * np.eye(2), [3e200, 4e200], residual=1)


def test_a_step_dominated_by_rounding_is_not_called_converged(rng):
    b, noise = noisy(rng, SHAW @ SIGNAL, 1e-2)
    single = in_single_precision(SHAW)
    for A, radius in ((SHAW, 1e12), (single, 1e3)):
        found = solve_least_squares(A, b, radius)
        assert not found.converged
        assert "smaller radius" in found.message
    found = solve_least_squares(single, b, residual=noise)
    assert found.converged
    assert BySVD(SHAW, b).error(found.step, residual=noise) < 1e-4


def test_an_ill_conditioned_consistent_system_is_reported_as_converged(rng):
    A = with_singular_values(rng, 40, 70, np.linspace(1, 1e-9, 40))
    b = A @ rng.standard_normal(70)
    assert_solves(solve_least_squares(A, b, 1e3, max_bytes=0), A, b, radius=1e3)


def test_a_sequence_costs_what_its_hardest_member_does(rng):
    A, b = np.diag(np.linspace(1e-3, 1, 200)), rng.standard_normal(200)
    reference = BySVD(A, b)
    cases = [("radius", [3, 60, 0.1, 30, 3], 60), ("residual", [9, 2, 13, 5], 2)]
    for name, sizes, hardest in cases:
        for max_bytes in (10**9, 16_000):
            counted = Counted(A)
            found = solve_least_squares(counted, b, max_bytes=max_bytes, **{name: sizes})
            alone = solve_least_squares(A, b, max_bytes=max_bytes, **{name: hardest})
            assert counted.products <= 1.1 * alone.matvecs
            for solution, size in zip(found, sizes, strict=True):
                assert_solves(solution, A, b, reference, **{name: size})
                assert solution.matvecs == counted.products
    assert solve_least_squares(A, b, []) == []
    assert len(solve_least_squares(A, b, np.ones(1))) == 1


def test_deblurring_takes_a_third_of_the_products_of_the_normal_equations():
    example = deblurring(32)
    found = solve_least_squares(example.blur, example.observed, example.radius)
    normal = trsub.solve(example.B, example.g, example.radius)
    assert norm(found.step - normal.step) < 1e-4 * example.radius
    assert found.matvecs <= 2 * normal.matvecs / 3


@pytest.mark.parametrize(("vectors", "bounds"), [(0, 1), (20, 1), (0, 12)])
def test_memory_stays_within_its_limit(vectors, bounds, rng):
    n = 20_000
    A, b = scipy.sparse.diags_array(np.linspace(1e-3, 1, n)).tocsr(), rng.random(n)
    kept = solve_least_squares(A, b, 300)
    tracemalloc.start()
    found = solve_least_squares(A, b, [300] * bounds, max_bytes=8 * n * vectors)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # From 2.5 on, NumPy traces an array twice while it grows in place.
    traced = vectors * (1 + (np.lib.NumpyVersion(np.__version__) >= "2.5.0"))
    assert peak < 8 * n * (traced + 12 + 3 * bounds) < 8 * n * kept.matvecs / 2
    assert kept.matvecs < found.matvecs <= 2 * (kept.matvecs - vectors)
    assert found.converged
    assert norm(found.step - kept.step) < 1e-4 * 300


def test_a_second_pass_does_not_need_products_that_repeat(rng):
    def jittered(v):  # as from a sum whose order depends on threads
        return SHAW @ v * (1 + 2e-16 * rng.standard_normal(64))

    b, noise = noisy(rng, SHAW @ SIGNAL, 1e-6)
    A = LinearOperator(SHAW.shape, jittered, jittered)
    found = solve_least_squares(A, b, residual=noise, max_bytes=0)
    assert found.converged
    assert BySVD(SHAW, b).error(found.step, residual=noise) < 1e-4


def test_a_large_basis_is_reorthogonalised_only_where_that_pays(monkeypatch, rng):
    monkeypatch.setattr(golub_kahan, "_CHEAP_ENTRIES", 0)
    passes, original = [], golub_kahan.GolubKahan._orthogonalized
    monkeypatch.setattr(
        golub_kahan.GolubKahan,
        "_orthogonalized",
        lambda self, v: passes.append(1) or original(self, v),
    )
    even, decaying = np.linspace(1e-3, 1, 400), np.arange(1.0, 401) ** -2
    for values, radius, pays in ((even, 100, False), (decaying, 1e4, True)):
        A, b = np.diag(values), rng.standard_normal(400)
        passes.clear()
        found = solve_least_squares(A, b, radius)
        assert_solves(found, A, b, radius=radius)
        assert 80 < found.matvecs < 400
        assert len(passes) == ((found.matvecs - 3) / 2 if pays else 32)


@pytest.mark.parametrize("max_bytes", [10**9, 1024, 0])
@pytest.mark.parametrize("max_matvecs", [5, 9, 12])
def test_the_limit_on_products_is_kept_and_reported(max_matvecs, max_bytes, rng):
    b, noise = noisy(rng, SHAW @ SIGNAL, 1e-6)
    options = {"max_matvecs": max_matvecs, "max_bytes": max_bytes}
    for bound in ({"radius": 7.98}, {"residual": noise}):
        A = Counted(SHAW)
        found = solve_least_squares(A, b, **bound, **options)
        assert A.products == found.matvecs <= max_matvecs
        assert not found.converged
        assert "max_matvecs" in found.message
        assert found.residual_norm == pytest.approx(norm(SHAW @ found.step - b))
    assert "residual is not reached" in found.message


def test_progress(capsys):
    b = SHAW @ SIGNAL
    found = solve_least_squares(SHAW, b, 7, progress="bar")
    assert f"{found.matvecs} products" in capsys.readouterr().err
    solve_least_squares(SHAW, b, 7, progress="table")
    header, *rows = capsys.readouterr().out.splitlines()
    assert header.split()[0] == "matvecs"
    last = [float(entry) for entry in rows[-1].split()]
    assert last[:3] == pytest.approx([found.matvecs, 7, found.residual_norm])
    assert last[3] < 1e-4
    solve_least_squares(SHAW, b, 7)
    assert capsys.readouterr() == ("", "")


def test_a_result_is_pickled_as_a_lasting_record():
    stored = (  # as users have it; never renew it
        b"ccopy_reg\n_reconstructor\np0\n(ctrsub\nLeastSquaresSolution\np1\n"
        b"c__builtin__\nobject\np2\nNtp3\nRp4\n(dp5\nVstep\np6\n(lp7\nF0.6\naF0.8\n"
        b"asVmultiplier\np8\nF4.0\nsVstep_norm\np9\nF1.0\nsVresidual_norm\np10\nF12.5\n"
        b"sVconverged\np11\nI01\nsVmatvecs\np12\nI5\nsVmessage\np13\nV\np14\nsb."
    )
    assert attrs.astuple(pickle.loads(stored)) == ([0.6, 0.8], 4, 1, 12.5, True, 5, "")
    found = solve_least_squares(SHAW, SHAW @ SIGNAL, 7)
    assert b"trsub." not in pickle.dumps(found)
    again = pickle.loads(pickle.dumps(found))
    np.testing.assert_equal(attrs.asdict(again), attrs.asdict(found))


def test_a_residual_barely_above_the_least_is_right_or_not_converged():
    """The residual norm is then so flat in the multiplier that rounding decides x."""
    converged = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        least = 1e-11 if seed % 2 else 1e-5
        A = with_singular_values(rng, 12, 7, np.geomspace(1, least, 3))
        b = rng.standard_normal(12)
        reference = BySVD(A, b, cutoff=1e-14)
        residual = reference.rest + 1e-6 * (norm(b) - reference.rest)
        found = solve_least_squares(A, b, residual=residual)
        converged.append(found.converged)
        if found.converged:
            assert reference.error(found.step, residual=residual) < 2e-4
        else:
            assert "larger residual" in found.message
    assert all(converged[::2])
