"""The rows of one call of a likelihood module, checked by at most one host read.

Plain tensors take a quick path. Any other input, and tensors that fail the quick check, go through
the readers that `fit` uses, which name the fault. While torch traces, values cannot be read, and
the quick path does not check them.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torch_plr._map.constants import table_on
from torch_plr._stats.data.inputs import check_width, read_inputs, read_weights
from torch_plr._stats.data.missing_values import unmasked
from torch_plr._torch_internals import is_transformed


class GroupedRows(NamedTuple):
    """The `rows`, (n, d), the `indices` of their groups, (n,), and any `weights`, (n,).

    `counts` holds each group's number of rows, or is None while torch traces.
    """

    rows: Tensor
    indices: Tensor
    counts: list[int] | None
    weights: Tensor | None


def grouped_rows(
    x: Any,
    groups: Any,
    weights: Any,
    labels: Sequence[Hashable],
    names: Sequence[Hashable] | None,
    d: int,
    missing: str,
) -> GroupedRows:
    """Read rows that all have labels, for a model of these `labels`, column `names` and `d`."""
    if _are_tensors(x, groups, d) and _are_plain_weights(weights, x):
        grouped = _group_tensors(x, groups, weights, labels, missing)
        if grouped is not None:
            return grouped
    rows, indices, frequencies = _read(
        x, groups, weights, labels, names, d, missing, labels_may_be_missing=False
    )
    return GroupedRows(rows, indices, indices.bincount(minlength=len(labels)).tolist(), frequencies)


def _group_tensors(
    x: Tensor, groups: Tensor, weights: Tensor | None, labels: Sequence[Hashable], missing: str
) -> GroupedRows | None:
    """Take the quick path for whole-number labels. Return None if the input needs a closer look."""
    if not all(type(label) is int for label in labels):
        return None
    if _is_traced():
        if groups.dtype == torch.int64 and tuple(labels) == tuple(range(len(labels))):
            return GroupedRows(x, groups, None, weights)
        return None
    table = table_on(tuple(labels), torch.int64, x.device)
    is_in_group = groups.to(x.device) == table.unsqueeze(-1)  # (k, n)
    one_read = torch.cat([is_in_group.sum(1), _are_valid(x, weights, missing).view(1)])
    *counts, are_valid = one_read.tolist()
    if not are_valid or sum(counts) != len(x):
        return None
    return GroupedRows(x, is_in_group.byte().argmax(0), counts, weights)


def rows_with_some_labels(
    x: Any,
    groups: Any,
    weights: Any,
    labels: Sequence[Hashable],
    names: Sequence[Hashable] | None,
    d: int,
    missing: str,
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Read rows for a mixture, as (n, d), with each one's group or -1, and with their weights.

    The second and third results are None if `groups` and `weights` are.
    """
    is_plain = _is_plain_tensor(x) and x.is_floating_point() and x.shape[1:] == (d,)
    if (
        is_plain
        and groups is None
        and _are_plain_weights(weights, x)
        and (_is_traced() or _are_valid(x, weights, missing))
    ):
        return x, None, weights
    rows, known, frequencies = _read(
        x, groups, weights, labels, names, d, missing, labels_may_be_missing=True
    )
    return rows, None if groups is None else known, frequencies


def _read(
    x: Any,
    groups: Any,
    weights: Any,
    labels: Sequence[Hashable],
    names: Sequence[Hashable] | None,
    d: int,
    missing: str,
    labels_may_be_missing: bool,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Read any input, and return the rows, the indices of their groups and their weights.

    Tensors are checked and then used as they are, so that gradients reach what made them.
    """
    measurements, row_labels = read_inputs(x, groups, names, labels_may_be_missing, weights)
    check_width(measurements.n_columns, d)
    frequencies = read_weights(weights, x, measurements.n_rows)
    checked = measurements.copy(missing=missing, weights=frequencies)
    rows = unmasked(x) if isinstance(x, Tensor) else checked
    if missing == "raise" and frequencies is not None:
        rows = rows.nan_to_num(0)  # Only rows of no weight have gaps, but 0 * NaN is NaN.
    if frequencies is not None and not isinstance(weights, Tensor):
        weights = torch.tensor(frequencies)
    return rows, torch.from_numpy(row_labels.indices(labels)), unmasked(weights)


def _is_plain_tensor(values: Any) -> bool:
    return isinstance(values, Tensor) and not isinstance(values, MaskedTensor)


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or is_transformed()


def _are_plain_weights(weights: Any, x: Tensor) -> bool:
    return weights is None or (_is_plain_tensor(weights) and weights.shape == x.shape[:1])


def _are_valid(x: Tensor, weights: Tensor | None, missing: str) -> Tensor:
    """Check the values and weights on their device, without a host read."""
    are_valid = x.isfinite().all() if missing == "raise" else ~x.isinf().any()
    if weights is None:
        return are_valid
    return are_valid & ((weights >= 0) & weights.isfinite()).all().to(x.device)


def _are_tensors(x: Any, groups: Any, d: int) -> bool:
    return (
        _is_plain_tensor(x)
        and _is_plain_tensor(groups)
        and groups.ndim == 1
        and x.is_floating_point()
        and x.shape == (len(groups), d)
        and not (groups.is_floating_point() or groups.is_complex())
    )


def products_by_group(
    rows: Tensor, matrices: Tensor, indices: Tensor, counts: list[int] | None
) -> Tensor:
    """Multiply each of the `rows`, (n, d), by that of the k `matrices` which `indices` names.

    With `counts`, the rows are sorted into one product for each group. Without, as while torch
    traces, no size may depend on values, so every row is multiplied by every matrix.
    """
    if counts is None:
        products = rows @ matrices[0]
        for group in range(1, len(matrices)):
            products = torch.where(indices.unsqueeze(-1) == group, rows @ matrices[group], products)
        return products
    order = indices.argsort(stable=True)
    blocks = rows.index_select(0, order).split(counts)
    products = torch.cat([block @ matrix for block, matrix in zip(blocks, matrices, strict=True)])
    return torch.empty_like(products).index_copy(0, order, products)
