"""Know which of a layer's tensors have values, and give values to a layer that has none.

A layer that is built on the meta device gets fresh memory later, and what that memory happens to
hold proves nothing. A layer knows three things instead: the keys that `load_state_dict` brought,
the NaN that it wrote into fresh memory itself, and the mark that transformers puts on what it has
loaded.
"""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor, nn

from torch_plr._layers.bases.base import Base, Move
from torch_plr._layers.integration.sharding import (
    gathered,
    groups_of,
    is_sharded,
    take_from_first,
    working_device,
)
from torch_plr._layers.state.assignment import move_for, write_move
from torch_plr._layers.state.saved_format import HEADER_KEY, PARAMETER, Header, base_key
from torch_plr._map.precision import is_unset, working_dtype
from torch_plr._torch_internals import is_inside_ddp, is_managed_by_fsdp


class Stage(Enum):
    """How far a layer is from being usable. Its first use takes it on to READY."""

    UNREGISTERED = auto()  # It has not been shown a weight, so it has no base.
    EMPTY = auto()  # It comes from the meta device, so some tensors may have no values.
    PARTLY_LOADED = auto()  # It has values, and a load has replaced only some of them.
    READY = auto()


@dataclass
class Loading:
    """A layer's stage, and the names of the tensors that have been loaded during that stage."""

    stage: Stage = Stage.UNREGISTERED
    arrived: set[str] = field(default_factory=set)
    has_warned: bool = False

    def reset(self, stage: Stage) -> None:
        self.stage, self.arrived = stage, set()

    def receive(self, names: Collection[str]) -> None:
        if names and self.stage is Stage.READY:
            self.stage = Stage.PARTLY_LOADED
        self.arrived.update(names)

    def has_received(self, base: Base) -> bool:
        """Whether every buffer of `base` has arrived."""
        return all(name in self.arrived for name, _ in base.named_buffers())

    def warn_of_missing_base(self, base: Base) -> None:
        if self.has_warned:
            return
        self.has_warned = True
        warnings.warn(
            f'The checkpoint has the parameter of an orthogonal layer with base="{base.name}" but '
            "not its buffers, which hold most of what it learnt. Unless a later shard brings them, "
            'the weight is not restored. Save the whole state_dict, or train with base="dense", '
            "whose parameter holds everything.",
            RuntimeWarning,
            stacklevel=2,
        )


def check_checkpoint(state: dict[str, Any], prefix: str, header: Header, base: Base) -> list[str]:
    """Raise unless the entries of `state` for the holder at `prefix` suit this header and base.

    Returns:
        The names of the tensors that are among those entries: the parameter, and the buffers.
    """
    where = prefix.removesuffix(".")
    if prefix + HEADER_KEY in state:
        saved_header = Header.decode(state[prefix + HEADER_KEY])
        header.require_match(saved_header, where)
        # Sizes that differ only a little have passed as rounding. The parameter's shape tells.
        shape = getattr(state.get(prefix + PARAMETER), "shape", base.parameter_shape)
        if shape != base.parameter_shape and saved_header.sizes != header.sizes:
            raise header.mismatch(saved_header, where)
    saved = {name: state.get(prefix + base_key(name)) for name, _ in base.named_buffers()}
    try:
        base.check_saved(saved)
    except ValueError as error:
        raise RuntimeError(f"Cannot load {where}: {error}") from None
    saved[PARAMETER] = state.get(prefix + PARAMETER)
    return [name for name, tensor in saved.items() if tensor is not None]


@torch.no_grad()
def random_move(base: Base, parameter: Tensor) -> Move:
    """Work out the move of `base` to a uniformly random weight.

    If `parameter` is sharded, every process must call this, and all get the first one's draw.
    """
    device = working_device(parameter)
    noise = torch.randn(base.layout.shape, dtype=working_dtype(parameter.dtype), device=device)
    take_from_first([noise], groups_of(parameter))
    return move_for(base, noise, parameter.dtype, device)


@torch.no_grad()
def fill_unset(
    base: Base, parameter: Tensor, holder: nn.Module, arrived: set[str], may_draw: bool
) -> None:
    """Draw the base, and the parameter too if it is unset. Whatever was written is kept.

    A part of a base cannot be drawn to fit the rest, so a layer that has only a part is an error.
    """
    buffers = dict(base.named_buffers())
    tensors = buffers | {PARAMETER: gathered([parameter])[0]}
    unset = {name for name, tensor in tensors.items() if name not in arrived and is_unset(tensor)}
    if not unset:
        base.repair()
        return
    if not unset.issuperset(buffers):
        raise RuntimeError(
            f"An orthogonal layer has been loaded in part: it has no values for {sorted(unset)}. "
            "Load the rest of the checkpoint, or call reset_parameters() on every module that "
            "has it."
        )
    is_gathered_copy = is_managed_by_fsdp(holder) and not is_sharded(parameter)
    if not may_draw or is_inside_ddp() or is_gathered_copy:
        raise RuntimeError(
            "An orthogonal layer was built on the meta device and has no values, and each process "
            "would now draw its own. Load a checkpoint, or call reset_parameters() on every module "
            "that has it, after to_empty and before DistributedDataParallel or the first pass."
        )
    write_move(random_move(base, parameter), base, parameter if PARAMETER in unset else None)
