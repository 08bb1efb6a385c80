"""Finite differences in other processes and threads."""

import multiprocessing
import os
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen

import trsub

# Forking is many times quicker than starting Python anew, but pytest's threads make it
# unsafe. So one script runs all cases, and each prints a line.
SCRIPT = """
import multiprocessing, os, sys, threading, time
import numpy as np, trsub
from scipy.optimize import rosen

class NeedsTwoArguments(Exception):
    def __init__(self, a, b):
        super().__init__(f"{a} and {b}")

class NotLoadable:
    def __reduce__(self):
        return int, ("no number",)

def fun(x, case, *unused):
    if x[0] != 1:
        match case:
            case "crash": os._exit(1)
            case "exit": sys.exit(3)
            case "unloadable error": raise NeedsTwoArguments(1, 2)
            case "unpicklable error": raise ValueError(threading.Lock())
            case "stop": raise StopIteration("no data")
            case _: raise KeyError(case)
    if x[1] != 1:
        time.sleep(600)
    return 0.0

def report(name, fun, *args):
    try:
        trsub.minimize(fun, [1, 1], args, workers=2)
    except Exception as error:
        print(f"{name}: {type(error).__name__}: {error}")
    assert not multiprocessing.active_children()

if __name__ == "__main__":
    multiprocessing.set_start_method(sys.argv[1])
    print("x:", trsub.minimize(rosen, [-1.2, 1], workers=2).x.tobytes().hex())
    for case in sys.argv[2:]:
        report(case, fun, case)
    report("lambda", lambda x: 0.0)
    report("unloadable args", fun, "", NotLoadable())
"""
ERRORS = {
    "crash": "BrokenProcessPool: A worker process has died",
    "exit": "RuntimeError: fun called sys.exit(3) in worker process",
    "unloadable error": "RuntimeError: fun raised NeedsTwoArguments('1 and 2') in worker",
    "unpicklable error": "RuntimeError: fun raised ValueError(",
    "stop": "StopIteration: no data",
    "ordinary": "KeyError: 'ordinary'",
}


@pytest.mark.parametrize(
    ("method", "cases"),
    [("fork", list(ERRORS)), pytest.param("spawn", [], marks=pytest.mark.slow)],
)
def test_a_number_of_workers(method, cases, tmp_path):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"needs {method}")
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    command = [sys.executable, "-W", "ignore", script, method, *cases]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    lines = dict(line.split(": ", 1) for line in done.stdout.splitlines())
    assert lines["x"] == trsub.minimize(rosen, [-1.2, 1]).x.tobytes().hex()
    for case in cases:
        assert lines[case].startswith(ERRORS[case])
    for case in ("lambda", "unloadable args"):
        assert lines[case].startswith("TypeError")
        assert "at the top level of a module" in lines[case]


KILLED = """
import multiprocessing, time, trsub
def fun(x):
    if multiprocessing.parent_process():
        print("working", flush=True)
        time.sleep(100)
    return 0.0
multiprocessing.set_start_method("fork")
trsub.minimize(fun, [1, 1], workers=2)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_workers_do_not_outlive_the_main_process():
    with subprocess.Popen([sys.executable, "-c", KILLED], stdout=subprocess.PIPE) as main:
        assert main.stdout.readline().startswith(b"working")
        main.kill()
        main.communicate(timeout=60)  # returns once the workers have closed the pipe too
    assert main.returncode == -signal.SIGKILL


@pytest.mark.parametrize("in_threads", [False, True])
def test_stop_iteration_from_the_function_reaches_the_caller(in_threads):
    for calls in range(1, 8):
        data = iter(range(calls))

        def fun(x, data=data):
            next(data)
            return rosen(x)

        with ThreadPoolExecutor(1) as pool, pytest.raises(StopIteration):
            trsub.minimize(fun, [0, 0, 0], workers=pool.map if in_threads else None)


def test_the_points_of_a_gradient_are_not_all_held_at_once():
    def eager_map(function, points):
        return [function(x) for x in list(points)]

    n = 5000
    weights = np.arange(1.0, n + 1)
    tracemalloc.start()
    try:
        result = trsub.minimize(weights.dot, np.zeros(n), maxiter=0, workers=eager_map)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * n * n / 4
    np.testing.assert_allclose(result.jac, weights)
