import copy

import numpy as np
import pytest
import torch
from memory import peak_tensor_bytes
from pytest import approx
from torch.autograd import gradcheck
from torch.testing import assert_close

from tests.matrices import deviation, random_orthogonal
from tests.studies import iris, unbiased
from torch_plr import common_eigh, fit_covariances
from torch_plr._stats.optimize import common_axes


def covariances(*batch, k=3, d=4, rows=40, decades=1):
    """Of samples from groups that share their axes, with spreads over some `decades`."""
    axes = random_orthogonal(*batch, 1, d, d)
    spreads = torch.logspace(0, decades, d) * (1 + torch.rand(*batch, k, 1, d))
    x = (torch.randn(*batch, k, rows, d) * spreads).double() @ axes.mT
    return x.mT @ x / rows


def symmetrised(function):
    return lambda a, *others: function((a + a.mT) / 2, *others)


def criterion(matrices, axes, weights):
    return (weights * (axes.mT @ matrices @ axes).diagonal(0, -2, -1).log().sum(-1)).sum(-1)


def test_it_is_the_fit_of_the_same_matrices():
    matrices, sizes = torch.tensor(np.array(unbiased(*iris())[0])), torch.tensor([20, 50, 90])
    values, vectors = common_eigh(matrices, sizes - 1)
    fitted = fit_covariances(matrices, sizes, tolerance=1e-9)
    assert_close((values.flip(-1), vectors.flip(-1)), (fitted.eigenvalues, fitted.components))


@pytest.mark.parametrize("d", [1, 2, 7])
def test_one_group_gives_the_values_and_gradients_of_eigh(d):
    matrices, pull = covariances(3, k=1, d=d).requires_grad_(), torch.randn(3, d, d).double()
    found = []
    for values, vectors in (common_eigh(matrices), torch.linalg.eigh(matrices[:, 0])):
        root = vectors * values.view(3, 1, d).sqrt() @ vectors.mT
        found.append([root, *torch.autograd.grad((root * pull).sum(), matrices)])
    assert_close(*found)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("decades", [0, 1, 4])
def test_it_ends_at_a_minimum_in_standard_form(decades, seed):
    torch.manual_seed(seed)
    matrices, weights = covariances(k=4, d=6, decades=decades), torch.rand(4).double()
    values, vectors = common_eigh(matrices, weights)
    assert deviation(vectors) < 1e-12
    assert_close(values, (vectors.mT @ matrices @ vectors).diagonal(0, -2, -1))
    assert ((weights @ values).diff() > 0).all()
    assert (vectors.amax(0) > -vectors.amin(0)).all()
    skew = 1e-3 * torch.randn(50, 1, 6, 6).double()
    nearby = vectors @ torch.matrix_exp(skew - skew.mT)
    assert (criterion(matrices, nearby, weights) > criterion(matrices, vectors, weights)).all()


@pytest.mark.parametrize("start", [None, torch.eye(2)])
def test_it_leaves_a_saddle_point(start):
    matrices = torch.tensor([[[2.0, 1], [1, 2]], [[2, -1], [-1, 2]]])  # Their mean has no axes.
    values = common_eigh(matrices, start=start).eigenvalues
    assert_close(values.sort().values, torch.tensor([[1.0, 3], [1, 3]]))


@pytest.mark.parametrize("seed", range(2))
def test_nearly_singular_matrices_with_no_common_axes_converge(seed):
    torch.manual_seed(seed)
    axes = random_orthogonal(50, 2, 2, 2)
    matrices = axes * torch.tensor([1, 1e-9]).double() @ axes.mT
    assert common_eigh(matrices).eigenvalues.isfinite().all()  # And there is no warning.


def test_a_start_chooses_among_maxima():
    turn = torch.tensor([[1.0, -1], [1, 1]]) / 2**0.5
    first = torch.diag(torch.tensor([1.0, 400]))
    matrices = torch.stack([first, turn @ first @ turn.T])
    found = common_eigh(matrices.expand(2, 2, 2, 2), start=torch.stack([torch.eye(2), turn]))
    assert found.eigenvalues.amin(-1).argmin(-1).tolist() == [0, 1]


@pytest.mark.parametrize("weights_shape", [(3,), (2, 3), (2, 1, 3)])
@pytest.mark.parametrize("decades", [0.2, 1])
def test_gradients_against_finite_differences(decades, weights_shape):
    matrices = covariances(2, d=3, decades=decades).requires_grad_()
    weights = (0.5 + torch.rand(weights_shape).double()).requires_grad_()
    assert gradcheck(symmetrised(common_eigh), (matrices, weights), eps=1e-5, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_loss_on_a_tied_plane_has_the_right_gradient(dtype):
    """The projection on the plane is well defined, and is one less that on the third axis."""
    axes, pull = random_orthogonal(3, 3), torch.randn(3, 3, dtype=dtype)
    matrices = axes * torch.tensor([[1.0, 1, 3], [2, 2, 9]]).unsqueeze(1) @ axes.T

    def loss(matrices):
        plane = common_eigh(matrices).eigenvectors[:, :2]
        return (plane @ plane.T * pull).sum()

    (found,) = torch.autograd.grad(loss(leaf := matrices.to(dtype).requires_grad_()), leaf)
    noise = torch.randn(2, 3, 3).double()
    move, at = 1e-5 * (noise + noise.mT), matrices.detach()
    expected = (loss(at + move) - loss(at - move)).item() / 2
    assert (found * move).sum().item() == approx(expected, rel=1e-3)


@pytest.mark.parametrize("gap", [0, 1e-8, 3e-6, 1e-4])
@pytest.mark.parametrize("start", [None, torch.eye(3)], ids=["default", "identity"])
def test_the_gradient_of_a_square_root_near_a_tie_is_right_or_warns(gap, start):
    turn = random_orthogonal(3, 3)
    matrix = (turn * (1 + gap * torch.arange(3.0).double()) @ turn.T)[None].requires_grad_()
    values, axes = common_eigh(matrix, start=start)
    loss = (axes * values[0].sqrt() @ axes.T)[0, 1]
    if gap < 1e-6:
        with pytest.warns(RuntimeWarning, match="may be wrong: two eigenvalues tie"):
            loss.backward()
    else:
        loss.backward()
        assert matrix.grad[0, 0, 1].item() == approx(0.25, abs=1e-3)


@pytest.mark.parametrize("gap", [3e-6, 1e-5, 1e-4, 1e-3])
def test_it_leaves_a_saddle_point_between_close_eigenvalues(gap):
    matrix = torch.tensor([[[1, gap / 2], [gap / 2, 1]]], dtype=torch.float64)
    values, axes = common_eigh(matrix, start=torch.eye(2))
    assert values.diff().item() == approx(gap, rel=1e-3)
    assert_close(axes.abs(), torch.full_like(axes, 0.5**0.5), atol=1e-3, rtol=0)


def test_multiples_of_the_identity_have_finite_gradients():
    matrices = (torch.eye(3) * torch.tensor([1.0, 5]).view(2, 1, 1)).requires_grad_()
    common_eigh(matrices).eigenvalues.log().sum().backward()
    assert_close(matrices.grad, matrices.detach().inverse())


def test_a_second_derivative_raises_and_a_first_one_with_a_graph_does_not():
    matrices, pull = covariances().requires_grad_(), torch.randn(4, 4)

    def loss(matrices):
        return (common_eigh(matrices).eigenvectors * pull).sum()

    (slope,) = torch.autograd.grad(loss(matrices), matrices, create_graph=True)
    assert_close(torch.func.grad(loss)(matrices), slope)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        (slope.square().sum() + matrices.sum()).backward()


def test_a_member_depends_on_neither_the_others_nor_any_units():
    matrices, weights = covariances(4), torch.tensor([1.0, 2, 3])
    matrices[0] = covariances(decades=0)  # This one takes far longer.
    units = torch.tensor([1e-150, 1, 1e-3, 1e150], dtype=torch.float64).view(4, 1, 1, 1)
    scaled = (matrices * units).requires_grad_()
    whole = common_eigh(scaled, 1e9 * weights)
    whole.eigenvectors[..., 0].sum().backward()
    for i in range(4):
        alone = common_eigh(leaf := matrices[i].clone().requires_grad_(), weights)
        alone.eigenvectors[..., 0].sum().backward()
        assert_close((whole.eigenvalues[i] / units[i, 0], whole.eigenvectors[i]), tuple(alone))
        assert_close(scaled.grad[i] * units[i], leaf.grad)


def test_a_batch_that_is_solved_in_parts():
    matrices = covariances(2, 600, k=4, d=8).requires_grad_()
    last = matrices[-1, -1].detach().requires_grad_()
    whole, alone = common_eigh(matrices).eigenvectors, common_eigh(last).eigenvectors
    (whole.sum() + alone.sum()).backward()
    assert_close((whole[-1, -1], matrices.grad[-1, -1]), (alone, last.grad))


def test_a_group_of_no_weight_has_eigenvalues_but_no_say():
    matrices = covariances()
    values, vectors = common_eigh(matrices, [1, 0, 1])
    assert_close((values[::2], vectors), tuple(common_eigh(matrices[::2])))


@pytest.mark.parametrize("batch", [(0,), (2, 0)])
def test_an_empty_batch(batch):
    matrices = torch.zeros(*batch, 3, 4, 4, requires_grad=True)
    values, vectors = common_eigh(matrices)
    assert (values.shape, vectors.shape) == ((*batch, 3, 4), (*batch, 4, 4))
    (values.sum() + vectors.sum()).backward()
    assert matrices.grad.shape == matrices.shape


def test_only_the_lower_triangle_counts():
    matrices = covariances()
    assert_close(common_eigh(matrices.tril()), common_eigh(matrices))


@pytest.mark.parametrize("is_autocast", [False, True])
def test_on_any_device_and_under_autocast(is_autocast, device):
    matrices, found = covariances(2).float(), []
    for place, is_on in ((torch.device("cpu"), False), (device, is_autocast)):
        leaf, weights = matrices.to(place).detach().requires_grad_(), torch.ones(3).to(place)
        with torch.autocast(place.type, torch.bfloat16, enabled=is_on):
            values, vectors = common_eigh(leaf, weights)
            (values.sum() + vectors.sum()).backward()
        assert (values.dtype, vectors.device.type) == (torch.float32, place.type)
        found.append([values.cpu(), vectors.cpu(), leaf.grad.cpu()])
    assert_close(*found)
    assert common_eigh(matrices.bfloat16() + torch.eye(4).bfloat16())[0].dtype == torch.float32


def test_inside_a_compiled_model():
    class Model(torch.nn.Linear):
        def forward(self, x):
            features = super().forward(x)
            return features @ common_eigh(features.mT @ features).eigenvectors

    eager, x = Model(5, 3), torch.randn(2, 20, 5)
    twin = copy.deepcopy(eager)
    for model in (eager, torch.compile(twin, backend="aot_eager")):
        model(x)[..., 0].abs().sum().backward()
    assert_close(twin.weight.grad, eager.weight.grad)


def test_an_overflowed_gradient_stays_in_its_member():
    matrices = covariances(2).requires_grad_()
    vectors = common_eigh(matrices).eigenvectors
    (vectors[0].sum() * torch.inf + vectors[1].sum()).backward()
    assert [bool(each.isfinite().all()) for each in matrices.grad] == [False, True]


def test_what_is_kept_for_the_gradient_does_not_grow_with_the_iterations():
    def peak_of_backward(decades):
        vectors = common_eigh(covariances(8, d=8, decades=decades).requires_grad_()).eigenvectors
        return peak_tensor_bytes(lambda: vectors.sum().backward())

    assert peak_of_backward(0) < 1.3 * peak_of_backward(2)


def test_members_that_do_not_converge_warn(monkeypatch):
    matrices = covariances(3, decades=0)
    matrices[0] = torch.eye(4)
    vectors = common_eigh(matrices.requires_grad_()).eigenvectors
    monkeypatch.setattr(common_axes, "MOST_ROUNDS", 1)
    monkeypatch.setattr(common_axes, "ITERATIONS_A_ROUND", 3)
    with pytest.warns(RuntimeWarning, match=r"axes .* 2 of 3 members, first at index \(1,\)"):
        common_eigh(matrices)
    with pytest.warns(RuntimeWarning, match="gradient .* 2 of 3 members"):
        vectors[1:].sum().backward()  # The first member's axes are all tied.


@pytest.mark.parametrize(
    ("bad", "fault"),
    [
        (torch.ones(4, 4), "positive definite"),
        (-torch.eye(4), "positive definite"),
        (torch.zeros(4, 4), "positive definite"),
        (torch.full((4, 4), torch.nan), "finite"),
        (torch.eye(4).index_fill(1, torch.tensor(3), torch.inf), "finite"),
    ],
)
def test_a_bad_matrix_is_named(bad, fault):
    matrices = covariances(2, 2)
    matrices[1, 0, 2] = bad
    with pytest.raises(ValueError, match=rf"matrices\[1, 0, 2\] is not {fault}.*of the identity"):
        common_eigh(matrices)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("d", [3, 6, 32])
def test_singular_matrices_are_refused_in_the_precision_that_they_came_in(d, dtype):
    for _ in range(100):
        signals = torch.randn(1, 256, d, dtype=torch.promote_types(dtype, torch.float32))
        signals -= signals.mean(-1, keepdim=True)
        matrices = signals.mT @ signals / 256
        with pytest.raises(ValueError, match="not positive definite"):
            common_eigh(matrices.to(dtype))
    assert common_eigh((matrices + 0.01 * torch.eye(d)).to(dtype)).eigenvalues.min() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"matrices": torch.eye(3)}, "dimension -3"),
        ({"matrices": torch.ones(2, 3, 4)}, "dimension -3"),
        ({"matrices": torch.ones(1, 1, 1, dtype=torch.complex64)}, "real floating"),
        ({"weights": [1, 2]}, "broadcast"),
        ({"weights": torch.ones(3, 1, 1)}, "last dimension"),
        ({"weights": [1, -1, 2]}, "not negative"),
        ({"weights": 0}, "all zero"),
        ({"weights": [1, torch.nan, 2]}, "finite"),
        ({"start": torch.eye(3)}, "broadcast"),
        ({"start": torch.ones(5, 4, 4)}, "broadcast"),
        ({"start": torch.full((4, 4), torch.nan)}, "finite"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        common_eigh(**{"matrices": covariances(2)} | options)
