"""Orthogonal weights and common principal components, by the PLR decomposition."""

from torch_plr._layers.averaging import AveragedModel
from torch_plr._layers.parametrization import PLROrthogonal
from torch_plr._layers.rebasing import auto_rebase, rebase
from torch_plr._layers.register import orthogonal
from torch_plr._map.decomposition import plr_compose, plr_decompose

__all__ = [
    "AveragedModel",
    "PLROrthogonal",
    "auto_rebase",
    "orthogonal",
    "plr_compose",
    "plr_decompose",
    "rebase",
]
