import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import assert_close
from trsub.basis import Basis, Ranks, kernels


def basis_of(rows):
    n = rows.shape[1]
    basis = Basis(n, Ranks(), n)
    basis.frame, coordinates = basis.extended([("rows", rows)])
    return basis, coordinates


def assert_represents(frame, coordinates, rows):
    Q = frame.transform @ frame.rows
    assert np.abs(Q @ Q.T - np.eye(len(Q))).max(initial=0) < 2e-14
    for row, rebuilt in zip(rows, coordinates.T @ Q, strict=True):
        assert_close(rebuilt, row, 2e-14)


@given(
    n=st.sampled_from([1, 2, 5, 40, 3000]),
    m=st.integers(1, 9),
    first=st.integers(0, 9),
    digits=st.floats(0, 20),
    spread=st.sampled_from([0, 8, 250]),
    seed=st.integers(0, 99),
)
def test_any_rows_get_an_orthonormal_frame(n, m, first, digits, spread, seed):
    rng = np.random.default_rng(seed)
    mix = rng.standard_normal((m, m)) * np.logspace(0, -digits, m)
    rows = mix @ rng.standard_normal((m, n)) * 10 ** rng.uniform(-spread, spread, (m, 1))
    basis, _ = basis_of(rows[:first])
    assert_represents(*basis.extended([("rows", rows)]), rows)


def test_dependent_and_zero_rows_add_no_basis_vector(rng):
    a, b = rng.standard_normal((2, 5000))
    rows = np.array([a, 0 * a, a, b, a - 3 * b])
    basis, coordinates = basis_of(rows)
    assert len(basis.frame) == 2
    assert_represents(basis.frame, coordinates, rows)


def test_rebuild_leaves_earlier_views_unchanged(rng):
    rows = rng.standard_normal((6, 4000))
    basis, coordinates = basis_of(rows)
    view = basis.view(np.eye(6))
    new = basis.rebuild(coordinates[:, :4]) @ coordinates[:, :4]
    assert len(basis.frame) == 4
    assert_represents(basis.frame, new, rows[:4])
    assert_represents(view, coordinates, rows)


@pytest.mark.parametrize("outside", [1, 1e-4, 1e-8, 1e-12])
def test_split_measures_a_small_outside_part(rng, outside):
    rows = np.zeros((3, 50))
    rows[:, :3] = rng.standard_normal((3, 3))
    v = rows.sum(axis=0)
    v[7] = outside
    parts = basis_of(rows)[0].frame.split(v, "v")
    assert parts.outside == pytest.approx(outside, rel=1e-13)
    assert_close(parts.combine(parts.inside, parts.outside), v, 1e-15)


@pytest.mark.parametrize("order", "CF")
def test_long_sums_of_like_terms_keep_their_digits(order):
    n = 2_000_003
    rows, v = np.full((3, n), 0.1, order=order), np.full(n, 0.7)
    exact = [math.fsum(rows[0] * v)] * 3 + [math.fsum(v * v)]
    np.testing.assert_allclose(np.append(*kernels.project(rows, v)), exact, rtol=1e-14)


@pytest.mark.parametrize("unit", [1e-300, 1e-160, 1.0, 1e200])
def test_norm_in_any_units(unit):
    assert kernels.norm(np.full(10_000, unit)) / unit == pytest.approx(100, rel=1e-14)
