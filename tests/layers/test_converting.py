"""Switching from torch's and GeoTorch's parametrisations, and why one would."""

import copy
from functools import partial

import geotorch
import pytest
import torch
from torch import nn, optim
from torch.nn.utils import parametrizations, parametrize
from torch.testing import assert_close

from tests.matrices import BASES, deviation, packed
from tests.processes import on_two_ranks
from torch_plr import PLROrthogonal, auto_rebase, convert_orthogonal, orthogonal, plain_copy

OLD = {
    "torch": parametrizations.orthogonal,
    "Cayley": partial(parametrizations.orthogonal, orthogonal_map="cayley"),
    "no base": partial(
        parametrizations.orthogonal, orthogonal_map="householder", use_trivialization=False
    ),
    "GeoTorch": geotorch.orthogonal,
}
X = torch.randn(32, 6, generator=torch.Generator().manual_seed(1))


def make_model(constrain):
    layers = [nn.Linear(6, 6), nn.Linear(6, 9), nn.Linear(9, 4)]
    return nn.Sequential(*map(constrain, layers))


def train(model, optimizer, steps, x=X):
    def closure():
        optimizer.zero_grad()
        (loss := (model(x) - x[:, 2:]).square().mean()).backward()
        return loss

    return [optimizer.step(closure).item() for _ in range(steps)][-1]


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("old", ["torch", "GeoTorch"])
def test_their_checkpoint_is_refused_and_changes_nothing(old, base, strict):
    model = make_model(partial(orthogonal, base=base))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(RuntimeError, match=r"0\.weight.*convert_orthogonal"):
        model.load_state_dict(make_model(OLD[old]).state_dict(), strict=strict)
    assert_close(model.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("old", OLD)
def test_a_run_goes_on_and_its_checkpoints_open_in_a_new_model(old, base):
    model = make_model(OLD[old])
    optimizer = optim.Adam(model.parameters(), 0.02, fused=True)
    loss, twin = train(model, optimizer, 10), copy.deepcopy(model)
    moment = optimizer.state[model[0].bias]["exp_avg"].clone()

    assert convert_orthogonal(model, optimizer, base=base) is model
    assert_close(model(X), twin(X), atol=1e-4, rtol=0)
    assert optimizer.state[model[0].bias]["exp_avg"].equal(moment)
    assert not optimizer.state[packed(model[0])]["exp_avg"].any()
    auto_rebase(model, optimizer)
    assert train(model, optimizer, 20) < 0.8 * loss

    fresh = make_model(partial(orthogonal, base=base))
    fresh.load_state_dict(model.state_dict())
    again = optim.Adam(fresh.parameters())
    again.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    auto_rebase(fresh, again)
    assert train(fresh, again, 3) == train(model, optimizer, 3)
    assert_close(plain_copy(model)(X), model(X))
    assert not isinstance(twin[0].parametrizations.weight[0], PLROrthogonal)
    twin.load_state_dict(make_model(OLD[old]).state_dict())


@pytest.mark.parametrize("kind", ["Adagrad", "LBFGS", "Rprop", "SGD"])
def test_other_optimisers_follow_a_new_shape(kind):
    model = make_model(OLD["torch"])
    options = {"SGD": {"momentum": 0.5}, "LBFGS": {"max_iter": 2}}.get(kind, {})
    optimizer = getattr(optim, kind)(model.parameters(), 0.02, **options)
    loss = train(model, optimizer, 2)
    auto_rebase(convert_orthogonal(model, optimizer, base="frame"), optimizer)
    assert train(model, optimizer, 10) < loss


class Doubled(nn.Module):
    def forward(self, weight):
        return 2 * weight


@pytest.mark.parametrize("base", ["dense", "frame"])
def test_all_else_about_the_weights_is_kept(base):
    model = nn.ModuleDict(
        {
            "convolution": OLD["torch"](nn.Conv2d(2, 3, 3, dtype=torch.float64)),
            "frozen": OLD["torch"](nn.Linear(4, 4, dtype=torch.complex64)).requires_grad_(False),
            "doubled": OLD["torch"](nn.Linear(4, 4)),
            "rnn": parametrizations.weight_norm(
                OLD["torch"](nn.RNN(3, 3), "weight_hh_l0"), "weight_ih_l0"
            ),
            "subspace": geotorch.grassmannian(nn.Linear(2, 4)),
        }
    )
    parametrize.register_parametrization(model["doubled"], "weight", Doubled())
    twin, parameters = copy.deepcopy(model), list(model.parameters())
    convert_orthogonal(model, base=base)
    assert list(map(id, model.parameters())) == list(map(id, parameters))
    for name in model.keys() - {"rnn"}:
        assert_close(model[name].weight, twin[name].weight)
    assert_close(model["rnn"](X[:, :3]), twin["rnn"](X[:, :3]))
    assert not model["frozen"].weight.requires_grad
    assert type(model["subspace"].parametrizations.weight[0]) is geotorch.Grassmannian
    packed(model["convolution"]).data.add_(0.01)
    assert deviation(model["convolution"].weight) < 1e-12  # Still in the last two dimensions.
    assert convert_orthogonal(model) is model  # With nothing left to do.


@pytest.mark.parametrize("fault", ["not orthogonal", "before the orthogonal", "same parameter"])
def test_a_weight_that_cannot_be_converted_is_named_and_nothing_changes(fault):
    model = make_model(OLD["torch"])
    if fault == "not orthogonal":
        packed(model[2]).data.mul_(0.99)
    elif fault == "same parameter":
        model[2] = nn.Linear(6, 6)
        model[2].weight = packed(model[0])
        OLD["torch"](model[2])
    else:
        model[2] = OLD["torch"](
            parametrize.register_parametrization(nn.Linear(9, 4), "weight", Doubled())
        )
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=rf"convert 2\.weight.*{fault}"):
        convert_orthogonal(model)
    assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="no orthogonal parametrisation"):
        convert_orthogonal(nn.Linear(2, 2))
    with pytest.raises(TypeError, match="Got Sequential and str"):
        convert_orthogonal(make_model(OLD["torch"]), "frame")


def test_auto_rebase_notices_state_of_the_wrong_shape():
    old = make_model(OLD["torch"])
    train(old, stale := optim.Adam(old.parameters(), fused=True), 1)
    new = make_model(orthogonal)
    auto_rebase(new, optimizer := optim.Adam(new.parameters(), fused=True))
    optimizer.load_state_dict(stale.state_dict())
    with pytest.raises(ValueError, match=r"exp_avg.*\(6, 6\).*convert_orthogonal"):
        train(new, optimizer, 1)
    with pytest.raises(ValueError, match="convert_orthogonal"):
        auto_rebase(convert_orthogonal(old, base="frame"), stale)


@pytest.mark.skipif(not torch.__version__.startswith("2.13"), reason="the manual says so of 2.13")
@pytest.mark.parametrize("shape", [(3, 8), (8, 3)])
def test_adamw_zeroes_the_weight_of_torch_and_not_ours(shape):
    theirs, ours = OLD["torch"](nn.Linear(*shape)), orthogonal(nn.Linear(*shape), base="dense")
    for layer in (theirs, ours):
        layer.weight.sum().backward()
        optim.AdamW(layer.parameters()).step()
    assert not theirs.weight.any() and deviation(ours.weight) < 2e-5


def test_a_tall_weight_of_torch_stores_a_square_buffer_and_ours_does_not():
    layer = OLD["torch"](nn.Linear(4, 300))
    assert [buffer.shape for buffer in layer.buffers()] == [(300, 300)]
    assert sum(buffer.numel() for buffer in convert_orthogonal(layer).buffers()) < 10


def convert_under_ddp(rank):
    torch.manual_seed(0)
    model = nn.parallel.DistributedDataParallel(make_model(OLD["torch"]))
    train(model, optimizer := optim.Adam(model.parameters(), 0.02), 2, X[rank::2])
    with pytest.raises(ValueError, match="before wrapping"):
        convert_orthogonal(model, optimizer, base="frame")
    auto_rebase(convert_orthogonal(model.module, optimizer), optimizer)
    train(model, optimizer, 5, X[rank::2])
    return [layer.weight.detach() for layer in model.module]


@pytest.mark.slow
def test_ranks_of_ddp_still_agree_afterwards(tmp_path):
    assert_close(*on_two_ranks(convert_under_ddp, tmp_path), atol=0, rtol=0)
