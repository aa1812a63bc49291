"""Weights that cannot be counts warn once wherever their total is a sample size, and only there."""

import io
import pickle

import numpy as np
import pytest
from pytest import approx

from tests.studies import simulate
from torch_plr import CPCResult, compare, compare_mixtures, fit, fit_mixture, likelihood_ratio_test
from torch_plr.sklearn import CommonPrincipalComponents, CPCMixture

pytestmark = pytest.mark.filterwarnings("error")
X, GROUPS = simulate((70, 90))
X += 8 * GROUPS[:, None]
RELATIVE = np.random.default_rng(0).uniform(0.5, 1.5, len(X))
SHARES, SURVEY = RELATIVE / RELATIVE.sum(), 3000 * RELATIVE
OPTIONS = {"family": "normal", "n_starts": 1}
wrong_scales = pytest.mark.parametrize("weights", [SHARES, SURVEY], ids=["shares", "survey"])


def warns_once(call, *arguments, **options):
    with pytest.warns(UserWarning) as caught:
        value = call(*arguments, **options)
    (warning,) = [each for each in caught if "cannot be counts" in str(each.message)]
    assert "w / w.mean()" in str(warning.message) and warning.filename == __file__
    return value


@wrong_scales
def test_a_fit_is_quiet_until_its_sample_size_is_used(weights):
    result = fit(X, GROUPS, weights=weights, **OPTIONS)
    assert result.eigenvalues == approx(fit(X, GROUPS, weights=RELATIVE, **OPTIONS).eigenvalues)
    assert result.group_probabilities(X).shape == (160, 2) and len(result.sample(3)[0]) == 6
    assert CommonPrincipalComponents(**OPTIONS).fit(X, GROUPS, weights).score(X, GROUPS) == 1
    for name in ("aic", "bic", "chi_square", "identified"):
        warns_once(getattr, result, name)
    for method in (result.standard_errors, result.to_pandas, result.sample):
        warns_once(method)
    assert "cannot be counts" in warns_once(repr, result)
    larger = fit(X, GROUPS, weights=weights, structure="unrelated", **OPTIONS)
    assert "cannot be counts" in warns_once(likelihood_ratio_test, result, larger).notes[-1]


def test_the_bootstrap_warns():
    warns_once(fit(X, GROUPS, weights=RELATIVE / 2, **OPTIONS).bootstrap, 5)


@wrong_scales
def test_tables_warn_and_carry_a_note(weights):
    options = {"weights": weights, "n_starts": 1}
    assert "cannot be counts" in str(warns_once(compare, X, GROUPS, **options))
    table = warns_once(compare_mixtures, X, [1, 2], structures="equal", **options)
    assert "cannot be counts" in str(table)


def test_a_mixture_warns_at_once_only_if_the_scale_moves_its_smallest_group():
    warns_once(fit_mixture, X, 2, weights=SURVEY, **OPTIONS)
    estimator = CPCMixture(2, **OPTIONS).fit(X, sample_weight=SHARES)
    assert estimator.score(X, sample_weight=SHARES) == approx(estimator.result_.log_likelihood)
    for criterion in (estimator.aic, estimator.bic):
        warns_once(criterion, X, SHARES)
    warns_once(getattr, estimator.result_, "icl")
    warns_once(repr, estimator.result_)


def test_the_caveat_is_saved_with_a_fit_but_does_not_pass_to_one_started_from_it():
    for result in (
        fit(X, GROUPS, weights=SHARES, **OPTIONS),
        fit_mixture(X, 2, groups=GROUPS, weights=SHARES, **OPTIONS),
    ):
        result.save(file := io.BytesIO())
        warns_once(getattr, CPCResult.load(io.BytesIO(file.getvalue())), "bic")
        warns_once(getattr, pickle.loads(pickle.dumps(result)), "bic")
        again = fit(X, GROUPS, weights=RELATIVE, start=result, family="normal")
        assert "counts" not in str(again)


SPARSE = SURVEY * (np.arange(len(X)) % 4 == 0)
COUNTS = np.arange(len(X)) % 7 * 100


@pytest.mark.parametrize(
    "weights",
    [COUNTS, COUNTS / COUNTS.sum() * COUNTS.sum(), RELATIVE, SPARSE / SPARSE.mean(), SPARSE / 3000],
    ids=["counts", "computed counts", "mean near one", "the cure with zeros", "zeros"],
)
def test_counts_and_weights_with_a_mean_of_one_are_quiet(weights):
    result = fit(X, GROUPS, weights=weights, **OPTIONS)
    assert result.bic == approx(np.log(weights.sum()) * 15 - 2 * result.log_likelihood)


def test_large_weights_let_a_few_rows_pass_for_a_cluster():
    """Four rows span three variables, but a full matrix of its own needs five."""
    x = np.r_[X[:70], np.eye(4, 3) + 50]

    def smallest(weight):
        options = {"family": "normal", "structure": "unrelated", "weights": np.full(74, weight)}
        return np.bincount(fit_mixture(x, 2, **options).labels).min()

    assert smallest(10) == 4
    with pytest.raises(ValueError, match="fewer than 5 of the 74 rows"):
        smallest(1)
