import pytest

from tests.mpi.launcher import launch


@pytest.mark.slow
def test_regularized_steps_on_two_ranks():
    code, output = launch(2, "-m", "tests.mpi.regularized")
    assert code == 0, output
