"""`plain_copy`: a model for deployment, with ordinary weights."""

import copy

from torch import nn
from torch.nn.utils import parametrize

from torch_plr._layers.finding import find_layers
from torch_plr._layers.fusing.fuse import unfuse
from torch_plr._layers.holder import Holder
from torch_plr._layers.integration.owner import give_own_class, own_parametrizations
from torch_plr._layers.integration.sharding import is_sharded
from torch_plr._layers.register import ModuleT
from torch_plr._torch_internals import is_managed_by_fsdp


def plain_copy(model: ModuleT) -> ModuleT:
    """Make a deep copy of a model in which each orthogonal weight is an ordinary parameter.

    Use it for deployment. The copied layers need nothing of this package: they pickle, quantise
    and export, and their `state_dict` loads into the stock class. Further training would not keep
    them orthogonal. Tensors that only have other parametrisations keep them, as the stock class
    may expect those.

    Args:
        model: Any module that is neither sharded nor offloaded. It goes on working as before.

    Returns:
        The copy, whose weights have the present values of those of `model`.

    Raises:
        TypeError: If `model` is not a module.
        ValueError: If an orthogonal layer is sharded, offloaded or on the meta device.

    Example:
        >>> import torch
        >>> from torch_plr import orthogonal, plain_copy
        >>> sorted(plain_copy(orthogonal(torch.nn.Linear(3, 5))).state_dict())
        ['bias', 'weight']
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"Expected plain_copy(model) with a Module. Got {type(model).__name__}.")
    for layer in find_layers(model):
        if is_managed_by_fsdp(layer.holder) or is_sharded(layer.parameter):
            raise ValueError(
                f"Cannot copy {layer.name}, which is sharded. Load the full state_dict into a "
                "model that is not sharded, and copy that."
            )
        if layer.parameter.is_meta:
            raise ValueError(
                f"Cannot copy {layer.name}, which is offloaded or on the meta device. Load the "
                "model onto a real device first."
            )
        layer.parametrization._ensure_values()
    twin = copy.deepcopy(model)
    for layer in find_layers(twin):
        layer.upkeep.warns_far_out = False
    for module in reversed(list(twin.modules())):  # A parametrisation may itself hold a layer.
        unfuse(module)
        give_own_class(module)
        for name, holder in own_parametrizations(module).items():
            if isinstance(holder, Holder):
                parametrize.remove_parametrizations(module, name)
    return twin
