"""Refuse covariance matrices that are singular as far as the input's precision can tell.

`input_eps` is the relative precision of the measurements, as one number or as (d,). The checks
apply to the covariances after any `shrinkage`, as those are what is fitted.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_plr._stats.data.masks import first_true
from torch_plr._stats.data.moments import Moments, eigh, outer
from torch_plr._stats.data.reports import Counts
from torch_plr._stats.warning import listed

_ALL_CONSTANT = "Every column is constant in every group. Pass data that vary."
_SHRINK = "or regularise the fit with shrinkage, as in fit(..., shrinkage=0.1)"
_RANK = (
    'If the data are singular by design, as after size correction or Procrustes, pass rank="auto".'
)
# The label of the pooled matrix. Whatever makes that singular holds in every group.
_POOLED = object()


class SingularError(ValueError):
    """A covariance matrix is singular in a way that shrinkage would cure."""


def check_variances(
    moments: Moments,
    input_eps: Tensor | float,
    shrinkage: float,
    by_group: bool,
    by_column: bool,
    by_both: bool,
) -> None:
    """Refuse data that lack the spread that a diagonal model needs.

    It may need some spread in each group (`by_group`), in each column (`by_column`), or in each
    column of each group (`by_both`).
    """
    moments = _shrunk(moments, shrinkage)
    varies = moments.variances() > _rounding_variances(moments, input_eps)
    if not varies.any():
        raise ValueError(_ALL_CONSTANT)
    if by_group and (constant := first_true(~varies.any(1))):
        (group,) = constant
        raise SingularError(
            f"The rows of group {moments.groups[group]!r} are all alike, so it has no variance. "
            f"Drop or merge the group, {_SHRINK}."
        )
    if by_both and (constant := first_true(~varies)):
        raise SingularError(_constant_column(moments, *constant))
    if by_column and (constant := first_true(~varies.any(0))):
        (column,) = constant
        raise SingularError(_constant_column(moments, group=0, column=column))


def check_regular(
    moments: Moments,
    input_eps: Tensor | float,
    shrinkage: float,
    counts: Sequence[float] | None = None,
) -> None:
    """Refuse a group whose covariance matrix is not positive definite, and say why it is not.

    `counts` are the groups' numbers of rows, where their sizes are sums of weights.
    """
    moments = _shrunk(moments, shrinkage)
    if not shrinkage:
        check_sizes(Counts(moments.groups, counts or moments.sizes, moments.d), moments.d + 1)
    _check_definite(moments, input_eps)


def check_pooled(moments: Moments, input_eps: Tensor | float) -> None:
    """Refuse groups whose pooled covariance matrix is not positive definite, and say why."""
    check_range(moments)
    pooled = replace(
        moments,
        groups=(_POOLED,),
        means=moments.pool(moments.centres().square()).sqrt().unsqueeze(0),  # Sets the rounding.
        covariances=moments.pool(moments.covariances).unsqueeze(0),
    )
    _check_definite(pooled, input_eps)


def ranks_of(moments: Moments, input_eps: Tensor | float) -> Tensor:
    """Count the directions, (k,), in which each group varies by more than rounding."""
    variances, rounding = moments.variances(), _rounding_variances(moments, input_eps)
    margins = torch.where(variances > rounding, rounding / variances, 2 * moments.d)
    beyond = correlation(moments.covariances) - (margins + _own_rounding(moments)).diag_embed()
    ranks = (eigh(beyond)[0] > 0).sum(-1)
    return ranks if moments.subspace is None else ranks.minimum(_ranks_in_subspace(moments))


def _check_definite(moments: Moments, input_eps: Tensor | float) -> None:
    rounding = _rounding_variances(moments, input_eps)
    if constant := first_true(moments.variances() <= rounding):
        group, column = constant
        _refuse_in_subspace(moments, group)
        raise SingularError(f"{_constant_column(moments, group, column)} {_RANK}")
    _check_not_collinear(moments, rounding / moments.variances() + _own_rounding(moments))
    if moments.subspace is not None and (
        singular := first_true(_ranks_in_subspace(moments) < moments.d)
    ):
        _refuse_in_subspace(moments, *singular)


def _own_rounding(moments: Moments) -> float:
    """Bound the relative error that computing the moments leaves in an eigenvalue."""
    return 20 * moments.d * torch.finfo(moments.covariances.dtype).eps


def _ranks_in_subspace(moments: Moments) -> Tensor:
    """Find the ranks, (k,), unscaled: correlations would magnify what a projection rounds."""
    eigenvalues, _ = eigh(moments.covariances)
    return (eigenvalues > _own_rounding(moments) * eigenvalues[:, -1:]).sum(-1)


def _named(moments: Moments, group: int) -> str:
    label = moments.groups[group]
    return "every group" if label is _POOLED else f"group {label!r}"


def _shrunk(moments: Moments, shrinkage: float) -> Moments:
    """Apply the shrinkage, after refusing what no shrinkage can cure."""
    check_range(moments)
    if shrinkage and not (moments.shrinkage_targets() > 0).all():
        raise ValueError(_ALL_CONSTANT)
    return moments.shrunk(shrinkage)


def _rounding_variances(moments: Moments, input_eps: Tensor | float) -> Tensor:
    """Bound the variances, (k, d), that rounding alone could give: (eps / 2)^2 times mean(x^2)."""
    return (input_eps / 2) ** 2 * (moments.centres().square() + moments.variances())


def _constant_column(moments: Moments, group: int, column: int) -> str:
    return (
        f"Column {moments.columns[column]!r} is constant in {_named(moments, group)}, "
        f"so the covariance matrix is not positive definite. Drop the column, {_SHRINK}."
    )


def _check_not_collinear(moments: Moments, margins: Tensor) -> None:
    """Refuse a correlation matrix R unless R - diag(`margins`) is positive definite.

    The Cholesky factorisation fails at the first column that depends on those before it. The null
    vector of the block up to there shows which of them are involved.
    """
    correlations = correlation(moments.covariances)
    correlations.diagonal(0, -2, -1).sub_(margins)
    failures = torch.linalg.cholesky_ex(correlations).info.tolist()
    for group, failure in enumerate(failures):
        if failure:
            _refuse_in_subspace(moments, group)
            null = torch.linalg.eigh(correlations[group, :failure, :failure]).eigenvectors[:, 0]
            involved = (null.abs() > 1e-3 * null.abs().max()).nonzero().flatten().tolist()
            raise SingularError(
                f"Columns {listed(moments.columns[column] for column in involved)} are collinear "
                f"in {_named(moments, group)}, so its covariance matrix is singular and not "
                f"positive definite. Drop one of them, look for a huge outlier, {_SHRINK}. {_RANK}"
            )


def _refuse_in_subspace(moments: Moments, group: int) -> None:
    """In a subspace, blame the rank for a singular group, as its coordinates are no columns."""
    if moments.subspace is not None:
        name = _named(moments, group)
        raise ValueError(
            f"{name[0].upper()}{name[1:]} is singular even in the subspace of rank "
            f"{moments.d}, so the groups do not share one of that rank. Lower the rank, {_SHRINK}."
        )


def correlation(covariances: Tensor) -> Tensor:
    """Scale covariance matrices to a unit diagonal. Columns without spread are left as they are."""
    spreads = covariances.diagonal(0, -2, -1).abs().sqrt()
    return covariances / outer(torch.where(spreads > 0, spreads, 1))


def check_range(moments: Moments) -> None:
    """Refuse a variance so far from 1 that products of variances could leave float64's range."""
    variances = moments.variances()
    extreme = ~(variances < 1e140) | ((variances > 0) & (variances < 1e-140))
    if fault := first_true(extreme):
        group, column = fault
        _refuse_in_subspace(moments, group)
        raise ValueError(
            f"The variance of column {moments.columns[column]!r} in group "
            f"{moments.groups[group]!r} is too large or small to compute with. Change its unit."
        )


def check_sizes(counts: Counts, fewest: int) -> None:
    """Refuse a group of under `fewest` rows, or too few rows in all for a regular pooled matrix."""
    groups, rows, d = counts
    cure = f"use fewer columns, or fewer leading components by rank=, {_SHRINK}."
    if sum(rows) < d:
        cure += " If x is transposed, pass x.T."
    can_pool = sum(rows) > d + len(groups) - 1  # The size of a given matrix may be fractional.
    for group, size in zip(groups, rows, strict=True):
        if size <= fewest - 1:
            pool = ' pool the groups by structure="equal",' if can_pool else ""
            raise SingularError(
                f"Group {group!r} has too few rows: {size}, where {d} columns need at least "
                f"{fewest}. Drop or merge the group,{pool} {cure}"
            )
    if not can_pool:
        raise SingularError(
            f"There are too few rows: {sum(rows)}, where {d} columns in {len(groups)} groups need "
            f"at least {d + len(groups)}. Merge groups, {cure}"
        )


def is_regular(moments: Moments) -> bool:
    """Whether the moments hold full covariance matrices, and unrelated ones could be fitted."""
    if moments.covariances.shape[-2] < moments.d:
        return False
    eps = torch.finfo(torch.float64).eps
    try:
        if moments.means is None:
            check_regular(moments, eps, 0.0)
        else:  # The sizes may be weights, and too few rows show in the matrices anyway.
            _check_definite(moments, eps)
    except ValueError:
        return False
    return True
