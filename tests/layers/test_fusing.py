"""A fused model is compared with its own unfused copy, whatever the model does."""

import copy
import gc
import inspect
import io
import weakref
from contextlib import nullcontext
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.matrices import BASES, BOUND, deviation, packed
from torch_plr import auto_rebase, fuse, orthogonal
from torch_plr._layers.integration.compiled import DYNAMO_TAKES_MODULES
from torch_plr._map import differentiable, kernel

every_base = pytest.mark.parametrize("base", BASES)


class Network(nn.Module):
    """Its forward pass is whatever function it is given."""

    def __init__(self, base, dtype=torch.float64, device="cpu"):
        super().__init__()
        shapes = [(6, 6)] * 4 + [(6, 9), (9, 6)] * 2
        self.layers = nn.ModuleList(
            orthogonal(nn.Linear(*shape, dtype=dtype).to(device), base=base) for shape in shapes
        )
        with torch.no_grad():
            for parameter in self.parameters():
                parameter.add_(0.05 * torch.randn_like(parameter))

    def forward(self, x, run=None):
        return (run or through_all)(self.layers, x)


def through_all(layers, x):
    for layer in layers:
        x = layer(x)
        x = 2 * x / (1 + x.abs())
    return x


def pair(base, dtype=torch.float64, device="cpu"):
    plain = Network(base, dtype, device)
    fused = Network(base, dtype, device)
    fused.load_state_dict(plain.state_dict())
    fuse(fused)
    return plain, fused, torch.randn(5, 6, dtype=dtype).to(device)


def gradients(model):
    return [None if p.grad is None else p.grad.cpu() for p in model.parameters()]


@pytest.fixture
def attempts(monkeypatch):
    """The shapes that the kernel is run on. Its short path is closed, so as to count them all."""
    calls, attempt = [], kernel.attempt
    monkeypatch.setattr(differentiable, "is_small_square", lambda *_: False)
    monkeypatch.setattr(kernel, "attempt", lambda *a: calls.append(a[0].shape) or attempt(*a))
    return calls


@every_base
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.bfloat16])
def test_one_call_a_shape_gives_the_same(base, dtype, device, attempts):
    plain, fused, x = pair(base, dtype, device)
    outputs = []
    for model, n_calls in ((plain, 8), (fused, 3)):
        attempts.clear()
        outputs.append(model(x))
        assert len(attempts) == n_calls
        outputs[-1].abs().sum().backward()
    assert_close(outputs[1].cpu(), outputs[0].cpu())
    # Each weight is promised only to the bound, so no gradient can agree more closely.
    bounds = {"atol": BOUND[dtype], "rtol": BOUND[dtype]} if dtype in BOUND else {}
    assert_close(gradients(fused), gradients(plain), **bounds)
    assert list(fused.state_dict()) == list(plain.state_dict())


def unused(model, x):
    model(x, lambda layers, x: layers[2](layers[0](x))).sum().backward()


def computed_but_dropped(model, x):
    model(x, lambda layers, x: (layers[1](x), layers[0](x))[1]).sum().backward()


def frozen_between_passes(model, x):
    for index in (1, 4, 0):
        model.layers[index].requires_grad_(False)
        model(x).sum().backward()


def called_alone(model, x):
    (model(x).sum() + model.layers[1](x).square().sum()).backward()


def several_passes(model, x):
    (model(x) * model(2 * x)).sum().backward()


def separate_backward_passes(model, x):
    for head in model(x, lambda layers, x: [layers[0](x), layers[1](x)]):
        head.sum().backward()


def retained(model, x):
    loss = model(x).sum()
    loss.backward(retain_graph=True)
    loss.backward()


def checkpointed_inside(reentrant):
    def run(layers, x):
        x = checkpoint(through_all, layers[1:3], layers[0](x), use_reentrant=reentrant)
        return through_all(layers[2:], x)

    return lambda model, x: model(x, run).sum().backward()


def checkpointed_whole(reentrant):
    return lambda model, x: (
        checkpoint(model, x.clone().requires_grad_(), use_reentrant=reentrant).sum().backward()
    )


def partly_without_gradients(model, x):
    def run(layers, x):
        with torch.no_grad():
            target = through_all(layers, x)
        return through_all(layers, 2 * x) * target

    model(x, run).sum().backward()


def interrupted(kind):
    def stop(layers, x):
        layers[0](x)
        raise kind

    def act(model, x):
        with pytest.raises(kind):
            model(x, stop)
        packed(model.layers[0]).data.mul_(0.5)
        (model.layers[0](x).sum() + model(x).sum()).backward()

    return act


def updated_in_the_middle(model, x):
    def run(layers, x):
        x = layers[0](x)
        with torch.no_grad():
            packed(layers[1]).add_(0.01)
        return layers[1](x)

    model(x, run).sum().backward()


def momentum_encoder(model, x):
    def run(layers, x):
        x = layers[0](x)
        packed(layers[1]).data.lerp_(packed(layers[0]).data, 0.1)
        return layers[1](x)

    model.layers[1].requires_grad_(False)
    for _ in range(2):
        model(x, run).sum().backward()


def writing_to_a_weight(model, x):
    def run(layers, x):
        layers[0].weight.data.zero_()
        return through_all(layers, x)

    model(x, run).sum().backward()


def second_order(model, x):
    slopes = torch.autograd.grad(model(x).sum(), list(model.parameters()), create_graph=True)
    sum(slope.square().sum() for slope in slopes).backward()


def cached(model, x):
    with parametrize.cached():
        (model(x) + model(-x)).sum().backward()


def functional(model, x):
    values = {name: 0.9 * p for name, p in model.named_parameters()}
    loss = lambda values: torch.func.functional_call(model, values, x).sum()  # noqa: E731
    (loss(values) + sum(g.sum() for g in torch.func.grad(loss)(values).values())).backward()


def cast(model, x):
    model.float()(x.float()).sum().backward()
    model.layers[0].double()
    model(x, lambda layers, x: layers[1](layers[0](x).float())).sum().backward()


def one_removed(model, x):
    model(x)
    parametrize.remove_parametrizations(model.layers[1], "weight")
    model(x).sum().backward()


def trained(model, x):
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    auto_rebase(model, optimizer)
    for _ in range(15):
        optimizer.zero_grad()
        (model(x) - x).square().sum().backward()
        optimizer.step()


ACTS = {
    act.__name__: act
    for act in (
        *(unused, computed_but_dropped, frozen_between_passes, called_alone, several_passes),
        *(separate_backward_passes, retained, partly_without_gradients, updated_in_the_middle),
        *(momentum_encoder, writing_to_a_weight, second_order, cached, functional, cast),
        *(one_removed, trained),
    )
}
for each in (False, True):
    ACTS[f"checkpointed_inside_{each}"] = checkpointed_inside(each)
    ACTS[f"checkpointed_whole_{each}"] = checkpointed_whole(each)
for each in (ValueError, KeyboardInterrupt):
    ACTS[each.__name__] = interrupted(each)


@every_base
@pytest.mark.parametrize("name", ACTS)
def test_gradients_are_the_same(name, base):
    plain, fused, x = pair(base)
    for model in (plain, fused):
        ACTS[name](model, x)
    assert any(grad is not None for grad in gradients(plain))
    tolerances = {"atol": 1e-4, "rtol": 1e-4} if name == "cast" else {}
    assert_close(gradients(fused), gradients(plain), **tolerances)


def compiled(model, fullgraph=True):
    torch.compiler.reset()
    model.compile(backend="aot_eager", fullgraph=fullgraph)
    return model


def on_four(run):
    """Few layers keep compiling quick."""
    return lambda model, x: model(x, lambda layers, x: run(layers[:4], x)).sum().backward()


def breaking_the_graph(layers, x):
    x = through_all(layers[:2], x)
    torch._dynamo.graph_break()
    return checkpoint(through_all, layers[2:], x, use_reentrant=False)


def small_pair(base):
    plain, fused, x = pair(base)
    for model in (plain, fused):
        del model.layers[4:]
    fuse(fused)
    return plain, fused, x


needs_tracing = pytest.mark.skipif(
    not DYNAMO_TAKES_MODULES, reason="fuse steps aside under compile"
)


@needs_tracing
@every_base
def test_compiled_it_stays_fused(base, attempts):
    plain, fused, x = small_pair(base)
    for model, n_calls in ((plain, 4), (compiled(fused), 1)):
        attempts.clear()
        model(x).sum().backward()
        assert len(attempts) == n_calls
    assert_close(gradients(fused), gradients(plain))
    attempts.clear()
    with torch.no_grad():
        assert_close(fused(x), plain(x))
    assert len(attempts) == 5


@needs_tracing
@pytest.mark.parametrize(
    "name",
    ["updated_in_the_middle", "momentum_encoder", "unused", "checkpointed_inside_False", "broken"],
)
def test_compiled_gradients_are_the_same_or_zero_for_none(name):
    plain, fused, x = small_pair("frame")
    act = on_four(breaking_the_graph) if name == "broken" else ACTS[name]
    for model in (plain, compiled(fused, fullgraph=name not in ("broken", "momentum_encoder"))):
        act(model, x)
    for found, expected in zip(gradients(fused), gradients(plain), strict=True):
        if expected is None:
            assert found is None or not found.any()
        else:
            assert_close(found, expected)


@needs_tracing
def test_compiled_inside_a_checkpoint():
    plain, fused, x = small_pair("dense")
    torch.compiler.reset()
    run = torch.compile(
        lambda x: checkpoint(fused, x, use_reentrant=False), backend="aot_eager", fullgraph=True
    )
    for model in (plain, run):
        model(x).sum().backward()
    assert_close(gradients(fused), gradients(plain))


def test_a_training_step_is_a_pass_and_may_step_the_optimiser(attempts):
    class Stepping(nn.Module):
        def __init__(self, layers):
            super().__init__()
            self.layers = layers

        def training_step(self, batch):
            through_all(self.layers, batch).sum().backward()
            assert len(attempts) == 3
            packed(self.layers[0]).data.mul_(0.5)
            return through_all(self.layers, batch)

    model, x = Stepping(Network("frame").layers), torch.randn(5, 6).double()
    fuse(model)
    attempts.clear()
    assert_close(model.training_step(x), through_all(model.layers, x))
    assert list(inspect.signature(model.training_step).parameters) == ["batch"]


def test_a_replica_runs_its_own_layers():
    _, fused, x = pair("dense")
    replica = fused._replicate_for_data_parallel()
    replica.layers = nn.ModuleList()
    assert replica(x) is x
    assert "forward" in vars(fused)


def test_higher_derivatives_use_the_buffers_of_a_functional_call():
    _, fused, x = pair("frame")
    other = Network("frame")
    losses = (
        other(x).sum(),
        torch.func.functional_call(fused, other.state_dict(keep_vars=True), x).sum(),
    )
    assert_close(
        *(torch.autograd.grad(each, list(other.parameters()), create_graph=True) for each in losses)
    )


@every_base
def test_a_kept_loss_keeps_no_tensors(base):
    def count():
        gc.collect()
        return sum(type(each) is torch.Tensor for each in gc.get_objects())

    (_, fused, x), total, counts = pair(base), 0, []
    for _ in range(3):
        (loss := fused(x).sum()).backward()
        total = total + loss
        counts.append(count())
    assert counts[1] == counts[2]


def test_a_step_between_forward_and_backward_is_an_error():
    _, fused, x = pair("frame")
    loss = fused(x).sum()
    with torch.no_grad():
        packed(fused.layers[0]).add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        loss.backward()


@every_base
@pytest.mark.filterwarnings("ignore:An orthogonal .* has run far out")
@pytest.mark.parametrize("value", [float("nan"), float("inf"), 30.0, 1e20])
def test_a_bad_layer_affects_no_other(base, value):
    plain, fused, x = pair(base, torch.float32)
    weights = []
    for model in (plain, fused):
        packed(model.layers[1]).data.mul_(value)
        weights.append(model(x, lambda layers, _: [layer.weight for layer in layers[:4]]))
        sum((weight * weight.flip(0)).sum() for weight in weights[-1]).backward()
    for index in (0, 2, 3):
        assert_close(weights[1][index], weights[0][index])
        assert_close(packed(fused.layers[index]).grad, packed(plain.layers[index]).grad)
    assert weights[1][1].isnan().any() == weights[0][1].isnan().any()
    assert weights[1][1].isnan().any() or deviation(weights[1][1]) < 2e-5


def fused_step(model):
    for parameter in model.parameters():
        parameter.grad = torch.ones_like(parameter)
    torch.optim.Adam(model.parameters(), lr=0.01, fused=True).step()


WRITES = {
    "data": lambda model: packed(model.layers[1]).data.mul_(0.5).add_(0.01),
    "numpy": lambda model: packed(model.layers[1]).detach().numpy().__iadd__(0.01),
    "fused optimiser": fused_step,
    "assignment": lambda model: setattr(model.layers[2], "weight", torch.eye(6).double()),
    "buffers": lambda model: [b.data.neg_() for b in model.buffers() if b.is_floating_point()],
}


@every_base
@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, nullcontext])
def test_weights_are_reused_but_never_stale(base, write, mode, attempts):
    plain, fused, x = pair(base)
    fused.requires_grad_(mode is not nullcontext)
    with mode():
        fused(x)
        attempts.clear()
        fused(x)
    assert not attempts
    for model in (plain, fused):
        WRITES[write](model)
    with mode():
        assert_close(fused(x), plain(x))


@every_base
def test_complex_weights_are_reused_but_never_stale(base, attempts):
    plain, fused, x = pair(base, torch.complex128)
    with torch.no_grad():
        fused(x)
        attempts.clear()
        fused(x)
        assert not attempts
        for model in (plain, fused):
            packed(model.layers[1]).data.add_(0.01j)
        assert_close(fused(x), plain(x))


def test_weights_from_inference_mode_can_be_trained_through():
    plain, fused, x = pair("dense")
    with torch.inference_mode():
        fused.requires_grad_(False)(x)
    slopes = [torch.autograd.grad(m(x.requires_grad_()).sum(), x) for m in (plain, fused)]
    assert_close(*slopes)


def test_copies_are_independent_and_removal_is_complete(attempts):
    model, x = Network("frame"), torch.randn(5, 6).double()
    with fuse(model):
        twin = copy.deepcopy(model)
        packed(twin.layers[0]).data.zero_()
        assert not torch.allclose(twin(x), model(x))
        torch.save(model.state_dict(), io.BytesIO())
    for each in (model, twin):
        attempts.clear()
        each(x)
        assert len(attempts) == 8


def test_nothing_outlives_a_pass():
    _, fused, x = pair("dense")
    gc.disable()
    try:
        output = weakref.ref(fused(x))
        assert output() is None
    finally:
        gc.enable()


def test_large_matrices_train_alone(attempts):
    model = nn.Sequential(*(orthogonal(nn.Linear(300, 300), base="dense") for _ in range(2)))
    attempts.clear()
    with fuse(model):
        model(torch.randn(1, 300))
    assert attempts == [(300, 300)] * 2


def test_drift_is_still_reported():
    _, fused, x = pair("frame")
    packed(fused.layers[2]).data.mul_(100)
    with pytest.warns(RuntimeWarning, match="auto_rebase") as caught:
        fused(x)
    assert len(caught) == 1


def test_misuse_is_explained():
    with pytest.raises(ValueError, match=r"torch_plr\.orthogonal"):
        fuse(nn.Linear(2, 2))
    with pytest.raises(TypeError, match="Module"):
        fuse([orthogonal(nn.Linear(2, 2))])


@pytest.mark.parametrize("base", ["frame", "dense"])
def test_a_large_weight_is_computed_once_and_only_if_it_is_read(base):
    class Cell(nn.Module):
        def __init__(self):
            super().__init__()
            self.used, self.unused = (orthogonal(nn.Linear(257, 257), base=base) for _ in range(2))

        def forward(self, h):
            with torch.no_grad():
                self.used(h)
            for _ in range(5):
                h = self.used(h).tanh()
            return h.sum()

    plain, x = Cell(), torch.randn(2, 257)
    fuse(fused := copy.deepcopy(plain))
    with mock.patch.object(kernel, "attempt", wraps=kernel.attempt) as attempt:
        fused(x).backward()
    plain(x).backward()
    assert attempt.call_count == 1 and packed(fused.unused).grad is None
    assert_close(packed(fused.used).grad, packed(plain.used).grad, atol=1e-4, rtol=0)
