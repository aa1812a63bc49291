"""Estimate each row's squared Mahalanobis distance from the true centre of its group.

Resampling with random directions keeps these, since they are all that is known of the tails. The
distances within a sample are too much alike, as each row stretches the matrix that measures it.
Rows drawn at those distances would have lighter tails than the data, so they are corrected first.
"""

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import is_diagonal
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.data.singularity import is_regular
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family, draw_chi_square, draw_directions
from torch_plr._stats.models.likelihood import squared_distances

# The rounds of the correction, and the most data sets and numbers that each round simulates.
_CALIBRATIONS, _MOST_SETS, _MOST_ENTRIES = 8, 48, 2**18
# With more rows than this for each variable, a sample's own distances need no correction.
_MANY_ROWS = 2000
# A row at a smaller squared distance is its group's mean, up to the fit's tolerance.
_AT_THE_CENTRE = 1e-8


def distances_to_keep(sample: Sample, family: Family, estimate: Estimate) -> list[list[Tensor]]:
    """Return the squared distances, on the CPU, for each group and each of its `Rows.runs`.

    Only complete, regular groups of over d + 1 rows can be corrected. Others keep their distances
    under the `estimate`.
    """
    d = sample.moments.d
    fitted = []
    for group, rows in enumerate(sample.blocks):
        own = estimate.of_groups(slice(group, group + 1))
        runs = [squared_distances(run, own)[0][0].cpu() for run in rows.runs()]
        if all((y < _AT_THE_CENTRE).all() for y in runs):  # As a lone row is, which shows nothing.
            runs = [torch.full_like(y, d) for y in runs]
        fitted.append(runs)

    is_flat = not (is_diagonal(sample.moments.covariances) or is_regular(sample.moments))
    if sample.is_complete and min(sample.counts) > d + 1 and not is_flat:
        observed = [_sample_distances(rows.cpu()) for rows in deviations(sample)]
        belief = _belief_in_tails(observed, d)
        for seen, runs in zip(observed, fitted, strict=True):
            y = _true_distances(seen, d, belief)
            # Keep the fitted scale. Only the normal family fixes it by the mean distance.
            factor = d / y.mean() if family._is_normal else runs[0].median() / y.median()
            runs[0] = y * factor
    elif family._is_normal:  # Under equal volumes, each group must have the fitted one.
        for runs, rows in zip(fitted, sample.blocks, strict=True):
            n_values = (~rows.values.isnan()).sum().cpu()
            factor = n_values / sum(y.sum() for y in runs)
            runs[:] = [factor * y for y in runs]
    return fitted


def deviations(sample: Sample) -> list[Tensor]:
    """Return each group's rows less their mean, as (d, n), for a sample without gaps."""
    pairs = zip(sample.blocks, sample.moments.centres(), strict=True)
    return [rows.values - mean.unsqueeze(-1) for rows, mean in pairs]


def _belief_in_tails(observed: list[Tensor], d: int) -> float:
    """Estimate the share, from 0 to 1, of the groups' excess kurtosis that is not chance.

    Mardia's kurtosis is the mean of y^2 over a group's squared distances y, and its exact mean and
    variance in a normal sample are known. With e the excess over that mean and v the variance, both
    pooled, the share is the positive-part shrinkage factor max(0, 1 - v / e^2).
    """
    excess = variance = 0.0
    for y in observed:
        n, normal = len(y), d * (d + 2)
        excess += n * (float(y.square().mean()) - normal * (n - 1) / (n + 1))
        spread = 8 * normal * (n - 3) * (n - d - 1) * (n - d + 1)
        variance += n * n * spread / ((n + 1) ** 2 * (n + 3) * (n + 5))
    return 1 - variance / excess**2 if excess**2 > variance > 0 else 0.0


def _true_distances(seen: Tensor, d: int, belief: float) -> Tensor:
    """Find squared distances which, once a mean and covariance are estimated, look like `seen`.

    This is an iterated bootstrap correction of bias, on the logarithms of the sorted distances,
    (n,). It starts from a normal sample's. Each round simulates data sets at the current distances,
    and adds what their sample distances lack of those seen. The result departs from the normal's
    only by the share `belief`.
    """
    n, observed = len(seen), seen.clamp_min(1e-8).log()
    if n > _MANY_ROWS * d:
        return observed.exp()
    count = max(4, min(_MOST_SETS, _MOST_ENTRIES // (n * d)))
    normal = draw_chi_square(seen.new_full((count, n), d)).sort().values.log().mean(0)
    if not belief:
        return normal.exp()
    logs = normal
    for _ in range(_CALIBRATIONS):
        drawn = draw_directions(logs.exp().expand(count, n), d).mT
        simulated = _sample_distances(drawn - drawn.mean(-1, keepdim=True)).log().nanmean(0)
        logs = (logs + observed - simulated).sort().values
    return normal.lerp(logs, belief).exp()


def _sample_distances(centred: Tensor) -> Tensor:
    """Compute the sorted squared distances of rows (..., d, n) under their own covariance.

    Each is n times the row's leverage, which a QR factorisation gives without an inverse.
    """
    leverages = torch.linalg.qr(centred.mT).Q.square().sum(-1)
    return leverages.sort().values * centred.shape[-1]
