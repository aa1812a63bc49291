"""Small groups are kept wherever the likelihood allows, and the user is told where it does not."""

import numpy as np
import pytest
from pytest import approx
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score as agreement

from tests.studies import Contaminated, blobs
from torch_plr import compare_mixtures, fit_mixture
from torch_plr.sklearn import CPCMixture

pytestmark = pytest.mark.filterwarnings("error")
IRIS, SPECIES = load_iris(return_X_y=True)


@pytest.mark.parametrize("structure", ["equal", "proportional", "EEV", "diagonal", "spherical"])
def test_a_group_may_have_fewer_rows_than_columns(structure):
    x, y = blobs([150, 150, 12], 16)
    assert agreement(y, fit_mixture(x, 3, family="normal", structure=structure).labels) > 0.99


def test_a_structure_that_cannot_have_the_group_says_so():
    x, _ = blobs([150, 150, 8], 10)
    with pytest.warns(UserWarning, match="only 8 rows.* needs 12"):
        assert min(fit_mixture(x, 3, family="normal").sizes) >= 12


def test_one_row_is_a_group_under_equal_matrices():
    x = np.r_[np.random.default_rng(0).normal(1, 0.08, 28), -0.4].reshape(-1, 1)
    assert fit_mixture(x, 2, family="normal", structure="equal").sizes == (28, 1)


@pytest.mark.parametrize("structure", ["equal", "unrelated"])
@pytest.mark.parametrize("seed", range(3))
def test_a_rare_far_group_survives_the_subsample(seed, structure):
    x, _ = blobs([15_000, 15_000, 15], 6, seed)
    result = fit_mixture(x, 3, family="normal", structure=structure, seed=seed)
    assert min(result.sizes) == 15


@pytest.mark.parametrize("code", [999999, -1e9])
def test_a_t_mixture_survives_a_code_for_a_missing_value(code):
    x = np.vstack([IRIS, [5, 3, code, 1]])
    assert min(fit_mixture(x, 2, family="student-t", n_starts=3).sizes) >= 49


@pytest.mark.parametrize(("family", "structure"), [("normal", "equal"), ("student-t", "cpc")])
def test_the_advice_is_never_what_was_asked_for(family, structure):
    with pytest.raises(ValueError, match="collapsed") as caught:
        fit_mixture(np.tile(IRIS[:5, :2], (20, 1)), 5, family=family, structure=structure)
    assert f'"{family}"' not in str(caught.value) and f'"{structure}"' not in str(caught.value)


@pytest.mark.parametrize("unit", [100, 1e5])
@pytest.mark.parametrize("structure", ["equal", "cpc", "unrelated"])
def test_a_little_shrinkage_keeps_clusters_whatever_the_units(structure, unit):
    x, y = blobs([150, 150], 3)
    x[:, 1] *= unit
    assert (
        agreement(y, fit_mixture(x, 2, family="normal", structure=structure, shrinkage=0.01).labels)
        > 0.95
    )


def test_much_shrinkage_names_the_columns_that_it_swamps():
    with pytest.warns(UserWarning, match=r"columns \[0, 2\].*Standardise"):
        fit_mixture(
            blobs([150, 150], 3)[0] * [1, 100, 1], 2, family="normal", shrinkage=0.3, n_starts=1
        )


def test_a_column_that_codes_for_the_clusters():
    x, y = blobs([150, 150], 3)
    with pytest.warns(UserWarning, match="column is constant"):
        assert agreement(y, CPCMixture(2).fit_predict(np.c_[x, y])) == 1
    assert agreement(y, fit_mixture(np.c_[x, y], 2, shrinkage=0.01).labels) == 1


@pytest.mark.parametrize("extra", [lambda x: x[:, 0] - x[:, 1], lambda x: 0 * x[:, 0] + 0.1])
def test_the_estimator_regularises_singular_columns(extra):
    x, y = blobs([100, 100], 3)
    with pytest.warns(UserWarning, match="has used shrinkage"):
        assert agreement(y, CPCMixture(2).fit_predict(np.c_[x, extra(x)])) > 0.95


def test_a_shape_parameter_may_be_named_proportion():
    class Named(Contaminated):
        def shape_parameters(self, d):
            return dict(
                zip(["proportion", "inflation"], super().shape_parameters(d).values(), strict=True)
            )

    result, plain = (
        fit_mixture(IRIS, 2, family=kind(), n_starts=1) for kind in (Named, Contaminated)
    )
    assert (
        result.shape_parameters["proportion"].tolist() == plain.shape_parameters["share"].tolist()
    )
    assert (
        result.standard_errors().proportions.tolist()
        == plain.standard_errors().proportions.tolist()
    )
    assert "mixing proportion" in str(result)


def test_both_functions_fit_one_model_to_labelled_rows():
    table = compare_mixtures(IRIS, 3, structures="cpc", groups=SPECIES, shrinkage=0.2)
    alone = fit_mixture(IRIS, 3, family="normal", groups=SPECIES, shrinkage=0.2)
    assert table.log_likelihood[3, "normal", "cpc"] == approx(alone.log_likelihood)
