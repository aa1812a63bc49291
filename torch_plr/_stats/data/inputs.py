"""Pair the measurements with their labels, as every function that takes `(x, groups)` does."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from torch_plr._stats.data.labels import Labels, read_labels
from torch_plr._stats.data.measurements import Measurements, is_frame, library_of


def read_inputs(
    x: Any, groups: Any, columns: Sequence[Hashable] | None = None
) -> tuple[Measurements, Labels]:
    """`groups` holds labels, names a column of the frame `x`, or is None for one group, 0."""
    if is_frame(x) and isinstance(groups, str):
        if groups not in x.columns:
            raise ValueError(f"x has no column {groups!r}. Name one of {list(x.columns)}.")
        if columns is None:
            columns = [name for name in x.columns if name != groups]
        groups = x[groups]
    measurements = Measurements(x, columns)
    if groups is None:
        groups = np.zeros(measurements.n_rows, dtype=np.int64)
    labels = read_labels(groups, measurements.n_rows)
    if library_of(x) == library_of(groups) == "pandas" and hasattr(groups, "index"):
        _check_alignment(x.index, groups.index)
    return measurements, labels


def check_width(n_columns: int, expected: int) -> None:
    if n_columns != expected:
        raise ValueError(
            f"Expected x to have the model's {expected} columns. Got {n_columns}. Pass the same "
            "variables, in the same order."
        )


def _check_alignment(rows: Any, labels: Any) -> None:
    if not rows.equals(labels) and rows.isin(labels).all() and labels.isin(rows).all():
        raise ValueError(
            "x and groups have the same index in different orders, so rows would get the wrong "
            "labels. Pass groups.loc[x.index], or groups.to_numpy() to pair them by position."
        )
