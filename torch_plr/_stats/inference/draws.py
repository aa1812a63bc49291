"""Ways to draw data sets under a fitted model. They use the CPU's global generator."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import as_dense, is_diagonal, products, times
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.rows import Piece, Rows
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.inference.distances import (
    _belief_in_tails,
    _deviations,
    _sample_distances,
    _true_distances,
)
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family, Normal, draw_chi_square, draw_directions
from torch_plr._stats.models.likelihood import squared_distances
from torch_plr._stats.models.radial import draw_distances

_MOST_ENTRIES = 2**22
# The most rows that a group's weights are spelt out to: so many, or so many for each variable.
_MOST_ROWS, _MOST_ROWS_A_VARIABLE = 10_000, 100


class Draws(NamedTuple):
    """A batch of data sets, whose groups have the total `weights` (k,).

    Each group's rows, if there are any, have a batch of values or of weights. With gaps, the
    `means` and `covariances` are not to be used.
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor
    blocks: list[Rows]

    def blocks_of(self, members: Tensor) -> list[Rows]:
        if len(members) == len(self.means):
            return self.blocks
        return [
            rows._replace(values=rows.values[members])
            if rows.weights is None
            else rows._replace(weights=rows.weights[members])
            for rows in self.blocks
        ]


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


def unweighted(sample: Sample) -> Sample:
    """A new data set has a row of its own for each unit of weight, up to a limit."""
    if not sample.is_weighted:
        return sample
    return sample.unweighted(max(_MOST_ROWS, _MOST_ROWS_A_VARIABLE * sample.moments.d))


def parametric(
    moments: Moments,
    family: Family,
    estimate: Estimate,
    needs_rows: bool,
    sample: Sample | None = None,
) -> Scheme:
    """Rows with gaps need their `sample`, whose gaps are kept."""
    method, d = f"a parametric bootstrap from the fitted {family.name} model", moments.d
    if moments.gaps.n_marginalised and sample is None:
        raise ValueError(
            "Resampling keeps each row's gaps, so it needs the rows, which a saved or distributed "
            "fit does not hold. Fit again from all the rows on one process, with start=result."
        )
    is_singular = min(moments.sizes) <= d or moments.covariances.shape[-2] < d
    if needs_rows or not isinstance(family, Normal) or moments.gaps.n_marginalised or is_singular:
        shape_parameters = estimate.shape_parameters.cpu()

        def draw_rows(group: int, count: int) -> Tensor:
            size = round(moments.sizes[group])
            y = draw_distances(family, shape_parameters[group], d, count * size).view(count, size)
            return _placed(draw_directions(y, d), estimate, group)

        return _of_rows(method, moments, draw_rows, sample)

    def draw(count: int) -> Draws:  # Bartlett's decomposition, which allows fractional sizes.
        sizes = torch.tensor(moments.sizes, dtype=torch.float64, device="cpu").unsqueeze(-1)
        lengths = draw_chi_square((sizes - 1 - torch.arange(d, device="cpu")).expand(count, -1, -1))
        factors, fitted = (
            sizes.new_empty(count, moments.k, d, d).normal_().tril_(-1),
            as_dense(estimate.roots()),
        )
        roots = fitted @ (factors + lengths.sqrt().diag_embed()).to(moments.weights)
        means = estimate.means.expand(count, -1, -1)
        if moments.means is not None:
            shifts = (torch.randn_like(lengths) / sizes.sqrt()).to(means)
            means = means + (fitted @ shifts.unsqueeze(-1)).squeeze(-1)
        return Draws(moments.weights, means, roots @ roots.mT / moments.weights[:, None, None], [])

    return Scheme(method, draw, 8 * moments.k * d * d)


def permuted(sample: Sample) -> Scheme:
    """For equal matrices. It assumes only that the groups differ in nothing but their means."""
    pooled, sizes = torch.cat(_deviations(sample), 1), list(sample.counts)

    def draw(count: int) -> Draws:
        order = torch.rand(count, sum(sizes), dtype=torch.float64, device="cpu").argsort(1)
        blocks = pooled[:, order.to(pooled.device)].transpose(0, 1).split(sizes, 2)
        return _described(sample.moments, list(map(Rows, blocks)))

    return Scheme("permuting the centred rows", draw, _entries(sample.moments))


def with_replacement(sample: Sample) -> Scheme:
    """Each row, with its gaps, gets the number of times that it was drawn as its weight."""

    def frequencies(rows: Rows, size: float, count: int) -> Tensor:
        weights = torch.ones(rows.size, dtype=torch.float64, device="cpu")
        if rows.weights is not None:
            weights = rows.weights.cpu()
            if size > max(rows.size, _MOST_ROWS) or (weights % 1).any():
                # Dirichlet weights, which have the multinomial's mean and variance.
                gammas = draw_chi_square(2 * weights.expand(count, -1))
                return gammas * (size / gammas.sum(-1, keepdim=True))
        picks = torch.randint(int(size), (count, int(size)), device="cpu")
        owners = torch.searchsorted(weights.cumsum(0), picks + 0.5)
        return weights.new_zeros(count, rows.size).scatter_add_(
            1, owners, weights.new_ones(owners.shape)
        )

    def draw(count: int) -> Draws:
        pairs = zip(sample.blocks, sample.moments.sizes, strict=True)
        blocks = [
            rows._replace(weights=frequencies(rows, size, count).to(rows.values.device))
            for rows, size in pairs
        ]
        return _described(sample.moments, blocks)

    entries = _entries(replace(sample.moments, sizes=sample.counts))
    return Scheme(
        "drawing each group's rows with replacement",
        draw,
        max(entries, _MOST_ROWS * sample.is_weighted),
    )


def redirected(sample: Sample, family: Family, estimate: Estimate, replaces: bool) -> Scheme:
    """Each row keeps its distance from the centre, and takes a random direction.

    For any elliptical law, heavy-tailed or not, directions are uniform whatever the distances. If
    it `replaces`, the distances are drawn from those of the group's rows with as many gaps.
    """
    moments, d = sample.moments, sample.moments.d
    groups = [estimate.of_groups(slice(group, group + 1)) for group in range(moments.k)]
    runs = [rows.runs() for rows in sample.blocks]
    distances = [
        [squared_distances(run, own)[0][0].cpu() for run in each]
        for each, own in zip(runs, groups, strict=True)
    ]
    if sample.is_complete and min(sample.counts) > d + 1:
        observed = [_sample_distances(rows.cpu()) for rows in _deviations(sample)]
        belief = _belief_in_tails(observed, d)
        for seen, each in zip(observed, distances, strict=True):
            y = _true_distances(seen, d, belief)
            each[0] = y * (
                d / y.mean() if isinstance(family, Normal) else each[0].median() / y.median()
            )
    elif isinstance(family, Normal):  # Under equal volumes, each group must have the fitted one.
        for each, rows in zip(distances, sample.blocks, strict=True):
            factor = (~rows.values.isnan()).sum().cpu() / sum(y.sum() for y in each)
            each[:] = [factor * y for y in each]

    def draw_rows(group: int, count: int) -> Tensor:
        parts = []
        for run, y in zip(runs[group], distances[group], strict=True):
            y = (
                y[torch.randint(len(y), (count, len(y)), device="cpu")]
                if replaces
                else y.expand(count, -1)
            )
            values = _placed(draw_directions(y, d), estimate, group)
            if run.gaps is not None:  # It is the observed part that must be at that distance.
                centre, seen = (
                    groups[group].means.mT,
                    squared_distances(Piece(values, gaps=run.gaps), groups[group])[0],
                )
                values = centre + (values - centre) * (y.to(seen).unsqueeze(-2) / seen).sqrt()
            parts.append(values)
        return torch.cat(parts, -1)

    method = "giving the rows random directions at their own distances"
    return _of_rows(method, moments, draw_rows, sample)


def _placed(spherical: Tensor, estimate: Estimate, group: int) -> Tensor:
    """Whitened rows (count, n, d) as rows (count, d, n) of a group."""
    root, mean = estimate.roots()[group], estimate.means[group]
    return times(root, spherical.to(root).mT) + mean.unsqueeze(-1)


def _of_rows(
    method: str, moments: Moments, draw_rows: Callable[[int, int], Tensor], sample: Sample | None
) -> Scheme:
    """`draw_rows` takes a group and a number of data sets. Rows get the gaps of the `sample`."""

    def draw(count: int) -> Draws:
        gaps = [()] * moments.k if sample is None else [rows.gaps for rows in sample.blocks]
        blocks = [Rows(draw_rows(group, count), gaps=each) for group, each in enumerate(gaps)]
        return _described(moments, blocks)

    return Scheme(method, draw, _entries(moments))


def _entries(moments: Moments) -> int:
    return moments.d * (int(sum(moments.sizes)) + 8 * moments.k * moments.covariances.shape[-2])


def _described(moments: Moments, blocks: list[Rows]) -> Draws:
    means, covariances = [], []
    for rows in blocks:
        shares = (
            1 / rows.size
            if rows.weights is None
            else (rows.weights / rows.weights.sum(-1, keepdim=True)).unsqueeze(-2)
        )
        values = rows.values.double()
        means.append((values * shares).sum(-1, keepdim=True))
        centred = values - means[-1]
        covariances.append(products(centred * shares, centred, is_diagonal(moments.covariances)))
    return Draws(moments.weights, torch.cat(means, -1).mT, torch.stack(covariances, 1), blocks)
