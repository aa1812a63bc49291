"""The leptokurtic-normal family: the normal density times q(y) = 1 + beta p(y).

With m = d + 2, the polynomial is p(y) = ((y - m)^2 - 2m) / (8dm).
"""

import math

import torch
from torch import Tensor

from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.models.family import (
    Derivatives,
    Family,
    draw_chi_square,
    normal_log_density,
)
from torch_plr._stats.seeding import generator


def largest_beta(d: int, bound: str) -> float:
    """Return the paper's upper bound on beta, or the one up to which g falls all the way."""
    if bound == "paper":
        return min(4 * d, 4 * d * (d + 2) / 5)
    return 4 * d * (d + 2) / (d + 4)


class Leptokurtic(Family):
    """The paper's family, whose one shape parameter beta is its excess kurtosis."""

    contains_normal = _has_light_tails = True

    def __init__(self, bound: str = "paper") -> None:
        self.bound = bound

    @property
    def name(self) -> str:
        return "leptokurtic"

    def shape_parameters(self, d: int) -> dict[str, tuple[float, float, float]]:
        upper = largest_beta(d, self.bound)
        return {"beta": (0.0, upper / 2, upper)}

    def log_density(self, y: Tensor, d: int, *shape: Tensor) -> Tensor:
        (beta,) = shape
        # Beyond this, y^2 overflows, and q is lost in the rounding of -y / 2 anyway.
        offset = y.clamp_max(torch.finfo(y.dtype).max ** 0.4) - (d + 2)
        return normal_log_density(y, d) + (beta * _polynomial(offset, d)).clamp_min(-1).log1p()

    def log_density_slopes(self, y: Tensor, d: int, shape_parameters: Tensor) -> Derivatives:
        """Return log g with its derivatives, in place where that saves memory.

        In y that is beta (y - m) / (4 d m q) - 1 / 2, and in beta it is p(y) / q.
        """
        beta, offset = shape_parameters[..., 0], y - (d + 2)
        polynomial = _polynomial(offset, d)
        q = (beta * polynomial).add_(1)
        by_distance = offset.mul_(beta / (4 * d * (d + 2))).div_(q).sub_(0.5)
        by_beta = polynomial.div_(q)
        return Derivatives(q.log_().add_(normal_log_density(y, d)), by_distance, [by_beta])

    def marginal_log_density(self, y: Tensor, p: int, d: int, *shape: Tensor) -> Tensor:
        (beta,) = shape
        return self.log_density(y, p, beta * _marginal_share(p, d))

    def marginal_slopes(self, y: Tensor, p: int, d: int, shape_parameters: Tensor) -> Derivatives:
        share = _marginal_share(p, d)
        value, by_distance, (by_beta,) = self.log_density_slopes(y, p, shape_parameters * share)
        return Derivatives(value, by_distance, [by_beta * share])

    def _upper_tail(self, y: Tensor, p: int, d: int, shape_parameters: Tensor) -> Tensor:
        """With T the chi-square tail, it is T_p + beta (T_p - 2 T_(p+2) + T_(p+4)) / 8."""
        first, second, third = (upper_tail(y, p + more) for more in (0, 2, 4))
        beta = shape_parameters * _marginal_share(p, d)
        return (first + beta / 8 * (first - 2 * second + third)).clamp(0, 1)

    def starting_shapes(self, excess_kurtosis: Tensor, d: int) -> Tensor:
        # The paper's start, kept off beta = 4d, where the density has a ring of zeros.
        return excess_kurtosis.clamp(0, 0.9 * largest_beta(d, self.bound)).unsqueeze(-1)

    def smooth_shape_limits(self, d: int) -> list[float] | None:
        return [largest_beta(d, "unimodal")] if self.bound == "paper" and d > 1 else None

    def exact_covariance_factors(self, shape_parameters: Tensor, d: int) -> Tensor:
        return shape_parameters.new_ones(len(shape_parameters))

    def exact_distance_draws(self, n: int, d: int, shape: Tensor) -> Tensor:
        return draw_distances(shape.expand(n), d)


def _marginal_share(p: int, d: int) -> float:
    """Return the share of beta with which any p of the d variables are leptokurtic-normal."""
    return p * (p + 2) / (d * (d + 2))


def _polynomial(offset: Tensor, d: int) -> Tensor:
    """Return p(y), from the `offset` y - m."""
    return offset * offset / (8 * d * (d + 2)) - 1 / (4 * d)


def draw_distances(beta: Tensor, d: int) -> Tensor:
    """Draw y exactly, once for each beta, by rejection from twice a chi-square(d / 2).

    Target over proposal is proportional to q(y) h(y), with h(y) = (y / d)^(d/4) exp((d - y) / 4) at
    most 1, and q(y) = 1 - s + s (y - m)^2 / (2m) for s = beta / 4d. Each term of q is bounded at
    its own peak.
    """
    m = d + 2
    # (y - m)^2 h(y) peaks at a root of y^2 - (m + d + 8) y + d m.
    middle = m + d + 8
    roots = [(middle + sign * math.sqrt(middle**2 - 4 * d * m)) / 2 for sign in (-1, 1)]
    peak = max(
        (y - m) ** 2 / (2 * m) * math.exp(d / 4 * math.log(y / d) + (d - y) / 4) for y in roots
    )

    shares = (beta / (4 * d)).flatten()
    draws = torch.full_like(shares, math.nan)
    waiting = shares.isfinite().nonzero().flatten()
    while len(waiting):
        share = shares[waiting]
        y = 2 * draw_chi_square(torch.full_like(share, d / 2))
        h = torch.exp(d / 4 * torch.log(y / d) + (d - y) / 4)
        ratio = (1 - share + share * (y - m).square() / (2 * m)) * h
        draws[waiting] = y
        uniform = torch.empty_like(y).uniform_(generator=generator())
        waiting = waiting[uniform * (1 - share + share * peak) > ratio]
    return draws.reshape(beta.shape)
