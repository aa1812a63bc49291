"""The parameters of any family and structure, and the local coordinates in which they move.

A group's whitener is W = C F D, where

    C   holds orthogonal axes that all groups share,
    F   has determinant 1 or -1, and mixes the columns of C that are not common components,
    D   is diag(exp(-log_variances / 2)).

The log-variances take the structure's ties of volume and shape, and C or F its orientation. CPC has
only C, unrelated matrices only F, partial CPC both, and a diagonal structure neither.

Where shape and orientation are tied alike, F may move by triangular factors. Unlike rotations,
those have no trouble with close eigenvalues, but the variances are then no longer eigenvalues.
Equal and proportional matrices then have one F for all groups, and no C.
"""

from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.noise import log_noise_share
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.problem import Rotate
from torch_plr._stats.optimize.retractions import from_pairs

T = TypeVar("T")


class Parameters(NamedTuple):
    """The state of an `EllipticalProblem`. Each group's whitener is W = C F D.

    A state holds only tensors, so a C or F that is always the identity is held as (batch, 0).
    """

    means: Tensor  # (batch, k, d)
    axes: Tensor  # C, (batch, d, d)
    mixing: Tensor  # F, (batch, k, d, d), or (batch, 1, d, d) if the groups share it.
    log_variances: Tensor  # (batch, k, d), with D = diag(exp(-log_variances / 2)).
    shape_parameters: Tensor  # (batch, k, s)
    limits: Tensor  # (batch, k, s): the upper bounds of the shape parameters.
    log_proportions: Tensor  # (batch, k, 1) in a mixture, and otherwise (batch, k, 0).


class Blocks(NamedTuple, Generic[T]):
    """One thing for each block of coordinates, in their order in a flat step or gradient."""

    means: T  # Whitened: a step v moves a mean by W'^-1 v.
    shape_parameters: T
    logits: T  # Of a mixture's proportions.
    log_volumes: T  # Each is added to all of a group's log-variances.
    log_shapes: T  # These are centred, and then added to a group's log-variances.
    angles: T  # One for each pair of columns of C.
    mixing: T  # One for each pair of own columns of F: an angle, or an entry of L.


class Coordinates:
    """Converts between `Estimate` and `Parameters`, and moves those by steps.

    Unless it `rotates`, F moves by triangular factors wherever the structure allows that.
    """

    def __init__(
        self, family: Family, structure: Structure, means: Tensor, rotates: bool, has_noise: bool
    ) -> None:
        self.family, self._structure, self._has_noise = family, structure, has_noise
        self._d = d = means.shape[-1]
        self._lower, _, self._upper = family.shape_bounds(d, means)

        is_tied_alike = structure.shape == structure.orientation and not structure.is_diagonal
        self._is_triangular = is_tied_alike and not rotates
        self._shares_mixing = self._is_triangular and structure.is_proportional
        # C holds this many leading components. F mixes the others, which are called its own.
        self._n_axes = 0 if self._shares_mixing else structure.n_common(d)
        self._has_axes = self._n_axes > 0 and not structure.is_diagonal
        self._has_mixing = self._n_axes < d
        if self._has_axes and self._has_mixing:
            is_own = torch.arange(d, device=means.device) >= self._n_axes
            self._is_own_pair = is_own.unsqueeze(-1) & is_own

    def parameters(self, batch: Estimate) -> Parameters:
        """Factor each group's components as C F, with the first group's as C."""
        components = batch.components
        axes = mixing = batch.means[:, :0, 0]
        if self._has_axes:
            axes = components[:, 0]
        if self._has_axes and self._has_mixing:
            identity = torch.eye(self._d, dtype=axes.dtype, device=axes.device)
            mixing = torch.where(self._is_own_pair, axes.mT.unsqueeze(1) @ components, identity)
        elif self._shares_mixing:
            mixing = components[:, :1]
        elif self._has_mixing:
            mixing = components
        return Parameters(
            means=batch.means,
            axes=axes,
            mixing=mixing,
            log_variances=batch.log_eigenvalues,
            shape_parameters=batch.shape_parameters,
            limits=self._upper.expand_as(batch.shape_parameters),
            log_proportions=batch.log_proportions,
        )

    def estimates(self, state: Parameters) -> Estimate:
        """Turn a state back into a batch of estimates, with orthogonal components."""
        if self._has_mixing and self._is_triangular:
            state = self._with_orthogonal_mixing(state)
        components = self._directions(state).expand(*state.means.shape[:2], -1, -1)
        return Estimate(
            state.means,
            components,
            state.log_variances,
            state.shape_parameters,
            state.log_proportions,
        )

    def split(self, flat: Tensor, state: Parameters) -> Blocks[Tensor]:
        """Cut a step, gradient or preconditioner (batch, n) into views (batch, size of block).

        A block that the model lacks has size 0.
        """
        _, k, d = state.means.shape
        copies, n_own = {"I": 0, "E": 1, "V": k}, d - self._n_axes
        sizes = Blocks(
            means=k * d,
            shape_parameters=k * state.shape_parameters.shape[-1],
            logits=k * state.log_proportions.shape[-1],
            log_volumes=copies[self._structure.volume],
            log_shapes=copies[self._structure.shape] * d,
            angles=d * (d - 1) // 2 if self._has_axes else 0,
            mixing=state.mixing.shape[1] * n_own * (n_own - 1) // 2,
        )
        return Blocks(*flat.split(list(sizes), 1))

    def retract(self, state: Parameters, step: Tensor, rotate: Rotate) -> tuple[Parameters, Tensor]:
        """Return the state after `step` (batch, n), and that step as far as bounds allowed it."""
        blocks = self.split(step, state)
        deviations = (0.5 * state.log_variances).exp()  # The diagonal of D^-1.
        means = self._moved_means(state, blocks.means, deviations)
        log_variances = self._moved_log_variances(state, blocks.log_volumes, blocks.log_shapes)

        axes, mixing = state.axes, state.mixing
        if blocks.angles.numel():
            axes = rotate(axes, blocks.angles)
        if blocks.mixing.numel():
            mixing = self._moved_mixing(mixing, blocks.mixing, deviations, rotate)

        log_proportions = state.log_proportions
        if blocks.logits.numel():
            k, logits = blocks.logits.shape[1], log_proportions + blocks.logits.unsqueeze(-1)
            if self._has_noise:  # Its logit stays where it is.
                logits = torch.cat([logits, log_noise_share(log_proportions.mT).unsqueeze(-1)], 1)
            log_proportions = logits.log_softmax(1)[:, :k]

        shape_parameters = state.shape_parameters
        if blocks.shape_parameters.numel():
            wanted = shape_parameters + blocks.shape_parameters.view(shape_parameters.shape)
            shape_parameters = wanted.clamp(self._lower, state.limits)
            step = step.clone()
            self.split(step, state).shape_parameters.add_((shape_parameters - wanted).flatten(1))

        moved = Parameters(
            means, axes, mixing, log_variances, shape_parameters, state.limits, log_proportions
        )
        return moved, step

    def _moved_means(self, state: Parameters, step: Tensor, deviations: Tensor) -> Tensor:
        """Add W'^-1 v = C F'^-1 D^-1 v to each mean, for its whitened step v."""
        shifts = step.view(state.means.shape) * deviations
        if self._has_mixing and self._is_triangular:
            shifts = torch.linalg.solve_ex(state.mixing.mT, shifts.unsqueeze(-1)).result.squeeze(-1)
        elif self._has_mixing:
            shifts = (shifts.unsqueeze(-2) @ state.mixing.mT).squeeze(-2)
        if self._has_axes:
            shifts = shifts @ state.axes.mT
        return state.means + shifts

    def _moved_log_variances(
        self, state: Parameters, log_volumes: Tensor, log_shapes: Tensor
    ) -> Tensor:
        """Add the steps in volume and shape. One that is tied broadcasts over the groups."""
        moved = state.log_variances + log_volumes.unsqueeze(-1)
        if log_shapes.numel():
            log_shapes = log_shapes.view(moved.shape[0], -1, self._d)
            moved = moved + (log_shapes - log_shapes.mean(-1, keepdim=True))
        return moved

    def _moved_mixing(
        self, mixing: Tensor, step: Tensor, deviations: Tensor, rotate: Rotate
    ) -> Tensor:
        """Rotate the own block of F, or multiply it by I - D L D^-1, which takes W to W (I - L).

        The step holds the angles, or the entries of the strictly lower triangular L.
        """
        n, (batch, copies) = self._n_axes, mixing.shape[:2]
        step, own = step.view(batch, copies, -1), mixing[..., n:, n:]
        if self._is_triangular:
            deviations = deviations[:, :copies, n:]
            lower = from_pairs(step, self._d - n)
            own = own - own @ (lower * deviations.unsqueeze(-2) / deviations.unsqueeze(-1))
        else:
            own = rotate(own, step)
        moved = mixing.clone()
        moved[..., n:, n:] = own
        return moved

    def _with_orthogonal_mixing(self, state: Parameters) -> Parameters:
        """Rewrite the same scale matrices with an orthogonal F, and so with true eigenvalues.

        If the own block of F D has the SVD U diag(s) V', the components are U and the eigenvalues
        1 / s^2. Groups that share F differ from the first only in volume, so one SVD serves all.
        """
        n, copies, log_variances = self._n_axes, state.mixing.shape[1], state.log_variances
        decomposed = log_variances[:, :copies, n:]
        whiteners = state.mixing[..., n:, n:] * (-0.5 * decomposed).exp().unsqueeze(-2)
        components, singular_values, _ = torch.linalg.svd(whiteners.nan_to_num(1, 1, 1))
        mixing = state.mixing.clone()
        mixing[..., n:, n:] = components.flip(-1)
        log_volume_ratios = (log_variances[..., n:] - decomposed).mean(-1, keepdim=True)
        own = log_volume_ratios - 2 * singular_values.flip(-1).log()
        log_eigenvalues = torch.cat([log_variances[..., :n], own], -1)
        return state._replace(mixing=mixing, log_variances=log_eigenvalues)

    def _directions(self, state: Parameters) -> Tensor:
        """Return C F, which broadcasts to (batch, k, d, d). The identity comes as a diagonal."""
        if self._has_axes and self._has_mixing:
            return state.axes.unsqueeze(1) @ state.mixing
        if self._has_axes:
            return state.axes.unsqueeze(1)
        if self._has_mixing:
            return state.mixing
        return torch.ones_like(state.log_variances[:, :1, None])
