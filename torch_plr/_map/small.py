"""The kernel for one small, square, real matrix, written out straight.

At 16 x 16 the arithmetic takes next to no time, and choosing among the kernel's cases costs more
than the products do. This is `kernel.py` with the choices made: the same operators in the same
order, so that both give the same bits. It stands in for `kernel.forward` alone, and so not for a
pass that also measures the drift, or that comes just after a rebase.
"""

from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from torch_plr._map import kernel
from torch_plr._map.accuracy import tolerance
from torch_plr._map.constants import constant, small_identity
from torch_plr._map.form import Form
from torch_plr._map.packing import MOST_INDEXED, packed_positions
from torch_plr._map.stable import stable_gradient
from torch_plr._map.suspension import full_precision
from torch_plr._map.tracing import needs_stable_backward
from torch_plr._map.triangular import cholesky_factor


def is_small_square(operand: Tensor, form: Form) -> bool:
    """Whether this path applies. Up to its size, the kernel too forms A'A and W'W plainly."""
    n, k, _, is_packed = form
    is_one_matrix = operand.ndim == (1 if is_packed else 2)
    return n == k <= MOST_INDEXED and is_one_matrix and not operand.is_complex()


class SmallSquare(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operand: Tensor, form: Form) -> Tensor:
        _, k, frame, is_packed = form
        dtype, device = operand.dtype, operand.device
        identity, flat_identity, lapack_identity, positions = _constants(k, dtype, device)
        with full_precision(device):
            a = flat_identity.index_add(0, positions, operand).view(k, k) if is_packed else operand
            r = cholesky_factor(a.mH.mm(a))
            r_inverse = solve_triangular(r.mH, lapack_identity, upper=False).mH
            q = a.mm(r_inverse)
            del a, r  # Lowers the peak of memory.
            weight = q if frame is None else frame.columns.mm(q)

            error = weight.mH.mm(weight).sub_(identity).abs_().max().item()
            factors: Any = (weight, q, r_inverse)
            if not error <= tolerance(dtype):
                rough = kernel.Factors(*factors)
                factors = kernel.mend(operand, form, rough, [error], tolerance(dtype))
        ctx.save_for_backward(operand, *factors)
        ctx.form, ctx.positions, ctx.device = form, positions, device
        return factors[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        operand, weight, q, r_inverse = ctx.saved_tensors
        if grad.is_sparse:
            grad = grad.to_dense()
        if needs_stable_backward(grad):
            return stable_gradient(operand, ctx.form, grad), None
        with full_precision(ctx.device):
            m = weight.mH.mm(grad)
            m = (m - m.mH).tril_()  # Each step frees the last, which lowers the peak of memory.
            m = m.mm(r_inverse.mH)
            gradient = q.mm(m)
        if ctx.form.is_packed:
            del m
            return gradient.view(-1).index_select(0, ctx.positions), None
        return gradient, None


@constant  # One look-up in place of several.
def _constants(k: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Return the identity, also flat and stored by columns, and the `packed_positions`."""
    identity = small_identity(k, dtype, device)
    return identity, identity.view(-1), identity.mT, packed_positions(k, device)
