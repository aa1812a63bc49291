"""A `rank=` that leaves out variance, as data with more columns than rows need."""

import io
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from memory import peak_tensor_bytes
from pytest import approx
from torch.testing import assert_close

from tests.processes import on_two_ranks
from torch_plr import (
    CPCResult,
    compare,
    fit,
    fit_covariances,
    fit_mixture,
    flury_hierarchy,
    likelihood_ratio_test,
    mardia_test,
)

pytestmark = pytest.mark.filterwarnings("ignore:rank=. leaves out")
FIXTURES = Path(__file__).parents[1] / "fixtures"
GROUPS = np.repeat(np.arange(3), 40)


def wide(d, noise=1.0):
    """Three groups on three common axes, with noise in every column."""
    generator = np.random.default_rng(0)
    axes = np.linalg.qr(generator.normal(size=(d, 3)))[0]
    spreads = np.sqrt([[100, 30, 10], [25, 90, 40], [40, 15, 85]])[GROUPS]
    signal = (generator.normal(size=(120, 3)) * spreads + GROUPS[:, None]) @ axes.T
    return signal + noise * generator.normal(size=(120, d))


def test_the_rows_give_the_fit_that_the_covariances_give():
    x, weights = wide(150), np.arange(120) % 3 + 1
    by_rows = fit(x, GROUPS, rank=3, weights=weights, n_starts=1)
    by_matrices = fit(x.repeat(weights, 0), GROUPS.repeat(weights), rank=3, n_starts=1)
    for name in ("components", "means", "eigenvalues", "explained_variance_ratio"):
        assert_close(getattr(by_rows, name), getattr(by_matrices, name), atol=1e-5, rtol=1e-5)


def test_auto_finds_the_rank_of_wide_data_in_any_units():
    x = np.c_[wide(150, noise=0) * np.logspace(-3, 3, 150), np.full(120, 0.1)]
    result, repeated = (
        fit(x.repeat(n, 0), GROUPS.repeat(n), family="normal", rank="auto") for n in (1, 2)
    )
    assert result.rank == 3
    assert_close(result.components, repeated.components, atol=1e-5, rtol=0)


@pytest.mark.parametrize("d", [20, 200])
def test_shares_count_all_the_variance(d):
    x = wide(d)
    result = fit(x, GROUPS, family="normal", rank=3)
    by_group = x.reshape(3, 40, d)
    right = (by_group @ result.components.numpy()).var(1) / by_group.var(1).sum(1)[:, None]
    result.save(file := io.BytesIO())
    of_matrices = fit_covariances([np.cov(rows.T) for rows in by_group], [40] * 3, rank=3)
    for each in (result, CPCResult.load(io.BytesIO(file.getvalue())), of_matrices):
        assert each.explained_variance_ratio.numpy() == approx(right, abs=1e-5)
    lone = fit_mixture(x, 1, family="normal", rank=3)
    right = (x @ lone.components.numpy()).var(0) / x.var(0).sum()
    assert lone.explained_variance_ratio[0].numpy() == approx(right, abs=1e-5)


@pytest.mark.parametrize("noise", [0, 1])
def test_inference_says_so_only_if_the_subspace_is_an_estimate(noise):
    x = wide(30, noise)
    matrices = [np.cov(rows.T) for rows in x.reshape(3, 40, -1)]
    equal, cpc = (fit(x, GROUPS, family="normal", structure=s, rank=3) for s in ("equal", "cpc"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        said = [cpc.bootstrap(5).method, likelihood_ratio_test(equal, cpc).notes]
    assert sum("subspace" in str(each.message) for each in caught) == 2 * noise
    said += [
        cpc.standard_errors().notes,
        equal.standard_errors().notes,
        compare(x, GROUPS, rank=3, n_starts=1).tests.notes,
        flury_hierarchy(matrices, [40] * 3, rank=3).step_up.notes,
        mardia_test(x, GROUPS, rank=3).notes,
    ]
    assert ["subspace" in str(each) for each in said] == [bool(noise)] * len(said)


def test_memory_follows_the_rows():
    x = wide(4000)

    def study():
        result = fit(x, GROUPS, rank=3, n_starts=1)
        assert str(result) and result.group_probabilities(x).shape == (120, 3)
        assert result.model(x, GROUPS).item() == approx(-result.log_likelihood)
        fit_mixture(x, 2, family="normal", rank=3, n_starts=1).predict(x)

    assert peak_tensor_bytes(study) < 10 * x.nbytes  # One covariance is 33 times the rows.


def test_saved_fits_keep_their_shares_or_warn_that_they_cannot():
    right = fit(wide(6), GROUPS, family="normal", rank=2).explained_variance_ratio
    saved = CPCResult.load(FIXTURES / "result_v4.pt")
    assert_close(saved.explained_variance_ratio, right, atol=1e-6, rtol=0)
    CPCResult.load(FIXTURES / "result_v2.pt").save(file := io.BytesIO())
    with pytest.warns(UserWarning, match="saved without the variance"):
        shares = CPCResult.load(io.BytesIO(file.getvalue())).explained_variance_ratio
    assert shares.sum(1).tolist() == approx([1, 1])


def fit_own_rows(process):
    own = [slice(50), slice(50, None)][process]
    world = torch.distributed.group.WORLD
    with warnings.catch_warnings(action="ignore"):
        return fit(wide(150)[own], GROUPS[own], family="normal", rank=3, process_group=world)


@pytest.mark.slow
def test_two_processes_match_one(tmp_path):
    expected = fit(wide(150), GROUPS, family="normal", rank=3)
    for result in on_two_ranks(fit_own_rows, tmp_path):
        assert_close(result.components, expected.components)
