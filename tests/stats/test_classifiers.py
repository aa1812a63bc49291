"""Choosing a model for known groups, and classifying by it."""

import numpy as np
import pytest
from pytest import approx
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from tests.studies import CODES, iris, unbiased
from torch_plr import compare, fit, fit_covariances
from torch_plr.sklearn import CommonPrincipalComponents

X, SPECIES = iris()
NAMES = np.array(["setosa", "versicolor", "virginica"])[SPECIES]


def test_all_structures_choose_as_mclusts_edda_does():
    table = compare(X, NAMES, families="normal", structures="all")
    assert [code for _, code in table.fits] == list(CODES) and table.best == ("normal", "VEV")
    for (_, code), bic in table.bic.items():
        assert bic == approx(fit(X, NAMES, family="normal", structure=code).bic)
    assert (table.fits[table.best].predict(X) == NAMES).mean() == 0.98
    above = {large for (_, small), (_, large) in table.tests.index if small == "EEE"}
    assert above == {"VEE", "EVE", "EEV"}
    assert "VEV" in str(table) and table.to_pandas().index.names == ["family", "structure"]


def test_the_papers_models_have_a_best_too():
    table = compare(X, SPECIES, n_starts=1)
    assert table.best == min(table.bic, key=table.bic.get) and len(table.tests.index) == 5


def test_families_in_any_order_are_nested():
    table = compare(X, SPECIES, families=["student-t", "normal"], structures="equal", resamples=9)
    assert table.tests.index == ((("normal", "equal"), ("student-t", "equal")),)
    assert table.log_likelihood["student-t", "equal"] > table.log_likelihood["normal", "equal"]
    assert set(compare(X, SPECIES, families="normal").fits) == {
        ("normal", "cpc"),
        ("normal", "unrelated"),
    }


def test_a_model_that_a_small_class_rules_out_gets_a_note():
    table = compare(X[:103], SPECIES[:103], families="normal", structures=["equal", "unrelated"])
    assert table.best == ("normal", "equal") and table.bic["normal", "unrelated"] is None
    assert "was not fitted" in str(table)
    with pytest.raises(ValueError, match="too few rows"):
        compare(X[:103], SPECIES[:103], structures="unrelated")
    with pytest.raises(ValueError, match="at least one family"):
        compare(X, SPECIES, families=[])


def test_predict_keeps_the_labels_and_takes_priors():
    result = fit(X, NAMES, family="normal", structure="equal")
    assert (result.predict(X) == LinearDiscriminantAnalysis().fit(X, NAMES).predict(X)).all()
    assert set(result.predict(X, priors={"setosa": 1, "versicolor": 1, "virginica": 0})) == {
        "setosa",
        "versicolor",
    }
    assert fit(X, SPECIES, family="normal").predict(X).dtype == np.int64
    with pytest.raises(ValueError, match="no means"):
        fit_covariances(*unbiased(X, SPECIES)).predict(X)


@pytest.mark.parametrize("first", [0, 50])
def test_log_probabilities_and_decisions_are_those_of_linear_discriminants(first):
    x, y = X[first:], SPECIES[first:]
    ours = CommonPrincipalComponents(family="normal", structure="equal").fit(x, y)
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(x, y)
    assert np.exp(ours.predict_log_proba(x)) == approx(peer.predict_proba(x), abs=1e-9)
    assert np.isfinite(ours.predict_log_proba(x + 100)).all()
    if first:
        assert ours.decision_function(x) == approx(peer.decision_function(x))
    else:
        assert (ours.decision_function(x).argmax(1) == ours.predict(x)).all()
