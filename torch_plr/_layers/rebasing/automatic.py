"""`auto_rebase`: after each step of an optimiser, rebase the layers that have drifted too far."""

import weakref
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import LBFGS, Optimizer

from torch_plr._layers.finding import Layer
from torch_plr._layers.integration.wrappers import (
    broadcast_bases,
    refuse_fsdp1,
    stored_layers,
    takes_hooks,
    unwrapped,
)
from torch_plr._layers.rebasing.drift import diverged, fetch_drifts
from torch_plr._layers.rebasing.optimizer_state import check_shapes, may_rebase, warn_if_scaling
from torch_plr._layers.rebasing.rebase import rebase_layers, rebase_on_device
from torch_plr._layers.rebasing.upkeep import Upkeep


def auto_rebase(model: nn.Module, optimizer: Optimizer) -> "RebaseHandle":
    """Rebase a model's orthogonal layers after optimiser steps, whenever they have drifted.

    Call it once, before the training loop. An orthogonal weight is stored relative to a base, and
    training slows as it moves away from that base. A *rebase* moves the base to the weight, and
    leaves the weight as it is. This lets training reach matrices far from the start, and keeps
    the fast kernel accurate.

    Momentum and Adam's moments are kept where they still hold, and the history of L-BFGS is
    cleared at a rebase. The check costs one host read a step for the whole model. Capturable
    layers need none, except under L-BFGS.

    Under `DistributedDataParallel` or `fully_shard`, call it on every rank. It gives them all the
    first one's bases.

    Args:
        model: The model, after any wrapping or sharding. Layers that are frozen, or that
            `optimizer` does not train, are left alone.
        optimizer: An optimiser, or a framework's wrapper around one. If it keeps copies of
            parameters or scales by their size, the layers need ``base="dense"``.

    Returns:
        A `RebaseHandle`. Its ``remove()``, or the end of a ``with`` block on it, stops the
        rebasing. You need not keep the handle otherwise.

    Raises:
        TypeError: If `model` is not a module, or `optimizer` takes no step hooks.
        ValueError: If the model has no orthogonal layer, has trainable ones of which `optimizer`
            trains none, or is wrapped in ``FullyShardedDataParallel`` (FSDP1). Also, now or at the
            step after it has loaded some, if `optimizer` has state of the wrong shape for a layer.

    Warns:
        RuntimeWarning: If `optimizer` is known to scale by a parameter's size, and trains a layer
            on the default base. Also at a later step, if it holds an unknown tensor that may be a
            copy of a dense parameter. That layer is then not rebased. Nor is a dense layer under a
            schedule-free optimiser, which gives no warning.

    Example:
        >>> import torch
        >>> from torch_plr import auto_rebase, orthogonal
        >>> layer = orthogonal(torch.nn.Linear(4, 4))
        >>> optimizer = torch.optim.Adam(layer.parameters())
        >>> handle = auto_rebase(layer, optimizer)
        >>> layer(torch.randn(8, 4)).sum().backward()
        >>> optimizer.step()  # This also rebases the layer, if that is due.
        >>> handle.remove()
    """
    optimizers = unwrapped(optimizer)
    if not isinstance(model, nn.Module) or not any(map(takes_hooks, optimizers)):
        raise TypeError(
            "Expected auto_rebase(model, optimizer) with a Module and an Optimizer that takes step "
            f"hooks. Got {type(model).__name__} and {type(optimizer).__name__}. With any other "
            "optimiser, call rebase(model) every few steps."
        )
    refuse_fsdp1(model)
    layers = stored_layers(model)
    if not layers:
        raise ValueError(
            "The model has no PLROrthogonal layer. Call torch_plr.orthogonal on its layers first, "
            "then make the optimiser, then call auto_rebase."
        )
    trained = _trained(layers, optimizers)
    if not trained and any(layer.parameter.requires_grad for layer in layers):
        raise ValueError(
            "The optimiser trains none of the model's orthogonal layers. Make it from "
            "model.parameters() after registering, loading with assign=True and sharding. If it "
            "trains stacked copies of them, as in a vmap ensemble, those cannot be rebased: "
            'register the layers with base="dense", which trains without this call.'
        )
    check_shapes(optimizers, trained)
    warn_if_scaling(optimizers, trained)
    for layer in layers:
        layer.parametrization._ensure_values()
    broadcast_bases(model)
    # The hooks last until the collector runs. They must not keep a process group's threads alive
    # that long, as those can abort the interpreter's exit.
    if isinstance(model, nn.parallel.DistributedDataParallel):
        model = model.module
    return RebaseHandle(model, optimizers)


class RebaseHandle:
    """The handle that `auto_rebase` returns, by which the rebasing can be stopped.

    Call `remove`, or use the handle as a context manager. The rebasing also ends with the
    optimiser's life, but not with the handle's. Do not construct one yourself.

    Args:
        model: The model whose layers are rebased.
        optimizers: The optimiser, followed by any that it wraps.

    Example:
        >>> import torch
        >>> from torch_plr import auto_rebase, orthogonal
        >>> layer = orthogonal(torch.nn.Linear(4, 4))
        >>> optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
        >>> with auto_rebase(layer, optimizer):
        ...     layer(torch.randn(8, 4)).sum().backward()
        ...     optimizer.step()
    """

    def __init__(self, model: nn.Module, optimizers: list[Any]) -> None:
        rebaser = _Rebaser(model, optimizers)
        # A wrapper may step its inner optimiser without running its own `step`, so all are hooked.
        self._hooks = []
        for depth, optimizer in enumerate(filter(takes_hooks, optimizers)):
            self._hooks += [
                optimizer.register_step_pre_hook(partial(rebaser.before_step, depth)),
                optimizer.register_step_post_hook(partial(rebaser.after_step, depth)),
            ]
            with suppress(AttributeError):  # A wrapper may have set up only the step's hooks.
                hook = optimizer.register_load_state_dict_post_hook(rebaser.after_loading)
                self._hooks.append(hook)
        # Only the hooks hold the rebaser. When it goes, the layers must watch their drift again.
        self._release = weakref.finalize(rebaser, _release, list(rebaser.tended.values()))

    def remove(self) -> None:
        """Stop rebasing after the optimiser's steps. A second call does nothing."""
        for hook in self._hooks:
            hook.remove()
        self._release()

    def __enter__(self) -> "RebaseHandle":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


class _Rebaser:
    """The hooks around an optimiser's step.

    A wrapper, at depth 0, may step inner optimisers inside its own step. It may hold on to the
    parameters meanwhile, so layers are rebased only as the outermost running step ends.
    """

    def __init__(self, model: nn.Module, optimizers: list[Any]) -> None:
        self._model, self._optimizers = model, optimizers
        self._outermost_depth: int | None = None
        self._n_steps, self._has_new_state = 0, False
        # A rebase on the device cannot tell whether it moved anything, so L-BFGS would lose its
        # history at every step. That optimiser reads the host anyway.
        self._reads_host_anyway = any(isinstance(each, LBFGS) for each in optimizers)
        layers = self._trained_layers()
        self.tended = {id(layer.upkeep): layer.upkeep for layer in layers}
        for layer in layers:
            layer.upkeep.n_rebasers += 1
            layer.upkeep.note_check(layer.parameter)

    def after_loading(self, _: Optimizer) -> None:
        self._has_new_state = True

    @torch.compiler.disable
    def before_step(self, depth: int, *_: Any) -> None:
        if self._has_new_state:
            check_shapes(self._optimizers, self._trained_layers())
            self._has_new_state = False
        if self._outermost_depth is None or depth < self._outermost_depth:
            self._outermost_depth = depth
        for upkeep in self.tended.values():
            upkeep.note_step()

    @torch.compiler.disable
    def after_step(self, depth: int, *_: Any) -> None:
        if depth != self._outermost_depth:
            return
        self._outermost_depth = None
        on_device, on_host = [], []
        for layer in self._trained_layers():
            if not layer.capturable or self._reads_host_anyway:
                on_host.append(layer)
            elif may_rebase(self._optimizers, layer):
                on_device.append(layer)
        if on_device:
            rebase_on_device(on_device, self._optimizers)
        self._rebase_those_due(on_host)
        for layer in on_device + on_host:
            layer.upkeep.note_check(layer.parameter)
        self._n_steps += 1

    def _rebase_those_due(self, layers: list[Layer]) -> None:
        drifts = fetch_drifts(layers, self._n_steps)
        # A diverged parameter already shows as a NaN weight. Its base is kept out of that.
        lost = diverged(drifts)
        due = []
        for layer, drift in drifts:
            base = layer.base
            if drift <= base.limits(base.layout.k).rebase or layer in lost:
                continue
            if may_rebase(self._optimizers, layer):
                due.append(layer)
        if due:
            rebase_layers(due, self._optimizers)
        for layer in due:  # The hint is set only where `before_step` will take it back.
            layer.upkeep.is_at_base = id(layer.upkeep) in self.tended

    def _trained_layers(self) -> list[Layer]:
        """List them anew at each step, as layers may be frozen, thawed or added meanwhile."""
        return _trained(stored_layers(self._model), self._optimizers)


def _release(tended: list[Upkeep]) -> None:
    for upkeep in tended:
        upkeep.n_rebasers -= 1
        upkeep.is_at_base = False


def _trained(layers: list[Layer], optimizers: Sequence[Any]) -> list[Layer]:
    """Return the layers that need a gradient and that one of the optimisers steps."""
    groups = (group for each in optimizers for group in getattr(each, "param_groups", ()))
    stepped = {id(parameter) for group in groups for parameter in group["params"]}
    return [
        layer
        for layer in layers
        if (parameter := layer.parameter).requires_grad and id(parameter) in stepped
    ]
