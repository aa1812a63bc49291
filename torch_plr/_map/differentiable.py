"""Join the kernel to autograd, and take the stable path where the kernel cannot go."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_plr._map import kernel
from torch_plr._map.form import Form
from torch_plr._map.small import SmallSquare, is_small_square
from torch_plr._map.stable import stable_gradient, stable_plr
from torch_plr._map.tracing import has_plain_values, is_eager, needs_stable_backward

Factorise = Callable[[Tensor, Form], kernel.Factors]
Differentiate = Callable[[Tensor, kernel.Factors, Form], Tensor]


def plr(
    operand: Tensor,
    form: Form,
    factorise: Factorise = kernel.forward,
    differentiate: Differentiate = kernel.backward,
) -> Tensor:
    """Return W = B A R^-1, of shape (..., n, k), differentiably in the operand.

    Args:
        operand: A or its packed triangle, as `form` says, in at least single precision.
        form: the sizes, and the frame B.
        factorise: the forward pass to use, if the kernel can run.
        differentiate: the backward pass that goes with it.
    """
    if not (is_eager() and has_plain_values(operand)):  # The kernel branches on a value.
        return stable_plr(operand, form)
    if factorise is kernel.forward and is_small_square(operand, form):
        return SmallSquare.apply(operand, form)
    return _Kernel.apply(operand, form, factorise, differentiate)


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, operand: Tensor, form: Form, factorise: Factorise, differentiate: Differentiate
    ) -> Tensor:
        factors = factorise(operand, form)
        ctx.save_for_backward(operand, *factors)
        # The frame is kept without autograd's version check, which DistributedDataParallel would
        # trip by rewriting buffers with their own values. A real change of frame also changes the
        # operand, which is checked.
        ctx.form, ctx.differentiate = form, differentiate
        return factors.weight

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        operand, weight, q, r_inverse = ctx.saved_tensors
        if grad.is_sparse:  # From an Embedding with sparse=True.
            grad = grad.to_dense()
        if needs_stable_backward(grad):
            return stable_gradient(operand, ctx.form, grad), None, None, None
        factors = kernel.Factors(weight, q, r_inverse)
        return ctx.differentiate(grad, factors, ctx.form), None, None, None
