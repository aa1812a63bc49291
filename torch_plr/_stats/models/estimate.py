"""Values for all the parameters of a model."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import as_dense, diagonal_of, is_diagonal, products
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.models.structures import Structure, pooled


class Estimate(NamedTuple):
    """`means` and `log_eigenvalues` are (k, d), and `shape_parameters` has one row a group.

    `components` is (d, d) if all are shared, and otherwise (k, d, d) with the shared ones first.
    Under a diagonal structure it is the identity as a diagonal, (1, d), and so are the whiteners
    and roots. `log_proportions` is (k, 1) in a mixture, and otherwise (k, 0).

    A batch of estimates has one more leading dimension, and always holds each group's components.
    """

    means: Tensor
    components: Tensor
    log_eigenvalues: Tensor
    shape_parameters: Tensor
    log_proportions: Tensor

    @property
    def is_mixture(self) -> bool:
        return self.log_proportions.shape[-1] > 0

    def proportions(self) -> Tensor:
        return self.log_proportions.squeeze(-1).softmax(-1)

    def group_components(self) -> Tensor:
        return self.components.expand(*self.means.shape[:-1], -1, -1)

    def whiteners(self) -> Tensor:
        return self.components * (-0.5 * self.log_eigenvalues).exp().unsqueeze(-2)

    def roots(self) -> Tensor:
        return self.components * (0.5 * self.log_eigenvalues).exp().unsqueeze(-2)

    def scale_matrices(self) -> Tensor:
        roots = self.roots()
        return roots.square() if is_diagonal(roots) else roots @ roots.mT

    def dense(self) -> "Estimate":
        return self._replace(components=as_dense(self.components))

    def member(self, index: int, structure: Structure) -> "Estimate":
        """One of a batch."""
        one, d = Estimate(*(part[index] for part in self)), self.log_eigenvalues.shape[-1]
        return one._replace(components=one.components[0]) if structure.n_common(d) == d else one

    def of_groups(self, groups: Sequence[int] | slice) -> "Estimate":
        """Some of the groups of one estimate, or all in another order."""
        which = groups if isinstance(groups, slice) else list(groups)
        means, logs, shape_parameters, proportions = (
            part[which] for part in (self.means, *self[2:])
        )
        components = self.components if self.components.ndim == 2 else self.components[which]
        return Estimate(means, components, logs, shape_parameters, proportions)

    def on_columns(self, moments: Moments) -> "Estimate":
        """In the original variables, where `components` may be tall."""
        if moments.subspace is None:
            return self
        components = moments.on_columns(as_dense(self.components))
        return self._replace(means=moments.placed(self.means), components=components)

    def reordered(self, order: Tensor | list[int]) -> "Estimate":
        """With one order of the components for all groups."""
        return self._replace(
            components=self.components[..., order], log_eigenvalues=self.log_eigenvalues[:, order]
        )


def as_batch(estimates: Sequence[Estimate]) -> Estimate:
    whole = (each._replace(components=each.group_components()) for each in estimates)
    return Estimate(*map(torch.stack, zip(*whole, strict=True)))


def normal_estimate(means: Tensor, components: Tensor, log_eigenvalues: Tensor) -> Estimate:
    """Without shape parameters or proportions."""
    return Estimate(means, components, log_eigenvalues, means[..., :0], means[..., :0])


def eigenvectors(matrices: Tensor) -> Tensor:
    """By decreasing eigenvalue. A matrix that is not finite gets arbitrary ones."""
    return torch.linalg.eigh(matrices.nan_to_num(0, 0, 0)).eigenvectors.flip(-1)


def pooled_axes(structure: Structure, covariances: Tensor, weights: Tensor) -> Tensor:
    """The eigenvectors of the pooled matrix or, for a diagonal structure, the identity."""
    if structure.is_diagonal:
        return torch.ones_like(covariances[..., 0, :1, :])
    return eigenvectors(
        pooled(covariances.flatten(-2), weights).unflatten(-1, covariances.shape[-2:]).squeeze(-3)
    )


def estimate_along(axes: Tensor, structure: Structure, moments: Moments) -> Estimate:
    """The normal maximum among estimates whose shared components are the leading `axes`."""
    components, logs = spectra_along(axes, structure, moments.covariances, moments.weights)
    is_shared = structure.n_common(moments.d) == moments.d
    return normal_estimate(moments.centres(), components[0] if is_shared else components, logs)


def spectra_along(
    axes: Tensor, structure: Structure, covariances: Tensor, weights: Tensor, most: int = 2000
) -> tuple[Tensor, Tensor]:
    """Each group's components and log-eigenvalues for `estimate_along`, also in a batch."""
    k, d = covariances.shape[-3], covariances.shape[-1]
    if structure.is_diagonal:
        variances = diagonal_of(covariances)
        components = torch.ones_like(variances).unsqueeze(-2)
    else:
        n_common = structure.n_common(d)
        components = axes.unsqueeze(-3).expand(*axes.shape[:-2], k, d, d)
        if n_common < d:
            shared, rest = components[..., :n_common], components[..., n_common:]
            own = rest @ eigenvectors(rest.mT @ (covariances @ rest))
            components = torch.cat([shared, own], -1)
        variances = (components * (covariances @ components)).sum(-2)
    return components, structure.best_eigenvalues(variances, weights, most).log()


def converted(estimate: Estimate, structure: Structure, weights: Tensor) -> Estimate:
    """The same model if `structure` holds it, and otherwise one close to it."""
    estimate = estimate if structure.is_diagonal else estimate.dense()
    matrices, d = estimate.scale_matrices(), estimate.means.shape[-1]
    axes, n_common = estimate.group_components()[0], structure.n_common(d)
    if not (estimate.components[..., :n_common] == axes[:, :n_common]).all():
        axes = pooled_axes(structure, matrices, weights)
    components, logs = spectra_along(axes, structure, matrices, weights)
    components = components[0] if n_common == d else components
    return estimate._replace(components=components, log_eigenvalues=logs)


def split_components(estimate: Estimate, n_common: int, weights: Tensor) -> tuple[Tensor, Tensor]:
    """An orthogonal C and each group's rotation T of its last columns, so that Q = C diag(I, T).

    Those columns of C are the pooled eigenvectors of the groups' own parts.
    """
    own = estimate.components[..., n_common:]
    roots = own[0].mT @ own * (0.5 * estimate.log_eigenvalues[:, None, n_common:]).exp()
    rest = own[0] @ eigenvectors(torch.tensordot(weights, products(roots, roots, False), 1))
    return torch.cat([estimate.components[0, :, :n_common], rest], -1), rest.mT @ own


def join_components(axes: Tensor, rotations: Tensor) -> Tensor:
    """The inverse of `split_components`."""
    n_common = axes.shape[-1] - rotations.shape[-1]
    shared = axes[:, :n_common].expand(len(rotations), -1, -1)
    return torch.cat([shared, axes[:, n_common:] @ rotations], -1)


def in_standard_form(estimate: Estimate, structure: Structure, moments: Moments) -> Estimate:
    """Shared components by pooled eigenvalue, then each group's own by its eigenvalue, decreasing.

    The loading of largest magnitude in each component is positive. The components of a diagonal
    structure are the columns, and keep their order.
    """
    if structure.is_diagonal:
        return estimate
    n_common, logs = structure.n_common(moments.d), estimate.log_eigenvalues
    shared = moments.pool(logs[:, :n_common].exp()).argsort(descending=True, stable=True)
    own = logs[:, n_common:].argsort(dim=-1, descending=True, stable=True) + n_common
    order = torch.cat([shared.expand(moments.k, -1), own], -1)
    components = estimate.group_components().take_along_dim(order.unsqueeze(-2), -1)
    if n_common == moments.d:
        components = components[0]
    loadings = moments.on_columns(components)
    largest = loadings.take_along_dim(loadings.abs().argmax(-2, keepdim=True), -2)
    return estimate._replace(
        components=components * largest.sign(), log_eigenvalues=logs.take_along_dim(order, -1)
    )
