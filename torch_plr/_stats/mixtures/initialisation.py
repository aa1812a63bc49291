"""Partitions of the rows, from which EM starts. Each is a tensor of labels, one for each row."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_plr._stats.data.rows import Rows

# Finished k-means runs are too much alike, so some are cut short.
_LLOYD_STEPS = (10, 10, 1)
_POWER_STEPS = 12


class Partitioner:
    """`x` (d, n) holds the rows less their medians, `centre`, with zero in any gaps.

    `variances` are those of the columns with their extremes pulled in.
    """

    def __init__(self, rows: Rows, spheres: bool) -> None:
        self._known, self._spheres, values = rows.known, spheres, rows.values
        self.weights = values.new_ones(rows.size) if rows.weights is None else rows.weights
        self.n_labels = 0 if rows.known is None else int(rows.known.max()) + 1
        ordered, order = values.sort(-1)
        sums = (self.weights[order] * ~ordered.isnan()).cumsum(-1)
        total = sums[:, -1:]
        cut = (total / 100).ceil().minimum(total / 4)
        ranks = torch.cat([cut + 1e-6, total / 2, total - cut - 1e-6], 1)
        low, centre, high = (
            ordered.gather(1, torch.searchsorted(sums, ranks)).nan_to_num(0).split(1, 1)
        )
        self.centre, self.x = centre.squeeze(1), (values - centre).nan_to_num(0)
        self._tamed = self._centred(self.x.clamp(low - centre, high - centre))
        tamed, whole = (self._mean(each.square()) for each in (self._tamed, self._centred(self.x)))
        self.variances = torch.where(
            tamed > 1e-24 * whole, tamed, torch.where(whole > 0, whole, 1e-200)
        )

    def k_means(self, k: int, count: int, generator: torch.Generator) -> Tensor:
        """(count, n), in turn on the raw, standardised and sphered rows."""
        runs, found = -(-count // len(self._views)), []
        limits = self.x.new_tensor([_LLOYD_STEPS[run % len(_LLOYD_STEPS)] for run in range(runs)])
        for view in self._views:
            centres = self._seeds(view, k, runs, generator)
            labels = self._nearest(centres, view)
            for step in range(max(_LLOYD_STEPS)):
                members = self._members(labels, k)
                sizes = members.sum(-1, keepdim=True)
                moves = (sizes > 0) & (step < limits)[:, None, None]
                centres = torch.where(moves, members @ view.mT / sizes, centres)
                previous, labels = labels, self._nearest(centres, view)
                if torch.equal(labels, previous):
                    break
            found.append(labels)
        return torch.stack(found, 1).flatten(0, 1)[:count]

    def within_variances(self, labels: Tensor, k: int) -> Tensor:
        """(count, d): each column's variance about the groups' means, for each partition."""
        members = self._members(labels, k)
        means = members @ self.x.mT / members.sum(-1, keepdim=True).clamp_min(1e-300)
        pairs = zip(means, labels, strict=True)
        return torch.stack([self._mean((self.x - mean[each].mT).square_()) for mean, each in pairs])

    def splits(self, log_joint: Tensor) -> Tensor:
        """k + 1 partitions with one more group, which is last.

        The first gives it the rows around the one that is furthest from its centre, which finds a
        small, far group that k-means would not spend a centre on. Each other cuts one group in two
        across its longest axis. Columns count by their spread within groups, not by their units.
        """
        k, labels = len(log_joint), log_joint.argmax(0)
        members = self._members(labels, k)
        means = members @ self.x.mT / members.sum(-1, keepdim=True).clamp_min(1e-300)
        centred = self.x - means[labels].mT
        scales = self._mean(centred.square()).clamp_min(1e-300).rsqrt().unsqueeze(-1)
        centred = centred * scales
        distances = centred.square().sum(0)
        is_near = ((self.x - self.x[:, distances.argmax(), None]) * scales).square().sum(
            0
        ) < distances
        axes = centred.mT[((members > 0) * distances).argmax(-1)]
        for _ in range(_POWER_STEPS):
            axes = torch.nn.functional.normalize((members * (axes @ centred)) @ centred.mT, dim=-1)
        is_new = torch.cat([is_near.unsqueeze(0), (members > 0) & (axes @ centred > 0)])
        return self._keeping_labels(labels.where(~is_new, k))

    def split_and_merge(self, log_joint: Tensor, most: int) -> Tensor:
        """Dissolve one unlabelled group and split another. Those that rows miss least go first."""
        k, found = len(log_joint), list[Tensor]()
        rests = [torch.cat([log_joint[:j], log_joint[j + 1 :]]) for j in range(self.n_labels, k)]
        fits = torch.stack([self._mean(rest.logsumexp(0).clamp_min(-1e100)) for rest in rests])
        for index in fits.argsort(descending=True, stable=True).tolist():
            if len(found) * k < most:
                found.append(self.splits(rests[index]))
        return torch.cat(found)[:most]

    def redrawn(self, log_joint: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """A step of stochastic EM at raised temperatures, so that rows on the borders move."""
        temperatures = torch.linspace(2, 8, count, device=log_joint.device)[:, None, None]
        uniform = torch.rand(count, *log_joint.shape, generator=generator, device="cpu").to(
            log_joint
        )
        return self._keeping_labels((log_joint / temperatures - (-uniform.log()).log()).argmax(1))

    @cached_property
    def _views(self) -> list[Tensor]:
        """All but the first have their extremes pulled in, or each outlier would seed a group."""
        standardised = self._tamed * self.variances.rsqrt().unsqueeze(-1)
        if not self._spheres:
            return [self.x, standardised]
        values, vectors = torch.linalg.eigh((standardised * self.weights) @ standardised.mT)
        scales = values.clamp_min(1e-9 * values[-1] + 1e-99).rsqrt().unsqueeze(-1)
        return [self.x, standardised, vectors.mT @ standardised * scales]

    @cached_property
    def _order(self) -> Tensor:
        """One that depends on the values alone, so that weights draw as repeated rows would."""
        direction = torch.arange(len(self.x), device=self.x.device).add(1).to(self.x).sin()
        return (direction * self.variances.rsqrt() @ self.x).argsort(stable=True)

    def _seeds(self, view: Tensor, k: int, runs: int, generator: torch.Generator) -> Tensor:
        """Greedy k-means++, after the means of the labelled groups."""
        labelled = [self.weights * (self._known == group) for group in range(self.n_labels)]
        centres = [(view @ each / each.sum()).expand(runs, -1) for each in labelled]
        gaps = _distances(torch.stack(centres, 1), view).amin(1) if centres else None
        every_run = torch.arange(runs, device=view.device)
        for _ in range(k - self.n_labels):
            odds = self.weights.expand(runs, -1) if gaps is None else (gaps + 1e-300) * self.weights
            sums, trials = (
                odds[:, self._order].cumsum(-1),
                1 if gaps is None else 2 + int(math.log(k)),
            )
            draws = torch.rand(runs, trials, generator=generator, device="cpu").to(sums)
            candidates = view.mT[self._order[torch.searchsorted(sums, draws * sums[:, -1:])]]
            options = _distances(candidates, view)
            options = options if gaps is None else options.minimum(gaps.unsqueeze(1))
            best = (options @ self.weights).argmin(-1)
            centres.append(candidates[every_run, best])
            gaps = options[every_run, best]
        return torch.stack(centres, 1)

    def _nearest(self, centres: Tensor, view: Tensor) -> Tensor:
        closeness = view.mT @ centres.mT - centres.square().sum(-1).unsqueeze(-2) / 2
        return self._keeping_labels(closeness.argmax(-1))

    def _keeping_labels(self, labels: Tensor) -> Tensor:
        return labels if self._known is None else torch.where(self._known >= 0, self._known, labels)

    def _members(self, labels: Tensor, k: int) -> Tensor:
        return one_hot(labels, k).mT * self.weights

    def _mean(self, values: Tensor) -> Tensor:
        return values @ self.weights / self.weights.sum()

    def _centred(self, values: Tensor) -> Tensor:
        return values - self._mean(values).unsqueeze(-1)


def _distances(centres: Tensor, view: Tensor) -> Tensor:
    lengths = centres.square().sum(-1, keepdim=True) + view.square().sum(0)
    return lengths.sub_(centres @ view, alpha=2).clamp_min_(0)
