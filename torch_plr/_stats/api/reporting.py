"""Tell the user how a fit is going, and how it went."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch_plr._stats.data.sample import Sample
from torch_plr._stats.extras import require
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.fitted import Fitted
from torch_plr._stats.warning import warn


def result_of(fitted: Fitted, sample: Sample | None = None) -> CPCResult:
    """Raise the warnings of a fit to known groups, and wrap it for the user."""
    if sample is not None:
        fitted = fitted._replace(notes=(*fitted.notes, *sample.notes))
    warn_of(fitted)
    return CPCResult(fitted, sample)


def warn_of(fitted: Fitted) -> None:
    """Warn if the fit did not converge, and of whatever else its search found doubtful."""
    if fitted.trouble is not None:
        model = f"{fitted.family.name} {fitted.structure.name}"
        warn(f"The {model} fit did not converge: {fitted.trouble}.", RuntimeWarning)
    for message in fitted.warnings:
        warn(message)


@contextmanager
def progress_bar(
    is_shown: bool, unit: str = " evaluations", total: int | None = None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar by a count, or does nothing if none is shown."""
    if not is_shown:
        yield lambda _: None
        return
    tqdm = require("tqdm.auto", "tqdm", "progress").tqdm
    with tqdm(desc="Fitting", unit=unit, total=total) as bar:
        yield bar.update
