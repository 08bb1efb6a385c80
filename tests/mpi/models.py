"""Checks of the optimizer's model on every rank: ``python -m tests.mpi.models``."""

import functools

import numpy as np
import pytest
from mpi4py import MPI

import trsub
from tests.optimize.functions import graded_penalty, rotated_bowl, stretched
from tests.oracles import assert_close

WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1


def own(whole):
    """Return this rank's entries; the first rank has a third of them."""
    cuts = np.linspace(len(whole) // 3, len(whole), WORLD.size, dtype=int)[:-1]
    return np.split(whole, cuts)[WORLD.rank]


def gathered(part):
    return np.concatenate(WORLD.allgather(part))


def minimize(function, n, **options):
    def split(x):
        value, gradient = function(gathered(x))
        return value, own(gradient)

    return trsub.minimize(split, own(np.zeros(n)), jac=True, comm=WORLD, **options)


def the_default_follows_the_whole_dimension():
    bowl, H = rotated_bowl(0, 20, 1e4)
    result, v = minimize(bowl, 20), np.arange(20.0)
    assert (result.success, result.model.memory) == (True, 42)
    assert result.nfev < 37 + 21  # n + 1 gradients measure the Hessian
    assert_close(gathered(result.hess_inv @ own(H @ v)), v, 1e-4)


def hess_inv_in_mixed_units():
    (bowl, H), units = rotated_bowl(0, 3, 10), np.array([1, 1e8, 1e4])
    result = minimize(stretched(bowl, units), 3)
    columns = [gathered(result.hess_inv @ own(v)) for v in np.diag(units)]
    assert_close(columns * units, np.linalg.inv(H), 1e-2)


def a_harmful_scaling_is_given_up_on_all_ranks():
    assert minimize(graded_penalty(), 1500, memory=10, gtol=1e-3, maxfev=300).success


def settings_that_differ_raise_on_all_ranks():
    bowl, n = rotated_bowl(0, 6, 10)[0], len(own(np.zeros(6)))
    differences = [
        ("model", None, trsub.LSR1),
        ("model", None, trsub.LBFGS),
        ("model", trsub.LBFGS, trsub.SelfScaledBFGS),
        ("model", functools.partial(trsub.LSR1), functools.partial(trsub.LBFGS)),
        ("memory", None, 5),
        ("memory", 4, 5),
        ("solver", None, trsub.OBS()),
        ("scaling", "auto", None),
        ("scaling", "auto", np.ones(n)),
        ("scaling", None, 2.0),
        ("scaling", "auto", trsub.LearnedDiagonal(interval=3)),
        ("storage", None, "float32"),
        ("preconditioner", None, np.copy),
    ]
    for name, usual, other in differences:
        with pytest.raises(ValueError, match=f"{name} differs between ranks"):
            minimize(bowl, 6, **{name: other if LAST else usual})
    assert minimize(bowl, 6).success


if __name__ == "__main__":
    the_default_follows_the_whole_dimension()
    hess_inv_in_mixed_units()
    a_harmful_scaling_is_given_up_on_all_ranks()
    settings_that_differ_raise_on_all_ranks()
    print("finished", flush=True)
