"""Carry normal mixtures from a part of the rows to all of them, by a few steps of EM.

For groups that are well apart one step is exact, where a climb would take several passes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.batched import Budget
from torch_plr._stats.optimize.objectives import Likelihood
from torch_plr._stats.optimize.rotations import normal_spectra

_MOST_STEPS = 20
# In standard errors. After a step this short, L-BFGS does better.
_SHORT_STEP = 2.0


def settled(
    likelihood: Likelihood,
    structure: Structure,
    batch: Estimate,
    on_evaluations: Callable[[int], object],
) -> Estimate:
    """The likelihood has no shrinkage."""
    for _ in range(_MOST_STEPS):
        whiteners, roots = batch.whiteners(), batch.roots()
        terms = likelihood(batch.means, whiteners, batch.log_eigenvalues.sum(-1), batch.shapes)
        on_evaluations(len(batch.means))
        counts = terms.counts
        shifts = -(roots @ (terms.by_centre / counts.unsqueeze(-1)).unsqueeze(-1))
        covariances = terms.by_whitener @ roots.mT / counts[..., None, None] - shifts * shifts.mT
        if not covariances.isfinite().all():
            break
        covariances = (covariances + covariances.mT) / 2
        spectra = normal_spectra(
            structure, covariances, counts, batch.components[:, 0], Budget(0.01, 20)
        )
        if not spectra[1].isfinite().all():
            break
        batch = Estimate(batch.means + shifts.squeeze(-1), *spectra, counts.log().unsqueeze(-1))
        if _largest_change(whiteners.mT @ batch.roots(), counts) < _SHORT_STEP:
            break
    return batch


def _largest_change(relative_roots: Tensor, counts: Tensor) -> float:
    identity = torch.eye(relative_roots.shape[-1]).to(counts)
    changes = (relative_roots @ relative_roots.mT - identity).abs().amax((-2, -1))
    return float((changes * counts.sqrt()).max())
