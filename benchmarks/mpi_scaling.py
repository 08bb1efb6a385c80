"""Two MPI ranks against one, with one thread each, beside the floor's own speed-up."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from harness import floor, print_table

import trsub

ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "UCX_NET_DEVICES": "lo",
    "UCX_TLS": "self,sm,tcp",
    "FI_TCP_IFACE": "lo",
    "FI_SOCKETS_IFACE": "lo",
}


def measure(n: int) -> None:
    """Run on each rank; rank 0 prints the seconds of each job."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    local, rng = n // comm.size, np.random.default_rng(comm.rank)

    def best(call: Callable[[], Any], repeats: int = 7) -> float:
        times = []
        for _ in range(repeats):
            comm.Barrier()
            start = time.perf_counter()
            call()
            times.append(comm.allreduce(time.perf_counter() - start, MPI.MAX))
        return min(times)

    seconds = {"floor, 5 vectors": best(floor(5, local))}
    Psi, g = rng.standard_normal((local, 5)), rng.standard_normal(local)
    M = np.diag(np.linspace(-1, 2, 5)) / n
    B = trsub.CompactMatrix(0.5, Psi, M, comm=comm)
    seconds["OBS solve"] = best(lambda: trsub.solve(B, g, 1.0))
    seconds["from factors"] = best(
        lambda: trsub.solve(trsub.CompactMatrix(0.5, Psi, M, comm=comm), g, 1.0), 4
    )
    Psi = B = None

    curvatures, trials = 10 ** rng.uniform(0, 3, local), []
    run = trsub.TrustRegion(g, gtol=0, comm=comm)
    for _ in range(36):
        comm.Barrier()
        start = time.perf_counter()
        x = run.ask()
        asked = time.perf_counter()
        slope = curvatures * x
        value = comm.allreduce(slope @ x / 2)
        evaluated = time.perf_counter()
        run.tell(value, slope)
        trials.append(asked - start + time.perf_counter() - evaluated)
    seconds["minimize, per evaluation"] = float(np.mean(trials[-10:]))
    sent, received = np.zeros((2, 32))
    seconds["one reduction"] = best(lambda: comm.Allreduce(sent, received), 1000)
    if comm.rank == 0:
        print(json.dumps(seconds))


def launch(ranks: int, n: int) -> dict[str, float]:
    command = [str(Path(sys.executable).with_name("mpiexec")), "-launcher", "fork"]
    command += ["-iface", "lo", "-n", str(ranks), sys.executable, "-m", "mpi4py"]
    command += [__file__, "--on-ranks", "--n", str(n)]
    here = {"PYTHONPATH": str(Path(__file__).parent)}
    output = subprocess.check_output(
        command, env=os.environ | ENVIRONMENT | here, timeout=1800
    )
    return dict(json.loads(output.splitlines()[-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=float, default=2e7)
    parser.add_argument("--on-ranks", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.on_ranks:
        measure(int(options.n))
        return
    one, two = (launch(ranks, int(options.n)) for ranks in (1, 2))
    latency = two.pop("one reduction")
    gains = {job: one[job] / two[job] for job in two}
    base = gains["floor, 5 vectors"]
    print_table(
        f"n = {options.n:.0e}; a reduction over 2 ranks takes {latency * 1e6:.1f} us",
        ["job", "1 rank, s", "2 ranks, s", "speed-up", "share of the floor's speed-up"],
        [[job, one[job], two[job], gain, gain / base] for job, gain in gains.items()],
    )


if __name__ == "__main__":
    main()
