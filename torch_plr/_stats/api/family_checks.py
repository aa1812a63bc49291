"""Refuse a user's family that is no density, both before a fit and at its estimate."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.choices import check_shape_parameters, is_built_in
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.radial import check_normalised
from torch_plr._stats.search.fitted import Model


def check_families(models: Sequence[Model], moments: Moments) -> None:
    """Check each family's bounds, and its density at its starting values."""
    no_kurtosis = torch.zeros(1, dtype=torch.float64, device="cpu")
    families = {id(model.family): model.family for model in models}  # They need not be hashable.
    for family in families.values():
        check_shape_parameters(family, moments.d)
        check_density(family, family.starting_shapes(no_kurtosis, moments.d), moments)


def check_density(family: Family, shape_parameters: Tensor, moments: Moments) -> None:
    """Check that the density integrates to 1 and, if the data have gaps, that a marginal does."""
    if is_built_in(family):
        return
    d = moments.d
    check_normalised(family, shape_parameters, d)
    if moments.has_gaps and d > 1:
        check_normalised(family, shape_parameters, d, d - 1)
