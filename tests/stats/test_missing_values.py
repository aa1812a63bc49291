import io
import math
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from pytest import approx
from scipy import special, stats
from torch.testing import assert_close

from tests.processes import on_two_ranks
from tests.studies import (
    CODES,
    FAMILIES,
    Contaminated,
    errors_by_autograd,
    log_density,
    simulate,
    with_gaps,
)
from torch_plr import (
    CPCModel,
    CPCResult,
    LNCPCModel,
    compare,
    compare_mixtures,
    fit,
    fit_mixture,
    likelihood_ratio_test,
)

pytestmark = pytest.mark.filterwarnings("error")
X, GROUPS = simulate((70, 90), d=4)
X += 2 * GROUPS[:, None]
GAPPY = with_gaps(X, 0.15)
COUNTS = np.random.default_rng(1).integers(0, 4, len(X))
MARGINAL = {"missing": "marginalize"}


def observed_log_densities(result, x):
    """(rows, k), from SciPy on each row's own columns."""
    shapes, d = next(iter(result.shape_parameters.values()), result.beta).tolist(), x.shape[1]
    found = np.zeros((len(x), len(shapes)))
    for (row, group), _ in np.ndenumerate(found):
        p = (seen := ~np.isnan(x[row])).sum()
        shape = shapes[group] * (
            p * (p + 2) / (d * (d + 2)) if result.family == "leptokurtic" else 1
        )
        mean, scale = (
            result.means[group].numpy()[seen],
            result.scale_matrices[group].numpy()[np.ix_(seen, seen)],
        )
        found[row, group] = np.squeeze(
            log_density(x[row, seen][None], mean, scale, result.family, shape)
        )
    return found


def test_little_and_rubins_apple_trees():
    crop = [8, 6, 11, 22, 14, 17, 18, 24, 19, 23, 26, 40, 4, 4, 5, 6, 8, 10]
    wormy = [59, 58, 56, 53, 50, 45, 43, 42, 39, 38, 30, 27, *[None] * 6]
    result = fit(list(zip(crop, wormy, strict=True)), None, family="normal", **MARGINAL)
    assert result.means[0].tolist() == approx([14.7222, 49.3333], abs=1e-3)
    assert result.covariances.flatten().tolist() == approx(
        [89.534, -90.697, -90.697, 114.695], abs=5e-3
    )


@pytest.mark.parametrize(
    ("family", "structure"),
    [
        *(("normal", code) for code in (*CODES, "partial")),
        *((f, s) for f in FAMILIES[1:] for s in ("VEI", "cpc")),
    ],
)
def test_it_is_a_maximum_of_the_observed_values(family, structure):
    common = 1 if structure == "partial" else None
    result = fit(
        GAPPY, GROUPS, family=family, structure=structure, common=common, n_starts=1, **MARGINAL
    )
    expected = observed_log_densities(result, GAPPY)
    assert result.log_density(GAPPY).numpy() == approx(expected)
    assert result.log_likelihood == approx(expected[np.arange(len(X)), GROUPS].sum())
    loss = result.model(GAPPY, GROUPS)
    assert -loss.item() == approx(result.log_likelihood)
    gradients = torch.autograd.grad(loss, list(result.model.parameters()), materialize_grads=True)
    assert torch.cat([each.flatten() for each in gradients]).abs().max() < 2e-3


def test_rows_with_many_gaps():
    x = np.random.default_rng(0).normal(size=(100, 14)).cumsum(1)
    x[60:] = with_gaps(x[60:], 0.7)
    result = fit(x, None, family="normal", **MARGINAL)
    assert np.isnan(x).sum(1).max() > 10
    assert result.log_likelihood == approx(observed_log_densities(result, x).sum())


@pytest.mark.parametrize("family", ["normal", "student-t"])
def test_standard_errors_against_autograd(family):
    result = fit(GAPPY, GROUPS, family=family, tolerance=1e-7, n_starts=1, **MARGINAL)
    for name, values in errors_by_autograd(result, GAPPY, GROUPS).items():
        assert_close(getattr(result.standard_errors(), name), values, atol=1e-7, rtol=1e-3)


def test_every_kind_of_gap_and_both_options():
    expected = fit(GAPPY, GROUPS, family="normal", **MARGINAL).log_likelihood
    objects = np.where(np.isnan(GAPPY), None, GAPPY)
    frames = pd.DataFrame(GAPPY).astype("Float64"), pl.DataFrame(GAPPY).fill_nan(None)
    for x in (objects, torch.tensor(GAPPY), np.ma.masked_invalid(GAPPY), *frames):
        assert fit(x, GROUPS, family="normal", **MARGINAL).log_likelihood == approx(expected)
    is_whole = ~np.isnan(GAPPY).any(1)
    dropped, plain = fit(GAPPY, GROUPS, missing="drop"), fit(X[is_whole], GROUPS[is_whole])
    assert (dropped.bic, dropped.sizes) == (approx(plain.bic), plain.sizes)
    assert f"missing value: {(~is_whole).sum()}." in str(dropped)
    assert -dropped.model(GAPPY, GROUPS).item() == approx(plain.log_likelihood)
    assert (
        fit(X, GROUPS, family="normal", **MARGINAL).chi_square
        == fit(X, GROUPS, family="normal").chi_square
    )


def test_a_row_with_nothing_in_it_counts_for_nothing():
    x, groups = np.vstack([np.full((1, 4), np.nan), GAPPY]), np.r_[0, GROUPS]
    result = fit(x, groups, family="normal", **MARGINAL)
    assert result.bic == approx(fit(GAPPY, GROUPS, family="normal", **MARGINAL).bic)
    assert "no value at all: 1." in str(
        result
    ) and f"Missing values: {np.isnan(GAPPY).sum()}," in str(result)
    assert result.group_probabilities(x)[0].tolist() == approx([70 / 160, 90 / 160])
    assert result.impute(x, groups)[0] == approx(result.means[0].numpy())
    mixture = fit_mixture(x, 2, family="normal", n_starts=1, **MARGINAL)
    assert (mixture.labels == mixture.predict(x)).all() and sum(mixture.sizes) == 160


def test_imputing_gives_conditional_means_in_the_same_kind_of_table():
    frame = pd.DataFrame(GAPPY, columns=list("abcd"), index=np.arange(160) * 2).assign(
        g=GROUPS, note="x"
    )
    result = fit(frame.drop(columns="note"), "g", family="student-t", n_starts=1, **MARGINAL)
    expected = np.stack([GAPPY] * 2)
    for (group, row), _ in np.ndenumerate(expected[..., 0]):
        m, mean, scale = (
            np.isnan(GAPPY[row]),
            result.means[group].numpy(),
            result.scale_matrices[group].numpy(),
        )
        regression = np.linalg.solve(scale[np.ix_(~m, ~m)], GAPPY[row, ~m] - mean[~m])
        expected[group, row, m] = mean[m] + scale[np.ix_(m, ~m)] @ regression
    filled = result.impute(frame, "g")
    assert filled[list("abcd")].to_numpy() == approx(expected[GROUPS, np.arange(160)])
    assert filled[["g", "note"]].equals(frame[["g", "note"]]) and frame.isna().any().any()
    blend = np.einsum("rg,grd->rd", result.group_probabilities(GAPPY), expected)
    assert result.impute(GAPPY) == approx(blend)
    assert result.impute(pl.DataFrame(GAPPY, list("abcd")).fill_nan(None)).to_numpy() == approx(
        blend
    )
    assert result.impute(torch.tensor(GAPPY).float()).dtype == torch.float32
    assert_close(result.transform(GAPPY, GROUPS), result.transform(filled, "g"))
    assert not np.isnan(fit(X, GROUPS, family="normal").impute(GAPPY)).any()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_mixture_is_a_maximum_and_labels_every_row(family):
    some = np.where(np.arange(160) % 9 == 0, GROUPS, np.nan)
    result = fit_mixture(GAPPY, 2, family=family, groups=some, n_starts=1, **MARGINAL)
    expected = special.logsumexp(
        observed_log_densities(result, GAPPY), 1, result.proportions.numpy()
    )
    assert result.log_density(GAPPY).numpy() == approx(expected)
    assert (result.labels == GROUPS).mean() > 0.95
    loss = result.model(GAPPY, some)
    assert -loss.item() == approx(result.log_likelihood)
    assert all(
        each.abs().sum() < 2e-3
        for each in torch.autograd.grad(
            loss, list(result.model.parameters()), materialize_grads=True
        )
    )


def test_tables_and_modules_take_gaps():
    assert len(compare(GAPPY, GROUPS, n_starts=1, **MARGINAL).tests.p_value) == 5
    assert compare_mixtures(GAPPY, [1, 2], structures=["EEI", "equal"], **MARGINAL).best[0] == 2
    x = torch.tensor(GAPPY, requires_grad=True)
    LNCPCModel.from_data(GAPPY, GROUPS, weights=COUNTS, **MARGINAL)(
        x, torch.tensor(GROUPS)
    ).backward()
    assert torch.equal(x.grad == 0, x.isnan())
    with pytest.raises(ValueError, match="marginalize"):
        CPCModel(4, 2)(x, torch.tensor(GROUPS))


@pytest.mark.parametrize(
    ("null", "alternative"),
    [
        ("normal equal", "normal cpc"),
        ("normal cpc", "normal unrelated"),
        ("normal cpc", "student-t cpc"),
    ],
)
def test_resamples_keep_the_gaps(null, alternative):
    x = with_gaps(
        np.random.default_rng(2).normal(size=(600, 3))
        * [4, 2, 1]
        @ stats.ortho_group.rvs(3, random_state=0),
        0.25,
    )
    pair = [
        fit(x, np.arange(600) % 2, family=family, structure=structure, n_starts=1, **MARGINAL)
        for family, structure in map(str.split, (null, alternative))
    ]
    test = likelihood_ratio_test(*pair, resamples=149)
    assert test.resampled_p_value == approx(test.chi_bar_p_value, abs=0.13)
    ratios = pair[0].bootstrap(150).means.std(0) / pair[0].standard_errors().means
    assert ratios.min() > 0.8 and ratios.max() < 1.2


def test_a_saved_fit_scores_rows_with_gaps_but_cannot_resample():
    saved = CPCResult.load(Path(__file__).parents[1] / "fixtures" / "result_v3.pt")
    assert saved.log_density(GAPPY, GROUPS).numpy() @ COUNTS == approx(saved.log_likelihood)
    saved.save(buffer := io.BytesIO())
    assert str(CPCResult.load(io.BytesIO(buffer.getvalue()))) == str(saved)
    with pytest.raises(ValueError, match="keeps each row's gaps"):
        saved.bootstrap(5)


def test_a_family_supplies_its_marginal_or_is_told_to():
    class Marginal(Contaminated):
        def marginal_log_density(self, y, p, d, *shape):
            return self.log_density(y, p, *shape)

    class Wrong(Contaminated):
        def marginal_log_density(self, y, p, d, *shape):
            return self.log_density(y, p, *shape) + math.log(2)

    result = fit(GAPPY, GROUPS, family=Marginal(), n_starts=1, **MARGINAL)
    assert result.log_density(GAPPY, GROUPS).sum().item() == approx(result.log_likelihood)
    for family in (Contaminated(), Wrong()):
        with pytest.raises(ValueError, match="marginal_log_density"):
            fit(GAPPY, GROUPS, family=family, **MARGINAL)


def hiding(*cells):
    frame = pd.DataFrame(X.copy(), columns=list("abcd"))
    for rows, column in cells:
        frame.loc[rows, column] = np.nan
    return frame


def test_what_is_not_identified_is_named():
    is_odd, is_first, normal = (
        np.arange(160) % 2 == 1,
        GROUPS == 0,
        {"family": "normal", **MARGINAL},
    )
    with pytest.raises(ValueError, match="'b' is never seen in group 0"):
        fit(hiding((is_first, "b")), GROUPS, structure="EII", **normal)
    with pytest.warns(UserWarning, match="'b' is never seen in group 1.*arbitrary"):
        fit_mixture(hiding((is_first, "b")) + 20 * GROUPS[:, None], 2, structure="equal", **normal)
    apart, partly = (
        hiding((is_odd, "a"), (~is_odd, "c")),
        hiding((is_odd & is_first, "a"), (~is_odd & is_first, "c")),
    )
    for x, structure in ((apart, "equal"), (apart, "cpc"), (partly, "unrelated")):
        with pytest.raises(ValueError, match="'a' and 'c' are never seen together"):
            fit(x, GROUPS, structure=structure, **normal)
    assert fit(apart, GROUPS, structure="diagonal", **normal).converged
    assert fit(partly, GROUPS, structure="equal", **normal).converged
    assert "never seen" in str(fit(partly, GROUPS, **normal))
    with pytest.raises(ValueError, match="Every row of group 0 was dropped"):
        fit(partly, GROUPS, missing="drop")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, '"marginalize" or "drop"'),
        ({"missing": "omit"}, "Expected missing"),
        ({"x": np.where(X > 4, np.inf, GAPPY), **MARGINAL}, "infinity"),
        ({"x": np.where(X > 4, np.inf, GAPPY), "missing": "drop"}, "infinity"),
        ({"rank": 3, **MARGINAL}, "rank= cannot"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"x": GAPPY, "groups": GROUPS} | options)


def both(rows=slice(None), **options):
    options |= {"weights": COUNTS[rows], "n_starts": 1, **MARGINAL}
    return [
        fit(GAPPY[rows], GROUPS[rows], family="student-t", **options),
        fit_mixture(GAPPY[rows], 2, family="normal", **options),
    ]


def test_with_weights_on_any_device(device):
    for found, expected in zip(both(device=device), both(), strict=True):
        assert found.bic == approx(expected.bic)
        assert found.impute(GAPPY) == approx(expected.impute(GAPPY), abs=1e-4)


def fit_own_rows(rank):
    results = both([slice(50), slice(50, None)][rank], process_group=torch.distributed.group.WORLD)
    results[0].standard_errors()
    return results


@pytest.mark.slow
def test_with_weights_on_two_ranks(tmp_path):
    (group, mixture), ranks = both(), on_two_ranks(fit_own_rows, tmp_path)
    for found, clustered in ranks:
        assert (found.bic, clustered.icl) == approx((group.bic, mixture.icl))
        assert_close(
            found.standard_errors().means, group.standard_errors().means, atol=1e-5, rtol=0
        )
    assert [*ranks[0][1].labels, *ranks[1][1].labels] == list(mixture.labels)
