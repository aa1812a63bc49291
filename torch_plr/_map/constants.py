"""Share small read-only tensors between calls, as making one costs as much as using it."""

from collections.abc import Callable, Hashable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torch_plr._map.tracing import has_plain_values, is_eager

Maker = TypeVar("Maker", bound=Callable[..., Any])
_MOST_INDICES_BUILT = 256


def constant(make: Maker) -> Maker:
    """Keep the tensor, or tuple of them, that `make` returns for each set of arguments.

    A tracer needs tensors of its own kind, so it neither gets a kept tensor nor leaves one. Nothing
    is ever dropped, since a CUDA graph may hold its address. Nor is a tensor kept if it was made
    during a capture, as it has no values until the graph is replayed.
    """
    kept: dict[tuple[Hashable, ...], Any] = {}

    @wraps(make)
    def get(*arguments: Hashable) -> Any:
        if not is_eager():
            return make(*arguments)
        made = kept.get(arguments)
        if made is None:
            with torch.inference_mode(False):  # Or autograd could not save it later.
                made = make(*arguments)
            tensor = made[0] if isinstance(made, tuple) else made
            if has_plain_values(tensor) and not _is_capturing(tensor):
                kept[arguments] = made
        return made

    return cast(Maker, get)


def _is_capturing(tensor: Tensor) -> bool:
    backend: Any = getattr(torch, tensor.device.type, None)
    return hasattr(backend, "is_current_stream_capturing") and backend.is_current_stream_capturing()


@constant
def small_identity(k: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the shared k x k identity. It is kept for good, so k should be small."""
    return torch.eye(k, dtype=dtype, device=device)


@constant
def table_on(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return `values` as a tensor that is copied from the host only once."""
    return torch.tensor(values, dtype=dtype, device="cpu").to(device)


def indices_on(device: torch.device, indices: Sequence[int]) -> Tensor:
    """Build an index tensor: a short one on the device itself, as a copy would wait for that."""
    if device.type == "cpu" or len(indices) > _MOST_INDICES_BUILT:
        return torch.tensor(indices, device="cpu").to(device)
    return torch.stack([torch.full((), index, device=device) for index in indices])
