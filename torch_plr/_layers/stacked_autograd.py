"""Weights that were computed as a stack, with the gradients that each would have alone."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Base
from torch_plr._layers.batches import Batch, run_kernel, stack, unstack
from torch_plr._map.differentiable import attach, needs_stable_backward, plr
from torch_plr._torch_internals import version_of


def trainable_weights(batches: Sequence[Batch]) -> list[Sequence[Tensor]]:
    """For each batch, its layers' weights."""
    operands = [batch.base.operand(batch.parameter.requires_grad_()) for batch in batches]
    with torch.no_grad():
        factors = run_kernel(batches, operands, keeps_factors=True, watches_drift=True)
    weights = []
    for batch, operand, each in zip(batches, operands, factors, strict=True):
        q = attach(operand, batch.base.form(operand.dtype), each)
        inner = (batch.base, batch.parameter, batch.base.weight(q, batch.parameter))
        weights.append(_Stack.apply(inner, *batch.parameters))
    return weights


class _Stack(torch.autograd.Function):
    """Hides the graph from the stacked parameter to the stacked weights.

    In the open, that graph would give a layer that the loss does not use a gradient of zeros, on
    which optimisers act, and the first backward pass through any layer would free it for all.
    """

    @staticmethod
    def forward(ctx: Any, inner: tuple[Base, Tensor, Tensor], *parameters: Tensor) -> Any:
        ctx.base, stacked, weights = inner
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(stacked, weights)
        ctx.parameters, ctx.versions = parameters, list(map(version_of, parameters))
        return tuple(unstack(weights.detach(), len(parameters)))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        used = {index: grad.to_dense() for index, grad in enumerate(grads) if grad is not None}
        if any(version_of(ctx.parameters[index]) != ctx.versions[index] for index in used):
            raise RuntimeError(
                "The parameter of an orthogonal layer has been modified by an inplace operation "
                "since the forward pass. Step and rebase only after the backward pass."
            )
        slopes = _slopes_together(ctx, used) if used else None
        if slopes is None:
            slopes = {index: _slope_alone(ctx, index, grad) for index, grad in used.items()}
        return None, *(slopes.get(index) for index in range(len(grads)))


def _slopes_together(ctx: Any, used: dict[int, Tensor]) -> dict[int, Tensor] | None:
    some, count = next(iter(used.values())), len(ctx.parameters)
    if needs_stable_backward(some):
        return None
    try:
        stacked, weights = ctx.saved_tensors
    except RuntimeError:  # A backward pass through other layers has freed them.
        return None
    zeros = some if len(used) == count else torch.zeros_like(some)
    grad = stack([used.get(index, zeros) for index in range(count)])
    slopes = unstack(torch.autograd.grad(weights, stacked, grad, retain_graph=True)[0], count)
    return {index: slopes[index] for index in used}


def _slope_alone(ctx: Any, index: int, grad: Tensor) -> Tensor:
    base, higher_order = ctx.base, torch.is_grad_enabled()
    if len(ctx.parameters) > 1:
        base = base.mapped(lambda name: getattr(ctx.base, name)[index])
    with torch.enable_grad():
        parameter = ctx.parameters[index]
        parameter = parameter.view_as(parameter)  # The user's hooks on it must not run twice.
        operand = base.operand(parameter)
        weight = base.weight(plr(operand, *base.form(operand.dtype)), parameter)
    return torch.autograd.grad(weight, parameter, grad, create_graph=higher_order)[0]
