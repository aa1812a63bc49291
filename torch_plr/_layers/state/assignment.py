"""Check a weight that is given to a layer, and move the base to it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_plr._layers.bases.base import Base, Move
from torch_plr._layers.bases.layout import Layout
from torch_plr._layers.integration.sharding import is_sharded, overwrite
from torch_plr._layers.state.saved_format import DTYPES
from torch_plr._map.accuracy import largest_deviation, tolerance
from torch_plr._map.decomposition import check_matrices
from torch_plr._map.precision import has_float64, widen, widest, working_dtype
from torch_plr._map.stable import householder_qr
from torch_plr._map.suspension import full_precision
from torch_plr._torch_internals import has_values


def check_weight(weight: Tensor) -> None:
    """Raise unless `weight` is a whole, finite batch of matrices in a dtype that can be saved."""
    check_matrices(weight, "the weight")
    if weight.dtype not in DTYPES:
        raise ValueError(f"Expected a weight with a dtype in {DTYPES}. Got {weight.dtype}.")
    check_whole(weight)
    if has_values(weight) and not weight.isfinite().all():
        raise ValueError(
            "Expected a finite weight. Got NaN or infinity. Initialise it first, for example "
            "with torch.nn.init.orthogonal_."
        )


def check_whole(tensor: Tensor) -> None:
    if is_sharded(tensor):
        raise ValueError(
            "Expected a whole weight. Got a sharded one. Register and assign before fully_shard."
        )


def check_fit(weight: Tensor, base: Base) -> None:
    """Raise unless the layer with this base can hold `weight`."""
    if weight.shape != base.layout.shape:
        raise ValueError(
            f"Expected a weight of shape {base.layout.shape}. Got {tuple(weight.shape)}. "
            "Reshape or transpose it before assigning."
        )
    if weight.is_complex() and not base.is_complex:
        raise ValueError("Expected a real weight. Got a complex one. Build a complex layer.")


def check_plain_weight(weight: Tensor, base: Base) -> None:
    """Refuse a saved weight unless it is orthogonal to the rounding of its dtype."""
    check_weight(weight)
    check_fit(weight, base)
    if not has_values(weight):
        return
    deviation, allowed = deviation_of(weight, base.layout), allowed_deviation(weight.dtype)
    if not deviation <= allowed:
        raise ValueError(
            f"Expected an orthogonal weight, with max|W'W - I| <= {allowed:.1e}. Got "
            f"{deviation:.1e}. To replace it by its QR factor, load it before calling "
            "orthogonal(), or assign it to the layer."
        )


def deviation_of(weight: Tensor, layout: Layout) -> float:
    """Return max|W'W - I| over the weight's matrices. This reads the host."""
    with full_precision(weight.device):
        return largest_deviation(layout.to_matrices(widen(weight)))


def allowed_deviation(dtype: torch.dtype) -> float:
    """Return the promised bound on that, with the rounding to `dtype` added."""
    return 4 * tolerance(working_dtype(dtype)) + 2 * torch.finfo(dtype).eps


def move_for(base: Base, weight: Tensor, dtype: torch.dtype, device: torch.device) -> Move:
    """Work out the move of `base` to `weight`, or to its QR factor if it is not orthogonal.

    The parameter gets this dtype and device. If there are no values, no buffer moves.
    """
    if device.type == "meta" or not has_values(weight):
        return Move({}, weight.new_empty(base.parameter_shape, dtype=dtype, device=device), [])
    wide = widest(dtype, device)
    if has_float64(device):
        weight = weight.to(device).to(wide)
    else:  # The other order would put a float64 weight on a device that has none.
        weight = weight.to(wide).to(device)
    tall = base.layout.to_matrices(weight)
    with full_precision(device):
        # A weight that is orthogonal with room to spare keeps its bits.
        if not largest_deviation(tall) <= tolerance(working_dtype(dtype)) / 8:
            tall = householder_qr(tall)[0]
        return base.move_to(tall, dtype, smoothly=False)


def write_move(
    move: Move, base: Base, parameter: Tensor | None, follow: Callable[[], None] = lambda: None
) -> None:
    """Write a move into the base and any `parameter`, and then call `follow`.

    A new base with the old parameter would give another orthogonal weight, and nobody would
    notice. So after a Ctrl-C all is written again before it takes effect, and `follow` must be safe
    to repeat. A second Ctrl-C within those microseconds is obeyed.
    """

    def write() -> None:
        for name, value in move.buffers.items():
            getattr(base, name).copy_(value)
        if parameter is not None:
            overwrite(parameter, move.parameter)
        follow()

    try:
        write()
    except (KeyboardInterrupt, SystemExit):
        write()
        raise
