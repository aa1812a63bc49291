"""The map as a fixed sequence of operators, with no host read and no branch, for CUDA graphs.

In place of the kernel's check, it always makes two passes of Cholesky QR. The second is accurate if
the first has left a well-conditioned matrix. Where it has not, the result is made NaN, so that a
wrong weight is never returned in silence. Operands are dense matrices, with no frame.
"""

from typing import Any

import torch
from torch import Tensor

from torch_plr._map import kernel
from torch_plr._map.form import Form
from torch_plr._map.precision import widen
from torch_plr._map.suspension import full_precision, reduces_precision
from torch_plr._map.triangular import gram_matrix, inverse_cholesky, product

# The spread of a Gram matrix is the sum of x + 1/x - 2 over its eigenvalues x. No term is negative,
# so this bound keeps every x between 0.27 and 3.7.
_LARGEST_SPREAD = 2.0


def forward(matrix: Tensor, form: Form) -> kernel.Factors:
    """Compute the factors of matrices (..., n, k). Each W is accurate, or else NaN throughout."""
    with full_precision(matrix.device):
        first_r_inverse = inverse_cholesky(gram_matrix(matrix))
        rough = product(matrix, "full", first_r_inverse, "upper")

        gram = gram_matrix(rough)
        second_r_inverse = inverse_cholesky(gram)
        trace = gram.diagonal(0, -2, -1).real.sum(-1)
        trace_of_inverse = torch.linalg.vector_norm(second_r_inverse, dim=(-2, -1)).square()
        spread = trace + trace_of_inverse - 2 * form.k
        zero_or_nan = torch.where(spread.abs() <= _LARGEST_SPREAD, 0.0, torch.nan)
        # The first row enters every entry of W.
        second_r_inverse[..., :1, :] += zero_or_nan[..., None, None]

        weight = product(rough, "full", second_r_inverse, "upper")
        r_inverse = product(first_r_inverse, "upper", second_r_inverse, "upper")
    return kernel.Factors(weight, weight, r_inverse)


def shifted_inverse_cholesky(gram: Tensor) -> Tensor:
    """Given A'A, return an upper triangular T for which A T is nearly orthonormal.

    T is R^-1 for a Gram matrix that is shifted beyond its rounding errors, so it exists for any
    finite A but zero (Fukaya and others, 2020). Its diagonal is positive, so A T gives the same
    weight as A.
    """
    diagonal = gram.diagonal(0, -2, -1).real
    shift = 4 * torch.finfo(diagonal.dtype).eps * diagonal.sum(-1, keepdim=True)
    shifted = gram.clone()
    shifted.diagonal(0, -2, -1).add_(shift)
    return inverse_cholesky(shifted)


def traced_plr(matrix: Tensor) -> Tensor:
    """Return W for `torch.compile` to trace, with the kernel's backward pass.

    A graph cannot suspend TF32 for some of its products only. If that is on, float64 stands in.
    """
    is_single = matrix.dtype in (torch.float32, torch.complex64)
    if is_single and reduces_precision(matrix.device.type):
        return _Traced.apply(widen(matrix)).to(matrix.dtype)
    return _Traced.apply(matrix)


class _Traced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        weight, _, r_inverse = forward(matrix, _dense_form(matrix))
        ctx.save_for_backward(weight, r_inverse)
        return weight

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        weight, r_inverse = ctx.saved_tensors
        return kernel.backward(grad, kernel.Factors(weight, weight, r_inverse), _dense_form(weight))


def _dense_form(matrix: Tensor) -> Form:
    return Form(matrix.shape[-2], matrix.shape[-1], None, is_packed=False)
