"""Each structure takes the singular groups for which its likelihood has a maximum."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from torch_plr import CPCModel, CPCResult, fit, fit_covariances, fit_mixture, likelihood_ratio_test
from torch_plr.sklearn import CommonPrincipalComponents

D = 4


def study(*sizes, is_last_flat=False):
    generator = np.random.default_rng(1)
    groups = np.repeat(np.arange(len(sizes)), sizes)
    mixing = np.eye(D) + 0.8 * np.arange(1, D + 1)
    x = generator.normal(size=(len(groups), D)) @ mixing + 2 * groups[:, None]
    if is_last_flat:
        x[-sizes[-1] :, 1] = 0.7
    return x, groups


def covariances_of(x, groups):
    return np.stack([np.cov(x[groups == group].T, bias=True) for group in np.unique(groups)])


def pooled_of(x, groups):
    return np.average(covariances_of(x, groups), 0, np.bincount(groups))


SINGULAR = {
    "small": study(40, 40, 3),
    "lone": study(40, 40, 1),
    "flat": study(40, 40, 20, is_last_flat=True),
    "all small": study(3, 3, 2, 2, 3, 3),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_equal_matrices_are_the_pooled_one(name, tmp_path):
    x, groups = SINGULAR[name]
    result, pooled = fit(x, groups, family="normal", structure="equal"), pooled_of(x, groups)
    np.testing.assert_allclose(result.covariances[-1], pooled, rtol=1e-9)
    right = multivariate_normal(cov=pooled).logpdf(x - result.means.numpy()[groups]).sum()
    assert result.log_likelihood == pytest.approx(right)
    errors = result.standard_errors()
    of_means = np.sqrt(pooled.diagonal() / np.bincount(groups)[:, None])
    np.testing.assert_allclose(errors.means, of_means, rtol=1e-4)
    np.testing.assert_allclose(
        errors.eigenvalues, result.eigenvalues * (2 / len(x)) ** 0.5, rtol=1e-4
    )
    result.save(tmp_path / "fit.pt")
    for each in (result, CPCResult.load(tmp_path / "fit.pt")):
        assert each.chi_square is None and "Chi-square" not in repr(each)


@pytest.mark.parametrize("family", ["normal", "leptokurtic", "student-t"])
@pytest.mark.parametrize("name", ["small", "lone", "flat"])
def test_every_family_fits_and_resamples_equal_matrices(name, family):
    x, groups = SINGULAR[name]
    result = fit(x, groups, family=family, structure="equal")
    normal = fit(x, groups, family="normal", structure="equal")
    assert result.converged and 0 <= result.log_likelihood - normal.log_likelihood + 1e-6 < 6
    spread = result.bootstrap(60).means[:, -1].std(0) / normal.standard_errors().means[-1]
    if name == "flat" and family != "normal":  # These keep the rows' own, larger distances.
        spread /= (result.mahalanobis(x, groups)[groups == 2].square().mean() / D).sqrt()
    assert ((spread > 0.5) & (spread < 1.5)).all()


@pytest.mark.parametrize("name", ["small", "flat"])
def test_the_classifier_is_linear_discriminant_analysis(name):
    x, groups = SINGULAR[name]
    right = LinearDiscriminantAnalysis(solver="lsqr").fit(x, groups).predict_proba(x)
    ours = CommonPrincipalComponents(family="normal", structure="equal").fit(x, groups)
    np.testing.assert_allclose(ours.predict_proba(x), right, atol=1e-9)


def test_matrices_modules_and_labelled_mixtures_pool_too():
    x, groups = SINGULAR["small"]
    pooled, sizes = pooled_of(x, groups), np.bincount(groups)
    options = {"family": "normal", "structure": "equal"}
    unbiased = [np.cov(x[groups == group].T) for group in range(3)]
    of_matrices = fit_covariances(unbiased, sizes, structure="equal")
    np.testing.assert_allclose(of_matrices.covariances[2], pooled * 83 / 80)
    assert of_matrices.chi_square is None
    mixture = fit_mixture(x, 3, groups=groups, **options)
    np.testing.assert_allclose(mixture.covariances[2], pooled)
    loss = CPCModel.from_data(x, groups, **options)(x, groups).item()
    assert loss == pytest.approx(-fit(x, groups, **options).log_likelihood)


@pytest.mark.parametrize("name", ["small", "lone", "flat"])
def test_gaps_are_marginalised_beside_a_singular_group(name):
    x, groups = SINGULAR[name]
    x = x.copy()
    x[:20, 3] = np.nan
    result = fit(x, groups, family="normal", structure="equal", missing="marginalize")
    # One column has gaps, so the others keep the estimate of complete data.
    np.testing.assert_allclose(result.covariances[0, :3, :3], pooled_of(x, groups)[:3, :3], 1e-4)


@pytest.mark.parametrize("name", ["small", "flat"])
def test_proportional_matrices_solve_the_likelihood_equations(name):
    x, groups = SINGULAR[name]
    result = fit(x, groups, family="normal", structure="proportional")
    whitened = np.linalg.solve(result.covariances.numpy(), covariances_of(x, groups))
    np.testing.assert_allclose(np.trace(whitened, axis1=1, axis2=2), D, rtol=1e-5)
    np.testing.assert_allclose(np.average(whitened, 0, result.sizes), np.eye(D), atol=1e-4)
    equal = fit(x, groups, family="normal", structure="equal")
    test = likelihood_ratio_test(equal, result, resamples=39)
    assert test.statistic == pytest.approx(2 * (result.log_likelihood - equal.log_likelihood))


def test_a_shared_shape_pools_each_eigenvalue():
    x, groups = SINGULAR["flat"]
    spectra = np.linalg.eigvalsh(covariances_of(x, groups))[:, ::-1]
    same = fit(x, groups, family="normal", structure="EEV")
    np.testing.assert_allclose(same.eigenvalues[2], np.average(spectra, 0, same.sizes))
    ratios = spectra / fit(x, groups, family="normal", structure="VEV").eigenvalues.numpy()
    np.testing.assert_allclose(np.average(ratios, 0, same.sizes), 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("structure", "family", "data"),
    [
        *((code, "normal", SINGULAR["flat"]) for code in ("EVE", "VVE", "EVV", "VVV")),
        *((code, "normal", SINGULAR["small"]) for code in ("EEV", "VEV")),
        ("VEE", "normal", SINGULAR["lone"]),
        *((code, "normal", study(10, 30, is_last_flat=True)) for code in ("VEE", "VEV")),
        ("EEV", "normal", study(4, 4)),
        ("VEE", "student-t", SINGULAR["small"]),
        ("EEE", "student-t", SINGULAR["all small"]),
        ("EEE", "student-t", study(10, 30, is_last_flat=True)),
        ("EEE", "normal", study(3, 2)),
    ],
)
def test_a_likelihood_without_one_maximum_is_refused(structure, family, data):
    with pytest.raises(ValueError, match=r"too few rows|is constant in group"):
        fit(*data, family=family, structure=structure)


def test_a_singular_pooled_matrix_is_blamed_on_every_group():
    x, groups = SINGULAR["small"]
    with pytest.raises(ValueError, match=r"Columns \[0, 1, 4\] are collinear in every group"):
        fit(np.c_[x, x[:, 0] - x[:, 1]], groups, structure="equal")
    with pytest.raises(ValueError, match="Column 4 is constant in every group"):
        fit(torch.tensor(np.c_[x, 0.1 * groups]), groups, structure="equal")
