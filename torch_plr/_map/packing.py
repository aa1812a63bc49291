"""Store the strict lower part of an n x k matrix (n >= k) as a vector, without index tensors.

The triangle of the first k rows is folded into a rectangle, much as in LAPACK's rectangular full
packed format: its lower rows are kept, and its upper rows fill their unused corner, transposed.
The other n - k rows follow as they are. For k = 4::

    .  .  .  .
    a  .  .  .       b  c  a
    b  c  .  .  ->   d  e  f   ->  (b, c, a, d, e, f)
    d  e  f  .

This order is part of the saved format.
"""

import torch
from torch import Tensor


def packed_size(n: int, k: int) -> int:
    return n * k - k * (k + 1) // 2


def _fold(k: int) -> tuple[int, int, int]:
    """The number of rows folded away, and the height and width of the rectangle."""
    folded = (k + 1) // 2
    return folded, k - folded, 2 * folded - 1


def pack(matrix: Tensor) -> Tensor:
    """The entries below the diagonal of `matrix`. The others are never used."""
    n, k = matrix.shape[-2:]
    folded, height, width = _fold(k)
    corner = matrix[..., folded:k, folded:width].tril(-1) + matrix[..., 1:folded, :height].tril().mT
    triangle = torch.cat([matrix[..., folded:k, :folded], corner], -1).flatten(-2)
    if n == k:
        return triangle
    return torch.cat([triangle, matrix[..., k:, :].flatten(-2)], -1)


def unpack(packed: Tensor, n: int, k: int) -> Tensor:
    """The unit lower triangular matrix with these entries below its diagonal."""
    batch = packed.shape[:-1]
    folded, height, width = _fold(k)
    rectangle = packed[..., : height * width].reshape(*batch, height, width)
    lower = packed.new_zeros(*batch, n, k)
    lower[..., 1:folded, :height] = rectangle[..., folded:].triu().mT
    lower[..., folded:k, :width] = rectangle.tril(folded - 1)
    if n > k:
        lower[..., k:, :] = packed[..., height * width :].reshape(*batch, n - k, k)
    lower.diagonal(0, -2, -1).fill_(1)
    return lower
