"""What every base does. A new one is a subclass, listed in `choices.py`."""

from collections.abc import Callable
from enum import IntEnum
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torch_plr._layers.bases.layout import Layout
from torch_plr._map.form import Form
from torch_plr._map.precision import convert_unrounded, mark_unset, working_dtype
from torch_plr._torch_internals import Converting

Buffers = dict[str, Tensor | None]


class Change(IntEnum):
    """What a rebase did to the meaning of the parameter's coordinates."""

    NONE = 0  # Earlier values of the parameter still give their weights.
    SLIGHT = 1
    TURNED = 2  # Directions changed, but the scale of gradients did not.
    TOTAL = 3


class Limits(NamedTuple):
    """The drifts at which a rebase is due, and at which a layer that gets none warns."""

    rebase: float
    warn: float


class Base(Converting):
    """The meaning of a layer's parameter, with the buffers that it needs.

    The weight is ``finish(q)``, where the kernel makes q from ``operand(parameter)`` and `form`.
    Buffers and parameters may have a further leading dimension, for a stack of layers. Buffers
    never drop below single precision.
    """

    name: ClassVar[str]
    # Whether a rebase leaves the parameter at zero, which misleads whatever scales by its size.
    rests_at_zero: ClassVar[bool] = False
    # Whether some matrices are out of reach without rebases.
    needs_rebases: ClassVar[bool] = True

    def __init__(self, layout: Layout, is_complex: bool, buffers: Buffers) -> None:
        super().__init__()
        self.layout, self.is_complex, self.buffer_names = layout, is_complex, tuple(buffers)
        self.parameter_shape = self.shape_of_parameter()
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)

    @classmethod
    def blank(cls, layout: Layout, weight: Tensor) -> Self:
        like = weight.new_empty(0, dtype=working_dtype(weight.dtype))
        return cls(layout, weight.is_complex(), cls.allocate(layout, like))

    @staticmethod
    def allocate(layout: Layout, like: Tensor) -> Buffers:
        return {}

    def shape_of_parameter(self) -> tuple[int, ...]:
        raise NotImplementedError

    def operand(self, parameter: Tensor) -> Tensor:
        """What the kernel takes, in at least single precision."""
        raise NotImplementedError

    def parameter_gradient(self, by_operand: Tensor) -> Tensor:
        """The parameter's gradient from that of its `operand`."""
        raise NotImplementedError

    def form(self, dtype: torch.dtype) -> Form:
        """How the kernel reads an operand of this dtype."""
        raise NotImplementedError

    def finish(self, q: Tensor, parameter: Tensor) -> Tensor:
        """What is left to apply to the kernel's orthonormal columns."""
        return q

    def forward(self, parameter: Tensor, kernel: Callable[[Tensor, Form], Tensor]) -> Tensor:
        """The weight. Tools that offload buffers bring them back only for a call of the module."""
        operand, base = self.operand(parameter), self
        if parameter.is_meta:  # It may be offloaded while the buffers are not.
            base = self.mapped(lambda name: getattr(self, name).to("meta"))
        return base.weight(kernel(operand, base.form(operand.dtype)), parameter)

    def weight(self, q: Tensor, parameter: Tensor) -> Tensor:
        weight = self.layout.to_weight(self.finish(q, parameter))
        return weight if weight.dtype == parameter.dtype else weight.to(parameter.dtype)

    @staticmethod
    def drift(entries: Tensor, r_inverse: Tensor) -> Tensor:
        """For each matrix, how far an operand with this R^-1 is from where a rebase puts it."""
        raise NotImplementedError

    @staticmethod
    def limits(k: int) -> Limits:
        raise NotImplementedError

    def sketch(self, parameter: Tensor, is_thorough: bool) -> Tensor:
        """A summary that adds up over shards, each of them filled out with zeros.

        Unless it `is_thorough`, it may miss a kind of drift that is costly to measure.
        """
        raise NotImplementedError

    def sketched_drift(self, sketch: Tensor, is_thorough: bool) -> Tensor:
        """For each matrix, a number that passes the limit for a rebase when its drift does."""
        raise NotImplementedError

    def operand_to_rebase(self, parameter: Tensor) -> Tensor:
        return self.operand(parameter)

    def move_to(self, q: Tensor, dtype: torch.dtype, smoothly: bool) -> tuple[Tensor, list[Change]]:
        """Take up orthonormal columns.

        Returns the parameter, in `dtype`, that now gives them, and the change for each matrix.
        """
        raise NotImplementedError

    def carry(self, copy: Tensor, old: Tensor, new: Tensor, r_inverse: Tensor) -> Tensor:
        """Where a rebase of the parameter from `old` to `new` takes an optimiser's `copy` of it.

        By default it keeps its offset, which is right to first order.
        """
        return new + (copy - old)

    def repair(self) -> None:
        """Replace buffers that a cast or a mean has made inexact. Exact ones keep their bits."""

    def check_saved(self, buffers: Buffers) -> None:
        """Raise a ValueError if these are beyond repair. Those in another shard are None."""

    def mapped(self, change: Callable[[str], Tensor]) -> Self:
        """A base of this kind, with `change(name)` for each buffer."""
        held = {name: getattr(self, name) is not None for name in self.buffer_names}
        buffers = {name: change(name) if is_held else None for name, is_held in held.items()}
        return type(self)(self.layout, self.is_complex, buffers)

    def convert(self, change: Callable[[Tensor], Tensor], recurse: bool) -> None:
        for name, old in list(self.named_buffers()):
            setattr(self, name, convert_unrounded(old, change))
            if old.is_meta:
                mark_unset(getattr(self, name))


def at_least_single(parameter: Tensor) -> Tensor:
    return parameter.float() if parameter.element_size() < 4 else parameter
