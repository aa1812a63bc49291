"""The distances of rows from their centres."""

import torch
from torch import Tensor

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.models.family import draw_chi_square, draw_directions

_CALIBRATIONS, _SETS_A_CALIBRATION = 8, 48


def _deviations(sample: Sample) -> list[Tensor]:
    """Each group's complete rows less their mean, as (d, rows)."""
    pairs = zip(sample.blocks, sample.moments.centres(), strict=True)
    return [rows.values - mean.unsqueeze(-1) for rows, mean in pairs]


def _belief_in_tails(observed: list[Tensor], d: int) -> float:
    """The share of Mardia's kurtosis that is not chance, by its exact mean and variance."""
    excess = variance = 0.0
    for y in observed:
        n, normal = len(y), d * (d + 2)
        excess += n * (float(y.square().mean()) - normal * (n - 1) / (n + 1))
        spread = 8 * normal * (n - 3) * (n - d - 1) * (n - d + 1)
        variance += n * n * spread / ((n + 1) ** 2 * (n + 3) * (n + 5))
    return 1 - variance / excess**2 if excess**2 > variance > 0 else 0.0


def _true_distances(seen: Tensor, d: int, belief: float) -> Tensor:
    """Squared distances which, once a mean and covariance are estimated, look like the observed.

    Those of a sample are too much alike, as each row stretches the matrix that measures it. They
    depart from those of a normal sample only by the share `belief`.
    """
    n, observed = len(seen), seen.clamp_min(1e-8).log()
    if n > 2000 * d:
        return observed.exp()
    count = max(4, min(_SETS_A_CALIBRATION, 2**18 // (n * d)))
    logs = normal = draw_chi_square(seen.new_full((count, n), d)).sort().values.log().mean(0)
    for _ in range(_CALIBRATIONS if belief else 0):
        drawn = draw_directions(logs.exp().expand(count, n), d).mT
        simulated = _sample_distances(drawn - drawn.mean(-1, keepdim=True)).log().nanmean(0)
        logs = (logs + observed - simulated).sort().values
    return normal.lerp(logs, belief).exp()


def _sample_distances(centred: Tensor) -> Tensor:
    """Squared, and sorted."""
    leverages = torch.linalg.qr(centred.mT).Q.square().sum(-1)
    return leverages.sort().values * centred.shape[-1]
