"""Plots of a fitted model. They need matplotlib, the extra ``[plot]``.

Each takes an optional axes or figure to draw on, and returns it. Names are shown literally. Groups
differ in marker as well as colour, and the colours are Okabe and Ito's, chosen for colour-blind
readers. For a mixture, a row without a label is drawn in its most probable group,
and noise is grey.
"""

import math
from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch

from torch_plr._drawing import (
    AXIS_DASHES,
    FEW_GROUPS,
    LEGEND_ROWS,
    LITERAL,
    add_legend,
    axes_or_new,
    draw_dots,
    draw_estimates,
    draw_groups,
    draw_histogram,
    name_keys,
    pyplot,
    style,
    thinned,
    wrapped,
)
from torch_plr._stats.api.mixture_comparison import MixtureComparison
from torch_plr._stats.models.radial import planar_quantile, quantiles
from torch_plr._stats.models.structures import component_name
from torch_plr._stats.results.mixture import MixtureResult
from torch_plr._stats.results.prediction import read_clustered, read_rows
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.results.summary import component_names
from torch_plr._stats.warning import listed

__all__ = ["criteria", "eigenvalues", "loadings", "pairs", "qq", "scores"]
_MOST_VARIABLES, _VARIABLES_PICKED = 12, 4  # Beyond the first, a pair plot picks its variables.
_MOST_MARKED, _MOST_NAMED = 40, 25  # Beyond the first, loadings are dots, with so many names.


def pairs(
    result: CPCResult,
    x: Any,
    groups: Any = None,
    *,
    columns: Sequence[Hashable] | None = None,
    level: float = 0.95,
    figure: Any = None,
) -> Any:
    """Scatter each pair of variables, with each group's fitted ellipse and the common axes.

    An ellipse is the projection of the ellipsoid that holds the share `level` of the group. The
    lines are the projections of its first three shared axes, or of the first if there are more than
    six groups. A group shows at most 2,000 of its rows, each wherever both values were seen.

    One variable gets a histogram, stacked by group, under the fitted densities.

    Args:
        result: A fit or a mixture.
        x: The rows, as a tensor, array or data frame of shape (n, d).
        groups: A label for each row, or the name of a column of `x`, as in `fit`. It may be left
            out for a fit of one group, and for a mixture, which puts a row without a label in its
            most probable group.
        columns: The names of 1 to 12 variables to show. The default is all of them or, of more than
            12, one for each of the four leading components.
        level: The probability within each ellipsoid, between 0 and 1.
        figure: The matplotlib figure to draw on; by default a new one.

    Returns:
        The figure that was drawn on.

    Raises:
        ValueError: If `columns` or `level` is not as described, the fit has no means, or `x` or
            `groups` does not match the fit.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> import torch
        >>> from torch_plr import fit, plot
        >>> x, groups = torch.randn(100, 2) * torch.tensor([3.0, 1.0]), ["a", "b"] * 50
        >>> result = fit(x, groups, family="normal")
        >>> len(plot.pairs(result, x, groups).axes)
        1
        >>> plt.close()
    """
    shown = _picked(result) if columns is None else _positions(result.columns, columns, "columns")
    is_crowded = len(result.groups) > FEW_GROUPS
    if not 1 <= len(shown) <= _MOST_VARIABLES:
        raise ValueError(f"A pair plot needs 1 to 12 variables. Got {len(shown)}. Pass columns=.")
    _check_level(level)
    rows, index = (part.cpu().numpy() for part in _grouped(result, x, groups))
    if len(shown) == 1:
        curves = _marginal_densities(result, shown[0], rows[:, shown[0]], index)
        figure = figure or pyplot.figure(layout="constrained")
        draw_histogram(ax := figure.subplots(), rows[:, shown[0]], index, *curves)
        ax.set_xlabel(wrapped(result.columns[shown[0]]), **LITERAL)
        add_legend(ax, result)
        return figure
    size = len(shown) - 1
    if figure is None:
        side = max(5.5, 2.6 * size)
        for_legend = 1.5 if is_crowded else 0
        figure = pyplot.figure(figsize=(side + for_legend, side), layout="constrained")
    grid = figure.subplots(size, size, sharex="col", sharey="row", squeeze=False)
    estimate = result._fitted.dense_on_columns
    n_axes = min(result.n_common, 1 if is_crowded else len(AXIS_DASHES))
    radii = [_distance_quantiles(result, g, [level]).item() for g in range(len(result.groups))]
    semiaxes = (estimate.components * result.eigenvalues.sqrt().unsqueeze(-2)).cpu().numpy()
    semiaxes, means = semiaxes * np.array(radii)[:, None, None], estimate.means.cpu().numpy()

    for (i, j), ax in np.ndenumerate(grid):
        if j > i:
            ax.remove()
            continue
        pair = [shown[j], shown[i + 1]]
        draw_groups(
            ax, rows[:, pair], index, means[:, pair], semiaxes[:, pair], n_axes, 3 + 3 / size
        )
        if i == size - 1:
            ax.set_xlabel(wrapped(result.columns[pair[0]]), **LITERAL)
        if j == 0:
            ax.set_ylabel(wrapped(result.columns[pair[1]]), **LITERAL)

    axes_keys = [pyplot.Line2D([], [], color="0.15", ls=AXIS_DASHES[h]) for h in range(n_axes)]
    add_legend(figure if size > 1 else grid[0, 0], result, axes_keys, component_names(n_axes))
    return figure


def scores(
    result: CPCResult,
    x: Any,
    groups: Any = None,
    *,
    components: Sequence[int] = (0, 1),
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Scatter the rows on two components, with each group's fitted ellipse.

    On shared components the scores are those of ``result.transform(x)``, so the groups lie apart as
    their means do. If a component is not shared, each group is centred and scored on its own. The
    axes give each component's share of the variance within groups.

    Args:
        result: A fit or a mixture.
        x: The rows, as a tensor, array or data frame of shape (n, d).
        groups: A label for each row, or the name of a column of `x`, as in `pairs`.
        components: The indices, from 0, of the components to draw across and up.
        level: The probability within each ellipse, between 0 and 1.
        ax: The matplotlib axes to draw on; by default new ones.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `components` or `level` is not as described, the fit has no means, or `x` or
            `groups` does not match the fit.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> import torch
        >>> from torch_plr import fit, plot
        >>> x, groups = torch.randn(100, 2) * torch.tensor([3.0, 1.0]), ["a", "b"] * 50
        >>> plot.scores(fit(x, groups, family="normal"), x, groups).get_ylabel()[:5]
        'PC2 ('
        >>> plt.close()
    """
    pair, fitted = list(components), result._fitted
    if len(pair) != 2 or pair[0] == pair[1] or not all(h in range(result.rank) for h in pair):
        raise ValueError(
            f"Expected two different components, as indices from 0 to {result.rank - 1}. Got "
            f"{pair}. For one variable, use pairs."
        )
    _check_level(level)
    rows, index = _grouped(result, x, groups)
    are_shared = max(pair) < result.n_common or len(result.groups) == 1
    if are_shared:
        points, centres = (result.transform(each)[:, pair] for each in (rows, result.means))
    else:  # Noise has no axes to be scored on.
        rows, index = rows[index >= 0], index[index >= 0]
        points = result.transform(rows, [result.groups[group] for group in index.tolist()])[:, pair]
        centres = points.new_zeros(len(result.groups), 2)

    shapes = fitted.estimate.shape_parameters
    y = shapes.new_tensor(
        [[planar_quantile(fitted.family, each, result.rank, level)] for each in shapes]
    )
    semiaxes = (y * result.eigenvalues[:, pair]).sqrt().diag_embed()
    ax = axes_or_new(ax, 8 if len(result.groups) > FEW_GROUPS else 0)
    xy, codes, middles, radii = (each.cpu().numpy() for each in (points, index, centres, semiaxes))
    draw_groups(ax, xy, codes, middles, radii, n_axes=0, markersize=5)

    totals = result.eigenvalues.sum(-1) / result.explained_variance_ratio.sum(-1)
    shares = fitted.moments.pool(result.eigenvalues) / fitted.moments.pool(totals)
    whose = "" if are_shared else "Each group's own "
    within = " within groups" if len(result.groups) > 1 else ""
    across, up = (f"{whose}{component_name(h)} ({shares[h]:.1%} of variance{within})" for h in pair)
    ax.set(xlabel=across, ylabel=up)
    add_legend(ax, result)
    return ax


def eigenvalues(result: CPCResult, *, ax: Any = None) -> Any:
    """Plot each group's eigenvalues on a log scale, with bars of one standard error.

    The errors are computed if need be. A fit that can have none is drawn without bars.

    Args:
        result: A fit or a mixture.
        ax: The matplotlib axes to draw on; by default new ones.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> import torch
        >>> from torch_plr import fit, plot
        >>> x, groups = torch.randn(100, 2) * torch.tensor([3.0, 1.0]), ["a", "b"] * 50
        >>> result = fit(x, groups, family="normal")
        >>> plot.eigenvalues(result).get_yscale()
        'log'
        >>> plt.close()
    """
    k, d = result.eigenvalues.shape
    for_legend = 2.5 if k > FEW_GROUPS else 0
    errors, ax = _errors(result), axes_or_new(ax, 0.3 * d + for_legend)
    for group in range(k):
        spread = None if errors is None else errors.eigenvalues[group]
        draw_estimates(ax, result.eigenvalues[group], spread, group, k)
    ax.set_xticks(range(d), component_names(d), rotation=90 if d > 10 else 0)
    ax.set(yscale="log", ylabel=_with_bars("Eigenvalue", errors))
    add_legend(ax, result)
    return ax


def loadings(
    result: CPCResult,
    *,
    components: Sequence[int] | None = None,
    group: Hashable = None,
    ax: Any = None,
) -> Any:
    """Plot the loadings of some components by variable, with bars of one standard error.

    The errors are computed if need be. A fit that can have none is drawn without bars. Beyond 40
    variables, only some are named, among them that of each component's largest loading. Bars are
    then drawn only if the errors are known or quick to compute.

    Args:
        result: A fit or a mixture.
        components: The indices of the components, from 0; by default up to the first four, of which
            only the shared ones unless `group` is given.
        group: The label of the group whose components to show. It is needed only for components
            that are not shared.
        ax: The matplotlib axes to draw on; by default new ones.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `group` is unknown, no component is chosen, or one is out of range or needs a
            `group`.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> import torch
        >>> from torch_plr import fit, plot
        >>> x, groups = torch.randn(100, 2) * torch.tensor([3.0, 1.0]), ["a", "b"] * 50
        >>> result = fit(x, groups, family="normal")
        >>> plot.loadings(result, components=[0]).get_ylabel()
        'Loading ± 1 standard error'
        >>> plt.close()
    """
    d = len(result.columns)
    available = result.rank if group is not None or len(result.groups) == 1 else result.n_common
    chosen = list(range(min(4, available)) if components is None else components)
    if not chosen or not all(0 <= index < available for index in chosen):
        raise ValueError(
            f"This fit has {result.rank} components, of which {result.n_common} are shared. "
            f"Got {chosen}. Pass indices from 0, and group= for components that are not shared."
        )
    which = 0 if group is None else _positions(result.groups, [group], "group")[0]
    is_dense = d > _MOST_MARKED
    errors = result._lazy_errors.ready() if is_dense else _errors(result)
    ax = axes_or_new(ax, 9 if is_dense else 0.35 * d)
    matrices = result._fitted.dense_on_columns.group_components()
    for series, index in enumerate(chosen):
        spread = None if errors is None else errors.components.expand_as(matrices)[which, :, index]
        if is_dense:
            draw_dots(ax, matrices[which, :, index], spread, series, result.columns)
        else:
            draw_estimates(ax, matrices[which, :, index], spread, series, len(chosen))
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    places = range(0, d, math.ceil(d / _MOST_NAMED) if is_dense else 1)
    names = [str(result.columns[place]) for place in places]
    angle = 30 if d <= _MOST_VARIABLES else 60
    ax.set_xticks(places, names, rotation=angle, ha="right", rotation_mode="anchor", **LITERAL)
    ax.set_ylabel(_with_bars("Loading", errors))
    keys = [pyplot.Line2D([], [], **style(series)) for series in range(len(chosen))]
    labels = [component_name(index) for index in chosen]
    ax.legend(keys, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return ax


def qq(result: CPCResult, x: Any, groups: Any = None, *, ax: Any = None) -> Any:
    """Plot each group's Mahalanobis distances against the quantiles of its fitted family.

    Points above the line at the right mean tails heavier than the family allows. Noise and rows
    with gaps are left out, as their distances have another distribution. A group shows at most
    2,000 points, which include its 100 largest distances. Every row counts once, so for a weighted
    fit, repeat each row as often as its weight says.

    Args:
        result: A fit or a mixture.
        x: The rows, as a tensor, array or data frame of shape (n, d).
        groups: A label for each row, or the name of a column of `x`, as in `fit`. It may be left
            out for a fit of one group, and for a mixture, which puts a row without a label in its
            most probable group.
        ax: The matplotlib axes to draw on; by default new ones.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `x` or `groups` does not match the fit, or the fit is from covariance
            matrices and so has no means.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> import torch
        >>> from torch_plr import fit, plot
        >>> x, groups = torch.randn(100, 2) * torch.tensor([3.0, 1.0]), ["a", "b"] * 50
        >>> result = fit(x, groups, family="normal")
        >>> plot.qq(result, x, groups).get_xlabel()
        'Quantile of the fitted normal family'
        >>> plt.close()
    """
    rows, index = _grouped(result, x, groups)
    ax = axes_or_new(ax, 8 if len(result.groups) > FEW_GROUPS else 0)
    for group, label in enumerate(result.groups):
        members = rows[(index == group) & ~rows.isnan().any(1)]
        observed = result.mahalanobis(members, [label] * len(members)).sort().values.cpu().numpy()
        places = thinned(len(observed))
        expected = _distance_quantiles(result, group, (places + 0.5) / max(1, len(observed)))
        ax.plot(expected, observed[places], **style(group), markersize=4, alpha=0.7)
    ax.axline((result.rank**0.5,) * 2, slope=1, color="0.4", linewidth=0.8, zorder=0)
    ax.set_xlabel(f"Quantile of the fitted {result.family} family", **LITERAL)
    ax.set_ylabel("Mahalanobis distance")
    add_legend(ax, result)
    return ax


def criteria(table: MixtureComparison, *, criterion: str = "bic", ax: Any = None) -> Any:
    """Plot the BIC or ICL of a comparison of mixtures against the number of groups.

    Each family and structure has a line, and a ring marks the smallest value, which is the best.

    Args:
        table: The table that `compare_mixtures` returned.
        criterion: Either ``"bic"`` or ``"icl"``.
        ax: The matplotlib axes to draw on; by default new ones.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If `criterion` is neither of those.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> import torch
        >>> from torch_plr import compare_mixtures, plot
        >>> x = torch.cat([torch.randn(60, 2), torch.randn(40, 2) + 10])
        >>> table = compare_mixtures(
        ...     x, [1, 2], families=["normal"], structures=["equal"], n_starts=1
        ... )
        >>> plot.criteria(table).get_ylabel()
        'BIC (smaller is better)'
        >>> plt.close()
    """
    if criterion not in ("bic", "icl"):
        raise ValueError(f'Expected criterion to be "bic" or "icl". Got {criterion!r}.')
    values: dict[Any, Any] = table.columns[criterion]
    counts, families, structures = (list(dict.fromkeys(part)) for part in zip(*values, strict=True))
    ax, names = axes_or_new(ax, 0), []
    for (line, family), (series, structure) in product(enumerate(families), enumerate(structures)):
        heights = np.array([values[k, family, structure] for k in counts], dtype=float)
        ax.plot(counts, heights, **style(series) | {"linestyle": AXIS_DASHES[line % 3]})
        names.append(f"{family}, {structure}" if len(families) > 1 else structure)
    keys = ax.lines[-len(names) :]
    if table.fits:
        best = min(table.fits, key=values.__getitem__)
        n_groups, _, _ = best
        ax.plot(n_groups, values[best], "o", markersize=14, fillstyle="none", color="0.15")
    ax.set(xticks=counts, xlabel="Groups", ylabel=f"{criterion.upper()} (smaller is better)")
    place: dict[str, Any] = {}
    if len(names) > FEW_GROUPS:
        place = {
            "loc": "upper left",
            "bbox_to_anchor": (1, 1),
            "ncols": math.ceil(len(names) / LEGEND_ROWS),
        }
    name_keys(ax.legend(keys, ["name"] * len(names), fontsize="small", **place), names)
    return ax


def _grouped(result: CPCResult, x: Any, groups: Any) -> tuple[torch.Tensor, torch.Tensor]:
    """Read the rows and their groups' indices, or -1 for noise. A mixture supplies any missing."""
    if result._fitted.estimate.is_mixture:
        rows, index, is_noise = read_clustered(result._fitted, x, groups)
        return rows, index.masked_fill(is_noise, -1)
    rows, given = read_rows(result._fitted, x, groups, needs_groups=True)
    assert given is not None
    return rows, given


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"Expected a level between 0 and 1. Got {level}.")


def _marginal_densities(
    result: CPCResult, column: int, values: np.ndarray, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a grid, (m,), each group's part of the density, (k, m), and the total."""
    fitted, estimate = result._fitted, result._fitted.dense_on_columns
    low, high = np.nanmin(values), np.nanmax(values)
    grid = np.linspace(low - (high - low) / 20, high + (high - low) / 20, 400)
    variances = estimate.roots()[:, column].square().sum(-1, keepdim=True)
    y = (variances.new_tensor(grid) - estimate.means[:, column, None]).square() / variances
    shapes = (each.expand_as(y) for each in estimate.shape_parameters.unsqueeze(1).unbind(-1))
    if result.rank == 1:
        logs = fitted.family.log_density(y, 1, *shapes)
    else:
        logs = fitted.family.marginal_log_density(y, 1, result.rank, *shapes)
    densities = (logs.exp() / variances.sqrt()).cpu().numpy()
    if not isinstance(result, MixtureResult):
        seen = index[~np.isnan(values)]
        densities *= np.bincount(seen, minlength=len(densities))[:, None] / len(seen)
        return grid, densities, densities.sum(0)
    densities *= result.proportions.cpu().numpy()[:, None]
    # Noise is drawn as if it were even over the rows' range, which is so for one variable.
    length = result.noise_volume if result.noise_volume and result.rank == 1 else high - low
    return grid, densities, densities.sum(0) + result.noise_proportion / length


def _picked(result: CPCResult) -> list[int]:
    """Choose a pair plot's variables: all, or the one that loads most on each leading component."""
    if len(result.columns) <= _MOST_VARIABLES:
        return list(range(len(result.columns)))
    weights, picked = result._fitted.dense_on_columns.group_components().abs().mean(0), list[int]()
    for index in range(_VARIABLES_PICKED):
        picked.append(int(weights[:, index % result.rank].argmax()))
        weights[picked[-1]] = -1
    return sorted(picked)


def _positions(known: Sequence[Hashable], wanted: Sequence[Hashable], argument: str) -> list[int]:
    for name in wanted:
        if name not in known:
            raise ValueError(f"Expected {argument} to be among {listed(known)}. Got {name!r}.")
    return [known.index(name) for name in wanted]


def _distance_quantiles(result: CPCResult, group: int, probabilities: Any) -> np.ndarray:
    """Compute quantiles of the Mahalanobis distance (not squared) in one fitted group."""
    shape_parameters = result._fitted.estimate.shape_parameters[group]
    levels = shape_parameters.new_tensor(probabilities)
    y = quantiles(result._fitted.family, shape_parameters, result.rank, levels)
    return y.sqrt().cpu().numpy()


def _errors(result: CPCResult) -> Any:
    return None if result._lazy_errors.why_not() else result.standard_errors()


def _with_bars(name: str, errors: Any) -> str:
    return f"{name} (no standard errors)" if errors is None else f"{name} ± 1 standard error"
