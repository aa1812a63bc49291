import pickle
from functools import partial

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from sklearn.datasets import load_iris

from tests.studies import FAMILIES, blobs, with_gaps
from torch_plr import compare_mixtures, fit, fit_mixture, likelihood_ratio_test
from torch_plr._stats.mixtures import resampling

pytestmark = pytest.mark.filterwarnings("error")
X, _ = blobs([70, 50], 2)
normal = partial(fit_mixture, family="normal", n_starts=3)


def between(x, fewer, more, resamples=19, seed=0, **options):
    fits = (normal(x, k, **options) for k in (fewer, more))
    return likelihood_ratio_test(*fits, resamples=resamples, seed=seed)


def test_mclusts_statistic_on_the_bank_notes(mclust):
    """From mclustBootstrapLRT of mclust 6.0.0."""
    tests = [between(mclust["banknote"][0], k, k + 1, structure="equal") for k in (1, 2)]
    assert [test.statistic for test in tests] == approx([248.6, 191.0], abs=0.1)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("structure", ["equal", "cpc", "VVI"])
def test_two_groups_are_found_and_not_a_third(family, structure):
    one, two, three = (normal(X, k, family=family, structure=structure) for k in (1, 2, 3))
    test = likelihood_ratio_test(one, two, resamples=19)
    assert test.statistic == approx(2 * (two.log_likelihood - one.log_likelihood), abs=0.1)
    assert (test.resampled_p_value, test.df) == (0.05, two.n_parameters - one.n_parameters)
    assert (test.p_value, test.chi_bar_p_value) == (None, None)
    assert likelihood_ratio_test(two, three, resamples=19).resampled_p_value > 0.05


def test_p_values_are_uniform_under_the_null():
    data = (np.random.default_rng(seed).normal(size=(60, 2)) for seed in range(30))
    values = [
        between(x, 1, 2, seed=i, structure="equal").resampled_p_value for i, x in enumerate(data)
    ]
    assert stats.kstest(np.array(values) - 0.025, "uniform").pvalue > 0.01


def test_the_observed_statistic_does_not_depend_on_how_the_larger_fit_was_searched():
    x = np.random.default_rng(0).normal(size=(100, 3))
    null, *others = (normal(x, k, n_starts=n) for k, n in [(1, 1), (2, 1), (2, 36)])
    assert others[1].log_likelihood > others[0].log_likelihood + 0.1
    first, second = (likelihood_ratio_test(null, each, resamples=19) for each in others)
    assert (first, first.resampled_p_value) == (second, second.resampled_p_value)


def test_batches_of_any_size_give_the_observed_statistic(monkeypatch):
    whole = between(X, 2, 3)
    monkeypatch.setattr(resampling, "_MOST_ENTRIES", 6000)
    assert between(X, 2, 3).statistic == approx(whole.statistic)


def test_weights_one_variable_noise_and_two_more_groups():
    weights = np.arange(120) % 3
    repeated = between(X.repeat(weights, 0), 1, 2)
    assert between(X, 1, 2, weights=weights).statistic == approx(repeated.statistic)
    assert between(X[:, :1], 1, 2).resampled_p_value == 0.05
    cluttered = np.vstack([X, np.random.default_rng(0).uniform(-15, 25, (30, 2))])
    assert between(cluttered, 2, 3, noise=True, structure="equal").resampled_p_value > 0.05
    assert between(cluttered, 1, 2, noise=True, structure="equal").resampled_p_value == 0.05
    assert between(load_iris().data, 1, 3).statistic > between(load_iris().data, 1, 2).statistic


def test_structures_and_the_fits_of_a_table():
    table = compare_mixtures(load_iris().data, [1, 3], structures=["equal", "unrelated"])
    one, equal, unrelated = (
        table.fits[k, "normal", s] for k, s in [(1, "unrelated"), (3, "equal"), (3, "unrelated")]
    )
    for pair in ((one, equal), (equal, unrelated)):
        assert likelihood_ratio_test(*pair, resamples=19).resampled_p_value == 0.05


def test_refusals():
    one, two = normal(X, 1), normal(X, 2)
    gaps = partial(normal, with_gaps(X, 0.1), missing="marginalize")
    halves = partial(normal, X, weights=np.arange(120) % 2 + 0.5)
    for fits, message in [
        ((two, one), "Swap"),
        ((two, two), "same model"),
        ((fit(X, None, family="normal"), two), "only one is a mixture"),
        ((one, normal(X + 1, 2)), "different data"),
        ((one, normal(X, 2, noise=True)), "noise differs"),
        ((two, normal(X, 3, structure="equal")), "not nested"),
        ((pickle.loads(pickle.dumps(one)), two), "needs the rows"),
        ((gaps(1), gaps(2)), "gaps or labels"),
        ((halves(1), halves(2)), "whole numbers"),
        ((one, normal(X, 2, shrinkage=0.01)), "shrunken"),
    ]:
        with pytest.raises(ValueError, match=message):
            likelihood_ratio_test(*fits, resamples=9)
    with pytest.raises(ValueError, match="Pass resamples"):
        likelihood_ratio_test(one, two)
