import copy
import threading
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.matrices import BASES, descend, deviation, make_layer, packed, reachable_target
from torch_plr import auto_rebase, orthogonal
from torch_plr._map.suspension import full_precision, reduces_precision

HALVES = [torch.bfloat16, torch.float16]
needs_newer_switches = pytest.mark.skipif(
    not hasattr(torch.backends, "fp32_precision"), reason="new in torch 2.9"
)


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("shape", [(32, 32), (40, 8)])
@pytest.mark.parametrize("built_so", [False, True])
@pytest.mark.parametrize("base", ["frame", "dense"])
def test_half_precision_rounds_once(built_so, shape, dtype, base, device):
    layer = make_layer(
        *shape, base=base, dtype=dtype if built_so else torch.float32, spread=0.05, device=device
    )
    layer.to(dtype)
    assert layer.weight.dtype == dtype
    assert torch.equal(layer.weight, copy.deepcopy(layer).float().weight.to(dtype))
    assert deviation(copy.deepcopy(layer).float().weight) < 2e-5


@pytest.mark.parametrize("base", ["frame", "dense"])
def test_bfloat16_trains(base):
    layer = make_layer(16, 16, base=base)
    target = reachable_target(layer)
    optimizer = torch.optim.Adam(layer.bfloat16().parameters(), lr=0.05)
    auto_rebase(layer, optimizer)
    assert min(descend(layer, optimizer, target, 150)) < 1e-3


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("cast", [nn.Module.half, nn.Module.bfloat16, lambda m: m.type(torch.half)])
def test_casting_does_not_degrade_the_base(cast, base):
    layer = make_layer(12, 5, base=base)
    before = [buffer.clone() for buffer in layer.buffers()]
    assert_close(list(cast(layer).float().buffers()), before, atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("shape", [(12, 12), (12, 5)])
@pytest.mark.filterwarnings("ignore:Complex modules")
def test_widening_gives_double_accuracy(shape, base, dtype):
    layer = make_layer(*shape, base=base, dtype=dtype, spread=0.1)
    wide = torch.promote_types(dtype, torch.float64)
    loaded = make_layer(*shape, base=base, dtype=wide)
    loaded.load_state_dict(layer.state_dict())
    before = layer.weight.detach()
    for each in (layer.to(wide), loaded):
        assert deviation(each.weight) < 1e-12
        assert_close(each.weight.to(dtype), before)


@pytest.mark.parametrize("base", BASES)
def test_moving_before_and_after_registering(base, device):
    first = orthogonal(nn.Linear(3, 5).to(device), base=base)
    second = orthogonal(nn.Linear(3, 5), base=base).to(device)
    second.weight = first.weight.detach().cpu().double()
    assert_close(second.weight, first.weight)


def test_cast_from_real_to_complex_is_refused():
    layer = make_layer(3, 3)
    with pytest.raises(ValueError, match="register again"), pytest.warns(UserWarning):
        layer.to(torch.complex64)
    assert layer.weight.dtype == torch.float32


def weight_and_gradient(layer):
    weight = layer.weight
    return weight, torch.autograd.grad(weight, packed(layer), weight.detach().flip(0))


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.parametrize("shape", [(48, 32), (32, 32)])
def test_autocast_changes_nothing(shape, dtype, device):
    layer = make_layer(*shape, spread=0.02, device=device)
    auto_rebase(layer, _optimizer := torch.optim.SGD(layer.parameters()))  # For the short path.
    expected = weight_and_gradient(layer)
    with torch.autocast(device.type, dtype):
        assert_close(weight_and_gradient(layer), expected, atol=0, rtol=0)


@pytest.mark.parametrize("setting", ["high", "medium"])
def test_reduced_matmul_precision_changes_nothing(setting, device):
    layer = make_layer(192, 192, spread=0.01, device=device)
    expected = weight_and_gradient(layer)
    torch.set_float32_matmul_precision(setting)
    try:
        assert_close(weight_and_gradient(layer), expected, atol=0, rtol=0)
        assert torch.get_float32_matmul_precision() == setting
    finally:
        torch.set_float32_matmul_precision("highest")


def read_switches():
    """Every switch of matmul precision, or "raises" where torch finds them at odds."""
    readers = [torch.get_float32_matmul_precision, lambda: torch.backends.cuda.matmul.allow_tf32]
    if hasattr(torch.backends, "fp32_precision"):
        readers.append(lambda: torch.backends.cuda.matmul.fp32_precision)
        readers.append(lambda: torch.backends.mkldnn.matmul.fp32_precision)
    settings = []
    for read in readers:
        try:
            settings.append(read())
        except RuntimeError:
            settings.append("raises")
    return settings


@pytest.mark.parametrize("kind", ["cpu", "cuda"])
@pytest.mark.parametrize(
    "switch", ["high", "medium", "allow_tf32", pytest.param("newer", marks=needs_newer_switches)]
)
def test_older_and_newer_switches_are_suspended_and_restored_together(switch, kind):
    torch.set_float32_matmul_precision("highest")
    full = read_switches()
    try:
        if switch == "allow_tf32":
            torch.backends.cuda.matmul.allow_tf32 = True
        elif switch == "newer":
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        else:
            torch.set_float32_matmul_precision(switch)
        reduced = read_switches()
        with full_precision(torch.device(kind)):
            assert read_switches() == full
        assert read_switches() == reduced != full
    finally:
        torch.set_float32_matmul_precision("highest")


@needs_newer_switches
def test_tf32_for_cuda_alone_does_not_count_on_the_cpu():
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    try:
        assert [reduces_precision(kind) for kind in ("cuda", "cpu")] == [True, False]
    finally:
        torch.set_float32_matmul_precision("highest")


@needs_newer_switches
def test_an_inherited_matmul_precision_stays_inherited():
    layer, matmul = make_layer(8, 8), torch.backends.mkldnn.matmul
    matmul.fp32_precision, torch.backends.fp32_precision = "none", "bf16"
    try:
        layer()
        assert matmul.fp32_precision == "bf16"
    finally:
        torch.backends.fp32_precision = "none"
    assert matmul.fp32_precision == "none"


@needs_newer_switches
def test_precision_returns_only_when_the_last_thread_has_left():
    cpu, matmul = torch.device("cpu"), torch.backends.mkldnn.matmul
    is_inside, may_leave = threading.Event(), threading.Event()

    def visit():
        with full_precision(cpu):
            is_inside.set()
            may_leave.wait(30)

    thread = threading.Thread(target=visit)
    torch.set_float32_matmul_precision("medium")
    try:
        thread.start()
        is_inside.wait(30)
        with full_precision(cpu):
            may_leave.set()
            thread.join()
            assert matmul.fp32_precision == "ieee"
        assert matmul.fp32_precision == "bf16"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.filterwarnings("ignore:.*XPU")
def test_the_switch_for_intel_gpus_is_suspended(monkeypatch):
    assert "allow_tf32" in vars(type(torch.backends.mkldnn)) or torch.__version__ < "2.7"
    monkeypatch.setattr(torch.backends, "mkldnn", SimpleNamespace(allow_tf32=True))
    with full_precision(torch.device("xpu")):
        assert not torch.backends.mkldnn.allow_tf32
    assert torch.backends.mkldnn.allow_tf32


def test_the_check_catches_a_base_that_was_rounded_behind_our_back():
    layer = make_layer(20, 8, spread=0.05)
    for buffer in layer.buffers():
        buffer.copy_(buffer.bfloat16())
    assert deviation(layer.weight) < 2e-5


def test_permutation_base_warns_when_half_precision_loses_the_weight():
    with pytest.warns(RuntimeWarning, match='base="frame"'):
        make_layer(512, 512, base="permutation", dtype=torch.bfloat16)
