"""What only matters on an accelerator."""

import sys

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.matrices import BASES, deviation, double, householder_q, make_layer, packed
from torch_plr import CPCModel, auto_rebase, fuse, orthogonal
from torch_plr._map import constants, small, stable
from torch_plr._map.constants import small_identity
from torch_plr._map.triangular import inverse_cholesky


@pytest.fixture
def traffic(device):
    """The stand-in's counts of host reads and of copies from the host."""
    if device.type != "standin":
        pytest.skip("only the stand-in counts them")
    return sys.modules["tests.stand_in"].Accelerator


def test_the_stand_in_counts_copies_from_the_host(device, traffic):
    target = torch.zeros(2, device=device)
    for upload in (
        lambda: torch.ones(2).to(device),
        lambda: torch.tensor([1.0], device=device),
        lambda: target.copy_(torch.ones(2)),
        lambda: target[torch.tensor([0])],
    ):
        traffic.uploads.clear()
        upload()
        assert traffic.uploads


@pytest.mark.parametrize("is_fused", [False, True])
@pytest.mark.parametrize("base", [*BASES, "capturable"])
def test_steady_training_copies_nothing_from_the_host(base, is_fused, device, traffic):
    options = {"base": "dense", "capturable": True} if base == "capturable" else {"base": base}
    shapes = [(4, 20), (20, 20), (20, 20), (20, 4), (4, 5), (5, 4)]
    model = nn.Sequential(*(orthogonal(nn.Linear(*s), **options) for s in shapes)).to(device)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.3)
    auto_rebase(model, optimizer)
    x = torch.randn(8, 4).to(device)
    if is_fused:
        fuse(model)
    for step in range(30):
        if step == 10:
            traffic.uploads.clear()
            traffic.waits.clear()
        optimizer.zero_grad()
        packed(model[1]).detach().mul_(3)  # So that passes take the slower paths too.
        (model(x) - x * (-1) ** step).square().mean().backward()
        optimizer.step()
    # Without float64, Householder QR runs on the host, and only this base comes to need it here.
    assert bool(traffic.uploads) == (base == "permutation" and not traffic.has_float64)
    assert bool(traffic.waits) == (base != "capturable")


def test_a_likelihood_copies_nothing_from_the_host(device, traffic):
    x, groups = torch.randn(60, 3), torch.tensor([7, 3, 5]).repeat(20)
    model = CPCModel.from_data(x, groups, dtype=torch.float32).to(device)
    x, groups = x.to(device), groups.to(device)
    for _ in range(2):
        traffic.uploads.clear()
        model(x, groups).backward()
    assert not traffic.uploads


def test_the_stable_path_ignores_autocast(device):
    layer = make_layer(48, 32, spread=0.05, device=device)
    with torch.autocast(device.type, torch.bfloat16):
        weight = stable.stable_plr(
            packed(layer), layer.parametrizations.weight[0].base.form(torch.float32)
        )
    assert deviation(weight) < 2e-5


@pytest.mark.parametrize("base", BASES)
def test_registering_needs_neither_float64_nor_qr_on_the_default_device(base, device):
    weight = torch.randn(9, 4)
    with torch.device(device):
        layer = nn.Linear(4, 9)
        layer.weight.detach().copy_(weight)
        found = orthogonal(layer, base=base).weight
    assert_close(found.cpu(), householder_q(double(weight)).float())


def test_a_large_stack_of_large_matrices_is_solved_in_halves(device):
    matrices = torch.eye(514) + 0.01 * torch.randn(9, 514, 514)
    r_inverse = inverse_cholesky((matrices.mT @ matrices).to(device))
    assert deviation(matrices[-1] @ r_inverse[-1].cpu()) < 2e-5


def test_constants_outlive_a_capture_and_none_is_kept_from_one(monkeypatch):
    def identity(k):
        return small_identity(k, torch.float16, torch.device("cpu"))

    first = identity(1)
    assert all(identity(k) is identity(k) for k in range(100))
    assert identity(1) is first
    monkeypatch.setattr(constants, "_is_capturing", lambda _: True)
    assert identity(101) is not identity(101)
    arguments = (101, torch.float16, torch.device("cpu"))
    assert small._constants(*arguments) is not small._constants(*arguments)
