"""Values for all the parameters of a model."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import as_dense, diagonal_of, is_diagonal
from torch_plr._stats.data.moments import Moments, eigh
from torch_plr._stats.models.structures import Structure, pooled


class Estimate(NamedTuple):
    """Values for all the parameters of a model with k groups and d variables.

    `components` has eigenvectors as its columns. It is (d, d) if all are shared, and otherwise (k,
    d, d) with the shared ones first. Under a diagonal structure it is the identity as a diagonal,
    (1, d), and so are the whiteners and roots.

    A batch of estimates has one more leading dimension, and always holds each group's components.
    """

    means: Tensor  # (k, d)
    components: Tensor
    log_eigenvalues: Tensor  # (k, d)
    shape_parameters: Tensor  # (k, s)
    # (k, 1) in a mixture, and otherwise (k, 0). Any noise has the proportion that these leave.
    log_proportions: Tensor

    @property
    def is_mixture(self) -> bool:
        return self.log_proportions.shape[-1] > 0

    def proportions(self) -> Tensor:
        return self.log_proportions.squeeze(-1).exp()

    def group_components(self) -> Tensor:
        """Return the components as (..., k, d, d), even if the groups share them."""
        return self.components.expand(*self.means.shape[:-1], -1, -1)

    def whiteners(self) -> Tensor:
        """Return W = Q diag(eigenvalues)^(-1/2), so that W W' is the inverse scale matrix."""
        return self.components * (-0.5 * self.log_eigenvalues).exp().unsqueeze(-2)

    def roots(self) -> Tensor:
        """Return R = Q diag(eigenvalues)^(1/2), so that R R' is the scale matrix."""
        return self.components * (0.5 * self.log_eigenvalues).exp().unsqueeze(-2)

    def scale_matrices(self) -> Tensor:
        roots = self.roots()
        return roots.square() if is_diagonal(roots) else roots @ roots.mT

    def dense(self) -> "Estimate":
        """Write out components that are held as a diagonal."""
        return self._replace(components=as_dense(self.components))

    def member(self, index: int, structure: Structure) -> "Estimate":
        """Take one estimate out of a batch, with its components once if all are shared."""
        one = Estimate(*(part[index] for part in self))
        d = self.log_eigenvalues.shape[-1]
        if structure.n_common(d) == d:
            return one._replace(components=one.components[0])
        return one

    def of_groups(self, groups: Sequence[int] | slice) -> "Estimate":
        """Keep some of the groups of one estimate, or put all in another order."""
        which = groups if isinstance(groups, slice) else list(groups)
        are_shared = self.components.ndim == 2
        return Estimate(
            self.means[which],
            self.components if are_shared else self.components[which],
            self.log_eigenvalues[which],
            self.shape_parameters[which],
            self.log_proportions[which],
        )

    def on_columns(self, moments: Moments) -> "Estimate":
        """Map the estimate from its subspace to the original variables, where Q may be tall."""
        if moments.subspace is None:
            return self
        components = moments.on_columns(as_dense(self.components))
        return self._replace(means=moments.means_on_columns(self.means), components=components)

    def reordered(self, order: Tensor | list[int]) -> "Estimate":
        """Put the components of all groups in this one order."""
        return self._replace(
            components=self.components[..., order], log_eigenvalues=self.log_eigenvalues[:, order]
        )


def as_batch(estimates: Sequence[Estimate]) -> Estimate:
    """Stack estimates into a batch."""
    whole = (each._replace(components=each.group_components()) for each in estimates)
    return Estimate(*map(torch.stack, zip(*whole, strict=True)))


def normal_estimate(means: Tensor, components: Tensor, log_eigenvalues: Tensor) -> Estimate:
    """Build an estimate without shape parameters or proportions."""
    return Estimate(means, components, log_eigenvalues, means[..., :0], means[..., :0])


def eigenvectors(matrices: Tensor) -> Tensor:
    """Return eigenvectors by decreasing eigenvalue, or arbitrary ones if a matrix is not finite."""
    return eigh(matrices.nan_to_num(0, 0, 0))[1].flip(-1)


def pooled_axes(structure: Structure, covariances: Tensor, weights: Tensor) -> Tensor:
    """Return the pooled matrix's eigenvectors or, for a diagonal structure, the identity (1, d)."""
    if structure.is_diagonal:
        return torch.ones_like(covariances[..., 0, :1, :])
    entries = pooled(covariances.flatten(-2), weights).squeeze(-2)
    return eigenvectors(entries.unflatten(-1, covariances.shape[-2:]))


def estimate_along(axes: Tensor, structure: Structure, moments: Moments) -> Estimate:
    """Return the normal maximum among estimates whose shared components are the leading `axes`."""
    components, logs = spectra_along(axes, structure, moments.covariances, moments.weights)
    is_shared = structure.n_common(moments.d) == moments.d
    return normal_estimate(moments.centres(), components[0] if is_shared else components, logs)


def spectra_along(
    axes: Tensor, structure: Structure, covariances: Tensor, weights: Tensor, most: int = 2000
) -> tuple[Tensor, Tensor]:
    """Fit components (..., k, d, d) and log-eigenvalues (..., k, d) to `covariances`.

    The shared components are the leading `axes` (..., d, d). A group's own are the eigenvectors of
    its matrix within the span of the other axes. `most` is as for `Structure.best_eigenvalues`.
    """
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
    """Express `estimate` in `structure`: exactly if that can hold it, and otherwise closely."""
    if not structure.is_diagonal:
        estimate = estimate.dense()
    matrices, d = estimate.scale_matrices(), estimate.means.shape[-1]
    axes, n_common = estimate.group_components()[0], structure.n_common(d)
    already_shares = (estimate.components[..., :n_common] == axes[:, :n_common]).all()
    if not already_shares:
        axes = pooled_axes(structure, matrices, weights)
    components, logs = spectra_along(axes, structure, matrices, weights)
    if n_common == d:
        components = components[0]
    return estimate._replace(components=components, log_eigenvalues=logs)


def split_components(estimate: Estimate, n_common: int, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Factor each group's components as Q = C diag(I, T), and return C (d, d) and the T.

    T is a group's rotation of the last d - `n_common` columns of the orthogonal C. Those columns
    are the pooled eigenvectors of the groups' own parts.
    """
    own = estimate.components[..., n_common:]
    roots = own[0].mT @ own * (0.5 * estimate.log_eigenvalues[:, None, n_common:]).exp()
    rest = own[0] @ eigenvectors(torch.tensordot(weights, roots @ roots.mT, 1))
    return torch.cat([estimate.components[0, :, :n_common], rest], -1), rest.mT @ own


def join_components(axes: Tensor, rotations: Tensor) -> Tensor:
    """Return each group's Q = C diag(I, T), undoing `split_components`."""
    n_common = axes.shape[-1] - rotations.shape[-1]
    shared = axes[:, :n_common].expand(len(rotations), -1, -1)
    return torch.cat([shared, axes[:, n_common:] @ rotations], -1)


def in_standard_form(estimate: Estimate, structure: Structure, moments: Moments) -> Estimate:
    """Give the components the order and the signs in which results show them.

    Shared components come first, by decreasing pooled eigenvalue, and then each group's own by its
    eigenvalue. The loading of largest magnitude in each is positive. The components of a diagonal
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
