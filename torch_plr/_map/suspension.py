"""Keep autocast, TF32 and their kin away from the map's float32 products."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch

_ONEDNN: Any = torch.backends.mkldnn
_FULL = frozenset({"ieee", "none"})  # The values of `fp32_precision` that round nothing.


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
    is_on = _SWITCHES.get(kind, _NO_SWITCHES).lowers_precision_on(kind)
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

    def lowers_precision_on(self, kind: str) -> bool:
        return bool(self.reduction())

    def reduction(self) -> Any:
        """The setting, if it lowers the precision."""
        return None

    def set(self, reduction: Any) -> None:
        """None is full precision."""


class _OfAllBackends(_Switch):
    """The one switch that torch has before 2.9."""

    def reduction(self) -> str | None:
        setting = torch.get_float32_matmul_precision()
        return None if setting == "highest" else setting

    def set(self, reduction: str | None) -> None:
        torch.set_float32_matmul_precision(reduction or "highest")


class _OfEachBackend(_Switch):
    """The `fp32_precision` switches of torch 2.9 and newer, together with the older switch.

    They must move together. While old and new disagree, torch raises on reading
    `cuda.matmul.allow_tf32` or `get_float32_matmul_precision()`, as its own products may do.
    """

    def __init__(self) -> None:
        super().__init__()
        self._backends: list[Any] = [torch.backends.cuda.matmul, _ONEDNN.matmul]
        self._older_setting = "highest"

    def lowers_precision_on(self, kind: str) -> bool:
        cuda, onednn = self._backends
        return (cuda if kind == "cuda" else onednn).fp32_precision not in _FULL

    def reduction(self) -> tuple[str, str] | None:
        cuda, onednn = self._backends
        settings = (cuda.fp32_precision, onednn.fp32_precision)
        return None if _FULL.issuperset(settings) else settings

    def set(self, reduction: tuple[str, str] | None) -> None:
        if reduction is None:
            for backend in self._backends:  # Only then is the older switch sure to be readable.
                backend.fp32_precision = "ieee"
            self._older_setting = torch.get_float32_matmul_precision()
            torch.set_float32_matmul_precision("highest")
            return
        torch.set_float32_matmul_precision(self._older_setting)
        for backend, setting in zip(self._backends, reduction, strict=True):
            # A setting that was inherited from a wider switch must go on following that switch.
            backend.fp32_precision = "none"
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting


class _OfIntelGpus(_Switch):
    """torch keeps TF32 for XPU in a flag of its own, beside oneDNN's `fp32_precision`."""

    def reduction(self) -> bool | None:
        return getattr(torch.backends.mkldnn, "allow_tf32", None)  # torch 2.6 has no such flag.

    def set(self, reduction: bool | None) -> None:
        backend: Any = torch.backends.mkldnn
        backend.allow_tf32 = bool(reduction)


_MATMUL = _OfEachBackend() if hasattr(_ONEDNN, "matmul") else _OfAllBackends()
_SWITCHES: dict[str, _Switch] = dict.fromkeys(("cpu", "xpu", "cuda"), _MATMUL)
_INTEL_GPU, _NO_SWITCHES = _OfIntelGpus(), _Switch()
