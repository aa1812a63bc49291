"""EM's M-step for runs of all structures, by the formulas of Celeux and Govaert (1995).

A group's matrix is its volume times a shape of determinant 1. Where the maximum would take an
alternation, EM needs only some progress: so the shared axes, the shapes and the volumes each take
one step, given the others.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._map.constants import small_identity
from torch_plr._stats.data.diagonal import as_dense, diagonal_of, is_diagonal
from torch_plr._stats.data.moments import eigh
from torch_plr._stats.mixtures.runs import STRUCTURES, EMState, Grouping

# The codes whose components are the columns, shared, each group's own, and part of a whole matrix.
DIAGONAL, SHARED_AXES, _OWN_AXES = range(6), range(6, 8), range(8, 10)
_ONE_MATRIX, _OWN_MATRICES = range(10, 12), range(12, 14)
_OWN_VOLUME = tuple(each.volume == "V" for each in STRUCTURES)
_OWN_SHAPE = tuple(each.shape == "V" for each in STRUCTURES)
_ROUND = tuple(each.shape == "I" for each in STRUCTURES)


class Groups(NamedTuple):
    """The groups of all runs, as an E-step needs them. Each has a leading dimension (groups,).

    A group's matrix S has S^-1 = precisions = whiteners whiteners', and log det S = log_dets.
    """

    means: Tensor
    whiteners: Tensor
    precisions: Tensor
    log_dets: Tensor
    log_proportions: Tensor


def maximise(grouping: Grouping, state: EMState, n_rows: float) -> tuple[Groups, EMState]:
    """Return the groups that the statistics give, and the state with their volumes and axes."""
    counts, means, covariances, volumes, axes = state
    shapes, d = [], means.shape[-1]  # The whiteners of the shapes.
    for codes in (DIAGONAL, SHARED_AXES, _OWN_AXES, _ONE_MATRIX, _OWN_MATRICES):
        if grouping.present.isdisjoint(codes):
            continue
        part, runs, groups = grouping.part(codes)
        matrices, weights = covariances[groups], counts[groups] / volumes[groups]
        if codes is DIAGONAL:
            scales = _scales(part, diagonal_of(matrices), weights).unsqueeze(-2)
            shapes.append(scales if is_diagonal(matrices) else as_dense(scales))
        elif codes is SHARED_AXES:
            turned = turn(part, counts[groups], matrices, axes[runs])
            axes, own = axes.slice_scatter(turned, 0, runs.start, runs.stop), part.spread(turned)
            shapes.append(own * _unit((matrices @ own * own).sum(-2)).rsqrt().unsqueeze(-2))
        elif codes is _OWN_AXES:
            variances, own = eigh(matrices.nan_to_num(0, 0, 0))
            shapes.append(own * _scales(part, variances, weights).unsqueeze(-2))
        elif codes is _ONE_MATRIX:
            shapes.append(part.spread(_whiteners(part.total(matrices * weights[:, None, None]))))
        else:
            shapes.append(_whiteners(matrices))
    whiteners = torch.cat(shapes) if len(shapes) > 1 else shapes[0]
    precisions = whiteners.square() if is_diagonal(whiteners) else whiteners @ whiteners.mT

    volumes = (precisions * covariances).sum((1, 2)) / d
    if not all(_OWN_VOLUME[code] for code in grouping.present):
        pooled = grouping.spread(grouping.total(counts * volumes) / grouping.total(counts))
        volumes = volumes.where(grouping.trait(_OWN_VOLUME), pooled)
    inverses = volumes.reciprocal()[:, None, None]
    whiteners, precisions = whiteners.mul_(inverses.sqrt()), precisions.mul_(inverses)
    found = Groups(means, whiteners, precisions, d * volumes.log(), (counts / n_rows).log())
    return found, state._replace(volumes=volumes, axes=axes)


def turn(grouping: Grouping, counts: Tensor, covariances: Tensor, axes: Tensor) -> Tensor:
    """Turn the shared `axes`, (runs, d, d), by the Jacobi angles of all pairs at once.

    Let F = Q'SQ, and let a be a group's count over its eigenvalues. A turn of axes i and j by t
    changes the sum of a_i F_ii by A cos 2t + B sin 2t, where, with sums over the groups,

        A = sum of (a_i - a_j) (F_ii - F_jj) / 2,    B = sum of (a_i - a_j) F_ij.
    """
    own = grouping.spread(axes)
    f = own.mT @ covariances @ own
    variances = f.diagonal(0, -2, -1)
    is_own_volume = grouping.trait(_OWN_VOLUME).unsqueeze(-1)
    a = counts.unsqueeze(-1) / variances.where(is_own_volume, _unit(variances))
    gaps = a.unsqueeze(-1) - a.unsqueeze(-2)
    by_cosine = grouping.total(gaps * (variances.unsqueeze(-1) - variances.unsqueeze(-2))) / 2
    double_angles = torch.atan2(grouping.total(gaps * f), by_cosine.abs())
    upper = (double_angles / 4).tan().nan_to_num().triu(1)  # Cayley's map takes tan(t / 2).
    skew, identity = upper - upper.mT, small_identity(f.shape[-1], f.dtype, f.device)
    return axes @ torch.linalg.solve_ex(identity - skew, identity + skew).result


def _scales(grouping: Grouping, variances: Tensor, weights: Tensor) -> Tensor:
    """Return 1 / sqrt(shape), (groups, d), from the groups' `variances` along their components."""
    pooled = grouping.spread(grouping.total(variances * weights.unsqueeze(-1)))
    shapes = variances.where(grouping.trait(_OWN_SHAPE).unsqueeze(-1), pooled)
    return _unit(shapes.masked_fill_(grouping.trait(_ROUND).unsqueeze(-1), 1)).rsqrt()


def _unit(values: Tensor) -> Tensor:
    """Scale `values`, (..., d), to a product of 1."""
    return values / values.log().mean(-1, keepdim=True).exp()


def _whiteners(matrices: Tensor) -> Tensor:
    """Return the whiteners of the matrices scaled to determinant 1, or NaN for a singular one."""
    roots, failures = torch.linalg.cholesky_ex(matrices)
    sizes = roots.diagonal(0, -2, -1).log().mean(-1).exp().masked_fill_(failures != 0, math.nan)
    identity = small_identity(roots.shape[-1], roots.dtype, roots.device)
    return torch.linalg.solve_triangular(roots, identity, upper=False).mT * sizes[:, None, None]
