"""Fit a model to each of a batch of data sets."""

from functools import partial

import torch
from torch import Tensor

from torch_plr._stats.inference.draws import Draws
from torch_plr._stats.models.estimate import Estimate, as_batch, normal_estimate
from torch_plr._stats.models.family import Family, Normal
from torch_plr._stats.models.likelihood import Likelihood, row_sums
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.elliptical import EllipticalProblem
from torch_plr._stats.optimize.problem import Budget, Solution, Status, chosen
from torch_plr._stats.optimize.rotations import Axes, normal_maxima, normal_spectra
from torch_plr._stats.tolerances import RESAMPLE

BUDGET = Budget(RESAMPLE, 500)


def copies(estimate: Estimate, count: int) -> Estimate:
    return Estimate(*(part.expand(count, *part.shape[1:]) for part in as_batch([estimate])))


def uses_moments(family: Family, draws: Draws) -> bool:
    return isinstance(family, Normal) and not any(block.gaps for block in draws.blocks)


def refit(family: Family, structure: Structure, draws: Draws, start: Estimate) -> Solution:
    """`start` is a batch in a structure that this one contains, shared components first.

    The loss is infinite where a fit did not converge. `estimates_of` reads the state.
    """
    start = start if structure.is_diagonal else start.dense()
    if uses_moments(family, draws):
        return refit_normal(structure, draws, start.components[:, 0])

    def likelihood_of(members: Tensor) -> Likelihood:
        return Likelihood(partial(row_sums, draws.blocks_of(members), family))

    problem = EllipticalProblem(family, structure, likelihood_of, start.means)
    return _converged(problem.solve_from(start, BUDGET))


def refit_normal(structure: Structure, draws: Draws, axes: Tensor) -> Solution:
    return _converged(normal_maxima(structure, draws.covariances, draws.weights, axes, BUDGET))


def estimates_of(solution: Solution, structure: Structure, draws: Draws) -> Estimate:
    """Normal fits leave these out, since most tests need only the losses."""
    if not isinstance(solution.state, Axes):
        return solution.state
    is_sound = solution.loss.isfinite()[:, None, None, None]
    covariances = torch.where(is_sound, draws.covariances, draws.covariances.nanmean(0))
    spectra = normal_spectra(structure, covariances, draws.weights, solution.state.axes)
    return normal_estimate(draws.means, *spectra)


def better(first: Solution, second: Solution) -> Solution:
    is_first = first.loss <= second.loss
    rest = (a.where(is_first, b) for a, b in zip(first[1:], second[1:], strict=True))
    return Solution(chosen(is_first, first.state, second.state), *rest)


def failed_resamples(n_failed: int, count: int) -> str:
    return (
        f"{n_failed} of {count} resamples were singular or did not converge, as happens with many "
        "tied rows"
    )


def _converged(solution: Solution) -> Solution:
    return solution._replace(
        loss=solution.loss.masked_fill(solution.status != Status.CONVERGED, torch.inf)
    )
