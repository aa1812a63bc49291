"""`fuse`: compute all of a model's orthogonal weights together."""

import inspect
from collections.abc import Callable, Hashable, Iterator
from math import inf, prod
from operator import attrgetter
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_plr._layers.batches import Batch, group_by_kind
from torch_plr._layers.loading import Stage
from torch_plr._layers.passes import begin_pass, end_pass
from torch_plr._layers.register import Layer, find_layers
from torch_plr._layers.stacked_autograd import trainable_weights
from torch_plr._layers.weight_cache import WeightCache
from torch_plr._map import differentiable
from torch_plr._torch_internals import are_saved_tensors_hooked, is_managed_by_fsdp, version_of

# With gradients, larger matrices gain nothing from a stack. Measured on a CPU.
_LARGEST_STACKED = 256 * 256
# Whether parameters require gradients, and whether those are being recorded.
_Kind = tuple[bool, bool]


def fuse(model: nn.Module) -> "FuseHandle":
    """During each call of `model`, compute its orthogonal weights in one batch for each shape.

    That takes one host read in all, and a second if some layers are frozen. With gradients off,
    weights are kept between calls and reused while their parameters hold the same values. No
    parameter or `state_dict` changes, and no result or gradient beyond rounding.

    A layer computes its own weight, as without `fuse`, when it is called outside `model`, is
    large and needs a gradient, or runs under activation checkpointing, `torch.compile`,
    `torch.func` or FSDP. A copy of the model is not fused.

    Args:
        model: the module that you call, after registering its layers.

    Returns:
        A handle. Its ``remove()``, or the end of a ``with`` block on it, undoes the fusing.

    Example:
        >>> import torch
        >>> from torch_plr import fuse, orthogonal
        >>> model = torch.nn.Sequential(*(orthogonal(torch.nn.Linear(4, 4)) for _ in range(9)))
        >>> x = torch.randn(2, 4)
        >>> with fuse(model):
        ...     fused = model(x)
        >>> torch.allclose(fused, model(x), atol=1e-5)
        True
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"Expected fuse(model) with a Module. Got {type(model).__name__}.")
    if next(find_layers(model), None) is None:
        raise ValueError(
            "The model has no PLROrthogonal layer. Call torch_plr.orthogonal on its layers first."
        )
    return FuseHandle(model)


def computed_together(module: nn.Module, compute: Callable[[], Tensor]) -> Tensor:
    """`compute()`, with one host read for all the orthogonal weights of `module`."""
    if torch.compiler.is_compiling():
        return compute()
    call = inspect.currentframe()
    begin_pass(call, _Supplies(_Fusion(list(find_layers(module)), inf)).supply)
    try:
        return compute()
    finally:
        end_pass(call)
        del call  # A frame that holds itself would keep the weights until a garbage collection.


class FuseHandle:
    """What `fuse` returns."""

    def __init__(self, model: nn.Module) -> None:
        self._hooks = []
        for module in _callable_parts(model):
            if layers := list(find_layers(module)):
                self._hooks += [
                    module.register_forward_pre_hook(_Fusion(layers)),
                    module.register_forward_hook(_after_pass, always_call=True),
                ]

    def remove(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def __enter__(self) -> "FuseHandle":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


def _callable_parts(module: nn.Module) -> Iterator[nn.Module]:
    if "forward" in vars(module) or type(module).forward is not nn.Module.forward:
        yield module
    else:  # A container, such as a ModuleList.
        for child in module.children():
            yield from _callable_parts(child)


class _Fusion:
    """The hook that begins a pass, and what outlasts one."""

    def __init__(self, layers: list[Layer], largest: float = _LARGEST_STACKED) -> None:
        self.layers, self._largest = layers, largest
        self.caches = {requires_grad: WeightCache() for requires_grad in (False, True)}
        self._plans: dict[_Kind, tuple[list[object], list[list[Layer]]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Fusion, ([],)  # In a copy, no handle could remove it.

    def __call__(self, *_: Any) -> None:
        if not torch.compiler.is_compiling() and self.layers:
            begin_pass(_caller(), _Supplies(self).supply)

    def groups(self, kind: _Kind) -> list[list[Layer]]:
        """The layers to stack. Sorting them anew would take as long as the kernel does."""
        traits = [_traits(layer) for layer in self.layers]
        if kind not in self._plans or self._plans[kind][0] != traits:
            requires_grad, trains = kind
            largest = self._largest if trains else inf
            joining = [layer for layer in self.layers if _can_join(layer, requires_grad, largest)]
            self._plans[kind] = (traits, group_by_kind(joining))
        return self._plans[kind][1]


def _after_pass(*_: Any) -> None:
    if not torch.compiler.is_compiling():
        end_pass(_caller())


def _caller() -> FrameType | None:
    """The frame that called the hook, and goes on to run the module."""
    # In a variable, this frame would hold itself, and with it the caller's tensors.
    return attrgetter("f_back.f_back")(inspect.currentframe())


class _Supply(NamedTuple):
    parameter: Tensor
    stamp: Hashable
    weight: Tensor


class _Supplies:
    """The weights of one pass.

    They are made when the first is read, after any hooks have had their turn. Frozen layers are
    made apart, since a momentum encoder may update them in the middle of the pass.
    """

    def __init__(self, fusion: _Fusion) -> None:
        self._fusion = fusion
        self._made: dict[_Kind, dict[nn.Module, _Supply]] = {}

    def supply(self, parametrization: nn.Module, parameter: Tensor) -> Tensor | None:
        # A checkpointed region must do the same work when it runs again, outside this pass.
        if are_saved_tensors_hooked() or not differentiable.kernel_can_run(parameter):
            return None
        requires_grad = parameter.requires_grad
        kind = (requires_grad, requires_grad and torch.is_grad_enabled())
        if kind not in self._made:
            self._made[kind] = self._make(*kind)
        made = self._made[kind].get(parametrization)
        if made is None or made.parameter is not parameter or made.stamp != _stamp(parameter):
            return None
        return made.weight.clone()  # The reader may write to it, as to any computed weight.

    def _make(self, requires_grad: bool, trains: bool) -> dict[nn.Module, _Supply]:
        with torch.no_grad():
            batches = [Batch(group) for group in self._fusion.groups((requires_grad, trains))]
        cache = self._fusion.caches[requires_grad]
        if trains:
            cache.clear()
        weights = trainable_weights(batches) if trains else cache.weights(batches)
        return {
            layer.parametrization: _Supply(parameter, _stamp(parameter), weight)
            for batch, each in zip(batches, weights, strict=True)
            for layer, parameter, weight in zip(batch.layers, batch.parameters, each, strict=True)
        }


def _traits(layer: Layer) -> object:
    """All that can change a layer's group."""
    parameter = getattr(layer.holder, "original", None)
    if parameter is None:
        return None
    return (
        type(parameter),
        parameter.requires_grad,
        parameter.dtype,
        parameter.device,
        parameter.shape,
        layer.parametrization.loading.stage is not Stage.READY,
        is_managed_by_fsdp(layer.holder),
    )


def _can_join(layer: Layer, requires_grad: bool, largest: float) -> bool:
    # FSDP reduces each module's gradients before a stack that spans modules would have made them.
    if is_managed_by_fsdp(layer.holder) or layer.parametrization.loading.stage is not Stage.READY:
        return False
    parameter, base = getattr(layer.holder, "original", None), layer.base
    return (
        parameter is not None
        and parameter.requires_grad == requires_grad
        and parameter.shape == base.parameter_shape  # Or the parametrisation has been removed.
        and prod(base.layout.shape) <= largest
        and differentiable.kernel_can_run(parameter)
    )


def _stamp(parameter: Tensor) -> Hashable:
    version = version_of(parameter)
    return object() if version is None else (version, parameter.data_ptr())
