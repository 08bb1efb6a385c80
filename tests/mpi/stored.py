"""Run on two ranks: the checkpoint that 0.2 wrote, and copies of split objects."""

import copy
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
from mpi4py.MPI import COMM_WORLD as WORLD

import trsub
from tests.data import samples
from tests.storage.expected import assert_matches, expected


def checkpoint_goes_on(folder):
    if WORLD.rank == 0:
        for file in (samples.unpacked() / "0.2").glob("run-ranks.npz*"):
            shutil.copy(file, folder)
    WORLD.Barrier()
    settings = samples.on_ranks(WORLD) | {"checkpoint": folder / "run-ranks.npz"}
    saved = trsub.minimize(**settings, maxiter=0)
    wanted = expected("0.2/run-ranks")[WORLD.rank]
    assert_matches(samples.run_summary(saved), wanted, 1e-7)
    assert trsub.minimize(**settings).success


def clones_go_on_alike(comm, clone):
    settings = samples.on_ranks(comm)

    def advanced(run):
        for _ in range(8):
            run.tell(*settings["fun"](run.ask()))
        return run

    run = advanced(trsub.TrustRegion(settings["x0"], model=trsub.LBFGS, comm=comm))
    run.ask()
    twin, B = clone(run), run.result().model
    assert np.array_equal(advanced(twin).x, advanced(run).x)
    assert clone(B).comm == comm
    assert np.array_equal(clone(B.inverse()) @ run.x, B.solve(run.x))


if __name__ == "__main__":
    checkpoint_goes_on(Path(sys.argv[1]))
    clones_go_on_alike(WORLD, lambda thing: pickle.loads(pickle.dumps(thing)))
    clones_go_on_alike(WORLD.Dup(), copy.deepcopy)  # which pickle would refuse
    print("finished", flush=True)
