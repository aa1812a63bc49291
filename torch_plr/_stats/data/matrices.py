"""Read covariance matrices and sample sizes, for users who have no rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_plr._stats.data.measurements import Measurements, is_frame, library_of
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.sample import fitting_device
from torch_plr._stats.data.singularity import check_regular, correlation


def read_matrices(covariances: Any, sizes: Any, shrinkage: float, device: Any) -> Moments:
    named = dict(
        covariances.items() if isinstance(covariances, Mapping) else enumerate(covariances)
    )
    if not named:
        raise ValueError("Expected at least one covariance matrix. Got none.")
    groups = tuple(named)
    first = named[groups[0]]
    names = tuple(first.columns) if is_frame(first) else None
    matrices = [_read_matrix(group, matrix, names) for group, matrix in named.items()]
    for group, matrix in zip(groups, matrices, strict=True):
        if matrix.shape != (len(matrices[0]),) * 2:
            raise ValueError(
                f"The matrix of group {group!r} has shape {tuple(matrix.shape)}. Pass square "
                "matrices of one size, over the same variables."
            )
    eps = max(torch.finfo(matrix.dtype).eps for matrix in matrices)
    device = fitting_device(device, matrices[0].device)
    stacked = torch.stack([matrix.to(device).double() for matrix in matrices])
    counts = _read_sizes(sizes, groups)
    weights = torch.tensor(counts, dtype=torch.float64, device=device) - 1
    moments = Moments(groups, names, counts, weights, None, (stacked + stacked.mT) / 2)

    _check_symmetric(moments, correlation(stacked), eps)
    try:
        # A matrix is rounded in its own entries, which are squares of the measurements.
        check_regular(moments, 2 * eps**0.5, shrinkage)
    except ValueError:
        _check_semidefinite(moments, eps)
        raise
    if shrinkage:
        _check_semidefinite(moments, eps)
    return moments


def _read_matrix(group: Hashable, matrix: Any, names: tuple[Hashable, ...] | None) -> Tensor:
    if is_frame(matrix) and names is not None and tuple(matrix.columns) != names:
        raise ValueError(
            f"The matrix of group {group!r} has columns {list(matrix.columns)}, not {list(names)}. "
            "Put the variables of every matrix in one order."
        )
    try:
        return Measurements(matrix).copy()
    except ValueError as error:
        raise ValueError(
            f"Expected a sequence or dict of covariance matrices, but that of group {group!r} "
            f"cannot be read. {error}"
        ) from error


def _read_sizes(sizes: Any, groups: tuple[Hashable, ...]) -> tuple[int, ...]:
    if library_of(sizes) == "pandas" and set(getattr(sizes, "index", ())) == set(groups):
        sizes = sizes.to_dict()
    if isinstance(sizes, Mapping):
        if set(sizes) != set(groups):
            raise ValueError(
                f"The sizes are for groups {list(sizes)} but the matrices for {list(groups)}. "
                "Use the same keys in both."
            )
        sizes = [sizes[group] for group in groups]
    values = np.atleast_1d(sizes.tolist() if isinstance(sizes, Tensor) else sizes).tolist()
    if len(values) != len(groups):
        raise ValueError(
            f"Got {len(groups)} covariance matrices but {len(values)} sizes. Pass one size for "
            "each matrix."
        )
    for group, size in zip(groups, values, strict=True):
        if not isinstance(size, int | float) or not size >= 2 or size % 1 != 0:
            raise ValueError(
                f"The size of group {group!r} is {size!r}. Pass its number of rows, a whole "
                "number of at least 2."
            )
    return tuple(int(size) for size in values)


def _check_symmetric(moments: Moments, correlations: Tensor, eps: float) -> None:
    asymmetry = (correlations - correlations.mT).abs_()
    if asymmetry.max() > max(1e-9, 100 * eps):
        group, row, column = (
            int(i) for i in torch.unravel_index(asymmetry.argmax(), asymmetry.shape)
        )
        raise ValueError(
            f"The matrix of group {moments.groups[group]!r} is not symmetric: its entries for "
            f"columns {moments.columns[row]!r} and {moments.columns[column]!r} differ. Fill in "
            "both triangles with the same values."
        )


def _check_semidefinite(moments: Moments, eps: float) -> None:
    smallest = torch.linalg.eigvalsh(correlation(moments.covariances))[:, 0]
    for group, value in zip(moments.groups, smallest.tolist(), strict=True):
        if value < -100 * moments.d * eps:
            raise ValueError(
                f"The matrix of group {group!r} is not positive definite: it has a negative "
                "eigenvalue, so no data can have given it. Look for a mistyped or rounded entry."
            ) from None
