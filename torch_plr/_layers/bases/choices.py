"""The bases by name."""

from typing import Literal

from torch_plr._layers.bases.base import Base
from torch_plr._layers.bases.dense import DenseBase
from torch_plr._layers.bases.frame import FrameBase
from torch_plr._layers.bases.permutation import PermutationBase

BaseName = Literal["frame", "permutation", "dense"]

# Positions are saved. Append, and never reorder.
BASES: dict[str, type[Base]] = {kind.name: kind for kind in (FrameBase, PermutationBase, DenseBase)}
