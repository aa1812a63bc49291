"""The likelihood of any family and structure, as a `Problem`.

A group's whitener is C F D: shared orthogonal axes C, a frame F of determinant 1 that mixes the
components which are not shared, and D = diag(exp(-logs / 2)). The logs take the structure's ties of
volume and shape, and C or F its orientation.

Where shape and orientation are tied alike, F may move by triangular factors. Unlike rotations,
those have no trouble with close eigenvalues, but the logs are then no longer eigenvalues.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.data.diagonal import diagonal_of
from torch_plr._stats.models.estimate import Estimate
from torch_plr._stats.models.family import Family, Information
from torch_plr._stats.models.likelihood import Likelihood
from torch_plr._stats.models.radial import information
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.batched import minimise
from torch_plr._stats.optimize.problem import Budget, Point, Rotate, Solution
from torch_plr._stats.optimize.retractions import from_pairs, of_pairs
from torch_plr._stats.optimize.rotations import rotation_preconditioner

# The information changes slowly with the shape parameters, and costs as much as a small sample.
_EVALUATIONS_AN_INFORMATION = 6


class Parameters(NamedTuple):
    """`axes` is (batch, d, d) and `frames` (batch, k or 1, d, d); either is empty if it is fixed.

    `limits` are the upper bounds of the `shape_parameters`.
    """

    means: Tensor
    axes: Tensor
    frames: Tensor
    logs: Tensor
    shape_parameters: Tensor
    limits: Tensor
    log_proportions: Tensor


class EllipticalProblem:
    """`likelihood_of` gives the likelihood for some members, who may each have their own rows.

    If it `rotates`, F stays orthogonal. The coordinates are, in turn: whitened means, shape
    parameters, logits of the proportions, log-volumes, log-shapes, angles of C, and entries of F.
    """

    def __init__(
        self,
        family: Family,
        structure: Structure,
        likelihood_of: Callable[[Tensor], Likelihood],
        means: Tensor,
        rotates: bool = False,
    ) -> None:
        self.family, self._structure, self._likelihood_of = family, structure, likelihood_of
        self._d = d = means.shape[-1]
        self._is_factored = not rotates and structure.shape == structure.orientation != "I"
        self._shares_frame = self._is_factored and structure.is_proportional
        self._n_axes = 0 if self._shares_frame else structure.n_common(d)
        self._has_axes = self._n_axes > 0 and not structure.is_diagonal
        self._has_frames = self._n_axes < d
        self._lower, _, self._upper = family.shape_bounds(d, means)
        if self._has_axes and self._has_frames:
            is_own = torch.arange(d, device=means.device) >= self._n_axes
            self._is_own_pair = is_own.unsqueeze(-1) & is_own
        self._units: list[Tensor] = []
        self._age = 0

    def solve(self, start: Parameters, budget: Budget) -> Solution:
        self._age = 0
        solution = minimise(self, start, budget)
        self._age = 0
        return solution

    def solve_from(self, starts: Estimate, budget: Budget) -> Solution:
        """With a batch of estimates as its state."""
        solution = self.solve(self.parameters(starts), budget)
        return solution._replace(state=self.estimates(solution.state))

    def parameters(self, batch: Estimate) -> Parameters:
        nothing, components = batch.means[:, :0, 0], batch.components
        axes = components[:, 0] if self._has_axes else nothing
        frames = components[:, :1] if self._shares_frame else components
        if self._has_axes and self._has_frames:
            identity = torch.eye(self._d, dtype=axes.dtype, device=axes.device)
            frames = torch.where(self._is_own_pair, axes.mT.unsqueeze(1) @ components, identity)
        frames = frames if self._has_frames else nothing
        limits = self._upper.expand_as(batch.shape_parameters)
        return Parameters(
            batch.means,
            axes,
            frames,
            batch.log_eigenvalues,
            batch.shape_parameters,
            limits,
            batch.log_proportions,
        )

    def estimates(self, state: Parameters) -> Estimate:
        n, frames, logs = self._n_axes, state.frames, state.logs
        if self._is_factored and self._has_frames:
            first = logs[:, : frames.shape[1], n:]
            blocks = frames[..., n:, n:] * (-0.5 * first).exp().unsqueeze(-2)
            turns, values, _ = torch.linalg.svd(blocks.nan_to_num(1, 1, 1))
            frames = frames.clone()
            frames[..., n:, n:] = turns.flip(-1)
            own = (logs[..., n:] - first).mean(-1, keepdim=True) - 2 * values.flip(-1).log()
            logs = torch.cat([logs[..., :n], own], -1)
        components = self._directions(state._replace(frames=frames))
        components = components.expand(*logs.shape[:2], -1, -1)
        return Estimate(
            state.means, components, logs, state.shape_parameters, state.log_proportions
        )

    def evaluate(self, state: Parameters, members: Tensor) -> Point:
        d, logs, shape_parameters, structure = (
            self._d,
            state.logs,
            state.shape_parameters,
            self._structure,
        )
        scales = (-0.5 * logs).exp().unsqueeze(-2)
        terms = self._likelihood_of(members)(
            state.means,
            self._directions(state) * scales,
            logs.sum(-1),
            shape_parameters,
            state.log_proportions,
        )
        counts, unit = terms.counts.unsqueeze(-1), self._information(shape_parameters, members)
        for_matrix = counts * unit.rotation
        # Pairs of gradients and preconditioners.
        parts = [(-terms.pull, (counts * unit.mean).reciprocal().expand_as(logs))]
        if shape_parameters.shape[-1]:
            is_pressed = torch.where(
                terms.by_shape > 0,
                shape_parameters <= self._lower,
                shape_parameters >= state.limits,
            )
            for_shape = (counts * unit.shape).reciprocal().minimum((self._upper - self._lower) ** 2)
            parts.append((terms.by_shape, for_shape.masked_fill_(is_pressed, 0)))
        if state.log_proportions.shape[-1]:
            expected = counts.sum(1, keepdim=True) * state.log_proportions.exp()
            parts.append((expected - counts, counts.reciprocal()))
        by_log = (counts - diagonal_of(terms.scatter)) / 2
        by_volume = by_log.sum(-1, keepdim=True)
        for_volume = counts * unit.log_eigenvalue
        parts.append((_tied(by_volume, structure.volume), 1 / _tied(for_volume, structure.volume)))
        if structure.shape != "I":
            by_shape = _tied(by_log - by_volume / d, structure.shape)
            parts.append((by_shape, (2 / _tied(for_matrix, structure.shape)).expand_as(by_shape)))
        if self._has_axes or self._has_frames:
            parts += self._orientation_parts(state, terms.scatter, scales, for_matrix)
        gradient, preconditioner = (
            torch.cat([part.flatten(1) for part in side], 1) for side in zip(*parts, strict=True)
        )
        return Point(terms.loss, gradient, preconditioner)

    def retract(self, state: Parameters, step: Tensor, rotate: Rotate) -> tuple[Parameters, Tensor]:
        means, axes, frames, logs, shape_parameters, limits, log_proportions = state
        (size, k, d), n, copies = means.shape, self._n_axes, {"I": 0, "E": 1, "V": means.shape[1]}
        sizes = [k * d, shape_parameters[0].numel(), log_proportions[0].numel()]
        sizes += [copies[self._structure.volume], copies[self._structure.shape] * d]
        sizes += [d * (d - 1) // 2 * self._has_axes]
        shifts, for_shapes, logits, volumes, log_shapes, angles, entries = step.split(
            [*sizes, step.shape[1] - sum(sizes)], 1
        )
        spreads = (0.5 * logs).exp()
        shifts = (shifts.view(size, k, d) * spreads).unsqueeze(-2)
        if self._has_frames and self._is_factored:
            shifts = torch.linalg.solve_ex(frames.mT, shifts.mT).result.mT
        elif self._has_frames:
            shifts = shifts @ frames.mT
        means = means + (shifts.squeeze(-2) @ axes.mT if self._has_axes else shifts.squeeze(-2))
        if angles.numel():
            axes = rotate(axes, angles)
        if entries.numel():
            entries, own = entries.view(size, frames.shape[1], -1), frames[..., n:, n:]
            if self._is_factored:
                spreads = spreads[:, : frames.shape[1], n:]
                own = own - own @ (
                    from_pairs(entries, d - n) * spreads.unsqueeze(-2) / spreads.unsqueeze(-1)
                )
            else:
                own = rotate(own, entries)
            frames = frames.clone()
            frames[..., n:, n:] = own
        logs = logs + volumes.unsqueeze(-1)
        if log_shapes.numel():
            log_shapes = log_shapes.view(size, -1, d)
            logs = logs + (log_shapes - log_shapes.mean(-1, keepdim=True))
        if logits.numel():
            log_proportions = (log_proportions + logits.unsqueeze(-1)).log_softmax(1)
        if for_shapes.numel():
            wanted = shape_parameters + for_shapes.view(shape_parameters.shape)
            moved, step = wanted.clamp(self._lower, limits), step.clone()
            step[:, k * d : k * d + sizes[1]] += (moved - wanted).flatten(1)
            shape_parameters = moved
        return Parameters(
            means, axes, frames, logs, shape_parameters, limits, log_proportions
        ), step

    def _directions(self, state: Parameters) -> Tensor:
        """C F, which broadcasts to (batch, k, d, d). The identity comes as a diagonal."""
        if not self._has_axes:
            return state.frames if self._has_frames else torch.ones_like(state.logs[:, :1, None])
        axes = state.axes.unsqueeze(1)
        return axes @ state.frames if self._has_frames else axes

    def _orientation_parts(
        self, state: Parameters, scatter: Tensor, scales: Tensor, weights: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        """Gradients and preconditioners for C and for F."""
        n, frames, parts = self._n_axes, state.frames, []
        precisions = scales.squeeze(-2).square()
        if self._has_axes or not self._is_factored:
            turns = scatter * (scales / scales.mT)
        if self._has_axes and not self._has_frames:
            shared = turns.sum(1)
            spread = rotation_preconditioner(1 / precisions, precisions, weights.squeeze(-1))
            parts.append((of_pairs(shared - shared.mT), spread))
        elif self._has_axes:
            inverses = torch.linalg.inv_ex(frames).inverse if self._is_factored else frames.mT
            shared = (inverses.mT @ turns @ frames.mT).sum(1)
            along = (inverses / scales.mT).square().sum(-2), (frames * scales).square().sum(-1)
            spread = rotation_preconditioner(*along, weights.squeeze(-1))
            parts.append((of_pairs(shared - shared.mT), spread * of_pairs(~self._is_own_pair)))
        if self._has_frames and self._is_factored:
            tie = self._structure.shape
            by_entry = _tied(-of_pairs(scatter[..., n:, n:]), tie)
            parts.append((by_entry, (1 / _tied(weights, tie)).expand_as(by_entry)))
        elif self._has_frames:
            own, precisions = turns[..., n:, n:], precisions[..., None, n:]
            spread = rotation_preconditioner(1 / precisions, precisions, weights)
            parts.append((of_pairs(own - own.mT), spread))
        return parts

    def _information(self, shape_parameters: Tensor, members: Tensor) -> Information:
        """Each field is (batch, k, 1 or more). `log_eigenvalue` is for all of them together."""
        if self._age % _EVALUATIONS_AN_INFORMATION == 0 or len(members) > len(self._units[0]):
            d, unit = self._d, information(self.family, shape_parameters.flatten(0, 1), self._d)
            apart = d * unit.rotation / 2
            together = (apart + d * d * (unit.log_eigenvalue - unit.rotation / 2)).maximum(
                apart / 100
            )
            table = torch.cat([torch.stack([unit.mean, unit.rotation, together], 1), unit.shape], 1)
            self._units = [members, table.unflatten(0, shape_parameters.shape[:2])]
        self._age += 1
        known, table = self._units
        if len(known) != len(members):
            table = table[torch.searchsorted(known, members)]
        return Information(*table.split([1, 1, 1, shape_parameters.shape[-1]], -1))


def _tied(values: Tensor, tie: str) -> Tensor:
    """Add up `values` (batch, k, m) over the groups, if they are tied to be Equal."""
    return values.sum(1, keepdim=True) if tie == "E" else values
