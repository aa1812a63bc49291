"""Keep autocast, TF32 and their kin away from the map's float32 products.

Each of them rounds a product to about three digits, and the weight is promised to five. Autocast
belongs to one thread. The other switches belong to the whole process, so they are turned off while
any thread is inside `full_precision`.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch

from torch_plr._torch_internals import matmul_precisions, may_autocast

Restore = Callable[[], None]

# torch 2.9 added an `fp32_precision` switch for each backend, beside the one switch for them all.
_ONEDNN: Any = torch.backends.mkldnn
_BACKENDS: list[Any] = []
if hasattr(_ONEDNN, "matmul"):
    _BACKENDS = [torch.backends.cuda.matmul, _ONEDNN.matmul]
_CPU = torch.device("cpu")
_FULL = frozenset({"ieee", "none"})  # The values of `fp32_precision` that round nothing.


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which float32 products on `device` keep all their digits."""
    if torch.compiler.is_compiling():  # The switches cannot be traced: see `reduces_precision`.
        return torch.autocast(device.type, enabled=False)
    if device == _CPU and not may_autocast():  # What follows would be felt by a small layer.
        return _MATMUL_SUSPENSION
    kind = device.type
    if kind == "meta":
        return nullcontext()
    if kind == "xpu" or torch.is_autocast_enabled(kind):
        return _suspend_everything(kind)
    return _MATMUL_SUSPENSION


@contextmanager
def _suspend_everything(kind: str) -> Iterator[None]:
    intel = _INTEL_SUSPENSION if kind == "xpu" else nullcontext()
    with torch.autocast(kind, enabled=False), _MATMUL_SUSPENSION, intel:
        yield


@torch.compiler.assume_constant_result
def reduces_precision(kind: str) -> bool:
    """Whether TF32 or its kin is switched on for float32 products on this kind of device."""
    if kind not in ("cpu", "cuda", "xpu"):
        return False
    if kind == "xpu" and _allows_intel_tf32():
        return True
    if not _BACKENDS:
        return torch.get_float32_matmul_precision() != "highest"
    cuda, onednn = matmul_precisions()
    return (cuda if kind == "cuda" else onednn) not in _FULL


class _Suspension:
    """A context that keeps a setting of the process off until the last thread has left.

    `switch_off` returns the function that restores the setting, or None if it was already off.
    """

    def __init__(self, switch_off: Callable[[], Restore | None]) -> None:
        self._switch_off = switch_off
        self._restore: Restore | None = None
        self._lock = threading.Lock()
        self._n_inside = 0

    def __enter__(self) -> None:
        with self._lock:
            self._restore = self._switch_off() or self._restore
            self._n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if self._restore is not None and self._n_inside == 0:
                self._restore()
                self._restore = None


def _switch_off_all_backends() -> Restore | None:
    """Turn off the one switch that torch has before 2.9."""
    setting = torch.get_float32_matmul_precision()
    if setting == "highest":
        return None
    torch.set_float32_matmul_precision("highest")
    return partial(torch.set_float32_matmul_precision, setting)


def _switch_off_each_backend() -> Restore | None:
    """Turn off the switches of torch 2.9 and newer, together with the older one.

    While old and new disagree, torch raises on reading `cuda.matmul.allow_tf32` or
    `get_float32_matmul_precision()`, as its own products may do.
    """
    settings = matmul_precisions()
    if _FULL.issuperset(settings):
        return None
    for backend in _BACKENDS:  # Only then is the older switch sure to be readable.
        backend.fp32_precision = "ieee"
    older_setting = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return partial(_restore_each_backend, older_setting, settings)


def _restore_each_backend(older_setting: str, settings: tuple[str, str]) -> None:
    torch.set_float32_matmul_precision(older_setting)
    for backend, setting in zip(_BACKENDS, settings, strict=True):
        # A setting that was inherited from a wider switch must go on following that switch.
        backend.fp32_precision = "none"
        if backend.fp32_precision != setting:
            backend.fp32_precision = setting


def _allows_intel_tf32() -> bool:
    """torch keeps TF32 for Intel's GPUs in a flag of its own, which 2.6 does not have."""
    return bool(getattr(torch.backends.mkldnn, "allow_tf32", False))


def _switch_off_intel_tf32() -> Restore | None:
    if not _allows_intel_tf32():
        return None
    set_flag = partial(setattr, torch.backends.mkldnn, "allow_tf32")
    set_flag(False)
    return partial(set_flag, True)


_MATMUL_SUSPENSION = _Suspension(
    _switch_off_each_backend if _BACKENDS else _switch_off_all_backends
)
_INTEL_SUSPENSION = _Suspension(_switch_off_intel_tf32)
