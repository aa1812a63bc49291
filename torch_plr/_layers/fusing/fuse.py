"""`fuse`: wrap the methods that run a model, so that each call of one is a fused pass.

Forward hooks would not do. None runs after a KeyboardInterrupt, which would leave stale weights in
the slots, and Lightning's steps do not go through them.
"""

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
_WRAPPING = "_fused_by_torch_plr"  # The attribute in which a fused module keeps its `_Wrapping`.


def fuse(model: nn.Module) -> "FuseHandle":
    """Speed up a model with many small orthogonal layers, by computing their weights together.

    During each call of `model`, its orthogonal weights are computed in one batch for each shape.
    As a rule an eager pass then takes one host read in all, and a second if only some layers are
    frozen; capturable layers take none. The steps of a `LightningModule` are fused too. So is a
    pass under `torch.compile`, from torch 2.13 on, with one host read for each batch. With
    gradients off, eager passes reuse weights while their parameters hold the same values.

    The parameters and the `state_dict` stay as they are. So do results and gradients, up to
    rounding, except that under `torch.compile` an unused layer gets a gradient of zeros in place
    of None.

    A weight is computed once in a pass, however often it is read. One that has more entries than
    256 x 256 and needs a gradient is in no batch, and takes a host read of its own. A layer
    computes its weight at each read, as without `fuse`, when it is called outside `model`, or runs
    under eager activation checkpointing, `torch.func` or FSDP. A copy of the model is not fused.

    Args:
        model: The module that you call or compile, after registering its orthogonal layers. It is
            changed in place.

    Returns:
        A `FuseHandle`. Its ``remove()``, or the end of a ``with`` block on it, undoes the fusing.

    Raises:
        TypeError: If `model` is not a module.
        ValueError: If `model` has no orthogonal layer.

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
    """Return `compute()`, with one host read for all the orthogonal weights of `module`."""
    if torch.compiler.is_compiling():
        return compute()
    return Fusion(list(find_layers(module)), largest=inf).run(compute)


def unfuse(module: nn.Module) -> None:
    """Stop fusing `module`, and give it its own methods back.

    If another library has since wrapped one of our methods, they all stay, and pass calls on.
    """
    wrapping = vars(module).get(_WRAPPING)
    if wrapping is None:
        return
    wrapping.fusion = None
    if wrapping.is_outermost(module):
        for name in (*wrapping.functions, _WRAPPING):
            del vars(module)[name]
        vars(module).update(wrapping.earlier)


class FuseHandle:
    """The handle that `fuse` returns, by which the fusing can be undone.

    Call `remove`, or use the handle as a context manager. If a model is fused twice, only the
    first handle undoes it. Do not construct one yourself.

    Args:
        model: The module that is fused.

    Example:
        >>> import torch
        >>> from torch_plr import fuse, orthogonal
        >>> model = torch.nn.Sequential(*(orthogonal(torch.nn.Linear(4, 4)) for _ in range(3)))
        >>> handle = fuse(model)
        >>> model(torch.randn(2, 4)).shape
        torch.Size([2, 4])
        >>> handle.remove()
    """

    def __init__(self, model: nn.Module) -> None:
        self._modules = []
        for module in _callable_parts(model):
            if layers := list(find_layers(module)):
                wrapping = vars(module).get(_WRAPPING) or _Wrapping(module)
                if wrapping.fusion is None:  # Or it is an earlier handle's to remove.
                    self._modules.append(module)
                wrapping.fusion = Fusion(layers)

    def remove(self) -> None:
        """Stop fusing, so that each layer computes its own weight. A second call does nothing."""
        while self._modules:
            unfuse(self._modules.pop())

    def __enter__(self) -> "FuseHandle":
        return self

    def __exit__(self, *_: object) -> None:
        self.remove()


class _Wrapping:
    """The methods that have been put on one module, over those of its class.

    Attributes:
        fusion: what they run the pass in, or None if they are to pass calls straight on.
        functions: by name, our functions.
        earlier: by name, any methods that the module already had of its own, as from accelerate.
    """

    def __init__(self, module: nn.Module) -> None:
        self.fusion: Fusion | None = None
        self.functions = {name: _fused(name, getattr(module, name)) for name in _passes_of(module)}
        self.functions[REPLICATE] = _replicate
        attributes = vars(module)
        self.earlier = {name: attributes[name] for name in self.functions if name in attributes}
        for name, function in self.functions.items():
            # A bound method, which frameworks can inspect, and which a deep copy binds to the copy.
            attributes[name] = MethodType(function, module)
        attributes[_WRAPPING] = self

    def is_outermost(self, module: nn.Module) -> bool:
        """Whether the module's methods are still ours."""
        return all(
            getattr(vars(module).get(name), "__func__", None) is function
            for name, function in self.functions.items()
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fusion": None}  # In a copy, no handle could remove it.


def _fused(name: str, method: Any) -> Callable[..., Any]:
    """Return a function that looks like `method`, and runs the method `name` in a fused pass."""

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
    """Make a replica for `DataParallel` without our methods, which are bound to the original."""
    replica = getattr(type(module), REPLICATE)(module)
    vars(replica)[_WRAPPING] = copy(vars(module)[_WRAPPING])
    unfuse(replica)
    return replica


def _passes_of(module: nn.Module) -> list[str]:
    """Return the names of the passes that the module defines, beyond `nn.Module`'s placeholder."""
    kind = type(module)
    return [
        name
        for name in _PASSES
        if name in vars(module) or getattr(kind, name, None) is not getattr(nn.Module, name, None)
    ]


def _callable_parts(module: nn.Module) -> Iterator[nn.Module]:
    """Yield the modules whose methods are to be wrapped: as a rule, `module` itself."""
    if isinstance(inner := compiled_module(module), nn.Module):
        yield from _callable_parts(inner)  # So that the fusing is compiled too.
    elif _passes_of(module):
        yield module
    else:  # A container, such as a ModuleList.
        for child in module.children():
            yield from _callable_parts(child)
