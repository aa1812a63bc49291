import mpmath
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from tests.matrices import BOUND, deviation, double, householder_q, random_orthogonal, unit_lower
from torch_plr import plr_compose
from torch_plr._map import kernel
from torch_plr._map.differentiable import plr
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame, make_frame
from torch_plr._map.packing import pack, packed_size, unpack
from torch_plr._map.precision import has_float64
from torch_plr._map.stable import cholesky_qr, stable_plr


def compose(lower):
    n, k = lower.shape[-2:]
    return plr_compose(torch.arange(n, device=lower.device), lower, lower.new_ones(k))


@pytest.mark.parametrize(("n", "k"), [(n, k) for n in range(1, 9) for k in range(1, n + 1)])
def test_packing_holds_each_entry_once(n, k):
    values = torch.arange(2.0, 2 + packed_size(n, k))
    lower = unpack(values, n, k)
    assert torch.equal(lower, unit_lower(lower))
    assert torch.equal(lower[lower > 1].sort().values, values)
    assert torch.equal(pack(lower + torch.full((n, k), torch.nan).triu()), values)


@pytest.mark.parametrize("dtype", BOUND)
@pytest.mark.parametrize("has_frame", [False, True])
@pytest.mark.parametrize(
    "shape",
    [(6, 6), (7, 3), (2, 5, 5), (300, 32, 32), (2, 9, 4), (401, 401), (700, 390), (2, 300, 300)],
)
def test_value_and_gradient_against_householder(shape, has_frame, dtype):
    n, k = shape[-2:]
    lower = unit_lower(torch.randn(shape, dtype=dtype) * 0.3 / n**0.5)
    grad = torch.randn(shape, dtype=dtype)
    frame = (
        make_frame(random_orthogonal(*shape, dtype=double(lower).dtype))[0] if has_frame else None
    )
    reference = double(lower).requires_grad_()
    expected = householder_q(reference)
    assert_close(cholesky_qr(reference), expected)
    if frame:
        expected = frame.apply(expected)
    expected.backward(double(grad))

    triangle = pack(lower).requires_grad_()
    weight = plr(triangle, Form(n, k, frame and frame.to(dtype)))
    weight.backward(grad)
    assert_close(double(weight), expected, atol=BOUND[dtype], rtol=0)
    assert_close(double(triangle.grad), pack(reference.grad), atol=5 * BOUND[dtype], rtol=0)


@pytest.mark.parametrize("spread", [0.1, 3.0, 1e3])
@pytest.mark.parametrize("kind", ["frame", "triangle", "dense"])
@pytest.mark.parametrize("k", [1, 16, 64])
def test_the_short_path_is_the_kernel(k, kind, spread, device):
    matrix = torch.eye(k) + spread * torch.randn(k, k) / k**0.5
    frame = Frame(random_orthogonal(k, k).float().to(device)) if kind == "frame" else None
    form = Form(k, k, frame, is_packed=kind != "dense")
    operand = (pack(matrix) if form.is_packed else matrix).to(device).requires_grad_()
    grad, weight = torch.randn(k, k).to(device), plr(operand, form)
    assert "SmallSquare" in weight.grad_fn.name()
    weight.backward(grad)
    with torch.no_grad():
        factors = kernel.forward(operand, form)
        expected = kernel.backward(grad, factors, form).cpu()
    assert torch.equal(weight.cpu(), factors.weight.cpu())
    assert torch.equal(operand.grad.cpu(), expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(1, 1), (4, 4), (5, 2), (2, 3, 3)])
def test_derivatives_of_both_orders(shape, dtype):
    lower = torch.randn(shape, dtype=dtype, requires_grad=True)
    assert gradcheck(compose, lower, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(compose, lower, check_fwd_over_rev=True)


HOSTILE = {
    "minus ones": lambda shape, top: -torch.ones(shape),
    "millions": lambda shape, top: torch.full(shape, 1e6),
    "random millions": lambda shape, top: 1e6 * torch.randn(shape),
    "random": lambda shape, top: torch.randn(shape),
    "largest floats": lambda shape, top: top * torch.randn(shape, dtype=torch.float64).sign(),
    "one spike": lambda shape, top: torch.zeros(shape).index_fill(0, torch.tensor(1), 300),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(2, 2), (40, 40), (90, 40), (260, 260)])
@pytest.mark.parametrize("kind", HOSTILE)
def test_orthogonal_for_any_finite_parameter(kind, shape, dtype):
    triangle = pack(HOSTILE[kind](shape, torch.finfo(dtype).max).to(dtype))
    frame, _ = make_frame(random_orthogonal(*shape).to(dtype))
    for function in (plr, stable_plr):
        assert deviation(function(triangle, Form(*shape))) < BOUND[dtype]
        assert deviation(function(triangle, Form(*shape, frame))) < BOUND[dtype]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spread", [0.01, 0.1, 0.15, 1e6])
def test_orthogonal_at_1024(spread, dtype):
    assert deviation(compose(spread * torch.randn(1024, 1024, dtype=dtype))) < BOUND[dtype]


@pytest.mark.parametrize("size", [48, 160])
def test_orthogonal_across_the_switch_between_paths(size, device, monkeypatch):
    used = set()
    for name in ("_second_pass", "_householder"):
        original = getattr(kernel, name)
        monkeypatch.setattr(kernel, name, lambda *a, f=original: used.add(f) or f(*a))
    for spread in torch.linspace(0.5, 9, 40) / size**0.5:
        lower = unit_lower(spread * torch.randn(size, size))
        q = compose(lower.to(device))
        assert deviation(q) < 2e-5
        # Without float64 to fall back on, Q is only as well determined as L is conditioned.
        rounding = 0 if has_float64(device) else 1e-7 * float(torch.linalg.cond(double(lower)))
        assert_close(double(q), householder_q(double(lower)), atol=1e-3 + rounding, rtol=0)
    assert len(used) == 2


@pytest.mark.parametrize(("d", "dtype"), [(40, torch.float32), (58, torch.float64)])
def test_ill_conditioned_value_and_gradient_against_exact_arithmetic(d, dtype):
    def exact(matrix):
        columns = []
        for j in range(d):
            v = matrix[:, j]
            for u in columns:
                v -= mpmath.fdot(u, v) * u
            columns.append(v / mpmath.norm(v))
        return mpmath.matrix([list(column) for column in columns]).T

    def as_tensor(matrix):
        return torch.tensor([[float(v) for v in row] for row in matrix.tolist()], dtype=dtype)

    lower = unit_lower(-torch.ones(d, d, dtype=dtype)).requires_grad_()
    direction, grad = torch.randn(d, d, dtype=dtype).tril(-1), torch.randn(d, d, dtype=dtype)
    with mpmath.workdps(80):
        start, h = mpmath.matrix(lower.tolist()), mpmath.mpf("1e-30")
        value = exact(start)
        slope = as_tensor((exact(start + h * mpmath.matrix(direction.tolist())) - value) / h)
    q = compose(lower)
    q.backward(grad)
    assert_close(q, as_tensor(value), atol=BOUND[dtype], rtol=0)
    assert_close((lower.grad * direction).sum(), (slope * grad).sum(), rtol=1e-4, atol=0)


def test_nan_is_passed_on_for_gradient_scalers_to_see():
    assert compose(torch.full((4, 4), torch.nan)).isnan().any()


def test_the_check_leaves_the_random_generator_alone():
    state = torch.get_rng_state()
    compose(torch.eye(131))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", ["random", "identity", "minus identity", "bottom"])
def test_tall_frame_is_an_orthogonal_matrix(kind, dtype):
    n, k = 7, 3
    identity = torch.eye(n, dtype=dtype)
    columns = {
        "random": random_orthogonal(n, k, dtype=dtype),
        "identity": identity[:, :k],
        "minus identity": -identity[:, :k],
        "bottom": identity[:, -k:],
    }[kind]
    frame, _ = make_frame(columns, anchor=identity[:k, :k])
    dense = torch.cat([frame.apply(identity[:, j : j + k]) for j in (0, 3, 4)], 1)
    dense = dense[:, [0, 1, 2, 3, 4, 5, 8]]
    assert deviation(dense) < 1e-14
    assert_close(dense[:, :k], columns)
    w = torch.randn(n, k, dtype=dtype)
    assert_close(frame.apply_inverse(w), dense.mH @ w)
