"""The negative log-likelihood and its gradient, from covariance matrices or from rows."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.sample import Sample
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


class RowObjective:
    """Any family, from `row_sums`.

    Shrinkage hands that share of each group's weight to normal pseudo-data with a spherical
    covariance. For normal groups this would be the same as shrinking their matrices.
    """

    is_profiled = False

    def __init__(self, moments: Moments, row_sums: RowSums, shrinkage: float) -> None:
        self._moments, self._row_sums, self._shrinkage = moments, row_sums, shrinkage

    def __call__(self, estimate: Estimate) -> Evaluation:
        weights, d, logs = self._moments.weights, self._moments.d, estimate.log_eigenvalues
        scales = (-0.5 * logs).exp().unsqueeze(-2)
        whiteners = estimate.components * scales
        sums = self._row_sums(estimate.means, whiteners, estimate.shapes)
        value, pull, by_whitener, by_shape = sums.split([1, d, d * d, estimate.shapes.shape[1]], -1)
        by_whitener = -2 * by_whitener.unflatten(-1, (d, d))
        by_components = by_whitener * scales

        loss = weights @ logs.sum(-1) / 2 - value.sum()
        gradient = Estimate(
            2 * (whiteners @ pull.unsqueeze(-1)).squeeze(-1),
            by_components.sum(0) if estimate.components.ndim == 2 else by_components,
            (weights.unsqueeze(-1) - (by_whitener * whiteners).sum(-2)) / 2,
            -by_shape,
        )
        if share := self._shrinkage:
            targets = self._moments.shrinkage_targets().unsqueeze(-1)
            penalty, by_log = _normal_terms(targets, logs, weights)
            loss = (1 - share) * loss + share * penalty
            gradient = Estimate(*((1 - share) * part for part in gradient))
            gradient.log_eigenvalues.add_(by_log, alpha=share)
        return Evaluation(estimate, loss.item(), gradient)


def row_sums(
    sample: Sample, family: Family, means: Tensor, whiteners: Tensor, shapes: Tensor
) -> Tensor:
    """Sums over this process's rows, one line a group, in two products a chunk.

    With c = x - mean, z = A'c and y = z'z, a line holds log g(y), (log g)'(y) z, (log g)'(y) c z'
    and the slopes in the shape parameters.
    """
    k, d = means.shape
    totals = means.new_zeros(k, 1 + d + d * d + shapes.shape[1])
    for group, (mean, whitener, shape, total) in enumerate(
        zip(means, whiteners.mT, shapes, totals, strict=True)
    ):
        for centred in sample.centred(group, mean):
            z = whitener @ centred
            value, slope, by_shape = family._derivatives((z * z).sum(0), d, shape)
            z *= slope
            terms = [value.sum(0, keepdim=True), z.sum(1), (centred @ z.mT).flatten()]
            total += torch.cat(terms + [each.sum(0, keepdim=True) for each in by_shape])
    return totals


def _weighted(columns: Tensor, logs: Tensor, weights: Tensor) -> Tensor:
    """Each group's `columns` times its weight over its eigenvalues, in place."""
    return columns.mul_((weights.unsqueeze(-1) * (-logs).exp()).unsqueeze(-2))


def _normal_terms(variances: Tensor, logs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The normal loss from the variances along the components, and its slope in the `logs`."""
    ratios = variances * (-logs).exp()
    per_row = logs.sum(-1) / 2 - normal_log_density(ratios.sum(-1), logs.shape[-1])
    return weights @ per_row, weights.unsqueeze(-1) * (1 - ratios) / 2
