"""A permutation as floats that survive a cast to half precision, or a mean with themselves.

Entry i is the perm[i]-th smallest of some numbers that both half formats hold exactly. Only the
order is read, so the plain indices of format version 1 are keys too. They are still used where
there are more rows than such numbers.
"""

import torch
from torch import Tensor

from torch_plr._map.constants import constant

# The bfloat16 bit pattern of 2^-14, and how many follow it within the normal range of float16.
_FIRST, _COUNT = 113 * 128, 29 * 128


def key_dtype(n: int, floating: torch.dtype) -> torch.dtype:
    return floating.to_real() if n <= 2 * _COUNT else torch.int64


def to_keys(perm: Tensor, dtype: torch.dtype) -> Tensor:
    return perm if dtype == torch.int64 else _ladder(perm.shape[-1], perm.device)[perm].to(dtype)


def to_permutation(keys: Tensor) -> Tensor:
    return keys.argsort(-1).argsort(-1)


def are_keys(values: Tensor) -> bool:
    """Whether they are the keys of one permutation, and no blend of several."""
    n, ordered = values.shape[-1], values.sort(-1).values.cpu().double()
    if ((ordered - torch.arange(n, device="cpu")).abs() < 0.25).all():
        return True
    if n > 2 * _COUNT or not (ordered.diff() > 0).all():
        return False
    return bool(((ordered / _ladder(n, ordered.device) - 1).abs() < 1 / 64).all())


@constant
def _ladder(n: int, device: torch.device) -> Tensor:
    half = (n + 1) // 2
    stride = min(128, _COUNT // half)
    bits = _FIRST + (_COUNT - half * stride) // 2 + stride * torch.arange(half, device="cpu")
    sizes = bits.to(torch.int16).view(torch.bfloat16).float()
    return torch.cat([-sizes.flip(0), sizes])[:n].to(device)
