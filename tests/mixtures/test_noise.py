"""Uniform background noise. Outside values are from mclust 6.0.0 and SciPy."""

import io
import pickle
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import logsumexp
from sklearn.datasets import load_iris
from torch.testing import assert_close

from tests.conftest import data_folder
from tests.studies import CODES, FAMILIES, blobs, log_density, with_gaps
from torch_plr import CPCResult, compare_mixtures, fit_mixture
from torch_plr._stats.mixtures import partitions
from torch_plr._stats.mixtures.e_step import NormalEStep
from torch_plr.sklearn import CPCMixture

pytestmark = pytest.mark.filterwarnings("error")
normal = partial(fit_mixture, family="normal")


def cluttered(sizes, n_noise, d=2, seed=0):
    x, y = blobs(sizes, d, seed)
    clutter = np.random.default_rng(seed).uniform(-15, 25, (n_noise, d))
    return np.vstack([x, clutter]), np.r_[y, np.full(n_noise, -1)]


X, TRUTH = cluttered([120, 80], 60)


@cache
def fitted(family="normal"):
    return fit_mixture(X, 2, family=family, noise=True)


@pytest.fixture(scope="module")
def chevron():
    frame = pd.read_csv(data_folder("mclust", "chevron.csv") / "chevron.csv")
    return frame[["x", "y"]], (frame["class"] == "noise").to_numpy()


@pytest.mark.parametrize("seed", range(4))
def test_mclusts_maximum_on_its_chevron(chevron, seed):
    result = normal(chevron[0], 2, structure="EEV", noise=True, seed=seed)
    assert result.log_likelihood == approx(-10525.2644, abs=1e-3)
    assert (result.n_parameters, result.noise_volume) == (11, approx(16021.8071))
    assert ((result.labels == -1) == chevron[1]).mean() == approx(0.94, abs=0.002)


def test_a_table_chooses_as_mclust_does(chevron):
    table = compare_mixtures(chevron[0], range(1, 4), structures="all", noise=True)
    assert table.best == (2, "normal", "EEV")


@pytest.mark.parametrize("family", FAMILIES)
def test_the_density_is_scipys(family):
    result = fitted(family)
    shapes = next(iter(result.shape_parameters.values()), result.beta).tolist()
    parts = zip(result.means.numpy(), result.scale_matrices.numpy(), shapes, strict=True)
    joint = [log_density(X, mean, scale, family, shape) for mean, scale, shape in parts]
    joint = np.array([*joint, np.full(len(X), -np.log(result.noise_volume))])
    joint += np.log([*result.proportions, result.noise_proportion])[:, None]
    total = logsumexp(joint, 0)
    assert result.log_likelihood == approx(total.sum())
    assert result.log_density(X).numpy() == approx(total)
    assert result.noise_probability(X).numpy() == approx(np.exp(joint[-1] - total))
    assert result.group_probabilities(X).numpy() == approx(np.exp(joint[:-1] - total).T)
    assert result.noise_proportion == approx(np.exp(joint[-1] - total).mean(), abs=1e-6)
    assert result.bic == approx(result.n_parameters * np.log(len(X)) - 2 * total.sum())
    assert (result.labels == result.predict(X)).all() and (result.labels == TRUTH).mean() > 0.95


@pytest.mark.parametrize("family", FAMILIES)
def test_the_module_is_at_a_maximum_with_the_same_standard_errors(family):
    result = fitted(family)
    model = result.model
    assert -model(X).item() == approx(result.log_likelihood)
    assert_close(model.group_probabilities(X), result.group_probabilities(X))
    assert model.noise_proportion.item() == approx(result.noise_proportion)
    model(X).backward()
    assert all((each.grad.abs() < 1e-3).all() for each in model.parameters() if each.numel())
    # For groups so far apart, a proportion is nearly binomial.
    binomial = (result.proportions * (1 - result.proportions) / len(X)).sqrt()
    assert_close(result.standard_errors().proportions, binomial, rtol=0.1, atol=0)


def test_the_volume_is_the_smaller_box_or_the_one_given():
    slanted = X @ [[1, 1], [-0.1, 0.1]]
    scores = (slanted - slanted.mean(0)) @ np.linalg.eigh(np.cov(slanted.T))[1]
    assert np.ptp(scores, axis=0).prod() < np.ptp(slanted, axis=0).prod() / 2
    for structure in ("cpc", "VVI"):
        result = normal(slanted, 1, structure=structure, noise=True)
        assert result.noise_volume == approx(np.ptp(scores, axis=0).prod())
    assert fitted().noise_volume == approx(np.ptp(X, axis=0).prod())
    assert normal(X, 2, noise=5000).noise_volume == approx(5000)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(2))
def test_it_never_ends_below_the_fit_without(family, seed):
    x = np.random.default_rng(seed).uniform(size=(60, 3)) + 4 * (np.arange(60) % 2)[:, None]
    with_it, without = (fit_mixture(x, 2, family=family, noise=noise) for noise in (True, False))
    assert with_it.converged and with_it.log_likelihood > without.log_likelihood - 1e-4
    assert "infinite" not in str(with_it) or "infinite" in str(without)


def test_every_structure_finds_the_clutter():
    table = compare_mixtures(X, 2, structures="all", noise=True)
    assert len(table.fits) == len(CODES)
    assert all((result.labels == TRUTH).mean() > 0.95 for result in table.fits.values())


@pytest.mark.parametrize("structure", ["equal", "unrelated", "diagonal"])
@pytest.mark.parametrize("options", [{}, {"weights": np.arange(260) % 3 + 1}])
def test_the_normal_e_step_is_the_general_one(structure, options, monkeypatch):
    fit = partial(normal, X, 2, structure=structure, noise=True, max_evaluations=1, **options)
    quick = fit()  # It has converged only if EM has left L-BFGS nothing to do.
    monkeypatch.setattr(NormalEStep, "suits", lambda *_: False)
    assert quick.log_likelihood == approx(fit(max_evaluations=1000).log_likelihood, abs=1e-7)


def test_weights_are_repeated_rows():
    weights = np.arange(len(X)) % 3
    weighted, repeated = (
        normal(X, 2, noise=True, weights=weights),
        normal(X.repeat(weights, 0), 2, noise=True),
    )
    assert (weighted.bic, weighted.icl) == approx((repeated.bic, repeated.icl))
    assert len(weighted.labels) == len(X)


def test_a_labelled_row_is_never_noise():
    groups = np.full(len(X), None)
    groups[[0, 120]], groups[np.abs(X).sum(1).argmax()] = ["a", "b"], "b"
    result = fit_mixture(X, 2, family="student-t", noise=True, groups=groups)
    assert set(result.labels) == {"a", "b", -1}
    assert (result.labels == groups)[groups != None].all()  # noqa: E711
    assert -result.model(X, groups).item() == approx(result.log_likelihood)


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (X, {"shrinkage": 0.01}),
        (X[:, :1], {}),
        (np.c_[X, X.sum(1)], {"rank": "auto"}),
        (np.vstack([X, [np.nan, 0]]), {"missing": "drop"}),
    ],
)
def test_other_options(x, options):
    result = normal(x, 2, noise=True, **options)
    assert result.noise_proportion == approx(60 / 260, abs=0.05)
    assert result.sample(50, seed=0)[0].shape == (50, x.shape[1])


@pytest.mark.parametrize("structure", ["equal", "unrelated"])
def test_many_rows(structure):
    x, y = cluttered([9000, 6000], 5000, d=4)
    assert (normal(x, 2, structure=structure, noise=True).labels == y).mean() > 0.995


def test_heavy_clutter_needs_a_start_in_which_most_rows_are_noise(monkeypatch):
    def total():
        iris = load_iris().data
        low, high = (
            iris.min(0) - 0.2 * np.ptp(iris, axis=0),
            iris.max(0) + 0.2 * np.ptp(iris, axis=0),
        )
        clutter = (np.random.default_rng(seed).uniform(low, high, (600, 4)) for seed in range(3))
        fit = partial(normal, n_groups=3, structure="equal", noise=True, n_starts=1)
        return sum(fit(np.vstack([iris, rows])).log_likelihood for rows in clutter)

    found = total()
    monkeypatch.setattr(partitions, "_NOISE_SHARES", (0.05,))
    assert found > total() + 10


def test_a_start_may_have_noise_or_not():
    plain = normal(X, 2, start=fitted())
    assert plain.noise_proportion == 0 and not plain.noise_probability(X).any()
    for start in (fitted(), normal(X[TRUTH >= 0], 2)):
        assert normal(X, 2, noise=True, start=start).log_likelihood == approx(
            fitted().log_likelihood
        )


def test_draws_hold_the_noise():
    rows, labels = fitted().sample(20_000, seed=0)
    noise = rows[np.array(labels) == -1].numpy()
    assert len(noise) / 20_000 == approx(fitted().noise_proportion, abs=0.01)
    assert noise.min(0) == approx(X.min(0), abs=0.1) and noise.max(0) == approx(X.max(0), abs=0.1)
    assert len(fitted().sample()[0]) == len(X)


def test_priors_share_out_what_noise_leaves():
    result = fitted()
    same = result.group_probabilities(X, priors=10 * result.proportions)
    assert_close(same, result.group_probabilities(X))


def test_printing_saving_and_pickling():
    result = fitted("student-t")
    assert f"{result.noise_proportion:.4f}" in str(result) and " 260 " in str(result)
    result.save(buffer := io.BytesIO())
    for twin in (pickle.loads(pickle.dumps(result)), CPCResult.load(io.BytesIO(buffer.getvalue()))):
        assert (str(twin), twin.labels.tolist()) == (str(result), result.labels.tolist())
        assert_close(twin.sample(seed=0)[0], result.sample(seed=0)[0])
    with pytest.raises(RuntimeError, match="another model"):
        fit_mixture(X, 2, family="student-t", n_starts=1).model.load_state_dict(
            result.model.state_dict()
        )


def test_version_2_keeps_loading():
    saved = CPCResult.load(Path(__file__).parents[1] / "fixtures/mixture_v2.pt")
    assert saved.log_density(X).sum().item() == approx(saved.log_likelihood)
    assert (saved.predict(X) == saved.labels).all() and saved.noise_proportion > 0.2


def test_the_estimator():
    model = CPCMixture(2, family="normal", noise=True)
    assert (model.fit_predict(X) == fitted().labels).all() and (
        model.predict(X) == model.labels_
    ).all()
    assert model.bic(X) == approx(fitted().bic)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X, {"noise": -1}, "volume above 0"),
        (X, {"noise": TRUTH < 0}, "needs no guess"),
        (with_gaps(X, 0.1), {"noise": True, "missing": "marginalize"}, 'missing="drop"'),
        (X, {"noise": True, "groups": np.where(TRUTH < 0, -1, np.nan)}, "label -1"),
        (np.c_[X, X.sum(1)], {"noise": True, "shrinkage": 0.1}, "enclose no volume"),
    ],
)
def test_refusals(x, options, message):
    for function in (fit_mixture, compare_mixtures):
        with pytest.raises(ValueError, match=message):
            function(x, 3, **options)


def test_rows_with_gaps_are_refused_by_name():
    result = normal(X, 2, noise=True, missing="drop")
    for method in (result.predict, result.log_density, result.impute, result.noise_probability):
        with pytest.raises(ValueError, match="Noise has no density"):
            method([[np.nan, 0.0]])


def test_a_method_that_needs_a_group_says_what_the_label_of_noise_is():
    for method in (fitted().transform, fitted().mahalanobis, fitted().log_density):
        with pytest.raises(ValueError, match="are noise, and so in no group"):
            method(X, fitted().labels)
