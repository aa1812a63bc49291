"""Tell a parametrisation which list holds it and which module owns it, as torch does not.

One global hook watches modules being registered. It changes nothing but this package's layers.
"""

from functools import cache
from typing import Any
from weakref import WeakKeyDictionary, ref

from torch import nn
from torch.nn.modules import module as module_hooks
from torch.nn.utils import parametrize

from torch_plr._layers.owner import adapt_owner
from torch_plr._torch_internals import ddp_uses_python_reducer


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
