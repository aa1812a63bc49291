"""What the module that owns an orthogonal weight does differently from other parametrised ones.

Everything is set on the class that parametrize has made for that module alone. So copies inherit
it, no other module is touched, and it all goes when the last parametrisation is removed.
"""

from functools import cache
from typing import Any
from weakref import WeakKeyDictionary, ref

import torch
from torch import Tensor, nn
from torch.nn.modules import module as module_hooks
from torch.nn.utils import parametrize

from torch_plr._torch_internals import (
    cached_weights,
    ddp_uses_python_reducer,
    edit_state_before_loading,
    parametrize_cache,
)


class Attachable(nn.Module):
    # DDP's Python reducer gives no sign that its pass is running, so the wrapping is noted instead.
    _is_under_python_reducer = False

    def attach(self, holder: parametrize.ParametrizationList) -> None:
        """Called with the list that holds this module and, from its registration, the parameter."""


_owners: WeakKeyDictionary[nn.Module, ref[nn.Module]] = WeakKeyDictionary()


@cache
def install_hook() -> None:
    module_hooks.register_module_module_registration_hook(_on_registration)


def _on_registration(parent: nn.Module, name: str, child: Any) -> None:
    """parametrize registers a list's member, the owner's dict of lists, and the list, in turn."""
    if isinstance(child, Attachable) and isinstance(parent, parametrize.ParametrizationList):
        child.attach(parent)
    elif name == "parametrizations" and type(child) is nn.ModuleDict:
        _owners[child] = ref(parent)
    elif (
        isinstance(child, parametrize.ParametrizationList)
        and isinstance(next(iter(child), None), Attachable)
        and type(parent) is nn.ModuleDict
        and parent in _owners
        and (owner := _owners[parent]()) is not None
    ):
        adapt_owner(owner, name)
    elif isinstance(parent, nn.parallel.DistributedDataParallel) and child is not None:
        for module in child.modules():
            if isinstance(module, Attachable):
                module._is_under_python_reducer = ddp_uses_python_reducer()


def adapt_owner(module: nn.Module, name: str) -> None:
    """Make `module` copy safely, load a plain tensor `name`, and give that back cleanly."""
    kind: Any = type(module)
    names = vars(kind).get("orthogonal_names")
    kind.orthogonal_names = {name, *(names or ())}
    if isinstance(module, nn.Embedding | nn.EmbeddingBag):
        _replace_getter(kind, name)
    if names is not None:
        return
    plain_deepcopy, plain_register = kind.__deepcopy__, kind.register_parameter

    def deepcopy(self: Any, memo: dict[int, Any]) -> nn.Module:
        # A recurrent module caches its weights with their graph, which `deepcopy` refuses.
        for weight in cached_weights(self) if isinstance(self, nn.RNNBase) else []:
            if weight is not None and not weight.is_leaf:
                memo[id(weight)] = weight.detach().clone()
        for each in self.parametrizations:
            _replace_getter(type(self), each)
        return plain_deepcopy(self, memo)

    def register_parameter(self: Any, name: str, param: Any) -> None:
        plain_register(self, name, param)
        if name in self.orthogonal_names:  # `remove_parametrizations` has resized it.
            type(self).orthogonal_names = self.orthogonal_names - {name}
            forget_old_shape(param)

    kind.__deepcopy__, kind.register_parameter = deepcopy, register_parameter
    edit_state_before_loading(kind, _convert_plain_weights)


def own_parametrizations(module: nn.Module) -> dict[str, nn.Module]:
    """The lists by tensor. A wrapper that passes attributes through has none of its own."""
    lists = dict(module.named_children()).get("parametrizations")
    return dict(lists.items()) if isinstance(lists, nn.ModuleDict) else {}


def give_own_class(module: Any) -> None:
    """A deep copy shares its class, so removing a parametrisation would break the original."""
    if own_parametrizations(module):
        shared: Any = type(module)
        module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))
        for name in module.parametrizations:
            _replace_getter(type(module), name)


def forget_old_shape(parameter: Any) -> None:
    """Drop the gradient of a parameter that is resized, and the node that adds gradients up.

    A live graph keeps that node, which knows the shape. torch makes a new one for a new dtype.
    """
    if type(parameter) is nn.Parameter and parameter.requires_grad:
        values, parameter.grad = parameter.data, None
        other = torch.float16 if values.dtype == torch.float32 else torch.float32
        parameter.data = values.new_empty(0, dtype=other)
        parameter.data = values


def _convert_plain_weights(module: Any, state: dict[str, Any], prefix: str) -> None:
    for name in module.orthogonal_names:
        key, inner = prefix + name, f"{prefix}parametrizations.{name}."
        if key in state and inner + "original" not in state:
            entries = module.parametrizations[name].state_for_plain(state.pop(key), key)
            state.update({inner + each: value for each, value in entries.items()})


def _replace_getter(kind: type, name: str) -> None:
    """torch's getter caches under the first instance, so a copy would get the original's weight."""

    def read(self: Any) -> Tensor:
        cache = parametrize_cache()
        if cache is None:
            weight = self.parametrizations[name]()
        elif (weight := cache.get((id(self), name))) is None:
            weight = cache[id(self), name] = self.parametrizations[name]()
        # With `max_norm`, an embedding rescales the weight that the backward pass needs.
        return weight.clone() if is_embedding and self.max_norm is not None else weight

    is_embedding = issubclass(kind, nn.Embedding | nn.EmbeddingBag)
    if isinstance(old := vars(kind).get(name), property):
        setattr(kind, name, old.getter(read))
