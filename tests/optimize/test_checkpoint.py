import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

import trsub
from tests.optimize.functions import START, Recorded, rosenbrock

SETTINGS = {
    "default": {},
    "LSR1": {"model": trsub.LSR1, "memory": 3},
    "unscaled": {"scaling": None, "memory": 4},
    "sizes": {"scaling": np.linspace(1, 2, 12)},
    "Newton": {"hessp": rosen_hess_prod},
    "differences": {"fun": rosen, "jac": None, "x0": START[:2]},
    "noisy differences": {
        "fun": lambda x: 1e5 + rosen(x),
        "jac": None,
        "x0": START[:2],
        "gtol": 1e-4,
    },
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def minimize(**changes):
    return trsub.minimize(
        **{"fun": rosenbrock, "x0": START, "jac": True} | changes, history=True
    )


def assert_same_run(result, expected):
    for field in ("x", "fun", "jac", "nit", "nfev", "njev", "status", "radius"):
        assert np.array_equal(result[field], expected[field]), field
    for column, values in expected.history.items():
        assert np.array_equal(result.history[column], values), column
    if expected.model is not None:
        assert np.array_equal(result.model.todense(), expected.model.todense())


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_stopping_at_every_evaluation_changes_no_bit(settings, path):
    whole = minimize(**settings)
    assert whole.success
    for maxfev in range(3, whole.nfev + 10):
        result = minimize(**settings, checkpoint=path, maxfev=maxfev)
        if result.success:
            break
    assert_same_run(result, whole)


def test_a_resumed_run_with_long_vectors_changes_no_bit(path):
    x0 = np.linspace(-1.2, 0.8, 40_001)
    minimize(x0=x0, checkpoint=path, maxiter=13)
    resumed = minimize(x0=x0, checkpoint=path, maxiter=30)
    assert np.array_equal(resumed.x, minimize(x0=x0, maxiter=30).x)


def failing_at(call, failure):
    calls = []

    def function(x):
        calls.append(1)
        if len(calls) == call:
            failure()
        return rosenbrock(x)

    return function


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(
    ("failure", "error"),
    [(press_ctrl_c, KeyboardInterrupt), (lambda: 1 / 0, ZeroDivisionError)],
)
def test_an_interrupted_evaluation_loses_nothing(path, failure, error):
    with pytest.raises(error):
        minimize(fun=failing_at(30, failure), checkpoint=path)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    function, whole = Recorded(rosenbrock), minimize()
    assert_same_run(minimize(fun=function, checkpoint=path), whole)
    assert len(function.points) == whole.nfev - 29


def test_ctrl_c_in_the_middle_of_an_update_waits_for_its_end(path):
    class Interrupted(trsub.QuickRadius):
        def next_radius(self, trial):
            if next(countdown) == 0:
                press_ctrl_c()
            return super().next_radius(trial)

    countdown = iter(range(20, -1, -1))
    with pytest.raises(KeyboardInterrupt):
        minimize(radius_rule=Interrupted(), checkpoint=path)
    assert_same_run(minimize(checkpoint=path), minimize())


@pytest.mark.parametrize(("interval", "saved_steps"), [(0, 9), (1e6, 0)])
def test_the_interval_sets_what_a_crash_loses(path, interval, saved_steps):
    survivor = path.with_name("survivor.npz")

    def crash(intermediate_result):
        if intermediate_result.nit == 10:
            shutil.copy(path, survivor)

    whole = minimize(checkpoint=path, checkpoint_interval=interval, callback=crash)
    assert minimize(checkpoint=survivor, maxiter=0).nit == saved_steps
    assert_same_run(minimize(checkpoint=survivor), whole)


def test_a_finished_run_goes_on_only_for_a_tighter_gtol(path):
    first, function = minimize(checkpoint=path), Recorded(rosenbrock)
    assert_same_run(minimize(fun=function, checkpoint=path), first)
    assert not function.points
    assert_same_run(minimize(checkpoint=path, gtol=1e-10), minimize(gtol=1e-10))


def test_a_run_that_the_callback_stopped_resumes(path):
    def stop(x):
        raise StopIteration

    assert minimize(checkpoint=path, callback=stop).status == 99
    assert_same_run(minimize(checkpoint=path), minimize())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": START[:5]}, "another size"),
        ({"model": trsub.LSR1}, "model LBFGS, not LSR1"),
        ({"memory": 3}, "memory 10, not 3"),
        ({"scaling": None}, "scaling LearnedDiagonal, not none"),
        ({"hessp": rosen_hess_prod}, "model LBFGS, not Hessian"),
    ],
)
def test_a_file_from_another_run_is_refused_and_untouched(path, change, message):
    minimize(checkpoint=path, maxiter=5)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        minimize(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_other_files_are_refused_and_untouched(path):
    trsub.LSR1(12).save(path)
    for contents, message in [
        (path.read_bytes(), "saved operator"),
        (b"notes", "damaged"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(ValueError, match=message):
            minimize(checkpoint=path)
        assert path.read_bytes() == contents


def test_a_missing_folder_fails_before_any_evaluation(path):
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        minimize(fun=lambda x: 1 / 0, checkpoint=path / "deeper.npz")


def test_a_failed_start_is_not_saved(path):
    assert not minimize(fun=lambda x: (np.nan, x), checkpoint=path).success
    assert not os.listdir(path.parent)


def test_the_version_1_checkpoint_still_resumes(path):
    shutil.copy(Path(__file__).parents[1] / "data" / "run-v1.npz", path)
    saved = minimize(checkpoint=path, memory=3, maxiter=0)
    assert (saved.nit, saved.model.n_pairs) == (8, 3)
    assert saved.fun == pytest.approx(rosen(saved.x))
    result = minimize(checkpoint=path, memory=3)
    assert np.abs(rosen_der(result.x)).max() <= 1e-5
    assert np.array_equal(result.history.fun[:9], saved.history.fun)
