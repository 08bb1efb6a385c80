from tests.mpi.launcher import launch


def test_least_squares_with_pylops_mpi():
    code, output = launch(2, "-m", "tests.mpi.least_squares")
    assert (code, output.count("finished")) == (0, 2), output
