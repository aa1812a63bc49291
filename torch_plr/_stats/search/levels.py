"""All the partial levels of Flury's hierarchy, from one CPC fit."""

import math
from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from torch_plr._stats.models.family import NORMAL
from torch_plr._stats.models.structures import partial_cpc
from torch_plr._stats.optimize.problem import Solution
from torch_plr._stats.optimize.rotations import Axes
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.multistart import GroupSearch
from torch_plr._stats.search.subsets import SubsetSearch, tries_every_subset

Order = Sequence[int] | Literal["best"]


def partial_levels(search: GroupSearch, cpc: Fitted, order: Order) -> list[Fitted]:
    """From sharing d - 2 components down to one."""
    if search.moments.d < 3:
        return []
    # Here a step of the batch is so much cheaper than a finishing one that it goes most of the way.
    subsets = _subset_search(search, cpc, search.budget.tolerance / 60, search.budget.most)
    choices = subsets.best() if order == "best" else subsets.in_order(order)
    levels = []
    for loss, axes, is_shared, _, count in zip(*(each[0] for each in choices), strict=True):
        structure = partial_cpc(_indices(is_shared))
        state = search.along(Axes(axes[None, :, structure.order(len(axes))]), structure)
        before = search.n_evaluations - int(count)
        levels.append(
            search.conclude(Model(NORMAL, structure), Solution.at(state, loss[None]), before)
        )
    return levels[::-1]


def other_choices(search: GroupSearch, cpc: Fitted) -> dict[tuple[int, ...], float]:
    """Log-likelihoods that a short search finds for other components than the leading ones."""
    if search.moments.d < 3:
        return {}
    subsets = _subset_search(search, cpc, 0.2, 10)
    choices = subsets.best() if tries_every_subset(search.moments.d) else subsets.greedy()
    return {
        _indices(is_shared): -loss
        for is_shared, loss in zip(choices.is_shared[0], choices.loss[0].tolist(), strict=True)
        if math.isfinite(loss)
    }


def _indices(is_shared: Tensor) -> tuple[int, ...]:
    return tuple(is_shared.nonzero().flatten().tolist())


def _subset_search(search: GroupSearch, cpc: Fitted, tolerance: float, most: int) -> SubsetSearch:
    axes = search.pooled_axes.mT @ cpc.estimate.components
    budget = search.budget._replace(tolerance=tolerance, most=most)
    covariances, moments = search.along_pooled_axes.unsqueeze(0), search.moments
    return SubsetSearch(
        covariances, moments.weights, axes.unsqueeze(0), range(1, moments.d - 1), budget
    )
