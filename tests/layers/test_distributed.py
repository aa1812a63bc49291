import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.matrices import base_buffers, deviation
from tests.processes import on_two_ranks
from torch_plr import auto_rebase, fuse, orthogonal, rebase


def make_model(seed):
    torch.manual_seed(seed)
    return nn.Sequential(
        orthogonal(nn.Linear(6, 6)),
        nn.Tanh(),
        orthogonal(nn.Linear(6, 9)),
        orthogonal(nn.Linear(9, 3), base="permutation"),
        orthogonal(nn.Linear(3, 20), base="dense"),
        orthogonal(nn.Linear(20, 19), base="dense"),
        orthogonal(nn.Linear(19, 19), base="dense", capturable=True),
        orthogonal(nn.Linear(19, 3), base="dense"),
        nn.Unflatten(1, (3, 1)),
        orthogonal(nn.Conv1d(3, 6, 1, groups=3)),
    ).double()


def train(model, rows, validates=False):
    torch.manual_seed(100)
    x, y = torch.randn(16, 6).double(), torch.randn(16, 6, 1).double()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    auto_rebase(model, optimizer)
    before = [buffer.clone() for buffer in base_buffers(model)]
    for _ in range(25):
        optimizer.zero_grad()
        # Two forward passes, between which DistributedDataParallel rewrites the buffers.
        sum((model(x[rows]) - y[rows]).square().mean() for _ in range(2)).backward()
        optimizer.step()
        if validates:  # This leaves the root's parameters gathered.
            with torch.no_grad():
                model(x)
            rebase(model, optimizer=optimizer)
    assert not torch.equal(base_buffers(model)[0], before[0])
    with torch.no_grad():
        return model(x)


def train_with_ddp(rank):
    rows, outputs = slice(rank, None, 2), []
    outputs.append(train(nn.parallel.DistributedDataParallel(make_model(rank)), rows))
    quiet = nn.parallel.DistributedDataParallel(make_model(rank), broadcast_buffers=False)
    outputs.append(train(nn.Sequential(torch.compile(quiet, backend="eager")), rows))

    fuse(fused := make_model(rank))
    fused = nn.parallel.DistributedDataParallel(fused, broadcast_buffers=False)
    outputs.append(train(fused, rows))
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profiler:
        fused(torch.ones(1, 6).double()).sum().backward()
    assert {event.name for event in profiler.events() if "gloo:" in event.name} == {
        "gloo:all_reduce"
    }

    # A wrapper that waits for the collector keeps gloo's threads, which can abort the exit.
    wrapper = nn.parallel.DistributedDataParallel(make_model(rank))
    auto_rebase(wrapper, optimizer := torch.optim.SGD(wrapper.parameters()))
    is_alive, wrapper = weakref.ref(wrapper), None
    assert not is_alive()
    optimizer.step()

    return outputs


def use_empty_layers_with_ddp(rank):
    """Check that a pass is refused, and return the weights that `auto_rebase` then draws."""
    weights = []
    for reducer in (True, "python_reducer"):
        with torch.device("meta"):
            model = make_model(rank)
        with torch._dynamo.config.patch(optimize_ddp=reducer):
            ddp = nn.parallel.DistributedDataParallel(model.to_empty(device="cpu"))
        with pytest.raises(RuntimeError, match="reset_parameters"):
            ddp(torch.ones(1, 6).double())
        with pytest.raises(RuntimeError, match="reset_parameters"):
            torch.compile(ddp, backend="eager")(torch.ones(1, 6).double())
        auto_rebase(ddp, torch.optim.SGD(ddp.parameters()))
        weights += [model[index].weight.detach() for index in (0, 2, 3, 4)]
    return weights


def shard(model, **options):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model[2], mesh=mesh, **options)
    return fully_shard(model, mesh=mesh, **options)


def train_with_fsdp(rank):
    from torch.distributed.checkpoint import state_dict as checkpoints
    from torch.distributed.fsdp import CPUOffloadPolicy, MixedPrecisionPolicy

    rows, found = slice(rank, None, 2), {}
    unequal = shard(make_model(rank))
    auto_rebase(unequal, torch.optim.SGD(unequal.parameters()))
    found["bases"] = list(unequal.buffers())
    with pytest.raises(ValueError, match="before fully_shard"):
        unequal[0].weight = torch.eye(6)

    sharded, whole = shard(make_model(0)), checkpoints.StateDictOptions(full_state_dict=True)
    found["outputs"] = train(sharded, rows)
    found["state"] = checkpoints.get_model_state_dict(sharded, options=whole)
    with torch.device("meta"):
        restored, fresh, forgotten = make_model(1), make_model(rank), make_model(rank)
    restored = shard(restored, mp_policy=MixedPrecisionPolicy(torch.float32)).to_empty(device="cpu")
    checkpoints.set_model_state_dict(restored, dict(found["state"]), options=whole)
    found["restored"] = restored(torch.ones(1, 6)).detach()

    offloaded = shard(make_model(0), offload_policy=CPUOffloadPolicy(pin_memory=False))
    fuse(offloaded)
    found["validated"] = train(offloaded, rows, validates=True)

    torch.manual_seed(rank)
    for module in shard(fresh).to_empty(device="cpu").modules():
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()
    found["fresh"] = [fresh[index].weight.detach() for index in (0, 2, 3, 4, 5, 6)]
    with pytest.raises(RuntimeError, match="reset_parameters"):
        shard(forgotten).to_empty(device="cpu")(torch.ones(1, 6).double())

    optimizer = torch.optim.SGD(fresh.parameters())
    auto_rebase(fresh, optimizer)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profiler:
        optimizer.step()
    found["collectives"] = [event.name for event in profiler.events() if "gloo:" in event.name]
    return found


def refuse_first_fsdp(rank):
    from torch.distributed.fsdp import FullyShardedDataParallel

    def wrap(**options):
        return FullyShardedDataParallel(make_model(0), device_id=torch.device("cpu"), **options)

    for keeps_parameters in (False, True):
        model = wrap(use_orig_params=keeps_parameters)
        for each in (model, model.module):
            with pytest.raises(ValueError, match="fully_shard"):
                auto_rebase(each, torch.optim.SGD(model.parameters()))
            with pytest.raises(ValueError, match="fully_shard"):
                rebase(each)


@pytest.mark.slow
def test_ddp_matches_one_process(tmp_path):
    expected = train(make_model(0), slice(None))
    assert_close(on_two_ranks(train_with_ddp, tmp_path), [[expected] * 3] * 2)


@pytest.mark.slow
def test_ranks_of_ddp_never_draw_weights_of_their_own(tmp_path):
    assert_close(*on_two_ranks(use_empty_layers_with_ddp, tmp_path), atol=0, rtol=0)


needs_sharding = pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"), reason="this torch cannot shard on the CPU"
)


@needs_sharding
@pytest.mark.slow
def test_fsdp_matches_one_process(tmp_path):
    model, loaded = make_model(0), make_model(1)
    expected, ones = train(model, slice(None)), torch.ones(1, 6).double()
    ranks = on_two_ranks(train_with_fsdp, tmp_path)
    for found in ranks:
        assert_close(found["outputs"], expected)
        loaded.load_state_dict(found["state"])
        assert_close(loaded(ones), model(ones))
        assert_close(found["restored"], model(ones).float())
        assert_close(found["bases"], list(make_model(0).buffers()), atol=0, rtol=0)
        assert_close(found["validated"], train(make_model(0), slice(None), validates=True))
        assert_close(found["fresh"], ranks[0]["fresh"])
        assert max(map(deviation, found["fresh"])) < 1e-12
        # One for the check of all ordinary layers, and one for each shape of capturable ones.
        assert found["collectives"] == ["gloo:all_reduce"] * 2


@needs_sharding
@pytest.mark.slow
def test_first_fsdp_is_refused(tmp_path):
    assert on_two_ranks(refuse_first_fsdp, tmp_path) == [None, None]
