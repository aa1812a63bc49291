"""Three ways to attempt A = Q R for dense matrices (..., n, k), and the choice between them.

They are Gram-Schmidt for tiny matrices, Householder QR for ill-conditioned ones, and the kernel's
Cholesky QR. Each returns Q and R^-1 with no check, so `kernel.mend` serves them all. The limits
were measured on a CPU.
"""

import torch
from torch import Tensor

from torch_plr._map import kernel
from torch_plr._map.form import Form
from torch_plr._map.stable import stable_factors

_TINY_ROWS, _TINY_COLUMNS, _LARGE_BATCH = 8, 6, 1000
# A random matrix with this many columns, and with under so many rows for each, is as a rule too
# ill-conditioned for Cholesky QR.
_MANY_COLUMNS, _NEARLY_SQUARE = 48, 1.25


def attempt(matrices: Tensor, *, is_near_orthogonal: bool) -> kernel.Factors:
    """Factorise by the method that suits the shape and device. The caller sets `full_precision`."""
    n, k = matrices.shape[-2:]
    count = matrices.shape[:-2].numel()
    if _are_tiny(matrices):
        q, r_inverse = _gram_schmidt(matrices)
        return kernel.Factors(q.contiguous(), q, r_inverse)  # `backward` wants the batch last.
    is_ill_conditioned = not is_near_orthogonal and k >= _MANY_COLUMNS and n < _NEARLY_SQUARE * k
    if is_ill_conditioned and (matrices.is_cpu or count == 1):  # CUDA's QR loops over a batch.
        q, r_inverse = stable_factors(matrices, matrices.dtype, is_unit_lower=False)
        return kernel.Factors(q := q.contiguous(), q, r_inverse)
    return kernel.attempt(matrices, Form(n, k, is_packed=False))


def backward(grad: Tensor, factors: kernel.Factors, form: Form) -> Tensor:
    """Do as `kernel.backward`, whose formula this is, with the batch last for tiny matrices."""
    if not _are_tiny(grad):
        return kernel.backward(grad, factors, form)
    _, q, r_inverse = factors
    assert q is not None and r_inverse is not None
    g, q, r_inverse = (each.flatten(0, -3).permute(1, 2, 0) for each in (grad, q, r_inverse))
    g = g.contiguous()
    m = _times(_adjoint(q), g)
    ones = torch.ones(form.k, form.k, dtype=m.real.dtype, device=m.device)
    lower = (ones.tril() + ones.tril(-1)) / 2  # Ones below the diagonal, and halves on it.
    skew = (m - _adjoint(m)) * lower.unsqueeze(-1)  # The kernel's M - S.
    projected = _times(q, skew) if form.n == form.k else g - _times(q, m - skew)
    return _times(projected, _adjoint(r_inverse)).permute(2, 0, 1).reshape(grad.shape)


def _are_tiny(matrices: Tensor) -> bool:
    n, k = matrices.shape[-2:]
    return n <= _TINY_ROWS and k <= _TINY_COLUMNS and matrices.shape[:-2].numel() >= _LARGE_BATCH


def _times(a: Tensor, b: Tensor) -> Tensor:
    """Multiply (rows, inner, batch) by (inner, columns, batch)."""
    total = a[:, 0, None] * b[0]
    for inner in range(1, len(b)):
        total.addcmul_(a[:, inner, None], b[inner])
    return total


def _adjoint(matrices: Tensor) -> Tensor:
    return matrices.transpose(0, 1).conj()


def _gram_schmidt(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Orthogonalise each column twice against those before it, for the whole batch at once.

    The column operations that take A to Q take I to R^-1, so I is put under A. The batch is the
    last dimension meanwhile, which makes each operation one long vectorised loop.
    """
    *batch, n, k = matrices.shape
    columns = matrices.new_zeros(k, n + k, matrices.shape[:-2].numel())
    columns[:, :n] = matrices.reshape(-1, n, k).permute(2, 1, 0)
    columns[:, n:].diagonal(0, 0, 1).fill_(1)
    for j, column in enumerate(columns):
        done, top = columns[:j], column[:n]
        for _ in range(2 if j else 0):
            overlaps = (done[:, :n].conj() * top).sum(1, keepdim=True)
            column.sub_((done * overlaps).sum(0))
        column.mul_((top.conj() * top).real.sum(0).rsqrt())
    q, r_inverse = columns.permute(2, 1, 0).split([n, k], 1)
    return q.view(*batch, n, k), r_inverse.view(*batch, k, k)
