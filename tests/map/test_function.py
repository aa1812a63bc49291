"""`orthonormalize`, on shapes that reach each of its methods."""

from functools import partial
from unittest import mock

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.matrices import BOUND, Holder, deviation, double, householder_q
from torch_plr import keep_orthogonal, orthonormalize
from torch_plr._map import methods

SHAPES = [(2, 600, 3, 3), (1000, 2, 5), (3, 20, 16, 16), (3, 60, 60), (3, 200, 7), (3, 1, 1)]


def reference(a):
    return householder_q(a) if a.shape[-2] >= a.shape[-1] else householder_q(a.mT).mT


def with_gradient(function, a, pull):
    q = function(leaf := a.detach().requires_grad_())
    return q.detach(), torch.autograd.grad(q, leaf, pull.to(q))[0]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [*SHAPES, (50, 50), (4, 3)], ids=str)
def test_it_is_the_q_of_qr_with_its_gradient(shape, dtype):
    a, pull = torch.randn(2, *shape, dtype=dtype)
    found = with_gradient(orthonormalize, a, pull)
    assert_close(found, with_gradient(reference, a, pull))
    assert deviation(found[0]) < BOUND[dtype] and found[0].is_contiguous()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_on_any_device_and_under_autocast(shape, device):
    a = torch.randn(shape)
    with torch.autocast(device.type, torch.bfloat16):
        q, gradient = with_gradient(orthonormalize, a.to(device), a.flip(-1))
    assert deviation(q) < BOUND[torch.float32] and gradient.isfinite().all()
    assert_close(double(q), reference(double(a)), atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        *((torch.float32, scale) for scale in (1e-30, 1e-21, 1e20, 1e37)),
        *((torch.float64, scale) for scale in (1e-290, 1e-160, 1e300)),
    ],
)
@pytest.mark.parametrize("shape", SHAPES[:5], ids=str)
def test_scale_changes_only_the_size_of_the_gradient(shape, dtype, scale):
    a = (torch.randn(shape) / 10 + 3 * torch.eye(*shape[-2:])).to(dtype)
    pull = torch.randn(shape)
    q, gradient = with_gradient(orthonormalize, scale * a, pull)
    expected = with_gradient(reference, a, pull)
    assert_close((q, scale * gradient), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.float64])
@pytest.mark.parametrize("shape", SHAPES[:5], ids=str)
def test_any_rank_is_accurate_and_a_bad_member_spoils_no_other(shape, dtype):
    a = torch.randn(shape, dtype=dtype).flatten(0, -3)
    a = torch.cat([a, a[:3].clone(), a[:3].clone()])
    good = orthonormalize(a)
    a[-6], a[-5], a[-4, :, 1] = 0, 1, 3 * a[-4, :, 0]
    a[-3] *= torch.finfo(dtype).tiny / 100
    a[-2, -1, -1], a[-1, 0, 0] = torch.nan, torch.inf
    q, gradient = with_gradient(orthonormalize, a, torch.randn(a.shape))
    assert deviation(q[:-2]) < BOUND[dtype] and gradient[:-3].isfinite().all()
    assert q[-2].isnan().any() and q[-1].isnan().any()
    assert_close(q[:-6], good[:-6], atol=1e-3, rtol=0)


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_special_changes_only_the_sign_of_the_last_column(n):
    a = torch.randn(1000, n, n)
    a[0, :, -1] = 0
    plain, special = orthonormalize(a), orthonormalize(a, special=True)
    assert (special.det() > 0.999).all() and (plain.det() < 0).any()
    assert plain[..., :-1].equal(special[..., :-1]) and plain.abs().equal(special.abs())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_once(dtype):
    a = torch.randn(5, 4, 4).to(dtype)
    assert orthonormalize(a, special=True).equal(orthonormalize(a.float(), special=True).to(dtype))


@pytest.mark.parametrize("special", [False, True])
def test_second_derivatives_forward_mode_and_vmap(special):
    a = torch.randn(3, 3, 3, dtype=torch.float64, requires_grad=True)
    function = partial(orthonormalize, special=special)
    assert gradcheck(function, a, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(function, a)
    assert_close(torch.vmap(function)(a), function(a))


@pytest.mark.parametrize("special", [False, True])
def test_it_compiles_into_one_graph_for_any_batch(special):
    function = partial(orthonormalize, special=special)
    compiled = torch.compile(function, backend="aot_eager", fullgraph=True)
    for count in (5, 1200):
        a, pull = torch.randn(2, count, 3 if special else 2, 3, dtype=torch.float64)
        assert_close(with_gradient(compiled, a, pull), with_gradient(function, a, pull))


@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 4, 0)])
def test_an_empty_tensor(shape):
    assert with_gradient(orthonormalize, torch.ones(shape), torch.ones(shape))[1].shape == shape


def test_keep_orthogonal_shares_the_method_for_tiny_matrices():
    layer = Holder(torch.randn(2000, 3, 3))
    keep_orthogonal(layer, optimizer := torch.optim.Adam(layer.parameters(), 0.1))
    layer.weight.grad = torch.randn(2000, 3, 3)
    with mock.patch.object(methods, "_gram_schmidt", wraps=methods._gram_schmidt) as spy:
        optimizer.step()
    assert spy.call_count == 1 and deviation(layer.weight) < BOUND[torch.float32]


@pytest.mark.parametrize(
    ("a", "special", "message"),
    [
        ([[1.0]], False, "a tensor"),
        (torch.ones(3), False, "reshape"),
        (torch.ones(3, 3, dtype=torch.long), False, "Cast"),
        (torch.ones(3, 2), True, "real square"),
        (torch.ones(3, 3, dtype=torch.complex64), True, "real square"),
    ],
)
def test_misuse_is_named(a, special, message):
    with pytest.raises((TypeError, ValueError), match=message):
        orthonormalize(a, special=special)
