"""Join the kernel to autograd, and take the stable path where the kernel cannot go."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_plr._map import kernel
from torch_plr._map.form import Form
from torch_plr._map.stable import stable_plr
from torch_plr._map.tracing import has_plain_values, is_eager, needs_stable_backward

Factorise = Callable[[Tensor, Form], kernel.Factors]


def plr(operand: Tensor, form: Form, factorise: Factorise = kernel.forward) -> Tensor:
    """Return W = B A R^-1, of shape (..., n, k), differentiably in the operand.

    Args:
        operand: A or its packed triangle, as `form` says, in at least single precision.
        form: the sizes, and the frame B.
        factorise: the forward pass to use, if the kernel can run.
    """
    if is_eager() and has_plain_values(operand):  # The kernel branches on a value.
        return _Kernel.apply(operand, form, factorise)
    return stable_plr(operand, form)


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operand: Tensor, form: Form, factorise: Factorise) -> Tensor:
        factors = factorise(operand, form)
        ctx.save_for_backward(operand, *factors)
        # The frame is kept without autograd's version check, which DistributedDataParallel would
        # trip by rewriting buffers with their own values. A real change of frame also changes the
        # operand, which is checked.
        ctx.form = form
        return factors.weight

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        operand, weight, q, r_inverse = ctx.saved_tensors
        if grad.is_sparse:  # From an Embedding with sparse=True.
            grad = grad.to_dense()
        if needs_stable_backward(grad):
            return (
                gradient_by_autograd(lambda a: stable_plr(a, ctx.form), operand, grad),
                None,
                None,
            )
        return kernel.backward(grad, kernel.Factors(weight, q, r_inverse), ctx.form), None, None


def gradient_by_autograd(function: Callable[[Tensor], Tensor], x: Tensor, grad: Tensor) -> Tensor:
    """Inside a backward pass, run `function(x)` again and pull `grad` back through it."""
    is_differentiated_again = torch.is_grad_enabled()
    with torch.enable_grad():
        x = x.view_as(x)  # The user's hooks on `x` must not run twice.
        result = function(x)
    return torch.autograd.grad(result, x, grad, create_graph=is_differentiated_again)[0]
