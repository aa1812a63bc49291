"""A 16 x 8 layer must turn to the negative of where it starts, which takes several rebases."""

import torch
from torch import nn

from tests.matrices import deviation
from torch_plr import orthogonal

X = torch.randn(64, 8, generator=torch.Generator().manual_seed(1))
START = torch.eye(16, 8)
NOISE = 0.2 * torch.randn(16, 8, generator=torch.Generator().manual_seed(2))
Y = X @ -START.T + 0.01 * X.repeat(1, 2)


def make_layer(base):
    layer = orthogonal(nn.Linear(8, 16, bias=False), base=base)
    layer.weight = START + NOISE
    return layer


def loss_of(output, y=Y):
    return (output.float() - y).square().mean()


def is_trained(layer):
    return loss_of(layer(X)) < 2e-3 and deviation(layer.weight) < 2e-5
