"""Both forms of L-BFGS, against the textbook recursion."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import assert_close, bfgs
from tests.subclasses import DeclaredBFGS
from trsub.updates.compact_forms import BFGSForm, GivenForm
from trsub.updates.pairs import Pairs, ScaledGram


def given_bfgs_form(gram):
    return GivenForm(gram, DeclaredBFGS._compact_form_from_gram(None, gram), "")


@given(
    make=st.sampled_from([BFGSForm, given_bfgs_form]),
    n=st.sampled_from([1, 3, 40]),
    m=st.integers(1, 12),
    shift=st.sampled_from([0, 1e-6, 0.3, 1e6]),
    unit=st.sampled_from([1e-200, 1.0, 1e200]),
    seed=st.integers(0, 99),
)
def test_a_form_solves_shifted_systems(make, n, m, shift, unit, seed):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((2 * m + 3, n))
    rows[2::2] = rows[1::2] * rng.uniform(1, 4, (m + 1, n))
    steps, factors = rng.permutation(range(1, 2 * m + 2, 2))[:m], rng.uniform(1, 2, m)
    gram, B = rows @ rows.T, np.eye(n)
    for s, y in zip(rows[steps], rows[steps + 1] * factors[:, None] / 2, strict=True):
        B = bfgs(B, s, y)
    form = make(
        ScaledGram(Pairs(gram, steps, factors * unit), 2 * unit)
    ).shifted_systems()
    weights, A = form.solve(shift, gram), B + shift * np.eye(n)
    p, v = weights @ rows, rng.standard_normal(n)
    assert_close(A @ p, rows[0], 1e-6)
    inverse = form.inverse_curvature(weights, rows @ p)
    assert inverse / (p @ np.linalg.solve(A, p)) == pytest.approx(1, rel=1e-5)
    assert form.curvature(rows @ v, v @ v) == pytest.approx(v @ B @ v)
