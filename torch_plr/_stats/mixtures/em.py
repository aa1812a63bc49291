"""EM for a batch of mixtures, which brings starts near to their maxima.

Each member of the batch is a run. A `Solution` of runs has `Statistics` as its state, and a run
that could still gain has the status OUT_OF_EVALUATIONS.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import diagonal_of
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.mixtures.e_step import EStep
from torch_plr._stats.mixtures.m_step import Groups, Statistics, maximise, with_better_axes
from torch_plr._stats.models.estimate import Estimate, eigenvectors
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.problem import Budget, Solution, Status, joined, largest
from torch_plr._stats.tolerances import ROUGH

# Shared axes get one step of their own search in each M-step, after a longer first one.
_FIRST_ROTATION, _ONE_ROTATION = Budget(ROUGH, 10), Budget(ROUGH, 2)


class EM(NamedTuple):
    """EM under one structure, on the rows that its `e_step` knows.

    A run has converged once a step gains no more than `least_gain` in log-likelihood or, if there
    is a `least_move`, changes no group's count by more than that.
    """

    structure: Structure
    e_step: EStep
    degeneracy: Degeneracy
    on_evaluations: Callable[[int], object]
    least_gain: float
    least_move: float | None = None

    def begin(self, statistics: Statistics) -> Solution:
        """Start runs, by one step from the statistics of partitions or of other models' fits."""
        if self.structure.is_diagonal:
            variances = diagonal_of(statistics.covariances).unsqueeze(-2)
            statistics = statistics._replace(covariances=variances)
        if self.structure.has_local_maxima:
            statistics = statistics._replace(axes=_first_axes(statistics))
        return self._step(statistics, _FIRST_ROTATION)

    def begin_at(self, batch: Estimate) -> Solution:
        """Start runs at a batch of estimates in this structure, by an E-step alone."""
        self.on_evaluations(len(batch.means))
        loss, statistics = self.e_step(Groups.of(batch))
        if self.structure.has_local_maxima:
            statistics = statistics._replace(axes=batch.components[:, 0])
        return Solution.at(statistics, loss, Status.OUT_OF_EVALUATIONS)

    def proceed(self, runs: Solution, n_steps: int) -> Solution:
        """Take up to `n_steps` steps. A run leaves the batch when it converges or collapses.

        The runs come back in the order in which they ended.
        """
        is_open = runs.status == Status.OUT_OF_EVALUATIONS
        ended, runs = [runs.select(~is_open)], runs.select(is_open)
        for _ in range(n_steps):
            if runs.size == 0:
                break
            before, runs = runs, self._step(runs.state, _ONE_ROTATION)
            is_open = before.loss - runs.loss > self.least_gain  # A collapse has infinite loss.
            if self.least_move is not None:
                is_open &= largest(runs.state.counts - before.state.counts) > self.least_move
            if not is_open.all():
                done = runs.select((~is_open).nonzero()[:, 0])
                done.status.masked_fill_(done.loss.isfinite(), Status.CONVERGED)
                ended.append(done)
                runs = runs.select(is_open.nonzero()[:, 0])
        return joined([*ended, runs])

    def _step(self, statistics: Statistics, rotation: Budget) -> Solution:
        """Take an M-step and then an E-step, and mark the runs that have collapsed."""
        self.on_evaluations(len(statistics.counts))
        statistics = with_better_axes(self.structure, statistics, rotation)
        groups = maximise(self.structure, statistics)
        loss, expected = self.e_step(groups)

        collapse = self.degeneracy.status(
            self.structure, statistics.counts, groups.whiteners, statistics.covariances
        )
        is_sound = collapse == Status.CONVERGED
        status = torch.where(
            loss.isfinite(), int(Status.OUT_OF_EVALUATIONS), int(Status.NOT_FINITE)
        )
        status = torch.where(is_sound, status, collapse)
        loss = loss.masked_fill(status != Status.OUT_OF_EVALUATIONS, math.inf)
        state = expected._replace(axes=statistics.axes)
        return Solution(state, loss, status, torch.zeros_like(status), loss)


def _first_axes(statistics: Statistics) -> Tensor:
    """Give runs their axes by turns: the pooled eigenvectors twice, then those of each group."""
    counts, _, covariances, _ = statistics
    scatter = (covariances * counts[..., None, None]).sum(1, keepdim=True)
    sources = torch.cat([scatter, scatter, covariances], 1)
    runs = torch.arange(len(counts), device=counts.device)
    return eigenvectors(sources[runs, runs % sources.shape[1]])
