"""Ways to draw data sets like a fitted one. They draw on the CPU, from `seeding.generator`.

    scheme              in the literature               it assumes
    `with_replacement`  the nonparametric bootstrap     independent rows
    `permuted`          a permutation test              groups that differ only in their means
    `redirected`        a semiparametric bootstrap      elliptical groups, with any tails
    `parametric`        the parametric bootstrap        the fitted family

Each returns a `Scheme`, which draws `count` data sets at a time.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import as_dense, is_diagonal, products, times
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.rows import Piece, Rows
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.inference.distances import deviations, distances_to_keep
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family, draw_chi_square, draw_directions
from torch_plr._stats.models.likelihood import squared_distances
from torch_plr._stats.models.radial import draw_distances
from torch_plr._stats.seeding import generator

# For memory, a batch of data sets holds about this many numbers at most.
_MOST_ENTRIES = 2**22
# The most rows that a group's weights are spelt out to: so many, or so many for each variable.
_MOST_ROWS, _MOST_ROWS_A_VARIABLE = 10_000, 100


class Draws(NamedTuple):
    """A batch of data sets, whose groups have the total `weights` (k,).

    `means` is (count, k, d), and `covariances` is (count, k, d, d) or holds only the diagonals.
    With gaps, neither is to be used. `blocks` holds each group's rows, if rows were drawn: either
    their values or their weights have a first dimension of `count`.
    """

    weights: Tensor
    means: Tensor
    covariances: Tensor
    blocks: list[Rows]

    def blocks_of(self, members: Tensor) -> list[Rows]:
        """Return each group's rows for only some `members` of the batch."""
        if len(members) == len(self.means):
            return self.blocks
        blocks = []
        for rows in self.blocks:
            if rows.weights is None:
                blocks.append(rows._replace(values=rows.values[members]))
            else:
                blocks.append(rows._replace(weights=rows.weights[members]))
        return blocks


class Scheme(NamedTuple):
    """A way to draw data sets, which `method` describes to the user.

    ``draw(count)`` makes that many. Each takes about `entries` numbers to hold and to refit.
    """

    method: str
    draw: Callable[[int], Draws]
    entries: int

    def batches(self, resamples: int) -> Iterator[Draws]:
        """Draw `resamples` data sets in all, in batches that suit the memory."""
        at_once = max(1, _MOST_ENTRIES // self.entries)
        for done in range(0, resamples, at_once):
            yield self.draw(min(at_once, resamples - done))


def check_resamples(resamples: Any) -> None:
    if not isinstance(resamples, Integral) or isinstance(resamples, bool) or int(resamples) < 1:
        raise ValueError(f"Expected a whole number of resamples, such as 999. Got {resamples!r}.")


def unweighted(sample: Sample) -> Sample:
    """Spell the weights out as rows, one for each unit of weight, up to a limit."""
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
    """Draw from the fitted model itself.

    A normal model needs only means and covariances, which are drawn directly, unless the caller
    `needs_rows` to fit another family to. Rows with gaps need their `sample`, whose gaps are kept.
    """
    method, d = f"a parametric bootstrap from the fitted {family.name} model", moments.d
    if moments.has_gaps and sample is None:
        raise ValueError(
            "Resampling keeps each row's gaps, so it needs the rows, which a saved or distributed "
            "fit does not hold. Fit again from all the rows on one process, with start=result."
        )
    is_singular = min(moments.sizes) <= d or moments.covariances.shape[-2] < d
    if family._needs_only_moments(moments.has_gaps) and not (needs_rows or is_singular):
        return Scheme(method, partial(_normal_moments, moments, estimate), 8 * moments.k * d * d)

    shape_parameters = estimate.shape_parameters.cpu()

    def draw_rows(group: int, count: int) -> Tensor:
        size = round(moments.sizes[group])
        y = draw_distances(family, shape_parameters[group], d, count * size).view(count, size)
        return _placed(draw_directions(y, d), estimate, group)

    return _of_rows(method, moments, draw_rows, sample)


def _normal_moments(moments: Moments, estimate: Estimate, count: int) -> Draws:
    """Draw the means and covariances of normal samples, without their rows.

    For n rows with covariance R R', the scatter matrix is Wishart: R T T' R', where T is lower
    triangular with N(0, 1) below its diagonal and T_jj^2 ~ chi-square(n - 1 - j), for j from 0.
    That is Bartlett's decomposition, which allows a fractional n. The mean is off by R z / sqrt(n).
    """
    k, d, roots = moments.k, moments.d, as_dense(estimate.roots())
    sizes = torch.tensor(moments.sizes, dtype=torch.float64, device="cpu").unsqueeze(-1)
    squares = draw_chi_square((sizes - 1 - torch.arange(d, device="cpu")).expand(count, -1, -1))
    below = sizes.new_empty(count, k, d, d).normal_(generator=generator()).tril_(-1)
    factors = roots @ (below + squares.sqrt().diag_embed()).to(moments.weights)
    covariances = factors @ factors.mT / moments.weights[:, None, None]
    means = estimate.means.expand(count, -1, -1)
    if moments.means is not None:
        shifts = (torch.empty_like(squares).normal_(generator=generator()) / sizes.sqrt()).to(means)
        means = means + (roots @ shifts.unsqueeze(-1)).squeeze(-1)
    return Draws(moments.weights, means, covariances, blocks=[])


def permuted(sample: Sample) -> Scheme:
    """Deal the centred rows out to the groups at random, for a null of equal matrices."""
    pooled, sizes = torch.cat(deviations(sample), 1), list(sample.counts)

    def draw(count: int) -> Draws:
        keys = torch.empty(count, sum(sizes), dtype=torch.float64, device="cpu")
        order = keys.uniform_(generator=generator()).argsort(1)
        blocks = pooled[:, order.to(pooled.device)].transpose(0, 1).split(sizes, 2)
        return _described(sample.moments, list(map(Rows, blocks)))

    return Scheme("permuting the centred rows", draw, _entries(sample.moments))


def with_replacement(sample: Sample) -> Scheme:
    """Draw each group's rows with replacement.

    No row is copied: each, with its gaps, gets the number of times that it was drawn as its weight.
    """

    def draw(count: int) -> Draws:
        blocks = [
            rows._replace(weights=_frequencies(rows, size, count).to(rows.values.device))
            for rows, size in zip(sample.blocks, sample.moments.sizes, strict=True)
        ]
        return _described(sample.moments, blocks)

    entries = _entries(replace(sample.moments, sizes=sample.counts))
    if sample.is_weighted:
        entries = max(entries, _MOST_ROWS)
    return Scheme("drawing each group's rows with replacement", draw, entries)


def _frequencies(rows: Rows, size: float, count: int) -> Tensor:
    """Draw how often each of n rows comes up in `size` picks by weight, as (count, n).

    That is multinomial. Weights that are fractional, or too large to pick one by one, get the
    Dirichlet weights of the Bayesian bootstrap, which have the same mean and nearly its variance.
    """
    if rows.weights is None:
        weights = torch.ones(rows.size, dtype=torch.float64, device="cpu")
    else:
        weights = rows.weights.cpu()
        if size > max(rows.size, _MOST_ROWS) or (weights % 1).any():
            gammas = draw_chi_square(2 * weights.expand(count, -1))
            return gammas * (size / gammas.sum(-1, keepdim=True))
    picks = torch.randint(int(size), (count, int(size)), generator=generator(), device="cpu")
    picked_rows = torch.searchsorted(weights.cumsum(0), picks + 0.5)
    ones = weights.new_ones(picked_rows.shape)
    return weights.new_zeros(count, rows.size).scatter_add_(1, picked_rows, ones)


def redirected(sample: Sample, family: Family, estimate: Estimate, replaces: bool) -> Scheme:
    """Let each row keep its distance from the centre, and give it a random direction.

    For any elliptical law, heavy-tailed or not, directions are uniform whatever the distances. If
    it `replaces`, the distances are drawn from those of the group's rows with as many gaps.
    """
    return at_distances(sample, estimate, distances_to_keep(sample, family, estimate), replaces)


def at_distances(
    sample: Sample, estimate: Estimate, distances: list[list[Tensor]], replaces: bool
) -> Scheme:
    """Draw rows as mean + sqrt(y) R u, for the fitted scale matrix R R' and uniform directions u.

    `distances` holds the squared distances y, for each group and each of its `Rows.runs`.
    """
    runs = [rows.runs() for rows in sample.blocks]

    def draw_rows(group: int, count: int) -> Tensor:
        own, parts = estimate.of_groups(slice(group, group + 1)), []
        for run, y in zip(runs[group], distances[group], strict=True):
            if replaces:
                y = y[torch.randint(len(y), (count, len(y)), generator=generator(), device="cpu")]
            else:
                y = y.expand(count, -1)
            values = _placed(draw_directions(y, sample.moments.d), estimate, group)
            if run.gaps is not None:  # It is the observed part that must be at that distance.
                centre = own.means.mT
                seen = squared_distances(Piece(values, gaps=run.gaps), own)[0]
                values = centre + (values - centre) * (y.to(seen).unsqueeze(-2) / seen).sqrt()
            parts.append(values)
        return torch.cat(parts, -1)

    method = "giving the rows random directions at their own distances"
    return _of_rows(method, sample.moments, draw_rows, sample)


def _placed(spherical: Tensor, estimate: Estimate, group: int) -> Tensor:
    """Turn whitened rows, (count, n, d), into rows of a group, (count, d, n)."""
    root, mean = estimate.roots()[group], estimate.means[group]
    return times(root, spherical.to(root).mT) + mean.unsqueeze(-1)


def _of_rows(
    method: str, moments: Moments, draw_rows: Callable[[int, int], Tensor], sample: Sample | None
) -> Scheme:
    """Make a scheme of ``draw_rows(group, count)``, which returns (count, d, n).

    The rows get the gaps of the `sample`, if there is one.
    """

    def draw(count: int) -> Draws:
        gaps = [()] * moments.k if sample is None else [rows.gaps for rows in sample.blocks]
        blocks = [Rows(draw_rows(group, count), gaps=each) for group, each in enumerate(gaps)]
        return _described(moments, blocks)

    return Scheme(method, draw, _entries(moments))


def _entries(moments: Moments) -> int:
    """Estimate the numbers that one data set takes: its rows, and eight matrices a group."""
    return moments.d * (int(sum(moments.sizes)) + 8 * moments.k * moments.covariances.shape[-2])


def _described(moments: Moments, blocks: list[Rows]) -> Draws:
    """Add the means and covariances to a batch of each group's rows."""
    means, covariances = [], []
    for rows in blocks:
        shares: Tensor | float = 1 / rows.size
        if rows.weights is not None:
            shares = (rows.weights / rows.weights.sum(-1, keepdim=True)).unsqueeze(-2)
        values = rows.values.double()
        means.append((values * shares).sum(-1, keepdim=True))
        centred = values - means[-1]
        covariances.append(products(centred * shares, centred, is_diagonal(moments.covariances)))
    return Draws(moments.weights, torch.cat(means, -1).mT, torch.stack(covariances, 1), blocks)
