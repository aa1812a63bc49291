"""Outside numbers. Maxima: SciPy from nine starts, and the R package leptokurticMixture 1.1.

Hierarchy: P. C. Phillips' program CPC 0.96. Iris components: the R package cpc.
"""

import flury_data
import numpy as np
import pytest
import torch
from pytest import approx

from tests.studies import iris, penguins, unbiased
from torch_plr import LNCPCModel, compare, fit, fit_covariances, flury_hierarchy, mardia_test

MODELS = {
    "N-CPC": ("normal", "cpc"),
    "LN-CPC": ("leptokurtic", "cpc"),
    "N-PC": ("normal", "unrelated"),
    "LN-PC": ("leptokurtic", "unrelated"),
}


def check_maxima(data, maxima, tolerance):
    table = compare(*data)
    for (name, (family, structure)), maximum in zip(MODELS.items(), maxima, strict=True):
        if maximum is not None:
            assert table.log_likelihood[name] == approx(maximum, abs=tolerance)
            for n_starts in (None, 1):
                result = fit(*data, family=family, structure=structure, n_starts=n_starts)
                assert result.log_likelihood == approx(maximum, abs=tolerance)
    return table


def test_microtus(flury):
    data = flury_data.microtus(flury)
    table = check_maxima(data, [289.31941, 293.95070, 290.41575, 294.21956], 1e-4)
    result = table.fits["LN-CPC"]
    assert result.beta.tolist() == approx([4.8813, 1.8245], abs=1e-3)
    assert result.components[:, 0].tolist() == approx([0.8882, 0.4595], abs=1e-4)
    assert (100 * result.eigenvalues).flatten().tolist() == approx(
        [0.4436, 0.1304, 0.3756, 0.1226], abs=1e-4
    )
    assert list(table.n_parameters.values()) == [9, 11, 10, 12]
    assert (table.aic["N-CPC"], table.bic["N-CPC"]) == approx((-560.639, -538.241), abs=1e-3)
    assert table.tests.p_value["N-CPC", "N-PC"] == approx(0.139, abs=1e-3)
    assert ("LN-CPC", "N-PC") not in table.tests.p_value
    mardia = mardia_test(*data)
    assert list(mardia.excess_kurtosis.values()) == approx([2.8572, 1.6156], abs=1e-4)
    assert list(mardia.z.values()) == approx([2.3420, 1.3697], abs=1e-4)
    assert list(mardia.p_value.values()) == approx([0.0192, 0.1708], abs=1e-4)


def test_soldiers(flury):
    as_split, by_sex = (flury_data.soldiers(flury, by_sex) for by_sex in (False, True))
    check_maxima(as_split, [1176.16633, 1191.41105, 1178.09077, 1192.92688], 1e-4)
    table = check_maxima(by_sex, [1275.81244, 1279.01593, 1283.87943, 1284.82292], 1e-4)
    assert table.tests.statistic["N-CPC", "N-PC"] == approx(16.13, abs=0.005)
    assert list(mardia_test(*as_split).z.values()) == approx([1.1299, 7.6213], abs=1e-4)
    assert fit_covariances(*unbiased(*by_sex)).chi_square == approx(15.86930, abs=1e-5)


def test_iris_and_penguins_with_beta_on_its_boundary():
    flowers = check_maxima(iris(), [None, -53.2107, None, -21.2855], 1e-3)
    birds = check_maxima(penguins(), [2113.0249, 2114.4707, 2125.3209, 2127.0296], 1e-3)
    assert flowers.fits["LN-CPC"].beta[1] == 0
    assert birds.fits["LN-CPC"].beta[0] == 0


@pytest.mark.parametrize("base", ["frame", "permutation"])
def test_users_own_lbfgs_loop(flury, base):
    x, groups = flury_data.microtus(flury)
    model = LNCPCModel.from_data(x, groups, base=base)
    optimizer = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = model(x, groups)
        loss.backward()
        return loss

    for _ in range(10):
        optimizer.step(closure)
    assert -model(x, groups).item() == approx(293.95070, abs=1e-3)


def test_adam_on_mini_batches(flury):
    frame, groups = flury_data.microtus(flury)
    x, model = torch.tensor(frame.to_numpy()), LNCPCModel.from_data(frame, groups)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    assert -model(x, groups).item() < 293.95070 - 0.5
    for _ in range(400):
        for batch in torch.randperm(len(x)).chunk(3):
            optimizer.zero_grad()
            model(x[batch], groups[batch.numpy()]).backward()
            optimizer.step()
        scheduler.step()
    assert -model(x, groups).item() == approx(293.95070, abs=0.02)


def plain_chi_square(matrices, sizes, rescale):
    """For equal or, by Flury's fixed-point iteration, proportional matrices."""
    matrices, n = np.array(matrices), np.array(sizes) - 1
    ratios = np.ones((len(n), 1, 1))
    for _ in range(200):
        shared = np.average(matrices / ratios, 0, n)
        if rescale:
            ratios[:, 0, 0] = np.linalg.solve(shared, matrices).trace(0, 1, 2) / len(shared)
    return n @ np.log(np.linalg.det(ratios * shared) / np.linalg.det(matrices))


def check_hierarchy(data, exact, approximate):
    table = flury_hierarchy(*data)
    # Phillips' last decimal is not reliable (53.178 for the voles is below the true minimum), so
    # these two levels are also held to plain formulas.
    assert table.chi_square["equal"] == approx(plain_chi_square(*data, False), abs=1e-8)
    assert table.chi_square["proportional"] == approx(plain_chi_square(*data, True), abs=1e-8)
    for name, (chi_square, df, tolerance) in exact.items():
        assert (table.chi_square[name], table.df[name]) == (approx(chi_square, abs=tolerance), df)
    for name, (chi_square, df) in approximate.items():
        assert chi_square - 0.2 < table.chi_square[name] < chi_square + 1e-3
        assert table.df[name] == df
    assert sum(table.step_up.statistic.values()) == approx(table.chi_square["equal"])
    assert table.jump_up.statistic["CPC", "unrelated"] == approx(table.chi_square["CPC"])
    return table


def test_hierarchy_of_iris():
    exact = {
        "equal": (146.663, 20, 1e-3),
        "proportional": (112.321, 18, 1.5e-3),
        "CPC": (63.90994, 12, 1e-5),
    }
    table = check_hierarchy(
        unbiased(*iris()), exact, {"CPC(2)": (51.283, 10), "CPC(1)": (42.739, 6)}
    )
    result = table.fits["CPC"]
    loadings = [
        [0.7367, 0.2468, 0.6047, 0.1753],
        [0.1640, 0.8346, -0.5221, -0.0628],
        [0.6471, -0.4655, -0.5002, -0.3382],
        [0.1084, -0.1607, -0.3338, 0.9225],
    ]
    assert result.components.T.numpy() == approx(np.array(loadings), abs=1e-4)
    assert (100 * result.eigenvalues[:, 0]).tolist() == approx([14.644, 48.460, 69.223], abs=1e-3)
    assert (table.best, table.aic["unrelated"]) == ("unrelated", approx(40))


def test_hierarchy_of_turtles(flury):
    turtles = flury_data.read(flury, "turtles")
    x = np.log(turtles[["Length", "Width", "Height"]].astype(float))
    exact = {
        "equal": (14.830, 6, 1e-3),
        "proportional": (10.546, 5, 1e-3),
        "CPC": (7.92995, 3, 1e-5),
    }
    check_hierarchy(unbiased(x, turtles["Gender"]), exact, {"CPC(1)": (7.827, 2)})


def test_hierarchy_of_voles():
    triangles = [
        (112.01, 106.64, 108.13, 52.97, 54.75, 33.86),
        (86.08, 81.66, 85.54, 40.24, 42.08, 26.66),
        (65.40, 60.23, 62.27, 24.69, 23.47, 16.33),
        (88.66, 79.11, 80.57, 41.32, 38.81, 23.97),
    ]
    matrices = [[[a, b, d], [b, c, e], [d, e, f]] for a, b, c, d, e, f in triangles]
    exact = {
        "equal": (53.868, 18, 1.5e-3),
        "proportional": (53.178, 15, 5e-3),
        "CPC": (15.47092, 9, 1e-5),
    }
    check_hierarchy((matrices, [173, 141, 88, 76]), exact, {"CPC(1)": (7.022, 6)})
