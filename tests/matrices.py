"""Helpers for the tests of the map and the layers."""

import torch
from torch import nn

from torch_plr import orthogonal

BASES = ["frame", "permutation", "dense"]
BOUND = {torch.float32: 2e-5, torch.complex64: 2e-5, torch.float64: 1e-12, torch.complex128: 1e-12}


def double(tensor):
    tensor = tensor.detach().cpu()
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def deviation(q):
    """max|Q'Q - I| in double precision, over the shorter side."""
    q = double(q if q.shape[-2] >= q.shape[-1] else q.mT)
    return float((q.mH @ q - torch.eye(q.shape[-1])).abs().max())


def householder_q(matrix):
    """The independent reference: torch's QR with a positive diagonal."""
    q, r = torch.linalg.qr(matrix)
    return q * r.diagonal(0, -2, -1).sgn().unsqueeze(-2)


def random_orthogonal(*shape, dtype=torch.float64):
    draws = torch.randn(shape, dtype=dtype)
    return householder_q(draws) if shape[-2] >= shape[-1] else householder_q(draws.mT).mT


def unit_lower(matrix):
    return matrix.tril(-1) + torch.eye(*matrix.shape[-2:], dtype=matrix.dtype, device=matrix.device)


class Holder(nn.Module):
    def __init__(self, weight):
        super().__init__()
        self.weight = nn.Parameter(weight.clone())

    def forward(self):
        return self.weight


def packed(module, name="weight"):
    return module.parametrizations[name].original


def base_buffers(model):
    """Without the headers."""
    return [buffer for name, buffer in model.named_buffers() if ".base." in name]


def make_layer(*shape, dtype=torch.float32, device="cpu", base="frame", spread=0.0):
    """An orthogonal weight, `spread` away from its base."""
    layer = orthogonal(Holder(torch.randn(shape, dtype=dtype).to(device)), base=base)
    with torch.no_grad():
        packed(layer).add_(spread * torch.randn_like(packed(layer)))
    return layer


def descend(layer, optimizer, target, steps):
    """Steps on the Procrustes loss |W - T|^2 / k. Returns the losses."""
    losses = []
    for _ in range(steps):
        optimizer.zero_grad()
        loss = (layer() - target).abs().square().sum() / min(target.shape[-2:])
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def reachable_target(layer):
    weight = layer.weight.detach().cpu()
    target = random_orthogonal(*weight.shape, dtype=weight.dtype)
    if weight.shape[-1] == weight.shape[-2] and not weight.is_complex():
        target[..., 0] *= (target.det() * weight.det()).sign().unsqueeze(-1)
    return target.to(layer.weight.device)
