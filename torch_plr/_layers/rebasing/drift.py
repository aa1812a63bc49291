"""Measure how far each layer has drifted from its base, between optimiser steps.

Each base reduces its parameter to a small sketch. Sketches add up over shards, so a sharded model
sends those and not its parameters. The drifts of all layers then reach the host in one read.
"""

import math
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._layers.finding import Layer
from torch_plr._layers.integration.sharding import add_up, filled_out, gathered, is_sharded
from torch_plr._layers.stacks import fetch, group_by_kind, largest_of_each, stack_tensors
from torch_plr._map.suspension import full_precision

# A thorough measure factorises the matrix. Beyond this many multiplications, or across processes,
# that would be felt, so it is taken only once in so many steps.
_MOST_CHEAP_MULTIPLICATIONS = 128**3
_STEPS_BETWEEN_THOROUGH = 10
_MOST_ENTRIES_A_MESSAGE = 2**24


class _Sketch(NamedTuple):
    """This process's part of the sketch of a stack of layers."""

    layers: list[Layer]
    values: Tensor
    is_thorough: bool


@torch.no_grad()
def fetch_drifts(layers: list[Layer], n_steps: int = 1) -> list[tuple[Layer, float]]:
    """Return each layer's drift, by one host read and usually one all-reduce.

    The values are those of `Base.sketched_drift`. `n_steps` counts the earlier checks, by which the
    costly, thorough ones are spaced. By default this is not one of them.
    """
    groups = group_by_kind(layers)
    drifts: list[Tensor] = []
    unsent: list[_Sketch] = []
    for group in groups:
        unsent.append(_sketch(group, n_steps))
        if sum(sketch.values.numel() for sketch in unsent) > _MOST_ENTRIES_A_MESSAGE:
            drifts += _drifts_from(unsent)
            unsent = []
    drifts += _drifts_from(unsent)
    return list(zip(chain(*groups), chain(*fetch(drifts)), strict=True))


def _sketch(layers: list[Layer], n_steps: int) -> _Sketch:
    base = layers[0].base
    is_small = base.layout.n * base.layout.k**2 <= _MOST_CHEAP_MULTIPLICATIONS
    is_cheap = is_small and not is_sharded(layers[0].parameter)
    is_thorough = is_cheap or n_steps % _STEPS_BETWEEN_THOROUGH == 0
    parameter = stack_tensors([filled_out(layer.parameter) for layer in layers])
    with full_precision(parameter.device):
        return _Sketch(layers, base.sketch(parameter, is_thorough), is_thorough)


def _drifts_from(sketches: list[_Sketch]) -> list[Tensor]:
    """Add the sketches up over processes, and return for each stack the drift of each layer."""
    parameters = [sketch.layers[0].parameter for sketch in sketches]
    totals = add_up([sketch.values for sketch in sketches], parameters)
    drifts = []
    for sketch, total in zip(sketches, totals, strict=True):
        with full_precision(total.device):
            of_matrices = sketch.layers[0].base.sketched_drift(total, sketch.is_thorough)
        drifts.append(largest_of_each(of_matrices, len(sketch.layers)))
    return drifts


def diverged(drifts: list[tuple[Layer, float]]) -> list[Layer]:
    """Return the layers whose parameter is not finite.

    Their drift is not finite either, but that alone does not tell: it can overflow.
    """
    suspects = [layer for layer, drift in drifts if not math.isfinite(drift)]
    if not suspects:
        return []
    parameters = gathered([layer.parameter.detach() for layer in suspects])
    verdicts = fetch([parameter.isfinite().all().view(1) for parameter in parameters])
    return [layer for layer, (is_finite,) in zip(suspects, verdicts, strict=True) if not is_finite]
