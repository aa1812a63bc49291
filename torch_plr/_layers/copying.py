"""Keep a deep copy of a parametrised module apart from its original.

torch gives both one class, whose properties cache under the original's identity. Inside
`parametrize.cached` the copy then gets the original's weights.
"""

from typing import Any

from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_plr._torch_internals import cached_weights, parametrize_cache


def separate_copies(module: nn.Module) -> None:
    """Mend each future deep copy. It keeps the class, as `stack_module_state` demands."""
    own_class: Any = type(module)  # parametrize has made this class for this module alone.
    plain_deepcopy = own_class.__deepcopy__

    def deepcopy(self: nn.Module, memo: dict[int, Any]) -> nn.Module:
        # A recurrent module caches its weights with their graph, which `deepcopy` refuses.
        for weight in cached_weights(self) if isinstance(self, nn.RNNBase) else []:
            if weight is not None and not weight.is_leaf:
                memo[id(weight)] = weight.detach().clone()
        _cache_by_instance(self)
        return plain_deepcopy(self, memo)

    own_class.__deepcopy__ = deepcopy


def give_own_class(module: Any) -> None:
    """Then removing a parametrisation from the copy leaves the original's, too."""
    if parametrize.is_parametrized(module):
        shared: Any = type(module)
        module.__class__ = type(shared.__name__, shared.__bases__, dict(vars(shared)))
        _cache_by_instance(module)


def _cache_by_instance(module: Any) -> None:
    for name in getattr(module, "parametrizations", ()):
        old = vars(type(module)).get(name)
        if isinstance(old, property):
            setattr(type(module), name, old.getter(_reader(name)))


def _reader(name: str) -> Any:
    def read(self: Any) -> Tensor:
        cache = parametrize_cache()
        if cache is None:
            return self.parametrizations[name]()
        if (id(self), name) not in cache:
            cache[id(self), name] = self.parametrizations[name]()
        return cache[id(self), name]

    return read
