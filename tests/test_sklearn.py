import numpy as np
import pytest
from pytest import approx
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from tests.studies import penguins
from torch_plr import fit
from torch_plr.sklearn import CommonPrincipalComponents


def exceptions(estimator):
    reason = "Its data have collinear columns, which are refused unless there is shrinkage."
    return {} if estimator.shrinkage else {"check_array_api_input": reason}


@estimator_checks.parametrize_with_checks(
    [CommonPrincipalComponents(), CommonPrincipalComponents(family="normal", shrinkage=0.01)],
    expected_failed_checks=exceptions,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
    ],
)
@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_feature_name_checks(check):
    getattr(estimator_checks, check)("CommonPrincipalComponents", CommonPrincipalComponents())


def test_it_is_a_thin_layer_over_fit():
    x, species = penguins()
    estimator = CommonPrincipalComponents(n_components=2).set_output(transform="pandas")
    scores, result = estimator.fit_transform(x, species), fit(x, species)
    assert scores.to_numpy() == approx(result.transform(x)[:, :2].numpy())
    assert scores.index.equals(x.index)
    assert estimator.predict_proba(x) == approx(result.group_probabilities(x).numpy())
    assert estimator.score(x, species) == np.mean(estimator.predict(x) == species)
    assert estimator.result_.columns == tuple(x.columns)
    assert estimator.components_ == approx(result.components.T[:2].numpy())


def test_pipeline_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), CommonPrincipalComponents(n_starts=1))
    grid = {"commonprincipalcomponents__structure": ["equal", "cpc", "unrelated"]}
    assert (
        GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(*penguins()).best_score_ > 0.97
    )


def test_a_failed_fit_leaves_the_estimator_as_it_was():
    x, species = penguins()
    estimator = CommonPrincipalComponents(family="normal").fit(x, species)
    before = estimator.predict_proba(x)
    with pytest.raises(ValueError, match="'one' is constant in group 'Adelie'"):
        estimator.fit(x.assign(one=1.0), species)
    assert np.array_equal(estimator.predict_proba(x), before)
