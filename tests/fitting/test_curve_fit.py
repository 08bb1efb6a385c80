"""``curve_fit`` for a single fit, against SciPy's and against formulas."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

from tests.fitting.problems import (
    SOLUTION,
    T,
    Y,
    decay,
    decay_derivatives,
    jacobian,
)
from tests.oracles import read_only
from trsub import curve_fit

DEVIATIONS = 0.02 + 0.02 * T
COVARIANCE = np.outer(DEVIATIONS, DEVIATIONS) * 0.5 ** np.abs(
    np.subtract.outer(T, T) * 10
)


def assert_same_fit(found, expected, rtol=1e-4):
    assert_allclose(found[0], expected[0], rtol=rtol)
    deviations = np.sqrt(expected[1].diagonal())
    assert_allclose(
        (found[1] - expected[1]) / np.outer(deviations, deviations), 0, atol=10 * rtol
    )


@pytest.mark.parametrize("jac", [None, decay_derivatives])
@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.3, DEVIATIONS, COVARIANCE])
def test_sigma_means_what_it_does_in_scipy(sigma, absolute_sigma, jac):
    arguments = decay, T, Y, None, sigma, absolute_sigma
    assert_same_fit(curve_fit(*arguments, jac=jac), scipy.optimize.curve_fit(*arguments))


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0, [2, np.inf, 1])},
        {"method": "trf", "loss": "huber", "f_scale": 0.05},
        {"method": "dogbox", "jac": "cs", "max_nfev": 50, "x_scale": "jac"},
        {"method": "trf", "jac_sparsity": np.ones((40, 3)), "tr_solver": "lsmr"},
        {"maxfev": 500, "epsfcn": 1e-12, "factor": 10, "diag": [1, 2, 3], "gtol": 0.0},
        {"jac": lambda *p: decay_derivatives(*p).T, "col_deriv": True},
    ],
)
def test_scipys_options(options):
    theirs = {k: v for k, v in options.items() if k not in ("jac_sparsity", "tr_solver")}
    expected = scipy.optimize.curve_fit(decay, T, Y, **theirs)
    assert_same_fit(curve_fit(decay, T, Y, **options), expected, rtol=1e-3)


def test_the_default_start():
    starts = []

    def model(t, a, b, c, d, *, unused=0):
        starts.append([a, b, c, d])
        return np.polyval([a, b, c, d], t)

    curve_fit(model, T, Y, bounds=([-np.inf, 2, -np.inf, -4], [np.inf, np.inf, -3, 10]))
    assert starts[0] == [1, 3, -4, 3]


def test_full_output():
    popt, pcov, info, message, status = curve_fit(decay, T, Y, sigma=2, full_output=True)
    assert_allclose(info["fvec"], (decay(T, *popt) - Y) / 2)
    assert (status, "ftol" in message, info["nfev"] > 1) == (2, True, True)
    J, R = jacobian(popt)[:, info["ipvt"]] / 2, np.triu(info["fjac"].T[:3])
    assert_allclose(R.T @ R, J.T @ J, rtol=1e-5)
    assert_allclose(R.T @ info["qtf"], J.T @ info["fvec"], atol=1e-6)
    assert_array_equal(pcov, pcov.T)


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda a: a[:, None],
        lambda a: read_only(np.repeat(a, 2))[::2],
        lambda a: np.asfortranarray(a.reshape(5, 8)),
        lambda a: a.astype(np.float32),
        np.ma.masked_invalid,
        lambda a: pytest.importorskip("pandas").Series(a, index=range(5, 45)),
    ],
)
def test_ordinary_input(convert):
    found = curve_fit(decay, convert(T), convert(Y), [[1], [1], [1]], convert(DEVIATIONS))
    assert_same_fit(found, curve_fit(decay, T, Y, sigma=DEVIATIONS), rtol=1e-5)


@pytest.mark.parametrize("xdata", [None, {"t": T}, (T, "label"), [T, T[:3]]])
def test_xdata_may_be_any_object(xdata):
    def model(x, *p):
        assert x is xdata
        return decay(T, *p)

    assert_allclose(curve_fit(model, xdata, Y, [1, 1, 1])[0], SOLUTION, rtol=1e-5)


def test_a_model_in_single_precision():
    found = curve_fit(lambda t, *p: decay(t, *p).astype(np.float32), T, Y, [1, 1, 1])
    assert_same_fit(found, curve_fit(decay, T, Y), rtol=1e-3)


@pytest.mark.parametrize("sigma", [2.0, DEVIATIONS, COVARIANCE])
@pytest.mark.parametrize("is_masked", [False, True])
def test_omitting_nan(sigma, is_masked):
    t, y, kept = T.copy(), Y.copy(), np.delete(np.arange(40), [3, 20])
    t[3] = y[20] = np.nan
    if is_masked:
        y = np.ma.array(Y, mask=np.isnan(y))
    found = curve_fit(
        lambda x, *p: decay(x[1], *p), [T, t], y, [1, 1, 1], sigma, nan_policy="omit"
    )
    sigma = np.asarray(sigma)[np.ix_(*[kept] * np.ndim(sigma))]
    assert_same_fit(found, scipy.optimize.curve_fit(decay, T[kept], Y[kept], sigma=sigma))


def test_equal_bounds_fix_a_parameter():
    popt, pcov = curve_fit(decay, T, Y, bounds=([0, 0, 0.5], [9, 9, 0.5]))
    expected = scipy.optimize.curve_fit(lambda t, a, b: decay(t, a, b, 0.5), T, Y)
    assert_same_fit((popt[:2], pcov[:2, :2]), expected)
    assert (popt[2], list(pcov[2])) == (0.5, [0, 0, 0])


def test_the_covariance_of_an_ill_conditioned_fit():
    years = np.arange(1990.0, 2030)
    popt, pcov = curve_fit(lambda t, *p: np.polyval(p, t), years, Y, [0, 0, 0], jac="cs")
    assert_same_fit((popt, pcov), np.polyfit(years, Y, 2, cov=True))


@pytest.mark.parametrize(
    ("model", "count", "reason"),
    [
        (lambda t, gain, a, b, c: decay(t, gain * a, b, c), 40, r"determine gain, a\."),
        (lambda t, a, *p: decay(t, a, *p[:2]), 40, r"determine popt\[3\]\."),
        (lambda t, *p: np.polyval(p, t), 4, "no more observations"),
    ],
)
def test_a_covariance_that_cannot_be_estimated(model, count, reason):
    with pytest.warns(OptimizeWarning, match=f"^Covariance.*{reason}") as caught:
        _, pcov = curve_fit(model, T[:count], Y[:count], [1, 1, 1, 1])
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(pcov, np.inf)


WITH_NAN = np.where(T == 0, np.nan, T)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"maxfev": 2}, RuntimeError, "Optimal parameters not found.*max_nfev"),
        ({"f": lambda t, *p: t}, ValueError, "pass p0"),
        ({"f": lambda t, a: a * t[1:]}, ValueError, r"\(39,\), but ydata"),
        ({"f": lambda t, a: t / (a - 1)}, ValueError, "not finite.*p0"),
        ({"ydata": [Y, Y]}, ValueError, "batch=True"),
        ({"ydata": []}, ValueError, "ydata is empty"),
        ({"xdata": T[:2], "ydata": Y[:2]}, TypeError, "parameters=3.*points=2"),
        ({"xdata": WITH_NAN}, ValueError, "xdata must not contain"),
        ({"ydata": WITH_NAN}, ValueError, "ydata must not contain"),
        ({"ydata": WITH_NAN, "check_finite": False}, ValueError, "not finite"),
        ({"ydata": WITH_NAN, "nan_policy": "raise"}, ValueError, "contains nan"),
        ({"ydata": Y * np.nan, "nan_policy": "omit"}, ValueError, "nothing is left"),
        (
            {"xdata": {}, "ydata": WITH_NAN, "nan_policy": "omit"},
            ValueError,
            "needs xdata",
        ),
        ({"nan_policy": "propagate"}, ValueError, "not supported"),
        ({"nan_policy": "drop"}, ValueError, "nan_policy must be"),
        ({"sigma": T}, ValueError, "sigma contains zero"),
        ({"sigma": [1, 2]}, ValueError, "sigma has shape"),
        ({"sigma": np.ones((40, 40))}, ValueError, "positive definite"),
        ({"sigma": np.tril(COVARIANCE)}, ValueError, "symmetric"),
        ({"p0": [1, 1, 1], "bounds": (2, 3)}, ValueError, r"outside.*p0\[0\]"),
        ({"bounds": (3, 2)}, ValueError, "no room"),
        ({"bounds": (np.inf, np.inf)}, ValueError, "no room"),
        ({"bounds": ([0, 0], 2)}, ValueError, "side of bounds"),
        (
            {"jac": lambda *p: decay_derivatives(*p).T},
            ValueError,
            "jac returned the shape",
        ),
        ({"args": (1,)}, ValueError, "no args"),
        ({"maxiter": 1}, TypeError, "'maxiter'"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | arguments)
