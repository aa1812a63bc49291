"""Orthogonal weights and common principal components, by the PLR decomposition."""

from torch_plr import types as types  # So that `import torch_plr` is enough for annotations.
from torch_plr._layers.fusing.fuse import fuse
from torch_plr._layers.keeping.keep import keep_orthogonal
from torch_plr._layers.parametrization import PLROrthogonal
from torch_plr._layers.rebasing.automatic import auto_rebase
from torch_plr._layers.rebasing.averaging import AveragedModel
from torch_plr._layers.rebasing.rebase import rebase
from torch_plr._layers.register import orthogonal
from torch_plr._layers.state.conversion import convert_orthogonal
from torch_plr._layers.state.plain import plain_copy
from torch_plr._map.decomposition import plr_compose, plr_decompose
from torch_plr._map.function import orthonormalize
from torch_plr._stats.api.common_eigh import common_eigh
from torch_plr._stats.api.comparison import compare
from torch_plr._stats.api.fits import fit, fit_covariances
from torch_plr._stats.api.hierarchy import flury_hierarchy
from torch_plr._stats.api.likelihood_ratio import likelihood_ratio_test
from torch_plr._stats.api.mardia import mardia_test
from torch_plr._stats.api.mixture_comparison import compare_mixtures
from torch_plr._stats.api.mixture_fits import fit_mixture
from torch_plr._stats.models.distribution import LeptokurticNormal
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.module import CPCModel, LNCPCModel
from torch_plr._stats.results.result import CPCResult

__version__ = "0.3.0"  # pyproject.toml reads it from here.

__all__ = [
    "AveragedModel",
    "CPCModel",
    "CPCResult",
    "Family",
    "LNCPCModel",
    "LeptokurticNormal",
    "PLROrthogonal",
    "auto_rebase",
    "common_eigh",
    "compare",
    "compare_mixtures",
    "convert_orthogonal",
    "fit",
    "fit_covariances",
    "fit_mixture",
    "flury_hierarchy",
    "fuse",
    "keep_orthogonal",
    "likelihood_ratio_test",
    "mardia_test",
    "orthogonal",
    "orthonormalize",
    "plain_copy",
    "plr_compose",
    "plr_decompose",
    "rebase",
]
