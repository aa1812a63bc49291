"""Refuse covariance matrices that are singular as far as the input's precision can tell."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments, outer

_ALL_CONSTANT = "Every column is constant in every group. Pass data that vary."
_SHRINK = "or regularise the fit with shrinkage, as in fit(..., shrinkage=0.1)"
_RANK = (
    'If the data are singular by design, as after size correction or Procrustes, pass rank="auto".'
)


class SingularError(ValueError):
    """Shrinkage would cure it."""


def check_variances(
    moments: Moments,
    input_eps: float,
    shrinkage: float,
    by_group: bool,
    by_column: bool,
    by_both: bool,
) -> None:
    """For diagonal models, which need spread in each group, in each column, or in each of both."""
    moments = _shrunk(moments, shrinkage)
    variances = moments.variances()
    varies = variances > (input_eps / 2) ** 2 * (moments.centres().square() + variances)
    if not varies.any():
        raise ValueError(_ALL_CONSTANT)
    for (group,) in (~varies.any(1) & by_group).nonzero()[:1].tolist():
        raise SingularError(
            f"The rows of group {moments.groups[group]!r} are all alike, so it has no variance. "
            f"Drop or merge the group, {_SHRINK}."
        )
    is_constant = ~varies if by_both else ~varies.any(0, keepdim=True) & by_column
    for group, column in is_constant.nonzero()[:1].tolist():
        raise SingularError(
            f"Column {moments.columns[column]!r} is constant in group {moments.groups[group]!r}, "
            f"so the covariance matrix is not positive definite. Drop the column, {_SHRINK}."
        )


def _shrunk(moments: Moments, shrinkage: float) -> Moments:
    check_range(moments)
    if shrinkage and not (moments.shrinkage_targets() > 0).all():
        raise ValueError(_ALL_CONSTANT)
    return moments.shrunk(shrinkage)


def check_regular(
    moments: Moments, input_eps: float, shrinkage: float, counts: Sequence[float] | None = None
) -> None:
    """`counts` are the groups' numbers of rows, where their sizes are sums of weights."""
    moments = _shrunk(moments, shrinkage)
    if not shrinkage:
        _check_sizes(moments, moments.sizes if counts is None else counts)
    variances = moments.variances()
    rounding = (input_eps / 2) ** 2 * (moments.centres().square() + variances)
    for group, column in (variances <= rounding).nonzero()[:1].tolist():
        _refuse_in_subspace(moments, group)
        raise SingularError(
            f"Column {moments.columns[column]!r} is constant in group {moments.groups[group]!r}, "
            f"so the covariance matrix is not positive definite. Drop the column, {_SHRINK}. "
            + _RANK
        )
    correlations = correlation(moments.covariances)
    own_rounding = 20 * moments.d * torch.finfo(variances.dtype).eps
    correlations.diagonal(0, -2, -1).sub_(rounding / variances + own_rounding)
    failures = torch.linalg.cholesky_ex(correlations).info.tolist()
    for group, failure in enumerate(failures):
        if failure:
            _refuse_in_subspace(moments, group)
            null = torch.linalg.eigh(correlations[group, :failure, :failure]).eigenvectors[:, 0]
            involved = (null.abs() > 1e-3 * null.abs().max()).nonzero().flatten().tolist()
            raise SingularError(
                f"Columns {[moments.columns[column] for column in involved]} are collinear in "
                f"group {moments.groups[group]!r}, so its covariance matrix is singular and not "
                f"positive definite. Drop one of them, look for a huge outlier, {_SHRINK}. " + _RANK
            )
    if moments.subspace is not None:
        # The projection leaves rounding where there is no variance, which correlations magnify.
        values = torch.linalg.eigvalsh(moments.covariances)
        for (group,) in (values[:, 0] <= own_rounding * values[:, -1]).nonzero()[:1].tolist():
            _refuse_in_subspace(moments, group)


def _refuse_in_subspace(moments: Moments, group: int) -> None:
    if moments.subspace is not None:
        raise ValueError(
            f"Group {moments.groups[group]!r} is singular even in the subspace of rank "
            f"{moments.d}, so the groups do not share one of that rank. Lower the rank, {_SHRINK}."
        )


def correlation(covariances: Tensor) -> Tensor:
    """Columns without spread are left as they are."""
    spreads = covariances.diagonal(0, -2, -1).abs().sqrt()
    return covariances / outer(torch.where(spreads > 0, spreads, 1))


def check_range(moments: Moments) -> None:
    variances = moments.variances()
    extreme = ~(variances < 1e140) | ((variances > 0) & (variances < 1e-140))
    for group, column in extreme.nonzero()[:1].tolist():
        _refuse_in_subspace(moments, group)
        raise ValueError(
            f"The variance of column {moments.columns[column]!r} in group "
            f"{moments.groups[group]!r} is too large or small to compute with. Change its unit."
        )


def _check_sizes(moments: Moments, counts: Sequence[float]) -> None:
    for group, size in zip(moments.groups, counts, strict=True):
        if size <= moments.d:
            raise SingularError(
                f"Group {group!r} has too few rows: {size}, where {moments.d} columns need at "
                f"least {moments.d + 1}. Drop or merge the group, use fewer columns or a lower "
                f"rank=, {_SHRINK}."
            )


def is_regular(moments: Moments) -> bool:
    """Whether the moments hold full covariance matrices, and unrelated ones could be fitted."""
    if moments.covariances.shape[-2] < moments.d:
        return False
    try:
        check_regular(moments, torch.finfo(torch.float64).eps, 0.0)
    except ValueError:
        return False
    return True
