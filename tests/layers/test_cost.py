"""Counts of synchronisations and bytes. Times belong to the benchmarks."""

from contextlib import contextmanager

import pytest
import torch
from memory import peak_tensor_bytes
from torch import nn
from torch.profiler import ProfilerActivity, profile

from tests.matrices import BASES, make_layer, packed
from torch_plr import auto_rebase, orthogonal, rebase

# On an accelerator each of these waits for the device.
WAITING = {
    "aten::_local_scalar_dense",
    "aten::_linalg_check_errors",
    "aten::equal",
    "aten::masked_select",
    "aten::nonzero",
}


def is_ours(event):
    """CPU kernels read their own scalars; only reads that we ask for count."""
    parent = event.cpu_parent
    while parent is not None and parent.name in ("aten::item", "aten::is_nonzero"):
        parent = parent.cpu_parent
    return event.name == "aten::_linalg_check_errors" or not (
        parent and parent.name.startswith("aten::")
    )


@contextmanager
def synchronisations(monkeypatch):
    found, tolist = [], torch.Tensor.tolist
    with monkeypatch.context() as patch, profile(activities=[ProfilerActivity.CPU]) as profiler:
        patch.setattr(torch.Tensor, "tolist", lambda self: found.append("tolist") or tolist(self))
        yield found
    found += [e.name for e in profiler.events() if e.name in WAITING and is_ours(e)]


@pytest.mark.filterwarnings("ignore:An orthogonal .* has run far out")
@pytest.mark.parametrize("spread", [0.01, 0.4, 1e3])
@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("shape", [(40, 40), (50, 20), (3, 8, 8), (300, 300)])
def test_one_synchronisation_forward_and_none_backward(shape, base, spread, monkeypatch):
    layer = make_layer(*shape, base=base, spread=spread)
    for _ in range(2):
        with synchronisations(monkeypatch) as found:
            weight = layer.weight
        assert len(found) == 1
    with synchronisations(monkeypatch) as found:
        weight.sum().backward()
    assert not found


def test_one_synchronisation_for_the_rebase_check(monkeypatch):
    model = nn.ModuleList(make_layer(6, 4, base=base) for base in BASES * 3)
    optimizer = torch.optim.SGD(model.parameters())
    auto_rebase(model, optimizer)
    with synchronisations(monkeypatch) as found:
        optimizer.step()
    assert len(found) == 1


@pytest.mark.parametrize("base", BASES)
def test_large_embedding_needs_under_200_mb(base):
    embedding = nn.Embedding(30_000, 50)

    def train():
        optimizer = torch.optim.Adam(orthogonal(embedding, base=base).parameters())
        auto_rebase(embedding, optimizer)
        for _ in range(2):
            embedding(torch.arange(100)).sum().backward()
            optimizer.step()
            rebase(embedding)

    assert 6e6 < peak_tensor_bytes(train) < 200e6
    assert packed(embedding).grad.abs().max() > 0
