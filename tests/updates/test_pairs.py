"""Quantities computed from the pairs' inner products, against the full vectors."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import assert_close
from trsub.updates.pairs import conjugate_combinations, misalignment


@given(seed=st.integers(0, 99), m=st.integers(1, 6), repeats=st.booleans())
def test_misalignment_is_the_median_principal_angle(seed, m, repeats):
    rng = np.random.default_rng(seed)
    S = rng.standard_normal((30, m)) * 10 ** rng.uniform(-3, 3, m)
    S = np.hstack([S, S[:, :1]]) if repeats else S
    Y = S * rng.uniform(1, 9, (30, 1))
    cosine = np.median(np.cos(scipy.linalg.subspace_angles(S, Y)))
    found = misalignment(S.T @ S, Y.T @ Y, S.T @ Y, 1e-14)
    assert found == pytest.approx(1 - cosine**2)


@given(seed=st.integers(0, 99), m=st.integers(1, 9), noisy_pairs=st.integers(0, 9))
def test_the_linear_combination_makes_the_last_steps_conjugate(seed, m, noisy_pairs):
    rng = np.random.default_rng(seed)
    S, curvatures = rng.standard_normal((m, 30)), rng.uniform(1, 9, 30)
    mix = conjugate_combinations(S @ (S * curvatures).T, noisy_pairs)
    trusted = m - min(noisy_pairs, m // 2)
    steps = (mix @ S)[-trusted:]
    cross = steps @ (steps * curvatures).T
    assert_close(cross, np.diag(cross.diagonal()))
    assert np.linalg.matrix_rank(mix) == m
    assert np.flatnonzero(mix[-1]) == [trusted - 1]


def test_a_step_that_nearly_repeats_a_newer_one_is_not_magnified():
    S = np.array([[1, 0.01], [1, 0]])
    assert np.array_equal(conjugate_combinations(S @ S.T).round(3), np.eye(2))
