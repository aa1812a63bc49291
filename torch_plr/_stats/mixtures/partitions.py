"""Partitions of the rows, from which EM starts.

A partition is a label for each of the n rows, so several are a tensor (runs, n). A row whose label
the user gave keeps it in every partition.
"""

import math
from copy import copy
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.rows import Rows
from torch_plr._stats.models.likelihood import posterior

VARIANCE_OF_A_CONSTANT = 1e-200  # So that one may divide by any column's variance.
# Runs take these numbers of steps in turn. Finished runs of k-means are too much alike.
_LLOYD_STEPS = (10, 10, 1)
_TINY = 1e-300
# A row's isolation is its mean distance to these of its neighbours, among at most so many rows.
_NEIGHBOURS, _MOST_NEIGHBOURS = slice(5, 11), 1000
_NOISE_SHARES = (0.05, 0.25, 0.5, 0.75)  # No one share suits all data.
N_FIRST_PARTITIONS = 9
# Shrinkage pulls no column towards more than this multiple of its variance within clusters.
_LARGEST_TARGET = 100


class FirstPartitions(NamedTuple):
    """The distinct ones among the first partitions by k-means."""

    labels: Tensor  # (runs, n)
    votes: Tensor  # (runs,): how often each came.
    variances: Tensor  # (runs, d): what each leaves of the columns' variances within groups.


class Partitioner:
    """Makes partitions of some rows.

    Attributes:
        centre: (d,), the columns' medians.
        x: (d, n), the rows less the `centre`, with zero in any gaps.
        variances: (d,), those of the columns once their extreme 1% on each side is pulled in.
        weights: (n,).
        n_labels: how many of the groups have a labelled row. Those come first.
    """

    def __init__(self, rows: Rows, may_sphere: bool, seed: int) -> None:
        self.rows, self._known, self._may_sphere, self._seed = rows, rows.known, may_sphere, seed
        self._firsts: dict[int, FirstPartitions] = {}
        self.weights = rows.values.new_ones(rows.size) if rows.weights is None else rows.weights
        self.n_labels = 0 if rows.known is None else int(rows.known.max()) + 1
        low, median, high = _low_median_and_high(rows.values, self.weights)
        self.centre, self.x = median.squeeze(1), (rows.values - median).nan_to_num(0)
        self._winsorised = self._centred(self.x.clamp(low - median, high - median))
        winsorised = self._mean(self._winsorised.square())
        whole = self._mean(self._centred(self.x).square())
        # A column may vary only in its extremes, or not at all.
        whole_or_tiny = torch.where(whole > 0, whole, VARIANCE_OF_A_CONSTANT)
        self.variances = torch.where(winsorised > 1e-24 * whole, winsorised, whole_or_tiny)

    def k_means(self, k: int, count: int, generator: torch.Generator) -> Tensor:
        """Return `count` partitions, made in turn on the raw, standardised and sphered rows."""
        n_runs = math.ceil(count / len(self._views))
        labels = self._lloyd(self._seeds(k, n_runs, generator))
        return labels.transpose(0, 1).flatten(0, 1)[:count]

    def with_noise(self) -> "Partitioner":
        """Return a partitioner whose group 0 is noise, which is treated as a labelled group."""
        noisy = copy(self)
        noisy.n_labels += 1
        noisy._known = None if self._known is None else self._known + (self._known >= 0)
        return noisy

    def with_isolated_rows_as_noise(self, k: int, count: int, generator: torch.Generator) -> Tensor:
        """Return about `count` partitions into noise and the k groups that k-means then finds."""
        each = max(2, count // len(_NOISE_SHARES)) if k > 1 else 1
        parts = self._without_isolated
        return torch.cat([(p.k_means(k, each, generator) + 1) * (p.weights > 0) for p in parts])

    def within_variances(self, k: int) -> Tensor:
        """Return the least that the first partitions leave of each column's variance, as (d,)."""
        return self.first_partitions(k).variances.amin(0).maximum(1e-6 * self.variances)

    def shrinkage_targets(self, k: int) -> Tensor:
        """Return the mean variance within clusters, (d,), capped in columns that it would swamp."""
        first = self.first_partitions(k).variances[0]
        sphere = first.mean().maximum(1e-6 * self.variances.mean())
        capped = sphere.minimum(_LARGEST_TARGET * self.within_variances(k))
        return sphere.where(self.variances <= VARIANCE_OF_A_CONSTANT, capped)

    def first_partitions(self, k: int) -> FirstPartitions:
        """Return those into k groups, which have a seed of their own and are made only once."""
        if k not in self._firsts:
            generator = torch.Generator().manual_seed(self._seed + k)
            labels = self.k_means(k, N_FIRST_PARTITIONS if k > 1 else 1, generator)
            pairs = zip(self._group_means(self._members(labels, k)), labels, strict=True)
            within = torch.stack([self._mean((self.x - m[own].mT).square_()) for m, own in pairs])
            sums = within.sum(-1)  # Partitions that agree up to their labels leave the same.
            are_alike = torch.isclose(sums.unsqueeze(-1), sums, rtol=1e-12, atol=0)
            distinct = are_alike.byte().argmax(-1).unique()
            votes = are_alike.sum(-1)
            self._firsts[k] = FirstPartitions(labels[distinct], votes[distinct], within[distinct])
        return self._firsts[k]

    def splits(self, labels: Tensor, k: int, generator: torch.Generator) -> Tensor:
        """Give each partition one more group, the last, in k + 1 ways, as (runs, k + 1, n).

        The first gives it the rows around the one that is furthest from its centre, which finds a
        small, far group that k-means would not spend a centre on. Each other cuts one group in two
        across a random direction. Columns count by their spread within
        groups, not by their units.
        """
        members = self._members(labels, k)
        places = labels.unsqueeze(1).expand(-1, len(self.x), -1)
        residuals = self.x - self._group_means(members).mT.gather(-1, places)  # (runs, d, n)
        scales = self._mean(residuals.square()).clamp_min(_TINY).rsqrt().unsqueeze(-1)
        distances = residuals.mul_(scales).square().sum(1, keepdim=True)
        furthest = self.x.mT[distances.argmax(-1)].mT
        is_nearer = (self.x - furthest).mul_(scales).square_().sum(1, keepdim=True) < distances

        axes = torch.randn(len(labels), k, len(self.x), generator=generator, device="cpu")
        is_in_upper_half = members * (axes.to(residuals) @ residuals) > 1e-9  # Beyond rounding.
        is_moved = torch.cat([is_nearer, is_in_upper_half], 1)
        return self._keeping_labels(torch.where(is_moved, k, labels.unsqueeze(1)))

    def dissolved(self, log_joint: Tensor, most: int) -> Tensor:
        """From `log_joint`, (runs, k, n), make up to `most` partitions each into k - 1 groups.

        The rows of one group go to their second choice. The groups that they would miss least are
        dissolved, and never a labelled one.
        """
        k = log_joint.shape[1]
        best, first = log_joint.max(1, keepdim=True)
        next_best, second = log_joint.scatter(1, first, -math.inf).max(1, keepdim=True)
        losses = (best - next_best).clamp_max(1e100)[:, 0] * self.weights
        costs = losses.new_zeros(len(losses), k).scatter_add_(1, first[:, 0], losses)
        order = costs[:, self.n_labels :].argsort(stable=True)[:, :most, None] + self.n_labels
        labels = torch.where(first == order, second, first)
        return torch.where(labels == k - 1, order, labels)

    def redrawn(self, log_joint: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """From `log_joint`, (runs, k, n), draw `count` partitions each, at temperatures 2 to 8.

        That is a step of stochastic EM, in which rows on the borders change sides.
        """
        temperatures = torch.linspace(2, 8, count, device=log_joint.device)[:, None, None]
        sums = posterior(log_joint.unsqueeze(1) / temperatures, None)[1].cumsum(2)
        shape = (len(sums), count, 1, int(self._kinds.max()) + 1)
        uniform = torch.rand(shape, generator=generator, device="cpu").to(sums)[..., self._kinds]
        return self._keeping_labels((sums[:, :, :-1] < uniform).sum(2))

    @cached_property
    def _views(self) -> Tensor:
        """The rows as k-means sees them, (views, d, n): raw, standardised and perhaps sphered.

        All but the first have their extremes pulled in, or each outlier would seed a group.
        """
        standardised = self._winsorised * self.variances.rsqrt().unsqueeze(-1)
        if not self._may_sphere or self._kinds.max() <= len(self.x):  # Too few rows to sphere.
            return torch.stack([self.x, standardised])
        values, vectors = torch.linalg.eigh((standardised * self.weights) @ standardised.mT)
        scales = values.clamp_min(1e-9 * values[-1] + 1e-99).rsqrt().unsqueeze(-1)
        return torch.stack([self.x, standardised, vectors.mT @ standardised * scales])

    @cached_property
    def _without_isolated(self) -> list["Partitioner"]:
        """For each share of noise, the rows with no weight on that share of the most isolated."""
        points, sums = self._views[1].mT, self.weights[self._order].cumsum(0)
        size = min(_MOST_NEIGHBOURS, max(round(float(sums[-1])), 1))
        places = (torch.arange(size, device=sums.device) + 0.5) * sums[-1] / size
        others = points[self._order[torch.searchsorted(sums, places)]]  # Evenly spaced by weight.
        count = min(size, _NEIGHBOURS.stop)
        nearest = (
            torch.cdist(some, others).topk(count, largest=False).values
            for some in points.split(1024)
        )
        isolation = torch.cat(
            [each[:, min(_NEIGHBOURS.start, count - 1) :].mean(1) for each in nearest]
        )
        if self.rows.known is not None:
            isolation = isolation.masked_fill(self.rows.known >= 0, -1)
        ordered, order = isolation.sort()
        kept = self.weights[order].cumsum(0) / sums[-1]
        limits = ordered[torch.searchsorted(kept, 1 - kept.new_tensor(_NOISE_SHARES))]
        parts = (
            self.rows._replace(weights=self.weights * (isolation <= limit)) for limit in limits
        )
        return [Partitioner(rows, self._may_sphere, self._seed) for rows in parts]

    @cached_property
    def _kinds(self) -> Tensor:
        """Number the rows by their values alone, so that weights draw as repeated rows do."""
        direction = torch.arange(len(self.x), device=self.x.device).add(1).to(self.x).sin()
        scores = ((direction * self.variances.rsqrt()).unsqueeze(-1) * self.x).sum(0)
        return scores.float().unique(return_inverse=True)[1]

    @cached_property
    def _order(self) -> Tensor:
        return self._kinds.argsort(stable=True)

    def _seeds(self, k: int, n_runs: int, generator: torch.Generator) -> Tensor:
        """Return centres, (views, runs, k, d): labelled groups' means, then greedy k-means++."""
        views, centres = self._views, []
        lengths = views.square().sum(1)[:, None, None]

        def squared_distances(points: Tensor) -> Tensor:
            """From (views, runs, points, d), get (views, runs, points, n)."""
            return (lengths - 2 * self._closeness(points)).clamp_min_(0)

        def draw_rows(odds: Tensor, count: int) -> Tensor:
            """Draw (views, runs, count, d), with chances in proportion to (views, runs, n)."""
            sums = (odds * self.weights)[..., self._order].cumsum(-1)
            draws = torch.rand(*sums.shape[:2], count, generator=generator, device="cpu").to(sums)
            rows = self._order[torch.searchsorted(sums, draws * sums[..., -1:])]
            return views.mT[torch.arange(len(views), device=rows.device)[:, None, None], rows]

        for group in range(self.n_labels):
            weights = self.weights * (self._known == group)
            centres.append((views @ weights / weights.sum())[:, None, None].repeat(1, n_runs, 1, 1))
        centres = centres or [draw_rows(views.new_ones(len(views), n_runs, 1), 1)]
        nearest = squared_distances(torch.cat(centres, 2)).amin(2, keepdim=True)
        while len(centres) < k:
            candidates = draw_rows(nearest[:, :, 0] + _TINY, 2 + int(math.log(k)))
            outcomes = squared_distances(candidates).minimum(nearest)
            best = (outcomes @ self.weights).argmin(-1)[..., None, None]
            centres.append(candidates.take_along_dim(best, 2))
            nearest = outcomes.gather(2, best.expand_as(nearest))
        return torch.cat(centres, 2)

    def _lloyd(self, centres: Tensor) -> Tensor:
        """Run k-means from `centres`, and return its partitions, (views, runs, n)."""
        _, n_runs, k, _ = centres.shape
        limits = centres.new_tensor(
            [_LLOYD_STEPS[run % len(_LLOYD_STEPS)] for run in range(n_runs)]
        )
        labels = self._keeping_labels(self._closeness(centres).max(2).indices)
        for step in range(max(_LLOYD_STEPS)):
            members = self._members(labels, k)
            sizes = members.sum(-1, keepdim=True)
            means = (members.flatten(1, 2) @ self._views.mT).view(centres.shape) / sizes
            centres = torch.where((sizes > 0) & (step < limits)[:, None, None], means, centres)
            previous, labels = labels, self._keeping_labels(self._closeness(centres).max(2).indices)
            if torch.equal(labels, previous):
                break
        return labels

    def _closeness(self, centres: Tensor) -> Tensor:
        """Return c'x - c'c / 2, (views, runs, k, n), for `centres` (views, runs, k, d)."""
        flat = centres.flatten(1, 2)
        halves = flat.square().sum(-1, keepdim=True) / -2
        return torch.baddbmm(halves, flat, self._views).view(*centres.shape[:3], -1)

    def _keeping_labels(self, labels: Tensor) -> Tensor:
        return labels if self._known is None else torch.where(self._known >= 0, self._known, labels)

    def _members(self, labels: Tensor, k: int) -> Tensor:
        """Return (..., k, n), with each row's weight in its own group and zero in the others."""
        places = labels.unsqueeze(-2)
        members = self.x.new_zeros(*labels.shape[:-1], k, labels.shape[-1])
        return members.scatter_(-2, places, self.weights.expand_as(places))

    def _group_means(self, members: Tensor) -> Tensor:
        return members @ self.x.mT / members.sum(-1, keepdim=True).clamp_min(_TINY)

    def _mean(self, values: Tensor) -> Tensor:
        return values @ self.weights / self.weights.sum()

    def _centred(self, values: Tensor) -> Tensor:
        return values - self._mean(values).unsqueeze(-1)


def _low_median_and_high(values: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """Return the weighted 1%, 50% and 99% quantiles of what each column holds, each (d, 1).

    At least one row lies beyond each outer one, unless that is over a quarter of them.
    """
    ordered, order = values.sort(-1)
    sums = (weights[order] * ~ordered.isnan()).cumsum(-1)
    total = sums[:, -1:]
    tail = (total / 100).ceil().minimum(total / 4)
    levels = torch.cat([tail + 1e-6, total / 2, total - tail - 1e-6], 1)
    return ordered.gather(1, torch.searchsorted(sums, levels)).nan_to_num(0).split(1, 1)
