import pytest

from tests.mpi.launcher import launch


@pytest.mark.slow
def test_spheres_on_two_ranks():
    code, output = launch(2, "-m", "tests.mpi.spheres")
    assert code == 0, output
