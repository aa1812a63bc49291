"""The one likelihood: any family, known or unknown groups, weights, gaps and shrinkage.

Everything may have a leading batch dimension. With z = W'(x - mean), y = z'z and the radial density
g, a row has the weight u = -2 (log g)'(y) in each group. That is multiplied by the row's own weight
and, in a mixture, by the group's responsibility for it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import (
    diagonal_of,
    is_diagonal,
    products,
    times,
    transposed_times,
)
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.rows import Piece, Rows, weighted_sum
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Derivatives, Family, normal_log_density
from torch_plr._stats.models.whitening import AffineMaps, whiten

# From means, whiteners, shapes, what to add to each group's log-density, and the shrinkage. For
# each group it gives one line, which adds up over rows: the log-likelihood, the rows' weight, and
# the sums of u, u z, u z z' and the derivatives in the shape parameters.
Sums = Callable[[Tensor, Tensor, Tensor, Tensor, float], Tensor]

# Smaller probabilities count for nothing, and would become slow, denormal numbers.
_LEAST_LOG_PROBABILITY = -200.0


class Terms(NamedTuple):
    """A negative log-likelihood, and for each group what its gradient and EM are made of.

    `totals`, `pull` and `scatter` are the sums of u, u z and u z z'. `scatter` includes the spread
    of the gaps and the shrinkage, and is diagonal if the whiteners are.
    """

    loss: Tensor
    counts: Tensor
    totals: Tensor
    pull: Tensor
    scatter: Tensor
    by_shape: Tensor


class Likelihood(NamedTuple):
    """`shrinkage` hands that share of each row's weight to normal pseudo-data.

    Those have the variances `targets`, which broadcast to (k, d). For normal groups this is the
    same as shrinking their matrices.
    """

    sums: Sums
    shrinkage: float = 0.0
    targets: Tensor | None = None

    def __call__(
        self,
        means: Tensor,
        whiteners: Tensor,
        log_dets: Tensor,
        shape_parameters: Tensor,
        log_proportions: Tensor,
    ) -> Terms:
        d, share, offsets = means.shape[-1], self.shrinkage, log_dets * -0.5
        if log_proportions.shape[-1]:
            offsets = offsets + log_proportions.squeeze(-1)
        if share and self.targets is not None:
            pseudo = congruence(whiteners, self.targets.expand_as(means).unsqueeze(-2))
            offsets = offsets + share * normal_log_density(diagonal_of(pseudo).sum(-1), d)
        sums = self.sums(means, whiteners, shape_parameters, offsets, share)
        counts, rest = sums[..., 1], (1 - share) * sums[..., 2:] if share else sums[..., 2:]
        totals, pull, scatter, by_shape = rest.split(
            [1, d, whiteners.shape[-2] * d, shape_parameters.shape[-1]], -1
        )
        scatter = scatter.unflatten(-1, (-1, d))
        if share:
            scatter = scatter + share * counts[..., None, None] * pseudo
        return Terms(-sums[..., 0].sum(-1), counts, totals.squeeze(-1), pull, scatter, -by_shape)

    def at(self, estimate: Estimate) -> Terms:
        log_dets = estimate.log_eigenvalues.sum(-1)
        return self(estimate.means, estimate.whiteners(), log_dets, *estimate[3:])


def congruence(whiteners: Tensor, matrices: Tensor) -> Tensor:
    """W' M W. It is diagonal if W is."""
    if is_diagonal(whiteners):
        return whiteners.square() * diagonal_of(matrices).unsqueeze(-2)
    if is_diagonal(matrices):
        return whiteners.mT @ (matrices.mT * whiteners)
    return whiteners.mT @ (matrices @ whiteners)


def weighted_moments(terms: Terms, means: Tensor, roots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The E-step's counts, means and covariances. `roots` are the inverses of W'."""
    counts, totals = terms.counts.clamp_min(1e-9), terms.totals.clamp_min(1e-300)
    pull = terms.pull.unsqueeze(-1)
    shift = pull / totals[..., None, None]
    whitened = (terms.scatter - products(shift, pull, is_diagonal(roots))) / counts[..., None, None]
    covariances = whitened * roots.square() if is_diagonal(roots) else roots @ whitened @ roots.mT
    return counts, means + times(roots, shift).squeeze(-1), covariances


def row_sums(
    blocks: Sequence[Rows],
    family: Family,
    means: Tensor,
    whiteners: Tensor,
    shape_parameters: Tensor,
    offsets: Tensor,
    share: float,
) -> Tensor:
    """The `Sums` of one block for each group or, in a mixture, of one block for all."""
    width = 3 + (1 + whiteners.shape[-2]) * means.shape[-1] + shape_parameters.shape[-1]
    lines = means.new_zeros(*means.shape[:-1], width)
    size = means.shape[-2] // len(blocks)
    for index, rows in enumerate(blocks):
        part = slice(index * size, (index + 1) * size)
        own = (
            means[..., part, :],
            whiteners[..., part, :, :],
            shape_parameters[..., part, :],
            offsets[..., part],
        )
        maps = AffineMaps.of(rows.values, *own[:2])
        for piece in rows.pieces(own[0].numel()):
            lines[..., part, :].add_(_piece_sums(piece, family, maps, *own, share))
    return lines


def _piece_sums(
    piece: Piece,
    family: Family,
    maps: AffineMaps | None,
    means: Tensor,
    whiteners: Tensor,
    shape_parameters: Tensor,
    offsets: Tensor,
    share: float,
) -> Tensor:
    (k, d), diagonal = means.shape[-2:], is_diagonal(whiteners)
    if maps is None or piece.gaps is not None:
        maps, (z, completed) = None, whiten(piece.values, piece.gaps, means, whiteners)
    else:
        z, completed = maps.whiten(homogeneous := maps.homogeneous(piece.values)), None
    value, slope, by_shape = _radial(
        family, (z * z).sum(-2), d, piece.gaps, shape_parameters.unsqueeze(-2)
    )
    if completed is not None:
        value = torch.sub(value, completed.log_dets, alpha=0.5)
    joint = torch.add(offsets.unsqueeze(-1), value, alpha=1 - share)
    weights = None if piece.weights is None else piece.weights.unsqueeze(-2)
    if k == 1:
        total = weighted_sum(joint, weights)
    else:
        log_densities, responsibilities = posterior(joint, piece.known)
        total = (weighted_sum(log_densities, piece.weights) / k).unsqueeze(-1).expand_as(offsets)
        weights = responsibilities if weights is None else responsibilities.mul_(weights)
    u = -2 * slope if weights is None else (weights * slope).mul_(-2)
    if maps is None:
        pulled = z * u.unsqueeze(-2)
        pull, scatter = pulled.sum(-1), products(pulled, z, diagonal)
    else:
        pull, scatter = maps.sums(z.mul_(u.unsqueeze(-2)), homogeneous)
    if completed is not None:
        spread = completed.spread if weights is None else completed.spread * weights.unsqueeze(-2)
        cells = completed.cells.reshape(-1).expand(*spread.shape[:-2], -1)
        spreads = torch.zeros_like(scatter.flatten(-2)).scatter_add_(-1, cells, spread.flatten(-2))
        scatter += congruence(whiteners, spreads.view(scatter.shape))
    counts = (
        torch.full_like(total, z.shape[-1]) if weights is None else weights.sum(-1).expand_as(total)
    )
    firsts = torch.stack([total, counts, u.sum(-1)], -1)
    lasts = [weighted_sum(each, weights).unsqueeze(-1) for each in by_shape]
    return torch.cat([firsts, pull, scatter.flatten(-2), *lasts], -1)


def _radial(
    family: Family, y: Tensor, d: int, gaps: Tensor | None, shape_parameters: Tensor
) -> Derivatives:
    if gaps is None:
        return family.log_density_slopes(y, d, shape_parameters)
    return family.marginal_slopes(y, d - len(gaps), d, shape_parameters)


def moment_sums(moments: Moments, axes: Tensor) -> Sums:
    """The `Sums` of complete normal groups, from their moments. Shrink those beforehand.

    Full matrices are held in the basis `axes`. If that nearly diagonalises them, a small variance
    is no longer a difference of large numbers.
    """
    weights, d = moments.weights.unsqueeze(-1), moments.d
    matrices = moments.covariances if is_diagonal(axes) else moments.covariances_along(axes)

    def sums(
        means: Tensor, whiteners: Tensor, shape_parameters: Tensor, offsets: Tensor, _: float
    ) -> Tensor:
        z = transposed_times(whiteners, (moments.centres() - means).unsqueeze(-1))
        turned = whiteners if is_diagonal(axes) else axes.mT @ whiteners
        scatter = congruence(turned, matrices) + products(z, z, is_diagonal(whiteners))
        value = offsets + normal_log_density(diagonal_of(scatter).sum(-1), d)
        ones = torch.ones_like(value)
        firsts = torch.stack([value, ones, ones], -1)
        return weights * torch.cat([firsts, z.squeeze(-1), scatter.flatten(-2)], -1)

    return sums


def log_densities(piece: Piece, family: Family, estimate: Estimate) -> Tensor:
    """(k, rows): that of each row's observed values in each group. It is differentiable."""
    y, log_dets = squared_distances(piece, estimate)
    d, shape_parameters = (
        estimate.log_eigenvalues.shape[-1],
        estimate.shape_parameters.unsqueeze(-2),
    )
    p = d if piece.gaps is None else d - len(piece.gaps)
    if p == 0:
        return torch.zeros_like(y)
    if p == d:
        return family.stacked_log_density(y, d, shape_parameters) - log_dets / 2
    each = (shape.expand_as(y) for shape in shape_parameters.unbind(-1))
    return family.marginal_log_density(y, p, d, *each) - log_dets / 2


def squared_distances(piece: Piece, estimate: Estimate) -> tuple[Tensor, Tensor]:
    """Those of each row's observed values in each group, and the log-determinants behind them."""
    z, completed = whiten(piece.values, piece.gaps, estimate.means, estimate.whiteners())
    log_dets = estimate.log_eigenvalues.sum(-1, keepdim=True)
    return (z * z).sum(-2), log_dets if completed is None else log_dets + completed.log_dets


def with_labels(joint: Tensor, known: Tensor | None) -> Tensor:
    """`joint` (..., k, rows), with minus infinity for a labelled row in every other group."""
    if known is None:
        return joint
    groups, known = torch.arange(joint.shape[-2], device=known.device), known.unsqueeze(-2)
    return joint.masked_fill((known >= 0) & (known != groups.unsqueeze(-1)), -math.inf)


def posterior(joint: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each row's log-density and responsibilities. It overwrites the (..., k, rows) logarithms."""
    joint = with_labels(joint, known)
    top = joint.amax(-2, keepdim=True)
    total = joint.sub_(top).clamp_min_(_LEAST_LOG_PROBABILITY).exp_().sum(-2, keepdim=True)
    return (total.log() + top).squeeze(-2), joint.div_(total)


def excess_kurtosis(rows: Rows, estimate: Estimate) -> Tensor:
    """For one group, the sum over its rows of y^2 - d(d + 2), whose mean is Mardia's measure.

    With p values observed, y^2 is scaled up from its normal mean, p(p + 2).
    """
    d, total = estimate.means.shape[-1], estimate.means.new_zeros(1)
    for piece in rows.pieces(d):
        p = d if piece.gaps is None else d - len(piece.gaps)
        ratios = squared_distances(piece, estimate)[0].square() / (p * (p + 2))
        total += d * (d + 2) * weighted_sum(ratios - 1, piece.weights)
    return total
