import pytest

from tests.mpi.launcher import launch


@pytest.mark.slow
def test_the_spectral_interface_on_two_ranks():
    code, output = launch(2, "-m", "tests.mpi.spectral")
    assert code == 0, output
