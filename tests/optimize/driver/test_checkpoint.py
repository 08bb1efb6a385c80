import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning, rosen, rosen_der, rosen_hess_prod

import trsub
from tests.data import samples
from tests.optimize.functions import (
    START,
    Recorded,
    distant_gaussian_value,
    l1_distance,
    noisy_quadratic,
    rastrigin32,
    rosenbrock,
    rosenbrock_plus,
)


def reproducibly_noisy_quadratic(x):
    return noisy_quadratic(np.random.default_rng(x.view(np.uint32)))(x)


kinked = l1_distance(0.1, offset=1)

SETTINGS = {
    "default": {},
    "LSR1": {"model": trsub.LSR1, "memory": 3},
    "unscaled": {"scaling": None, "memory": 4},
    "sizes": {"scaling": np.linspace(1, 2, 12)},
    "Newton": {"hessp": rosen_hess_prod},
    "float32": {"storage": "float32", "x0": START[:4]},
    "bounds": {"bounds": trsub.Box(-0.5, np.linspace(0.3, 2, 12))},
    "preconditioner": {"preconditioner": np.eye(4) + 0.3, "x0": START[:4]},
    "both": {"preconditioner": np.eye(12) + 0.3, "bounds": [(-0.5, 0.8)]},
    "differences": {"fun": rosen, "jac": None, "x0": START[:2]},
    "noisy differences": {
        "fun": lambda x: 1e5 + rosen(x),
        "jac": None,
        "x0": START[:2],
        "gtol": 1e-4,
    },
    "tuned differences": {
        "fun": distant_gaussian_value,
        "jac": None,
        "x0": [1.5e9],
    },
    "probes": {"fun": rastrigin32, "x0": [1.1, 2.1]},
    "noise": {"fun": reproducibly_noisy_quadratic, "x0": np.ones(20)},
    "kink": {"fun": kinked, "x0": [1, -2]},
    "kink by differences": {"fun": lambda x: kinked(x)[0], "jac": None, "x0": [1, -2]},
    "ftol": {"ftol": 1e-2},
    "saddle": {
        "fun": lambda x: (np.cos(50 * x).sum(), -50 * np.sin(50 * x)),
        "hess": lambda x: np.diag(-2500 * np.cos(50 * x)),
        "x0": [0, 0],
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
    for field in ("x", "fun", "jac", "nit", "nfev", "njev", "nhev", "status", "radius"):
        assert np.array_equal(result[field], expected[field]), field
    for column, values in expected.history.items():
        assert np.array_equal(result.history[column], values), column
    if expected.model is not None:
        assert np.array_equal(result.model.todense(), expected.model.todense())


@pytest.mark.slow
@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_stopping_at_every_evaluation_changes_no_bit(settings, path):
    whole = minimize(**settings)
    assert whole.success
    for maxfev in range(3, whole.nfev + 10):
        result = minimize(**settings, checkpoint=path, maxfev=maxfev)
        if result.success:
            break
    assert_same_run(result, whole)


@pytest.mark.parametrize(
    "settings", [{}, {"bounds": [(-1, 0.5)], "storage": "float32"}], ids=str
)
def test_a_resumed_run_with_long_vectors_changes_no_bit(path, settings):
    settings = settings | {"x0": np.linspace(-1.2, 0.8, 40_001)}
    minimize(**settings, checkpoint=path, maxiter=13)
    resumed = minimize(**settings, checkpoint=path, maxiter=30)
    assert np.array_equal(resumed.x, minimize(**settings, maxiter=30).x)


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
    assert len(function.points) == whole.nfev - 29 + 1  # one checks the file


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


@pytest.mark.parametrize("gtol", [None, 1e-5])
def test_a_finished_run_goes_on_only_for_a_tighter_gtol(path, gtol):
    first, function = minimize(checkpoint=path, gtol=gtol), Recorded(rosenbrock)
    assert_same_run(minimize(fun=function, checkpoint=path, gtol=gtol), first)
    assert np.array_equal(function.points, [first.x])
    resumed = minimize(checkpoint=path, gtol=1e-12)
    assert (resumed.success, resumed.optimality <= 1e-12) == (True, True)
    assert resumed.nit > first.nit
    if gtol:
        assert_same_run(resumed, minimize(gtol=1e-12))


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
        ({"memory": 3}, r"memory \d+, not 3"),
        ({"scaling": None}, "scaling LearnedDiagonal, not none"),
        ({"hessp": rosen_hess_prod}, "model LBFGS, not Hessian"),
        ({"storage": "float32"}, "storage float64, not float32"),
        ({"bounds": [(-5, 5)]}, "bounds False, not True"),
        ({"preconditioner": np.eye(12)}, "preconditioner False, not True"),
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


class Broyden(trsub.LBFGS):
    def __init__(self, n, memory=10, gamma=None, phi=0.0):
        super().__init__(n, memory, gamma)
        self.phi = phi


@pytest.mark.parametrize(
    ("name", "saved", "given", "message"),
    [
        ("model", Broyden(12, phi=0.2), Broyden(12, phi=0.9), "'phi': 0.2}, not"),
        ("scaling", np.linspace(1, 2, 12), np.ones(12), "other sizes for scaling"),
        ("bounds", [(-2, 2)], [(-2, 3)], "other upper bounds"),
        ("bounds", [(-2, 2)], [(None, 2)], "other lower bounds"),
    ],
)
def test_other_values_of_a_setting_are_refused(path, name, saved, given, message):
    minimize(checkpoint=path, maxiter=5, **{name: saved})
    with pytest.raises(ValueError, match=message):
        minimize(checkpoint=path, **{name: given})
    assert minimize(checkpoint=path, **{name: saved}).success


def nan_after(calls):
    countdown = itertools.count()
    return lambda x: rosenbrock(x) if next(countdown) < calls else (np.nan, x)


@pytest.mark.parametrize(
    ("broken", "status"),
    [
        (lambda: nan_after(20), trsub.Status.NOT_FINITE_NEARBY),
        (lambda: lambda x: (rosen(x), -rosen_der(x)), trsub.Status.WRONG_GRADIENT),
    ],
)
def test_a_run_that_failed_resumes_once_the_function_is_corrected(path, broken, status):
    failed = minimize(fun=broken(), checkpoint=path)
    assert failed.status == status
    result = minimize(checkpoint=path)
    assert result.success
    assert np.array_equal(result.history.fun[: failed.nit + 1], failed.history.fun)


def test_a_function_that_is_still_broken_does_not_corrupt_the_file(path):
    minimize(checkpoint=path, maxiter=5)
    result = minimize(fun=nan_after(0), checkpoint=path)
    assert result.status == trsub.Status.NOT_FINITE_AT_START
    assert_same_run(minimize(checkpoint=path), minimize())


@pytest.mark.parametrize("maxiter", [5, 999])
@pytest.mark.parametrize(
    "other",
    [
        lambda x: rosenbrock(x - 0.5),
        rosenbrock_plus(1),
        lambda x: (rosen(x) + 1e-3 * x @ x, rosen_der(x) + 2e-3 * x),
    ],
)
def test_a_file_from_another_objective_is_noticed(path, other, maxiter):
    saved, function = minimize(checkpoint=path, maxiter=maxiter), Recorded(other)
    with pytest.warns(OptimizeWarning, match="another objective"):
        result = minimize(fun=function, checkpoint=path)
    assert np.array_equal(function.points[0], saved.x)
    assert result.success
    assert result.fun == other(result.x)[0]
    assert np.abs(other(result.x)[1]).max() <= 1e-5
    assert minimize(fun=other, checkpoint=path).fun == result.fun


def test_a_file_from_before_the_gradient_was_corrected_is_noticed(path):
    minimize(fun=lambda x: (rosen(x), 0.5 * rosen_der(x)), checkpoint=path, maxiter=5)
    with pytest.warns(OptimizeWarning, match="its gradient differs"):
        result = minimize(checkpoint=path, maxiter=5)
    assert np.array_equal(result.jac, rosen_der(result.x))


@pytest.mark.parametrize("maxiter", [5, 999])
def test_another_order_of_summation_is_the_same_objective(path, maxiter):
    def reordered(x):
        terms = 100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2
        return sum(terms[::-1]) * (1 + 1e-14), rosen_der(x) + 1e-14

    minimize(checkpoint=path, maxiter=maxiter)
    assert minimize(fun=reordered, checkpoint=path).success


@pytest.mark.parametrize("g_noise", [0, 1e-2])
@pytest.mark.parametrize("seed", range(5))
def test_a_noisy_objective_is_the_same_objective(path, seed, g_noise):
    rng = np.random.default_rng(seed)

    def noisy(x):
        f, g = rosenbrock(x)
        errors = rng.standard_normal(len(x) + 1)
        return (f + 1) * (1 + 1e-10 * errors[0]), g * (1 + g_noise * errors[1:])

    saved = minimize(fun=noisy, checkpoint=path, maxiter=8)
    resumed = minimize(fun=noisy, checkpoint=path, maxiter=8)
    assert resumed.model.n_pairs == saved.model.n_pairs > 0
    with pytest.warns(OptimizeWarning, match="another objective"):
        minimize(fun=lambda x: noisy(x - 0.1), checkpoint=path, maxiter=8)


TERMINATED = """
import signal, sys, trsub
from tests.optimize.driver.test_checkpoint import failing_at, minimize
def terminate():
    signal.raise_signal(signal.SIGTERM)
minimize(fun=failing_at(30, terminate), checkpoint=sys.argv[1])
"""


def test_sigterm_saves_and_then_ends_the_process(path):
    command = [sys.executable, "-c", TERMINATED, path]
    ended = subprocess.run(command, cwd=Path(__file__).parents[3], timeout=120)
    assert ended.returncode == -signal.SIGTERM
    function, whole = Recorded(rosenbrock), minimize()
    assert_same_run(minimize(fun=function, checkpoint=path), whole)
    assert len(function.points) == whole.nfev - 29 + 1
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def fail_to_write(monkeypatch, error):
    def fail(*arguments):
        raise OSError(error, os.strerror(error))

    monkeypatch.setattr(os, "replace", fail)


def test_the_result_is_returned_when_the_disk_is_full(path, monkeypatch):
    with pytest.warns(RuntimeWarning, match="not saved.*No space"):
        result = minimize(
            checkpoint=path, callback=lambda x: fail_to_write(monkeypatch, errno.ENOSPC)
        )
    assert_same_run(result, minimize())


def test_a_finished_run_writes_nothing(path, monkeypatch):
    first = minimize(checkpoint=path)
    fail_to_write(monkeypatch, errno.EACCES)
    assert_same_run(minimize(checkpoint=path), first)


@pytest.mark.slow
@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_the_manual_lists_all_that_a_file_holds(settings, path):
    minimize(**settings, checkpoint=path)
    manual = (Path(__file__).parents[3] / "docs" / "format.rst").read_text()
    with np.load(path) as file:
        header, names = json.loads(str(file["header"])), set(file)
        assert file["format_version"] == 3
    for section, entries in header.items():
        names |= {section, *(entries if isinstance(entries, dict) else ())}
    assert [name for name in names if f"``{name}``" not in manual] == []


def test_the_version_1_checkpoint_still_resumes(path):
    shutil.copy(samples.unpacked() / "run-v1.npz", path)
    saved = minimize(checkpoint=path, memory=3, maxiter=0)
    assert (saved.nit, saved.model.n_pairs) == (8, 3)
    assert saved.fun == pytest.approx(rosen(saved.x))
    result = minimize(checkpoint=path, memory=3)
    assert np.abs(rosen_der(result.x)).max() <= 1e-5
    assert np.array_equal(result.history.fun[:9], saved.history.fun)


FORKING = """
import multiprocessing, signal, sys, time, trsub
def fun(x):
    for delay in (0, 0.05):
        child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[9])
        child.start()
        time.sleep(delay)
        child.terminate()
        child.join()
        assert child.exitcode == -signal.SIGTERM
    assert callable(signal.getsignal(signal.SIGTERM))
    assert not signal.pthread_sigmask(signal.SIG_BLOCK, [])
    return x @ x, 2 * x
trsub.minimize(fun, [1.0], jac=True, checkpoint=sys.argv[1], maxiter=1)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_has_the_default_handler(path):
    command = [sys.executable, "-W", "ignore", "-c", FORKING, path]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (0, "")


def test_a_handler_that_is_set_during_the_run_stays(path):
    def set_handler(x):
        signal.signal(signal.SIGTERM, signal.SIG_IGN)

    try:
        minimize(checkpoint=path, callback=set_handler, maxiter=1)
        assert signal.getsignal(signal.SIGTERM) is signal.SIG_IGN
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
