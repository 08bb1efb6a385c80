import attrs
import numpy as np
import pytest

import trsub
from trsub.testing import check_solver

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
        (trsub.OBS(), 1e-13, ["compact"]),
        (trsub.MoreSorensen(), 1e-10, ["compact", "dense"]),
        (trsub.SSM(), 1e-8, EVERY_KIND),
        (trsub.LSTRS(), 1e-6, EVERY_KIND),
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


@pytest.mark.parametrize(
    ("solver", "fault"),
    [
        (trsub.Steihaug(), "or less is due"),
        (trsub.SSM(verify=False), "or less is due"),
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
