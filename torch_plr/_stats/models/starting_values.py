"""The moments and kurtosis from which a fit to known groups makes its starts.

Where several processes hold the rows, every one must call these functions.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import is_diagonal
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.models.estimate import Estimate, normal_estimate
from torch_plr._stats.models.family import NORMAL, Family
from torch_plr._stats.models.likelihood import (
    Likelihood,
    excess_kurtosis,
    row_sums,
    weighted_moments,
)

_EM_STEPS = 4


def guiding_moments(sample: Sample, shrinkage: float, only_variances: bool) -> Moments:
    """Return the shrunken moments or, for rows with gaps, those after a few steps of normal EM."""
    moments = sample.moments.shrunk(shrinkage)
    if sample.is_complete or only_variances:
        return moments

    def sums(*arguments: Any) -> Tensor:
        return sample.processes.sum(partial(row_sums, sample.blocks, NORMAL, *arguments))

    likelihood = Likelihood(sums, shrinkage, sample.moments.shrinkage_targets().unsqueeze(-1))
    for _ in range(_EM_STEPS):
        # All take the first process's factors, so that they whiten their rows alike.
        estimate, roots = sample.processes.gather(partial(_by_cholesky, moments))[0]
        _, means, covariances = weighted_moments(likelihood.at(estimate), estimate.means, roots)
        moments = replace(moments, means=means, covariances=(covariances + covariances.mT) / 2)
    return moments


def sample_kurtosis(sample: Sample, moments: Moments, only_variances: bool = False) -> Tensor:
    """Return Mardia's excess kurtosis (k,) in each group, about the `moments`."""
    estimate, _ = _by_cholesky(moments, only_variances)

    def sums() -> Tensor:
        by_group = [
            excess_kurtosis(rows, estimate.of_groups(slice(group, group + 1)))
            for group, rows in enumerate(sample.blocks)
        ]
        return torch.cat(by_group)

    return sample.processes.sum(sums) / moments.weights


def _by_cholesky(moments: Moments, only_variances: bool = False) -> tuple[Estimate, Tensor]:
    """Return normal groups whose whiteners come from Cholesky factors, and those factors.

    The "components" are not orthogonal. Where a matrix may be singular, multiples of the pooled one
    stand in, or the diagonals if the model has `only_variances`.
    """
    covariances, variances = moments.covariances, moments.variances()
    roots = None
    if not is_diagonal(covariances):
        roots = _regular_roots(covariances) if min(moments.sizes) > 1 else None
        if roots is None and not only_variances:
            roots = _proportional_roots(moments)
    if roots is not None:
        pivots = roots.diagonal(0, -2, -1)
        identity = torch.eye(moments.d, dtype=roots.dtype, device=roots.device)
        whiteners = torch.linalg.solve_triangular(roots, identity, upper=False).mT
        directions = whiteners * pivots.unsqueeze(-2)
        return normal_estimate(moments.centres(), directions, 2 * pivots.log()), roots
    variances = torch.where(variances > 0, variances, 1)
    estimate = normal_estimate(moments.centres(), torch.ones_like(variances[:1]), variances.log())
    return estimate, estimate.roots()


def _regular_roots(covariances: Tensor) -> Tensor | None:
    """Return the Cholesky factors, (..., d, d), or None if any matrix may be singular."""
    roots, failures = torch.linalg.cholesky_ex(covariances)
    is_clear = roots.diagonal(0, -2, -1).square() > 1e-15 * covariances.diagonal(0, -2, -1)
    return roots if not failures.any() and is_clear.all() else None


def _proportional_roots(moments: Moments) -> Tensor | None:
    """Scale the pooled matrix's Cholesky factor to each group's spread, if any, as (k, d, d)."""
    root = _regular_roots(moments.pool(moments.covariances))
    if root is None:
        return None
    ratios = (torch.cholesky_inverse(root) * moments.covariances).sum((-2, -1)) / moments.d
    return root * torch.where(ratios > 1e-15, ratios, 1).sqrt()[:, None, None]


def with_mild_tails(starts: Estimate, family: Family) -> Estimate:
    """Give a batch of normal mixtures the `family`'s shapes for a mild excess kurtosis."""
    size, k, d = starts.means.shape
    shapes = family.starting_shapes(starts.means.new_full((k,), 0.1 * d * (d + 2)), d)
    return starts._replace(shape_parameters=shapes.expand(size, -1, -1))
