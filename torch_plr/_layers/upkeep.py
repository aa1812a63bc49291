"""What a layer knows of its rebases, and the warning when it drifts too far without them."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Base
from torch_plr._torch_internals import version_of

# Some optimisers also write outside their steps. More writes mean steps that no rebaser sees.
_WRITES_BETWEEN_STEPS = 16


@dataclass
class Upkeep:
    n_rebasers: int = 0
    # The parameter's version when a rebaser last looked at it, or None during a step.
    checked_version: int | None = None
    # A hint for speed alone, which `auto_rebase` keeps up to date and the kernel verifies.
    is_at_base: bool = False
    warns_far_out: bool = True
    warns_of_optimiser: bool = True
    warns_of_checkpoint: bool = True

    def __deepcopy__(self, memo: dict[int, Any]) -> "Upkeep":
        return replace(self, n_rebasers=0, is_at_base=False)  # No optimiser rebases a copy.

    def watches_drift(self, parameter: Tensor) -> bool:
        """Whether a forward pass should measure the drift, because no rebaser has."""
        if not (self.warns_far_out and parameter.requires_grad):
            return False
        if not self.n_rebasers:
            return True
        if torch.compiler.is_compiling() or self.checked_version is None:
            return False
        return (version_of(parameter) or 0) > self.checked_version + _WRITES_BETWEEN_STEPS

    def report_drift(self, base: Base, drift: float) -> None:
        if self.warns_far_out and is_far_out(type(base), base.layout.k, drift):
            self.warns_far_out = False
            warn_far_out(base.layout.n, base.layout.k)


def is_far_out(kind: type[Base], k: int, drift: float) -> bool:
    return drift > kind.limits(k).warn


def warn_far_out(n: int, k: int) -> None:
    warnings.warn(
        f"An orthogonal {n} x {k} weight has run far out in its chart, where training slows down "
        "and some matrices cannot be reached. Call torch_plr.auto_rebase(model, optimizer) once "
        "after making the optimiser, or torch_plr.rebase(model) between steps.",
        RuntimeWarning,
        stacklevel=2,
    )
