"""A seed gives the draws that `torch.manual_seed` would, without touching the global generator."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from torch_plr import Family, fit, fit_covariances, fit_mixture, likelihood_ratio_test
from torch_plr._stats.models import family
from torch_plr._stats.models.family import Normal

GROUPS = torch.arange(120) % 2
X = torch.randn(120, 2, generator=torch.Generator().manual_seed(0)) * torch.tensor([3.0, 1.0])
X = X + 20 * GROUPS[:, None]


class ByQuantiles(Family):
    def log_density(self, y, d):
        return Normal().log_density(y, d)


class ByGlobalGenerator(ByQuantiles):
    def exact_distance_draws(self, n, d, shape):
        return torch.randn(n, d, dtype=shape.dtype).square().sum(-1)


class ByBoth(Normal):
    def exact_distance_draws(self, n, d, shape):
        return super().exact_distance_draws(n, d - 1, shape) + torch.randn(n).square()


def sampler(family):
    result = fit(X, GROUPS, family=family, n_starts=1)
    return lambda seed: result.sample(500, seed=seed)[0]


def bootstrapper(result):
    return lambda seed: result.bootstrap(5, seed=seed).eigenvalues


def mixture_sampler():
    result = fit_mixture(X, 2, family="normal", structure="equal", n_starts=1)
    return lambda seed: result.sample(500, seed=seed)[0]


def permuter():
    pair = [fit(X, GROUPS, family="normal", structure=name) for name in ("equal", "unrelated")]
    return lambda seed: torch.tensor(
        likelihood_ratio_test(*pair, resamples=199, seed=seed).resampled_p_value
    )


DRAWS = {
    "normal": lambda: sampler("normal"),
    "leptokurtic": lambda: sampler("leptokurtic"),
    "student-t": lambda: sampler("student-t"),
    "quantiles": lambda: sampler(ByQuantiles()),
    "mixture": mixture_sampler,
    "permuted": permuter,
    "replaced": lambda: bootstrapper(fit(X, GROUPS, family="normal")),
    "redirected": lambda: bootstrapper(fit(X[:16], GROUPS[:16], family="normal")),
    "wishart": lambda: bootstrapper(fit_covariances([X[::2].T.cov(), X[1::2].T.cov()], [60, 60])),
}


def by_manual_seed(draw, seed):
    torch.manual_seed(seed)
    return draw(None)


@pytest.mark.parametrize("name", DRAWS)
def test_a_seed_never_touches_the_global_generator(name, monkeypatch):
    draw = DRAWS[name]()
    expected, state = by_manual_seed(draw, 7), torch.get_rng_state()
    monkeypatch.setattr(torch, "set_rng_state", None)
    monkeypatch.setattr(torch.random, "fork_rng", None)
    assert draw(7).equal(expected) and not draw(8).equal(expected)
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("kind", ["leptokurtic", ByGlobalGenerator(), ByBoth()])
def test_threads_repeat_their_own_seeds(kind):
    draw = sampler(kind)
    expected, state = [by_manual_seed(draw, seed) for seed in range(40)], torch.get_rng_state()
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(draw, range(40)), expected))
    assert torch.get_rng_state().equal(state)


def test_the_draws_are_the_same_without_torchs_private_gamma(monkeypatch):
    draw = sampler("leptokurtic")
    expected = draw(3)
    assert family.standard_gamma is not None
    monkeypatch.setattr(family, "standard_gamma", None)
    assert draw(3).equal(expected)
