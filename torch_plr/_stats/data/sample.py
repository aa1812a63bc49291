"""Rows sorted by group, with their moments. Each process holds its own rows only."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_plr._map.precision import has_float64
from torch_plr._stats.data.coverage import Gaps, Missing, check_missing, seen_together
from torch_plr._stats.data.diagonal import diagonal_of, products
from torch_plr._stats.data.frequencies import are_whole, scale_notes
from torch_plr._stats.data.input_checks import (
    warn_of_measured_weights,
    warn_of_row_numbers,
    warn_of_twin_labels,
)
from torch_plr._stats.data.inputs import read_inputs, read_weights
from torch_plr._stats.data.labels import Labels, in_order
from torch_plr._stats.data.moments import Moments, outer
from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.rows import Piece, Rows
from torch_plr._stats.data.subspace import Rank, restricted

# Beyond this, diagonal models do without the covariances, and so without their chi-square.
_MOST_COLUMNS_FOR_SPARE_COVARIANCES = 64


@dataclass(eq=False)
class Sample:
    """Checked data. The rows are this process's own, and the totals are those of all processes.

    Attributes:
        blocks: This process's rows of each of the k groups, in the order of `moments.groups`.
        moments: The groups' sizes, means and covariances. With gaps they are only a summary.
        counts: The number of rows in each group. Its size, in `moments`, is their weight.
        together: (k, d, d), the weight of the rows that have each pair of columns. It is None if
            there are no gaps, and only a diagonal if the covariances are.
        is_weighted: Whether any process was given weights.
        eps: The relative precision in which the measurements were given.
        notes: Caveats that go into every fit of these data.
        processes: Those that hold the rows.
        pooled_labels: In a pooled sample, the rows' labels, which may be missing.
        idle: In a pooled sample, any rows that count for nothing, for want of weight or values.
    """

    blocks: list[Rows]
    moments: Moments
    counts: tuple[int, ...]
    together: Tensor | None
    is_weighted: bool
    eps: float
    notes: tuple[str, ...]
    processes: Processes
    pooled_labels: Labels | None
    idle: Rows | None

    @property
    def is_complete(self) -> bool:
        return self.together is None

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
        totals = self.moments.weights.new_tensor(counts)
        means, covariances, together = sum_moments(
            blocks,
            totals,
            self.processes,
            has_gaps=not self.is_complete,
            is_diagonal=self.moments.covariances.shape[-2] < d,
        )
        moments = replace(
            self.moments, sizes=counts, weights=totals, means=means, covariances=covariances
        )
        return replace(
            self,
            blocks=blocks,
            moments=moments,
            counts=counts,
            together=together,
            is_weighted=False,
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
    is_diagonal: bool = False,
) -> Sample:
    """Read and check the user's rows. With several processes, all must call this.

    `is_pooled` asks for all rows in one block, with their labels kept aside. `is_diagonal` says
    that the model needs only variances. The other arguments are those of `fit`.
    """
    processes = processes or Processes()

    # Read this process's rows.
    own, reports = processes.keep_and_gather(
        lambda: read_own_rows(x, groups, weights, missing, device, is_pooled)
    )
    processes.device = own.device

    # Combine the processes' reports. This process may hold no rows of some groups.
    census = combine_reports(reports, missing)
    d = census.n_columns
    no_rows = Rows(torch.empty(d, 0, dtype=torch.float64, device=own.device))
    blocks = [own.blocks.get(group, no_rows) for group in census.groups]

    # Compute the moments.
    totals = no_rows.values.new_tensor(census.sizes)
    means, covariances, together = sum_moments(
        blocks,
        totals,
        processes,
        has_gaps=census.gaps.n_marginalised > 0,
        is_diagonal=is_diagonal and rank is None and d > _MOST_COLUMNS_FOR_SPARE_COVARIANCES,
    )
    moments = Moments(
        census.groups, census.names, census.sizes, totals, means, covariances, gaps=census.gaps
    )
    sample = Sample(
        blocks=blocks,
        moments=moments,
        counts=census.counts,
        together=together,
        is_weighted=census.is_weighted,
        eps=census.eps,
        notes=census.notes,
        processes=processes,
        pooled_labels=own.pooled_labels,
        idle=own.idle,
    )

    # Restrict to a subspace.
    return sample if rank is None else _in_subspace(sample, rank)


def _in_subspace(sample: Sample, rank: Rank) -> Sample:
    """Express the moments and rows in the coordinates of the subspace that `rank` asks for."""
    if not sample.is_complete and rank != sample.moments.d:
        raise ValueError(
            'rank= cannot go with missing="marginalize", as a row with gaps has no place in '
            'the subspace. Leave out the redundant columns, or use missing="drop".'
        )
    # All processes take the first one's basis, which rounding could turn.
    moments = sample.processes.gather(lambda: restricted(sample.moments, rank, sample.eps))[0]
    if moments.subspace is None:
        return replace(sample, moments=moments)
    basis = moments.subspace.basis
    blocks = [_projected(rows, basis) for rows in sample.blocks]
    idle = sample.idle
    if idle is not None:  # A gap spreads over the whole of a projected row.
        idle = _projected(idle, basis).with_gaps_found()
    return replace(sample, blocks=blocks, moments=moments, idle=idle)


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


class Tally(NamedTuple):
    """How many rows of a group count, and their total weight."""

    n_rows: int = 0
    weight: float = 0


class Report(NamedTuple):
    """What one process tells the others about its rows."""

    n_columns: int
    column_names: tuple[Hashable, ...] | None
    eps: float  # The relative precision of the measurements.
    tallies: dict[Hashable, Tally]  # By the group's label.
    levels: list[Hashable]  # The declared order of categorical labels.
    n_given: int  # All rows, with those that do not count.
    n_dropped: int  # The rows that were lost to their gaps.
    n_gaps: int  # In the rows that count.
    is_weighted: bool
    has_whole_weights: bool


class Census(NamedTuple):
    """What all processes hold together. The fields are those of `Sample` and `Moments`."""

    n_columns: int
    names: tuple[Hashable, ...] | None
    eps: float
    groups: tuple[Hashable, ...]
    counts: tuple[int, ...]
    sizes: tuple[float, ...]
    gaps: Gaps
    is_weighted: bool
    notes: tuple[str, ...]


def combine_reports(reports: Sequence[Report], missing: Missing) -> Census:
    """Check that the processes hold parts of one table, and add those parts up."""
    _check_same_columns(reports)
    groups = _groups_in_order(reports)
    counts, sizes = [], []
    for group in groups:
        tallies = [report.tallies.get(group, Tally()) for report in reports]
        counts.append(sum(tally.n_rows for tally in tallies))
        sizes.append(whole_if_possible(sum(tally.weight for tally in tallies)))
    notes: tuple[str, ...] = ()
    if not all(report.has_whole_weights for report in reports):
        notes = scale_notes(sum(sizes), sum(counts), sum(report.n_given for report in reports))
    return Census(
        n_columns=reports[0].n_columns,
        names=reports[0].column_names,
        eps=max(report.eps for report in reports),
        groups=groups,
        counts=tuple(counts),
        sizes=tuple(sizes),
        gaps=Gaps(
            missing,
            n_marginalised=sum(report.n_gaps for report in reports),
            n_dropped=sum(report.n_dropped for report in reports),
        ),
        is_weighted=any(report.is_weighted for report in reports),
        notes=notes,
    )


def _check_same_columns(reports: Sequence[Report]) -> None:
    layouts = {(report.n_columns, report.column_names) for report in reports}
    if len(layouts) > 1:
        raise ValueError(
            f"The ranks hold different columns (count, names): {layouts}. Pass the same "
            "columns, in the same order, on every rank."
        )


def _groups_in_order(reports: Sequence[Report]) -> tuple[Hashable, ...]:
    """List the labels that any process has, in an order on which all processes agree."""
    levels = max((report.levels for report in reports), key=len)
    groups = in_order((label for report in reports for label in report.tallies), levels)
    if not groups:
        raise ValueError(
            "Expected x to have rows. Got none. Check how they were selected, that not all "
            "weights are zero, and that not all rows are dropped."
        )
    warn_of_twin_labels(groups)
    return groups


def whole_if_possible(size: float) -> float:
    return int(size) if size % 1 == 0 else size


class OwnRows(NamedTuple):
    """What one process keeps to itself: a block for each label that it has rows of.

    `pooled_labels` and `idle` are as in `Sample`.
    """

    blocks: dict[Hashable, Rows]
    device: torch.device
    pooled_labels: Labels | None
    idle: Rows | None


class _Sifted(NamedTuple):
    """The rows that count, any `idle` ones, and how many rows with weight were lost to gaps."""

    rows: Rows
    idle: Rows | None = None
    n_dropped: int = 0


def read_own_rows(
    x: Any, groups: Any, weights: Any, missing: Missing, device: Any, is_pooled: bool
) -> tuple[OwnRows, Report]:
    """Read and check this process's rows. Return them, with a report for the other processes."""
    check_missing(missing)
    measurements, labels = read_inputs(x, groups, may_be_missing=is_pooled, weights=weights)
    frequencies = read_weights(weights, x, measurements.n_rows)
    device = fitting_device(device, measurements.device)
    pooled_labels = None
    if is_pooled:
        pooled_labels, labels = labels, _as_one_group(labels)

    # Copy the rows once, sorted by group. Each group's block is then a view of that copy.
    order = np.argsort(labels.codes, kind="stable")
    counts = np.bincount(labels.codes).tolist()
    values = measurements.copy(order, device, missing, frequencies)
    if counts:
        warn_of_row_numbers(measurements, values, counts)
    sorted_weights = None
    if frequencies is not None:
        sorted_weights = frequencies[order]
        warn_of_measured_weights(
            measurements, values, sorted_weights, getattr(weights, "name", None)
        )

    blocks, tallies, idle, n_dropped = {}, {}, None, 0
    for label, block in zip(labels.distinct, _split(values, sorted_weights, counts), strict=True):
        sifted = _sift(block, missing)
        rows = sifted.rows
        n_dropped += sifted.n_dropped
        if is_pooled:
            idle = sifted.idle
        else:  # Only a mixture has results for each row, which go back in the order given.
            rows = rows._replace(positions=None)
        if rows.size:
            blocks[label], tallies[label] = rows, _tally(rows)
        elif sifted.n_dropped and not is_pooled:
            tallies[label] = Tally()  # A group that lost all its rows must not vanish in silence.

    report = Report(
        n_columns=measurements.n_columns,
        column_names=measurements.names,
        eps=torch.finfo(values.dtype if counts else torch.float64).eps,
        tallies=tallies,
        levels=labels.levels,
        n_given=measurements.n_rows,
        n_dropped=n_dropped,
        n_gaps=sum(gaps.numel() for rows in blocks.values() for gaps in rows.gaps),
        is_weighted=frequencies is not None,
        has_whole_weights=frequencies is None or are_whole(frequencies),
    )
    return OwnRows(blocks, device, pooled_labels, idle), report


def fitting_device(requested: Any, default: torch.device) -> torch.device:
    """Choose where to fit. Fits run in float64, so on the CPU if the device has none."""
    device = default if requested is None else torch.device(requested)
    return device if has_float64(device) else torch.device("cpu")


def _as_one_group(labels: Labels) -> Labels:
    distinct: list[Hashable] = ["all rows"] if len(labels.codes) else []
    return Labels(distinct, np.zeros_like(labels.codes), levels=[])


def _split(values: Tensor, weights: np.ndarray | None, counts: Sequence[int]) -> list[Rows]:
    """Cut `values`, (n, d), and their `weights`, (n,), into blocks of `counts` rows."""
    blocks, start = [], 0
    for count in counts:
        part = slice(start, start + count)
        rows = Rows(values[part].T)
        if weights is not None:
            rows = rows._replace(weights=torch.tensor(weights[part], device=values.device))
        blocks.append(rows)
        start += count
    return blocks


def _sift(rows: Rows, missing: Missing) -> _Sifted:
    """Set aside the rows that do not count, and find the gaps of the others.

    A row does not count if its weight is zero or it is lost: to any gap if `missing` is "drop",
    and otherwise to having no value at all. Such rows are idle, except those that "drop" removes.
    """
    if missing == "raise" and rows.weights is None:
        return _Sifted(rows)
    is_gap = rows.values.isnan()
    is_lost = is_gap.any(0) if missing == "drop" else is_gap.all(0)
    has_weight = torch.ones_like(is_lost) if rows.weights is None else rows.weights > 0
    is_counted = has_weight & ~is_lost
    if is_counted.all():
        return _Sifted(rows.with_gaps_found())
    is_idle = ~is_counted
    if missing == "drop":
        is_idle &= ~is_lost
    return _Sifted(
        rows=rows.take(is_counted.nonzero()[:, 0]).with_gaps_found(),
        idle=rows.take(is_idle.nonzero()[:, 0]).with_gaps_found(),
        n_dropped=int((is_lost & has_weight).sum()),
    )


def _tally(rows: Rows) -> Tally:
    return Tally(rows.size, rows.size if rows.weights is None else float(rows.weights.sum()))


def sum_moments(
    blocks: Sequence[Rows], totals: Tensor, processes: Processes, has_gaps: bool, is_diagonal: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Compute the means, (k, d), the covariances, (k, d, d), and `Sample.together`.

    `totals`, (k,), holds each group's weight N over all processes, which must all call this. A
    first pass finds a rough mean c. The second corrects it, so that a large offset costs no digits:

        s = sum w (x - c) / N,    mean = c + s,    covariance = sum w (x - c)(x - c)' / N - s s'.

    If it `has_gaps`, each column has its own N. The means and variances are then those of what was
    seen, and the correlations are those with the gaps set to the mean. If it `is_diagonal`, the
    matrices are only their diagonals, (k, 1, d).
    """
    k, d = len(blocks), blocks[0].values.shape[0]
    together = None
    seen = totals.unsqueeze(-1).expand(k, d)
    if has_gaps:
        together = processes.sum(lambda: _weights_of_pairs(blocks, totals, is_diagonal))
        seen = diagonal_of(together)
    seen = seen.clamp_min(1e-300)

    origin = totals.new_zeros(k, d)
    rough_means = processes.sum(lambda: _sums(blocks, origin)) / seen
    sums_and_squares = processes.sum(lambda: _sums_and_squares(blocks, rough_means, is_diagonal))
    shift, squares = sums_and_squares[:, 0] / seen, sums_and_squares[:, 1:]

    if is_diagonal:
        covariances = (squares.squeeze(1) / seen - shift * shift).unsqueeze(1)
    else:
        divisors = outer(seen.sqrt()) if has_gaps else seen[:, :1, None]
        covariances = (squares + squares.mT) / 2 / divisors - outer(shift)
    return rough_means + shift, covariances, together


def _weights_of_pairs(blocks: Sequence[Rows], totals: Tensor, is_diagonal: bool) -> Tensor:
    """Add up the weight of this process's rows that have each pair of columns, (k, d, d)."""
    k, d = len(blocks), blocks[0].values.shape[0]
    together = totals.new_zeros(k, 1 if is_diagonal else d, d)
    for group, rows in enumerate(blocks):
        for piece in rows.pieces(d):
            together[group] += seen_together(piece, piece.weights, is_diagonal)
    return together


def _sums(blocks: Sequence[Rows], centres: Tensor) -> Tensor:
    """Add up w (x - c) over this process's rows, (k, d)."""
    sums = torch.zeros_like(centres)
    for group, rows in enumerate(blocks):
        for piece in rows.pieces(centres.shape[-1]):
            _, weighted = _deviations(piece, centres[group])
            sums[group] += weighted.sum(1)
    return sums


def _sums_and_squares(blocks: Sequence[Rows], centres: Tensor, is_diagonal: bool) -> Tensor:
    """Add up w (x - c), with w (x - c)(x - c)' below it, as one message of (k, 1 + d, d)."""
    k, d = centres.shape
    sums = centres.new_zeros(k, 1, d)
    squares = centres.new_zeros(k, 1 if is_diagonal else d, d)
    for group, rows in enumerate(blocks):
        for piece in rows.pieces(d):
            centred, weighted = _deviations(piece, centres[group])
            sums[group] += weighted.sum(1)
            squares[group] += products(weighted, centred, is_diagonal)
    return torch.cat([sums, squares], 1)


def _deviations(piece: Piece, centre: Tensor) -> tuple[Tensor, Tensor]:
    """Return x - c and w (x - c), both (d, m) in float64, with zero in the gaps."""
    centred = piece.values - centre.unsqueeze(-1)
    if piece.gaps is not None:
        centred.scatter_(0, piece.gaps, 0)
    return centred, centred if piece.weights is None else centred * piece.weights
