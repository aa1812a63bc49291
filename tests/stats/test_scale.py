import pickle

import numpy as np
import pytest
import torch
from memory import peak_tensor_bytes
from pytest import approx
from torch.testing import assert_close

from tests.processes import on_two_ranks
from tests.studies import Contaminated, fit_as, log_likelihood, simulate
from torch_plr import fit

X, GROUPS = simulate()
MODELS = [("normal", "cpc"), ("leptokurtic", "cpc"), ("student-t", "partial")]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_many_chunks_need_one_copy_of_the_data(dtype):
    x, groups = simulate((150_000, 150_000), d=10)
    x, results = x.astype(dtype), []
    peak = peak_tensor_bytes(lambda: results.append(fit(x, groups, n_starts=1)))
    assert x.nbytes < peak < 2 * x.nbytes
    assert results[0].log_likelihood == approx(log_likelihood(results[0], x, groups), rel=1e-11)


def test_few_evaluations_whatever_the_size():
    assert fit(*simulate((20_000,) * 3, d=8, df=12), n_starts=1).n_evaluations <= 40


def test_progress_bar(capsys):
    result = fit(X, GROUPS, progress=True, n_starts=1)
    assert f"{result.n_evaluations} evaluations" in capsys.readouterr().err


class BrokenOnOneRank(Contaminated):
    def log_density(self, y, d, *shape):
        if torch.distributed.get_rank() == 1:
            raise ArithmeticError("broken family")
        return super().log_density(y, d, *shape)


def fit_own_rows(rank):
    world = {"process_group": torch.distributed.group.WORLD}
    rows = slice(100) if rank == 0 else slice(100, None)  # Each rank lacks a whole group.
    x, groups = X[rows], GROUPS[rows]
    spoiled = x.copy()
    spoiled[3, 1] = np.nan if rank == 1 else 0
    mistakes = [
        lambda: fit(spoiled, groups, **world),
        lambda: fit(x[:, : 3 - rank], groups, **world),
        lambda: fit(x, groups, family=["normal", "gauss"][rank], **world),
        lambda: fit(x, groups, family=["normal", "leptokurtic"][rank], **world),
        lambda: fit(x, groups, family=BrokenOnOneRank(), **world),
        lambda: fit(x[:2], groups[:2], **world),
    ]
    messages = []
    for mistake in mistakes:
        with pytest.raises((ValueError, ArithmeticError)) as caught:
            mistake()
        messages.append(str(caught.value))

    results = [fit_as(x, groups, *model, **world) for model in MODELS]
    if rank == 0:  # Neither may wait for the other rank.
        str(results[1]), pickle.dumps(results[1])
    results[1].standard_errors()
    everything = slice(None) if rank == 1 else slice(0)
    return messages, results, fit(X[everything], GROUPS[everything], **world)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two_ranks(fit_own_rows, tmp_path_factory.mktemp("ranks"))


@pytest.mark.slow
def test_two_ranks_match_one_process_and_fail_together(ranks):
    expected = [fit_as(X, GROUPS, *model) for model in MODELS]
    causes = [
        "Row 3",
        "different columns",
        "gauss",
        "different options",
        "broken family",
        "too few",
    ]
    for messages, results, with_an_empty_rank in ranks:
        for message, cause in zip(messages, causes, strict=True):
            assert cause in message
        for result, single in zip(
            [*results, with_an_empty_rank], [*expected, expected[1]], strict=True
        ):
            assert result.log_likelihood == approx(single.log_likelihood, abs=1e-8)
            assert_close(result.covariances, single.covariances)
        assert_close(results[1].standard_errors().means, expected[1].standard_errors().means)
