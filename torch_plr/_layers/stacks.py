"""Run the kernel on many layers at once: one call for each stack, and one host read for all.

A stack holds layers of one kind, meaning the same base, shape, dtype, device and sharding. Its
tensors have one more leading dimension than a layer's, unless it holds only one layer.
"""

from collections.abc import Hashable, Iterable, Sequence
from math import prod
from typing import cast

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Base, Move
from torch_plr._layers.finding import Layer
from torch_plr._layers.integration.sharding import sharding_of
from torch_plr._map import capturable, kernel
from torch_plr._map.accuracy import member_errors, tolerance
from torch_plr._map.form import stack_forms
from torch_plr._map.precision import working_dtype
from torch_plr._map.suspension import full_precision

# A stack this large leaves no overhead to save, and a larger one only takes memory.
MOST_ENTRIES = 2**22


class Stack:
    """Layers of one kind, with their parameters and their frames stacked.

    `parameters` are the layers' own, or gathered copies of them. The stacked `parameter` is
    detached from them unless it `keeps_gradient`.
    """

    def __init__(
        self, layers: Sequence[Layer], parameters: Sequence[Tensor], keeps_gradient: bool = False
    ) -> None:
        self.layers, self.parameters, self.n_layers = layers, parameters, len(layers)
        self.capturable = layers[0].capturable
        # Any of the bases can answer what does not depend on its buffers.
        self.first_base = layers[0].base
        if keeps_gradient:
            self.parameter = stack_tensors(parameters)
        else:
            with torch.no_grad():
                self.parameter = stack_tensors(parameters).detach()
        dtype = working_dtype(self.parameter.dtype)
        first_form = self.first_base.form(dtype)
        if first_form.frame is None:
            self.layer_forms = [first_form] * self.n_layers
        else:
            self.layer_forms = [layer.base.form(dtype) for layer in layers]
        self.form = stack_forms(self.layer_forms)

    def operand(self) -> Tensor:
        return self.first_base.operand(self.parameter)

    def unstack(self, stacked: Tensor) -> Sequence[Tensor]:
        return unstack_tensor(stacked, self.n_layers)

    def watches_drift(self) -> list[bool]:
        """For each layer, whether a forward pass should warn of its drift."""
        pairs = zip(self.layers, self.parameters, strict=True)
        return [layer.upkeep.watches_drift(parameter) for layer, parameter in pairs]

    def stacked_base(self) -> Base:
        """Return one base that has all the layers' buffers. That of a lone layer is its own."""
        if self.n_layers == 1:
            return self.first_base
        bases = [layer.base for layer in self.layers]
        return bases[0].mapped(lambda name: torch.stack([getattr(base, name) for base in bases]))

    def unstack_move(self, move: Move) -> list[Move]:
        """Cut a move of the `stacked_base` into those of the layers."""
        buffers = {name: self.unstack(stacked) for name, stacked in move.buffers.items()}
        n_matrices = len(move.changes) // self.n_layers
        return [
            Move(
                {name: values[i] for name, values in buffers.items()},
                parameter,
                move.changes[i * n_matrices : (i + 1) * n_matrices],
            )
            for i, parameter in enumerate(self.unstack(move.parameter))
        ]


def group_by_kind(layers: Iterable[Layer]) -> list[list[Layer]]:
    """Sort layers into lists that can each be stacked."""
    kinds: dict[Hashable, list[Layer]] = {}
    for layer in layers:
        base, parameter = layer.base, layer.parameter
        place = (parameter.dtype, parameter.device, sharding_of(parameter))
        kinds.setdefault((base.name, base.layout, layer.capturable, place), []).append(layer)
    return [
        members[part]
        for members in kinds.values()
        for part in split_by_size(len(members), members[0].base.layout.shape)
    ]


def split_by_size(count: int, shape: Sequence[int], most: int = MOST_ENTRIES) -> list[slice]:
    """Cut `count` weights of this `shape` into runs that stack to the `most` entries, or to one."""
    size = max(1, most // prod(shape))
    return [slice(start, start + size) for start in range(0, count, size)]


def stack_tensors(tensors: Sequence[Tensor]) -> Tensor:
    """Stack the tensors. A lone one stays as it is, since the kernel is fastest on one matrix."""
    return tensors[0] if len(tensors) == 1 else torch.stack(list(tensors))


def unstack_tensor(stacked: Tensor, n_layers: int) -> Sequence[Tensor]:
    return [stacked] if n_layers == 1 else stacked.unbind()


def largest_of_each(values: Tensor, n_layers: int) -> Tensor:
    """Reduce a value for each matrix of a stack to the largest of each layer, (n_layers,)."""
    return values.reshape(n_layers, -1).amax(1)


def fetch(vectors: Sequence[Tensor]) -> list[list[float]]:
    """Return the values of these vectors, by one host read."""
    if not vectors:
        return []
    if len(vectors) == 1:
        return [vectors[0].tolist()]
    device = next((vector.device for vector in vectors if not vector.is_cpu), vectors[0].device)
    values = iter(torch.cat([vector.float().to(device) for vector in vectors]).tolist())
    return [[next(values) for _ in range(len(vector))] for vector in vectors]


def factorise(
    stacks: Sequence[Stack], *, keeps_factors: bool = False, watches_drift: bool = False
) -> list[kernel.Factors]:
    """Return each stack's factors, as a forward pass would find them. Call it with gradients off.

    Args:
        stacks: capturable ones take their own route, and the others share one host read.
        keeps_factors: whether Q and R^-1 are wanted beside the weight.
        watches_drift: whether layers that nothing rebases should warn, as they would alone.
    """
    ordinary = [stack for stack in stacks if not stack.capturable]
    operands = [stack.operand() for stack in ordinary]
    checked = iter(factorise_and_check(ordinary, operands, keeps_factors, watches_drift))
    return [
        capturable.forward(stack.operand(), stack.form) if stack.capturable else next(checked)
        for stack in stacks
    ]


def factorise_and_check(
    stacks: Sequence[Stack],
    operands: Sequence[Tensor],
    keeps_factors: bool,
    watches_drift: bool = False,
    tolerance_factor: float = 1.0,
) -> list[kernel.Factors]:
    """Do as `kernel.forward` on each operand, but make every attempt before the one host read."""
    attempts, errors, drifts = [], [], []
    for stack, operand in zip(stacks, operands, strict=True):
        with full_precision(operand.device):
            factors = kernel.attempt(operand, stack.form)
            errors.append(member_errors(factors.weight, stack.n_layers))
            if watches_drift and any(stack.watches_drift()):
                drift = stack.first_base.drift(operand, cast(Tensor, factors.r_inverse))
                drifts.append((stack, largest_of_each(drift, stack.n_layers)))
        attempts.append(factors if keeps_factors else kernel.Factors(factors.weight))

    fetched = fetch([*errors, *(drift for _, drift in drifts)])
    for (stack, _), values in zip(drifts, fetched[len(stacks) :], strict=True):
        _report_drifts(stack, values)
    for i, (stack, operand) in enumerate(zip(stacks, operands, strict=True)):
        allowed = tolerance_factor * tolerance(operand.dtype)
        with full_precision(operand.device):
            attempts[i] = kernel.mend(operand, stack.form, attempts[i], fetched[i], allowed)
    return attempts


def _report_drifts(stack: Stack, drifts: list[float]) -> None:
    for layer, is_watched, drift in zip(stack.layers, stack.watches_drift(), drifts, strict=True):
        if is_watched:
            layer.upkeep.report_drift(layer.base, drift)
