"""Data-parallel training, on two ranks. The argument is a folder for their reports."""

import copy
import datetime
import functools
import importlib
import io
import json
import math
import pathlib
import pickle
import random
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from trsub.torch import TrustRegion

POINTS = torch.linspace(-1, 1, 24, dtype=torch.float64)[:, None]
STEPS, ITERATIONS = 3, 4


def network(seed=0):
    torch.manual_seed(seed)
    layers = torch.nn.Linear(1, 5), torch.nn.Tanh(), torch.nn.Linear(5, 1)
    return torch.nn.Sequential(*layers).double()


def fit(net, optimizer, points, steps=STEPS, nan_at=None):
    """Return what each step did, and the parameters with their gradients."""
    calls = 0

    def closure():
        nonlocal calls
        calls += 1
        optimizer.zero_grad()
        loss = (net(points) - torch.exp(2 * points)).square().mean()
        loss.backward()
        return loss * math.nan if calls == nan_at else loss

    losses = [optimizer.step(closure).item() for _ in range(steps)]
    tensors = [t for p in net.parameters() for t in (p, p.grad)]
    return losses + torch.nn.utils.parameters_to_vector(tensors).tolist()


def error_message(action):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            action()
        except (RuntimeWarning, TypeError, ValueError) as error:
            return f"{type(error).__name__}: {error}"
    return None


def draw():
    random.random()


def scenarios(rank):
    points = POINTS.chunk(2)[rank]

    def start(wrap=DistributedDataParallel, seed=0, group=dist.group.WORLD):
        net = wrap(network(seed))
        return net, TrustRegion(net.parameters(), ITERATIONS, process_group=group)

    bare = functools.partial(start, lambda net: net)
    yield "wrapped", fit(*start(), points)
    yield "bare", fit(*bare(), points)
    yield "nan", fit(*start(), points, nan_at=3 if rank else None)
    yield "nan at first", fit(*start(), points, nan_at=1 if rank else None)[1:]

    net, optimizer = start()
    with ThreadPoolExecutor(1) as pool:
        if rank:
            net.register_forward_pre_hook(lambda *_: pool.submit(draw).result())
        yield "thread on one rank", fit(net, optimizer, points)

    net, optimizer = bare(group=dist.new_group([0, 1]))
    first = fit(net, optimizer, points, 1)[:1]
    yield "unpicklable", error_message(lambda: pickle.dumps(optimizer))
    yield "copied", first + fit(*copy.deepcopy((net, optimizer)), points, STEPS - 1)
    file = io.BytesIO()
    torch.save([net.state_dict(), optimizer.state_dict()], file)
    saved = [file.getvalue()]
    dist.broadcast_object_list(saved)  # as if rank 0 had written a file
    weights, state = torch.load(io.BytesIO(saved[0]), weights_only=True)
    net, optimizer = start(seed=1)
    net.module.load_state_dict(weights)
    optimizer.load_state_dict(state)
    twins = pickle.loads(pickle.dumps((net.module, optimizer)))
    yield "resumed", first + fit(net, optimizer, points, STEPS - 1)
    yield "pickled", first + fit(*twins, points, STEPS - 1)

    yield "no group", error_message(lambda: fit(*start(group=None), points))
    yield "independent", error_message(lambda: fit(*bare(group=None), points))
    yield "unequal", error_message(lambda: fit(*bare(seed=rank), points))
    yield "sharded", error_message(lambda: start(sharded))
    yield "flat shards", error_message(lambda: start(in_flat_shards))


def sharded(net):
    from torch.distributed.fsdp import fully_shard

    return fully_shard(net, mesh=dist.init_device_mesh("cpu", (2,)))


def in_flat_shards(net):
    from torch.distributed.fsdp import FullyShardedDataParallel

    return FullyShardedDataParallel(net, device_id=torch.device("cpu"))


def run_rank(rank, folder):
    store = dist.FileStore(str(folder / "store"), 2)
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timeout)
    (folder / f"{rank}.json").write_text(json.dumps(dict(scenarios(rank))))
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    # Importing takes most of the time, so it is done once, before the fork.
    importlib.import_module("torch.distributed.fsdp")
    torch.multiprocessing.start_processes(
        run_rank, (pathlib.Path(sys.argv[1]),), 2, daemon=True, start_method="fork"
    )
