"""Users' functions whose annotations name what is imported only for type checking."""

import sys

import pytest
from scipy.optimize import rosen

import trsub
import trsub.scipy

pytestmark = pytest.mark.skipif(
    sys.version_info < (3, 14), reason="earlier Pythons evaluate annotations at once"
)


@pytest.mark.parametrize("minimize", [trsub.minimize, trsub.scipy.lbfgsb])
def test_a_callback(minimize):
    seen = []

    def callback(intermediate_result: NotImported):  # noqa: F821
        seen.append(intermediate_result.fun)

    assert minimize(rosen, [0, 0], callback=callback, maxiter=3).fun == seen[-1]


def test_a_factory():
    def factory(n, memory: NotImported):  # noqa: F821
        return trsub.LBFGS(n, memory)

    assert trsub.minimize(rosen, [0, 0], model=factory, memory=3).model.memory == 3


def test_a_solver():
    class Solver(trsub.Steihaug):
        def solve(self, B: NotImported, g, radius):  # noqa: F821
            return super().solve(B, g, radius)

    assert Solver().solve([[2.0]], [1.0], 1.0).step == pytest.approx([-0.5])
