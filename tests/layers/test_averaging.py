import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.optim import swa_utils
from torch.optim.swa_utils import get_ema_avg_fn, get_ema_multi_avg_fn
from torch.testing import assert_close

from tests.layers.test_checkpoints import through_torch
from tests.matrices import BASES, descend, deviation, make_layer, packed, reachable_target
from torch_plr import AveragedModel, auto_rebase, orthogonal


@pytest.mark.parametrize(
    ("options", "decay"),
    [
        ({}, None),
        ({"multi_avg_fn": get_ema_multi_avg_fn(0.8)}, 0.8),
        ({"avg_fn": get_ema_avg_fn(0.8), "use_buffers": True}, 0.8),
    ],
)
@pytest.mark.parametrize(
    ("shape", "base"),
    [((6, 6), "frame"), ((3, 8), "frame"), ((5, 4), "permutation"), ((4, 6), "dense")],
)
def test_averaging_across_rebases(shape, base, options, decay):
    layer = make_layer(*shape, base=base, dtype=torch.float64)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.1)
    auto_rebase(layer, optimizer)
    average, target, mean = AveragedModel(layer, **options), reachable_target(layer), 0
    for step in range(20):
        descend(layer, optimizer, target, 1)
        average.update_parameters(layer)
        share = 1 / (step + 1) if decay is None or step == 0 else 1 - decay
        mean = mean + share * (layer.weight.detach() - mean)
    u, _, vh = torch.linalg.svd(mean, full_matrices=False)

    twin = copy.deepcopy(average)
    restored = AveragedModel(make_layer(*shape, base=base, dtype=torch.float64), **options)
    restored.load_state_dict(through_torch(copy.deepcopy(average).state_dict()))
    with torch.inference_mode():
        for each in (average, twin, restored):
            assert_close(each(), u @ vh)
    assert deviation(average.module.weight) < 1e-12
    for each in (average, restored):
        each.update_parameters(layer)
    assert_close(restored(), average())


def moved_average(base, device="cpu"):
    layer = make_layer(7, 4, base=base, device=device)
    average = AveragedModel(layer)
    average.update_parameters(layer)
    first = layer.weight.detach()
    layer.weight = first + 0.3 * torch.randn_like(first)
    return layer, average, first


READS = {
    "parameters": lambda average, inner: [p.clone() for p in average.parameters()],
    "parameters of a held module": lambda average, inner: [p.clone() for p in inner.parameters()],
    "buffers": lambda average, inner: [b.clone() for b in inner.buffers()],
    "original": lambda average, inner: packed(inner).clone(),
    "base": lambda average, inner: [b.clone() for b in inner.parametrizations.weight[0].buffers()],
    "state": lambda average, inner: copy.deepcopy(inner.state_dict()),
    "cast": lambda average, inner: inner.half().weight,
    "compiled": lambda average, inner: torch.compile(average, backend="eager")(),
}


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("read", READS)
def test_whatever_is_read_is_current(read, base):
    layer, average, _ = moved_average(base)
    twin = copy.deepcopy(average)
    inners = average.module, twin.module
    for each in (average, twin):
        each.update_parameters(layer)
    twin()
    assert_close(READS[read](average, inners[0]), READS[read](twin, inners[1]), atol=0, rtol=0)


@pytest.mark.parametrize("base", BASES)
def test_average_is_its_own_model(base, device):
    layer, average, first = moved_average(base, device)
    average.update_parameters(layer)
    u, _, vh = torch.linalg.svd((first + layer.weight).detach().cpu(), full_matrices=False)
    with parametrize.cached():
        assert layer() is layer()
        assert average() is average()
        assert_close(average().cpu(), u @ vh)
    parametrize.remove_parametrizations(average.module, "weight")
    assert_close(average().cpu(), u @ vh)
    assert deviation(layer.weight) < 2e-5


def test_any_deep_copy_is_its_own_model_inside_the_cache():
    layer = make_layer(5, 3)
    twin = copy.deepcopy(layer)
    twin.weight = torch.eye(5, 3)
    with parametrize.cached():
        assert layer() is layer()
        assert_close(twin(), torch.eye(5, 3))


def test_loading_into_the_copy_is_not_undone():
    layer, average, _ = moved_average("frame")
    inner = average.module
    average.update_parameters(layer)
    inner.load_state_dict(layer.state_dict())
    assert torch.equal(average(), layer())


@pytest.mark.parametrize(
    "options",
    [{}, {"use_buffers": True}, {"multi_avg_fn": get_ema_multi_avg_fn(0.7), "use_buffers": True}],
)
def test_other_tensors_are_averaged_as_torch_does(options):
    model = nn.Sequential(orthogonal(nn.Linear(3, 3)), nn.BatchNorm1d(3), nn.Linear(3, 2))
    ours, theirs = AveragedModel(model, **options), swa_utils.AveragedModel(model, **options)
    for _ in range(4):
        model(torch.randn(8, 3))
        for parameter in model.parameters():
            parameter.data.add_(0.1 * torch.randn_like(parameter))
        ours.update_parameters(model)
        theirs.update_parameters(model)
    assert_close(ours.module[1:].state_dict(), theirs.module[1:].state_dict())
    assert_close(ours.module[0].bias, theirs.module[0].bias)
    assert ours.n_averaged == 4
