import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from memory import peak_tensor_bytes
from pytest import approx
from torch.testing import assert_close

from tests.studies import FAMILIES, simulate, with_gaps
from torch_plr import CPCModel, compare, compare_mixtures, fit, fit_mixture, likelihood_ratio_test

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:The tails are so heavy", "ignore:The weights cannot be counts"
)
X, GROUPS = simulate((70, 90))
X += 2 * GROUPS[:, None]
COUNTS = np.random.default_rng(1).integers(0, 4, len(X))


@pytest.mark.parametrize("missing", ["raise", "marginalize"])
@pytest.mark.parametrize("family", FAMILIES)
def test_whole_weights_are_repeated_rows(family, missing):
    x, found = X if missing == "raise" else with_gaps(X, 0.1), []
    for data, weights in (
        ((x, GROUPS), COUNTS),
        ((x.repeat(COUNTS, 0), GROUPS.repeat(COUNTS)), None),
    ):
        options = {"family": family, "missing": missing, "weights": weights, "n_starts": 1}
        small, large = (fit(*data, structure=each, **options) for each in ("cpc", "unrelated"))
        test = likelihood_ratio_test(small, large, resamples=19)
        numbers = [small.bic, *small.sizes, test.p_value, test.resampled_p_value]
        tensors = [small.eigenvalues, small.standard_errors().components, small.bootstrap(5).means]
        found.append([*tensors, torch.tensor(numbers), small.model(*data, weights=weights)])
    assert_close(*found, atol=1e-3, rtol=1e-4)


def test_in_mixtures_and_tables():
    rows, groups = X.repeat(COUNTS, 0), GROUPS.repeat(COUNTS)
    weighted, repeated = fit_mixture(X, 2, weights=COUNTS), fit_mixture(rows, 2)
    assert (weighted.icl, weighted.sizes) == (approx(repeated.icl), repeated.sizes)
    assert (weighted.labels == repeated.predict(X)).all()
    assert_close(
        weighted.standard_errors().proportions,
        repeated.standard_errors().proportions,
        atol=1e-5,
        rtol=0,
    )
    assert -weighted.model(X, weights=COUNTS).item() == approx(repeated.log_likelihood)
    assert compare(X, GROUPS, weights=COUNTS, n_starts=1).bic == approx(
        compare(rows, groups, n_starts=1).bic
    )
    tables = (
        compare_mixtures(x, 2, structures="VII", weights=w) for x, w in ((X, COUNTS), (rows, None))
    )
    assert next(tables).bic == approx(next(tables).bic)


@pytest.mark.parametrize("factor", [1e-4, 0.37, 1e7])
def test_estimates_do_not_depend_on_the_scale_of_the_weights(factor):
    for call in (
        lambda w: fit(X, GROUPS, family="student-t", weights=w),
        lambda w: fit_mixture(X, 2, family="normal", weights=w),
    ):
        plain, scaled = call(COUNTS), call(factor * COUNTS)
        assert scaled.log_likelihood == approx(factor * plain.log_likelihood)
        assert_close(scaled.eigenvalues, plain.eigenvalues, atol=0, rtol=1e-4)
        assert_close(
            scaled.standard_errors().means * factor**0.5,
            plain.standard_errors().means,
            atol=0,
            rtol=1e-2,
        )
        assert "Rows" in str(scaled)


def test_huge_and_fractional_weights_resample_in_little_memory():
    def run():
        small, large = (
            fit(X, GROUPS, family="normal", structure=s, weights=1e7 * COUNTS + 0.5)
            for s in ("cpc", "unrelated")
        )
        assert likelihood_ratio_test(small, large, resamples=19).resampled_p_value == 0.05
        ratios = small.bootstrap(200).means.std(0) / small.standard_errors().means
        assert ratios.min() > 0.8 and ratios.max() < 1.2

    with pytest.warns(UserWarning, match="skewed"):  # So many copies make any asymmetry certain.
        assert peak_tensor_bytes(run) < 1e8


def test_a_series_pairs_by_index_and_a_name_is_no_measurement():
    frame = pd.DataFrame(X, columns=list("abc"), index=[f"r{i}" for i in range(160)]).assign(
        g=GROUPS
    )
    expected, series = (
        fit(X, GROUPS, family="normal", weights=COUNTS).bic,
        pd.Series(COUNTS, frame.index),
    )
    named = frame.assign(n=COUNTS)
    for x, weights in (
        (frame, series[::-1]),
        (named, "n"),
        (pl.DataFrame(named.to_dict("list")), "n"),
        (frame, torch.tensor(COUNTS)),
    ):
        result = fit(x, "g", family="normal", weights=weights)
        assert (result.bic, result.columns) == (approx(expected), ("a", "b", "c"))
    assert -result.model(named, "g", weights="n").item() == approx(result.log_likelihood)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_column_that_is_passed_as_a_series_is_no_measurement(library):
    frame = library.DataFrame(dict(zip("abcgw", [*X.T, GROUPS, COUNTS], strict=True)))
    expected, w = fit(X, GROUPS, family="normal", weights=COUNTS), frame["w"]
    for groups, weights in (("g", w), (frame["g"], w), ("g", w / w.mean())):
        result = fit(frame, groups, family="normal", weights=weights)
        assert result.columns == ("a", "b", "c")
        assert_close(result.eigenvalues, expected.eigenvalues, atol=0, rtol=1e-5)
    assert CPCModel.from_data(frame, "g", weights=w).names == ("a", "b", "c")
    for weights in (w.to_numpy(), w + 1):  # These may be meant, so the column stays.
        with pytest.warns(UserWarning, match="'w' seems to give the weights"):
            assert "w" in fit(frame, "g", family="normal", weights=weights).columns


def test_a_group_without_weight_is_not_there():
    assert fit(X, GROUPS, family="normal", weights=GROUPS).groups == (1,)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (COUNTS - 1, "Row .* weight -1"),
        (np.where(COUNTS, 1, np.nan), "finite"),
        (np.where(COUNTS, 1, np.inf), "finite"),
        (COUNTS[1:], "one number for each of the 160"),
        ("n", "name a column"),
        (["a"] * 160, "real numbers"),
        (0 * COUNTS, "weights are zero"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        fit(X, GROUPS, weights=weights)


def test_a_module_checks_a_tensor_of_weights():
    with pytest.raises(ValueError, match="not negative"):
        CPCModel(3, 2)(torch.tensor(X), torch.tensor(GROUPS), weights=torch.tensor(COUNTS - 1))
