"""The header that a layer adds to its `state_dict`: integers, so that any loader accepts it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._layers.bases.choices import BASES
from torch_plr._layers.layout import Layout

VERSION = 1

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


class Header(NamedTuple):
    base: str
    dtype: torch.dtype
    matrices: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, base: str, dtype: torch.dtype, layout: Layout) -> "Header":
        sides = (layout.k, layout.n) if layout.wide else (layout.n, layout.k)
        return cls(base, dtype, sides, layout.shape)

    @classmethod
    def decode(cls, tensor: Tensor) -> "Header":
        version, *fields = (int(value) for value in tensor.tolist())
        if version != VERSION:
            raise RuntimeError(
                f"Expected an orthogonal layer saved in format version {VERSION}. Got version "
                f"{version}. Upgrade torch_plr to load it."
            )
        base, dtype, rows, columns, *shape = fields
        return cls(_BASES[base], DTYPES[dtype], (rows, columns), tuple(shape))

    def encode(self) -> Tensor:
        fields = [VERSION, _BASES.index(self.base), DTYPES.index(self.dtype)]
        return torch.tensor([*fields, *self.matrices, *self.shape], device="cpu")

    def describe(self) -> str:
        field = "complex" if self.dtype.is_complex else "real"
        rows, columns = self.matrices
        return (
            f'base="{self.base}" and a {field} weight of shape {self.shape} '
            f"({rows} x {columns} matrices)"
        )

    def require_match(self, saved: "Header", key: str) -> None:
        if saved.describe() != self.describe():
            raise RuntimeError(
                f"Cannot load {key}: it was saved with {saved.describe()}, but this layer has "
                f"{self.describe()}. Build the layer as it was saved; to convert it, load it "
                "there and assign its weight to this one."
            )
