"""Measure how far each layer has drifted from its base, between optimiser steps."""

import math
from itertools import chain

import torch
from torch import Tensor

from torch_plr._layers.batches import fetch, group_by_kind, largest_of_each, stack
from torch_plr._layers.finding import Layer
from torch_plr._layers.integration.sharding import add_up, filled_out, gathered, is_sharded
from torch_plr._map.suspension import full_precision

# A thorough measure factorises the matrix. Beyond this many multiplications, or across processes,
# that would be felt, so it is taken only once in so many steps.
_CHEAP, _STEPS_BETWEEN_THOROUGH = 128**3, 10
_MOST_ENTRIES_A_MESSAGE = 2**24


@torch.no_grad()
def fetch_drifts(layers: list[Layer], n_steps: int) -> list[tuple[Layer, float]]:
    """The drifts after `n_steps` earlier checks, by one host read and usually one all-reduce."""
    groups, drifts = group_by_kind(layers), list[Tensor]()
    waiting: list[tuple[list[Layer], Tensor, bool]] = []
    for group in groups:
        base, first = group[0].base, group[0].parameter
        is_cheap = base.layout.n * base.layout.k**2 <= _CHEAP and not is_sharded(first)
        is_thorough = is_cheap or n_steps % _STEPS_BETWEEN_THOROUGH == 0
        parameter = stack([filled_out(layer.parameter) for layer in group])
        with full_precision(parameter.device):
            waiting.append((group, base.sketch(parameter, is_thorough), is_thorough))
        if (
            group is groups[-1]
            or sum(each[1].numel() for each in waiting) > _MOST_ENTRIES_A_MESSAGE
        ):
            drifts += _drifts_of_sketches(waiting)
            waiting = []
    return list(zip(chain(*groups), chain(*fetch(drifts)), strict=True))


def diverged(drifts: list[tuple[Layer, float]]) -> list[Layer]:
    """The layers whose parameter is not finite. A drift can also overflow for a finite one."""
    suspects = [layer for layer, drift in drifts if not math.isfinite(drift)]
    if not suspects:
        return []
    values = gathered([layer.parameter.detach() for layer in suspects])
    verdicts = fetch([value.isfinite().all().view(1) for value in values])
    return [layer for layer, (is_finite,) in zip(suspects, verdicts, strict=True) if not is_finite]


def _drifts_of_sketches(sketched: list[tuple[list[Layer], Tensor, bool]]) -> list[Tensor]:
    totals = add_up([each[1] for each in sketched], [each[0][0].parameter for each in sketched])
    drifts = []
    for (group, _, is_thorough), total in zip(sketched, totals, strict=True):
        with full_precision(total.device):
            drift = group[0].base.sketched_drift(total, is_thorough)
        drifts.append(largest_of_each(drift, len(group)))
    return drifts
