"""Normal maxima for a batch of starts or data sets, with all but the shared axes profiled out.

With F = Q'SQ, the loss is half the weighted sum of log det F over groups, once the entries that
couple a shared axis to any other have been set to zero.
"""

import math

import torch
from torch import Tensor

from torch_plr._map.constants import constant
from torch_plr._map.triangular import small_identity
from torch_plr._stats.models.estimate import eigenvectors, spectra_along
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.batched import Budget, Ends, Slopes, State, descend

# Tied eigenvalues carry no information on the rotation between them.
LEAST_INFORMATION = 1.0


@constant
def pairs_of(d: int, device: torch.device) -> Tensor:
    """The flat positions of the entries below the diagonal."""
    rows, columns = torch.tril_indices(d, d, -1, device=device)
    return rows * d + columns


def of_pairs(matrices: Tensor) -> Tensor:
    return matrices.flatten(-2).index_select(-1, pairs_of(matrices.shape[-1], matrices.device))


def turned(axes: Tensor, angles: Tensor) -> Tensor:
    """By Cayley's map, which is exact enough to rebase on at every step."""
    d = axes.shape[-1]
    half = axes.new_zeros(len(axes), d * d).index_copy_(1, pairs_of(d, axes.device), angles / 2)
    half = half.view(-1, d, d)
    left = (half.mT - half).add_(small_identity(d, axes.dtype, axes.device))
    return torch.linalg.solve_ex(left, axes, left=False).result.mul_(2).sub_(axes)


def rotation_variances(variances: Tensor, precisions: Tensor, weights: Tensor) -> Tensor:
    """From the diagonals of each group's matrix and of its inverse, along the axes."""
    ratios = (variances * weights.unsqueeze(-1)).mT @ precisions
    information = of_pairs(ratios + ratios.mT) - 2 * weights.sum(-1, keepdim=True)
    return information.clamp_min_(LEAST_INFORMATION).reciprocal_()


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


class Rotations:
    """`covariances` are (k, d, d), or (data sets, k, d, d) with the `owners` of each problem.

    `is_shared` marks each problem's shared axes; None shares all. `weights` may be a batch too.
    """

    def __init__(
        self,
        covariances: Tensor,
        weights: Tensor,
        is_shared: Tensor | None = None,
        owners: Tensor | None = None,
    ) -> None:
        self._covariances, self._weights = covariances, weights
        self._is_shared, self._owners = is_shared, owners

    def solve(self, axes: Tensor, budget: Budget) -> Ends:
        return descend(self, (axes,), budget)

    def slopes(self, state: State, members: Tensor) -> Slopes:
        (axes,), covariances = state, self._covariances
        if covariances.ndim == 4:
            covariances = covariances[members if self._owners is None else self._owners[members]]
        weights = self._weights if self._weights.ndim == 1 else self._weights[members]
        # With the groups side by side, each product is one call and copies nothing.
        count, d = axes.shape[:2]
        beside = (axes.mT @ covariances.flatten(-3, -2).mT).reshape(count, -1, d) @ axes
        along = beside.view(count, d, -1, d).transpose(1, 2)
        variances = along.diagonal(0, -2, -1)
        if self._is_shared is None:
            precisions, log_dets = variances.reciprocal(), variances.log().sum(-1)
            turns = (along * (weights.unsqueeze(-1) * precisions).unsqueeze(-2)).sum(1)
            spread = rotation_variances(variances, precisions, weights)
        else:
            is_shared = self._is_shared[members]
            factors = torch.linalg.cholesky_ex(decoupled(along, is_shared)).L
            identity = small_identity(d, axes.dtype, axes.device)
            roots = torch.linalg.solve_triangular(factors, identity, upper=False)
            log_dets, inverses = 2 * factors.diagonal(0, -2, -1).log().sum(-1), roots.mT @ roots
            spread = rotation_variances(variances, inverses.diagonal(0, -2, -1), weights)
            spread *= of_pairs(is_shared.unsqueeze(-1) | is_shared.unsqueeze(-2))
            turns = beside.view(count, d, -1) @ inverses.mul_(weights[..., None, None]).flatten(
                1, 2
            )
        return Slopes(normal_loss(log_dets, weights, d), of_pairs(turns - turns.mT), spread)

    def move(self, state: State, step: Tensor, members: Tensor) -> tuple[State, Tensor]:
        return (turned(state[0], step),), step


def tied_matrices(
    structure: Structure, covariances: Tensor, weights: Tensor, most: int = 500
) -> tuple[Tensor, Tensor]:
    """The equal or proportional maximum, as one matrix and each group's multiple of it."""
    shares = (weights / weights.sum(-1, keepdim=True))[..., None, None]
    ratios = torch.ones_like(covariances[..., :1, :1])
    shared = (shares * covariances).sum(-3, keepdim=True)
    # Alternate between the two factors; the problem is geodesically convex.
    for _ in range(0 if structure.ties_scale else most):
        traces = (torch.linalg.inv_ex(shared).inverse * covariances).sum((-2, -1), keepdim=True)
        ratios, previous = traces / covariances.shape[-1], ratios
        shared = (shares / ratios * covariances).sum(-3, keepdim=True)
        if not ((ratios / previous - 1).abs() > 1e-6).any():
            break
    return shared.squeeze(-3), ratios[..., 0, 0]


def normal_losses(
    structure: Structure, covariances: Tensor, weights: Tensor, axes: Tensor, budget: Budget
) -> tuple[Tensor, Tensor]:
    """The least loss of each data set, and its axes if they had to be sought from `axes`."""
    d = covariances.shape[-1]
    n_common = structure.n_common(d)
    if structure.ties_shape:
        shared, ratios = tied_matrices(structure, covariances, weights)
        log_dets = log_determinants(shared).unsqueeze(-1) + d * ratios.log()
        return normal_loss(log_dets, weights, d), axes
    if n_common == 0:
        return normal_loss(log_determinants(covariances), weights, d), axes
    is_shared = (torch.arange(d, device=axes.device) < n_common).expand(len(axes), d)
    ends = Rotations(covariances, weights, is_shared if n_common < d else None).solve(axes, budget)
    return ends.loss, ends.state[0]


def normal_spectra(
    structure: Structure,
    covariances: Tensor,
    weights: Tensor,
    axes: Tensor,
    budget: Budget | None = None,
) -> tuple[Tensor, Tensor]:
    """Components and log-eigenvalues at the maxima. Without a `budget`, shared `axes` are final."""
    if structure.ties_shape:
        axes = eigenvectors(tied_matrices(structure, covariances, weights)[0])
    elif budget is not None:
        _, axes = normal_losses(structure, covariances, weights, axes, budget)
    return spectra_along(axes, structure, covariances, weights)
