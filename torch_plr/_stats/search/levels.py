"""All the partial levels of Flury's hierarchy, from one CPC fit."""

import math
from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from torch_plr._stats.models.family import NORMAL
from torch_plr._stats.models.structures import partial_cpc
from torch_plr._stats.optimize.problem import Budget, Solution
from torch_plr._stats.optimize.rotations import Axes
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.on_moments import MomentSearch
from torch_plr._stats.search.subsets import SubsetSearch, tries_every_subset

# The components of the CPC fit in the order in which they are shared, or whichever fit best.
Order = Sequence[int] | Literal["best"]


def partial_levels(search: MomentSearch, cpc: Fitted, order: Order) -> list[Fitted]:
    """Fit the partial models, from the one that shares d - 2 components down to one."""
    d = search.moments.d
    if d < 3:
        return []
    # Here a step of the batch is so much cheaper than a finishing one that it goes most of the way.
    budget = search.budget._replace(tolerance=search.budget.tolerance / 60)
    subsets = _subset_search(search, cpc, budget)
    choices = subsets.best() if order == "best" else subsets.in_order(order)
    fits = []
    for level in range(d - 2):  # The first index below is the data set, of which there is one.
        structure = partial_cpc(_indices(choices.is_shared[0, level]))
        shared_first = Axes(choices.axes[:, level][..., structure.order(d)])
        near = Solution.at(search.estimates_along(shared_first, structure), choices.loss[:, level])
        before = search.evaluations.total - int(choices.n_evaluations[0, level])
        fits.append(search.conclude(Model(NORMAL, structure), near, before))
    return fits[::-1]


def other_choices(search: MomentSearch, cpc: Fitted) -> dict[tuple[int, ...], float]:
    """Search briefly for the best components to share at each level.

    Returns the log-likelihood of each choice, by the indices of its components in the CPC fit.
    """
    if search.moments.d < 3:
        return {}
    subsets = _subset_search(search, cpc, search.budget._replace(tolerance=0.2, max_evaluations=10))
    choices = subsets.best() if tries_every_subset(search.moments.d) else subsets.greedy()
    return {
        _indices(is_shared): -loss
        for is_shared, loss in zip(choices.is_shared[0], choices.loss[0].tolist(), strict=True)
        if math.isfinite(loss)
    }


def _indices(is_shared: Tensor) -> tuple[int, ...]:
    return tuple(is_shared.nonzero().flatten().tolist())


def _subset_search(search: MomentSearch, cpc: Fitted, budget: Budget) -> SubsetSearch:
    """Set up the search over 1 to d - 2 shared components, in the pooled basis."""
    covariances = search.covariances_in_pooled_basis.unsqueeze(0)
    axes = (search.guide.pooled_axes.mT @ cpc.estimate.components).unsqueeze(0)
    return SubsetSearch(
        covariances, search.moments.weights, axes, range(1, search.moments.d - 1), budget
    )
