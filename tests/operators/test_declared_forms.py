"""Types that declare a compact form, and how often the recursion is run."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

import trsub
from tests.oracles import assert_close, backward_error, bfgs, recursion, sr1
from tests.subclasses import DeclaredBFGS, NoSecant


class DeclaredSR1(trsub.LSR1):
    def _compact_form_from_gram(self, gram):
        m, lower = len(gram.SS), np.tril(gram.SY, -1)
        middle = np.diag(gram.SY.diagonal()) + lower + lower.T - gram.SS
        return np.vstack([-np.eye(m), np.eye(m)]), middle


def counting(base, keeps_form):
    class Counting(base):
        corrections = 0

        def correction(self, B, s, y, earlier):
            Counting.corrections += 1
            return super().correction(B, s, y, earlier)

        if keeps_form:

            def _compact_form_from_gram(self, gram):
                return super()._compact_form_from_gram(gram)

    return Counting


def convex_pairs(n, m, seed=0):
    rng = np.random.default_rng(seed)
    S = rng.standard_normal((n, m))
    return S, S * rng.uniform(1, 5, (n, m))


@given(
    case=st.sampled_from([(DeclaredBFGS, bfgs), (DeclaredSR1, sr1)]),
    m=st.integers(1, 7),
    unit=st.sampled_from([1e-100, 1.0, 1e100]),
    seed=st.integers(0, 99),
)
def test_a_declared_form_gives_the_textbook_matrix(case, m, unit, seed):
    (kind, formula), (S, Y) = case, convex_pairs(12, m, seed)
    B = kind(12, memory=4, gamma=0.5 * unit)
    assert all(B.update(s, y * unit) for s, y in zip(S.T, Y.T, strict=True))
    assert_close(B.todense() / unit, recursion(formula, 0.5, S[:, -4:], Y[:, -4:]), 1e-10)


@pytest.mark.parametrize("kind", [trsub.LBFGS, DeclaredBFGS])
@pytest.mark.parametrize("distance", [0, 1e-12, 1e-6])
def test_dependent_pairs_cost_a_form_no_accuracy(kind, distance):
    S, Y = convex_pairs(9, 4)
    S[:, 2:], Y[:, 2:] = S[:, :2] + distance * S[:, 2:], Y[:, :2] + distance * Y[:, 2:]
    B, g = kind.from_pairs(S, Y, gamma=2.0), np.arange(9.0)
    expected = recursion(bfgs, 2.0, S, Y)
    assert_close(B.todense(), expected, 1e-12)
    assert backward_error(B.todense(), g, 0.5, trsub.solve(B, g, 0.5)) < 1e-13


def test_a_form_replaces_the_recursion():
    kind = counting(DeclaredBFGS, keeps_form=True)
    kind.from_pairs(*convex_pairs(30, 8), memory=4)
    assert kind.corrections == 0


def test_a_form_that_declines_leaves_the_pairs_to_the_recursion():
    S, Y = convex_pairs(9, 3)
    Y[:, 1] *= -1
    B = DeclaredBFGS.from_pairs(S, Y, gamma=2.0)
    assert_close(B.todense(), recursion(bfgs, 2.0, S[:, ::2], Y[:, ::2]))


def test_an_inherited_form_never_bypasses_an_override():
    S, Y = convex_pairs(9, 3)
    expected = recursion(lambda B, s, y: (B + bfgs(B, s, y)) / 2, 2.0, S, Y)
    assert_close(NoSecant.from_pairs(S, Y, gamma=2.0).todense(), expected)
    B = trsub.LBFGS(9)
    B.admits = lambda B, s, y: False
    assert not B.update(S[:, 0], Y[:, 0])


def test_the_recursion_runs_again_only_if_gamma_or_the_older_pairs_change():
    kind, (S, Y) = counting(trsub.LBFGS, keeps_form=False), convex_pairs(30, 12)
    for gamma, expected in ((2.0, [1] * 5 + [5] * 7), (None, [1, 2, 3, 4] + [5] * 8)):
        B, calls = kind(30, memory=5, gamma=gamma), []
        for s, y in zip(S.T, Y.T, strict=True):
            kind.corrections = 0
            B.update(s, y)
            trsub.solve(B, y, 0.1)
            calls.append(kind.corrections)
        assert calls == expected


def test_minimize_runs_the_recursion_once_for_each_pair():
    kind = counting(trsub.LBFGS, keeps_form=False)
    result = trsub.minimize(
        rosen, np.zeros(30), jac=rosen_der, model=kind, memory=5, scaling=None, maxfev=60
    )
    assert 4 * result.nfev < kind.corrections <= 5.5 * result.nfev


def test_minimize_takes_the_same_first_steps_with_a_users_form():
    ends = [
        trsub.minimize(rosen, np.zeros(30), jac=rosen_der, model=kind, maxfev=15).x
        for kind in (trsub.LBFGS, DeclaredBFGS)
    ]
    assert_close(*ends, 1e-8)


@pytest.mark.parametrize("form", [1.0, (np.eye(3), np.eye(3)), (np.eye(2), np.eye(1))])
def test_a_form_of_the_wrong_shape_is_refused(form):
    class Wrong(trsub.LBFGS):
        def _compact_form_from_gram(self, gram):
            return form

    B = Wrong(3)
    with pytest.raises(ValueError, match=r"Wrong._compact_form_from_gram must return"):
        B.update([1, 0, 0], [2, 1, 0])
    assert B.n_pairs == 0
