import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import monitoring

import trsub
from tests.optimize.functions import rosenbrock_value

TARGET = np.array([1.0, -2.0, 3.0], np.float32)


def bowl(x, target=TARGET):
    return ((x - target) ** 2 + (x - target) ** 4).sum()


def minimized(fun, **options):
    return trsub.minimize(fun, jnp.zeros(3), jac="auto", xp=jnp, **options)


@pytest.fixture
def compilations():
    events = []

    def listener(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    monitoring.register_event_duration_secs_listener(listener)
    yield events
    monitoring.unregister_event_duration_listener(listener)


@pytest.mark.parametrize("callback", [None, lambda x: None])
def test_a_run_on_the_cpu_compiles_a_few_times(compilations, callback):
    x0 = jnp.zeros(17 if callback else 19)  # shapes that nothing has been compiled for
    result = trsub.minimize(rosenbrock_value, x0, jac="auto", xp=jnp, callback=callback)
    assert 0 < len(compilations) <= 10
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    assert isinstance(result.x, jax.Array)


def test_a_function_that_branches_on_values():
    def fun(x):
        return bowl(x) if x[0] < 0.5 else bowl(x) + 10 * (x[0] - 0.5) ** 2

    x = minimized(fun).x
    np.testing.assert_allclose(jax.grad(fun)(x), 0, atol=2e-2)
    assert 0.5 < x[0] < 0.7


@pytest.mark.parametrize("callback", [None, lambda x: None])
def test_a_compiled_function_runs_twice_in_python(callback):
    calls = []

    def fun(x):
        calls.append(None)
        return bowl(x)

    assert minimized(fun, callback=callback).nfev > len(calls) == 2
    calls.clear()
    with jax.disable_jit():
        assert minimized(fun, maxiter=2).nfev == len(calls)


@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize("inner", [lambda f: f, jax.jit])
def test_a_function_that_draws_numbers_is_not_frozen(size, inner, rng):
    draws = []

    def fun(x):
        draws.append(rng.normal(size=size))
        return inner(lambda x: bowl(x + 1e-4 * draws[-1]))(x)

    assert minimized(fun, maxiter=2).nfev == len(draws) - 2


SHIFT = 0.0


class Shifted:
    def __init__(self):
        self.array, self.device_array = np.zeros(3, np.float32), jnp.zeros(3)

    def loss(self, x):
        return bowl(x - SHIFT - self.array - self.device_array)


@pytest.mark.parametrize("change", ["global", "in place", "attribute", "unpicklable"])
def test_what_a_callback_changes_is_seen(change, monkeypatch):
    problem = Shifted()
    problem.lock = threading.Lock() if change == "unpicklable" else None

    def callback(x):
        if change == "global":
            monkeypatch.setitem(globals(), "SHIFT", 0.25)
        elif change == "in place":
            problem.array[:] = 0.25
        else:
            problem.device_array = jnp.full(3, 0.25)

    x = minimized(problem.loss, callback=callback).x
    np.testing.assert_allclose(x, TARGET + 0.25, atol=1e-2)


def test_an_error_in_the_function_is_its_own():
    with pytest.raises(ZeroDivisionError):
        minimized(lambda x: bowl(x) + 1 // len(x.shape[1:]))


@pytest.mark.parametrize("xp", [None, jnp])
@pytest.mark.parametrize("through", ["x0", "args"])
@pytest.mark.parametrize("transformation", [jax.jit, jax.vmap, jax.grad])
def test_a_call_under_a_transformation_is_refused(transformation, through, xp):
    def outer(t):
        x0, target = (t * TARGET, TARGET) if through == "x0" else (0 * TARGET, t * TARGET)
        fun, jac = (bowl, "auto") if xp else (jax.value_and_grad(bowl), True)
        return trsub.minimize(fun, x0, (target,), jac, xp=xp).x.sum()

    with pytest.raises(TypeError, match=r"cannot run under jax\.jit, vmap or grad"):
        transformation(outer)(jnp.ones(1) if transformation is jax.vmap else 1.0)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, trsub
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from trsub.space.library import DeviceLibrary

A = np.random.default_rng(0).normal(size=(8, 4)).astype("float32")
expected = np.linalg.lstsq(A, np.ones(8))[0]

def check(kind, of_x, of_data, as_tree=False):
    mesh = jax.make_mesh((2,), ("rows",), (kind,))
    rows = NamedSharding(mesh, PartitionSpec("rows"))
    data = jax.device_put(A, rows) if of_data else A
    x0 = jax.device_put(jnp.zeros(4), rows) if of_x else jnp.zeros(4)
    get = (lambda p: p["x"]) if as_tree else (lambda p: p)
    def fun(p):
        return (((data * get(p)).sum(axis=1) - 1) ** 2).sum()
    x0 = {"x": x0} if as_tree else x0
    x = get(trsub.minimize(fun, x0, jac="auto", xp=jnp, memory=MEMORY).x)
    np.testing.assert_allclose(x, expected, atol=1e-2)
    assert not of_x or x.sharding == rows

MEMORY = None
for kind in (AxisType.Auto, AxisType.Explicit):
    check(kind, True, False)
    check(kind, False, True)
check(AxisType.Auto, True, True, as_tree=True)

MEMORY = 1
DeviceLibrary.fastest_for_length = lambda library, entries: library  # as on a GPU
check(AxisType.Auto, False, True)
check(AxisType.Explicit, True, False, as_tree=True)
"""


def test_sharded_data_and_starts():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    command = [sys.executable, "-c", SHARDED]
    done = subprocess.run(command, env=os.environ | flags, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
