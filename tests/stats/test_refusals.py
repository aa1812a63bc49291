"""What cannot be fitted is refused from its counts, briefly, and with the right cure."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from torch_plr import CPCModel, compare, compare_mixtures, fit, fit_mixture, mardia_test
from torch_plr._stats.api import mixture_fits
from torch_plr._stats.data import sample
from torch_plr._stats.data.labels import Labels, crossed
from torch_plr.sklearn import CommonPrincipalComponents, CPCMixture

WITH_GROUPS = [
    fit,
    compare,
    mardia_test,
    CPCModel.from_data,
    lambda x, y: CommonPrincipalComponents().fit(x, y),
]


def rows(n, d):
    return np.random.default_rng(0).normal(size=(n, d))


@pytest.fixture
def no_covariances(monkeypatch):
    """Fail if more than variances are formed."""
    sum_moments = sample.sum_moments

    def only_variances(*arguments, is_diagonal, **options):
        assert is_diagonal
        return sum_moments(*arguments, is_diagonal=is_diagonal, **options)

    monkeypatch.setattr(sample, "sum_moments", only_variances)


@pytest.mark.parametrize(
    "call",
    [
        *WITH_GROUPS,
        lambda x, y: fit(x, y, structure="equal"),
        lambda x, _: fit_mixture(x, 2),
        lambda x, _: compare_mixtures(x),
        lambda x, _: CPCMixture(2).fit(x),
    ],
)
def test_transposed_data_are_refused_before_any_matrix(call, no_covariances):
    with pytest.raises(ValueError, match=r"too few rows.*transposed"):
        call(rows(6, 6000), [0, 1] * 3)


@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize(
    "call",
    [
        *WITH_GROUPS,
        lambda x, y: fit(x, y, shrinkage=0.1),
        lambda x, y: fit(x, y, rank="auto"),
        lambda x, y: fit(x, y, structure="EII"),
    ],
)
def test_identifiers_are_refused_before_any_matrix(call, no_covariances):
    with pytest.raises(ValueError, match="500 rows each have a label of their own"):
        call(rows(500, 4).round(), np.arange(500))


def test_a_table_of_wide_data_forms_only_what_its_possible_models_need(no_covariances):
    table = compare_mixtures(rows(10, 100), 1, structures=["diagonal", "cpc"])
    assert list(table.fits) == [(1, "normal", "diagonal")]
    assert "too few rows" in table.notes[-1]


@pytest.mark.parametrize(
    "options", [{"rank": 2}, {"shrinkage": 0.5}, {"structure": "diagonal"}], ids=str
)
def test_wide_data_are_fitted_where_an_option_allows(options):
    x = rows(12, 2) @ rows(2, 20)
    assert fit(x, [0, 1] * 6, family="normal", **options).converged


@pytest.mark.parametrize(("structure", "k"), [("cpc", 13), ("VVV", 13), ("diagonal", 32)])
def test_more_groups_than_the_rows_can_fill_need_no_search(structure, k, monkeypatch):
    monkeypatch.setattr(mixture_fits, "fit_mixtures", None)
    with pytest.raises(ValueError, match=f"60 rows cannot fill {k} groups"):
        fit_mixture(rows(60, 3), k, structure=structure)
    assert "cannot fill" in compare_mixtures(rows(60, 3), k, structures=structure).notes[0]


def test_groups_that_the_rows_just_fill_are_fitted():
    x = rows(8, 2) + 50 * np.repeat([[0], [1]], 4, 0)
    assert fit_mixture(x, 2, family="normal", structure="unrelated").sizes == (4, 4)


def test_messages_stay_short_with_many_labels():
    labels = np.arange(900) // 3
    x = rows(900, 1)
    result = fit(x, labels, family="normal")
    for call in (
        lambda: result.transform(x, labels + 1),
        lambda: result.group_probabilities(x, priors=[1.0] * 299),
        lambda: result.sample([1] * 299),
        lambda: fit(x, labels + 1, start=result),
        lambda: fit(x, set(labels)),
        lambda: fit_mixture(x, 2, groups=labels),
        lambda: fit(pd.DataFrame(rows(3, 900)), "group"),
    ):
        with pytest.raises(ValueError) as error:
            call()
        assert len(str(error.value)) < 400


def test_ordering_labels_compares_each_only_a_few_times():
    comparisons = []

    class Label(int):
        __hash__ = int.__hash__

        def __eq__(self, other):
            comparisons.append(self)
            return int(self) == int(other)

    levels = [Label(number) for number in range(300)][::-1]
    part = Labels(levels[::-1], np.arange(300), levels)
    assert [int(first) for first, _ in crossed([part, part]).levels] == list(range(300))[::-1]
    assert len(comparisons) < 3000


@pytest.mark.parametrize("missing", ["raise", "drop", "marginalize"])
@pytest.mark.parametrize("call", [partial(fit, groups=None), partial(fit_mixture, n_groups=2)])
def test_an_empty_column_is_named(call, missing):
    frame = pd.DataFrame(rows(30, 2)).assign(last=np.nan)
    frame.iloc[0, 0] = np.nan
    with pytest.raises(ValueError, match=r"missing in the columns \['last'\]. Drop those columns"):
        call(frame, missing=missing)
