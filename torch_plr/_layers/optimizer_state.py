"""What a rebase means for an optimiser."""

import re
import warnings
from typing import Any

from torch import Tensor, optim

from torch_plr._layers.bases.base import Change
from torch_plr._layers.register import Layer
from torch_plr._layers.wrappers import unwrapped

_DIRECTIONS = ("exp_avg", "momentum_buffer", "grad_avg", "prev")
# By class name, as each is in several packages.
_SCALING = re.compile(r"(?i:adafactor|fromage)|LAMB|LARS|LARC|AGC|(Lamb|Lars|Nero)(?![a-z])")


def revise_state(wrapped: Any, parameter: Tensor, change: Change) -> None:
    """Drop whatever the optimiser remembers that a rebase has made meaningless."""
    for optimizer in unwrapped(wrapped):
        if isinstance(optimizer, optim.Optimizer):
            _revise_state(optimizer, parameter, change)


def _revise_state(optimizer: optim.Optimizer, parameter: Tensor, change: Change) -> None:
    if isinstance(optimizer, optim.LBFGS):
        optimizer.state.clear()  # One history spans all its parameters.
        return
    if change == Change.NONE:
        return
    state = optimizer.state.get(parameter, {})
    if "sum" in state:  # Adagrad may not rebuild a missing state.
        if change == Change.TOTAL:
            state["sum"].fill_(optimizer.defaults.get("initial_accumulator_value", 0))
    elif change == Change.TOTAL or isinstance(optimizer, optim.ASGD):  # ASGD averages parameters.
        optimizer.state.pop(parameter, None)
    elif change == Change.TURNED:
        for name in _DIRECTIONS:
            if state.get(name) is not None:
                state[name].zero_()


def warn_if_scaling(optimizer: Any, layers: list[Layer]) -> None:
    """Warn, once, if the optimiser sizes its steps by parameters that rest at zero."""
    names = [kind.__name__ for each in unwrapped(optimizer) for kind in type(each).__mro__]
    name = next(filter(_SCALING.search, names), None)
    scaled = {
        id(parameter)
        for group in optimizer.param_groups
        if name and group.get("scale_parameter", True)
        for parameter in group["params"]
    }
    misled = [
        layer.upkeep
        for layer in layers
        if layer.base.rests_at_zero
        and id(layer.parameter) in scaled
        and layer.upkeep.warns_of_optimiser
    ]
    if misled:
        warnings.warn(
            f"{name} scales its steps by the size of each parameter, but that of an orthogonal "
            'layer with base="frame" rests at zero, so it will hardly train. Use '
            'orthogonal(layer, base="dense").',
            RuntimeWarning,
            stacklevel=3,
        )
    for upkeep in misled:
        upkeep.warns_of_optimiser = False
