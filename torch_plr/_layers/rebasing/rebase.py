"""`rebase` and `auto_rebase`: move each layer's base to its weight, so that it can go on moving."""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

from torch_plr._layers.bases.base import Change
from torch_plr._layers.bases.dense import DenseBase
from torch_plr._layers.batches import (
    Batch,
    group_by_kind,
    run_kernel,
    unstack,
)
from torch_plr._layers.finding import Layer
from torch_plr._layers.integration.sharding import gathered, overwrite
from torch_plr._layers.integration.wrappers import (
    refuse_first_fsdp,
    share_bases,
    stored_layers,
    takes_hooks,
    unwrapped,
)
from torch_plr._layers.rebasing.drift import diverged, fetch_drifts
from torch_plr._layers.rebasing.optimizer_state import (
    copies_of,
    may_rebase,
    revise_state,
    warn_if_scaling,
)
from torch_plr._layers.rebasing.upkeep import Upkeep
from torch_plr._map.suspension import full_precision

# A weight that is to become a base must be more accurate than the weights that are built on it.
_STRICTNESS = 1 / 0.7


def rebase(model: nn.Module, *, optimizer: Optimizer | None = None) -> None:
    """Move the base of every trainable orthogonal layer in `model` to its present weight.

    No weight changes. Call it between optimiser steps, never inside a closure or between a forward
    pass and its backward pass. Under `fully_shard`, call it on every rank.

    Args:
        model: any module. Frozen layers are left alone.
        optimizer: if given, its copies of the parameters move along, and it forgets what no
            longer holds, such as the history of L-BFGS.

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
    for layer in diverged(fetch_drifts(layers, n_steps=1)):
        raise ValueError(
            f"Cannot rebase {layer.name}: its parameter holds NaN or infinity. Restore a "
            "checkpoint or assign a new weight. Then train with auto_rebase, or at a lower rate."
        )
    if optimizer is not None:
        warn_if_scaling(optimizer, layers)
    optimizers = [] if optimizer is None else unwrapped(optimizer)
    _rebase_layers(layers, optimizers)
    for layer in layers:
        layer.upkeep.note_rebase_by_hand(layer.parameter)


def auto_rebase(model: nn.Module, optimizer: Optimizer) -> "RebaseHandle":
    """After each step of `optimizer`, rebase the orthogonal layers that have drifted.

    This lets training reach every matrix and keeps the fast kernel accurate. No weight changes.
    Momentum and Adam's moments are kept where they still hold, and the history of L-BFGS is
    cleared. The check costs one host synchronisation a step for the whole model, and none for
    capturable layers.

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
    optimizers = unwrapped(optimizer)
    if not isinstance(model, nn.Module) or not any(map(takes_hooks, optimizers)):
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
    if any(layer.parameter.requires_grad for layer in layers) and not _trained(layers, optimizers):
        raise ValueError(
            "The optimiser trains none of the model's orthogonal layers. Make it from "
            "model.parameters() after registering, loading with assign=True and sharding. If it "
            "trains stacked copies of them, as in a vmap ensemble, those cannot be rebased: "
            'register the layers with base="dense", which trains without this call.'
        )
    warn_if_scaling(optimizer, _trained(layers, optimizers))
    for layer in layers:
        layer.parametrization.ensure_values()
    share_bases(model)
    return RebaseHandle(model, optimizers)


class RebaseHandle:
    """What `auto_rebase` returns. The rebasing also ends with the optimiser's life."""

    def __init__(self, model: nn.Module, optimizers: list[Any]) -> None:
        rebaser = _Rebaser(model, optimizers)
        # A wrapper may step its inner optimiser without running its own `step`, so all are hooked.
        self._hooks = [
            register(partial(hook, depth))
            for depth, each in enumerate(filter(takes_hooks, optimizers))
            for register, hook in (
                (each.register_step_pre_hook, rebaser.before_step),
                (each.register_step_post_hook, rebaser.after_step),
            )
        ]
        self._release = weakref.finalize(rebaser, _release, list(rebaser.served.values()))

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._release()

    def __enter__(self) -> "RebaseHandle":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


class _Rebaser:
    """The step hooks. Where steps are nested, it rebases as the outermost one ends."""

    def __init__(self, model: nn.Module, optimizers: list[Any]) -> None:
        self._model, self._optimizers = model, optimizers
        self._outermost: int | None = None
        self._n_steps = 0
        layers = _trained(stored_layers(model), optimizers)
        self.served = {id(layer.upkeep): layer.upkeep for layer in layers}
        for layer in layers:
            layer.upkeep.n_rebasers += 1
            layer.upkeep.note_check(layer.parameter)

    @torch.compiler.disable
    def before_step(self, depth: int, *_: Any) -> None:
        self._outermost = depth if self._outermost is None else min(depth, self._outermost)
        for upkeep in self.served.values():
            upkeep.is_at_base, upkeep.tended_until = False, None

    @torch.compiler.disable
    def after_step(self, depth: int, *_: Any) -> None:
        if depth != self._outermost:
            return
        self._outermost = None
        layers = _trained(stored_layers(self._model), self._optimizers)
        # A rebase on the device cannot tell whether it moved anything, so L-BFGS would lose its
        # history at every step. That optimiser reads the host anyway.
        may_read = any(isinstance(each, LBFGS) for each in self._optimizers)
        fixed = [layer for layer in layers if layer.parametrization.capturable and not may_read]
        _rebase_on_device(
            [each for each in fixed if may_rebase(self._optimizers, each)], self._optimizers
        )
        layers = [layer for layer in layers if may_read or not layer.parametrization.capturable]
        drifts = fetch_drifts(layers, self._n_steps)
        self._n_steps += 1
        # A diverged parameter already shows as a NaN weight; the base is kept out of it.
        lost = diverged(drifts)
        due = [
            layer
            for layer, drift in drifts
            if not drift <= layer.base.limits(layer.base.layout.k).rebase
            and layer not in lost
            and may_rebase(self._optimizers, layer)
        ]
        if due:
            _rebase_layers(due, self._optimizers)
        for layer in due:
            layer.upkeep.is_at_base = id(layer.upkeep) in self.served
        for layer in layers:
            layer.upkeep.note_check(layer.parameter)


def _release(served: list[Upkeep]) -> None:
    for upkeep in served:
        upkeep.n_rebasers, upkeep.is_at_base = upkeep.n_rebasers - 1, False


def _trained(layers: list[Layer], optimizers: Sequence[Any]) -> list[Layer]:
    groups = (group for each in optimizers for group in getattr(each, "param_groups", ()))
    stepped = {id(parameter) for group in groups for parameter in group["params"]}
    return [
        layer
        for layer in layers
        if (parameter := layer.parameter).requires_grad and id(parameter) in stepped
    ]


@torch.no_grad()
def _rebase_layers(layers: list[Layer], optimizers: Sequence[Any]) -> None:
    for group in group_by_kind(layers):
        batch = Batch(group, gathered([layer.parameter for layer in group]))
        base, old = batch.stacked_base(), batch.parameter
        operands = [base.operand_to_rebase(old)]
        (factors,) = run_kernel(
            [batch], operands, keeps_factors=True, strictness=_STRICTNESS, may_capture=False
        )
        with full_precision(old.device):
            new, changes = base.move_to(base.finish(factors.weight, old), old.dtype, smoothly=True)
        batch.store(base)
        _store(batch, new, cast(Tensor, factors.r_inverse), changes, optimizers)


@torch.no_grad()
def _rebase_on_device(layers: list[Layer], optimizers: Sequence[Any]) -> None:
    """For capturable layers: the same operators after every step, whether or not one is due."""
    for group in group_by_kind(layers):
        batch = Batch(group, gathered([layer.parameter for layer in group]))
        with full_precision(batch.parameter.device):
            new, move = cast(DenseBase, group[0].base).rebased_on_device(batch.parameter)
        _store(batch, new, move, [Change.NONE] * batch.count, optimizers)


def _store(
    batch: Batch, new: Tensor, r_inverse: Tensor, changes: list[Change], optimizers: Sequence[Any]
) -> None:
    """Give each layer its part of the `new` stacked parameter, and let the optimisers follow."""
    parts = (unstack(stacked, batch.count) for stacked in (batch.parameter, new, r_inverse))
    each = len(changes) // batch.count
    for index, (layer, *move) in enumerate(zip(batch.layers, *parts, strict=True)):
        for copy in copies_of(optimizers, layer.parameter):
            with full_precision(new.device):
                overwrite(copy, layer.base.carry(gathered([copy])[0].to(new.device), *move))
        overwrite(layer.parameter, move[1])
        revise_state(optimizers, layer.parameter, max(changes[index * each : (index + 1) * each]))
