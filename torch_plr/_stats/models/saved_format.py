"""The header that a likelihood module adds to its `state_dict`.

It is JSON with one character to an entry, so that `weights_only=True` and safetensors accept it.
Version 1 held bytes. Version 2 holds floats, which code that casts or averages a whole
`state_dict` accepts.
"""

import json
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.labels import dump_labels, load_labels

VERSION = 2


class ModuleHeader(NamedTuple):
    """What a state says about its model. `identity` is all that gives the parameters meaning."""

    identity: list[Any]
    groups: tuple[Hashable, ...]
    names: tuple[Hashable, ...] | None

    def encode(self) -> Tensor:
        fields = {
            "version": VERSION,
            "model": self.identity,
            "groups": dump_labels(self.groups),
            "columns": None if self.names is None else dump_labels(self.names),
        }
        return torch.tensor(list(json.dumps(fields).encode()), dtype=torch.float32, device="cpu")

    @classmethod
    def decode(cls, state: Tensor) -> "ModuleHeader":
        try:
            fields = json.loads(bytes(round(code) for code in state.tolist()))
        except ValueError:
            raise RuntimeError(
                "The model's header has been changed beyond reading. If you scaled or blended "
                "checkpoints, copy their entries named _extra_state from one of them."
            ) from None
        if fields["version"] not in (1, VERSION):
            raise RuntimeError(
                f"Expected a model saved in format version {VERSION} or earlier. Got version "
                f"{fields['version']}. Upgrade torch_plr to load it."
            )
        names = None if fields["columns"] is None else load_labels(fields["columns"])
        return cls(fields["model"], load_labels(fields["groups"]), names)

    def require_match(self, identity: list[Any]) -> None:
        if self.identity != identity:
            raise RuntimeError(
                "The state is that of another model. Its features, groups, family, bounds, "
                f"structure and shared components are {self.identity}; this model's are "
                f"{identity}. Build the model as it was saved."
            )
