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
    """What a rebase did to the meaning of the parameter's coordinates, from least to most."""

    NONE = 0  # Earlier values of the parameter still give their weights.
    SLIGHT = 1  # Each coordinate still moves the weight in about the same direction.
    TURNED = 2  # Directions changed, but the scale of gradients did not.
    TOTAL = 3  # Nothing that an optimiser remembers holds.


class Move(NamedTuple):
    """The buffers and the parameter that give a weight, and the `Change` for each matrix."""

    buffers: dict[str, Tensor]
    parameter: Tensor
    changes: list[Change]


class Limits(NamedTuple):
    """The drifts at which a rebase is due, and at which a layer that gets none warns."""

    rebase: float
    warn: float


class Base(Converting):
    """The meaning of a layer's parameter, with the buffers that it needs.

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
        """Make a base for a weight of this dtype and device. Its buffers have no values yet."""
        like = weight.new_empty(0, dtype=working_dtype(weight.dtype))
        return cls(layout, weight.is_complex(), cls.allocate(layout, like))

    @staticmethod
    def allocate(layout: Layout, like: Tensor) -> Buffers:
        """Return the buffers by name, with the dtype and device of `like`."""
        return {}

    def shape_of_parameter(self) -> tuple[int, ...]:
        raise NotImplementedError

    # From the parameter to the weight.

    def forward(
        self, parameter: Tensor, orthonormalise: Callable[[Tensor, Form], Tensor]
    ) -> Tensor:
        """Build the operand, have it orthonormalised, and make the weight of the result.

        This is one call of the module because accelerate 1 brings offloaded buffers back only for
        the length of such a call. The kernel's result, with any frame applied, is the `columns`.
        """
        if parameter.shape != self.parameter_shape:
            raise ValueError(
                f"Expected the parameter of this orthogonal layer, of shape {self.parameter_shape}."
                f" Got shape {tuple(parameter.shape)}. To set the weight, assign it to the layer."
            )
        base = self
        if parameter.is_meta:  # accelerate may have offloaded it, and left the buffers.
            base = self.mapped(lambda name: getattr(self, name).to("meta"))
        operand = base.operand(parameter)
        columns = orthonormalise(operand, base.form(operand.dtype))
        return base.weight(columns, parameter)

    def operand(self, parameter: Tensor) -> Tensor:
        """Return what the kernel takes, A or its packed triangle, in at least single precision."""
        raise NotImplementedError

    def form(self, dtype: torch.dtype) -> Form:
        """Say how the kernel is to read an operand of this dtype."""
        raise NotImplementedError

    def finish(self, columns: Tensor, parameter: Tensor) -> Tensor:
        """Apply to the kernel's result, (..., n, k), any phases, signs or permutation."""
        return columns

    def weight(self, columns: Tensor, parameter: Tensor) -> Tensor:
        """Finish the kernel's result, and give it the weight's shape and dtype."""
        weight = self.layout.to_weight(self.finish(columns, parameter))
        return weight if weight.dtype == parameter.dtype else weight.to(parameter.dtype)

    def parameter_gradient(self, operand_gradient: Tensor) -> Tensor:
        """Do the backward pass of `operand` by hand, for a fused pass."""
        raise NotImplementedError

    # Measuring the drift.

    @staticmethod
    def drift(operand: Tensor, r_inverse: Tensor) -> Tensor:
        """Return, for each matrix, how far the operand is from where a rebase would put it."""
        raise NotImplementedError

    @staticmethod
    def limits(k: int) -> Limits:
        """Return the limits on the drift of a matrix with k columns."""
        raise NotImplementedError

    def sketch(self, parameter: Tensor, is_thorough: bool) -> Tensor:
        """Summarise the parameter for `sketched_drift`, between steps, when no R^-1 is at hand.

        The sketches of shards, each filled out with zeros, add up to that of the whole. Unless it
        `is_thorough`, a sketch may miss a kind of drift that is costly to measure.
        """
        raise NotImplementedError

    def sketched_drift(self, sketch: Tensor, is_thorough: bool) -> Tensor:
        """Return, for each matrix, a number that passes the rebase limit when its drift does."""
        raise NotImplementedError

    # Rebasing.

    def operand_to_rebase(self, parameter: Tensor) -> Tensor:
        """Return the `operand` in the precision that a rebase needs."""
        return self.operand(parameter)

    def move_to(self, columns: Tensor, dtype: torch.dtype, smoothly: bool) -> Move:
        """Work out the buffers, and the parameter in `dtype`, that give `columns`, (..., n, k).

        Nothing is written: `write_move` does that. A rebase moves `smoothly`, keeping the
        coordinates' meaning if it can. An assignment does not, so its result depends on nothing
        earlier.
        """
        raise NotImplementedError

    def carry(self, copy: Tensor, old: Tensor, new: Tensor, r_inverse: Tensor) -> Tensor:
        """Return where an optimiser's `copy` goes as a rebase takes the parameter `old` to `new`.

        By default it keeps its offset, which is right to first order.
        """
        return new + (copy - old)

    # Casting and loading.

    def repair(self) -> None:
        """Replace buffers that a cast or a mean has made inexact. Exact ones keep their bits."""

    def check_saved(self, buffers: Buffers) -> None:
        """Raise a ValueError if these are beyond repair. Those in another shard are None."""

    def mapped(self, change: Callable[[str], Tensor]) -> Self:
        """Return a base of this kind, with `change(name)` for each buffer that this one has."""
        buffers: Buffers = dict.fromkeys(self.buffer_names)
        for name in self.buffer_names:
            if getattr(self, name) is not None:
                buffers[name] = change(name)
        return type(self)(self.layout, self.is_complex, buffers)

    def _convert(self, change: Callable[[Tensor], Tensor], recurse: bool) -> None:
        for name, old in list(self.named_buffers()):
            setattr(self, name, convert_unrounded(old, change))
            if old.is_meta:
                mark_unset(getattr(self, name))


def at_least_single(parameter: Tensor) -> Tensor:
    return parameter.float() if parameter.element_size() < 4 else parameter
