"""Whatever marks a value as missing, every entry point reads it as it reads NaN."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from pytest import approx
from torch.masked import masked_tensor

from tests.studies import simulate
from torch_plr import fit, fit_covariances, fit_mixture, mardia_test
from torch_plr.sklearn import CommonPrincipalComponents, CPCMixture

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*MaskedTensor")
X, GROUPS = simulate((40, 50))
X += 8 * GROUPS[:, None]
IS_GAP = np.arange(X.size).reshape(X.shape) % 13 == 4
GAPPY, HAS_GAP = np.where(IS_GAP, np.nan, X), IS_GAP.any(1)
OPTIONS = {"family": "normal", "missing": "marginalize", "n_starts": 1}


def masked(values, is_gap):
    """What lies under the mask is a valid value, label and weight, but a wrong one."""
    return np.ma.array(np.where(is_gap, 999, values), mask=is_gap)


def objects(values, is_gap, mark=pd.NA):
    return np.where(is_gap, np.array(mark, dtype=object), values.astype(object))


def in_pandas(values):
    return pd.DataFrame(values) if values.ndim == 2 else pd.Series(values)


def in_polars(values):
    return (
        pl.DataFrame(values.tolist(), orient="row")
        if values.ndim == 2
        else pl.Series(values.tolist())
    )


CONTAINERS = {
    "mask": masked,
    "masked objects": lambda *both: masked(*both).astype(object),
    "list of masked": lambda *both: list(masked(*both)),
    "torch mask": lambda values, is_gap: masked_tensor(
        torch.tensor(masked(values, is_gap).data), torch.tensor(~is_gap)
    ),
    "NA in an array": objects,
    "NA in a list": lambda *both: objects(*both).tolist(),
    "NA in pandas objects": lambda *both: in_pandas(objects(*both)),
    "nullable pandas": lambda *both: in_pandas(objects(*both)).convert_dtypes(),
    "None": lambda *both: objects(*both, None),
    "polars": lambda *both: in_polars(objects(*both, None)),
}
every_container = pytest.mark.parametrize("hold", CONTAINERS.values(), ids=CONTAINERS)


@pytest.fixture(scope="module")
def result():
    return fit(GAPPY, GROUPS, **OPTIONS)


@pytest.fixture(scope="module")
def mixture():
    return CPCMixture(2, **OPTIONS).fit(GAPPY)


@every_container
def test_gaps_in_measurements(hold, result, mixture):
    x = hold(X, IS_GAP)
    assert fit(x, GROUPS, **OPTIONS).log_likelihood == approx(result.log_likelihood)
    assert np.asarray(result.impute(x, GROUPS)) == approx(result.impute(GAPPY, GROUPS))
    assert -result.model(x, torch.tensor(GROUPS)).item() == approx(result.log_likelihood)
    assert -mixture.result_.model(x).item() == approx(mixture.result_.log_likelihood)
    assert mardia_test(x, GROUPS, missing="drop").z == approx(
        mardia_test(X[~HAS_GAP], GROUPS[~HAS_GAP]).z
    )
    with pytest.raises(ValueError, match=r"Row 1 .* missing value"):
        fit(x, GROUPS)


@every_container
def test_gaps_in_the_estimators(hold, result):
    x = hold(X, IS_GAP)
    classifier = CommonPrincipalComponents(**OPTIONS).fit(x, GROUPS)
    assert classifier.result_.log_likelihood == approx(result.log_likelihood)
    assert classifier.transform(x) == approx(result.transform(GAPPY).numpy())
    assert CPCMixture(**OPTIONS).fit(x).bic(x) == approx(fit(GAPPY, None, **OPTIONS).bic)


@every_container
def test_gaps_in_labels(hold, result, mixture):
    labels, model = hold(GROUPS, HAS_GAP), mixture.result_.model
    assert model(X, labels).item() == approx(model(X, np.where(HAS_GAP, np.nan, GROUPS)).item())
    for call in (fit, result.log_density, result.model):
        with pytest.raises(ValueError, match=r"Row 1 .* missing group label"):
            call(torch.tensor(X), labels)


@every_container
def test_gaps_in_weights(hold, result, mixture):
    weights = hold(np.ones(len(X)), HAS_GAP)
    for call in (
        lambda: fit(X, GROUPS, weights=weights),
        lambda: result.model(torch.tensor(X), torch.tensor(GROUPS), weights=weights),
        lambda: CommonPrincipalComponents().fit(X, GROUPS, weights),
        lambda: mixture.score(X, sample_weight=weights),
    ):
        with pytest.raises(ValueError, match=r"Row 1 .* the weight nan"):
            call()


def test_the_classifier_refuses_masked_classes_and_weights():
    classifier = CommonPrincipalComponents(**OPTIONS).fit(X, np.ma.array(GROUPS))
    assert classifier.classes_.dtype == GROUPS.dtype
    hidden = masked(GROUPS, HAS_GAP)
    for call in (
        lambda: classifier.fit(X, hidden),
        lambda: classifier.score(X, hidden),
        lambda: classifier.score(X, GROUPS, hidden),
    ):
        with pytest.raises(ValueError, match="NaN"), np.errstate(invalid="ignore"):
            call()


@pytest.mark.parametrize("name", ["mask", "list of masked", "torch mask", "NA in an array"])
def test_gaps_in_matrices_sizes_and_priors(name, result):
    hold, matrices = CONTAINERS[name], result.covariances.numpy()
    triangles = hold(matrices, np.triu(np.ones_like(matrices, dtype=bool), 1))
    assert fit_covariances(triangles, [40, 50]).bic == approx(
        fit_covariances(matrices, [40, 50]).bic
    )
    sizes = hold(np.array([40, 50]), np.array([False, True]))
    with pytest.raises(ValueError, match="size of group 1"):
        fit_covariances(matrices, sizes)
    with pytest.raises(ValueError, match="priors"):
        result.group_probabilities(X, priors=sizes)


def test_a_row_of_no_weight_may_have_gaps():
    weights, options = (~HAS_GAP).astype(int), {"family": "normal", "n_starts": 1}
    whole = fit(X[~HAS_GAP], GROUPS[~HAS_GAP], **options)
    assert fit(GAPPY, GROUPS, weights=weights, **options).bic == approx(whole.bic)
    x = torch.tensor(GAPPY, requires_grad=True)
    loss = whole.model(x, torch.tensor(GROUPS), weights=torch.tensor(weights))
    assert -loss.item() == approx(whole.log_likelihood)
    assert not torch.autograd.grad(loss, x)[0][HAS_GAP].any()
    for missing in ("raise", "drop"):
        estimator = CPCMixture(2, missing=missing, **options).fit(GAPPY, sample_weight=weights)
        assert (estimator.labels_ == 1 - GROUPS).all()
        assert estimator.bic(GAPPY, weights) == approx(estimator.result_.bic)
    singular = np.c_[GAPPY, GAPPY.sum(1)]
    labels = fit_mixture(singular, 2, weights=weights, rank=3, **options).labels
    assert (labels == 1 - GROUPS)[~HAS_GAP].all()
    with pytest.raises(ValueError, match="Row 5 "):
        fit(GAPPY, GROUPS, weights=np.arange(len(X)) != 1)


@pytest.mark.parametrize("missing", ["drop", "marginalize"])
def test_rows_that_a_fit_leaves_out_do_not_count_in_its_criteria(missing):
    padded = np.r_[GAPPY, np.full_like(X, np.nan)]
    estimator = CPCMixture(family="normal", missing=missing).fit(padded)
    expected = fit(GAPPY, None, family="normal", missing=missing)
    assert (estimator.aic(padded), estimator.bic(padded)) == approx((expected.aic, expected.bic))
    assert estimator.score(padded) == approx(estimator.score_samples(GAPPY).mean())
    with pytest.raises(ValueError, match="No row of X counts"):
        estimator.bic(padded[len(X) :])


def test_mardias_test_cannot_marginalise():
    with pytest.raises(ValueError, match='missing="drop"'):
        mardia_test(GAPPY, GROUPS, missing="marginalize")
