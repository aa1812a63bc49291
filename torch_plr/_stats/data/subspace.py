"""`rank=`: find the subspace that holds all the groups' variation."""

from dataclasses import replace
from numbers import Integral
from typing import Literal

import torch

from torch_plr._stats.data.moments import Moments, Subspace, outer
from torch_plr._stats.data.singularity import check_range
from torch_plr._stats.warning import warn

Rank = int | Literal["auto"] | None

# A combination of standardised variables with less variance is a constraint, met up to rounding.
_NULL_VARIANCE = 1e-8
_SHARE_WORTH_A_WARNING = 0.01


def restricted(moments: Moments, rank: Rank, input_eps: float) -> Moments:
    """The moments in a subspace of that rank, or as they are if it is the whole space."""
    d = moments.d
    is_count = isinstance(rank, Integral) and not isinstance(rank, bool) and 1 <= int(rank) <= d
    if not (rank is None or rank == "auto" or is_count):
        raise ValueError(f'Expected rank to be "auto" or a number from 1 to {d}. Got {rank!r}.')
    if rank is None or rank == d:
        return moments
    check_range(moments)
    pooled = moments.pool(moments.covariances)
    if rank == "auto":
        variances = pooled.diagonal()
        rounding = input_eps**2 * (moments.pool(moments.centres().square()) + variances)
        scales = torch.where(variances > rounding, variances.rsqrt(), 0)
        values, vectors = torch.linalg.eigh(pooled * outer(scales))
        noise = vectors.square().mT @ (rounding * scales.square())
        null = vectors[:, values <= _NULL_VARIANCE + noise]
        if null.shape[1] == 0:
            return moments
        if null.shape[1] == d:
            raise ValueError("Every column is constant in every group. Pass data that vary.")
        constraints = null * torch.where(scales > 0, scales, scales.max()).unsqueeze(-1)
        basis = torch.linalg.qr(constraints, mode="complete").Q[:, null.shape[1] :]
    else:
        values, vectors = torch.linalg.eigh(pooled)
        basis = vectors.flip(-1)[:, :rank]
        if (lost := float(values[: d - rank].sum() / values.sum())) > _SHARE_WORTH_A_WARNING:
            warn(
                f"rank={rank} leaves out {lost:.0%} of the variance, so the results are about the "
                'leading pooled components only. rank="auto" drops only what is singular.'
            )
    means = moments.centres() @ basis
    covariances = moments.covariances_along(basis)
    return replace(
        moments,
        means=None if moments.means is None else means,
        covariances=(covariances + covariances.mT) / 2,
        subspace=Subspace(basis.contiguous(), moments.centres() - means @ basis.mT),
    )
