import pytest

from tests.mpi.launcher import launch


@pytest.mark.slow
def test_the_model_on_two_ranks():
    code, output = launch(2, "-m", "tests.mpi.models")
    assert (code, output.count("finished")) == (0, 2), output
