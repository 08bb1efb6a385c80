"""`hess_inv` starts from the user's preconditioner or scaling."""

import copy
import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse

import trsub
from tests.oracles import assert_close, bfgs

N = 40
FORMS = {
    "dense": np.diag,
    "sparse": scipy.sparse.diags,
    "PyLops": pylops.Diagonal,
    "lambda": lambda d: lambda v: d * v,
}


def minimize(H, x0=None, **options):
    x0 = H.diagonal() ** -0.5 if x0 is None else x0
    return trsub.minimize(lambda x: (x @ (H @ x) / 2, H @ x), x0, jac=True, **options)


@pytest.mark.parametrize("form", [*FORMS, "scaling"])
@pytest.mark.parametrize("start", [0, 1])
def test_an_exact_initial_matrix_gives_the_inverse_hessian(form, start):
    variances = np.geomspace(1e-8, 1e8, N)
    roots = np.sqrt(variances)
    options = {"scaling": roots}
    if form in FORMS:
        options = {"preconditioner": FORMS[form](variances)}
    result = minimize(np.diag(1 / variances), start * roots, **options)
    assert result.success
    assert isinstance(result.hess_inv, type(trsub.LBFGS(2).inverse()))
    for copied in (result, copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        H = copied.hess_inv
        assert_close(H.todense() / roots / roots[:, None], np.eye(N), 1e-6)
        assert_close(H.diagonal() / variances, np.ones(N), 1e-6)
        assert H.trace() == pytest.approx(variances.sum())


@pytest.mark.parametrize("argument", ["preconditioner", "scaling"])
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_the_inverse_is_that_of_the_recursion_from_the_initial_matrix(argument, unit):
    rng = np.random.default_rng(0)
    A, C = rng.standard_normal((2, N, 3 * N))
    P = C @ C.T if argument == "preconditioner" else np.diag(rng.uniform(1, 9, N))
    given = P if argument == "preconditioner" else np.sqrt(P.diagonal())
    result = minimize(unit * A @ A.T, np.ones(N), memory=4, maxfev=9, **{argument: given})
    S, Y = result.model.pairs()
    s, y = S[:, -1], Y[:, -1]
    B = (y @ P @ y) / (s @ y) * np.linalg.inv(P)
    for s, y in zip(S.T, Y.T, strict=True):
        B = bfgs(B, s, y)
    assert_close(result.hess_inv.todense(), np.linalg.inv(B), 1e-8)
    assert_close(result.hess_inv.diagonal(), np.linalg.inv(B).diagonal(), 1e-8)


def test_a_held_variable_has_no_variance():
    variances = np.geomspace(1e-2, 1e2, N)
    bounds = [(1, None)] + [(None, None)] * (N - 1)
    H, P = np.diag(1 / variances), np.diag(variances)
    inverse = minimize(H, np.ones(N), bounds=bounds, preconditioner=P).hess_inv
    expected = np.append(0, variances[1:])
    for operator in (inverse, pickle.loads(pickle.dumps(inverse))):
        assert_close(operator.todense(), np.diag(expected), 1e-8)
        assert_close(operator.diagonal(), expected, 1e-8)


def test_a_large_function_as_preconditioner():
    variances = np.geomspace(1e-2, 1e2, 20_000)
    H = scipy.sparse.diags(1 / variances)
    result = minimize(H, preconditioner=FORMS["lambda"](variances))
    assert_close(result.hess_inv @ np.ones(20_000), variances, 1e-8)
    with pytest.raises(ValueError, match="n may be at most 10000"):
        result.hess_inv.diagonal()
    with pytest.warns(UserWarning, match="preconditioner cannot be pickled"):
        stored = pickle.dumps(result)
    assert pickle.loads(stored).hess_inv.shape == H.shape


@pytest.mark.parametrize("library", ["torch", "jax.numpy"])
def test_another_array_library(library):
    xp = pytest.importorskip(library)
    variances = xp.asarray(np.geomspace(0.1, 10, N).astype(np.float32))
    result = trsub.minimize(
        lambda x: ((x * x / variances).sum() / 2, x / variances),
        variances,
        jac=True,
        xp=xp,
        preconditioner=lambda v: v * variances,
    )
    for H in (result.hess_inv, pickle.loads(pickle.dumps(result.hess_inv))):
        for product in (H @ xp.ones_like(variances), H.diagonal()):
            assert type(product) is type(variances)
            assert_close(np.asarray(product), np.asarray(variances), 1e-3)
