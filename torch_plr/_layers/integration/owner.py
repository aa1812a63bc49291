"""What `parametrize` leaves undone for the module that owns an orthogonal weight.

torch tells a parametrisation neither which list holds it nor which module owns it. So one global
hook watches modules being registered, and changes nothing but this package's layers.

The owner is then adapted through the class that parametrize has made for that module alone. So
copies inherit the changes, and they all go when the last parametrisation is removed.
"""

from functools import cache
from typing import Any
from weakref import WeakKeyDictionary, ref

import torch
from torch import Tensor, nn
from torch.nn.modules import module as module_hooks
from torch.nn.utils import parametrize

from torch_plr._layers.state.saved_format import PARAMETER
from torch_plr._torch_internals import (
    cached_weights,
    ddp_uses_python_reducer,
    edit_state_before_loading,
    parametrize_cache,
)

# The attribute of an owner's class that holds the names of its orthogonal tensors.
_NAMES = "_orthogonal_names"
# For each `module.parametrizations`, that module.
_owners: WeakKeyDictionary[nn.Module, ref[nn.Module]] = WeakKeyDictionary()


class Attachable(nn.Module):
    """A parametrisation that the hook looks after."""

    # DDP's Python reducer gives no sign that its pass is running, so the wrapping is noted instead.
    _is_under_python_reducer = False

    def _attach(self, holder: parametrize.ParametrizationList) -> None:
        """Take note of the list that this module is joining, which will hold the parameter."""


@cache
def install_hook() -> None:
    module_hooks.register_module_module_registration_hook(_on_registration)


def _on_registration(parent: nn.Module, name: str, child: Any) -> None:
    """Follow `register_parametrization`, and notice when DDP wraps a model.

    torch puts the parametrisation in a list, gives the owner a dict of such lists, and then puts
    the list in that dict.
    """
    if isinstance(child, Attachable) and isinstance(parent, parametrize.ParametrizationList):
        child._attach(parent)
    elif name == "parametrizations" and type(child) is nn.ModuleDict:
        _owners[child] = ref(parent)
    elif _is_our_list(child) and type(parent) is nn.ModuleDict and parent in _owners:
        if (owner := _owners[parent]()) is not None:
            adapt_owner(owner, name)
    elif isinstance(parent, nn.parallel.DistributedDataParallel) and child is not None:
        for module in child.modules():
            if isinstance(module, Attachable):
                module._is_under_python_reducer = ddp_uses_python_reducer()


def _is_our_list(module: Any) -> bool:
    is_list = isinstance(module, parametrize.ParametrizationList)
    return is_list and isinstance(next(iter(module), None), Attachable)


def adapt_owner(module: nn.Module, name: str) -> None:
    """Make `module` copy safely, load a plain tensor `name`, and give that back cleanly."""
    own_class: Any = type(module)
    earlier_names = vars(own_class).get(_NAMES)
    setattr(own_class, _NAMES, {name, *(earlier_names or ())})
    if isinstance(module, nn.Embedding | nn.EmbeddingBag):
        _replace_getter(own_class, name)
    if earlier_names is not None:  # The rest has been done for another of its weights.
        return
    plain_deepcopy, plain_register = own_class.__deepcopy__, own_class.register_parameter

    def deepcopy(self: Any, memo: dict[int, Any]) -> nn.Module:
        # A recurrent module keeps its last weights with their graph, which `deepcopy` refuses.
        if isinstance(self, nn.RNNBase):
            for weight in cached_weights(self):
                if weight is not None and not weight.is_leaf:
                    memo[id(weight)] = weight.detach().clone()
        for tensor_name in self.parametrizations:
            _replace_getter(type(self), tensor_name)
        return plain_deepcopy(self, memo)

    def register_parameter(self: Any, name: str, param: Any) -> None:
        plain_register(self, name, param)
        names = getattr(self, _NAMES)
        if name in names:  # `remove_parametrizations` has resized it.
            setattr(type(self), _NAMES, names - {name})
            forget_old_shape(param)

    own_class.__deepcopy__, own_class.register_parameter = deepcopy, register_parameter
    edit_state_before_loading(own_class, _convert_plain_weights)


def _convert_plain_weights(module: Any, state: dict[str, Any], prefix: str) -> None:
    """In a checkpoint, replace each ordinary weight by the entries of an orthogonal layer.

    It runs before any of the module's tensors is loaded, so that a refusal leaves them all.
    """
    for name in getattr(module, _NAMES):
        key, holder_prefix = prefix + name, f"{prefix}parametrizations.{name}."
        if holder_prefix + "0.base" in state:  # Our own keys go on from there.
            raise RuntimeError(
                f"Cannot load {key}: the checkpoint is of torch's or GeoTorch's orthogonal "
                "parametrisation, and does not say which map it used. Load it into the model as "
                "it was built then, and call torch_plr.convert_orthogonal(model, optimizer)."
            )
        if key in state and holder_prefix + PARAMETER not in state:
            entries = module.parametrizations[name]._state_for_plain(state.pop(key), key)
            state.update({holder_prefix + inner: value for inner, value in entries.items()})


def _replace_getter(own_class: type, name: str) -> None:
    """Replace torch's getter of the tensor `name`, which in torch 2.6 to 2.14 has two faults.

    Under `parametrize.cached` it files the tensor under the first instance of the class, so a deep
    copy would get the original's weight. And an embedding with `max_norm` rescales in place what
    the getter returns, which the backward pass still needs.
    """
    is_embedding = issubclass(own_class, nn.Embedding | nn.EmbeddingBag)

    def read(self: Any) -> Tensor:
        cache = parametrize_cache()
        if cache is None:
            weight = self.parametrizations[name]()
        elif (weight := cache.get((id(self), name))) is None:
            weight = cache[id(self), name] = self.parametrizations[name]()
        return weight.clone() if is_embedding and self.max_norm is not None else weight

    if isinstance(old := vars(own_class).get(name), property):
        setattr(own_class, name, old.getter(read))


def own_parametrizations(module: nn.Module) -> dict[str, nn.Module]:
    """Return the module's lists by tensor. A wrapper that passes attributes through has none."""
    lists = dict(module.named_children()).get("parametrizations")
    return dict(lists.items()) if isinstance(lists, nn.ModuleDict) else {}


def give_own_class(module: Any) -> None:
    """Part a deep copy from the class that it shares with its original.

    Removing a parametrisation deletes a property of that class, which would break the other module.
    """
    if own_parametrizations(module):
        shared: Any = type(module)
        module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))
        for name in module.parametrizations:
            _replace_getter(type(module), name)


def forget_old_shape(parameter: Any) -> None:
    """Drop the gradient of a parameter that is resized, and the node that adds gradients up.

    A live graph keeps that node, which would refuse gradients of the new shape. torch makes a new
    one only for a new dtype, so the parameter takes another for a moment.
    """
    if type(parameter) is nn.Parameter and parameter.requires_grad:
        values, parameter.grad = parameter.data, None
        other_dtype = torch.float16 if values.dtype == torch.float32 else torch.float32
        parameter.data = values.new_empty(0, dtype=other_dtype)
        parameter.data = values
