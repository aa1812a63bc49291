"""The ways to keep a weight orthogonal that the benchmarks compare."""

from functools import partial
from typing import Any

import geoopt
import geotorch
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize

import torch_plr


class PlainQR(nn.Module):
    """What anyone might write by hand: the Q of `torch.linalg.qr`, with its signs fixed."""

    def forward(self, matrix: torch.Tensor) -> torch.Tensor:
        q, r = torch.linalg.qr(matrix)
        return q * r.diagonal(0, -2, -1).sign().unsqueeze(-2)

    def right_inverse(self, weight: torch.Tensor) -> torch.Tensor:
        return weight


def plain_qr(module: nn.Module, name: str) -> nn.Module:
    return parametrize.register_parametrization(module, name, PlainQR())


FRAME, DENSE = OURS = "torch_plr frame", "torch_plr dense"
CAPTURABLE = "torch_plr capturable"
PARAMETRISATIONS = {
    FRAME: torch_plr.orthogonal,
    DENSE: partial(torch_plr.orthogonal, base="dense"),
    "torch matrix_exp": partial(parametrizations.orthogonal, orthogonal_map="matrix_exp"),
    "torch Cayley": partial(parametrizations.orthogonal, orthogonal_map="cayley"),
    "torch Householder": partial(parametrizations.orthogonal, orthogonal_map="householder"),
    "GeoTorch": geotorch.orthogonal,
    "plain QR": plain_qr,
}
_VARIANTS = {CAPTURABLE: partial(torch_plr.orthogonal, base="dense", capturable=True)}
MANIFOLDS = {"geoopt QR": geoopt.EuclideanStiefel, "geoopt Cayley": geoopt.CanonicalStiefel}


class Weight(nn.Module):
    def __init__(self, value: torch.Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(value.clone())


def random_orthogonal(shape: tuple[int, ...], device: str) -> torch.Tensor:
    """Square ones are rotations: GeoTorch has no others, and nobody can change the determinant."""
    q, r = torch.linalg.qr(torch.randn(shape, dtype=torch.float64))
    q = q * r.diagonal(0, -2, -1).sign().unsqueeze(-2)
    if shape[-1] == shape[-2]:
        q[..., 0] *= q.det().sign().unsqueeze(-1)
    return q.float().contiguous().to(device)


def constrain(name: str, module: nn.Module, start: torch.Tensor) -> nn.Module:
    """Every contender begins at the weight `start`."""
    if name in MANIFOLDS:
        module.weight = geoopt.ManifoldParameter(start.clone(), manifold=MANIFOLDS[name]())
    else:
        (PARAMETRISATIONS | _VARIANTS)[name](module, "weight")
        module.weight = start.clone()
    return module


def constrain_all(name: str, model: nn.Module) -> nn.Module:
    for layer in [module for module in model.modules() if isinstance(module, nn.Linear)]:
        constrain(name, layer, random_orthogonal(layer.weight.shape, layer.weight.device))
    return model


def make_adam(name: str, model: nn.Module, parameters: Any, lr: float) -> torch.optim.Optimizer:
    if name in MANIFOLDS:
        return geoopt.optim.RiemannianAdam(parameters, lr=lr)
    optimizer = torch.optim.Adam(parameters, lr=lr)
    if name in (*OURS, CAPTURABLE):
        torch_plr.auto_rebase(model, optimizer)
    return optimizer
