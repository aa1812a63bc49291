"""A 16 x 8 layer must turn to the negative of where it starts, which takes several rebases."""

import torch
from torch import nn

from tests.matrices import deviation
from torch_plr import auto_rebase, keep_orthogonal, orthogonal

X = torch.randn(64, 8, generator=torch.Generator().manual_seed(1))
START = torch.eye(16, 8)
NOISE = 0.2 * torch.randn(16, 8, generator=torch.Generator().manual_seed(2))
Y = X @ -START.T + 0.01 * X.repeat(1, 2)


# In place of a base: a plain layer for `keep_orthogonal`, and torch's own parametrisation.
KEPT, TORCH = "kept", "torch"


def make_layer(base):
    layer = nn.Linear(8, 16, bias=False)
    if base == KEPT:
        layer.weight.detach().copy_(START + NOISE)
    elif base == TORCH:
        nn.utils.parametrizations.orthogonal(layer).weight = START + NOISE
    else:
        orthogonal(layer, base=base).weight = START + NOISE
    return layer


def tend(model, layer, optimizer):
    """Make the one call that the kind of `layer` needs."""
    if nn.utils.parametrize.is_parametrized(layer):
        auto_rebase(model, optimizer)
    else:
        keep_orthogonal([layer], optimizer)


def loss_of(output, y=Y):
    return (output.float() - y).square().mean()


def is_trained(layer):
    return loss_of(layer(X)) < 2e-3 and deviation(layer.weight) < 2e-5
