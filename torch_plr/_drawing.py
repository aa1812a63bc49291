"""The styles, legends and marks that the plots share."""

import math
import textwrap
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch

from torch_plr._stats.extras import require
from torch_plr._stats.results.result import CPCResult

pyplot = require("matplotlib.pyplot", "matplotlib", "plot")

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
_MARKERS = "o^sDvPX*"
AXIS_DASHES = ("-", "--", ":")
_NOISE = {"color": "0.65", "marker": ".", "linestyle": "none"}
_MOST_POINTS = 2000
FEW_GROUPS = 6  # Beyond this, a legend moves out of the way.
LEGEND_ROWS, _LONGEST_AXIS_LABEL = 20, 22
LITERAL = {"parse_math": False, "usetex": False}


def axes_or_new(ax: Any, inches: float) -> Any:
    """Return `ax` or, if it is None, new axes that are about `inches` wide at least."""
    width, height = pyplot.rcParams["figure.figsize"]
    size = (min(max(width, inches), 24), height * (1.25 if inches > width else 1))
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def wrapped(name: Hashable) -> str:
    return textwrap.fill(str(name), _LONGEST_AXIS_LABEL, break_long_words=False)


def style(series: int) -> dict[str, Any]:
    colour, marker = _COLOURS[series % len(_COLOURS)], _MARKERS[series % len(_MARKERS)]
    return {"color": colour, "marker": marker, "linestyle": "none"}


def add_legend(
    parent: Any, result: CPCResult, more_keys: Sequence[Any] = (), more_names: Sequence[str] = ()
) -> None:
    """Add a legend of the groups to an axes or figure, and beside it if they are many."""
    keys = [pyplot.Line2D([], [], **style(group)) for group in range(len(result.groups))]
    names = [*map(str, result.groups), *more_names]
    if result._fitted.noise:
        keys.append(pyplot.Line2D([], [], **_NOISE))
        names.insert(len(result.groups), "noise")
    place: dict[str, Any] = {}
    if len(result.groups) > FEW_GROUPS:
        place = {
            "fontsize": "small",
            "ncols": math.ceil(len(keys) / LEGEND_ROWS),
            "frameon": False,
        }
        is_axes = hasattr(parent, "plot")
        place |= {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_axes else _beside(parent)
    name_keys(parent.legend([*keys, *more_keys], ["name"] * len(names), **place), names)


def name_keys(legend: Any, names: Sequence[str]) -> None:
    """Name a legend's keys once it is made: matplotlib would hide "_a" and typeset "$a$"."""
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)


def _beside(figure: Any) -> dict[str, str]:
    """Place a figure's legend outside the plots, which only a constrained layout allows."""
    is_laid_out = figure.figure.get_constrained_layout()
    return {"loc": "outside right upper" if is_laid_out else "upper right"}


def thinned(n: int) -> np.ndarray:
    """Pick evenly spaced indices below n, and all of the last hundred, where a sorted tail is."""
    if n <= _MOST_POINTS:
        return np.arange(n)
    return np.r_[np.linspace(0, n - 101, _MOST_POINTS - 100).astype(int), n - 100 : n]


def draw_estimates(
    ax: Any, values: torch.Tensor, errors: torch.Tensor | None, series: int, n_series: int
) -> None:
    """Draw one of `n_series` sets of points side by side. An infinite error is a whole line."""
    is_crowded = n_series * len(values) > 60
    width = 0.75 if is_crowded else 0.5
    places = np.arange(len(values)) + width * ((series + 0.5) / n_series - 0.5)
    if is_crowded and series == 0:
        for place in range(1, len(values), 2):
            ax.axvspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=-1)
    sizes = {"markersize": 3, "elinewidth": 0.6} if is_crowded else {"markersize": 5, "capsize": 3}
    bars = None if errors is None else errors.nan_to_num(math.nan, math.nan).cpu().numpy()
    ax.errorbar(places, values.cpu().numpy(), bars, **style(series), **sizes)
    if errors is not None:
        for place in places[errors.isinf().cpu().numpy()]:
            ax.axvline(place, color=style(series)["color"], linewidth=1)


def draw_dots(
    ax: Any,
    values: torch.Tensor,
    errors: torch.Tensor | None,
    series: int,
    names: Sequence[Hashable],
) -> None:
    """Do as `draw_estimates` for too many points to mark in full, and name the largest."""
    heights, colour = values.cpu().numpy(), style(series)["color"]
    ax.plot(heights, **style(series), markersize=2.5, zorder=3 - series / 100)
    if errors is not None:
        bars = errors.nan_to_num(math.nan, 1).cpu().numpy()  # No loading is beyond 1.
        ax.vlines(
            range(len(bars)), heights - bars, heights + bars, colour, alpha=0.25, linewidth=0.7
        )
    top = int(np.abs(heights).argmax())
    place = {
        "ha": "left" if top < len(heights) / 2 else "right",
        "va": "bottom" if heights[top] > 0 else "top",
    }
    ax.annotate(
        f" {names[top]} ", (top, heights[top]), color=colour, fontsize="small", **place, **LITERAL
    )


def draw_groups(
    ax: Any,
    points: np.ndarray,
    index: np.ndarray,
    means: np.ndarray,
    semiaxes: np.ndarray,
    n_axes: int,
    markersize: float,
) -> None:
    """Scatter `points`, (n, 2), by their `index`, -1 for noise, with each group's ellipse."""
    is_crowded = len(means) > FEW_GROUPS
    faint = {"markersize": markersize, "alpha": 0.25 if is_crowded else 0.55, "markeredgewidth": 0}
    for group in range(-1 if (index < 0).any() else 0, len(means)):
        members = np.flatnonzero(index == group)
        ax.plot(
            *points[members[thinned(len(members))]].T,
            **(_NOISE if group < 0 else style(group)),
            **faint,
        )
        if group < 0:
            continue
        if is_crowded:  # Colours repeat, so the marker at its centre names each ellipse.
            ax.plot(*means[group], **style(group), markeredgecolor="white", ms=8, zorder=3)
        _draw_ellipse(ax, means[group], semiaxes[group], group, n_axes)


def draw_histogram(
    ax: Any,
    values: np.ndarray,
    index: np.ndarray,
    grid: np.ndarray,
    curves: np.ndarray,
    total: np.ndarray,
) -> None:
    """Stack the `values` by group, under each group's curve and the `total`, both on the `grid`."""
    is_seen, groups = ~np.isnan(values), range(-1, len(curves))
    colours = [_NOISE["color"], *(style(group)["color"] for group in groups[1:])]
    n_bins = min(80, max(10, round(1.5 * math.sqrt(is_seen.sum()))))
    parts = [values[is_seen & (index == group)] for group in groups]
    ax.hist(parts, n_bins, density=True, stacked=True, color=colours, alpha=0.35)
    for colour, curve in zip(colours[1:], curves, strict=True):
        ax.plot(grid, curve, color=colour, linewidth=1.5)
    ax.plot(grid, total, color="0.15", linestyle="--", linewidth=1.2)
    ax.set_ylabel("Density")


def _draw_ellipse(
    ax: Any, centre: np.ndarray, semiaxes: np.ndarray, group: int, n_axes: int
) -> None:
    """Draw the shadow of an ellipsoid, and those of its first `n_axes` axes.

    Each column of `semiaxes`, (2, d), is the shadow of one semiaxis.
    """
    directions, lengths, _ = np.linalg.svd(semiaxes, full_matrices=False)
    angles = np.linspace(0, 2 * np.pi, 121)
    circle = np.stack([np.cos(angles), np.sin(angles)])[: len(lengths)]  # A line, if d is 1.
    outline = centre[:, None] + directions * lengths @ circle
    ax.plot(*outline, color=style(group)["color"], linewidth=1.5, gid="ellipse")
    for axis in range(n_axes):
        ends = centre[:, None] + np.outer(semiaxes[:, axis], [-1, 1])
        ax.plot(*ends, color="0.15", linestyle=AXIS_DASHES[axis], linewidth=0.9, gid="axis")
