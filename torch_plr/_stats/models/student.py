"""The Student t family, estimated through 1 / degrees of freedom so that 0 is the normal."""

import math

import torch
from torch import Tensor

from torch_plr._stats.models.family import Derivatives, ScaleMixture, draw_chi_square

# With fewer, the likelihood of a small group is unbounded even when no rows are tied.
_FEWEST_DEGREES_OF_FREEDOM = 1.0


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
        with torch.inference_mode(False), torch.enable_grad():
            leaf = inverse.clone().requires_grad_()
            constant = _log_constant(leaf, d)
            (constant_slope,) = torch.autograd.grad(constant.sum(), leaf)
        x, power = inverse * y, (1 + d * inverse) / 2
        ratio, reciprocal = _log1p_ratio(x), (1 + x).reciprocal()
        series = -1 / 2 + x * (2 / 3 + x * (-3 / 4 + x * 4 / 5))
        ratio_slope = torch.where(x < 1e-3, series, (reciprocal - ratio) / x)
        return Derivatives(
            constant.detach() - power * y * ratio,
            -power * reciprocal,
            [constant_slope - y * (d / 2 * ratio + power * y * ratio_slope)],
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

    The terms cancel as nu grows, so Stirling's series takes over from a = 20.
    """
    h, u = d / 2, 2 * inverse
    small = u < 0.05
    a = torch.where(small, 1, u).reciprocal()
    direct = torch.lgamma(a + h) - torch.lgamma(a) - h * a.log()

    def remainder(v: Tensor) -> Tensor:
        w = v * v
        return v * (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w / 1680)))

    series = h * ((1 + (h - 0.5) * u) * _log1p_ratio(h * u) - 1)
    series = series + remainder(u / (1 + h * u)) - remainder(u)
    return torch.where(small, series, direct) - h * math.log(2 * math.pi)
