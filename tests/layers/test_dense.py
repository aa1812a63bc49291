import copy

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call
from torch.testing import assert_close

from tests.matrices import (
    BOUND,
    base_buffers,
    descend,
    deviation,
    double,
    householder_q,
    make_layer,
    packed,
    reachable_target,
)
from torch_plr import auto_rebase, rebase

pytestmark = pytest.mark.filterwarnings("ignore:An orthogonal .* has run far out")


def dense(*shape, **options):
    return make_layer(*shape, base="dense", **options)


def weight_at(layer, value):
    return functional_call(layer, {"parametrizations.weight.original": value}, ())


def trained(layer, optimizer, steps, target=None):
    with auto_rebase(layer, optimizer):
        return descend(
            layer, optimizer, reachable_target(layer) if target is None else target, steps
        )


@pytest.mark.parametrize("dtype", BOUND)
@pytest.mark.parametrize("shape", [(6, 6), (7, 3), (3, 7), (40, 2, 9, 4), (401, 401), (390, 700)])
def test_value_and_gradient_against_householder(shape, dtype):
    layer = dense(*shape, dtype=dtype, spread=0.3 / max(shape) ** 0.5)
    grad, reference = (
        torch.randn(shape, dtype=dtype),
        double(packed(layer)).clone().requires_grad_(),
    )
    is_wide = shape[-2] < shape[-1]
    expected = householder_q(reference.mT).mT if is_wide else householder_q(reference)
    expected.backward(double(grad))
    layer.weight.backward(grad)
    assert_close(double(layer.weight), expected, atol=BOUND[dtype], rtol=0)
    assert_close(double(packed(layer).grad), reference.grad, atol=5 * BOUND[dtype], rtol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(1, 1), (4, 4), (2, 5), (2, 3, 2)])
def test_derivatives_of_both_orders(shape, dtype):
    layer, point = dense(*shape, dtype=dtype), torch.randn(shape, dtype=dtype, requires_grad=True)
    options = {"check_forward_ad": True, "check_batched_grad": True}
    assert gradcheck(lambda value: weight_at(layer, value), point, **options)
    assert gradgradcheck(lambda value: weight_at(layer, value), point)


HOSTILE = {
    "zeros": lambda noise, limits: 0 * noise,
    "ones": lambda noise, limits: 0 * noise + 1,
    "rank one": lambda noise, limits: noise[:, :1] * noise[:1],
    "a zero column": lambda noise, limits: noise.index_fill(1, torch.tensor(0), 0),
    "twin columns": lambda noise, limits: noise[:, torch.arange(noise.shape[1]) // 2],
    "largest": lambda noise, limits: limits.max * noise.sign(),
    "smallest": lambda noise, limits: limits.tiny * noise,
    "graded": lambda noise, limits: noise * torch.logspace(-15, 15, noise.shape[1]),
    "random": lambda noise, limits: noise,
}


@pytest.mark.parametrize("shape", [(2, 2), (40, 40), (200, 140)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", HOSTILE)
def test_orthogonal_for_any_finite_parameter(kind, dtype, shape):
    layer = dense(*shape, dtype=dtype)
    packed(layer).data.copy_(HOSTILE[kind](torch.randn(shape, dtype=dtype), torch.finfo(dtype)))
    weight = layer.weight
    weight.backward(torch.randn_like(weight))
    assert packed(layer).grad.isfinite().all()
    assert deviation(weight) < BOUND[dtype]
    assert deviation(torch.vmap(weight_at, (None, 0))(layer, packed(layer)[None])) < BOUND[dtype]
    optimizer = torch.optim.SGD(layer.parameters(), lr=0)
    auto_rebase(layer, optimizer)
    optimizer.step()
    assert deviation(packed(layer)) < BOUND[dtype]
    assert_close(layer.weight, weight, atol=BOUND[dtype], rtol=0)


@pytest.mark.parametrize("kind", ["zeros", "ones", "graded", "random"])
def test_orthogonal_on_any_device(kind, device):
    layer = dense(60, 40, device=device)
    packed(layer).data.copy_(HOSTILE[kind](torch.randn(60, 40), None))
    assert deviation(layer.weight) < 2e-5


@pytest.mark.parametrize("initialise", [nn.init.xavier_uniform_, nn.init.zeros_, nn.init.ones_])
def test_trains_from_a_generic_initialiser(initialise):
    layer = dense(40, 24)
    initialise(packed(layer))
    assert trained(layer, torch.optim.Adam(layer.parameters(), lr=0.05), 150)[-1] < 1e-3


class Lamb(torch.optim.Adam):
    """Adam, with each step scaled to a share of the parameter's norm (You and others, 2020)."""

    def step(self):
        before = [p.detach().clone() for p in self.param_groups[0]["params"]]
        torch.optim.Adam.step.__wrapped__(self)
        for new, old in zip(self.param_groups[0]["params"], before, strict=True):
            new.data.copy_(old + 0.02 * old.norm() * (new - old) / (new - old).norm())


@pytest.mark.parametrize("name", ["Adafactor", "Muon", "Lamb"])
def test_trains_with_optimisers_that_look_at_the_weight(name):
    kind = Lamb if name == "Lamb" else getattr(torch.optim, name, None) or pytest.skip("too new")
    layer = dense(24, 12)
    assert trained(layer, kind(layer.parameters(), lr=0.02), 300)[-1] < 0.02


def test_trains_with_adaptive_clipping():
    layer = dense(24, 12)
    parameter, optimizer = packed(layer), torch.optim.SGD(layer.parameters(), lr=1)
    parameter.register_hook(
        lambda g: g * (0.02 * parameter.detach().norm() / g.norm()).clamp_max(1)
    )
    assert trained(layer, optimizer, 200)[-1] < 1e-3


@pytest.mark.parametrize("kind", [torch.optim.Adafactor, Lamb])
def test_frame_warns_once_of_an_optimiser_that_scales_by_the_parameter(kind):
    layer = make_layer(6, 4)
    optimizer = kind(layer.parameters())
    with pytest.warns(RuntimeWarning, match='base="dense"'):
        auto_rebase(layer, optimizer)
    auto_rebase(layer, optimizer)
    rebase(layer, optimizer=optimizer)


def test_the_parameter_is_all_the_state():
    layer, fresh = dense(24, 12), dense(24, 12)
    trained(layer, torch.optim.Adam(layer.parameters(), lr=0.05), 40)
    assert [(p.shape, base_buffers(layer)) for p in layer.parameters()] == [((24, 12), [])]
    fresh.load_state_dict(dict(layer.named_parameters()))
    assert torch.equal(fresh.weight, layer.weight)


def test_assigning_shares_no_memory():
    layer, weight = dense(4, 4, dtype=torch.float64), torch.eye(4, dtype=torch.float64)
    layer.weight = weight
    packed(layer).data.add_(1)
    assert torch.equal(weight, torch.eye(4).double())


def test_master_weights_train_a_bfloat16_copy():
    master = dense(24, 12)
    working, target = copy.deepcopy(master).bfloat16(), reachable_target(master)
    optimizer = torch.optim.Adam(master.parameters(), lr=0.03)
    auto_rebase(master, optimizer)
    for _ in range(150):
        loss = (working.weight.float() - target).square().sum() / 12
        packed(master).grad = torch.autograd.grad(loss, packed(working))[0].float()
        optimizer.step()
        packed(working).data.copy_(packed(master))
    assert loss < 1e-3


def test_copies_and_averages_of_the_parameter_follow():
    server = dense(24, 12)
    slow, target = copy.deepcopy(server), reachable_target(server)
    for _ in range(25):
        clients = [copy.deepcopy(server) for _ in range(2)]
        for client in clients:
            noisy = target + 0.01 * torch.randn_like(target)
            trained(client, torch.optim.SGD(client.parameters(), lr=1), 5, noisy)
        packed(server).data.copy_(sum(map(packed, clients)) / 2)
        packed(slow).data.lerp_(packed(server), 0.3)
    assert (slow.weight - target).square().sum() / 12 < 2e-3


@pytest.mark.parametrize("shape", [(10, 10), (300, 100), (100, 300)])
def test_the_drift_is_the_distance_of_the_gram_matrix_from_the_identity(shape):
    layer = dense(*shape, spread=0.03)
    base = layer.parametrizations.weight[0].base
    tall = base.operand(packed(layer).detach())
    exact = (tall.T @ tall - torch.eye(min(shape))).norm()
    assert base.drift(tall, torch.eye(min(shape))) == pytest.approx(exact, rel=0.25)


DEGENERATE = {
    "twin columns": lambda a: a[:, 5].mul_(1e-4).add_(a[:, 4]),
    "a short column": lambda a: a[:, 5].mul_(1e-3),
    "shrunk": lambda a: a.mul_(1e-2),
}


@pytest.mark.parametrize("shape", [(8, 8), (64, 64), (300, 200)])
@pytest.mark.parametrize("kind", DEGENERATE)
def test_a_nearly_singular_parameter_has_drifted(kind, shape):
    layer = dense(*shape)
    DEGENERATE[kind](packed(layer).data)
    with pytest.warns(RuntimeWarning, match="auto_rebase"):
        copy.deepcopy(layer)()
    optimizer = torch.optim.SGD(layer.parameters(), lr=0)
    auto_rebase(layer, optimizer)
    for steps in (1, 10):
        for _ in range(steps):
            optimizer.step()
        assert deviation(packed(layer)) < 2e-5
        DEGENERATE[kind](packed(layer).data)
