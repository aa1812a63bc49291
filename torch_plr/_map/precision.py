"""Which precision the map computes in, and how it keeps torch from lowering it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch

_MATMUL_BACKENDS: dict[str, Any] = {
    "cpu": getattr(torch.backends.mkldnn, "matmul", None),
    "xpu": getattr(torch.backends.mkldnn, "matmul", None),
    "cuda": torch.backends.cuda.matmul,
}
# Once a program has used the per-backend switches of torch 2.9, the global getter may raise.
_HAS_BACKEND_SWITCHES = _MATMUL_BACKENDS["cpu"] is not None


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype`, raised to single precision if it is narrower."""
    return torch.promote_types(dtype, torch.float32)


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def widen(tensor: torch.Tensor) -> torch.Tensor:
    """`tensor` in the widest precision of its device."""
    widest = torch.float64 if has_float64(tensor.device) else torch.float32
    return tensor.to(torch.promote_types(tensor.dtype, widest))


def convert_unrounded(
    tensor: torch.Tensor, convert: Callable[[torch.Tensor], torch.Tensor]
) -> torch.Tensor:
    """`convert(tensor)`, except that indices stay indices and floats keep single precision."""
    converted = convert(tensor)
    dtype = tensor.dtype if tensor.dtype == torch.int64 else working_dtype(converted.dtype)
    return converted if converted.dtype == dtype else tensor.to(converted.device, dtype)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which neither autocast nor TF32 and its kin touch a float32 product."""
    kind = device.type
    if torch.compiler.is_compiling():  # The backends' switches cannot be traced.
        return torch.autocast(kind, enabled=False)
    autocast = kind != "meta" and torch.is_autocast_enabled(kind)
    reduced = _reduced_matmul_precision(kind)
    return _suspended(kind, autocast, reduced) if autocast or reduced else nullcontext()


def _reduced_matmul_precision(kind: str) -> str | None:
    if not _HAS_BACKEND_SWITCHES:
        setting = torch.get_float32_matmul_precision()
    elif kind in _MATMUL_BACKENDS:
        setting = _MATMUL_BACKENDS[kind].fp32_precision
    else:
        return None
    return None if setting in ("highest", "ieee", "none") else setting


def _set_matmul_precision(kind: str, setting: str | None) -> None:
    if not _HAS_BACKEND_SWITCHES:
        torch.set_float32_matmul_precision(setting or "highest")
        return
    # A setting that was inherited from a wider switch must go on following that switch.
    backend = _MATMUL_BACKENDS[kind]
    backend.fp32_precision = "none" if setting else "ieee"
    if setting and backend.fp32_precision != setting:
        backend.fp32_precision = setting


@contextmanager
def _suspended(kind: str, autocast: bool, reduced: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        if autocast:
            stack.enter_context(torch.autocast(kind, enabled=False))
        if reduced:
            _set_matmul_precision(kind, None)
            stack.callback(_set_matmul_precision, kind, reduced)
        yield
