import pickle
import tracemalloc

import attrs
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import trsub
from tests.optimize.functions import START, Recorded, quadratic, rosenbrock
from tests.oracles import ORDINARY_FORMS, assert_close, peak_bytes

SOLVERS = [trsub.SSM(), trsub.LSTRS(), trsub.MoreSorensen(), trsub.Steihaug()]


def through_scipy(fun, x0, **kwargs):
    return scipy.optimize.minimize(fun, x0, method=trsub.minimize, **kwargs)


@settings(max_examples=40)
@given(
    n=st.integers(1, 40),
    memory=st.sampled_from([2, 10, 60]),
    model=st.sampled_from([trsub.LBFGS, trsub.LSR1]),
    scaling=st.sampled_from(["auto", None, 3.0]),
    seed=st.integers(0, 99),
)
def test_convex_quadratics_against_a_linear_solve(n, memory, model, scaling, seed):
    rng = np.random.default_rng(seed)
    root, b = rng.standard_normal((n, n)), rng.standard_normal(n)
    A = root @ root.T + np.eye(n)
    result = trsub.minimize(
        lambda x: (x @ A @ x / 2 - b @ x, A @ x - b),
        np.zeros(n),
        jac=True,
        model=model,
        memory=memory,
        scaling=scaling,
        gtol=1e-10,
    )
    assert result.success
    assert result.optimality == np.abs(result.jac).max() <= 1e-10
    assert_close(result.x, np.linalg.solve(A, b), 1e-7)


@pytest.mark.parametrize("solver", [*SOLVERS, *map(trsub.ShapeChanging, ["2", "inf"])])
@pytest.mark.parametrize("model", [trsub.LBFGS, trsub.LSR1(12, 6, trsub.LargestGamma())])
@pytest.mark.slow
def test_any_model_with_any_solver(solver, model):
    calls = []

    class Counted(trsub.SubproblemSolver):
        def solve(self, B, g, radius):
            calls.append(radius)
            return solver.solve(B, g, radius)

    result = trsub.minimize(
        rosenbrock, START, jac=True, model=model, solver=Counted(), gtol=1e-5
    )
    assert result.success
    assert len(calls) == result.nfev - 1
    assert np.abs(rosen_der(result.x)).max() <= 1e-5


def test_scaling_helps_where_the_variables_differ_in_size():
    curvatures = np.logspace(0, 5, 100)
    costs = [
        trsub.minimize(
            quadratic(curvatures), np.zeros(100), jac=True, scaling=scaling
        ).nfev
        for scaling in (curvatures**-0.5, "auto", None)
    ]
    assert costs[0] < 10
    assert costs[1] < costs[2] / 4


@pytest.mark.parametrize("scaling", ["auto", None, np.linspace(1, 9, 30)])
def test_the_final_model_is_in_the_users_variables(scaling):
    curvatures = np.logspace(0, 2, 30)
    result = trsub.minimize(
        quadratic(curvatures), np.zeros(30), jac=True, scaling=scaling, maxiter=17
    )
    S, Y = result.model.pairs()
    assert S.shape == (30, result.model.n_pairs)
    assert result.model.n_pairs >= 10
    assert_close(Y, curvatures[:, None] * S, 1e-8)
    assert_close(result.hess_inv @ Y[:, -1], S[:, -1], 1e-8)


@pytest.mark.parametrize("scaling", ["auto", None, 2.0])
def test_a_prepared_model_is_used_and_left_alone(scaling):
    curvatures = np.array([1.0, 30, 900])
    B = trsub.LSR1.from_pairs(np.eye(3), np.diag(curvatures), gamma=0.5)
    before = B.todense()
    result = trsub.minimize(
        quadratic(curvatures), [5, 6, 7], (), True, model=B, scaling=scaling, history=True
    )
    assert result.success
    assert result.history.fun[1] < 1e-20
    assert np.array_equal(B.todense(), before)


@pytest.mark.parametrize("form", ORDINARY_FORMS.values(), ids=ORDINARY_FORMS)
def test_x0_of_any_shape_and_form(form):
    target, x0 = np.arange(12.0).reshape(2, 3, 2), np.arange(12.0)[::-1].reshape(2, 3, 2)
    function = Recorded(
        lambda x: (np.sum((x - target) ** 2), np.asfortranarray(2 * (x - target)))
    )
    result = trsub.minimize(function, form(x0), jac=True)
    assert_close(result.x, target, 1e-6)
    assert {point.shape for point in function.points} == {result.jac.shape} == {(2, 3, 2)}
    assert np.array_equal(function.points[0], x0)


@pytest.mark.parametrize(
    "derivatives",
    [
        {"fun": lambda x, c: rosenbrock(x - c), "jac": True},
        {"fun": lambda x, c: rosen(x - c), "jac": lambda x, c: rosen_der(x - c)},
        {"fun": lambda x, c: rosen(x - c)},
        {"fun": lambda x, c: rosen(x - c), "jac": "3-point"},
    ],
)
@pytest.mark.parametrize("minimize", [through_scipy, trsub.minimize])
def test_scipys_conventions(derivatives, minimize):
    x0 = np.zeros(3)
    result = minimize(x0=x0, args=2.0, tol=1e-6, **derivatives)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.success
    assert np.abs(rosen_der(result.x - 2)).max() <= 1e-6
    assert not x0.any()


def test_scipy_calls_the_function_once_a_point():
    function = Recorded(rosenbrock)
    result = through_scipy(function, START, jac=True, options={"memory": 4})
    assert result.nfev == len(function.points)
    assert np.array_equal(
        result.x, trsub.minimize(rosenbrock, START, (), True, memory=4).x
    )


def test_both_styles_of_callback():
    points, values = [], []

    def stop_at_five(intermediate_result):
        values.append(intermediate_result.fun)
        if intermediate_result.nit == 5:
            raise StopIteration

    whole = through_scipy(rosenbrock, START, jac=True, callback=points.append)
    cut = through_scipy(rosenbrock, START, jac=True, callback=stop_at_five)
    assert len(points) == whole.nit
    assert values == [rosen(point) for point in points[:5]]
    assert (cut.status, cut.success, cut.fun) == (99, False, values[-1])


def test_unknown_options_get_a_warning():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="options: xtol, norm$"):
        through_scipy(rosenbrock, START, jac=True, options={"xtol": 0, "norm": 3})


@pytest.mark.parametrize("solver", [None, trsub.SSM(), trsub.LSTRS()])
@pytest.mark.parametrize("scaling", ["auto", np.linspace(1, 2, 12)])
@pytest.mark.parametrize(
    "hessian",
    [
        {"hessp": rosen_hess_prod},
        {"hess": rosen_hess},
        {"hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
    ],
)
def test_newtons_method(hessian, solver, scaling):
    options = {"solver": solver, "scaling": scaling, "gtol": 1e-10}
    result = through_scipy(rosen, START, jac=rosen_der, options=options, **hessian)
    assert result.success
    assert 0 < result.nhev <= result.nfev < 70


def test_hessp_gets_arrays_in_the_shape_of_x0():
    weights = np.arange(1.0, 7).reshape(2, 3)
    result = trsub.minimize(
        lambda x, w: (np.sum(w * np.cosh(x)), w * np.sinh(x)),
        np.ones((2, 3)),
        args=(weights,),
        jac=True,
        hessp=lambda x, v, w: w * np.cosh(x) * v,
    )
    assert result.success
    assert result.x.shape == (2, 3)


def test_a_global_solver_leaves_the_ridge_to_a_saddle():
    result = trsub.minimize(
        lambda x: (x[0] ** 2 + np.cos(x[1]), [2 * x[0], -np.sin(x[1])]),
        [1.0, 0.0],
        jac=True,
        hessp=lambda x, v: [2, -np.cos(x[1])] * v,
        solver=trsub.SSM(),
    )
    assert result.fun == pytest.approx(-1)


def test_step_by_step_is_the_same_run_and_survives_pickling():
    run = trsub.TrustRegion(START)
    with pytest.raises(ValueError, match="gradient has shape"):
        run.tell(1.0, [1.0])
    for _ in range(500):
        x = run.ask()
        assert np.array_equal(x, run.ask())
        run = pickle.loads(pickle.dumps(run))
        run.tell(*rosenbrock(x))
        assert run.result().fun == run.fun
        if run.status is not None:
            break
    assert np.array_equal(run.x, trsub.minimize(rosenbrock, START, jac=True).x)
    with pytest.raises(RuntimeError, match="has ended"):
        run.ask()
    with pytest.raises(RuntimeError, match="call ask first"):
        run.tell(0.0, START)


@pytest.mark.parametrize("factor", [0.01, 2, 10, 1e4])
def test_a_gradient_that_is_off_by_a_factor_costs_little(factor):
    """Such is the gradient of a sum, where f is a mean."""
    result = trsub.minimize(rosen, np.full(5, 0.5), jac=lambda x: factor * rosen_der(x))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    assert result.nfev < 250


def test_the_radius_rule_and_the_scaling_are_replaceable():
    class Capped(trsub.QuickRadius):
        def next_radius(self, trial):
            return min(super().next_radius(trial), 0.05)

    @attrs.frozen
    class Secant(trsub.Scaling):
        def update(self, diagonal, s, y, sums):
            diagonal[:] = y / s

    function = Recorded(quadratic(np.ones(2)))
    trsub.minimize(
        function,
        [0, 0],
        jac=True,
        scaling=None,
        radius_rule=Capped(),
        initial_radius=0.05,
    )
    assert np.linalg.norm(np.diff(function.points, axis=0), axis=1).max() < 0.05 + 1e-12
    stiff = quadratic(np.logspace(0, 3, 50))
    assert trsub.minimize(stiff, np.full(50, 3.0), jac=True, scaling=Secant()).nfev < 30


def test_history_and_displays(capsys):
    result = trsub.minimize(rosenbrock, START, jac=True, history=True, progress="table")
    record, lines = result.history, capsys.readouterr().out.splitlines()
    assert list(record.nit) == list(range(result.nit + 1))
    assert (record.fun[0], record.fun[-1]) == (rosen(START), result.fun)
    assert lines[-2].split()[:2] == [str(result.nit), str(result.nfev)]
    assert lines[-1] == result.message
    assert "history" not in trsub.minimize(rosenbrock, START, jac=True, progress="bar")
    assert f"{result.nit} steps" in capsys.readouterr().err


def test_without_history_a_long_run_does_not_grow():
    sizes = {}

    def note(intermediate_result):
        if intermediate_result.nit in (100, 600):
            sizes[intermediate_result.nit] = tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    options = {"jac": True, "memory": 3, "maxiter": 600, "callback": note}
    trsub.minimize(rosenbrock, np.full(300, -1.0), **options)
    tracemalloc.stop()
    assert sizes[600] - sizes[100] < 500 * 20


def test_memory_stays_near_twice_the_pairs():
    n = 500_000
    function, x0 = quadratic(np.linspace(1, 1000, n)), np.zeros(n)
    assert (
        peak_bytes(lambda: trsub.minimize(function, x0, jac=True, maxiter=25))
        < 46 * 8 * n
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"constraints": {"type": "eq", "fun": sum}}, "trust-constr"),
        ({"x0": [np.nan, 1]}, "x0 contains NaN"),
        ({"x0": [1j, 1], "bounds": [(0, 1)]}, "x0 is complex"),
        ({"x0": []}, "x0 is empty"),
        ({"fun": 3}, "fun is 3"),
        ({"fun": rosen}, r"pair \(value, gradient\)"),
        ({"jac": None}, "pass jac=True"),
        ({"jac": "cs"}, "jac is 'cs'"),
        ({"jac": None, "maxfev": 5}, "one gradient takes 13"),
        ({"fun": lambda x: (x, x)}, "must return one number"),
        ({"fun": lambda x: (1.0, x[1:])}, "gradient has shape"),
        ({"model": "LSR1"}, "model is 'LSR1'"),
        ({"model": trsub.LSR1(3)}, "model has 3 rows"),
        ({"model": trsub.LSR1(12), "memory": 3}, "leave memory out"),
        ({"storage": "float16"}, "storage is 'float16'"),
        ({"memory": 0}, "memory is 0"),
        ({"solver": trsub.OBS}, "an instance"),
        ({"solver": trsub.Steihaug(preconditioner=np.eye(12))}, "pass scaling="),
        ({"scaling": "yes"}, "scaling is 'yes'"),
        ({"scaling": [1, 2]}, "scaling has shape"),
        ({"scaling": np.zeros(12)}, "zero, negative"),
        ({"gtol": -1}, "gtol is negative"),
        ({"maxfev": 0}, "maxfev is 0"),
        ({"hess": "2-point"}, "hess is '2-point'"),
        ({"hess": lambda x: np.tri(12)}, "Hessian is not symmetric"),
        ({"progress": True}, "progress is True"),
        ({"callback": 1}, "callback is 1"),
        ({"initial_radius": 0}, "initial_radius is 0"),
        ({"comm": 4}, "mpi4py communicator"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trsub.minimize(**{"fun": rosenbrock, "x0": START, "jac": True} | change)


@pytest.mark.parametrize(
    "change",
    [
        {"maxiter": 100.1, "maxfun": np.float64(1e3)},
        {"bounds": [(np.nan, 0.5), (-np.inf, np.nan)]},
        {"bounds": [(np.array([-2.0]), 0.5), (None, np.array([3.0]))]},
        {"fun": lambda x: (rosen(x),)},
        {"fun": lambda x: np.complex128(rosen(x))},
    ],
)
def test_input_that_lbfgsb_tolerates(change):
    clean = {"fun": rosen, "x0": [-1.2, 1], "bounds": [(None, 0.5), (None, None)]}
    result = trsub.minimize(**clean | change, jac=rosen_der)
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


def test_keywords_may_be_passed_in_options_as_to_scipy():
    fun, x0 = scipy.optimize.rosen, [-1.2, 1.0]
    options = {"maxiter": 7, "maxcor": 3, "maxls": 40, "eps": 1e-6, "gtol": 1e-3}
    result = trsub.minimize(fun, x0, options=options, tol=1e3, maxiter=7)
    assert (result.nit, result.model.memory, len(options)) == (7, 3, 5)
    assert np.array_equal(result.x, trsub.minimize(fun, x0, **options).x)
    assert trsub.minimize(fun, x0, options={}).success
    with pytest.warns(scipy.optimize.OptimizeWarning, match="xatol, fatol") as caught:
        trsub.minimize(fun, x0, xatol=1, options={"fatol": 1})
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(ValueError, match=r"maxiter is 8, but options\['maxiter'\] is 7"):
        trsub.minimize(fun, x0, maxiter=8, options=options)
    with pytest.raises(TypeError, match="options is 7; pass a dictionary"):
        trsub.minimize(fun, x0, options=7)
