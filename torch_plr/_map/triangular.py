"""Products and factorisations that skip the zero blocks of triangular matrices.

torch has no triangular matrix product, so large ones are cut into blocks here. Small matrices,
and all matrices on devices where the gain has not been measured, take one dense call.
"""

from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor

from torch_plr._map.constants import constant
from torch_plr._torch_internals import is_transformed

Part = Literal["full", "lower", "upper"]

# Measured on a CPU: the width of a block, and the sizes up to which LAPACK beats recursion.
_BLOCK = 192
_LEAF, _LEAF_IN_A_BATCH, _LARGE_BATCH = 128, 16, 32


def _spans(start: int, stop: int, triangle: int, split: bool) -> list[tuple[int, int]]:
    """Blocks of range(start, stop). Beyond the triangle there are no zeros, and so no cuts."""
    cuts = [*range(0, triangle, max(_BLOCK, triangle // 8)), triangle] if split else []
    return list(pairwise([start, *(cut for cut in cuts if start < cut < stop), stop]))


def product(a: Tensor, a_part: Part, b: Tensor, b_part: Part, wanted: Part = "full") -> Tensor:
    """`a @ b`, for operands that are zero outside the named parts.

    Outside its `wanted` part the result holds either the product or zeros.
    """
    if b.size(-1) < 1.5 * _BLOCK or not a.is_cpu or torch.compiler.is_compiling():
        return a @ b
    height, depth, width = *a.shape[-2:], b.shape[-1]
    triangle = min(height, depth, width)
    result = a.new_empty(*a.shape[:-1], width)
    for left, right in _spans(0, width, triangle, b_part != "full" or wanted != "full"):
        first, last = left if wanted == "lower" else 0, right if wanted == "upper" else height
        result[..., :first, left:right] = 0
        result[..., last:, left:right] = 0
        rows = _spans(first, last, triangle, a_part != "full")
        if (a_part, b_part) == ("lower", "upper"):  # From the diagonal down, b's zeros decide.
            rows = [*(span for span in rows if span[0] < left), (left, last)]
        for top, bottom in rows:
            start = max(top if a_part == "upper" else 0, left if b_part == "lower" else 0)
            stop = min(
                bottom if a_part == "lower" else depth, right if b_part == "upper" else depth
            )
            block = result[..., top:bottom, left:right]
            operands = a[..., top:bottom, start:stop], b[..., start:stop, left:right]
            if block.ndim == 2:
                torch.mm(*operands, out=block)
            else:
                block.copy_(torch.matmul(*operands))
    return result


def add_product(c: Tensor, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
    """`c + sign * a @ b`. It may overwrite `c`, which must be the caller's own."""
    if c.ndim == 2 and not is_transformed():
        return c.addmm_(a, b, alpha=sign)
    return torch.add(c, a @ b, alpha=sign)


@constant
def small_identity(k: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Shared and read-only: for small matrices, making one costs as much as using it."""
    return torch.eye(k, dtype=dtype, device=device)


def inverse_cholesky(gram: Tensor) -> Tensor:
    """R^-1 for the upper triangular R with R'R = `gram`, read from its upper triangle.

    A failed factorisation gives a useless matrix and no error, which would cost a synchronisation.
    """
    size = gram.shape[-1]
    leaf = _LEAF_IN_A_BATCH if gram.numel() >= _LARGE_BATCH * size**2 else _LEAF
    if size <= leaf or not gram.is_cpu:
        # Of the equivalent calls, these have the sides and layouts that LAPACK is fastest on.
        factor = torch.linalg.cholesky_ex(gram, upper=True).L
        # With a positive diagonal, an orthogonal A R^-1 can only be the right one.
        factor.diagonal(0, -2, -1).real.abs_()
        if size <= _LEAF:
            identity = small_identity(size, gram.dtype, gram.device).mT
        else:
            identity = torch.eye(size, dtype=gram.dtype, device=gram.device).mT
        left = gram.ndim == 2
        return torch.linalg.solve_triangular(factor.mH, identity, upper=False, left=left).mH
    head, tail = slice(size // 2), slice(size // 2, None)
    first = inverse_cholesky(gram[..., head, head])
    coupling = product(first.mH, "lower", gram[..., head, tail], "full")
    explained = product(coupling.mH, "full", coupling, "full", "upper")
    second = inverse_cholesky(gram[..., tail, tail] - explained)
    corner = product(product(first, "upper", coupling, "full"), "full", second, "upper")
    inverse = gram.new_empty(gram.shape)
    inverse[..., head, head] = first
    inverse[..., head, tail] = corner.neg_()
    inverse[..., tail, head] = 0
    inverse[..., tail, tail] = second
    return inverse
