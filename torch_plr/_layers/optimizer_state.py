"""Drop whatever an optimiser remembers that a rebase has made meaningless."""

from torch import Tensor, optim

from torch_plr._layers.bases.base import Change

_DIRECTIONS = ("exp_avg", "momentum_buffer", "grad_avg", "prev")


def revise_state(optimizer: optim.Optimizer, parameter: Tensor, change: Change) -> None:
    if isinstance(optimizer, optim.LBFGS):
        optimizer.state.clear()  # One history spans all its parameters.
        return
    state = optimizer.state.get(parameter, {})
    if isinstance(optimizer, optim.Adagrad):
        if change == Change.TOTAL and state:  # It may not rebuild a missing state.
            state["sum"].fill_(optimizer.defaults["initial_accumulator_value"])
    elif change == Change.TOTAL or isinstance(optimizer, optim.ASGD):  # ASGD averages parameters.
        optimizer.state.pop(parameter, None)
    elif change == Change.TURNED:
        for name in _DIRECTIONS:
            if state.get(name) is not None:
                state[name].zero_()
