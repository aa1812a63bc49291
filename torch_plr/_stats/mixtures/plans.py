"""How far to search: on how many rows, from how many starts, and for how many rounds."""

from collections.abc import Sequence
from typing import NamedTuple

from torch_plr._stats.search.fitted import Model

# The first subsample has this many rows for each mean and proportion, within a lower limit. The
# second has so many times more, and grows with `n_starts` up to the last.
_ROWS_A_PARAMETER, _FEWEST_ROWS, _WIDER, _WIDEST = 10, 1000, 3, 30
N_CONTENDERS = 4  # The models with the best BIC get contests. More than this also get exchanges.
_EXCHANGES = (0, 0, 0, -1)  # Three on the first subsample, and one on the last.
_MOST_IN_A_HEAT = 96  # Of one model, which bounds the memory.

# After two steps of EM, each heat keeps so many runs of each model, and gives them so many cycles.
Heats = tuple[tuple[int, int], ...]


class Plan(NamedTuple):
    """The effort of each of the rounds in `rounds.explore`."""

    n_partitions: int  # By k-means, for each number of groups.
    heats: Heats  # Of the rounds in which every model takes part.
    exchanges: tuple[int, ...] = ()  # For each exchange between models, the subsample it uses.
    n_contests: int = 0  # The most rounds of new starts around the contenders' leaders.
    contest_heats: Heats = ()
    n_late_partitions: int = 0  # By k-means, for a contender's first contest.
    n_parents: int = 1  # How many of a contender's best runs those starts are made from.
    n_dissolved: int = 3  # How many of a parent's groups are dissolved, each in turn.
    n_redraws: int = 12  # How many starts redraw the groups of a parent's rows.
    n_finalists: int = 1  # How many of a contender's runs go on to all the rows.


ONE_START = Plan(n_partitions=9, heats=((4, 3), (1, 7)))
LONE = Plan(
    n_partitions=36,
    heats=((24, 1), (8, 2)),
    n_contests=6,
    contest_heats=((64, 1), (16, 2)),
    n_parents=2,
    n_dissolved=5,
    n_finalists=4,
)
# Where arithmetic, and not Python, decides the time of a step.
LARGE = Plan(9, ((9, 1), (4, 2)), n_contests=6, contest_heats=((16, 1), (4, 2)), n_finalists=2)
# This follows a search without noise, and begins from its leaders too.
LARGE_WITH_NOISE = LARGE._replace(
    contest_heats=((4, 1), (2, 2)), n_dissolved=2, n_redraws=4, n_finalists=1
)


def choose_plan(
    n_starts: int | None, n_cells: int, is_large: bool, has_noise: bool = False
) -> Plan:
    are_many = n_cells > N_CONTENDERS
    if n_starts is None:
        lone = (LARGE_WITH_NOISE if has_noise else LARGE) if is_large else LONE
        brief = lone._replace(n_partitions=3, heats=((2, 2),), exchanges=_EXCHANGES)
        return brief._replace(n_late_partitions=lone.n_partitions) if are_many else lone
    if n_starts == 1:
        return ONE_START
    plan = LONE._replace(n_partitions=n_starts, exchanges=_EXCHANGES if are_many else ())
    if n_starts <= LONE.n_partitions:
        return plan
    # Some maxima draw EM in slowly, so a wider search is also a more patient one.
    kept = min(2 * n_starts // 3, _MOST_IN_A_HEAT)
    return plan._replace(heats=((kept, 3), (kept // 3, 5)))


def to_the_end(plan: Plan) -> Plan:
    """Return a plan that follows more partitions, each to its end, and does no more."""
    count = min(4 * plan.n_partitions, _MOST_IN_A_HEAT)
    return Plan(count, heats=((count, 30),), n_finalists=plan.n_finalists)


def subsample_sizes(models: Sequence[Model], d: int, n_starts: int | None) -> list[int]:
    """Return the numbers of rows on which to explore, smallest first."""
    needed = _ROWS_A_PARAMETER * max(model.k for model in models) * (d + 1)
    size = max(_FEWEST_ROWS, needed)
    if n_starts is None and len(models) > N_CONTENDERS:
        return [max(_FEWEST_ROWS // 2, needed), _WIDER * size]  # Exchanges mend a rough beginning.
    if n_starts == 1:
        return [2 * size]
    if n_starts is None or n_starts <= LONE.n_partitions:
        return [size, _WIDER * size]
    return [min(_WIDEST, n_starts // 9) * size]
