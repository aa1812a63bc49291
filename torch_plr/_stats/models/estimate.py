"""Values for all the parameters of a model."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.structures import Structure


class Estimate(NamedTuple):
    """Also the shape of a gradient.

    `components` is (d, d) if all are shared, and otherwise (k, d, d) with the shared ones first.
    """

    means: Tensor
    components: Tensor
    log_eigenvalues: Tensor
    shapes: Tensor

    def group_components(self) -> Tensor:
        return self.components.expand(len(self.means), -1, -1)

    def whiteners(self) -> Tensor:
        return self.components * (-0.5 * self.log_eigenvalues).exp().unsqueeze(-2)

    def scale_matrices(self) -> Tensor:
        roots = self.components * (0.5 * self.log_eigenvalues).exp().unsqueeze(-2)
        return roots @ roots.mT

    def turned(self, rotation: Tensor) -> "Estimate":
        return self._replace(components=rotation @ self.components)

    def reordered(self, order: Tensor | list[int]) -> "Estimate":
        """With one order of the components for all groups."""
        return self._replace(
            components=self.components[..., order], log_eigenvalues=self.log_eigenvalues[:, order]
        )


def eigenvectors(matrices: Tensor) -> Tensor:
    """By decreasing eigenvalue."""
    return torch.linalg.eigh(matrices).eigenvectors.flip(-1)


def estimate_along(
    axes: Tensor, structure: Structure, moments: Moments, shapes: Tensor
) -> Estimate:
    """The normal maximum among estimates whose shared components are the leading `axes`."""
    n_common, components = structure.n_common(moments.d), axes
    if n_common < moments.d:
        shared, rest = axes[:, :n_common], axes[:, n_common:]
        own = rest @ eigenvectors(moments.covariances_along(rest))
        components = torch.cat([shared.expand(moments.k, -1, -1), own], -1)
    variances = (components * (moments.covariances @ components)).sum(-2)
    eigenvalues = structure.best_eigenvalues(variances, moments.weights)
    return Estimate(moments.centres(), components, eigenvalues.log(), shapes)


def split_components(estimate: Estimate, n_common: int, weights: Tensor) -> tuple[Tensor, Tensor]:
    """An orthogonal C and each group's rotation T of its last columns, so that Q = C diag(I, T).

    Those columns of C are the pooled eigenvectors of the groups' own parts.
    """
    own = estimate.components[..., n_common:]
    roots = own[0].mT @ own * (0.5 * estimate.log_eigenvalues[:, None, n_common:]).exp()
    rest = own[0] @ eigenvectors(torch.tensordot(weights, roots @ roots.mT, 1))
    return torch.cat([estimate.components[0, :, :n_common], rest], -1), rest.mT @ own


def join_components(axes: Tensor, rotations: Tensor) -> Tensor:
    """The inverse of `split_components`."""
    n_common = axes.shape[-1] - rotations.shape[-1]
    shared = axes[:, :n_common].expand(len(rotations), -1, -1)
    return torch.cat([shared, axes[:, n_common:] @ rotations], -1)


def in_standard_form(estimate: Estimate, structure: Structure, moments: Moments) -> Estimate:
    """Shared components by pooled eigenvalue, then each group's own by its eigenvalue, decreasing.

    The loading of largest magnitude in each component is positive.
    """
    n_common, logs = structure.n_common(moments.d), estimate.log_eigenvalues
    shared = moments.pool(logs[:, :n_common].exp()).argsort(descending=True, stable=True)
    own = logs[:, n_common:].argsort(dim=-1, descending=True, stable=True) + n_common
    order = torch.cat([shared.expand(moments.k, -1), own], -1)
    components = estimate.group_components().take_along_dim(order.unsqueeze(-2), -1)
    if n_common == moments.d:
        components = components[0]
    largest = components.take_along_dim(components.abs().argmax(-2, keepdim=True), -2)
    return estimate._replace(
        components=components * largest.sign(), log_eigenvalues=logs.take_along_dim(order, -1)
    )
