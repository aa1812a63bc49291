"""Partitions of the rows, from which EM starts.

A partition is a label for each of the n rows, so several are a tensor (runs, n). A row whose label
the user gave keeps it in every partition.
"""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from torch_plr._stats.data.rows import Rows

VARIANCE_OF_A_CONSTANT = 1e-200  # So that one may divide by any column's variance.
# Runs take these numbers of steps in turn. Finished runs of k-means are too much alike.
_LLOYD_STEPS = (10, 10, 1)
_POWER_STEPS = 12
_TINY = 1e-300


class Partitioner:
    """Makes partitions of some rows.

    Attributes:
        centre: (d,), the columns' medians.
        x: (d, n), the rows less the `centre`, with zero in any gaps.
        variances: (d,), those of the columns once their extreme 1% on each side is pulled in.
        weights: (n,).
        n_labels: how many of the groups have a labelled row. Those come first.
    """

    def __init__(self, rows: Rows, may_sphere: bool) -> None:
        self._known, self._may_sphere = rows.known, may_sphere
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
        found = [self._lloyd(view, self._seeds(view, k, n_runs, generator)) for view in self._views]
        return torch.stack(found, 1).flatten(0, 1)[:count]

    def within_variances(self, labels: Tensor, k: int) -> Tensor:
        """Return each column's variance about the groups' means, as (runs, d)."""
        pairs = zip(self._group_means(self._members(labels, k)), labels, strict=True)
        return torch.stack([self._mean((self.x - means[own].mT).square_()) for means, own in pairs])

    def splits(self, log_joint: Tensor) -> Tensor:
        """From a fit's `log_joint`, (k, n), return k + 1 partitions with one more group, the last.

        The first gives it the rows around the one that is furthest from its centre, which finds a
        small, far group that k-means would not spend a centre on. Each other cuts one group in two
        across its longest axis. Columns count by their spread within groups, not by their units.
        """
        k, labels = len(log_joint), log_joint.argmax(0)
        members = self._members(labels, k)
        residuals = self.x - self._group_means(members)[labels].mT
        scales = self._mean(residuals.square()).clamp_min(_TINY).rsqrt().unsqueeze(-1)
        residuals = residuals * scales
        distances = residuals.square().sum(0)

        furthest = self.x[:, distances.argmax(), None]
        is_nearer_to_furthest = ((self.x - furthest) * scales).square().sum(0) < distances

        # Power iteration, from each group's furthest row.
        axes = residuals.mT[((members > 0) * distances).argmax(-1)]
        for _ in range(_POWER_STEPS):
            axes = normalize((members * (axes @ residuals)) @ residuals.mT, dim=-1)
        is_in_upper_half = (members > 0) & (axes @ residuals > 0)

        is_in_new_group = torch.cat([is_nearer_to_furthest.unsqueeze(0), is_in_upper_half])
        return self._keeping_labels(labels.where(~is_in_new_group, k))

    def split_and_merge(self, log_joint: Tensor, most: int) -> Tensor:
        """Return up to `most` partitions that dissolve one unlabelled group and split another.

        The groups that the rows would miss least are dissolved first.
        """
        k, found = len(log_joint), [log_joint.new_empty(0, log_joint.shape[1], dtype=torch.long)]
        if k <= max(1, self.n_labels):
            return found[0]
        rests = [torch.cat([log_joint[:j], log_joint[j + 1 :]]) for j in range(self.n_labels, k)]
        fits = torch.stack([self._mean(rest.logsumexp(0).clamp_min(-1e100)) for rest in rests])
        order = fits.argsort(descending=True, stable=True).tolist()
        found += [self.splits(rests[index]) for index in order[: math.ceil(most / k)]]
        return torch.cat(found)[:most]

    def redrawn(self, log_joint: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Draw `count` partitions from a fit's responsibilities, flattened by temperatures 2 to 8.

        That is a step of stochastic EM, in which rows on the borders change sides.
        """
        temperatures = torch.linspace(2, 8, count, device=log_joint.device)[:, None, None]
        uniform = torch.rand(count, *log_joint.shape, generator=generator, device="cpu")
        gumbel = -(-uniform.to(log_joint).log()).log()
        return self._keeping_labels((log_joint / temperatures + gumbel).argmax(1))

    @cached_property
    def _views(self) -> list[Tensor]:
        """The rows as k-means sees them, each (d, n): raw, standardised and perhaps sphered.

        All but the first have their extremes pulled in, or each outlier would seed a group.
        """
        standardised = self._winsorised * self.variances.rsqrt().unsqueeze(-1)
        if not self._may_sphere:
            return [self.x, standardised]
        values, vectors = torch.linalg.eigh((standardised * self.weights) @ standardised.mT)
        scales = values.clamp_min(1e-9 * values[-1] + 1e-99).rsqrt().unsqueeze(-1)
        return [self.x, standardised, vectors.mT @ standardised * scales]

    @cached_property
    def _order(self) -> Tensor:
        """An order of the rows by their values alone, so that weights draw as repeated rows do."""
        direction = torch.arange(len(self.x), device=self.x.device).add(1).to(self.x).sin()
        return (direction * self.variances.rsqrt() @ self.x).argsort(stable=True)

    def _seeds(self, view: Tensor, k: int, n_runs: int, generator: torch.Generator) -> Tensor:
        """Return centres, (runs, k, d): the means of the labelled groups, then greedy k-means++."""
        centres = []
        for group in range(self.n_labels):
            weights = self.weights * (self._known == group)
            centres.append((view @ weights / weights.sum()).expand(n_runs, -1))
        if not centres:
            odds = self.weights.expand(n_runs, -1)
            centres.append(self._draw_rows(view, odds, 1, generator)[:, 0])
        # (runs, n): the squared distance of each row from its nearest centre so far.
        distances = _squared_distances(torch.stack(centres, 1), view).amin(1)
        every_run = torch.arange(n_runs, device=view.device)
        while len(centres) < k:
            odds = (distances + _TINY) * self.weights
            candidates = self._draw_rows(view, odds, 2 + int(math.log(k)), generator)
            outcomes = _squared_distances(candidates, view).minimum(distances.unsqueeze(1))
            best = (outcomes @ self.weights).argmin(-1)
            centres.append(candidates[every_run, best])
            distances = outcomes[every_run, best]
        return torch.stack(centres, 1)

    def _draw_rows(
        self, view: Tensor, odds: Tensor, count: int, generator: torch.Generator
    ) -> Tensor:
        """Draw `count` rows for each run, with chances in proportion to its `odds`, (runs, n)."""
        sums = odds[:, self._order].cumsum(-1)
        draws = torch.rand(len(odds), count, generator=generator, device="cpu").to(sums)
        return view.mT[self._order[torch.searchsorted(sums, draws * sums[:, -1:])]]

    def _lloyd(self, view: Tensor, centres: Tensor) -> Tensor:
        """Run k-means from `centres`, (runs, k, d), and return its partitions."""
        n_runs, k, _ = centres.shape
        limits = view.new_tensor([_LLOYD_STEPS[run % len(_LLOYD_STEPS)] for run in range(n_runs)])
        labels = self._nearest(centres, view)
        for step in range(max(_LLOYD_STEPS)):
            members = self._members(labels, k)
            sizes = members.sum(-1, keepdim=True)
            moves = (sizes > 0) & (step < limits)[:, None, None]
            centres = torch.where(moves, members @ view.mT / sizes, centres)
            previous, labels = labels, self._nearest(centres, view)
            if torch.equal(labels, previous):
                break
        return labels

    def _nearest(self, centres: Tensor, view: Tensor) -> Tensor:
        closeness = view.mT @ centres.mT - centres.square().sum(-1).unsqueeze(-2) / 2
        return self._keeping_labels(closeness.argmax(-1))

    def _keeping_labels(self, labels: Tensor) -> Tensor:
        return labels if self._known is None else torch.where(self._known >= 0, self._known, labels)

    def _members(self, labels: Tensor, k: int) -> Tensor:
        """Return (..., k, n), with each row's weight in its own group and zero in the others."""
        return one_hot(labels, k).mT * self.weights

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


def _squared_distances(centres: Tensor, view: Tensor) -> Tensor:
    """Return (runs, centres, n), for `centres` (runs, centres, d)."""
    lengths = centres.square().sum(-1, keepdim=True) + view.square().sum(0)
    return lengths.sub_(centres @ view, alpha=2).clamp_min_(0)
