"""`convert_orthogonal`: replace torch's and GeoTorch's parametrisations in a running model."""

import sys
from typing import Any

import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.optim import Optimizer

from torch_plr._layers.bases.choices import BaseName
from torch_plr._layers.bases.layout import Layout
from torch_plr._layers.finding import find_layers
from torch_plr._layers.integration.owner import (
    adapt_owner,
    forget_old_shape,
    give_own_class,
    own_parametrizations,
)
from torch_plr._layers.integration.sharding import is_sharded
from torch_plr._layers.integration.wrappers import unwrapped
from torch_plr._layers.parametrization import PLROrthogonal
from torch_plr._layers.rebasing.optimizer_state import restart_resized
from torch_plr._layers.register import ModuleT
from torch_plr._layers.state.assignment import deviation_of
from torch_plr._map.suspension import full_precision
from torch_plr._torch_internals import TorchOrthogonal, has_values, is_managed_by_fsdp

# Torch and GeoTorch do not check their weights, and in float32 a large one strays beyond our bound.
_ALLOWED = 1e-3


def convert_orthogonal(
    model: ModuleT, optimizer: Optimizer | None = None, *, base: BaseName = "dense"
) -> ModuleT:
    """Replace each of torch's and GeoTorch's orthogonal parametrisations by `PLROrthogonal`.

    Load any checkpoint first, convert, and then call `auto_rebase`. The weights keep their values,
    up to rounding, and their dtypes, freezing and constraints. So a convolution stays constrained
    in the last two dimensions of its weight. Other parametrisations, and copies of the model, are
    left as they are.

    Args:
        model: Any module that is not sharded. It is changed in place.
        optimizer: The optimiser that trains it, or a framework's wrapper around that. Its state for
            the converted weights starts again, and the rest is kept.
        base: How the weights are to be stored, as in `PLROrthogonal`. Once the model is wrapped in
            `DistributedDataParallel`, only ``"dense"`` can be used.

    Returns:
        The same `model`.

    Raises:
        TypeError: If `model` is not a module, or `optimizer` is not an optimiser.
        ValueError: If the model has no orthogonal weight of any kind, or `base` is unknown. Also if
            a weight is not orthogonal to 1e-3 (or to a few roundings in half precision), is sharded
            or shared, or has another parametrisation before the orthogonal one. Nothing is changed
            then.

    Example:
        >>> import torch
        >>> from torch_plr import auto_rebase, convert_orthogonal
        >>> layer = torch.nn.utils.parametrizations.orthogonal(torch.nn.Linear(4, 4))
        >>> optimizer, weight = torch.optim.Adam(layer.parameters()), layer.weight
        >>> handle = auto_rebase(convert_orthogonal(layer, optimizer), optimizer)
        >>> torch.allclose(layer.weight, weight, atol=1e-5)
        True
    """
    optimizers = [] if optimizer is None else unwrapped(optimizer)
    _check_arguments(model, optimizers, base)

    # Build every replacement before touching the model.
    replacements, originals = [], set()
    for path, module in model.named_modules():
        for name, old in own_parametrizations(module).items():
            if not any(map(_is_foreign, old.children())):
                continue
            try:
                replacements.append((module, name, old, _replacement(old, base)))
                if id(old.original) in originals:
                    raise ValueError("Another module has the same parameter. Share the module.")
            except ValueError as error:
                where = f"{path}.{name}".lstrip(".")
                raise ValueError(f"Cannot convert {where}. {error}") from None
            originals.add(id(old.original))
    if not replacements and next(find_layers(model), None) is None:
        raise ValueError(
            "The model has no orthogonal parametrisation of torch or GeoTorch. To constrain a "
            "plain layer, call orthogonal(layer)."
        )

    for module, name, old, new in replacements:
        _install(module, name, old, new, optimizers)
    return model


def _check_arguments(model: Any, optimizers: list[Any], base: BaseName) -> None:
    is_optimizer = not optimizers or any(hasattr(each, "param_groups") for each in optimizers)
    if not isinstance(model, nn.Module) or not is_optimizer:
        got = " and ".join(type(each).__name__ for each in [model, *optimizers[:1]])
        raise TypeError(f"Expected convert_orthogonal(model, optimizer). Got {got}.")
    PLROrthogonal(base=base)  # This refuses an unknown base.
    wrapper = nn.parallel.DistributedDataParallel
    if base != "dense" and any(isinstance(module, wrapper) for module in model.modules()):
        raise ValueError(
            f"base={base!r} resizes parameters, which DistributedDataParallel cannot follow. "
            'Convert before wrapping, or use base="dense".'
        )


def _is_foreign(parametrization: nn.Module) -> bool:
    """GeoTorch's subclasses, such as its Grassmannian, are other constraints."""
    geotorch = sys.modules.get("geotorch")
    kinds = [TorchOrthogonal, *(getattr(geotorch, name, None) for name in ("SO", "Stiefel"))]
    return type(parametrization) in kinds


@torch.no_grad()
def _replacement(old: Any, base: BaseName) -> parametrize.ParametrizationList:
    """Return a list of our own that gives the same weight. The model is not touched."""
    first, *later = old
    if any(map(_is_foreign, later)):
        raise ValueError("It has a parametrisation before the orthogonal one. Remove that first.")
    if is_managed_by_fsdp(old) or is_sharded(old.original) or not has_values(old.original):
        raise ValueError("It is sharded, or has no values. Load it, and convert before sharding.")
    with full_precision(old.original.device):
        weight = first(old.original).contiguous()
    deviation = deviation_of(weight, Layout.of(tuple(weight.shape), None))
    if not deviation <= max(_ALLOWED, 4 * torch.finfo(weight.dtype).eps):
        raise ValueError(
            f"It is not orthogonal: max|W'W - I| is {deviation:.1e}. Weight decay does that to a "
            "tall or wide weight of torch's. Load an earlier checkpoint, or assign a new weight."
        )
    new = parametrize.ParametrizationList([PLROrthogonal(base=base)], weight, unsafe=True)
    new.extend(later)
    new.unsafe, new.training, new[0].training = old.unsafe, old.training, old.training
    return new


@torch.no_grad()
def _install(module: Any, name: str, old: Any, new: Any, optimizers: list[Any]) -> None:
    """Put the `new` list in the place of the `old`, whose very parameter it takes over.

    So optimisers, freezing and the order of the parameters need no change.
    """
    parameter, old_shape = old.original, old.original.shape
    if new.original.shape != old_shape:
        forget_old_shape(parameter)
    parameter.data, parameter.grad = new.original, None
    new.original = parameter
    give_own_class(module)
    module.parametrizations[name] = new
    adapt_owner(module, name)
    restart_resized(optimizers, parameter, old_shape)
