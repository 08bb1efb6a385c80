"""The classes that users subclass leave every other plain name to the subclass."""

import numpy as np
import pytest
from scipy.optimize import HessianUpdateStrategy, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator

import trsub
from trsub.solvers.obs import CaseHandler

_OPERATOR = (
    "apply_columns clinear comm copy dims dimsd eigs explicit forceflat gamma inverse "
    "save solve spectrum todense diagonal factors trace "
)
_QUASI_NEWTON = _OPERATOR + (
    "admits correction default_gamma descent_gamma from_pairs gamma_rule memory n_pairs "
    "needs_positive_gamma pairs reset update"
)
_SOLVER = "array_api distributed find_step refusal solve "

#: A name that is added here may be one that a user's subclass already has.
RELEASED = [
    (trsub.CompactMatrix(1.0, [1.0], 1.0), _OPERATOR),
    (trsub.CompactQuasiNewton, _QUASI_NEWTON),
    (trsub.LBFGS(2), _QUASI_NEWTON),
    (trsub.LSR1(2), _QUASI_NEWTON),
    (trsub.GammaRule, "choose complement_gamma"),
    (trsub.SubproblemSolver, _SOLVER),
    (trsub.OBS(), _SOLVER + "handlers"),
    (CaseHandler, "applies solve"),
    (trsub.RadiusRule, "next_radius"),
    (trsub.Scaling, "interval power sums threshold update"),
    (trsub.HessianUpdate(), "operator"),
    (
        trsub.TrustRegion([1.0]),
        "ask fun gtol jac nit optimality radius result status tell x",
    ),
]


@pytest.mark.parametrize(("thing", "names"), RELEASED, ids=lambda given: str(given)[:24])
def test_no_new_name_without_an_underscore(thing, names):
    is_strategy = isinstance(thing, HessianUpdateStrategy)
    scipys = {*dir(HessianUpdateStrategy if is_strategy else LinearOperator)}
    scipys |= {"dtype", "ndim", "shape"}
    own = {name for name in dir(thing) if not name.startswith("_")}
    assert own - scipys == set(names.split())


class Ranked(trsub.LBFGS):
    """It worked in release 0.1, and uses names that 0.2 took."""

    recursion = "two-loop"

    def __init__(self, n, memory=10, gamma=None):
        super().__init__(n, memory, gamma)
        self.ranks, self.space_for = [], memory

    def stored_pairs(self):
        return self.n_pairs

    def replace_pairs(self):
        raise NotImplementedError


def test_a_subclass_with_names_of_its_own(tmp_path):
    S, Y = np.eye(3)[:, :2], np.diag([2.0, 3, 4])[:, :2]
    B, plain = Ranked.from_pairs(S, Y), trsub.LBFGS.from_pairs(S, Y)
    B.save(tmp_path / "B.npz")
    wanted = trsub.solve(plain, np.ones(3), 0.1).step
    for each in (B, B.copy(), trsub.load(tmp_path / "B.npz", model=Ranked(3))):
        assert (each.ranks, each.stored_pairs()) == ([], 2)
        assert np.array_equal(trsub.solve(each, np.ones(3), 0.1).step, wanted)
    result = trsub.minimize(rosen, np.zeros(3), jac=rosen_der, model=B)
    assert result.success
    assert result.model.stored_pairs() == 2


class Logging:
    def trace(self):
        return "a log"


class Traced(trsub.LBFGS, Logging):
    """It worked in release 0.3, and uses names that later became methods."""

    def __init__(self, n, memory=10, gamma=None):
        super().__init__(n, memory, gamma)
        self.diagonal = True

    def factors(self):
        raise NotImplementedError


def test_a_subclass_keeps_the_names_of_the_spectral_interface(tmp_path):
    S, Y = np.eye(3)[:, :2], np.diag([2.0, 3, 4])[:, :2]
    B, plain = Traced.from_pairs(S, Y), trsub.LBFGS.from_pairs(S, Y)
    B.save(tmp_path / "B.npz")
    for each in (B, B.copy(), trsub.load(tmp_path / "B.npz", model=Traced)):
        assert (each.diagonal, each.trace()) == (True, "a log")
        assert (2 * each + each).trace() == pytest.approx(3 * plain.trace())
        assert np.allclose(each.inverse().diagonal(), 1 / plain.diagonal())
        assert np.allclose(each.spectrum().function(np.sqrt).trace(), 2**0.5 + 2 * 3**0.5)
    result = trsub.minimize(rosen, np.zeros(3), jac=rosen_der, model=B)
    assert result.success
    assert result.model.trace() == "a log"
