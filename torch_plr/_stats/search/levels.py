"""All the partial levels of Flury's hierarchy, from one CPC fit."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

from torch_plr._stats.models.family import Normal
from torch_plr._stats.models.structures import Partial
from torch_plr._stats.search.multistart import Outcome, Search
from torch_plr._stats.search.optimiser import Climber, Rough
from torch_plr._stats.search.subsets import Choices, Ladder, tries_every_subset

Order = Sequence[int] | Literal["best"]


class Level(NamedTuple):
    structure: Partial
    outcome: Outcome


def partial_levels(search: Search, cpc: Outcome, order: Order) -> list[Level]:
    """From sharing d - 2 components down to one."""
    climber = search.climber
    if climber.moments.d < 3:
        return []
    # Here a step of the batch is so much cheaper than one of `Climb` that it goes most of the way.
    ladder = _ladder(climber, cpc, climber.budget.tolerance / 60, climber.budget.most)
    choices = ladder.best() if order == "best" else ladder.in_order(order)
    levels = []
    for loss, axes, is_shared, start_loss, count in zip(*(c[0] for c in choices), strict=True):
        structure = Partial(tuple(is_shared.nonzero().flatten().tolist()))
        axes = climber.pooled_axes @ axes[:, structure.order(len(axes))]
        estimate = partial(climber.normal_along, axes, structure)
        roughs = [Rough(float(loss), float(start_loss), 0, estimate, cpc.estimate)]
        before = climber.n_evaluations - int(count)
        summit = climber.finish(Normal(), structure, roughs)
        levels.append(Level(structure, search.outcome(Normal(), structure, summit, roughs, before)))
    return levels[::-1]


def other_choices(search: Search, cpc: Outcome) -> dict[Partial, float]:
    """Log-likelihoods that a quick look finds for other components than the leading ones."""
    climber = search.climber
    if climber.moments.d < 3:
        return {}
    ladder = _ladder(climber, cpc, 0.2, 10)
    choices: Choices = ladder.best() if tries_every_subset(climber.moments.d) else ladder.glance()
    return {
        Partial(tuple(is_shared.nonzero().flatten().tolist())): -loss
        for is_shared, loss in zip(choices.is_shared[0], choices.loss[0].tolist(), strict=True)
        if math.isfinite(loss)
    }


def _ladder(climber: Climber, cpc: Outcome, tolerance: float, most: int) -> Ladder:
    axes = climber.pooled_axes.mT @ cpc.estimate.components
    budget = climber.budget._replace(tolerance=tolerance, most=most)
    covariances, moments = climber.along_pooled_axes.unsqueeze(0), climber.moments
    return Ladder(covariances, moments.weights, axes.unsqueeze(0), range(1, moments.d - 1), budget)
