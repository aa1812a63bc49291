"""Say when the rules against degeneracy, or shrinkage, have decided a mixture."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from torch_plr._stats.data.rows import Piece
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.mixtures.em import Tally
from torch_plr._stats.mixtures.partitions import VARIANCE_OF_A_CONSTANT, Partitioner
from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.likelihood import log_densities, squared_distances
from torch_plr._stats.optimize.problem import Solution
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.tolerances import SAME_MAXIMUM
from torch_plr._stats.warning import listed

AT_A_NESTED_FIT = (
    "every search from the best smaller model collapsed, and no other start got as high, so these "
    "are that model's estimates. Use the smaller model, or shrinkage"
)
COLLAPSING = "its groups collapse on the way to the tolerance. Use fewer groups, or shrinkage"
ON_TIES = (
    "Some starts found groups within which a column is constant or columns are collinear. The "
    "likelihood is unbounded there, so they were discarded, and this fit may miss those groups. "
    "Leave out any column that codes for a group, or use shrinkage=0.01."
)
# How many times its own variance within clusters shrinkage may add to a column in silence.
_MOST_ADDED = 5
# The chance that a normal row lies as far out, below which a group is far from another.
_FAR = 1e-12


def why_all_collapsed(model: Model, degeneracy: Degeneracy) -> str:
    """Word the error for a model with no sound start, advising only what was not asked for."""
    structure, needed = model.structure, degeneracy.fewest_rows(model.structure)
    cures = ["fewer groups"]
    if needed > 1:
        simpler = "EEI" if structure.is_diagonal else "equal"
        cures.append(f'a simpler structure such as "{simpler}"')
    cures.append("more shrinkage" if degeneracy.is_shrunk else "shrinkage, as in shrinkage=0.01")
    message = (
        f"Every start of the {structure.name} mixture of {model.k} groups collapsed: a group was "
        f"left with fewer than {needed} of the {degeneracy.n_rows:g} rows, or closed in on "
        f"duplicates or tied values, where the likelihood is unbounded. Use {', or '.join(cures)}."
    )
    if needed > 1 and model.family._has_light_tails:
        message += ' If there are outliers, use family="student-t".'
    return message


def caveats(
    model: Model,
    fitted: Fitted,
    loss: float,
    rivals: Sequence[tuple[Model, Solution]],
    tally: Tally,
    rows: Partitioner,
    degeneracy: Degeneracy,
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the notes and the warnings on a fit with this `loss`, which holds any penalty.

    Its `rivals` are the nested models with as many groups, and their maxima.
    """
    notes: list[str] = []
    warnings = [ON_TIES] if tally.n_on_ties else []
    for rival, maxima in sorted(rivals, key=lambda rival: float(rival[1].loss[0])):
        if (remark := _on_small_group(model, loss, rival, maxima, degeneracy)) is not None:
            (warnings if remark.is_decisive else notes).append(remark.text)
            break
    if fitted.shrinkage:
        warnings += _on_swamped_columns(fitted, rows, model.k) + _on_duplicates(fitted, rows)
    return tuple(notes), tuple(warnings)


class _Remark(NamedTuple):
    text: str
    is_decisive: bool


def _on_small_group(
    model: Model, loss: float, rival: Model, maxima: Solution, degeneracy: Degeneracy
) -> _Remark | None:
    """Remark on a `rival` that has the smaller BIC, with a group too small for the `model`.

    That has decided the answer if the rival also has the higher likelihood, or the group is far.
    """
    d, needed = len(degeneracy.variances), degeneracy.fewest_rows(model.structure)
    structure, gain = rival.structure, loss - float(maxima.loss[0])
    smallest = degeneracy.n_rows * math.exp(maxima.state.log_proportions[0].min())
    n_saved = model.structure.n_parameters(model.k, d) - structure.n_parameters(model.k, d)
    has_smaller_bic = 2 * gain + n_saved * math.log(degeneracy.n_rows) > 0
    if not (smallest < needed - 0.5 and has_smaller_bic):
        return None
    is_higher = gain > SAME_MAXIMUM
    advantage = f"log-likelihood higher by {gain:.1f}" if is_higher else "smaller BIC"
    rows = "row" if round(smallest) == 1 else "rows"
    text = (
        f'structure="{structure.saved_name}" has a {advantage}, with a group of only '
        f"{smallest:.0f} {rows}. A group of the {model.structure.name} structure needs {needed}, "
        "so this fit cannot have that one. If it is a real cluster, use that structure."
    )
    # A family with heavy tails is meant to absorb a lone outlier.
    is_absorbed = smallest < 1.5 and not model.family._has_light_tails
    is_decisive = is_higher or _is_far(maxima.state.member(0, structure))
    return _Remark(text, is_decisive and not is_absorbed)


def _on_swamped_columns(fitted: Fitted, rows: Partitioner, k: int) -> list[str]:
    """Name the columns, constant ones apart, to which shrinkage adds much of their variance."""
    added = fitted.shrinkage * rows.shrinkage_targets(k) / rows.within_variances(k)
    swamped = ((added > _MOST_ADDED) & (rows.variances > VARIANCE_OF_A_CONSTANT)).nonzero()[:, 0]
    names = listed(fitted.moments.columns[index] for index in swamped.tolist())
    text = (
        f"Shrinkage adds several times their own variance to the columns {names}, which can hide "
        "clusters. Standardise the columns, or use less shrinkage."
    )
    return [text] if len(swamped) else []


def _on_duplicates(fitted: Fitted, rows: Partitioner) -> list[str]:
    """Warn of a group that is mostly copies of one row, unless most rows are copies anyway."""
    estimate, k = fitted.estimate, len(fitted.estimate.means)
    _, kinds, repeats = rows.x.unique(dim=1, return_inverse=True, return_counts=True)
    if k == 1 or repeats.max() == 1 or 2 * (repeats == 1).sum() < len(kinds):
        return []
    pieces = rows.rows.pieces(estimate.means.numel())
    joint = torch.cat([log_densities(piece, fitted.family, estimate) for piece in pieces], -1)
    places = (joint + estimate.log_proportions).argmax(0) * len(repeats) + kinds
    table = joint.new_zeros(k * len(repeats)).index_add_(0, places, rows.weights).view(k, -1)
    most = table[:, repeats > 1].amax(-1)
    copies = most[2 * most > table.sum(-1)].tolist()
    return [
        f"One group is mostly about {n:.0f} duplicates of one row, and only shrinkage keeps it "
        "from collapsing. If they code for something, such as a missing day, leave them out."
        for n in copies[:1]
    ]


def _is_far(estimate: Estimate) -> bool:
    """Whether the smallest group's mean is far from every other group."""
    smallest, d = int(estimate.log_proportions.argmin()), estimate.means.shape[-1]
    distances = squared_distances(Piece(estimate.means[smallest].unsqueeze(-1)), estimate)[0]
    distances[smallest] = math.inf
    return bool(upper_tail(distances.min(), d) < _FAR)
