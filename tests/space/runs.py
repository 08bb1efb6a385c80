"""Runs of the optimizer's inner loop on a diagonal quadratic, in any array library."""

import numpy as np

import trsub
from trsub.optimize.settings import Settings
from trsub.optimize.setup import build_run

N = 40
CURVATURES, CENTRE = np.logspace(0, 2, N), np.linspace(-1, 1, N)


def run_in(space, x0, **settings):
    defaults = {"model": trsub.LBFGS, "gtol": 0.0, "memory": 3}
    return build_run(space, x0, Settings(**defaults | settings))


def descend(place, run, trials, unit=1.0):
    """Minimize the quadratic, evaluated on the host, and return the last iterate."""
    for _ in range(trials):
        if run.status is None:
            away = place.get(run.space.give(run.next_point())) - CENTRE
            g = place.put(unit * CURVATURES * away)
            run.take_evaluation(
                unit * float(CURVATURES @ away**2) / 2, *run.space.take("g", g)
            )
    return place.get(run.space.give(run.iterate.x))
