import pickle
import warnings

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats
from torch.testing import assert_close

from tests.studies import FAMILIES, Contaminated, fit_as, iris, simulate, unbiased
from torch_plr import compare, fit, fit_covariances, flury_hierarchy, likelihood_ratio_test
from torch_plr._stats.inference import draws
from torch_plr._stats.inference.null_statistics import likelihood_ratios, null_statistics
from torch_plr._stats.inference.refits import BUDGET, copies, estimates_of, refit
from torch_plr._stats.models.family import NORMAL
from torch_plr._stats.seeding import seeded

pytestmark = pytest.mark.filterwarnings("error")
X, GROUPS = simulate()


def fits(seed, null, d, sizes, df=None):
    """Under a true null."""
    random, groups = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x = random.normal(size=(sum(sizes), d)) * np.geomspace(5, 0.5, d)
    if df:
        x /= np.sqrt(random.chisquare(df, (len(x), 1)) / df)
    return [fit(x, groups, family="normal", structure=s, n_starts=1) for s in (null, "unrelated")]


@pytest.mark.parametrize("null", ["equal", "cpc"])
@pytest.mark.parametrize("setting", [(10, [20, 20]), (8, [120, 120], 6)], ids=["few", "heavy"])
@pytest.mark.filterwarnings("ignore:The tails are so heavy")
@pytest.mark.slow
def test_resampling_keeps_the_level_that_chi_square_loses(null, setting):
    count = 300 if null == "equal" else 60
    tests = [
        likelihood_ratio_test(*fits(s, null, *setting), resamples=39, seed=s) for s in range(count)
    ]
    assert np.mean([test.p_value <= 0.05 for test in tests]) >= 0.2
    assert np.mean([test.resampled_p_value <= 0.05 for test in tests]) <= 0.1
    assert 0.35 < np.mean([test.resampled_p_value for test in tests]) < 0.7


def test_one_variable_against_the_exact_f_test():
    small, large = (
        fit_covariances([[[1.0]], [[3.0]]], [9, 9], structure=s) for s in ("equal", "cpc")
    )
    test = likelihood_ratio_test(small, large, resamples=40_000)
    assert test.resampled_p_value == approx(2 * stats.f(8, 8).sf(3), abs=0.006)
    assert "parametric" in test.method


@pytest.mark.parametrize(
    ("setting", "cause"), [((10, [20, 20]), "few rows"), ((3, [200] * 2, 6), "heavy tails")]
)
@pytest.mark.parametrize("null", ["equal", "cpc"])
def test_an_unreliable_test_says_why(null, setting, cause):
    with pytest.warns(UserWarning, match=f"{cause}.*resamples"):
        likelihood_ratio_test(*fits(0, null, *setting))


def test_a_sound_test_is_quiet():
    for seed in range(20):
        assert not likelihood_ratio_test(*fits(seed, "cpc", 4, [60, 80])).notes
    assert "resamples" not in str(flury_hierarchy(*unbiased(*iris())))


def test_tables_carry_notes_and_resampled_values():
    x, groups = simulate((14, 14), d=6)
    for make in (
        lambda **options: compare(x, groups, n_starts=1, **options).tests,
        lambda **options: flury_hierarchy(*unbiased(x, groups), **options).jump_up,
        lambda **options: flury_hierarchy(*unbiased(x, groups), order="best", **options).jump_up,
    ):
        plain, table = make(), make(resamples=9, seed=1)
        assert "few rows" in str(plain) and "resamples=" in str(plain)
        assert table.p_value == plain.p_value
        assert all(0.1 <= value <= 1 for value in table.resampled_p_value.values())
        assert "9 data sets, by" in str(table)


def test_the_test_object():
    pair, state = fits(0, "cpc", 3, [50, 50]), torch.get_rng_state()
    plain, test = likelihood_ratio_test(*pair), likelihood_ratio_test(*pair, resamples=99, seed=4)
    assert torch.equal(state, torch.get_rng_state())
    assert (plain.resampled_p_value, len(tuple(test)), test) == (None, 4, plain)
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test) != repr(plain)
    assert repr(likelihood_ratio_test(*pair, resamples=99, seed=4)) == repr(test)
    for options in ({"resamples": 0}, {"resamples": 9.5}, {"resamples": 9, "seed": "a"}):
        with pytest.raises(ValueError, match="whole number"):
            likelihood_ratio_test(*pair, **options)


def test_heavy_tails_without_rows_name_a_family():
    pair = pickle.loads(pickle.dumps(fits(0, "cpc", 5, [200, 200], 5)))
    with pytest.warns(UserWarning, match='family="student-t"'):
        assert "parametric" in likelihood_ratio_test(*pair, resamples=9).method


def test_tails_that_resampling_cannot_mend_name_a_family():
    with pytest.warns(UserWarning, match='so heavy.*family="student-t"'):
        likelihood_ratio_test(*fits(0, "cpc", 8, [200, 200], 2.5), resamples=9)


@pytest.mark.parametrize(
    ("null", "alternative"),
    [
        (("normal", "proportional"), ("normal", "cpc")),
        (("normal", "equal"), ("normal", "partial")),
        (("normal", "cpc"), ("normal", "partial")),
        (("normal", "partial"), ("normal", "unrelated")),
        (("normal", "cpc"), ("leptokurtic", "cpc")),
        (("leptokurtic", "cpc"), ("leptokurtic", "unrelated")),
        (("student-t", "equal"), ("student-t", "proportional")),
    ],
)
def test_large_samples_agree_with_chi_square(null, alternative):
    random = np.random.default_rng(1)
    x, groups = random.normal(size=(900, 3)) * [4, 2, 1], np.arange(900) % 2
    pair = (fit_as(x, groups, *model, n_starts=1) for model in (null, alternative))
    test = likelihood_ratio_test(*pair, resamples=199)
    assert test.resampled_p_value == approx(test.chi_bar_p_value, abs=0.13)


@pytest.mark.parametrize("family", [*FAMILIES, Contaminated()])
@pytest.mark.parametrize("structure", ["equal", "proportional", "cpc", "partial", "unrelated"])
def test_a_batch_reaches_what_single_fits_do(family, structure):
    result = fit_as(X, GROUPS, family, structure, n_starts=1)
    fitted, batch = result._fitted, draws.with_replacement(result._sample).draw(3)
    found = refit(fitted.family, fitted.structure, batch, copies(fitted.estimate, 3))
    counts = torch.cat([rows.weights[2] for rows in batch.blocks]).long().numpy()
    single = fit_as(X.repeat(counts, 0), GROUPS.repeat(counts), family, structure, start=result)
    assert -found.loss[2].item() == approx(single.log_likelihood, abs=1e-3)
    assert_close(
        estimates_of(found, fitted.structure, batch).scale_matrices()[2],
        single.scale_matrices,
        atol=5e-3,
        rtol=5e-3,
    )


@pytest.mark.parametrize("needs_rows", [False, True])
def test_parametric_draws_have_the_fitted_moments(needs_rows):
    fitted = fit(*simulate((6, 9)), family="normal")._fitted
    batch = draws.parametric(fitted.moments, NORMAL, fitted.estimate, needs_rows).draw(200_000)
    expected = fitted.estimate.scale_matrices() * (1 - 1 / fitted.moments.weights)[:, None, None]
    assert_close(batch.covariances.mean(0), expected, atol=0.02, rtol=0)
    assert_close(
        batch.means.var(0)[0], fitted.estimate.scale_matrices()[0].diag() / 6, atol=0, rtol=0.03
    )


@pytest.mark.parametrize(("family", "structure"), [("normal", "cpc"), ("student-t", "partial")])
def test_bootstrap_is_aligned_and_agrees_with_standard_errors(family, structure, device):
    x, groups = simulate((400, 400), df=1000 if family == "normal" else 6)
    result = fit_as(x, groups, family, structure, n_starts=1, device=device)
    found, errors = result.bootstrap(150), result.standard_errors()
    assert ((found.components * result.components).sum(-2) > 0.9).all()
    for name in ("components", "eigenvalues", "means"):
        ratios = getattr(found, name).std(0) / getattr(errors, name)
        assert ratios.min() > 0.7 and ratios.max() < 1.4
        lower, upper = getattr(found.interval(0.9), name)
        assert ((lower < getattr(result, name)) & (getattr(result, name) < upper)).all()
    assert torch.equal(result.bootstrap(5, seed=2).means, result.bootstrap(5, seed=2).means)


def test_bootstrap_aligns_components_whose_order_is_in_doubt():
    random = np.random.default_rng(0)
    x = random.normal(size=(2, 25, 3)) * np.array([[3, 1, 0.3], [1, 3, 0.3]])[:, None]
    result = fit(x.reshape(50, 3), np.repeat([0, 1], 25), family="normal")
    found = result.bootstrap(200)
    assert "random directions" in found.method
    assert (found.eigenvalues.argmax(-1) == result.eigenvalues.argmax(-1)).all()
    with pytest.raises(ValueError, match="shrunken"):
        fit(X, GROUPS, family="normal", shrinkage=0.1).bootstrap()
    with pytest.raises(ValueError, match="level"):
        found.interval(95)


def skewed(seed, transform=lambda x: x):
    random, groups = np.random.default_rng(seed), np.repeat([0, 1], 150)
    x = transform(random.lognormal(0, 0.6, (300, 4))) * [8, 4, 2, 1]
    return [fit(x, groups, family="normal", structure=s, n_starts=1) for s in ("cpc", "unrelated")]


@pytest.mark.parametrize("seed", range(3))
def test_skewed_data_name_their_cure_and_elliptical_data_are_quiet(seed):
    pairs = skewed(seed), skewed(seed, np.log), fits(seed, "cpc", 4, [150, 150], 3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        notes = [" ".join(likelihood_ratio_test(*pair, resamples=9).notes) for pair in pairs]
    assert ["skewed" in each for each in notes] == [True, False, False]
    assert "logarithms" in str(caught[0].message) and not notes[1]


@pytest.mark.parametrize("seed", range(3))
def test_the_bootstrap_warns_of_skewness_only_where_it_assumes_ellipses(seed):
    def bootstrap(rows):
        return fit(rows, np.arange(len(rows)) % 2, family="normal", n_starts=1).bootstrap(9)

    x = np.random.default_rng(seed).lognormal(0, 0.6, (200, 8)) * np.geomspace(8, 1, 8)
    with pytest.warns(UserWarning, match="skewed.*logarithms"):
        bootstrap(x[:150])
    assert "random directions" in bootstrap(np.log(x[:150])).method
    assert "random directions" not in bootstrap(x).method


@pytest.mark.parametrize("family", ["normal", "student-t"])
def test_a_refit_that_does_not_converge_has_an_infinite_loss(family):
    result = fit(X, GROUPS, family=family, n_starts=1)
    fitted = result._fitted
    with seeded(0):
        batch = draws.with_replacement(result._sample).draw(5)
    problem = fitted.family, fitted.structure, batch, copies(fitted.estimate, 5)
    assert refit(*problem).loss.isfinite().all()
    assert refit(*problem, BUDGET._replace(max_evaluations=2)).loss.isposinf().all()


@pytest.mark.filterwarnings("ignore:The tails are so heavy")
def test_resamples_whose_fit_fails_are_not_used():
    # The last column varies in only two rows of each group, and many resamples draw neither.
    x, groups = np.random.default_rng(0).normal(size=(80, 3)), np.repeat([0, 1], 40)
    x[:, 2] = 0
    x[[0, 1, 40, 41], 2] = [1, -1, 2, -2]
    small, large = (fit(x, groups, family="normal", structure=s) for s in ("equal", "unrelated"))
    with pytest.warns(UserWarning, match="did not converge.*favour of the null") as caught:
        test = likelihood_ratio_test(small, large, resamples=99)
    assert test.resampled_p_value > int(str(caught[0].message).split()[0]) / 100
    with pytest.warns(UserWarning, match="did not converge.*left out"):
        assert 0 < len(large.bootstrap(99).means) < 99


def corrected(small, large):
    batch = draws.redirected(small._sample, NORMAL, small._fitted.estimate, replaces=False).draw(19)
    return null_statistics(small._fitted, [large._fitted], [batch], chooses=False)


def without_the_second_level(small, large):
    estimate = small._fitted.estimate
    batch = draws.redirected(small._sample, NORMAL, estimate, replaces=False).draw(19)
    return likelihood_ratios(small._fitted, [large._fitted], False, batch, copies(estimate, 19))[0]


def at_the_sample_distances(small, large):
    centred = [rows.values - rows.values.mean(1, keepdim=True) for rows in small._sample.blocks]
    distances = [[(z * torch.linalg.solve(z.cov(correction=0), z)).sum(0)] for z in centred]
    batch = draws.at_distances(small._sample, small._fitted.estimate, distances, False).draw(19)
    return null_statistics(small._fitted, [large._fitted], [batch], chooses=False)


@pytest.mark.filterwarnings("ignore:The tails are so heavy", "ignore:The data are skewed")
@pytest.mark.parametrize(
    ("uncorrected", "df"), [(without_the_second_level, None), (at_the_sample_distances, 5)]
)
@pytest.mark.slow
def test_each_correction_brings_the_resamples_nearer_the_truth(uncorrected, df):
    """Under a true null, the resampled statistics should have the mean of the observed ones."""
    observed, with_both, without_one = [], [], []
    for seed in range(40):
        pair = fits(seed, "cpc", 10, [20, 20], df)
        test = likelihood_ratio_test(*pair, resamples=19, seed=0)
        observed.append(test.statistic)
        with seeded(0):
            with_both.append(corrected(*pair))
        with seeded(0):
            without_one.append(uncorrected(*pair))
        # The public test must be the one with both corrections.
        assert test.resampled_p_value == (20 - int((with_both[-1] < test.statistic).sum())) / 20

    def error(statistics):
        return abs(torch.cat(statistics).nanmean().item() - np.mean(observed))

    assert error(with_both) < error(without_one) - 0.5
