"""Wrappers of optimisers, in the shapes that frameworks give them. tests/stacks has real ones."""

import gc
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from tests.matrices import descend, make_layer, packed, reachable_target
from torch_plr import auto_rebase, orthogonal, rebase


class Delegating:
    def __init__(self, optimizer):
        self.optimizer = optimizer
        self.param_groups, self.state = optimizer.param_groups, optimizer.state

    def zero_grad(self):
        self.optimizer.zero_grad()

    def step(self):
        self.optimizer.step()


class Inheriting(Delegating, torch.optim.Optimizer):
    """An `Optimizer` in name only, which never set up its hooks."""


@pytest.mark.parametrize("wrap", [Delegating, Inheriting, lambda o: Inheriting(Delegating(o))])
def test_the_inner_optimiser_is_found(wrap):
    layer = make_layer(12, 12)
    optimizer = wrap(torch.optim.Adam(layer.parameters(), lr=0.05))
    auto_rebase(layer, optimizer)
    assert descend(layer, optimizer, reachable_target(layer), 120)[-1] < 1e-3


def test_the_inner_optimiser_is_judged():
    layer = make_layer(4, 4)
    with pytest.warns(RuntimeWarning, match="Adafactor"):
        auto_rebase(layer, Inheriting(torch.optim.Adafactor(layer.parameters())))


def test_the_inner_optimiser_is_judged_in_a_wrapper_without_param_groups():
    layer = make_layer(4, 4)
    with pytest.warns(RuntimeWarning, match="Adafactor"):
        auto_rebase(layer, SimpleNamespace(inner=torch.optim.Adafactor(layer.parameters())))


def test_a_refusal_leaves_the_layers_unserved():
    layer = make_layer(4, 4)
    opaque = Inheriting(torch.optim.SGD(layer.parameters()))
    del opaque.optimizer
    with pytest.raises(TypeError, match=r"rebase\(model\)"):
        auto_rebase(layer, opaque)
    packed(layer).data.fill_(50)
    with pytest.warns(RuntimeWarning, match="far out"):
        layer()


class TwoSteps(torch.optim.Optimizer):
    """As in sharpness-aware minimisers, its own `step` need never be called."""

    def __init__(self, inner):
        super().__init__(inner.param_groups, {})
        self.any_name = inner

    def second_step(self):
        self.any_name.step()


class Lookahead(TwoSteps):
    """Its copy of the parameter is under `key`."""

    key = "slow_param"

    @torch.no_grad()
    def step(self):
        (parameter,) = self.param_groups[0]["params"]
        slow = self.state[parameter].setdefault(self.key, parameter.clone())
        self.any_name.step()
        parameter.copy_(slow.lerp_(parameter, 0.5))


@pytest.mark.parametrize("base", ["frame", "dense"])
@pytest.mark.parametrize("kind", [TwoSteps, Lookahead])
def test_wrappers_with_and_without_a_step_of_their_own(kind, base):
    layer = make_layer(12, 12, base=base)
    optimizer = kind(torch.optim.Adam(layer.parameters(), lr=0.1))
    auto_rebase(layer, optimizer)
    if kind is TwoSteps:
        optimizer.step = optimizer.second_step
    assert descend(layer, optimizer, reachable_target(layer), 200)[-1] < 1e-3


@pytest.mark.parametrize("shape", [(8, 8), (4, 9), (2, 9, 4)])
def test_a_copy_of_a_dense_parameter_keeps_its_weight(shape):
    layer, twin = (make_layer(*shape, base="dense", spread=0.2) for _ in range(2))
    optimizer, before = torch.optim.SGD(layer.parameters()), twin.weight.detach()
    optimizer.state[packed(layer)]["z"] = packed(twin).detach()
    between = make_layer(*shape, base="dense")
    packed(between).data.copy_(packed(twin) + packed(layer))
    expected = between.weight.detach()
    rebase(layer, optimizer=optimizer)
    packed(between).data.copy_(packed(twin) + packed(layer))
    assert_close([twin.weight, between.weight], [before, expected], atol=2e-4, rtol=0)


def test_an_unknown_copy_stops_dense_rebases_and_says_so():
    layer = make_layer(8, 8, base="dense")
    packed(layer).data.mul_(2)
    optimizer = Lookahead(torch.optim.SGD(layer.parameters(), lr=0))
    optimizer.key = "mine"
    auto_rebase(layer, optimizer)
    with pytest.warns(RuntimeWarning, match="mine.*rebase") as caught:
        descend(layer, optimizer, torch.eye(8), 2)
    assert len(caught) == 1
    assert torch.equal(packed(layer), optimizer.state[packed(layer)]["mine"])


@pytest.mark.parametrize("is_alive", [False, True])
def test_drift_warns_when_another_optimiser_takes_over(is_alive):
    layer, first = make_layer(8, 8), []
    first.append(torch.optim.Adam(layer.parameters()))
    handle = auto_rebase(layer, first[0])
    if is_alive:
        descend(layer, torch.optim.Adam(layer.parameters()), torch.eye(8), 20)
    else:
        first.clear()
        gc.collect()
    packed(layer).data.fill_(50)
    with pytest.warns(RuntimeWarning, match="auto_rebase"):
        layer()
    handle.remove()


@pytest.mark.parametrize("capturable", [False, True])
@pytest.mark.parametrize("key", ["z", "slow"])
def test_a_dense_parameter_may_grow_only_under_a_schedule_free_optimiser(key, capturable):
    layer = orthogonal(torch.nn.Linear(8, 8), base="dense", capturable=capturable)
    optimizer = torch.optim.SGD(layer.parameters())
    auto_rebase(layer, optimizer)
    grown = packed(layer).detach().mul_(3).clone()
    optimizer.state[packed(layer)][key] = grown.clone()
    optimizer.step()
    assert_close(packed(layer), grown if key == "z" else grown / 3)
