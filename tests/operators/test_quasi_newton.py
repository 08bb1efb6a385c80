import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import trsub
from tests.oracles import ORDINARY_FORMS, assert_close, bfgs, peak_bytes, recursion, sr1
from tests.problems import random_pairs

FORMULAS = {trsub.LSR1: sr1, trsub.LBFGS: bfgs}
RULES = [0.3, trsub.LatestGamma(), trsub.LargestGamma(), trsub.SafeGamma()]
each_model = pytest.mark.parametrize("model", FORMULAS)


def feed(B, S, Y):
    return [B.update(s, y) for s, y in zip(S.T, Y.T, strict=True)]


@each_model
@given(
    n=st.integers(1, 30),
    memory=st.integers(1, 6),
    count=st.integers(1, 25),
    rule=st.sampled_from(RULES),
    seed=st.integers(0, 99),
)
def test_b_is_the_textbook_recursion(model, n, memory, count, rule, seed):
    S, Y = random_pairs(np.random.default_rng(seed), (n, count))
    B = model(n, memory, rule)
    stored = feed(B, S, Y)
    assert_close(B.todense(), recursion(FORMULAS[model], B.gamma, *B.pairs()), 1e-8)
    last = np.flatnonzero(stored)[-1]
    assert_close(B @ S[:, last], Y[:, last], 1e-8)
    batch = model.from_pairs(S, Y, rule, memory)
    assert_close(batch.todense(), B.todense(), 1e-8)


@pytest.mark.slow
@each_model
def test_no_drift_after_thousands_of_updates(model, rng):
    S, Y = random_pairs(rng, (40, 4000))
    S += 3  # one direction outlives every pair
    Y += 9
    B = model(40, 5, gamma=0.5)
    assert all(feed(B, S, Y))
    assert_close(
        B.todense(), recursion(FORMULAS[model], 0.5, S[:, -5:], Y[:, -5:]), 1e-13
    )
    assert len(B.spectrum().values) == (5 if model is trsub.LSR1 else 10)


def test_a_pair_that_dropping_makes_ill_defined_is_left_out():
    S = np.array([[1.0, 0, 0], [1, 1, 0], [0, 0, 1]]).T
    Y = np.array([[3.0, 0, 0], [2, 0, 0], [0, 1, 4]]).T  # (y - s)'s = 0 in the second
    B = trsub.LSR1(3, memory=2, gamma=1.0)
    assert all(feed(B, S, Y))
    assert B.n_pairs == 2
    assert_close(B.pairs()[0], S[:, 2:])
    assert_close(B.todense(), sr1(np.eye(3), S[:, 2], Y[:, 2]))


def test_a_pair_that_a_new_gamma_makes_ill_defined_is_left_out():
    S, Y = np.eye(3)[:, :2], np.array([[2.0, 0, 1], [0, 1, 1]]).T
    B = trsub.LSR1(3, gamma=trsub.LatestGamma())
    assert all(feed(B, S, Y))
    assert B.gamma == pytest.approx(2.0)  # so (y - gamma*s)'s = 0 in the first
    assert_close(B.todense(), sr1(2 * np.eye(3), S[:, 1], Y[:, 1]))


@pytest.mark.parametrize("rule", [None, *RULES[1:]])
@pytest.mark.parametrize(
    ("s", "y"), [([-1, -1], [-5, -5]), ([2], [7]), ([1, 0], [5, 1e-7]), ([1], [1])]
)
def test_gamma_alone_may_satisfy_the_secant_equation(rule, s, y):
    B = trsub.LSR1(len(s), gamma=rule)
    assert B.update(s, y)
    assert_close(B @ s, y, 1e-7)


def test_negative_curvature_is_kept_by_default():
    B = trsub.LSR1(1)
    assert B.update([2], [-7])
    assert_close(B @ [2], [-7])


@each_model
def test_a_skipped_pair_changes_nothing(model, rng):
    S, Y = random_pairs(rng, (20, 3))
    B = model.from_pairs(S, Y)
    twin = B.copy()
    s, other = rng.standard_normal((2, 20))
    across = other - s * (s @ other) / (s @ s)
    assert not B.update(0 * s, other)
    assert not B.update(s, B @ s + across if model is trsub.LSR1 else -s)
    for bad, message in [(s * np.nan, "y contains"), (s[1:], "y has"), (s * 1j, "y is")]:
        with pytest.raises(ValueError, match=message):
            B.update(s, bad)
    assert B.update(s, 2 * s + across)
    assert twin.update(s, 2 * s + across)
    assert np.array_equal(B.todense(), twin.todense())


@each_model
@pytest.mark.parametrize("rule", [None, *RULES])
def test_degenerate_pairs_leave_b_usable(model, rule, rng):
    (s, other), B = rng.standard_normal((2, 6)), model(6, 3, rule)
    for pair in [(s, 0 * s), (s, s + other / 4), (s, s + other / 4), (other, 0 * s)]:
        B.update(*pair)
        assert trsub.certify(B, s, 1.0, trsub.solve(B, s, 1.0)).backward_error < 1e-14


def test_lbfgs_follows_curvature_that_decreases_by_many_orders_of_magnitude():
    B = trsub.LBFGS(1, 3)
    for curvature in [1e30, 1e10, 3.0, 1e-20, 2e-20, 3e-20, 4e-20]:
        assert B.update([1.0], [curvature])
    assert_close(B @ [1.0], [4e-20])


@each_model
@pytest.mark.parametrize("rule", RULES[1:])
@pytest.mark.parametrize("f_unit", [1e-60, 1e60])
@pytest.mark.parametrize("x_unit", [1e-60, 1e60])
def test_units_do_not_matter(model, rule, f_unit, x_unit, rng):
    S, Y = random_pairs(rng, (12, 14))
    Y[:, 11] *= -1
    plain, scaled = model(12, 4, rule), model(12, 4, rule)
    assert feed(plain, S, Y) == feed(scaled, S * x_unit, Y * (f_unit / x_unit))
    assert_close(scaled.todense() * (x_unit**2 / f_unit), plain.todense(), 1e-10)


def test_gamma_rules_give_their_formulas(rng):
    S, Y = random_pairs(rng, (200, 4))
    ratios = (Y * Y).sum(axis=0) / (S * Y).sum(axis=0)
    upper = np.triu(S.T @ Y)
    pencil = scipy.linalg.eigvalsh(Y.T @ Y, upper + np.triu(upper, 1).T)
    expected = [0.3, ratios[-1], ratios.max(), 1.1 * pencil[-1]]
    assert_close([trsub.LSR1.from_pairs(S, Y, rule).gamma for rule in RULES], expected)


def test_safe_gamma_keeps_lsr1_definite(rng):
    B, A = trsub.LSR1(8, 5, trsub.SafeGamma()), np.diag(np.linspace(-1, 6, 8))
    left_out = 0
    for s in rng.standard_normal((200, 8)):
        B.update(s, A @ s)
        assert np.linalg.eigvalsh(B.todense())[0] > 0
        left_out += B.n_pairs - B.pairs()[0].shape[1]
    assert left_out


def test_a_users_gamma_rule_sees_true_units():
    class StepLength(trsub.GammaRule):
        def choose(self, S, Y):
            return np.linalg.norm(S[:, -1]), 0

    assert trsub.LSR1.from_pairs([3e9, 4e9], [1, 0], StepLength()).gamma == 5e9


@pytest.mark.parametrize("value", [-2.0, 0.0])
def test_a_rule_must_give_lbfgs_a_positive_gamma(value):
    class Second(trsub.GammaRule):
        def choose(self, S, Y):
            return (value if S.shape[1] == 2 else 1.0), 0

    B = trsub.LBFGS.from_pairs([1, 0], [2, 1], Second(), memory=2)
    before = B.todense()
    with pytest.raises(ValueError, match="LBFGS needs a positive gamma"):
        B.update([0, 1], [1, 3])
    assert np.array_equal(B.todense(), before)
    assert trsub.LSR1.from_pairs(np.eye(2), [[2, 1], [1, 3]], Second()).gamma == value


@each_model
def test_reset_copy_and_pickle_continue_bit_for_bit(model, rng):
    S, Y = random_pairs(rng, (50, 30))
    B, new = model(50, 3), model(50, 3)
    feed(B, Y, S)
    B.reset()
    for operator in (B, new):
        feed(operator, S[:, :10], Y[:, :10])
    twins = [new, copy.copy(B), pickle.loads(pickle.dumps(B))]
    feed(B, S[:, 10:], Y[:, 10:])
    for operator in twins:
        assert not np.array_equal(operator.todense(), B.todense())
        feed(operator, S[:, 10:], Y[:, 10:])
        assert np.array_equal(operator.todense(), B.todense())


def test_a_spectrum_stays_valid_after_updates(rng):
    S, Y = random_pairs(rng, (50, 30))
    B = trsub.LSR1.from_pairs(S[:, :3], Y[:, :3])
    spectrum = B.spectrum()
    before = spectrum.from_eigenbasis([1, 2, 3])
    feed(B, S, Y)
    assert np.array_equal(spectrum.from_eigenbasis([1, 2, 3]), before)


@pytest.mark.parametrize("form", ORDINARY_FORMS.values(), ids=ORDINARY_FORMS)
def test_ordinary_input(form, rng):
    S, Y = rng.integers(-5, 6, (2, 9, 3)).astype(float)
    B = trsub.LSR1.from_pairs(form(S[:, :2]), form(Y[:, :2]), 0.5, memory=3)
    assert B.update(form(S[:, 2:]), form(Y[:, 2]))
    assert_close(B.todense(), recursion(sr1, 0.5, S, Y))


def test_a_memory_that_never_fills_takes_only_what_it_needs(rng):
    assert trsub.LBFGS(10**6, memory=10**6).update(np.ones(10**6), np.full(10**6, 2))
    S, Y = random_pairs(rng, (200, 80))
    B = trsub.LBFGS(200, 10**6, gamma=0.5)
    assert all(feed(B, S, Y))
    assert_close(B.todense(), recursion(bfgs, 0.5, S, Y))


def test_updates_hold_a_bounded_number_of_vectors(rng):
    n, B = 400_000, trsub.LBFGS(400_000, 4)
    S, Y = (np.asfortranarray(array) for array in random_pairs(rng, (n, 20)))

    def run():
        for s, y in zip(S.T, Y.T, strict=True):
            B.update(s, y)
            B.spectrum()

    assert 8 * 8 * n < peak_bytes(run) < 17 * 8 * n


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trsub.LSR1(0), "n is 0"),
        (lambda: trsub.LSR1(2.5), "n is 2.5"),
        (lambda: trsub.LSR1(3, memory=0), "memory is 0"),
        (lambda: trsub.LSR1(3, gamma=np.inf), "gamma is inf"),
        (lambda: trsub.LSR1(3, gamma="safe"), "gamma holds"),
        (lambda: trsub.LSR1(3, gamma=trsub.SafeGamma), "an instance"),
        (lambda: trsub.LBFGS(3, gamma=-1), "positive gamma"),
        (lambda: trsub.CompactQuasiNewton(3), "abstract"),
        (lambda: trsub.LSR1.from_pairs(np.ones((5, 99)), np.ones((5, 99))), "transposed"),
        (lambda: trsub.LSR1.from_pairs(np.ones((9, 2)), np.ones((2, 9))), "transposed"),
        (lambda: trsub.LSR1.from_pairs([np.nan, 1], [1, 1]), "S contains NaN"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
