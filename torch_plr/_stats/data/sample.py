"""Rows sorted by group, with their moments, and `read_sample`, which makes them of user input."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torch_plr._stats.data.coverage import Missing
from torch_plr._stats.data.labels import Labels
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.own_rows import read_own_rows, tally
from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.reports import Counts, combine_reports
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.data.subspace import Rank, eps_along, restricted
from torch_plr._stats.data.summation import sum_moments

# Beyond this, diagonal models do without the covariances, and so without their chi-square.
_MOST_COLUMNS_FOR_SPARE_COVARIANCES = 64


@dataclass(eq=False)
class Sample:
    """Checked data. The rows are this process's own, and the totals are those of all processes.

    Attributes:
        blocks: This process's rows of each of the k groups, in the order of `moments.groups`.
        moments: The groups' sizes, means and covariances. With gaps they are only a summary.
        counts: The number of rows in each group. Its size, in `moments`, is their weight.
        pair_weights: (k, d, d), the weight of the rows that have each pair of columns. It is None
            if there are no gaps, and only a diagonal if the covariances are.
        is_weighted: Whether any process was given weights.
        eps: (d,), the relative precision in which each variable was given.
        notes: Caveats that go into every fit of these data.
        processes: Those that hold the rows.
        pooled_labels: In a pooled sample, the rows' labels, which may be missing.
        idle: In a pooled sample, any rows that count for nothing, for want of weight or values.
    """

    blocks: list[Rows]
    moments: Moments
    counts: tuple[int, ...]
    pair_weights: Tensor | None
    is_weighted: bool
    eps: Tensor
    notes: tuple[str, ...]
    processes: Processes
    pooled_labels: Labels | None
    idle: Rows | None

    @property
    def is_complete(self) -> bool:
        return self.pair_weights is None

    @property
    def is_pooled(self) -> bool:
        """Whether all rows are one block, whatever their labels, as a mixture needs."""
        return self.pooled_labels is not None

    @property
    def labels(self) -> Labels:
        """The labels of this process's rows, in the order given. Only a pooled sample has them."""
        assert self.pooled_labels is not None
        return self.pooled_labels

    def scaled(self, factor: float) -> "Sample":
        """Return the sample with all its weights multiplied by `factor`."""
        sizes = tuple(factor * size for size in self.moments.sizes)
        moments = replace(self.moments, sizes=sizes, weights=factor * self.moments.weights)
        return replace(self, blocks=[rows.scaled(factor) for rows in self.blocks], moments=moments)

    def unweighted(self, most: int) -> "Sample":
        """Repeat each row as often as its weight says, for drawing resamples on one process.

        A group is thinned to `most` rows, or to as many as it has now if that is more. However
        small its weights, it gets d + 2 rows if it has that many.
        """
        d, blocks = self.moments.d, []
        for rows, size in zip(self.blocks, self.moments.sizes, strict=True):
            fewest_rows, most_rows = min(rows.size, d + 2), max(rows.size, most)
            count = min(max(round(size), fewest_rows), most_rows)
            blocks.append(_systematic_sample(rows, size, count))
        counts = tuple(rows.size for rows in blocks)
        return replace(self._with_blocks(blocks, counts, sizes=counts), is_weighted=False)

    def split_by_label(self, template: Moments) -> "Sample":
        """Sort a pooled sample's rows, which all have labels, into their groups. Collective.

        `template` names the groups, and holds any subspace that the rows are in.
        """
        (rows,) = self.blocks
        assert rows.known is not None
        blocks = []
        for group in range(template.k):
            members = rows.take((rows.known == group).nonzero()[:, 0])
            blocks.append(members._replace(known=None, positions=None))
        tallies = self.processes.sum(lambda: template.weights.new_tensor(list(map(tally, blocks))))
        counts, sizes = tallies.mT.tolist()
        by_group = replace(self, moments=template, pooled_labels=None, idle=None)
        return by_group._with_blocks(
            blocks, tuple(map(int, counts)), tuple(map(whole_if_possible, sizes))
        )

    def _with_blocks(
        self, blocks: list[Rows], counts: tuple[int, ...], sizes: tuple[float, ...]
    ) -> "Sample":
        """Give the groups other rows, of these `counts` and `sizes`, and compute their moments."""
        totals = self.moments.weights.new_tensor(sizes)
        means, covariances, pair_weights = sum_moments(
            blocks,
            totals,
            self.processes,
            has_gaps=not self.is_complete,
            is_diagonal=self.moments.covariances.shape[-2] < self.moments.d,
        )
        moments = replace(
            self.moments, sizes=sizes, weights=totals, means=means, covariances=covariances
        )
        return replace(
            self, blocks=blocks, moments=moments, counts=counts, pair_weights=pair_weights
        )


def read_sample(
    x: Any,
    groups: Any,
    *,
    missing: Missing = "raise",
    weights: Any = None,
    device: Any = None,
    processes: Processes | None = None,
    rank: Rank = None,
    is_pooled: bool = False,
    needs_covariances: Callable[[Counts], bool] = lambda _: True,
) -> Sample:
    """Read and check the user's rows. With several processes, all must call this.

    `is_pooled` asks for all rows in one block, with their labels kept aside. `needs_covariances`
    is asked before any moment is formed. It raises if the counts alone rule out a fit, and
    otherwise says whether more than variances are needed. The other arguments are those of `fit`.
    """
    processes = processes or Processes()
    processes.check_same(missing=missing, is_weighted=weights is not None, rank=rank)

    # Read this process's rows.
    own, reports = processes.keep_and_gather(
        lambda: read_own_rows(x, groups, weights, missing, device, is_pooled)
    )
    processes.device = own.device

    # Combine the processes' reports. This process may hold no rows of some groups.
    census = combine_reports(reports, missing)
    d = census.n_columns
    counts = Counts(census.groups, census.counts, _least_dimension(rank, d))
    is_diagonal = not any(processes.gather(lambda: needs_covariances(counts)))
    is_wide = rank is not None and counts.d <= sum(counts.rows) < d  # The rows give the subspace.
    no_rows = Rows(torch.empty(d, 0, dtype=torch.float64, device=own.device))
    blocks = [own.blocks.get(group, no_rows) for group in census.groups]

    # Compute the moments.
    sizes = tuple(map(whole_if_possible, census.sizes))
    totals = no_rows.values.new_tensor(sizes)
    means, covariances, pair_weights = sum_moments(
        blocks,
        totals,
        processes,
        has_gaps=census.gaps.n_marginalised > 0,
        is_diagonal=is_wide
        or (is_diagonal and rank is None and d > _MOST_COLUMNS_FOR_SPARE_COVARIANCES),
    )
    moments = Moments(
        census.groups, census.names, sizes, totals, means, covariances, gaps=census.gaps
    )
    sample = Sample(
        blocks=blocks,
        moments=moments,
        counts=census.counts,
        pair_weights=pair_weights,
        is_weighted=census.is_weighted,
        eps=totals.new_tensor(census.eps),
        notes=census.notes,
        processes=processes,
        pooled_labels=own.pooled_labels,
        idle=own.idle,
    )

    # Restrict to a subspace.
    return sample if rank is None else _in_subspace(sample, rank, is_wide)


def whole_if_possible(size: float) -> float:
    return int(size) if size % 1 == 0 else size


def _least_dimension(rank: Rank, n_columns: int) -> int:
    """Bound the fit's dimension from below. A `rank` that is invalid is refused later."""
    if rank is None:
        return n_columns
    return int(rank) if isinstance(rank, Integral) and 1 <= int(rank) <= n_columns else 1


def _in_subspace(sample: Sample, rank: Rank, is_wide: bool) -> Sample:
    """Express the moments and rows in the coordinates of the subspace that `rank` asks for."""
    if not sample.is_complete and rank != sample.moments.d:
        raise ValueError(
            'rank= cannot go with missing="marginalize", as a row with gaps has no place in '
            'the subspace. Leave out the redundant columns, or use missing="drop".'
        )
    roots = _roots_of_covariances(sample) if is_wide else None
    # All processes take the first one's basis, which rounding could turn.
    moments, *_ = sample.processes.gather(
        lambda: restricted(sample.moments, rank, sample.eps, roots)
    )
    if moments.subspace is None:
        return replace(sample, moments=moments)
    basis = moments.subspace.basis
    blocks = [_projected(rows, basis) for rows in sample.blocks]
    idle = sample.idle
    if idle is not None:  # A gap spreads over the whole of a projected row.
        idle = _projected(idle, basis).with_gaps_found()
    eps = eps_along(basis, sample.moments, sample.eps)
    return replace(sample, blocks=blocks, moments=moments, idle=idle, eps=eps)


def _roots_of_covariances(sample: Sample) -> list[Tensor]:
    """Scale each group's centred rows to Z, (d, rows), with the covariance Z Z'. Collective."""
    moments, own = sample.moments, []
    for rows, mean, total in zip(sample.blocks, moments.centres(), moments.weights, strict=True):
        shares = (1 if rows.weights is None else rows.weights) / total
        own.append((rows.values - mean.unsqueeze(-1)) * shares.sqrt())
    by_process = sample.processes.gather(lambda: own)
    return [torch.cat(parts, 1) for parts in zip(*by_process, strict=True)]


def _projected(rows: Rows, basis: Tensor) -> Rows:
    return rows._replace(values=basis.mT @ rows.values.double())


def _systematic_sample(rows: Rows, total_weight: float, count: int) -> Rows:
    """Take the rows at `count` evenly spaced marks along their cumulative weight.

    Rows that have no weights are returned as they are.
    """
    if rows.weights is None:
        return rows
    marks = (torch.arange(count).to(rows.weights) + 0.5) * (total_weight / count)
    return rows._replace(weights=None).take(torch.searchsorted(rows.weights.cumsum(0), marks))
