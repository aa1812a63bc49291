"""`rank=`: find the subspace in which the groups vary, or vary most."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Literal

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments, Subspace, outer
from torch_plr._stats.data.singularity import check_range
from torch_plr._stats.tolerances import RELATIVE_ROUNDING
from torch_plr._stats.warning import warn

Rank = int | Literal["auto"] | None

# A combination of standardised variables with less variance is a constraint, met up to rounding.
_NULL_VARIANCE = 1e-8
_SHARE_WORTH_A_WARNING = 0.01
# The subspace's own error adds to a loading's variance about the discarded variance over the
# smallest that is kept. Up to this ratio, it is as good as known.
_NEGLIGIBLE = 1e-3


def restricted(
    moments: Moments, rank: Rank, input_eps: Tensor | float, roots: Sequence[Tensor] | None = None
) -> Moments:
    """Express the moments in a subspace of that `rank`, unless it is the whole space.

    A number asks for so many leading components of the pooled covariance, and "auto" for all that
    varies by more than rounding. `input_eps` is the columns' relative precision.

    With fewer rows than columns, the moments hold only variances. Each group's covariance is then
    Z Z' for its entry Z of the `roots`, (d, rows), and no d x d matrix is formed.
    """
    d = moments.d
    is_count = isinstance(rank, Integral) and not isinstance(rank, bool) and 1 <= int(rank) <= d
    if not (rank is None or rank == "auto" or is_count):
        raise ValueError(f'Expected rank to be "auto" or a number from 1 to {d}. Got {rank!r}.')
    if rank is None or rank == d:
        return moments
    check_range(moments)
    if rank == "auto":
        basis = _varying_basis(moments, input_eps, roots)
        if basis is None:
            return moments
    else:
        basis = _pooled_spectrum(moments, roots)[1].flip(-1)[:, :rank]

    # Each mean m becomes B'm, and each covariance S becomes B'SB.
    means = moments.centres() @ basis
    if roots is None:
        covariances = moments.covariances_along(basis)
    else:
        covariances = torch.stack([(basis.mT @ root) @ (root.mT @ basis) for root in roots])
    totals = moments.variances().sum(-1)
    discarded = totals - covariances.diagonal(0, -2, -1).sum(-1)
    discarded *= (discarded > RELATIVE_ROUNDING * totals) & (rank != "auto")
    if (lost := float(moments.pool(discarded) / moments.pool(totals))) > _SHARE_WORTH_A_WARNING:
        warn(
            f"rank={rank} leaves out {lost:.0%} of the variance, so the results are about the "
            "leading pooled components only."
            + (' rank="auto" drops only what is singular.' if roots is None else "")
        )
    return replace(
        moments,
        means=None if moments.means is None else means,
        covariances=(covariances + covariances.mT) / 2,
        subspace=Subspace(basis.contiguous(), moments.centres() - means @ basis.mT, discarded),
    )


def subspace_caveats(moments: Moments) -> list[str]:
    """Write the caveat for errors, resamples and tests, if the subspace is itself an estimate."""
    if moments.subspace is None or moments.subspace.discarded is None:
        return []
    smallest = moments.pool(moments.variances()).min()
    if moments.pool(moments.subspace.discarded) <= _NEGLIGIBLE * smallest:
        return []
    return [
        f"Errors, resamples and tests take the subspace of rank {moments.d} as known, though it "
        "was estimated and leaves out variance. They describe the scores in it: for the original "
        "variables, intervals are too narrow."
    ]


def eps_along(basis: Tensor, moments: Moments, input_eps: Tensor) -> Tensor:
    """Find the relative precision, (rank,), of the coordinates in `basis`, (d, rank).

    Each column's `input_eps`, (d,), counts by that column's share of the coordinate's magnitude.
    """
    mean_squares = moments.pool(moments.centres().square() + moments.variances())
    parts = basis.square() * mean_squares.unsqueeze(-1)
    return (input_eps.square() @ (parts / parts.sum(0).clamp_min(1e-300))).sqrt()


def _varying_basis(
    moments: Moments, input_eps: Tensor | float, roots: Sequence[Tensor] | None
) -> Tensor | None:
    """Find an orthonormal basis, (d, rank), of what is orthogonal to every constraint on the data.

    The constraints are the null vectors of the pooled correlation matrix, so that units play no
    part. Return None if there are none.
    """
    variances = moments.pool(moments.variances())
    rounding = input_eps**2 * (moments.pool(moments.centres().square()) + variances)
    scales = torch.where(variances > rounding, variances.rsqrt(), 0)  # Zero for a constant column.
    eigenvalues, eigenvectors = _pooled_spectrum(moments, roots, scales)
    rounding_along = eigenvectors.square().mT @ (rounding * scales.square())
    varies = eigenvalues > _NULL_VARIANCE + rounding_along
    if not varies.any():
        raise ValueError("Every column is constant in every group. Pass data that vary.")
    n_constraints = moments.d - int(varies.sum())
    if n_constraints == 0:
        return None
    # Go back to the columns' own units. A constant column is a constraint at any scale.
    scales = torch.where(scales > 0, scales, scales.max()).unsqueeze(-1)
    if roots is not None:  # The constraints are far more than what varies.
        return torch.linalg.qr(eigenvectors[:, varies] / scales).Q
    return torch.linalg.qr(eigenvectors[:, ~varies] * scales, mode="complete").Q[:, n_constraints:]


def _pooled_spectrum(
    moments: Moments, roots: Sequence[Tensor] | None, scales: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the rising eigenvalues, (m,), and the eigenvectors, (d, m), of the pooled covariance.

    Its columns are first multiplied by any `scales`, (d,). With `roots`, m is the number of rows.
    """
    if roots is None:
        pooled = moments.pool(moments.covariances)
        return torch.linalg.eigh(pooled if scales is None else pooled * outer(scales))
    shares = (moments.weights / moments.weights.sum()).sqrt()
    pooled = torch.cat([share * root for share, root in zip(shares, roots, strict=True)], 1)
    if scales is not None:
        pooled *= scales.unsqueeze(-1)
    vectors, singular_values, _ = torch.linalg.svd(pooled, full_matrices=False)
    return singular_values.square().flip(0), vectors.flip(1)
