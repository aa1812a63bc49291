"""Products and factorisations that skip the zero blocks of triangular matrices.

torch has no triangular matrix product, so large ones are cut into blocks here, which saves up to
two thirds of the arithmetic. Small matrices, and all matrices on devices where the gain has not
been measured, take one dense call.
"""

import math
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor

from torch_plr._map.constants import small_identity
from torch_plr._torch_internals import is_transformed

Part = Literal["full", "lower", "upper"]

# All measured on a CPU.
_BLOCK = 192  # The least width of a block.
_LARGEST_FOR_LAPACK = 128  # Beyond this size, halving the matrix beats one LAPACK call.
_SMALLEST_HALF = (
    16  # torch runs LAPACK on a batch one matrix at a time, so there halves pay sooner.
)
# By torch's source, CUDA may solve a batch beyond both of these by MAGMA, which is not made for
# CUDA graphs.
_LARGEST_FOR_CUBLAS, _MOST_FOR_A_LOOP_OF_CUBLAS = 512, 8


def product(a: Tensor, a_part: Part, b: Tensor, b_part: Part, wanted: Part = "full") -> Tensor:
    """Return `a @ b`, for operands that are zero outside the named parts.

    Outside its `wanted` part, the result holds either the product or zeros.
    """
    if b.shape[-1] < 1.5 * _BLOCK or not a.is_cpu or torch.compiler.is_compiling():
        return a @ b
    return _product_by_blocks(a, a_part, b, b_part, wanted)


def gram_matrix(a: Tensor) -> Tensor:
    """Return A'A, of which only the upper triangle may be read."""
    return product(a.mH, "full", a, "full", "upper")


def _product_by_blocks(a: Tensor, a_part: Part, b: Tensor, b_part: Part, wanted: Part) -> Tensor:
    """Fill result[top:bottom, left:right] with a[top:bottom, start:stop] b[start:stop, left:right].

    Each range of the inner index, start:stop, leaves out the blocks in which `a` or `b` is zero.
    """
    height, depth, width = *a.shape[-2:], b.shape[-1]
    triangle = min(height, depth, width)  # Beyond its size there are no zeros, and so no cuts.
    cuts = [*range(0, triangle, max(_BLOCK, triangle // 8)), triangle]
    row_cuts = [] if a_part == "full" else cuts
    column_cuts = [] if b_part == wanted == "full" else cuts

    result = a.new_empty(*a.shape[:-1], width)
    for left, right in _spans(0, width, column_cuts):
        first_row = left if wanted == "lower" else 0
        end_row = right if wanted == "upper" else height
        result[..., :first_row, left:right] = 0
        result[..., end_row:, left:right] = 0
        rows = _spans(first_row, end_row, row_cuts)
        if (a_part, b_part) == ("lower", "upper"):
            # From the diagonal down, only b's zeros shorten the sum, so those rows are one block.
            rows = [*(span for span in rows if span[0] < left), (left, end_row)]
        for top, bottom in rows:
            start = max(top if a_part == "upper" else 0, left if b_part == "lower" else 0)
            stop = min(
                bottom if a_part == "lower" else depth, right if b_part == "upper" else depth
            )
            block = result[..., top:bottom, left:right]
            a_block, b_block = a[..., top:bottom, start:stop], b[..., start:stop, left:right]
            if block.ndim == 2:
                torch.mm(a_block, b_block, out=block)
            else:
                block.copy_(a_block @ b_block)
    return result


def _spans(start: int, stop: int, cuts: list[int]) -> list[tuple[int, int]]:
    """Split range(start, stop) at the `cuts` that lie inside it."""
    return list(pairwise([start, *(cut for cut in cuts if start < cut < stop), stop]))


def add_product(c: Tensor, a: Tensor, b: Tensor, sign: int = 1) -> Tensor:
    """Return `c + sign * a @ b`. This may overwrite `c`, which must be the caller's own."""
    if is_transformed():
        return torch.add(c, a @ b, alpha=sign)
    return c.addmm_(a, b, alpha=sign) if c.ndim == 2 else c.add_(a @ b, alpha=sign)


def inverse_cholesky(gram: Tensor) -> Tensor:
    """Return R^-1, (..., k, k), for the upper triangular R with R'R = `gram`.

    Only the upper triangle of `gram` is read. A failed factorisation gives a useless matrix and no
    error, since raising one would cost a host read: callers check what they make of it.
    """
    k = gram.shape[-1]
    if k > _largest_in_one_call(gram):
        return _inverse_cholesky_by_halves(gram)
    r = cholesky_factor(gram)
    if k <= _LARGEST_FOR_LAPACK:
        identity = small_identity(k, gram.dtype, gram.device).mT
    else:
        identity = torch.eye(k, dtype=gram.dtype, device=gram.device).mT
    # Of the equivalent calls, this has the sides and layouts that LAPACK is fastest on.
    return torch.linalg.solve_triangular(r.mH, identity, upper=False, left=gram.ndim == 2).mH


def cholesky_factor(gram: Tensor) -> Tensor:
    """Return R from the upper triangle of `gram`, with no error if there is none."""
    if gram.is_cpu:
        r = torch.linalg.cholesky_ex(gram, upper=True).L
    else:  # CUDA is slower with `upper=True`, as a CPU is without it.
        r = torch.linalg.cholesky_ex(gram.mH).L.mH.resolve_conj()
    # A failure can leave a negative pivot, and with it an A R^-1 that is orthogonal but has a
    # column of the wrong sign. With a positive diagonal, an orthogonal one can only be right.
    r.diagonal(0, -2, -1).real.abs_()
    return r


def _largest_in_one_call(gram: Tensor) -> float:
    """Return the size up to which a batch like this is left to torch's own solvers."""
    n_matrices = gram.numel() // gram.shape[-1] ** 2
    if gram.is_cpu:
        return max(_SMALLEST_HALF, _LARGEST_FOR_LAPACK / max(n_matrices, 1) ** 0.5)
    return _LARGEST_FOR_CUBLAS if n_matrices > _MOST_FOR_A_LOOP_OF_CUBLAS else math.inf


def _inverse_cholesky_by_halves(gram: Tensor) -> Tensor:
    """Apply the formula for a matrix G of 2 x 2 blocks, in which most of the work is products.

    With R12 = R11^-T G12, the factor R22 is that of G22 - R12'R12, and the corner of the inverse is
    -R11^-1 R12 R22^-1.
    """
    half = gram.shape[-1] // 2
    head, tail = slice(half), slice(half, None)
    r11_inverse = inverse_cholesky(gram[..., head, head])
    r12 = product(r11_inverse.mH, "lower", gram[..., head, tail], "full")
    r22_inverse = inverse_cholesky(gram[..., tail, tail] - gram_matrix(r12))
    corner = product(product(r11_inverse, "upper", r12, "full"), "full", r22_inverse, "upper")
    inverse = gram.new_empty(gram.shape)
    inverse[..., head, head] = r11_inverse
    inverse[..., head, tail] = corner.neg_()
    inverse[..., tail, head] = 0
    inverse[..., tail, tail] = r22_inverse
    return inverse
