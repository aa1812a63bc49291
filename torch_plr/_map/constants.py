"""Share small read-only tensors between calls."""

from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torch_plr._map import subclasses
from torch_plr._torch_internals import is_faking, is_transformed

Maker = TypeVar("Maker", bound=Callable[..., Any])


def constant(make: Maker) -> Maker:
    """Like `functools.cache`, but what a tracer made is never kept, nor is a tracer given what is.

    Nothing is ever dropped, since a CUDA graph may hold its address. Nor is anything kept from
    during a capture, as it would have no values until a replay.
    """
    kept: dict[tuple[Hashable, ...], Tensor] = {}

    @wraps(make)
    def get(*arguments: Hashable) -> Tensor:
        if torch.compiler.is_compiling() or is_faking() or is_transformed():
            return make(*arguments)
        tensor = kept.get(arguments)
        if tensor is None:
            with torch.inference_mode(False):
                tensor = make(*arguments)
            if subclasses.is_plain(tensor) and not _is_capturing(tensor):
                kept[arguments] = tensor
        return tensor

    return cast(Maker, get)


def _is_capturing(tensor: Tensor) -> bool:
    backend = getattr(torch, tensor.device.type, None)
    return getattr(backend, "is_current_stream_capturing", bool)()


def indices_on(device: torch.device, indices: Sequence[int]) -> Tensor:
    """Made on the device itself, as a copy from the host would wait for it."""
    return torch.stack([torch.full((), index, device=device) for index in indices])


@constant
def table_on(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers that every pass needs, copied from the host only once."""
    return torch.tensor(values, dtype=dtype, device="cpu").to(device)
