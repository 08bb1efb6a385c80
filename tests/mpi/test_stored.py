import pytest

from tests.mpi.launcher import launch


@pytest.mark.slow
def test_stored_data_on_two_ranks(tmp_path):
    code, output = launch(2, "-m", "tests.mpi.stored", tmp_path)
    assert (code, output.count("finished")) == (0, 2), output
