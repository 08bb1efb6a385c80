"""Data-parallel training.

Each rank holds all the parameters and the whole state of the optimizer, and computes the
loss on its own data. The objective is the mean of those losses. All ranks get the same
mean loss and gradient, so they take the same steps without further communication.
"""

import gc
import sys
from collections.abc import Sequence
from typing import NoReturn

import attrs
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from trsub.interop.torch.closure import warn_at_caller

# The checksum is sent as a float64, which holds all integers up to this exactly.
_CHECKSUM_MODULUS = 2**53


@attrs.frozen
class Replicas:
    """The ranks of a process group, which hold equal copies of the parameters.

    A ``group`` of None is the default group, the only one that a pickle can refer to.
    """

    group: "dist.ProcessGroup | None" = None

    @classmethod
    def from_group(cls, group: object) -> "Replicas":
        """Check the argument ``process_group``, and return its replicas."""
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
        """Return the means of f and g over the ranks, and the largest ``precision``.

        g is overwritten. All ranks raise ValueError if their points x differ.
        """
        group, size = self.group, dist.get_world_size(self.group)
        # The bits of x are summed as integers, so the order of the sum does not matter.
        checksum = (int(x.view(torch.int32).sum()) + len(x)) % _CHECKSUM_MODULUS
        # Each rank fills its own row, so that the sum over the ranks gathers the rows.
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
        # If DistributedDataParallel has averaged g already, averaging again is harmless.
        dist.all_reduce(g, group=group)
        return sum(losses) / size, g.div_(size), max(precisions)

    def is_true_on_any_rank(self, flag: bool, device: torch.device) -> bool:
        """Tell whether any rank has passed True. All ranks must call this."""
        count = torch.tensor([float(flag)], device=device)
        dist.all_reduce(count, group=self.group)
        return bool(count)


def check_not_sharded(parameters: Sequence[Tensor]) -> None:
    """Raise if this rank holds only a part of some parameter."""
    # If one of these modules has not been imported, none of its classes is in use.
    dtensor = sys.modules.get("torch.distributed.tensor")
    fsdp = sys.modules.get("torch.distributed.fsdp")
    has_dtensor = dtensor and any(isinstance(p, dtensor.DTensor) for p in parameters)
    if has_dtensor or (fsdp and _is_wrapped(parameters, fsdp.FullyShardedDataParallel)):
        raise TypeError(
            "params are sharded over ranks, as by FSDP, but the optimizer needs whole "
            "ones; use DistributedDataParallel, and pass process_group."
        )


def warn_if_data_parallel(parameters: Sequence[Tensor]) -> None:
    """Warn if the gradients are averaged over ranks, though the loss will not be."""
    if _is_wrapped(parameters, DistributedDataParallel):
        warn_at_caller(
            "The parameters are in a DistributedDataParallel, but process_group is "
            "None. If each rank has its own loss, the replicas will drift apart or "
            "hang; pass process_group=torch.distributed.group.WORLD."
        )


def _is_wrapped(
    parameters: Sequence[Tensor], wrapper_class: type[torch.nn.Module]
) -> bool:
    """Tell whether some parameter is in a ``wrapper_class`` that spans several ranks."""
    if not (dist.is_available() and dist.is_initialized()):
        return False
    # A parameter has no reference to its module, so all live objects are searched. The
    # number of ranks alone proves nothing, since each may be training its own network.
    wrappers = (
        item for item in gc.get_objects() if issubclass(type(item), wrapper_class)
    )
    optimized = set(parameters)
    return any(
        wrapper.process_group.size() > 1
        and not optimized.isdisjoint(wrapper.parameters())
        for wrapper in wrappers
        if hasattr(wrapper, "process_group")
    )
