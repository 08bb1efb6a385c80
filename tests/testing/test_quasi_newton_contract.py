import numpy as np
import pytest

import trsub
from tests.oracles import bfgs, sr1
from trsub.testing import check_quasi_newton, paper_experiment


class NoSecant(trsub.LBFGS):
    def correction(self, B, s, y, earlier):
        return super().correction(B, s, y, earlier) / 2


class Unsymmetric(trsub.LSR1):
    def correction(self, B, s, y, earlier):
        return np.outer(y - B @ s, s) / (s @ s)


class Unguarded(trsub.LBFGS):
    def admits(self, B, s, y):
        return True


class UsesCoordinates(trsub.LBFGS):
    def correction(self, B, s, y, earlier):
        return super().correction(B, s, y, earlier) + np.diag(s * s)


class RefusesAll(trsub.LBFGS):
    def admits(self, B, s, y):
        return False


@pytest.mark.parametrize(
    ("model", "formula", "fault"),
    [
        (NoSecant, None, "B @ s differs"),
        (Unsymmetric, None, "not symmetric"),
        (Unguarded, None, "blows up on y = 0"),
        (UsesCoordinates, None, "another B on dense"),
        (RefusesAll, None, "refuses every pair"),
        (trsub.LSR1, bfgs, "given formula"),
    ],
)
def test_faulty_types_are_caught(model, formula, fault):
    with pytest.raises(AssertionError, match=fault):
        check_quasi_newton(model, formula)


@pytest.mark.parametrize("seed", range(5))
def test_sound_types_pass(seed):
    assert check_quasi_newton(trsub.LSR1, sr1, seed=seed) is None
    assert check_quasi_newton(trsub.LBFGS, bfgs, seed=seed) is None
    assert check_quasi_newton(NoSecant, secant=False, seed=seed) is None


def test_experiments_are_seeded_and_named():
    assert np.array_equal(paper_experiment("5b").g, paper_experiment("5b").g)
    with pytest.raises(ValueError, match="pass one of 1, 2, 3a"):
        paper_experiment("6")
