"""The rows of one call of a likelihood module, checked by at most one host read."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_plr._map.constants import table_on
from torch_plr._stats.data.inputs import check_width, read_inputs
from torch_plr._torch_internals import is_transformed


class GroupedRows(NamedTuple):
    """`counts` holds the size of each group, unless values cannot be read."""

    rows: Tensor
    indices: Tensor
    counts: list[int] | None


def grouped_rows(
    x: Any, groups: Any, labels: Sequence[Hashable], names: Sequence[Hashable] | None, d: int
) -> GroupedRows:
    if _are_tensors(x, groups, d) and all(type(label) is int for label in labels):
        if torch.compiler.is_compiling() or is_transformed():
            if groups.dtype == torch.int64 and tuple(labels) == tuple(range(len(labels))):
                return GroupedRows(x, groups, None)
        else:
            is_member = groups.to(x.device) == table_on(
                tuple(labels), torch.int64, x.device
            ).unsqueeze(-1)
            report = torch.cat([is_member.sum(1), x.isfinite().all().view(1)])
            *counts, is_finite = report.tolist()
            if is_finite and sum(counts) == len(x):
                return GroupedRows(x, is_member.byte().argmax(0), counts)
    measurements, read = read_inputs(x, groups, names)
    check_width(measurements.n_columns, d)
    checked, indices = measurements.copy(), read.indices(labels)
    counts = np.bincount(indices, minlength=len(labels)).tolist()
    # A tensor is used as it is, so that gradients reach the network that made it.
    return GroupedRows(x if isinstance(x, Tensor) else checked, torch.from_numpy(indices), counts)


def rows_with_some_labels(
    x: Any, groups: Any, labels: Sequence[Hashable], names: Sequence[Hashable] | None, d: int
) -> tuple[Tensor, Tensor | None]:
    """The rows, and each one's group or -1."""
    is_plain = isinstance(x, Tensor) and x.is_floating_point() and x.shape[1:] == (d,)
    is_traced = torch.compiler.is_compiling() or is_transformed()
    if is_plain and groups is None and (is_traced or x.isfinite().all()):
        return x, None
    measurements, read = read_inputs(x, groups, names, may_be_missing=True)
    check_width(measurements.n_columns, d)
    checked, known = measurements.copy(), torch.from_numpy(read.indices(labels))
    return x if isinstance(x, Tensor) else checked, None if groups is None else known


def _are_tensors(x: Any, groups: Any, d: int) -> bool:
    return (
        isinstance(x, Tensor)
        and isinstance(groups, Tensor)
        and groups.ndim == 1
        and x.is_floating_point()
        and x.shape == (len(groups), d)
        and not (groups.is_floating_point() or groups.is_complex())
    )


def products_by_group(
    rows: Tensor, matrices: Tensor, indices: Tensor, counts: list[int] | None
) -> Tensor:
    """Each row times the matrix of its group."""
    if counts is None:
        products = rows @ matrices[0]
        for group in range(1, len(matrices)):
            products = torch.where(indices.unsqueeze(-1) == group, rows @ matrices[group], products)
        return products
    order = indices.argsort(stable=True)
    blocks = rows.index_select(0, order).split(counts)
    products = torch.cat([block @ matrix for block, matrix in zip(blocks, matrices, strict=True)])
    return torch.empty_like(products).index_copy(0, order, products)
