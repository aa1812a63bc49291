"""What wraps a fit whose rows are spread over several processes.

Every process must make the same calls in the same order, or the others would wait for it for ever.
So an error on one is raised on all, and only the first runs the search. On one process, each
function here simply runs what it is given.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.rows import Rows
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.models.family import NORMAL, Family
from torch_plr._stats.models.likelihood import Sums, row_sums
from torch_plr._stats.search.base import SumsOf
from torch_plr._stats.search.fitted import Model

T = TypeVar("T")


@contextmanager
def raising_on_all(processes: Processes) -> Iterator[None]:
    """Raise on every process if the block raises on any. It must make no collective call."""
    try:
        yield
    except Exception as error:
        if not processes.is_alone:
            processes.gather(partial(_raise, error))  # This tells the others.
        raise
    processes.gather(lambda: None)


def with_row_sums(sample: Sample, models: Sequence[Model], search: Callable[[SumsOf], T]) -> T:
    """Run `search`, giving it the likelihood's sums over all the rows. Collective.

    With several processes the first runs it, the others add their own rows to each sum that it
    asks for, and all get its result. It may ask for the normal family and those of the `models`.
    """
    if sample.processes.is_alone:
        return search(lambda family: partial(row_sums, sample.blocks, family))
    families = [NORMAL, *(model.family for model in models)]
    return sample.processes.lead(
        partial(_sums_of_own_rows, sample.blocks, families),
        lambda add_up: search(_SumsOverProcesses(families, add_up)),
    )


class _SumsOverProcesses:
    """Gives a family's `Sums` over the rows of all processes.

    `add_up` has each process call `_sums_of_own_rows`, and adds the results. A family is not sent
    with every evaluation: its index in `families`, which all processes hold, stands for it.
    """

    def __init__(self, families: Sequence[Family], add_up: Callable[..., Any]) -> None:
        self._indices = {id(family): index for index, family in enumerate(families)}
        self._add_up = add_up

    def __call__(self, family: Family) -> Sums:
        return partial(self._add_up, self._indices[id(family)])


def _sums_of_own_rows(
    blocks: Sequence[Rows], families: Sequence[Family], index: int, *parameters: Any
) -> Any:
    return row_sums(blocks, families[index], *parameters)


def _raise(error: Exception) -> None:
    raise error
