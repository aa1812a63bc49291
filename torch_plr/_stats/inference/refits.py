"""Fit a model to each of a batch of data sets.

Each fit has one start and a loose tolerance. One that does not converge gets an infinite loss,
which is how callers know to leave it out.
"""

from functools import partial

import torch
from torch import Tensor

from torch_plr._stats.inference.draws import Draws
from torch_plr._stats.models.estimate import Estimate, as_batch, normal_estimate
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.likelihood import Likelihood, row_sums
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.elliptical import EllipticalProblem
from torch_plr._stats.optimize.problem import Budget, Solution, Status, chosen
from torch_plr._stats.optimize.rotations import Axes, normal_maxima, normal_spectra
from torch_plr._stats.tolerances import RESAMPLE

BUDGET = Budget(RESAMPLE, 500)


def copies(estimate: Estimate, count: int) -> Estimate:
    """Repeat one estimate as a batch of `count`, without copying its memory."""
    return Estimate(*(part.expand(count, *part.shape[1:]) for part in as_batch([estimate])))


def uses_moments(family: Family, draws: Draws) -> bool:
    """Whether the fits need only the means and covariances of the `draws`, and not their rows."""
    return family._needs_only_moments(any(block.gaps for block in draws.blocks))


def refit(
    family: Family, structure: Structure, draws: Draws, start: Estimate, budget: Budget = BUDGET
) -> Solution:
    """Maximise the likelihood of each data set, from its own member of `start`.

    `start` is a batch in a structure that this one contains, with the shared components first.
    `estimates_of` turns the solution into estimates.
    """
    start = start if structure.is_diagonal else start.dense()
    if uses_moments(family, draws):
        return refit_normal(structure, draws, start.components[:, 0], budget)

    def likelihood_of(members: Tensor) -> Likelihood:
        return Likelihood(partial(row_sums, draws.blocks_of(members), family))

    problem = EllipticalProblem(family, structure, likelihood_of, start.means)
    return _converged(problem.solve_from(start, budget))


def refit_normal(
    structure: Structure, draws: Draws, axes: Tensor, budget: Budget = BUDGET
) -> Solution:
    """Fit the normal model to each data set's covariances, from the `axes` (count, d, d)."""
    return _converged(normal_maxima(structure, draws.covariances, draws.weights, axes, budget))


def estimates_of(solution: Solution, structure: Structure, draws: Draws) -> Estimate:
    """Return the batch of estimates at which the refits ended.

    A normal refit holds only its axes, since most tests need only the losses, so the eigenvalues
    are computed here. A failed one gets those of the mean covariances, as a finite placeholder.
    """
    if not isinstance(solution.state, Axes):
        return solution.state
    is_sound = solution.loss.isfinite()[:, None, None, None]
    covariances = torch.where(is_sound, draws.covariances, draws.covariances.nanmean(0))
    spectra = normal_spectra(structure, covariances, draws.weights, solution.state.axes)
    return normal_estimate(draws.means, *spectra)


def better(first: Solution, second: Solution) -> Solution:
    """Keep, for each data set, the solution with the lower loss."""
    is_first = first.loss <= second.loss
    rest = (a.where(is_first, b) for a, b in zip(first[1:], second[1:], strict=True))
    return Solution(chosen(is_first, first.state, second.state), *rest)


def failed_resamples(n_failed: int, count: int) -> str:
    """Word the start of a message on resamples whose fits failed."""
    return (
        f"{n_failed} of {count} resamples were singular or did not converge, as happens with many "
        "tied rows"
    )


def _converged(solution: Solution) -> Solution:
    has_failed = solution.status != Status.CONVERGED
    return solution._replace(loss=solution.loss.masked_fill(has_failed, torch.inf))
