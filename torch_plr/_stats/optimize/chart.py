"""Local coordinates around an estimate, each in units of its standard error.

Zero is the estimate itself: every rotation is L = I on a base at the present components. In these
units the Hessian is close to the identity, whatever the units of the data.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_plr._map import kernel
from torch_plr._map.form import Form
from torch_plr._map.frame import Frame
from torch_plr._map.packing import pack
from torch_plr._stats.models.estimate import Estimate, join_components, split_components
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.radial import information
from torch_plr._stats.models.structures import Structure
from torch_plr._stats.optimize.rotations import LEAST_INFORMATION

Pullback = Callable[[Estimate], Tensor]


def rotation_information(log_eigenvalues: Tensor, weights: Tensor) -> Tensor:
    """n (a - b)^2 / (a b) for each group and each pair of its eigenvalues a, b."""
    eigenvalues = log_eigenvalues.exp()
    ratios = eigenvalues.unsqueeze(-1) / eigenvalues.unsqueeze(-2)
    return (ratios + ratios.mT).sub_(2).clamp_min_(0).mul_(weights[:, None, None])


class Chart:
    """`scales` holds the standard error of each coordinate; one of zero freezes it."""

    def __init__(
        self,
        origin: Estimate,
        family: Family,
        structure: Structure,
        weights: Tensor,
        rotations_only: bool = False,
    ) -> None:
        self._origin, self._structure, self._rotations_only = origin, structure, rotations_only
        d = origin.means.shape[1]
        n_common = structure.n_common(d)
        unit = information(family, origin.shapes, d)
        self._bases = [origin.components]
        if 0 < n_common < d:
            self._bases = list(split_components(origin, n_common, weights))
        self._forms = [Form(base.shape[-2], base.shape[-1], Frame(base)) for base in self._bases]
        parts = self._rotation_scales(n_common, weights * unit.rotation)
        if not rotations_only:
            self._lower, _, self._upper = family.shape_bounds(d, weights)
            # Mean coordinates lie along the components, in standard deviations.
            self._mean_axes = origin.roots()
            by_eigenvalue = (weights * unit.log_eigenvalue).unsqueeze(-1).expand(-1, d)
            by_shape = weights.unsqueeze(-1) * unit.shape
            parts += [
                (weights * unit.mean).rsqrt().unsqueeze(-1).expand(-1, d),
                structure.collect(by_eigenvalue).rsqrt(),
                by_shape.rsqrt().minimum(self._upper - self._lower),
            ]
        self._shapes = [part.shape for part in parts]
        self.scales = torch.cat([part.flatten() for part in parts])

    def at(self, coordinates: Tensor) -> tuple[Estimate, Pullback]:
        """The estimate there, and the map from its gradient to that of the coordinates."""
        pieces = (coordinates * self.scales).split([shape.numel() for shape in self._shapes])
        steps = [piece.view(shape) for piece, shape in zip(pieces, self._shapes, strict=True)]
        factors = [
            kernel.forward(step, form) for step, form in zip(steps, self._forms, strict=False)
        ]
        rotated = [each.weight for each in factors]
        origin = self._origin
        estimate = origin._replace(
            components=join_components(*rotated) if len(rotated) == 2 else rotated[0]
        )
        inside = None
        if not self._rotations_only:
            mean_step, log_step, shape_step = steps[-3:]
            unbounded = origin.shapes + shape_step
            shapes = unbounded.clamp(self._lower, self._upper)
            inside = shapes == unbounded
            estimate = estimate._replace(
                means=origin.means + (self._mean_axes @ mean_step.unsqueeze(-1)).squeeze(-1),
                log_eigenvalues=origin.log_eigenvalues + self._structure.tie(log_step, len(shapes)),
                shapes=shapes,
            )
        return estimate, lambda gradient: self._pull_back(gradient, factors, inside)

    def slope_at_origin(self, gradient: Estimate) -> Tensor:
        by_base = self._by_base(gradient.components, self._bases)
        turns = [base.mT @ by for base, by in zip(self._bases, by_base, strict=True)]
        return self._scaled([pack(turn - turn.mT) for turn in turns], gradient, None)

    def on_bound(self, shapes: Tensor, margin: Tensor | float = 0.0) -> Tensor:
        if self._rotations_only:
            return torch.zeros_like(shapes, dtype=torch.bool)
        return (shapes <= self._lower + margin) | (shapes >= self._upper - margin)

    @property
    def shape_scales(self) -> Tensor:
        """The part of `scales` for the shape parameters, as a view."""
        shapes = self._origin.shapes
        return self.scales[len(self.scales) - shapes.numel() :].view(shapes.shape)

    def freeze_pressed_shapes(self, gradient: Estimate) -> None:
        """Hold the shape parameters that the likelihood presses against a bound."""
        if not self._rotations_only:
            shapes, slopes = self._origin.shapes, gradient.shapes
            pressed = ((shapes <= self._lower) & (slopes > 0)) | (
                (shapes >= self._upper) & (slopes < 0)
            )
            self.shape_scales.masked_fill_(pressed, 0)

    def _rotation_scales(self, n_common: int, weights: Tensor) -> list[Tensor]:
        logs = self._origin.log_eigenvalues
        if n_common == logs.shape[1]:  # The sum of `rotation_information`, as one product.
            ratios = (weights * logs.mT.exp()) @ (-logs).exp()
            return [_scales_from(ratios + ratios.mT - 2 * weights.sum())]
        pairs = rotation_information(logs, weights)
        own = _scales_from(pairs[:, n_common:, n_common:])
        if n_common == 0:
            return [own]
        # A shared component turns towards an axis that mixes each group's own components.
        shared = pairs.sum(0)
        shared[n_common:] = (self._bases[1].square() @ pairs[:, n_common:]).sum(0)
        shared[:, n_common:] = torch.inf  # Rotations among those axes belong to the groups.
        return [_scales_from(shared), own]

    def _by_base(self, by_components: Tensor, rotated: list[Tensor]) -> list[Tensor]:
        if len(rotated) == 1:
            return [by_components]
        axes, rotations = rotated
        n_common = axes.shape[-1] - rotations.shape[-1]
        by_shared, by_own = by_components[..., :n_common], by_components[..., n_common:]
        by_axes = torch.cat([by_shared, by_own @ rotations.mT], -1).sum(0)
        return [by_axes, axes[:, n_common:].mT @ by_own]

    def _pull_back(
        self, gradient: Estimate, factors: list[kernel.Factors], inside: Tensor | None
    ) -> Tensor:
        by_base = self._by_base(gradient.components, [each.weight for each in factors])
        parts = list(map(kernel.backward, by_base, factors, self._forms))
        return self._scaled(parts, gradient, inside)

    def _scaled(self, parts: list[Tensor], gradient: Estimate, inside: Tensor | None) -> Tensor:
        if not self._rotations_only:
            parts += [
                gradient.means.unsqueeze(-2) @ self._mean_axes,
                self._structure.collect(gradient.log_eigenvalues),
                gradient.shapes if inside is None else gradient.shapes * inside,
            ]
        return torch.cat([part.flatten() for part in parts]) * self.scales


def _scales_from(pairs: Tensor) -> Tensor:
    return pack(pairs).clamp_min(LEAST_INFORMATION).rsqrt()
