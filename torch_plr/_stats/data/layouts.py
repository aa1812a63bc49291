"""Find the covariance matrices in whatever holds them, and fill in printed triangles."""

from collections.abc import Hashable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_plr._stats.data.masks import first_true
from torch_plr._stats.data.measurements import Measurements, is_frame, library_of, refuse_sparse
from torch_plr._stats.data.missing_values import unmasked
from torch_plr._stats.data.pairing import keys_of, pairing

# As a correlation: what is certainly rounding, and the most that a last printed digit may be.
_ROUNDING, _COARSEST_DIGIT = 1e-6, 0.05


class GivenMatrices(NamedTuple):
    """Symmetric `matrices`, (k, d, d), in float64 on the CPU.

    `groups` is a range if they came without labels. `eps` and `device` are the relative precision
    and the device in which they were given.
    """

    groups: Sequence[Hashable]
    names: tuple[Hashable, ...] | None
    matrices: Tensor
    eps: float
    device: torch.device

    @property
    def slack(self) -> float:
        """The relative error that is excused as rounding, short of what would hide a mistake."""
        return 100 * min(self.eps, torch.finfo(torch.float32).eps)


def read_stack(covariances: Any) -> GivenMatrices:
    """Read a mapping, series or sequence of matrices, an array, or pandas's `groupby().cov()`.

    An array may be (k, d, d), or (d, d, k) as in R.
    """
    refuse_sparse(covariances)
    covariances = unmasked(covariances)
    if is_frame(covariances):
        covariances = _split_frame(covariances)
    elif library_of(covariances) == "pandas":
        covariances = dict(covariances.items())
    if isinstance(covariances, Mapping):
        return _stacked(list(covariances), list(covariances.values()))
    if not hasattr(covariances, "__iter__") or getattr(covariances, "ndim", 3) in (0, 2):
        raise _not_a_collection(covariances)
    matrices, shape = list(covariances), tuple(getattr(covariances, "shape", ()))
    if len(shape) != 3 or shape[0] != shape[1]:
        return _stacked(range(len(matrices)), matrices)
    groups_last = [covariances[..., group] for group in range(shape[2])]
    if shape[1] != shape[2]:
        return _stacked(range(shape[2]), groups_last)
    return _stacked_cube(matrices, groups_last, shape)


def _stacked_cube(
    groups_first: list[Any], groups_last: list[Any], shape: tuple[int, ...]
) -> GivenMatrices:
    """Read an array with k = d, where only symmetry tells which dimension holds the groups."""
    try:
        return _stacked(range(shape[0]), groups_first)
    except ValueError as first:
        try:
            return _stacked(range(shape[0]), groups_last)
        except ValueError:
            raise ValueError(
                f"An array of shape {shape} is ambiguous, and holds symmetric matrices neither as "
                f"(k, d, d) nor as (d, d, k). Pass a list of matrices. Read as the first: {first}"
            ) from None


def _not_a_collection(covariances: Any) -> ValueError:
    return ValueError(
        "Expected a sequence or dict of covariance matrices, one for each group. Got a single "
        f"{type(covariances).__name__} of shape {tuple(np.shape(covariances))}. Put one matrix in "
        "a list; for rows, use fit, or pass frame.groupby(...).cov()."
    )


def _split_frame(frame: Any) -> dict[Hashable, Any]:
    """Split the result of ``groupby().cov()``, whose index has the group and then the variable."""
    index_levels = getattr(getattr(frame, "index", None), "nlevels", 1)
    n_levels = index_levels - getattr(frame.columns, "nlevels", 1)  # Those that name the group.
    if n_levels < 1:
        raise _not_a_collection(frame)
    rows: dict[Hashable, list[int]] = {}
    for position, key in enumerate(frame.index):
        rows.setdefault(key[0] if n_levels == 1 else key[:n_levels], []).append(position)
    blocks = frame.droplevel(list(range(n_levels)))
    return {group: blocks.iloc[positions] for group, positions in rows.items()}


def _stacked(groups: Sequence[Hashable], given: list[Any]) -> GivenMatrices:
    """Read a matrix for each group. The first data frame among them sets the columns' order."""
    if not given:
        raise ValueError("Expected at least one covariance matrix. Got none.")
    names = next((tuple(matrix.columns) for matrix in given if is_frame(matrix)), None)
    read = [_read(group, matrix, names) for group, matrix in zip(groups, given, strict=True)]
    matrices, eps = [matrix for matrix, _ in read], max(eps for _, eps in read)
    d = len(matrices[0])
    for group, matrix in zip(groups, matrices, strict=True):
        if matrix.shape != (d, d):
            raise ValueError(
                f"The matrix of group {group!r} has shape {tuple(matrix.shape)}. Pass square "
                "matrices of one size, over the same variables."
            )
    stack = _mirror_triangles(torch.stack([matrix.cpu().double() for matrix in matrices]))
    raw = GivenMatrices(groups, names, stack, eps, matrices[0].device)
    _check_symmetric(raw)
    return raw._replace(matrices=(stack + stack.mT) / 2)


def _read(group: Hashable, matrix: Any, names: tuple[Hashable, ...] | None) -> tuple[Tensor, float]:
    """Read one matrix and its precision. Fill each gap from the other side of the diagonal."""
    if is_frame(matrix) and names is not None:
        matrix = _in_order(group, matrix, names)
    try:
        measurements = Measurements(_padded(unmasked(matrix)))
        values = measurements.copy(missing=None)
    except ValueError as error:
        raise ValueError(
            f"Expected a sequence or dict of covariance matrices, but that of group {group!r} "
            f"cannot be read. {error}"
        ) from error
    if values.shape[0] == values.shape[1]:
        values = torch.where(values.isnan(), values.mT, values)
    if fault := first_true(~values.isfinite()):
        row, column = fault
        raise ValueError(
            f"The matrix of group {group!r} cannot be read: it has NaN, infinity or a missing "
            f"value in row {row} and column {column} (counting from 0). Fill in at least one "
            "triangle, and drop groups of fewer than two rows."
        )
    return values, float(measurements.eps(values).max())


def _in_order(group: Hashable, frame: Any, names: tuple[Hashable, ...]) -> Any:
    """Put a frame's rows and columns in the order of `names`, if it has the right size."""
    own, is_pandas = list(frame.columns), library_of(frame) == "pandas"
    if len(own) != len(frame) or len(own) != len(names):
        return frame
    if is_pandas and not isinstance(keys := keys_of(frame.index), range):
        labels = keys_of(frame.columns)
        rows = pairing(keys, labels, f"rows of the matrix of group {group!r}")
        frame = frame if rows is None else frame.iloc[rows]
    if tuple(own) == names:
        return frame
    keys = keys_of(frame.columns) if is_pandas else own
    order = pairing(keys, names, f"columns of the matrix of group {group!r}")
    if order is None:
        return frame
    return frame.iloc[order, order] if is_pandas else frame[order, order]


def _padded(matrix: Any) -> Any:
    """Pad a triangle, whose rows grow or shrink by one, to a square with NaN. Leave all else."""
    if not isinstance(matrix, list | tuple) or not all(np.ndim(row) == 1 for row in matrix):
        return matrix
    d, lengths = len(matrix), [len(row) for row in matrix]
    if d > 1 and lengths == list(range(1, d + 1)):
        return [[*row, *[np.nan] * (d - len(row))] for row in matrix]
    if d > 1 and lengths == list(range(d, 0, -1)):
        return [[*[np.nan] * (d - len(row)), *row] for row in matrix]
    return matrix


def _mirror_triangles(stack: Tensor) -> Tensor:
    """Mirror those of the matrices, (k, d, d), that are zero on one side of the diagonal.

    If that would fill in only one entry in all, its zero is more likely a slip, and is left.
    """
    lower, upper = stack.tril(-1), stack.triu(1)
    has_both_sides = lower.flatten(1).any(1) & upper.flatten(1).any(1)
    triangles = (lower + upper).masked_fill(has_both_sides[:, None, None], 0)
    return stack + triangles.mT if triangles.count_nonzero() > 1 else stack


def _check_symmetric(stack: GivenMatrices) -> None:
    """Refuse mirrored entries that differ by more than rounding, or than a last printed digit."""
    matrices, columns = stack.matrices, stack.names or range(stack.matrices.shape[-1])
    spreads = matrices.diagonal(0, -2, -1).abs().sqrt().clamp_min(1e-150)
    differences = (matrices - matrices.mT).abs().triu()
    as_correlations = differences / spreads.unsqueeze(-1) / spreads.unsqueeze(-2)
    is_suspect = as_correlations > max(_ROUNDING, stack.slack)
    for group, row, column in is_suspect.nonzero().tolist():
        upper, lower = matrices[group, row, column].item(), matrices[group, column, row].item()
        is_large = as_correlations[group, row, column] > _COARSEST_DIGIT
        if is_large or not _agree_but_for_last_digit(upper, lower, stack.eps):
            raise ValueError(
                f"The matrix of group {stack.groups[group]!r} is not symmetric: its entries for "
                f"columns {columns[row]!r} and {columns[column]!r} are {upper:g} and "
                f"{lower:g}. Correct one of them, or pass only one triangle."
            )


def _agree_but_for_last_digit(first: float, second: float, eps: float) -> bool:
    """Whether two numbers, as they were typed, differ by at most one in their last digit."""
    digits = 6 if eps > 1e-10 else 14  # What single and double precision keep of a decimal.
    one, other = (Decimal(f"{value:.{digits}g}").normalize() for value in (first, second))
    last_place = min(int(one.as_tuple().exponent), int(other.as_tuple().exponent))
    return abs(one - other) <= Decimal(10) ** last_place
