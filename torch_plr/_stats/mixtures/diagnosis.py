"""Say when the rules against degeneracy, or shrinkage, have decided a mixture."""

import math
from collections.abc import Hashable, Sequence

from torch_plr._stats.data.rows import Piece
from torch_plr._stats.mixtures.degeneracy import Degeneracy
from torch_plr._stats.mixtures.exploring import Explorer, Tally
from torch_plr._stats.models.chi_square import upper_tail
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Normal
from torch_plr._stats.models.leptokurtic import Leptokurtic
from torch_plr._stats.models.likelihood import squared_distances
from torch_plr._stats.models.student import StudentT
from torch_plr._stats.optimize.problem import Solution
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.tolerances import SAME_MAXIMUM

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
    structure, needed = model.structure, degeneracy.fewest_rows(model.structure)
    cures = ["fewer groups"]
    if needed > 1:
        cures.append(f'a simpler structure such as "{"EEI" if structure.is_diagonal else "equal"}"')
    cures.append("more shrinkage" if degeneracy.is_shrunk else "shrinkage, as in shrinkage=0.01")
    outliers = ' If there are outliers, use family="student-t".'
    return (
        f"Every start of the {structure.name} mixture of {model.k} groups collapsed: a group was "
        f"left with fewer than {needed} of the {degeneracy.n_rows:g} rows, or closed in on "
        f"duplicates or tied values, where the likelihood is unbounded. Use {', or '.join(cures)}."
        + outliers
        * (needed > 1 and not isinstance(model.family, StudentT))
    )


def caveats(
    model: Model,
    loss: float,
    rivals: Sequence[tuple[Model, Solution]],
    tally: Tally,
    explorer: Explorer,
    shrinkage: float,
    columns: Sequence[Hashable],
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Notes and warnings on a fit. Its `rivals` are the nested models with as many groups."""
    notes, warnings, degeneracy = (
        list[str](),
        [ON_TIES] * bool(tally.n_on_ties),
        explorer.degeneracy,
    )
    d, needed = len(degeneracy.variances), degeneracy.fewest_rows(model.structure)
    for other, found in sorted(rivals, key=lambda rival: float(rival[1].loss[0])):
        smallest = degeneracy.n_rows * float(found.state.proportions()[0].min())
        gain = loss - float(found.loss[0])
        saved = model.structure.n_parameters(model.k, d) - other.structure.n_parameters(model.k, d)
        if smallest < needed - 0.5 and 2 * gain + saved * math.log(degeneracy.n_rows) > 0:
            is_higher = gain > SAME_MAXIMUM
            # A family with heavy tails is meant to absorb a lone outlier.
            is_absorbed = smallest < 1.5 and not isinstance(model.family, Normal | Leptokurtic)
            is_decisive = (
                is_higher or _is_far(found.state.member(0, other.structure))
            ) and not is_absorbed
            (warnings if is_decisive else notes).append(
                f'structure="{other.structure.saved_name}" has a '
                f"{f'log-likelihood higher by {gain:.1f}' if is_higher else 'smaller BIC'}, with a "
                f"group of only {smallest:.0f} row{'s' * (round(smallest) != 1)}. A group of the "
                f"{model.structure.name} structure needs {needed}, so this fit cannot have that "
                "one. If it is a real cluster, use that structure."
            )
            break
    if shrinkage:
        added = shrinkage * explorer.shrinkage_targets / explorer.within_variances
        is_swamped = (added > _MOST_ADDED) & (degeneracy.variances > 1e-200)
        if swamped := [columns[index] for index in is_swamped.nonzero().flatten().tolist()]:
            warnings.append(
                f"Shrinkage adds several times their own variance to the columns {swamped[:10]}, "
                "which can hide clusters. Standardise the columns, or use less shrinkage."
            )
    return tuple(notes), tuple(warnings)


def _is_far(estimate: Estimate) -> bool:
    """Whether the smallest group's mean is far from every other group."""
    smallest, d = int(estimate.log_proportions.argmin()), estimate.means.shape[-1]
    distances = squared_distances(Piece(estimate.means[smallest].unsqueeze(-1)), estimate)[0]
    distances[smallest] = math.inf
    return bool(upper_tail(distances.min(), d) < _FAR)
