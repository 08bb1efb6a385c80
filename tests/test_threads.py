"""What the manual calls safe from several threads."""

import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from scipy.optimize import rosen, rosen_der

import trsub
from tests.oracles import assert_close
from tests.problems import random_pairs


@pytest.fixture(autouse=True)
def _switch_threads_often():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def lsr1(rng, n=3000):
    return trsub.LSR1.from_pairs(*random_pairs(rng, (n, 3), low=-1, high=4))


def test_threads_may_share_an_operator_and_solvers(rng):
    B, gradients = lsr1(rng), rng.standard_normal((8, 3000))
    solvers = [trsub.OBS(), trsub.Steihaug(), trsub.SSM(), trsub.MoreSorensen()]

    def read(B, g):
        steps = [solver.solve(B, g, 1.0).step for solver in solvers]
        return [B @ g, B.solve(g, 0.1), B.copy() @ g, *steps]

    expected = [read(B.copy(), g) for g in gradients]
    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(read, [B] * 8, gradients)), expected)


def test_an_inverse_may_be_used_while_another_thread_updates(rng):
    B, v = lsr1(rng), rng.random(3000)
    inverse = B.inverse(0.1)
    expected = inverse @ v
    with ThreadPoolExecutor(1) as pool:
        updates = [pool.submit(B.update, s, s * v) for s in rng.random((30, 3000))]
        while not updates[-1].done():
            assert np.array_equal(inverse @ v, expected)
    assert all(update.result() for update in updates)
    assert np.array_equal(inverse @ v, expected)


def test_minimizations_in_threads_may_share_a_model(tmp_path):
    model, starts = trsub.LBFGS(4, 3), np.linspace(-1, 0, 16).reshape(4, 4)

    def run(x0, path=None):
        return trsub.minimize(rosen, x0, jac=rosen_der, model=model, checkpoint=path).x

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(run, starts, [tmp_path / name for name in "abcd"]))
    assert np.array_equal(found, [run(x0) for x0 in starts])
    assert model.n_pairs == 0


def test_overlapping_lstrs_solves_give_back_the_blas_threads():
    def counts():
        return [library["num_threads"] for library in threadpoolctl.threadpool_info()]

    # The first solve sets the limit, and ends while the second is inside ARPACK.
    inside, first_done = threading.Event(), threading.Event()

    def solve(once_in_arpack):
        pending = [once_in_arpack]

        def product(v):
            callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
            if pending and "eigsh" in callers:
                pending.pop()()
            return np.linspace(-1, 3, 99) * v

        return trsub.LSTRS().solve(product, np.ones(99), 1.0)

    def start_second():
        others.append(pool.submit(solve, wait_for_first))
        inside.wait(1)  # in vain where SciPy lets one thread at a time into ARPACK

    def wait_for_first():
        inside.set()
        first_done.wait(1)

    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before, others = counts(), []
        first = solve(start_second)
        first_done.set()
        assert others[0].result().value == pytest.approx(first.value)
        assert counts() == before


# This needs a process of its own, since pytest has other threads.
WITH_THREADPOOLCTL = """
import threading, threadpoolctl, tqdm
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg
from trsub._threads import _scipys_own_blas, is_only_thread, one_blas_thread

def counts():
    return {library["num_threads"] for library in _scipys_own_blas().info()}

with_two = threading.Thread(target=threadpoolctl.threadpool_limits, args=[2])
with_two.start()
with_two.join()
before = counts()
with tqdm.tqdm(), one_blas_thread() as limit:
    assert threading.active_count() == 2 and is_only_thread()
    assert counts() <= {1}
    with limit.suspended():
        assert counts() == before
    assert counts() <= {1}
assert counts() == before

with ThreadPoolExecutor(1) as pool:
    pool.submit(int).result()
    assert not is_only_thread()
    with one_blas_thread():
        theirs = pool.submit(threadpoolctl.threadpool_limits, 1).result()
    pool.submit(theirs.restore_original_limits).result()
assert counts() == before
"""


def test_the_blas_is_limited_only_while_no_other_thread_could_record_the_limit():
    command = [sys.executable, "-c", WITH_THREADPOOLCTL]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
