"""Outside values: mclust 6.0.0, teigen 2.2.2, scikit-learn, and the best that EM has found."""

from itertools import product

import numpy as np
import pytest
from pytest import approx
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from tests.studies import CODES, FAMILIES, simulate
from torch_plr import compare_mixtures, fit_mixture

STRUCTURES = ["equal", "proportional", "cpc", "unrelated"]
# What each of the seeds 0 to 9 reaches. Some pass it on wine.
REACHED = {
    "iris": [-256.354, -237.560, -214.053, -180.185],
    "wine": [-3171.146, -3134.053, -3008.282, -2781.244],
    "banknote": [-793.642, -793.322, -742.225, -718.396],
    "thyroid": [-2888.185, -2545.313, -2279.217, -2238.390],
}
# In the order of CODES.
MCLUST = {
    "iris": [
        -401.803,
        -384.317,
        -361.429,
        -339.472,
        -338.789,
        -307.181,
        -256.355,
        -237.561,
        -258.115,
        -238.043,
        -232.199,
        -186.074,
        -222.795,
        -180.186,
    ],
    "thyroid": [
        -3437.305,
        -3148.274,
        -2981.547,
        -2671.396,
        -2474.576,
        -2303.023,
        -3028.291,
        -2545.341,
        -2410.773,
        -2614.179,
        -2496.768,
        -2445.486,
        -2363.059,
        -2238.391,
    ],
}
TEIGEN = {
    "iris": [-246.564, -232.380, -300.879, -178.986],
    "banknote": [-771.249, -770.967, -883.275, -722.440],
    "thyroid": [-2531.378, -2495.076, -2301.390, -2238.177],
}
PARAMETERS = {"iris": [24, 26, 32, 44], "wine": [132, 134, 158, 314]}


def load(name, request):
    if name in ("iris", "wine"):
        return {"iris": load_iris, "wine": load_wine}[name](return_X_y=True)
    return request.getfixturevalue("mclust")[name]


@pytest.mark.parametrize("seed", [0, 7])
@pytest.mark.parametrize("name", REACHED)
@pytest.mark.filterwarnings("error")
def test_normal_maxima(name, seed, request):
    x, truth = load(name, request)
    k = len(set(truth))
    fits = [fit_mixture(x, k, family="normal", structure=s, seed=seed) for s in STRUCTURES]
    for result, known in zip(fits, REACHED[name], strict=True):
        assert result.log_likelihood > known - 1e-3
    if name in PARAMETERS:
        assert [result.n_parameters for result in fits] == PARAMETERS[name]
    # The bank notes' higher CPC maximum, and some of wine's, have other clusters than the classes.
    with_the_classes = fits[1 if name in ("banknote", "wine") else 2]
    assert adjusted_rand_score(truth, with_the_classes.labels) > 0.88


@pytest.mark.parametrize("name", MCLUST)
def test_all_fourteen_reach_mclust_and_nest(name, request):
    table = compare_mixtures(load(name, request)[0], 3, structures="all")
    values = {code: table.log_likelihood[3, "normal", code] for code in CODES}
    assert all(values[code] > known - 0.01 for code, known in zip(CODES, MCLUST[name], strict=True))
    for small, large in product(CODES, CODES):
        if all("IEV".index(a) <= "IEV".index(b) for a, b in zip(small, large, strict=True)):
            assert values[small] < values[large] + 1e-3


@pytest.mark.parametrize("name", TEIGEN)
def test_student_t_maxima(name, request):
    x, truth = load(name, request)
    table = compare_mixtures(x, len(set(truth)), families="student-t")
    for value, known in zip(table.log_likelihood.values(), TEIGEN[name], strict=True):
        assert value > known - 1e-3


@pytest.mark.parametrize(("structure", "kind"), [("equal", "tied"), ("unrelated", "full")])
def test_densities_are_scikit_learns(structure, kind):
    x, _ = load_iris(return_X_y=True)
    result = fit_mixture(x, 3, family="normal", structure=structure)
    peer, matrices = GaussianMixture(3, covariance_type=kind), result.covariances.numpy()
    peer.weights_, peer.means_ = result.proportions.numpy(), result.means.numpy()
    peer.precisions_cholesky_ = np.linalg.cholesky(
        np.linalg.inv(matrices[0] if kind == "tied" else matrices)
    )
    assert result.log_density(x).numpy() == approx(peer.score_samples(x))
    assert result.group_probabilities(x).numpy() == approx(peer.predict_proba(x), abs=1e-9)
    assert (result.labels == peer.predict(x)).all()
    assert (result.aic, result.bic) == approx((peer.aic(x), peer.bic(x)))
    assert result.icl == approx(peer.bic(x) - 2 * np.log(peer.predict_proba(x).max(1)).sum())


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_no_model_ends_below_one_nested_in_it(seed):
    x, _ = simulate((30, 25, 12), d=3, seed=seed, df=4)
    table = compare_mixtures(x, range(1, 5), families=FAMILIES[::2], n_starts=6, seed=seed)
    values = np.array(list(table.log_likelihood.values()), dtype=float).reshape(4, 2, 4)
    assert np.isfinite(values).sum() > 28
    # The manual's one exception is a simpler fit with a group too small for the larger model.
    smallest = [
        67 * table.fits[key].proportions.min() if key in table.fits else 0 for key in table.index
    ]
    smallest, needed = (
        np.reshape(smallest, values.shape),
        np.broadcast_to([1, 2, 5, 5], values.shape),
    )
    for axis in range(3):
        is_possible = np.delete(smallest, -1, axis) > np.delete(needed, 0, axis) - 0.1
        assert is_possible.mean() > 0.7
        assert not (np.diff(values, axis=axis) < -1e-3)[is_possible].any()
    for structure in STRUCTURES:
        normal, leptokurtic = (
            fit_mixture(x, 2, family=family, structure=structure, n_starts=4, seed=seed)
            for family in FAMILIES[:2]
        )
        assert normal.log_likelihood <= leptokurtic.log_likelihood + 1e-3


def test_many_rows_are_searched_in_part_and_fitted_whole():
    x, truth = simulate((9000, 5000, 300), d=4, df=1000)
    x += 5 * truth[:, None]
    result = fit_mixture(x, 3, family="normal", structure="unrelated", n_starts=1)
    peer = GaussianMixture(3, n_init=2, tol=1e-8, reg_covar=0, random_state=0).fit(x)
    assert result.log_likelihood >= peer.score(x) * len(x) - 1e-4
    assert result.log_density(x).sum().item() == approx(result.log_likelihood)
    assert adjusted_rand_score(truth, result.labels) > 0.99


def test_many_columns():
    x, truth = simulate((150, 150), d=3, df=1000)
    noise = np.random.default_rng(0).normal(size=(300, 33)) + 3 * truth[:, None]
    result = fit_mixture(np.c_[x, noise], 2, family="normal", structure="proportional", n_starts=3)
    assert adjusted_rand_score(truth, result.labels) == 1
