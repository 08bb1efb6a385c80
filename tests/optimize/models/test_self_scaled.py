import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess

import trsub
from tests.optimize.functions import rescaled, rosenbrock
from trsub.optimize.models import self_scaled

MODEL = trsub.SelfScaledBFGS
START = np.linspace(-1.2, 1.0, 7)


def minimized(x0=START, **options):
    return trsub.minimize(rosen, x0, jac=rosen_der, model=MODEL, **options)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6), scaled=st.booleans(), entries=st.sampled_from([14, 99])
)
def test_steps_and_inverse_follow_the_textbook_recursion(seed, scaled, entries):
    rng, n = np.random.default_rng(seed), 7
    A, sizes = rng.normal(size=(n + 3, n)), np.exp(rng.normal(size=n) * scaled)
    gradient = lambda x: A.T @ (A @ x) + x**3  # noqa: E731
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(self_scaled, "_PANEL_ENTRIES", entries)
        run = trsub.TrustRegion(
            rng.normal(size=n), model=MODEL, scaling=sizes if scaled else None
        )
    H = None
    for trial in range(10):
        x, g, radius, new = run.x, run.jac, run.radius, run.ask()
        run.tell(np.sum((A @ new) ** 2) / 2 + np.sum(new**4) / 4, gradient(new))
        if trial == 0:
            continue
        s, y = new - x, gradient(new) - g
        if H is None:
            H = np.diag(sizes**2) * (s @ y) / np.sum((y * sizes) ** 2)
        else:
            shortening = min(1, radius / np.linalg.norm(H @ g / sizes))
            np.testing.assert_allclose(s, -shortening * H @ g, rtol=1e-6, atol=1e-12)
            H = H * max(1, s @ np.linalg.solve(H, s) / (s @ y))
        V = np.eye(n) - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(run.result().hess_inv, H, atol=1e-8 * abs(H).max())


@pytest.mark.parametrize("model", [MODEL, MODEL()])
def test_it_solves_rosenbrock_with_or_without_a_gradient(model):
    for jac in (rosen_der, None):
        result = trsub.minimize(rosen, [-1.2, 1], jac=jac, model=model)
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=1e-4)
        assert result.model is None


@pytest.mark.parametrize(("of_f", "of_x"), [(2.0**-400, 1), (2.0**300, 2.0**-100)])
def test_units_change_nothing(of_f, of_x):
    result = trsub.minimize(
        rescaled(rosenbrock, of_f, of_x),
        START * of_x,
        jac=True,
        model=MODEL,
        gtol=0,
        maxiter=15,
    )
    np.testing.assert_allclose(result.x / of_x, minimized(maxiter=15).x, rtol=1e-7)


def test_steps_grow_where_f_is_concave():
    def fun(x):
        return x[0] ** 2 + np.cos(x[1] / 1e3), [2 * x[0], -np.sin(x[1] / 1e3) / 1e3]

    result = trsub.minimize(fun, [1, 1], jac=True, model=MODEL, gtol=1e-12)
    assert result.fun == pytest.approx(-1)
    assert result.nfev < 80


@pytest.mark.parametrize("stop", [0, 1, 12])
def test_a_checkpoint_resumes_bit_for_bit(tmp_path, stop):
    minimized(checkpoint=tmp_path / "run", maxiter=stop)
    resumed, whole = minimized(checkpoint=tmp_path / "run"), minimized()
    assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)
    np.testing.assert_array_equal(resumed.hess_inv, whole.hess_inv)
    with pytest.raises(ValueError, match="with model SelfScaledBFGS"):
        trsub.minimize(rosen, START, jac=rosen_der, checkpoint=tmp_path / "run")


def test_a_result_is_a_snapshot_and_a_run_can_be_pickled():
    run, results = trsub.TrustRegion(START, model=MODEL), []
    for _ in range(9):
        x = run.ask()
        run.tell(rosen(x), rosen_der(x))
        results.append((run.result(), pickle.loads(pickle.dumps(run))))
    early, twin = results[4]
    np.testing.assert_array_equal(early.hess_inv, twin.result().hess_inv)
    np.testing.assert_array_equal(results[-1][1].ask(), run.ask())


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"bounds": [(0, 1)]}, "bounds"),
        ({"memory": 5}, "memory"),
        ({"solver": trsub.OBS()}, "solver"),
        ({"preconditioner": np.eye(7)}, "preconditioner"),
        ({"storage": "float32"}, "storage"),
        ({"scaling": trsub.LearnedDiagonal()}, "a rule for scaling"),
        ({"hess": rosen_hess}, "a Hessian"),
        ({"x0": np.zeros(10_001)}, "limit is n = 10000"),
    ],
)
def test_what_it_cannot_do_is_refused(options, name):
    with pytest.raises(ValueError, match=f"SelfScaledBFGS.*{name}"):
        minimized(**options)
