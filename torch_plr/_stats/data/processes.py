"""Cooperate with other processes so that an error on one is raised on all, and none waits.

The methods of `Processes` are collective: all processes must call them, in the same order. They
take work as a function, so that they can catch its error and tell the other processes.
"""

import io
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
Kept = TypeVar("Kept")
Work = Callable[..., Tensor]


@dataclass
class _Failure:
    """What a process sends in place of its result, if it raised an error."""

    message: str


class Processes:
    """The processes that hold rows, or this one alone if there is no process `group`.

    `index` is this process's place among them. Tensors from the others arrive on `device`.
    """

    def __init__(self, group: Any = None) -> None:
        self._group = group
        self.is_alone = group is None
        self.index = 0 if group is None else dist.get_rank(group)
        self.device = torch.device("cpu")

    def gather(self, compute: Callable[[], T]) -> list[T]:
        """Run `compute` on every process, and return the list of what each got."""
        if self.is_alone:
            return [compute()]
        _, values = self.keep_and_gather(lambda: (None, compute()))
        return values

    def keep_and_gather(self, compute: Callable[[], tuple[Kept, T]]) -> tuple[Kept, list[T]]:
        """Do as `gather` with the second of two results. The first stays on its own process."""
        if self.is_alone:
            kept, shared = compute()
            return kept, [shared]
        try:
            kept, shared = compute()
            message = _serialise(shared)
        except Exception as error:
            self._exchange(_serialise(_Failure(f"{type(error).__name__}: {error}")))
            raise
        values = [self._deserialise(each) for each in self._exchange(message)]
        for index, value in enumerate(values):
            if isinstance(value, _Failure):
                raise ValueError(f"Process {index} failed with {value.message}")
        return kept, values

    def check_same(self, **options: Any) -> None:
        """Raise on every process unless all were given the same `options`."""
        first, *others = self.gather(lambda: options)
        if any(other != first for other in others):
            raise ValueError(
                f"The processes passed different options: {[first, *others]}. Pass the same on all."
            )

    def sum(self, compute: Callable[[], Tensor]) -> Tensor:
        """Add up what `compute` gives on each process. All add in one order, so all round alike."""
        first, *others = self.gather(compute)
        return sum(others, first)

    def lead(self, work: Work, task: Callable[[Work], T]) -> T:
        """Run `task` on the first process, and return its result on all.

        `task` is given a function that sums `work` over all processes, and the others only answer
        its calls. So one process takes every decision. Machines that round differently could
        otherwise disagree on when to stop, and wait for each other for ever.
        """
        if self.is_alone:
            return task(work)
        if self.index != 0:
            return self._follow(work)

        def summed(*arguments: Any) -> Tensor:
            self._broadcast(("work", arguments))
            return self.sum(lambda: work(*arguments))

        try:
            result = task(summed)
        except Exception as error:
            self._broadcast(("failed", f"{type(error).__name__}: {error}"))
            raise
        self._broadcast(("done", result))
        return result

    def _follow(self, work: Work) -> Any:
        """Do `work` whenever the first process orders it, until that says "done" or "failed"."""
        while True:
            order, content = self._broadcast(None)
            if order == "done":
                return content
            if order == "failed":
                raise ValueError(f"Process 0 stopped with {content}")
            with suppress(Exception):  # The first process has seen it too, and will say "failed".
                self.gather(partial(work, *content))

    def _exchange(self, message: bytes) -> list[bytes]:
        messages: list[Any] = [None] * dist.get_world_size(self._group)
        dist.all_gather_object(messages, message, group=self._group)
        return messages

    def _broadcast(self, value: Any) -> Any:
        """Return the first process's `value` on every process."""
        box = [_serialise(value)]
        dist.broadcast_object_list(box, dist.get_global_rank(self._group, 0), group=self._group)
        return self._deserialise(box[0])

    def _deserialise(self, message: bytes) -> Any:
        return torch.load(io.BytesIO(message), map_location=self.device, weights_only=False)


def _serialise(value: Any) -> bytes:
    # Unlike a plain pickle, this lets the receiver choose the device.
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()
