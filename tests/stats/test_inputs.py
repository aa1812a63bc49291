import datetime
import enum

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from pytest import approx

from tests.studies import simulate, unbiased
from torch_plr import LNCPCModel, compare, fit, fit_covariances, flury_hierarchy, mardia_test

X, GROUPS = simulate((30, 20))
NAMES = ["length", "width", "height"]
LABELS = np.array(["m", "f"])[GROUPS]


def quick(x, groups):
    return fit(x, groups, family="normal", n_starts=1)


EXPECTED = quick(X, GROUPS).log_likelihood
FRAME = pd.DataFrame(X, columns=NAMES)
POLARS = pl.DataFrame(X, schema=NAMES)


class Colour(enum.Enum):
    RED, BLUE = 1, 2


@pytest.mark.parametrize(
    "x",
    [
        torch.tensor(X, requires_grad=True),
        X.tolist(),
        np.asfortranarray(X),
        X[::-1].copy()[::-1],
        X.astype(">f8"),
        X.astype(object),
        np.ma.masked_array(X),
        FRAME,
        FRAME.astype("Float64"),
        FRAME.astype(object),
        POLARS,
    ],
)
def test_kinds_of_measurements(x):
    result = quick(x, GROUPS)
    assert result.log_likelihood == approx(EXPECTED)
    assert result.columns == (tuple(NAMES) if hasattr(x, "columns") else (0, 1, 2))


def test_integer_measurements():
    counts = (100 * X).astype(np.int64)
    expected = quick(counts.astype(float), GROUPS).log_likelihood
    for x in (
        counts,
        torch.tensor(counts),
        pd.DataFrame(counts, dtype="Int64"),
        pl.DataFrame(counts),
    ):
        assert quick(x, GROUPS).log_likelihood == approx(expected)


@pytest.mark.parametrize(
    "pair",
    [
        ("a", "b"),
        (7, -1),
        (True, False),
        (0.5, 2.0),
        ((1, "x"), (1, "y")),
        (1, "1"),
        (Colour.RED, Colour.BLUE),
        (frozenset("a"), frozenset("b")),
        (datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)),
        (np.datetime64("2020-01-01T00:00:00.000000000"), np.datetime64("2021-01-01")),
    ],
)
def test_labels_of_any_hashable_type(pair):
    labels = [pair[j] for j in GROUPS]
    result = quick(X, labels)
    assert result.log_likelihood == approx(EXPECTED)
    assert result.sizes[result.groups.index(pair[0])] == 30
    model = LNCPCModel.from_data(X, labels)
    loaded = LNCPCModel(3, 2, dtype=torch.float64)
    loaded.load_state_dict(model.state_dict())
    assert loaded(X, labels) == model(X, labels)


@pytest.mark.parametrize(
    ("groups", "order"),
    [
        (torch.tensor(GROUPS), (0, 1)),
        (list(torch.tensor(GROUPS)), (0, 1)),
        (LABELS, ("f", "m")),
        (pd.Series(LABELS), ("f", "m")),
        (pd.Series(GROUPS, dtype="Int64"), (0, 1)),
        (pd.Index(LABELS), ("f", "m")),
        (pd.Categorical(LABELS, ["m", "unused", "f"]), ("m", "f")),
        (pd.Series(pd.Categorical(LABELS, ["m", "unused", "f"])), ("m", "f")),
        (pl.Series(LABELS), ("f", "m")),
        (pl.Series(GROUPS), (0, 1)),
        (pl.Series(LABELS, dtype=pl.Categorical), ("f", "m")),
        (pl.Series(LABELS, dtype=pl.Enum(["m", "unused", "f"])), ("m", "f")),
    ],
)
def test_containers_of_labels(groups, order):
    result = quick(FRAME, groups)
    assert (result.groups, result.log_likelihood) == (order, approx(EXPECTED))


@pytest.mark.parametrize("frame", [FRAME.assign(sex=LABELS), POLARS.with_columns(sex=LABELS)])
def test_groups_by_column_name(frame):
    result = quick(frame, "sex")
    assert (result.columns, result.log_likelihood) == (tuple(NAMES), approx(EXPECTED))
    assert result.log_density(frame, "sex").sum().item() == approx(EXPECTED)


def with_value(row, column, value):
    frame = FRAME.copy()
    frame.loc[row, column] = value
    return frame


def without_label(missing):
    return [*LABELS[:4], missing, *LABELS[5:]]


BAD = [
    (with_value(7, "width", np.nan), LABELS, "Row 7 .* 'width'. Drop or impute"),
    (with_value(41, "height", np.inf).to_numpy(), LABELS, "Row 41 .* column 2"),
    (with_value(7, "width", np.nan).astype("Float64"), LABELS, "Row 7 .* 'width'"),
    (POLARS.with_columns(width=pl.Series([None, *X[1:, 1]])), LABELS, "Row 0 .* 'width'"),
    (np.ma.masked_equal(X, X[3, 1]), LABELS, "Row 3 .* column 1"),
    (FRAME.assign(island="Biscoe"), LABELS, "'island' is not numeric.* Drop"),
    (FRAME.assign(code=pd.Categorical(GROUPS)), LABELS, "'code' is not numeric"),
    (POLARS.with_columns(island=pl.lit("1")), LABELS, "'island' is not numeric"),
    ([[*row, "text"] for row in X], LABELS, "Column 3 is not numeric"),
    (FRAME, LABELS[:-1], "50 rows but groups has 49 labels. Pass one"),
    (FRAME, without_label(None), "Row 4 .* missing group label"),
    (FRAME, without_label(float("nan")), "Row 4 .* missing group label"),
    (FRAME, pd.Series(without_label(pd.NA), dtype="string", name="sex"), "Row 4 .* in 'sex'"),
    (FRAME, pd.Series([*GROUPS[:-1], None], dtype="Int64"), "Row 49 .* missing"),
    (FRAME, pd.Categorical(without_label(None)), "Row 4 .* missing"),
    (FRAME, pl.Series("sex", without_label(None)), "Row 4 .* in 'sex'"),
    (FRAME, pd.Series(LABELS)[::-1], "same index in different orders"),
    (FRAME, GROUPS[:, None], "one dimension"),
    (FRAME, [[j] for j in GROUPS], "hashable"),
    (FRAME, "sex", "no column 'sex'"),
    (X, "sex", "only when x is a data frame"),
    (FRAME[:33], LABELS[:33], "'f' has too few rows: 3.* at least 4.*shrinkage"),
    (
        with_value(LABELS == "f", "width", 0.1),
        LABELS,
        "'width' is constant in group 'f'.*shrinkage",
    ),
    (
        FRAME.assign(total=X[:, 0] + 3 * X[:, 2]),
        LABELS,
        r"\['length', 'height', 'total'\].*shrinkage",
    ),
    ((FRAME.assign(total=X.sum(1)) + 1e3).astype("float32"), LABELS, "collinear in group 'f'"),
    (FRAME[["width", "width"]], LABELS, "one column named 'width'"),
    (X * 1e200, LABELS, "Change its unit"),
    (X[:, 0], LABELS, r"reshape\(-1, 1\)"),
    (X[:0], LABELS[:0], "to have rows"),
    (X * 1j, LABELS, "real numbers"),
]


@pytest.mark.parametrize("function", [fit, compare, mardia_test, LNCPCModel.from_data])
@pytest.mark.parametrize(("x", "groups", "message"), BAD, ids=[case[2][:20] for case in BAD])
def test_bad_data_are_named(x, groups, message, function):
    with pytest.raises(ValueError, match=message):
        function(x, groups)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "t"}, "student-t"),
        ({"structure": "same"}, "proportional"),
        ({"structure": "partial"}, "needs common="),
        ({"common": 1}, "no other structure"),
        ({"structure": "partial", "common": 0}, "count from 1 to 3"),
        ({"structure": "partial", "common": [0, 0]}, "distinct"),
        ({"structure": "partial", "common": [3]}, "0 to 2"),
        ({"structure": "partial", "common": 1.5}, "count"),
        ({"beta_bound": "none"}, "unimodal"),
        ({"shrinkage": 1}, "shrinkage"),
        ({"n_starts": 0}, "n_starts"),
        ({"tolerance": 0}, "tolerance"),
        ({"start": quick(X, LABELS)}, "same groups"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(X, GROUPS, **options)


def test_the_users_data_are_left_as_they_were():
    x, groups = torch.tensor(X), torch.tensor(GROUPS)
    fit(x, groups).transform(x, groups)
    assert np.array_equal(x, X)
    assert np.array_equal(groups, GROUPS)


def test_kinds_of_covariance_input():
    matrices, sizes = unbiased(X, GROUPS)
    expected = fit_covariances(matrices, sizes).chi_square
    assert (
        fit_covariances(torch.tensor(np.stack(matrices)), torch.tensor(sizes)).chi_square
        == expected
    )
    named = {label: part.cov() for label, part in FRAME.groupby(LABELS)}
    for counts in ({"m": 30, "f": 20}, pd.Series(LABELS).value_counts()):
        result = fit_covariances(named, counts)
        assert (result.groups, result.columns) == (("f", "m"), tuple(NAMES))
        assert result.chi_square == approx(expected)


@pytest.mark.parametrize("function", [fit_covariances, flury_hierarchy])
@pytest.mark.parametrize(
    ("matrix", "sizes", "message"),
    [
        ([[2, 1], [0, 2]], [9, 9], "'b' is not symmetric"),
        ([[1, 2], [2, 1]], [9, 9], "'b' is not positive definite.*negative"),
        ([[-1, 0], [0, 1]], [9, 9], "'b' is not positive definite"),
        ([[1, 1], [1, 1]], [9, 9], "collinear in group 'b'.*not positive definite.*shrinkage"),
        ([[1, np.nan], [np.nan, 1]], [9, 9], "group 'b' cannot be read.*NaN"),
        (np.eye(3), [9, 9], r"'b' has shape \(3, 3\)"),
        (np.eye(2), [9], "2 covariance matrices but 1 sizes"),
        (np.eye(2), [9, 1.5], "size of group 'b'"),
        (np.eye(2), [9, 2], "'b' has too few rows"),
    ],
)
def test_bad_matrices_are_named(matrix, sizes, message, function):
    with pytest.raises(ValueError, match=message):
        function({"a": np.eye(2), "b": matrix}, sizes)


def test_shrinkage_takes_singular_matrices_but_not_indefinite_ones():
    table = flury_hierarchy([2 * np.eye(2), np.ones((2, 2))], [9, 2], shrinkage=0.5)
    assert table.fits["unrelated"].eigenvalues[1].tolist() == approx([1.5, 0.5])
    assert (table.best, table.step_up.p_value) == (None, {})
    with pytest.raises(ValueError, match="not positive definite"):
        fit_covariances([[[1, 1.1], [1.1, 1]]], [9], shrinkage=0.5)


@pytest.mark.parametrize("frame", [FRAME, POLARS])
def test_a_series_is_one_variable(frame):
    result = fit(frame["width"], LABELS, family="normal")
    assert result.columns == ("width",)
    assert result.log_likelihood == fit(frame[["width"]], LABELS, family="normal").log_likelihood
    assert result.impute(frame["width"]).equals(frame["width"])
