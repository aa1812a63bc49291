"""What follows from a radial density by integrating over the squared distance y."""

import math
from contextlib import nullcontext

import torch
from torch import Tensor

from torch_plr._map.constants import constant
from torch_plr._stats.models.family import Family, Information
from torch_plr._stats.seeding import generator, through_global_generator

_LOG_RANGE = 120.0  # Enough for tails well beyond the Cauchy's.
_FINE, _COARSE = 8001, 129


@constant
def _grid(d: int, size: int, device: torch.device) -> Tensor:
    """Return (2, size): nodes y, and the log-volume of the shell that each stands for.

    The nodes are log y = log d + sqrt(2 / d) sinh(t) for evenly spaced t, which is dense around d
    and reaches far into the tails. A shell's volume is (pi y)^(d/2) / Gamma(d / 2) times its step
    in log y.
    """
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
    """Return nodes y and each group's probability (k, nodes), for all variables or `p` of them."""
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
    """Raise unless the density, or its marginal for `p` variables, integrates to 1."""
    _, masses = _masses(family, shape_parameters, d, p)
    for total in masses.sum(-1).tolist():
        if not abs(total - 1) < 1e-3:
            raise ValueError(
                f"The density of {family.name} integrates to {total:.6g} in {p or d} dimensions, "
                "not 1. Return the logarithm of the density of x, with its normalising constant, "
                f"from {'log_density' if p is None else 'marginal_log_density'}."
            )


def covariance_factors(family: Family, shape_parameters: Tensor, d: int) -> Tensor:
    """Return each group's covariance over its scale matrix, E[y] / d. It may be infinite."""
    known = family.exact_covariance_factors(shape_parameters, d)
    if known is not None:
        return known
    y, masses = _masses(family, shape_parameters.double(), d)
    terms = masses * y
    diverges = terms[:, y > 1e40].sum(-1) > 1e-3 * terms.sum(-1)
    return torch.where(diverges, math.inf, terms.sum(-1) / d).to(shape_parameters.dtype)


def quantiles(family: Family, shape_parameters: Tensor, d: int, probabilities: Tensor) -> Tensor:
    """Return quantiles of y for one group's `shape_parameters` (s,), by interpolating its CDF."""
    y, (masses,) = _masses(family, shape_parameters.unsqueeze(0), d)
    cdf = (masses.cumsum(0) - masses / 2) / masses.sum()
    right = torch.searchsorted(cdf, probabilities).clamp(1, len(y) - 1)
    share = (probabilities - cdf[right - 1]) / (cdf[right] - cdf[right - 1])
    return torch.lerp(y[right - 1].log(), y[right].log(), share.nan_to_num(0).clamp(0, 1)).exp()


def planar_quantile(family: Family, shape_parameters: Tensor, d: int, probability: float) -> float:
    """Return a quantile of one group's squared distance within any two of its d components.

    Given y, that distance exceeds t with the chance (1 - t / y)^(d/2 - 1), whatever the family.
    """
    high = float(quantiles(family, shape_parameters, d, shape_parameters.new_tensor([probability])))
    if d <= 2:
        return high
    y, (masses,) = _masses(family, shape_parameters.unsqueeze(0), d)
    low = 0.0
    for _ in range(30):  # Bisection.
        t = (low + high) / 2
        tail = masses @ (1 - t / y).clamp_min(0) ** (d / 2 - 1) / masses.sum()
        low, high = (t, high) if tail > 1 - probability else (low, t)
    return high


def upper_tails(family: Family, shape_parameters: Tensor, d: int, p: int, y: Tensor) -> Tensor:
    """Return P(Y >= y), (k, m), for each group's squared distances `y` in `p` of the variables.

    The masses are added up from the far end, so that a small tail keeps its digits.
    """
    if p == 0:
        return torch.ones_like(y)
    if (exact := family._upper_tail(y, p, d, shape_parameters)) is not None:
        return exact
    nodes, masses = _masses(family, shape_parameters, d, None if p == d else p)
    tails = (masses.flip(-1).cumsum(-1).flip(-1) - masses / 2) / masses.sum(-1, keepdim=True)
    right = torch.searchsorted(nodes, y.contiguous()).clamp(1, len(nodes) - 1)
    share = ((y / nodes[right - 1]).log() / (nodes[right] / nodes[right - 1]).log()).clamp(0, 1)
    return tails.gather(1, right - 1) ** (1 - share) * tails.gather(1, right) ** share


def draw_distances(family: Family, shape_parameters: Tensor, d: int, n: int) -> Tensor:
    """Draw y `n` times for one group: exactly if the family can, and otherwise from quantiles."""
    is_built_in = str(family.exact_distance_draws.__module__).startswith("torch_plr.")
    with nullcontext() if is_built_in else through_global_generator():
        exact = family.exact_distance_draws(n, d, shape_parameters)
    if exact is not None:
        return exact
    uniform = shape_parameters.new_empty(n).uniform_(generator=generator())
    return quantiles(family, shape_parameters, d, uniform)


def information(family: Family, shape_parameters: Tensor, d: int) -> Information:
    """Return the information for `shape_parameters` (k, s), by the formulas in `Information`."""
    if (exact := family.exact_information(shape_parameters, d)) is not None:
        return exact
    y, log_volume = _grid(d, _COARSE, shape_parameters.device)
    value, slope, by_shape = family.log_density_slopes(
        y.expand(len(shape_parameters), -1), d, shape_parameters.unsqueeze(1)
    )
    integrands = torch.stack([slope * y.sqrt(), slope * y, *by_shape]).square()
    expectations = (integrands * (value + log_volume).exp()).nan_to_num(0, posinf=0).sum(-1)
    of_mean, of_rotation, of_shape_parameters = expectations[0], expectations[1], expectations[2:]
    rotation = 4 * of_rotation / (d * (d + 2))  # The 4 is from u = -2 slope.
    return Information(
        mean=4 * of_mean / d,
        rotation=rotation,
        log_eigenvalue=(3 * rotation - 1) / 4,
        shape=of_shape_parameters.mT,
    )
