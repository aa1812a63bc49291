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


def draw_ellipse(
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
