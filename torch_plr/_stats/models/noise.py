"""Uniform background noise in a mixture, with the volume that the R package mclust gives it.

Noise has the density 1 / volume at every row. Its proportion is what the groups' leave, so an
estimate needs no field for it. Where it stands among the groups it is the first, and so its code,
one less than its place, is -1.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import times, transposed_times
from torch_plr._stats.data.moments import eigh
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.seeding import generator

NOISE_LABEL = -1
STARTING_SHARE = 0.05  # For a start from a fit that has no noise.
# Groups' proportions that add up to 1 leave this much, and may exceed 1 by that much.
_LEAST_SHARE, _ROUNDING = 1e-15, 1e-9
NO_GAPS = (
    "Noise has no density for a row with missing values. Leave such rows out, as "
    'missing="drop" does in a fit, or fit without noise.'
)


class Noise(NamedTuple):
    """A box with a `centre`, (d,), and `edges` as columns, (d, d), or as a diagonal, (1, d)."""

    centre: Tensor
    edges: Tensor
    log_volume: float

    def draw(self, n: int) -> Tensor:
        """Draw rows, (n, d), from the box."""
        uniform = torch.rand(len(self.centre), n, generator=generator(), device="cpu").to(
            self.centre
        )
        return times(self.edges, uniform - 0.5).mT + self.centre


def noise_of(sample: Sample, volume: float | None) -> Noise:
    """Find the smaller of the rows' boxes along the columns and along their principal axes.

    If a `volume` is given, the first is scaled to that. Every process must call this.
    """
    moments = sample.moments
    boxes = [_box(sample, torch.ones_like(moments.variances()))]
    if volume is not None:
        centre, edges, _ = boxes[0]
        edges = edges.where(edges > 0, 1)
        return Noise(
            centre,
            edges * (math.log(volume) / moments.d - edges.log().mean()).exp(),
            math.log(volume),
        )
    if moments.d > 1:
        boxes.append(_box(sample, eigh(moments.covariances[0])[1]))
    return min(boxes, key=lambda box: box.log_volume)


def _box(sample: Sample, axes: Tensor) -> Noise:
    mean = sample.moments.centres()[0]
    ends = sample.processes.gather(partial(_extremes, sample.blocks[0], mean, axes))
    high, minus_low = torch.stack(ends).amax(0)
    middle, lengths = (high - minus_low) / 2, high + minus_low
    centre = mean + times(axes, middle.unsqueeze(-1))[:, 0]
    return Noise(centre, axes * lengths, float(lengths.log().sum()))


def _extremes(rows: Rows, mean: Tensor, axes: Tensor) -> Tensor:
    """Return the largest score on each axis, and minus the smallest, as (2, d)."""
    found = mean.new_full((2, len(mean)), -math.inf)
    for piece in rows.pieces(len(mean)):
        scores = transposed_times(axes, piece.values - mean.unsqueeze(-1))
        found = found.maximum(torch.stack([scores.amax(-1), -scores.amin(-1)]))
    return found


def log_noise_share(log_proportions: Tensor) -> Tensor:
    """From the groups' (..., k), get the logarithm of what they leave, or NaN if they exceed 1."""
    left = -log_proportions.logsumexp(-1).expm1()
    return left.clamp_min(_LEAST_SHARE).where(left > -_ROUNDING, math.nan).log()


def noise_levels(noise: Noise | None, log_proportions: Tensor) -> Tensor | None:
    """Return log(proportion x density) of any noise, (..., 1), from the groups' (..., k)."""
    if noise is None:
        return None
    return log_noise_share(log_proportions).unsqueeze(-1) - noise.log_volume


def with_noise(joint: Tensor, known: Tensor | None, levels: Tensor | None) -> Tensor:
    """Put any noise `levels`, (..., 1) or (..., m), before the groups in `joint`, (..., k, m).

    A row whose group is `known` is not noise.
    """
    if levels is None:
        return joint
    levels = levels.expand_as(joint[..., 0, :])
    levels = levels if known is None else levels.masked_fill(known >= 0, -math.inf)
    return torch.cat([levels.unsqueeze(-2), joint], -2)
