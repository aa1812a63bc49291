"""The precision in which each column was given decides what is singular, whatever holds it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from torch_plr import CPCModel, compare, fit, fit_covariances, fit_mixture, mardia_test
from torch_plr._stats.data.labels import read_labels
from torch_plr.sklearn import CommonPrincipalComponents

GROUPS = np.arange(120) % 2


def parts_and_total(dtype=np.float32):
    """Make two parts, their total as rounded in `dtype`, and an unrelated count."""
    generator = np.random.default_rng(3)
    first, second = generator.normal(50, 2, (2, 120)).astype(dtype)
    return {"a": first, "b": second, "total": first + second, "n": generator.integers(0, 9, 120)}


CONTAINERS = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).astype({"total": "Float32", "n": "Int64"}),
    "polars": pl.DataFrame,
    "widened array": lambda columns: pd.DataFrame(columns).to_numpy(),
    "objects": lambda columns: pd.DataFrame(columns).astype(object),
    "lists": lambda columns: [list(row) for row in zip(*columns.values(), strict=True)],
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_rounded_total_is_collinear_in_every_container(container):
    x = CONTAINERS[container](parts_and_total())
    with pytest.raises(ValueError, match="collinear"):
        fit(x, GROUPS, family="normal")
    assert fit(x, GROUPS, family="normal", rank="auto").rank == 3


@pytest.mark.parametrize(
    "call",
    [
        compare,
        mardia_test,
        CPCModel.from_data,
        lambda x, _: fit_mixture(x, 2),
        lambda x, y: CommonPrincipalComponents().fit(x.to_numpy(), y),
    ],
)
def test_a_rounded_total_is_collinear_at_every_entry_point(call):
    with pytest.raises(ValueError, match="collinear"):
        call(pd.DataFrame(parts_and_total()), GROUPS)


def test_half_precision_is_judged_as_such():
    columns = parts_and_total(np.float16)
    rows = torch.from_numpy(pd.DataFrame(columns).to_numpy(np.float16))
    for x in (pd.DataFrame(columns), rows, rows.bfloat16()):
        with pytest.raises(ValueError, match="collinear"):
            fit(x, GROUPS, family="normal")


@pytest.mark.parametrize("rank", [None, "auto"])
def test_a_float32_column_does_not_coarsen_its_neighbours(rank):
    columns = parts_and_total()
    generator = np.random.default_rng(4)
    columns["time"] = 1.7e9 + generator.normal(size=120)  # Constant, if it were float32.
    columns["n"] = columns["n"] % 2 + 16_000_000  # Exact, though it fills a float32.
    if rank is None:
        del columns["total"]
    frame = pd.DataFrame(columns)
    result = fit(frame, None, family="normal", rank=rank)
    right = np.linalg.eigvalsh(np.cov(frame.to_numpy().T, bias=True))[::-1][:4]
    np.testing.assert_allclose(result.eigenvalues[0], right, rtol=1e-6)


@pytest.mark.parametrize("hold", [np.ndarray.tolist, lambda matrix: matrix.astype(float)])
def test_singular_float32_matrices_are_refused_after_a_cast(hold):
    generator = np.random.default_rng(5)
    for _ in range(10):
        rows = generator.normal(size=(50, 4))
        matrix = np.cov((rows - rows.mean(1, keepdims=True)).T).astype(np.float32)
        with pytest.raises(ValueError, match="collinear"):
            fit_covariances([hold(matrix)], [50])


LARGE = [2**60 + int(group) if row % 5 == 0 else None for row, group in enumerate(GROUPS)]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(LARGE, dtype="Int64"),
        pd.Series(LARGE, dtype="UInt64"),
        pd.array(LARGE, dtype="Int64"),
        pd.Series(LARGE, dtype="Int64").astype("category"),
        pl.Series(LARGE),
    ],
    ids=["signed", "unsigned", "array", "categorical", "polars"],
)
def test_large_integer_labels_with_gaps_stay_distinct(labels):
    found = read_labels(labels, len(LARGE), may_be_missing=True)
    assert [[*found.distinct, None][code] for code in found.codes] == LARGE


@pytest.mark.parametrize("twins", [(1, "1"), (1.0, "1.0"), (1.0, "1"), (True, "True")], ids=repr)
def test_labels_that_differ_only_in_type_warn(twins):
    x = np.random.default_rng(0).normal(size=(20, 2))
    with pytest.warns(UserWarning, match="or in type"):
        assert len(fit(x, list(twins) * 10, family="normal").groups) == 2
