"""The free parameters behind a likelihood module's log-eigenvalues. They are part of its state.

With nothing tied they are the (k, d) log-eigenvalues themselves. Otherwise they are one vector: the
first group's (only one if it is spherical), and then for each other group its log-ratio of volume,
or all but the last of its log-eigenvalues if it has a shape of its own.
"""

import torch
from torch import Tensor

from torch_plr._stats.models.structures import Structure


def tie(structure: Structure, free: Tensor, k: int, d: int) -> Tensor:
    """Expand the `free` parameters into log-eigenvalues (k, d) that obey the structure."""
    if structure.volume == structure.shape == "V":
        return free
    size = 1 if structure.shape == "I" else d
    first, rest = free[:size].expand(d), free[size:]
    if structure.shape == "V":
        others = rest.view(k - 1, d - 1)
        # The last of each group makes its volume equal to the first group's.
        last = first.sum() - others.sum(-1, keepdim=True)
        return torch.cat([first.unsqueeze(0), torch.cat([others, last], 1)])
    if structure.volume == "V":
        return first + torch.cat([free.new_zeros(1), rest]).unsqueeze(-1)
    return first.expand(k, d)


def untie(structure: Structure, log_eigenvalues: Tensor) -> Tensor:
    """Return the free parameters that `tie` turns into these log-eigenvalues."""
    if structure.volume == structure.shape == "V":
        return log_eigenvalues
    parts = [log_eigenvalues[0, :1] if structure.shape == "I" else log_eigenvalues[0]]
    if structure.shape == "V":
        parts.append(log_eigenvalues[1:, :-1].flatten())
    elif structure.volume == "V":
        parts.append(log_eigenvalues[1:, 0] - log_eigenvalues[0, 0])
    return torch.cat(parts)
