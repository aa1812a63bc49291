"""`fuse`: compute all of a model's orthogonal weights together."""

import inspect
from collections.abc import Callable, Iterator
from copy import copy
from functools import update_wrapper
from math import inf
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from torch_plr._layers.finding import find_layers
from torch_plr._layers.fusing.fused_pass import Fusion
from torch_plr._torch_internals import REPLICATE, compiled_module

# The methods that run a pass. Lightning calls the steps, and not `forward`.
_PASSES = ("forward", "training_step", "validation_step", "test_step", "predict_step")
_WRAPPING = "_fused_by_torch_plr"


def fuse(model: nn.Module) -> "FuseHandle":
    """During each call of `model`, compute its orthogonal weights in one batch for each shape.

    That takes one host read in all, and a second if some layers are frozen; capturable layers take
    none. It also holds under `torch.compile`, and in the steps of a `LightningModule`. With
    gradients off, eager passes reuse weights while their parameters hold the same values. No
    parameter or `state_dict` changes, and no result or gradient beyond rounding, except that under
    `torch.compile` an unused layer gets a gradient of zeros in place of None.

    A layer computes its own weight, as without `fuse`, when it is called outside `model`, is
    large and needs a gradient, or runs under eager activation checkpointing, `torch.func` or FSDP.
    A copy of the model is not fused.

    Args:
        model: the module that you call or compile, after registering its layers.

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
    return Fusion(list(find_layers(module)), largest=inf).run(compute)


def unwrap(module: nn.Module) -> None:
    """Give `module` its own methods back. One that has been wrapped again since stays, idle."""
    wrapping = vars(module).get(_WRAPPING)
    if wrapping is None:
        return
    wrapping.fusion = None
    methods = {name: vars(module).get(name) for name in wrapping.names}
    if all(getattr(each, "__func__", None) in wrapping.functions for each in methods.values()):
        for name in (*methods, _WRAPPING):
            del vars(module)[name]
        vars(module).update(wrapping.earlier)


class FuseHandle:
    """What `fuse` returns."""

    def __init__(self, model: nn.Module) -> None:
        self._modules = []
        for module in _callable_parts(model):
            if layers := list(find_layers(module)):
                wrapping = vars(module).get(_WRAPPING) or _Wrapping(module)
                if wrapping.fusion is None:  # Or it is an earlier handle's to remove.
                    self._modules.append(module)
                wrapping.fusion = Fusion(layers)

    def remove(self) -> None:
        while self._modules:
            unwrap(self._modules.pop())

    def __enter__(self) -> "FuseHandle":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


class _Wrapping:
    """Wraps the passes of one module. Hooks would not do: none runs after an interrupt."""

    def __init__(self, module: nn.Module) -> None:
        self.fusion: Fusion | None = None
        passes = {name: _fused(name, getattr(module, name)) for name in _passes_of(module)}
        passes[REPLICATE] = _replicate
        self.names, self.functions = tuple(passes), tuple(passes.values())
        self.earlier = {name: vars(module)[name] for name in passes if name in vars(module)}
        # Bound methods, which frameworks can inspect, and which a deep copy binds to the copy.
        vars(module).update({name: MethodType(each, module) for name, each in passes.items()})
        vars(module)[_WRAPPING] = self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fusion": None}  # In a copy, no handle could remove it.


def _fused(name: str, method: Any) -> Callable[..., Any]:
    def run(self: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
        wrapping = getattr(self, _WRAPPING)
        if name in wrapping.earlier:
            plain = wrapping.earlier[name]
        else:
            plain, args = getattr(type(self), name), (self, *args)
        if wrapping.fusion is None:
            return plain(*args, **kwargs)
        return wrapping.fusion.run(plain, *args, **kwargs)

    if inspect.ismethod(method):
        update_wrapper(run, method.__func__, updated=())
    # Lightning and transformers choose what to pass by the signature.
    signature = inspect.signature(method)
    first = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    parameters = [first, *signature.parameters.values()]
    vars(run)["__signature__"] = signature.replace(parameters=parameters)
    return run


def _replicate(module: nn.Module) -> nn.Module:
    """A replica of `DataParallel` must not share methods that are bound to the original."""
    replica = getattr(type(module), REPLICATE)(module)
    vars(replica)[_WRAPPING] = copy(vars(module)[_WRAPPING])
    unwrap(replica)
    return replica


def _passes_of(module: nn.Module) -> list[str]:
    kind = type(module)
    return [
        name
        for name in _PASSES
        if name in vars(module) or getattr(kind, name, None) is not getattr(nn.Module, name, None)
    ]


def _callable_parts(module: nn.Module) -> Iterator[nn.Module]:
    if isinstance(inner := compiled_module(module), nn.Module):
        yield from _callable_parts(inner)  # So that the fusing is compiled too.
    elif _passes_of(module):
        yield module
    else:  # A container, such as a ModuleList.
        for child in module.children():
            yield from _callable_parts(child)
