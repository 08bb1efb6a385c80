import attrs
import numpy as np
import pytest

import trsub
from tests.oracles import optimal_value
from trsub.solvers.obs import DiagonalProblem, solve_diagonal
from trsub.testing import check_solver, solver_contract

EVERY_KIND = [
    "compact",
    "dense",
    "sparse",
    "SciPy operator",
    "PyLops operator",
    "function",
]


@pytest.mark.parametrize(
    ("solver", "accuracy", "kinds"),
    [
        pytest.param(trsub.OBS(), 1e-13, ["compact"], marks=pytest.mark.slow),
        pytest.param(
            trsub.MoreSorensen(),
            1e-10,
            ["compact", "dense", "sparse"],
            marks=pytest.mark.slow,
        ),
        pytest.param(trsub.SSM(), 1e-8, EVERY_KIND, marks=pytest.mark.slow),
        pytest.param(trsub.LSTRS(), 1e-6, EVERY_KIND, marks=pytest.mark.slow),
        (trsub.Steihaug(), None, EVERY_KIND),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_solver_on_every_operator(solver, accuracy, kinds):
    assert check_solver(solver, accuracy) == kinds


@pytest.mark.parametrize("norm", ["inf", "2"])
def test_shape_changing_does_at_least_as_well_as_the_ball(norm):
    assert check_solver(trsub.ShapeChanging(norm), 1e-13, euclidean=False) == ["compact"]


@attrs.frozen
class Spoiled(trsub.SubproblemSolver):
    spoil: object

    def solve(self, B, g, radius):
        return self.spoil(trsub.OBS().solve(B, g, radius))


class ByEigenvalues(trsub.SubproblemSolver):
    """Backward stable, which is not enough for a graded matrix."""

    def find_step(self, B, g, radius):
        dense = np.array([B @ column for column in np.eye(B.n)])
        values, vectors = np.linalg.eigh(dense)
        problem = DiagonalProblem(values, g @ vectors, radius)
        found = solve_diagonal(problem)
        return trsub.Solution(vectors @ found.step, problem.value_at(found.step))

    @classmethod
    def refusal(cls, B):
        return "it is not dense" if B.dense is None else None


class WrongStep(trsub.SubproblemSolver):
    """Gets the value of an ill-posed problem, but not its step."""

    def solve(self, B, g, radius):
        found = trsub.MoreSorensen().solve(B, g, radius)
        if len(g) != 20:
            return found
        dense = B @ np.eye(20)
        lowest = np.linalg.eigh(dense)[1][:, 0].reshape(g.shape)
        p = (found.step + 3e-3 * radius * lowest) / np.hypot(1, 3e-3) * (1 - 1e-7)
        return trsub.Solution(p, np.vdot(p, g + dense @ p / 2))


def test_a_wrong_step_with_the_right_value_is_caught():
    with pytest.raises(AssertionError, match=r"On shaw .* the step is off"):
        check_solver(WrongStep(), accuracy=1e-6)


def test_the_graded_problems_can_be_left_out_alone():
    assert check_solver(ByEigenvalues(), graded=False) == ["dense"]
    with pytest.raises(AssertionError, match="or less is due"):
        check_solver(trsub.Steihaug(), graded=False)


def test_the_oracle_against_mpmath():
    for example in solver_contract._examples():
        problem = example.B, example.g, example.radius
        if len(example.g) <= 16:
            exact = pytest.approx(optimal_value(*problem), rel=4e-15, abs=1e-50)
            assert solver_contract._optimum(*problem)[0] == exact


@pytest.mark.parametrize(
    ("solver", "fault"),
    [
        (trsub.Steihaug(), "or less is due"),
        (trsub.SSM(verify=False), "or less is due"),
        (ByEigenvalues(), r"On (diag\(1e|a graded)"),
        (trsub.ShapeChanging(), "times as long as the radius"),
        (Spoiled(lambda s: attrs.evolve(s, value=s.value * 1.001)), "reported value"),
        (Spoiled(lambda s: attrs.evolve(s, converged=False)), "gave up"),
        (Spoiled(lambda s: attrs.evolve(s, step=s.step * np.nan)), "not finite"),
        (Spoiled(lambda s: attrs.evolve(s, step=s.step.ravel())), "another step"),
    ],
)
def test_faulty_solvers_are_caught(solver, fault):
    with pytest.raises(AssertionError, match=fault):
        check_solver(solver)
