"""Give values to a layer that was built on the meta device."""

import torch
from torch import Tensor, nn

from torch_plr._layers.assignment import assign
from torch_plr._layers.bases.base import Base
from torch_plr._layers.sharding import (
    gathered,
    groups_of,
    is_sharded,
    overwrite,
    take_from_first,
    working_device,
)
from torch_plr._map.precision import working_dtype
from torch_plr._torch_internals import is_inside_ddp, is_managed_by_fsdp


@torch.no_grad()
def draw_weight(base: Base, parameter: Tensor) -> None:
    """Move the layer to a uniformly random orthogonal weight. Sharded, it is a collective call."""
    device = working_device(parameter)
    noise = torch.randn(base.layout.shape, dtype=working_dtype(parameter.dtype), device=device)
    take_from_first([noise], groups_of(parameter))
    overwrite(parameter, assign(base, noise, parameter.dtype, device))


@torch.no_grad()
def initialise_if_empty(base: Base, parameter: Tensor, holder: nn.Module) -> None:
    """Loaders can fill a layer without telling it, so only its values show whether one has."""
    if base.looks_initialised(gathered([parameter])[0]):
        base.repair()
    elif is_inside_ddp() or (is_managed_by_fsdp(holder) and not is_sharded(parameter)):
        raise RuntimeError(
            "An orthogonal layer was built on the meta device and has no values, and each process "
            "would now draw its own. Load a checkpoint, or call reset_parameters() on every module "
            "that has it, after to_empty and before DistributedDataParallel or the first pass."
        )
    else:
        draw_weight(base, parameter)
