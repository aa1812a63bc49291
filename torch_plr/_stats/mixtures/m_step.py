"""EM's M-step: the normal maximum under a structure, given each group's weighted moments.

Every tensor has a leading dimension for the runs of a batch, which the shapes here leave out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._map.constants import small_identity
from torch_plr._stats.data.diagonal import is_diagonal
from torch_plr._stats.models.estimate import Estimate, spectra_along
from torch_plr._stats.models.structures import Structure, pooled
from torch_plr._stats.optimize.problem import Budget
from torch_plr._stats.optimize.rotations import (
    RotationProblem,
    normal_spectra,
    proportional_matrices,
)

# Where the maximum takes an alternation, EM needs only some progress in each step.
_ALTERNATIONS = 3


class Statistics(NamedTuple):
    """The state of a run of EM: what the last E-step found.

    Attributes:
        counts: (k,), the sum of the rows' responsibilities in each group.
        means: (k, d).
        covariances: (k, d, d), or (k, 1, d) under a diagonal structure.
        axes: (d, d), the shared components so far. Only CPC and EVE have no formula for theirs, so
            under the other structures this has no entries.
    """

    counts: Tensor
    means: Tensor
    covariances: Tensor
    axes: Tensor


class Groups(NamedTuple):
    """A mixture in the form that an E-step needs, which takes no eigenvectors.

    Group j has the matrix S = roots[j] roots[j]', with S^-1 = whiteners[j] whiteners[j]' and
    log det S = log_dets[j]. `log_proportions` is (k, 1).
    """

    means: Tensor
    whiteners: Tensor
    roots: Tensor
    log_dets: Tensor
    log_proportions: Tensor

    @classmethod
    def of(cls, batch: Estimate) -> "Groups":
        log_dets = batch.log_eigenvalues.sum(-1)
        return cls(batch.means, batch.whiteners(), batch.roots(), log_dets, batch.log_proportions)


def with_better_axes(structure: Structure, statistics: Statistics, budget: Budget) -> Statistics:
    """Turn any shared axes towards their maximum, as far as the `budget` allows."""
    if not structure.has_local_maxima:
        return statistics
    counts, _, covariances, axes = statistics
    problem = RotationProblem.of(structure, covariances, counts, len(axes))
    return statistics._replace(axes=problem.solve(axes, budget).state.axes)


def maximise(structure: Structure, statistics: Statistics) -> Groups:
    """Maximise over all but the shared axes, by the formulas of Celeux and Govaert (1995)."""
    counts, means, covariances, _ = statistics
    # Where shape and orientation are tied alike, each matrix is a multiple of a covariance.
    if structure.shape == structure.orientation != "I":
        whiteners, roots, log_dets = _by_cholesky(structure, covariances, counts)
    else:
        axes = _axes_or_identity(structure, statistics)
        components, logs = spectra_along(axes, structure, covariances, counts, _ALTERNATIONS)
        spreads = (logs / 2).exp().unsqueeze(-2)
        whiteners, roots, log_dets = components / spreads, components * spreads, logs.sum(-1)
    return Groups(means, whiteners, roots, log_dets, _log_proportions(counts))


def as_estimates(structure: Structure, statistics: Statistics) -> Estimate:
    """Do as `maximise`, but in full and with eigenvectors, as a batch of normal estimates."""
    counts, means, covariances, _ = statistics
    axes = _axes_or_identity(structure, statistics)
    components, logs = normal_spectra(structure, covariances, counts, axes)
    return Estimate(means, components, logs, means[..., :0], _log_proportions(counts))


def _by_cholesky(
    structure: Structure, covariances: Tensor, counts: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the whiteners, roots and log-determinants under EEE, VEE, EVV or VVV."""
    d, multiples = covariances.shape[-1], torch.ones_like(counts)
    if structure.is_proportional:
        shared, multiples = proportional_matrices(structure, covariances, counts, _ALTERNATIONS)
        covariances = shared.unsqueeze(1)
    roots, failures = torch.linalg.cholesky_ex(covariances)
    roots = roots.masked_fill_((failures != 0)[..., None, None], math.nan)
    log_dets = 2 * roots.diagonal(0, -2, -1).log().sum(-1)
    if structure.code == "EVV":  # Each covariance is scaled to the pooled volume.
        volumes = (log_dets / d).exp().unsqueeze(-1)
        multiples = (pooled(volumes, counts) / volumes).squeeze(-1)
    identity = small_identity(d, roots.dtype, roots.device)
    whiteners = torch.linalg.solve_triangular(roots, identity, upper=False).mT
    spreads = multiples.sqrt()[..., None, None]
    return whiteners / spreads, roots * spreads, log_dets + d * multiples.log()


def _axes_or_identity(structure: Structure, statistics: Statistics) -> Tensor:
    """Return the shared axes or, for a structure that finds its own, a basis to begin from."""
    if structure.has_local_maxima:
        return statistics.axes
    like = statistics.covariances[:, 0]
    if is_diagonal(like):
        return torch.ones_like(like)
    return small_identity(like.shape[-1], like.dtype, like.device).expand_as(like)


def _log_proportions(counts: Tensor) -> Tensor:
    return (counts / counts.sum(-1, keepdim=True)).log().unsqueeze(-1)
