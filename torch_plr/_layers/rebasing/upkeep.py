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
# A layer that is rebased this often cannot stall, however far it drifts in between.
_WRITES_BETWEEN_REBASES_BY_HAND = 100


@dataclass
class Upkeep:
    """Who tends one layer by rebasing it, and which of its warnings have yet to be given.

    A forward pass measures the drift only while nobody is known to tend the layer. Time is told by
    the parameter's version, which torch raises at each write.
    """

    n_rebasers: int = 0  # Live calls of `auto_rebase`.
    is_rebased_by_hand: bool = False
    # The parameter's version up to which rebases are known to look after it. None during a step.
    tended_until: int | None = None
    # Whether it has just been rebased. This is only a hint for speed, which the kernel verifies.
    is_at_base: bool = False
    n_untended_steps: int = 0  # Counted for capturable layers only.
    warns_far_out: bool = True
    warns_of_optimiser: bool = True

    def __deepcopy__(self, memo: dict[int, Any]) -> "Upkeep":
        # Nothing rebases a copy.
        return replace(self, n_rebasers=0, is_rebased_by_hand=False, is_at_base=False)

    @property
    def is_tended(self) -> bool:
        return self.n_rebasers > 0 or self.is_rebased_by_hand

    def note_step(self) -> None:
        """Record that an optimiser with `auto_rebase` is about to step."""
        self.is_at_base, self.tended_until = False, None

    def note_check(self, parameter: Tensor) -> None:
        """Record that `auto_rebase` has just looked at the parameter."""
        self.tended_until = (version_of(parameter) or 0) + _WRITES_BETWEEN_STEPS
        self.n_untended_steps = 0  # A layer that was thawed later has no rebaser on record.

    def note_rebase_by_hand(self, parameter: Tensor) -> None:
        self.is_rebased_by_hand = True
        self.tended_until = (version_of(parameter) or 0) + _WRITES_BETWEEN_REBASES_BY_HAND

    def watches_drift(self, parameter: Tensor) -> bool:
        """Whether a forward pass should measure the drift, because nothing is rebasing it."""
        if not (self.warns_far_out and parameter.requires_grad):
            return False
        if not self.is_tended:
            return True
        if torch.compiler.is_compiling() or self.tended_until is None:
            return False
        return (version_of(parameter) or 0) > self.tended_until

    def report_drift(self, base: Base, drift: float) -> None:
        """Warn, once, if a forward pass has measured a drift beyond the limit."""
        if self.warns_far_out and drift > base.limits(base.layout.k).warn:
            self.warns_far_out = False
            warn_far_out(base.layout.n, base.layout.k)


def warn_far_out(n: int, k: int) -> None:
    warnings.warn(
        f"An orthogonal {n} x {k} weight has run far out from where it was last rebased, so it "
        "now learns slowly and may stall. Add the line torch_plr.auto_rebase(model, optimizer) "
        "after making the optimiser, or call torch_plr.rebase(model) every few steps.",
        RuntimeWarning,
        stacklevel=2,
    )
