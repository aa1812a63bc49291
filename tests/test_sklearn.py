from functools import partial

import numpy as np
import pytest
from pytest import approx
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from tests.studies import penguins, with_gaps
from torch_plr import fit
from torch_plr.sklearn import CommonPrincipalComponents, CPCMixture


def exceptions(estimator):
    if isinstance(estimator, CPCMixture):
        return {}
    if estimator.shrinkage:
        reason = "With fewer rows than columns, components with tied eigenvalues are arbitrary."
        return {"check_sample_weight_equivalence_on_dense_data": reason}
    checks = [
        "array_api_input",
        "classifiers_one_label_sample_weights",
        "sample_weight_equivalence_on_dense_data",
        "sample_weights_shape",
        "sample_weights_not_overwritten",
    ]
    reason = "Its classes have singular covariances, which are refused unless there is shrinkage."
    return {f"check_{name}": reason for name in checks}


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


@estimator_checks.parametrize_with_checks(
    [CPCMixture(2, family="normal", n_starts=2, shrinkage=0.01), CPCMixture(), CPCMixture(2)],
    expected_failed_checks=exceptions,
)
@pytest.mark.filterwarnings("ignore:.*has used shrinkage")
@pytest.mark.slow
def test_checks_of_the_mixture(estimator, check):
    check(estimator)


def test_the_mixture_has_the_methods_of_gaussian_mixture():
    x, _ = load_iris(return_X_y=True)
    ours = CPCMixture(2, family="normal", structure="unrelated").fit(x)
    peer = GaussianMixture(2, tol=1e-10, reg_covar=0, random_state=0).fit(x)
    order = np.argsort(-peer.weights_)
    for name in ("score", "score_samples", "aic", "bic"):
        assert getattr(ours, name)(x) == pytest.approx(getattr(peer, name)(x), abs=1e-4)
    for name in ("weights_", "means_", "covariances_"):
        assert getattr(ours, name) == pytest.approx(getattr(peer, name)[order], abs=1e-5)
    assert (order[ours.predict(x)] == peer.predict(x)).all()
    assert [part.shape for part in ours.sample(7)] == [(7, 4), (7,)]


def test_a_collapse_is_a_warning_for_the_estimator():
    with pytest.warns(UserWarning, match="collapsed.*has used shrinkage"):
        assert CPCMixture(3).fit(np.random.default_rng(0).normal(size=(9, 3))).result_.shrinkage


@pytest.mark.parametrize("missing", ["drop", "marginalize"])
def test_gaps_and_weights(missing):
    x, y = load_iris(return_X_y=True)
    gappy, counts = with_gaps(x, 0.1), np.arange(150) % 3
    for make in (partial(CommonPrincipalComponents, structure="VEV"), partial(CPCMixture, 2)):
        with pytest.raises(ValueError, match="marginalize"):
            make().fit(gappy, y)
        weighted, repeated = (make(family="normal", missing=missing) for _ in range(2))
        weighted.fit(gappy, y, sample_weight=counts)
        repeated.fit(gappy.repeat(counts, 0), y.repeat(counts))
        assert weighted.predict_proba(gappy) == approx(repeated.predict_proba(gappy), abs=1e-4)
        assert weighted.__sklearn_tags__().input_tags.allow_nan
    assert (weighted.labels_ == weighted.predict(gappy)).all()
    assert weighted.bic(gappy, counts) == approx(repeated.bic(gappy.repeat(counts, 0)))


def test_a_diagonal_classifier_projects_on_its_widest_columns():
    x, y = load_iris(return_X_y=True)
    estimator = CommonPrincipalComponents(family="normal", structure="diagonal", n_components=1)
    assert estimator.fit_transform(x * [1, 1, 1, 9], y)[:, 0] == approx(9 * (x - x.mean(0))[:, 3])
    assert estimator.components_.tolist() == [[0, 0, 0, 1]]
