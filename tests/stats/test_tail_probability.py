from functools import cache

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats

from tests.studies import FAMILIES, Contaminated, blobs, simulate, with_gaps
from torch_plr import fit, fit_mixture
from torch_plr._stats.models.leptokurtic import Leptokurtic
from torch_plr._stats.models.radial import upper_tails

X, GROUPS = simulate(df=5)


@cache
def fitted(family):
    return fit(X, GROUPS, family=family, missing="marginalize", n_starts=1)


@pytest.mark.parametrize("family", ["normal", "student-t"])
@pytest.mark.parametrize("scale", [1, 8])
def test_against_scipy_with_gaps_and_far_out(family, scale):
    result, x = fitted(family), with_gaps(scale * X, 0.2)
    y, p = result.mahalanobis(x, GROUPS).square().numpy(), np.isfinite(x).sum(1)
    expected = stats.chi2.sf(y, p)
    if family == "student-t":
        expected = stats.f.sf(y / p, p, result.shape_parameters["degrees_of_freedom"][GROUPS])
    assert result.tail_probability(x, GROUPS).numpy() == approx(expected, rel=1e-3, abs=1e-300)


def test_the_leptokurtic_tail_is_that_of_the_r_package():
    """The values of the CDF are from leptokurticMixture 1.1, for d = 3 and beta = 5.6."""
    y, beta = torch.tensor([[0.5, 2, 5, 10, 20]]).double(), torch.tensor([[5.6]]).double()
    expected = [0.12724467, 0.54382339, 0.82820286, 0.94176549, 0.99756228]
    assert (1 - upper_tails(Leptokurtic(), beta, 3, 3, y))[0].tolist() == approx(expected, abs=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_they_are_uniform_under_the_fit_with_gaps(family):
    rows, labels = fitted(family).sample(4000, seed=0)
    tails = fitted(family).tail_probability(with_gaps(rows.numpy(), 0.3), labels)
    assert stats.kstest(tails, "uniform").pvalue > 0.01


def test_a_family_of_ones_own():
    result = fit(X, GROUPS, family=Contaminated(), n_starts=1)
    assert (
        stats.kstest(result.tail_probability(*result.sample(3000, seed=0)), "uniform").pvalue > 0.01
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_the_extremes(family):
    result = fitted(family)
    rows = np.array([result.means[0].numpy(), [np.nan] * 3, [1e30, 0, 0]])
    assert result.tail_probability(rows, [0, 0, 0]).tolist() == approx([1, 1, 0])
    assert result.tail_probability(rows).shape == (3, 3)


def test_a_mixture_takes_the_likeliest_group_unless_one_is_given():
    x, _ = blobs([100, 60], 2)
    x = np.vstack([x, [30, 30], [-20, 9]])
    result = fit_mixture(x, 2, family="normal", structure="equal", noise=True)
    every = stats.chi2.sf(result.mahalanobis(x).square(), 2)
    likeliest = (result.group_probabilities(x[:160])).argmax(1)
    for groups in (None, result.labels, [None] * 162):
        tails = result.tail_probability(x, groups).numpy()
        assert tails[:160] == approx(every[np.arange(160), likeliest])
        assert (tails < 0.05 / 162).nonzero()[0].tolist() == [160, 161]
    assert result.tail_probability(x, [1] * 162).numpy() == approx(every[:, 1])
