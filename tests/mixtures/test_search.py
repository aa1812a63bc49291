"""Each part of the search has cases that are worse without it."""

from contextlib import suppress
from functools import cache, partial
from itertools import product

import numpy as np
import pytest
from memory import peak_tensor_bytes
from pytest import approx
from sklearn.datasets import load_iris, load_wine, make_blobs
from torch.testing import assert_close

from tests.studies import blobs, penguins
from torch_plr import compare_mixtures, fit_mixture
from torch_plr._stats.data.sample import read_sample
from torch_plr._stats.mixtures import plans, search, starts, together
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.e_step import NormalEStep

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = {"iris": load_iris().data, "wine": load_wine().data, "penguins": penguins()[0].to_numpy()}


def mean_end(name, k, structure, **options):
    fit = partial(fit_mixture, DATA[name], k, family="normal", structure=structure, **options)
    return np.mean([fit(seed=seed).log_likelihood for seed in range(3)])


@pytest.mark.parametrize(
    ("without", "name", "k", "structure"),
    [
        ({"n_dissolved": 0}, "penguins", 5, "cpc"),
        ({"n_dissolved": 0}, "wine", 5, "cpc"),
        ({"n_redraws": 0}, "wine", 3, "EEV"),
        ({"n_redraws": 0}, "wine", 5, "unrelated"),
        ({"n_parents": 1}, "wine", 5, "equal"),
        ({"n_parents": 1}, "wine", 5, "EVE"),
    ],
)
def test_each_part_of_a_contest_gains(without, name, k, structure, monkeypatch):
    found = mean_end(name, k, structure)
    monkeypatch.setattr(plans, "LONE", plans.LONE._replace(**without))
    assert found > mean_end(name, k, structure) + 1


@cache
def table_of(name):
    return compare_mixtures(DATA[name], range(2, 7), structures=["VII", "EEV", "equal", "cpc"])


@pytest.mark.parametrize("name", ["wine", "penguins"])
@pytest.mark.parametrize("without", ["lent", "from_neighbours"])
def test_exchanges_between_models_gain(name, without, monkeypatch):
    found = sum(table_of(name).log_likelihood.values())
    monkeypatch.setattr(starts, without, lambda *_: iter(()))
    assert found > sum(table_of.__wrapped__(name).log_likelihood.values()) + 1


@pytest.mark.parametrize("name", DATA)
def test_a_table_is_near_its_maxima_and_a_fit_that_is_read_has_converged(name):
    table = table_of(name)
    for key, listed in table.log_likelihood.items():
        result = table.fits[key]
        assert -1e-6 < result.log_likelihood - listed < 0.01
        if result.converged:
            again = fit_mixture(DATA[name], key[0], family="normal", structure=key[2], start=result)
            assert again.log_likelihood == approx(result.log_likelihood, abs=1e-7)
    assert sum(result.converged for result in table.fits.values()) >= len(table.fits) - 2


@pytest.mark.parametrize("seed", range(2))
def test_a_subsample_does_not_give_the_contests_to_overfitted_models(seed, monkeypatch):
    class StopError(Exception):
        pass

    def stop(rows, parents, plan):
        raise StopError(parents.k.tolist())

    monkeypatch.setattr(starts, "around", stop)
    with pytest.raises(StopError) as caught:
        compare_mixtures(
            blobs([30_000] * 3, 4, seed)[0], range(2, 9), structures="unrelated", seed=seed
        )
    assert min(caught.value.args[0]) == 3


def test_sound_starts_are_followed_when_the_fastest_collapse(monkeypatch):
    monkeypatch.setattr(plans, "LONE", plans.LONE._replace(heats=((1, 1),), n_contests=0))

    def n_fitted():
        count = 0
        for structure, seed in product(["EVE", "cpc", "EVV"], range(3)):
            with suppress(ValueError):
                options = {"family": "normal", "structure": structure, "seed": seed}
                count += fit_mixture(DATA["wine"], 6, **options).converged
        return count

    found = n_fitted()
    monkeypatch.setattr(together, "to_the_end", lambda _: plans.LONE)
    assert found > n_fitted()


def test_more_starts_search_more_rows_and_only_then_are_said_to_agree():
    x, _ = blobs([3000, 3000], 2)
    few, many = (fit_mixture(x, 2, family="normal", n_starts=n) for n in (36, 60))
    assert few.starts_agree is None and many.starts_agree


def test_duplicates_are_named_and_leave_no_cell_blank():
    x = np.vstack([np.random.default_rng(0).standard_t(3, (500, 4)), np.zeros((25, 4))])
    table = compare_mixtures(x, [1, 2], families=["normal", "student-t"], structures="cpc")
    values = table.log_likelihood
    assert values[2, "student-t", "cpc"] >= values[1, "student-t", "cpc"] - 1e-6
    with pytest.warns(UserWarning, match="25 duplicates of one row"):
        fit_mixture(x, 2, family="student-t", shrinkage=0.001)


def test_memory_does_not_grow_with_the_starts():
    x, _ = blobs([400, 400], 6)
    fit = partial(fit_mixture, x, 4, family="normal", structure="unrelated")
    few, many = (peak_tensor_bytes(partial(fit, n_starts=n), "cpu") for n in (700, 2100))
    assert many < 1.3 * few


@pytest.mark.parametrize(("n_far", "d", "structure"), [(4, 5, "cpc"), (6, 8, "unrelated")])
@pytest.mark.parametrize("seed", range(2))
def test_the_more_tied_model_finds_a_group_that_is_too_small_for_this_one(
    n_far, d, structure, seed
):
    x, _ = blobs([80, 80, n_far], d, seed)
    with pytest.warns(UserWarning, match=f"only {n_far} rows"):
        fit_mixture(x, 3, family="normal", structure=structure, n_starts=9, seed=seed)


@pytest.mark.parametrize("name", ["iris", "penguins"])
def test_em_under_a_t_beats_a_start_from_the_normal_fit(name):
    x = DATA[name]
    x = np.vstack([x, x[:8] + 30 * np.random.default_rng(0).normal(size=(8, 4)) * x.std(0)])
    normal = fit_mixture(x, 3, family="normal", structure="equal", n_starts=3)
    found, plain = (
        fit_mixture(x, 3, family="student-t", structure="equal", **how)
        for how in ({"n_starts": 3}, {"start": normal})
    )
    assert found.log_likelihood > plain.log_likelihood + 20


@pytest.mark.parametrize("d", [4, 10])
@pytest.mark.parametrize("seed", range(2))
def test_em_on_all_the_rows_leaves_lbfgs_nothing_to_do(d, seed):
    """The subsample's fit is many standard errors away. One exact step of EM must cover that."""
    x, _ = make_blobs(12_000, d, centers=3, center_box=(-30, 30), random_state=d)
    result = fit_mixture(
        x, 3, family="normal", structure="unrelated", n_starts=1, seed=seed, max_evaluations=1
    )
    assert result.converged


def test_runs_that_creep_far_behind_are_reported_but_not_followed(monkeypatch):
    """One that misses the far group must cut a sphere in two, which leaves a flat ridge."""

    def totals():
        fit = partial(fit_mixture, n_groups=3, family="normal", structure="spherical")
        fits = [fit(blobs([5000, 5000, 12], 4, seed)[0], seed=seed) for seed in range(4)]
        n_ends = sum(len(f.start_log_likelihoods) for f in fits)
        return sum(f.log_likelihood for f in fits), sum(f.n_evaluations for f in fits), n_ends

    log_likelihood, n_evaluations, n_ends = totals()
    monkeypatch.setattr(search, "_WITHIN_REACH", np.inf)
    with_them = totals()
    assert log_likelihood == approx(with_them[0], abs=1e-3) and n_evaluations < with_them[1] - 50
    assert n_ends >= with_them[2]


@pytest.mark.parametrize("seed", range(4))
def test_far_rows_are_sampled_more_often(seed):
    x, _ = blobs([30_000, 30_000, 12], 4)
    x[-12:, 1] += 40
    rows = MixtureData(read_sample(x, None, is_pooled=True)).subsample(2000, seed)
    assert rows.size < 2500  # A uniform sample of that size would hold half a far row.
    assert (rows.values[1] > 30).sum() == 12
    assert rows.weights.sum().item() == approx(len(x), rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_rarely_observed_column_reaches_the_subsample(seed):
    x = np.random.default_rng(0).normal([0, 0, 100], size=(40_000, 3))
    x[::2] += 6
    x[12:, 2] = np.nan  # A uniform subsample would as often as not hold none of its values.
    result = fit_mixture(
        x, 2, family="normal", structure="diagonal", missing="marginalize", n_starts=1, seed=seed
    )
    expected = [x[1:12:2, 2].mean(), x[:12:2, 2].mean()]
    assert sorted(result.means[:, 2].tolist()) == approx(expected, abs=1e-3)


@pytest.mark.parametrize("structure", ["cpc", "unrelated"])
@pytest.mark.parametrize("data_seed", range(2))
def test_plainly_separate_clusters_end_the_search(data_seed, structure):
    x, _ = make_blobs(800, 20, centers=4, center_box=(-20, 20), random_state=data_seed)
    found, whole = (
        fit_mixture(x, 4, family="normal", structure=structure, n_starts=n_starts)
        for n_starts in (None, 9)
    )
    assert found.n_evaluations < whole.n_evaluations / 4
    assert found.sizes == whole.sizes
    if structure == "unrelated":  # Under CPC, spheres have many maxima with the same clusters.
        assert found.log_likelihood == approx(whole.log_likelihood)


def test_clusters_that_touch_are_not_plain():
    x, _ = make_blobs(8000, 3, centers=[[0, 0, 0], [4, 0, 0]], random_state=0)
    assert fit_mixture(x, 2, family="normal", structure="unrelated").n_evaluations > 100


def test_a_table_searches_its_contenders_in_full():
    table = compare_mixtures(DATA["wine"], [2, 3, 4], structures=["EEI", "equal"])
    for key in sorted(table.fits, key=table.bic.get)[:4]:
        alone = fit_mixture(DATA["wine"], key[0], family="normal", structure=key[2])
        assert table.log_likelihood[key] > alone.log_likelihood - 1e-3


@pytest.mark.parametrize("structure", ["unrelated", "equal", "diagonal"])
@pytest.mark.parametrize("has_weights_and_labels", [False, True])
def test_the_normal_e_step_is_the_general_one(structure, has_weights_and_labels, monkeypatch):
    """Each structure has terms of its own."""
    options, numbers, ends = {"family": "normal", "n_starts": 1}, np.arange(150), []
    if has_weights_and_labels:
        groups = np.where(numbers % 10 == 0, numbers // 50, np.nan)
        options |= {"weights": numbers % 3 + 1, "groups": groups}

    def two_steps(subsamples, cells, *_):
        (rows,) = subsamples
        runs = next(starts.from_k_means(rows, cells, 9))
        ends.append(rows.em.steps(runs, 2))
        return ends[-1].best(1, 0)

    monkeypatch.setattr(together, "explore", two_steps)
    fit_mixture(DATA["iris"] + 1e6, 3, structure=structure, **options)
    monkeypatch.setattr(NormalEStep, "suits", lambda *_: False)
    fit_mixture(DATA["iris"] + 1e6, 3, structure=structure, **options)
    quick, general = ends
    assert quick.losses == approx(general.losses, rel=1e-7)
    assert_close(quick.state[:2], general.state[:2])


@pytest.mark.parametrize("distance", [1e3, 1e10])
def test_an_extreme_row_costs_the_search_no_digits(distance):
    x = np.vstack([DATA["iris"], [5, 3, distance, 1]])
    result = fit_mixture(x, 4, family="normal", structure="equal")
    assert sorted(result.sizes) == [1, 49, 50, 51]


@pytest.mark.parametrize("family", ["normal", "student-t"])
def test_one_variable_has_only_equal_or_unequal_variances(family):
    x = 7 * blobs([120, 80], 2)[0][:, :1] * np.repeat([1, 2], [120, 80])[:, None]
    table = compare_mixtures(x, 2, families=family, structures="all")
    for (_, _, code), listed in table.log_likelihood.items():
        result = fit_mixture(x, 2, family=family, structure=code)
        assert result.log_density(x).sum().item() == approx(result.log_likelihood)
        twin = table.log_likelihood[2, family, code[0] + "II"]
        assert [listed, result.log_likelihood] == approx([twin, twin], abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_weights_take_the_very_search_that_repeated_rows_do(seed):
    """These data have very many maxima."""
    random = np.random.default_rng(seed)
    x, weights = random.random((40, 6)), random.integers(1, 4, 40)
    fit = partial(fit_mixture, n_groups=5, family="normal", structure="equal")
    weighted, repeated = fit(x, weights=weights), fit(x.repeat(weights, 0))
    assert weighted.start_log_likelihoods == approx(repeated.start_log_likelihoods)
