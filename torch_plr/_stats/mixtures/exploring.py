"""Find the promising mixtures of some rows, by EM from many partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import as_dense
from torch_plr._stats.data.rows import Rows, weighted_sum
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.mixtures.em import EM, Statistics
from torch_plr._stats.mixtures.initialisation import Partitioner
from torch_plr._stats.models.estimate import Estimate, as_batch
from torch_plr._stats.models.family import NORMAL, Family
from torch_plr._stats.models.likelihood import (
    Likelihood,
    log_densities,
    row_sums,
    weighted_moments,
    with_labels,
)
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.models.student import StudentT
from torch_plr._stats.optimize.problem import Solution, Status, joined
from torch_plr._stats.tolerances import SAME_MAXIMUM, SAME_ROUGH_LOSS

_FIRST_PARTITIONS, _AGREEING = 9, 3
_MOST_SPLITS_AND_MERGES, _REDRAWS = 15, 24
# Beyond this many multiplications for one E-step, a problem is large.
_SMALL_WORK = 1e6
# The classification entropy, for each row, of plainly separate clusters. A small problem is
# searched in full at little cost, so it must be far plainer.
_PLAIN_ENTROPY, _PLAIN_ENTROPY_IF_SMALL = 1e-3, 1e-9
_ROBUST_DEGREES_OF_FREEDOM = 4
# Shrinkage pulls no column towards more than this multiple of its variance within clusters.
_LARGEST_TARGET = 100


class Effort(NamedTuple):
    """Each of the `stages` continues so many of the best runs, for at most so many steps."""

    n_partitions: int
    stages: tuple[tuple[int, int], ...]
    n_rounds: int  # Of new starts around the best.


THOROUGH = Effort(36, ((1000, 17), (10, 60)), 3)
LIGHT = Effort(_FIRST_PARTITIONS, ((1000, 3), (4, 8)), 0)


@dataclass
class Tally:
    """Counts of starts. Those `on_ties` are among the collapsed."""

    n_starts: int = 0
    n_collapsed: int = 0
    n_on_ties: int = 0
    n_distinct: int = 1

    def sound(self, solutions: Solution, gap: float) -> Solution:
        """The distinct members that have not failed. The others are counted."""
        statuses = solutions.status.tolist()
        self.n_collapsed += sum(status >= Status.NOT_FINITE for status in statuses)
        self.n_on_ties += statuses.count(Status.ON_TIES)
        return solutions.distinct(gap)


class Explorer:
    """For one number of groups. All structures start from the same partitions.

    The `rows` may be a weighted subsample.
    """

    def __init__(
        self,
        rows: Rows,
        k: int,
        degeneracy: Degeneracy,
        partitioner: Partitioner,
        shrinkage: float,
        seed: int,
        is_subsample: bool,
        on_evaluations: Callable[[int], object],
    ) -> None:
        self.rows, self.degeneracy, self.is_subsample = rows, degeneracy, is_subsample
        self._k, self._partitioner, self._shrinkage, self._seed = k, partitioner, shrinkage, seed
        self._on_evaluations, self._generator = on_evaluations, torch.Generator().manual_seed(seed)
        self.is_small = rows.values.numel() * len(rows.values) * k <= _SMALL_WORK
        self._partitions = partitioner.k_means(
            k, 1 if k == 1 else _FIRST_PARTITIONS, self._generator
        )
        self._within = partitioner.within_variances(self._partitions, k)
        self._statistics: dict[tuple[int, bool, bool], Statistics] = {}
        self._plain: dict[Structure, Solution | None] = {}

    @cached_property
    def within_variances(self) -> Tensor:
        """(d,): the least that the first partitions leave of each column's variance."""
        return self._within.amin(0).maximum(1e-6 * self.degeneracy.variances)

    @cached_property
    def shrinkage_targets(self) -> Tensor:
        """(d,): the mean variance within clusters, capped in columns that it would swamp."""
        sphere = self._within[0].mean().maximum(1e-6 * self.degeneracy.variances.mean())
        is_constant = self._partitioner.x.abs().amax(1) == 0
        return torch.where(
            is_constant, sphere, sphere.minimum(_LARGEST_TARGET * self.within_variances)
        )

    def likelihood(self, family: Family, rows: Rows | None = None) -> Likelihood:
        sums = partial(row_sums, [self.rows if rows is None else rows], family)
        return Likelihood(
            sums, self._shrinkage, self.shrinkage_targets if self._shrinkage else None
        )

    def em(self, is_robust: bool = False) -> EM:
        """Under the normal family or, if it `is_robust`, under a t."""
        shape_parameters = self.rows.values.new_full(
            (int(is_robust),), 1 / _ROBUST_DEGREES_OF_FREEDOM
        )
        weight = self.degeneracy.n_rows / self.rows.size if self.is_subsample else 1.0
        likelihood = self.likelihood(StudentT() if is_robust else NORMAL)
        return EM(
            likelihood,
            shape_parameters,
            self.degeneracy,
            self._on_evaluations,
            2 * SAME_MAXIMUM * weight,
        )

    def plain_fit(self, structure: Structure) -> Solution | None:
        """The fit, if the clusters are so plainly separate that a longer search would be wasted.

        Several partitions must agree, be the best, leave no row in doubt, and gain nothing from
        splitting and merging.
        """
        if structure not in self._plain:
            self._plain[structure] = self._plain_fit(structure)
        return self._plain[structure]

    def explore(
        self,
        structure: Structure,
        hints: list[Estimate],
        effort: Effort,
        tally: Tally,
        is_robust: bool = False,
    ) -> Solution:
        """The distinct ends of EM, best first. `hints` have as many groups or one fewer."""
        em, generator = self.em(is_robust), torch.Generator().manual_seed(self._seed)
        runs = em.begin(
            structure, self._first_statistics(effort.n_partitions, structure, is_robust)
        )
        if runs.size > effort.n_partitions:
            runs = em.proceed(structure, runs, 2)
            kept = runs.loss.argsort(stable=True)[: effort.n_partitions]
            runs = runs.select(kept)
        if hints:
            runs = joined(
                [runs, em.begin(structure, self._from_hints(hints, structure, is_robust))]
            )
        tally.n_distinct = max(tally.n_distinct, runs.distinct(1e-6).size)
        ends = self._converged(em, structure, runs, effort, tally)
        for _ in range(effort.n_rounds if ends.size else 0):
            log_joint = self._log_joint(
                em.estimates(structure, ends.select(slice(1))).state.member(0, structure)
            )
            moves = self._splits_and_merges(log_joint)
            # Where groups have full shapes of their own, moving a few rows gains mostly noise.
            if (structure.shape != "V" or structure.is_diagonal) and self._k > 1:
                moves.append(self._partitioner.redrawn(log_joint, _REDRAWS, generator))
            if not moves:
                break
            runs = em.begin(structure, self._statistics_of(torch.cat(moves), structure, is_robust))
            before = ends.loss[0]
            ends = joined([ends, self._converged(em, structure, runs, effort, tally)]).distinct(
                SAME_ROUGH_LOSS
            )
            if ends.loss[0] > before - SAME_ROUGH_LOSS:
                break
        return em.estimates(structure, ends)

    def _plain_fit(self, structure: Structure) -> Solution | None:
        sums = self._within.sum(-1)
        are_alike = (sums.unsqueeze(-1) - sums).abs() <= 1e-12 * sums
        firsts = are_alike.byte().argmax(-1).unique()
        votes = are_alike.sum(-1)[firsts]
        if votes.max() < _AGREEING:
            return None
        em = self.em()
        runs = em.begin(structure, self._statistics_of(self._partitions[firsts], structure))
        if votes[runs.best_index()] < _AGREEING or runs.loss.min().isinf():
            return None
        fit = em.estimates(structure, best := runs.best())
        log_joint = self._log_joint(fit.state.member(0, structure))
        entropy = -weighted_sum(log_joint.log_softmax(0).amax(0), self.rows.weights)
        if not entropy < self.degeneracy.n_rows * (
            _PLAIN_ENTROPY_IF_SMALL if self.is_small else _PLAIN_ENTROPY
        ):
            return None
        for moves in self._splits_and_merges(log_joint, self._k):
            within = self._partitioner.within_variances(moves, self._k).sum(-1)
            moves = moves[(within - sums[firsts[runs.best_index()]]).abs() > 1e-12 * within]
            if len(moves):
                others = em.begin(structure, self._statistics_of(moves, structure))
                if others.loss.min() < best.loss - SAME_ROUGH_LOSS:
                    return None
        return fit

    def _splits_and_merges(
        self, log_joint: Tensor, most: int = _MOST_SPLITS_AND_MERGES
    ) -> list[Tensor]:
        if self._k <= max(1, self._partitioner.n_labels):
            return []
        return [self._partitioner.split_and_merge(log_joint, most)]

    def _converged(
        self, em: EM, structure: Structure, runs: Solution, effort: Effort, tally: Tally
    ) -> Solution:
        tally.n_starts += runs.size
        waiting = tally.sound(runs, 1e-6)
        for size, steps in effort.stages:
            for first in range(0, waiting.size, size):  # Further runs only if these all collapse.
                runs = em.proceed(structure, waiting.select(slice(first, first + size)), steps)
                if (runs := tally.sound(runs, SAME_MAXIMUM)).size:
                    break
            waiting = runs if waiting.size else waiting
        return waiting.distinct(SAME_ROUGH_LOSS)

    def _first_statistics(self, count: int, structure: Structure, is_robust: bool) -> Statistics:
        count = 1 if self._k == 1 else max(count, _FIRST_PARTITIONS)
        if (more := count - len(self._partitions)) > 0:
            new = self._partitioner.k_means(self._k, more, self._generator)
            self._partitions = torch.cat([self._partitions, new])
        key = (count, structure.is_diagonal, is_robust)
        if key not in self._statistics:
            self._statistics[key] = self._statistics_of(
                self._partitions[:count], structure, is_robust
            )
        return self._statistics[key]

    def _statistics_of(
        self, labels: Tensor, structure: Structure, is_robust: bool = False
    ) -> Statistics:
        """Of partitions (count, n), by an E-step in which all groups look like the whole."""
        self._on_evaluations(len(labels))
        spreads, shape = self.degeneracy.variances.sqrt().unsqueeze(0), (len(labels), self._k)
        roots, whiteners = (
            (each if structure.is_diagonal else as_dense(each)).expand(*shape, -1, -1)
            for each in (spreads, 1 / spreads)
        )
        means, em = self._partitioner.centre.expand(*shape, -1), self.em(is_robust)
        likelihood = self.likelihood(
            StudentT() if is_robust else NORMAL, self.rows._replace(known=labels)
        )
        terms = likelihood(
            means,
            whiteners,
            means.new_zeros(shape),
            em.shape_parameters.expand(*shape, -1),
            means[..., :0],
        )
        statistics = Statistics(*weighted_moments(terms, means, roots), means[:, :0, 0])
        if not is_robust:
            return statistics
        # The t has given every row of a far group little weight, which must not make it narrow.
        ratios = (terms.counts / terms.totals).nan_to_num(1)[..., None, None]
        return statistics._replace(covariances=statistics.covariances * ratios)

    def _from_hints(
        self, hints: list[Estimate], structure: Structure, is_robust: bool
    ) -> Statistics:
        parts, alike = [], [hint for hint in hints if len(hint.means) == self._k]
        if alike:
            is_compact = structure.is_diagonal and all(
                each.components.shape[-2] == 1 for each in alike
            )
            normal = (each._replace(shape_parameters=each.means[:, :0]) for each in alike)
            batch = as_batch([each if is_compact else each.dense() for each in normal])
            counts, means, covariances, _ = self.em(is_robust).expect(batch)[1]
            if structure.is_diagonal and not is_compact:
                covariances = covariances.diagonal(0, -2, -1).unsqueeze(-2)
            parts.append(Statistics(counts, means, covariances, counts[:, :0]))
        for hint in hints:
            if len(hint.means) < self._k:
                labels = self._partitioner.splits(self._log_joint(hint))
                parts.append(self._statistics_of(labels, structure, is_robust))
        return Statistics(*map(torch.cat, zip(*parts, strict=True)))

    def _log_joint(self, estimate: Estimate) -> Tensor:
        """(k, n), as if the groups were normal. A labelled row can be only in its group."""
        estimate, parts = estimate._replace(shape_parameters=estimate.means[:, :0]), []
        for piece in self.rows.pieces(estimate.means.numel()):
            joint = log_densities(piece, NORMAL, estimate) + estimate.log_proportions
            parts.append(with_labels(joint, piece.known))
        return torch.cat(parts, -1)
