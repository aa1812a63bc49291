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
from torch_plr._stats.models.family import NORMAL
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


def sample_kurtosis(sample: Sample, moments: Moments) -> Tensor:
    """Return Mardia's excess kurtosis (k,) in each group, about the `moments`."""
    estimate, _ = _by_cholesky(moments)

    def sums() -> Tensor:
        by_group = [
            excess_kurtosis(rows, estimate.of_groups(slice(group, group + 1)))
            for group, rows in enumerate(sample.blocks)
        ]
        return torch.cat(by_group)

    return sample.processes.sum(sums) / moments.weights


def _by_cholesky(moments: Moments) -> tuple[Estimate, Tensor]:
    """Return normal groups whose whiteners come from Cholesky factors, and those factors.

    The "components" are not orthogonal. Where a matrix may be singular, only its diagonal is used.
    """
    covariances, variances = moments.covariances, moments.variances()
    if not is_diagonal(covariances) and min(moments.sizes) > 1:
        roots, failures = torch.linalg.cholesky_ex(covariances)
        pivots = roots.diagonal(0, -2, -1)
        if not failures.any() and (pivots.square() > 1e-15 * variances).all():
            identity = torch.eye(moments.d, dtype=roots.dtype, device=roots.device)
            whiteners = torch.linalg.solve_triangular(roots, identity, upper=False).mT
            directions = whiteners * pivots.unsqueeze(-2)
            return normal_estimate(moments.centres(), directions, 2 * pivots.log()), roots
    variances = torch.where(variances > 0, variances, 1)
    estimate = normal_estimate(moments.centres(), torch.ones_like(variances[:1]), variances.log())
    return estimate, estimate.roots()
