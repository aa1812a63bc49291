"""Keep the kernel's results from one call to the next, where they need no gradient."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._layers.batches import Batch, fetch, run_kernel, unstack
from torch_plr._torch_internals import version_of


class _Entry(NamedTuple):
    sources: list[Tensor]
    columns: Sequence[Tensor]


class WeightCache:
    """Values decide what is current. Writes through `.data` or numpy, and fused optimisers, can
    leave a tensor's version as it was; a changed version only saves the comparison.

    Capturable layers are never kept, since the comparison is a host read.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}

    def clear(self) -> None:
        self._entries = {}

    @torch.no_grad()
    def columns(self, batches: Sequence[Batch]) -> list[Sequence[Tensor]]:
        """For each batch, each layer's orthonormal columns, which the caller must not write to."""
        keyed = {_key(batch): batch for batch in batches}
        known = {key: entry for key, entry in self._entries.items() if key in keyed}
        changes = fetch([_differ(_sources(keyed[key]), known[key].sources) for key in known])
        entries = {
            key: known[key] for key, each in zip(known, changes, strict=True) if not any(each)
        }
        self._entries = dict(entries)  # Frees the stale ones first.
        stale = {key: batch for key, batch in keyed.items() if key not in entries}
        operands = [batch.operand() for batch in stale.values()]
        factors = run_kernel(list(stale.values()), operands, watches_drift=True)
        for (key, batch), each in zip(stale.items(), factors, strict=True):
            sources = [] if batch.capturable else _sources(batch)
            sources = [tensor.clone() if batch.count == 1 else tensor for tensor in sources]
            entries[key] = _Entry(sources, unstack(each.weight, batch.count))
        self._entries = {key: entry for key, entry in entries.items() if entry.sources}
        return [entries[key].columns for key in keyed]


def _sources(batch: Batch) -> list[Tensor]:
    return [batch.parameter, *(part for part in batch.form.frame or () if part is not None)]


def _key(batch: Batch) -> Hashable:
    members = tuple(layer.parametrization for layer in batch.layers)
    versions = tuple(map(version_of, batch.parameters))
    return members, versions, batch.parameter.dtype, batch.parameter.device


def _differ(tensors: list[Tensor], sources: list[Tensor]) -> Tensor:
    """For each pair, whether it differs or is not finite."""
    pairs = [pair for pair in zip(tensors, sources, strict=True) if pair[0].numel()]
    # Far quicker on a CPU than a comparison, which does not vectorise into booleans.
    gaps = [(new - old).abs_().max() != 0 for new, old in pairs]
    return torch.stack(gaps) if gaps else tensors[0].new_zeros(1, dtype=torch.bool)
