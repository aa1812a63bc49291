"""The forward passes of fused models that this thread is in, where layers ask for their weights."""

import inspect
import threading
from collections.abc import Callable
from types import FrameType
from typing import NamedTuple

from torch import Tensor, nn

Supplier = Callable[[nn.Module, Tensor], Tensor | None]


class _Pass(NamedTuple):
    """It lasts as long as its `call` runs. No hook can tell, as none runs after an interrupt."""

    call: FrameType | None
    supply: Supplier


class _Thread(threading.local):
    passes: tuple[_Pass, ...] = ()


_thread = _Thread()


def begin_pass(call: FrameType | None, supply: Supplier) -> None:
    _thread.passes = (*filter(_is_running, _thread.passes), _Pass(call, supply))


def end_pass(call: FrameType | None) -> None:
    """Let go of the weights."""
    _thread.passes = tuple(p for p in _thread.passes if p.call is not call and _is_running(p))


def supplied_weight(parametrization: nn.Module, parameter: Tensor) -> Tensor | None:
    for each in _thread.passes:
        if _is_running(each) and (weight := each.supply(parametrization, parameter)) is not None:
            return weight
    return None


def _is_running(each: _Pass) -> bool:
    frame = inspect.currentframe()
    while frame is not None and frame is not each.call:
        frame = frame.f_back
    return frame is not None
