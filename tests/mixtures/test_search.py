"""Each part of the search has cases that are worse without it."""

from unittest import mock

import numpy as np
import pytest
import torch
from pytest import approx
from sklearn.datasets import load_iris, load_wine, make_blobs

from tests.studies import blobs, penguins
from torch_plr import compare_mixtures, fit_mixture
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.exploring import Explorer
from torch_plr._stats.mixtures.initialisation import Partitioner
from torch_plr._stats.mixtures.search import MixtureSearch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = {"iris": load_iris().data, "wine": load_wine().data, "penguins": penguins()[0].to_numpy()}


def with_and_without(owner, name, replacement, x, k, seeds, **options):
    def fits():
        return [fit_mixture(x, k, **{"family": "normal"} | options, seed=seed) for seed in seeds]

    found = fits()
    with mock.patch.object(owner, name, replacement):
        return list(zip(found, fits(), strict=True))


def mean_gain(*arguments, **options):
    pairs = with_and_without(*arguments, **options)
    return np.mean([a.log_likelihood - b.log_likelihood for a, b in pairs])


@pytest.mark.parametrize(("name", "k"), [("iris", 5), ("wine", 4)])
def test_split_and_merge(name, k):
    off = (Explorer, "_splits_and_merges", lambda *_: [])
    assert mean_gain(*off, DATA[name], k, range(3), structure="equal", n_starts=4) > 0.3


@pytest.mark.parametrize(("name", "k", "structure"), [("wine", 3, "equal"), ("iris", 5, "EEV")])
def test_stochastic_em(name, k, structure):
    off = (Partitioner, "redrawn", lambda _, log_joint, *__: log_joint.argmax(0)[None])
    assert mean_gain(*off, DATA[name], k, range(3), structure=structure, n_starts=4) > 0.3


@pytest.mark.parametrize("name", ["iris", "penguins"])
def test_em_under_a_t(name):
    x, explore = DATA[name], Explorer.explore
    x = np.vstack([x, x[:8] + 30 * np.random.default_rng(0).normal(size=(8, 4)) * x.std(0)])
    off = (Explorer, "explore", lambda *arguments, is_robust=False: explore(*arguments))
    assert mean_gain(*off, x, 3, range(2), family="student-t", structure="equal", n_starts=3) > 20


@pytest.mark.parametrize("d", [4, 10])
def test_full_data_em(d):
    x, _ = make_blobs(12_000, d, centers=3, random_state=d)
    off = (
        MixtureSearch,
        "_after_full_data_em",
        lambda self, model, starts, _: self.approach(model, starts),
    )
    for found, plain in with_and_without(*off, x, 3, range(2), structure="unrelated", n_starts=1):
        assert found.log_likelihood == approx(plain.log_likelihood)
        assert found.n_evaluations < plain.n_evaluations - 2


@pytest.mark.slow
def test_far_rows_are_sampled_more_often():
    x, _ = blobs([30_000, 30_000, 12], 4)
    x[-12:, 1] += 40
    off = (MixtureData, "_importance", lambda _: torch.full((len(x),), 1 / len(x)).double())
    pairs = with_and_without(*off, x, 3, range(4), structure="equal", n_starts=2)
    found, uniform = (
        [min(result.sizes) == 12 for result in each] for each in zip(*pairs, strict=True)
    )
    assert all(found) and not all(uniform)


@pytest.mark.parametrize("structure", ["cpc", "unrelated"])
@pytest.mark.parametrize("data_seed", range(2))
def test_plainly_separate_clusters_end_the_search(data_seed, structure):
    x, _ = make_blobs(400, 6, centers=4, center_box=(-20, 20), random_state=data_seed)
    ((found, whole),) = with_and_without(
        Explorer, "plain_fit", lambda *_: None, x, 4, [0], structure=structure
    )
    assert found.n_evaluations < whole.n_evaluations / 4
    assert found.sizes == whole.sizes
    if structure == "unrelated":  # Under CPC, spheres have many maxima with the same clusters.
        assert found.log_likelihood == approx(whole.log_likelihood)


def test_a_table_searches_its_contenders_in_full():
    table = compare_mixtures(DATA["wine"], [2, 3, 4], structures=["EEI", "equal"])
    for key in sorted(table.fits, key=table.bic.get)[:4]:
        alone = fit_mixture(DATA["wine"], key[0], family="normal", structure=key[2])
        assert table.log_likelihood[key] > alone.log_likelihood - 1e-3
