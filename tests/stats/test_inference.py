import numpy as np
import pytest
import torch
from pytest import approx
from scipy import stats
from torch.func import functional_call, jacrev
from torch.testing import assert_close

from tests.studies import Contaminated, fit_as, iris, penguins, simulate, unbiased
from torch_plr import fit, fit_covariances, likelihood_ratio_test

X, GROUPS = simulate((150, 120), seed=1, df=6)


def test_flurys_formulas():
    result = fit_covariances(*unbiased(*iris()))
    errors, q, values = result.standard_errors(), result.components.numpy(), result.eigenvalues
    assert_close(errors.eigenvalues, values * (2 / 49) ** 0.5)
    for h in range(4):
        variance = 0
        for other in set(range(4)) - {h}:
            a, b = values[:, h], values[:, other]
            variance += q[:, other] ** 2 / (49 * (a - b) ** 2 / (a * b)).sum().item()
        assert errors.components[:, h].numpy() == approx(variance**0.5)
    assert (errors.method, errors.means) == ("Flury's formulas", None)


def test_normal_means():
    result = fit(X, GROUPS, family="normal", structure="unrelated")
    expected = np.stack([stats.sem(X[j == GROUPS], ddof=0) for j in range(2)])
    assert result.standard_errors().means.numpy() == approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("family", "structure"),
    [
        ("leptokurtic", "cpc"),
        ("leptokurtic", "partial"),
        ("student-t", "equal"),
        ("student-t", "unrelated"),
        ("normal", "proportional"),
        ("normal", "partial"),
    ],
)
def test_observed_information_against_autograd(family, structure):
    result = fit_as(X, GROUPS, family, structure, tolerance=1e-8)
    model = result.model
    names, values = zip(*model.named_parameters(), strict=True)
    point = torch.cat([value.detach().flatten() for value in values])

    def call(vector, *arguments):
        parts = vector.split([value.numel() for value in values])
        state = {n: p.view(v.shape) for n, p, v in zip(names, parts, values, strict=True)}
        return functional_call(model, state, arguments)

    hessian = torch.autograd.functional.hessian(lambda v: call(v, X, GROUPS), point)
    covariance = torch.linalg.pinv(hessian, rtol=1e-9, hermitian=True)
    model.forward = lambda: [
        model.components,
        model.eigenvalues,
        model.means * 1,
        *model.shape_parameters.values(),
    ]
    expected = [(j @ covariance * j).sum(-1).sqrt() for j in jacrev(call)(point)]
    errors = result.standard_errors()
    found = [errors.components, errors.eigenvalues, errors.means, *errors.shape_parameters.values()]
    assert_close(found, expected, rtol=1e-4, atol=0)


def test_boundary_is_named():
    errors = fit(*penguins()).standard_errors()
    assert errors.beta.isnan().tolist() == [True, False, False]
    assert any("'Adelie' is on its boundary" in note for note in errors.notes)


def test_flat_likelihood_gives_infinite_errors():
    result = fit_covariances([np.diag([4.0, 1, 1])] * 2, [50, 50], structure="equal")
    errors = result.standard_errors()
    assert errors.components[:, 0].isfinite().all()
    assert errors.components[1:, 1:].isinf().any()
    assert errors.eigenvalues.isfinite().all()


def test_chi_square_and_chi_bar_square():
    null = fit(X, GROUPS, family="normal")
    alternative = fit(X[::-1], GROUPS[::-1], structure="unrelated")
    test = likelihood_ratio_test(null, alternative)
    assert test.statistic == approx(2 * (alternative.log_likelihood - null.log_likelihood))
    assert test.df == 5
    tails = stats.chi2.sf(test.statistic, [3, 4, 5])
    assert test.p_value == approx(tails[2], rel=1e-6, abs=0)
    assert test.chi_bar_p_value == approx(tails @ [0.25, 0.5, 0.25], rel=1e-6, abs=0)


def test_light_tails_give_a_p_value_of_one():
    x = np.random.default_rng(0).uniform(size=(200, 2))
    for family in ("leptokurtic", "student-t"):
        test = likelihood_ratio_test(fit(x, None, family="normal"), fit(x, None, family=family))
        assert (test.statistic, test.chi_bar_p_value) == (approx(0, abs=1e-8), 1)


def test_chi_bar_is_withheld_where_its_weights_are_unknown():
    fits = [fit(X, GROUPS, family=family, structure="equal") for family in ("normal", "student-t")]
    assert likelihood_ratio_test(*fits).chi_bar_p_value is None


def test_a_users_parameter_named_beta_is_not_taken_for_the_kurtosis():
    class Named(Contaminated):
        def shape_parameters(self, d):
            return {"beta": (0.01, 0.1, 0.5), "inflation": (1.5, 4.0, 100.0)}

    x = np.random.default_rng(0).normal(size=(600, 3)) * [3, 2, 1]
    x[::5] *= 3
    groups = np.arange(600) % 2
    fits = [fit(x, groups, family=Named(), structure=s, n_starts=1) for s in ("cpc", "unrelated")]
    assert likelihood_ratio_test(*fits).notes == ()


def test_partial_fits_nest_by_subsets():
    matrices = unbiased(*iris())
    two, first, last = (
        fit_covariances(*matrices, structure="partial", common=common) for common in (2, [0], [3])
    )
    assert likelihood_ratio_test(two, first).df == 4
    with pytest.raises(ValueError, match="not nested"):
        likelihood_ratio_test(two, last)


@pytest.mark.parametrize(
    ("null", "alternative", "message"),
    [
        ({}, {"family": "normal", "structure": "unrelated"}, "not nested.*AIC"),
        ({}, {"family": "student-t"}, "not nested"),
        ({"family": "normal"}, {"family": Contaminated()}, "not nested"),
        ({}, {"structure": "equal"}, "Swap"),
        ({}, {"structure": "partial", "common": 2}, "same model"),
        ({"structure": "equal"}, {"shrinkage": 0.1}, "shrunken"),
        ({"structure": "equal"}, {"x": X + 1e-6}, "different data"),
        ({"structure": "equal"}, {"groups": GROUPS[::-1]}, "different data"),
    ],
)
def test_other_pairs_are_refused(null, alternative, message):
    data = {"x": X, "groups": GROUPS, "n_starts": 1}
    with pytest.raises(ValueError, match=message):
        likelihood_ratio_test(fit(**data | null), fit(**data | alternative))
