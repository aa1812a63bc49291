"""One fused pass, eager or compiled: fill the layers' slots, run the model, and empty the slots."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._layers.finding import Layer
from torch_plr._layers.fusing.slot import Share, Slot, Slots, running
from torch_plr._layers.fusing.stacked_autograd import trainable_shares
from torch_plr._layers.fusing.weight_cache import WeightCache
from torch_plr._layers.integration.compiled import can_fuse_while_tracing, compiled_plr
from torch_plr._layers.stacks import Stack, split_by_size
from torch_plr._layers.state.loading import Stage
from torch_plr._layers.state.saved_format import PARAMETER
from torch_plr._map.tracing import has_plain_values, is_eager
from torch_plr._torch_internals import are_saved_tensors_hooked, is_managed_by_fsdp, version_of

# With gradients, weights with more entries gain nothing from a stack. Measured on a CPU.
_LARGEST_STACKED = 256 * 256


class _Group(NamedTuple):
    """Layers that can be stacked in this pass, and the parameters that they now show.

    A group that `is_large` is one trainable layer, which would gain nothing from a stack.
    """

    layers: list[Layer]
    parameters: list[Tensor]
    is_large: bool = False


class Fusion:
    """The layers of a fused module, and the weights that it keeps between passes.

    A layer whose weight has over `largest` entries is not stacked when it needs a gradient.
    """

    def __init__(self, layers: list[Layer], largest: float = _LARGEST_STACKED) -> None:
        # Sorted once by what cannot change. Dtypes, devices and freezing may differ in each pass.
        by_layout: dict[Any, list[Layer]] = {}
        for layer in layers:
            key = (layer.base.name, layer.base.layout, layer.capturable)
            by_layout.setdefault(key, []).append(layer)
        self._alike = [
            (members, prod(members[0].base.layout.shape) <= largest)
            for members in by_layout.values()
        ]
        self._trainable_cache, self._frozen_cache = WeightCache(), WeightCache()

    def run(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call `function` with the layers' slots filled."""
        if torch.compiler.is_compiling():
            if not can_fuse_while_tracing():
                return function(*args, **kwargs)
            kind, fill = "compiled", self._fill_while_compiling
        else:
            kind, fill = "eager", self._fill_eagerly
        outer: Slots = getattr(running, kind)
        own: Slots = {}
        try:
            fill(own, outer)
            setattr(running, kind, {**outer, **own})
            return function(*args, **kwargs)
        finally:
            setattr(running, kind, outer)  # First, as Ctrl-C can stop any later line.
            for slot in own.values():  # They and the graph refer to each other.
                slot.share = slot.fill = None

    def _fill_eagerly(self, slots: Slots, outer: Slots) -> None:
        # A checkpointed region must do the same work when it runs again, outside this pass.
        if not is_eager() or are_saved_tensors_hooked():
            return
        trainable, frozen = self._group_layers(slots, outer)
        if torch.is_grad_enabled():
            self._trainable_cache.clear()
            _fill_trainable(slots, [group for group in trainable if not group.is_large])
            for group in trainable:
                if group.is_large:  # Put off, so that it costs nothing if the pass never reads it.
                    slot = slots[group.layers[0].parametrization]
                    slot.fill = partial(_fill_trainable, slots, [group])
        else:
            _fill_from_cache(slots, self._trainable_cache, trainable)
        if not frozen:
            self._frozen_cache.clear()
        # Put off, since a frozen momentum encoder is often updated in the middle of a pass.
        fill = partial(_fill_from_cache, slots, self._frozen_cache, frozen)
        for group in frozen:
            for layer in group.layers:
                slots[layer.parametrization].fill = fill

    def _fill_while_compiling(self, slots: Slots, outer: Slots) -> None:
        trainable, frozen = self._group_layers(slots, outer)
        # A graph can put nothing off, so frozen layers beside trainable ones are left alone.
        for group in trainable or frozen:
            stack = Stack(group.layers, group.parameters, keeps_gradient=True)
            watched_base = stack.first_base.name if any(stack.watches_drift()) else None
            columns = compiled_plr(
                stack.operand(), stack.form, stack.capturable, watched_base, stack.n_layers
            )
            _hand_out(slots, [stack], [stack.unstack(columns)])

    def _group_layers(self, slots: Slots, outer: Slots) -> tuple[list[_Group], list[_Group]]:
        """Return the trainable groups and the frozen ones, and add empty `slots` for their layers.

        Layers that an `outer` pass has seen to are left out.
        """
        trainable: list[_Group] = []
        frozen: list[_Group] = []
        is_grad_enabled = torch.is_grad_enabled()
        for members, is_small in self._alike:
            groups: dict[Any, _Group] = {}
            for layer in members:
                parameter = _stackable_parameter(layer, outer)
                if parameter is None:
                    continue
                slots[layer.parametrization] = Slot()
                if is_grad_enabled and parameter.requires_grad and not is_small:
                    trainable.append(_Group([layer], [parameter], is_large=True))
                    continue
                key = (parameter.requires_grad, parameter.dtype, parameter.device)
                if key not in groups:
                    groups[key] = _Group([], [])
                groups[key].layers.append(layer)
                groups[key].parameters.append(parameter)
            for layers, parameters, _ in groups.values():
                chosen = trainable if parameters[0].requires_grad else frozen
                for part in split_by_size(len(layers), layers[0].base.layout.shape):
                    chosen.append(_Group(layers[part], parameters[part]))
        return trainable, frozen


def _stackable_parameter(layer: Layer, outer: Slots) -> Tensor | None:
    """Return the layer's parameter, or None if this pass must leave the layer alone."""
    parametrization, parameter = layer.parametrization, getattr(layer.holder, PARAMETER, None)
    slot = outer.get(parametrization)
    if slot is not None and (slot.share is not None or slot.fill is not None):
        return None
    # FSDP reduces each module's gradients before a stack that spans modules would have made them.
    if parameter is None or is_managed_by_fsdp(layer.holder):
        return None
    if parametrization._loading.stage is not Stage.READY or not has_plain_values(parameter):
        return None
    if parameter.shape != parametrization.base.parameter_shape:  # It is no longer parametrised.
        return None
    return parameter


@torch.enable_grad()  # The first read may come from a region without gradients.
def _fill_trainable(slots: Slots, groups: list[_Group]) -> None:
    stacks = [Stack(group.layers, group.parameters) for group in groups]
    _hand_out(slots, stacks, trainable_shares(stacks, partial(_withdraw, slots)))


def _fill_from_cache(slots: Slots, cache: WeightCache, groups: list[_Group]) -> None:
    stacks = [Stack(group.layers, group.parameters) for group in groups]
    _hand_out(slots, stacks, cache.shares(stacks))


def _hand_out(slots: Slots, stacks: Sequence[Stack], shares: Sequence[Sequence[Tensor]]) -> None:
    """Put each layer's share, `shares[stack][layer]`, into its slot."""
    for stack, of_stack in zip(stacks, shares, strict=True):
        for layer, parameter, columns in zip(stack.layers, stack.parameters, of_stack, strict=True):
            slot = slots[layer.parametrization]
            slot.share = Share(columns, parameter, version_of(parameter))
            slot.fill = None


def _withdraw(slots: Slots) -> None:
    """Empty the slots after a backward pass inside the call, as in Lightning's manual mode.

    An optimiser may step next, and a fused optimiser does so without raising any version.
    """
    for slot in slots.values():
        slot.share = None
