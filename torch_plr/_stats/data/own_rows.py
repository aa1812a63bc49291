"""Read one process's rows into a block for each group. Nothing here talks to other processes."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_plr._map.precision import has_float64
from torch_plr._stats.data.coverage import Missing, check_missing
from torch_plr._stats.data.frequencies import are_whole
from torch_plr._stats.data.input_checks import warn_of_measured_weights, warn_of_row_numbers
from torch_plr._stats.data.inputs import read_inputs, read_weights
from torch_plr._stats.data.labels import Labels
from torch_plr._stats.data.reports import GroupCount, ProcessReport, refuse_empty
from torch_plr._stats.data.rows import Rows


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
) -> tuple[OwnRows, ProcessReport]:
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
    values = measurements.copy(order, device, missing=None)
    empty_columns = _empty_columns(values)
    if missing == "raise":  # Otherwise another process may have values for them.
        refuse_empty(empty_columns, measurements.names)
    measurements.check_finite(values, order, missing != "raise", frequencies)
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
            blocks[label], tallies[label] = rows, tally(rows)
        elif sifted.n_dropped and not is_pooled:
            # A group that lost all its rows must not vanish in silence.
            tallies[label] = GroupCount()

    report = ProcessReport(
        n_columns=measurements.n_columns,
        column_names=measurements.names,
        eps=measurements.eps(values).tolist() if counts else [0.0] * measurements.n_columns,
        empty_columns=empty_columns,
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


def _empty_columns(values: Tensor) -> set[int]:
    """Find the columns of `values`, (n, d), that have rows but no value."""
    suspects = values[:1].isnan().nonzero()[:, 1].tolist()
    return {column for column in suspects if values[:, column].isnan().all()}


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
            rows = rows._replace(weights=torch.from_numpy(weights[part]).to(values.device))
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


def tally(rows: Rows) -> GroupCount:
    return GroupCount(rows.size, rows.size if rows.weights is None else float(rows.weights.sum()))
