"""Fit two mixtures to each of many data sets, as one batch, for a likelihood-ratio test.

The statistic grows with the effort of the search. So the observed rows get the same brief one as
the resamples: the null climbs from its fit, and the alternative from splits of the null's groups.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import times
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.inference.refits import copies
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.mixtures.e_step import NormalEStep, Statistics
from torch_plr._stats.mixtures.em import EM, Tally
from torch_plr._stats.mixtures.m_step import Groups, maximise
from torch_plr._stats.mixtures.partitions import Partitioner
from torch_plr._stats.mixtures.runs import RUN_CODES, Grouping, Runs, join, new_runs
from torch_plr._stats.mixtures.starts import with_axes_to_lend
from torch_plr._stats.mixtures.together import as_solutions
from torch_plr._stats.models.estimate import Estimate, eigenvectors
from torch_plr._stats.models.family import draw_directions
from torch_plr._stats.models.likelihood import Likelihood, posterior, row_sums
from torch_plr._stats.models.noise import Noise, noise_levels
from torch_plr._stats.models.radial import draw_distances
from torch_plr._stats.models.starting_values import with_mild_tails
from torch_plr._stats.optimize.elliptical import EllipticalProblem
from torch_plr._stats.optimize.problem import Budget, Status
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.seeding import generator

_MOST_ENTRIES = 2**23  # In a batch of data sets.
_MOST_AT_ONCE = 2**18  # In a block of runs, which should stay in a CPU's cache.
_N_AXES = 2  # A group is split across each of so many of its leading axes.
_LEAST_GAIN, _MOST_CYCLES = 0.01, 20
_BUDGET = Budget(0.02, 100)


def statistics(null: Fitted, alternative: Fitted, observed: Tensor, count: int) -> Tensor:
    """Return twice the gain in log-likelihood on the `observed` rows, (d, n), and on `count` draws.

    It is NaN where the null collapses, and 0 where only the alternative does.
    """
    (d, n), k, found = observed.shape, alternative.moments.k, []
    scales = Partitioner(Rows(observed), may_sphere=False, seed=0)
    at_once = max(1, _MOST_ENTRIES // (n * ((d + 1) * (d + 2) // 2 + k * k)))
    for first in range(0, count + 1, at_once):
        size = min(at_once, count + 1 - first)
        values = _draws(null, size, n)
        if first == 0:
            values[0] = observed
        found.append(_Batch(null, values, scales).statistics(alternative))
    return torch.cat(found)


def _draws(null: Fitted, size: int, n: int) -> Tensor:
    """Draw data sets from the fit, as (size, d, n)."""
    estimate, d = null.estimate, null.moments.d
    shares = estimate.proportions().cpu()
    shares = torch.cat([shares, 1 - shares.sum(0, True)]).clamp_min(0) if null.noise else shares
    picks = torch.multinomial(shares, size * n, replacement=True, generator=generator())
    rows = estimate.means.new_empty(size * n, d)
    for group in range(len(shares)):
        places = (picks == group).nonzero()[:, 0].to(rows.device)
        if null.noise and group == null.moments.k:
            rows[places] = null.noise.draw(len(places))
        else:
            y = draw_distances(null.family, estimate.shape_parameters[group].cpu(), d, len(places))
            whitened = draw_directions(y, d).to(rows).mT
            rows[places] = times(estimate.roots()[group], whitened).mT + estimate.means[group]
    return rows.view(size, n, d).mT


class _EachItsOwnRows(NormalEStep):
    """The E-step for runs that each have one of the data sets in `values`, (sets, d, n)."""

    def __init__(self, values: Tensor, centre: Tensor, noise: Noise | None) -> None:
        super().__init__(Rows(values[0]), centre, "products", noise)
        terms = self._terms_of(values.transpose(0, 1).flatten(1))
        self._of_sets = terms.unflatten(1, (len(values), -1)).transpose(0, 1).contiguous()

    def __call__(self, grouping: Grouping, groups: Groups) -> Sequence[Tensor]:
        assert grouping.sets is not None
        sets = grouping.spread(grouping.on_device(grouping.sets))
        tensors = [self._coefficients(groups), groups.log_proportions, sets]
        most = _MOST_AT_ONCE * int(grouping.k[0]) // self._of_sets[0].numel()
        losses, sums = grouping.by_blocks(self._on_own_rows, tensors, most)
        return losses, *self._statistics(sums)

    def members(self, groups: Groups, k: int, sets: Tensor) -> Tensor:
        """Return the responsibilities, (runs, k, n)."""
        joint = self._coefficients(groups).unflatten(0, (-1, k)) @ self._of_sets[sets]
        levels = noise_levels(self._noise, groups.log_proportions.view(-1, k))
        _, members = posterior(joint, None, levels)
        return members

    def of_members(self, members: Tensor, sets: Tensor) -> Statistics:
        sums = (members @ self._of_sets[sets].mT).flatten(0, 1)
        return self._statistics(sums)

    def _on_own_rows(self, coefficients: Tensor, logs: Tensor, sets: Tensor) -> Sequence[Tensor]:
        terms = self._of_sets.index_select(0, sets[:, 0])
        densities, members = posterior(coefficients @ terms, None, noise_levels(self._noise, logs))
        return -densities.sum(-1), members @ terms.mT


class _Batch:
    """Some data sets, (sets, d, n), whose `scales` are those of the observed rows."""

    def __init__(self, null: Fitted, values: Tensor, scales: Partitioner) -> None:
        self._null, self._values, self._spreads = null, values, scales.variances.sqrt()
        self._e_step = _EachItsOwnRows(values, scales.centre, null.noise)
        self._degeneracy = Degeneracy(scales.variances, values.shape[-1], is_shrunk=False)
        self._em = EM(
            self._e_step, self._degeneracy, defaultdict(Tally), lambda _: None, null.noise
        )

    def statistics(self, alternative: Fitted) -> Tensor:
        start = self._at_the_null()
        runs = self._em.climb(start, _MOST_CYCLES, _LEAST_GAIN).best(1, 0)
        small = self._losses(runs)
        if not self._null.family._is_normal:
            small = self._finished(self._null, self._null_estimates(), start.sets)
            # Split the null itself, as normal EM may have spent a group on outliers.
            runs = self._em.steps(start, 1).best(1, 0)

        code = RUN_CODES.index(alternative.structure.code)
        runs = with_axes_to_lend(runs)._replace(codes=np.full(runs.size, code))
        for _ in range(alternative.moments.k - self._null.moments.k if runs.size else 0):
            runs = self._em.climb(join([*self._splits(runs)]), 2, _LEAST_GAIN).best(1, 0)
        runs = self._em.climb(runs, _MOST_CYCLES, _LEAST_GAIN).best(1, 0)
        large = self._losses(runs)
        if not alternative.family._is_normal and runs.size:
            ((_, ends),) = as_solutions(runs, self._degeneracy.n_rows if self._null.noise else None)
            starts = with_mild_tails(ends.state, alternative.family)
            large = self._finished(alternative, starts, runs.sets)
        return (2 * (small - large)).clamp_min(0).where(small.isfinite(), math.nan)

    def _null_estimates(self) -> Estimate:
        return copies(self._null.estimate, len(self._values))

    def _at_the_null(self) -> Runs:
        """Begin a run on each data set, with statistics for which the M-step gives the null."""
        batch, k = self._null_estimates().dense(), self._null.moments.k
        counts = self._degeneracy.n_rows * batch.proportions()
        parts = [each.flatten(0, 1) for each in (counts, batch.means, batch.scale_matrices())]
        codes = np.full(len(counts), RUN_CODES.index(self._null.structure.code))
        return new_runs(codes, k, parts, batch.components[:, 0])._replace(
            sets=np.arange(len(codes))
        )

    def _splits(self, runs: Runs) -> Iterator[Runs]:
        """Cut each group in two across its leading axes, with the columns standardised."""
        grouping, k = runs.grouping(), int(runs.k[0])
        sets = grouping.on_device(runs.sets)
        groups, state = maximise(grouping, runs.state, self._degeneracy.n_rows)
        members, values = self._e_step.members(groups, k, sets), self._values[sets]
        standardised = state.covariances / self._spreads / self._spreads.unsqueeze(-1)
        axes = (eigenvectors(standardised) / self._spreads.unsqueeze(-1)).unflatten(0, (-1, k))
        for group, means in enumerate(state.means.unflatten(0, (-1, k)).unbind(1)):
            scores = axes[:, group, :, :_N_AXES].mT @ (values - means.unsqueeze(-1))
            for is_upper in (scores > 0).unbind(1):
                halves = torch.cat([members, (members[:, group] * is_upper).unsqueeze(1)], 1)
                halves[:, group] *= ~is_upper
                parts = self._e_step.of_members(halves, sets)
                yield new_runs(runs.codes, k + 1, parts, state.axes)._replace(sets=runs.sets)

    def _losses(self, runs: Runs) -> Tensor:
        """Give each data set the loss of its one run, or infinity if it has none."""
        losses = np.full(len(self._values), np.inf)
        losses[runs.sets] = runs.losses
        return torch.from_numpy(losses)

    def _finished(self, fitted: Fitted, starts: Estimate, sets: np.ndarray) -> Tensor:
        """Do as `_losses`, after L-BFGS has gone from the `starts` under the fit's own family."""
        values = self._values[torch.from_numpy(sets).to(self._values.device)]
        noise = self._null.noise

        def likelihood_of(members: Tensor) -> Likelihood:
            return Likelihood(
                partial(row_sums, [Rows(values[members])], fitted.family), noise=noise
            )

        total = self._degeneracy.n_rows if noise else None
        problem = EllipticalProblem(
            fitted.family, fitted.structure, likelihood_of, starts.means, weight_with_noise=total
        )
        ends = problem.solve_from(starts, _BUDGET)
        is_sound = self._degeneracy.status_of(fitted.structure, ends.state) == Status.CONVERGED
        losses = torch.full((len(self._values),), math.inf, dtype=torch.float64, device="cpu")
        losses[sets] = ends.loss.where(is_sound, math.inf).cpu()
        return losses
