"""Fit one or more models to groups that are known."""

from collections.abc import Sequence
from functools import partial

from torch_plr._stats.api.cooperation import with_row_sums
from torch_plr._stats.api.family_checks import check_density, check_families
from torch_plr._stats.api.reporting import progress_bar
from torch_plr._stats.api.warm_start import warm_start
from torch_plr._stats.api.weight_scale import scaled_back, with_weights_scaled_up
from torch_plr._stats.data.coverage import describe_unseen
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.sample import Sample
from torch_plr._stats.models.requirements import check_sample
from torch_plr._stats.models.starting_values import guiding_moments, sample_kurtosis
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.results.result import CPCResult
from torch_plr._stats.search.base import Evaluations, SumsOf
from torch_plr._stats.search.fitted import Fitted, Model
from torch_plr._stats.search.on_moments import MomentSearch
from torch_plr._stats.search.on_rows import RowSearch
from torch_plr._stats.search.settings import Settings
from torch_plr._stats.search.starts import Guide


def fit_groups(
    sample: Sample,
    models: Sequence[Model],
    settings: Settings,
    start: CPCResult | None = None,
    progress: bool = False,
) -> list[Fitted]:
    """Fit each model to the rows. List smaller models first, as larger ones use them. Collective.

    A `start` is for a single model.
    """
    structures = list(dict.fromkeys(model.structure for model in models))
    for model in models:
        check_sample(model.structure, sample, settings.shrinkage, model.family)

    scaled, factor = with_weights_scaled_up(sample)
    guide = _guide_for_starts(scaled, structures, settings.shrinkage)
    maximise = partial(_maximise, scaled.moments, guide, models, settings, start, progress)
    fits = with_row_sums(scaled, models, maximise)

    return [
        scaled_back(fitted, factor)._replace(
            moments=sample.moments,
            excess_kurtosis=guide.excess_kurtosis,
            notes=_notes_on_gaps(sample, fitted.structure),
        )
        for fitted in fits
    ]


def fit_moments(
    moments: Moments, model: Model, settings: Settings, start: CPCResult | None, progress: bool
) -> Fitted:
    """Fit a normal model to covariance matrices that came without rows."""
    earlier = None if start is None else warm_start(start, moments, model)
    with progress_bar(progress) as advance:
        return MomentSearch(moments, settings, Evaluations(advance)).run(model, earlier)


def _guide_for_starts(sample: Sample, structures: Sequence[Structure], shrinkage: float) -> Guide:
    """Estimate each group's mean, covariance and kurtosis. Collective."""
    only_variances = all(structure.is_diagonal for structure in structures)
    moments = guiding_moments(sample, shrinkage, only_variances)
    return Guide(moments, sample_kurtosis(sample, moments, only_variances))


def _maximise(
    moments: Moments,
    guide: Guide,
    models: Sequence[Model],
    settings: Settings,
    start: CPCResult | None,
    progress: bool,
    sums_of: SumsOf,
) -> list[Fitted]:
    """Search for each model's highest maximum. It sees the rows only through `sums_of`."""
    check_families(models, moments)
    earlier = None if start is None else warm_start(start, moments, models[0])
    fits = []
    with progress_bar(progress) as advance:
        on_moments = MomentSearch(moments, settings, Evaluations(advance), guide, len(models) > 1)
        on_rows = RowSearch(sums_of, on_moments)
        for model in models:
            search = on_moments if model.family._needs_only_moments(moments.has_gaps) else on_rows
            fitted = search.run(model, earlier)
            check_density(model.family, fitted.estimate.shape_parameters, moments)
            fits.append(fitted)
    return fits


def _notes_on_gaps(sample: Sample, structure: Structure) -> tuple[str, ...]:
    """Note a covariance that a group's rows never show, and only the shared components settle."""
    if sample.pair_weights is None or not structure.has_local_maxima:
        return ()
    fault = describe_unseen(
        sample.pair_weights, sample.moments.groups, sample.moments.columns, "each"
    )
    if fault is None:
        return ()
    return (f"{fault} Its estimate rests on the components being shared.",)
