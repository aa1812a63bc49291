import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from memory import peak_tensor_bytes
from pytest import approx
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score
from torch.testing import assert_close

from tests.processes import on_two_ranks
from tests.studies import FAMILIES, Contaminated, log_density, simulate
from torch_plr import CPCResult, compare_mixtures, fit, fit_mixture, likelihood_ratio_test
from torch_plr._map.precision import has_float64

pytestmark = pytest.mark.filterwarnings("error")
STRUCTURES = ["equal", "proportional", "cpc", "unrelated"]
X, TRUTH = simulate((90, 60), seed=2)
X += 1.5 * TRUTH[:, None]
NAMES = np.array(["oak", "ash"], dtype=object)[TRUTH]
SOME = np.where(np.arange(150) % 10 == 0, NAMES, None)


@pytest.mark.parametrize("family", [*FAMILIES, Contaminated()])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_it_is_a_maximum_of_the_exact_likelihood(family, structure):
    result = fit_mixture(X, 2, family=family, structure=structure, n_starts=1)
    if isinstance(family, str):
        shapes = next(iter(result.shape_parameters.values()), result.beta).tolist()
        parts = zip(result.means.numpy(), result.scale_matrices.numpy(), shapes, strict=True)
        logs = np.stack([log_density(X, m, s, family, shape) for m, s, shape in parts], 1)
        expected = logsumexp(logs, 1, result.proportions.numpy())
        assert result.log_density(X).numpy() == approx(expected)
    loss = result.model(X)
    assert -loss.item() == approx(result.log_likelihood, abs=1e-8)
    slopes = torch.autograd.grad(loss, list(result.model.parameters()), materialize_grads=True)
    assert torch.cat([slope.flatten() for slope in slopes]).abs().max() < 2e-3
    assert sum(p.numel() for p in result.model.parameters()) == result.n_parameters
    assert result.sizes[0] > result.sizes[1]
    again = fit_mixture(X, 2, family=family, structure=structure, start=result)
    assert again.n_evaluations < result.n_evaluations / 4


@pytest.mark.parametrize("family", FAMILIES)
def test_with_every_row_labelled_it_is_fit(family):
    result, plain = fit_mixture(X, 2, groups=NAMES, family=family), fit(X, NAMES, family=family)
    for name in ("means", "components", "eigenvalues", "shape_parameters"):
        assert_close(getattr(result, name), getattr(plain, name))
    assert (result.groups, result.proportions.tolist()) == (("ash", "oak"), approx([0.4, 0.6]))
    assert (result.labels == NAMES).all()
    assert -result.model(X, NAMES).item() == approx(result.log_likelihood)
    errors = result.standard_errors().proportions.tolist()
    assert errors == approx([(0.24 / 150) ** 0.5] * 2, rel=1e-4)


@pytest.mark.parametrize("rank", [3, "auto"])
def test_every_row_labelled_in_a_subspace(rank):
    x = np.c_[X, X.sum(1), X[:, 0] - 2 * X[:, 1]]
    result = fit_mixture(x, 2, groups=NAMES, family="normal", rank=rank)
    known = fit(x, NAMES, family="normal", rank=rank)
    assert_close(result.means, known.means)
    assert_close(result.covariances, known.covariances, atol=1e-5, rtol=0)


def test_a_row_that_does_not_count_needs_no_label():
    expected = fit_mixture(X, 2, groups=NAMES, family="normal")
    for row, options in [
        (np.full(3, np.nan), {"missing": "drop"}),
        (X[0], {"weights": [1] * 150 + [0]}),
    ]:
        x = np.vstack([X, row])
        result = fit_mixture(x, 2, groups=[*NAMES, None], family="normal", **options)
        assert result.log_likelihood == approx(expected.log_likelihood)


def test_some_labels():
    frame = pd.DataFrame(X, columns=list("abc")).assign(tree=SOME)
    result = fit_mixture(frame, 2, groups="tree", family="normal")
    assert (result.labels[::10] == NAMES[::10]).all()
    assert (result.labels == NAMES).mean() > 0.9
    assert -result.model(frame, "tree").item() == approx(result.log_likelihood)
    numbers = np.where(pd.isna(SOME), np.nan, 1 - TRUTH)
    for groups in (numbers, torch.tensor(numbers), pd.array(numbers, dtype="Int64")):
        twin = fit_mixture(X, 2, groups=groups, family="normal")
        assert (twin.groups, twin.log_likelihood) == ((0, 1), approx(result.log_likelihood))
    one = fit_mixture(X, 2, groups=np.where(SOME == "oak", "oak", None), family="normal")
    assert one.groups == ("oak", "new 1")
    assert adjusted_rand_score(TRUTH, one.labels) > 0.7
    assert fit_mixture(X, 2, groups=[None] * 150, n_starts=1).groups == (0, 1)


def test_seeds_and_the_global_generator():
    state = torch.get_rng_state()
    first, second = (fit_mixture(X, 4, family="normal", n_starts=3, seed=5) for _ in range(2))
    assert torch.equal(first.means, second.means)
    assert torch.equal(first.sample(9, seed=1)[0], second.sample(9, seed=1)[0])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_follows_shifts_and_units(unit):
    expected, result = (fit_mixture(x, 2, n_starts=1) for x in (X, (X + 1e4) * unit))
    assert result.log_likelihood + X.size * np.log(unit) == approx(
        expected.log_likelihood, abs=1e-5
    )


def test_sampling():
    result = fit_mixture(X, 2, family="normal", n_starts=1)
    rows, labels = result.sample(100_000, seed=0)
    assert np.mean(labels) == approx(result.proportions[1].item(), abs=0.01)
    assert_close(rows[torch.tensor(labels) == 1].mean(0), result.means[1], atol=0.02, rtol=0)
    assert result.sample({1: 2, 0: 1})[1] == [0, 1, 1]


def test_standard_errors_against_autograd():
    result = fit_mixture(X, 2, family="normal", n_starts=1, tolerance=1e-8)
    model = result.model
    names, values = zip(*model.named_parameters(), strict=True)

    def loss(vector):
        parts = vector.split([value.numel() for value in values])
        state = {n: p.view(v.shape) for n, p, v in zip(names, parts, values, strict=True)}
        return torch.func.functional_call(model, state, torch.tensor(X))

    hessian = torch.autograd.functional.hessian(
        loss, torch.cat([v.detach().flatten() for v in values])
    )
    spread = dict(
        zip(names, hessian.inverse().diag().sqrt().split([v.numel() for v in values]), strict=True)
    )
    errors = result.standard_errors()
    assert_close(errors.means.flatten(), spread["means"], rtol=1e-4, atol=0)
    assert_close(
        errors.proportions[:1],
        spread["proportion_logits"] * result.proportions.prod(),
        rtol=1e-4,
        atol=0,
    )
    assert "flat" not in str(result)


def test_printing_saving_and_pickling():
    result = fit_mixture(np.c_[X, X.sum(1)], 2, groups=SOME, family="student-t", rank="auto")
    assert all(part in str(result) for part in ("ICL", "proportion", "degrees_of_freedom", "oak"))
    assert "proportion" in set(result.to_pandas().parameter)
    result.save(buffer := io.BytesIO())
    for twin in (pickle.loads(pickle.dumps(result)), CPCResult.load(io.BytesIO(buffer.getvalue()))):
        assert (str(twin), twin.labels.tolist()) == (str(result), result.labels.tolist())
    state = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True) | {"version": 3}
    torch.save(state, future := io.BytesIO())
    with pytest.raises(ValueError, match="Upgrade"):
        CPCResult.load(io.BytesIO(future.getvalue()))


def test_version_1_keeps_loading():
    folder = Path(__file__).parents[1] / "fixtures"
    saved = CPCResult.load(folder / "mixture_v1.pt")
    x = torch.load(folder / "model_v1.pt", weights_only=True)["x"]
    assert saved.log_density(x).sum().item() == approx(saved.log_likelihood)
    assert (saved.predict(x) == saved.labels).all()


def test_the_model_sits_on_a_network():
    network, x = torch.nn.Linear(3, 3).double(), torch.tensor(X)
    model = fit_mixture(network(x), 2, n_starts=1).model
    optimizer = torch.optim.Adam([*network.parameters(), *model.parameters()], lr=1e-3)
    before = model(network(x))
    before.backward()
    optimizer.step()
    assert model(network(x)) < before
    assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(x), model(x))
    assert_close(model.group_probabilities(x).sum(1), torch.ones(150).double())


def test_collapsed_starts_are_discarded_and_counted():
    x = np.vstack([X, np.tile([9.0, -9, 9], (2, 1))])
    result = fit_mixture(x, 2, family="normal", structure="unrelated")
    assert result.n_collapsed > 0 and "collapsed" in str(result)
    assert min(result.sizes) >= 5 and result.eigenvalues.min() > 1e-3


@pytest.mark.parametrize("distance", [30, 1e4])
def test_a_t_mixture_spends_no_group_on_an_outlier(distance):
    result = fit_mixture(np.vstack([X, [distance, -distance, 0]]), 2, family="student-t")
    assert adjusted_rand_score(TRUTH, result.labels[:-1]) > 0.7


@pytest.mark.parametrize("family", FAMILIES)
def test_if_all_collapse_the_cure_works(family):
    x = np.tile(X[:5], (20, 1))
    with pytest.raises(ValueError, match=r"collapsed.*duplicates or tied.*shrinkage"):
        fit_mixture(x, 3, family=family)
    result = fit_mixture(x, 3, family=family, shrinkage=0.01)
    assert result.log_density(x).sum().item() == approx(result.log_likelihood)


def test_a_table_has_notes_for_what_cannot_be_fitted(capsys):
    table = compare_mixtures(X[:14], [1, 3, 20], structures=["unrelated", "equal"], progress=True)
    assert list(table.fits) == [
        (1, "normal", "equal"),
        (1, "normal", "unrelated"),
        (3, "normal", "equal"),
    ]
    assert table.bic[3, "normal", "unrelated"] is None
    assert "collapsed" in str(table) and "14 rows cannot make 20" in str(table)
    assert table.to_pandas().loc[table.best, "bic"] == min(each.bic for each in table.fits.values())
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_groups": 0}, "whole number"),
        ({"n_groups": NAMES}, "Labels go in groups="),
        ({"structure": "partial"}, "unrelated"),
        ({"n_groups": 1, "groups": SOME}, "2 labels"),
        ({"n_groups": 3, "groups": NAMES}, "Every row is labelled"),
        ({"seed": 0.5}, "seed"),
        ({"x": np.c_[X, X[:, 0]]}, "collinear"),
        ({"x": np.where(X > 3, np.nan, X)}, "NaN"),
        ({"start": fit(X, None, family="normal")}, "same groups"),
    ],
)
def test_misuse_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_mixture(**{"x": X, "n_groups": 2} | options)


def test_mixtures_are_not_tested_by_chi_square():
    pair = (fit_mixture(X, 2, family="normal", structure=s, n_starts=1) for s in STRUCTURES[:2])
    with pytest.raises(ValueError, match="BIC or ICL"):
        likelihood_ratio_test(*pair)


def test_on_any_device(device):
    single = torch.tensor(X, dtype=torch.float32)
    result = fit_mixture(single.to(device), 3, groups=SOME, n_starts=3)
    assert result.means.device.type == (device.type if has_float64(device) else "cpu")
    expected = fit_mixture(single, 3, groups=SOME, n_starts=3)
    assert result.log_likelihood == approx(expected.log_likelihood, abs=1e-6)
    assert result.sample(5, seed=0)[1] == expected.sample(5, seed=0)[1]


def test_memory_is_about_one_copy_of_the_data():
    x, truth = simulate((100_000, 100_000), d=10, df=1000)
    x += 3 * truth[:, None]
    options = {"family": "normal", "structure": "unrelated", "n_starts": 1}
    assert peak_tensor_bytes(lambda: fit_mixture(x, 2, **options)) < 2.5 * x.nbytes


LARGE = simulate((2500, 1500), seed=3)[0] + 4 * (np.arange(4000) >= 2500)[:, None]


def fits_of(rows, **options):
    """Of one slice of each data set."""
    small, large = (slice(*(int(end * len(x)) for end in rows)) for x in (X, LARGE))
    return [
        fit_mixture(X[small], 2, groups=SOME[small], n_starts=3, **options),
        fit_mixture(X[small], 2, groups=NAMES[small], n_starts=1, **options),
        fit_mixture(LARGE[large], 2, family="normal", n_starts=1, **options),
        fit_mixture(LARGE[large], 2, family="normal", noise=True, n_starts=1, **options),
        compare_mixtures(X[small], [1, 2], structures="equal", **options).fits[
            2, "normal", "equal"
        ],
    ]


def fit_own_rows(rank):
    world = {"process_group": torch.distributed.group.WORLD}
    with pytest.raises(ValueError, match="different options"):
        fit_mixture(X, 2 + rank, **world)
    with pytest.raises(ValueError, match="collapsed"):
        fit_mixture(np.tile(X[:5], (9, 1)), 3, **world)
    results = fits_of([(0, 0.3), (0.3, 1)][rank], **world)
    results[0].standard_errors()
    return results, fits_of((0, rank), **world)


@pytest.mark.slow
def test_two_ranks_match_one_process(tmp_path):
    (first, empty), (second, whole) = on_two_ranks(fit_own_rows, tmp_path)
    for expected, *found in zip(fits_of((0, 1)), first, second, empty, whole, strict=True):
        for result in found:
            assert (result.icl, result.sizes) == (approx(expected.icl, abs=1e-3), expected.sizes)
        assert [*found[0].labels, *found[1].labels] == list(expected.labels)


def test_a_long_table_prints_its_best_rows_first_and_names_the_fits_that_warned():
    x = np.vstack([X, 40 + np.random.default_rng(0).normal(size=(3, 3))])
    table = compare_mixtures(x, [2, 3], structures="all")
    rows = [line.split() for line in str(table).splitlines()[4:32]]
    assert (int(rows[0][0]), *rows[0][1:3]) == table.best
    bics = [float(row[5]) for row in rows if row[5] != "-"]
    assert bics == sorted(bics) and table.index[0] == (2, "normal", "EII")
    warned = [
        key
        for key, each in table.fits.items()
        if "cannot have that one" in str(each) and each._fitted.warnings
    ]
    assert warned and all(str(key) in table.notes[-1] for key in warned if key != table.best)
