"""The kernel on stacks of layers, with the gradients that each layer would have alone."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_plr._layers.batches import Batch, run_kernel, stack, unstack
from torch_plr._map import kernel
from torch_plr._map.differentiable import needs_stable_backward, plr
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame
from torch_plr._torch_internals import version_of


def trainable_columns(
    batches: Sequence[Batch], on_backward: Callable[[], None]
) -> list[Sequence[Tensor]]:
    """For each batch, each layer's orthonormal columns."""
    with torch.no_grad():
        operands = [batch.operand() for batch in batches]
        factors = run_kernel(batches, operands, keeps_factors=True, watches_drift=True)
    return [
        _Stacked.apply((batch, each, on_backward), *batch.parameters)
        for batch, each in zip(batches, factors, strict=True)
    ]


class _Stacked(torch.autograd.Function):
    """One node from all the parameters to all their columns.

    torch's own `stack` and `unbind` would give a layer that the loss does not use a gradient of
    zeros, on which optimisers act, and the first backward pass would free the graph for all.
    Copies are held only as saved tensors, which go with the backward pass.
    """

    @staticmethod
    def forward(ctx: Any, made: tuple[Batch, kernel.Factors, Any], *parameters: Tensor) -> Any:
        batch, factors, ctx.on_backward = made
        ctx.set_materialize_grads(False)
        ctx.base, ctx.forms, ctx.capturable = batch.layers[0].base, batch.forms, batch.capturable
        ctx.parameters, ctx.versions = parameters, list(map(version_of, parameters))
        n, k, frame, _ = batch.form
        ctx.save_for_backward(*factors, *(frame if frame and n > k and batch.count > 1 else ()))
        return tuple(unstack(factors.weight.detach(), batch.count))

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
        return None, *(found.get(index) for index in range(len(grads)))


def _gradients_together(ctx: Any, used: dict[int, Tensor]) -> dict[int, Tensor] | None:
    some, count = next(iter(used.values())), len(ctx.parameters)
    if needs_stable_backward(some):
        return None
    try:
        weight, q, r_inverse, *frame = ctx.saved_tensors
    except RuntimeError:  # A backward pass through other layers has freed them.
        return None
    form: Form = ctx.forms[0]._replace(frame=Frame(*frame)) if frame else ctx.forms[0]
    zeros = some if len(used) == count else torch.zeros_like(some)
    grad = stack([used.get(index, zeros) for index in range(count)])
    by_operand = kernel.backward(grad, kernel.Factors(weight, q, r_inverse), form)
    gradients = unstack(ctx.base.parameter_gradient(by_operand).to(ctx.parameters[0].dtype), count)
    return {index: gradients[index] for index in used}


def _gradient_alone(ctx: Any, index: int, grad: Tensor) -> Tensor:
    higher_order = torch.is_grad_enabled()
    with torch.enable_grad():
        parameter = ctx.parameters[index]
        parameter = parameter.view_as(parameter)  # The user's hooks on it must not run twice.
        q = plr(ctx.base.operand(parameter), *ctx.forms[index], capturable=ctx.capturable)
    return torch.autograd.grad(q, parameter, grad, create_graph=higher_order)[0]
