"""Keep autocast, TF32 and their kin away from the map's float32 products."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    kind = device.type
    if torch.compiler.is_compiling():  # The backends' switches cannot be traced.
        return torch.autocast(kind, enabled=False)
    switches = _SWITCHES.get(kind, _NO_SWITCHES)
    if kind == "xpu" or (kind != "meta" and torch.is_autocast_enabled(kind)):
        return _suspended(kind, switches)
    return switches


@torch.compiler.assume_constant_result
def reduces_precision(kind: str) -> bool:
    """Whether TF32 or its kin is switched on for float32 products on this kind of device."""
    is_on = _SWITCHES.get(kind, _NO_SWITCHES).reduction()
    return bool(is_on or (kind == "xpu" and _INTEL_GPU.reduction()))


@contextmanager
def _suspended(kind: str, switches: "_Switch") -> Iterator[None]:
    intel = _INTEL_GPU if kind == "xpu" else _NO_SWITCHES
    with torch.autocast(kind, enabled=False), switches, intel:
        yield


class _Switch:
    """A setting of the whole process, which stays off until the last thread has left."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_inside = 0
        self._suspended: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if setting := self.reduction():
                self.set(None)
                self._suspended = setting
            self._n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if self._suspended and not self._n_inside:
                self.set(self._suspended)
                self._suspended = None

    def reduction(self) -> Any:
        """The setting, if it lowers the precision."""
        return None

    def set(self, reduction: Any) -> None:
        """None is full precision."""


class _Global(_Switch):
    def reduction(self) -> str | None:
        setting = torch.get_float32_matmul_precision()
        return None if setting == "highest" else setting

    def set(self, reduction: str | None) -> None:
        torch.set_float32_matmul_precision(reduction or "highest")


class _OfBackend(_Switch):
    def __init__(self, backend: Any) -> None:
        super().__init__()
        self._backend = backend

    def reduction(self) -> str | None:
        setting = self._backend.fp32_precision
        return None if setting in ("ieee", "none") else setting

    def set(self, reduction: str | None) -> None:
        # A setting that was inherited from a wider switch must go on following that switch.
        self._backend.fp32_precision = "none" if reduction else "ieee"
        if reduction and self._backend.fp32_precision != reduction:
            self._backend.fp32_precision = reduction


class _OfIntelGpus(_Switch):
    """torch keeps TF32 for XPU in a flag of its own, beside oneDNN's `fp32_precision`."""

    def reduction(self) -> bool | None:
        return getattr(torch.backends.mkldnn, "allow_tf32", None)

    def set(self, reduction: bool | None) -> None:
        backend: Any = torch.backends.mkldnn
        backend.allow_tf32 = bool(reduction)


def _find_switches() -> dict[str, _Switch]:
    # Once a program has used the per-backend switches of torch 2.9, the global getter may raise.
    if not hasattr(torch.backends.mkldnn, "matmul"):
        return dict.fromkeys(("cpu", "xpu", "cuda"), _Global())
    onednn = _OfBackend(torch.backends.mkldnn.matmul)
    return {"cpu": onednn, "xpu": onednn, "cuda": _OfBackend(torch.backends.cuda.matmul)}


_SWITCHES, _INTEL_GPU, _NO_SWITCHES = _find_switches(), _OfIntelGpus(), _Switch()
