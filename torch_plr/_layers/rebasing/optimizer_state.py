"""Let an optimiser follow a rebase, which changes the parameter behind its back.

torch has no interface for that, so the entries of an optimiser's state are known by their names,
as torch and the well-known packages give them. Moments mostly stay, and copies of the parameter
move along.
"""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, optim

from torch_plr._layers.bases.base import Change
from torch_plr._layers.finding import Layer
from torch_plr._torch_internals import forget_sizes

# Running means of the gradient, which are wrong once the coordinates have turned.
_DIRECTIONS = {"exp_avg", "momentum_buffer", "grad_avg", "prev"}
# Entries that begin at zero, and so can be restarted in place.
_ZERO_AT_FIRST = _DIRECTIONS | {
    *("step", "exp_avg_sq", "max_exp_avg_sq", "square_avg", "exp_inf", "acc_delta", "variance"),
    *("exp_avg_var", "max_exp_avg_var", "exp_avg_diff", "exp_avg_slow", "exp_avg_lr"),
    "ax",  # ASGD's average is a copy of the parameter too, but it begins at zero.
}
# Further entries that are known to be no copy of the parameter.
_OTHER_MOMENTS = {
    *("sum", "step_size", "row_var", "col_var", "m", "v", "s", "momentum", "velocity", "hessian"),
    *("moment1", "moment2", "state1", "state2", "grad_sum_sq", "neg_pre_grad", "previous_grad"),
    *("exp_hessian_diag_sq", "kahan_comp", "compensation"),
}
# Earlier, averaged or wider values of the parameter itself.
COPIES = {
    *("z", "x", "y", "ax", "x0", "p0", "slow", "slow_param", "slow_params", "slow_buffer"),
    *("lookahead_slow_buff", "cached_params", "backup_params", "old_p", "master_param"),
}
_MOMENTS = (_ZERO_AT_FIRST | _OTHER_MOMENTS) - COPIES
# Entries that, in torch's own optimisers, have a value for each entry of the parameter.
_ENTRYWISE = (_ZERO_AT_FIRST | {"sum", "step_size"}) - {"step"}
SCHEDULE_FREE_ITERATE = "z"
# Optimisers that scale a step by the parameter's size, by name, as many packages have each.
_SCALING = re.compile(r"(?i:adafactor|fromage)|LAMB|LARS|LARC|AGC|(Lamb|Lars|Nero)(?![a-z])")


def copies_of(optimizers: Sequence[Any], parameter: Tensor) -> list[Tensor]:
    """Return the optimisers' own copies of `parameter`, each once, for a rebase to move."""
    entries = _shaped_like(optimizers, parameter)
    return list({id(value): value for name, value in entries if name in COPIES}.values())


@contextmanager
def copies_following(optimizers: Sequence[Any], parameters: Sequence[Tensor]) -> Iterator[None]:
    """Shift the optimisers' copies of the parameters by as much as the block shifts those."""
    olds = [parameter.detach().clone() for parameter in parameters]
    yield
    for parameter, old in zip(parameters, olds, strict=True):
        for copy in copies_of(optimizers, parameter):
            copy.detach().add_(parameter.detach().to(copy) - old.to(copy))


def foreign_entries(optimizers: Sequence[Any], parameter: Tensor) -> set[str]:
    """Name the entries of the parameter's state that have its shape, and are no known moment."""
    return {name for name, _ in _shaped_like(optimizers, parameter)} - _MOMENTS


def has_only_moments(optimizers: Sequence[Any]) -> bool:
    """Tell quickly that no parameter has `foreign_entries`, as under most optimisers."""
    states = (getattr(each, "state", None) for each in optimizers)
    return all(
        isinstance(entries, dict) and entries.keys() <= _MOMENTS
        for state in states
        if isinstance(state, Mapping)
        for entries in state.values()
    )


def may_rebase(optimizers: Sequence[Any], layer: Layer) -> bool:
    """Whether a layer should be rebased under these optimisers. If their state is unknown, warn.

    A dense layer trains correctly without rebases, but not with a copy that is left behind.
    """
    if layer.base.needs_rebases:
        return True
    names = foreign_entries(optimizers, layer.parameter)
    # Schedule-free iterates z stray far from their average. Kept at unit size, the average then
    # passes through singular matrices, where the weight's determinant changes sign.
    if SCHEDULE_FREE_ITERATE in names:
        return False
    unknown = names - COPIES
    if unknown and layer.upkeep.warns_of_optimiser:
        layer.upkeep.warns_of_optimiser = False
        warnings.warn(
            f"{type(optimizers[0]).__name__} keeps {sorted(unknown)}, which may be a copy of the "
            "parameter that a rebase would invalidate, so dense orthogonal layers are not being "
            "rebased. If it is no copy, call torch_plr.rebase(model) every few steps.",
            RuntimeWarning,
            stacklevel=2,
        )
    return not unknown


def revise_state(optimizers: Sequence[Any], parameter: Tensor, change: Change) -> None:
    """Reset whatever the optimisers remember that a rebase has made meaningless."""
    for optimizer in optimizers:
        if isinstance(optimizer, optim.LBFGS):
            optimizer.state.clear()  # One history spans all its parameters.
            continue
        state = _state_of(optimizer, parameter)
        if change == Change.NONE or not state:
            continue
        # ASGD's average spans all earlier bases, so no offset carries it.
        if change == Change.TOTAL or isinstance(optimizer, optim.ASGD):
            _restart(optimizer, parameter, state)
        elif change == Change.TURNED:
            for name in _DIRECTIONS & state.keys():
                if state[name] is not None:
                    state[name].zero_()


def restart_resized(optimizers: Sequence[Any], parameter: Tensor, old_shape: torch.Size) -> None:
    """Start the state of a parameter afresh, which has a new meaning and had the `old_shape`."""
    for optimizer in optimizers:
        forget_sizes(optimizer)
        state = _state_of(optimizer, parameter)
        for name, value in state.items():
            if isinstance(value, Tensor) and value.shape == old_shape:
                state[name] = value.new_empty(parameter.shape)
    revise_state(optimizers, parameter, Change.TOTAL)


def check_shapes(optimizers: Sequence[Any], layers: list[Layer]) -> None:
    """Refuse moments of another shape than their parameter, past whose end fused Adam would write.

    Only torch's own optimisers are judged, as others may compress their moments.
    """
    for optimizer in optimizers:
        if not type(optimizer).__module__.startswith("torch.optim."):
            continue
        for layer in layers:
            for name, value in _state_of(optimizer, layer.parameter).items():
                shape = layer.parameter.shape
                if name in _ENTRYWISE and isinstance(value, Tensor) and value.shape != shape:
                    raise ValueError(
                        f"The optimiser's {name} for {layer.name} has shape {tuple(value.shape)}, "
                        f"but the parameter has {tuple(shape)}, so it is from another "
                        "parametrisation. Make a new optimiser, or pass the old one to "
                        "convert_orthogonal(model, optimizer)."
                    )


def _state_of(optimizer: Any, parameter: Tensor) -> dict[str, Any]:
    state = getattr(optimizer, "state", None)
    return state.get(parameter, {}) if isinstance(state, Mapping) else {}


def _shaped_like(optimizers: Sequence[Any], parameter: Tensor) -> list[tuple[str, Tensor]]:
    """Return the named entries of the parameter's state that have its shape."""
    return [
        (name, value)
        for optimizer in optimizers
        for name, value in _state_of(optimizer, parameter).items()
        if isinstance(value, Tensor) and value.shape == parameter.shape
    ]


def _restart(optimizer: Any, parameter: Tensor, state: dict[str, Any]) -> None:
    """Put back the first values. The keys stay, since a distributed checkpoint needs them all."""
    groups = (g for g in optimizer.param_groups if any(p is parameter for p in g["params"]))
    group: dict[str, Any] = next(groups, {})
    first: dict[str, Any] = {
        **dict.fromkeys(COPIES, parameter),
        **dict.fromkeys(_ZERO_AT_FIRST, 0),
        "mu": 1,  # ASGD
        "eta": group.get("lr"),  # ASGD
        "mu_product": 1,  # NAdam
        "step_size": group.get("lr"),  # Rprop
        "sum": group.get("initial_accumulator_value", 0),  # Adagrad
    }
    if not state.keys() <= first.keys():  # The optimiser alone knows how to start the others.
        state.clear()
        return
    for name, value in state.items():
        if not isinstance(value, Tensor):
            state[name] = None if value is None else first[name]
        elif first[name] is parameter:
            value.copy_(parameter)
        elif value.is_complex() and name in ("sum", "step_size"):  # One for each real part.
            torch.view_as_real(value).fill_(float(first[name]))
        else:
            value.fill_(float(first[name]))


def warn_if_scaling(optimizers: Sequence[Any], layers: list[Layer]) -> None:
    """Warn, once, if one of the optimisers sizes its steps by parameters that rest at zero."""
    names = [kind.__name__ for each in optimizers for kind in type(each).__mro__]
    name = next(filter(_SCALING.search, names), None)
    if name is None:
        return
    scaled = {
        id(parameter)
        for optimizer in optimizers
        for group in getattr(optimizer, "param_groups", ())  # A wrapper need not have them.
        if group.get("scale_parameter", True)  # An option of the Adafactor of transformers.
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
