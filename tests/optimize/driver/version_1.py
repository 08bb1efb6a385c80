"""The problem in the stored checkpoints of format version 1, and how they are checked."""

import numpy as np

import trsub
from tests.data import samples
from tests.optimize.functions import START, rosenbrock, stretched
from tests.oracles import assert_close

DATA = samples.unpacked()
W = np.logspace(0, 2, 12)
X0 = START / W
objective = stretched(rosenbrock, W)


def assert_goes_on(name, path, settings, rows=slice(None)):
    common = {"fun": objective, "x0": X0, "jac": True, "memory": 3, "history": True}
    settings = common | settings | {"checkpoint": path}
    saved = trsub.minimize(**settings, maxiter=0)
    with np.load(DATA / "run-v1-expected.npz") as expected:
        assert np.array_equal(saved.x, expected[f"{name}.x"][rows])
        assert [saved.nit, saved.nfev] == expected[f"{name}.counts"].tolist()
        if name != "newton":
            assert saved.model.n_pairs == 3
            assert_same_pairs(saved.model, *(expected[f"{name}.{k}"][rows] for k in "SY"))
    assert len(saved.history.fun) == saved.nit + 1
    trsub.minimize(**settings, maxiter=saved.nit + 5)  # this writes the newest version
    result = trsub.minimize(**settings)
    assert result.success
    assert np.array_equal(result.history.fun[: saved.nit + 1], saved.history.fun)


def assert_same_pairs(model, S, Y):
    """Compare the newest pairs that both use; each may be scaled as a whole."""
    own_S, own_Y = model.pairs()
    for j in range(-min(S.shape[1], own_S.shape[1]), 0):
        scale = S[0, j] / own_S[0, j]
        assert_close(own_S[:, j] * scale, S[:, j], 1e-8)
        assert_close(own_Y[:, j] * scale, Y[:, j], 1e-8)
