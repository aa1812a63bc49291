"""What a layer checks before torch copies a checkpoint into it."""

import warnings
from typing import Any

from torch_plr._layers.bases.base import Base
from torch_plr._layers.saved_format import Header
from torch_plr._layers.upkeep import Upkeep


def check_checkpoint(
    state: dict[str, Any], prefix: str, header: Header, base: Base, upkeep: Upkeep
) -> bool:
    """Whether `state` holds the whole layer, whose parametrisation list has this `prefix`."""
    name = prefix.removesuffix(".")
    if prefix + "0._extra_state" in state:
        saved_header = Header.decode(state[prefix + "0._extra_state"])
        header.require_match(saved_header, name)
        shape = getattr(state.get(prefix + "original"), "shape", base.parameter_shape)
        if shape != base.parameter_shape and saved_header.sizes != header.sizes:
            raise header.mismatch(saved_header.describe(), name)
    saved = {key: state.get(f"{prefix}0.base.{key}") for key, _ in base.named_buffers()}
    has_base = all(buffer is not None for buffer in saved.values())
    has_parameter = prefix + "original" in state
    if has_base:
        try:
            base.check_saved(saved)
        except ValueError as error:
            raise RuntimeError(f"Cannot load {name}: {error}") from None
    elif has_parameter and upkeep.warns_of_checkpoint:
        upkeep.warns_of_checkpoint = False
        warnings.warn(
            f'The checkpoint has the parameter of an orthogonal layer with base="{base.name}" but '
            "not its buffers, which hold most of what it learnt, so it does not restore the "
            'weight. Save the whole state_dict, or train with base="dense", whose parameter holds '
            "everything.",
            RuntimeWarning,
            stacklevel=2,
        )
    return has_base and has_parameter
