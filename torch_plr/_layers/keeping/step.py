"""What `keep_orthogonal` does before and after an optimiser's step, to stacks of plain weights.

Take a dense layer, W = A R^-1, and rebase it after every step. In all its passes A = W and R = I.
So its forward pass does nothing, and its backward pass is linear, and can wait for the sum G of the
gradients. That leaves, with M = W'G:

    project    G <- G - W S,    S = triu(M) + triu(M, 1)'
    step       A <- W + the optimiser's update from G
    retract    W <- A R^-1,     R'R = A'A, R upper triangular with a positive diagonal
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_plr._layers.bases.base import at_least_single
from torch_plr._layers.bases.layout import Layout
from torch_plr._layers.integration.sharding import gathered, is_sharded, overwrite
from torch_plr._layers.stacks import (
    MOST_ENTRIES,
    fetch,
    split_by_size,
    stack_tensors,
    unstack_tensor,
)
from torch_plr._map import capturable, kernel, methods
from torch_plr._map.accuracy import member_errors, tolerance
from torch_plr._map.form import Form
from torch_plr._map.suspension import full_precision
from torch_plr._torch_internals import copy_each

# On a CPU, a stack of this many entries stays in the cache.
_MOST_ENTRIES_ON_A_CPU = 2**18


class Weights(NamedTuple):
    """Parameters of one `layout`."""

    layout: Layout
    parameters: Sequence[Tensor]

    @property
    def form(self) -> Form:
        return Form(self.layout.n, self.layout.k, is_packed=False)

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        """Stack the parameters, or their gradients, as whole matrices (..., n, k)."""
        wholes = gathered(list(tensors)) if is_sharded(tensors[0]) else tensors
        return self.layout.to_matrices(at_least_single(stack_tensors(wholes)))

    def write(self, tensors: Sequence[Tensor], matrices: Tensor) -> None:
        """Undo `read`, into the tensors' own memory."""
        values = unstack_tensor(self.layout.to_weight(matrices), len(tensors))
        if is_sharded(tensors[0]):
            for tensor, value in zip(tensors, values, strict=True):
                overwrite(tensor, value)
        else:
            copy_each(tensors, values)


def stacks_of(weights: Iterable[Weights], is_wanted: Callable[[Tensor], bool]) -> list[Weights]:
    """Sort the wanted parameters into stacks. A model may be cast or moved between steps."""
    stacks = []
    for layout, parameters in weights:
        kinds: dict[Hashable, list[Tensor]] = {}
        for each in filter(is_wanted, parameters):
            kinds.setdefault((each.dtype, each.device, type(each)), []).append(each)
        for alike in kinds.values():
            most = _MOST_ENTRIES_ON_A_CPU if alike[0].is_cpu else MOST_ENTRIES
            parts = split_by_size(len(alike), layout.shape, most)
            stacks += [Weights(layout, alike[part]) for part in parts]
    return stacks


@torch.no_grad()
def project(stacks: Sequence[Weights]) -> None:
    """Replace each gradient G by G - W S."""
    for stack in stacks:
        grads = [_dense_gradient(parameter) for parameter in stack.parameters]
        weight = stack.read(stack.parameters)
        with full_precision(weight.device):
            stack.write(grads, kernel.project(stack.read(grads), weight))


@torch.no_grad()
def retract(stacks: Sequence[Weights]) -> None:
    """Replace each weight A by an accurate A R^-1, with one host read for all."""
    errors = [_attempt(stack) for stack in stacks]
    for stack, found in zip(stacks, fetch(errors), strict=True):
        if any(found):
            matrices = stack.read(stack.parameters)
            with full_precision(matrices.device):
                again = kernel.Factors(methods.attempt(matrices, is_near_orthogonal=True).weight)
                mended = kernel.mend(matrices, stack.form, again, found, allowed=0)
            stack.write(stack.parameters, mended.weight)


@torch.no_grad()
def retract_on_device(stacks: Sequence[Weights]) -> None:
    """Do as `retract` with no host read. A weight that would need mending becomes NaN."""
    for stack in stacks:
        factors = capturable.forward(stack.read(stack.parameters), stack.form)
        stack.write(stack.parameters, factors.weight)


def _attempt(stack: Weights) -> Tensor:
    """Make one attempt at A R^-1, and return each parameter's error, or 0 if that is allowed.

    Results are written at once, so that they take no memory while the host reads the errors. A
    parameter whose error is too large stays as it is, for `retract` to mend.
    """
    matrices, count = stack.read(stack.parameters), len(stack.parameters)
    with full_precision(matrices.device):
        weight = methods.attempt(matrices, is_near_orthogonal=True).weight
        errors = member_errors(weight, count)
    is_accurate = errors <= tolerance(weight.dtype)
    by_entry = is_accurate.view(-1, *[1] * (weight.ndim - 1))
    stack.write(stack.parameters, torch.where(by_entry, weight, matrices, out=weight))
    return errors.masked_fill(is_accurate, 0)


def _dense_gradient(parameter: Tensor) -> Tensor:
    """An `Embedding` with ``sparse=True`` gives a sparse gradient, which the projection fills."""
    grad = cast(Tensor, parameter.grad)
    if grad.is_sparse:
        parameter.grad = grad = grad.to_dense()
    return grad
