"""The ways to keep a weight orthogonal that the benchmarks compare."""

from functools import partial
from typing import Any

import geoopt
import geotorch
import pogo.base
import torch
from peft.tuners.oft.layer import OFTRotationModule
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


class CayleyNeumann(nn.Module):
    """The first weight, turned by PEFT's inexact Cayley map: one block, and its default terms."""

    def __init__(self, start: torch.Tensor) -> None:
        super().__init__()
        k = start.shape[-1]
        self.register_buffer("start", start.detach().clone())
        self.rotation = OFTRotationModule(1, k * (k - 1) // 2, k, k).to(start.device)
        del self.rotation.weight  # `parametrize` holds the parameter.

    def forward(self, angles: torch.Tensor) -> torch.Tensor:
        return self.start @ self.rotation._cayley_batch(angles, len(self.start))[0]

    def right_inverse(self, weight: torch.Tensor) -> torch.Tensor:
        self.start.copy_(weight)
        return weight.new_zeros(1, self.rotation.n_elements)


def cayley_neumann(module: nn.Module, name: str) -> nn.Module:
    return parametrize.register_parametrization(module, name, CayleyNeumann(getattr(module, name)))


KEPT, FRAME, DENSE = OURS = "keep_orthogonal", "torch_plr frame", "torch_plr dense"
POGO, NEUMANN, PLAIN = "POGO", "PEFT's Cayley-Neumann", "no constraint"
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
_VARIANTS = {
    CAPTURABLE: partial(torch_plr.orthogonal, base="dense", capturable=True),
    NEUMANN: cayley_neumann,
}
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
    module.is_constrained = True
    if name in MANIFOLDS:
        module.weight = geoopt.ManifoldParameter(start.clone(), manifold=MANIFOLDS[name]())
    elif name in (KEPT, POGO, PLAIN):
        module.weight = nn.Parameter(start.clone())
    else:
        (PARAMETRISATIONS | _VARIANTS)[name](module, "weight")
        module.weight = start.clone()
    return module


def constrain_all(name: str, model: nn.Module) -> nn.Module:
    for layer in [module for module in model.modules() if isinstance(module, nn.Linear)]:
        constrain(name, layer, random_orthogonal(layer.weight.shape, layer.weight.device))
    return model


def make_adam(name: str, model: nn.Module, parameters: Any, lr: float) -> torch.optim.Optimizer:
    """Return the contender's form of Adam. POGO takes only orthogonal parameters."""
    if name in MANIFOLDS:
        return geoopt.optim.RiemannianAdam(parameters, lr=lr)
    if name == POGO:
        return pogo.POGO(parameters, pogo.base.VectorAdam(), lr, flatten_fn=_batched, rows=False)
    optimizer = torch.optim.Adam(parameters, lr=lr, fused=True)
    if name == KEPT:
        marked = [module for module in model.modules() if hasattr(module, "is_constrained")]
        torch_plr.keep_orthogonal(marked, optimizer)
    elif name in (FRAME, DENSE, CAPTURABLE):
        torch_plr.auto_rebase(model, optimizer)
    return optimizer


def _batched(matrices: torch.Tensor) -> torch.Tensor:
    return matrices.view(-1, *matrices.shape[-2:])
