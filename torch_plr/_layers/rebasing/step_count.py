"""Warn when a capturable layer trains with nothing rebasing it.

Other layers measure their drift in the forward pass. That takes a host read, which a capturable
layer must not make, so its optimiser's steps are counted instead. Only a global hook sees those
whether the model is eager, fused or compiled.
"""

import warnings
from functools import cache
from typing import Any
from weakref import WeakSet

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook

# Under Adam at a rate of 0.01, a weight has been seen to turn to NaN soon after this.
_MOST_UNTENDED_STEPS = 25

_watched: WeakSet[Any] = WeakSet()


def watch_steps(parametrization: Any) -> None:
    """Count the steps that train this capturable `PLROrthogonal`, for as long as it lives."""
    _install_hook()
    _watched.add(parametrization)


@cache
def _install_hook() -> None:
    register_optimizer_step_post_hook(_count_step)


def _count_step(optimizer: Optimizer, *_: Any) -> None:
    if torch.compiler.is_compiling():  # A compiled step must stay one graph.
        return
    untended = [each for each in _watched if not each._upkeep.is_tended]
    if not untended:
        return
    stepped = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
    for parametrization in untended:
        parameter, upkeep = parametrization._parameter(), parametrization._upkeep
        if id(parameter) not in stepped or not parameter.requires_grad:
            continue
        upkeep.n_untended_steps += 1
        if upkeep.n_untended_steps > _MOST_UNTENDED_STEPS:
            _watched.discard(parametrization)
            warnings.warn(
                f"A capturable orthogonal layer has taken over {_MOST_UNTENDED_STEPS} steps with "
                "nothing rebasing it, and its weight can turn to NaN. Add the line "
                "torch_plr.auto_rebase(model, optimizer) after making the optimiser.",
                RuntimeWarning,
                stacklevel=3,
            )
