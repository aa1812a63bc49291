"""See through what training frameworks put around optimisers and models."""

import sys
from typing import Any

from torch import nn
from torch.optim import Optimizer

from torch_plr._layers.finding import Layer, find_layers
from torch_plr._layers.integration.sharding import groups_of, is_sharded, reshard, take_from_first
from torch_plr._layers.state.saved_format import PARAMETER


def unwrapped(optimizer: Any) -> list[Any]:
    """Return `optimizer` and all the optimisers that it holds, from the outside in.

    Each framework has its own name for the inner one, so every attribute is looked at.
    """
    chain = [optimizer]
    for outer in chain:  # The list grows as it is read.
        for value in getattr(outer, "__dict__", {}).values():
            candidates = value if isinstance(value, list | tuple) else [value]
            for inner in candidates:
                if hasattr(inner, "param_groups") and not any(inner is each for each in chain):
                    chain.append(inner)
    return chain


def takes_hooks(optimizer: Any) -> bool:
    """Whether step hooks work. Wrappers such as accelerate's inherit without setting them up."""
    if not isinstance(optimizer, Optimizer):
        return False
    try:
        optimizer.register_step_post_hook(lambda *_: None).remove()
    except AttributeError:
        return False
    return True


def stored_layers(model: nn.Module) -> list[Layer]:
    """Return the model's layers, each showing the very parameter that an optimiser steps."""
    layers = list(find_layers(model))
    for layer in layers:
        reshard(layer.holder, PARAMETER)
        # FSDP1 puts a view in the parameter's place, or else a flat piece of it.
        is_view = PARAMETER in vars(layer.holder)
        parameter = getattr(layer.holder, PARAMETER, None)
        if is_view or parameter is None or parameter.shape != layer.base.parameter_shape:
            raise _flattened(layer)
    return layers


def refuse_fsdp1(model: nn.Module) -> None:
    """Raise if `FullyShardedDataParallel` shards a layer.

    `stored_layers` sees that only on the processes that lack a part of it. The others would hang.
    """
    for wrapper in _fsdp1_wrappers(model):
        layer = next(find_layers(wrapper), None)
        if layer is not None and wrapper.sharding_strategy.name != "NO_SHARD":
            raise _flattened(layer)


def broadcast_bases(model: nn.Module) -> None:
    """Give every process the first one's bases.

    Processes that were seeded differently agree on the parameter but not on the buffers, and would
    train different weights in silence.
    """
    replicating = [m for m in model.modules() if isinstance(m, nn.parallel.DistributedDataParallel)]
    for wrapper in [*replicating, *_fsdp1_wrappers(model)]:
        for layer in find_layers(wrapper):
            if not is_sharded(layer.parameter):
                # The parameter too, which each process may just have drawn for itself.
                take_from_first([layer.parameter, *layer.base.buffers()], [wrapper.process_group])
    for layer in find_layers(model):
        take_from_first(layer.base.buffers(), groups_of(layer.parameter))


def _fsdp1_wrappers(model: nn.Module) -> list[Any]:
    fsdp = sys.modules.get("torch.distributed.fsdp")  # Slow to import, and unused if it is not.
    kind = getattr(fsdp, "FullyShardedDataParallel", ())
    return [module for module in model.modules() if isinstance(module, kind)]


def _flattened(layer: Layer) -> ValueError:
    return ValueError(
        f"Cannot rebase {layer.name}: its parameter has been flattened or split, as "
        "FullyShardedDataParallel (FSDP1) does. Use torch.distributed.fsdp.fully_shard or "
        "DistributedDataParallel."
    )
