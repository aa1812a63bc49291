"""Wherever Ctrl-C comes, and whatever other threads do, a layer gives its own weight."""

import copy
import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.interrupts import is_interrupted
from tests.matrices import BASES, make_layer, packed, random_orthogonal
from torch_plr import AveragedModel, fuse, orthogonal, rebase

pytestmark = pytest.mark.filterwarnings("ignore:An orthogonal .* has run far out")


def restorer(model):
    tensors = [*model.parameters(), *model.buffers()]
    values = [tensor.detach().clone() for tensor in tensors]
    return lambda: [t.detach().copy_(value) for t, value in zip(tensors, values, strict=True)]


@pytest.mark.parametrize("base", BASES)
def test_a_rebase_keeps_the_weights_and_the_optimisers_copy(base):
    model = nn.ModuleList(make_layer(5, 3, base=base, spread=1.0) for _ in range(2))
    optimizer, restore = torch.optim.SGD(model.parameters()), restorer(model)
    before = [layer.weight.detach() for layer in model]
    for place in itertools.count():
        restore()
        optimizer.state[packed(model[1])]["slow"] = slow = packed(model[1]).detach().clone()
        was_interrupted = is_interrupted(lambda: rebase(model, optimizer=optimizer), place)
        assert_close([layer.weight for layer in model], before)
        assert_close(slow, packed(model[1]))
        if not was_interrupted:
            break
    assert place > 100


@pytest.mark.parametrize("base", BASES)
def test_an_assignment_leaves_the_old_weight_or_the_new(base):
    layer, new = make_layer(5, 3, base=base, spread=1.0), random_orthogonal(5, 3).float()
    old, restore = layer.weight.detach(), restorer(layer)
    for place in itertools.count():
        restore()
        was_interrupted = is_interrupted(lambda: setattr(layer, "weight", new), place)
        assert any(torch.allclose(layer.weight, each, atol=1e-5) for each in (old, new))
        if not was_interrupted:
            break
    assert_close(layer.weight, new)


def test_an_average_is_still_projected_after_an_interrupt():
    layer = make_layer(4, 4)
    average = AveragedModel(layer, avg_fn=lambda mean, new, count: new)
    for place in itertools.count():
        layer.parametrizations.weight[0].reset_parameters()
        average.update_parameters(layer)
        was_interrupted = is_interrupted(average, place)
        assert_close(average(), layer())
        if not was_interrupted:
            break


def assert_follows_its_parameters(model):
    """A write through `.data` raises no version, so a weight left from a pass would be taken."""
    for layer in model:
        packed(layer).data.add_(0.1 * torch.randn_like(packed(layer)))
    x = torch.randn(2, 3)
    expected = copy.deepcopy(model)(x)
    assert_close(model[1](model[0](x)), expected)
    assert_close(model(x), expected)


@pytest.mark.parametrize("is_frozen", [False, True])
def test_an_interrupted_fused_pass_leaves_no_weights_behind(is_frozen):
    model = nn.Sequential(*(orthogonal(nn.Linear(3, 3)) for _ in range(2)))
    model.requires_grad_(not is_frozen)
    fuse(model)
    for place in itertools.count():
        was_interrupted = is_interrupted(lambda: model(torch.ones(3)), place)
        assert_follows_its_parameters(model)
        if not was_interrupted:
            break


def test_a_pass_in_another_thread_shares_nothing():
    model, x = nn.Sequential(*(orthogonal(nn.Linear(3, 3)) for _ in range(2))), torch.ones(3)
    fuse(model)

    def meanwhile(*_):
        hook.remove()
        with ThreadPoolExecutor(1) as pool:
            pool.submit(assert_follows_its_parameters, model).result()

    hook = model[0].register_forward_pre_hook(meanwhile)
    model(x)
    assert_follows_its_parameters(model)
