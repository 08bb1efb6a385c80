import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trsub
from tests.oracles import assert_close, backward_error
from trsub.solvers import obs
from trsub.solvers.obs import DEFAULT_HANDLERS, DiagonalProblem, cases
from trsub.solvers.obs.secular import solve_on_boundary

# handler: eigenvalues, coordinates, radius, and the step and multiplier by hand
EXAMPLES = {
    cases.Interior: ([1, 2], [3, 8], 6, [-3, -4], 0),
    cases.BoundaryDefinite: ([1, 2], [6, 12], 5, [-3, -4], 1),
    cases.BoundarySingular: ([0, 2], [3, 12], 5, [-3, -4], 1),
    cases.SingularInterior: ([0, 2], [0, 8], 5, [0, -4], 0),
    cases.BoundaryIndefinite: ([-1, 2], [3, 16], 5, [-3, -4], 2),
    cases.HardStored: ([-1, 2], [0, 12], 5, [3, -4], 1),
    cases.HardGamma: ([2, -1], [12, 0], 5, [-4, 3], 1),
}


@pytest.mark.parametrize("kind", EXAMPLES)
def test_each_handler_alone(kind):
    values, coordinates, radius, step, multiplier = EXAMPLES[kind]
    problem = DiagonalProblem(values, coordinates, radius, gamma_last=True)
    assert [type(h) for h in DEFAULT_HANDLERS if h.applies(problem)] == [kind]
    found = kind().solve(problem)
    assert_close(found.step, step, 1e-15)
    assert found.multiplier == pytest.approx(multiplier, rel=1e-15, abs=0)


ENTRIES = st.builds(
    lambda sign, size: sign * size,
    st.sampled_from([-1, 1, 1]),
    st.sampled_from([0, 1e-300, 1e-100, 1e-17, 3e-15, 1e-8, 0.6, 1, 1 + 2e-16, 1e9]),
)


@given(
    st.lists(st.tuples(ENTRIES, ENTRIES), min_size=1, max_size=5),
    st.sampled_from([1e-90, 1e-3, 0.5, 1.0, 1e3, 1e90]),
    st.booleans(),
)
def test_exactly_one_handler_applies_and_is_exact(entries, radius, gamma_last):
    values, a = np.array(entries, dtype=float).T
    a[np.abs(a) < 1e-200] = 0  # keeps the multiplier representable
    problem = DiagonalProblem(values, a, radius, gamma_last)
    (handler,) = (h for h in DEFAULT_HANDLERS if h.applies(problem))
    found = handler.solve(problem)
    assert found.converged
    assert backward_error(np.diag(values), a, radius, found) < 2e-14


def test_newton_iterates_increase_from_the_start_of_theorem_3():
    values, a = np.array([-2.0, 1, 3]), np.array([1.0, 4, 5])
    iterates = solve_on_boundary(DiagonalProblem(values, a, 1.0), "").iterates
    assert iterates[0] == pytest.approx(max(np.abs(a) - values))
    assert len(iterates) > 2
    assert np.all(np.diff(iterates) >= 0)


def test_newton_reports_its_iteration_limit_with_a_feasible_step():
    found = solve_on_boundary(DiagonalProblem([-2, 1, 3], [1, 4, 5], 1.0), "", 1)
    assert not found.converged
    assert np.linalg.norm(found.step) <= 1 + 1e-15


def test_a_handler_that_can_never_run_is_reported():
    class Mine(cases.Interior):
        pass

    with pytest.warns(UserWarning, match="Mine after all of DEFAULT_HANDLERS") as seen:
        trsub.OBS(handlers=[*DEFAULT_HANDLERS, Mine()])
    assert seen[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        trsub.OBS(handlers=[*DEFAULT_HANDLERS[1:], Mine()])


def test_obs_takes_other_handlers():
    class Downhill(cases.HardStored):
        def solve(self, problem):
            found = super().solve(problem)
            found.step[0] *= -1
            return found

    B = trsub.CompactMatrix(1, [1, 0], -3)
    usual = trsub.solve(B, [0, 1], 1).step
    other = trsub.OBS(handlers=[Downhill(), *DEFAULT_HANDLERS]).solve(B, [0, 1], 1).step
    assert_close(other, usual * [-1, 1])
    with pytest.raises(ValueError, match="None of the handlers"):
        trsub.OBS(handlers=[cases.Interior()]).solve(B, [0, 1], 1)
    with pytest.raises(TypeError, match="handlers is"):
        trsub.OBS(handlers=[cases.Interior])


@pytest.mark.parametrize(
    ("name", "values", "coordinates", "step"),
    [
        ("Interior", [1, 4], [0.5, 2], [-0.5, -0.5]),
        ("SingularInterior", [0, 4], [0, 2], [0, -0.5]),
        ("BoundaryDefinite", [1, 4], [1.2, 4], [-0.6, -0.8]),
        ("BoundarySingular", [0, 4], [0.6, 4], [-0.6, -0.8]),
        ("BoundaryIndefinite", [-1, 3], [0.6, 4], [-0.6, -0.8]),
        ("HardStored", [-1, 4], [0, 4], [0.6, -0.8]),
        ("HardGamma", [4, -1], [4, 0], [-0.8, 0.6]),
    ],
)
def test_each_public_handler_by_itself(name, values, coordinates, step):
    handler = getattr(obs, name)()
    problem = DiagonalProblem(values, coordinates, 1.0, gamma_last=True)
    assert [each for each in DEFAULT_HANDLERS if each.applies(problem)] == [handler]
    assert handler.solve(problem).step == pytest.approx(step)
