"""What each process reports of its rows, and what the reports add up to."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from torch_plr._stats.data.coverage import Gaps, Missing
from torch_plr._stats.data.frequencies import scale_notes
from torch_plr._stats.data.input_checks import warn_of_twin_labels
from torch_plr._stats.data.labels import in_order
from torch_plr._stats.warning import listed


class GroupCount(NamedTuple):
    """How many rows of a group count, and their total weight."""

    n_rows: int = 0
    weight: float = 0


class Counts(NamedTuple):
    """The `groups` have so many `rows` each, and are to be fitted in at least `d` dimensions."""

    groups: Sequence[Hashable]
    rows: Sequence[float]
    d: int


class ProcessReport(NamedTuple):
    """What one process tells the others about its rows."""

    n_columns: int
    column_names: tuple[Hashable, ...] | None
    eps: list[float]  # Each column's relative precision, or zeros if there are no rows.
    empty_columns: set[int]  # Those in which every row has a gap.
    tallies: dict[Hashable, GroupCount]  # By the group's label.
    levels: list[Hashable]  # The declared order of categorical labels.
    n_given: int  # All rows, with those that do not count.
    n_dropped: int  # The rows that were lost to their gaps.
    n_gaps: int  # In the rows that count.
    is_weighted: bool
    has_whole_weights: bool


class Census(NamedTuple):
    """What all processes hold together. The fields are those of `Sample` and `Moments`."""

    n_columns: int
    names: tuple[Hashable, ...] | None
    eps: list[float]
    groups: tuple[Hashable, ...]
    counts: tuple[int, ...]
    sizes: tuple[float, ...]
    gaps: Gaps
    is_weighted: bool
    notes: tuple[str, ...]


def combine_reports(reports: Sequence[ProcessReport], missing: Missing) -> Census:
    """Check that the processes hold parts of one table, and add those parts up."""
    _check_same_columns(reports)
    if empty := [report.empty_columns for report in reports if report.n_given]:
        refuse_empty(set.intersection(*empty), reports[0].column_names)
    groups = _groups_in_order(reports)
    counts, sizes = [], []
    for group in groups:
        tallies = [report.tallies.get(group, GroupCount()) for report in reports]
        counts.append(sum(tally.n_rows for tally in tallies))
        sizes.append(sum(tally.weight for tally in tallies))
    notes: tuple[str, ...] = ()
    if not all(report.has_whole_weights for report in reports):
        notes = scale_notes(sum(sizes), sum(counts), sum(report.n_given for report in reports))
    return Census(
        n_columns=reports[0].n_columns,
        names=reports[0].column_names,
        eps=[max(each) for each in zip(*(report.eps for report in reports), strict=True)],
        groups=groups,
        counts=tuple(counts),
        sizes=tuple(sizes),
        gaps=Gaps(
            missing,
            n_marginalised=sum(report.n_gaps for report in reports),
            n_dropped=sum(report.n_dropped for report in reports),
        ),
        is_weighted=any(report.is_weighted for report in reports),
        notes=notes,
    )


def refuse_empty(columns: set[int], names: Sequence[Hashable] | None) -> None:
    """Refuse any `columns` that hold no value, for which no option of `missing` is a cure."""
    if columns:
        found = listed(column if names is None else names[column] for column in sorted(columns))
        raise ValueError(
            f"Every value is missing in the columns {found}. Drop those columns. A separator at "
            "the end of each line of a file makes one."
        )


def _check_same_columns(reports: Sequence[ProcessReport]) -> None:
    layouts = {(report.n_columns, report.column_names) for report in reports}
    if len(layouts) > 1:
        raise ValueError(
            f"The processes hold different columns (count, names): {layouts}. Pass the same "
            "columns, in the same order, in every process."
        )


def _groups_in_order(reports: Sequence[ProcessReport]) -> tuple[Hashable, ...]:
    """List the labels that any process has, in an order on which all processes agree."""
    levels = max((report.levels for report in reports), key=len)
    groups = in_order((label for report in reports for label in report.tallies), levels)
    if not groups:
        raise ValueError(
            "Expected x to have rows. Got none. Check how they were selected, that not all "
            "weights are zero, and that not all rows are dropped."
        )
    warn_of_twin_labels(groups)
    return groups
