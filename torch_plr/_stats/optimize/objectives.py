"""The negative log-likelihood and its gradient, from covariance matrices or from rows."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family, normal_log_density
from torch_plr._stats.models.structures import Structure

RowSums = Callable[[Tensor, Tensor, Tensor], Tensor]


class Evaluation(NamedTuple):
    estimate: Estimate
    loss: float
    gradient: Estimate


class Objective(Protocol):
    # Whether it sets the means and eigenvalues itself, leaving only rotations to be searched.
    is_profiled: bool

    def __call__(self, estimate: Estimate) -> Evaluation: ...


class NormalObjective:
    """Needs only the moments: one batched product S Q an evaluation.

    The matrices are held in the basis `axes`. If that nearly diagonalises them, a small variance
    is no longer a difference of large numbers.
    """

    is_profiled = False

    def __init__(self, moments: Moments, axes: Tensor) -> None:
        self._moments, self._axes = moments, axes
        self._matrices = moments.covariances_along(axes)

    def __call__(self, estimate: Estimate) -> Evaluation:
        weights, logs = self._moments.weights, estimate.log_eigenvalues
        components = self._axes.mT @ estimate.components
        offsets = ((estimate.means - self._moments.centres()) @ self._axes).unsqueeze(-2)
        scores = offsets @ components
        products = self._matrices @ components + offsets.mT * scores
        loss, by_log = _normal_terms((components * products).sum(-2), logs, weights)
        pulls = _weighted(scores, logs, weights)
        by_components = self._axes @ _weighted(products, logs, weights)
        gradient = Estimate(
            (pulls @ estimate.components.mT).squeeze(-2),
            by_components.sum_to_size(components.shape),
            by_log,
            estimate.shapes,
        )
        return Evaluation(estimate, loss.item(), gradient)


class ProfiledObjective:
    """Normal groups, with the eigenvalues that are best for the components.

    The components are in the basis of `matrices`, and the means are left alone.
    """

    is_profiled = True

    def __init__(self, matrices: Tensor, weights: Tensor, structure: Structure) -> None:
        self._matrices, self._weights, self._structure = matrices, weights, structure

    def __call__(self, estimate: Estimate) -> Evaluation:
        components, weights = estimate.components, self._weights
        products = self._matrices @ components
        variances = (components * products).sum(-2)
        logs = self._structure.best_eigenvalues(variances, weights).log()
        loss, by_log = _normal_terms(variances, logs, weights)
        by_components = _weighted(products, logs, weights).sum_to_size(components.shape)
        gradient = Estimate(torch.zeros_like(logs), by_components, by_log, estimate.shapes)
        return Evaluation(estimate._replace(log_eigenvalues=logs), loss.item(), gradient)


class Terms(NamedTuple):
    """A loss, and what its gradient is made of. All may have a leading batch dimension.

    `counts` is each group's weight. The slopes leave out the log-determinants: `by_centre` is that
    in the whitened mean, and `by_whitener` that in A, for z = A'(x - mean).
    """

    loss: Tensor
    counts: Tensor
    by_centre: Tensor
    by_whitener: Tensor
    by_shape: Tensor


class Likelihood(Protocol):
    def __call__(
        self, means: Tensor, whiteners: Tensor, log_dets: Tensor, shapes: Tensor
    ) -> Terms: ...


class GroupLikelihood:
    """Rows with known groups and any family, from `row_sums`.

    Shrinkage hands that share of each group's weight to normal pseudo-data with a spherical
    covariance. For normal groups this would be the same as shrinking their matrices.
    """

    def __init__(self, moments: Moments, row_sums: RowSums, shrinkage: float = 0.0) -> None:
        self._moments, self._row_sums, self._shrinkage = moments, row_sums, shrinkage

    def __call__(self, means: Tensor, whiteners: Tensor, log_dets: Tensor, shapes: Tensor) -> Terms:
        weights, d = self._moments.weights, self._moments.d
        sums = self._row_sums(means, whiteners, shapes)
        if share := self._shrinkage:
            sums = (1 - share) * sums
        value, pull, products, by_shape = sums.split([1, d, d * d, shapes.shape[-1]], -1)
        value, by_whitener = value.squeeze(-1), -2 * products.unflatten(-1, (d, d))
        if share:
            targets = self._moments.shrinkage_targets()
            y = targets * whiteners.square().sum((-2, -1))
            value = value + share * weights * normal_log_density(y, d)
            by_whitener += (share * weights * targets)[:, None, None] * whiteners
        loss = (weights * log_dets / 2 - value).sum(-1)
        return Terms(loss, weights, 2 * pull, by_whitener, -by_shape)


class RowObjective:
    is_profiled = False

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood

    def __call__(self, estimate: Estimate) -> Evaluation:
        logs = estimate.log_eigenvalues
        scales = (-0.5 * logs).exp().unsqueeze(-2)
        whiteners = estimate.components * scales
        terms = self._likelihood(estimate.means, whiteners, logs.sum(-1), estimate.shapes)
        by_components = terms.by_whitener * scales
        gradient = Estimate(
            (whiteners @ terms.by_centre.unsqueeze(-1)).squeeze(-1),
            by_components.sum(0) if estimate.components.ndim == 2 else by_components,
            (terms.counts.unsqueeze(-1) - (terms.by_whitener * whiteners).sum(-2)) / 2,
            terms.by_shape,
        )
        return Evaluation(estimate, terms.loss.item(), gradient)


class GroupedRows(Protocol):
    def centred(self, group: int, centre: Tensor) -> Iterable[Tensor]: ...


def row_sums(
    sample: GroupedRows, family: Family, means: Tensor, whiteners: Tensor, shapes: Tensor
) -> Tensor:
    """Sums over this process's rows, one line a group, in two products a chunk.

    With c = x - mean, z = A'c and y = z'z, a line holds log g(y), (log g)'(y) z, (log g)'(y) c z'
    and the slopes in the shape parameters. The arguments may have a leading batch dimension.
    """
    k, d = means.shape[-2:]
    totals = means.new_zeros(*means.shape[:-1], 1 + d + d * d + shapes.shape[-1])
    for group in range(k):
        whitener, shape = whiteners.select(-3, group).mT, shapes.narrow(-2, group, 1)
        for centred in sample.centred(group, means.select(-2, group)):
            z = whitener @ centred
            y = (z * z).sum(-2)
            value, slope, by_shape = family.log_density_slopes(
                y, d, shape if y.ndim > 1 else shape[0]
            )
            z *= slope.unsqueeze(-2)
            terms = [value.sum(-1, keepdim=True), z.sum(-1), (centred @ z.mT).flatten(-2)]
            terms += [each.sum(-1, keepdim=True) for each in by_shape]
            totals.select(-2, group).add_(torch.cat(terms, -1))
    return totals


def _weighted(columns: Tensor, logs: Tensor, weights: Tensor) -> Tensor:
    """Each group's `columns` times its weight over its eigenvalues, in place."""
    return columns.mul_((weights.unsqueeze(-1) * (-logs).exp()).unsqueeze(-2))


def _normal_terms(variances: Tensor, logs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The normal loss from the variances along the components, and its slope in the `logs`."""
    ratios = variances * (-logs).exp()
    per_row = logs.sum(-1) / 2 - normal_log_density(ratios.sum(-1), logs.shape[-1])
    return weights @ per_row, weights.unsqueeze(-1) * (1 - ratios) / 2
