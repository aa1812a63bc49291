import copy
import io

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.func import functional_call, grad, hessian, jacfwd, jvp, stack_module_state, vmap
from torch.nn.utils import parametrize
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.matrices import BASES, descend, deviation, make_layer, packed, reachable_target
from torch_plr import auto_rebase, orthogonal
from torch_plr._map import accuracy, packing, triangular

KEY = "parametrizations.weight.original"
pytestmark = pytest.mark.filterwarnings("ignore:An orthogonal .* has run far out")


class Several(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(
            [
                make_layer(40, 40, spread=0.02),
                make_layer(3, 9, spread=0.1),
                make_layer(2, 6, 4, base="permutation"),
                make_layer(4, 4, dtype=torch.complex64, spread=0.1),
                make_layer(2, 20, 30, base="dense", spread=0.02),
            ]
        )

    def forward(self):
        return [layer() for layer in self.layers]


def make_hostile(model):
    for parameter in model.parameters():
        nn.init.constant_(parameter, -1)
        if parameter.ndim > 2 or parameter.shape == (40, 40):  # Dense, and just as ill-conditioned.
            identity = torch.eye(*parameter.shape[-2:], device=parameter.device)
            parameter.data.triu_(1).add_(identity)


def gradients(model, weights):
    loss = sum((w * w.flip(-1)).real.cumsum(-2).sum() for w in weights)
    return torch.autograd.grad(loss, list(model.parameters()))


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.real_device
@pytest.mark.slow
def test_compile(device):
    model = Several().to(device)
    compiled = torch.compile(model, fullgraph=True)
    for _ in range(2):
        assert_close(compiled(), model())
        assert_close(gradients(model, compiled()), gradients(model, model()), atol=1e-4, rtol=1e-4)
        assert max(map(deviation, compiled())) < 2e-5
        make_hostile(model)


@pytest.mark.parametrize("base", ["frame", "dense"])
def test_compiled_training_follows_rebases_without_recompiling(base):
    torch.compiler.reset()
    layer = make_layer(10, 6, base=base)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
    auto_rebase(layer, optimizer)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    compiled()
    with torch.compiler.set_stance("fail_on_recompile"):
        assert descend(compiled, optimizer, reachable_target(layer), 150)[-1] < 1e-3


def test_compiled_layer_warns_when_far_out():
    compiled = torch.compile(make_layer(11, 7, spread=20), fullgraph=True, backend="aot_eager")
    with pytest.warns(RuntimeWarning, match="auto_rebase"):
        compiled()


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("base", BASES)
def test_export(strict, base):
    layer, x = orthogonal(nn.Linear(40, 40, bias=False), base=base), torch.eye(40)
    buffer = io.BytesIO()
    torch.export.save(torch.export.export(layer, (x,), strict=strict), buffer)
    exported = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    assert_close(exported(x), layer(x))
    make_hostile(exported)
    make_hostile(layer)
    assert_close(exported(x), layer(x))
    assert deviation(exported(x)) < 2e-5


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("shape", [(5, 5), (3, 7)])
@pytest.mark.filterwarnings("error:There is a performance drop")
def test_func_transforms(shape, base):
    layer = make_layer(*shape, dtype=torch.float64, base=base, spread=0.2)
    point, target = packed(layer).detach(), torch.randn(shape, dtype=torch.float64)

    def weight(value):
        return functional_call(layer, {KEY: value}, ())

    def loss(value):
        return (weight(value) * target).sum()

    points, tangent = point + 0.1 * torch.randn(3, *point.shape), torch.randn_like(point)
    assert_close(vmap(weight)(points), torch.stack([weight(p) for p in points]))
    eager = [torch.autograd.grad(loss(p), p)[0] for p in points.clone().requires_grad_()]
    assert_close(vmap(grad(loss))(points), torch.stack(eager))
    difference = (weight(point + 1e-6 * tangent) - weight(point - 1e-6 * tangent)) / 2e-6
    assert_close(jvp(weight, (point,), (tangent,))[1], difference)
    expected = torch.autograd.functional.hessian(loss, point)
    assert_close(hessian(loss)(point), expected)
    assert_close(jacfwd(jacfwd(loss))(point), expected)


def test_accuracy_under_func_transforms():
    layers = [make_layer(40, 40, spread=0.02)]
    layers.append(copy.deepcopy(layers[0]))
    make_hostile(layers[1])
    weights = vmap(lambda *state: functional_call(layers[0], state, ()))(
        *stack_module_state(layers)
    )
    assert_close(weights, torch.stack([layer.weight for layer in layers]))
    point = packed(layers[1]).detach()
    primal, _ = jvp(lambda p: functional_call(layers[1], {KEY: p}, ()), (point,), (point,))
    assert max(deviation(weights), deviation(primal)) < 2e-5


def test_compile_of_a_transform():
    layer = make_layer(4, 3, spread=0.2)
    gradient = grad(lambda value: functional_call(layer, {KEY: value}, ()).sum())
    compiled = torch.compile(gradient, backend="aot_eager")
    assert_close(compiled(packed(layer).detach()), gradient(packed(layer).detach()))


@pytest.mark.parametrize("hostile", [False, True])
def test_checkpointing_caching_and_copying(hostile):
    model = Several()
    if hostile:
        make_hostile(model)
    expected = gradients(model, model())
    assert_close(gradients(model, checkpoint(model, use_reentrant=False)), expected)
    with parametrize.cached():
        assert model()[0] is model()[0]
        assert_close(gradients(model, model()), expected)
    twin = copy.deepcopy(model)
    assert_close(twin(), model(), atol=0, rtol=0)
    assert max(map(deviation, twin())) < 2e-5
    twin.layers[0].weight = torch.eye(40)
    assert not torch.equal(model()[0], torch.eye(40))


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("size", [13, 137])
def test_fake_tensors_leave_nothing_behind(size, base):
    real = make_layer(size, size, base=base)
    for module in (accuracy, packing, triangular):
        for function in vars(module).values():
            for cell in getattr(function, "__closure__", None) or ():
                if isinstance(cell.cell_contents, dict):
                    cell.cell_contents.clear()
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert real.weight.shape == (size, size)
        assert accuracy.probes(size, torch.float32, torch.device("cpu")).shape[0] == size
        orthogonal(nn.Linear(size, size), base=base).weight.sum().backward()
    assert type(accuracy.probes(size, torch.float32, torch.device("cpu"))) is torch.Tensor
    assert deviation(real.weight) < 2e-5


def test_inference_mode_then_training():
    layer = make_layer(140, 140, spread=0.01)
    with torch.inference_mode():
        expected = layer.weight
    layer.weight.sum().backward()
    assert torch.equal(layer.weight, expected)
