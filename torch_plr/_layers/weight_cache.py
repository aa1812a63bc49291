"""Keep weights that need no gradient from one call to the next."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._layers.batches import Batch, fetch, run_kernel, unstack
from torch_plr._torch_internals import version_of


class _Entry(NamedTuple):
    sources: list[Tensor]
    weights: Sequence[Tensor]


class WeightCache:
    """Values decide what is current. Writes through `.data` or numpy, and fused optimisers, can
    leave a tensor's version as it was; a changed version only saves the comparison.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}

    def clear(self) -> None:
        self._entries = {}

    @torch.no_grad()
    def weights(self, batches: Sequence[Batch]) -> list[Sequence[Tensor]]:
        """For each batch, its layers' weights, which the caller must not write to."""
        keyed = {_key(batch): batch for batch in batches}
        known = {key: entry for key, entry in self._entries.items() if key in keyed}
        changes = fetch([_differ(keyed[key].tensors(), known[key].sources) for key in known])
        entries = {
            key: known[key] for key, each in zip(known, changes, strict=True) if not any(each)
        }
        self._entries = dict(entries)  # Frees the stale ones first.
        stale = {key: batch for key, batch in keyed.items() if key not in entries}
        operands = [batch.base.operand(batch.parameter) for batch in stale.values()]
        factors = run_kernel(list(stale.values()), operands, watches_drift=True)
        for (key, batch), each in zip(stale.items(), factors, strict=True):
            sources = [tensor.clone() if batch.count == 1 else tensor for tensor in batch.tensors()]
            weights = batch.base.weight(each.weight, batch.parameter)
            entries[key] = _Entry(sources, unstack(weights, batch.count))
        self._entries = entries
        return [entries[key].weights for key in keyed]


def _key(batch: Batch) -> Hashable:
    members = tuple(layer.parametrization for layer in batch.layers)
    return (
        members,
        tuple(map(version_of, batch.parameters)),
        tuple((tensor.dtype, tensor.device) for tensor in batch.tensors()),
    )


def _differ(tensors: list[Tensor], sources: list[Tensor]) -> Tensor:
    """For each pair, whether it differs or is not finite."""
    pairs = [pair for pair in zip(tensors, sources, strict=True) if pair[0].numel()]
    # Far quicker on a CPU than a comparison, which does not vectorise into booleans.
    gaps = [(new - old).abs_().max() != 0 for new, old in pairs]
    return torch.stack(gaps) if gaps else torch.zeros(1, device="cpu")
