"""Starts a Python module or script under a real mpiexec, on loopback."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

MPIEXEC = Path(sys.executable).with_name("mpiexec")
LOOPBACK = {
    "UCX_NET_DEVICES": "lo",
    "UCX_TLS": "self,sm,tcp",
    "FI_TCP_IFACE": "lo",
    "FI_SOCKETS_IFACE": "lo",
    "OMP_NUM_THREADS": "1",
}
ROOT = Path(__file__).parents[2]


def launch(ranks, *arguments):
    """Return the exit code and the output; a job that hangs is killed, and fails."""
    command = [MPIEXEC, "-launcher", "fork", "-iface", "lo", "-n", str(ranks)]
    command += [sys.executable, "-m", "mpi4py", *arguments]
    with subprocess.Popen(
        command,
        cwd=ROOT,
        env=os.environ | LOOPBACK | {"MPLBACKEND": "Agg"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as job:
        try:
            output = job.communicate(timeout=240)[0]
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
    return job.returncode, output
