"""A run that is pickled between any two calls."""

import pickle

import numpy as np
import pytest

import trsub
from tests.optimize.functions import rosenbrock
from trsub.optimize.models import choice

START = [0.3, -0.7, 0.5, 0.1]


def with_kinks(x):
    return abs(x - 1).sum() + x @ x / 4, np.sign(x - 1) + x / 2


def with_wrong_gradient(x):
    return x @ x, -x


def points(run, function, between=lambda run: run, trials=500):
    asked = []
    while run.status is None and len(asked) < trials:
        asked.append(run.ask().tolist())
        run = between(run)
        run.tell(*function(np.array(asked[-1])))
        run = between(run)
    return asked, run.status


@pytest.mark.parametrize(
    "function", [pytest.param(rosenbrock, id="smooth"), with_kinks, with_wrong_gradient]
)
def test_it_ends_as_if_it_had_never_been_pickled(function):
    expected = points(trsub.TrustRegion(START), function)
    assert expected[1] is not None
    assert expected == points(
        trsub.TrustRegion(START), function, lambda run: pickle.loads(pickle.dumps(run))
    )


def test_it_keeps_its_memory_when_the_default_changes(monkeypatch):
    run = trsub.TrustRegion(START)
    points(run, rosenbrock, trials=20)
    saved = pickle.dumps(run)
    monkeypatch.setattr(choice, "default_memory", lambda dimension: 3)
    assert points(pickle.loads(saved), rosenbrock) == points(run, rosenbrock)
