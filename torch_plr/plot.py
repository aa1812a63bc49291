"""Plots of a fitted model. They need matplotlib, the extra ``[plot]``.

Each takes an optional axes or figure to draw on, and returns it. Names are shown literally. Groups
differ in marker as well as colour, and the colours are Okabe and Ito's, chosen for colour-blind
readers. For a mixture, a row without a label is drawn in its most probable group.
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
    draw_ellipse,
    draw_estimates,
    name_keys,
    pyplot,
    style,
    thinned,
    wrapped,
)
from torch_plr._stats.api.mixture_comparison import MixtureComparison
from torch_plr._stats.models.radial import quantiles
from torch_plr._stats.results.mixture import MixtureResult
from torch_plr._stats.results.prediction import read_rows
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.results.summary import component_names
from torch_plr._stats.warning import listed

__all__ = ["criteria", "eigenvalues", "loadings", "pairs", "qq"]
_MOST_VARIABLES, _VARIABLES_PICKED = 12, 4  # Beyond the first, a pair plot picks its variables.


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

    Args:
        result: A fit or a mixture.
        x: The rows, as a tensor, array or data frame of shape (n, d).
        groups: A label for each row, or the name of a column of `x`, as in `fit`. It may be left
            out for a fit of one group, and for a mixture, which puts a row without a label in its
            most probable group.
        columns: The names of 2 to 12 variables to show. The default is all of them or, of more than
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
    if not 2 <= len(shown) <= _MOST_VARIABLES:
        raise ValueError(f"A pair plot needs 2 to 12 variables. Got {len(shown)}. Pass columns=.")
    if not 0 < level < 1:
        raise ValueError(f"Expected a level between 0 and 1. Got {level}.")
    rows, index = (part.cpu().numpy() for part in _grouped(result, x, groups))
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
    means = estimate.means.cpu().numpy()

    for (i, j), ax in np.ndenumerate(grid):
        if j > i:
            ax.remove()
            continue
        pair = [shown[j], shown[i + 1]]
        for group, radius in enumerate(radii):
            members = np.flatnonzero(index == group)
            points = rows[members[thinned(len(members))]][:, pair]
            faint = {"markersize": 3 + 3 / size, "alpha": 0.25 if is_crowded else 0.55}
            ax.plot(*points.T, **style(group), **faint, markeredgewidth=0)
            if is_crowded:  # Colours repeat, so the marker at its centre names each ellipse.
                ax.plot(
                    *means[group, pair], **style(group), markeredgecolor="white", ms=8, zorder=3
                )
            draw_ellipse(ax, means[group, pair], radius * semiaxes[group, pair], group, n_axes)
        if i == size - 1:
            ax.set_xlabel(wrapped(result.columns[pair[0]]), **LITERAL)
        if j == 0:
            ax.set_ylabel(wrapped(result.columns[pair[1]]), **LITERAL)

    axes_keys = [pyplot.Line2D([], [], color="0.15", ls=AXIS_DASHES[h]) for h in range(n_axes)]
    add_legend(figure if size > 1 else grid[0, 0], result, axes_keys, component_names(n_axes))
    return figure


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

    The errors are computed if need be. A fit that can have none is drawn without bars.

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
    errors, ax = _errors(result), axes_or_new(ax, 0.35 * d)
    matrices = result._fitted.dense_on_columns.group_components()
    for series, index in enumerate(chosen):
        spread = None if errors is None else errors.components.expand_as(matrices)[which, :, index]
        draw_estimates(ax, matrices[which, :, index], spread, series, len(chosen))
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    names = [str(column) for column in result.columns]
    angle = 30 if d <= _MOST_VARIABLES else 60
    ax.set_xticks(range(d), names, rotation=angle, ha="right", rotation_mode="anchor", **LITERAL)
    ax.set_ylabel(_with_bars("Loading", errors))
    keys = [pyplot.Line2D([], [], **style(series)) for series in range(len(chosen))]
    labels = [component_names(d)[index] for index in chosen]
    ax.legend(keys, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return ax


def qq(result: CPCResult, x: Any, groups: Any = None, *, ax: Any = None) -> Any:
    """Plot each group's Mahalanobis distances against the quantiles of its fitted family.

    Points above the line at the right mean tails heavier than the family allows. Rows with gaps are
    left out, as their distances have another distribution. A group shows at most 2,000 points,
    which include its 100 largest distances. Every row counts once, so for a weighted fit, repeat
    each row as often as its weight says.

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
    """Read the rows and their groups' indices. A mixture supplies any that are not given."""
    is_mixture = isinstance(result, MixtureResult)
    rows, index = read_rows(
        result._fitted, x, groups, needs_groups=not is_mixture, labels_may_be_missing=is_mixture
    )
    if index is not None and not is_mixture:
        return rows, index
    likeliest = result.group_probabilities(rows).argmax(-1)
    return rows, likeliest if index is None else index.where(index >= 0, likeliest)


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
