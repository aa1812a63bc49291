"""Tail probabilities of the chi-square distribution and its mixtures."""

import math

import torch
from torch import Tensor


def upper_tail(statistic: Tensor | float, df: Tensor | int) -> Tensor:
    """Return P(chi-square(df) >= statistic), entry by entry, in float64."""
    device = statistic.device if isinstance(statistic, Tensor) else "cpu"  # Never the default one.
    x = torch.as_tensor(statistic, dtype=torch.float64, device=device).clamp_min(0)
    half_df = torch.as_tensor(df, dtype=torch.float64, device=x.device) / 2
    return torch.where(x > 0, torch.special.gammaincc(half_df, x / 2), 1)


def chi_bar_upper_tail(statistic: float, df: int, n_on_boundary: int) -> float:
    """Return the p-value for `df` restrictions, `n_on_boundary` of them independent and one-sided.

    Each of those is active half of the time, so the statistic is a binomial mixture of chi-squares
    (Self and Liang, 1987).
    """
    n = n_on_boundary
    return sum(
        math.comb(n, active) / 2**n * float(upper_tail(statistic, df - n + active))
        for active in range(n + 1)
    )
