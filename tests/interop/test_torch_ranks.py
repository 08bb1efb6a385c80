"""Two gloo processes on loopback, against one process on all the data."""

import json
import os
import subprocess
import sys

import pytest
import torch

from tests.interop import torch_ranks
from tests.interop.torch_ranks import ITERATIONS, POINTS, fit, network
from trsub.torch import TrustRegion

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not torch.distributed.is_available(),
    reason="needs gloo, and the loopback interface by Linux's name",
)


def alone(**options):
    net = network()
    return fit(net, TrustRegion(net.parameters(), ITERATIONS), POINTS, **options)


def on_two_ranks(folder):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", torch_ranks.__name__, folder]
    root = os.path.join(os.path.dirname(__file__), "..", "..")
    subprocess.run(command, env=environment, cwd=root, timeout=300, check=True)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in "01"]


# One test, since each worker of a parallel run would start the processes anew.
def test_data_parallel_training(tmp_path):
    seen, on_other_rank = on_two_ranks(tmp_path)
    assert seen == on_other_rank

    assert seen["wrapped"] == pytest.approx(alone(), abs=1e-8)
    assert seen["bare"] == pytest.approx(alone(), abs=1e-8)
    assert seen["nan"] == pytest.approx(alone(nan_at=3), abs=1e-8)
    assert seen["nan"] != pytest.approx(alone(), abs=1e-3)
    assert seen["nan at first"] == pytest.approx(alone(nan_at=1)[1:], abs=1e-8)
    assert seen["resumed"] == seen["thread on one rank"] == seen["wrapped"]
    assert seen["copied"] == seen["pickled"] == seen["bare"]

    assert seen["no group"].startswith("RuntimeWarning")
    assert "pass process_group" in seen["no group"]
    assert seen["independent"] is None
    assert "parameters differ between the ranks" in seen["unequal"]
    assert "state_dict" in seen["unpicklable"]
    assert seen["sharded"].startswith("TypeError: params are sharded")
    assert seen["flat shards"] == seen["sharded"]
