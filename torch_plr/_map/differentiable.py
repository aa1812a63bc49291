"""Join the kernel to autograd, and choose the stable path where the kernel cannot go."""

from typing import Any

import torch
from torch import Tensor

from torch_plr._map import kernel
from torch_plr._map.frame import Frame
from torch_plr._map.stable import stable_plr
from torch_plr._torch_internals import is_batched_gradient, is_transformed


def plr(
    packed: Tensor,
    n: int,
    k: int,
    frame: Frame | None = None,
    watch: kernel.Watch | None = None,
    expect_zero: bool = False,
) -> Tensor:
    """B L R^-1 for the n x k matrix L in `packed`, which has at least single precision."""
    if not kernel_can_run(packed):
        return stable_plr(packed, n, k, frame)
    return _Kernel.apply(packed, n, k, frame, watch, expect_zero)


def kernel_can_run(packed: Tensor) -> bool:
    """The kernel branches on a value, so it needs real numbers and nobody tracing it."""
    return not (
        torch.compiler.is_compiling()
        or is_transformed()
        or torch.jit.is_tracing()
        or type(packed) not in (Tensor, torch.nn.Parameter)
        or packed.is_meta
    )


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        packed: Tensor,
        n: int,
        k: int,
        frame: Frame | None,
        watch: kernel.Watch | None,
        expect_zero: bool,
    ) -> Tensor:
        if expect_zero and frame is not None:
            factors = kernel.forward_at_base(packed, n, k, frame)
        else:
            factors = kernel.forward(packed, n, k, frame, watch)
        ctx.save_for_backward(packed, *factors)
        # Not saved with a version check, because DistributedDataParallel rewrites buffers with
        # their own values. A real change of frame also changes `packed`, which is checked.
        ctx.frame = frame
        return factors.weight

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        packed, *factors = ctx.saved_tensors
        if grad.is_sparse:
            grad = grad.to_dense()
        higher_order = torch.is_grad_enabled()
        if higher_order or is_transformed() or is_batched_gradient(grad):
            n, k = grad.shape[-2:]
            with torch.enable_grad():
                weight = stable_plr(packed, n, k, ctx.frame)
            (result,) = torch.autograd.grad(weight, packed, grad, create_graph=higher_order)
        else:
            result = kernel.backward(grad, kernel.Factors(*factors), ctx.frame)
        return result, None, None, None, None, None
