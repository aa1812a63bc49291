"""Store the strict lower part of an n x k matrix (n >= k) as a vector.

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

from torch_plr._map.constants import constant, small_identity

# Up to this size the calls of the fold cost more than its copying, and one indexed copy is
# quicker. All layers of a size share the index, which takes at most 8 kB.
MOST_INDEXED = 64


def packed_size(n: int, k: int) -> int:
    return n * k - k * (k + 1) // 2


def _fold(k: int) -> tuple[int, int, int]:
    """Return the number of rows that are folded away, and the rectangle's height and width."""
    folded = (k + 1) // 2
    return folded, k - folded, 2 * folded - 1


def pack(matrix: Tensor) -> Tensor:
    """Take matrices (..., n, k) to their entries below the diagonal, (..., packed_size(n, k))."""
    n, k = matrix.shape[-2:]
    folded, height, width = _fold(k)
    rectangle = matrix[..., folded:k, :width].tril(folded - 1)
    rectangle[..., folded:].add_(matrix[..., 1:folded, :height].tril().mT)
    triangle = rectangle.flatten(-2)
    if n == k:
        return triangle
    return torch.cat([triangle, matrix[..., k:, :].flatten(-2)], -1)


def unpack(packed: Tensor, n: int, k: int) -> Tensor:
    """Build the unit lower triangular matrices, (..., n, k), that have these entries."""
    batch = packed.shape[:-1]
    if k == 1:  # Batched derivatives fail on the empty rectangle, in torch 2.13 at least.
        return torch.cat([packed.new_ones(*batch, 1), packed], -1).unsqueeze(-1)
    folded, height, width = _fold(k)
    triangle = packed if n == k else packed[..., : height * width]
    rectangle = triangle.reshape(*batch, height, width)
    top = packed.new_empty(*batch, k, k)
    top[..., 1:folded, :height] = rectangle[..., folded:].mT
    top[..., folded:, :width] = rectangle
    top = top.tril(-1)
    top.diagonal(0, -2, -1).fill_(1)
    if n == k:
        return top
    return torch.cat([top, packed[..., height * width :].reshape(*batch, n - k, k)], -2)


def quick_pack(matrix: Tensor) -> Tensor:
    """Do as `pack`, in one call for a small square matrix. Only untraced code may use this."""
    k = matrix.shape[-1]
    if matrix.shape != (k, k) or k > MOST_INDEXED:
        return pack(matrix)
    return matrix.reshape(-1).index_select(0, packed_positions(k, matrix.device))


def quick_unpack(packed: Tensor, n: int, k: int) -> Tensor:
    """Do as `unpack`, in one call for a small square matrix. Only untraced code may use this."""
    if packed.ndim > 1 or n > k or k > MOST_INDEXED:
        return unpack(packed, n, k)
    identity = small_identity(k, packed.dtype, packed.device).view(-1)
    return identity.index_add(0, packed_positions(k, packed.device), packed).view(k, k)


@constant
def packed_positions(k: int, device: torch.device) -> Tensor:
    """Return where each packed entry lies in the flattened k x k matrix."""
    return pack(torch.arange(k * k, dtype=torch.int32, device=device).view(k, k))
