"""A preconditioner, against the same run in variables that it makes unnecessary."""

import functools
import pickle

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from scipy.optimize import rosen_hess, rosen_hess_prod

import trsub
from tests.optimize.functions import START, Recorded, quadratic, rosenbrock
from tests.oracles import assert_close

ROOT = np.eye(12) + np.random.default_rng(0).normal(0, 0.2, (12, 12))
P = ROOT @ ROOT.T


def poisson(side):
    """Return the energy of -Laplace(u) + 100 u^3 = b, and the inverse Laplacian."""
    grid = np.arange(1, side + 1) / (side + 1)
    waves = (2 * (side + 1) * np.sin(np.pi * grid / 2)) ** 2
    b = 300 * np.exp(-20 * np.add.outer((grid - 0.3) ** 2, (grid - 0.6) ** 2))

    def power(u, exponent):
        spectrum = scipy.fft.dstn(u, 1) * np.add.outer(waves, waves) ** exponent
        return scipy.fft.idstn(spectrum, 1)

    def energy(u):
        Lu = power(u, 1)
        return np.mean(u * Lu / 2 + 25 * u**4 - b * u), (Lu + 100 * u**3 - b) / u.size

    return energy, functools.partial(power, exponent=-1), 1e-6 * b.max() / b.size


@pytest.mark.parametrize("model", [trsub.LBFGS, trsub.LSR1])
@pytest.mark.parametrize("solver", [None, trsub.OBS()])
def test_it_is_the_plain_run_in_other_variables(model, solver):
    options = {"jac": True, "model": model, "solver": solver, "initial_radius": 0.5}
    ours = Recorded(rosenbrock)
    plain = Recorded(lambda z: (rosenbrock(ROOT @ z)[0], rosenbrock(ROOT @ z)[1] @ ROOT))
    assert trsub.minimize(ours, START, preconditioner=P, **options).success
    trsub.minimize(plain, np.linalg.solve(ROOT, START), scaling=None, **options)
    assert_close(np.array(ours.points[:25]), plain.points[:25] @ ROOT.T, 1e-6)


@pytest.mark.parametrize("storage", [None, "float32"])
def test_evaluations_do_not_grow_with_the_mesh_and_take_one_product_each(storage):
    counts = []
    for side in (15, 63, 255):
        energy, inverse, gtol = poisson(side)
        inverse = Recorded(inverse)
        result = trsub.minimize(
            energy,
            np.zeros((side, side)),
            jac=True,
            preconditioner=inverse,
            gtol=gtol,
            storage=storage,
        )
        assert result.success
        assert len(inverse.points) <= result.nfev
        counts.append(result.nfev)
    assert max(counts) <= min(min(counts) + 4, 45)


@pytest.mark.parametrize("scale", [2.0**-300, 2.0**300])
@pytest.mark.parametrize("start", [START, 0 * START])
@pytest.mark.parametrize(
    "options", [{}, {"storage": "float32"}, {"hessp": rosen_hess_prod}]
)
def test_its_scale_does_not_matter(scale, start, options):
    plain, scaled = Recorded(rosenbrock), Recorded(rosenbrock)
    for function, matrix in [(plain, P), (scaled, scale * P)]:
        trsub.minimize(function, start, jac=True, preconditioner=matrix, **options)
    assert_close(np.array(scaled.points[:12]), np.array(plain.points[:12]), 1e-6)


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.float32,
        scipy.sparse.csr_array,
        scipy.sparse.linalg.aslinearoperator,
        pylops.MatrixMult,
        lambda P: P.dot,
        lambda P: trsub.CompactMatrix(0.0, np.eye(len(P)), P),
        lambda P: trsub.CompactMatrix(0.0, np.eye(len(P)), np.linalg.inv(P)).inverse(),
    ],
)
@pytest.mark.parametrize("newton", [False, True])
def test_the_exact_inverse_in_any_form_solves_a_quadratic_at_once(form, newton):
    H = np.linalg.inv(P)
    result = trsub.minimize(
        lambda x: ((x - 1) @ H @ (x - 1) / 2, H @ (x - 1)),
        np.zeros(12),
        jac=True,
        preconditioner=form(P),
        hess=(lambda x: H) if newton else None,
    )
    assert result.success
    assert result.nit <= 4  # the first step from the origin is short
    assert result.nfev <= (5 if newton else 5 + 13)  # or the Hessian is measured
    assert_close(result.x, np.ones(12), 1e-5)


def test_the_final_model_has_the_true_pairs_and_can_be_passed_on():
    curvatures = np.logspace(0, 2, 12)
    minimize = functools.partial(
        trsub.minimize, quadratic(curvatures), np.zeros(12), jac=True, preconditioner=P
    )
    model = minimize(maxiter=10).model
    S, Y = model.pairs()
    assert_close(Y, curvatures[:, None] * S, 1e-8)
    assert minimize(model=model).success


@pytest.mark.parametrize("model", [trsub.LBFGS, trsub.LSR1])
@pytest.mark.parametrize("n", [2, 300])
def test_a_long_run_with_a_poor_and_inexact_preconditioner(model, n, rng):
    weights = rng.uniform(0.1, 1, n)
    result = trsub.minimize(
        rosenbrock,
        np.full(n, -1.2),
        jac=True,
        model=model,
        preconditioner=lambda v: weights * v * rng.uniform(0.999, 1.001, n),
    )
    assert result.success


@pytest.mark.parametrize("hess", [None, rosen_hess])
@pytest.mark.parametrize(
    "bad", [-P, 0 * P, np.diag([1.0, -1] * 6), np.diag([1] * 11 + [-1])]
)
def test_one_that_is_not_positive_definite(bad, hess):
    with pytest.raises(ValueError, match="preconditioner is not positive definite"):
        trsub.minimize(rosenbrock, START, jac=True, preconditioner=bad, hess=hess)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preconditioner": np.eye(3)}, "preconditioner has shape"),
        ({"preconditioner": np.tri(12)}, "preconditioner is not symmetric"),
        ({"preconditioner": lambda v: v * np.nan}, "preconditioner @ v contains NaN"),
        ({"scaling": trsub.LearnedDiagonal()}, "leave one of them out"),
        ({"hess": rosen_hess, "solver": trsub.SSM()}, "pass a Steihaug"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        trsub.minimize(rosenbrock, START, jac=True, **{"preconditioner": P} | options)


def test_step_by_step_with_pickling():
    run = trsub.TrustRegion(START, preconditioner=P)
    while run.status is None and run.nit < 999:
        run = pickle.loads(pickle.dumps(run))
        run.tell(*rosenbrock(run.ask()))
    whole = trsub.minimize(rosenbrock, START, jac=True, preconditioner=P)
    assert np.array_equal(run.x, whole.x)
