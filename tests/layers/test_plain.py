"""Ordinary weights, into a layer and out of a model."""

import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.matrices import BASES, Holder, deviation, make_layer, packed, random_orthogonal
from torch_plr import AveragedModel, PLROrthogonal, fuse, orthogonal, plain_copy

pytestmark = pytest.mark.parametrize("base", BASES)
DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16, torch.complex64]


@pytest.mark.parametrize("route", ["seeded", "direct", "to_empty", "assign"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_an_orthogonal_weight_loads(dtype, route, base):
    own = torch.promote_types(dtype, torch.float32)
    state = {"0.weight": random_orthogonal(2, 5, 9, dtype=own).to(dtype)}
    with torch.device("cpu" if route in ("seeded", "direct") else "meta"):
        model = nn.Sequential(Holder(torch.randn(2, 5, 9, dtype=own)))
        if route == "direct":
            parametrize.register_parametrization(model[0], "weight", PLROrthogonal(base=base))
        else:
            orthogonal(model[0], base=base)
    if route == "to_empty":
        model.to_empty(device="cpu")
    model.load_state_dict(state, assign=route == "assign")
    allowed = 1e-5 + 4 * torch.finfo(dtype).eps
    assert_close(model[0].weight.to(own), state["0.weight"].to(own), atol=allowed, rtol=0)
    assert deviation(model.to(own)[0].weight) < 2e-5
    assert list(state) == ["0.weight"]


@pytest.mark.parametrize("strict", [False, True])
def test_any_other_weight_is_refused(base, strict):
    layer = make_layer(5, 3, base=base)
    before = layer.weight.detach()
    faults = {"QR factor": before * 1.001, "shape": before.T, "finite": before / 0}
    for message, weight in faults.items():
        with pytest.raises(RuntimeError, match=f"Cannot load weight.*{message}"):
            layer.load_state_dict({"weight": weight}, strict=strict)
    assert torch.equal(layer.weight, before)


class Zoo(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(9, 4)
        self.conv = nn.Conv1d(4, 4, 1, groups=2)
        parametrize.register_parametrization(self.conv, "bias", nn.Tanh())
        self.rnn = nn.LSTM(4, 4)
        self.attention = nn.MultiheadAttention(4, 2)
        self.head = nn.Linear(4, 3)
        self.register_buffer("fixed", torch.randn(3, 3))

    def forward(self, tokens):
        x = self.rnn(self.conv(self.embedding(tokens).T).T)[0]
        return self.head(self.attention(x, x, x)[0]) @ self.fixed


def constrained_zoo(base):
    zoo = Zoo()
    for module in (zoo.embedding, zoo.conv, zoo.attention.out_proj, zoo.head):
        packed(orthogonal(module, base=base)).data.add_(0.1)
    for module, name in [(zoo.rnn, "weight_hh_l0"), (zoo.rnn, "weight_ih_l0"), (zoo, "fixed")]:
        orthogonal(module, name, base=base)
    return zoo


def test_a_plain_copy_goes_both_ways_and_leaves_the_model_working(base):
    zoo, stock, tokens = constrained_zoo(base), Zoo(), torch.arange(6)
    fuse(zoo)
    (expected := zoo(tokens)).sum().backward()
    plain = plain_copy(zoo)
    stock.load_state_dict(plain.state_dict())
    (again := constrained_zoo(base)).load_state_dict(stock.state_dict())
    parametrize.remove_parametrizations(plain.conv, "bias")
    saved = pickle.dumps(plain)
    assert b"torch_plr" not in saved
    for model in (zoo, plain, stock, again, pickle.loads(saved)):
        assert_close(model(tokens), expected)
    plain(tokens).sum().backward()
    assert plain.rnn.weight_hh_l0.grad.abs().sum() > 0
    assert parametrize.is_parametrized(zoo.conv, "bias")


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_a_plain_copy_quantises_and_exports(base):
    model, x = nn.Sequential(orthogonal(nn.Linear(8, 5), base=base)), torch.randn(2, 8)
    plain = plain_copy(AveragedModel(model).module)
    assert_close(torch.export.export(plain, (x,)).module()(x), model(x))
    quantised = torch.ao.quantization.quantize_dynamic(plain)
    assert type(quantised[0]) is not nn.Linear
    assert_close(quantised(x), model(x), atol=0.1, rtol=0)


def test_a_model_without_values_is_refused(base):
    with pytest.raises(ValueError, match="real device"):
        plain_copy(make_layer(3, 3, base=base).to("meta"))
