"""The header that a layer adds to its `state_dict`.

It is a vector: the version, the base, the dtype, the rows and columns of each matrix, and the
weight's shape. Version 1 held integers. Version 2 holds floats, which code that casts or averages
a whole `state_dict` accepts. Such code rounds large sizes, so they are compared loosely; the
shapes of the other tensors settle the rest. Only a wide matrix could then pass for a tall one, so
its number of rows is stored negative.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._layers.bases.choices import BASES
from torch_plr._layers.bases.layout import Layout

VERSION = 2
HEADER = "_extra_state"

_BASES = tuple(BASES)
# Positions are saved. Append, and never reorder.
DTYPES = (
    torch.float32,
    torch.float64,
    torch.float16,
    torch.bfloat16,
    torch.complex64,
    torch.complex128,
)
_ROUNDING = 1 / 64  # Of a few operations in bfloat16.
_LARGEST_HALF = 65504


class Header(NamedTuple):
    base: str
    dtype: torch.dtype
    is_wide: bool
    sizes: tuple[float, ...]

    @classmethod
    def of(cls, base: str, dtype: torch.dtype, layout: Layout) -> "Header":
        sides = (layout.k, layout.n) if layout.wide else (layout.n, layout.k)
        return cls(base, dtype, layout.wide, (*sides, *layout.shape))

    @classmethod
    def decode(cls, tensor: Tensor) -> "Header":
        values = tensor.real.tolist()
        version, base, dtype, rows, columns, *shape = values
        if round(version) not in (1, VERSION) or round(base) >= len(_BASES):
            raise RuntimeError(
                f"Expected an orthogonal layer saved in format version {VERSION} or earlier. Got "
                f"version {version:g}. Upgrade torch_plr to load it. If you added or scaled "
                "checkpoints, leave out their entries named _extra_state."
            )
        is_wide = rows < columns if round(version) == 1 else rows < 0
        return cls(_BASES[round(base)], DTYPES[round(dtype)], is_wide, (abs(rows), columns, *shape))

    def encode(self, device: torch.device | str = "cpu") -> Tensor:
        rows, *sizes = self.sizes
        codes = [VERSION, _BASES.index(self.base), DTYPES.index(self.dtype)]
        fields = [*codes, -rows if self.is_wide else rows, *sizes]
        return torch.tensor(fields, dtype=torch.float32, device="cpu").to(device)

    def describe(self) -> str:
        field = "complex" if self.dtype.is_complex else "real"
        rows, columns, *shape = (f"{size:.0f}" for size in self.sizes)
        return (
            f'base="{self.base}" and a {field} weight of shape ({", ".join(shape)}) '
            f"({rows} x {columns} matrices)"
        )

    def require_match(self, saved: "Header", key: str) -> None:
        mine, theirs = (
            (h.base, h.dtype.is_complex, h.is_wide, len(h.sizes)) for h in (self, saved)
        )
        if mine != theirs or not all(map(_may_be_rounded, saved.sizes, self.sizes)):
            raise self.mismatch(saved.describe(), key)

    def mismatch(self, saved: str, key: str) -> RuntimeError:
        return RuntimeError(
            f"Cannot load {key}: it was saved with {saved}, but this layer has {self.describe()}. "
            "Build the layer as it was saved; to convert it, load it there and assign its weight "
            "to this one."
        )


def _may_be_rounded(saved: float, size: float) -> bool:
    return abs(saved - size) <= _ROUNDING * size or min(saved, size) > _LARGEST_HALF
