"""Read and write parameters that `fully_shard` has spread over processes.

Such a parameter is a DTensor. Each function takes an ordinary tensor too, and then does the obvious
thing, so callers need not ask. Those that communicate must be called on every process.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_plr._torch_internals import is_managed_by_fsdp


def is_sharded(tensor: object) -> bool:
    """Whether it is a DTensor, whose class is slow to import."""
    return hasattr(tensor, "device_mesh")


def reshard(module: nn.Module, name: str) -> None:
    """Put back the shards of `name`, where a pass without a backward pass has left a gathered copy.

    Whatever was written to that copy would be lost.
    """
    if is_managed_by_fsdp(module) and not is_sharded(getattr(module, name, None)):
        module.state_dict()  # FSDP reshards for this, whichever module owns the parameter.


def working_device(parameter: Any) -> torch.device:
    """Return the device that processes talk through. An offloaded shard itself is on the CPU."""
    if not is_sharded(parameter):
        return parameter.device
    kind = parameter.device_mesh.device_type
    if parameter.device.type in (kind, "meta"):
        return parameter.device
    return torch.device(kind, torch.get_device_module(kind).current_device())


def filled_out(parameter: Any) -> Tensor:
    """Return a tensor of the whole shape, with zeros where other processes hold the values."""
    if not is_sharded(parameter):
        return parameter
    whole = torch.zeros(parameter.shape, dtype=parameter.dtype, device=working_device(parameter))
    _own_part(whole, parameter).copy_(parameter.detach().to_local())
    return whole


def add_up(parts: list[Tensor], parameters: list[Tensor]) -> list[Tensor]:
    """Sum each part over the processes that share its parameter, in one collective for all."""
    totals = list(parts)
    by_groups: dict[tuple[Any, ...], list[int]] = {}
    for index, parameter in enumerate(parameters):
        if groups := sharding_of(parameter):
            by_groups.setdefault(groups, []).append(index)
    for groups, indices in by_groups.items():
        message = torch.cat([parts[index].flatten() for index in indices])
        for group in groups:
            dist.all_reduce(message, group=group)
        pieces = message.split([parts[index].numel() for index in indices])
        for index, piece in zip(indices, pieces, strict=True):
            part = parts[index]
            if not part.is_complex():  # The message is complex if any of its parts is.
                piece = piece.real
            totals[index] = piece.to(part).view(part.shape)
    return totals


def gathered(parameters: list[Tensor]) -> list[Tensor]:
    """Return the whole values of each parameter, by one collective for all."""
    return add_up([filled_out(parameter) for parameter in parameters], parameters)


def read_whole(parameter: Any) -> Tensor:
    """Gather a sharded parameter in a way that autograd follows."""
    return parameter.to(working_device(parameter)).full_tensor()


def overwrite(parameter: Any, value: Tensor) -> None:
    """Copy `value`, which every process holds whole, into a parameter that may be sharded."""
    if is_sharded(parameter):
        parameter.detach().to_local().copy_(_own_part(value, parameter))
    else:
        parameter.copy_(value)


def groups_of(parameter: Any) -> list[Any]:
    """Return the process group of each axis of the parameter's mesh."""
    return parameter.device_mesh.get_all_groups() if is_sharded(parameter) else []


def take_from_first(tensors: Iterable[Tensor], groups: list[Any]) -> None:
    """Overwrite the tensors with the values that the first process of the `groups` has."""
    for tensor in tensors:
        for group in groups:
            shared = tensor.detach().contiguous()
            dist.broadcast(shared, dist.get_global_rank(group, 0), group=group)
            tensor.detach().copy_(shared)


def sharding_of(parameter: Any) -> tuple[Any, ...]:
    """Return the process groups whose members hold different parts of the parameter."""
    if not is_sharded(parameter):
        return ()
    pairs = zip(groups_of(parameter), parameter.placements, strict=True)
    return tuple(group for group, placement in pairs if not placement.is_replicate())


def _own_part(whole: Tensor, parameter: Any) -> Tensor:
    """Return the view of `whole` that this process holds. The last shards may be short or empty."""
    mesh = parameter.device_mesh
    for axis, placement in enumerate(parameter.placements):
        if not placement.is_replicate():
            size = whole.shape[placement.dim]
            shard_size = math.ceil(size / mesh.size(axis))
            start = min(size, shard_size * mesh.get_local_rank(axis))
            whole = whole.narrow(placement.dim, start, min(shard_size, size - start))
    return whole
