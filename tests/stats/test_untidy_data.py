"""Labels, layouts, singular data and slips. Whatever is not expected to warn must not."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from pytest import approx
from scipy import linalg, sparse
from torch.testing import assert_close

from tests.studies import FAMILIES, fit_as, simulate, unbiased
from torch_plr import (
    CPCModel,
    CPCResult,
    compare,
    fit,
    fit_covariances,
    flury_hierarchy,
    likelihood_ratio_test,
    mardia_test,
)

pytestmark = pytest.mark.filterwarnings("error")
X, GROUPS = simulate((30, 45, 60), d=4, df=50)
NAMES = ["a", "b", "c", "d"]
FRAME = pd.DataFrame(X, columns=NAMES).assign(kind=np.array(["p", "q", "r"])[GROUPS])
MATRICES, SIZES = unbiased(X, GROUPS)
STACK = np.stack(MATRICES)
BY_LABEL = {label: rows[NAMES].cov() for label, rows in FRAME.groupby("kind")}
EXPECTED = fit_covariances(MATRICES, SIZES).chi_square
RESULT = fit(FRAME, "kind", family="normal")
COUNTS = [
    FRAME.kind.value_counts(),
    FRAME[["kind"]].value_counts(),
    FRAME.kind.value_counts().reset_index(),
    FRAME.kind.value_counts().to_frame(),
    FRAME.groupby("kind").count()[::-1],
    FRAME.kind.astype(pd.CategoricalDtype(list("rqpz"))).value_counts(),
    pl.Series("kind", FRAME.kind.tolist()).value_counts(sort=True),
    {"R": 60, "q ": 45, "p": 30},
    pd.Series(SIZES),
]


@pytest.mark.parametrize("counts", COUNTS)
def test_counts_are_paired_by_label_everywhere(counts):
    assert fit_covariances(BY_LABEL, counts).chi_square == approx(EXPECTED)
    by_tuple = {(label,): matrix for label, matrix in BY_LABEL.items()}
    assert flury_hierarchy(by_tuple, counts).chi_square["CPC"] == approx(EXPECTED)
    assert RESULT.sample(counts, seed=0)[1] == FRAME.kind.tolist()
    assert_close(RESULT.group_probabilities(X, priors=counts), RESULT.group_probabilities(X))


def test_numbers_as_labels():
    matrices = dict(zip([3, 1, 2], MATRICES, strict=True))
    for counts in ({"1": 45, "2.0": 60, "3": 30}, pd.Series(SIZES), pd.Series(SIZES, [3.0, 1, 2])):
        assert fit_covariances(matrices, counts).chi_square == approx(EXPECTED)
    assert fit_covariances(MATRICES, pd.Series(GROUPS).value_counts()).chi_square == EXPECTED


def test_labels_that_cannot_be_matched():
    others = pd.Series(SIZES, ["x", "y", "z"])
    for matrices in (BY_LABEL, MATRICES):
        with pytest.warns(UserWarning, match="by position") as caught:
            assert fit_covariances(matrices, others).chi_square == approx(EXPECTED)
        assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="by position"):
        assert fit_covariances(BY_LABEL, {"p": 30, "q": 45, "s": 60}).sizes == (30, 45, 60)
    with pytest.raises(ValueError, match="same labels"):
        fit_covariances(BY_LABEL, {"s": 60, "q": 45, "p": 30})


def test_variables_are_paired_by_label():
    shuffled = BY_LABEL | {
        "q": BY_LABEL["q"].loc[list("dbca"), list("dbca")],
        "r": BY_LABEL["r"].loc[list("cabd")],
    }
    assert fit_covariances(shuffled, SIZES).chi_square == approx(EXPECTED)
    polar = [
        pl.DataFrame(STACK[0], NAMES),
        pl.DataFrame(STACK[1, ::-1, ::-1], NAMES[::-1]),
        STACK[2],
    ]
    assert fit_covariances(polar, SIZES).chi_square == approx(EXPECTED)
    assert fit(FRAME.iloc[:, ::-1], "kind", family="normal", start=RESULT).n_evaluations <= 2
    larger = fit(FRAME.iloc[:, ::-1], "kind", family="normal", structure="unrelated")
    assert likelihood_ratio_test(RESULT, larger, resamples=9).statistic == approx(RESULT.chi_square)


def test_rows_are_paired_by_index():
    named = FRAME.set_axis([f"row {i}" for i in range(len(X))])
    result = fit(named[NAMES], named.kind[::-1], family="normal")
    assert result.log_likelihood == approx(RESULT.log_likelihood)
    some = FRAME.sample(100, random_state=0)
    assert mardia_test(some[NAMES], FRAME.kind).n == mardia_test(some, "kind").n
    assert (
        mardia_test(some[NAMES], some.kind.reset_index(drop=True)).n == mardia_test(some, "kind").n
    )


LAYOUTS = {
    "groupby": FRAME.groupby("kind").cov(),
    "two levels": FRAME.assign(site=1).groupby(["site", "kind"]).cov(),
    "lower": np.tril(STACK),
    "upper": torch.tensor(np.triu(STACK)),
    "blank": np.where(np.tri(4), STACK, np.nan),
    "ragged": [[list(row[: i + 1]) for i, row in enumerate(m)] for m in STACK],
    "ragged upper": [[row[i:] for i, row in enumerate(m)] for m in STACK],
    "groups last": STACK.transpose(1, 2, 0),
    "triangles last": np.tril(STACK).transpose(1, 2, 0),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name):
    assert fit_covariances(LAYOUTS[name], SIZES).chi_square == approx(EXPECTED)


def test_a_cube_is_read_by_its_symmetry():
    cube = STACK[:, :3, :3]
    expected = fit_covariances(cube, SIZES).chi_square
    assert fit_covariances(cube.transpose(1, 2, 0), SIZES).chi_square == approx(expected)
    with pytest.raises(ValueError, match="ambiguous"):
        fit_covariances(cube.transpose(1, 0, 2), SIZES)


def test_the_last_printed_digit_may_differ():
    printed = [[[112.01, 106.64], [106.65, 108.13]], [[86.08, 81.66], [81.66, 85.54]]]
    assert fit_covariances(printed, [9, 9], structure="unrelated").covariances[0, 0, 1] == approx(
        106.645
    )
    printed[0][1][0] = 106.46
    with pytest.raises(ValueError, match=r"106\.64 and 106\.46"):
        fit_covariances(printed, [9, 9])


def test_fractional_sizes():
    halved = fit_covariances(MATRICES, (np.array(SIZES) + 1) / 2)
    assert (halved.chi_square, halved.sizes[0]) == (approx(EXPECTED / 2), 15.5)
    assert halved.bootstrap(9).eigenvalues.shape == (9, 3, 4)


def test_real_causes_are_named():
    for cause, call in [
        ("sparse", lambda: fit(sparse.csr_array(X), GROUPS)),
        ("sparse", lambda: fit_covariances([sparse.csr_matrix(m) for m in MATRICES], SIZES)),
        ("single ndarray", lambda: fit_covariances(STACK[0], [30])),
        ("single DataFrame", lambda: fit_covariances(BY_LABEL["p"], [30])),
        ("no column 'site'", lambda: fit(FRAME, ["kind", "site"])),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_several_grouping_columns_and_integer_names():
    frame = FRAME.assign(site=np.arange(len(X)) % 2)
    expected = fit(X, list(zip(frame.kind, frame.site, strict=True)), family="normal")
    numbered = frame.set_axis(range(6), axis=1)
    for x, groups in [
        (frame, ["kind", "site"]),
        (pl.DataFrame(frame.to_dict("list")), ["kind", "site"]),
        (X, frame[["kind", "site"]]),
        (frame[NAMES], [frame.kind, frame.site]),
        (numbered, [4, 5]),
    ]:
        result = fit(x, groups, family="normal")
        assert result.groups == expected.groups
        assert result.log_density(x, groups).sum().item() == approx(expected.log_likelihood)
    assert fit(numbered.iloc[:, :5], 4, family="normal").columns == (0, 1, 2, 3)


@pytest.mark.parametrize("function", [fit, mardia_test, CPCModel.from_data])
def test_slips(function):
    text = io.StringIO(FRAME.sample(60, random_state=0).to_csv())
    with pytest.warns(UserWarning, match="'Unnamed: 0' looks like row numbers"):
        function(pd.read_csv(text), "kind")
    with pytest.warns(UserWarning, match="'specimen' looks like row numbers"):
        function(FRAME.assign(specimen=FRAME.groupby("kind").cumcount() + 1), "kind")
    with pytest.warns(UserWarning, match="'R ', 'r'.* spaces or case"):
        function(X, [*FRAME.kind[:-20], *["R "] * 20])
    function((X * 100).round(), GROUPS)


def test_correlations_are_noticed_in_every_test():
    correlations = FRAME.groupby("kind").corr()
    standardised = FRAME.groupby("kind").transform(lambda column: column / column.std())
    fits = [fit_covariances(correlations, SIZES, structure=s) for s in ("cpc", "unrelated")]
    for call in (
        lambda: flury_hierarchy(correlations, SIZES),
        lambda: likelihood_ratio_test(*fits, resamples=9),
        lambda: compare(standardised, GROUPS, n_starts=1),
    ):
        with pytest.warns(UserWarning, match="correlation matrices"):
            call()


BASIS = linalg.null_space(np.ones((1, 5)))
FLAT = X @ BASIS.T + 3 + GROUPS[:, None]


@pytest.mark.parametrize("rank", [4, "auto"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("structure", ["proportional", "cpc", "partial"])
def test_rank_is_a_fit_in_the_subspace(family, structure, rank):
    inside = fit_as(X, GROUPS, family, structure, n_starts=1)
    result, basis = (
        fit_as(FLAT, GROUPS, family, structure, rank=rank, n_starts=1),
        torch.tensor(BASIS),
    )
    assert (result.rank, result.df, result.aic) == (4, inside.df, approx(inside.aic))
    close = {"atol": 1e-5, "rtol": 1e-4}
    assert_close(result.components.abs(), (basis @ inside.components).abs(), **close)
    assert (result.components.amax(-2) == result.components.abs().amax(-2)).all()
    assert_close(result.covariances, basis @ inside.covariances @ basis.T, **close)
    assert_close(result.means, inside.means @ basis.T + 3 + torch.arange(3)[:, None], **close)
    errors = result.standard_errors()
    assert_close(errors.eigenvalues, inside.standard_errors().eigenvalues, **close)
    assert errors.components.shape == result.components.shape
    assert result.log_density(FLAT, GROUPS).sum().item() == approx(result.log_likelihood)
    assert -result.model(FLAT, GROUPS).item() == approx(result.log_likelihood)
    assert result.sample(2, seed=0)[0].mean(1).tolist() == approx([3, 3, 4, 4, 5, 5])
    assert fit_as(FLAT, GROUPS, family, structure, rank=rank, start=result).n_evaluations <= 2


def test_rank_in_every_analysis():
    matrices = unbiased(FLAT, GROUPS)[0]
    expected = flury_hierarchy(MATRICES, SIZES)
    assert flury_hierarchy(matrices, SIZES, rank="auto").chi_square == approx(
        expected.chi_square, abs=1e-5
    )
    assert flury_hierarchy(np.round(matrices, 6), SIZES, rank=4).df == expected.df
    assert compare(FLAT, GROUPS, rank=4, n_starts=1).aic == approx(
        compare(X, GROUPS, n_starts=1).aic
    )
    assert mardia_test(FLAT, GROUPS, rank="auto").z == approx(mardia_test(X, GROUPS).z)
    model = CPCModel(5, 3, rank=4, dtype=torch.float64)
    model.load_state_dict(CPCModel.from_data(FLAT, GROUPS, rank="auto").state_dict())
    assert_close(model(FLAT, GROUPS), CPCModel.from_data(X, GROUPS)(X, GROUPS))
    for x in (
        FLAT.astype("float32"),
        FLAT.round(6),
        np.c_[X, np.full(len(X), 0.1)],
        X * [1e-5, 1, 1, 1e3],
    ):
        result = fit(x, GROUPS, family="normal", rank="auto", n_starts=1)
        assert result.rank == 4
        assert result.bootstrap(5).components.shape == (5, x.shape[1], 4)
    result.save(buffer := io.BytesIO())
    assert str(CPCResult.load(io.BytesIO(buffer.getvalue()))) == str(result)


def test_misuse_of_rank():
    with pytest.raises(ValueError, match='rank="auto"'):
        fit(FLAT, GROUPS)
    with pytest.raises(ValueError, match="from 1 to 5"):
        fit(FLAT, GROUPS, rank=6)
    with pytest.raises(ValueError, match=r"Group 0 is singular.*Lower the rank"):
        fit(
            np.where((GROUPS[:, None] == 0) & (np.arange(4) < 1), 0, X) @ BASIS.T,
            GROUPS,
            rank="auto",
        )
    with pytest.warns(UserWarning, match="leaves out"):
        fit(FLAT, GROUPS, rank=1)
