"""Counts of synchronisations and bytes. Times belong to the benchmarks."""

from contextlib import contextmanager

import pytest
import torch
from memory import peak_tensor_bytes
from torch import nn
from torch.profiler import ProfilerActivity, profile

from tests.matrices import BASES, deviation, make_layer, packed
from torch_plr import AveragedModel, CPCModel, auto_rebase, fuse, orthogonal, rebase
from torch_plr._map import kernel
from torch_plr._stats.data.measurements import chunks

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


def deep_model():
    shapes = [(8, 8), (8, 8), (8, 12), (12, 8)]
    return nn.Sequential(*(orthogonal(nn.Linear(*s), base=b) for b in BASES for s in shapes * 3))


def test_two_synchronisations_in_a_fused_training_step(monkeypatch):
    model = deep_model()
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-5)
    auto_rebase(model, optimizer)
    fuse(model)
    with synchronisations(monkeypatch) as found:
        model(torch.randn(4, 8)).sum().backward()
        optimizer.step()
    assert len(found) == 2


@pytest.mark.parametrize("base", BASES)
def test_rebases_that_fall_due_together_are_one_batch(base, monkeypatch):
    model = nn.ModuleList(make_layer(6, 6, base=base, spread=3.0) for _ in range(9))
    optimizer, calls, attempt = torch.optim.SGD(model.parameters()), [], kernel.attempt
    auto_rebase(model, optimizer)
    monkeypatch.setattr(kernel, "attempt", lambda *a: calls.append(len(a[0])) or attempt(*a))
    optimizer.step()
    assert set(calls) == {9}


def test_two_synchronisations_to_average_a_model(monkeypatch):
    model = deep_model()
    averaged = AveragedModel(model)
    averaged.update_parameters(model)
    with synchronisations(monkeypatch) as found:
        averaged.update_parameters(model)
    assert 1 <= len(found) <= 2


@pytest.mark.parametrize("labels", [(0, 1, 2), (7, 3, 5)])
@pytest.mark.parametrize("structure", ["equal", "proportional", "cpc", "partial", "unrelated"])
def test_two_synchronisations_in_a_likelihood(structure, labels, monkeypatch):
    x, groups = torch.randn(60, 5), torch.tensor(labels).repeat(20)
    common = 2 if structure == "partial" else None
    model = CPCModel.from_data(x, groups, structure=structure, common=common)
    with synchronisations(monkeypatch) as found:
        loss = model(x, groups)
        loss.backward()
    assert len(found) == 2
    torch.testing.assert_close(loss, model(x.numpy(), groups.tolist()))


def test_chunks_suit_the_device():
    counts = [len(list(chunks(10**6, 16, torch.device(kind)))) for kind in ("cpu", "cuda")]
    assert counts == [62, 1]


@pytest.mark.skipif(torch.__version__ < "2.8", reason="this torch has no such tag")
def test_the_compiled_operator_is_kept_out_of_cuda_graphs():
    assert torch.Tag.cudagraph_unsafe in torch.ops.torch_plr.forward.default.tags


@pytest.mark.parametrize("base", ["frame", "dense"])
def test_a_first_adam_step_stays_on_the_fast_path(base, monkeypatch):
    layer = make_layer(1024, 1024, base=base)
    optimizer = torch.optim.Adam(layer.parameters())
    layer.weight.backward(torch.randn(1024, 1024))
    optimizer.step()
    monkeypatch.setattr(kernel, "mend", None)
    assert deviation(layer.weight) < 2e-5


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
