"""`rebase` and `auto_rebase`: move each layer's base to its weight, so the chart travels along."""

import math
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from torch_plr._layers.optimizer_state import revise_state
from torch_plr._layers.register import Layer, find_layers
from torch_plr._layers.sharding import overwrite, share_base, whole
from torch_plr._map import kernel
from torch_plr._map.precision import full_precision


def rebase(model: nn.Module, *, optimizer: Optimizer | None = None) -> None:
    """Move the base of every trainable orthogonal layer in `model` to its present weight.

    No weight changes. Call it between optimiser steps, never inside a closure or between a forward
    pass and its backward pass. Under `fully_shard`, call it on every rank.

    Args:
        model: any module. Frozen layers are left alone.
        optimizer: if given, it forgets what no longer holds, such as the history of L-BFGS.

    Example:
        >>> import torch
        >>> from torch_plr import orthogonal, rebase
        >>> layer = orthogonal(torch.nn.Linear(4, 4))
        >>> _ = torch.nn.init.normal_(layer.parametrizations.weight.original, std=0.3)
        >>> before = layer.weight.detach()
        >>> rebase(layer)
        >>> torch.allclose(layer.weight, before, atol=1e-5)
        True
    """
    layers = [layer for layer in find_layers(model) if layer.parameter.requires_grad]
    drifts = _fetch_drifts(layers)
    for layer, drift in zip(layers, drifts, strict=True):
        if not math.isfinite(drift) and not whole(layer.parameter).isfinite().all():
            raise ValueError(
                f"Cannot rebase {layer.name}: its parameter holds NaN or infinity. Restore a "
                "checkpoint or assign a new weight, and lower the learning rate."
            )
    for layer in layers:
        _rebase_layer(layer, optimizer)


def auto_rebase(model: nn.Module, optimizer: Optimizer) -> "RebaseHandle":
    """After each step of `optimizer`, rebase the orthogonal layers that have drifted.

    This lets training reach every matrix and keeps the fast kernel accurate. No weight changes.
    Momentum and Adam's moments are kept where they still hold, and the history of L-BFGS is
    cleared. The check costs one host synchronisation a step for the whole model.

    Args:
        model: the model, after any wrapping or sharding. Layers that are frozen or that
            `optimizer` does not train are left alone.
        optimizer: any optimiser that does not keep copies of parameter values.

    Returns:
        A handle. Its ``remove()``, or the end of a ``with`` block on it, stops the rebasing.

    Example:
        >>> import torch
        >>> from torch_plr import auto_rebase, orthogonal
        >>> layer = orthogonal(torch.nn.Linear(4, 4))
        >>> optimizer = torch.optim.Adam(layer.parameters())
        >>> handle = auto_rebase(layer, optimizer)
        >>> handle.remove()
    """
    if not isinstance(model, nn.Module) or not isinstance(optimizer, Optimizer):
        raise TypeError(
            "Expected auto_rebase(model, optimizer) with a Module and an Optimizer. Got "
            f"{type(model).__name__} and {type(optimizer).__name__}."
        )
    layers = list(find_layers(model))
    if not layers:
        raise ValueError(
            "The model has no PLROrthogonal layer. Call torch_plr.orthogonal on its layers first, "
            "then make the optimiser, then call auto_rebase."
        )
    if any(layer.parameter.requires_grad for layer in layers) and not _trained(model, optimizer):
        raise ValueError(
            "The optimiser trains none of the model's orthogonal layers. Make it from "
            "model.parameters() after registering, loading with assign=True and sharding."
        )
    for layer in layers:
        share_base(model, layer)
    return RebaseHandle(model, optimizer)


class RebaseHandle:
    """What `auto_rebase` returns."""

    def __init__(self, model: nn.Module, optimizer: Optimizer) -> None:
        self._model = model
        self._served = [layer.parametrization for layer in _trained(model, optimizer)]
        for parametrization in self._served:
            parametrization.upkeep.n_rebasers += 1
        self._hooks = [
            optimizer.register_step_pre_hook(self._expect_movement),
            optimizer.register_step_post_hook(self._after_step),
        ]

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._expect_movement()
        while self._served:
            self._served.pop().upkeep.n_rebasers -= 1

    def __enter__(self) -> "RebaseHandle":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def _expect_movement(self, *_: Any) -> None:
        for parametrization in self._served:
            parametrization.upkeep.is_at_base = False

    @torch.compiler.disable
    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        layers = _trained(self._model, optimizer)
        for layer, drift in zip(layers, _fetch_drifts(layers), strict=True):
            # A diverged parameter already shows as a NaN weight; the base is kept out of it.
            if layer.base.limits(layer.base.layout.k).rebase < drift < math.inf:
                _rebase_layer(layer, optimizer)
                layer.parametrization.upkeep.is_at_base = layer.parametrization in self._served


def _trained(model: nn.Module, optimizer: Optimizer) -> list[Layer]:
    stepped = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
    return [
        layer
        for layer in find_layers(model)
        if layer.parameter.requires_grad and id(layer.parameter) in stepped
    ]


@torch.no_grad()
def _fetch_drifts(layers: list[Layer]) -> list[float]:
    drifts = [whole(layer.base.drift_of(layer.parameter).max()).float() for layer in layers]
    if not drifts:
        return []
    device = next((drift.device for drift in drifts if not drift.is_cpu), drifts[0].device)
    return torch.stack([drift.to(device) for drift in drifts]).tolist()


@torch.no_grad()
def _rebase_layer(layer: Layer, optimizer: Optimizer | None) -> None:
    base = layer.base
    parameter = whole(layer.parameter).to(next(base.buffers()).device)
    operand = base.operand_to_rebase(parameter)
    q = kernel.forward(operand, *base.form(operand.dtype), for_base=True).weight
    with full_precision(q.device):
        packed, changes = base.move_to(base.finish(q, parameter), parameter.dtype, smoothly=True)
    overwrite(layer.parameter, packed)
    if optimizer is not None:
        revise_state(optimizer, layer.parameter, max(changes))
