"""Layers that are built before they have values."""

import itertools

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.matrices import BASES, base_buffers, deviation, make_layer, packed
from torch_plr import PLROrthogonal, auto_rebase, orthogonal
from torch_plr._layers.integration.compiled import DYNAMO_TAKES_MODULES

pytestmark = pytest.mark.parametrize("base", BASES)


def empty(base, device="cpu", direct=False):
    with torch.device("meta"):
        layer = nn.Linear(4, 9, bias=False)
        if direct:
            parametrize.register_parametrization(layer, "weight", PLROrthogonal(base=base))
        else:
            orthogonal(layer, base=base)
    return layer.to_empty(device=device)


def reset(module):
    if hasattr(module, "reset_parameters"):
        module.reset_parameters()


USES = {
    "parents first": lambda layer: [reset(module) for module in layer.modules()],
    "children first": lambda layer: layer.apply(reset),
    "the layer alone": reset,
    "a pass": lambda layer: layer(torch.ones(4)),
    "inference": torch.inference_mode()(lambda layer: layer(torch.ones(4))),
    "another layer's checkpoint": lambda layer: layer.load_state_dict({}, strict=False),
    "rebasing": lambda layer: auto_rebase(layer, torch.optim.SGD(layer.parameters())),
}


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("use", USES)
def test_an_empty_layer_becomes_a_random_weight(use, direct, base):
    layers = [empty(base, direct=direct) for _ in range(2)]
    for layer in layers:
        USES[use](layer)
        layer.weight.sum().backward()
        assert deviation(layer.weight) < 2e-5
        assert packed(layer).grad.isfinite().all()
    assert (layers[0].weight - layers[1].weight).abs().max() > 0.1


def test_on_any_device(base, device):
    assert deviation(empty(base, device=device).weight) < 2e-5


def test_compiled_before_any_other_use(base):
    torch.compiler.reset()
    layer = empty(base)
    output = torch.compile(layer, fullgraph=DYNAMO_TAKES_MODULES, backend="aot_eager")(torch.eye(4))
    assert deviation(output) < 2e-5
    assert_close(output, layer.weight.T)


def test_values_written_in_place_are_kept(base):
    source, layer = make_layer(9, 4, base=base, spread=0.1), empty(base)
    for name, value in layer.state_dict().items():
        value.copy_(source.state_dict()[name])
    assert torch.equal(layer.weight, source.weight)


def test_a_diverged_checkpoint_is_not_replaced(base):
    source, layer = make_layer(9, 4, base=base, spread=torch.nan), empty(base)
    layer.load_state_dict(source.state_dict())
    assert layer.weight.isnan().any()


def test_reset_follows_the_seed(base):
    layers = [make_layer(9, 4, base=base, spread=0.1) for _ in range(2)]
    for layer in layers:
        torch.manual_seed(3)
        layer.apply(reset)
    assert torch.equal(layers[0].weight, layers[1].weight)


def test_recycled_memory_is_not_taken_for_a_weight(base, monkeypatch):
    earlier = make_layer(9, 4, base=base)
    freed = {t.shape: t.detach() for t in (*earlier.parameters(), *base_buffers(earlier))}
    monkeypatch.setattr(
        torch, "empty_like", lambda t, **_: freed.get(t.shape, torch.ones(0)).clone()
    )
    layers, weights = [empty(base), empty(base)], []
    monkeypatch.undo()
    for layer in layers:
        torch.manual_seed(5)
        weights.append(layer.weight)
    assert torch.equal(*weights)
    assert (weights[0] - earlier.weight).abs().max() > 0.1


@pytest.mark.parametrize("scale", [1e-9, 0.1, 1e7])
@pytest.mark.filterwarnings("ignore:An orthogonal .* has run far out")
def test_a_parameter_filled_by_hand_is_kept(base, scale):
    layer = empty(base)
    given = nn.init.normal_(packed(layer), std=scale).detach().clone()
    assert deviation(layer.weight) < 2e-5
    assert torch.equal(packed(layer), given)


@pytest.mark.parametrize("route", ["seeded", "to_empty", "assign"])
@pytest.mark.filterwarnings("ignore:The checkpoint has the parameter")
def test_shards_load_in_any_order(base, route):
    saved = make_layer(9, 4, base=base, spread=0.05)
    for shards in itertools.permutations(saved.state_dict().items()):
        layer = make_layer(9, 4, base=base) if route == "seeded" else empty(base)
        for key, value in shards:
            layer.to("cpu").load_state_dict({key: value}, strict=False, assign=route == "assign")
        assert torch.equal(layer.weight, saved.weight)


def test_a_part_of_a_checkpoint_never_leaves_garbage(base):
    for key, value in make_layer(9, 4, base=base).state_dict().items():
        layer = empty(base)
        if ".base." in key:
            layer.load_state_dict({key: value}, strict=False)
            with pytest.raises(RuntimeError, match="Load the rest"):
                layer(torch.ones(4))
        elif key.endswith("_extra_state"):
            layer.load_state_dict({key: value}, strict=False)
            assert deviation(layer.weight) < 2e-5
