import copy
import io
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.optim.swa_utils import get_ema_avg_fn, get_ema_multi_avg_fn
from torch.testing import assert_close

from tests.matrices import Holder, descend, deviation, make_layer, packed, reachable_target
from torch_plr import AveragedModel, PLROrthogonal, auto_rebase, orthogonal

FIXTURES = Path(__file__).parents[1] / "fixtures"


def make_zoo():
    """Every kind of saved layer. The fixture `layers_v1.pt` holds one of these."""
    return nn.ModuleList(
        [
            orthogonal(nn.Linear(5, 5)),
            orthogonal(nn.Linear(4, 7)),
            orthogonal(nn.Linear(6, 3), base="permutation"),
            orthogonal(nn.Linear(3, 3, dtype=torch.complex64)),
            orthogonal(nn.ConvTranspose1d(4, 6, 2, groups=2)),
        ]
    )


def trained_zoo():
    zoo = make_zoo()
    for layer in zoo:
        packed(layer).data.add_(0.2 * torch.randn_like(packed(layer)))
    return zoo


def weights(zoo):
    return [layer.weight.detach() for layer in zoo]


def through_torch(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def through_safetensors(state):
    return safetensors.torch.load(safetensors.torch.save(state))


@pytest.mark.parametrize("channel", [through_torch, through_safetensors])
@pytest.mark.parametrize("route", ["seeded", "to_empty", "assign"])
def test_state_loads_strictly(route, channel):
    saved = trained_zoo()
    with torch.device("cpu" if route == "seeded" else "meta"):
        zoo = make_zoo()
    assert [w.shape for w in weights(zoo)] == [w.shape for w in weights(saved)]
    if route == "to_empty":
        zoo.to_empty(device="cpu")
    zoo.load_state_dict(channel(saved.state_dict()), assign=route == "assign")
    assert_close(weights(zoo), weights(saved), atol=0, rtol=0)


def test_assign_adopts_the_saved_dtype():
    with torch.device("meta"):
        layer = orthogonal(nn.Linear(3, 5))
    layer.load_state_dict(orthogonal(nn.Linear(3, 5)).bfloat16().state_dict(), assign=True)
    layer.weight = torch.eye(5, 3)
    assert torch.equal(layer.weight, torch.eye(5, 3).bfloat16())


def test_version_1_keeps_loading():
    fixture, zoo = torch.load(FIXTURES / "layers_v1.pt", weights_only=True), make_zoo()
    zoo.load_state_dict(fixture["state"])
    assert_close(weights(zoo), fixture["weights"])


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 3), {"base": "permutation"}),
        ((3, 5), {}),
        ((6, 3), {}),
        ((5, 3), {"dtype": torch.cfloat}),
    ],
)
def test_mismatch_is_a_clear_error(shape, options):
    state, layer = make_layer(*shape, **options, spread=0.3).state_dict(), make_layer(5, 3)
    before = layer.weight.detach()
    with pytest.raises(RuntimeError, match=r"saved with base=.* Build the layer as it was saved"):
        layer.load_state_dict(state, strict=False)
    assert torch.equal(layer.weight, before)
    direct = parametrize.register_parametrization(Holder(before), "weight", PLROrthogonal())
    with pytest.raises(RuntimeError, match="Build the layer as it was saved"):
        direct.load_state_dict(state, strict=False)


def test_future_version_is_refused():
    layer = make_layer(3, 3)
    state = layer.state_dict()
    state["parametrizations.weight.0._extra_state"][0] += 1
    with pytest.raises(RuntimeError, match="Upgrade torch_plr"):
        layer.load_state_dict(state)


@pytest.mark.parametrize("base", ["frame", "permutation"])
@pytest.mark.parametrize("shape", [(12, 12), (10, 8), (4, 20)])
def test_resuming_is_bit_exact(shape, base):
    def build():
        layer = make_layer(*shape, base=base)
        optimizer = torch.optim.Adam(layer.parameters(), lr=0.3)
        auto_rebase(layer, optimizer)
        return layer, optimizer

    layer, optimizer = build()
    target = reachable_target(layer)
    descend(layer, optimizer, target, 2)
    states = through_torch([layer.state_dict(), optimizer.state_dict()])
    resumed = build()
    for part, state in zip(resumed, states, strict=True):
        part.load_state_dict(state)
    old_base = next(layer.buffers()).clone()
    assert descend(*resumed, target, 40) == descend(layer, optimizer, target, 40)
    assert not torch.equal(next(layer.buffers()), old_base)
    assert torch.equal(resumed[0].weight, layer.weight)


@pytest.mark.parametrize(
    ("options", "decay"),
    [
        ({}, None),
        ({"multi_avg_fn": get_ema_multi_avg_fn(0.8)}, 0.8),
        ({"avg_fn": get_ema_avg_fn(0.8), "use_buffers": True}, 0.8),
    ],
)
@pytest.mark.parametrize(
    ("shape", "base"), [((6, 6), "frame"), ((3, 8), "frame"), ((5, 4), "permutation")]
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
