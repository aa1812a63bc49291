"""The keys of a layer's `state_dict`, and the header that it adds to them.

The header is a vector: the version, the base, the dtype, the rows and columns of each matrix, and
the weight's shape. Version 1 held integers. Version 2 holds floats, which code that casts or
averages a whole `state_dict` accepts. Such code rounds large sizes, so they are compared loosely;
the shapes of the other tensors settle the rest. Only a wide matrix could then pass for a tall one,
so its number of rows is stored negative.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._layers.bases.choices import BASES
from torch_plr._layers.bases.layout import Layout

VERSION = 2

# Keys are relative to the holder, whose child "0" is the parametrisation. torch fixes these names.
PARAMETER = "original"
HEADER = "_extra_state"
HEADER_KEY = f"0.{HEADER}"

_BASE_NAMES = tuple(BASES)
# Positions are saved. Append, and never reorder.
DTYPES = (
    torch.float32,
    torch.float64,
    torch.float16,
    torch.bfloat16,
    torch.complex64,
    torch.complex128,
)
_ROUNDING = 1 / 64  # The relative error of a few operations in bfloat16.
_LARGEST_HALF = 65504
_IF_CHANGED = (
    "If you added, scaled or optimised checkpoints, leave out their entries named _extra_state."
)


def base_key(buffer_name: str) -> str:
    return f"0.base.{buffer_name}"


class Header(NamedTuple):
    """What a layer is. `sizes` are the rows and columns of a matrix, then the weight's shape."""

    base: str
    dtype: torch.dtype
    is_wide: bool
    sizes: tuple[float, ...]

    @classmethod
    def of(cls, base: str, dtype: torch.dtype, layout: Layout) -> "Header":
        sides = (layout.k, layout.n) if layout.is_wide else (layout.n, layout.k)
        return cls(base, dtype, layout.is_wide, (*sides, *layout.shape))

    @classmethod
    def decode(cls, tensor: Tensor) -> "Header":
        # A federated optimiser may have nudged the entries. A size that has overflowed stays so.
        version, base, dtype, rows, columns, *shape = tensor.real.round().tolist()
        has_known_codes = 0 <= base < len(_BASE_NAMES) and 0 <= dtype < len(DTYPES)
        if version not in (1, VERSION) or not has_known_codes:
            raise RuntimeError(
                f"Expected an orthogonal layer saved in format version {VERSION} or earlier. Got "
                f"version {version:g}, with base {base:g} and dtype {dtype:g}. Upgrade torch_plr "
                f"to load it. {_IF_CHANGED}"
            )
        is_wide = rows < columns if version == 1 else rows < 0
        sizes = (abs(rows), columns, *shape)
        return cls(_BASE_NAMES[int(base)], DTYPES[int(dtype)], is_wide, sizes)

    def encode(self, device: torch.device | str = "cpu") -> Tensor:
        rows, *other_sizes = self.sizes
        codes = [VERSION, _BASE_NAMES.index(self.base), DTYPES.index(self.dtype)]
        fields = [*codes, -rows if self.is_wide else rows, *other_sizes]
        return torch.tensor(fields, dtype=torch.float32, device="cpu").to(device)

    def require_match(self, saved: "Header", where: str) -> None:
        """Raise unless `saved` describes this layer, in any precision."""
        is_same = (
            saved.base == self.base
            and saved.dtype.is_complex == self.dtype.is_complex
            and saved.is_wide == self.is_wide
            and len(saved.sizes) == len(self.sizes)
            and all(map(_may_be_rounded, saved.sizes, self.sizes))
        )
        if not is_same:
            raise self.mismatch(saved, where)

    def mismatch(self, saved: "Header", where: str) -> RuntimeError:
        return RuntimeError(
            f"Cannot load {where}: it was saved with {saved.describe()}, but this layer has "
            f"{self.describe()}. Build the layer as it was saved; to convert it, load it there and "
            f"assign its weight to this one. {_IF_CHANGED}"
        )

    def describe(self) -> str:
        field = "complex" if self.dtype.is_complex else "real"
        rows, columns, *shape = (f"{size:.0f}" for size in self.sizes)
        return (
            f'base="{self.base}" and a {field} weight of shape ({", ".join(shape)}) '
            f"({rows} x {columns} matrices)"
        )


def _may_be_rounded(saved: float, size: float) -> bool:
    """Whether a cast to half precision could have made `saved` of `size`, by overflow too."""
    return abs(saved - size) <= _ROUNDING * size or min(saved, size) > _LARGEST_HALF
