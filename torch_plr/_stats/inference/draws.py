"""Ways to draw data sets under a fitted model. They use the CPU's global generator."""

from collections.abc import Callable, Iterable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family, Normal, draw_chi_square, draw_directions
from torch_plr._stats.models.radial import draw_distances

_MOST_ENTRIES = 2**22
_CALIBRATIONS, _SETS_A_CALIBRATION = 8, 48


class Draws(NamedTuple):
    """A batch of data sets. `rows` holds a (data sets, d, rows) tensor for each group."""

    means: Tensor
    covariances: Tensor
    rows: list[Tensor]

    def select(self, members: Tensor) -> "Draws":
        if len(members) == len(self.means):
            return self
        return Draws(self.means, self.covariances, [block[members] for block in self.rows])

    def centred(self, group: int, centre: Tensor) -> Iterable[Tensor]:
        return [self.rows[group] - centre.unsqueeze(-1)]


class Scheme(NamedTuple):
    """`draw` makes that many data sets, of `entries` numbers each."""

    method: str
    draw: Callable[[int], Draws]
    entries: int

    def batches(self, resamples: int) -> Iterator[Draws]:
        at_once = max(1, _MOST_ENTRIES // self.entries)
        for done in range(0, resamples, at_once):
            yield self.draw(min(at_once, resamples - done))


def check_resamples(resamples: Any) -> None:
    if not isinstance(resamples, Integral) or isinstance(resamples, bool) or int(resamples) < 1:
        raise ValueError(f"Expected a whole number of resamples, such as 999. Got {resamples!r}.")


def parametric(moments: Moments, family: Family, estimate: Estimate, needs_rows: bool) -> Scheme:
    method, d = f"a parametric bootstrap from the fitted {family.name} model", moments.d
    if needs_rows or not isinstance(family, Normal):
        shapes = estimate.shapes.cpu()

        def distances(group: int, count: int) -> Tensor:
            size = int(moments.sizes[group])
            return draw_distances(family, shapes[group], d, count * size).view(count, size)

        return _elliptical(method, moments, estimate, distances)

    def draw(count: int) -> Draws:  # Bartlett's decomposition, which allows fractional sizes.
        sizes = torch.tensor(moments.sizes, dtype=torch.float64, device="cpu").unsqueeze(-1)
        lengths = draw_chi_square((sizes - 1 - torch.arange(d, device="cpu")).expand(count, -1, -1))
        factors = sizes.new_empty(count, moments.k, d, d).normal_().tril_(-1)
        roots = estimate.roots() @ (factors + lengths.sqrt().diag_embed()).to(moments.weights)
        means = estimate.means.expand(count, -1, -1)
        if moments.means is not None:
            shifts = (torch.randn_like(lengths) / sizes.sqrt()).to(means)
            means = means + (estimate.roots() @ shifts.unsqueeze(-1)).squeeze(-1)
        return Draws(means, roots @ roots.mT / moments.weights[:, None, None], [])

    return Scheme(method, draw, 8 * moments.k * d * d)


def permuted(sample: Sample) -> Scheme:
    """For equal matrices. It assumes only that the groups differ in nothing but their means."""
    pooled, sizes = torch.cat(sample.deviations(), 1), list(map(int, sample.moments.sizes))

    def draw(count: int) -> Draws:
        order = torch.rand(count, sum(sizes), dtype=torch.float64, device="cpu").argsort(1)
        return _described(list(pooled[:, order.to(pooled.device)].transpose(0, 1).split(sizes, 2)))

    return Scheme("permuting the centred rows", draw, _entries(sample.moments))


def with_replacement(sample: Sample) -> Scheme:
    means = sample.moments.centres().unsqueeze(-1)
    blocks = [block + mean for block, mean in zip(sample.deviations(), means, strict=True)]

    def draw(count: int) -> Draws:
        picks = [torch.randint(b.shape[1], (count, b.shape[1]), device="cpu") for b in blocks]
        pairs = zip(blocks, picks, strict=True)
        return _described([b[:, pick.to(b.device)].transpose(0, 1) for b, pick in pairs])

    return Scheme("drawing each group's rows with replacement", draw, _entries(sample.moments))


def redirected(sample: Sample, family: Family, estimate: Estimate, replaces: bool) -> Scheme:
    """Each row keeps its distance from the centre, and takes a random direction.

    For any elliptical law, heavy-tailed or not, directions are uniform whatever the distances.
    """
    moments, distances, blocks = sample.moments, [], sample.deviations()
    observed = [_sample_distances(rows.cpu()) for rows in blocks]
    belief = _belief_in_tails(observed, moments.d)
    for rows, seen, whitener in zip(blocks, observed, estimate.whiteners(), strict=True):
        y = _true_distances(seen, moments.d, belief)
        fitted = (whitener.mT @ rows).square().sum(0).cpu()
        is_normal = isinstance(family, Normal)
        distances.append(y * (moments.d / y.mean() if is_normal else fitted.median() / y.median()))

    def draw(group: int, count: int) -> Tensor:
        y = distances[group]
        return (
            y[torch.randint(len(y), (count, len(y)), device="cpu")]
            if replaces
            else y.expand(count, -1)
        )

    method = "giving the rows random directions at their own distances"
    return _elliptical(method, moments, estimate, draw)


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


def _elliptical(
    method: str, moments: Moments, estimate: Estimate, distances: Callable[[int, int], Tensor]
) -> Scheme:
    def draw(count: int) -> Draws:
        rows = []
        for group, (root, mean) in enumerate(zip(estimate.roots(), estimate.means, strict=True)):
            spherical = draw_directions(distances(group, count), moments.d).to(root)
            rows.append(root @ spherical.mT + mean.unsqueeze(-1))
        return _described(rows)

    return Scheme(method, draw, _entries(moments))


def _entries(moments: Moments) -> int:
    return moments.d * (int(sum(moments.sizes)) + 8 * moments.k * moments.d)


def _described(rows: list[Tensor]) -> Draws:
    means = [block.mean(-1, keepdim=True) for block in rows]
    centred = [block - mean for block, mean in zip(rows, means, strict=True)]
    covariances = [block @ block.mT / block.shape[-1] for block in centred]
    return Draws(torch.cat(means, -1).mT, torch.stack(covariances, 1), rows)
