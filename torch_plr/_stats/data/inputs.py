"""Pair the measurements with their labels, as every function that takes `(x, groups)` does."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from torch_plr._stats.data.input_checks import is_multiple
from torch_plr._stats.data.labels import Labels, crossed, read_labels
from torch_plr._stats.data.measurements import (
    Measurements,
    as_numbers,
    is_frame,
    is_series,
    library_of,
)
from torch_plr._stats.data.missing_values import unmasked
from torch_plr._stats.data.pairing import keys_of, pairing
from torch_plr._stats.warning import listed


def read_inputs(
    x: Any,
    groups: Any,
    columns: Sequence[Hashable] | None = None,
    may_be_missing: bool = False,
    weights: Any = None,
) -> tuple[Measurements, Labels]:
    """Separate the measurements from their labels. Of a frame, use only any `columns` given.

    `groups` holds labels, names columns of the frame `x`, or is None. None is one group, 0, unless
    labels `may_be_missing`: then they all are. A column that gives the groups or the `weights`, by
    its name or as a series, is no measurement. A series `x` is one variable.
    """
    x = x.to_frame() if is_series(x) else x
    group_columns = _grouping_columns(x, groups)
    if group_columns:
        groups = [x[name] for name in group_columns]
    elif _is_named_as_column(groups, x) and groups.equals(x[groups.name]):
        group_columns = [groups.name]
    if columns is None:
        left_out = group_columns + _weight_column(x, weights)
        if left_out:
            columns = [name for name in x.columns if name not in left_out]
    measurements = Measurements(x, columns)
    return measurements, _labels_of_rows(groups, x, measurements.n_rows, may_be_missing)


def _labels_of_rows(groups: Any, x: Any, n_rows: int, may_be_missing: bool) -> Labels:
    """Read no labels, one column of them, or several columns, which are crossed."""
    if groups is None and may_be_missing:
        return Labels([], np.full(n_rows, -1, dtype=np.int64), levels=[])
    if groups is None:
        return Labels([0] if n_rows else [], np.zeros(n_rows, dtype=np.int64), levels=[])
    if is_frame(groups):
        groups = [groups[name] for name in groups.columns]
    columns = groups if _is_list_of_series(groups) else [groups]
    parts = [read_labels(_aligned(column, x), n_rows, may_be_missing) for column in columns]
    return parts[0] if len(parts) == 1 else crossed(parts)


def _is_list_of_series(groups: Any) -> bool:
    if not isinstance(groups, list) or not groups:
        return False
    return all(library_of(part) and hasattr(part, "dtype") for part in groups)


def read_weights(weights: Any, x: Any, n_rows: int) -> np.ndarray | None:
    """Read a frequency for each row of `x`, (n,). `weights` holds them, or names a column."""
    if weights is None:
        return None
    if _is_column_name(weights, x):
        values = x[weights]
    else:
        values = unmasked(_aligned(weights, x, "weights"))
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    if not library_of(values):
        values = np.asarray(values)
    if tuple(values.shape) != (n_rows,):
        raise ValueError(
            f"Expected weights to hold one number for each of the {n_rows} rows, or to name a "
            f"column of a data frame. Got shape {tuple(values.shape)}."
        )
    numbers = None if getattr(values.dtype, "kind", "") == "c" else as_numbers(values)
    if numbers is None:
        raise ValueError(f"Expected weights to be real numbers. Got {values.dtype}. Convert them.")
    is_valid = np.isfinite(numbers) & (numbers >= 0)
    if not is_valid.all():
        row = is_valid.argmin()
        raise ValueError(
            f"Row {row} (counting from 0) has the weight {numbers[row]}. Weights are frequencies, "
            "so they must be finite and not negative. Use 0 to leave a row out."
        )
    return numbers


def _weight_column(x: Any, weights: Any) -> list[Hashable]:
    """Find the column that `weights` names, or that it is, even rescaled as in ``w / w.mean()``."""
    if _is_column_name(weights, x):
        return [weights]
    if _is_named_as_column(weights, x):
        column, frequencies = as_numbers(x[weights.name]), read_weights(weights, x, len(x))
        if column is not None and frequencies is not None and is_multiple(frequencies, column):
            return [weights.name]
    return []


def _is_column_name(weights: Any, x: Any) -> bool:
    return isinstance(weights, str | Integral) and bool(_grouping_columns(x, weights))


def _is_named_as_column(series: Any, x: Any) -> bool:
    """Whether `series` has the name of exactly one column of `x`, a frame of its own library."""
    if not is_frame(x) or is_frame(series) or library_of(series) != library_of(x):
        return False
    return hasattr(series, "name") and list(x.columns).count(series.name) == 1


def check_width(n_columns: int, expected: int) -> None:
    if n_columns != expected:
        raise ValueError(
            f"Expected x to have the model's {expected} columns. Got {n_columns}. Pass the same "
            "variables, in the same order."
        )


def _grouping_columns(x: Any, groups: Any) -> list[Hashable]:
    """List the columns of the frame `x` that `groups` names, or none if it holds labels.

    A list with an entry for each row is always taken as labels.
    """
    if not is_frame(x) or groups is None:
        return []
    present = list(x.columns)
    if isinstance(groups, str | Integral) or (isinstance(groups, tuple) and groups in present):
        names: list[Any] = [groups]
    elif isinstance(groups, list | tuple) and len(groups) != len(x):
        names = list(groups)
        if not all(isinstance(name, str | Integral | tuple) for name in names):
            return []
        if len(set(names)) < len(names) or not any(name in present for name in names):
            return []  # These are labels, of the wrong number.
    else:
        return []
    for name in names:
        if name not in present:
            raise ValueError(f"x has no column {name!r}. Name one of {listed(present)}.")
    return names


def _aligned(series: Any, x: Any, what: str = "groups") -> Any:
    """Put the labels, or the weights, in the order of the rows of `x`, if both have an index.

    Where the indices cannot say which entry is whose, the series is left to go by position.
    """
    if not (library_of(x) == library_of(series) == "pandas" and hasattr(series, "iloc")):
        return series
    if x.index.equals(series.index):
        return series
    rows, keys = keys_of(x.index), keys_of(series.index)
    is_same_length = len(rows) == len(keys)
    is_numbered = isinstance(rows, range) or isinstance(keys, range)
    if is_same_length and (is_numbered or not series.index.is_unique):
        # A default index may be a label, or may only have been reset: nothing tells which.
        if x.index.isin(series.index).all() and series.index.isin(x.index).all():
            raise ValueError(
                f"x and {what} have the same index in different orders, so rows would get the "
                f"wrong {'labels' if what == 'groups' else what}. Pass {what}.loc[x.index], or "
                f"{what}.to_numpy() to pair them by position."
            )
        return series
    if isinstance(rows, range) or len(keys) < len(rows):
        return series
    # Numbers that have been shifted overlap by chance, and do not show that the order is wrong.
    if is_same_length and x.index.dtype.kind in "iu" and not x.index.isin(series.index).all():
        rows = range(len(rows))
    order = pairing(list(keys), rows, f"rows of {what}")
    return series if order is None else series.iloc[order]
