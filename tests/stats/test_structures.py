"""Celeux and Govaert's fourteen structures. Outside values are from mclust 6.0.0."""

import io
from itertools import product

import numpy as np
import pytest
import torch
from memory import peak_tensor_bytes
from pytest import approx
from scipy import stats
from torch.testing import assert_close

from tests.studies import (
    CODES,
    FAMILIES,
    Contaminated,
    errors_by_autograd,
    iris,
    log_likelihood,
    simulate,
    unbiased,
)
from torch_plr import CPCModel, CPCResult, fit, fit_covariances, fit_mixture, likelihood_ratio_test

pytestmark = pytest.mark.filterwarnings("error")
X, GROUPS = simulate()
# For the species of iris: mclust's log-likelihood, and its count less the two proportions.
MCLUST = {
    **{"EII": (-279.876, 13), "VII": (-253.173, 15), "EEI": (-219.296, 16), "VEI": (-190.667, 18)},
    **{"EVI": (-199.434, 22), "VVI": (-161.258, 24), "EEE": (-98.412, 22), "VEE": (-80.890, 24)},
    **{"EVE": (-76.751, 28), "VVE": (-56.663, 30), "EEV": (-56.009, 34), "VEV": (-29.256, 36)},
    **{"EVV": (-49.566, 40), "VVV": (-23.584, 42)},
}


def assert_tied(result, code):
    logs, matrices = result.eigenvalues.log(), result.scale_matrices
    volumes = logs.mean(1, keepdim=True)
    for letter, part in zip(code, (volumes, logs - volumes), strict=False):
        assert torch.allclose(part, part[:1].expand_as(part), atol=1e-9) == (letter != "V")
    assert torch.allclose(logs, volumes.expand_as(logs), atol=1e-9) == (code[1] == "I")
    assert torch.allclose(matrices[0] @ matrices[1], matrices[1] @ matrices[0]) == (code[2] != "V")
    assert torch.equal(matrices, matrices.diagonal(0, 1, 2).diag_embed()) == (code[2] == "I")


@pytest.mark.parametrize("code", CODES)
def test_against_mclust(code):
    result, (known, count) = fit(*iris(), family="normal", structure=code), MCLUST[code]
    assert known - 1e-3 < result.log_likelihood < known + (1e-3 if code[1:] != "VE" else np.inf)
    assert (result.n_parameters, result.structure) == (count, code)
    from_matrices = fit_covariances(*unbiased(*iris()), structure=code)
    assert_close(from_matrices.scale_matrices * 0.98, result.scale_matrices, atol=1e-5, rtol=0)


@pytest.mark.parametrize("family", [*FAMILIES, Contaminated()])
@pytest.mark.parametrize("code", CODES)
def test_a_fit_is_a_tied_maximum_of_the_exact_likelihood(code, family):
    result = fit(X, GROUPS, family=family, structure=code, n_starts=1 + (family == "student-t"))
    assert_tied(result, code)
    if isinstance(family, str):
        assert log_likelihood(result, X, GROUPS) == approx(result.log_likelihood)
    loss = result.model(X, GROUPS)
    assert -loss.item() == approx(result.log_likelihood)
    gradients = torch.autograd.grad(loss, list(result.model.parameters()), materialize_grads=True)
    assert torch.cat([each.flatten() for each in gradients]).abs().max() < 2e-3
    assert sum(each.numel() for each in result.model.parameters()) == result.n_parameters


@pytest.mark.parametrize("family", ["normal", "student-t"])
@pytest.mark.parametrize("code", CODES)
def test_standard_errors_against_autograd(code, family):
    result = fit(X, GROUPS, family=family, structure=code, tolerance=1e-7, n_starts=1)
    errors, expected = result.standard_errors(), errors_by_autograd(result, X, GROUPS)
    is_by_formula = errors.method != "observed information"
    for name, values in expected.items():
        assert_close(getattr(errors, name), values, atol=1e-7, rtol=0.2 if is_by_formula else 1e-3)


@pytest.mark.parametrize("code", CODES)
def test_results_and_modules_work(code):
    result = fit(X, GROUPS, family="student-t", structure=code, n_starts=1)
    result.save(buffer := io.BytesIO())
    assert str(CPCResult.load(io.BytesIO(buffer.getvalue()))) == str(result)
    assert result.log_density(X, GROUPS).sum().item() == approx(result.log_likelihood)
    assert result.transform(X, GROUPS).shape == result.sample(80, seed=0)[0].shape == (240, 3)
    draws = result.bootstrap(5)
    assert draws.components.shape[1:] == result.components.shape
    model = CPCModel.from_data(X, GROUPS, family="student-t", structure=code)
    assert model(X, GROUPS) > -result.log_likelihood
    model.load_state_dict(result.model.state_dict())
    assert_close(model.covariances, result.covariances)
    for other in ("EII", "VVV"):
        again = fit(X, GROUPS, family="student-t", structure=other, start=result)
        assert again.log_likelihood == approx(
            fit(X, GROUPS, family="student-t", structure=other, n_starts=1).log_likelihood
        )


def test_every_nested_pair_is_tested_and_no_other():
    x, groups = simulate((300, 300), df=1e6)
    fits = {code: fit(x, groups, family="normal", structure=code) for code in CODES}
    for small, large in product(CODES, CODES):
        if small != large and all(
            "IEV".index(a) <= "IEV".index(b) for a, b in zip(small, large, strict=True)
        ):
            test = likelihood_ratio_test(fits[small], fits[large], resamples=19)
            assert test.df == fits[large].n_parameters - fits[small].n_parameters
        else:
            with pytest.raises(ValueError, match=r"nested|same model"):
                likelihood_ratio_test(fits[small], fits[large])


@pytest.mark.parametrize(
    "pair",
    [
        "EII VII",
        "EII EEE",
        "VII VVI",
        "EEI EVI",
        "VEI VVE",
        "VVI VVV",
        "EEE EEV",
        "EVE VVE",
        "EEV VEV",
        "EVV VVV",
    ],
)
def test_resamples_have_the_chi_square_distribution_in_large_samples(pair):
    null, alternative = pair.split()
    truth = fit(*simulate((40, 40), seed=1), family="normal", structure=null)
    if pair == "EEE EEV":
        truth = fit(X, GROUPS, family="normal", structure=null)
    x, groups = truth.sample(1500, seed=0)
    fits = (fit(x, groups, family="normal", structure=each) for each in (null, alternative))
    test = likelihood_ratio_test(*fits, resamples=399)
    assert test.resampled_p_value == approx(test.p_value, abs=0.1)


def test_a_spherical_null_leaves_components_unidentified():
    x = np.random.default_rng(0).normal(size=(240, 3))
    with pytest.warns(UserWarning, match="spherical null.*resamples"):
        likelihood_ratio_test(
            *(fit(x, GROUPS, family="normal", structure=s) for s in ("VII", "cpc"))
        )


@pytest.mark.parametrize("d", [40, 300])
@pytest.mark.parametrize("code", CODES[:6])
def test_diagonal_models_take_fewer_rows_than_columns(code, d):
    groups = np.arange(24) % 2
    x = np.random.default_rng(0).normal(size=(24, d)) * np.linspace(1, 2, d) + 3 * groups[:, None]
    result = fit(x, groups, family="normal", structure=code)
    spreads = result.eigenvalues.sqrt().numpy()[groups]
    assert stats.norm(result.means[groups], spreads).logpdf(x).sum() == approx(
        result.log_likelihood
    )
    assert result.chi_square is None and "columns themselves" in str(result)
    assert (
        fit(x, groups, family="student-t", structure=code).log_likelihood
        > result.log_likelihood - 1e-6
    )
    mixture = fit_mixture(x, 2, family="normal", structure=code, n_starts=2)
    assert mixture.log_likelihood == approx(result.log_likelihood + 24 * np.log(0.5))
    if code != "VVI":
        assert likelihood_ratio_test(
            result, fit(x, groups, family="normal", structure="VVI"), resamples=9
        )


def test_a_diagonal_model_makes_only_the_matrix_of_its_components():
    x, groups = np.random.default_rng(0).normal(size=(40, 1500)), np.arange(40) % 4
    assert (
        peak_tensor_bytes(lambda: fit(x, groups, structure="diagonal", n_starts=1))
        < 2.5 * 8 * 1500**2
    )


def test_each_diagonal_structure_needs_only_its_own_variances():
    x = np.c_[X, np.where(GROUPS == 0, 1.0, X[:, 0] ** 2)]
    assert all(fit(x, GROUPS, family="normal", structure=code).converged for code in CODES[:4])
    with pytest.raises(ValueError, match="3 is constant in group 0"):
        fit(x, GROUPS, structure="diagonal")
    with pytest.raises(ValueError, match="columns themselves"):
        fit(np.c_[X, X.sum(1)], GROUPS, structure="diagonal", rank="auto")
