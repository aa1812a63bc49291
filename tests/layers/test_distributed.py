import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.processes import on_two_ranks
from torch_plr import auto_rebase, orthogonal


def make_model(seed):
    torch.manual_seed(seed)
    return nn.Sequential(
        orthogonal(nn.Linear(6, 6)),
        nn.Tanh(),
        orthogonal(nn.Linear(6, 9)),
        orthogonal(nn.Linear(9, 3), base="permutation"),
        nn.Unflatten(1, (3, 1)),
        orthogonal(nn.Conv1d(3, 6, 1, groups=3)),
    ).double()


def train(model, rows):
    torch.manual_seed(100)
    x, y = torch.randn(16, 6).double(), torch.randn(16, 6, 1).double()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    auto_rebase(model, optimizer)
    before = [buffer.clone() for buffer in model.buffers()]
    for _ in range(25):
        optimizer.zero_grad()
        # Two forward passes, between which DistributedDataParallel rewrites the buffers.
        sum((model(x[rows]) - y[rows]).square().mean() for _ in range(2)).backward()
        optimizer.step()
    assert not torch.equal(next(model.buffers()), before[0])
    with torch.no_grad():
        return model(x)


def train_with_ddp(rank):
    return train(nn.parallel.DistributedDataParallel(make_model(rank)), slice(rank, None, 2))


def train_with_fsdp(rank):
    from torch.distributed.checkpoint import state_dict as checkpoints
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

    def shard(model, **options):
        mesh = init_device_mesh("cpu", (2,))
        fully_shard(model[2], mesh=mesh, **options)
        return fully_shard(model, mesh=mesh, **options)

    unequal = shard(make_model(rank))
    auto_rebase(unequal, torch.optim.SGD(unequal.parameters()))
    sharded, whole = shard(make_model(0)), checkpoints.StateDictOptions(full_state_dict=True)
    outputs = train(sharded, slice(rank, None, 2))
    state = checkpoints.get_model_state_dict(sharded, options=whole)
    with torch.device("meta"):
        restored = make_model(1)
    restored = shard(restored, mp_policy=MixedPrecisionPolicy(torch.float32)).to_empty(device="cpu")
    checkpoints.set_model_state_dict(restored, dict(state), options=whole)
    return outputs, state, restored(torch.ones(1, 6)).detach(), list(unequal.buffers())


def test_ddp_matches_one_process(tmp_path):
    expected = train(make_model(0), slice(None))
    assert_close(on_two_ranks(train_with_ddp, tmp_path), [expected] * 2)


@pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"), reason="this torch cannot shard on the CPU"
)
def test_fsdp_matches_one_process(tmp_path):
    model, loaded = make_model(0), make_model(1)
    expected, ones = train(model, slice(None)), torch.ones(1, 6).double()
    for outputs, state, restored, bases in on_two_ranks(train_with_fsdp, tmp_path):
        assert_close(outputs, expected)
        loaded.load_state_dict(state)
        assert_close(loaded(ones), model(ones))
        assert_close(restored, model(ones).float())
        assert_close(bases, list(make_model(0).buffers()), atol=0, rtol=0)
