"""Data-parallel training: each rank holds the whole run, and all see one loss."""

import gc
import sys
from collections.abc import Sequence
from typing import NoReturn

import attrs
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from trsub.interop.torch.closure import warn


@attrs.frozen
class Replicas:
    """The ranks of a process group, whose parameters are equal.

    None stands for the default group, which is the only one that a pickle can name.
    """

    group: "dist.ProcessGroup | None" = None

    @classmethod
    def of(cls, group: object) -> "Replicas":
        """Return those of the argument ``process_group``."""
        if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                f"process_group is {group!r}; pass a group that this rank belongs to, "
                "such as torch.distributed.group.WORLD, or None."
            )
        return cls(None if group is dist.group.WORLD else group)

    def __deepcopy__(self, memo: dict[int, object]) -> "Replicas":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "process_group is not the default group, and cannot be pickled; save the "
            "optimizer's state_dict() instead."
        )

    def average(
        self, x: Tensor, f: float, g: Tensor, precision: float
    ) -> tuple[float, Tensor, float]:
        """Return the mean loss and gradient at x, and the coarsest precision."""
        group, size = self.group, dist.get_world_size(self.group)
        # A sum of integers is exact, in whatever order it is formed.
        checksum = (int(x.view(torch.int32).sum()) + len(x)) % 2**53
        table = torch.zeros(size, 3, dtype=torch.float64, device=x.device)
        table[dist.get_rank(group)] = table.new_tensor([f, precision, checksum])
        dist.all_reduce(table, group=group)
        losses, precisions, checksums = table.T.tolist()
        if len(set(checksums)) > 1:
            raise ValueError(
                "The parameters differ between the ranks of process_group. Each rank "
                "needs all of them, with the same values, options and saved state, and "
                "the same kind of device and number of threads."
            )
        # This leaves a gradient as it is if DistributedDataParallel has averaged it.
        dist.all_reduce(g, group=group)
        return sum(losses) / size, g.div_(size), max(precisions)


def refuse_shards(parameters: Sequence[Tensor]) -> None:
    """Raise if this rank holds only a part of some parameter."""
    tensors = sys.modules.get("torch.distributed.tensor")
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if (tensors and any(isinstance(p, tensors.DTensor) for p in parameters)) or (
        fsdp and _is_wrapped(parameters, fsdp.FullyShardedDataParallel)
    ):
        raise TypeError(
            "params are sharded over ranks, as by FSDP, but the optimizer needs whole "
            "ones; use DistributedDataParallel, and pass process_group."
        )


def warn_of_replicas(parameters: Sequence[Tensor]) -> None:
    """Warn if the gradients are averaged over ranks, though the loss will not be."""
    if _is_wrapped(parameters, DistributedDataParallel):
        warn(
            "The parameters are in a DistributedDataParallel, but process_group is "
            "None. If each rank has its own loss, the replicas will drift apart or "
            "hang; pass process_group=torch.distributed.group.WORLD."
        )


def _is_wrapped(parameters: Sequence[Tensor], kind: type[torch.nn.Module]) -> bool:
    """Tell whether a wrapper of this kind shares some parameter with other ranks."""
    if not (dist.is_available() and dist.is_initialized()):
        return False
    # Nothing leads from a parameter to its module, and several ranks may as well be
    # training a network each.
    wrappers = (item for item in gc.get_objects() if issubclass(type(item), kind))
    own = set(parameters)
    return any(
        wrapper.process_group.size() > 1 and not own.isdisjoint(wrapper.parameters())
        for wrapper in wrappers
        if hasattr(wrapper, "process_group")
    )
