import accelerate
import pytest
import schedulefree
import torch
import torch.distributed.checkpoint as dcp
from accelerate import Accelerator
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.testing import assert_close

from tests.matrices import BASES, packed
from tests.stacks.task import KEPT, X, is_trained, loss_of, make_layer, tend
from torch_plr import auto_rebase, fuse, keep_orthogonal, orthogonal


def run(base, precision, steps, load=None, save=None):
    accelerator = Accelerator(cpu=True, mixed_precision=precision, gradient_accumulation_steps=2)
    layer = make_layer(base)
    model, optimizer = accelerator.prepare(layer, torch.optim.Adam(layer.parameters(), lr=0.1))
    tend(model, layer, optimizer)
    if load:
        accelerator.load_state(load)
    for _ in range(2 * steps):
        with accelerator.accumulate(model):
            accelerator.backward(loss_of(model(X)))
            optimizer.step()
            optimizer.zero_grad()
    if save:
        accelerator.save_state(save)
    return accelerator.unwrap_model(model, keep_fp32_wrapper=False)


@pytest.mark.parametrize("precision", ["no", "bf16"])
@pytest.mark.parametrize("base", [*BASES, KEPT])
def test_trains_and_resumes(base, precision, tmp_path):
    whole = run(base, precision, 160)
    run(base, precision, 10, save=tmp_path)
    assert is_trained(whole)
    assert torch.equal(run(base, precision, 150, load=tmp_path).weight, whole.weight)


def two_layers(base):
    layers = (nn.Linear(8, 16), nn.Linear(16, 4))
    return nn.Sequential(*(orthogonal(layer, base=base) for layer in layers))


@pytest.mark.parametrize("offload_buffers", [False, True])
@pytest.mark.parametrize("place", ["cpu", "disk", "offloaded"])
@pytest.mark.parametrize("base", BASES)
@torch.no_grad()
def test_device_maps(base, place, offload_buffers, tmp_path):
    saved, options = two_layers(base), {"offload_buffers": offload_buffers}
    packed(saved[0]).add_(0.05)
    torch.save(saved.state_dict(), path := str(tmp_path / "model.bin"))
    with accelerate.init_empty_weights():
        model = two_layers(base)
    places = {"0": "disk" if place == "disk" else "cpu", "1": "cpu"}
    model = accelerate.load_checkpoint_and_dispatch(
        model, path, places, offload_folder=tmp_path, force_hooks=place == "disk", **options
    )
    if place == "offloaded":
        accelerate.cpu_offload(model, torch.device("cpu"), **options)
    fuse(model)
    for _ in range(2):
        assert_close(model(X), saved(X))


def test_a_loader_that_checks_only_shapes_cannot_transpose_a_layer(tmp_path):
    torch.save(orthogonal(nn.Linear(8, 4, False)).state_dict(), path := str(tmp_path / "model.bin"))
    with accelerate.init_empty_weights():
        layer = orthogonal(nn.Linear(4, 8, False))
    accelerate.load_checkpoint_in_model(layer, path, {"": "cpu"})
    with pytest.raises(RuntimeError, match="Build the layer as it was saved"):
        layer(torch.ones(4))


@pytest.mark.parametrize("base", BASES)
def test_a_distributed_checkpoint_resumes_at_every_step(base, tmp_path):
    def build():
        layer = make_layer(base)
        auto_rebase(layer, optimizer := torch.optim.Adam(layer.parameters(), lr=0.3))
        return layer, optimizer

    def step(layer, optimizer):
        loss_of(layer(X)).backward()
        optimizer.step()
        optimizer.zero_grad()

    run = build()
    for count in range(12):
        step(*run)
        dcp.save(dict(enumerate(get_state_dict(*run))), checkpoint_id=tmp_path / str(count))
        resumed = build()
        dcp.load(
            state := dict(enumerate(get_state_dict(*resumed))), checkpoint_id=tmp_path / str(count)
        )
        set_state_dict(*resumed, model_state_dict=state[0], optim_state_dict=state[1])
        assert_close(get_state_dict(*resumed)[1]["state"], get_state_dict(*run)[1]["state"])
        assert torch.equal(resumed[0].weight, run[0].weight)


@pytest.mark.parametrize("base", ["frame", "dense"])
@pytest.mark.parametrize("kind", ["AdamWScheduleFree", "AdamWScheduleFreeReference"])
@pytest.mark.parametrize("seed", range(3))
def test_schedule_free_evaluates_what_it_trained(seed, kind, base):
    torch.manual_seed(seed)
    layer = orthogonal(nn.Linear(16, 16, bias=False), base=base)
    target = layer.weight.detach()
    optimizer = getattr(schedulefree, kind)(layer.parameters(), lr=0.1)
    optimizer.train()
    auto_rebase(layer, optimizer)
    for _ in range(1500):
        optimizer.zero_grad()
        (layer.weight - target - 0.5 * torch.randn(16, 16)).square().sum().backward()
        optimizer.step()
    optimizer.eval()
    assert (layer.weight - target).square().sum() / 16 < 0.1


@pytest.mark.parametrize("kind", ["AdamWScheduleFree", "SGDScheduleFreeClosure", "wrapper"])
def test_schedule_free_cannot_keep_a_plain_weight(kind):
    layer = nn.Linear(4, 4)
    if kind == "wrapper":
        optimizer = schedulefree.ScheduleFreeWrapper(torch.optim.SGD(layer.parameters()))
    else:
        optimizer = getattr(schedulefree, kind)(layer.parameters())
    with pytest.raises(ValueError, match='base="dense"'):
        keep_orthogonal([layer], optimizer)
