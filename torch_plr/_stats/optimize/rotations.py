"""Normal maxima from covariance matrices, for a batch of starts or of data sets.

All but the shared axes is profiled out. With F = Q'SQ, the loss is half the weighted sum of
log det F over groups, once the entries that couple a shared axis to any other have been set to
zero.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._map.constants import small_identity
from torch_plr._stats.models.estimate import eigenvectors, spectra_along
from torch_plr._stats.models.structures import CPC, Structure
from torch_plr._stats.optimize.batched import minimise
from torch_plr._stats.optimize.problem import Budget, Point, Rotate, Solution
from torch_plr._stats.optimize.retractions import of_pairs

# Tied eigenvalues carry no information on the rotation between them.
_LEAST_INFORMATION = 1.0


class Axes(NamedTuple):
    axes: Tensor


def rotation_preconditioner(variances: Tensor, precisions: Tensor, weights: Tensor) -> Tensor:
    """The inverse of the sum of n (a - b)^2 / (a b) over groups, for each pair of axes.

    It takes the diagonals (..., k, d) of each group's matrix and of its inverse, along the axes.
    """
    ratios = (variances * weights.unsqueeze(-1)).mT @ precisions
    information = of_pairs(ratios + ratios.mT) - 2 * weights.sum(-1, keepdim=True)
    return information.clamp_min_(_LEAST_INFORMATION).reciprocal_()


def decoupled(matrices: Tensor, is_shared: Tensor) -> Tensor:
    """Without the entries that couple a shared axis to another."""
    is_own = ~is_shared
    is_kept = is_own.unsqueeze(-1) & is_own.unsqueeze(-2)
    is_kept.diagonal(0, -2, -1).fill_(True)
    return matrices * is_kept.unsqueeze(-3).to(matrices.dtype)


def log_determinants(matrices: Tensor) -> Tensor:
    """NaN where a matrix is not positive definite."""
    factors, failures = torch.linalg.cholesky_ex(matrices)
    return (2 * factors.diagonal(0, -2, -1).log().sum(-1)).masked_fill_(failures != 0, math.nan)


def normal_loss(log_dets: Tensor, weights: Tensor, d: int) -> Tensor:
    """For maxima, at which the mean squared distance is d."""
    return (weights * (log_dets + d * (1 + math.log(2 * math.pi)))).sum(-1) / 2


class RotationProblem:
    """`covariances` are (k, d, d), or (data sets, k, d, d) with the `owners` of each problem.

    `is_shared` marks each problem's shared axes. None shares all, with the eigenvalues tied as in
    `structure`. `weights` may be a batch too.
    """

    def __init__(
        self,
        covariances: Tensor,
        weights: Tensor,
        is_shared: Tensor | None = None,
        owners: Tensor | None = None,
        structure: Structure = CPC,
    ) -> None:
        self._covariances, self._weights, self._structure = covariances, weights, structure
        self._is_shared, self._owners = is_shared, owners

    @classmethod
    def of(
        cls, structure: Structure, covariances: Tensor, weights: Tensor, count: int
    ) -> "RotationProblem":
        """For `count` problems that share their leading axes, as the structure does."""
        d = covariances.shape[-1]
        if structure.n_common(d) == d:
            return cls(covariances, weights, structure=structure)
        is_shared = torch.arange(d, device=weights.device) < structure.n_common(d)
        return cls(covariances, weights, is_shared.expand(count, d))

    def solve(self, axes: Tensor, budget: Budget) -> Solution:
        return minimise(self, Axes(axes), budget)

    def evaluate(self, state: Axes, members: Tensor) -> Point:
        (axes,), covariances = state, self._covariances
        if covariances.ndim == 4:
            covariances = covariances[members if self._owners is None else self._owners[members]]
        weights = self._weights if self._weights.ndim == 1 else self._weights[members]
        # With the groups side by side, each product is one call and copies nothing.
        count, d = axes.shape[:2]
        halves = (axes.mT @ covariances.flatten(-3, -2).mT).reshape(count, d, -1, d)
        if self._is_shared is None:
            variances = (halves * axes.mT.unsqueeze(2)).sum(-1).mT
            variances = self._structure.best_eigenvalues(variances, weights)
            precisions, log_dets = variances.reciprocal(), variances.log().sum(-1)
            pulls = (halves * (weights.unsqueeze(-1) * precisions).mT.unsqueeze(-1)).sum(2)
            turns = (pulls @ axes).mT
            spread = rotation_preconditioner(variances, precisions, weights)
        else:
            beside, is_shared = halves.flatten(1, 2) @ axes, self._is_shared[members]
            along = beside.view(count, d, -1, d).transpose(1, 2)
            factors = torch.linalg.cholesky_ex(decoupled(along, is_shared)).L
            identity = small_identity(d, axes.dtype, axes.device)
            roots = torch.linalg.solve_triangular(factors, identity, upper=False)
            log_dets, inverses = 2 * factors.diagonal(0, -2, -1).log().sum(-1), roots.mT @ roots
            diagonals = along.diagonal(0, -2, -1), inverses.diagonal(0, -2, -1)
            spread = rotation_preconditioner(*diagonals, weights)
            spread *= of_pairs(is_shared.unsqueeze(-1) | is_shared.unsqueeze(-2))
            weighted = inverses.mul_(weights[..., None, None]).flatten(1, 2)
            turns = beside.view(count, d, -1) @ weighted
        return Point(normal_loss(log_dets, weights, d), of_pairs(turns - turns.mT), spread)

    def retract(self, state: Axes, step: Tensor, rotate: Rotate) -> tuple[Axes, Tensor]:
        return Axes(rotate(state.axes, step)), step


def proportional_matrices(
    structure: Structure, covariances: Tensor, weights: Tensor, most: int = 500
) -> tuple[Tensor, Tensor]:
    """The equal or proportional maximum, as one matrix and each group's multiple of it."""
    shares = (weights / weights.sum(-1, keepdim=True))[..., None, None]
    ratios = torch.ones_like(covariances[..., :1, :1])
    shared = (shares * covariances).sum(-3, keepdim=True)
    # Alternate between the two factors; the problem is geodesically convex.
    for _ in range(most if structure.volume == "V" else 0):
        traces = (torch.linalg.inv_ex(shared).inverse * covariances).sum((-2, -1), keepdim=True)
        ratios, previous = traces / covariances.shape[-1], ratios
        shared = (shares / ratios * covariances).sum(-3, keepdim=True)
        if not ((ratios / previous - 1).abs() > 1e-6).any():
            break
    return shared.squeeze(-3), ratios[..., 0, 0]


def normal_maxima(
    structure: Structure, covariances: Tensor, weights: Tensor, axes: Tensor, budget: Budget
) -> Solution:
    """For each data set. Its state is `axes`, after any search for shared ones that needed them."""
    d = covariances.shape[-1]
    if not structure.has_closed_form:
        return RotationProblem.of(structure, covariances, weights, len(axes)).solve(axes, budget)
    if structure.is_proportional:
        shared, ratios = proportional_matrices(structure, covariances, weights)
        log_dets = log_determinants(shared).unsqueeze(-1) + d * ratios.log()
    elif structure.code == "VVV":
        log_dets = log_determinants(covariances)
    else:
        log_dets = normal_spectra(structure, covariances, weights, axes)[1].sum(-1)
    return Solution.at(Axes(axes), normal_loss(log_dets, weights, d))


def normal_spectra(
    structure: Structure, covariances: Tensor, weights: Tensor, axes: Tensor
) -> tuple[Tensor, Tensor]:
    """Components and log-eigenvalues at the maxima, given the `axes` of `normal_maxima`."""
    if structure.is_proportional:
        axes = eigenvectors(proportional_matrices(structure, covariances, weights)[0])
    return spectra_along(axes, structure, covariances, weights)
