"""A rule's second gamma, against the dense recursion and a dense projector."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import trsub
from tests import oracles


class Scaled(trsub.LatestGamma):
    factor = 3.0

    def complement_gamma(self, S, Y, gamma):
        return self.factor * gamma


def scaled(factor):
    return type("Scaled", (Scaled,), {"factor": factor})()


def dense(B, complement):
    S, Y = B.pairs()
    formula = oracles.bfgs if isinstance(B, trsub.LBFGS) else oracles.sr1
    A = oracles.recursion(formula, B.gamma, S, Y)
    W = np.hstack([S, Y])
    outside = scipy.linalg.null_space((W / np.linalg.norm(W, axis=0)).T, rcond=1e-9)
    return A + (complement - B.gamma) * outside @ outside.T


def updated(kind, rule, n=14, count=12, rank=14, seed=0, x_unit=1.0, f_unit=1.0):
    """Return B after pairs that lie in a subspace of dimension `rank`."""
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.standard_normal((n, rank)))[0]
    B = kind(n, memory=3, gamma=rule)
    for c in rng.standard_normal((count, rank)):
        B.update(Q @ c * x_unit, Q @ (c * rng.uniform(1, 6, rank)) * (f_unit / x_unit))
    return B


def assert_close(actual, expected, tolerance=1e-8):
    oracles.assert_close(actual, expected, tolerance)


@pytest.mark.parametrize("kind", [trsub.LBFGS, trsub.LSR1])
@settings(max_examples=40)
@given(
    seed=st.integers(0, 200),
    count=st.integers(1, 14),
    rank=st.sampled_from([2, 4, 14]),
    factor=st.sampled_from([0.1, 3.0]),
    exponents=st.tuples(st.integers(-40, 40), st.integers(-40, 40)),
)
def test_products_solves_and_spectrum(kind, seed, count, rank, factor, exponents):
    units = 10.0 ** np.array(exponents)
    B = updated(kind, scaled(factor), 14, count, rank, seed, *units)
    plain = updated(kind, trsub.LatestGamma(), 14, count, rank, seed, *units)
    assert B.gamma == plain.gamma
    assert B.spectrum().gamma == factor * B.gamma
    A, v = dense(B, factor * B.gamma), np.cos(np.arange(14.0))
    assert_close(B.todense(), A)
    assert_close(B @ v, A @ v)
    shift = 2 * np.linalg.norm(A, 2)
    assert_close(B.solve(v, shift), np.linalg.solve(A + shift * np.eye(14), v))
    ends = np.array([B.spectrum().min, B.spectrum().max])
    assert_close(ends, np.linalg.eigvalsh(A)[[0, -1]])


@pytest.mark.parametrize("factor", [-2.0, 3.0])
@pytest.mark.parametrize("norm", [None, np.linspace(1, 3, 14)], ids=["ball", "weights"])
@pytest.mark.parametrize(
    "solver", [None, trsub.MoreSorensen(), trsub.SSM(), trsub.LSTRS()], ids=str
)
def test_global_solvers(solver, norm, factor):
    B, g = updated(trsub.LSR1, scaled(factor)), np.cos(np.arange(14.0))
    expected = trsub.solve(dense(B, factor * B.gamma), g, 0.5, norm=norm)
    assert_close(trsub.solve(B, g, 0.5, solver, norm=norm).step, expected.step, 1e-4)


@pytest.mark.parametrize("solver", [trsub.Steihaug(), trsub.ShapeChanging()], ids=str)
def test_other_solvers_outside_the_span(solver):
    B = trsub.LBFGS.from_pairs([1, 0, 0], [2, 1, 0], gamma=Scaled())
    assert_close(solver.solve(B, [0, 0, 7.5], 9.0).step, np.array([0, 0, -1.0]))


def test_the_hook_gets_the_pairs_in_use():
    class NewestTwo(trsub.GammaRule):
        def choose(self, S, Y):
            return 2.0, max(S.shape[1] - 2, 0)

        def complement_gamma(self, S, Y, gamma):
            return gamma + (S * Y).sum()

    B = updated(trsub.LBFGS, NewestTwo(), x_unit=3.0)
    S, Y = B.pairs()
    assert (B.n_pairs, S.shape[1]) == (3, 2)
    assert_close(B.todense(), dense(B, 2 + (S * Y).sum()))


def test_saved_and_pickled_operators_go_on_alike(tmp_path):
    B = updated(trsub.LSR1, Scaled())
    B.save(tmp_path / "B.npz")
    loaded = trsub.load(tmp_path / "B.npz", gamma=Scaled())
    s, y = np.cos(np.arange(14.0)), np.cos(np.arange(14.0)) * np.arange(1, 15)
    for other in (loaded, pickle.loads(pickle.dumps(B))):
        reference = B.copy()
        assert other.gamma == B.gamma
        assert np.array_equal(other.todense(), B.todense())
        assert other.update(s, y)
        assert reference.update(s, y)
        assert_close(other.todense(), reference.todense())


@pytest.mark.parametrize("factor", [np.nan, np.inf, 0.0, -1.0])
def test_a_bad_value_leaves_B_unchanged(factor):
    B = updated(trsub.LBFGS, scaled(3.0))
    before, type(B.gamma_rule).factor = B.todense(), factor
    with pytest.raises(ValueError, match="complement_gamma"):
        B.update(np.ones(14), np.arange(1.0, 15))
    assert np.array_equal(B.todense(), before)


@pytest.mark.parametrize("value", [5.0, None, property(lambda self: 1 / 0), float])
def test_an_attribute_of_that_name_is_not_the_hook(value):
    rule = type("Old", (trsub.LatestGamma,), {"complement_gamma": value})()
    expected = updated(trsub.LBFGS, None).todense()
    assert np.array_equal(updated(trsub.LBFGS, rule).todense(), expected)
