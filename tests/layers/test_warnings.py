"""A layer that trains with nothing rebasing it says so, and one that is looked after does not."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.func import functional_call, stack_module_state, vmap

from tests.matrices import Holder, make_layer
from torch_plr import auto_rebase, fuse, orthogonal, rebase


def turned(weight, angle):
    """`weight` times a random rotation, whose planes turn by about `angle`."""
    noise = torch.randn_like(weight)
    return weight.detach() @ torch.matrix_exp((noise - noise.mT) * angle / (2 * len(noise)) ** 0.5)


def warnings_in_training(model, target, n_steps, lr=0.01, rebase_when=lambda step: False):
    """The messages of a run of Adam, which calls `rebase` after the steps that are chosen."""
    optimizer = torch.optim.Adam(model.parameters(), lr=lr)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(n_steps):
            optimizer.zero_grad()
            (model() - target).square().sum().backward()
            optimizer.step()
            if rebase_when(step):
                rebase(model)
    return [str(each.message) for each in caught if each.category is RuntimeWarning]


def capturable_layer():
    return orthogonal(Holder(torch.randn(6, 6)), base="dense", capturable=True)


@pytest.mark.parametrize("is_fused", [False, True])
@pytest.mark.parametrize(("base", "angle"), [("frame", 1.0), ("permutation", 1.5)])
def test_a_layer_that_falls_behind_gives_the_line_to_add(base, angle, is_fused):
    layer = make_layer(16, 16, base=base)
    if is_fused:
        fuse(layer)
    (message,) = warnings_in_training(layer, turned(layer.weight, angle), 200, lr=0.03)
    assert "torch_plr.auto_rebase(model, optimizer)" in message


@pytest.mark.parametrize(("base", "angle"), [("frame", 0.3), ("permutation", 0.1), ("dense", 1.5)])
def test_a_move_that_needs_no_rebase_is_quiet(base, angle):
    layer = make_layer(16, 16, base=base)
    assert warnings_in_training(layer, turned(layer.weight, angle), 100) == []


def test_rebasing_by_hand_is_quiet_until_it_stops():
    layer = make_layer(32, 32)
    options = {"target": turned(layer.weight, 2.0), "lr": 0.05}
    twin = copy.deepcopy(layer)
    assert not warnings_in_training(
        layer, n_steps=150, rebase_when=lambda s: s % 30 == 0, **options
    )
    assert warnings_in_training(twin, n_steps=150, rebase_when=lambda s: s == 0, **options)


@pytest.mark.parametrize("route", ["alone", "copied", "fused", "compiled"])
def test_a_capturable_layer_warns_once_of_many_steps_with_no_rebase(route):
    layer = capturable_layer()
    target = turned(layer.weight, 0.5)
    if route == "copied":
        layer = copy.deepcopy(layer)
    elif route == "fused":
        fuse(layer)
    elif route == "compiled":
        layer = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert warnings_in_training(layer, target, 20) == []
    (message,) = warnings_in_training(layer, target, 90)
    assert "NaN" in message
    assert "torch_plr.auto_rebase(model, optimizer)" in message


def test_a_capturable_layer_that_is_rebased_or_not_trained_is_quiet():
    by_hand, automatic, thawed, frozen, _untrained = (capturable_layer() for _ in range(5))
    thawed.requires_grad_(False)
    frozen.requires_grad_(False)
    optimizer = torch.optim.SGD(nn.ModuleList([by_hand, automatic, thawed, frozen]).parameters())
    auto_rebase(nn.ModuleList([automatic, thawed]), optimizer)
    thawed.requires_grad_(True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for step in range(1, 120):
            optimizer.step()
            if step % 25 == 0:
                rebase(by_hand)


def test_a_capturable_layer_that_is_thawed_under_lbfgs_is_quiet():
    layer = capturable_layer().requires_grad_(False)
    optimizer = torch.optim.LBFGS(layer.parameters())
    auto_rebase(layer, optimizer)
    layer.requires_grad_(True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(30):
            optimizer.step(lambda: 0.0)


def test_an_ensemble_is_sent_to_the_dense_base_and_trains_there():
    def ensemble(base):
        first = make_layer(6, 6, base=base)
        members = [copy.deepcopy(first) for _ in range(3)]  # torch stacks only one class.
        for member in members:
            member.weight = torch.randn(6, 6)
        parameters, buffers = stack_module_state(members)
        return members, (parameters, buffers), torch.optim.Adam(parameters.values(), lr=0.03)

    members, _, optimizer = ensemble("frame")
    with pytest.raises(ValueError, match=r'vmap ensemble.*base="dense"'):
        auto_rebase(members[0], optimizer)

    members, state, optimizer = ensemble("dense")
    targets = torch.stack([turned(member.weight, 1.0) for member in members])
    for _ in range(120):
        optimizer.zero_grad()
        weights = vmap(lambda *each: functional_call(members[0], each, ()))(*state)
        (weights - targets).square().sum().backward()
        optimizer.step()
    assert (weights - targets).abs().max() < 0.01
