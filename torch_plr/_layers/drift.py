"""How far a layer has moved from its base, and the warning when that is too far."""

import warnings

import torch
from torch import Tensor

# Drift is scaled so that a rebase is due at 1.
REBASE_AT = 1.0
WARN_AT = 8.0


def drift(packed: Tensor, k: int, pivoted: bool) -> Tensor:
    """The largest drift in the batch, as a scalar on the device."""
    if packed.numel() == 0:
        return torch.zeros((), device=packed.device)
    if pivoted:
        # Pivoting leaves every entry within 1, or within sqrt(2) if it is complex.
        return packed.abs().max() / 2
    norms = torch.linalg.vector_norm(packed, dim=-1)
    return (norms if packed.ndim == 1 else norms.max()) / (0.25 * k**0.5)


def warn_far_out(n: int, k: int) -> None:
    warnings.warn(
        f"An orthogonal {n} x {k} weight has run far out in its chart, where training slows down "
        "and some matrices cannot be reached. Call torch_plr.auto_rebase(model, optimizer) once "
        "after making the optimiser, or torch_plr.rebase(model) between steps.",
        RuntimeWarning,
        stacklevel=2,
    )
