"""`rebase` and `auto_rebase`: move each layer's base to its weight, so the chart travels along."""

import math
from itertools import chain
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from torch_plr._layers.batches import (
    Batch,
    fetch,
    group_by_kind,
    largest_of_each,
    run_kernel,
    stack,
    unstack,
)
from torch_plr._layers.optimizer_state import revise_state, warn_if_scaling
from torch_plr._layers.register import Layer
from torch_plr._layers.sharding import add_up, filled_out, gathered, overwrite
from torch_plr._layers.wrappers import hookable, refuse_first_fsdp, share_bases, stored_layers
from torch_plr._map.suspension import full_precision

# A weight that is to become a base must be more accurate than the weights that are built on it.
_STRICTNESS = 1 / 0.7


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
    refuse_first_fsdp(model)
    layers = [layer for layer in stored_layers(model) if layer.parameter.requires_grad]
    for layer in layers:
        layer.parametrization.ensure_values()
    for layer in _diverged(_fetch_drifts(layers)):
        raise ValueError(
            f"Cannot rebase {layer.name}: its parameter holds NaN or infinity. Restore a "
            "checkpoint or assign a new weight, and lower the learning rate."
        )
    if optimizer is not None:
        warn_if_scaling(optimizer, layers)
    _rebase_layers(layers, optimizer)


def auto_rebase(model: nn.Module, optimizer: Optimizer) -> "RebaseHandle":
    """After each step of `optimizer`, rebase the orthogonal layers that have drifted.

    This lets training reach every matrix and keeps the fast kernel accurate. No weight changes.
    Momentum and Adam's moments are kept where they still hold, and the history of L-BFGS is
    cleared. The check costs one host synchronisation a step for the whole model.

    Args:
        model: the model, after any wrapping or sharding. Layers that are frozen or that
            `optimizer` does not train are left alone.
        optimizer: an optimiser, or a framework's wrapper around one. If it keeps copies of
            parameters or scales by their size, the layers need ``base="dense"``.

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
    stepper = hookable(optimizer)
    if not isinstance(model, nn.Module) or stepper is None:
        raise TypeError(
            "Expected auto_rebase(model, optimizer) with a Module and an Optimizer that takes step "
            f"hooks. Got {type(model).__name__} and {type(optimizer).__name__}. With any other "
            "optimiser, call rebase(model) every few steps."
        )
    refuse_first_fsdp(model)
    layers = stored_layers(model)
    if not layers:
        raise ValueError(
            "The model has no PLROrthogonal layer. Call torch_plr.orthogonal on its layers first, "
            "then make the optimiser, then call auto_rebase."
        )
    if any(layer.parameter.requires_grad for layer in layers) and not _trained(layers, stepper):
        raise ValueError(
            "The optimiser trains none of the model's orthogonal layers. Make it from "
            "model.parameters() after registering, loading with assign=True and sharding."
        )
    warn_if_scaling(optimizer, _trained(layers, stepper))
    for layer in layers:
        layer.parametrization.ensure_values()
    share_bases(model)
    return RebaseHandle(model, stepper)


class RebaseHandle:
    """What `auto_rebase` returns."""

    def __init__(self, model: nn.Module, optimizer: Optimizer) -> None:
        self._model = model
        self._hooks = [
            optimizer.register_step_pre_hook(self._expect_movement),
            optimizer.register_step_post_hook(self._after_step),
        ]
        served = _trained(stored_layers(model), optimizer)
        self._served = {id(layer.upkeep): layer.upkeep for layer in served}
        for upkeep in self._served.values():
            upkeep.n_rebasers += 1

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._expect_movement()
        while self._served:
            self._served.popitem()[1].n_rebasers -= 1

    def __enter__(self) -> "RebaseHandle":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()

    def _expect_movement(self, *_: Any) -> None:
        for upkeep in self._served.values():
            upkeep.is_at_base = False

    @torch.compiler.disable
    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        drifts = _fetch_drifts(_trained(stored_layers(self._model), optimizer))
        # A diverged parameter already shows as a NaN weight; the base is kept out of it.
        diverged = _diverged(drifts)
        due = [
            layer
            for layer, drift in drifts
            if not drift <= layer.base.limits(layer.base.layout.k).rebase and layer not in diverged
        ]
        if due:
            _rebase_layers(due, optimizer)
        for layer in due:
            layer.upkeep.is_at_base = id(layer.upkeep) in self._served


def _trained(layers: list[Layer], optimizer: Optimizer) -> list[Layer]:
    stepped = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
    return [
        layer
        for layer in layers
        if (parameter := layer.parameter).requires_grad and id(parameter) in stepped
    ]


def _diverged(drifts: list[tuple[Layer, float]]) -> list[Layer]:
    """A drift can also overflow for a finite parameter, which is then all the more due."""
    suspects = [layer for layer, drift in drifts if not math.isfinite(drift)]
    if not suspects:
        return []
    values = gathered([layer.parameter.detach() for layer in suspects])
    verdicts = fetch([value.isfinite().all().view(1) for value in values])
    return [layer for layer, (is_finite,) in zip(suspects, verdicts, strict=True) if not is_finite]


@torch.no_grad()
def _fetch_drifts(layers: list[Layer]) -> list[tuple[Layer, float]]:
    """By one host read and, if they are sharded, one all-reduce."""
    groups, sketches = group_by_kind(layers), []
    for group in groups:
        parameter = stack([filled_out(layer.parameter) for layer in group])
        with full_precision(parameter.device):
            sketches.append(group[0].base.sketch(parameter))
    drifts = []
    totals = add_up(sketches, [group[0].parameter for group in groups])
    for group, sketch in zip(groups, totals, strict=True):
        with full_precision(sketch.device):
            drifts.append(largest_of_each(group[0].base.sketched_drift(sketch), len(group)))
    return list(zip(chain(*groups), chain(*fetch(drifts)), strict=True))


@torch.no_grad()
def _rebase_layers(layers: list[Layer], optimizer: Optimizer | None) -> None:
    for group in group_by_kind(layers):
        batch = Batch(group, gathered([layer.parameter for layer in group]))
        base, old = batch.base, batch.parameter
        (factors,) = run_kernel([batch], [base.operand_to_rebase(old)], strictness=_STRICTNESS)
        with full_precision(old.device):
            new, changes = base.move_to(base.finish(factors.weight, old), old.dtype, smoothly=True)
        batch.store_bases()
        each = len(changes) // len(group)
        for index, (layer, value) in enumerate(zip(group, unstack(new, len(group)), strict=True)):
            overwrite(layer.parameter, value)
            if optimizer is not None:
                revise_state(optimizer, layer.parameter, max(changes[index * each :][:each]))
