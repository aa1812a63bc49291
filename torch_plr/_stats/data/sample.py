"""Rows sorted by group, with their moments. Each process holds its own rows only."""

from collections.abc import Hashable
from copy import copy
from dataclasses import replace
from functools import partial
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
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.data.subspace import Rank, restricted

# Beyond this, diagonal models do without the covariances, and so without their chi-square.
_MOST_COLUMNS_FOR_SPARE_COVARIANCES = 64


def fitting_device(requested: Any, default: torch.device) -> torch.device:
    """Fits run in float64, so on the CPU if the device has none."""
    device = default if requested is None else torch.device(requested)
    return device if has_float64(device) else torch.device("cpu")


class _Report(NamedTuple):
    """What one process holds. `groups` gives each label its number of rows and their weight."""

    layout: tuple[int, Any, bool]
    groups: dict[Hashable, tuple[int, float]]
    levels: list[Hashable]
    eps: float
    gaps: Gaps
    n_rows: int
    has_whole_weights: bool


class Sample:
    """Checked data, as one of `blocks` for each group. Building one is a collective call.

    If it `is_pooled`, all rows are one block, and their `labels`, which may be missing, are only
    kept. The rows that count for nothing, for want of weight or values, are then kept as `idle`.
    If it `is_diagonal`, only variances are needed. Its `notes` go into every fit of it.

    With gaps, `together` (k, d, d) holds the weight of the rows that have each pair of columns,
    and the `moments` are only a summary: means and variances of what was seen, and correlations
    with the gaps set to the mean.
    """

    def __init__(
        self,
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
    ) -> None:
        self.processes, self.is_pooled = processes or Processes(), is_pooled
        self.together: Tensor | None = None
        self.idle: Rows | None = None
        own: dict[Hashable, Rows] = {}
        reports = self.processes.gather(
            lambda: self._read(x, groups, weights, missing, device, own)
        )
        if len(layouts := {report.layout[:2] for report in reports}) > 1:
            raise ValueError(
                f"The ranks hold different columns (count, names): {layouts}. Pass the same "
                "columns, in the same order, on every rank."
            )
        d, names, _ = reports[0].layout
        self.is_weighted = any(report.layout[2] for report in reports)
        self.eps = max(report.eps for report in reports)
        gaps = Gaps(missing, *(sum(report.gaps[i] for report in reports) for i in (1, 2)))  # type: ignore[misc]
        levels = max((report.levels for report in reports), key=len)
        labels = in_order((label for report in reports for label in report.groups), levels)
        if not labels:
            raise ValueError(
                "Expected x to have rows. Got none. Check how they were selected, that not all "
                "weights are zero, and that not all rows are dropped."
            )
        warn_of_twin_labels(labels)
        held = [[report.groups.get(label, (0, 0)) for report in reports] for label in labels]
        self.counts = tuple(sum(count for count, _ in each) for each in held)
        sizes = tuple(whole_if_possible(sum(weight for _, weight in each)) for each in held)
        self.notes: tuple[str, ...] = ()
        if not all(report.has_whole_weights for report in reports):
            n_given = sum(report.n_rows for report in reports)
            self.notes = scale_notes(sum(sizes), sum(self.counts), n_given)
        nothing = Rows(torch.empty(d, 0, dtype=torch.float64, device=self.processes.device))
        self.blocks = [own.get(label, nothing) for label in labels]
        is_diagonal = is_diagonal and rank is None and d > _MOST_COLUMNS_FOR_SPARE_COVARIANCES
        totals = nothing.values.new_tensor(sizes)
        spreads = self._means_and_covariances(totals, d, gaps.n_marginalised > 0, is_diagonal)
        self.moments = Moments(labels, names, sizes, totals, *spreads, gaps=gaps)
        if rank is not None:
            self._restrict(rank)

    @property
    def is_complete(self) -> bool:
        return self.together is None

    def scaled(self, factor: float) -> "Sample":
        """With all weights multiplied by `factor`."""
        twin, moments = copy(self), self.moments
        twin.blocks = [rows.scaled(factor) for rows in self.blocks]
        sizes = tuple(factor * size for size in moments.sizes)
        twin.moments = replace(moments, sizes=sizes, weights=factor * moments.weights)
        return twin

    def unweighted(self, most: int) -> "Sample":
        """Each row as often as its weight says, on one process, for drawing resamples.

        A group keeps at most `most` rows, or as many as it has now. It is thinned, and fractions
        are rounded, by systematic sampling.
        """
        twin, blocks = copy(self), []
        for rows, size in zip(self.blocks, self.moments.sizes, strict=True):
            if rows.weights is not None:
                count = min(
                    max(round(size), min(rows.size, self.moments.d + 2)), max(most, rows.size)
                )
                marks = (torch.arange(count).to(rows.weights) + 0.5) * (size / count)
                rows = rows._replace(weights=None).take(
                    torch.searchsorted(rows.weights.cumsum(0), marks)
                )
            blocks.append(rows)
        twin.blocks, twin.is_weighted = blocks, False
        twin.counts = tuple(rows.size for rows in blocks)
        totals, d = self.moments.weights.new_tensor(twin.counts), self.moments.d
        means, covariances = twin._means_and_covariances(
            totals, d, not self.is_complete, self.moments.covariances.shape[-2] < d
        )
        twin.moments = replace(
            self.moments, sizes=twin.counts, weights=totals, means=means, covariances=covariances
        )
        return twin

    def _read(
        self,
        x: Any,
        groups: Any,
        weights: Any,
        missing: Missing,
        device: Any,
        blocks: dict[Hashable, Rows],
    ) -> _Report:
        """Fill `blocks` with this process's rows."""
        check_missing(missing)
        measurements, labels = read_inputs(
            x, groups, may_be_missing=self.is_pooled, weights=weights
        )
        frequencies = read_weights(weights, x, measurements.n_rows)
        if self.is_pooled:
            self.labels, codes = labels, np.zeros_like(labels.codes)
            labels = Labels(["all rows"] if len(codes) else [], codes, [])
        self.processes.device = fitting_device(device, measurements.device)
        order = np.argsort(labels.codes, kind="stable")
        values = measurements.copy(order, self.processes.device, missing, frequencies)
        counts = np.bincount(labels.codes).tolist()
        if counts:
            warn_of_row_numbers(measurements, values, counts)
        if frequencies is not None:
            name = getattr(weights, "name", None)
            warn_of_measured_weights(measurements, values, frequencies[order], name)
        held, n_gaps, n_dropped, start = {}, 0, 0, 0
        for label, count in zip(labels.distinct, counts, strict=True):
            part, start = slice(start, start + count), start + count
            rows = Rows(values[part].T)
            if frequencies is not None:
                rows = rows._replace(
                    weights=torch.from_numpy(frequencies[order[part]]).to(values.device)
                )
            rows, idle, dropped = _without_idle_rows(rows, missing)
            self.idle = idle if self.is_pooled else None
            n_gaps, n_dropped = n_gaps + sum(map(Tensor.numel, rows.gaps)), n_dropped + dropped
            if rows.size:
                blocks[label] = rows if self.is_pooled else rows._replace(positions=None)
                held[label] = (
                    rows.size,
                    rows.size if rows.weights is None else float(rows.weights.sum()),
                )
            elif dropped and not self.is_pooled:
                held[label] = (0, 0)
        layout = (measurements.n_columns, measurements.names, frequencies is not None)
        eps = torch.finfo(values.dtype if counts else torch.float64).eps
        gaps = Gaps(missing, n_gaps, n_dropped)
        is_whole = frequencies is None or are_whole(frequencies)
        return _Report(layout, held, labels.levels, eps, gaps, measurements.n_rows, is_whole)

    def _means_and_covariances(
        self, totals: Tensor, d: int, has_gaps: bool, is_diagonal: bool
    ) -> tuple[Tensor, Tensor]:
        k, height = len(totals), 1 if is_diagonal else d

        def count_pairs() -> Tensor:
            counts = totals.new_zeros(k, height, d)
            for group, rows in enumerate(self.blocks):
                for piece in rows.pieces(d):
                    counts[group] += seen_together(piece, piece.weights, is_diagonal)
            return counts

        def sums(centres: Tensor, with_products: bool) -> Tensor:
            found = totals.new_zeros(k, 1 + height * with_products, d)
            for group, rows in enumerate(self.blocks):
                for values, weights, _, gaps in rows.pieces(d):
                    centred = values - centres[group].unsqueeze(-1)
                    centred = centred if gaps is None else centred.scatter_(0, gaps, 0)
                    weighted = centred if weights is None else centred * weights
                    found[group, 0] += weighted.sum(1)
                    if with_products:
                        found[group, 1:] += products(weighted, centred, is_diagonal)
            return found

        seen = totals.unsqueeze(-1).expand(k, d)
        if has_gaps:
            self.together = self.processes.sum(count_pairs)
            seen = diagonal_of(self.together)
        seen = seen.clamp_min(1e-300)
        # Two passes, the second correcting the first, so that a large offset costs no digits.
        rough = self.processes.sum(lambda: sums(totals.new_zeros(k, d), False))[:, 0] / seen
        shift, squares = self.processes.sum(lambda: sums(rough, True)).split([1, height], 1)
        shift = shift.squeeze(1) / seen
        if is_diagonal:
            return rough + shift, (squares.squeeze(1) / seen - shift * shift).unsqueeze(1)
        counts = outer(seen.sqrt()) if has_gaps else seen[:, :1, None]
        return rough + shift, (squares + squares.mT) / 2 / counts - outer(shift)

    def _restrict(self, rank: Rank) -> None:
        if not self.is_complete and rank != self.moments.d:
            raise ValueError(
                'rank= cannot go with missing="marginalize", as a row with gaps has no place in '
                'the subspace. Leave out the redundant columns, or use missing="drop".'
            )
        # All take the first one's basis, which rounding could turn.
        self.moments = self.processes.gather(partial(restricted, self.moments, rank, self.eps))[0]
        if (subspace := self.moments.subspace) is not None:

            def projected(rows: Rows) -> Rows:
                return rows._replace(values=subspace.basis.mT @ rows.values.double())

            self.blocks = list(map(projected, self.blocks))
            if self.idle is not None:  # A gap spreads over the whole of a projected row.
                self.idle = projected(self.idle).with_gaps_found()


def read_sample(x: Any, groups: Any, **options: Any) -> Sample:
    """Read and check the user's rows. With several processes, all must call this."""
    return Sample(x, groups, **options)


def whole_if_possible(size: float) -> float:
    return int(size) if size % 1 == 0 else size


def _without_idle_rows(rows: Rows, missing: Missing) -> tuple[Rows, Rows | None, int]:
    """The rows that count, those that were kept but do not, and how many gaps have cost."""
    if missing == "raise" and rows.weights is None:
        return rows, None, 0
    is_gap = rows.values.isnan()
    is_lost = is_gap.any(0) if missing == "drop" else is_gap.all(0)
    has_weight = torch.ones_like(is_lost) if rows.weights is None else rows.weights > 0
    counts, idle = has_weight & ~is_lost, None
    if not counts.all():
        is_idle = ~counts & ~is_lost if missing == "drop" else ~counts
        idle = rows.take(is_idle.nonzero()[:, 0]).with_gaps_found()
        rows = rows.take(counts.nonzero()[:, 0])
    return rows.with_gaps_found(), idle, int((is_lost & has_weight).sum())
