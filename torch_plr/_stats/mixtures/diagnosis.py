"""Say when the rules against degeneracy, or shrinkage, have decided a mixture."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from torch_plr._stats.data.rows import Piece
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.mixtures.exploring import Tally
from torch_plr._stats.mixtures.initialisation import VARIANCE_OF_A_CONSTANT
from torch_plr._stats.mixtures.nesting import Neighbour
from torch_plr._stats.mixtures.subsample import Subsample
from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.likelihood import squared_distances
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.tolerances import SAME_MAXIMUM
from torch_plr._stats.warning import listed

AT_A_NESTED_FIT = (
    "every search from the best smaller model collapsed, and no other start got as high, so these "
    "are that model's estimates. Use the smaller model, or shrinkage"
)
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
    loss: float,
    rivals: Sequence[Neighbour],
    tally: Tally,
    subsample: Subsample,
    shrinkage: float,
    columns: Sequence[Hashable],
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the notes and the warnings on a fit with this `loss`.

    Its `rivals` are the nested models with as many groups.
    """
    notes, warnings = [], []
    if tally.n_on_ties:
        warnings.append(ON_TIES)
    for rival in sorted(rivals, key=lambda rival: float(rival.maxima.loss[0])):
        if (remark := _on_small_group(model, loss, rival, subsample.degeneracy)) is not None:
            if remark.is_decisive:
                warnings.append(remark.text)
            else:
                notes.append(remark.text)
            break
    if shrinkage and (swamped := _swamped_columns(subsample, shrinkage)):
        names = listed(columns[index] for index in swamped)
        warnings.append(
            f"Shrinkage adds several times their own variance to the columns {names}, "
            "which can hide clusters. Standardise the columns, or use less shrinkage."
        )
    return tuple(notes), tuple(warnings)


class _Remark(NamedTuple):
    text: str
    is_decisive: bool


def _on_small_group(
    model: Model, loss: float, rival: Neighbour, degeneracy: Degeneracy
) -> _Remark | None:
    """Remark on a `rival` that has the smaller BIC, with a group too small for the `model`.

    That has decided the answer if the rival also has the higher likelihood, or the group is far.
    """
    d, needed = len(degeneracy.variances), degeneracy.fewest_rows(model.structure)
    fit, structure = rival.fit(0), rival.model.structure
    smallest = degeneracy.n_rows * float(fit.proportions().min())
    gain = loss - float(rival.maxima.loss[0])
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
    return _Remark(text, (is_higher or _is_far(fit)) and not is_absorbed)


def _swamped_columns(subsample: Subsample, shrinkage: float) -> list[int]:
    """Return the columns, constant ones apart, to which shrinkage adds much of their variance."""
    added = shrinkage * subsample.shrinkage_targets / subsample.within_variances
    is_swamped = (added > _MOST_ADDED) & (subsample.degeneracy.variances > VARIANCE_OF_A_CONSTANT)
    return is_swamped.nonzero().flatten().tolist()


def _is_far(estimate: Estimate) -> bool:
    """Whether the smallest group's mean is far from every other group."""
    smallest, d = int(estimate.log_proportions.argmin()), estimate.means.shape[-1]
    distances = squared_distances(Piece(estimate.means[smallest].unsqueeze(-1)), estimate)[0]
    distances[smallest] = math.inf
    return bool(upper_tail(distances.min(), d) < _FAR)
