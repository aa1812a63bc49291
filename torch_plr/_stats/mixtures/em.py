"""EM for a batch of mixtures, which brings starts near to their maxima.

The E-step is one evaluation of the likelihood, and the M-step is the normal maximum for the
weighted moments that it gives. For a t with fixed degrees of freedom that is still EM.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._map.constants import small_identity
from torch_plr._stats.data.diagonal import diagonal_of, is_diagonal
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.models.estimate import Estimate, eigenvectors, spectra_along
from torch_plr._stats.models.likelihood import Likelihood, weighted_moments
from torch_plr._stats.models.structures import Structure, pooled
from torch_plr._stats.optimize.problem import Budget, Solution, Status, largest
from torch_plr._stats.optimize.rotations import (
    RotationProblem,
    normal_spectra,
    proportional_matrices,
)
from torch_plr._stats.tolerances import ROUGH

# Shared axes get one step of their own search in each M-step, after a longer first one.
_FIRST_ROTATION, _ONE_ROTATION = Budget(ROUGH, 10), Budget(ROUGH, 2)
_ALTERNATIONS = 3


class Statistics(NamedTuple):
    """What an E-step gives for each group, and the shared `axes` of the M-step before it."""

    counts: Tensor
    means: Tensor
    covariances: Tensor
    axes: Tensor


class EM(NamedTuple):
    """`shape_parameters` are the fixed shape parameters of the likelihood's family, for one group.

    A run ends once a step gains less than `least_gain`, or changes no group's count by
    `least_move`.
    """

    likelihood: Likelihood
    shape_parameters: Tensor
    degeneracy: Degeneracy
    on_evaluations: Callable[[int], object]
    least_gain: float
    least_move: float = 0.0

    def expect(self, batch: Estimate) -> tuple[Tensor, Statistics]:
        """The loss at some estimates, and the statistics there."""
        self.on_evaluations(len(batch.means))
        terms = self.likelihood.at(batch._replace(shape_parameters=self._shapes(batch.means)))
        return terms.loss, Statistics(
            *weighted_moments(terms, batch.means, batch.roots()), batch.components[:, 0]
        )

    def begin(self, structure: Structure, statistics: Statistics) -> Solution:
        """One step, from the statistics of partitions or of other structures' fits."""
        counts, _, covariances, _ = statistics
        if structure.is_diagonal:
            statistics = statistics._replace(covariances=diagonal_of(covariances).unsqueeze(-2))
        axes = counts[:, :0]
        if structure.has_local_maxima:  # By turns from the pooled eigenvectors and each group's.
            whole = (covariances * counts[..., None, None]).sum(1, keepdim=True)
            runs = torch.arange(len(counts), device=counts.device)
            sources = torch.cat([whole, whole, covariances], 1)
            axes = eigenvectors(sources[runs, runs % sources.shape[1]])
        return self._step(structure, statistics._replace(axes=axes), _FIRST_ROTATION)

    def proceed(self, structure: Structure, runs: Solution, steps: int) -> Solution:
        """Each run stops once it gains little or collapses."""
        going = (runs.status == Status.OUT_OF_EVALUATIONS).nonzero()[:, 0]
        ends, runs = runs.select(torch.arange(runs.size, device=going.device)), runs.select(going)
        for step in range(steps if len(going) else 0):
            before, runs = runs, self._step(structure, runs.state, _ONE_ROTATION)
            goes_on = before.loss - runs.loss > self.least_gain
            if self.least_move:
                goes_on &= largest(runs.state.counts - before.state.counts) > self.least_move
            if step == steps - 1 or not goes_on.all():
                status = runs.status.masked_fill(~goes_on & runs.loss.isfinite(), Status.CONVERGED)
                for ended, part in zip(
                    (*ends.state, *ends[1:3]), (*runs.state, runs.loss, status), strict=True
                ):
                    ended[going] = part
                kept = goes_on.nonzero()[:, 0]
                going, runs = going[kept], runs.select(kept)
                if not len(going):
                    break
        return ends

    def estimates(
        self, structure: Structure, runs: Solution, rotation: Budget | None = None
    ) -> Solution:
        """The same runs after an M-step, with estimates of the normal family as their state."""
        counts, means, covariances, axes = runs.state
        if rotation is not None and structure.has_local_maxima:
            axes = _turned(structure, covariances, counts, axes, rotation)
        axes = (
            axes
            if structure.has_local_maxima
            else _identity(covariances).expand_as(covariances[:, 0])
        )
        spectra = normal_spectra(structure, covariances, counts, axes)
        log_proportions = (counts / counts.sum(-1, keepdim=True)).log().unsqueeze(-1)
        return runs._replace(state=Estimate(means, *spectra, means[..., :0], log_proportions))

    def _step(self, structure: Structure, statistics: Statistics, rotation: Budget) -> Solution:
        counts, means, covariances, axes = statistics
        self.on_evaluations(len(counts))
        if structure.has_local_maxima:
            axes = _turned(structure, covariances, counts, axes, rotation)
        whiteners, roots, log_dets = _maximise(structure, covariances, counts, axes)
        log_proportions = (counts / counts.sum(-1, keepdim=True)).log().unsqueeze(-1)
        terms = self.likelihood(means, whiteners, log_dets, self._shapes(means), log_proportions)
        status = self.degeneracy.status(structure, counts, whiteners, covariances)
        status = status.masked_fill_((status == 0) & ~terms.loss.isfinite(), Status.NOT_FINITE)
        loss = terms.loss.masked_fill(status > 0, math.inf)
        state = Statistics(*weighted_moments(terms, means, roots), axes)
        return Solution(state, loss, status.clamp_min_(Status.OUT_OF_EVALUATIONS), status * 0, loss)

    def _shapes(self, means: Tensor) -> Tensor:
        return self.shape_parameters.expand(*means.shape[:-1], -1)


def _turned(
    structure: Structure, covariances: Tensor, counts: Tensor, axes: Tensor, budget: Budget
) -> Tensor:
    return (
        RotationProblem.of(structure, covariances, counts, len(axes)).solve(axes, budget).state.axes
    )


def _maximise(
    structure: Structure, covariances: Tensor, counts: Tensor, axes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Whiteners, roots and log-determinants at the normal maximum, given any shared `axes`."""
    d = covariances.shape[-1]
    if structure.is_diagonal or structure.shape != structure.orientation:
        axes = (
            axes
            if structure.has_local_maxima
            else _identity(covariances).expand_as(covariances[:, 0])
        )
        components, logs = spectra_along(axes, structure, covariances, counts, _ALTERNATIONS)
        spreads = (logs / 2).exp().unsqueeze(-2)
        return components / spreads, components * spreads, logs.sum(-1)
    # These need no eigenvectors.
    ratios = torch.ones_like(counts)
    if structure.is_proportional:
        shared, ratios = proportional_matrices(structure, covariances, counts, _ALTERNATIONS)
        covariances = shared.unsqueeze(1)
    factors, failures = torch.linalg.cholesky_ex(covariances)
    factors = factors.masked_fill_((failures != 0)[..., None, None], math.nan)
    log_dets = 2 * factors.diagonal(0, -2, -1).log().sum(-1)
    if structure.code == "EVV":
        volumes = (log_dets / d).exp().unsqueeze(-1)
        ratios = (pooled(volumes, counts) / volumes).squeeze(-1)
    whiteners = torch.linalg.solve_triangular(factors, _identity(covariances), upper=False).mT
    spreads = ratios.sqrt()[..., None, None]
    return whiteners / spreads, factors * spreads, log_dets + d * ratios.log()


def _identity(like: Tensor) -> Tensor:
    if is_diagonal(like):
        return like.new_ones(like.shape[-2:])
    return small_identity(like.shape[-1], like.dtype, like.device)
