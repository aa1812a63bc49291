"""Pair the measurements with their labels, as every function that takes `(x, groups)` does."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from torch_plr._stats.data.input_checks import is_multiple
from torch_plr._stats.data.labels import Labels, crossed, read_labels
from torch_plr._stats.data.measurements import Measurements, as_numbers, is_frame, library_of
from torch_plr._stats.data.missing_values import unmasked
from torch_plr._stats.data.pairing import keys_of, pairing


def read_inputs(
    x: Any,
    groups: Any,
    columns: Sequence[Hashable] | None = None,
    may_be_missing: bool = False,
    weights: Any = None,
) -> tuple[Measurements, Labels]:
    """`groups` holds labels, names columns of the frame `x`, or is None.

    None is one group, 0, unless labels `may_be_missing`: then they all are. A column that gives
    the groups or the `weights`, by its name or as a series, is no measurement.
    """
    if names := _grouping_columns(x, groups):
        groups = [x[name] for name in names]
    elif _is_named_as_column(groups, x) and groups.equals(x[groups.name]):
        names = [groups.name]
    if columns is None and (names := names + _weight_column(x, weights)):
        columns = [name for name in x.columns if name not in names]
    measurements = Measurements(x, columns)
    n_rows = measurements.n_rows
    if groups is None:
        codes = np.full(n_rows, -1 if may_be_missing else 0, dtype=np.int64)
        return measurements, Labels([0] if n_rows and not may_be_missing else [], codes, [])
    if is_frame(groups):
        groups = [groups[name] for name in groups.columns]
    are_columns = isinstance(groups, list) and groups and all(map(library_of, groups))
    if not (are_columns and all(hasattr(part, "dtype") for part in groups)):
        groups = [groups]
    parts = [read_labels(_aligned(part, x), n_rows, may_be_missing) for part in groups]
    return measurements, parts[0] if len(parts) == 1 else crossed(parts)


def read_weights(weights: Any, x: Any, n_rows: int) -> np.ndarray | None:
    """One frequency for each row of `x`."""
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
    for row in np.flatnonzero(~(np.isfinite(numbers) & (numbers >= 0)))[:1]:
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
            raise ValueError(f"x has no column {name!r}. Name one of {present}.")
    return names


def _aligned(groups: Any, x: Any, what: str = "groups") -> Any:
    """The labels, or the weights, in the order of the rows, if both have an index."""
    if not (library_of(x) == library_of(groups) == "pandas" and hasattr(groups, "iloc")):
        return groups
    if x.index.equals(groups.index):
        return groups
    rows, keys = keys_of(x.index), keys_of(groups.index)
    is_numbered = isinstance(rows, range) or isinstance(keys, range)
    if len(rows) == len(keys) and (is_numbered or not groups.index.is_unique):
        # A default index may be a label, or may only have been reset: nothing tells which.
        if x.index.isin(groups.index).all() and groups.index.isin(x.index).all():
            raise ValueError(
                f"x and {what} have the same index in different orders, so rows would get the "
                f"wrong {'labels' if what == 'groups' else what}. Pass {what}.loc[x.index], or "
                f"{what}.to_numpy() to pair them by position."
            )
        return groups
    if isinstance(rows, range) or len(keys) < len(rows):
        return groups
    # Numbers that have been shifted overlap by chance, and do not show that the order is wrong.
    if len(rows) == len(keys) and not x.index.isin(groups.index).all():
        rows = range(len(rows)) if x.index.dtype.kind in "iu" else rows
    order = pairing(list(keys), rows, f"rows of {what}")
    return groups if order is None else groups.iloc[order]
