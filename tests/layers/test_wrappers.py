"""Wrappers of optimisers, in the shapes that frameworks give them. tests/stacks has real ones."""

import pytest
import torch

from tests.matrices import descend, make_layer, packed, reachable_target
from torch_plr import auto_rebase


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


def test_a_refusal_leaves_the_layers_unserved():
    layer = make_layer(4, 4)
    opaque = Inheriting(torch.optim.SGD(layer.parameters()))
    del opaque.optimizer
    with pytest.raises(TypeError, match=r"rebase\(model\)"):
        auto_rebase(layer, opaque)
    packed(layer).data.fill_(50)
    with pytest.warns(RuntimeWarning, match="far out"):
        layer()
