"""`rank=`: find the subspace that holds all the groups' variation."""

from dataclasses import replace
from numbers import Integral
from typing import Literal

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments, Subspace, outer
from torch_plr._stats.data.singularity import check_range
from torch_plr._stats.warning import warn

Rank = int | Literal["auto"] | None

# A combination of standardised variables with less variance is a constraint, met up to rounding.
_NULL_VARIANCE = 1e-8
_SHARE_WORTH_A_WARNING = 0.01


def restricted(moments: Moments, rank: Rank, input_eps: Tensor | float) -> Moments:
    """Express the moments in a subspace of that `rank`, unless it is the whole space.

    A number asks for so many leading components of the pooled covariance, and "auto" for all that
    varies by more than rounding. `input_eps` is the columns' relative precision.
    """
    d = moments.d
    is_count = isinstance(rank, Integral) and not isinstance(rank, bool) and 1 <= int(rank) <= d
    if not (rank is None or rank == "auto" or is_count):
        raise ValueError(f'Expected rank to be "auto" or a number from 1 to {d}. Got {rank!r}.')
    if rank is None or rank == d:
        return moments
    check_range(moments)
    if rank == "auto":
        basis = _varying_basis(moments, input_eps)
    else:
        basis = _leading_basis(moments, rank)
    return moments if basis is None else _projected(moments, basis)


def eps_along(basis: Tensor, moments: Moments, input_eps: Tensor) -> Tensor:
    """Find the relative precision, (rank,), of the coordinates in `basis`, (d, rank).

    Each column's `input_eps`, (d,), counts by that column's share of the coordinate's magnitude.
    """
    mean_squares = moments.pool(moments.centres().square() + moments.variances())
    parts = basis.square() * mean_squares.unsqueeze(-1)
    return (input_eps.square() @ (parts / parts.sum(0).clamp_min(1e-300))).sqrt()


def _varying_basis(moments: Moments, input_eps: Tensor | float) -> Tensor | None:
    """Find an orthonormal basis, (d, rank), of what is orthogonal to every constraint on the data.

    The constraints are the null vectors of the pooled correlation matrix, so that units play no
    part. Return None if there are none.
    """
    pooled = moments.pool(moments.covariances)
    variances = pooled.diagonal()
    rounding = input_eps**2 * (moments.pool(moments.centres().square()) + variances)
    scales = torch.where(variances > rounding, variances.rsqrt(), 0)  # Zero for a constant column.
    eigenvalues, eigenvectors = torch.linalg.eigh(pooled * outer(scales))
    rounding_along = eigenvectors.square().mT @ (rounding * scales.square())
    null_vectors = eigenvectors[:, eigenvalues <= _NULL_VARIANCE + rounding_along]
    n_constraints = null_vectors.shape[1]
    if n_constraints == 0:
        return None
    if n_constraints == moments.d:
        raise ValueError("Every column is constant in every group. Pass data that vary.")
    # Back in the columns' own units. A constant column is a constraint at any scale.
    constraints = null_vectors * torch.where(scales > 0, scales, scales.max()).unsqueeze(-1)
    return torch.linalg.qr(constraints, mode="complete").Q[:, n_constraints:]


def _leading_basis(moments: Moments, rank: int) -> Tensor:
    """Find the leading components, (d, rank), of the pooled covariance."""
    eigenvalues, eigenvectors = torch.linalg.eigh(moments.pool(moments.covariances))
    lost = float(eigenvalues[: moments.d - rank].sum() / eigenvalues.sum())
    if lost > _SHARE_WORTH_A_WARNING:
        warn(
            f"rank={rank} leaves out {lost:.0%} of the variance, so the results are about the "
            'leading pooled components only. rank="auto" drops only what is singular.'
        )
    return eigenvectors.flip(-1)[:, :rank]


def _projected(moments: Moments, basis: Tensor) -> Moments:
    """Take each mean m to B'm and each covariance S to B'SB, for the `basis` B."""
    means = moments.centres() @ basis
    covariances = moments.covariances_along(basis)
    return replace(
        moments,
        means=None if moments.means is None else means,
        covariances=(covariances + covariances.mT) / 2,
        subspace=Subspace(basis.contiguous(), moments.centres() - means @ basis.mT),
    )
