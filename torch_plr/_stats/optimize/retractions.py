"""Turn orthogonal matrices by an angle for each pair of columns. Both ways agree to first order."""

import torch
from torch import Tensor

from torch_plr._map import kernel
from torch_plr._map.constants import constant, small_identity
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame
from torch_plr._map.packing import pack


def of_pairs(matrices: Tensor) -> Tensor:
    """Gather the entries below the diagonal of (..., d, d), by rows, as (..., d (d - 1) / 2)."""
    return matrices.flatten(-2).index_select(-1, _pairs(matrices.shape[-1], matrices.device))


def from_pairs(entries: Tensor, d: int) -> Tensor:
    """Build the strictly lower triangular matrices (..., d, d) that `of_pairs` would read."""
    flat = entries.new_zeros(*entries.shape[:-1], d * d)
    return flat.index_copy_(-1, _pairs(d, entries.device), entries).unflatten(-1, (d, d))


def by_cayley(axes: Tensor, angles: Tensor) -> Tensor:
    """Return Q (I + A / 2) (I - A / 2)^-1, where the skew A has the angles below its diagonal.

    It takes one solve, as 2 Q (I - A / 2)^-1 - Q, which suits a large batch.
    """
    d = axes.shape[-1]
    half = from_pairs(angles / 2, d)
    left = (half.mT - half).add_(small_identity(d, axes.dtype, axes.device))
    return torch.linalg.solve_ex(left, axes, left=False).result.mul_(2).sub_(axes)


def by_plr(axes: Tensor, angles: Tensor) -> Tensor:
    """Apply the PLR map on the base `axes`, with the angles as the entries of L."""
    d = axes.shape[-1]
    return kernel.forward(pack(from_pairs(angles, d)), Form(d, d, Frame(axes))).weight


@constant
def _pairs(d: int, device: torch.device) -> Tensor:
    rows, columns = torch.tril_indices(d, d, -1, device=device)
    return rows * d + columns
