"""A step as a fixed sequence of operators. Only the last test needs, and proves, a real capture."""

import copy
from contextlib import nullcontext

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.matrices import BOUND, Holder, deviation, packed, random_orthogonal
from tests.recording import Recording
from torch_plr import auto_rebase, fuse, orthogonal, rebase


def dense(module, capturable=True):
    return orthogonal(module, base="dense", capturable=capturable)


def conditioned(n, k, cond, spectrum, dtype=torch.float32):
    values = {
        "graded": torch.logspace(0, 1, k, base=cond),
        "one small": torch.full((k,), cond).index_fill(0, torch.tensor(0), 1),
        "one large": torch.ones(k).index_fill(0, torch.tensor(0), cond),
        "halves": torch.where(torch.arange(k) < k // 2, cond, 1.0),
    }[spectrum]
    return random_orthogonal(n, k, dtype=dtype) * values @ random_orthogonal(k, k, dtype=dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("spectrum", ["graded", "one small", "one large", "halves"])
@pytest.mark.parametrize("shape", [(2, 2), (48, 48), (2000, 30), (320, 320)])
def test_the_weight_is_accurate_or_nan(shape, spectrum, dtype):
    layer = dense(Holder(torch.randn(shape, dtype=dtype)))
    for cond in (1.0, 300.0, 1e3, 3e3, 1e4, 3e4, 1e6, 1e12):
        packed(layer).data.copy_(conditioned(*shape, cond, spectrum, dtype))
        assert deviation(layer.weight) < 2e-5 or (cond > 300 and layer.weight.isnan().all())
    for value in (0.0, torch.inf, 1e30):
        packed(layer).data.fill_(value)
        assert layer.weight.isnan().all()


MODULES = {
    "tall": lambda **options: nn.Linear(4, 9, **options),
    "wide": lambda **options: nn.Linear(9, 4, **options),
    "one": lambda **options: nn.Linear(1, 1, **options),
    "kernel": lambda **options: nn.ConvTranspose2d(4, 6, 2, groups=2, **options),
}


class Weights(nn.ModuleList):
    def forward(self):
        return [layer.weight for layer in self]


@pytest.mark.parametrize("route", ["alone", "fused", "autocast"])
@pytest.mark.parametrize("dtype", BOUND)
def test_it_is_an_ordinary_dense_layer(dtype, route):
    def build(capturable):
        return Weights(dense(make(dtype=dtype), capturable) for make in [*MODULES.values()] * 2)

    ordinary, model = build(False), build(True)
    for layer in ordinary:
        packed(layer).data.add_(0.1 * torch.randn_like(packed(layer)))
    model.load_state_dict(ordinary.state_dict())
    assert_close(model.state_dict(), ordinary.state_dict(), atol=0, rtol=0)
    if route != "alone":
        fuse(model)
    found = []
    for each in (ordinary, model):
        with torch.autocast("cpu") if route == "autocast" else nullcontext():
            weights = each()
        loss = sum((w * w.flip(0)).real.cumsum(0).sum() for w in weights)
        found.append([*weights, *torch.autograd.grad(loss, [packed(layer) for layer in each])])
    assert_close(*found, atol=BOUND[dtype], rtol=BOUND[dtype])


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.parametrize("precision", ["highest", "medium"])
def test_compiled_whole_in_full_precision(precision):
    torch.compiler.reset()
    modules = [nn.Linear(4, 9), nn.Linear(4, 9), nn.Linear(5, 5, dtype=torch.complex64)]
    model, graphs = Weights(map(dense, modules)), []
    expected = model()
    fuse(model)

    def backend(graph, inputs):
        graphs.append("".join(part.code for part in graph.modules() if hasattr(part, "code")))
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    torch.set_float32_matmul_precision(precision)
    try:
        with torch.autocast("cpu"):
            found = torch.compile(model, fullgraph=True, backend=backend)()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert "ops.torch_plr" not in graphs[0]
    assert ("float64" in graphs[0]) == (precision == "medium")
    assert_close(found, expected)
    parameters, grads = [packed(layer) for layer in model], [w.detach().flip(0) for w in expected]
    assert_close(*(torch.autograd.grad(each, parameters, grads) for each in (found, expected)))


def test_nan_stays_in_its_layer_and_a_rebase_recovers():
    model = Weights(dense(nn.Linear(8, 8)) for _ in range(3))
    fuse(model)
    packed(model[1]).data[:, 3] = packed(model[1]).data[:, 2]
    for mode in (torch.no_grad, torch.enable_grad):
        with mode():
            assert [bool(weight.isnan().any()) for weight in model()] == [False, True, False]
    rebase(model)
    assert max(map(deviation, model())) < 2e-5


def test_a_step_brings_a_parameter_back_within_reach():
    layer = dense(Holder(torch.randn(40, 20)))
    packed(layer).data.copy_(conditioned(40, 20, 3e4, "graded"))
    exact = orthogonal(Holder(packed(layer).detach()), base="dense").weight
    auto_rebase(layer, optimizer := torch.optim.SGD(layer.parameters()))
    for _ in range(2):
        optimizer.step()
    assert torch.linalg.cond(packed(layer)) < 2
    assert_close(layer.weight, exact, atol=5e-3, rtol=0)


def test_steps_that_change_nothing_leave_bfloat16_alone():
    layer = dense(nn.Linear(30, 30)).bfloat16()
    before = packed(layer).detach().clone()
    auto_rebase(layer, optimizer := torch.optim.SGD(layer.parameters()))
    optimizer.step()
    assert torch.equal(packed(layer), before)


def test_lbfgs_keeps_its_history_until_a_rebase_is_due():
    layer, target = dense(Holder(torch.randn(6, 6))), random_orthogonal(6, 6, dtype=torch.float32)
    optimizer = torch.optim.LBFGS(layer.parameters(), lr=0.01, max_iter=1)
    auto_rebase(layer, optimizer)

    def closure():
        optimizer.zero_grad()
        loss = (layer() - target).square().sum()
        loss.backward()
        return loss

    for _ in range(3):
        optimizer.step(closure)
    assert optimizer.state[packed(layer)]["n_iter"] == 3
    packed(layer).data.mul_(3)
    optimizer.step(closure)
    assert not optimizer.state
    assert torch.linalg.matrix_norm(packed(layer), 2) < 1.01


@pytest.mark.parametrize("base", ["frame", "permutation"])
def test_other_bases_are_refused(base):
    with pytest.raises(ValueError, match='base="dense"'):
        orthogonal(layer := nn.Linear(2, 2), base=base, capturable=True)
    assert type(layer) is nn.Linear


def training(model, x, y, is_fused):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.8, foreach=False)
    auto_rebase(model, optimizer)
    if is_fused:
        fuse(model)

    def step():
        optimizer.zero_grad()
        (model(x) - y).square().sum(1).mean().backward()
        optimizer.step()
        with torch.no_grad():
            model(x)

    return step


def check_replay(device, is_fused, record):
    """A replay trains as the eager step does, and rebases."""
    shapes = [(8, 24), (24, 24), (24, 24), (24, 6)]
    eager = nn.Sequential(*(dense(nn.Linear(*shape)) for shape in shapes))
    recorded = copy.deepcopy(eager).to(device)
    x, y = torch.randn(16, 8).to(device), torch.randn(16, 6).to(device)
    step = training(eager.to(device), x, y, is_fused)
    step()
    replay = record(training(recorded, x, y, is_fused))
    for model, run in ((eager, step), (recorded, replay)):
        for layer in model:
            packed(layer).detach().mul_(5)
        for _ in range(10):
            run()
    assert_close(recorded(x).cpu(), eager(x).cpu(), atol=1e-3, rtol=0)
    assert all(torch.linalg.matrix_norm(packed(layer).cpu(), 2) < 2 for layer in recorded)


@pytest.mark.parametrize("is_fused", [False, True])
def test_a_recorded_step_replays(is_fused, device):
    def record(step):
        step()
        with Recording() as recording:
            step()
        return recording.replay

    check_replay(device, is_fused, record)


def test_the_recording_refuses_an_ordinary_layer():
    layer = dense(nn.Linear(3, 3), capturable=False)
    with pytest.raises(RuntimeError, match="host"), Recording():
        layer(torch.ones(3))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA; it has not yet been run")
@pytest.mark.parametrize("is_fused", [False, True])
def test_a_cuda_graph_replays(is_fused):
    def record(step):
        stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            step()
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph):
            step()
        return graph.replay

    check_replay("cuda", is_fused, record)
