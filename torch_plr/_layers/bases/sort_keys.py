"""A permutation as floats that survive a cast to half precision, or a mean with themselves.

Code that casts a whole checkpoint would round plain indices beyond 256 into each other. So entry i
is the perm[i]-th rung of a ladder of numbers that both half formats hold exactly. Only their order
is read, so the plain indices of format version 1 are keys too. Those are still used where there are
more rows than rungs.
"""

import torch
from torch import Tensor

from torch_plr._map.constants import constant

# bfloat16 has 128 numbers for each exponent. The ladder is drawn from those between 2^-14 and 2^15,
# which float16 holds as well, and from their negatives.
_FIRST_BITS = (127 - 14) * 128
_N_POSITIVE = 29 * 128


def key_dtype(n: int, floating: torch.dtype) -> torch.dtype:
    return floating.to_real() if n <= 2 * _N_POSITIVE else torch.int64


def to_keys(perm: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype == torch.int64:
        return perm
    return _ladder(perm.shape[-1], perm.device)[perm].to(dtype)


def to_permutation(keys: Tensor) -> Tensor:
    return keys.argsort(-1).argsort(-1)


def are_keys(values: Tensor) -> bool:
    """Whether they are the keys of one permutation, and no blend of several."""
    n, ordered = values.shape[-1], values.sort(-1).values.cpu().double()
    if ((ordered - torch.arange(n, device="cpu")).abs() < 0.25).all():  # Plain indices.
        return True
    if n > 2 * _N_POSITIVE or not (ordered.diff() > 0).all():
        return False
    return bool(((ordered / _ladder(n, ordered.device) - 1).abs() < 1 / 64).all())


@constant
def _ladder(n: int, device: torch.device) -> Tensor:
    """Return n ascending keys, spread as widely as fits. They are part of the saved format."""
    half = (n + 1) // 2
    stride = min(128, _N_POSITIVE // half)
    margin = (_N_POSITIVE - half * stride) // 2
    bits = _FIRST_BITS + margin + stride * torch.arange(half, device="cpu")
    sizes = bits.to(torch.int16).view(torch.bfloat16).float()
    return torch.cat([-sizes.flip(0), sizes])[:n].to(device)
