"""Layers that are built before they have values."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.matrices import BASES, deviation, make_layer, packed
from torch_plr import PLROrthogonal, auto_rebase, orthogonal
from torch_plr._layers.compiled import RUNS_WHILE_TRACING

pytestmark = pytest.mark.parametrize("base", BASES)


def empty(base, junk=torch.nan, device="cpu", direct=False):
    with torch.device("meta"):
        layer = nn.Linear(4, 9, bias=False)
        if direct:
            parametrize.register_parametrization(layer, "weight", PLROrthogonal(base=base))
        else:
            orthogonal(layer, base=base)
    for tensor in (*layer.to_empty(device=device).parameters(), *layer.buffers()):
        tensor.data.fill_(junk)
    return layer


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


@pytest.mark.parametrize("junk", [torch.nan, 0.0, 3e30])
@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("use", USES)
def test_an_empty_layer_becomes_a_random_weight(use, direct, junk, base):
    layers = [empty(base, junk, direct=direct) for _ in range(2)]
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
    output = torch.compile(layer, fullgraph=RUNS_WHILE_TRACING, backend="aot_eager")(torch.eye(4))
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
