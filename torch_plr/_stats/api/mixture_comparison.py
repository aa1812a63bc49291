"""`compare_mixtures`: BIC and ICL over numbers of groups, families and structures."""

import itertools
import math
from collections import UserDict
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any, Literal

import torch

from torch_plr._stats.api.cooperation import raising_on_all
from torch_plr._stats.api.mixture_driver import Outcome, fit_mixtures
from torch_plr._stats.api.model_options import (
    as_list,
    check_noise,
    needs_covariances_of,
    read_families,
    read_n_groups,
    read_noise,
    read_structures,
    refusal,
)
from torch_plr._stats.data.coverage import Missing
from torch_plr._stats.data.frequencies import warn_if_not_counts
from torch_plr._stats.data.processes import Processes
from torch_plr._stats.data.sample import read_sample
from torch_plr._stats.data.subspace import Rank
from torch_plr._stats.mixtures.data import MixtureData
from torch_plr._stats.mixtures.search import CollapseError
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.requirements import check_sample
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.results.mixture import MixtureResult
from torch_plr._stats.results.table import Table
from torch_plr._stats.search.fitted import Model
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.seeding import check_seed
from torch_plr._stats.warning import held_warnings

# A model's number of groups, and the names of its family and structure.
Key = tuple[int, str, str]
# Fits whose BIC is this close to the best are finished at once, as that could change their order.
_CLOSE = 0.05
_MOST_IN_THEIR_OWN_ORDER = 20  # Rows of a printed table.


class _Fits(UserDict[Key, Any]):
    """A table's results, each of which is taken to the tolerance when it is first read."""

    def __getitem__(self, key: Key) -> MixtureResult:
        entry = self.data[key]
        if isinstance(entry, Outcome):
            entry = self.data[key] = entry.result if entry.finish is None else entry.finish()
        return entry

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class MixtureComparison(Table):
    """The table of mixtures that `compare_mixtures` returns.

    Each row is a model, labelled ``(n_groups, family, structure)``. The table prints, displays in a
    notebook, and converts to a data frame with ``to_pandas()``. Each column is also an attribute
    that holds a dict by row label, as in ``table.bic[2, "normal", "cpc"]``. A model that could not
    be fitted has None in every column, and a note says why. A table of over 20 rows prints them by
    BIC, best first.

    Attributes:
        n_parameters: The number of free parameters, by model.
        log_likelihood: The maximised log-likelihood, by model.
        bic: The Bayesian information criterion, by model. Smaller is better.
        icl: The integrated completed likelihood, by model: the BIC less twice the log-probability
            of the rows' most probable groups. Smaller is better.
        fits: The `MixtureResult` of each model that could be fitted, in a mapping by model. Each is
            taken to the tolerance when it is first read, so it may be up to 0.01 above the table.
        best: The label of the model with the smallest BIC, or None if none could be fitted.
        notes: The remarks that are printed under the table, as a tuple of strings.

    Example:
        >>> import torch
        >>> from torch_plr import compare_mixtures
        >>> x = torch.randn(100, 2) + 8 * (torch.arange(100) % 2).unsqueeze(-1)
        >>> table = compare_mixtures(x, [1, 2], structures="equal", n_starts=1)
        >>> table.n_parameters
        {(1, 'normal', 'equal'): 5, (2, 'normal', 'equal'): 8}
        >>> table.fits[2, "normal", "equal"].proportions.shape
        torch.Size([2])
    """

    _most_rows = 200

    def __init__(self, outcomes: dict[Key, Outcome | str]) -> None:
        """Each outcome is a fit, or the reason why there is none."""
        found = {key: each for key, each in outcomes.items() if not isinstance(each, str)}
        self.fits = _Fits(found)
        fits = {key: each.result for key, each in found.items()}
        with held_warnings():  # Each criterion would warn of the weights, as is done once below.
            least = min((each.bic for each in fits.values()), default=0)
            fits |= {key: self.fits[key] for key, each in fits.items() if each.bic < least + _CLOSE}
            columns = {
                name: [getattr(fits.get(key), name, None) for key in outcomes]
                for name in ("n_parameters", "log_likelihood", "bic", "icl")
            }
            self.best = min(fits, key=lambda key: fits[key].bic, default=None)
            by_icl = min(fits, key=lambda key: fits[key].icl, default=None)
            warnings = [] if self.best is None else _notes_on_warnings(self.best, fits)
        notes = _notes_on_failures({key: fits.get(key, each) for key, each in outcomes.items()})
        if self.best is not None:
            notes = [
                f"Smaller is better: BIC chooses {self.best}, and ICL {by_icl}.",
                *warn_if_not_counts(fits[self.best]._fitted.notes),
                *_note_on_range(self.best, outcomes),
                *notes,
                *warnings,
            ]
        super().__init__(
            "Mixtures", ["n_groups", "family", "structure"], list(outcomes), columns, notes
        )

    def _printed_order(self) -> Sequence[Hashable]:
        if len(self.index) <= _MOST_IN_THEIR_OWN_ORDER:
            return self.index
        bic = self.columns["bic"]
        return sorted(self.index, key=lambda key: math.inf if bic[key] is None else bic[key])


def _notes_on_failures(outcomes: dict[Key, Any]) -> list[str]:
    notes = []
    for key, outcome in outcomes.items():
        if isinstance(outcome, str):
            notes.append(f"{key} was not fitted. {outcome}")
        elif not outcome.converged:
            notes.append(f"{key} did not converge: {outcome._fitted.trouble}.")
    return notes


def _note_on_range(best: Key, keys: Iterable[Key]) -> list[str]:
    """Note if several numbers of groups were tried, and the best is the largest."""
    best_k, _, _ = best
    tried = {k for k, _, _ in keys}
    if len(tried) > 1 and best_k == max(tried):
        return ["That is the most groups that were tried. Try more."]
    return []


def _notes_on_warnings(best: Key, fits: dict[Key, MixtureResult]) -> list[str]:
    """Quote the warnings of the best fit, and name the other fits that have any."""
    notes = [f"{best}: {text}" for text in fits[best]._fitted.warnings]
    others = [key for key, each in fits.items() if key != best and each._fitted.warnings]
    if others:
        names = ", ".join(map(str, sorted(others, key=lambda key: fits[key].bic)))
        notes.append(f"These fits have a warning, which their own summaries give: {names}.")
    return notes


def compare_mixtures(
    x: Any,
    n_groups: int | Iterable[int] = range(1, 10),
    *,
    families: str | Family | Iterable[str | Family] = ("normal",),
    structures: str | Iterable[str] = ("equal", "proportional", "cpc", "unrelated"),
    groups: Any = None,
    noise: bool | float = False,
    beta_bound: Literal["paper", "unimodal"] = "paper",
    missing: Missing = "raise",
    weights: Any = None,
    shrinkage: float = 0.0,
    rank: Rank = None,
    n_starts: int | None = None,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    process_group: Any = None,
    progress: bool = False,
) -> MixtureComparison:
    """Fit a mixture for each number of groups, family and structure, and tabulate BIC and ICL.

    Each fit also starts from the others. So it does not end below a nested model with as many
    groups or one fewer, unless that model has a group which is too small for it. A model that
    cannot be fitted gets a note in the table. `torch_plr.plot.criteria` draws the table.

    Args:
        x: The measurements, of shape (rows, d): a tensor, an array, or a pandas or polars frame.
        n_groups: The numbers of groups to try, or one number. The default is 1 to 9.
        families: The families to try, or one family. Each is a name or an instance of `Family`, as
            in `fit`, and their names must differ.
        structures: The structures to try, or one structure. Each may be any of those of `fit`
            except ``"partial"``. Pass ``"all"`` for mclust's fourteen.
        groups: Labels for some rows and None or NaN for the rest, or the name of such a column, as
            in `fit_mixture`.
        noise: Whether to add uniform background noise to every model, or its volume, as in
            `fit_mixture`.
        beta_bound: The leptokurtic family's largest beta, ``"paper"`` or ``"unimodal"``, as in
            `fit`.
        missing: What to do about missing values: ``"raise"``, ``"drop"`` or ``"marginalize"``, as
            in `fit`.
        weights: A frequency for each row, of shape (rows,), or the name of a column of them, as in
            `fit`.
        shrinkage: The share, from 0 to below 1, by which each group is pulled towards one sphere,
            as in `fit_mixture`.
        rank: For singular data, the dimension of their subspace, or ``"auto"``, as in `fit`. It is
            found from all the rows as one group, whatever their labels.
        n_starts: How many k-means partitions to start each model from. By default every model gets
            a short search, and the four with the smallest BIC get the full search of `fit_mixture`.
            With a number, all get the full search.
        seed: The seed of the starts. With None, one is drawn from torch's global generator.
        device: Where to compute, by default where the input is, as in `fit`.
        process_group: A `torch.distributed` group whose processes each pass their own rows, as in
            `fit`.
        progress: Whether to show a progress bar, which needs tqdm.

    Returns:
        A `MixtureComparison`. This is a table whose ``n_parameters``, ``log_likelihood``, ``bic``,
        ``icl`` and ``fits`` are dicts by ``(n_groups, family, structure)``. Its ``best`` is the key
        with the smallest BIC.

    Raises:
        ValueError: If an option is invalid, if there is no model to try, or if the data cannot be
            read or support none of the structures.

    Example:
        >>> import torch
        >>> from torch_plr import compare_mixtures
        >>> x = torch.randn(200, 2) + 8 * (torch.arange(200) % 2).unsqueeze(-1)
        >>> compare_mixtures(x, [1, 2], structures="equal").best
        (2, 'normal', 'equal')
    """
    processes = Processes(process_group)
    with raising_on_all(processes):
        check_seed(seed)
        check_noise(noise)
        models = _read_models(n_groups, families, structures, beta_bound)
        settings = Settings(shrinkage, n_starts)
    processes.check_same(
        models=list(models), beta_bound=beta_bound, noise=noise, seed=seed, settings=settings
    )

    tried = list(dict.fromkeys(model.structure for model in models.values()))
    sample = read_sample(
        x,
        groups,
        missing=missing,
        weights=weights,
        device=device,
        processes=processes,
        rank=rank,
        is_pooled=True,
        needs_covariances=partial(needs_covariances_of, tried, shrinkage, noise),
    )
    data = MixtureData(sample)
    refusals = _refusals(data, models, shrinkage)
    background = read_noise(noise, data)
    possible = {
        key: model._replace(noise=background)
        for key, model in models.items()
        if key not in refusals
    }

    outcomes: dict[Key, Outcome | str] = dict(refusals)
    if possible:
        results = fit_mixtures(data, list(possible.values()), settings, seed, progress=progress)
        for key, result in zip(possible, results, strict=True):
            outcomes[key] = str(result) if isinstance(result, CollapseError) else result
    return MixtureComparison({key: outcomes[key] for key in models})


def _read_models(
    n_groups: Any, families: Any, structures: Any, beta_bound: str
) -> dict[Key, Model]:
    """Return every combination, with fewer groups and smaller structures first."""
    counts = sorted({read_n_groups(count) for count in as_list(n_groups)})
    families, structures = read_families(families, beta_bound), read_structures(structures)
    if not counts:
        raise ValueError("Expected at least one number of groups.")
    return {
        (k, family.name, structure.name): Model(family, structure, k)
        for k, family, structure in itertools.product(counts, families, structures)
    }


def _refusals(data: MixtureData, models: dict[Key, Model], shrinkage: float) -> dict[Key, str]:
    """Say why, for each model that the data cannot support. Collective.

    If they support no structure at all, this raises the first one's error.
    """
    structures = list(dict.fromkeys(model.structure for model in models.values()))
    errors: dict[Structure, ValueError] = {}
    for structure in structures:
        try:
            check_sample(structure, data.sample, shrinkage)
        except ValueError as error:
            errors[structure] = error
    if len(errors) == len(structures):
        raise errors[structures[0]]

    refusals = {}
    for key, model in models.items():
        if model.structure in errors:
            refusals[key] = str(errors[model.structure])
        elif reason := refusal(data, model, shrinkage):
            refusals[key] = str(reason)
    return refusals
