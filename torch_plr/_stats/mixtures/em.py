"""Accelerated EM for a batch of runs. A run leaves the batch when it converges or collapses."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import diagonal_of
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.mixtures.e_step import EStep
from torch_plr._stats.mixtures.m_step import maximise
from torch_plr._stats.mixtures.runs import Cell, EMState, Grouping, Runs, join
from torch_plr._stats.models.noise import Noise
from torch_plr._stats.optimize.problem import Status
from torch_plr._stats.tolerances import RELATIVE_ROUNDING

# The longest first leap, in steps. That limit grows by this factor with a leap that it holds back,
# and shrinks with one that fails.
_REACH = 4.0


@dataclass
class Tally:
    """Counts of one model's starts. Those that closed in on ties are among the collapsed."""

    n_starts: int = 0
    n_collapsed: int = 0
    n_on_ties: int = 0

    def count(self, status: int) -> None:
        self.n_collapsed += status >= Status.NOT_FINITE
        self.n_on_ties += status == Status.ON_TIES


class _Step(NamedTuple):
    """The `losses` of an M-step's groups, each run's `Status`, and the state after the E-step."""

    losses: np.ndarray
    statuses: np.ndarray
    state: EMState
    precisions: Tensor


class EM(NamedTuple):
    """EM on the rows that its `e_step` knows. Collapses are counted in the `tallies`."""

    e_step: EStep
    degeneracy: Degeneracy
    tallies: defaultdict[Cell, Tally]
    on_evaluations: Callable[[int], object]
    noise: Noise | None = None  # That of the `e_step`.

    @torch.inference_mode()
    def steps(self, runs: Runs, count: int) -> Runs:
        """Take plain steps."""
        runs = runs.take(runs.codes.argsort(kind="stable"))
        grouping, state, statuses = runs.grouping(), runs.state, np.zeros_like(runs.k)
        for _ in range(count):
            losses, found, state, _ = self._step(grouping, state)
            statuses = np.where(statuses > 0, statuses, found)
        return self._moved(runs, losses, statuses, state)

    @torch.inference_mode()
    def climb(
        self,
        runs: Runs,
        n_cycles: int,
        least_gain: float = math.inf,
        least_move: float = math.inf,
        if_best: float = math.inf,
    ) -> Runs:
        """Take cycles of two steps and a leap, by SQUAREM (Varadhan and Roland, 2008).

        For the first step's change r, and the second's r + v, the leap is 2 a r + a^2 v, with
        a = |r| / |v|. It is undone where it loses. A run has converged once a cycle gains at most
        `least_gain`, and a step moves it by at most `least_move` standard errors, or by at most
        `if_best` if it began with the smallest loss.
        """
        runs = runs.take(runs.codes.argsort(kind="stable"))
        if not runs.size:
            return runs
        ended: list[Runs] = []
        reach, grouping = np.full(runs.size, _REACH), runs.grouping()
        limits = np.full(runs.size, least_move)
        limits[runs.losses.argsort()[:1]] = min(least_move, if_best)
        for _ in range(n_cycles):
            before, zero = runs.losses, runs.state
            one = self._step(grouping, zero)
            units = _units(one)
            r = (place := _place(one.state)) - _place(zero)
            moves = _lengths(grouping, r * units)
            is_still = moves <= limits
            if (is_still & ~(_gains(before, one.losses) > least_gain) | (one.statuses > 0)).all():
                runs = self._moved(runs, one.losses, one.statuses, one.state)
                return join([*ended, runs._replace(is_converged=np.ones_like(is_still))])

            two = self._step(grouping, one.state)
            bends = _lengths(grouping, (_place(two.state) - place - r) * units)
            wanted = np.fmax(moves / np.maximum(bends, 1e-300), 1).clip(max=reach)
            leap = self._step(grouping, _leapt(zero, one.state, two.state, grouping, wanted))
            statuses = np.where(one.statuses > 0, one.statuses, two.statuses)
            wins = leap.losses <= two.losses + RELATIVE_ROUNDING * np.abs(two.losses)
            reach = np.where(
                wins, np.maximum(reach, _REACH * wanted), np.maximum(wanted / _REACH, 2)
            )
            state = leap.state if wins.all() else _chosen(grouping, wins, leap.state, two.state)
            runs = self._moved(runs, np.where(wins, leap.losses, two.losses), statuses, state)

            is_done = is_still & ~(_gains(before, runs.losses) > least_gain) | (statuses > 0)
            runs = runs._replace(is_converged=is_done)
            if is_done.all():
                break
            if is_done.any():
                ended.append(runs.take(is_done))
                runs, reach, limits = runs.take(~is_done), reach[~is_done], limits[~is_done]
                grouping = runs.grouping()
        return join([*ended, runs])

    def _step(self, grouping: Grouping, state: EMState) -> _Step:
        self.on_evaluations(len(grouping.k))
        groups, state = maximise(grouping, state, self.degeneracy.n_rows)
        statuses = self.degeneracy.status(
            grouping, state.counts, groups.precisions, state.covariances
        )
        found, counts, means, covariances = self.e_step(grouping, groups)
        losses = found.cpu().numpy()
        statuses[(statuses == 0) & ~np.isfinite(losses)] = int(Status.NOT_FINITE)
        state = state._replace(counts=counts, means=means, covariances=covariances)
        return _Step(np.where(statuses > 0, np.inf, losses), statuses, state, groups.precisions)

    def _moved(self, runs: Runs, losses: np.ndarray, statuses: np.ndarray, state: EMState) -> Runs:
        for index in statuses.nonzero()[0]:
            self.tallies[runs.codes[index], runs.k[index]].count(int(statuses[index]))
        return runs._replace(losses=np.where(statuses > 0, np.inf, losses), state=state)


def _place(state: EMState) -> Tensor:
    """Return what measures a move, (groups, 2 + d): each count, log-volume and mean."""
    return torch.cat([state.counts[:, None], state.volumes.log()[:, None], state.means], 1)


def _units(step: _Step) -> Tensor:
    """Return the reciprocal of a standard error for each entry of `_place`."""
    counts, d = step.state.counts.unsqueeze(-1), step.state.means.shape[-1]
    return torch.cat(
        [1 / counts, counts * (d / 2), counts * diagonal_of(step.precisions)], 1
    ).sqrt()


def _lengths(grouping: Grouping, changes: Tensor) -> np.ndarray:
    return grouping.total(changes.square().sum(-1)).sqrt().cpu().numpy()


def _gains(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return before - np.where(np.isfinite(after), after, 0)


def _leapt(
    zero: EMState, one: EMState, two: EMState, grouping: Grouping, lengths: np.ndarray
) -> EMState:
    """Extrapolate the statistics, by the parabola through three states that follow each other."""
    by_group = grouping.spread(grouping.on_device(lengths))

    def leapt(first: Tensor, second: Tensor, third: Tensor) -> Tensor:
        a = by_group.view(-1, *[1] * (first.ndim - 1))
        return torch.lerp(first.lerp(second, a), second.lerp(third, a), a)

    return two._replace(
        counts=leapt(zero.counts, one.counts, two.counts),
        means=leapt(zero.means, one.means, two.means),
        covariances=leapt(zero.covariances, one.covariances, two.covariances),
    )


def _chosen(grouping: Grouping, is_new: np.ndarray, new: EMState, old: EMState) -> EMState:
    of_runs = grouping.on_device(is_new)
    masks = [*[grouping.spread(of_runs)] * 4, of_runs]
    triples = zip(masks, new, old, strict=True)
    return EMState(*(a.where(mask.view(-1, *[1] * (a.ndim - 1)), b) for mask, a, b in triples))
