"""What the optimizer and the adapters ask of an operator."""

import json
from functools import partial

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

import trsub
import trsub.testing
from tests.oracles import assert_close, bfgs, recursion
from tests.subclasses import ScaledCorrection
from trsub.operators.archive import resume_settings
from trsub.operators.compact import operator_from_core
from trsub.operators.models import operator_from_model
from trsub.operators.quasi_newton import replace_pairs, stored_pairs
from trsub.space import Ranks


@attrs.frozen
class Slotted(trsub.GammaRule):
    value: float | None

    def choose(self, S, Y):
        return self.value, 0


@pytest.mark.parametrize(
    ("model", "memory", "expected"),
    [
        (ScaledCorrection, None, (7, 1.0)),
        (ScaledCorrection, 3, (3, 1.0)),
        (ScaledCorrection(5, 4, phi=0.5), None, (4, 0.5)),
        (ScaledCorrection(5, 4, phi=0.5), 4, (4, 0.5)),
        (partial(ScaledCorrection, phi=0.5), None, (7, 0.5)),
        (partial(ScaledCorrection, phi=0.5), 3, (3, 0.5)),
        (partial(ScaledCorrection, memory=4, gamma=2.0), None, (4, 1.0)),
        (lambda n: ScaledCorrection(n, 4), None, (4, 1.0)),
        (lambda n, memory, gamma: ScaledCorrection(n, memory, gamma), None, (7, 1.0)),
        (lambda n, **rest: ScaledCorrection(n, phi=0.5, **rest), 3, (3, 0.5)),
    ],
)
def test_every_form_of_model(model, memory, expected):
    B = operator_from_model(model, memory, 5, Ranks(), default_memory=7)
    assert (B.memory, B.phi) == expected
    assert B is not model


@pytest.mark.parametrize(
    "model",
    [
        ScaledCorrection(5, 3, 2.0),
        partial(ScaledCorrection, memory=3, gamma=2),
        lambda n: ScaledCorrection(n, 3, 2),
    ],
)
def test_settings_that_contradict_the_model(model):
    with pytest.raises(ValueError, match=r"memory is 9, but .* memory of 3"):
        operator_from_model(model, 9, 5, Ranks())
    with pytest.raises(ValueError, match="leave gamma out"):
        operator_from_model(model, None, 5, Ranks(), gamma=1.0)
    assert operator_from_model(model, 3, 5, Ranks(), gamma=2.0).gamma == 2


@pytest.mark.parametrize(
    "model", ["LBFGS", int, np.eye, trsub.CompactMatrix(1, np.ones(5), 1)]
)
def test_what_is_no_model(model):
    with pytest.raises(TypeError, match=r"(?s)model .* CompactQuasiNewton"):
        operator_from_model(model, None, 5, Ranks())


@given(
    n=st.sampled_from([1, 3, 30]),
    m=st.integers(0, 4),
    seed=st.integers(0, 99),
)
def test_replaced_pairs_give_the_textbook_recursion(n, m, seed):
    rng = np.random.default_rng(seed)
    S = rng.standard_normal((m, n)).astype(np.float32)
    Y = S * rng.uniform(1, 5, (m, n)).astype(np.float32)
    B = trsub.LBFGS.from_pairs(np.ones(n), np.ones(n), Slotted(None), memory=4)
    replace_pairs(B, S, Y, 3.0)
    S, Y = S.astype(float), Y.astype(float)
    assert_close(B.todense(), recursion(bfgs, 3.0 if m else 1.0, S.T, Y.T), 1e-10)
    np.testing.assert_allclose(stored_pairs(B), (S, Y), atol=1e-13)
    for s in rng.standard_normal((12, n)):
        assert B.update(s, 2 * s)
        assert_close(B @ s, 2 * s, 1e-10)


def test_a_small_operator():
    B = operator_from_core(2.0, np.array([[0.0, 3], [3, 0]]))
    assert_close(B.todense(), [[2, 3], [3, 2]])
    assert B.spectrum().min == pytest.approx(-1)


def test_identity_covers_the_settings_of_a_users_classes():
    def described(phi, value):
        return json.loads(
            json.dumps(resume_settings(ScaledCorrection(3, 2, Slotted(value), phi=phi)))
        )

    assert described(0.2, np.nan) == described(np.float64(0.2), np.nan)
    assert described(0.2, 1.0) != described(0.9, 1.0)
    assert described(0.2, 1.0) != described(0.2, 2.0)
    assert described(0.2, 1.0)["attributes"] == {"phi": 0.2}


def test_the_former_default_memory_beside_an_instance_only_warns():
    def solved(**settings):
        model = trsub.LBFGS(2, memory=3)
        return trsub.minimize(rosen, [0, 0], jac=rosen_der, model=model, **settings)

    with pytest.warns(UserWarning, match="own memory of 3") as caught:
        result = solved(memory=10)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.model.memory == 3
    assert np.array_equal(result.x, solved().x)
    with pytest.warns(UserWarning, match="own memory of 3"):
        trsub.TrustRegion([0, 0], model=trsub.LBFGS(2, 3), memory=10)
    with pytest.warns(UserWarning, match="own memory of 3") as caught:
        trsub.HessianUpdate(trsub.LBFGS(2, 3), 10).initialize(2, "hess")
    assert len(caught) == 1


class OrenLuenberger(trsub.LBFGS):
    """Scales all of B before each update."""

    def correction(self, B, s, y, earlier):
        scaled = (s @ y) / (s @ B @ s) * B
        return scaled - B + super().correction(scaled, s, y, earlier)


def test_a_correction_outside_the_span_of_the_pairs_is_refused(rng):
    B, (s, v) = OrenLuenberger(9), rng.uniform(1, 2, (2, 9))
    with pytest.raises(ValueError, match=r"OrenLuenberger.correction .* GammaRule"):
        B.update(s, v * s)
    assert B.n_pairs == 0
    assert np.array_equal(B @ v, v)
    with pytest.raises(ValueError, match="outside the span"):
        trsub.minimize(rosen, s, jac=rosen_der, model=OrenLuenberger)
    with pytest.raises(AssertionError, match="outside the span"):
        trsub.testing.check_quasi_newton(OrenLuenberger)
