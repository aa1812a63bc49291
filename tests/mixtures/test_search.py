"""Each part of the search has cases that are worse without it."""

import numpy as np
import pytest
import torch
from pytest import approx
from sklearn.datasets import load_iris, load_wine, make_blobs
from torch.testing import assert_close

from tests.studies import blobs, penguins
from torch_plr import compare_mixtures, fit_mixture
from torch_plr._stats.data.sample import read_sample
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.e_step import GeneralEStep, NormalEStep
from torch_plr._stats.mixtures.exploring import Tally, explore, plain_fit
from torch_plr._stats.mixtures.m_step import maximise
from torch_plr._stats.mixtures.search import THOROUGH
from torch_plr._stats.mixtures.subsample import Subsample
from torch_plr._stats.models.family import NORMAL
from torch_plr._stats.models.structures import named

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = {"iris": load_iris().data, "wine": load_wine().data, "penguins": penguins()[0].to_numpy()}
FEW_PARTITIONS = THOROUGH._replace(n_partitions=4)


def subsample_of(x, k, seed=0, groups=None, **options):
    data = MixtureData(read_sample(x, groups, is_pooled=True, **options))
    rows = data.subsample(k, seed)
    return Subsample(rows, k, data.sample.moments, rows.size < len(x), 0.0, seed, lambda _: None)


def mean_best_end(name, k, structure, effort):
    """The log-likelihood that EM alone reaches, over three seeds."""
    subsamples = (subsample_of(DATA[name], k, seed) for seed in range(3))
    ends = (explore(each, named(structure), [], effort, Tally()) for each in subsamples)
    return -np.mean([each.loss[0].item() for each in ends])


@pytest.mark.parametrize(
    ("without", "name", "k", "structure"),
    [
        ({"n_splits": 0}, "iris", 5, "equal"),
        ({"n_splits": 0}, "wine", 4, "equal"),
        ({"n_redraws": 0}, "wine", 3, "equal"),
        ({"n_redraws": 0}, "wine", 3, "unrelated"),
        ({"n_redraws": 0}, "iris", 5, "EEV"),
    ],
)
def test_each_kind_of_new_start_gains(without, name, k, structure):
    found, plain = (
        mean_best_end(name, k, structure, effort)
        for effort in (FEW_PARTITIONS, FEW_PARTITIONS._replace(**without))
    )
    assert found > plain + 0.3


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


@pytest.mark.parametrize("seed", range(4))
def test_far_rows_are_sampled_more_often(seed):
    x, _ = blobs([30_000, 30_000, 12], 4)
    x[-12:, 1] += 40
    rows = subsample_of(x, 3, seed).rows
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
    assert plain_fit(subsample_of(DATA["iris"], 3), named("unrelated")) is None


def test_a_table_searches_its_contenders_in_full():
    table = compare_mixtures(DATA["wine"], [2, 3, 4], structures=["EEI", "equal"])
    for key in sorted(table.fits, key=table.bic.get)[:4]:
        alone = fit_mixture(DATA["wine"], key[0], family="normal", structure=key[2])
        assert table.log_likelihood[key] > alone.log_likelihood - 1e-3


@pytest.mark.parametrize("structure", ["unrelated", "proportional", "diagonal"])
@pytest.mark.parametrize("has_weights_and_labels", [False, True])
def test_the_normal_e_step_is_the_general_one(structure, has_weights_and_labels):
    options, numbers = {}, np.arange(150)
    if has_weights_and_labels:
        groups = np.where(numbers % 10 == 0, numbers // 50, np.nan)
        options = {"weights": numbers % 3 + 0.5, "groups": groups}
    subsample, structure = subsample_of(DATA["iris"] + 1e6, 3, **options), named(structure)
    statistics = subsample.statistics_of_partitions(subsample.partitions(9), structure)
    groups = maximise(structure, statistics)
    quick = NormalEStep(subsample.rows, subsample.partitioner.centre)
    general = GeneralEStep(subsample.likelihood(NORMAL), torch.empty(0, dtype=torch.float64))
    assert_close(quick(groups), general(groups))


@pytest.mark.parametrize("distance", [1e3, 1e10])
def test_an_extreme_row_costs_the_search_no_digits(distance):
    x = np.vstack([DATA["iris"], [5, 3, distance, 1]])
    result = fit_mixture(x, 4, family="normal", structure="equal")
    assert sorted(result.sizes) == [1, 49, 50, 51]
