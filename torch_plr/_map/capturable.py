"""The map as a fixed sequence of operators: Cholesky QR twice, with no host read and no branch.

The second pass is accurate if the first has left a well-conditioned matrix. Where it has not, the
result is NaN. The caller sets `full_precision`.
"""

from typing import Any

import torch
from torch import Tensor

from torch_plr._map import kernel
from torch_plr._map.form import Form
from torch_plr._map.precision import widen
from torch_plr._map.suspension import full_precision, reduces_precision
from torch_plr._map.triangular import inverse_cholesky, product

# For the eigenvalues x of the second Gram matrix, the sum of x + 1/x - 2, whose terms are not
# negative. This bound keeps every x between 0.27 and 3.7.
_LARGEST_SPREAD = 2.0


def factorise(matrix: Tensor) -> kernel.Factors:
    """W and R^-1 for dense matrices (..., n, k)."""
    first = inverse_cholesky(_gram(matrix))
    rough = product(matrix, "full", first, "upper")
    gram = _gram(rough)
    second = inverse_cholesky(gram)
    inverse_trace = torch.linalg.vector_norm(second, dim=(-2, -1)).square()
    spread = gram.diagonal(0, -2, -1).real.sum(-1) + inverse_trace - 2 * gram.shape[-1]
    poison = torch.where(spread.abs() <= _LARGEST_SPREAD, 0.0, torch.nan)
    second[..., :1, :] += poison[..., None, None]  # The first row enters every entry of W.
    weight = product(rough, "full", second, "upper")
    return kernel.Factors(weight, weight, product(first, "upper", second, "upper"))


def conditioner(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A'A, and an upper triangular T with a positive diagonal for which A T is near orthonormal.

    T is R^-1 for a Gram matrix that is shifted beyond its rounding errors, so it exists for any
    finite A but zero (Fukaya and others, 2020).
    """
    gram = matrix.mH @ matrix
    shifted, diagonal = gram.clone(), gram.diagonal(0, -2, -1).real
    shift = 4 * torch.finfo(diagonal.dtype).eps * diagonal.sum(-1, keepdim=True)
    shifted.diagonal(0, -2, -1).add_(shift)
    return gram, inverse_cholesky(shifted)


def traced_plr(matrix: Tensor) -> Tensor:
    """For `torch.compile`, which cannot suspend TF32 for a part of a graph: float64 stands in."""
    is_reduced = matrix.dtype in (torch.float32, torch.complex64) and reduces_precision(
        matrix.device.type
    )
    return _Traced.apply(widen(matrix) if is_reduced else matrix).to(matrix.dtype)


class _Traced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        with full_precision(matrix.device):
            weight, _, r_inverse = factorise(matrix)
        ctx.save_for_backward(weight, r_inverse)
        return weight

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        weight, r_inverse = ctx.saved_tensors
        form = Form(weight.shape[-2], weight.shape[-1], None, is_packed=False)
        return kernel.backward(grad, kernel.Factors(weight, weight, r_inverse), form)


def _gram(matrix: Tensor) -> Tensor:
    return product(matrix.mH, "full", matrix, "full", "upper")
