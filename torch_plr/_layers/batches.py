"""Run the kernel on many layers at once: one call for each kind, and one host read for all."""

from collections.abc import Hashable, Iterable, Sequence
from math import prod
from typing import cast

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Base
from torch_plr._layers.register import Layer
from torch_plr._layers.sharding import sharding_of
from torch_plr._map import kernel
from torch_plr._map.accuracy import deviations, tolerance
from torch_plr._map.suspension import full_precision

# A stack this large leaves no overhead to save, and a larger one only takes memory.
_MOST_ENTRIES = 2**22
# In a stack, where calls cost little, the check by probes is the quicker one at smaller sizes.
_EXACT_IN_A_STACK = 64


def group_by_kind(layers: Iterable[Layer]) -> list[list[Layer]]:
    """Lists of layers that can be stacked."""
    kinds: dict[Hashable, list[Layer]] = {}
    for layer in layers:
        base, parameter = layer.base, layer.parameter
        key = (base.name, base.layout, parameter.dtype, parameter.device, sharding_of(parameter))
        kinds.setdefault(key, []).append(layer)
    groups = []
    for members in kinds.values():
        size = max(1, _MOST_ENTRIES // prod(members[0].base.layout.shape))
        groups += [members[start : start + size] for start in range(0, len(members), size)]
    return groups


def stack(tensors: Sequence[Tensor]) -> Tensor:
    """A lone tensor stays as it is, since the kernel is fastest on a plain matrix."""
    return tensors[0] if len(tensors) == 1 else torch.stack(list(tensors))


def unstack(stacked: Tensor, count: int) -> Sequence[Tensor]:
    return [stacked] if count == 1 else stacked.unbind()


def largest_of_each(values: Tensor, count: int) -> Tensor:
    return values.reshape(count, -1).amax(1)


def fetch(vectors: Sequence[Tensor]) -> list[list[float]]:
    """Their values, by one host read."""
    if not vectors:
        return []
    if len(vectors) == 1:
        return [vectors[0].tolist()]
    device = next((each.device for each in vectors if not each.is_cpu), vectors[0].device)
    values = iter(torch.cat([each.float().to(device) for each in vectors]).tolist())
    return [[next(values) for _ in range(len(each))] for each in vectors]


class Batch:
    """Layers of one kind as one base and one parameter. Make it with gradients off."""

    def __init__(self, layers: Sequence[Layer], parameters: Sequence[Tensor] | None = None) -> None:
        self.layers, self.count = layers, len(layers)
        self.base: Base = layers[0].base
        if self.count > 1:
            self.base = self.base.mapped(
                lambda name: stack([getattr(e.base, name) for e in layers])
            )
        self.parameters = parameters or [layer.parameter for layer in layers]
        self.parameter = stack(self.parameters).detach()

    def tensors(self) -> list[Tensor]:
        return [self.parameter, *self.base.buffers()]

    def store_bases(self) -> None:
        """Copy the stacked buffers back. A lone layer's were never copied."""
        if self.count > 1:
            for name, stacked in self.base.named_buffers():
                for layer, value in zip(self.layers, stacked.unbind(), strict=True):
                    getattr(layer.base, name).copy_(value)


def run_kernel(
    batches: Sequence[Batch],
    operands: Sequence[Tensor],
    *,
    keeps_factors: bool = False,
    strictness: float = 1.0,
    watches_drift: bool = False,
) -> list[kernel.Factors]:
    """Checked factors for each batch. Call it with gradients off.

    `strictness` divides the tolerance. With `watches_drift`, layers warn as they would alone.
    """
    attempts, measures, watched = [], [], []
    for batch, operand in zip(batches, operands, strict=True):
        with full_precision(operand.device):
            factors = kernel.attempt(operand, batch.base.form(operand.dtype))
            attempts.append(factors if keeps_factors else kernel.Factors(factors.weight))
            options = {"exact_up_to": _EXACT_IN_A_STACK} if batch.count > 1 else {}
            measures.append(largest_of_each(deviations(factors.weight, **options), batch.count))
            if watches_drift and any(map(_is_watched, batch.layers)):
                measure = batch.base.drift(operand, cast(Tensor, factors.r_inverse))
                watched.append((batch, largest_of_each(measure, batch.count)))
    values = fetch(measures + [drifts for _, drifts in watched])
    for (batch, _), drifts in zip(watched, values[len(batches) :], strict=True):
        for layer, drift in zip(batch.layers, drifts, strict=True):
            if _is_watched(layer):
                layer.upkeep.report_drift(batch.base, drift)
    for index, (batch, operand) in enumerate(zip(batches, operands, strict=True)):
        form, allowed = batch.base.form(operand.dtype), tolerance(operand.dtype) / strictness
        with full_precision(operand.device):
            attempts[index] = kernel.mend(operand, form, attempts[index], values[index], allowed)
    return attempts


def _is_watched(layer: Layer) -> bool:
    return layer.upkeep.watches_drift(layer.parameter)
