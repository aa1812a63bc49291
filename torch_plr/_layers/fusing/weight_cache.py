"""Keep the kernel's results from one pass to the next, where they need no gradient."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._layers.stacks import Stack, factorise, fetch
from torch_plr._torch_internals import version_of


class _Entry(NamedTuple):
    """The results for the layers of one stack, and copies of the tensors that they came from."""

    sources: list[Tensor]
    shares: Sequence[Tensor]


class WeightCache:
    """Results that are reused for as long as their parameters and frames hold the same values.

    Values decide, since writes through `.data` or numpy, and fused optimisers, can leave a tensor's
    version as it was. A changed version only saves the comparison. Capturable layers are never
    kept, since the comparison is a host read.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}

    def clear(self) -> None:
        self._entries = {}

    @torch.no_grad()
    def shares(self, stacks: Sequence[Stack]) -> list[Sequence[Tensor]]:
        """Return, for each stack, the result for each layer. The caller must not write to them."""
        by_key = {_key(stack): stack for stack in stacks}
        self._entries = self._current_entries(by_key)  # This frees the stale ones first.
        shares = {key: entry.shares for key, entry in self._entries.items()}

        missing = {key: stack for key, stack in by_key.items() if key not in shares}
        found = factorise(list(missing.values()), watches_drift=True)
        for (key, stack), factors in zip(missing.items(), found, strict=True):
            shares[key] = stack.unstack(factors.weight)
            if not stack.capturable:
                sources = _sources(stack)
                if stack.n_layers == 1:  # Those of a longer stack are copies already.
                    sources = [tensor.clone() for tensor in sources]
                # A new dict, as a pass in another thread may be reading the old one.
                self._entries = self._entries | {key: _Entry(sources, shares[key])}
        return [shares[key] for key in by_key]

    def _current_entries(self, stacks: dict[Hashable, Stack]) -> dict[Hashable, _Entry]:
        """Return the entries whose sources still equal those of `stacks`, by one host read."""
        known = {key: entry for key, entry in self._entries.items() if key in stacks}
        changes = fetch([_differ(_sources(stacks[key]), known[key].sources) for key in known])
        pairs = zip(known, changes, strict=True)
        return {key: known[key] for key, is_changed in pairs if not any(is_changed)}


def _sources(stack: Stack) -> list[Tensor]:
    frame = stack.form.frame
    return [stack.parameter] if frame is None else [stack.parameter, *frame.tensors()]


def _key(stack: Stack) -> Hashable:
    members = tuple(layer.parametrization for layer in stack.layers)
    versions = tuple(map(version_of, stack.parameters))
    return members, versions, stack.parameter.dtype, stack.parameter.device


def _differ(tensors: list[Tensor], sources: list[Tensor]) -> Tensor:
    """Return, for each pair that is not empty, whether it differs or is not finite."""
    pairs = [(new, old) for new, old in zip(tensors, sources, strict=True) if new.numel()]
    if not pairs:
        return tensors[0].new_zeros(1, dtype=torch.bool)
    # Far quicker on a CPU than a comparison, which does not vectorise into booleans.
    return torch.stack([_largest_magnitude(new - old) != 0 for new, old in pairs])


def _largest_magnitude(temporary: Tensor) -> Tensor:
    # In place, to spare a copy of the layer. torch cannot do that for complex numbers.
    return (temporary.abs() if temporary.is_complex() else temporary.abs_()).max()
