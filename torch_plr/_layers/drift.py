"""How far a layer has moved from its base, and the warning when that is too far."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor


class Limits(NamedTuple):
    """The drifts at which a rebase is due, and at which a layer that gets none warns."""

    rebase: float
    warn: float


def limits(k: int, pivoted: bool) -> Limits:
    # Pivoting leaves every entry within 1, or within sqrt(2) if it is complex.
    return Limits(2.0, 16.0) if pivoted else Limits(0.25 * k**0.5, 2 * k**0.5)


def drift(packed: Tensor, pivoted: bool) -> Tensor:
    """The largest entry of L - I if it was pivoted, else its norm; the largest in the batch."""
    if packed.numel() == 0:
        return torch.zeros((), device=packed.device)
    if pivoted:
        return packed.abs().max()
    norms = torch.linalg.vector_norm(packed, dim=-1)
    return norms if packed.ndim == 1 else norms.max()


def warn_far_out(n: int, k: int) -> None:
    warnings.warn(
        f"An orthogonal {n} x {k} weight has run far out in its chart, where training slows down "
        "and some matrices cannot be reached. Call torch_plr.auto_rebase(model, optimizer) once "
        "after making the optimiser, or torch_plr.rebase(model) between steps.",
        RuntimeWarning,
        stacklevel=2,
    )
