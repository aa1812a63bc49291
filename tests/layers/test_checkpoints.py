import copy
import io
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.matrices import (
    BASES,
    Holder,
    base_buffers,
    descend,
    deviation,
    make_layer,
    packed,
    reachable_target,
)
from torch_plr import PLROrthogonal, auto_rebase, orthogonal, rebase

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


def make_larger_zoo():
    """The fixture `layers_v2.pt` holds one of these."""
    dense = [nn.Linear(4, 4), nn.Linear(6, 3, dtype=torch.complex64), nn.Conv1d(4, 6, 2, groups=2)]
    return make_zoo().extend(orthogonal(layer, base="dense") for layer in dense)


def trained_zoo():
    zoo = make_larger_zoo()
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
        zoo = make_larger_zoo()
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


@pytest.mark.parametrize("route", ["copy", "assign", "into the template"])
@pytest.mark.parametrize(("version", "make"), [(1, make_zoo), (2, make_larger_zoo)])
def test_every_version_keeps_loading(version, make, route):
    fixture, zoo = torch.load(FIXTURES / f"layers_v{version}.pt", weights_only=True), make()
    state = fixture["state"]
    if route == "into the template":  # As torch.distributed.checkpoint does.
        assert all(value.shape == state[name].shape for name, value in zoo.state_dict().items())
        state = {name: value.copy_(state[name]) for name, value in zoo.state_dict().items()}
    zoo.load_state_dict(state, assign=route == "assign")
    assert_close(weights(zoo), fixture["weights"])
    assert [b.dtype for b in zoo.buffers()] == [b.dtype for b in make().buffers()]


MAPS = {
    "bfloat16": (lambda value: value.bfloat16(), 2e-2),
    "float16": (lambda value: value.half(), 2e-3),
    "double": (lambda value: value.double(), 0),
    "mean": (lambda value: torch.stack([value] * 3).mean(0), 1e-5),
    "moving average": (lambda value: 0.999 * value + 0.001 * value, 1e-5),
    "both": (lambda value: 0.9 * value.bfloat16() + 0.1 * value.bfloat16(), 4e-2),
}


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("shape", [(301, 20), (20, 301), (30, 30), (2049, 2)])
@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("name", MAPS)
def test_a_map_over_the_whole_state(name, base, shape, assign):
    function, allowed = MAPS[name]
    layer, fresh = make_layer(*shape, base=base, spread=0.005), make_layer(*shape, base=base)
    state = {key: function(value) for key, value in layer.state_dict().items()}
    untouched = copy.deepcopy(state)
    fresh.load_state_dict(state, assign=assign)
    assert_close(state, untouched, atol=0, rtol=0)
    assert_close(fresh.float().weight, layer.weight, atol=max(allowed, 1e-6), rtol=0)
    assert deviation(fresh.weight) < 2e-5
    if base == "frame":
        assert deviation(fresh.parametrizations.weight[0].base.columns) < 5e-6


@pytest.mark.parametrize("shape", [(12, 12), (30, 6)])
@pytest.mark.parametrize("base", ["frame", "dense"])
def test_mean_of_nearby_checkpoints_lies_between_them(base, shape):
    layer, states, ends = make_layer(*shape, base=base), [], []
    for _ in range(2):
        packed(layer).data.add_(0.03 * torch.randn_like(packed(layer)))
        rebase(layer)
        states.append(copy.deepcopy(layer.state_dict()))
        ends.append(layer.weight.detach())
    layer.load_state_dict({key: (states[0][key] + states[1][key]) / 2 for key in states[0]})
    assert (layer.weight - sum(ends) / 2).norm() < 0.1 * (ends[0] - ends[1]).norm()
    assert (
        base == "dense"
        or layer.parametrizations.weight[0].base.form(torch.float32).frame.error() < 5e-6
    )


def test_blended_or_rounded_permutations_are_refused():
    first, second, huge = (make_layer(n, 3, base="permutation") for n in (40, 40, 8000))
    before, other = first.weight.detach(), second.state_dict()
    with pytest.raises(RuntimeError, match='base="dense"'):
        first.load_state_dict({k: (v + other[k]) / 2 for k, v in first.state_dict().items()})
    assert torch.equal(first.weight, before)
    with pytest.raises(RuntimeError, match="rounded"):
        huge.load_state_dict({key: value.half() for key, value in huge.state_dict().items()})
    huge.load_state_dict(huge.state_dict())


def test_sizes_that_round_alike_are_told_apart():
    layer = make_layer(301, 300)
    for shape in [(300, 301), (302, 300)]:
        state = {key: value.bfloat16() for key, value in make_layer(*shape).state_dict().items()}
        with pytest.raises(RuntimeError, match="Build the layer as it was saved"):
            layer.load_state_dict(state)


@pytest.mark.parametrize("base", ["frame", "permutation"])
def test_parameter_without_its_base_warns_once(base):
    layer = make_layer(5, 3, base=base)
    layer.load_state_dict({}, strict=False)
    with pytest.warns(RuntimeWarning, match='base="dense"'):
        layer.load_state_dict(dict(layer.named_parameters()), strict=False)
    layer.load_state_dict(dict(layer.named_parameters()), strict=False)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 3), {"base": "permutation"}),
        ((5, 3), {"base": "dense"}),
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
    assert not packed(direct).any()


def test_future_version_is_refused():
    layer = make_layer(3, 3)
    state = layer.state_dict()
    state["parametrizations.weight.0._extra_state"][0] += 1
    with pytest.raises(RuntimeError, match="Upgrade torch_plr"):
        layer.load_state_dict(state)


@pytest.mark.parametrize("base", BASES)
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
    old_bases = [buffer.clone() for buffer in base_buffers(layer)]
    assert descend(*resumed, target, 40) == descend(layer, optimizer, target, 40)
    assert base == "dense" or not torch.equal(base_buffers(layer)[0], old_bases[0])
    assert torch.equal(resumed[0].weight, layer.weight)


@pytest.mark.parametrize("base", BASES)
def test_a_state_serves_a_strict_functional_call(base):
    saved, layer = make_layer(6, 4, base=base, spread=0.1), make_layer(6, 4, base=base)
    weight = torch.func.functional_call(layer, saved.state_dict(), (), strict=True)
    assert torch.equal(weight, saved.weight)


@pytest.mark.parametrize("shape", [(3, 3), (2, 5), (40, 6)])
@pytest.mark.parametrize("base", ["frame", "dense"])
def test_a_header_that_a_servers_adam_has_nudged_still_loads(base, shape):
    """Adam turns the rounding errors of an average into steps of the size of its rate."""
    saved, layer = make_layer(*shape, base=base, spread=0.1), make_layer(*shape, base=base)
    state, key = saved.state_dict(), "parametrizations.weight.0._extra_state"
    for _ in range(10):
        nudged = state[key] + 0.3 * torch.randn(len(state[key])).sign()
        layer.load_state_dict(state | {key: nudged})
        assert torch.equal(layer.weight, saved.weight)
    with pytest.raises(RuntimeError, match="leave out their entries named _extra_state"):
        layer.load_state_dict(state | {key: state[key] + torch.eye(7)[-1]})
