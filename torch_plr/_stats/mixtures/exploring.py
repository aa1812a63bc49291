"""Find the promising mixtures of a subsample, by EM from many starts."""

from dataclasses import dataclass
from typing import NamedTuple

import torch

from torch_plr._stats.data.rows import weighted_sum
from torch_plr._stats.mixtures.em import EM
from torch_plr._stats.mixtures.m_step import Statistics, as_estimates
from torch_plr._stats.mixtures.subsample import N_FIRST_PARTITIONS, Subsample
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.problem import FAILURES, Solution, Status, concatenated, joined
from torch_plr._stats.tolerances import SAME_MAXIMUM, SAME_ROUGH_LOSS

_SAME_START = 1e-6  # Starts this close in log-likelihood are one partition, relabelled.
# Clusters are plainly separate if so many partitions agree, and minus the log-probability of
# a row's most probable group is on average below this.
_N_AGREEING, _PLAIN_ENTROPY = 3, 1e-3


class Effort(NamedTuple):
    """How far to search one model.

    Attributes:
        n_partitions: the k-means partitions that EM starts from.
        n_short_steps: the steps that every start gets.
        n_long_runs: how many of the best then go on.
        n_long_steps: the further steps that those get.
        n_rounds: the most rounds of new starts around the best.
        n_maxima: how many of EM's ends L-BFGS takes to their maxima.
        n_splits: the starts of a round that dissolve one group and split another.
        n_redraws: the starts of a round that redraw the rows' groups.
    """

    n_partitions: int
    n_short_steps: int
    n_long_runs: int
    n_long_steps: int
    n_rounds: int
    n_maxima: int
    n_splits: int = 15
    n_redraws: int = 24


@dataclass
class Tally:
    """Counts of one model's starts. Those that closed in on ties are among the collapsed."""

    n_starts: int = 0
    n_collapsed: int = 0
    n_on_ties: int = 0
    n_distinct: int = 1

    def take_over(self, other: "Tally") -> None:
        """Count the starts of a model whose maxima this one starts from."""
        self.n_starts += other.n_starts
        self.n_collapsed += other.n_collapsed
        self.n_on_ties, self.n_distinct = other.n_on_ties, other.n_distinct

    def sound(self, solutions: Solution, gap: float) -> Solution:
        """Count the members that have failed, and return the others that differ by over `gap`."""
        statuses = solutions.status.tolist()
        self.n_collapsed += sum(status in FAILURES for status in statuses)
        self.n_on_ties += statuses.count(Status.ON_TIES)
        return solutions.distinct(gap)


def explore(
    subsample: Subsample,
    structure: Structure,
    hints: list[Estimate],
    effort: Effort,
    tally: Tally,
    is_robust: bool = False,
) -> Solution:
    """Return the distinct ends of EM as normal estimates, best first.

    The `hints` are normal fits of other models, with as many groups or one fewer. If it
    `is_robust`, EM runs under a t.
    """
    em = subsample.em(structure, is_robust)
    runs = _runs_from_partitions(subsample, em, effort.n_partitions, is_robust)
    if hints:
        from_hints = em.begin(_statistics_of_hints(subsample, hints, structure, is_robust))
        runs = joined([runs, from_hints])
    tally.n_distinct = max(tally.n_distinct, runs.distinct(_SAME_START).size)
    ends = _short_then_long(em, runs, effort, tally)

    generator = torch.Generator().manual_seed(subsample.seed)
    for _ in range(effort.n_rounds):
        if ends.size == 0 or subsample.k == 1:
            break
        best_loss = ends.loss[0]
        log_joint = subsample.log_joint(_best_fit(ends, structure))
        split = subsample.partitioner.split_and_merge(log_joint, effort.n_splits)
        redrawn = subsample.partitioner.redrawn(log_joint, effort.n_redraws, generator)
        labels = torch.cat([split, redrawn])
        runs = em.begin(subsample.statistics_of_partitions(labels, structure, is_robust))
        ends = joined([ends, _short_then_long(em, runs, effort, tally)]).distinct(SAME_ROUGH_LOSS)
        if ends.loss[0] > best_loss - SAME_ROUGH_LOSS:
            break
    return ends._replace(state=as_estimates(structure, ends.state))


def plain_fit(subsample: Subsample, structure: Structure) -> Solution | None:
    """Return the fit, if the clusters are so plainly separate that exploring would be wasted.

    Several of the first partitions must agree, be the best, leave hardly a row in doubt, and gain
    nothing from splitting and merging.
    """
    # Partitions that agree up to their labels leave the same sum of squares.
    sums = subsample.within_by_partition.sum(-1)
    are_alike = torch.isclose(sums.unsqueeze(-1), sums, rtol=1e-12, atol=0)
    distinct = are_alike.byte().argmax(-1).unique()  # The first of each set that agree.
    votes = are_alike.sum(-1)[distinct]
    if votes.max() < _N_AGREEING:
        return None

    em, partitioner = subsample.em(structure), subsample.partitioner
    partitions = subsample.partitions(N_FIRST_PARTITIONS)[distinct]
    runs = em.begin(subsample.statistics_of_partitions(partitions, structure))
    best, index = runs.best(), runs.best_index()
    if votes[index] < _N_AGREEING or best.loss.isinf():
        return None

    log_joint = subsample.log_joint(_best_fit(best, structure))
    entropy = -weighted_sum(log_joint.log_softmax(0).amax(0), subsample.rows.weights)
    if not entropy < _PLAIN_ENTROPY * subsample.degeneracy.n_rows:
        return None

    moved = partitioner.split_and_merge(log_joint, subsample.k)
    if len(moved):
        moved_sums = partitioner.within_variances(moved, subsample.k).sum(-1)
        moved = moved[~torch.isclose(moved_sums, sums[distinct[index]], rtol=1e-12, atol=0)]
    if len(moved):
        others = em.begin(subsample.statistics_of_partitions(moved, structure))
        if others.loss.min() < best.loss - SAME_ROUGH_LOSS:
            return None
    return best._replace(state=as_estimates(structure, best.state))


def _runs_from_partitions(subsample: Subsample, em: EM, count: int, is_robust: bool) -> Solution:
    """Begin `count` runs. If that is fewer than the first partitions, take the best of those."""
    partitions = subsample.partitions(max(count, N_FIRST_PARTITIONS))
    runs = em.begin(subsample.statistics_of_partitions(partitions, em.structure, is_robust))
    if runs.size <= count:
        return runs
    runs = em.proceed(runs, 2)
    return runs.select(runs.loss.argsort(stable=True)[:count])


def _statistics_of_hints(
    subsample: Subsample, hints: list[Estimate], structure: Structure, is_robust: bool
) -> Statistics:
    """Start from each hint as it is or, if it has a group fewer, with each group split in turn."""
    parts = []
    if alike := [hint for hint in hints if len(hint.means) == subsample.k]:
        parts.append(subsample.statistics_of_fits(alike, structure, is_robust))
    for hint in hints:
        if len(hint.means) < subsample.k:
            labels = subsample.partitioner.splits(subsample.log_joint(hint))
            parts.append(subsample.statistics_of_partitions(labels, structure, is_robust))
    return concatenated(parts)


def _short_then_long(em: EM, runs: Solution, effort: Effort, tally: Tally) -> Solution:
    """Give every run a few steps, and the best of them more (Biernacki, Celeux and Govaert, 2003).

    Returns:
        The distinct ends that have not collapsed, best first.
    """
    tally.n_starts += runs.size
    runs = tally.sound(runs, _SAME_START)
    runs = tally.sound(em.proceed(runs, effort.n_short_steps), SAME_MAXIMUM)
    # A run that is about to collapse climbs fastest. If all the best do, the next ones go on.
    for first in range(0, runs.size, effort.n_long_runs):
        best = runs.select(slice(first, first + effort.n_long_runs))
        ends = tally.sound(em.proceed(best, effort.n_long_steps), SAME_ROUGH_LOSS)
        if ends.size:
            return ends
    return runs.select(slice(0))


def _best_fit(runs: Solution, structure: Structure) -> Estimate:
    """Return the estimate of the first run, which is the best."""
    return as_estimates(structure, runs.select(slice(1)).state).member(0, structure)
