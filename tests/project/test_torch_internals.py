"""Each of torch's private names still does its job, and each fallback would be safe.

Those that need two processes are exercised in tests/layers/test_distributed.py.
"""

import copy

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad
from torch.nn.utils import parametrize
from torch.testing import assert_close

from tests.matrices import make_layer, packed
from torch_plr import _torch_internals as internals


def test_transforms_are_noticed():
    seen = [internals.is_transformed()]
    torch.vmap(lambda x: seen.append(internals.is_transformed()) or x)(torch.ones(1))
    with forward_ad.dual_level():
        seen.append(internals.is_transformed())
    assert seen == [False, True, True]


def test_batched_gradients_are_noticed():
    x, seen = torch.ones(2, requires_grad=True), []
    y = 2 * x
    y.register_hook(lambda grad: seen.append(internals.is_batched_gradient(grad)))
    torch.autograd.grad(y, x, torch.ones(2), retain_graph=True)
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True)
    assert seen == [False, True]


def test_fake_tensors_are_noticed():
    with FakeTensorMode():
        fake = torch.ones(1)
        assert internals.is_faking()
    assert not internals.is_faking()
    assert [internals.has_values(each) for each in (fake, torch.ones(1))] == [False, True]


def test_the_cache_of_parametrize_is_found():
    layer = nn.utils.parametrizations.weight_norm(nn.Linear(2, 2))
    with parametrize.cached():
        weight = layer.weight
        assert internals.parametrize_cache()[id(layer), "weight"] is weight
    assert internals.parametrize_cache() is None


def test_recurrent_weights_are_found():
    rnn = nn.RNN(2, 2)
    assert any(weight is rnn.weight_hh_l0 for weight in internals.cached_weights(rnn))


@pytest.mark.parametrize("is_gone", [False, True])
def test_hooks_on_saved_tensors_are_noticed(is_gone, monkeypatch):
    assert internals._saved_tensor_hooks is not None or torch.__version__ < "2.8"
    if is_gone:
        monkeypatch.setattr(internals, "_saved_tensor_hooks", None)
    with torch.autograd.graph.save_on_cpu():
        assert internals.are_saved_tensors_hooked()
    assert not internals.are_saved_tensors_hooked()


def test_a_compiled_module_is_found():
    layer = nn.Linear(2, 2)
    assert internals.compiled_module(torch.compile(layer)) is layer
    assert hasattr(layer, internals.REPLICATE)


def test_the_python_reducer_is_noticed():
    with torch._dynamo.config.patch(optimize_ddp="python_reducer"):
        assert internals.ddp_uses_python_reducer()
    assert not internals.ddp_uses_python_reducer()


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="new in torch 2.9")
@pytest.mark.parametrize("is_gone", [False, True])
def test_matmul_precisions_are_found(is_gone, monkeypatch):
    assert internals._fp32_precision is not None
    if is_gone:
        monkeypatch.setattr(internals, "_fp32_precision", None)
    torch.set_float32_matmul_precision("medium")
    try:
        assert internals.matmul_precisions() == ("tf32", "bf16")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_autocast_is_noticed():
    with torch.autocast("cpu"):
        assert internals.may_autocast()
    assert not internals.may_autocast()


def test_versions_are_found():
    assert internals.version_of(torch.ones(1).add_(1)) == 1


def test_conversions_are_noticed():
    class Watching(internals.Converting):
        def _convert(self, change, recurse):
            self.seen = change(torch.ones(1)).dtype

    assert nn.Sequential(Watching()).double()[0].seen == torch.float64


@pytest.mark.parametrize(
    "name",
    ["_are_transforms_active", "_is_legacy_batched", "_dispatch_mode", "_FAKE", "_FakeTensor"],
)
def test_layers_stay_right_without(name, monkeypatch):
    def results():
        torch.manual_seed(0)
        layer = make_layer(7, 4, spread=0.1)
        with parametrize.cached():
            weight = copy.deepcopy(layer).weight
        return weight, torch.autograd.grad(layer.weight, packed(layer), weight.flip(0))

    expected = results()
    assert getattr(internals, name) is not None
    monkeypatch.setattr(internals, name, None)
    assert_close(results(), expected)


@pytest.mark.parametrize("is_gone", [False, True])
def test_many_tensors_are_copied(is_gone, monkeypatch):
    assert internals._foreach_copy is not None
    if is_gone:
        monkeypatch.setattr(internals, "_foreach_copy", None)
    targets, sources = [torch.zeros(2, dtype=torch.bfloat16) for _ in range(3)], torch.ones(3, 2)
    internals.copy_each(targets, sources.unbind())
    assert torch.stack(targets).float().equal(sources)
