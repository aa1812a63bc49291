"""`orthonormalize`: the dense map as a function, with no state."""

from typing import Any

import torch
from torch import Tensor

from torch_plr._map import kernel, methods
from torch_plr._map.accuracy import member_errors, orthogonality_error, tolerance
from torch_plr._map.differentiable import plr
from torch_plr._map.form import Form
from torch_plr._map.precision import working_dtype
from torch_plr._map.suspension import full_precision
from torch_plr._map.tracing import UNSAFE_FOR_GRAPHS, is_exporting
from torch_plr._torch_internals import is_transformed


def orthonormalize(A: Tensor, *, special: bool = False) -> Tensor:
    """Return the Q of the QR factorisation ``A = Q R`` in which R has a positive diagonal.

    This is the map of ``orthogonal(layer, base="dense")`` for a tensor that is no parameter, such
    as a network's output. A tall or square matrix gets orthonormal columns. A wide one is
    factorised through its transpose, and gets orthonormal rows.

    For any finite A, whatever its scale or rank, max|Q'Q - I| is under 2e-5 in float32 and 1e-12 in
    float64. Half precision is computed in float32, and rounded once. Where a column depends on
    those before it, Q gets an arbitrary direction. A matrix that holds NaN or infinity gives NaN,
    and spoils no other.

    It checks its result on the host. Under `torch.func`, and for second derivatives, it takes a
    slower path.

    Args:
        A: Real or complex floating-point matrices, of shape (..., rows, columns).
        special: Whether to give real square matrices a determinant of 1, by the sign of their last
            column, so that they are rotations.

    Returns:
        Q, with the shape and dtype of `A`, and differentiable in it.

    Raises:
        TypeError: If `A` is not a tensor.
        ValueError: If `A` is not floating-point or has under two dimensions, or if `special` is set
            and `A` is not real and square.

    Example:
        >>> import torch
        >>> from torch_plr import orthonormalize
        >>> orthonormalize(torch.tensor([[3.0, 1.0], [4.0, 0.0]]), special=True)
        tensor([[ 0.6000, -0.8000],
                [ 0.8000,  0.6000]])
    """
    _check(A, special)
    if A.numel() == 0:
        return A.clone()
    is_wide = A.shape[-2] < A.shape[-1]
    tall = (A.mT if is_wide else A).to(working_dtype(A.dtype))
    if torch.compiler.is_compiling() and not (is_exporting() or is_transformed()):
        q, _ = _operator(tall)
    else:  # Of a dense matrix, the PLR map is its QR factorisation.
        q = plr(tall, _form_of(tall), _factorise, methods.backward)
    if special:
        signs = _determinants(q.detach()).sign()[..., None, None]
        q = q * torch.nn.functional.pad(signs, (q.shape[-1] - 1, 0), value=1)
    return (q.mT if is_wide else q).to(A.dtype).contiguous()


def _check(matrices: Any, special: bool) -> None:
    if not isinstance(matrices, Tensor):
        raise TypeError(
            f"Expected A to be a tensor. Got {type(matrices).__name__}. Convert it with "
            "torch.as_tensor, or for a layer use orthogonal(layer)."
        )
    if matrices.ndim < 2 or not (matrices.is_floating_point() or matrices.is_complex()):
        raise ValueError(
            "Expected A to hold floating-point matrices, of shape (..., rows, columns). Got "
            f"{matrices.dtype} of shape {tuple(matrices.shape)}. Cast or reshape it."
        )
    if special and (matrices.is_complex() or matrices.shape[-2] != matrices.shape[-1]):
        raise ValueError(
            f"special=True needs real square matrices. Got {matrices.dtype} of shape "
            f"{tuple(matrices.shape)}. Leave it out, or pad the last columns with zeros."
        )


def _form_of(tall: Tensor) -> Form:
    return Form(tall.shape[-2], tall.shape[-1], is_packed=False)


def _factorise(tall: Tensor, form: Form) -> kernel.Factors:
    """Do as `kernel.forward`, but by the method that suits, and mend each matrix on its own."""
    allowed, batch = tolerance(tall.dtype), tall.shape[:-2]
    flat = tall.reshape(-1, form.n, form.k) if len(batch) > 1 else tall
    with full_precision(tall.device):
        factors = methods.attempt(flat, is_near_orthogonal=False)
        if not orthogonality_error(factors.weight).item() <= allowed:
            errors = member_errors(factors.weight, batch.numel()).tolist()
            factors = kernel.mend(flat, form, factors, errors, allowed)
    if len(batch) <= 1:
        return factors
    return kernel.Factors(*(each.unflatten(0, batch) for each in factors if each is not None))


def _determinants(q: Tensor) -> Tensor:
    """Return det Q, (...). For the usual 3 x 3, a triple product is far quicker than LU."""
    with full_precision(q.device):
        if q.shape[-1] != 3:
            return torch.linalg.det(q)
        return (torch.linalg.cross(q[..., 0, :], q[..., 1, :]) * q[..., 2, :]).sum(-1)


# `_factorise` branches on its check, which no graph can hold, so a compiled one calls it as this.
@torch.library.custom_op("torch_plr::orthonormalize", mutates_args=(), **UNSAFE_FOR_GRAPHS)
def _operator(tall: Tensor) -> tuple[Tensor, Tensor]:
    """Return Q and R^-1."""
    q, _, r_inverse = _factorise(tall, _form_of(tall))
    assert r_inverse is not None
    return q.contiguous(), r_inverse.contiguous()


@_operator.register_fake
def _shapes(tall: Tensor) -> tuple[Tensor, Tensor]:
    *batch, _, k = tall.shape
    return tall.new_empty(tall.shape), tall.new_empty(*batch, k, k)


def _save_factors(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(*output)


def _differentiate(ctx: Any, grad: Tensor, _: Tensor) -> Tensor:
    q, r_inverse = ctx.saved_tensors  # These are contiguous, which `methods.backward` would undo.
    return kernel.backward(grad, kernel.Factors(q, q, r_inverse), _form_of(q))


_operator.register_autograd(_differentiate, setup_context=_save_factors)
