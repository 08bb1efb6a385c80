"""What a user's type, gamma rule and solver see inside `minimize`."""

import pickle

import attrs
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import trsub
from tests.oracles import assert_close, bfgs, recursion

N = 30
CURVATURES = np.linspace(1, 9, N)


def bowl(x):
    return x @ (CURVATURES * x) / 2, CURVATURES * x


def run(function=bowl, **options):
    """Return the result, and all points that were evaluated."""
    points = []

    def recorded(x):
        points.append(x.copy())
        return function(x)

    options = {"scaling": None, "maxfev": 6, "gtol": 0} | options
    return trsub.minimize(recorded, np.linspace(3, 5, N), jac=True, **options), points


def recording_rule(seen):
    class Recording(trsub.GammaRule):
        def choose(self, S, Y):
            seen.append((S.copy(), Y.copy()))
            return 5.0, 0

    return Recording()


@attrs.frozen
class Complement(trsub.GammaRule):
    factor: float

    def choose(self, S, Y):
        return 5.0, 0

    def complement_gamma(self, S, Y, gamma):
        return self.factor * gamma


def test_a_subclass_that_sets_default_gamma_gets_it():
    class Own(trsub.LSR1):
        default_gamma = trsub.FixedGamma(7.0)

    class Both(Own):
        descent_gamma = trsub.FixedGamma(8.0)

    class Neither(trsub.LSR1):
        pass

    rules = [run(model=kind)[0].model.gamma_rule for kind in (Own, Both, Neither)]
    assert rules == [Own.default_gamma, Both.descent_gamma, trsub.LSR1.descent_gamma]


@pytest.mark.parametrize("kind", ["none", "scaling", "preconditioner", "bounds"])
def test_a_gamma_rule_sees_the_true_steps_in_the_scaled_variables(kind):
    seen, sizes = [], np.geomspace(1.1, 0.7, N)
    options = {
        "none": {},
        "bounds": {"bounds": [(-50, 50)] * N},
        "scaling": {"scaling": sizes},
        "preconditioner": {"preconditioner": np.diag(sizes**2)},
    }[kind]
    sizes = sizes if kind in ("scaling", "preconditioner") else np.ones(N)
    result, points = run(model=trsub.LBFGS(N, gamma=recording_rule(seen)), **options)
    assert result.nit == 5
    steps = np.diff(points, axis=0).T
    expected = np.hstack([steps / sizes[:, None], steps * (CURVATURES * sizes)[:, None]])
    pairs = np.hstack(seen[-1])
    assert_close(pairs.T @ pairs, expected.T @ expected, 1e-9)
    assert_close(result.model.pairs()[0], steps, 1e-9)


def test_the_lengths_of_the_steps_survive_a_checkpoint(tmp_path):
    whole, resumed = [], []
    run(model=trsub.LBFGS(N, gamma=recording_rule(whole)))
    for maxfev in (4, 6):
        model = trsub.LBFGS(N, gamma=recording_rule(resumed))
        run(model=model, maxfev=maxfev, checkpoint=tmp_path / "run.npz")
    assert_close(resumed[-1][0], whole[-1][0])


@pytest.mark.parametrize("solver", [None, trsub.OBS(), trsub.MoreSorensen()], ids=str)
def test_the_step_honours_the_complement_gamma(solver):
    model = trsub.LBFGS(N, memory=1, gamma=Complement(3.0))
    result, points = run(model=model, solver=solver, maxfev=7)
    assert result.nit == 6
    s, step = np.diff(points[-3:], axis=0)
    y = CURVATURES * s
    Q = np.linalg.qr(np.column_stack([s, y]))[0]
    B = recursion(bfgs, 5.0, s[:, None], y[:, None]) + 10 * (np.eye(N) - Q @ Q.T)
    assert_close(step, -np.linalg.solve(B, bowl(points[-2])[1]), 1e-9)
    assert (result.model.gamma, result.model.spectrum().gamma) == (5.0, 15.0)
    assert pickle.loads(pickle.dumps(result)).model.spectrum().gamma == 15.0


@pytest.mark.parametrize("bounds", [None, [(-2, 0.8)] * N])
def test_a_run_with_a_complement_gamma_converges(bounds):
    class Larger(trsub.LatestGamma):
        def complement_gamma(self, S, Y, gamma):
            return 2 * gamma

    ours, plain = (
        trsub.minimize(rosen, np.zeros(N), jac=rosen_der, model=model, bounds=bounds)
        for model in (trsub.LBFGS(N, gamma=Larger()), trsub.LBFGS)
    )
    assert ours.success
    assert ours.fun == pytest.approx(plain.fun, abs=1e-8)


def test_a_solver_gets_the_subproblem_in_the_span_of_the_pairs_and_the_gradient():
    seen = []

    class Recording(trsub.OBS):
        def find_step(self, B, g, radius):
            seen.append((len(g), np.linalg.norm(g)))
            return super().find_step(B, g, radius)

    sizes = np.geomspace(0.5, 2, N)
    _, points = run(solver=Recording(), memory=2, scaling=sizes)
    assert [size for size, _ in seen] == [1, 2, 3, 4, 5]
    norms = [np.linalg.norm(bowl(x)[1] * sizes) for x in points[:-1]]
    assert_close([norm for _, norm in seen], norms)


@pytest.mark.parametrize("choice", [2.0, (2.0, -1), (2.0, 0.5), (2.0, 0, 0)], ids=str)
def test_a_rule_must_return_gamma_and_a_count(choice):
    class Wrong(trsub.GammaRule):
        def choose(self, S, Y):
            return choice

    B = trsub.LBFGS(N, gamma=Wrong())
    for use in (lambda: B.update(CURVATURES, CURVATURES), lambda: run(model=B)):
        with pytest.raises(ValueError, match="number of old pairs to leave out"):
            use()
    assert B.n_pairs == 0


def test_an_error_in_a_hook_leaves_the_final_model_to_be_built_later():
    failures = []

    class Failing(trsub.GammaRule):
        def choose(self, S, Y):
            if failures:
                raise failures.pop()
            return 5.0, 0

    result, _ = run(model=trsub.LBFGS(N, gamma=Failing()))
    failures.append(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        _ = result.model
    assert result.model.n_pairs == 5


def test_a_wrapped_model_is_refused_with_the_remedy():
    wrapped = trsub.PreconditionedQuasiNewton(trsub.LBFGS(N), CURVATURES)
    with pytest.raises(TypeError, match="as preconditioner"):
        run(model=wrapped)
