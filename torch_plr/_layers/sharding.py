"""What rebasing needs when a model is spread over processes."""

import torch.distributed as dist
from torch import Tensor, nn

from torch_plr._layers.register import Layer


def whole(tensor: Tensor) -> Tensor:
    """All of a tensor that `fully_shard` may have sharded."""
    return tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor


def overwrite(parameter: Tensor, value: Tensor) -> None:
    """Copy `value`, which every process holds whole, into a parameter that may be sharded."""
    if hasattr(parameter, "full_tensor"):
        from torch.distributed.tensor import DTensor

        assert isinstance(parameter, DTensor)
        mesh = parameter.device_mesh
        replicated = DTensor.from_local(value, mesh, run_check=False)
        value = replicated.redistribute(mesh, parameter.placements).to(parameter.device)
    parameter.copy_(value)


def share_base(model: nn.Module, layer: Layer) -> None:
    """Give every process the first one's base.

    Processes that were seeded differently agree on the parameter but not on the buffers, and would
    train different weights in silence.
    """
    if hasattr(layer.parameter, "device_mesh"):
        groups = layer.parameter.device_mesh.get_all_groups()
    elif isinstance(model, nn.parallel.DistributedDataParallel):
        groups = [model.process_group]
    else:
        return
    for group in groups:
        for buffer in layer.parametrization.buffers():
            dist.broadcast(buffer, dist.get_global_rank(group, 0), group=group)
