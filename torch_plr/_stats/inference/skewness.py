"""Test whether groups are symmetric about their means, whatever their tails.

With z a whitened row and y = z'z, the mean of z w for w = 1 / (1 + y / median y) is near zero in
any elliptical group. Estimating the centre makes each row's influence z (w - c), where
c = E[w + 2 y (dw/dy) / d]. So for a symmetric group

    |sum of z w|^2 / (sum of y (w - c)^2 / d)

is about chi-square with d degrees of freedom. The bounded weight w is what sets this apart from
Mardia's skewness, which would take heavy tails for asymmetry.
"""

import torch
from torch import Tensor

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.whitening import whiten

_LEVEL = 0.002
# The statistic's excess for each row, below which skewness is too slight to move a test's level.
_SLIGHT = 0.01


def is_skewed(sample: Sample, estimate: Estimate) -> bool:
    """Whether the groups' skewness is both significant and large enough to matter.

    The `sample` must be unweighted and on one process. The `estimate` whitens its rows.
    """
    k, d = estimate.means.shape
    statistic = 0.0
    for group, rows in enumerate(sample.blocks):
        own = estimate.of_groups(slice(group, group + 1))
        pieces = [whiten(p.values, p.gaps, own.means, own.whiteners())[0] for p in rows.pieces(d)]
        statistic += _asymmetry(torch.cat(pieces, -1).squeeze(0))
    is_sizeable = statistic - k * d > _SLIGHT * sum(sample.counts)
    return is_sizeable and bool(upper_tail(statistic, k * d) < _LEVEL)


def _asymmetry(whitened: Tensor) -> float:
    """Compute the statistic above for one group's rows, (d, n)."""
    d = len(whitened)
    z = whitened - whitened.mean(-1, keepdim=True)
    y = z.square().sum(0)
    ratios = y / y.median().clamp_min(1e-300)
    w = 1 / (1 + ratios)
    c = (w - 2 * ratios * w.square() / d).mean()
    variance = (y * (w - c).square()).sum() / d
    return float(((z * w).sum(-1).square().sum() / variance).nan_to_num(0))
