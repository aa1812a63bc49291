import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pytest import approx
from scipy import stats

from tests.studies import STRUCTURES, fit_as, simulate, unbiased, with_gaps
from torch_plr import compare_mixtures, fit, fit_covariances, fit_mixture, plot

matplotlib.use("agg")
X, GROUPS = simulate()
FRAME = pd.DataFrame(X, columns=[r"$\broken{$", "a_b", "50%"])
LABELS = np.array(["$5 to $9", "_hidden", "plain"])[GROUPS]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("structure", STRUCTURES)
def test_plots_draw_on_what_they_are_given_with_literal_names(structure):
    result = fit_as(FRAME, LABELS, "leptokurtic", structure, n_starts=1)
    figure, (_, axes) = pyplot.figure(), pyplot.subplots(1, 3)
    assert plot.pairs(result, FRAME, LABELS, figure=figure) is figure
    assert plot.eigenvalues(result, ax=axes[0]) is axes[0]
    assert plot.loadings(result, group="plain", ax=axes[1]) is axes[1]
    assert plot.qq(result, FRAME, LABELS, ax=axes[2]) is axes[2]
    for each in (figure, axes[0].figure):
        each.savefig(io.BytesIO())  # Typesetting the first name would fail here.
    for legend in (figure.legends[0], axes[0].get_legend(), axes[2].get_legend()):
        assert [text.get_text() for text in legend.get_texts()[:3]] == list(result.groups)
    assert [text.get_text() for text in axes[1].get_xticklabels()] == list(FRAME.columns)


def test_ellipses_and_axes_are_the_fitted_ones():
    result = fit(X[:, :2], GROUPS, family="normal")
    (ax,) = plot.pairs(result, X[:, :2], GROUPS, level=0.9).axes
    for gid in ("ellipse", "axis"):
        points = next(line for line in ax.lines if line.get_gid() == gid).get_xydata()
        assert result.mahalanobis(points)[:, 0].numpy() ** 2 == approx(stats.chi2(2).ppf(0.9), 1e-4)
    assert result.transform(points, [0, 0])[:, 1].tolist() == approx([0, 0], abs=1e-9)


def test_the_ellipses_of_a_fit_of_rank_one_are_its_axis():
    with pytest.warns(UserWarning, match="rank=1 leaves out"):
        result = fit(X[:, :2], GROUPS, family="normal", rank=1)
    (ax,) = plot.pairs(result, X[:, :2], GROUPS).axes
    ellipse, axis = (line.get_xydata() for line in ax.lines[1:3])
    assert np.ptp(ellipse, axis=0) == approx(np.ptp(axis, axis=0))


def test_bars_are_standard_errors():
    result = fit_covariances(*unbiased(X, GROUPS))
    errors = result.standard_errors()
    for ax, expected in [
        (plot.eigenvalues(result), errors.eigenvalues[1]),
        (plot.loadings(result), errors.components[:, 1]),
    ]:
        bars = np.array(ax.containers[1].lines[2][0].get_segments())
        assert (bars[:, 1, 1] - bars[:, 0, 1]) / 2 == approx(expected.numpy())
    assert "no standard errors" in plot.eigenvalues(fit(X, GROUPS, shrinkage=0.1)).get_ylabel()


def test_qq_uses_the_fitted_family():
    result = fit(X, GROUPS, family="student-t")
    expected, observed = plot.qq(result, X, GROUPS).lines[0].get_data()
    law = stats.f(3, result.shape_parameters["degrees_of_freedom"][0].item())
    assert expected**2 == approx(3 * law.ppf((np.arange(80) + 0.5) / 80), rel=1e-4)
    assert observed == approx(np.sort(result.mahalanobis(X[:80], GROUPS[:80])))


def test_misuse_is_named():
    result = fit(X, GROUPS, family="normal", structure="unrelated")
    with pytest.raises(ValueError, match="group="):
        plot.loadings(result)
    with pytest.raises(ValueError, match="1 to 12 variables"):
        plot.pairs(result, X, GROUPS, columns=[])
    with pytest.raises(ValueError, match="two different components"):
        plot.scores(result, X, GROUPS, components=(0, 3))
    with pytest.raises(ValueError, match="several groups"):
        plot.qq(result, X, None)
    assert not pyplot.get_fignums()


def test_many_groups_and_columns_leave_the_data_uncovered():
    random = np.random.default_rng(0)
    x = random.normal(size=(1200, 30)) * np.geomspace(9, 1, 30)
    groups = [f"population {i % 20}" for i in range(1200)]
    result = fit(x, groups, family="normal", n_starts=1)
    figure = plot.pairs(result, x, groups)
    drawn = [(figure.legends[0], ax) for ax in figure.axes]
    for ax in (plot.eigenvalues(result), plot.qq(result, x, groups), plot.loadings(result)):
        drawn.append((ax.get_legend(), ax))
    assert len(figure.axes) == 6
    for legend, ax in drawn:
        ax.figure.canvas.draw()
        box = legend.get_window_extent()
        assert not box.overlaps(ax.get_window_extent())
        assert ax.figure.bbox.contains(*box.p0) and ax.figure.bbox.contains(*box.p1)


def test_plots_of_a_fit_in_a_subspace():
    x = np.c_[X, X.sum(1)]
    result = fit(x, GROUPS, rank="auto", n_starts=1)
    assert len(plot.pairs(result, x, GROUPS).axes) == 6
    assert len(plot.loadings(result).get_xticks()) == 4
    assert len(plot.eigenvalues(result).get_xticks()) == 3
    expected = plot.qq(fit(X, GROUPS, n_starts=1), X, GROUPS).lines[0].get_xydata()
    assert plot.qq(result, x, GROUPS).lines[0].get_xydata() == approx(expected, rel=0.1)


def test_plots_of_mixtures():
    x = X + 9 * GROUPS[:, None]
    table = compare_mixtures(x, [2, 3, 300], structures=["equal", "cpc"], n_starts=1)
    equal, _, best = plot.criteria(table).lines
    assert equal.get_ydata()[:2] == approx([table.bic[k, "normal", "equal"] for k in (2, 3)])
    assert best.get_xydata().tolist() == [[3, table.bic[table.best]]]
    result = table.fits[table.best]
    for groups in (None, result.labels, [None] * len(x)):
        lines = plot.qq(result, x, groups).lines[:3]
        assert tuple(len(line.get_xdata()) for line in lines) == result.sizes
    for each in (plot.pairs(result, x), plot.eigenvalues(result), plot.loadings(result)):
        each.figure.savefig(io.BytesIO())


@pytest.mark.parametrize("structure", ["spherical", "VVI", "EVE", "VEV"])
def test_every_plot_takes_gaps_and_any_structure(structure):
    x, groups = simulate()
    x = with_gaps(x + 3 * groups[:, None], 0.1)
    options = {"family": "normal", "structure": structure, "missing": "marginalize", "n_starts": 1}
    for result, labels in (
        (fit(x, groups, **options), groups),
        (fit_mixture(x, 3, **options), None),
    ):
        lines = plot.pairs(result, x, labels).axes[0].lines
        assert sum(len(line.get_xdata()) for line in lines if line.get_marker() != "None") == len(x)
        assert plot.qq(result, x, labels).lines and plot.eigenvalues(result).lines
        assert plot.loadings(result, group=0).lines and plot.scores(result, x, labels).lines


def ellipses_of(ax):
    return [line.get_xydata() for line in ax.lines if line.get_gid() == "ellipse"]


@pytest.mark.parametrize("family", ["normal", "student-t"])
def test_scores_with_ellipses_that_hold_their_level(family):
    result = fit(X, GROUPS, family=family, n_starts=1)
    ax = plot.scores(result, X, GROUPS, components=(2, 0), level=0.9)
    assert ax.lines[2].get_xydata() == approx(result.transform(X[GROUPS == 1])[:, [2, 0]].numpy())
    offsets = ellipses_of(ax)[1] - result.transform(result.means)[1, [2, 0]].numpy()
    df = result.shape_parameters.get("degrees_of_freedom", [1e9] * 3)[1]
    y = (offsets**2 / result.eigenvalues[1, [2, 0]].numpy()).sum(1)
    assert y == approx(2 * stats.f(2, float(df)).ppf(0.9), rel=1e-3)
    pooled = np.bincount(GROUPS) @ result.eigenvalues.numpy()
    assert ax.get_xlabel().startswith(f"PC3 ({pooled[2] / pooled.sum():.1%}")


def test_components_that_are_not_shared_are_each_groups_own():
    result = fit(X, GROUPS, family="normal", structure="unrelated")
    ax = plot.scores(result, X, GROUPS)
    assert ax.lines[0].get_xydata() == approx(result.transform(X, GROUPS)[:80, :2].numpy())
    assert "own" in ax.get_xlabel()


@pytest.mark.parametrize("family", ["leptokurtic", "student-t"])
def test_one_variable_has_a_histogram_and_its_density(family):
    column = pd.Series(X[:, 0] + 9 * GROUPS, name="length")
    result = fit_mixture(column, 3, family=family, n_starts=1)
    (ax,) = plot.pairs(result, column).axes
    grid, total = ax.lines[-1].get_data()
    assert total == approx(result.log_density(grid[:, None]).exp().numpy())
    assert sum(bar.get_width() * bar.get_height() for bar in ax.patches) == approx(1)
    assert ax.get_xlabel() == "length"

    (ax,) = plot.pairs(fit(X, GROUPS, family=family, n_starts=1), X, GROUPS, columns=[1]).axes
    areas = [np.trapezoid(*line.get_data()[::-1]) for line in ax.lines[:3]]
    assert areas == approx(np.bincount(GROUPS) / len(X), abs=0.01)


def test_noise_is_drawn_and_named():
    x = np.vstack([X + 9 * GROUPS[:, None], np.random.default_rng(0).uniform(-20, 40, (40, 3))])
    result = fit_mixture(x, 3, family="normal", noise=True)
    for groups in (None, result.labels):
        for ax in (
            plot.scores(result, x, groups),
            plot.pairs(result, x, groups, columns=[0, 1]).axes[0],
        ):
            assert len(ax.lines[0].get_xdata()) == (result.labels == -1).sum() >= 39
            assert ax.get_legend().get_texts()[3].get_text() == "noise"
        assert (
            tuple(len(line.get_xdata()) for line in plot.qq(result, x, groups).lines[:3])
            == result.sizes
        )


def test_the_names_of_hundreds_of_variables_do_not_overlap():
    x = np.random.default_rng(0).normal(size=(60, 300)).cumsum(1)
    with pytest.warns(UserWarning, match="leaves out"):
        ax = plot.loadings(fit(x, np.arange(60) % 2, family="normal", rank=4))
    assert len(ax.get_xticks()) == 25 and ax.figure.get_figwidth() <= 10
    assert len(ax.lines[0].get_ydata()) == 300
