import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats
from torch.testing import assert_close

from tests.studies import Contaminated, log_density
from torch_plr import Family, LeptokurticNormal
from torch_plr._stats.models import radial
from torch_plr._stats.models.leptokurtic import Leptokurtic
from torch_plr._stats.models.student import StudentT

# The CDF of the squared distance at 0.5, 2, 5, 10 and 20, from the R package leptokurticMixture.
CDF = {
    (2, 4.0): [0.30638055, 0.72409042, 0.89226344, 0.96799475, 0.99904660],
    (3, 5.6): [0.12724467, 0.54382339, 0.82820286, 0.94176549, 0.99756228],
    (5, 15.0): [0.02062690, 0.29910764, 0.71487859, 0.83368940, 0.98370758],
}


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def covariance(*batch, d):
    root = torch.randn(*batch, d, d, dtype=torch.float64)
    return root @ root.mT + torch.eye(d)


def test_log_prob_is_the_papers_with_broadcast_batches():
    loc, matrix, beta = torch.randn(4, 1, 3).double(), covariance(2, d=3), double([0.0, 7.0])
    distribution = LeptokurticNormal(loc, matrix, beta)
    x = distribution.sample((5,))
    assert (distribution.batch_shape, x.shape) == ((4, 2), (5, 4, 2, 3))
    for j in range(2):
        arrays = (part.numpy() for part in (x[:, 3, j], loc[3, 0], matrix[j]))
        expected = log_density(*arrays, "leptokurtic", beta[j].item())
        assert distribution.log_prob(x)[:, 3, j].numpy() == approx(expected)
    by_factor = LeptokurticNormal(loc, beta=beta, scale_tril=torch.linalg.cholesky(matrix))
    assert_close(by_factor.expand((5, 4, 2)).log_prob(x), distribution.log_prob(x))


@pytest.mark.parametrize(("d", "beta"), [*CDF, (1, 2.4), (3, 0.0), (3, 12.0), (40, 160.0)])
def test_samples_have_the_exact_law(d, beta, device):
    def cdf(y):
        first, second, third = (stats.chi2(d + extra).cdf(y) for extra in (0, 2, 4))
        return (1 + beta / 8) * first - beta / 4 * second + beta / 8 * third

    if (d, beta) in CDF:
        assert cdf([0.5, 2, 5, 10, 20]) == approx(CDF[d, beta], abs=1e-8)
    standard = LeptokurticNormal(torch.zeros(d, device=device), torch.eye(d, device=device), beta)
    y = standard.sample((100_000,)).square().sum(-1).cpu()
    assert stats.kstest(y, cdf).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_autocast_rounds_nothing(dtype, device):
    """A network under autocast gives a mean and rows in half precision."""
    loc, x = torch.randn(32).to(device, dtype), torch.randn(20, 32).to(device, dtype)
    factor, found = torch.linalg.cholesky(covariance(d=32)).float().to(device), []
    for is_on in (False, True):
        given = (loc, x) if is_on else (loc.float(), x.float())
        with torch.autocast(device.type, torch.bfloat16, enabled=is_on):
            distribution = LeptokurticNormal(given[0], beta=5.01, scale_tril=factor)
            torch.manual_seed(0)
            parts = [distribution.log_prob(given[1]), distribution.sample((5,))]
            found.append([part.cpu() for part in (*parts, distribution.covariance_matrix)])
    assert_close(*found)


def test_every_parameter_meets_its_constraint():
    distribution = LeptokurticNormal(torch.zeros(3).double(), covariance(d=3), 2.0)
    assert set(distribution.arg_constraints) == {"loc", "covariance_matrix", "scale_tril", "beta"}
    for name, constraint in distribution.arg_constraints.items():
        assert constraint.check(getattr(distribution, name)).all()


def test_moments():
    distribution = LeptokurticNormal(double([1.0, -2.0]), covariance(d=2), 4.0)
    x = distribution.sample((400_000,))
    assert_close(x.mean(0), distribution.mean, atol=0.02, rtol=0)
    assert_close(x.T.cov(), distribution.covariance_matrix, atol=0.03, rtol=0.01)
    assert_close(x.std(0), distribution.stddev, atol=0, rtol=0.01)
    centred = x - distribution.mode
    y = (centred @ distribution.covariance_matrix.inverse() * centred).sum(1)
    assert y.square().mean() - 8 == approx(distribution.excess_kurtosis.item(), abs=0.2)


def test_gradients_and_far_tails():
    inputs = [torch.randn(2).double(), covariance(d=2), double(3.0)]

    def log_prob(loc, matrix, beta):
        return LeptokurticNormal(loc, (matrix + matrix.T) / 2, beta).log_prob(double([0.3, 2.0]))

    assert torch.autograd.gradcheck(log_prob, [t.requires_grad_() for t in inputs])
    far = LeptokurticNormal(torch.zeros(2), torch.eye(2), 3).log_prob(torch.tensor([1e12, 0]))
    assert far.item() == approx(-5e23)


@pytest.mark.parametrize(
    ("matrix", "beta", "message"),
    [
        (torch.eye(2), -0.1, "beta"),
        (torch.eye(2), 6.5, "beta"),
        (torch.ones(2, 2), 1, "covariance_matrix"),
        (torch.eye(3), 1, "shape"),
        (None, 1, "exactly one"),
    ],
)
def test_validation(matrix, beta, message):
    with pytest.raises(ValueError, match=message):
        LeptokurticNormal(torch.zeros(2), matrix, beta, validate_args=True)


@pytest.mark.parametrize("d", [1, 4, 7, 60])
@pytest.mark.parametrize("df", [1, 5, 39.9, 40.1, 1e4])
def test_student_t_against_scipy(df, d):
    y, shape = double([0.0, 1e-3, 2.0, 50.0, 1e6]), double([1 / df])
    x = np.zeros((5, d))
    x[:, 0] = y.sqrt()
    expected = stats.multivariate_t(np.zeros(d), df=df).logpdf(x)
    assert StudentT().stacked_log_density(y, d, shape).numpy() == approx(
        expected, rel=1e-11, abs=1e-9
    )
    levels = [0.01, 0.5, 0.999]
    found = radial.quantiles(StudentT(), shape, d, double(levels))
    assert found.numpy() == approx(d * stats.f(d, df).ppf(levels), rel=1e-4)


@pytest.mark.parametrize("family", [Leptokurtic(), StudentT()])
@pytest.mark.parametrize("shape", [0.0, 1e-5, 0.02, 0.03, 0.9])
@pytest.mark.parametrize("d", [1, 2, 3, 8])
def test_closed_form_derivatives_against_autograd(family, shape, d):
    arguments = double([0.0, 1e-4, 0.5, 5.0, 99.0, 1e4]), d, double([shape])
    by_autograd = Family.log_density_slopes(family, *arguments)
    assert_close(family.log_density_slopes(*arguments), by_autograd)


def test_what_is_derived_for_a_users_family():
    shape, d = double([0.2, 9.0]), 3
    factors = radial.covariance_factors(Contaminated(), shape[None], d)
    assert factors.item() == approx(0.8 + 0.2 * 9)
    y = radial.draw_distances(Contaminated(), shape, d, 50_000)
    chi_square = stats.chi2(d).cdf
    assert stats.kstest(y, lambda v: 0.8 * chi_square(v) + 0.2 * chi_square(v / 9)).pvalue > 1e-3
