"""Checkpoints of earlier releases, against what those releases reported for them."""

import json
import shutil

import numpy as np
import pytest
from scipy.optimize import rosen_hess_prod

import trsub
from tests.optimize.driver.version_1 import DATA, X0, W, assert_goes_on, objective
from tests.optimize.functions import Recorded
from tests.oracles import assert_close

VERSION_1 = {
    "lbfgs-learned": {},
    "lbfgs-fixed": {"scaling": 1 / W},
    "lsr1-learned": {"model": trsub.LSR1},
    "lsr1-fixed": {"model": trsub.LSR1, "scaling": 1 / W},
    "newton": {"hessp": lambda x, v: W * rosen_hess_prod(x * W, W * v), "scaling": 1 / W},
    "differences": {"fun": lambda x: objective(x)[0], "jac": None},
}


@pytest.mark.parametrize("name", VERSION_1)
def test_a_version_1_run_goes_on_with_its_pairs_counts_and_history(name, tmp_path):
    path = shutil.copy(DATA / f"run-v1-{name}.npz", tmp_path)
    assert_goes_on(name, path, VERSION_1[name])


def test_a_version_1_run_takes_the_step_of_its_own_model(tmp_path):
    path = shutil.copy(DATA / "run-v1-lbfgs-learned.npz", tmp_path)
    with np.load(path) as file:
        Q, sizes, x, g = (
            file["transform"] @ file["rows"],
            file["sizes"],
            file["x"],
            file["g"],
        )
        gamma = json.loads(str(file["header"]))["model"]["operator"]["gamma"]
        B = gamma * np.eye(12) + Q.T @ file["core"] @ Q
    function = Recorded(objective)
    trsub.minimize(function, X0, jac=True, memory=3, checkpoint=path, maxiter=35)
    step, newton = function.points[1] - x, -sizes * np.linalg.solve(B, sizes * g)
    assert_close(step / step[0], newton / newton[0], 1e-7)


@pytest.mark.parametrize("maxcor", [2, 5])
def test_a_version_1_run_resumes_with_the_maxcor_that_it_ignored(maxcor, tmp_path):
    path = shutil.copy(DATA / "run-v1-lbfgs-learned.npz", tmp_path)
    settings = {"jac": True, "maxcor": maxcor, "checkpoint": path}
    saved = trsub.minimize(objective, X0, **settings, maxiter=0)
    assert saved.nit > 0
    trsub.minimize(objective, X0, **settings, maxiter=saved.nit + 5)
    result = trsub.minimize(objective, X0, **settings)
    assert (result.success, result.model.memory) == (True, maxcor)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"memory": 5}, "memory 3"),
        ({"scaling": 2 / W}, "other sizes"),
        ({"bounds": [(-9, 9)]}, "bounds False"),
        ({"storage": "float32"}, "storage float64"),
    ],
)
def test_a_version_1_run_refuses_other_settings(change, message, tmp_path):
    path = shutil.copy(DATA / "run-v1-lbfgs-fixed.npz", tmp_path)
    settings = {"jac": True, "memory": 3, "scaling": 1 / W, "checkpoint": path} | change
    with pytest.raises(ValueError, match=message):
        trsub.minimize(objective, X0, **settings)
