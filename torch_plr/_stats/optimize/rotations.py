"""Normal maxima from covariance matrices, for a batch of starts or of data sets.

Everything but the shared axes Q is profiled out. For a group with weight n and covariance S, let F
= Q'SQ, and let B be the matrix that the structure fits to F. Then, with sums over the groups,

    loss = sum of n (log det B + d + d log(2 pi)) / 2,    M = sum of n F B^-1,

and the gradient in the angle between axes i and j is M_ij - M_ji. `RotationProblem` searches for Q,
and `normal_maxima` skips that search where the structure needs none.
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
    """The state of a `RotationProblem`: orthogonal matrices Q, (batch, d, d)."""

    axes: Tensor


def rotation_preconditioner(variances: Tensor, precisions: Tensor, weights: Tensor) -> Tensor:
    """Invert the information on the angle of each pair of axes, giving (..., d (d - 1) / 2).

    That is the sum of n (a - b)^2 / (a b) over the groups, for the pair's eigenvalues a and b.
    `variances` and `precisions` (..., k, d) are the diagonals of each group's matrix and of its
    inverse, along the axes, and `weights` (..., k) are the n.
    """
    ratios = (variances * weights.unsqueeze(-1)).mT @ precisions
    information = of_pairs(ratios + ratios.mT) - 2 * weights.sum(-1, keepdim=True)
    return information.clamp_min_(_LEAST_INFORMATION).reciprocal_()


def decoupled(matrices: Tensor, is_shared: Tensor) -> Tensor:
    """Zero the entries of `matrices` (..., k, d, d) that couple a shared axis to any other.

    `is_shared` (..., d) marks the shared axes.
    """
    is_own = ~is_shared
    is_kept = is_own.unsqueeze(-1) & is_own.unsqueeze(-2)
    is_kept.diagonal(0, -2, -1).fill_(True)
    return matrices * is_kept.unsqueeze(-3).to(matrices.dtype)


def log_determinants(matrices: Tensor) -> Tensor:
    """Return log det of each matrix, or NaN where one is not positive definite."""
    factors, failures = torch.linalg.cholesky_ex(matrices)
    return (2 * factors.diagonal(0, -2, -1).log().sum(-1)).masked_fill_(failures != 0, math.nan)


def normal_loss(log_dets: Tensor, weights: Tensor, d: int) -> Tensor:
    """Return the normal negative log-likelihood at a maximum, from `log_dets` (..., k).

    At a maximum the mean squared distance is d, so nothing else is needed.
    """
    return (weights * (log_dets + d * (1 + math.log(2 * math.pi)))).sum(-1) / 2


class RotationProblem:
    """Finds the shared axes that maximise the normal likelihood of covariance matrices.

    `covariances` are (k, d, d) for the whole batch, or (data sets, k, d, d). Member i then has data
    set `owners[i]`, or by default data set i. `weights` are (k,) or (batch, k).

    `is_shared` (batch, d) marks each member's shared axes. None shares all, with the eigenvalues
    tied as in `structure`.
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
        """Build the problem for `count` members that share the axes which `structure` does."""
        d = covariances.shape[-1]
        if structure.n_common(d) == d:
            return cls(covariances, weights, structure=structure)
        is_shared = torch.arange(d, device=weights.device) < structure.n_common(d)
        return cls(covariances, weights, is_shared.expand(count, d))

    def solve(self, axes: Tensor, budget: Budget) -> Solution:
        return minimise(self, Axes(axes), budget)

    def evaluate(self, state: Axes, members: Tensor) -> Point:
        covariances, weights = self._data_of(members)
        axes = state.axes
        batch, d = axes.shape[:2]
        # Q'S for each group, as (batch, d, k, d). With the groups side by side, each product is one
        # call and copies nothing.
        halves = (axes.mT @ covariances.flatten(-3, -2).mT).reshape(batch, d, -1, d)
        if self._is_shared is None:
            return _with_all_shared(axes, halves, weights, self._structure)
        return _with_some_shared(axes, halves, weights, self._is_shared[members])

    def retract(self, state: Axes, step: Tensor, rotate: Rotate) -> tuple[Axes, Tensor]:
        return Axes(rotate(state.axes, step)), step

    def _data_of(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """Select these members' covariances and weights, unless the whole batch has the same."""
        covariances, weights = self._covariances, self._weights
        if covariances.ndim == 4:
            data_sets = members if self._owners is None else self._owners[members]
            covariances = covariances[data_sets]
        if weights.ndim > 1:
            weights = weights[members]
        return covariances, weights


def _with_all_shared(axes: Tensor, halves: Tensor, weights: Tensor, structure: Structure) -> Point:
    """Evaluate where B is diagonal: the structure's best eigenvalues for the variances diag F.

        loss = sum of n (sum of log B_ii + constant) / 2,    M = sum of n F B^-1

    F itself is never formed, since M' = (sum of n B^-1 Q'S) Q.
    """
    variances = (halves * axes.mT.unsqueeze(2)).sum(-1).mT
    eigenvalues = structure.best_eigenvalues(variances, weights)
    loss = normal_loss(eigenvalues.log().sum(-1), weights, axes.shape[-1])

    precisions = eigenvalues.reciprocal()
    weighted_halves = (halves * (weights.unsqueeze(-1) * precisions).mT.unsqueeze(-1)).sum(2)
    m = (weighted_halves @ axes).mT
    preconditioner = rotation_preconditioner(eigenvalues, precisions, weights)
    return Point(loss, of_pairs(m - m.mT), preconditioner)


def _with_some_shared(axes: Tensor, halves: Tensor, weights: Tensor, is_shared: Tensor) -> Point:
    """Evaluate partial CPC, where B is F without the entries that couple a shared axis to another.

        loss = sum of n (log det B + constant) / 2,    M = sum of n F B^-1

    An angle between two axes that are not shared leaves the loss as it is, and is frozen.
    """
    batch, d = axes.shape[:2]
    side_by_side = halves.flatten(1, 2) @ axes
    f = side_by_side.view(batch, d, -1, d).transpose(1, 2)  # (batch, k, d, d)
    factors = torch.linalg.cholesky_ex(decoupled(f, is_shared)).L
    loss = normal_loss(2 * factors.diagonal(0, -2, -1).log().sum(-1), weights, d)

    identity = small_identity(d, axes.dtype, axes.device)
    inverse_factors = torch.linalg.solve_triangular(factors, identity, upper=False)
    b_inverse = inverse_factors.mT @ inverse_factors
    variances, precisions = f.diagonal(0, -2, -1), b_inverse.diagonal(0, -2, -1)
    preconditioner = rotation_preconditioner(variances, precisions, weights)
    preconditioner *= of_pairs(is_shared.unsqueeze(-1) | is_shared.unsqueeze(-2))

    stacked = b_inverse.mul_(weights[..., None, None]).flatten(1, 2)
    m = side_by_side.view(batch, d, -1) @ stacked
    return Point(loss, of_pairs(m - m.mT), preconditioner)


def proportional_matrices(
    structure: Structure, covariances: Tensor, weights: Tensor, most: int = 500
) -> tuple[Tensor, Tensor]:
    """Return the equal or proportional maximum: one matrix V (..., d, d), and ratios r (..., k).

    A group's matrix is r V. The problem is geodesically convex, and up to `most` rounds alternate

        r = trace(V^-1 S) / d,    V = the weighted mean of S / r.
    """
    shares = (weights / weights.sum(-1, keepdim=True))[..., None, None]
    ratios = torch.ones_like(covariances[..., :1, :1])
    shared = (shares * covariances).sum(-3, keepdim=True)
    if structure.volume == "V":
        for _ in range(most):
            traces = (torch.linalg.inv_ex(shared).inverse * covariances).sum((-2, -1), keepdim=True)
            ratios, previous = traces / covariances.shape[-1], ratios
            shared = (shares / ratios * covariances).sum(-3, keepdim=True)
            if not ((ratios / previous - 1).abs() > 1e-6).any():
                break
    return shared.squeeze(-3), ratios[..., 0, 0]


def normal_maxima(
    structure: Structure, covariances: Tensor, weights: Tensor, axes: Tensor, budget: Budget
) -> Solution:
    """Maximise the normal likelihood of each data set in `covariances` (batch, k, d, d).

    The solution's state holds the shared axes that a search finds from `axes` (batch, d, d). If the
    structure needs no search, it holds `axes` as they came.
    """
    d = covariances.shape[-1]
    if not structure.has_closed_form:
        return RotationProblem.of(structure, covariances, weights, len(axes)).solve(axes, budget)
    if structure.is_proportional:
        shared, ratios = proportional_matrices(structure, covariances, weights)
        log_dets = log_determinants(shared).unsqueeze(-1) + d * ratios.log()
    elif structure.code == "VVV":
        log_dets = log_determinants(covariances)
    else:
        _, log_eigenvalues = normal_spectra(structure, covariances, weights, axes)
        log_dets = log_eigenvalues.sum(-1)
    return Solution.at(Axes(axes), normal_loss(log_dets, weights, d))


def normal_spectra(
    structure: Structure, covariances: Tensor, weights: Tensor, axes: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the components and log-eigenvalues at the maxima, from the axes of `normal_maxima`."""
    if structure.is_proportional:
        shared, _ = proportional_matrices(structure, covariances, weights)
        axes = eigenvectors(shared)
    return spectra_along(axes, structure, covariances, weights)
