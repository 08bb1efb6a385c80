"""Launches the scenarios under a real mpiexec, on loopback."""

import os

import pytest

from tests.mpi.launcher import launch


def scenario(ranks, *arguments):
    return launch(ranks, "-m", "tests.mpi.scenarios", *arguments)


# Ranks wait by spinning, so the long scenarios get no more ranks than there are cores.
CORES = max(os.cpu_count() or 2, 2)
SCENARIOS = [
    *[("subproblems", ranks) for ranks in (1, 2, 3, 4)],
    *[("minimization", ranks) for ranks in sorted({1, 2, min(4, CORES)})],
    *[("distributed_arrays", ranks) for ranks in (1, min(3, CORES))],
    ("weighted_norms", min(3, CORES)),
    ("devices", 3),
    ("bad_input", 3),
    ("collectives", 2),
    ("files", 3),
    ("version_1", 2),
    ("files_on_local_disks", 3),
]

# These also run with other versions of the libraries.
QUICK = [("subproblems", 2), ("distributed_arrays", 1)]


@pytest.mark.parametrize(
    ("name", "ranks"),
    [
        pytest.param(
            name, ranks, marks=() if (name, ranks) in QUICK else pytest.mark.slow
        )
        for name, ranks in SCENARIOS
    ],
)
def test_scenario(name, ranks, tmp_path):
    code, output = scenario(ranks, name, tmp_path)
    assert (code, output.count("finished")) == (0, ranks), output


@pytest.mark.slow
def test_a_crash_between_two_ranks_writes_leaves_a_set_to_resume_from(tmp_path):
    code, output = scenario(2, "crash_while_saving", tmp_path)
    assert code != 0, output
    assert "Traceback" not in output, output
    assert {"run.rank0a", "run.rank0b"} <= set(os.listdir(tmp_path))
    code, output = scenario(2, "resume_after_crash", tmp_path)
    assert (code, output.count("finished")) == (0, 2), output


@pytest.mark.slow
def test_an_exception_in_the_users_function_ends_the_job(tmp_path):
    code, output = scenario(2, "failing_function", tmp_path)
    assert code != 0
    assert "finished" not in output
    # The traceback cannot tell why the job ended: an abort may cut the output off.
    assert (tmp_path / "raised").exists(), output


def test_the_tutorial_on_two_ranks():
    code, output = launch(2, "tutorials/inversion/plot_4_distributed_inversion.py")
    assert code == 0, output
    assert "2 rank(s): Converged" in output
