"""Join the kernel to autograd, and choose the stable path where the kernel cannot go."""

from typing import Any

import torch
from torch import Tensor

from torch_plr._map import capturable as fixed
from torch_plr._map import kernel, subclasses
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame
from torch_plr._map.stable import stable_plr
from torch_plr._map.suspension import full_precision
from torch_plr._torch_internals import is_batched_gradient, is_faking, is_transformed


def plr(
    operand: Tensor,
    n: int,
    k: int,
    frame: Frame | None = None,
    is_packed: bool = True,
    *,
    watch: kernel.Watch | None = None,
    expect_zero: bool = False,
    capturable: bool = False,
) -> Tensor:
    """B A R^-1, as in `Form`. The operand has at least single precision."""
    form = Form(n, k, frame, is_packed)
    if not kernel_can_run(operand):
        return stable_plr(operand, *form)
    return _Kernel.apply(operand, form, watch, expect_zero, capturable)


def kernel_can_run(operand: Tensor) -> bool:
    """The kernel branches on a value, so it needs real numbers and nobody tracing it."""
    return not (
        torch.compiler.is_compiling()
        or is_transformed()
        or torch.jit.is_tracing()
        or not subclasses.is_plain(operand)
        or operand.is_meta
        or is_faking()
    )


def needs_stable_backward(grad: Tensor) -> bool:
    """Whether something is to differentiate or batch this backward pass."""
    return torch.is_grad_enabled() or is_transformed() or is_batched_gradient(grad)


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        operand: Tensor,
        form: Form,
        watch: kernel.Watch | None,
        expect_zero: bool,
        capturable: bool,
    ) -> Tensor:
        if capturable:
            with full_precision(operand.device):
                factors = fixed.factorise(operand)
        elif expect_zero and form.frame is not None:
            factors = kernel.forward_at_base(operand, form, form.frame)
        else:
            factors = kernel.forward(operand, form, watch)
        ctx.save_for_backward(operand, *factors)
        # Not saved with a version check, because DistributedDataParallel rewrites buffers with
        # their own values. A real change of frame also changes the operand, which is checked.
        ctx.form = form
        return factors.weight

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        operand, *factors = ctx.saved_tensors
        if grad.is_sparse:
            grad = grad.to_dense()
        if needs_stable_backward(grad):
            higher_order = torch.is_grad_enabled()
            with torch.enable_grad():
                operand = operand.view_as(operand)  # The user's hooks on it must not run twice.
                weight = stable_plr(operand, *ctx.form)
            (result,) = torch.autograd.grad(weight, operand, grad, create_graph=higher_order)
        else:
            result = kernel.backward(grad, kernel.Factors(*factors), ctx.form)
        return result, None, None, None, None
