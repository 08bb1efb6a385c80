"""The solver for small dense problems, against mpmath."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests.oracles import backward_error, exact_value, optimal_value
from trsub.solvers.shifted.small_dense import solve_small
from trsub.testing.ill_conditioned import graded


@settings(max_examples=60)
@given(
    n=st.integers(1, 6),
    span=st.sampled_from([1.0, 1e2, 1e6, 1e10]),
    definite=st.booleans(),
    radius=st.sampled_from([1e-3, 0.5, 30.0, 1e5]),
    along_lowest=st.sampled_from([None, 0.0, 1e-13, 1e-7]),
    f=st.sampled_from([2.0**-300, 1.0, 2.0**300]),
    seed=st.integers(0, 999),
)
def test_what_it_returns_is_exact(n, span, definite, radius, along_lowest, f, seed):
    problem = graded(n, span, definite, radius, seed)
    B, g = problem.B, problem.g
    if along_lowest is not None and n > 1:
        z = np.linalg.eigh(B)[1][:, 0]
        g = g + (along_lowest - g @ z) * z
    found = solve_small(B * f, g * f, radius, 1e-12, 200)
    if found is not None:
        best = optimal_value(B, g, radius)
        assert np.linalg.norm(found.step) <= radius * (1 + 1e-15)
        assert exact_value(B, g, found.step) == pytest.approx(best, 1e-11)
        assert found.value / f == pytest.approx(best, 1e-11)


@pytest.mark.parametrize(
    ("values", "g", "radius", "case"),
    [
        ([1, 2, 3], [1, 1, 1], 10.0, "interior"),
        ([1, 2, 3], [1, 1, 1], 0.1, "boundary"),
        ([-1, 2, 3], [1, 1, 1], 1.0, "boundary"),
        ([-1, 2, 3], [0, 1, 1], 5.0, "hard"),
    ],
)
def test_solve_uses_it_for_ordinary_problems(values, g, radius, case, rng):
    Q = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    B, g = (Q * values) @ Q.T, Q @ g
    found = trsub.solve(B, g, radius)
    assert (found.case, found.matvecs) == (case, 0)
    assert backward_error(B, g, radius, found) < 1e-12
