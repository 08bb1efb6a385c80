import functools
import os
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import trsub
from tests.optimize.functions import rosenbrock_value

TARGET = np.array([1.0, -2.0, 3.0], np.float32)


def bowl(x, target=TARGET):
    return ((x - target) ** 2 + (x - target) ** 4).sum()


def minimized(fun, **options):
    return trsub.minimize(fun, jnp.zeros(3), jac="auto", xp=jnp, **options)


@pytest.fixture
def compilations(caplog):
    """Return a function that counts the compilations so far."""
    with jax.log_compiles():
        yield lambda: caplog.text.count("Finished XLA compilation")


@pytest.mark.parametrize("callback", [None, lambda x: None])
def test_a_run_on_the_cpu_compiles_a_few_times(compilations, callback):
    x0 = jnp.zeros(17 if callback else 19)  # shapes that nothing has been compiled for
    rosenbrock_value(x0)  # an ordinary call compiles each of its operations
    before = compilations()
    result = trsub.minimize(rosenbrock_value, x0, jac="auto", xp=jnp, callback=callback)
    assert 0 < compilations() - before <= 10
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    assert isinstance(result.x, jax.Array)


def test_a_function_that_branches_on_values():
    def fun(x):
        return bowl(x) if x[0] < 0.5 else bowl(x) + 10 * (x[0] - 0.5) ** 2

    x = minimized(fun).x
    np.testing.assert_allclose(jax.grad(fun)(x), 0, atol=2e-2)
    assert 0.5 < x[0] < 0.7


@pytest.mark.parametrize(("callback", "most"), [(None, 5), (lambda x: None, 15)])
def test_a_compiled_function_seldom_runs_in_python(callback, most):
    calls = []

    def fun(x):
        calls.append(None)
        return rosenbrock_value(x)

    result = trsub.minimize(fun, jnp.zeros(17), jac="auto", xp=jnp, callback=callback)
    assert result.nfev > 50
    assert len(calls) <= most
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

    assert minimized(fun, maxiter=2).nfev == len(draws) - 3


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


def with_custom_jvp(fun):
    wrapped = jax.custom_jvp(fun)
    wrapped.defjvp(lambda x, dx: jax.jvp(fun, x, dx))
    return wrapped


def with_custom_vjp(fun):
    wrapped = jax.custom_vjp(fun)
    wrapped.defvjp(lambda x: (fun(x), x), lambda x, w: (w * jax.grad(fun)(x),))
    return wrapped


def with_branch(fun):
    return lambda x: fun(x) if x[0] < 99 else fun(2 * x)


def run_with_changes(wrap, steps, last_step=None, **options):
    """Return the result, f and the minimizer, if the callback shifts f at these steps."""
    shift = np.zeros(3, np.float32)
    fun = wrap(lambda x: bowl(x - shift.copy()) + float(shift[0]))

    def callback(intermediate_result):
        shift[:] += 0.25 * (intermediate_result.nit in steps)
        if intermediate_result.nit == last_step:
            raise StopIteration

    result = minimized(fun, callback=callback, **options)
    assert shift.all()
    return result, fun, TARGET + shift


@pytest.mark.parametrize("steps", [[6], [1, 2, 5]])
@pytest.mark.parametrize(
    "wrap", [jax.tree_util.Partial, with_custom_jvp, with_custom_vjp, with_branch]
)
def test_a_success_holds_for_the_function_as_the_callback_has_left_it(wrap, steps):
    result, fun, minimizer = run_with_changes(wrap, steps)
    assert result.success
    assert result.fun == pytest.approx(float(fun(result.x)), rel=1e-5)
    np.testing.assert_allclose(result.x, minimizer, atol=1e-2)


@pytest.mark.parametrize("ending", [{"maxiter": 3}, {"last_step": 3}])
def test_a_run_that_is_cut_short_reports_the_present_function(ending):
    result, fun, _ = run_with_changes(jax.tree_util.Partial, [2], **ending)
    assert (result.success, result.nit) == (False, 3)
    assert result.fun == pytest.approx(float(fun(result.x)), rel=1e-5)


def test_a_change_is_no_success_if_no_call_is_left():
    needed = minimized(lambda x: bowl(x), gtol=1e-2).nfev
    options = {"gtol": 1e-2, "maxfev": needed}
    result, _, _ = run_with_changes(jax.tree_util.Partial, [5], **options)
    assert (result.status, result.nfev) == (trsub.Status.MAXFEV, needed)


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="needs a newer JAX")
@pytest.mark.parametrize("inner", [lambda f: f, jax.jit])
def test_a_change_of_a_mutable_array_is_seen(inner):
    shift = jax.new_ref(jnp.zeros(3))
    fun = inner(lambda x: bowl(x - shift[...]) + shift[0])

    def callback(intermediate_result):
        if intermediate_result.nit == 5:
            shift[...] = jnp.full(3, 0.25)

    result = minimized(fun, callback=callback)
    np.testing.assert_allclose(result.x, TARGET + 0.25, atol=1e-2)
    assert result.fun == pytest.approx(0.25, abs=1e-3)


class Caching:
    def __init__(self):
        self.cache = {}

    @functools.cached_property
    def target(self):
        return jnp.arange(3.0)

    def loss(self, x):
        return bowl(x, self.target + self.cache.setdefault("shift", jnp.ones(3) / 2))


@pytest.mark.parametrize("is_emptied", [False, True])
def test_a_cache_that_the_function_fills_stays_usable(is_emptied):
    problem = Caching()
    callback = (lambda x: problem.cache.clear()) if is_emptied else None
    x = minimized(problem.loss, callback=callback).x
    np.testing.assert_allclose(x, [0.5, 1.5, 2.5], atol=1e-2)
    assert float(problem.loss(x)) < 1e-3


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
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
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
