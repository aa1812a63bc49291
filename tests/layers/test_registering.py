import copy

import pytest
import torch
from torch import nn
from torch.ao import quantization
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.matrices import (
    BASES,
    BOUND,
    Holder,
    deviation,
    householder_q,
    make_layer,
    packed,
    random_orthogonal,
)
from torch_plr import PLROrthogonal, orthogonal, plain_copy

SHAPES = [(1, 1), (1, 7), (7, 1), (6, 6), (9, 4), (4, 9), (3, 5, 5), (2, 3, 2, 6)]


@pytest.mark.parametrize("dtype", BOUND)
@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("shape", SHAPES)
def test_registering_and_assigning_keep_an_orthogonal_weight(shape, base, dtype):
    first, second = (random_orthogonal(*shape, dtype=dtype) for _ in range(2))
    layer = Holder(first)
    parametrize.register_parametrization(layer, "weight", PLROrthogonal(base=base))
    assert_close(layer.weight, first, atol=BOUND[dtype], rtol=0)
    layer.weight = second
    assert_close(layer.weight, second, atol=BOUND[dtype], rtol=0)
    assert layer.weight.is_contiguous()


@pytest.mark.parametrize("base", ["frame", "permutation"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_parameter_is_the_packed_triangle(shape, base, device):
    layer = make_layer(*shape, base=base, spread=0.2, device=device)
    n, k = max(shape[-2:]), min(shape[-2:])
    assert [p.shape for p in layer.parameters()] == [(*shape[:-2], n * k - k * (k + 1) // 2)]
    layer.weight.sum().backward()
    assert deviation(layer.weight) < 2e-5
    assert packed(layer).grad.isfinite().all()


@pytest.mark.parametrize("base", BASES)
def test_other_weights_are_orthogonalised(base):
    weight = torch.randn(8, 5, dtype=torch.float64)
    layer = orthogonal(Holder(weight), base=base)
    assert_close(layer.weight, householder_q(weight))
    for degenerate in (torch.zeros(8, 5), torch.ones(8, 5), 1e30 * weight, 1e-30 * weight):
        layer.weight = degenerate
        assert deviation(layer.weight) < 1e-12
    assert_close(layer.weight, householder_q(weight))


@pytest.mark.parametrize("base", BASES)
def test_removal_leaves_a_plain_layer(base):
    layer, x = orthogonal(nn.Linear(7, 4), base=base), torch.randn(3, 7)
    nn.init.normal_(packed(layer), std=0.2)
    expected = layer(x).detach()
    parametrize.remove_parametrizations(layer, "weight")
    assert type(layer) is nn.Linear
    assert set(layer.state_dict()) == {"weight", "bias"}
    assert torch.equal(layer(x), expected)


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("base", BASES)
def test_removal_straight_after_training(base, direct):
    layer, x = nn.Linear(4, 6), torch.randn(3, 4)
    if direct:
        parametrize.register_parametrization(layer, "weight", PLROrthogonal(base=base))
    else:
        orthogonal(layer, base=base)
    parameter, expected = packed(layer), layer(x)  # This keeps its graph alive.
    expected.sum().backward()
    parametrize.remove_parametrizations(layer, "weight")
    assert layer.weight is parameter
    assert_close(torch.export.export(layer, (x,)).module()(x), expected)
    layer.zero_grad()
    torch.compile(layer, backend="aot_eager")(x).sum().backward()
    layer(x).sum().backward()
    assert_close(layer.weight.grad, 2 * x.sum(0).expand(6, -1))


def test_registering_after_a_backward_pass():
    layer = nn.Linear(4, 4)
    for _ in range(2):
        (loss := layer(torch.ones(4)).sum()).backward()
        if not parametrize.is_parametrized(layer):
            orthogonal(layer)
    assert loss.grad_fn is not None
    assert packed(layer).grad.shape == (6,)


@pytest.mark.parametrize("groups", [1, 2, 4])
@pytest.mark.parametrize("kind", [nn.Conv1d, nn.Conv2d, nn.ConvTranspose2d, nn.ConvTranspose3d])
@pytest.mark.parametrize("base", ["frame", "dense"])
@pytest.mark.filterwarnings("ignore:An orthogonal .* has run far out")
def test_convolution_filters_are_orthonormal_within_each_group(kind, groups, base):
    conv = orthogonal(kind(4, 8, 3, groups=groups), base=base)
    nn.init.normal_(packed(conv), std=0.1)
    for block in conv.weight.chunk(groups):
        filters = (block.transpose(0, 1) if conv.transposed else block).flatten(1)
        assert len(filters) == 8 // groups
        assert deviation(filters) < 2e-5
    weight = conv.weight.detach()
    conv.weight = weight
    assert_close(conv.weight, weight)
    assert conv(torch.randn(2, 4, *[5] * (weight.ndim - 2))).shape[1] == 8


@pytest.mark.parametrize("kind", [nn.RNN, nn.GRU, nn.LSTM])
def test_recurrent_weights_train_and_copy(kind):
    rnn, x = orthogonal(kind(3, 5), "weight_hh_l0"), torch.randn(6, 2, 3)
    optimizer = torch.optim.SGD(rnn.parameters(), lr=0.02)
    for _ in range(3):
        optimizer.zero_grad()
        rnn(x)[0].sum().backward()
        optimizer.step()
    assert packed(rnn, "weight_hh_l0").abs().max() > 0
    plain = kind(3, 5)
    plain.load_state_dict({name: getattr(rnn, name) for name in plain.state_dict()})
    assert_close(rnn(x)[0], plain(x)[0])
    assert_close(copy.deepcopy(rnn)(x)[0], plain(x)[0])


def test_attention_weights():
    attention, x = nn.MultiheadAttention(8, 2), torch.randn(5, 1, 8)
    orthogonal(attention, "in_proj_weight")
    orthogonal(attention.out_proj)
    attention(x, x, x)[0].sum().backward()
    assert deviation(attention.in_proj_weight) < 2e-5
    assert packed(attention, "in_proj_weight").grad.abs().max() > 0
    assert packed(attention.out_proj).grad.abs().max() > 0


def test_sparse_embedding():
    grads = []
    for sparse in (False, True):
        torch.manual_seed(0)
        embedding = orthogonal(nn.Embedding(20, 4, sparse=sparse))
        embedding(torch.tensor([1, 5, 5])).sum().backward()
        grads.append(packed(embedding).grad)
    assert_close(*grads)


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (torch.ones(4), "2 dimensions"),
        (torch.ones(0, 4), "none empty"),
        (torch.ones(3, 3, dtype=torch.int64), "floating-point"),
        (torch.tensor([[1, torch.inf], [0, 1]]), "finite"),
    ],
)
def test_bad_weights_leave_the_module_alone(weight, message, direct):
    module = nn.Module()
    module.weight = original = nn.Parameter(weight.clone(), requires_grad=False)
    with pytest.raises(ValueError, match=message):
        if direct:
            parametrize.register_parametrization(module, "weight", PLROrthogonal())
        else:
            orthogonal(module)
    assert type(module) is nn.Module
    assert module.weight is original
    assert torch.equal(original, weight)


def test_lazy_weight():
    layer = nn.LazyLinear(3)
    with pytest.raises(ValueError, match="forward pass"):
        orthogonal(layer)
    with pytest.raises(RuntimeError, match="forward"):
        parametrize.register_parametrization(layer, "weight", PLROrthogonal())
    layer(torch.ones(5))
    assert deviation(orthogonal(layer).weight) < 2e-5


MISTAKES = {
    "shape": lambda layer: setattr(layer, "weight", torch.randn(3, 5)),
    "finite": lambda layer: setattr(layer, "weight", torch.full((5, 3), torch.nan)),
    "real weight": lambda layer: setattr(layer, "weight", torch.randn(5, 3) * 1j),
    "already parametrised": orthogonal,
    "first parametrisation": lambda layer: parametrize.register_parametrization(
        layer, "weight", PLROrthogonal()
    ),
    "serves one tensor": lambda layer: parametrize.register_parametrization(
        nn.Linear(3, 5), "weight", layer.parametrizations.weight[0]
    ),
    '"frame" or "permutation"': lambda layer: orthogonal(nn.Linear(2, 2), base="cayley"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_leave_the_layer_alone(message):
    layer = make_layer(5, 3, spread=0.2)
    before = layer.weight.detach()
    with pytest.raises(ValueError, match=message):
        MISTAKES[message](layer)
    assert len(layer.parametrizations.weight) == 1
    assert torch.equal(layer.weight, before)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Please use quant_min")
def test_tools_that_move_a_parametrisation_are_named_with_a_cure_that_works():
    model = nn.Sequential(orthogonal(nn.Linear(4, 6)))
    model.qconfig = quantization.get_default_qat_qconfig()
    with pytest.raises(ValueError, match=r"transfer_parametrizations_and_params.*plain_copy"):
        parametrize.transfer_parametrizations_and_params(model[0], nn.Linear(4, 6))
    with pytest.raises(ValueError, match=r"prepare_qat.*plain_copy"):
        quantization.prepare_qat(model)
    prepared = quantization.prepare_qat(plain_copy(model))
    orthogonal(prepared[0])
    assert_close(prepared[0].weight, model[0].weight)
    prepared(torch.randn(3, 4)).square().sum().backward()
    assert packed(prepared[0]).grad.any()


@pytest.mark.parametrize("base", BASES)
def test_a_parametrisation_is_refused_for_a_second_tensor_that_is_a_buffer(base):
    layer, other = orthogonal(nn.Linear(3, 5), base=base), nn.Module()
    other.register_buffer("weight", torch.randn(5, 3))
    before = layer.weight.detach()
    with pytest.raises(ValueError, match="serves one tensor"):
        parametrize.register_parametrization(other, "weight", layer.parametrizations.weight[0])
    assert torch.equal(layer.weight, before)
    assert not parametrize.is_parametrized(other)


def test_a_tensor_that_is_none_is_named():
    with pytest.raises(ValueError, match="'bias' to be a tensor"):
        orthogonal(nn.Linear(3, 5, bias=False), "bias")


def test_a_parameter_of_another_shape_is_named():
    state = {"parametrizations.weight.original": torch.eye(3)}
    with pytest.raises(ValueError, match=r"of shape \(3,\). Got shape \(3, 3\)"):
        torch.func.functional_call(make_layer(3, 3), state, ())


def test_other_modules_and_tensors_are_left_alone():
    layer, other = make_layer(3, 3), nn.utils.parametrizations.weight_norm(nn.Linear(3, 3))
    for module in (layer, other):
        module.bias = nn.Parameter(torch.ones(3))
        graph = module.bias + 1
        module.bias = module.bias  # DDP's hooks are on the node that this must keep.
        assert (module.bias + 1).grad_fn.next_functions[0][0] is graph.grad_fn.next_functions[0][0]
    assert type(other.parametrizations.weight) is parametrize.ParametrizationList


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("kind", [nn.Embedding, nn.EmbeddingBag])
def test_an_embedding_with_a_largest_norm_trains(kind, base):
    embedding, tokens = orthogonal(kind(6, 4, max_norm=0.5), base=base), torch.tensor([[1, 5, 5]])
    plain = kind.from_pretrained(embedding.weight.detach(), freeze=False, max_norm=0.5)
    for each in (embedding, plain):
        each(tokens).square().sum().backward()
    (expected,) = torch.autograd.grad(embedding.weight, packed(embedding), plain.weight.grad)
    assert_close(packed(embedding).grad, expected)
    assert deviation(embedding.weight) < 2e-5


def test_forward_takes_either_released_keyword():
    layer = orthogonal(nn.Linear(3, 5))
    parametrization, parameter = layer.parametrizations.weight[0], packed(layer)
    for keyword in ("parameter", "packed"):
        assert torch.equal(parametrization(**{keyword: parameter}), layer.weight)
    for arguments in ({}, {"parameter": parameter, "packed": parameter}):
        with pytest.raises(TypeError, match="one tensor"):
            parametrization(**arguments)


def test_a_bare_tensor_is_sent_to_the_right_function():
    with pytest.raises(TypeError, match=r"Got Parameter.*keep_orthogonal"):
        orthogonal(nn.Parameter(torch.eye(3)))
    with pytest.raises(ValueError, match=r"not registered.*orthonormalize"):
        PLROrthogonal()(torch.eye(3))


def test_each_missing_key_is_listed_once():
    layer = orthogonal(nn.Linear(3, 3))
    assert sorted(layer.load_state_dict({}, strict=False).missing_keys) == sorted(
        layer.state_dict()
    )


@pytest.mark.parametrize("base", BASES)
def test_fx_traces_a_read_of_the_weight_and_follows_its_changes(base):
    class ThereAndBack(nn.Module):
        def __init__(self):
            super().__init__()
            self.rotation = orthogonal(nn.Linear(4, 4), base=base)

        def forward(self, h):
            return self.rotation(h).relu() @ self.rotation.weight

    model, x = copy.deepcopy(ThereAndBack()), torch.randn(2, 4)
    traced = torch.fx.symbolic_trace(model)
    model.rotation.weight = torch.randn(4, 4)
    assert_close(traced(x), model(x))
