"""Matrices that may be diagonal.

A diagonal matrix is held as one row, (..., 1, d), so that it costs O(d) to store and to apply.
"""

from torch import Tensor


def is_diagonal(matrices: Tensor) -> bool:
    return matrices.shape[-2] == 1


def diagonal_of(matrices: Tensor) -> Tensor:
    """Return a view of the diagonals, (..., d), of matrices in either form."""
    return matrices.squeeze(-2) if is_diagonal(matrices) else matrices.diagonal(0, -2, -1)


def as_dense(matrices: Tensor) -> Tensor:
    return matrices.squeeze(-2).diag_embed() if is_diagonal(matrices) else matrices


def times(matrices: Tensor, columns: Tensor) -> Tensor:
    """Compute M X, for `columns` X of shape (..., d, m)."""
    return matrices.mT * columns if is_diagonal(matrices) else matrices @ columns


def transposed_times(matrices: Tensor, columns: Tensor) -> Tensor:
    """Compute M' X, for `columns` X of shape (..., d, m)."""
    return matrices.mT * columns if is_diagonal(matrices) else matrices.mT @ columns


def products(left: Tensor, right: Tensor, diagonal: bool) -> Tensor:
    """Compute L R' for two tensors (..., d, m), or only its `diagonal`, (..., 1, d)."""
    return (left * right).sum(-1).unsqueeze(-2) if diagonal else left @ right.mT
