"""The map by Householder QR in double precision: slow, but accurate for any A and free of branches.

The kernel falls back on it when A is too ill-conditioned for Cholesky QR. It also serves
`torch.func`, second derivatives and `torch.export`, as it is made of torch's own operators.
"""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from torch_plr._map.form import Form
from torch_plr._map.packing import unpack
from torch_plr._map.precision import has_float64, widen
from torch_plr._map.suspension import full_precision


def stable_plr(operand: Tensor, form: Form) -> Tensor:
    """Return W = B A R^-1, of shape (..., n, k), in a way that any transform can follow."""
    n, k, frame, is_packed = form
    matrix = unpack(widen(operand), n, k) if is_packed else widen(operand)
    # Autocast and TF32 leave float64 alone.
    with nullcontext() if has_float64(operand.device) else full_precision(operand.device):
        q, r_inverse = stable_factors(matrix.detach(), operand.dtype, is_packed)
        # A has the same Q as A R^-1 for a fixed R, so derivatives of every order may be taken at
        # that perfectly conditioned point. This line has the value Q and the derivative of A R^-1.
        q = q + (matrix - matrix.detach()) @ r_inverse
        if frame is not None:
            q = frame.to(q.dtype).apply(q)
        return cholesky_qr(q).to(operand.dtype).contiguous()


def stable_gradient(operand: Tensor, form: Form, grad: Tensor) -> Tensor:
    """Return the operand's gradient in a way that can itself be differentiated or batched."""
    return gradient_by_autograd(lambda x: stable_plr(x, form), operand, grad)


def gradient_by_autograd(function: Callable[[Tensor], Tensor], x: Tensor, grad: Tensor) -> Tensor:
    """Inside a backward pass, run `function(x)` again and pull `grad` back through it."""
    is_differentiated_again = torch.is_grad_enabled()
    with torch.enable_grad():
        x = x.view_as(x)  # The user's hooks on `x` must not run twice.
        result = function(x)
    return torch.autograd.grad(result, x, grad, create_graph=is_differentiated_again)[0]


def cholesky_qr(matrix: Tensor) -> Tensor:
    """Return A R^-1 with R'R = A'A, plainly. It is accurate only if A is well conditioned."""
    lower = torch.linalg.cholesky_ex(matrix.mH @ matrix).L
    return torch.linalg.solve_triangular(lower.mH, matrix, upper=True, left=False)


def stable_factors(
    matrix: Tensor, dtype: torch.dtype, is_unit_lower: bool
) -> tuple[Tensor, Tensor]:
    """Return Q and R^-1 for matrices (..., n, k), however ill-conditioned.

    R^-1 serves only for gradients, and is kept small enough to use in `dtype`.
    """
    q, r = householder_qr(matrix)
    n, k = matrix.shape[-2:]
    identity = torch.eye(k, dtype=r.dtype, device=r.device)
    if not is_unit_lower:  # A unit triangle cannot be singular.
        r = r + identity * _missing_pivots(r, n)
    r_inverse = torch.linalg.solve_triangular(r, identity, upper=True, left=False)
    if n == k and is_unit_lower:
        # R's last pivot, and so the sign of Q's last column, can drown in rounding. But det L = 1
        # gives det Q = 1, which settles that column.
        correction = torch.linalg.det(q).sgn().conj()[..., None, None]
        q = torch.cat([q[..., :-1], q[..., -1:] * correction], -1)
        if not q.is_complex():  # A real Q does not depend on the last column of A at all.
            r_inverse = torch.nn.functional.pad(r_inverse[..., :-1], (0, 1))
    # Entries this large belong to columns of Q that A no longer determines in any precision.
    largest = torch.finfo(dtype).max
    sizes = r_inverse.abs()
    unscaled = sizes if is_unit_lower else sizes * _column_sizes(matrix).mT
    is_representable = (unscaled < largest**0.5) & (sizes < largest)
    return q, torch.where(is_representable, r_inverse, 0)


def _missing_pivots(r: Tensor, n: int) -> Tensor:
    """Return a stand-in for each pivot of R that is zero up to rounding, as (..., 1, k).

    It is the size of the pivot's column. That leaves Q as it is, and gives a singular matrix a
    gradient of ordinary size, which leads away from there. The other entries are zero.
    """
    column_sizes = r.abs().amax(-2, keepdim=True)
    pivots = r.diagonal(0, -2, -1).abs().unsqueeze(-2)
    is_lost = pivots <= 8 * n**0.5 * torch.finfo(pivots.dtype).eps * column_sizes
    return is_lost * torch.where(column_sizes > 0, column_sizes, 1)


def householder_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Q and R for which R's diagonal is not negative, which are continuous in A."""
    if not has_float64(matrix.device):  # Such a device, as MPS is, may have no QR either.
        q, r = householder_qr(widen(matrix.cpu()))
        return q.to(matrix.dtype).to(matrix.device), r.to(matrix.dtype).to(matrix.device)
    sizes = _column_sizes(matrix)  # Q is blind to them, and extreme ones would overflow or vanish.
    q, r = torch.linalg.qr(matrix / sizes)
    pivots = r.diagonal(0, -2, -1).real
    # A square Q does not read the last column of A, so a NaN there is passed on by its sign.
    signs = 1 - 2 * (pivots < 0) + 0 * pivots
    return q * signs.unsqueeze(-2), r * signs.unsqueeze(-1) * sizes


def _column_sizes(matrix: Tensor) -> Tensor:
    """Return each column's largest magnitude, (..., 1, k), made safe to divide by."""
    sizes = matrix.abs().amax(-2, keepdim=True)
    limits = torch.finfo(sizes.dtype)
    return torch.where(sizes > 0, sizes.clamp(limits.tiny, limits.max), 1)
