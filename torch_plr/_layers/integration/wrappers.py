"""See through what training frameworks put around optimisers and models."""

import sys
from typing import Any

from torch import nn
from torch.optim import Optimizer

from torch_plr._layers.finding import Layer, find_layers
from torch_plr._layers.integration.sharding import groups_of, is_sharded, reshard, take_from_first


def unwrapped(optimizer: Any) -> list[Any]:
    """`optimizer` and all the optimisers that it holds, from the outside in."""
    chain = [optimizer]
    for outer in chain:
        for value in getattr(outer, "__dict__", {}).values():
            for inner in value if isinstance(value, list | tuple) else [value]:
                if hasattr(inner, "param_groups") and not any(inner is each for each in chain):
                    chain.append(inner)
    return chain


def takes_hooks(optimizer: Any) -> bool:
    """Many wrappers inherit from `Optimizer` without setting its hooks up."""
    if not isinstance(optimizer, Optimizer):
        return False
    try:
        optimizer.register_step_post_hook(lambda *_: None).remove()
    except AttributeError:
        return False
    return True


def stored_layers(model: nn.Module) -> list[Layer]:
    """The model's layers, showing the parameters that the optimiser steps."""
    layers = list(find_layers(model))
    for layer in layers:
        reshard(layer.holder)
        # FSDP1 puts a view in the parameter's place, or else a flat piece of it.
        parameter = (
            None if "original" in vars(layer.holder) else getattr(layer.holder, "original", None)
        )
        if parameter is None or parameter.shape != layer.base.parameter_shape:
            raise _flattened(layer)
    return layers


def refuse_first_fsdp(model: nn.Module) -> None:
    for wrapper in _first_fsdp_wrappers(model):
        if wrapper.sharding_strategy.name != "NO_SHARD":
            for layer in find_layers(wrapper):
                raise _flattened(layer)


def share_bases(model: nn.Module) -> None:
    """Give every process the first one's bases.

    Processes that were seeded differently agree on the parameter but not on the buffers, and would
    train different weights in silence.
    """
    replicating = [m for m in model.modules() if isinstance(m, nn.parallel.DistributedDataParallel)]
    for wrapper in [*replicating, *_first_fsdp_wrappers(model)]:
        for layer in find_layers(wrapper):
            if not is_sharded(layer.parameter):
                # The parameter too, which each process may just have drawn for itself.
                take_from_first([layer.parameter, *layer.base.buffers()], [wrapper.process_group])
    for layer in find_layers(model):
        take_from_first(layer.base.buffers(), groups_of(layer.parameter))


def _first_fsdp_wrappers(model: nn.Module) -> list[Any]:
    fsdp = sys.modules.get("torch.distributed.fsdp")  # Slow to import, and unused if it is not.
    kind = getattr(fsdp, "FullyShardedDataParallel", ())
    return [module for module in model.modules() if isinstance(module, kind)]


def _flattened(layer: Layer) -> ValueError:
    return ValueError(
        f"Cannot rebase {layer.name}: its parameter has been flattened or split, as "
        "FullyShardedDataParallel (FSDP1) does. Use torch.distributed.fsdp.fully_shard or "
        "DistributedDataParallel."
    )
