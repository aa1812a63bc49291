"""Read covariance matrices and sample sizes, for users who have no rows."""

import math
from collections.abc import Callable, Hashable, Sequence
from numbers import Real
from typing import Any

import torch

from torch_plr._stats.data.input_checks import warn_of_twin_labels
from torch_plr._stats.data.layouts import read_stack
from torch_plr._stats.data.moments import Moments, eigh
from torch_plr._stats.data.own_rows import fitting_device
from torch_plr._stats.data.pairing import paired
from torch_plr._stats.data.sample import whole_if_possible
from torch_plr._stats.data.singularity import check_regular, correlation
from torch_plr._stats.data.subspace import Rank, restricted


def read_matrices(
    covariances: Any,
    sizes: Any,
    shrinkage: float,
    device: Any,
    rank: Rank = None,
    check: Callable[[Moments, float, float], None] = check_regular,
) -> Moments:
    """Read unbiased covariance matrices, and their groups' `sizes`, as moments without means.

    `check(moments, input_eps, shrinkage)` refuses what the model cannot fit.
    """
    stack = read_stack(covariances)
    warn_of_twin_labels(stack.groups)
    matrices = stack.matrices.to(fitting_device(device, stack.device))
    counts = _read_sizes(sizes, stack.groups)
    weights = matrices.new_tensor(counts) - 1
    # A matrix is rounded in its own entries, which are squares of the measurements.
    input_eps = 2 * stack.eps**0.5
    whole = Moments(tuple(stack.groups), stack.names, counts, weights, None, matrices)
    if rank == "auto":  # Or a negative eigenvalue would be dropped as if it were zero.
        _check_semidefinite(whole, max(stack.slack, 1e-10))
    moments = restricted(whole, rank, input_eps)
    try:
        check(moments, input_eps, shrinkage)
    except ValueError:
        _check_semidefinite(moments, stack.slack)  # If this fails too, it names the truer cause.
        raise
    # Shrinkage, or a check of the variances alone, can let a negative eigenvalue through.
    if shrinkage or torch.linalg.cholesky_ex(moments.covariances).info.any():
        _check_semidefinite(moments, stack.slack)
    return moments


def _read_sizes(sizes: Any, groups: Sequence[Hashable]) -> tuple[float, ...]:
    """Return a size for each of the `groups`, in their order. Whole sizes become integers."""
    values = paired(sizes, groups, "sizes")
    if len(values) != len(groups):
        raise ValueError(
            f"Got {len(groups)} covariance matrices but {len(values)} sizes. Pass one size for "
            "each matrix."
        )
    for group, size in zip(groups, values, strict=True):
        if not isinstance(size, Real) or not 2 <= float(size) < math.inf:
            raise ValueError(
                f"The size of group {group!r} is {size!r}. Pass its number of rows, or an "
                "effective number, of at least 2."
            )
    return tuple(whole_if_possible(float(size)) for size in values)


def _check_semidefinite(moments: Moments, slack: float) -> None:
    """Refuse a matrix with an eigenvalue further below zero than `slack` for each column."""
    smallest = eigh(correlation(moments.covariances))[0][:, 0]
    for group, value in zip(moments.groups, smallest.tolist(), strict=True):
        if value < -moments.d * slack:
            raise ValueError(
                f"The matrix of group {group!r} is not positive definite: it has a negative "
                "eigenvalue, so no data can have given it. Look for a mistyped entry. If it "
                "is singular by design and has been rounded, pass its rank as rank=."
            ) from None
