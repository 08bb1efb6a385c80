from tests.mpi.launcher import launch


def test_spheres_on_two_ranks():
    code, output = launch(2, "-m", "tests.mpi.spheres")
    assert code == 0, output
