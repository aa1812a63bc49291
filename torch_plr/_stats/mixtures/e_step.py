"""EM's E-step: the likelihood of a batch of mixtures, and each group's weighted moments."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_plr._stats.data.diagonal import as_dense, is_diagonal
from torch_plr._stats.data.rows import Rows, weighted_sum
from torch_plr._stats.mixtures.m_step import Groups, Statistics
from torch_plr._stats.models.likelihood import Likelihood, Terms, posterior, weighted_moments

# `NormalEStep` keeps (d + 1)(d + 2) / 2 numbers for each row, and loses the digits of a row's
# squared distance from the centre. These limits keep both small.
_MOST_COLUMNS = 24
_FURTHEST_IN_DEVIATIONS = 100


class EStep(Protocol):
    def __call__(self, groups: Groups) -> tuple[Tensor, Statistics]:
        """Return each run's negative log-likelihood, and its statistics, with no axes."""


class GeneralEStep(NamedTuple):
    """One evaluation of the `likelihood`, which allows for gaps, shrinkage and any family.

    Every group has the same, fixed `shape_parameters`. For a t that is still EM, in which a row
    counts for less the further out it lies.
    """

    likelihood: Likelihood
    shape_parameters: Tensor

    def __call__(self, groups: Groups) -> tuple[Tensor, Statistics]:
        terms = self._terms(groups)
        counts, means, covariances = weighted_moments(terms, groups.means, groups.roots)
        return terms.loss, Statistics(counts, means, covariances, counts[:, :0])

    def of_labelled_rows(self, groups: Groups) -> Statistics:
        """Return the statistics of fully labelled rows. The `groups` only fill any gaps."""
        terms = self._terms(groups)
        counts, means, covariances = weighted_moments(terms, groups.means, groups.roots)
        if self.shape_parameters.numel():
            # A t has given every row of a far group little weight, which must not make it narrow.
            covariances = covariances * (terms.counts / terms.totals).nan_to_num(1)[..., None, None]
        return Statistics(counts, means, covariances, counts[:, :0])

    def _terms(self, groups: Groups) -> Terms:
        means, whiteners, _, log_dets, log_proportions = groups
        shape_parameters = self.shape_parameters.expand(*means.shape[:-1], -1)
        return self.likelihood(means, whiteners, log_dets, shape_parameters, log_proportions)


class NormalEStep:
    """The E-step for complete normal rows, by two matrix products for the whole batch.

    With v = (x - centre, 1), a normal log-density is linear in the products v v', and the weighted
    moments are their weighted sums. So those products are formed once, for all runs and steps.
    """

    def __init__(self, rows: Rows, centre: Tensor) -> None:
        self._rows, self._centre = rows, centre
        v = pad(rows.values - centre.unsqueeze(-1), (0, 0, 0, 1), value=1)
        size = len(v)
        first, second = torch.triu_indices(size, size, device=v.device)
        self._products = v[first] * v[second]  # (pairs, n)
        # Where each pair lies in a flat matrix, and how often it occurs in a quadratic form.
        self._cells = first * size + second
        self._occurrences = (first != second).to(v.dtype) + 1
        # For each cell of a symmetric matrix, its pair.
        self._pairs = first.new_empty(size, size)
        self._pairs[first, second] = self._pairs[second, first] = torch.arange(
            len(first), device=v.device
        )

    @staticmethod
    def suits(rows: Rows, centre: Tensor, variances: Tensor) -> bool:
        """Whether the rows are complete, have few columns, and hold no extreme outlier."""
        if rows.gaps or len(centre) > _MOST_COLUMNS:
            return False
        furthest = (rows.values - centre.unsqueeze(-1)).abs().amax(-1)
        return bool((furthest <= _FURTHEST_IN_DEVIATIONS * variances.sqrt()).all())

    def __call__(self, groups: Groups) -> tuple[Tensor, Statistics]:
        whiteners, d = as_dense(groups.whiteners), len(self._centre)
        # The whitened row is M'v, so its squared length is the quadratic form v'(M M')v.
        maps = torch.cat([whiteners, (self._centre - groups.means).unsqueeze(-2) @ whiteners], -2)
        forms = (maps @ maps.mT).flatten(-2)
        coefficients = forms.index_select(-1, self._cells).mul_(self._occurrences)
        constants = groups.log_dets + d * math.log(2 * math.pi) - 2 * groups.log_proportions[..., 0]
        coefficients[..., -1] += constants  # The last product is 1.
        log_joint = coefficients.mul_(-0.5) @ self._products  # (runs, k, n)

        log_densities, responsibilities = posterior(log_joint, self._rows.known)
        loss = -weighted_sum(log_densities, self._rows.weights)
        return loss, self._statistics(responsibilities, is_diagonal(groups.whiteners))

    def of_partitions(self, labels: Tensor, k: int, only_variances: bool) -> Statistics:
        """Return the statistics of partitions, (runs, n), of the rows into k groups."""
        return self._statistics(one_hot(labels, k).mT.to(self._products.dtype), only_variances)

    def _statistics(self, responsibilities: Tensor, only_variances: bool) -> Statistics:
        if self._rows.weights is not None:
            responsibilities = responsibilities.mul_(self._rows.weights)
        sums = responsibilities @ self._products.mT
        counts = sums[..., -1].clamp_min(1e-9)
        # The mean of v v' has the raw second moments, and the centred mean in its last row.
        moments = (sums / counts.unsqueeze(-1))[..., self._pairs]
        shifts = moments[..., -1:, :-1]
        covariances = torch.addcmul(moments[..., :-1, :-1], shifts.mT, shifts, value=-1)
        if only_variances:
            covariances = covariances.diagonal(0, -2, -1).unsqueeze(-2)
        return Statistics(counts, self._centre + shifts.squeeze(-2), covariances, counts[:, :0])
