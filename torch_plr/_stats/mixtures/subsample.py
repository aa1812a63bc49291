"""`Subsample`: the rows on which starts are sought for k groups, and what the models share."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import as_dense, diagonal_of, is_diagonal
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.mixtures.e_step import EStep, GeneralEStep, NormalEStep
from torch_plr._stats.mixtures.em import EM
from torch_plr._stats.mixtures.initialisation import Partitioner
from torch_plr._stats.mixtures.m_step import Groups, Statistics
from torch_plr._stats.models.estimate import Estimate, as_batch
from torch_plr._stats.models.family import NORMAL, Family
from torch_plr._stats.models.likelihood import Likelihood, log_densities, row_sums, with_labels
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.models.student import StudentT
from torch_plr._stats.tolerances import SAME_MAXIMUM

N_FIRST_PARTITIONS = 9
# Beyond this many multiplications, one E-step of one run costs more than Python's overhead.
_MOST_WORK_IF_SMALL = 1e6
_ROBUST_DEGREES_OF_FREEDOM = 4
# Shrinkage pulls no column towards more than this multiple of its variance within clusters.
_LARGEST_TARGET = 100


class Subsample:
    """All the rows, or a weighted part that stands for them, with their partitions into k groups.

    Args:
        rows: on this process, whole.
        k: the number of groups.
        overall: the moments of all the rows, as one group.
        is_thinned: whether the `rows` are only a part of them.
        shrinkage: as in `fit_mixture`.
        seed: for the partitions.
        on_evaluations: called with the number of E-steps that are taken.

    It `is_large` if it is thinned, or if arithmetic and not Python decides the time of an E-step.
    """

    def __init__(
        self,
        rows: Rows,
        k: int,
        overall: Moments,
        is_thinned: bool,
        shrinkage: float,
        seed: int,
        on_evaluations: Callable[[int], object],
    ) -> None:
        self.rows, self.k, self.is_thinned, self.seed = rows, k, is_thinned, seed
        self.is_large = is_thinned or rows.size * overall.d**2 * k > _MOST_WORK_IF_SMALL
        self.partitioner = Partitioner(rows, may_sphere=not is_diagonal(overall.covariances))
        centre, variances = self.partitioner.centre, self.partitioner.variances
        self.degeneracy = Degeneracy(variances, overall.sizes[0], shrinkage > 0)
        self._shrinkage, self._on_evaluations = shrinkage, on_evaluations
        self._generator = torch.Generator().manual_seed(seed)
        self._partitions = rows.values.new_empty(0, rows.size, dtype=torch.long)
        first_partitions = self.partitions(N_FIRST_PARTITIONS)
        # (partitions, d): each column's variance within the groups of each of those.
        self.within_by_partition = self.partitioner.within_variances(first_partitions, k)
        self._normal_e_step = None
        if not shrinkage and NormalEStep.suits(rows, centre, variances):
            self._normal_e_step = NormalEStep(rows, centre)

    def partitions(self, count: int) -> Tensor:
        """Return the first `count` k-means partitions, (count, n), which all models share."""
        count = 1 if self.k == 1 else count
        if (n_missing := count - len(self._partitions)) > 0:
            new = self.partitioner.k_means(self.k, n_missing, self._generator)
            self._partitions = torch.cat([self._partitions, new])
        return self._partitions[:count]

    @cached_property
    def within_variances(self) -> Tensor:
        """The least that the first partitions leave of each column's variance, as (d,)."""
        return self.within_by_partition.amin(0).maximum(1e-6 * self.degeneracy.variances)

    @cached_property
    def shrinkage_targets(self) -> Tensor:
        """The mean variance within clusters, capped in columns that it would swamp, as (d,)."""
        least = 1e-6 * self.degeneracy.variances.mean()
        sphere = self.within_by_partition[0].mean().maximum(least)
        capped = sphere.minimum(_LARGEST_TARGET * self.within_variances)
        is_constant = self.partitioner.x.abs().amax(1) == 0
        return torch.where(is_constant, sphere, capped)

    def likelihood(self, family: Family, rows: Rows | None = None) -> Likelihood:
        """Return the likelihood of these rows, or of the same `rows` with other labels."""
        sums = partial(row_sums, [self.rows if rows is None else rows], family)
        targets = self.shrinkage_targets if self._shrinkage else None
        return Likelihood(sums, self._shrinkage, targets)

    def em(self, structure: Structure, is_robust: bool = False) -> EM:
        """Set up EM on these rows, under the normal family or, if it `is_robust`, under a t."""
        least_gain = 2 * SAME_MAXIMUM
        if self.is_thinned:  # Each row stands for many.
            least_gain *= self.degeneracy.n_rows / self.rows.size
        e_step = self._e_step(is_robust)
        return EM(structure, e_step, self.degeneracy, self._on_evaluations, least_gain)

    def statistics_of_partitions(
        self, labels: Tensor, structure: Structure, is_robust: bool = False
    ) -> Statistics:
        """Return each group's count, mean and covariance, for partitions (runs, n)."""
        self._on_evaluations(len(labels))
        if self._normal_e_step is not None and not is_robust:
            return self._normal_e_step.of_partitions(labels, self.k, structure.is_diagonal)
        # An E-step with every row labelled, from groups that all look like the whole.
        spreads = self.degeneracy.variances.sqrt().unsqueeze(0)
        roots, whiteners = spreads, 1 / spreads
        if not structure.is_diagonal:
            roots, whiteners = as_dense(roots), as_dense(whiteners)
        batch = (len(labels), self.k)
        means = self.partitioner.centre.expand(*batch, -1)
        groups = Groups(
            means,
            whiteners.expand(*batch, -1, -1),
            roots.expand(*batch, -1, -1),
            log_dets=means.new_zeros(batch),
            log_proportions=means.new_zeros(*batch, 1),
        )
        e_step = self._general_e_step(is_robust, self.rows._replace(known=labels))
        return e_step.of_labelled_rows(groups)

    def statistics_of_fits(
        self, fits: list[Estimate], structure: Structure, is_robust: bool = False
    ) -> Statistics:
        """Take an E-step from normal fits with k groups, of any structures."""
        self._on_evaluations(len(fits))
        if not (structure.is_diagonal and all(is_diagonal(fit.components) for fit in fits)):
            fits = [fit.dense() for fit in fits]
        _, statistics = self._e_step(is_robust)(Groups.of(as_batch(fits)))
        if structure.is_diagonal:
            return statistics._replace(covariances=diagonal_of(statistics.covariances)[:, :, None])
        return statistics

    def log_joint(self, fit: Estimate) -> Tensor:
        """Return log(proportion x density) of each row in each group of a normal fit, as (k, n)."""
        parts = []
        for piece in self.rows.pieces(fit.means.numel()):
            joint = log_densities(piece, NORMAL, fit) + fit.log_proportions
            parts.append(with_labels(joint, piece.known))
        return torch.cat(parts, -1)

    def _e_step(self, is_robust: bool) -> EStep:
        if self._normal_e_step is not None and not is_robust:
            return self._normal_e_step
        return self._general_e_step(is_robust, self.rows)

    def _general_e_step(self, is_robust: bool, rows: Rows) -> GeneralEStep:
        if not is_robust:
            return GeneralEStep(self.likelihood(NORMAL, rows), rows.values.new_empty(0))
        # The t's shape parameter is the reciprocal of its degrees of freedom.
        shape_parameters = rows.values.new_full((1,), 1 / _ROBUST_DEGREES_OF_FREEDOM)
        return GeneralEStep(self.likelihood(StudentT(), rows), shape_parameters)
