"""Find the promising normal mixtures of some rows, by EM from many partitions."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.mixtures.data import Rows
from torch_plr._stats.mixtures.em import EM, Runs
from torch_plr._stats.mixtures.initialisation import (
    k_means,
    reshuffles,
    shakes,
    splits,
    within_variance,
)
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.settings import Settings

_DEFAULT_STARTS, _FEWEST_PARTITIONS = 36, 9
_SCREENING_STEPS, _SHORT_STEPS, _LONG_STEPS = 2, 15, 60
_MOST_CONTINUED, _MOST_RESHUFFLES, _SHAKES, _MOST_ROUNDS = 10, 12, 24, 3
# Runs that end this close are taken for the same maximum.
_SAME_LOSS = 0.05


class Finds(NamedTuple):
    """Batches of estimates: the distinct `ends`, best first, and some from `early` in the runs."""

    ends: Estimate
    early: Estimate
    n_starts: int
    n_distinct: int
    n_collapsed: int


class Explorer:
    """For one number of groups. All structures start from the same partitions."""

    def __init__(
        self,
        rows: Rows,
        k: int,
        settings: Settings,
        seed: int,
        on_evaluations: Callable[[int], object],
    ) -> None:
        self.em, self._k = EM(rows, settings.shrinkage, on_evaluations), k
        self._seed = seed
        self._n_labels = 0 if rows.known is None else int(rows.known.max()) + 1
        self._n_starts = 1 if k == 1 else settings.n_starts or _DEFAULT_STARTS
        count = max(self._n_starts, _FEWEST_PARTITIONS)
        self._partitions = k_means(self.em.x, rows.known, k, count, seed)
        if settings.shrinkage:
            whole = float(self.em.x.square().mean())
            self.em.target = max(within_variance(self.em.x, self._partitions[0]), 1e-6 * whole)

    def explore(self, structure: Structure, hints: list[Estimate]) -> Finds:
        """`hints` are fits of smaller models, with as many groups or with one fewer."""
        em = self.em
        early = em.begin(structure, self._partitions)
        screened = em.proceed(structure, early, _SCREENING_STEPS)
        chosen = screened.loss.argsort(stable=True)[: self._n_starts]
        if screened.loss[chosen].isfinite().any():
            early = early.select(chosen)
        runs = [
            screened.select(chosen),
            *(em.begin(structure, self._from_hint(hint)) for hint in hints),
        ]
        n_starts = sum(len(each.loss) for each in runs)
        ends, n_collapsed = self._converged(structure, _joined(runs))
        generator = torch.Generator().manual_seed(self._seed)
        for _ in range(_MOST_ROUNDS if self._n_starts > 1 and len(ends.loss) else 0):
            best = em.estimates(structure, ends.select(torch.arange(1))).member(0, structure)
            log_joint, moves = em.log_joint(best), []
            if self._k > max(2, self._n_labels):
                moves.append(reshuffles(em.x, log_joint, self._n_labels, _MOST_RESHUFFLES))
            # Where groups have shapes of their own, what moving a few rows gains is mostly noise.
            if structure.ties_shape:
                moves.append(shakes(log_joint, _SHAKES, generator))
            if not moves:
                break
            members = torch.cat(moves)
            more, lost = self._converged(structure, em.begin(structure, members))
            n_starts, n_collapsed = n_starts + len(members), n_collapsed + lost
            before, ends = ends.loss[0], _distinct(_joined([ends, more]), _SAME_LOSS)
            if ends.loss[0] > before - _SAME_LOSS:
                break
        early = _distinct(early, 1e-6)
        batches = (em.estimates(structure, each) for each in (ends, early))
        return Finds(next(batches), next(batches), n_starts, len(early.loss), n_collapsed)

    def memberships(self, estimate: Estimate) -> Tensor:
        return self.em.log_joint(estimate).softmax(0)

    def _from_hint(self, hint: Estimate) -> Tensor:
        members = self.memberships(hint)
        return members.unsqueeze(0) if len(members) == self._k else splits(self.em.x, members)

    def _converged(self, structure: Structure, runs: Runs) -> tuple[Runs, int]:
        """The distinct ends of the more promising runs, and the number that collapsed."""
        n_collapsed = int(runs.loss.isinf().sum())
        runs = self.em.proceed(structure, _distinct(runs, 1e-6), _SHORT_STEPS)
        n_collapsed += int(runs.loss.isinf().sum())
        waiting = _distinct(runs, 1e-3)
        ends = waiting.select(torch.arange(0))
        for some in torch.arange(len(waiting.loss)).split(_MOST_CONTINUED):
            runs = self.em.proceed(structure, waiting.select(some), _LONG_STEPS)
            n_collapsed, ends = (
                n_collapsed + int(runs.loss.isinf().sum()),
                _distinct(runs, _SAME_LOSS),
            )
            if len(ends.loss):
                break
        return ends, n_collapsed


def _joined(runs: list[Runs]) -> Runs:
    return Runs(*map(torch.cat, zip(*runs, strict=True)))


def _distinct(runs: Runs, gap: float) -> Runs:
    """Best first, without the collapsed and the repeated."""
    losses, order = runs.loss.sort(stable=True)
    is_new = losses.diff(prepend=losses.new_full((1,), -torch.inf)) > gap
    return runs.select(order[is_new & losses.isfinite()])
