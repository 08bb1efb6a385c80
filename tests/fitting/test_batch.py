"""``curve_fit`` with ``batch=True``."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning

from tests.fitting.problems import T, decay, decay_derivatives, noise, peak
from tests.fitting.test_curve_fit import assert_same_fit
from tests.oracles import read_only
from trsub import curve_fit
from trsub.fitting import batch, dense_subproblem
from trsub.solvers.obs import DiagonalProblem, solve_diagonal

TRUTH = [2.5, 1.3, 0.5] * np.random.default_rng(1).uniform(0.5, 1.5, (2, 3, 3))
DATA = read_only(decay(T, *np.moveaxis(TRUTH, -1, 0)[..., None]) + 0.05 * noise(2, 3, 40))
SIGMA = 0.05 * np.exp(0.3 * noise(2, 3, 40, seed=2))
UPPER = TRUTH * [0.9, 2, 2]


def fit_all(data=DATA, model=decay, **options):
    return curve_fit(model, T, data, batch=True, full_output=True, **options)


@pytest.mark.parametrize(
    ("shared", "for_each"),
    [
        ({}, {}),
        (
            {"jac": decay_derivatives, "absolute_sigma": True},
            {"sigma": SIGMA, "p0": TRUTH},
        ),
        ({"jac": "cs", "method": "trf", "sigma": SIGMA[0, 0]}, {}),
        ({"jac": "3-point", "bounds": (0, [2, 9, 9]), "sigma": 2.0}, {}),
        ({"loss": "soft_l1", "f_scale": 0.05, "method": "trf"}, {"p0": TRUTH}),
        ({}, {"bounds": UPPER}),
    ],
)
def test_each_fit_is_scipys(shared, for_each):
    def options(index):
        own = {name: value[index] for name, value in for_each.items()}
        return shared | own | ({"bounds": (0, own["bounds"])} if "bounds" in own else {})

    popt, pcov, info, message, status = fit_all(**options(...))
    assert (popt.shape, pcov.shape) == ((2, 3, 3), (2, 3, 3, 3))
    assert status.shape == info["nfev"].shape == (2, 3)
    assert (np.all(status > 0), message) == (True, "All fits have converged.")
    for i in np.ndindex(2, 3):
        expected = scipy.optimize.curve_fit(
            decay, T, DATA[i], full_output=True, **options(i)
        )
        assert_same_fit((popt[i], pcov[i]), expected, rtol=3e-4)
        assert_allclose(info["fvec"][i], expected[2]["fvec"], atol=3e-3)


def test_a_square_sigma_is_no_covariance_matrix():
    data, sigma = decay(T, 2, 1, 1) + 0.05 * noise(40, 40), 1 + noise(40, 40) ** 2
    popt, pcov, *_ = fit_all(data, sigma=sigma)
    assert_same_fit((popt[7], pcov[7]), curve_fit(decay, T, data[7], sigma=sigma[7]))


@pytest.mark.parametrize("shape", [(), (1,), (0,), (2, 0)])
def test_degenerate_shapes(shape):
    popt, pcov, _, _, status = fit_all(np.broadcast_to(DATA[0, 0], (*shape, 40)))
    assert (popt.shape, pcov.shape, status.shape) == ((*shape, 3), (*shape, 3, 3), shape)
    assert np.all(status > 0)


def test_the_model_gets_columns_and_need_not_use_them_all():
    def model(t, level):
        assert level.shape[1:] == (1,)
        return level

    assert_allclose(fit_all(model=model)[0][..., 0], DATA.mean(axis=-1))


def test_failures_give_nan_and_leave_the_others_unchanged():
    def model(t, height, rate, level):
        assert np.isfinite([height, rate, level]).all()
        return decay(t, height, rate, level) + 0 * np.log(height + 100)

    data, sigma = np.tile(DATA[0, 0], (9, 1)), np.ones((9, 40))
    p0, upper = np.tile([2.0, 1, 1], (9, 1)), np.full((9, 3), np.inf)
    data[0] = DATA[1, 1]
    options = {"sigma": sigma, "p0": p0, "bounds": (-np.inf, upper), "max_nfev": 12}
    expected = fit_all(data, model, **options)
    data[1, 5], data[2, 0], sigma[3, 0], p0[4, 1] = np.nan, np.inf, 0, np.nan
    upper[5, 0], p0[6, 0], p0[7, 1] = 1, -200, -15
    with pytest.warns(OptimizeWarning, match="(?s)6 of 9 .* -1.*1 of 9 .* 0") as caught:
        popt, pcov, info, message, status = fit_all(data, model, **options)
    assert [(str(w.message), w.filename) for w in caught] == [(message, __file__)]
    assert list(status[1:8]) == [-1] * 6 + [0]
    for found, clean in [
        (popt, expected[0]),
        (pcov, expected[1]),
        (info["fvec"], expected[2]["fvec"]),
    ]:
        assert np.isnan(found[1:8]).all()
        assert_allclose(found[::8], clean[::8], rtol=1e-9, atol=1e-12)


def test_all_fits_may_fail():
    with pytest.warns(OptimizeWarning, match="6 of 6"):
        assert np.isnan(fit_all(DATA * np.nan)[0]).all()


def test_a_fit_with_a_singular_jacobian_has_its_own_pcov():
    data = np.array([DATA[0, 0], np.ones(40)])
    with pytest.warns(
        OptimizeWarning, match=r"1 of 2 fits have a pcov of inf.*determine rate\."
    ):
        popt, pcov, *_ = fit_all(data, p0=[0, 1, 1])
    assert_array_equal(popt[1], [0, 1, 1])
    assert_array_equal(pcov[1], np.inf)
    assert_same_fit((popt[0], pcov[0]), curve_fit(decay, T, data[0]))


def test_hard_fits_do_not_depend_on_their_neighbours(monkeypatch):
    data = peak(T, 1, 2, 0.5, 1) + 0.7 * noise(24, 40)
    options = {"p0": [1, 2, 1, 1], "bounds": ([0, -9, 0.05, -9], 9), "max_nfev": 60}
    with warnings.catch_warnings(action="ignore", category=OptimizeWarning):
        together = fit_all(data, peak, **options)
        monkeypatch.setattr(batch, "_ENTRIES_PER_CHUNK", 1)
        alone = fit_all(data, peak, **options)
    costs = [np.sum(found[2]["fvec"] ** 2, axis=1) for found in (together, alone)]
    assert_allclose(*costs, rtol=1e-6)


@pytest.mark.parametrize("is_masked", [False, True])
def test_omitting_nan_in_each_fit(is_masked):
    t, is_missing = np.where(T == 0, np.nan, T), noise(2, 3, 40, seed=3) > 1
    data = (
        np.ma.array(DATA, mask=is_missing)
        if is_masked
        else np.where(is_missing, np.nan, DATA)
    )
    sigma = np.where(is_missing, np.nan, SIGMA)
    popt, pcov = curve_fit(decay, t, data, sigma=sigma, nan_policy="omit", batch=True)
    for i in np.ndindex(2, 3):
        kept = ~is_missing[i] & (T > 0)
        expected = scipy.optimize.curve_fit(
            decay, T[kept], DATA[i][kept], sigma=SIGMA[i][kept]
        )
        assert_same_fit((popt[i], pcov[i]), expected)


def test_the_working_memory_does_not_grow_with_the_batch(monkeypatch, tmp_path):
    monkeypatch.setattr(batch, "_ENTRIES_PER_CHUNK", 2**14)

    def working_memory(count):
        # Single precision, with the observations as the slowest axis.
        stack = np.memmap(tmp_path / str(count), np.float32, "w+", shape=(40, count, 2))
        stack[:] = DATA[0, 0, :, None, None]
        tracemalloc.start()
        popt, pcov = curve_fit(decay, T, stack.T, TRUTH[0, 0], 0.1, batch=True)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert_allclose(popt - popt[0, 0], 0, atol=1e-9)
        return peak_bytes - popt.nbytes - pcov.nbytes

    assert working_memory(2000) < 1.3 * working_memory(200)


def test_the_progress_bar_counts_the_fits(capsys):
    fit_all()
    assert capsys.readouterr() == ("", "")
    fit_all(progress="bar")
    assert "6/6" in capsys.readouterr().err


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_stacked_subproblems_have_their_global_solutions(seed, n):
    rng = np.random.default_rng(seed)
    values = np.sort(
        rng.choice([-1, 1, 1, 1], (10, n)) * 10 ** rng.uniform(-3, 3, (10, n))
    )
    coordinates, radii = rng.standard_normal((10, n)), 10 ** rng.uniform(-2, 3, 10)
    coordinates[:, 0] *= rng.choice([0, 1e-12, 1, 1], 10)  # the hard case, and near it
    V, D = (
        np.linalg.qr(rng.standard_normal((10, n, n)))[0],
        10 ** rng.uniform(-5, 5, (10, n)),
    )
    DV = D[:, :, None] * V
    H, g = (DV * values[:, None]) @ DV.mT, np.vecdot(DV, coordinates[:, None])
    with np.errstate(all="ignore"):
        found = dense_subproblem.solve_subproblems(0 * H, H, H, g, 1 / D, radii, True)
    steps = np.vecdot(DV.mT, found.p[:, None])
    for step, *data in zip(steps, values, coordinates, radii, strict=True):
        problem = DiagonalProblem(*data)
        least = problem.value_at(solve_diagonal(problem).step)
        assert problem.value_at(step) == pytest.approx(least, rel=1e-5)
        assert np.linalg.norm(step) <= problem.radius * (1 + 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": 1.0}, "ydata is a number"),
        ({"data": DATA.T}, "last axis of ydata"),
        ({"p0": TRUTH[:, 0]}, "p0 has shape"),
        ({"sigma": np.eye(40)}, "sigma has shape"),
        ({"sigma": 0}, "sigma contains zero"),
        ({"bounds": (0, np.ones((5, 3)))}, "does not broadcast"),
        ({"bounds": (3, 2)}, "no room"),
        ({"p0": TRUTH, "bounds": (3, 2)}, "no room"),
        ({"p0": [1, 1, 1], "bounds": (2, 3)}, "outside"),
        ({"jac": lambda *p: decay_derivatives(*p)[..., :1]}, "jac returned"),
        ({"data": DATA * np.nan, "nan_policy": "raise"}, "contains nan"),
        ({"callback": print}, "callback is for a single fit"),
        ({"progress": "table"}, "progress is 'table'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_all(**arguments)
