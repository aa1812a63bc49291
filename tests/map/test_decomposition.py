import itertools

import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from tests.matrices import BOUND, deviation, random_orthogonal
from torch_plr import plr_compose, plr_decompose

SHAPES = [
    (1, 1),
    (1, 7),
    (7, 1),
    (2, 2),
    (5, 5),
    (9, 4),
    (4, 9),
    (3, 6, 6),
    (2, 3, 5, 2),
    (1, 1, 4),
]


@pytest.mark.parametrize("dtype", BOUND)
@pytest.mark.parametrize("shape", [*SHAPES, (3, 2, 5), (3, 4, 1), (200, 200)])
def test_round_trip(shape, dtype):
    q = random_orthogonal(*shape, dtype=dtype)
    factors = plr_decompose(q)
    assert_close(plr_compose(*factors), q, atol=BOUND[dtype], rtol=0)
    assert factors.lower.triu(1).count_nonzero() == 0
    assert (factors.lower.diagonal(0, -2, -1) == 1).all()


def test_round_trip_on_each_device(device):
    q = random_orthogonal(3, 8, 5, dtype=torch.float32).to(device)
    assert_close(plr_compose(*plr_decompose(q)), q)


def test_signed_permutations_come_back_exactly():
    for order in itertools.permutations(range(3)):
        for signs in itertools.product([1.0, -1.0], repeat=3):
            q = torch.eye(3)[list(order)] * torch.tensor(signs)
            assert torch.equal(plr_compose(*plr_decompose(q)), q)


def test_reflection():
    v = torch.nn.functional.normalize(torch.randn(6, 1, dtype=torch.float64), dim=0)
    q = torch.eye(6) - 2 * v @ v.T
    assert_close(plr_compose(*plr_decompose(q)), q)


@pytest.mark.parametrize("shape", [(6, 6), (8, 3)])
def test_dense_factors_are_the_papers(shape):
    q = random_orthogonal(*shape)
    factors = plr_decompose(q)
    p, lower, _ = scipy.linalg.lu(q.numpy())
    assert_close(factors.P, torch.from_numpy(p))
    assert_close(factors.lower, torch.from_numpy(lower))
    assert (factors.R.diagonal() > 0).all()
    assert_close(factors.P @ factors.lower @ factors.R.inverse() * factors.signs, q)


def test_one_permutation_serves_a_batch():
    perm, lower, signs = plr_decompose(random_orthogonal(4, 3))
    batch = lower + torch.randn(5, 4, 3).tril(-1)
    assert_close(plr_compose(perm, batch, signs)[2], plr_compose(perm, batch[2], signs))


def test_half_precision():
    q = random_orthogonal(8, 8).bfloat16()
    rebuilt = plr_compose(*plr_decompose(q))
    assert rebuilt.dtype == torch.bfloat16
    assert_close(rebuilt, q, atol=0.02, rtol=0)
    assert deviation(rebuilt) < 2**-7


@pytest.mark.parametrize(
    ("q", "message"),
    [
        (torch.ones(3, 3), "orthogonal"),
        (1.001 * torch.eye(3), "orthogonal"),
        (torch.full((2, 2), torch.nan), "finite"),
        (torch.ones(3), "2 dimensions"),
        (torch.eye(3, dtype=torch.int64), "floating-point"),
    ],
)
def test_decompose_refuses(q, message):
    with pytest.raises(ValueError, match=message):
        plr_decompose(q)


@pytest.mark.parametrize(
    ("perm", "signs", "message"),
    [
        ([0, 0, 1], [1.0, 1, 1], "indices 0 to 2 once"),
        ([0, 1], [1.0, 1, 1], "n >= k"),
        ([0.0, 1, 2], [1.0, 1, 1], "integer"),
        ([0, 1, 2], [1.0, 0, 1], "modulus 1"),
    ],
)
def test_compose_refuses(perm, signs, message):
    with pytest.raises(ValueError, match=message):
        plr_compose(torch.tensor(perm), torch.eye(3), torch.tensor(signs))
