"""For a singular model, the solvers return the minimizer of least norm."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import trsub
from tests.problems import MATRIX_FORMS

SOLVERS = [None, trsub.SSM(), trsub.LSTRS()]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)
@pytest.mark.parametrize("form", MATRIX_FORMS.values(), ids=MATRIX_FORMS)
def test_by_hand(solver, form):
    found = trsub.solve(form(np.ones((2, 2))), [1, 1], 100, solver)
    assert (found.case, found.multiplier, found.converged) == ("interior", 0, True)
    np.testing.assert_allclose(found.step, [-0.5, -0.5], 1e-9)


@pytest.mark.parametrize("form", MATRIX_FORMS.values(), ids=MATRIX_FORMS)
@pytest.mark.parametrize("shape", [(1, 3), (4, 5), (10, 30), (40, 90)])
@pytest.mark.parametrize("room", [2, 1e3])
@pytest.mark.parametrize("has_weights", [False, True])
def test_an_underdetermined_fit(form, shape, room, has_weights, rng):
    A, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    roots = rng.uniform(1, 5, shape[1]) if has_weights else np.ones(shape[1])
    shortest = np.linalg.pinv(A / roots) @ b
    radius, norm = room * np.linalg.norm(shortest), roots**2 if has_weights else None
    found = trsub.solve(form(A.T @ A), -A.T @ b, radius, norm=norm)
    assert (found.case, found.multiplier, found.converged) == ("interior", 0, True)
    error = np.linalg.norm(roots * found.step - shortest)
    assert error < 1e-6 * np.linalg.norm(shortest)


@pytest.mark.parametrize("seed", range(12))
def test_rounding_in_g_adds_no_null_space_component_to_the_step(seed):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal(3) * 10 ** rng.uniform(-1.5, 1.5, 3)
    shortest = 0.7 * a / (a @ a)
    for B in (np.outer(a, a), trsub.CompactMatrix(0.0, a, 1.0)):
        found = trsub.MoreSorensen().solve(B, -0.7 * a, 100 * np.linalg.norm(shortest))
        assert np.linalg.norm(found.step - shortest) < 1e-6 * np.linalg.norm(shortest)


def test_a_stiff_variable_beside_a_singular_block():
    B = scipy.linalg.block_diag(1e20, np.ones((2, 2)))
    np.testing.assert_allclose(trsub.solve(B, [1, 1, 1], 100).step, [-1e-20, -0.5, -0.5])


def test_a_tiny_gradient_along_the_null_space_is_still_followed():
    found = trsub.solve(np.ones((2, 2)), [1 + 1e-6, 1 - 1e-6], 100)
    assert found.case == "boundary"
    assert found.value == pytest.approx(-0.5 - 2**0.5 * 1e-4, 1e-7)
