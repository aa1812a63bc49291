"""What follows from a radial density by integrating over the squared distance y."""

import math

import torch
from torch import Tensor

from torch_plr._map.constants import constant
from torch_plr._stats.models.family import Family, Information

_LOG_RANGE = 120.0  # Enough for tails well beyond the Cauchy's.
_FINE, _COARSE = 8001, 129


@constant
def _grid(d: int, size: int, device: torch.device) -> Tensor:
    """Nodes y, dense around d, and the logarithm of the volume that each stands for."""
    width = math.sqrt(2 / d)
    reach = math.asinh(_LOG_RANGE / width)
    t = torch.linspace(-reach, reach, size, dtype=torch.float64, device=device)
    log_y = math.log(d) + width * t.sinh()
    log_step = (width * t.cosh() * 2 * reach / (size - 1)).log()
    log_volume = d / 2 * (math.log(math.pi) + log_y) - math.lgamma(d / 2) + log_step
    return torch.stack([log_y.exp(), log_volume])


def _masses(
    family: Family, shape_parameters: Tensor, d: int, p: int | None = None
) -> tuple[Tensor, Tensor]:
    """Nodes y and each group's probability at them, for all variables or for `p` of them."""
    y, log_volume = _grid(p or d, _FINE, shape_parameters.device)
    nodes = y.expand(len(shape_parameters), -1)
    if p is None:
        log_density = family.stacked_log_density(nodes, d, shape_parameters.unsqueeze(1))
    else:
        log_density = family.marginal_slopes(nodes, p, d, shape_parameters.unsqueeze(1)).value
    return y, (log_density + log_volume).exp().nan_to_num(0, posinf=0)


def check_normalised(
    family: Family, shape_parameters: Tensor, d: int, p: int | None = None
) -> None:
    for total in _masses(family, shape_parameters, d, p)[1].sum(-1).tolist():
        if not abs(total - 1) < 1e-3:
            raise ValueError(
                f"The density of {family.name} integrates to {total:.6g} in {p or d} dimensions, "
                "not 1. Return the logarithm of the density of x, with its normalising constant, "
                f"from {'log_density' if p is None else 'marginal_log_density'}."
            )


def covariance_factors(family: Family, shape_parameters: Tensor, d: int) -> Tensor:
    """E[y] / d for each group: covariance over scale matrix. Infinite for very heavy tails."""
    known = family.exact_covariance_factors(shape_parameters, d)
    if known is not None:
        return known
    y, masses = _masses(family, shape_parameters.double(), d)
    terms = masses * y
    diverges = terms[:, y > 1e40].sum(-1) > 1e-3 * terms.sum(-1)
    return torch.where(diverges, math.inf, terms.sum(-1) / d).to(shape_parameters.dtype)


def quantiles(family: Family, shape: Tensor, d: int, probabilities: Tensor) -> Tensor:
    """Quantiles of y for one group."""
    y, (masses,) = _masses(family, shape.unsqueeze(0), d)
    cdf = (masses.cumsum(0) - masses / 2) / masses.sum()
    right = torch.searchsorted(cdf, probabilities).clamp(1, len(y) - 1)
    share = (probabilities - cdf[right - 1]) / (cdf[right] - cdf[right - 1])
    return torch.lerp(y[right - 1].log(), y[right].log(), share.nan_to_num(0).clamp(0, 1)).exp()


def draw_distances(family: Family, shape: Tensor, d: int, n: int) -> Tensor:
    exact = family.exact_distance_draws(n, d, shape)
    if exact is not None:
        return exact
    return quantiles(family, shape, d, torch.rand(n, dtype=shape.dtype, device=shape.device))


def information(family: Family, shape_parameters: Tensor, d: int) -> Information:
    if (exact := family.exact_information(shape_parameters, d)) is not None:
        return exact
    y, log_volume = _grid(d, _COARSE, shape_parameters.device)
    value, slope, by_shape = family.log_density_slopes(
        y.expand(len(shape_parameters), -1), d, shape_parameters.unsqueeze(1)
    )
    integrands = torch.stack([slope * y.sqrt(), slope * y, *by_shape]).square()
    means = (integrands * (value + log_volume).exp()).nan_to_num(0, posinf=0).sum(-1)
    rotation = 4 * means[1] / (d * (d + 2))
    return Information(4 * means[0] / d, rotation, (3 * rotation - 1) / 4, means[2:].mT)
