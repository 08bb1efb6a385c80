"""trsub.scipy, against SciPy's own L-BFGS-B on the same call."""

import functools
import inspect
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LbfgsInvHessProduct, OptimizeWarning, rosen, rosen_der
from scipy.optimize import fmin_l_bfgs_b as imported_early

import trsub.scipy
from tests.optimize.functions import Recorded, linear_least_squares
from trsub.scipy import fmin_l_bfgs_b, lbfgsb, replace_lbfgsb

X0 = np.array([-1.2, 1.0, 0.5])
theirs = functools.partial(scipy.optimize.minimize, method="L-BFGS-B")
as_method = functools.partial(scipy.optimize.minimize, method=lbfgsb)
replaced = replace_lbfgsb()(theirs)


@pytest.fixture(params=[as_method, replaced], ids=["method", "replaced"])
def ours(request):
    return request.param


@pytest.fixture(
    params=[fmin_l_bfgs_b, replace_lbfgsb()(imported_early)], ids=["own", "replaced"]
)
def fmin(request):
    return request.param


def bowl(x):
    return np.arange(1, len(x) + 1) @ (x - 1) ** 2


def bowl_der(x):
    return 2 * np.arange(1, len(x) + 1) * (x - 1)


def stop(x):
    raise StopIteration


ENDINGS = {
    "gtol": {"fun": bowl, "jac": bowl_der, "options": {"ftol": 0}},
    "ftol": {"fun": lambda x: 1e3 + np.sum(x**4), "jac": lambda x: 4 * x**3},
    "at the start": {"x0": np.ones(3)},
    "maxiter": {"options": {"maxiter": 3}},
    "maxiter, fractional": {"options": {"maxiter": 2.1}},
    "maxiter, 0": {"options": {"maxiter": 0}},
    "maxfun": {"options": {"maxfun": 5}},
    "maxfun, below a gradient": {"jac": None, "options": {"maxfun": 2}},
    "no limits": {"options": {"maxiter": math.inf, "maxfun": math.inf, "gtol": 0.1}},
    "callback": {"callback": stop},
    "wrong gradient": {"jac": lambda x: -rosen_der(x)},
    "NaN": {"fun": lambda x: math.nan},
    "NaN in x0": {"x0": [math.nan, 1, 1]},
    "narrow box": {"bounds": Bounds(X0 - 1e-6, X0 + 1e-6)},
    "negative gtol": {"fun": lambda x: 1 + rosen(x), "options": {"gtol": -1}},
}


@pytest.mark.parametrize("case", ENDINGS)
def test_a_run_ends_with_the_same_status_and_message(ours, case):
    call = {"fun": rosen, "x0": X0, "jac": rosen_der} | ENDINGS[case]
    result, expected = ours(**call), theirs(**call)
    assert set(result) == set(expected)
    for field in "status", "success", "message":
        assert result[field] == expected[field]
        assert type(result[field]) is type(expected[field])
    if case.startswith("maxiter") or case in ("callback", "at the start"):
        assert result.nit == expected.nit
    assert result.hess_inv.todense().shape == (3, 3)


def test_the_first_step_is_as_long_as_scipys(ours):
    lengths = []
    for minimize in ours, theirs:
        fun = Recorded(bowl)
        minimize(fun, 100 * X0, jac=bowl_der, options={"maxiter": 1})
        lengths.append(np.linalg.norm(fun.points[1] - fun.points[0]))
    np.testing.assert_allclose(*lengths, rtol=1e-6)


def test_maxfun_ends_the_step_that_passes_it(ours):
    fun, counts = Recorded(rosen), []
    result = ours(
        fun, X0, callback=lambda x: counts.append(len(fun.points)), options={"maxfun": 30}
    )
    assert counts[-2] <= 30 < counts[-1] == result.nfev == len(fun.points)


def test_the_projected_gradient_ends_a_run_short_of_a_bound(ours):
    def fun(x):  # its slope is still 0.1 where x is within gtol of the bound
        return np.sum(x**1.2), 1.2 * x**0.2

    call = {"jac": True, "bounds": [(0, 0.004)], "options": {"gtol": 0.01}}
    result = ours(fun, [0.004], **call)
    assert result.message == theirs(fun, [0.004], **call).message
    assert result.nit <= 1


def test_tol_sets_both_tolerances_unless_one_is_named(ours):
    def run(**arguments):
        return ours(lambda x: 1 + np.sum(x**4), X0, jac=lambda x: 4 * x**3, **arguments)

    assert run().nit == run(options={"ftol": 2.220446049250313e-9, "gtol": 1e-5}).nit
    for name, other in ("ftol", "gtol"), ("gtol", "ftol"):
        by_tol = run(tol=1e-3, options={other: 0})
        assert by_tol.nit == run(options={name: 1e-3, other: 0}).nit < run().nit


def test_a_small_tol_is_met_without_a_gradient(ours, rng):
    data = rng.normal(3, 2, 500)

    def likelihood(x):
        return np.sum((data - x[0]) ** 2) / (2 * x[1] ** 2) + len(data) * np.log(x[1])

    result = ours(likelihood, [0, 1], bounds=[(None, None), (1e-3, None)], tol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.x, [data.mean(), data.std()], rtol=1e-3)


@pytest.mark.parametrize("bounds", [None, [(-2, 2)] * 3])
@pytest.mark.parametrize("jac", [None, bowl_der])
@pytest.mark.parametrize("dtype", [int, np.float32, np.float64])
def test_the_type_of_x(ours, dtype, jac, bounds):
    types = []
    for minimize in theirs, ours:
        fun = Recorded(bowl)
        result = minimize(fun, np.full(3, -2, dtype), jac=jac, bounds=bounds)
        types.append(({x.dtype for x in fun.points}, result.x.dtype))
    assert types[0] == types[1]
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=2e-3)


@pytest.mark.parametrize(
    ("jac", "options"),
    [
        (None, {}),
        (None, {"eps": 1e-3}),
        (None, {"eps": np.array([1e-3, 1e-4, 1e-5])}),
        (None, {"finite_diff_rel_step": 1e-3}),
        ("2-point", {"finite_diff_rel_step": 1e-3}),
    ],
)
def test_the_difference_steps(ours, jac, options):
    steps, x0 = [], np.array([2.0, 30.0, 400.0])
    if jac and ours is as_method:  # SciPy's minimize would not pass the scheme's name on

        def ours(fun, x0, jac, options):
            return lbfgsb(fun, x0, jac=jac, **options)

    for minimize in ours, theirs:
        fun = Recorded(bowl)
        minimize(fun, x0, jac=jac, options=options | {"maxiter": 1})
        steps.append(np.abs(np.array(fun.points[:4]) - x0).max(axis=0))
    np.testing.assert_allclose(*steps, rtol=1e-6)


@pytest.mark.parametrize("jac", [None, "2-point", "3-point"])
def test_a_tiny_start_does_not_give_a_tiny_difference_step(ours, jac):
    result = ours(bowl, [1e-14, 3], jac=jac)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_a_slope_that_rounding_hides_is_no_convergence(ours):
    def fun(x):  # over 1e-8, the slope along x[1] changes no digit of f
        return 1e6 + (x[0] - 1) ** 2 + 1e-4 * (x[1] - 10) ** 2

    result = ours(fun, [0, 0], options={"ftol": 0})
    assert result.x[1] == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize("jac", [None, np.zeros_like])
def test_a_constant_is_minimized_at_once(ours, jac):
    result = ours(lambda x: 7.0, X0, jac=jac)
    assert (result.status, result.nit) == (0, 0)


@pytest.mark.parametrize(
    "fun", [lambda x: np.float32(1 + rosen(x)), lambda x: rosen(x * [1, 1e4, 0.1])]
)
def test_poor_differences_are_refined_before_they_are_given_up(fun, rng):
    for x0 in rng.standard_normal((4, 3)):
        assert as_method(fun, x0).success


def test_differences_that_fail_at_the_minimum_are_no_abnormal_end():
    result = as_method(rosen, [-1, 2, 5], tol=1e-14)
    assert result.success
    assert result.fun < 1e-10


def test_an_eps_that_float32_rounds_away_is_no_zero_gradient(ours):
    result = ours(bowl, np.float32([5, 6]), options={"eps": 1e-8})
    np.testing.assert_allclose(result.x, 1, atol=2e-3)


def test_complex_steps():
    fun = Recorded(rosen)
    result = replaced(fun, X0, jac="cs", options={"maxiter": 5})
    np.testing.assert_allclose(result.jac, rosen_der(result.x), rtol=1e-12)
    assert result.nfev == len(fun.points)


def test_workers_take_the_differences(ours):
    batches = []

    def workers(function, points):
        batches.append(list(points))
        return map(pickle.loads(pickle.dumps(function)), batches[-1])

    result = ours(bowl, np.float32(X0), options={"workers": workers})
    np.testing.assert_allclose(result.x, 1, atol=2e-3)
    assert sum(map(len, batches)) >= 3 * result.nit


@pytest.mark.parametrize("jac", [None, rosen_der])
def test_a_fixed_variable_has_no_differenced_slope(ours, jac):
    call = {"jac": jac, "bounds": [(None, None), (0.5, 0.5), (None, 2)]}
    result, expected = ours(rosen, abs(X0), **call), theirs(rosen, abs(X0), **call)
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-3)
    np.testing.assert_array_equal(np.isnan(result.jac), np.isnan(expected.jac))


@pytest.mark.parametrize(
    "call",
    [
        {"bounds": [(math.nan, 0.5), (0, math.nan), (math.nan, math.nan)]},
        {"bounds": [(0, np.array([0.5])), (np.array([0.0]), 2), (None, None)]},
        {"bounds": [(0, 0.5)] * 3, "x0": [math.inf, 0, 0]},
        {"bounds": [(2, 2)] * 3},
        {"fun": lambda x: (bowl(x),)},
        {"fun": lambda x: (bowl(x), list(bowl_der(x)), "more"), "jac": True},
        {"fun": lambda x, a: bowl(x - a), "args": np.arange(3)},
    ],
)
def test_irregular_input_that_lbfgsb_tolerates(ours, call):
    call = {"fun": bowl, "x0": X0} | call
    result = ours(**call)
    assert result.success
    np.testing.assert_allclose(result.x, theirs(**call).x, atol=1e-4)


def test_both_kinds_of_callback_see_each_step(ours):
    points, states = [], []

    def spoil(x):
        points.append(x.copy())
        x[:] = math.nan

    result = ours(rosen, X0, jac=rosen_der, callback=spoil)
    ours(
        rosen,
        X0,
        jac=rosen_der,
        callback=lambda intermediate_result: states.append(intermediate_result),
    )
    assert len(points) == result.nit
    np.testing.assert_array_equal(points[-1], result.x)
    np.testing.assert_array_equal(points, [state.x for state in states])
    assert [state.fun for state in states] == [rosen(x) for x in points]


def test_hess_inv_is_scipys_operator_on_our_pairs(ours):
    result = ours(bowl, np.zeros(40), jac=bowl_der)
    inverse = pickle.loads(pickle.dumps(result)).hess_inv
    assert type(inverse) is LbfgsInvHessProduct
    assert inverse.n_corrs > 10
    curvatures = 2.0 * np.arange(1, 41)
    s = inverse.sk[-1]
    np.testing.assert_allclose(inverse @ (curvatures * s), s, atol=1e-3 * abs(s).max())
    few = ours(bowl, np.zeros(40), jac=bowl_der, options={"maxcor": 3})
    assert few.hess_inv.n_corrs == 3


def test_what_is_ignored(capsys):
    plain = as_method(rosen, X0, jac=rosen_der)
    options = {"disp": -1, "iprint": 101, "maxls": 50}
    result = as_method(rosen, X0, jac=rosen_der, hess=stop, hessp=stop, options=options)
    np.testing.assert_array_equal(result.x, plain.x)
    assert capsys.readouterr().out == ""


def test_warnings_and_errors(ours):
    with pytest.warns(OptimizeWarning, match="Unknown solver options: maxfev"):
        ours(bowl, X0, options={"maxfev": 1})
    with pytest.warns(RuntimeWarning, match="cannot handle constraints"):
        ours(bowl, X0, constraints={"type": "eq", "fun": sum})
    with pytest.raises(ValueError, match="maxls must be positive"):
        ours(bowl, X0, options={"maxls": 0})
    with pytest.raises(ValueError, match="bound"):
        ours(bowl, X0, bounds=[(1, 0)] * 3)
    with pytest.raises(ValueError, match="eps"):
        ours(bowl, X0, options={"eps": [1e-8, 1e-8]})
    with pytest.raises(TypeError, match="maxiter"):
        ours(bowl, X0, options={"maxiter": "many"})


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1), st.integers(1, 8), st.booleans())
def test_least_squares_in_a_box(seed, n, has_gradient):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((3 * n, n)), rng.standard_normal(3 * n)
    lower, upper = rng.uniform(-1, 0, n), rng.choice([0.2, math.inf], n)
    result = as_method(
        lambda x: np.sum((A @ x - b) ** 2) / 2,
        rng.standard_normal(n),
        jac=(lambda x: (A @ x - b) @ A) if has_gradient else None,
        bounds=Bounds(lower, upper),
    )
    assert result.success
    best = scipy.optimize.lsq_linear(A, b, (lower, upper), method="bvls").cost
    assert result.fun == pytest.approx(best, rel=1e-6)


def test_without_scaling_the_nearest_minimizer_is_found(rng):
    A = rng.standard_normal((30, 100)) * rng.lognormal(sigma=2, size=100)
    b = rng.standard_normal(30)
    shortest = np.linalg.pinv(A) @ b

    def distance(minimize, **options):
        result = minimize(
            linear_least_squares(A, b),
            np.zeros(100),
            jac=True,
            tol=1e-14,
            options=options,
        )
        assert result.fun < 1e-10
        return np.linalg.norm(result.x - shortest) / np.linalg.norm(shortest)

    assert distance(as_method, scaling=None) < 1e-4
    assert distance(replace_lbfgsb(scaling=None)(theirs)) < 1e-4
    assert distance(as_method) > 1e-2


def test_fmin_has_scipys_arguments():
    own = inspect.signature(fmin_l_bfgs_b).parameters
    scipys = inspect.signature(imported_early).parameters
    assert [name for name in own if name in scipys] == list(scipys)
    for name in scipys.keys() - {"disp", "iprint"}:
        assert own[name].default == scipys[name].default


@pytest.mark.parametrize(
    "call",
    [
        {"func": bowl, "fprime": bowl_der, "factr": 0},
        {"func": lambda x: [bowl(x), bowl_der(x), "more"], "factr": 0},
        {"func": lambda x, a, b: a * bowl(x + b), "args": [2, 1], "approx_grad": True},
        {"func": bowl, "fprime": bowl_der, "bounds": [(None, 0.5)] * 3},
        {"func": bowl, "fprime": bowl_der, "x0": X0[:, None], "pgtol": 1e3},
        {"func": rosen, "fprime": rosen_der, "maxiter": 2},
        {"func": rosen, "fprime": rosen_der, "maxfun": 2},
        {"func": rosen, "fprime": rosen_der, "callback": stop},
    ],
)
def test_fmin_returns_what_scipys_does(fmin, call):
    call = {"x0": X0} | call
    (x, f, details), (their_x, their_f, expected) = fmin(**call), imported_early(**call)
    assert details.keys() == expected.keys()
    assert details["warnflag"] == expected["warnflag"]
    if expected["warnflag"]:
        assert details["task"] == expected["task"]
    else:
        np.testing.assert_allclose(x, their_x, atol=1e-4)
        assert f == pytest.approx(their_f, abs=1e-8)


@pytest.mark.parametrize(
    ("named", "options"),
    [
        ({}, {}),
        ({"m": 10}, {"maxcor": 10}),
        ({"epsilon": 1e-6}, {"eps": 1e-6}),
        ({"factr": 1e12}, {"ftol": 1e12 * 2.0**-52}),
    ],
)
def test_fmin_passes_on_only_what_the_caller_named(fmin, named, options):
    x, _, details = fmin(rosen, np.full(4, 3.0), approx_grad=True, **named)
    expected = as_method(rosen, np.full(4, 3.0), options=options)
    np.testing.assert_array_equal(x, expected.x)
    assert details["funcalls"] == expected.nfev


def fourth_point(minimize=theirs, **options):
    """Return an early iterate, which tells the optimizers and the scalings apart."""
    return tuple(minimize(rosen, X0, jac=rosen_der, options=options | {"maxiter": 4}).x)


def test_blocks_nest_and_restore_scipy_after_an_error():
    original, defaults, sizes = fourth_point(), imported_early.__defaults__, [1, 10, 100]
    plain, scaled = fourth_point(as_method), fourth_point(as_method, scaling=sizes)
    assert len({original, plain, scaled}) == 3
    with replace_lbfgsb():
        with pytest.raises(ZeroDivisionError), replace_lbfgsb(scaling=sizes):
            theirs(lambda x: 1 / (fourth_point() != scaled), X0)
        assert fourth_point() == plain
    assert fourth_point() == original
    assert list(map(id, imported_early.__defaults__)) == list(map(id, defaults))


def test_a_block_holds_for_all_threads_until_the_last_one_ends():
    original, first, second = fourth_point(), replace_lbfgsb(), replace_lbfgsb()
    with ThreadPoolExecutor(1) as other_thread:
        first.__enter__()
        assert other_thread.submit(fourth_point).result() == fourth_point(as_method)
        other_thread.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert fourth_point() == fourth_point(as_method)
        other_thread.submit(second.__exit__, None, None, None).result()
    assert fourth_point() == original


def test_a_scipy_without_the_private_name_is_refused_and_left_alone(monkeypatch):
    original = fourth_point()
    monkeypatch.delattr(scipy.optimize._lbfgsb_py, "_minimize_lbfgsb")
    with pytest.raises(RuntimeError, match=r"method=trsub\.scipy\.lbfgsb"):
        replace_lbfgsb().__enter__()
    assert fourth_point() == original
    assert as_method(bowl, X0).success


@pytest.mark.parametrize(
    "convert",
    [
        lambda g: g.reshape(2, 3),
        lambda g: np.asfortranarray(g.reshape(2, 3)),
        lambda g: g.reshape(1, 2, 3).astype(complex),
    ],
)
def test_a_gradient_may_be_an_image_or_of_a_complex_type(convert, ours, fmin):
    x0, gradient = np.zeros(6), lambda x: convert(bowl_der(x))
    expected = ours(bowl, x0, jac=bowl_der).x
    np.testing.assert_allclose(expected, 1, atol=1e-4)
    np.testing.assert_array_equal(ours(bowl, x0, jac=gradient).x, expected)
    np.testing.assert_array_equal(fmin(lambda x: (bowl(x), gradient(x)), x0)[0], expected)


def test_an_imaginary_part_of_the_gradient_is_dropped_with_a_warning(ours):
    for minimize in theirs, ours:
        with pytest.warns(np.exceptions.ComplexWarning):
            result = minimize(bowl, X0, jac=lambda x: bowl_der(x) + 1e-17j)
        np.testing.assert_allclose(result.x, 1, atol=1e-4)


UP_TO_EPSILON = (rosen, X0, rosen_der, (), 0, None, 10, 1e7, 1e-5, 1e-8)


@pytest.mark.filterwarnings("ignore:.*`disp` and `iprint`:DeprecationWarning")
def test_fmin_has_the_positions_of_the_installed_scipy():
    names, seen = list(inspect.signature(imported_early).parameters)[10:], []
    values = {"iprint": -1, "maxfun": 99, "maxiter": 3, "callback": seen.append}
    for count in range(names.index("maxiter") + 1, names.index("callback") + 2):
        for fmin in imported_early, fmin_l_bfgs_b:
            assert fmin(*UP_TO_EPSILON, *map(values.get, names[:count]))[2]["nit"] == 3
    assert len(seen) == 2 * 3


@pytest.mark.parametrize(
    ("rest", "keywords"),
    [
        ((-1,), {"maxiter": 3}),
        ((1, 99), {"maxiter": 3}),
        ((99,), {"maxfun": 99, "maxiter": 3}),
        ((99, 99, 3), {}),
        ((99, 99, 3, None, None, 20), {}),
        ((99, 3), {}),
    ],
)
def test_fmin_with_iprint_still_works_where_scipy_lacks_it(rest, keywords, monkeypatch):
    monkeypatch.setattr(trsub.scipy, "_SCIPY_LACKS_IPRINT", True)
    assert fmin_l_bfgs_b(*UP_TO_EPSILON, *rest, **keywords)[2]["nit"] == 3
