"""Fit a model to each of a batch of data sets."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.inference.draws import Draws
from torch_plr._stats.models.estimate import Estimate, as_batch
from torch_plr._stats.models.family import Family, Normal
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.batched import Budget
from torch_plr._stats.optimize.elliptical import FactoredProblem
from torch_plr._stats.optimize.objectives import GroupLikelihood, row_sums
from torch_plr._stats.optimize.rotations import normal_losses, normal_spectra

# This leaves a log-likelihood within about 0.001 of its maximum.
BUDGET = Budget(tolerance=2e-3, most=500)


class Refits(NamedTuple):
    """A loss is not finite where the fit failed."""

    loss: Tensor
    estimates: Callable[[], Estimate]


def copies(estimate: Estimate, count: int) -> Estimate:
    return Estimate(*(part.expand(count, *part.shape[1:]) for part in as_batch([estimate])))


def refit(
    family: Family, structure: Structure, moments: Moments, draws: Draws, start: Estimate
) -> Refits:
    """`start` is a batch in a structure that this one contains, shared components first."""
    if isinstance(family, Normal):
        return refit_normal(structure, moments, draws, start.components[:, 0])

    def likelihood_of(members: Tensor) -> GroupLikelihood:
        return GroupLikelihood(moments, partial(row_sums, draws.select(members), family))

    problem = FactoredProblem(family, structure, likelihood_of, moments.weights, moments.d)
    ends = problem.solve(problem.factored(start), BUDGET)
    return Refits(ends.loss, cache(partial(problem.estimates, ends.state)))


def refit_normal(structure: Structure, moments: Moments, draws: Draws, axes: Tensor) -> Refits:
    loss, axes = normal_losses(structure, draws.covariances, moments.weights, axes, BUDGET)

    @cache
    def estimates() -> Estimate:
        is_sound = loss.isfinite()[:, None, None, None]
        covariances = torch.where(is_sound, draws.covariances, moments.covariances)
        components, logs = normal_spectra(structure, covariances, moments.weights, axes)
        return Estimate(draws.means, components, logs, logs[..., :0])

    return Refits(loss, estimates)


def better(first: Refits, second: Refits) -> Refits:
    is_first = first.loss <= second.loss

    @cache
    def estimates() -> Estimate:
        pairs = zip(first.estimates(), second.estimates(), strict=True)
        return Estimate(*(a.where(is_first.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))

    return Refits(first.loss.where(is_first, second.loss), estimates)
