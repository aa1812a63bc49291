import io
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from pytest import approx
from scipy.spatial.distance import mahalanobis
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch.testing import assert_close

from tests.studies import FAMILIES, Contaminated, fit_as, iris, log_density, simulate, unbiased
from torch_plr import (
    CPCModel,
    CPCResult,
    LNCPCModel,
    compare,
    fit,
    fit_covariances,
    flury_hierarchy,
    likelihood_ratio_test,
    mardia_test,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"
X, GROUPS = simulate()
FRAME = pd.DataFrame(X, columns=["<b>size</b>", "$x$", "mass"])
LABELS = np.array(["a&b", "c", "d"])[GROUPS]


@pytest.fixture(scope="module")
def result():
    return fit(FRAME, LABELS)


def test_scores(result):
    scores = result.transform(FRAME, LABELS)
    assert_close(scores[0], (torch.tensor(X[0]) - result.means[0]) @ result.components)
    assert_close(result.transform(FRAME.iloc[:, ::-1].assign(extra="text"), LABELS), scores)
    normal = fit(X, GROUPS, family="normal")
    assert_close(
        normal.transform(X, GROUPS)[GROUPS == 1].var(0, correction=0), normal.eigenvalues[1]
    )
    assert normal.transform(X).numpy() == approx((X - X.mean(0)) @ normal.components.numpy())
    assert_close(
        normal.explained_variance_ratio[1], normal.eigenvalues[1] / X[GROUPS == 1].var(0).sum()
    )
    assert fit_as(X, GROUPS, "normal", "partial").transform(X).shape == (240, 1)
    assert result.transform(X[:0], LABELS[:0]).shape == (0, 3)


@pytest.mark.parametrize("family", FAMILIES)
def test_densities_and_distances(family):
    result = fit_as(X, GROUPS, family, "partial", n_starts=1)
    assert result.log_density(X, GROUPS).sum().item() == approx(result.log_likelihood)
    mean, scale = result.means[2].numpy(), result.scale_matrices[2].numpy()
    shape = result.shape_parameters.get("degrees_of_freedom", result.beta)[2].item()
    assert result.log_density(X)[:, 2].numpy() == approx(log_density(X, mean, scale, family, shape))
    expected = mahalanobis(X[-1], mean, np.linalg.inv(scale))
    assert (result.mahalanobis(X, GROUPS)[-1], result.mahalanobis(X)[-1, 2]) == approx(
        [expected] * 2
    )


def test_group_probabilities_are_lda_for_equal_normal_groups():
    result = fit(X, GROUPS, family="normal", structure="equal")
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(X, GROUPS).predict_proba(X)
    assert result.group_probabilities(X).numpy() == approx(expected, abs=1e-8)
    assert (result.group_probabilities(X, priors={2: 1, 1: 0, 0: 0})[:, 2] == 1).all()


@pytest.mark.parametrize("family", [*FAMILIES, Contaminated()])
def test_sampling(family):
    result = fit(X, LABELS, family=family, n_starts=1)
    x, labels = result.sample([0, 10, 200_000], seed=1)
    assert labels[9:11] == ["c", "d"]
    assert_close(x[10:].mean(0), result.means[2], atol=0.02, rtol=0)
    assert_close(x[10:].T.cov(), result.covariances[2], atol=0.04, rtol=0)
    state = torch.get_rng_state()
    assert torch.equal(result.sample(seed=3)[0], result.sample(seed=3)[0])
    assert torch.equal(state, torch.get_rng_state())


def test_misuse_is_named(result):
    cases = {
        "Unknown group 'e'": lambda: result.transform(X[:1], ["e"]),
        "3 columns": lambda: result.log_density(X[:, :2]),
        "one column named 'mass'": lambda: result.log_density(FRAME.iloc[:, :2]),
        "Row 0": lambda: result.group_probabilities(np.full((1, 3), np.nan)),
        "priors": lambda: result.group_probabilities(X, priors=[1, 1]),
        "number of rows": lambda: result.sample(-1),
        "no means": lambda: fit_covariances(*unbiased(X, GROUPS)).transform(X),
        "shares no components": lambda: fit_as(X, GROUPS, "normal", "unrelated").transform(X),
        "Unknown group -1": lambda: LNCPCModel(3, 2)(X[:1], torch.tensor([-1])),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_summary_and_frame(result):
    for part in ("leptokurtic", f"{result.log_likelihood:.3f}", "<b>size</b>", "a&b", "beta"):
        assert part in str(result)
    frame = result.to_pandas()
    row = frame.query("parameter == 'loading' and variable == 'mass' and component == 'PC2'")
    assert row["estimate"].item() == result.components[2, 1]
    assert row["standard_error"].item() == result.standard_errors().components[2, 1]
    assert frame.query("parameter == 'beta' and group == 'c'")["estimate"].item() == result.beta[1]
    assert len(frame) == 30


def test_notebook_display_escapes_names(result):
    page = result._repr_html_() + mardia_test(FRAME, LABELS)._repr_html_()
    assert "&lt;b&gt;size" in page
    assert "a&amp;b" in page
    assert not any(raw in page for raw in ("<b>", "a&b", "$x$"))


def test_tables_print_convert_and_pickle():
    table, hierarchy = compare(X, GROUPS), flury_hierarchy(*unbiased(*iris()))
    assert table.to_pandas().loc["LN-CPC", "aic"] == table.fits["LN-CPC"].aic
    assert table.tests.to_pandas().loc[("N-CPC", "N-PC"), "df"] == 6
    assert hierarchy.step_up.to_pandas()["df"].tolist() == [2, 6, 2, 4, 6]
    assert "63.910" in str(hierarchy)
    assert hierarchy._repr_html_().count("<table>") == 3
    assert str(pickle.loads(pickle.dumps(table))) == str(table)


def reloaded(result, **options):
    buffer = io.BytesIO()
    result.save(buffer)
    assert torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)["version"] == 4
    return CPCResult.load(io.BytesIO(buffer.getvalue()), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"beta_bound": "unimodal"},
        {"family": "student-t", "structure": "partial", "common": np.array([1])},
        {"family": "normal", "structure": "proportional", "shrinkage": np.float64(0.1)},
        {"structure": np.str_("EVE"), "missing": np.str_("drop"), "beta_bound": np.str_("paper")},
        {"family": Contaminated()},
    ],
)
def test_pickling_and_saving(options):
    result = fit(FRAME, LABELS, n_starts=1, **options)
    family = {"family": options["family"]} if result.family == "Contaminated" else {}
    for twin in (pickle.loads(pickle.dumps(result)), reloaded(result, **family)):
        assert str(twin) == str(result)
        assert torch.equal(twin.log_density(FRAME, LABELS), result.log_density(FRAME, LABELS))
        assert twin.model(FRAME, LABELS) == result.model(FRAME, LABELS)
    if family:
        with pytest.raises(ValueError, match="custom family 'Contaminated'"):
            reloaded(result)


def test_saved_fits_can_be_tested():
    null, alternative = (fit_covariances(*unbiased(*iris()), structure=s) for s in ("equal", "cpc"))
    assert likelihood_ratio_test(reloaded(null), alternative).df == 8


def test_version_1_keeps_loading(tmp_path):
    saved = CPCResult.load(FIXTURES / "result_v1.pt")
    fixture = torch.load(FIXTURES / "model_v1.pt", weights_only=True)
    x, labels = fixture["x"], fixture["labels"]
    assert (saved.groups, saved.columns) == (("a", "b"), ("u", "v", "w"))
    assert saved.log_density(x, labels).sum().item() == approx(saved.log_likelihood)
    assert_close(saved.standard_errors().eigenvalues, fit(x, labels).standard_errors().eigenvalues)
    model = LNCPCModel(3, 2, dtype=torch.float64)
    model.load_state_dict(fixture["state"])
    assert -model(x, labels).item() == approx(saved.log_likelihood)

    with pytest.raises(ValueError, match="not a saved fit"):
        CPCResult.load(FIXTURES / "model_v1.pt")
    future = torch.load(FIXTURES / "result_v1.pt", weights_only=True) | {"version": 99}
    torch.save(future, tmp_path / "future.pt")
    with pytest.raises(ValueError, match="Upgrade"):
        CPCResult.load(tmp_path / "future.pt")


def test_version_2_keeps_loading():
    saved = CPCResult.load(FIXTURES / "result_v2.pt")
    fixture = torch.load(FIXTURES / "model_v1.pt", weights_only=True)
    x = torch.cat([fixture["x"], fixture["x"].sum(1, keepdim=True)], 1)
    assert (saved.rank, saved.components.shape, saved.starts_agree) == (3, (4, 3), True)
    assert saved.log_density(x, fixture["labels"]).sum().item() == approx(saved.log_likelihood)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("change", [torch.clone, lambda value: 0.9 * value + 0.1 * value])
def test_model_state_of_every_version_survives_a_map(version, change):
    fixture = torch.load(FIXTURES / f"model_v{version}.pt", weights_only=True)
    model = LNCPCModel(3, 2, dtype=torch.float64)
    model.load_state_dict({name: change(value) for name, value in fixture["state"].items()})
    expected = CPCResult.load(FIXTURES / "result_v1.pt").log_likelihood
    assert -model(fixture["x"], fixture["labels"]).item() == approx(expected)
    model.load_state_dict({k: v[None].mean(0).bfloat16() for k, v in model.state_dict().items()})
    assert model.groups == ("a", "b")


def test_model_from_data_on_any_device(device):
    model = LNCPCModel.from_data(torch.tensor(X).float().to(device), GROUPS, device=device)
    assert model.means.device.type == device.type
    assert model(X, GROUPS).item() == approx(
        LNCPCModel.from_data(X, GROUPS)(X, GROUPS).item(), 1e-5
    )


def test_model_starts_where_the_paper_does():
    model = LNCPCModel.from_data(X, GROUPS)
    pooled = sum(np.cov(X[j == GROUPS].T, ddof=0) * (j == GROUPS).sum() for j in range(3))
    cosines = model.components.detach().numpy().T @ np.linalg.eigh(pooled)[1][:, ::-1]
    assert abs(cosines) == approx(np.eye(3), abs=1e-9)
    assert model.means[1].tolist() == approx(X[GROUPS == 1].mean(0))
    excess = list(mardia_test(X, GROUPS).excess_kurtosis.values())
    assert model.beta.tolist() == approx(np.clip(excess, 0.12, 10.8))
    light = LNCPCModel.from_data(torch.rand(200, 2), None)
    assert light.shape_logits.isfinite().all()


def test_model_state(result, device):
    assert type(result.model) is not CPCModel
    assert isinstance(result.model, LNCPCModel)
    assert sum(p.numel() for p in result.model.parameters()) == result.n_parameters
    state = safetensors.torch.load(safetensors.torch.save(result.model.state_dict()))
    model = LNCPCModel(3, 3, device=device)
    model.load_state_dict(state)
    assert -model(FRAME, LABELS).item() == approx(result.log_likelihood, rel=1e-5)
    for other in (LNCPCModel(3, 3, beta_bound="unimodal"), CPCModel(3, 3, family="student-t")):
        with pytest.raises(RuntimeError, match="another model"):
            other.load_state_dict(state)
        assert not other.means.any()


def test_gradients_reach_the_rows():
    model, x = LNCPCModel(3, 2, dtype=torch.float64), torch.tensor(X[:4], requires_grad=True)
    assert torch.autograd.gradcheck(lambda rows: model(rows, [0, 1, 1, 0]), x)


def test_model_under_compile_and_func():
    model, data = LNCPCModel.from_data(X, GROUPS), (torch.tensor(X), torch.tensor(GROUPS))
    expected = model(X, GROUPS)
    assert_close(model(*data), expected)
    assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(*data), expected)
    parameters = dict(model.named_parameters())
    slopes = torch.func.grad(lambda p: torch.func.functional_call(model, p, data))(parameters)
    assert_close(tuple(slopes.values()), torch.autograd.grad(expected, list(parameters.values())))


@pytest.mark.parametrize("scale", [1e-6, 1e-2, 1, 100, 1e6])
def test_a_cell_has_one_notation(scale):
    result = fit(scale * X, GROUPS, family="normal")
    cells = re.findall(r"(\S+\d) \((\d\S*)\)", str(result))
    assert len(cells) == 27 and all(("e" in value) == ("e" in error) for value, error in cells)
    errors = result.standard_errors().eigenvalues.flatten().tolist()
    assert [float(value) for value, _ in cells[:9]] == approx(
        result.eigenvalues.flatten().tolist(), rel=1e-4, abs=0
    )
    assert [float(error) for _, error in cells[:9]] == approx(errors, rel=0.05, abs=0)


def test_the_summary_gives_shares_of_variance():
    result = fit(X, GROUPS, family="normal")
    assert all(f"{share:.1%}" in str(result) for share in result.explained_variance_ratio.flatten())


def test_a_frame_keeps_integer_labels():
    frame = fit(X, GROUPS + 2**60, family="normal").to_pandas()
    assert set(frame.group.dropna()) == {2**60, 2**60 + 1, 2**60 + 2}
    assert {type(each) for each in frame.variable.dropna()} == {int}
