"""The one likelihood: any family, known or unknown groups, weights, gaps and shrinkage.

A group has a mean, a scale matrix S and a whitener W, with W W' = S^-1. For a row x,

    z = W'(x - mean),    y = z'z,    log-density = log g(y) - log det(S) / 2,

where g is the family's radial density. The row counts for w in the group: its own weight times, in
a mixture, the group's responsibility for it. Gradients and EM both need only the few sums over rows
that `Terms` lists, in which the row has the weight

    u = -2 w (log g)'(y),    which is w itself for the normal family.

`row_sums` takes those sums over rows, `moment_sums` gets them from means and covariances, and
`Likelihood` turns either into `Terms`. The functions after those give one value for each row.

There are k groups, d variables, m rows and s shape parameters. Dots stand for an optional batch
dimension. A (d, d) matrix that is diagonal may be held as (1, d).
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
from torch_plr._stats.models.family import Family, normal_log_density
from torch_plr._stats.models.noise import Noise, noise_levels, with_noise
from torch_plr._stats.models.whitening import AffineMaps, Completed, whiten

# Called as sums(means, whiteners, shape_parameters, offsets, shrinkage, levels), like the end of a
# call of `row_sums`. It gives the one tensor of `_flatten_sums`, which adds up over sets of rows.
Sums = Callable[[Tensor, Tensor, Tensor, Tensor, float, Tensor | None], Tensor]

# Smaller probabilities count for nothing, and would become slow, denormal numbers.
_LEAST_LOG_PROBABILITY = -200.0


class Terms(NamedTuple):
    """A negative log-likelihood, with the sums over rows that its gradient and EM are made of."""

    loss: Tensor  # (...,)
    counts: Tensor  # (..., k): the sum of w.
    totals: Tensor  # (..., k): the sum of u.
    pull: Tensor  # (..., k, d): the sum of u z.
    # (..., k, d, d), or diagonal if the whiteners are: the sum of u z z', plus the spread of the
    # gaps and of the pseudo-data.
    scatter: Tensor
    by_shape: Tensor  # (..., k, s): the derivatives of the loss in the shape parameters.


def _flatten_sums(
    *,
    log_likelihoods: Tensor,
    counts: Tensor,
    totals: Tensor,
    pull: Tensor,
    scatter: Tensor,
    shape_scores: Sequence[Tensor],
) -> Tensor:
    """Lay the sums side by side as (..., k, width), so that one addition adds up all of them.

    `log_likelihoods` (..., k) is each group's part of the log-likelihood, and `shape_scores` holds
    its derivative (..., k) in each shape parameter. The others are as in `Terms`. Only this
    function and the next two know the layout.
    """
    scalars = torch.stack([log_likelihoods, counts, totals], -1)
    scores = [score.unsqueeze(-1) for score in shape_scores]
    return torch.cat([scalars, pull, scatter.flatten(-2), *scores], -1)


def _block_widths(whiteners: Tensor, shape_parameters: Tensor) -> list[int]:
    height, d = whiteners.shape[-2:]
    return [3, d, height * d, shape_parameters.shape[-1]]


def _unflatten_sums(flat: Tensor, whiteners: Tensor, shape_parameters: Tensor) -> Terms:
    scalars, pull, scatter, scores = flat.split(_block_widths(whiteners, shape_parameters), -1)
    log_likelihoods, counts, totals = scalars.unbind(-1)
    return Terms(
        loss=-log_likelihoods.sum(-1),
        counts=counts,
        totals=totals,
        pull=pull,
        scatter=scatter.unflatten(-1, whiteners.shape[-2:]),
        by_shape=-scores,
    )


class Likelihood(NamedTuple):
    """The likelihood of the data behind `sums`, as a function from parameters to `Terms`.

    `shrinkage` hands that share of each row's weight to normal pseudo-data around the group's mean.
    Those have the variances `targets`, which broadcast to (k, d). For normal groups this is the
    same as shrinking their matrices.
    """

    sums: Sums
    shrinkage: float = 0.0
    targets: Tensor | None = None
    noise: Noise | None = None

    def __call__(
        self,
        means: Tensor,
        whiteners: Tensor,
        log_dets: Tensor,
        shape_parameters: Tensor,
        log_proportions: Tensor,
    ) -> Terms:
        """Evaluate at `whiteners` (..., k, d, d), whose scale matrices have `log_dets` (..., k).

        The other arguments are as in a batch of `Estimate`.
        """
        offsets = log_dets * -0.5
        is_mixture = log_proportions.shape[-1] > 0
        if is_mixture:
            offsets = offsets + log_proportions.squeeze(-1)
        levels = noise_levels(self.noise, log_proportions.squeeze(-1))
        if self.shrinkage:
            return self._shrunken_terms(means, whiteners, shape_parameters, offsets, levels)
        flat = self.sums(means, whiteners, shape_parameters, offsets, 0.0, levels)
        return _unflatten_sums(flat, whiteners, shape_parameters)

    def at(self, estimate: Estimate) -> Terms:
        return self(
            estimate.means,
            estimate.whiteners(),
            estimate.log_eigenvalues.sum(-1),
            estimate.shape_parameters,
            estimate.log_proportions,
        )

    def _shrunken_terms(
        self,
        means: Tensor,
        whiteners: Tensor,
        shape_parameters: Tensor,
        offsets: Tensor,
        levels: Tensor | None,
    ) -> Terms:
        """Evaluate with the share a of each row given to the pseudo-data.

        Their whitened scatter is T = W' diag(targets) W, so a row's log g(y) becomes
        (1 - a) log g(y) + a log g_normal(trace T).
        """
        assert self.targets is not None, "Shrinkage needs its targets."
        share, kept, d = self.shrinkage, 1 - self.shrinkage, means.shape[-1]
        pseudo_scatter = congruence(whiteners, self.targets.expand_as(means).unsqueeze(-2))
        offsets = offsets + share * normal_log_density(diagonal_of(pseudo_scatter).sum(-1), d)
        flat = self.sums(means, whiteners, shape_parameters, offsets, share, levels)
        terms = _unflatten_sums(flat, whiteners, shape_parameters)
        return terms._replace(
            totals=kept * terms.totals,
            pull=kept * terms.pull,
            scatter=kept * terms.scatter + share * terms.counts[..., None, None] * pseudo_scatter,
            by_shape=kept * terms.by_shape,
        )


def congruence(whiteners: Tensor, matrices: Tensor) -> Tensor:
    """Return W'MW for either kind of matrix. If W is diagonal, return only its diagonal."""
    if is_diagonal(whiteners):
        return whiteners.square() * diagonal_of(matrices).unsqueeze(-2)
    if is_diagonal(matrices):
        return whiteners.mT @ (matrices.mT * whiteners)
    return whiteners.mT @ (matrices @ whiteners)


def weighted_moments(terms: Terms, means: Tensor, roots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the E-step's counts (..., k), means (..., k, d) and covariances (..., k, d, d).

    `terms` were taken at `means` and at whiteners W, and `roots` are R = W'^-1. Then

        new mean   = mean + R pull / total
        covariance = R (scatter - pull pull' / total) R' / count.
    """
    counts, totals = terms.counts.clamp_min(1e-9), terms.totals.clamp_min(1e-300)
    pull = terms.pull.unsqueeze(-1)
    shift = pull / totals[..., None, None]
    whitened = (terms.scatter - products(shift, pull, is_diagonal(roots))) / counts[..., None, None]
    if is_diagonal(roots):
        covariances = whitened * roots.square()
    else:
        covariances = roots @ whitened @ roots.mT
    return counts, means + times(roots, shift).squeeze(-1), covariances


class _Groups(NamedTuple):
    """The parameters of the groups that a block's rows may belong to: one, or all of a mixture."""

    means: Tensor
    whiteners: Tensor
    shape_parameters: Tensor
    offsets: Tensor
    noise_levels: Tensor | None


class _WeighedRows(NamedTuple):
    """What the rows of a piece count for in each group, and their log-likelihood."""

    log_likelihoods: Tensor  # (..., k), which add up to that of the piece.
    w: Tensor | None  # Broadcasts to (..., k, m). None if all are 1.
    u: Tensor  # (..., k, m)
    shape_scores: list[Tensor]  # (..., k) for each shape parameter.


def row_sums(
    blocks: Sequence[Rows],
    family: Family,
    means: Tensor,
    whiteners: Tensor,
    shape_parameters: Tensor,
    offsets: Tensor,
    shrinkage: float,
    levels: Tensor | None = None,
) -> Tensor:
    """Take the `Sums` over one block of rows for each group or, in a mixture, one block for all.

    A row's joint log-density with a group is (1 - shrinkage) log g(y) plus the group's entry of
    `offsets` (..., k), which holds all that does not depend on the row. `levels` (..., 1) are those
    of any noise.
    """
    flat = means.new_zeros(*means.shape[:-1], sum(_block_widths(whiteners, shape_parameters)))
    groups_per_block = means.shape[-2] // len(blocks)
    for index, rows in enumerate(blocks):
        own = slice(index * groups_per_block, (index + 1) * groups_per_block)
        groups = _Groups(
            means[..., own, :],
            whiteners[..., own, :, :],
            shape_parameters[..., own, :],
            offsets[..., own],
            levels,
        )
        maps = AffineMaps.of(rows.values, groups.means, groups.whiteners)
        for piece in rows.pieces(groups.means.numel()):
            flat[..., own, :].add_(_piece_sums(piece, family, groups, maps, shrinkage))
    return flat


def _piece_sums(
    piece: Piece, family: Family, groups: _Groups, maps: AffineMaps | None, shrinkage: float
) -> Tensor:
    """Whiten the rows of one piece, weigh them, and add them up."""
    if maps is None or piece.gaps is not None:
        z, completed = whiten(piece.values, piece.gaps, groups.means, groups.whiteners)
        rows = _weigh_rows(piece, family, groups, z, completed, shrinkage)
        uz = z * rows.u.unsqueeze(-2)
        pull, scatter = uz.sum(-1), products(uz, z, is_diagonal(groups.whiteners))
        if completed is not None:
            scatter += _spread_of_gaps(completed, rows.w, groups.whiteners, like=scatter)
    else:  # The same, by one large product for all the groups of a mixture.
        homogeneous = maps.homogeneous(piece.values)
        z = maps.whiten(homogeneous)
        rows = _weigh_rows(piece, family, groups, z, None, shrinkage)
        pull, scatter = maps.sums(z.mul_(rows.u.unsqueeze(-2)), homogeneous)

    if rows.w is None:
        counts = torch.full_like(rows.log_likelihoods, z.shape[-1])
    else:
        counts = rows.w.sum(-1).expand_as(rows.log_likelihoods)
    return _flatten_sums(
        log_likelihoods=rows.log_likelihoods,
        counts=counts,
        totals=rows.u.sum(-1),
        pull=pull,
        scatter=scatter,
        shape_scores=rows.shape_scores,
    )


def _weigh_rows(
    piece: Piece,
    family: Family,
    groups: _Groups,
    z: Tensor,
    completed: Completed | None,
    shrinkage: float,
) -> _WeighedRows:
    """Do the E-step for the whitened rows `z` (..., k, d, m)."""
    k, d = groups.means.shape[-2:]
    y, shape_parameters = (z * z).sum(-2), groups.shape_parameters.unsqueeze(-2)
    if completed is None:
        radial = family.log_density_slopes(y, d, shape_parameters)
        log_g = radial.value
    else:
        radial = family.marginal_slopes(y, _n_observed(piece, d), d, shape_parameters)
        log_g = torch.sub(radial.value, completed.log_dets, alpha=0.5)
    joint = torch.add(groups.offsets.unsqueeze(-1), log_g, alpha=1 - shrinkage)

    w = None if piece.weights is None else piece.weights.unsqueeze(-2)
    if k == 1 and groups.noise_levels is None:
        log_likelihoods = weighted_sum(joint, w)
    else:
        row_log_densities, responsibilities = posterior(joint, piece.known, groups.noise_levels)
        # A mixture's log-likelihood belongs to no one group, so each carries an equal part.
        part = weighted_sum(row_log_densities, piece.weights) / k
        log_likelihoods = part.unsqueeze(-1).expand_as(groups.offsets)
        w = responsibilities if w is None else responsibilities.mul_(w)

    u = -2 * radial.by_distance if w is None else (w * radial.by_distance).mul_(-2)
    shape_scores = [weighted_sum(score, w) for score in radial.by_shape]
    return _WeighedRows(log_likelihoods, w, u, shape_scores)


def _spread_of_gaps(
    completed: Completed, w: Tensor | None, whiteners: Tensor, like: Tensor
) -> Tensor:
    """Return the scatter that filling in the gaps leaves out: the sum of w W'VW over the rows.

    V holds the conditional scale matrix of a row's gaps in their places, and zeros elsewhere.
    """
    spread = completed.spread if w is None else completed.spread * w.unsqueeze(-2)
    cells = completed.cells.reshape(-1).expand(*spread.shape[:-2], -1)
    summed = torch.zeros_like(like.flatten(-2)).scatter_add_(-1, cells, spread.flatten(-2))
    return congruence(whiteners, summed.view(like.shape))


def moment_sums(moments: Moments, axes: Tensor) -> Sums:
    """Return the `Sums` of complete normal groups, from moments that are already shrunken.

    For n rows with covariance V whose mean whitens to z, the pull is n z and the scatter is
    n (W'VW + z z').

    Full matrices are held in the basis `axes`. If that nearly diagonalises them, a small variance
    is no longer a difference of large numbers.
    """
    weights, d = moments.weights.unsqueeze(-1), moments.d
    matrices = moments.covariances if is_diagonal(axes) else moments.covariances_along(axes)

    def sums(
        means: Tensor, whiteners: Tensor, shape_parameters: Tensor, offsets: Tensor, *_: object
    ) -> Tensor:
        z = transposed_times(whiteners, (moments.centres() - means).unsqueeze(-1))
        turned = whiteners if is_diagonal(axes) else axes.mT @ whiteners
        scatter = congruence(turned, matrices) + products(z, z, is_diagonal(whiteners))
        mean_log_density = offsets + normal_log_density(diagonal_of(scatter).sum(-1), d)
        ones = torch.ones_like(mean_log_density)
        return weights * _flatten_sums(
            log_likelihoods=mean_log_density,
            counts=ones,
            totals=ones,
            pull=z.squeeze(-1),
            scatter=scatter,
            shape_scores=[],
        )

    return sums


def log_densities(piece: Piece, family: Family, estimate: Estimate) -> Tensor:
    """Return the log-density (k, m) of each row's observed values in each group, with gradients."""
    y, log_dets = squared_distances(piece, estimate)
    shape_parameters = estimate.shape_parameters.unsqueeze(-2)
    d = estimate.log_eigenvalues.shape[-1]
    p = _n_observed(piece, d)
    if p == d:
        return family.stacked_log_density(y, d, shape_parameters) - log_dets / 2
    if p == 0:
        return torch.zeros_like(y)
    unstacked = (parameter.expand_as(y) for parameter in shape_parameters.unbind(-1))
    return family.marginal_log_density(y, p, d, *unstacked) - log_dets / 2


def squared_distances(piece: Piece, estimate: Estimate) -> tuple[Tensor, Tensor]:
    """Return y (k, m) for each row's observed values in each group, and log-determinants.

    Those are of the observed variables' scale matrices: (k, m), or (k, 1) if there are no gaps.
    """
    z, completed = whiten(piece.values, piece.gaps, estimate.means, estimate.whiteners())
    log_dets = estimate.log_eigenvalues.sum(-1, keepdim=True)
    if completed is not None:
        log_dets = log_dets + completed.log_dets
    return (z * z).sum(-2), log_dets


def _n_observed(piece: Piece, d: int) -> int:
    return d if piece.gaps is None else d - len(piece.gaps)


def with_labels(joint: Tensor, known: Tensor | None) -> Tensor:
    """Rule out every other group for a labelled row, by minus infinity in `joint` (..., k, m).

    `known` (..., m) holds each row's group, or -1.
    """
    if known is None:
        return joint
    groups, known = torch.arange(joint.shape[-2], device=known.device), known.unsqueeze(-2)
    return joint.masked_fill((known >= 0) & (known != groups.unsqueeze(-1)), -math.inf)


def posterior(
    joint: Tensor, known: Tensor | None, levels: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return each row's log-density (..., m) and responsibilities (..., k, m), by Bayes' rule.

    `joint` (..., k, m) holds log(proportion x density), and may be overwritten. With the `levels`
    of noise, the responsibilities leave its share.
    """
    k, joint = joint.shape[-2], with_noise(with_labels(joint, known), known, levels)
    top = joint.amax(-2, keepdim=True)
    total = joint.sub_(top).clamp_min_(_LEAST_LOG_PROBABILITY).exp_().sum(-2, keepdim=True)
    responsibilities = joint.div_(total) if levels is None else joint[..., -k:, :] / total
    return (total.log() + top).squeeze(-2), responsibilities


def excess_kurtosis(rows: Rows, estimate: Estimate) -> Tensor:
    """Sum y^2 - d(d + 2) over the rows of one group. Its mean is Mardia's excess kurtosis.

    With p values observed, y^2 is scaled up from its normal mean, p(p + 2).
    """
    d, total = estimate.means.shape[-1], estimate.means.new_zeros(1)
    for piece in rows.pieces(d):
        p = _n_observed(piece, d)
        y, _ = squared_distances(piece, estimate)
        ratios = y.square() / (p * (p + 2))
        total += d * (d + 2) * weighted_sum(ratios - 1, piece.weights)
    return total
