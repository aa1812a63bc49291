"""The Student t family, estimated through 1 / degrees of freedom so that 0 is the normal."""

import math

import torch
from torch import Tensor

from torch_plr._stats.models.family import Derivatives, ScaleMixture, draw_chi_square

# With fewer, the likelihood of a small group is unbounded even when no rows are tied.
_FEWEST_DEGREES_OF_FREEDOM = 1.0
# Beyond this many, the gamma functions cancel too much, and Stirling's series takes over.
_MOST_FOR_GAMMA = 40


class StudentT(ScaleMixture):
    """The t family. With v = 1 / degrees of freedom and r(x) = log(1 + x) / x,

        log g(y) = constant(v) - (1 + d v) / 2 * y * r(v y),

    which is smooth through the normal at v = 0.
    """

    contains_normal = _tails_change_variance = True

    @property
    def name(self) -> str:
        return "student-t"

    def shape_parameters(self, d: int) -> dict[str, tuple[float, float, float]]:
        return {"inverse_degrees_of_freedom": (0.0, 0.1, 1 / _FEWEST_DEGREES_OF_FREEDOM)}

    def log_density(self, y: Tensor, d: int, *shape: Tensor) -> Tensor:
        (inverse,) = shape
        return _log_constant(inverse, d) - (1 + d * inverse) / 2 * y * _log1p_ratio(inverse * y)

    def log_density_slopes(self, y: Tensor, d: int, shape_parameters: Tensor) -> Derivatives:
        """Return log g with its derivatives. With x = v y and power = (1 + d v) / 2, they are

        in y:   -power / (1 + x)
        in v:   constant'(v) - y (d r(x) / 2 + power y r'(x)).
        """
        inverse = shape_parameters[..., 0]
        x, power = inverse * y, (1 + d * inverse) / 2
        # Nothing differentiates this r, so it needs no series.
        ratio, reciprocal = (x.log1p() / x).masked_fill_(x == 0, 1), (1 + x).reciprocal()
        series = -1 / 2 + x * (2 / 3 + x * (-3 / 4 + x * 4 / 5))
        ratio_slope = torch.where(x < 1e-3, series, (reciprocal - ratio) / x)
        return Derivatives(
            _log_constant(inverse, d) - power * y * ratio,
            -power * reciprocal,
            [_log_constant_slope(inverse, d) - y * (d / 2 * ratio + power * y * ratio_slope)],
        )

    def starting_shapes(self, excess_kurtosis: Tensor, d: int) -> Tensor:
        kurtosis = excess_kurtosis.clamp_min(0) / (d * (d + 2))  # This is 2 / (nu - 4).
        return (kurtosis / (2 + 4 * kurtosis)).unsqueeze(-1)

    def named_shapes(self, shape_parameters: Tensor, d: int) -> dict[str, Tensor]:
        return {"degrees_of_freedom": shape_parameters[..., 0].abs().reciprocal()}

    def named_shape_errors(
        self, shape_parameters: Tensor, errors: Tensor, d: int
    ) -> dict[str, Tensor]:
        return {"degrees_of_freedom": errors[..., 0] / shape_parameters[..., 0].square()}

    def exact_covariance_factors(self, shape_parameters: Tensor, d: int) -> Tensor:
        return (1 - 2 * shape_parameters[..., 0]).clamp_min(0).reciprocal()

    def exact_distance_draws(self, n: int, d: int, shape: Tensor) -> Tensor:
        y = draw_chi_square(shape.new_full((n,), d))
        return y if shape == 0 else y / (shape * draw_chi_square(shape.reciprocal().expand(n)))


def _log1p_ratio(x: Tensor) -> Tensor:
    """Return log(1 + x) / x, by a series near 0 so that it and its gradient are smooth there."""
    small = x < 1e-3
    near, far = torch.where(small, x, 0), torch.where(small, 1, x)
    series = 1 + near * (-1 / 2 + near * (1 / 3 + near * (-1 / 4 + near / 5)))
    return torch.where(small, series, far.log1p() / far)


def _log_constant(inverse: Tensor, d: int) -> Tensor:
    """Return lgamma(a + h) - lgamma(a) - h log(2 pi a), for a = nu / 2 and h = d / 2.

    Gamma's recurrence makes the part without 2 pi a sum of log(1 + j / nu). An odd d leaves half a
    step, lgamma(a + 1/2) - lgamma(a) - log(a) / 2, whose series is the difference of Stirling's.
    """
    total = (_steps(inverse, d) * inverse.unsqueeze(-1)).log1p().sum(-1)
    if d % 2:
        uses_series, a, w = _for_half_step(inverse)
        direct = (a + 0.5).lgamma() - a.lgamma() - a.log() / 2
        series = -1 / 4 + w * (1 / 24 + w * (-1 / 20 + w * (17 / 112 - w * (31 / 36))))
        total = total + torch.where(uses_series, inverse * series, direct)
    return total - d / 2 * math.log(2 * math.pi)


def _log_constant_slope(inverse: Tensor, d: int) -> Tensor:
    """Return the derivative of `_log_constant` in 1 / nu, term by term."""
    steps = _steps(inverse, d)
    total = (steps / (1 + steps * inverse.unsqueeze(-1))).sum(-1)
    if d % 2:
        uses_series, a, w = _for_half_step(inverse)
        direct = a - 2 * a * a * ((a + 0.5).digamma() - a.digamma())
        series = -1 / 4 + w * (1 / 8 + w * (-1 / 4 + w * (17 / 16 - w * (31 / 4))))
        total = total + torch.where(uses_series, series, direct)
    return total


def _steps(like: Tensor, d: int) -> Tensor:
    """Return the j from 0 to d - 2 that are even or odd as d is."""
    return torch.arange(d % 2, d, 2, dtype=like.dtype, device=like.device)


def _for_half_step(inverse: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return where the series applies, a finite a = nu / 2 for elsewhere, and 1 / nu^2."""
    uses_series = inverse < 1 / _MOST_FOR_GAMMA
    return uses_series, 0.5 / torch.where(uses_series, 1, inverse), inverse.square()
