"""The default model in other array libraries."""

import pickle

import numpy as np
import pytest

import trsub
from tests.optimize.functions import quadratic, rotated_bowl, stretched
from tests.oracles import assert_close
from trsub.optimize.models.limited_memory.diagonal import DiagonalMetric


def minimize(place, function, n, **options):
    def in_library(x):
        value, gradient = function(place.get(x))
        return value, place.put(gradient)

    x0 = place.put(np.zeros(n))
    return trsub.minimize(in_library, x0, jac=True, xp=place.xp, **options)


def test_a_bowl_takes_few_evaluations_and_leaves_its_hessian(quick_place, as_on_a_gpu):
    bowl, H = rotated_bowl(3, 6, 300)
    result = minimize(quick_place, bowl, 6, gtol=1e-3)
    assert result.success
    assert result.nfev < 16
    assert_close(quick_place.get(result.model.todense()), H, 1e-2)


def test_hess_inv_in_mixed_units(quick_place):
    (bowl, H), units = rotated_bowl(0, 2, 10), np.array([1, 1e7])
    result = minimize(quick_place, stretched(bowl, units), 2)
    for inverse in (result.hess_inv, pickle.loads(pickle.dumps(result.hess_inv))):
        dense = quick_place.get(inverse.todense())
        assert_close(dense * np.outer(units, units), np.linalg.inv(H), 0.05)


def test_the_scaling_is_reviewed_on_the_device(quick_place, as_on_a_gpu, monkeypatch):
    found, review = [], DiagonalMetric.misalignments

    def recorded(metric, count):
        found.append(review(metric, count))
        return found[-1]

    monkeypatch.setattr(DiagonalMetric, "misalignments", recorded)
    function, options = quadratic(np.geomspace(1, 1e4, 50)), {"memory": 10, "maxfev": 32}
    minimize(quick_place, function, 50, **options)
    trsub.minimize(function, np.zeros(50), jac=True, **options)
    assert found[0] == pytest.approx(found[1], rel=0.2)


def test_the_model_of_curvatures_beyond_float32(quick_place):
    bowl, unit = rotated_bowl(0, 3, 10)[0], 1e-19
    start = quick_place.put(np.full(3, unit))

    def function(x):
        value, gradient = bowl(quick_place.get(x) / unit)
        return value, quick_place.put(gradient / unit)

    result = trsub.minimize(function, start, jac=True, xp=quick_place.xp)
    assert result.model.spectrum().max == pytest.approx(10 / unit**2, rel=0.5)
