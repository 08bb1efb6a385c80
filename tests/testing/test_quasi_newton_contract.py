from functools import partial

import numpy as np
import pytest

import trsub
from tests.oracles import assert_close, bfgs, recursion, sr1
from tests.subclasses import NoSecant, ScaledCorrection
from trsub.testing import check_quasi_newton, paper_experiment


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


@pytest.mark.parametrize(
    "form",
    [
        lambda phi: ScaledCorrection(10**6, phi=phi),
        lambda phi: partial(ScaledCorrection, phi=phi),
        lambda phi: partial(ScaledCorrection, memory=2, gamma=3.0, phi=phi),
        lambda phi: lambda n, memory, gamma: ScaledCorrection(n, memory, gamma, phi=phi),
    ],
)
def test_a_type_with_a_parameter_in_each_form(form):
    check_quasi_newton(form(1.0), bfgs)
    with pytest.raises(AssertionError, match="B @ s differs"):
        check_quasi_newton(form(0.5))


def test_hooks_may_trust_that_steps_have_length_one():
    class PSB(trsub.CompactQuasiNewton):
        def admits(self, B, s, y):
            assert s @ s == pytest.approx(1, abs=1e-14)
            return True

        def correction(self, B, s, y, earlier):
            r = y - B @ s
            return np.outer(r, s) + np.outer(s, r) - (r @ s) * np.outer(s, s)

    def psb(B, s, y):
        r, ss = y - B @ s, s @ s
        return B + (np.outer(r, s) + np.outer(s, r) - (r @ s) * np.outer(s, s) / ss) / ss

    check_quasi_newton(PSB, psb)
    S, Y = np.random.default_rng(0).standard_normal((2, 9, 4))
    assert_close(PSB.from_pairs(S, Y, 2.0).todense(), recursion(psb, 2.0, S, Y))


def _admitting(test):
    return type("Cautious", (trsub.LBFGS,), {"admits": lambda self, B, s, y: test(s, y)})


@pytest.mark.parametrize("power", [1, 2.5, 3])
def test_a_power_of_the_steps_length_is_reported(power):
    kind = _admitting(lambda s, y: s @ y > 1e-6 * np.linalg.norm(s) ** power)
    with pytest.raises(AssertionError, match=f"length to the power {power}, but"):
        check_quasi_newton(kind)


@pytest.mark.parametrize(
    "test",
    [
        lambda s, y: s @ y > 1e-8,
        lambda s, y: s @ y > 1e-8 * (s @ s),
        lambda s, y: s @ y > 1e-8 * np.linalg.norm(y),
        lambda s, y: s @ y > 1e-8 * np.linalg.norm(y) > 1e-20,
    ],
)
def test_hooks_that_rely_on_their_scaled_arguments_pass(test):
    assert check_quasi_newton(_admitting(test)) is None


def test_a_type_whose_rule_has_a_complement_gamma_passes():
    class Doubled(trsub.LatestGamma):
        def complement_gamma(self, S, Y, gamma):
            return 2 * gamma

    kind = type("Dense", (trsub.LSR1,), {"default_gamma": Doubled()})
    assert check_quasi_newton(kind) is None
