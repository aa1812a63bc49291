"""Run the kernel on many layers at once: one call for each kind, and one host read for all."""

from collections.abc import Hashable, Iterable, Sequence
from math import prod
from typing import cast

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Base
from torch_plr._layers.finding import Layer
from torch_plr._layers.integration.sharding import sharding_of
from torch_plr._map import capturable, kernel
from torch_plr._map.accuracy import member_errors, tolerance
from torch_plr._map.form import stack_forms
from torch_plr._map.precision import working_dtype
from torch_plr._map.suspension import full_precision

# A stack this large leaves no overhead to save, and a larger one only takes memory.
_MOST_ENTRIES = 2**22


def group_by_kind(layers: Iterable[Layer]) -> list[list[Layer]]:
    """Lists of layers that can be stacked."""
    kinds: dict[Hashable, list[Layer]] = {}
    for layer in layers:
        base, parameter = layer.base, layer.parameter
        key = (base.name, base.layout, parameter.dtype, parameter.device, sharding_of(parameter))
        kinds.setdefault((key, layer.parametrization.capturable), []).append(layer)
    return [members[part] for members in kinds.values() for part in split_by_size(members)]


def split_by_size(layers: list[Layer]) -> list[slice]:
    size = max(1, _MOST_ENTRIES // prod(layers[0].base.layout.shape))
    return [slice(start, start + size) for start in range(0, len(layers), size)]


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
    """Layers of one kind, with their parameters and their frames stacked."""

    def __init__(
        self,
        layers: Sequence[Layer],
        parameters: Sequence[Tensor] | None = None,
        is_detached: bool = True,
    ) -> None:
        self.layers, self.count = layers, len(layers)
        self.capturable = layers[0].parametrization.capturable
        self.parameters = [each.parameter for each in layers] if parameters is None else parameters
        if is_detached:
            with torch.no_grad():
                self.parameter = stack(self.parameters).detach()
        else:
            self.parameter = stack(self.parameters)
        base, dtype = layers[0].base, working_dtype(self.parameter.dtype)
        form = base.form(dtype)
        is_shared = form.frame is None
        self.forms = [form if is_shared else layer.base.form(dtype) for layer in layers]
        self.form = stack_forms(self.forms)

    def operand(self) -> Tensor:
        return self.layers[0].base.operand(self.parameter)

    def watched(self) -> list[bool]:
        """For each layer, whether a forward pass should warn of its drift."""
        pairs = zip(self.layers, self.parameters, strict=True)
        return [layer.upkeep.watches_drift(parameter) for layer, parameter in pairs]

    def stacked_base(self) -> Base:
        """One base with all the layers' buffers. That of a lone layer is its own."""
        if self.count == 1:
            return self.layers[0].base
        bases = [layer.base for layer in self.layers]
        return bases[0].mapped(lambda name: stack([getattr(base, name) for base in bases]))

    def store(self, stacked_base: Base) -> None:
        """Copy the buffers of a `stacked_base` back."""
        if self.count > 1:
            for name, stacked in stacked_base.named_buffers():
                for layer, value in zip(self.layers, stacked.unbind(), strict=True):
                    getattr(layer.base, name).copy_(value)


def run_kernel(
    batches: Sequence[Batch],
    operands: Sequence[Tensor],
    *,
    keeps_factors: bool = False,
    strictness: float = 1.0,
    watches_drift: bool = False,
    may_capture: bool = True,
) -> list[kernel.Factors]:
    """Checked factors for each batch. Call it with gradients off.

    `strictness` divides the tolerance. With `watches_drift`, layers warn as they would alone.
    Unless it `may_capture`, capturable layers are checked like any others.
    """
    found, checked, measures = [], [], []
    for index, (batch, operand) in enumerate(zip(batches, operands, strict=True)):
        with full_precision(operand.device):
            if batch.capturable and may_capture:
                found.append(capturable.factorise(operand))
                continue
            factors = kernel.attempt(operand, batch.form)
            found.append(factors if keeps_factors else kernel.Factors(factors.weight))
            measure = member_errors(factors.weight, batch.count)
            watched = batch.watched() if watches_drift else []
            if any(watched):
                drifts = batch.layers[0].base.drift(operand, cast(Tensor, factors.r_inverse))
                measure = torch.cat([measure, largest_of_each(drifts, batch.count)])
        checked.append((index, watched))
        measures.append(measure)
    for (index, watched), values in zip(checked, fetch(measures), strict=True):
        batch, operand = batches[index], operands[index]
        errors, allowed = values[: batch.count], tolerance(operand.dtype) / strictness
        for layer, is_watched, drift in zip(
            batch.layers, watched, values[batch.count :], strict=False
        ):
            if is_watched:
                layer.upkeep.report_drift(layer.base, drift)
        with full_precision(operand.device):
            found[index] = kernel.mend(operand, batch.form, found[index], errors, allowed)
    return found
