"""Estimate how often a chi-square test at 5% would reject a true null.

The statistic is about a multiple of a chi-square. Few rows raise that multiple by Bartlett's
factor, and heavy tails by the kurtosis (Muirhead and Waternaux, 1980).
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.models.family import Normal
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.search.fitted import Fitted

_HIGHEST_SOUND_LEVEL = 0.10
# Bartlett's factor is exact for equal against unrelated matrices. Once rotations are fitted,
# simulations show about this share of it.
_SHARE_WITH_ROTATIONS = 0.7
# So that the kurtosis which a normal sample has by chance raises no alarm.
_STANDARD_ERRORS_OF_CHANCE = 1.5


class Reliability(NamedTuple):
    level: float
    has_few_rows: bool
    has_heavy_tails: bool
    is_irregular: bool = False

    @property
    def is_sound(self) -> bool:
        return self.level <= _HIGHEST_SOUND_LEVEL and not self.is_irregular

    @property
    def cause(self) -> str:
        causes = ["few rows for so many variables"] * self.has_few_rows
        causes += ["heavy tails"] * self.has_heavy_tails
        if self.is_irregular:
            return "a spherical null, under which the alternative's components are not identified"
        return " and ".join(causes)


def reliability(small: Fitted, large: Fitted) -> Reliability:
    moments = small.moments
    k, d = moments.k, moments.d
    df = large.n_parameters - small.n_parameters
    restrictions = large.structure.n_parameters(k, d) - small.structure.n_parameters(k, d)
    if not restrictions:
        return Reliability(0.05, False, False)
    null, alternative = small.structure, large.structure
    inflation = _bartletts_factor(moments, null, alternative) - 1
    if not (null.is_proportional and alternative.n_common(d) == 0):
        inflation *= _SHARE_WITH_ROTATIONS
    by_rows, by_tails = restrictions * inflation, 0.0
    if df == restrictions:  # Otherwise the tails are part of what is tested.
        scales = (k - 1) * d / 2 if (null.volume, alternative.volume) == ("E", "V") else 0
        by_tails = unexplained_kurtosis(small) * (restrictions + scales) * (1 + inflation)
    # A shape parameter on its boundary counts half.
    multiple = (restrictions + (df - restrictions) / 2 + by_rows + by_tails) / df
    level = float(upper_tail(_critical_value(df) / multiple, df))
    # Equal, proportional and unrelated matrices are smooth through a sphere, and diagonal ones too.
    is_smooth = alternative.is_diagonal or (
        alternative.shape == alternative.orientation and alternative.common is None
    )
    is_irregular = null.shape == "I" and not is_smooth and k > 1 and d > 1
    return Reliability(level, by_rows >= by_tails / 4, by_tails > by_rows / 4, is_irregular)


def _bartletts_factor(moments: Moments, null: Structure, alternative: Structure) -> float:
    """The expected statistic against unrelated matrices, over its degrees of freedom.

    It is that of equal matrices or, for a diagonal null, of known ones. A diagonal alternative is
    as many problems of one variable.
    """
    weights, d = moments.weights.cpu(), 1 if alternative.is_diagonal else moments.d
    dofs = weights.new_tensor(moments.sizes) - 1
    weights, dofs = (torch.cat([each, each.sum(0, keepdim=True)]) for each in (weights, dofs))
    halves = (dofs.unsqueeze(-1) - torch.arange(d, device="cpu")).clamp_min(0.5) / 2
    terms = weights * (halves.digamma() - (weights / 2).log().unsqueeze(-1)).sum(-1)
    if null.is_diagonal or moments.k == 1:
        return float(-terms[:-1].sum() - moments.k * d) / (moments.k * d * (d + 1) / 2)
    return float(terms[-1] - terms[:-1].sum()) / ((moments.k - 1) * d * (d + 1) / 2)


def unexplained_kurtosis(fitted: Fitted) -> float:
    """How much more a product of two scores varies than the fitted family allows."""
    moments, d = fitted.moments, fitted.moments.d
    beta = fitted.family.beta_of_shapes(fitted.estimate.shape_parameters, d)
    if fitted.excess_kurtosis is None or beta is None:
        return 0.0
    n, normal = moments.weights, d * (d + 2)
    ratios = (fitted.excess_kurtosis + normal) * (n + 1) / (n - 1).clamp_min(1) / (normal + beta)
    error = math.sqrt(8 / (normal * float(n.sum())))
    excess = float(moments.pool(ratios)) - 1 - _STANDARD_ERRORS_OF_CHANCE * error
    # A leptokurtic fit gives far rows less weight, though not little enough.
    return max(0.0, excess) * (1.0 if isinstance(fitted.family, Normal) else 0.7)


def _critical_value(df: int) -> float:
    """Wilson and Hilferty's approximation."""
    variance = 2 / (9 * df)
    return df * (1 - variance + NormalDist().inv_cdf(0.95) * math.sqrt(variance)) ** 3
