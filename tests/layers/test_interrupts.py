"""Wherever Ctrl-C comes, and whatever other threads do, a layer gives its own weight."""

import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.interrupts import is_interrupted
from tests.matrices import BASES, make_layer, packed, random_orthogonal
from torch_plr import AveragedModel, rebase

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
    for line in itertools.count():
        restore()
        optimizer.state[packed(model[1])]["slow"] = slow = packed(model[1]).detach().clone()
        was_interrupted = is_interrupted(lambda: rebase(model, optimizer=optimizer), line)
        assert_close([layer.weight for layer in model], before)
        assert_close(slow, packed(model[1]))
        if not was_interrupted:
            break
    assert line > 100


@pytest.mark.parametrize("base", BASES)
def test_an_assignment_leaves_the_old_weight_or_the_new(base):
    layer, new = make_layer(5, 3, base=base, spread=1.0), random_orthogonal(5, 3).float()
    old, restore = layer.weight.detach(), restorer(layer)
    for line in itertools.count():
        restore()
        was_interrupted = is_interrupted(lambda: setattr(layer, "weight", new), line)
        assert any(torch.allclose(layer.weight, each, atol=1e-5) for each in (old, new))
        if not was_interrupted:
            break
    assert_close(layer.weight, new)


def test_an_average_is_still_projected_after_an_interrupt():
    layer = make_layer(4, 4)
    average = AveragedModel(layer, avg_fn=lambda mean, new, count: new)
    for line in itertools.count():
        layer.parametrizations.weight[0].reset_parameters()
        average.update_parameters(layer)
        was_interrupted = is_interrupted(average, line)
        assert_close(average(), layer())
        if not was_interrupted:
            break
