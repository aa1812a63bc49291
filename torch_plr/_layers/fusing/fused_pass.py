"""One fused pass, eager or compiled: fill the layers' slots, run, and empty the slots."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import torch
from torch import Tensor

from torch_plr._layers.batches import Batch, split_by_size, unstack
from torch_plr._layers.finding import Layer
from torch_plr._layers.fusing.slot import Slot, Supply
from torch_plr._layers.fusing.stacked_autograd import trainable_columns
from torch_plr._layers.fusing.weight_cache import WeightCache
from torch_plr._layers.integration.compiled import can_fuse_while_tracing, compiled_plr
from torch_plr._layers.state.loading import Stage
from torch_plr._map import subclasses
from torch_plr._torch_internals import (
    are_saved_tensors_hooked,
    is_faking,
    is_managed_by_fsdp,
    is_transformed,
    version_of,
)

# With gradients, larger matrices gain nothing from a stack. Measured on a CPU.
_LARGEST_STACKED = 256 * 256


class Fusion:
    """The layers of a fused module, and the weights that it keeps between passes."""

    def __init__(self, layers: list[Layer], largest: float = _LARGEST_STACKED) -> None:
        kinds: dict[Any, list[Layer]] = {}
        for layer in layers:
            key = (layer.base.name, layer.base.layout, layer.parametrization.capturable)
            kinds.setdefault(key, []).append(layer)
        self._kinds = [
            (members, prod(layout.shape) <= largest) for (_, layout, _), members in kinds.items()
        ]
        self._caches = {requires_grad: WeightCache() for requires_grad in (False, True)}

    def run(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        slots: list[Slot] = []
        try:
            self._begin(slots)
            return function(*args, **kwargs)
        finally:
            for slot in slots:
                slot.supply = slot.fill = None

    def _begin(self, slots: list[Slot]) -> None:
        is_compiling = torch.compiler.is_compiling()
        if not (can_fuse_while_tracing() if is_compiling else _can_fuse_eagerly()):
            return
        trainable, frozen = self._groups(slots)
        if is_compiling:
            # Beside trainable layers, a frozen one may be a momentum encoder that is yet to move.
            for layers, parameters in trainable or frozen:
                batch = Batch(layers, parameters, is_detached=False)
                watched = layers[0].base.name if any(batch.watched()) else ""
                q = compiled_plr(
                    batch.operand(), batch.form, watched, batch.capturable, batch.count
                )
                _supply([batch], [unstack(q, batch.count)])
            return
        if torch.is_grad_enabled():
            self._caches[True].clear()
            batches = [Batch(*group) for group in trainable]
            _supply(batches, trainable_columns(batches, partial(_empty, slots)))
        else:
            self._supply_without_gradients(trainable, requires_grad=True)
        fill = partial(self._supply_without_gradients, frozen, requires_grad=False)
        for layers, _ in frozen:  # Put off, since a momentum encoder moves in mid-pass.
            for layer in layers:
                layer.parametrization.slot.fill = fill

    def _supply_without_gradients(self, groups: list[Any], requires_grad: bool) -> None:
        batches = [Batch(*group) for group in groups]
        _supply(batches, self._caches[requires_grad].columns(batches))

    def _groups(self, slots: list[Slot]) -> tuple[list[Any], list[Any]]:
        """Stackable (layers, parameters) that are trainable, and frozen. It adds their `slots`."""
        trainable: list[Any] = []
        frozen: list[Any] = []
        records = torch.is_grad_enabled()
        for members, is_small in self._kinds:
            groups: dict[Any, tuple[list[Layer], list[Tensor]]] = {}
            for layer in members:
                parameter = _stackable_parameter(layer)
                if parameter is None or (records and parameter.requires_grad and not is_small):
                    continue
                key = (parameter.requires_grad, parameter.dtype, parameter.device)
                if key not in groups:
                    groups[key] = ([], [])
                groups[key][0].append(layer)
                groups[key][1].append(parameter)
                slots.append(layer.parametrization.slot)
            for (requires_grad, _, _), (layers, parameters) in groups.items():
                for part in split_by_size(layers):
                    (trainable if requires_grad else frozen).append(
                        (layers[part], parameters[part])
                    )
        return trainable, frozen


def _can_fuse_eagerly() -> bool:
    # A checkpointed region must do the same work when it runs again, outside this pass.
    return not (
        are_saved_tensors_hooked() or is_transformed() or torch.jit.is_tracing() or is_faking()
    )


def _stackable_parameter(layer: Layer) -> Tensor | None:
    parametrization, parameter = layer.parametrization, getattr(layer.holder, "original", None)
    slot = parametrization.slot
    if slot.supply is not None or slot.fill is not None:  # An outer pass has seen to it.
        return None
    # FSDP reduces each module's gradients before a stack that spans modules would have made them.
    if parameter is None or is_managed_by_fsdp(layer.holder):
        return None
    if parametrization.loading.stage is not Stage.READY:
        return None
    # The shape differs if the parametrisation has been removed.
    is_usable = parameter.shape == parametrization.base.parameter_shape and not parameter.is_meta
    return parameter if is_usable and subclasses.is_plain(parameter) else None


def _supply(batches: Sequence[Batch], columns: Sequence[Sequence[Tensor]]) -> None:
    is_compiled = torch.compiler.is_compiling()
    for batch, each in zip(batches, columns, strict=True):
        for layer, parameter, q in zip(batch.layers, batch.parameters, each, strict=True):
            slot = layer.parametrization.slot
            slot.supply, slot.fill = Supply(q, parameter, version_of(parameter), is_compiled), None


def _empty(slots: list[Slot]) -> None:
    """After a backward pass, an optimiser may step inside the call, and unseen by any version."""
    for slot in slots:
        slot.supply = None
