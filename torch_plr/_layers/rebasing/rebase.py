"""`rebase`: move each layer's base to its present weight, which stays as it is."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_plr._layers.bases.base import Change, Move
from torch_plr._layers.bases.dense import DenseBase
from torch_plr._layers.finding import Layer
from torch_plr._layers.integration.sharding import gathered, overwrite
from torch_plr._layers.integration.wrappers import refuse_fsdp1, stored_layers, unwrapped
from torch_plr._layers.rebasing.drift import diverged, fetch_drifts
from torch_plr._layers.rebasing.optimizer_state import copies_of, revise_state, warn_if_scaling
from torch_plr._layers.stacks import Stack, factorise_and_check, group_by_kind
from torch_plr._layers.state.assignment import write_move
from torch_plr._map.suspension import full_precision

# A weight that is to become a base must be more accurate than the weights that are built on it.
_TOLERANCE_FACTOR = 0.7


def rebase(model: nn.Module, *, optimizer: Optimizer | None = None) -> None:
    """Move the base of every trainable orthogonal layer to its present weight, now.

    The layers' parameters change in place, but their weights stay the same up to rounding. Unlike
    `auto_rebase`, this also rebases a layer that has hardly drifted, one that `optimizer` does not
    train, and a dense one under an optimiser that may hold a copy of it.

    Call it between optimiser steps, never inside a closure or between a forward pass and its
    backward pass. Under `fully_shard`, call it on every rank. Keep calling it every few steps, as
    a layer that you have rebased by hand may no longer warn of its drift.

    Args:
        model: Any module. Frozen layers are left alone.
        optimizer: The optimiser that trains the model, if there is one. The copies of the
            parameters that it is known to keep move along, and it forgets what no longer holds,
            such as the history of L-BFGS.

    Raises:
        ValueError: If a layer's parameter holds NaN or infinity, or the model is wrapped in
            ``FullyShardedDataParallel`` (FSDP1).

    Warns:
        RuntimeWarning: If `optimizer` is known to scale by a parameter's size, and trains a layer
            on the default base.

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
    refuse_fsdp1(model)
    layers = [layer for layer in stored_layers(model) if layer.parameter.requires_grad]
    for layer in layers:
        layer.parametrization._ensure_values()
    if lost := diverged(fetch_drifts(layers)):
        raise ValueError(
            f"Cannot rebase {lost[0].name}: its parameter holds NaN or infinity. Restore a "
            "checkpoint or assign a new weight. Then train with auto_rebase, or at a lower rate."
        )
    optimizers = [] if optimizer is None else unwrapped(optimizer)
    warn_if_scaling(optimizers, layers)
    rebase_layers(layers, optimizers)
    for layer in layers:
        layer.upkeep.note_rebase_by_hand(layer.parameter)


@torch.no_grad()
def rebase_layers(layers: list[Layer], optimizers: Sequence[Any]) -> None:
    """Compute each layer's weight, move its base there, and let the `optimizers` follow."""
    for group in group_by_kind(layers):
        stack = _whole_stack(group)
        base, old = stack.stacked_base(), stack.parameter
        (factors,) = factorise_and_check(
            [stack],
            [base.operand_to_rebase(old)],
            keeps_factors=True,
            tolerance_factor=_TOLERANCE_FACTOR,
        )
        with full_precision(old.device):
            move = base.move_to(base.finish(factors.weight, old), old.dtype, smoothly=True)
        _move_stack(stack, move, cast(Tensor, factors.r_inverse), optimizers)


@torch.no_grad()
def rebase_on_device(layers: list[Layer], optimizers: Sequence[Any]) -> None:
    """Rebase the capturable layers that are due, by operators that are the same if none is."""
    for group in group_by_kind(layers):
        stack = _whole_stack(group)
        with full_precision(stack.parameter.device):
            new, r_inverse = cast(DenseBase, stack.first_base).rebased_on_device(stack.parameter)
        _move_stack(stack, Move({}, new, [Change.NONE] * stack.n_layers), r_inverse, optimizers)


def _whole_stack(layers: list[Layer]) -> Stack:
    """Stack the layers with their shards gathered, so that every process rebases alike."""
    return Stack(layers, gathered([layer.parameter for layer in layers]))


def _move_stack(stack: Stack, move: Move, r_inverse: Tensor, optimizers: Sequence[Any]) -> None:
    """Give each layer its part of the stack's `move`."""
    olds, r_inverses = stack.unstack(stack.parameter), stack.unstack(r_inverse)
    for i, layer_move in enumerate(stack.unstack_move(move)):
        _move_layer(stack.layers[i], layer_move, olds[i], r_inverses[i], optimizers)


def _move_layer(
    layer: Layer, move: Move, old: Tensor, r_inverse: Tensor, optimizers: Sequence[Any]
) -> None:
    """Move a layer whose whole parameter was `old`, and let the optimisers follow."""
    parameter, new = layer.parameter, move.parameter
    copies = copies_of(optimizers, parameter)
    with full_precision(new.device):
        wholes = [gathered([copy])[0].to(new.device) for copy in copies]
        carried = [layer.base.carry(whole, old, new, r_inverse) for whole in wholes]

    def follow() -> None:
        for copy, value in zip(copies, carried, strict=True):
            overwrite(copy, value)
        revise_state(optimizers, parameter, max(move.changes))

    write_move(move, layer.base, parameter, follow)
