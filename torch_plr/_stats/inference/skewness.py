"""Test whether groups are symmetric about their means, whatever their tails.

With z a whitened row and y = z'z, the mean of z w for w = 1 / (1 + y / median y) is near zero in
any elliptical group. Estimating the centre makes each row's influence z (w - c), where c = E[w + 2
y w' / d]. Mardia's skewness would take heavy tails for asymmetry.
"""

import torch

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.whitening import whiten

_LEVEL = 0.002
# The statistic's excess for each row, below which skewness is too slight to move a test's level.
_SLIGHT = 0.01


def is_skewed(sample: Sample, estimate: Estimate) -> bool:
    """For unweighted rows on one process, in the metric of the `estimate`."""
    (k, d), statistic = estimate.means.shape, 0.0
    for group, rows in enumerate(sample.blocks):
        own = estimate.of_groups(slice(group, group + 1))
        pieces = (whiten(p.values, p.gaps, own.means, own.whiteners())[0] for p in rows.pieces(d))
        z = torch.cat(list(pieces), -1).squeeze(0)
        z = z - z.mean(-1, keepdim=True)
        y = z.square().sum(0)
        ratios = y / y.median().clamp_min(1e-300)
        w = 1 / (1 + ratios)
        c = (w - 2 * ratios * w.square() / d).mean()
        variance = (y * (w - c).square()).sum() / d
        statistic += float(((z * w).sum(-1).square().sum() / variance).nan_to_num(0))
    is_sizeable = statistic - k * d > _SLIGHT * sum(sample.counts)
    return is_sizeable and bool(upper_tail(statistic, k * d) < _LEVEL)
