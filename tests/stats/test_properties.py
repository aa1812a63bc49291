from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import linalg, optimize, stats
from torch.testing import assert_close

from tests.studies import (
    FAMILIES,
    STRUCTURES,
    Contaminated,
    fit_as,
    iris,
    log_likelihood,
    simulate,
    unbiased,
)
from torch_plr import Family, LeptokurticNormal, compare, fit, fit_covariances
from torch_plr._map.precision import has_float64

X, GROUPS = simulate()
every_family = pytest.mark.parametrize("family", FAMILIES)
every_structure = pytest.mark.parametrize("structure", STRUCTURES)


@cache
def plain(family, structure):
    return fit_as(X, GROUPS, family, structure, n_starts=1)


def close(actual, expected):
    assert_close(torch.as_tensor(actual), torch.as_tensor(expected), atol=2e-5, rtol=2e-5)


@every_family
@every_structure
def test_likelihood_order_and_sign(family, structure):
    result = plain(family, structure)
    assert result.log_likelihood == approx(log_likelihood(result, X, GROUPS), abs=1e-8)
    loss = result.model(X, GROUPS)
    assert -loss.item() == approx(result.log_likelihood, abs=1e-8)
    # Autograd through the module is independent of the hand-written gradient of the fit.
    slopes = torch.autograd.grad(loss, list(result.model.parameters()), materialize_grads=True)
    assert torch.cat([slope.flatten() for slope in slopes]).abs().max() < 2e-3
    close(result.model.covariances, result.covariances)

    q = result.components
    assert (q.amax(-2) == q.abs().amax(-2)).all()
    pooled = torch.tensor(result.sizes).double() @ result.eigenvalues
    assert (pooled[: result.n_common].diff() < 0).all()
    assert (result.eigenvalues[:, result.n_common :].diff() < 0).all()
    covariance = {"equal": 6, "proportional": 8, "cpc": 12, "partial": 14, "unrelated": 18}
    assert result.n_parameters == 9 + covariance[structure] + 3 * (family != "normal")


@every_family
@every_structure
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_follows_rotations_shifts_units_and_orders(family, structure, unit):
    rotation = stats.ortho_group.rvs(3, random_state=1)
    shift, rows = np.array([1e4, -3.0, 0.0]), np.random.default_rng(2).permutation(len(X))
    moved = (X @ rotation + shift) * unit
    result = fit_as(moved[rows], 2 - GROUPS[rows], family, structure, n_starts=1)
    expected, rotation = plain(family, structure), torch.tensor(rotation)
    assert result.log_likelihood + X.size * np.log(unit) == approx(
        expected.log_likelihood, abs=1e-6
    )
    close((result.means.flip(0) / unit - torch.tensor(shift)) @ rotation.T, expected.means)
    close(result.eigenvalues.flip(0) / unit**2, expected.eigenvalues)
    close(rotation @ result.scale_matrices.flip(0) @ rotation.T / unit**2, expected.scale_matrices)


def hard_data(kind):
    random = np.random.default_rng(3)
    x, groups = simulate((2000, 12, 9) if kind == "unequal groups" else (60, 50), d=4, seed=4)
    if kind == "tied eigenvalues":
        x = random.normal(size=x.shape)
    if kind in ("scales", "rotated scales"):
        x = x * np.logspace(0, 4, 4)
    if kind == "rotated scales":
        x = x @ stats.ortho_group.rvs(4, random_state=random)
    if kind == "gross outliers":
        x[[0, 1, -1]] += 1e3 * random.normal(size=(3, 4))
    return x, groups


@pytest.mark.parametrize(
    "kind", ["tied eigenvalues", "unequal groups", "scales", "rotated scales", "gross outliers"]
)
@pytest.mark.slow
def test_a_nested_model_never_beats_a_larger_one(kind):
    data = hard_data(kind)
    table = {f: [fit_as(*data, f, s).log_likelihood for s in STRUCTURES] for f in FAMILIES}
    for values in table.values():
        assert all(small <= large + 1e-6 for small, large in pairwise(values))
        assert all(n <= value + 1e-6 for n, value in zip(table["normal"], values, strict=True))


@every_family
def test_known_parameters_are_recovered(family):
    axes = torch.tensor(stats.ortho_group.rvs(3, random_state=5))
    eigenvalues, n = torch.tensor([[9.0, 3, 1], [4, 0.5, 1.5]]).double(), 30_000
    means, matrices = torch.randn(2, 3).double(), axes * eigenvalues[:, None] @ axes.T
    if family == "student-t":
        shapes = [3.0, 8.0]
        laws = map(stats.multivariate_t, means.numpy(), matrices.numpy(), shapes)
        x = np.vstack([law.rvs(n, random_state=i) for i, law in enumerate(laws)])
    else:
        shapes = [2.0, 9.0] if family == "leptokurtic" else [0.0, 0.0]
        x = LeptokurticNormal(means, matrices, shapes).sample((n,)).transpose(0, 1).flatten(0, 1)
    result = fit(x, np.repeat([0, 1], n), family=family)
    assert_close(result.means, means, atol=0.06, rtol=0)
    assert_close(result.eigenvalues, eigenvalues[:, [0, 1, 2]], atol=0, rtol=0.04)
    assert ((result.components.T @ axes).diagonal().abs() > 0.9995).all()
    found = result.shape_parameters.get("degrees_of_freedom", result.beta)
    assert found.tolist() == approx(shapes, rel=0.1)


@every_family
def test_one_group_and_one_variable(family):
    lone = [fit_as(X, None, family, structure).log_likelihood for structure in STRUCTURES]
    assert lone == approx([lone[0]] * 5, abs=1e-7)
    thin = [fit_as(X[:, :1], GROUPS, family, s).log_likelihood for s in STRUCTURES[1:]]
    assert thin == approx([thin[0]] * 4, abs=1e-7)


def test_one_variable_against_scipy():
    values = X[GROUPS == 0, 0]
    best = stats.t.logpdf(values, *stats.t.fit(values)).sum()
    assert fit(values[:, None], None, family="student-t").log_likelihood == approx(best, abs=1e-5)


def test_exactly_tied_eigenvalues():
    result = fit_covariances([np.diag([4.0, 1, 1]), np.diag([9.0, 2, 2])], [100, 100])
    assert result.chi_square == approx(0, abs=1e-9)
    assert result.identified.tolist() == [[True, False, False]] * 2
    assert result.standard_errors().components[1, 1:].isinf().any()
    assert "Not identified: PC2, PC3" in str(result)


def test_float32_input_is_fitted_in_float64(device):
    single = torch.tensor(X, dtype=torch.float32)
    result = fit(single, GROUPS, device=device, n_starts=1)
    assert result.components.dtype == torch.float64
    assert result.components.device.type == (device.type if has_float64(device) else "cpu")
    assert result.log_likelihood == approx(fit(single.double(), GROUPS).log_likelihood, abs=1e-8)


def test_student_t_resists_gross_outliers():
    x, groups = simulate((300, 300), seed=6)
    clean = fit(x, groups, family="student-t").components
    x[:4] += 1e5 * np.random.default_rng(0).normal(size=(4, 3))
    assert (fit(x, groups, family="student-t").components - clean).abs().max() < 0.03
    assert (fit(x, groups, family="normal").components - clean).abs().max() > 0.3


@pytest.mark.parametrize("common", [[0], [3], [1, 3]])
def test_partial_cpc_against_a_search_with_scipy(common):
    matrices, sizes = unbiased(*iris())
    axes = fit_covariances(matrices, sizes).components.numpy()
    axes, q = axes[:, common + [i for i in range(4) if i not in common]], len(common)

    def chi_square(angles):
        skew = np.zeros((4, 4))
        skew[np.triu_indices(4, 1)] = angles
        turned, total = axes @ linalg.expm(skew - skew.T), 0
        for matrix in matrices:
            f = turned.T @ matrix @ turned
            total += 49 * np.log(np.diag(f)[:q].prod() * linalg.det(f[q:, q:]) / linalg.det(f))
        return total

    result = fit_covariances(matrices, sizes, structure="partial", common=common)
    assert result.chi_square == approx(optimize.minimize(chi_square, np.zeros(6)).fun, abs=1e-5)
    assert (result.components[:, :, :q] == result.components[0, :, :q]).all()


@every_structure
def test_a_users_family_works_with_every_structure(structure):
    result = fit_as(X, GROUPS, Contaminated(), structure, n_starts=1)
    expected = 0
    for j, (share, inflation) in enumerate(zip(*result.shape_parameters.values(), strict=True)):
        narrow, wide = (
            stats.multivariate_normal(result.means[j], c * result.scale_matrices[j]).pdf(
                X[j == GROUPS]
            )
            for c in (1, inflation)
        )
        expected += np.log((1 - share.item()) * narrow + share.item() * wide).sum()
    assert result.log_likelihood == approx(expected)
    assert result.log_likelihood > plain("normal", structure).log_likelihood


def test_an_unnormalised_family_is_refused():
    class Sloppy(Family):
        def log_density(self, y, d):
            return -y / 2

    with pytest.raises(ValueError, match=r"integrates to 15\.7.*normalising constant"):
        fit(X, GROUPS, family=Sloppy())


def test_beta_bounds():
    x = LeptokurticNormal(torch.zeros(3), torch.eye(3), 11.0).sample((3000,))
    assert fit(x, None).beta.item() == approx(11, abs=0.5)
    assert fit(x, None, beta_bound="unimodal").beta.item() == 4 * 3 * 5 / 7


def test_more_starts_find_the_higher_maximum_and_say_so():
    def ellipse(degrees, ratio):
        c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        turn = np.array([[c, -s], [s, c]])
        return turn @ np.diag([ratio, 1]) @ turn.T

    matrices, sizes = [1000 * ellipse(0, 40), ellipse(44, 100)], [50, 50]
    single, several = fit_covariances(matrices, sizes, n_starts=1), fit_covariances(matrices, sizes)
    assert several.log_likelihood > single.log_likelihood + 10
    assert single.starts_agree is None
    assert several.starts_agree is False
    assert "The starts disagree" in str(several)
    state = torch.get_rng_state()
    first, second = (fit_covariances(matrices, sizes, n_starts=7) for _ in range(2))
    assert first.start_log_likelihoods == second.start_log_likelihoods
    assert len(first.start_log_likelihoods) == 7
    assert torch.equal(state, torch.get_rng_state())


@every_family
@every_structure
def test_warm_start(family, structure):
    earlier = plain(family, structure)
    assert fit_as(X, GROUPS, family, structure, start=earlier).n_evaluations <= 2
    for other in (plain("normal", "unrelated"), plain("student-t", "equal")):
        result = fit_as(X, GROUPS, family, structure, start=other)
        assert result.log_likelihood == approx(earlier.log_likelihood, abs=1e-6)


def test_failure_to_converge_is_explained():
    with pytest.warns(RuntimeWarning, match="max_evaluations=3 was reached.*start=result"):
        result = fit(X, GROUPS, n_starts=1, max_evaluations=3)
    assert (result.converged, result.n_evaluations) == (False, 3)
    with pytest.raises(ValueError, match="did not converge"):
        result.standard_errors()
    tied = np.vstack([np.zeros((40, 2)), X[:8, :2]])
    with pytest.warns(RuntimeWarning, match="collapsing"):
        fit(tied, None, family="student-t", n_starts=1)


@every_family
@every_structure
def test_shrinkage_fits_fewer_rows_than_columns(family, structure):
    x, groups = simulate((4, 5, 1), d=6)
    result = fit_as(x, groups, family, structure, shrinkage=0.2, n_starts=1)
    assert result.log_likelihood == approx(log_likelihood(result, x, groups))
    assert result.chi_square is None
    with pytest.raises(ValueError, match=r"withheld.*shrunken"):
        result.standard_errors()


def test_shrinkage_is_scikit_learns_for_normal_groups():
    from sklearn.covariance import ShrunkCovariance

    result = fit(X, GROUPS, family="normal", structure="unrelated", shrinkage=0.3)
    close(result.covariances[1], ShrunkCovariance(shrinkage=0.3).fit(X[GROUPS == 1]).covariance_)

    class Gauss(Family):
        def log_density(self, y, d):
            return -y / 2 - d / 2 * np.log(2 * np.pi)

    by_rows = fit(X, GROUPS, family=Gauss(), structure="unrelated", shrinkage=0.3)
    close(by_rows.covariances, result.covariances)
    table = compare(X, GROUPS, shrinkage=0.3)
    assert not table.tests.p_value
    assert "Withheld (all tests): a shrunken fit" in str(table)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("family", [*FAMILIES, Contaminated()])
def test_fit_without_gradient_mode(family, mode):
    with mode():
        result = fit(X, GROUPS, family=family, n_starts=1)
    assert result.log_likelihood == fit(X, GROUPS, family=family, n_starts=1).log_likelihood
