"""Finding the highest maximum, and the components that really are common."""

import math
from itertools import combinations, pairwise

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats
from sklearn.datasets import load_breast_cancer

from tests.studies import iris, simulate, unbiased
from torch_plr import Family, fit, fit_covariances, flury_hierarchy

X, GROUPS = simulate()


@pytest.mark.parametrize(("structure", "known"), [("cpc", 21040.169), ("unrelated", 23264.727)])
def test_maxima_across_the_ring_of_zeros(structure, known):
    result = fit(*load_breast_cancer(return_X_y=True), structure=structure)
    assert result.log_likelihood > known - 0.01
    assert result.starts_agree is False


def test_agreement_needs_starts_that_could_have_differed():
    assert fit(X, GROUPS, family="normal").starts_agree is True
    assert fit(X, GROUPS, family="normal", structure="unrelated", n_starts=5).starts_agree is None
    assert fit(X, None, family="normal", n_starts=2).starts_agree is None


@pytest.mark.parametrize("family", ["normal", "student-t"])
def test_starts_are_on_the_scale_of_the_log_likelihood(family):
    result = fit(X, GROUPS, family=family, shrinkage=0.3)
    assert result.start_log_likelihoods == approx([result.log_likelihood] * 4, abs=1e-3)
    assert result.starts_agree


def test_torchs_lbfgs_finishes(monkeypatch):
    steps, step = [], torch.optim.LBFGS.step
    monkeypatch.setattr(torch.optim.LBFGS, "step", lambda *a: steps.append(1) or step(*a))
    assert fit(*iris(), n_starts=8).converged
    assert steps


def test_a_family_with_the_earlier_method_names():
    calls = set()

    class Earlier(Family):
        _contains_normal = True
        start = bounds = beta = None

        def log_density(self, y, d):
            return -y / 2 - d / 2 * math.log(2 * math.pi)

        def _derivatives(self, y, d, shapes):
            calls.add("slopes")
            return super()._derivatives(y, d, shapes)

        def _covariance_factors(self, shapes, d):
            calls.add("factors")
            return self._bounds(d, shapes)[0].new_ones(len(shapes))

    class Child(Earlier):
        pass

    result = fit(X, GROUPS, family=Child())
    torch.testing.assert_close(result.covariances, result.scale_matrices)
    assert result.log_likelihood == approx(fit(X, GROUPS, family="normal").log_likelihood)
    assert (calls, Child.contains_normal) == ({"slopes", "factors"}, True)


def test_best_order_on_the_bank_notes(mclust):
    matrices = unbiased(*mclust["banknote"])
    leading, best = flury_hierarchy(*matrices), flury_hierarchy(*matrices, order="best")
    assert (leading.best, best.best) == ("unrelated", "CPC(3)")
    found = [best.chi_square[f"CPC({q})"] for q in (1, 2, 3, 4)]
    assert found == approx([1.5299, 3.5432, 4.9997, 10.2165], abs=1e-3)
    assert 'order="best"' in str(leading)
    assert "after looking" in str(best)
    given = flury_hierarchy(*matrices, order=np.array(best.common["CPC(3)"]))
    assert given.chi_square["CPC(3)"] == approx(4.9997, abs=1e-3)
    assert len(best.step_up.p_value) == 7


def partly_common(seed, d, shared, n=400):
    random = np.random.default_rng(seed)
    own, matrices = [h for h in range(d) if h not in shared], []
    for _ in range(3):
        axes = np.eye(d)
        axes[np.ix_(own, own)] = stats.ortho_group.rvs(len(own), random_state=random)
        matrix = axes * np.geomspace(30, 1, d) @ axes.T
        matrices.append(stats.wishart(n - 1, matrix / (n - 1), seed=random).rvs())
    return matrices, [n] * 3


@pytest.mark.parametrize("seed", range(3))
def test_stepwise_search_finds_planted_components(seed):
    data = partly_common(seed, 9, [2, 5, 8])
    leading, best = flury_hierarchy(*data), flury_hierarchy(*data, order="best")
    assert 'order="best"' in str(leading)
    shared = best.fits["CPC(3)"].components[0, :, :3]
    assert sorted(shared.abs().argmax(0).tolist()) == [2, 5, 8]
    assert shared.abs().amax(0).min() > 0.95
    for table in (leading, best):
        assert all(a >= b - 1e-5 for a, b in pairwise(table.chi_square.values()))
    assert all(best.chi_square[name] <= value + 1e-4 for name, value in leading.chi_square.items())


def test_best_order_against_every_single_fit():
    data = unbiased(*iris())
    best = flury_hierarchy(*data, order="best")
    for q in (1, 2):
        fits = (
            fit_covariances(*data, structure="partial", common=c) for c in combinations(range(4), q)
        )
        assert best.chi_square[f"CPC({q})"] == approx(min(f.chi_square for f in fits), abs=1e-4)


def test_resamples_repeat_the_choice():
    """With all components common, the best two fit better than two that were named in advance."""
    random, pair = np.random.default_rng(3), ("CPC(2)", "unrelated")
    spreads = random.uniform(1, 1.5, (2, 5)) * [81, 27, 9, 3, 1]
    data = [stats.wishart(199, np.diag(each), seed=random).rvs() for each in spreads], [200, 200]
    chosen = flury_hierarchy(*data, order="best", resamples=299)
    named = flury_hierarchy(*data, order=chosen.common["CPC(2)"], resamples=299).jump_up
    assert named.p_value[pair] == approx(chosen.jump_up.p_value[pair], abs=1e-4)
    assert named.resampled_p_value[pair] == approx(named.p_value[pair], abs=0.1)
    assert chosen.jump_up.resampled_p_value[pair] < named.resampled_p_value[pair] - 0.05


@pytest.mark.parametrize("order", ["last", [0, 0], [4], [], 2])
def test_bad_orders_are_named(order):
    with pytest.raises(ValueError, match="indices from 0 to 3"):
        flury_hierarchy(*unbiased(*iris()), order=order)
