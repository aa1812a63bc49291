"""Share small read-only tensors between calls."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torch_plr._torch_internals import is_faking, is_transformed

Maker = TypeVar("Maker", bound=Callable[..., Any])
_MOST_KEPT = 32


def constant(make: Maker) -> Maker:
    """Like `lru_cache`, but what a tracer made is never kept, nor is a tracer given what is."""
    kept: dict[tuple[Hashable, ...], Tensor] = {}

    @wraps(make)
    def get(*arguments: Hashable) -> Tensor:
        if is_faking() or is_transformed():
            return make(*arguments)
        tensor = kept.get(arguments)
        if tensor is None:
            with torch.inference_mode(False):
                tensor = make(*arguments)
            if type(tensor) is Tensor:
                if len(kept) >= _MOST_KEPT:
                    kept.clear()
                kept[arguments] = tensor
        return tensor

    return cast(Maker, get)
