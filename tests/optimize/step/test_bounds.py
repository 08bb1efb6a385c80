"""Bounds, against SciPy's bounded least squares and L-BFGS-B."""

import functools

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, lsq_linear, rosen, rosen_der, rosen_hess

import trsub
from tests.optimize.functions import START, Recorded, linear_least_squares, rosenbrock
from tests.oracles import ORDINARY_FORMS, assert_close
from trsub.optimize.step.local_model import Step, projected_search


class Mine(trsub.LBFGS):
    def correction(self, B, s, y, earlier):
        return super().correction(B, s, y, earlier)


MODELS = {
    "LBFGS": {},
    "LSR1": {"model": trsub.LSR1},
    "indefinite": {"model": functools.partial(trsub.LSR1, gamma=trsub.LargestGamma())},
    "subclass": {"model": Mine},
    "float32": {"storage": "float32"},
}


@pytest.fixture(params=MODELS.values(), ids=MODELS)
def minimize(request):
    return functools.partial(boxed, **request.param)


def boxed(function, x0, lower, upper, **options):
    """Minimize, and check that the function is only called in the box."""
    function = Recorded(np.errstate(all="ignore")(function))
    options = {"jac": True, "bounds": trsub.Box(lower, upper)} | options
    result = trsub.minimize(function, x0, **options)
    points = np.array(function.points)
    assert np.all((lower <= points) & (points <= upper))
    return result


def least_squares(rng, n, rows=None):
    A, b = rng.standard_normal((rows or n + 3, n)), 3 * rng.standard_normal(rows or n + 3)
    return A, b, linear_least_squares(A, b)


@pytest.mark.parametrize(("start", "most"), [([1, 0], 1), ([0, 0], 5)])
def test_no_curvature(minimize, start, most):
    result = minimize(lambda x: (-x[0], [-1, 0]), start, -1, 1)
    assert (result.success, list(result.x), result.optimality) == (True, [1, 0], 0)
    assert (list(result.active_mask), list(result.jac)) == ([1, 0], [-1, 0])
    assert "not determined by f: x[1]." in result.message
    assert result.nit < most


def test_all_bounds_active_after_one_step(minimize):
    result = minimize(lambda x: (x @ x, 2 * x), [1.5, 1.5], 1, 2)
    assert (result.success, list(result.x), result.nfev) == (True, [1, 1], 2)
    assert list(result.active_mask) == [-1, -1]


def test_a_start_outside(minimize):
    x0 = np.array([1.3, 0.7, 0.8, 1.9, 1.2])
    result = minimize(rosenbrock, x0, 1.1, 2, gtol=1e-8)
    assert result.success
    assert (result.x[0], result.x[-1], x0[1]) == (1.1, 2, 0.7)
    theirs = scipy.optimize.minimize(
        rosen, x0, jac=rosen_der, bounds=[(1.1, 2)], tol=1e-14
    )
    assert_close(result.x, theirs.x, 1e-6)


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_a_fixed_variable(minimize, jac):
    seen = []
    lower, upper = np.array([-9, -9, 2]), np.array([9, 9, 2])
    result = minimize(rosen, [0, 0, 0], lower, upper, jac=jac, callback=seen.append)
    assert result.success
    assert all(x.shape == (3,) and x[2] == 2 for x in [*seen, result.x])
    assert np.abs(rosen_der(result.x)[:2]).max() <= 1e-5


@pytest.mark.parametrize("jac", [lambda x: 0.5 / np.sqrt(x), None])
def test_an_infinite_slope_at_the_solution(minimize, jac):
    jac = jac and np.errstate(all="ignore")(jac)
    result = minimize(np.sqrt, 1.0, 0, 10, jac=jac)
    assert (result.success, result.x, result.optimality) == (True, 0, 0)
    assert jac is None or result.jac == np.inf


def test_an_infinite_slope_while_other_variables_go_on(minimize):
    def function(x):
        return np.sqrt(x[0]) + rosen(x[1:]), [0.5 / np.sqrt(x[0]), *rosen_der(x[1:])]

    result = minimize(function, [0.1, -1.2, 1], np.array([0, -5, -5]), 5)
    assert (result.success, result.x[0]) == (True, 0)
    assert_close(result.x[1:], np.ones(2), 1e-4)


def test_f_is_infinite_on_the_bound(minimize):
    result = minimize(lambda x: (x - 0.01 * np.log(x), 1 - 0.01 / x), 0.5, 0, 5)
    assert result.success
    assert result.x == pytest.approx(0.01, rel=1e-4)


def test_a_box_narrower_than_gtol(minimize):
    result = minimize(lambda x: ((1e6 * x - 3) ** 2, 2e6 * (1e6 * x - 3)), 8e-6, 0, 9e-6)
    assert result.success
    assert result.x == pytest.approx(3e-6, rel=1e-9)


def test_200_small_least_squares_problems():
    for seed in range(200):
        rng = np.random.default_rng(seed)
        A, b, function = least_squares(rng, 5)
        result = boxed(function, rng.uniform(0, 1, 5), 0, 1, gtol=1e-9)
        expected = lsq_linear(A, b, (0, 1), "bvls", tol=1e-14)
        assert result.success
        assert np.abs(result.x - expected.x).max() < 1e-7
        assert np.array_equal(result.active_mask, expected.active_mask)


def variants(A):
    H, n = A.T @ A, A.shape[1]
    solvers = [trsub.SSM(), trsub.MoreSorensen(), trsub.Steihaug(), trsub.ShapeChanging()]
    rough = np.linalg.inv(H + np.diag(H.diagonal()))
    return [
        *MODELS.values(),
        *[{"solver": solver} for solver in solvers],
        {"scaling": np.linspace(1, 5, n)},
        {"scaling": None, "memory": 2},
        {"hess": lambda x: H},
        {"hess": lambda x: H, "scaling": np.linspace(1, 5, n)},
        {"hess": lambda x: scipy.sparse.csr_array(H)},
        {"hessp": lambda x, v: H @ v},
        {"hessp": lambda x, v: H @ v, "solver": trsub.SSM()},
        {"preconditioner": rough},
        {"preconditioner": rough, "model": trsub.LSR1},
        {"preconditioner": rough, "model": Mine},
        {"preconditioner": rough, "hessp": lambda x, v: H @ v},
    ]


@pytest.mark.parametrize("variant", range(len(variants(np.eye(2)))))
@settings(max_examples=4)
@given(n=st.sampled_from([1, 4, 30]), seed=st.integers(0, 999))
def test_any_model_and_any_kind_of_bound(variant, n, seed):
    rng = np.random.default_rng(seed)
    A, b, function = least_squares(rng, n, 2 * n + 2)
    lower, upper = rng.choice([-np.inf, -0.3, 0], n), rng.choice([np.inf, 0.1, 1], n)
    x0, options = rng.standard_normal(n), variants(A)[variant]
    result = boxed(function, x0, lower, upper, gtol=1e-8, **options)
    expected = lsq_linear(A, b, (lower, upper), "bvls", tol=1e-14)
    assert result.success
    assert np.abs(result.x - expected.x).max() < 1e-6
    assert np.array_equal(result.active_mask, expected.active_mask)


@pytest.mark.parametrize("n", [3000, 70_000])
@pytest.mark.parametrize("storage", [None, "float32"])
@pytest.mark.slow
def test_long_vectors_whose_free_variables_keep_changing(n, storage, rng):
    target, weights = rng.standard_normal(n), 10 ** rng.uniform(0, 2, n)

    def function(x):
        jumps = np.diff(x, prepend=0, append=0)
        value = weights @ (x - target) ** 2 + 30 * jumps @ jumps
        return value / 2, weights * (x - target) - 30 * np.diff(jumps)

    box = trsub.Box(0, 1)
    result = trsub.minimize(function, np.zeros(n), jac=True, bounds=box, storage=storage)
    assert result.success
    assert result.nfev < 90
    assert (
        np.abs(np.clip(result.x - function(result.x)[1], 0, 1) - result.x).max() <= 1e-5
    )


@pytest.mark.parametrize("options", [*MODELS.values(), {"hess": rosen_hess}])
def test_a_nonconvex_problem_ends_where_the_projected_gradient_vanishes(options):
    result = boxed(rosenbrock, START, -0.5, np.linspace(0.3, 2, 12), **options)
    x = result.x
    assert result.success
    assert (
        np.abs(np.clip(x - rosen_der(x), -0.5, np.linspace(0.3, 2, 12)) - x).max() < 1e-5
    )


@pytest.mark.parametrize(
    "bounds",
    [[(None, None)] * 12, [(-np.inf, np.inf)], Bounds(), trsub.Box(), []],
)
def test_infinite_bounds_change_no_bit(bounds):
    free, result = (
        trsub.minimize(rosenbrock, START, jac=True, bounds=b) for b in (None, bounds)
    )
    assert np.array_equal(result.x, free.x)
    assert (result.nfev, result.active_mask.any()) == (free.nfev, False)


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, None)] * 6,
        [(0, None)],
        ((0, np.inf),) * 6,
        [[0, 9]] * 6,
        [(np.zeros(1), np.full(1, 9))] * 6,
        np.tile([0, np.inf], (6, 1)),
        Bounds(0, np.inf),
        Bounds(np.zeros(6), 9, keep_feasible=True),
        trsub.Box(0),
        trsub.Box([0] * 6, [None] * 6),
        *[trsub.Box(form(np.zeros(6)), 9) for form in ORDINARY_FORMS.values()],
    ],
)
@pytest.mark.parametrize("method", [trsub.minimize, None])
def test_every_form_of_bounds(bounds, method):
    target = np.arange(6.0) - 2.5
    minimize = functools.partial(scipy.optimize.minimize, method=method)
    result = (minimize if method else trsub.minimize)(
        lambda x: (np.sum((x - target) ** 2), 2 * (x - target)),
        np.ones(6),
        jac=True,
        bounds=bounds,
    )
    assert_close(result.x, np.maximum(target, 0), 1e-6)


def test_a_box_for_an_image_is_broadcast_and_copied():
    target, upper = np.arange(6.0).reshape(2, 3), np.array([[1.0], [4.0]])
    run = trsub.TrustRegion(np.zeros((2, 3)), bounds=trsub.Box(upper=upper))
    upper[:] = -1
    while run.status is None and run.nit < 50:
        x = run.ask()
        run.tell(np.sum((x - target) ** 2), 2 * (x - target))
    assert_close(run.x, np.minimum(target, [[1], [4]]), 1e-6)
    assert run.result().active_mask[:, 2].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(1, 0)] * 12, "bounds leaves no room for 12"),
        (trsub.Box(np.inf), "leaves no room"),
        (trsub.Box(upper=np.where(START > 0.7, -np.inf, 1)), "no room for 1 "),
        ([(0, 1)] * 5, r"bounds has shape \(5, 2\), but x0 has 12"),
        ((0, 1), r"single pair .* trsub.Box\(0, 1\)"),
        ([(0, 1), (0,)], "bounds is not a table"),
        (3, "bounds is not a table"),
        (Bounds(np.zeros(5), 1), r"bounds.* has shape \(5,\)"),
        (trsub.Box(1j), "complex"),
        (trsub.Box("low"), "bounds"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trsub.minimize(lambda x: 1 / 0, START, jac=True, bounds=bounds)


@pytest.mark.parametrize(("room", "is_halved"), [(1e-3, True), (0.1, False)])
def test_a_step_that_loses_nearly_all_its_decrease_by_projection_is_shortened(
    room, is_halved
):
    def clipped(t):
        """Return a step on ``t**2 / 2 - t``, whose best length is 1, up to a bound."""
        moved = min(t, room)
        return Step(np.array([t]), moved, -moved, moved - moved**2 / 2)

    step = projected_search(clipped, 1.0, -1.0, 1.0)
    assert (step.point[0] < 1) == is_halved


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0, None), r"single pair \(0, None\).* trsub.Box\(0, None\)"),
        ({"a": (0, 1), "b": (0, 1)}, "bounds is a dictionary; pass trsub.Box"),
        ([(0, 1, 2)] * 2, r"has shape \(2, 3\).* needs shape \(2, 2\)"),
    ],
)
def test_the_message_fits_a_mistaken_form_of_bounds(bounds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trsub.minimize(np.sum, [0.5, 0.5], bounds=bounds)


@pytest.mark.parametrize("dtype", [float, object, "Int64"])
@pytest.mark.parametrize("n", [2, 3])
def test_a_data_frame_has_a_row_for_each_variable(dtype, n):
    pandas = pytest.importorskip("pandas")
    table = {"low": [None, 3, 0][:n], "high": [1, None, 5][:n]}
    bounds = pandas.DataFrame(table, dtype=dtype)
    result = trsub.minimize(lambda x: np.sum((x - 2) ** 2), np.zeros(n), bounds=bounds)
    np.testing.assert_allclose(result.x, [1, 3, 2][:n], atol=1e-5)
