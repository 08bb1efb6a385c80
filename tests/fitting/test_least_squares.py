"""The interface of ``least_squares``: its arguments, its result and its errors."""

import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import trsub
from tests.fitting.problems import (
    SOLUTION,
    Recorded,
    T,
    by_scipy,
    jacobian,
    residuals,
    rosenbrock,
)
from tests.oracles import read_only
from trsub import least_squares

START = [1, 1, 1]
OUTLIERS = 3.0 * (np.arange(len(T)) % 9 == 4)


@pytest.mark.parametrize("name", ["least_squares", "curve_fit"])
def test_scipys_arguments_come_first_and_in_order(name):
    ours, theirs = (
        [p for p in inspect.signature(getattr(module, name)).parameters if p != "kwargs"]
        for module in (trsub, scipy.optimize)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", jacobian])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "lm"},
        {"tr_solver": "lsmr"},
        {"x_scale": [1, 10, 0.1]},
        {"x_scale": 2},
    ],
)
def test_the_result_is_scipys(jac, options):
    fun = Recorded(residuals)
    found, expected = (
        least_squares(fun, START, jac, **options),
        by_scipy(residuals, START),
    )
    assert found.keys() == expected.keys()
    for field in ("x", "cost", "fun", "jac", "grad", "optimality", "active_mask"):
        assert_allclose(found[field], expected[field], atol=1e-5)
    assert found.success is True
    assert_array_equal(found.fun, residuals(found.x))
    calls_per_jacobian = {"2-point": 3, "3-point": 6, "cs": 3}.get(jac, 0)
    assert len(fun.points) == found.nfev + calls_per_jacobian * found.njev
    assert_array_equal(pickle.loads(pickle.dumps(found)).x, found.x)


def cube_root_loss(z):
    return np.array(
        [3 * (np.cbrt(1 + z) - 1), (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)]
    )


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan", cube_root_loss])
@pytest.mark.parametrize("tr_solver", [None, "lsmr"])
def test_robust_losses(loss, tr_solver):
    def fun(p):
        return residuals(p) - OUTLIERS

    options = {"loss": loss, "f_scale": 0.1}
    found = least_squares(fun, START, tr_solver=tr_solver, **options)
    assert_allclose(found.x, by_scipy(fun, SOLUTION, **options).x, rtol=1e-3)
    there = scipy.optimize.least_squares(fun, found.x, max_nfev=1, **options)
    for field in ("cost", "fun", "jac", "grad"):
        assert_allclose(found[field], there[field], atol=1e-6)


def test_args_and_kwargs_reach_both_functions():
    found = least_squares(
        lambda x, a, b=0: x - a - b, 0, lambda x, a, b: a / 2, args=(2,), kwargs={"b": 3}
    )
    assert_allclose(found.x, [5])


@pytest.mark.parametrize(
    "x0",
    [
        np.ones(3, int),
        np.ones(3, np.float32),
        np.ones((3, 1)),
        read_only(np.ones(6))[::2],
    ],
)
def test_ordinary_starts(x0):
    assert_array_equal(least_squares(residuals, x0).x, least_squares(residuals, START).x)


@pytest.mark.parametrize("has_jac", [False, True])
def test_functions_may_overwrite_x_and_reuse_their_results(has_jac):
    r, J, x0 = np.empty(len(T)), np.empty((3, len(T))).T, np.ones(3)

    def careless(function, out):
        def call(p):
            out[:], p[:] = function(p), np.nan
            return out

        return call

    found = least_squares(
        careless(residuals, r), x0, careless(jacobian, J) if has_jac else "2-point"
    )
    r[:] = J[:] = np.nan
    expected = least_squares(residuals, START, jacobian if has_jac else "2-point")
    for field in ("x", "fun", "jac"):
        assert_array_equal(found[field], expected[field])
    assert_array_equal(x0, 1)


@pytest.mark.parametrize("limit", range(1, 6))
def test_max_nfev_is_never_exceeded(limit):
    fun = Recorded(rosenbrock)
    found = least_squares(
        fun, [-12, 10], lambda x: [[-20 * x[0], 10], [-1, 0]], max_nfev=limit
    )
    assert len(fun.points) == found.nfev == limit
    assert (found.status, found.success) == (0, False)
    assert "max_nfev" in found.message


def test_each_tolerance_ends_the_run_sooner_with_its_status():
    off = {"ftol": None, "xtol": None, "gtol": None}
    longest = least_squares(residuals, START, **off | {"gtol": 0})
    assert longest.success
    for status, name in enumerate(("gtol", "ftol", "xtol"), 1):
        found = least_squares(residuals, START, **off | {name: 1e-2})
        assert (found.status, name in found.message) == (status, True)
        assert found.nfev < longest.nfev
        assert_allclose(found.x, SOLUTION, rtol=1e-2)


def test_gtol_is_absolute_except_for_lm():
    def tiny(p):
        return 1e-6 * residuals(p)

    assert least_squares(tiny, START, gtol=1e-6).nfev == 1
    found = least_squares(tiny, START, gtol=1e-4, ftol=None, method="lm")
    assert found.status == 1
    assert_allclose(found.x, SOLUTION, rtol=1e-3)


def test_diff_step_is_relative():
    fun = Recorded(residuals)
    least_squares(fun, [2, 4, 8], diff_step=[1e-3, 1e-4, 1e-5], max_nfev=1)
    assert_allclose(np.array(fun.points[1:]) - [2, 4, 8], np.diag([2e-3, 4e-4, 8e-5]))


def test_callbacks_see_each_step_and_may_stop():
    points, states = [], []
    found = least_squares(residuals, START, callback=points.append)
    assert_array_equal(points[-1], found.x)

    def stop_at_second(intermediate_result):
        states.append(intermediate_result)
        if intermediate_result.nit == 2:
            raise StopIteration

    found = least_squares(residuals, START, callback=stop_at_second)
    assert (found.status, found.success, len(states)) == (-2, False, 2)
    assert_array_equal(found.x, points[1])
    for field in ("x", "fun", "cost", "nfev"):
        assert_array_equal(states[-1][field], found[field])


@pytest.mark.parametrize("error", [StopIteration, KeyError])
@pytest.mark.parametrize("call", [1, 3, 5])
def test_an_exception_in_fun_reaches_the_caller(error, call):
    def fails(p):
        if len(fun.points) == call:
            raise error
        return residuals(p)

    fun = Recorded(fails)
    with pytest.raises(error):
        least_squares(fun, START)


def test_progress(capsys):
    steps = []
    found = least_squares(residuals, START, callback=steps.append)
    assert capsys.readouterr() == ("", "")
    least_squares(residuals, START, verbose=1)
    ending = capsys.readouterr().out
    assert ending.startswith(found.message)
    for option in ({"verbose": 2}, {"progress": "table"}):
        least_squares(residuals, START, **option)
        rows = capsys.readouterr().out.removesuffix(ending).splitlines()[1:]
        assert len(rows) == 1 + len(steps)
        assert float(rows[-1].split()[2]) == pytest.approx(found.cost)
    least_squares(residuals, START, progress="bar")
    assert f"{len(steps)} steps" in capsys.readouterr().err


def test_workers_give_the_same_result():
    mapped = []
    with ThreadPoolExecutor(2) as pool:

        def workers(fun, points):
            mapped.append(len(points := list(points)))
            return pool.map(fun, points)

        found = least_squares(residuals, START, workers=workers)
    assert_array_equal(found.x, least_squares(residuals, START).x)
    assert mapped == [3] * found.njev


def shrinking(p):
    return residuals(p)[: 40 if p[0] == 1 else 39]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fun": 3}, TypeError, "fun is 3"),
        (
            {"fun": lambda p: [1, np.nan, np.inf]},
            ValueError,
            "not finite.*2 of 3.*index 1",
        ),
        ({"fun": lambda p: 1e200 * p}, ValueError, "rescale"),
        ({"fun": lambda p: 1e-200 * p}, ValueError, "rescale"),
        ({"fun": lambda p: np.ones((4, 2))}, ValueError, r"\(4, 2\).*ravel"),
        ({"fun": lambda p: []}, ValueError, "at least one"),
        ({"fun": lambda p: 1j * p}, ValueError, "complex"),
        ({"fun": lambda p: None}, TypeError, "result of fun"),
        ({"fun": shrinking}, ValueError, "39 residuals after 40"),
        ({"fun": np.abs, "jac": "cs"}, TypeError, "jac='cs' cannot work"),
        ({"x0": [1, np.nan, 1]}, ValueError, "x0 contains NaN"),
        ({"x0": np.ones((2, 2))}, ValueError, "x0 has shape"),
        ({"x0": []}, ValueError, "x0 has shape"),
        ({"jac": lambda p: jacobian(p).T}, ValueError, r"\(3, 40\).*shape \(40, 3\)"),
        ({"jac": lambda p: np.nan * jacobian(p)}, ValueError, "Jacobian is not finite"),
        ({"jac": True}, ValueError, "jac is True"),
        ({"bounds": (2, 0)}, ValueError, "no room for variable 0"),
        ({"bounds": (0, [2, np.nan, 2])}, ValueError, "no room for variable 1"),
        ({"bounds": ([0, 0, 2], 3)}, ValueError, r"outside.*x0\[2\] is 1.0"),
        ({"bounds": [(0, 2)] * 3}, ValueError, "not a pair"),
        ({"bounds": ([0, 0], 2)}, ValueError, r"shape \(2,\), but x0 has 3"),
        ({"method": "newton"}, ValueError, "method is"),
        ({"tr_solver": "qr"}, ValueError, "tr_solver is"),
        ({"ftol": -1}, ValueError, "ftol is negative"),
        ({"ftol": None, "xtol": None, "gtol": None}, ValueError, "all None"),
        ({"x_scale": [1, 0, 1]}, ValueError, "x_scale is"),
        ({"x_scale": [1, 1]}, ValueError, "x_scale has shape"),
        ({"loss": "l1"}, ValueError, "loss is 'l1'"),
        ({"loss": np.sqrt}, ValueError, "loss returned"),
        ({"loss": "huber", "f_scale": 0}, ValueError, "f_scale is 0"),
        ({"jac_sparsity": np.ones((40, 2))}, ValueError, "3 variables"),
        ({"jac_sparsity": np.ones((39, 3))}, ValueError, "40 residuals"),
        ({"max_nfev": 0}, ValueError, "max_nfev is 0"),
        ({"verbose": 3}, ValueError, "verbose is 3"),
        ({"callback": 1}, TypeError, "callback is 1"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        least_squares(**{"fun": residuals, "x0": START} | arguments)
