import copy
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.matrices import BASES, BOUND, descend, deviation, make_layer, packed, reachable_target
from torch_plr import auto_rebase, orthogonal, rebase


def base_of(layer):
    return layer.parametrizations.weight[0].base


@pytest.mark.parametrize("dtype", BOUND)
@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (6, 6), (9, 4), (4, 9), (3, 5, 4)])
@pytest.mark.filterwarnings("ignore:An orthogonal .* has run far out")
def test_rebase_keeps_the_weight(shape, base, dtype):
    layer = make_layer(*shape, base=base, dtype=dtype, spread=0.7)
    before, parameter = layer.weight.detach(), packed(layer)
    rebase(layer)
    assert_close(layer.weight, before, atol=BOUND[dtype], rtol=0)
    assert packed(layer) is parameter
    assert (parameter.abs() <= (0 if base == "frame" else 1.5)).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(64, 64), (256, 16)])
@pytest.mark.parametrize("base", ["frame", "dense"])
def test_procrustes_within_100_steps(shape, seed, base, device):
    torch.manual_seed(seed)
    layer = make_layer(*shape, device=device, base=base)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    auto_rebase(layer, optimizer)
    assert min(descend(layer, optimizer, reachable_target(layer), 100)) < 1e-3


@pytest.mark.parametrize(
    ("shape", "dtype", "base"),
    [
        ((1, 1), torch.complex64, "frame"),
        ((5, 5), torch.complex64, "frame"),
        ((7, 3), torch.complex64, "frame"),
        ((5, 5), torch.complex64, "permutation"),
        ((9, 8), torch.float32, "frame"),
        ((1, 6), torch.float32, "frame"),
        ((4, 6, 6), torch.float32, "frame"),
        ((8, 8), torch.float32, "permutation"),
        ((1, 1), torch.complex64, "dense"),
        ((5, 5), torch.complex64, "dense"),
        ((4, 6, 6), torch.float32, "dense"),
        ((20, 50), torch.float32, "dense"),
    ],
)
def test_every_matrix_is_reached(shape, dtype, base):
    layer = make_layer(*shape, dtype=dtype, base=base)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    auto_rebase(layer, optimizer)
    assert min(descend(layer, optimizer, reachable_target(layer), 400)) < 1e-4


@pytest.mark.parametrize("shape", [(16, 16), (12, 8)])
@pytest.mark.slow
def test_base_survives_10000_rebases(shape):
    layer = make_layer(*shape)
    for _ in range(10_000):
        nn.init.normal_(packed(layer), std=0.1)
        rebase(layer)
    assert deviation(base_of(layer).columns) < 5e-6
    nn.init.normal_(packed(layer), std=0.1)
    assert deviation(layer.weight) < 2e-5


def test_determinant_is_kept_and_can_be_chosen():
    layer = make_layer(5, 5)
    for sign in (1, -1):
        layer.weight = torch.diag(torch.tensor([sign, 1.0, 1, 1, 1]))
        nn.init.normal_(packed(layer), std=1e4)
        rebase(layer)
        assert layer.weight.det().item() == pytest.approx(sign, abs=1e-4)


@pytest.mark.parametrize(
    ("make", "moment"),
    [
        (lambda p: torch.optim.Adam(p, lr=0.3), "exp_avg"),
        (lambda p: torch.optim.SGD(p, lr=3, momentum=0.9), "momentum_buffer"),
    ],
)
@pytest.mark.parametrize("shape", [(8, 8), (40, 4)])
def test_moments_are_kept(shape, make, moment):
    layer = make_layer(*shape)
    twin, target = copy.deepcopy(layer), reachable_target(layer)
    optimizer, twin_optimizer = make(layer.parameters()), make(twin.parameters())
    auto_rebase(layer, optimizer)
    descend(layer, optimizer, target, 1)
    descend(twin, twin_optimizer, target, 1)
    assert packed(layer).count_nonzero() == 0
    assert torch.equal(
        optimizer.state[packed(layer)][moment], twin_optimizer.state[packed(twin)][moment]
    )


def test_gradients_keep_their_direction_when_a_diagonal_entry_changes_sign():
    layer, slopes = make_layer(3, 1), []
    layer.weight = torch.tensor([[0.01], [1.0], [0.0]])
    packed(layer).data[0] = 0.05 * layer.parametrizations.weight[0].base.anchor.item()
    for _ in range(2):
        slopes += torch.autograd.grad(layer.weight[0, 0], packed(layer))
        rebase(layer)
    assert layer.weight[0, 0] < 0
    assert_close(*slopes, atol=0.01, rtol=0)


def test_momentum_is_dropped_when_a_tall_base_turns():
    layer = make_layer(2, 1)
    layer.weight = torch.tensor([[1.0], [0.0]])
    optimizer = torch.optim.Adam(layer.parameters(), lr=0)
    descend(layer, optimizer, torch.ones(2, 1), 1)
    for _ in range(4):  # Half a turn, to the pole of the first reflector.
        nn.init.ones_(packed(layer))
        rebase(layer, optimizer=optimizer)
    state = optimizer.state[packed(layer)]
    assert state["exp_avg"] == 0
    assert state["exp_avg_sq"] > 0


@pytest.mark.parametrize(
    "kind",
    ["Adam", "SGD", "Adagrad", "RMSprop", "NAdam", "ASGD", "Rprop", "Adamax", "Adadelta", "RAdam"],
)
def test_optimisers_carry_on_after_pivoting_again(kind):
    layer = make_layer(6, 6, base="permutation")
    optimizer = getattr(torch.optim, kind)(layer.parameters(), lr=0.01)
    target = reachable_target(layer)
    descend(layer, optimizer, target, 2)
    packed(layer).data.mul_(5)
    keys = set(optimizer.state[packed(layer)])
    rebase(layer, optimizer=optimizer)
    assert set(optimizer.state[packed(layer)]) == keys  # Or a distributed checkpoint is refused.
    twin = copy.deepcopy(layer)
    new = getattr(torch.optim, kind)(twin.parameters(), lr=0.01)
    losses = descend(layer, optimizer, target, 5)
    assert losses == descend(twin, new, target, 5)
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("kind", [torch.optim.ASGD, torch.optim.Rprop])
@pytest.mark.parametrize("lr", [torch.tensor(0.01), torch.tensor([0.01])])
def test_a_tensor_for_the_rate_survives_pivoting_again(kind, lr):
    if kind is torch.optim.Rprop and lr.ndim == 1 and torch.__version__ < "2.9":
        pytest.skip("torch 2.6's own Rprop fails on this rate; that of 2.9 takes it")
    layer = make_layer(6, 6, base="permutation")
    optimizer, target = kind(layer.parameters(), lr=lr), reachable_target(layer)
    descend(layer, optimizer, target, 2)
    packed(layer).data.mul_(5)
    rebase(layer, optimizer=optimizer)
    twin = copy.deepcopy(layer)
    expected = descend(twin, kind(twin.parameters(), lr=lr), target, 5)
    assert descend(layer, optimizer, target, 5) == pytest.approx(expected)


def test_lbfgs_history_is_cleared():
    layer = make_layer(10, 10, dtype=torch.float64)
    target = reachable_target(layer)
    optimizer = torch.optim.LBFGS(layer.parameters(), max_iter=5, line_search_fn="strong_wolfe")
    auto_rebase(layer, optimizer)

    def closure():
        optimizer.zero_grad()
        loss = (layer.weight - target).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert not optimizer.state
    for _ in range(20):
        optimizer.step(closure)
    assert closure() < 1e-8


def test_accumulation_scaler_and_scheduler_match_a_plain_run():
    def run(n_parts, scaled):
        torch.manual_seed(1)
        layer, x, y = orthogonal(nn.Linear(6, 6)), torch.randn(8, 6), torch.randn(8, 6)
        optimizer = torch.optim.Adam(layer.parameters(), lr=0.1)
        auto_rebase(layer, optimizer)
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 5, 0.7)
        scaler = torch.amp.GradScaler("cpu", enabled=scaled)
        for step in range(15):
            if scaled and step == 3:  # An overflow, which the scaler must skip.
                scaler.scale(layer(x).sum() * torch.inf).backward()
                scaler.step(optimizer)
                scaler.update()
                optimizer.zero_grad()
            for rows, targets in zip(x.chunk(n_parts), y.chunk(n_parts), strict=True):
                scaler.scale((layer(rows) - targets).square().sum()).backward()
            scaler.step(optimizer)
            scaler.update()
            scheduler.step()
            optimizer.zero_grad()
        return layer.weight

    assert_close(run(4, True), run(1, False), atol=1e-4, rtol=0)


def test_frozen_and_foreign_layers_are_left_alone():
    model = nn.ModuleList(make_layer(5, 5, spread=0.5) for _ in range(3))
    trained, frozen, foreign = model
    optimizer = torch.optim.SGD(model[:2].parameters(), lr=0)
    frozen.requires_grad_(False)
    auto_rebase(model, optimizer)
    optimizer.step()
    assert [bool(packed(layer).any()) for layer in (trained, frozen, foreign)] == [
        False,
        True,
        True,
    ]
    rebase(model)
    assert [bool(packed(layer).any()) for layer in (frozen, foreign)] == [True, False]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("shape", [(9, 9), (3, 12, 5), (300, 300), (500, 290)])
def test_shortcut_after_a_rebase_gives_the_same_bits_and_checks_its_premise(shape, dtype):
    layer = make_layer(*shape, dtype=dtype, spread=0.6 / shape[-1] ** 0.5)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0)
    auto_rebase(layer, optimizer)
    optimizer.step()
    assert layer.parametrizations.weight[0]._upkeep.is_at_base
    grad = torch.randn(shape, dtype=dtype)

    def results(each):
        return each.weight, torch.autograd.grad(each.weight, packed(each), grad)

    assert_close(results(layer), results(copy.deepcopy(layer)), atol=0, rtol=0)
    packed(layer).data.normal_(std=0.01)
    assert_close(results(layer), results(copy.deepcopy(layer)))


def test_handle_is_removable():
    layer = make_layer(5, 5, spread=0.5)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0)
    with auto_rebase(layer, optimizer) as handle:
        pass
    handle.remove()
    optimizer.step()
    assert packed(layer).any()


@pytest.mark.parametrize("base", BASES)
def test_far_out_layer_warns_once_and_only_without_auto_rebase(base):
    layer = make_layer(8, 8, base=base, spread=20)
    optimizer = torch.optim.SGD(layer.parameters())  # Rebasing ends if it is collected.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with auto_rebase(layer, optimizer):
            layer()
        assert not caught
        layer()
        layer()
    assert len(caught) == 1
    assert "auto_rebase" in str(caught[0].message)


def test_weight_decay_keeps_the_constraint():
    layer = make_layer(9, 4)
    optimizer = torch.optim.AdamW(layer.parameters(), lr=0.1, weight_decay=5)
    descend(layer, optimizer, torch.randn(9, 4), 20)
    assert deviation(layer.weight) < 2e-5


def test_misuse_is_named():
    plain, layer = nn.Linear(2, 2), make_layer(3, 3)
    with pytest.raises(ValueError, match="no PLROrthogonal layer"):
        auto_rebase(plain, torch.optim.SGD(plain.parameters()))
    with pytest.raises(ValueError, match="trains none"):
        auto_rebase(layer, torch.optim.SGD(plain.parameters()))
    columns = base_of(layer).columns.clone()
    nn.init.constant_(packed(layer), torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        rebase(layer)
    assert torch.equal(base_of(layer).columns, columns)


def test_rebase_between_forward_and_backward_is_an_error():
    layer = make_layer(5, 3, spread=0.2)
    loss = layer.weight.sum()
    rebase(layer)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        loss.backward()
