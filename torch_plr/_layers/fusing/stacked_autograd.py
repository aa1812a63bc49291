"""The kernel on stacks of layers, with the gradients that each layer would have alone."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_plr._layers.stacks import Stack, factorise, stack_tensors, unstack_tensor
from torch_plr._map import capturable, kernel
from torch_plr._map.differentiable import plr
from torch_plr._map.frame import Frame
from torch_plr._map.stable import gradient_by_autograd
from torch_plr._map.tracing import needs_stable_backward
from torch_plr._torch_internals import version_of

Gradients = dict[int, Tensor]  # By the layer's place in its stack.


def trainable_shares(
    stacks: Sequence[Stack], on_backward: Callable[[], None]
) -> list[Sequence[Tensor]]:
    """Return, for each stack, the kernel's result for each layer, differentiable in its parameter.

    `on_backward` is called whenever a backward pass reaches one of the stacks.
    """
    with torch.no_grad():
        found = factorise(stacks, keeps_factors=True, watches_drift=True)
    return [
        _Stacked.apply(stack, factors, on_backward, *stack.parameters)
        for stack, factors in zip(stacks, found, strict=True)
    ]


class _Stacked(torch.autograd.Function):
    """One node from all the parameters of a stack to all their results, which are already known.

    torch's own `stack` and `unbind` would give a layer that the loss does not use a gradient of
    zeros, on which optimisers act, and the first backward pass would free the graph for all.
    """

    @staticmethod
    def forward(
        ctx: Any,
        stack: Stack,
        factors: kernel.Factors,
        on_backward: Callable[[], None],
        *parameters: Tensor,
    ) -> tuple[Tensor, ...]:
        ctx.set_materialize_grads(False)
        ctx.on_backward, ctx.capturable = on_backward, stack.capturable
        ctx.base, ctx.layer_forms = stack.first_base, stack.layer_forms
        ctx.parameters, ctx.versions = parameters, [version_of(each) for each in parameters]
        # Stacked copies are held only as saved tensors, which the backward pass frees. It needs a
        # frame only for tall matrices, and that of a lone layer is no copy.
        n, k, frame, _ = stack.form
        if frame is not None and n > k and stack.n_layers > 1:
            ctx.save_for_backward(*factors, *frame.tensors())
        else:
            ctx.save_for_backward(*factors)
        return tuple(stack.unstack(factors.weight.detach()))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        ctx.on_backward()
        used = {index: grad.to_dense() for index, grad in enumerate(grads) if grad is not None}
        if any(version_of(ctx.parameters[index]) != ctx.versions[index] for index in used):
            raise RuntimeError(
                "The parameter of an orthogonal layer has been modified by an inplace operation "
                "since the forward pass. Step and rebase only after the backward pass."
            )
        found = _gradients_together(ctx, used) if used else None
        if found is None:
            found = {index: _gradient_alone(ctx, index, grad) for index, grad in used.items()}
        return None, None, None, *(found.get(index) for index in range(len(grads)))


def _gradients_together(ctx: Any, used: Gradients) -> Gradients | None:
    """Run the kernel's backward pass once for the whole stack, or return None if it cannot."""
    any_grad, n_layers = next(iter(used.values())), len(ctx.parameters)
    if needs_stable_backward(any_grad):
        return None
    try:
        weight, q, r_inverse, *frame = ctx.saved_tensors
    except RuntimeError:  # A backward pass through other layers of the stack has freed them.
        return None
    form = ctx.layer_forms[0]  # Its own frame is used only if it is alone.
    if frame:
        form = form._replace(frame=Frame(*frame))
    grads = used
    if len(used) < n_layers:
        grads = dict.fromkeys(range(n_layers), torch.zeros_like(any_grad)) | used
    grad = stack_tensors(list(grads.values()))
    operand_gradient = kernel.backward(grad, kernel.Factors(weight, q, r_inverse), form)
    stacked = ctx.base.parameter_gradient(operand_gradient).to(ctx.parameters[0].dtype)
    gradients = unstack_tensor(stacked, n_layers)
    return {index: gradients[index] for index in used}


def _gradient_alone(ctx: Any, index: int, grad: Tensor) -> Tensor:
    """Compute one layer's result again, as if it were not fused, and differentiate that."""
    route = capturable.forward if ctx.capturable else kernel.forward

    def result_for(parameter: Tensor) -> Tensor:
        return plr(ctx.base.operand(parameter), ctx.layer_forms[index], route)

    return gradient_by_autograd(result_for, ctx.parameters[index], grad)
