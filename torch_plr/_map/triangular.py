"""Products and factorisations that skip the zero blocks of triangular matrices.

torch has no triangular matrix product, so large ones are cut into blocks here. Small matrices,
and all matrices on devices where the gain has not been measured, take one dense call.
"""

from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor

Part = Literal["full", "lower", "upper"]

BLOCK = 128


def _is_worth_blocking(matrix: Tensor) -> bool:
    return matrix.is_cpu and min(matrix.shape[-2:]) > 2 * BLOCK


def _spans(size: int, triangle: int, split: bool) -> list[tuple[int, int]]:
    """Blocks of range(size). What lies beyond the triangle has no zeros and stays in one piece."""
    if not split:
        return [(0, size)]
    step = max(BLOCK, triangle // (8 * BLOCK) * BLOCK)
    return list(pairwise(sorted({*range(0, triangle, step), triangle, size})))


def product(a: Tensor, a_part: Part, b: Tensor, b_part: Part, wanted: Part = "full") -> Tensor:
    """`a @ b`, for operands that are zero outside the named parts.

    Outside its `wanted` part the result holds either the product or zeros.
    """
    if not _is_worth_blocking(a):
        return a @ b
    height, depth, width = *a.shape[-2:], b.shape[-1]
    triangle = min(height, depth, width)
    result = a.new_empty(*a.shape[:-1], width)
    for top, bottom in _spans(height, triangle, a_part != "full" or wanted != "full"):
        for left, right in _spans(width, triangle, b_part != "full" or wanted != "full"):
            start = max(top if a_part == "upper" else 0, left if b_part == "lower" else 0)
            stop = min(
                bottom if a_part == "lower" else depth, right if b_part == "upper" else depth
            )
            unwanted = {"full": False, "lower": left >= bottom, "upper": top >= right}[wanted]
            block = result[..., top:bottom, left:right]
            if unwanted or start >= stop:
                block.zero_()
                continue
            operands = a[..., top:bottom, start:stop], b[..., start:stop, left:right]
            if block.ndim == 2:
                torch.mm(*operands, out=block)
            else:
                block.copy_(torch.matmul(*operands))
    return result


def add_product(c: Tensor, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
    """`c + sign * a @ b`, in one pass where torch can."""
    if a.ndim == b.ndim == 2:
        return torch.addmm(c, a, b, alpha=sign)
    return torch.add(c, a @ b, alpha=sign)


def invert_upper(upper: Tensor) -> Tensor:
    identity = torch.eye(upper.shape[-1], dtype=upper.dtype, device=upper.device)
    return torch.linalg.solve_triangular(upper, identity, upper=True, left=False)


def inverse_cholesky(gram: Tensor) -> Tensor:
    """R^-1 for the upper triangular R with R'R = `gram`, read from its upper triangle.

    A failed factorisation gives a useless matrix and no error, which would cost a synchronisation.
    """
    size = gram.shape[-1]
    if size <= BLOCK or not gram.is_cpu:
        factor = torch.linalg.cholesky_ex(gram, upper=True).L
        # With a positive diagonal, an orthogonal L R^-1 can only be the right one.
        factor.diagonal(0, -2, -1).real.abs_()
        return invert_upper(factor)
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
