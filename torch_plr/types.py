"""The types that the public functions and methods return, for annotations.

Only `Derivatives` and `Information` are meant to be constructed by hand, in a subclass of `Family`.
"""

from torch_plr._layers.fusing.fuse import FuseHandle
from torch_plr._layers.keeping.keep import KeepHandle
from torch_plr._layers.rebasing.automatic import RebaseHandle
from torch_plr._map.decomposition import PLRFactors
from torch_plr._stats.api.common_eigh import CommonEigh
from torch_plr._stats.api.comparison import Comparison
from torch_plr._stats.api.hierarchy import Hierarchy
from torch_plr._stats.api.likelihood_ratio import LikelihoodRatioTest
from torch_plr._stats.api.mixture_comparison import MixtureComparison
from torch_plr._stats.inference.bootstrap import Bootstrap, Intervals
from torch_plr._stats.inference.uncertainty import StandardErrors
from torch_plr._stats.models.family import Derivatives, Information
from torch_plr._stats.models.mixture_module import CPCMixtureModel
from torch_plr._stats.results.mixture import MixtureResult
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.results.summary import Summary
from torch_plr._stats.results.table import Table

__all__ = [
    "Bootstrap",
    "CPCMixtureModel",
    "CPCResult",
    "CommonEigh",
    "Comparison",
    "Derivatives",
    "FuseHandle",
    "Hierarchy",
    "Information",
    "Intervals",
    "KeepHandle",
    "LikelihoodRatioTest",
    "MixtureComparison",
    "MixtureResult",
    "PLRFactors",
    "RebaseHandle",
    "StandardErrors",
    "Summary",
    "Table",
]
