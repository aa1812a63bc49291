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
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.search.fitted import Fitted

_HIGHEST_SOUND_LEVEL = 0.10
# Bartlett's factor is exact for equal against unrelated matrices. Once rotations are fitted,
# simulations show about this share of it.
_SHARE_WITH_ROTATIONS = 0.7
# So that the kurtosis which a normal sample has by chance raises no alarm.
_STANDARD_ERRORS_OF_CHANCE = 1.5
# A leptokurtic fit gives far rows less weight, though not little enough: this share of the excess
# kurtosis still counts.
_SHARE_AFTER_DOWNWEIGHTING = 0.7


class Reliability(NamedTuple):
    """The estimated true `level` of a test at 5%, and what mainly raises it.

    A test `is_irregular` if its statistic is not chi-square even in large samples.
    """

    level: float
    has_few_rows: bool
    has_heavy_tails: bool
    is_irregular: bool = False

    @property
    def is_sound(self) -> bool:
        return self.level <= _HIGHEST_SOUND_LEVEL and not self.is_irregular

    @property
    def cause(self) -> str:
        """Why the test is not sound, as a phrase for a warning."""
        if self.is_irregular:
            return "a spherical null, under which the alternative's components are not identified"
        causes = []
        if self.has_few_rows:
            causes.append("few rows for so many variables")
        if self.has_heavy_tails:
            causes.append("heavy tails")
        return " and ".join(causes)


def reliability(small: Fitted, large: Fitted) -> Reliability:
    """Judge the chi-square test of the fit `small` against `large`, in which it is nested.

    In theory the statistic's mean is its degrees of freedom, df. This estimates the true mean m,
    and takes the statistic for m / df times a chi-square.
    """
    k, d = small.moments.k, small.moments.d
    null, alternative = small.structure, large.structure
    df = large.n_parameters - small.n_parameters
    n_restrictions = alternative.n_parameters(k, d) - null.n_parameters(k, d)
    n_shape_parameters = df - n_restrictions
    if not n_restrictions:
        return Reliability(0.05, has_few_rows=False, has_heavy_tails=False)

    inflation = _bartletts_factor(small.moments, null, alternative) - 1
    if not (null.is_proportional and alternative.n_common(d) == 0):
        inflation *= _SHARE_WITH_ROTATIONS
    by_rows = n_restrictions * inflation

    by_tails = 0.0
    if not n_shape_parameters:  # Otherwise the tails are part of what is tested.
        # Kurtosis raises the variance of a volume 1 + d / 2 times as much as that of the rest.
        frees_volumes = null.volume == "E" and alternative.volume == "V"
        for_volumes = (k - 1) * d / 2 if frees_volumes else 0
        by_tails = unexplained_kurtosis(small) * (n_restrictions + for_volumes) * (1 + inflation)

    # Under the null the shape parameters are on their boundary, where each counts half.
    multiple = (n_restrictions + n_shape_parameters / 2 + by_rows + by_tails) / df
    is_spherical_null = null.shape == "I" and k > 1 and d > 1
    return Reliability(
        level=float(upper_tail(_critical_value(df) / multiple, df)),
        has_few_rows=by_rows >= by_tails / 4,
        has_heavy_tails=by_tails > by_rows / 4,
        is_irregular=is_spherical_null and not _is_smooth_at_spheres(alternative),
    )


def _is_smooth_at_spheres(structure: Structure) -> bool:
    """Equal, proportional, unrelated and diagonal matrices are, as they need no components."""
    if structure.is_diagonal:
        return True
    return structure.shape == structure.orientation and structure.common is None


def _bartletts_factor(moments: Moments, null: Structure, alternative: Structure) -> float:
    """Compute the expected statistic against unrelated matrices, over its degrees of freedom.

    It is that of equal matrices or, for a diagonal null, of known ones. A diagonal alternative is
    as many problems of one variable. Both follow from the Wishart distribution: if w S is Wishart
    with identity scale and n degrees of freedom, then

        E log det S = sum over j < d of digamma((n - j) / 2) - log(w / 2).
    """
    k = moments.k
    d = 1 if alternative.is_diagonal else moments.d
    weights = moments.weights.cpu()
    dofs = weights.new_tensor(moments.sizes) - 1
    # The pooled matrix goes last, after the groups'.
    weights, dofs = (torch.cat([each, each.sum(0, keepdim=True)]) for each in (weights, dofs))
    halves = (dofs.unsqueeze(-1) - torch.arange(d, device="cpu")).clamp_min(0.5) / 2
    log_determinants = weights * (halves.digamma() - (weights / 2).log().unsqueeze(-1)).sum(-1)
    of_groups, of_pooled = log_determinants[:-1].sum(), log_determinants[-1]
    n_entries = d * (d + 1) / 2
    if null.is_diagonal or k == 1:
        return float(-of_groups - k * d) / (k * n_entries)
    return float(of_pooled - of_groups) / ((k - 1) * n_entries)


def unexplained_kurtosis(fitted: Fitted) -> float:
    """Estimate by what share a product of two scores varies more than the fitted family allows.

    That is the elliptical kurtosis parameter, b / (d (d + 2) + beta) - 1, where b is Mardia's
    kurtosis without its bias and beta is the family's own excess. It is pooled over the groups,
    and what chance could explain is taken off. It is 0 if b is not known, and for any other family
    than the normal and the leptokurtic, even if that calls a parameter beta.
    """
    if fitted.excess_kurtosis is None or not fitted.family._has_light_tails:
        return 0.0
    moments, d = fitted.moments, fitted.moments.d
    beta = fitted.family.beta_of_shapes(fitted.estimate.shape_parameters, d)
    assert beta is not None, "Both families have one."
    n, normal = moments.weights, d * (d + 2)
    ratios = (fitted.excess_kurtosis + normal) * (n + 1) / (n - 1).clamp_min(1) / (normal + beta)
    error = math.sqrt(8 / (normal * float(n.sum())))
    excess = float(moments.pool(ratios)) - 1 - _STANDARD_ERRORS_OF_CHANCE * error
    if not fitted.family._is_normal:
        excess *= _SHARE_AFTER_DOWNWEIGHTING
    return max(0.0, excess)


def _critical_value(df: int) -> float:
    """Approximate the 95% point of the chi-square, by Wilson and Hilferty's cube root."""
    variance = 2 / (9 * df)
    return df * (1 - variance + NormalDist().inv_cdf(0.95) * math.sqrt(variance)) ** 3
