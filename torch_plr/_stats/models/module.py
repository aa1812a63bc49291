"""The likelihoods as modules, for a training loop of the user's own."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torch_plr._layers.bases.choices import BaseName
from torch_plr._layers.fusing.fuse import computed_together
from torch_plr._layers.register import orthogonal
from torch_plr._map.precision import widest
from torch_plr._map.suspension import full_precision
from torch_plr._stats.data.batch import grouped_rows, products_by_group
from torch_plr._stats.data.coverage import Missing, check_missing
from torch_plr._stats.data.diagonal import as_dense, transposed_times
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.data.rows import Piece, Rows
from torch_plr._stats.data.sample import read_sample
from torch_plr._stats.models.choices import (
    check_shape_parameters,
    choose_family,
    choose_structure,
    outline_of,
)
from torch_plr._stats.models.estimate import (
    Estimate,
    estimate_along,
    in_standard_form,
    join_components,
    pooled_axes,
    split_components,
)
from torch_plr._stats.models.family import Family
from torch_plr._stats.models.leptokurtic import Leptokurtic
from torch_plr._stats.models.likelihood import log_densities
from torch_plr._stats.models.radial import covariance_factors
from torch_plr._stats.models.requirements import check_sample, needs_covariances
from torch_plr._stats.models.saved_format import ModuleHeader
from torch_plr._stats.models.starting_values import guiding_moments, sample_kurtosis
from torch_plr._stats.models.structures import CPC, Structure
from torch_plr._stats.models.tying import tie, untie

# A start this share of its range away from a bound has a finite logit and a useful gradient.
_START_MARGIN = 0.01
# An estimate on a bound also needs a finite logit, but must keep its likelihood.
_ROUNDING_MARGIN = 1e-30


class CPCModel(nn.Module):
    """The negative log-likelihood of grouped data, for any family and structure, as a module.

    Each of k groups has an elliptical distribution in d variables. Group j has the mean
    ``means[j]`` and the scale matrix ``Q diag(eigenvalues[j]) Q'``, where Q holds its `components`.
    The structure says what the groups share. Calling the model gives the summed negative
    log-likelihood. `fit` finds the maximum with less work; use this class for mini-batches or
    inside a larger model, and usually build it by `from_data`.

    Every parameter is unconstrained: components come from `PLROrthogonal`, eigenvalues from their
    logarithms, and shape parameters from logits within their bounds. The paper's N-CPC is
    ``family="normal"``, and its N-PC and LN-PC have ``structure="unrelated"``.

    The estimates are `means` and the properties `components`, `eigenvalues`, `covariances`, `beta`
    and `shape_parameters`. They are as on a `CPCResult`, but carry gradients, and the components
    have no particular order or sign.

    Args:
        n_features: The number of variables, d.
        n_groups: The number of groups, k. They are labelled 0, 1, ... unless the model comes from
            `from_data` or loads a state.
        family: ``"leptokurtic"``, ``"normal"``, ``"student-t"`` or an instance of `Family`.
        structure: What the groups' matrices share: ``"cpc"``, ``"equal"``, ``"proportional"``,
            ``"partial"``, ``"unrelated"``, ``"spherical"``, ``"diagonal"`` or one of mclust's
            fourteen codes, as in `fit`.
        common: For ``structure="partial"`` only, the components to share: a count of the leading
            ones, or their indices from 0. The indices say which of the pooled eigenvectors
            `from_data` starts them at. In the model, the shared components always come first.
        beta_bound: The upper bound on the leptokurtic family's excess kurtosis: ``"paper"`` or
            ``"unimodal"``, as in `fit`.
        base: How the components are stored, as in `PLROrthogonal`.
        rank: For singular data, the dimension of the fixed subspace in which they lie. The subspace
            itself, `basis`, comes from `from_data` or from a loaded state.
        missing: What to do with a row that holds NaN: ``"raise"`` an error, ``"drop"`` the row, or
            ``"marginalize"`` over its missing values.
        device: The device of the parameters. By default it is torch's default device.
        dtype: The floating-point type of the parameters. By default it is torch's default type.

    Attributes:
        means (torch.nn.Parameter): The groups' means, of shape (k, d).
        groups (tuple): The groups' labels, in the order of the estimates.
        names (tuple or None): The names of the columns, if the data had any.
        rank (int): The number of components, which is d unless `rank` was given.
        basis (torch.Tensor or None): Orthonormal columns that span the subspace, of shape
            (d, rank), or None if the rank is d.
        missing (str): The argument of that name.

    Raises:
        ValueError: If a size is below 1, an option is unknown or out of range, only one of
            ``structure="partial"`` and `common` is given, or a `rank` below d goes with
            ``missing="marginalize"``.

    Example:
        >>> import torch
        >>> from torch_plr import CPCModel
        >>> x, groups = torch.randn(60, 3), torch.arange(60) % 2
        >>> model = CPCModel.from_data(x, groups, family="normal", structure="unrelated")
        >>> model.components.shape
        torch.Size([2, 3, 3])
    """

    axes: Tensor
    rotations: Tensor
    basis: Tensor | None

    def __init__(
        self,
        n_features: int,
        n_groups: int,
        *,
        family: str | Family = "leptokurtic",
        structure: str = "cpc",
        common: int | Sequence[int] | None = None,
        beta_bound: Literal["paper", "unimodal"] = "paper",
        base: BaseName = "frame",
        rank: int | None = None,
        missing: Missing = "raise",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        d, k = n_features, n_groups
        if d < 1 or k < 1:
            raise ValueError(f"Expected n_features and n_groups of at least 1. Got {d} and {k}.")
        if rank is not None and rank not in range(1, d + 1):
            raise ValueError(f"Expected a rank from 1 to {d}. Got {rank!r}.")
        check_missing(missing)
        if missing == "marginalize" and (rank or d) < d:
            raise ValueError('rank= cannot go with missing="marginalize". Use missing="drop".')
        self.missing, self.rank = missing, int(rank or d)
        d = self.rank
        basis = torch.eye(n_features, d, device=device, dtype=dtype) if d < n_features else None
        self.register_buffer("basis", basis)
        self._family = choose_family(family, beta_bound)
        check_shape_parameters(self._family, d)
        self._structure = choose_structure(structure, common, d)
        self._n_common = self._structure.n_common(d)
        self.groups: tuple[Hashable, ...] = tuple(range(k))
        self.names: tuple[Hashable, ...] | None = None

        self.register_load_state_dict_pre_hook(CPCModel._before_loading)

        zeros = torch.zeros(k, d, device=device, dtype=dtype)
        self.means = nn.Parameter(zeros.new_zeros(k, n_features))
        self.log_eigenvalues = nn.Parameter(untie(self._structure, zeros).clone())
        _, start, _ = self._family.shape_bounds(d, zeros)
        self.shape_logits = nn.Parameter(self._logits(start.repeat(k, 1), _START_MARGIN))
        self._register_components(k, base, device, dtype)

    def _register_components(
        self, k: int, base: BaseName, device: torch.device | str | None, dtype: torch.dtype | None
    ) -> None:
        """Add the orthogonal parameters that the structure needs, at the identity.

        They are the shared `axes` and each group's `rotations`: C and T of `split_components`.
        """
        d, blocks = self.rank, {}
        if self._n_common > 0 and not self._structure.is_diagonal:
            blocks["axes"] = torch.eye(d, device=device, dtype=dtype)
        if self._n_common < d:
            own = torch.eye(d - self._n_common, device=device, dtype=dtype)
            blocks["rotations"] = own.repeat(k, 1, 1)
        for name, value in blocks.items():
            self.register_parameter(name, nn.Parameter(value))
            holders: Any = orthogonal(self, name, base=base).parametrizations
            # The likelihood is blind to the columns' order and sign, so one base is enough.
            holders[name][0]._upkeep.warns_far_out = False

    @classmethod
    def from_data(cls, x: Any, groups: Any, *, weights: Any = None, **options: Any) -> Self:
        """Build a model at the paper's starting values for a data set, ready to be trained.

        The starts are the sample means, the pooled eigenvectors, the variances along them, and the
        sample excess kurtosis, kept inside its bounds. Components that a group does not share start
        at its own eigenvectors, and another family starts at its `Family.starting_shapes`. The
        model remembers the groups' labels and the columns' names.

        Args:
            x: The data, of shape (rows, d): a tensor, an array, or a pandas or polars frame.
            groups: A hashable label for each row, the name of one or more columns of the frame,
                or None for one group. Groups are put in sorted order, or in a categorical's own.
            weights: A frequency for each row, or the name of a column of them, as in `fit`.
            **options: Keyword arguments for the constructor. Here `rank` may also be ``"auto"``.
                By default the device is that of `x`, and the dtype is float64 if the device has
                it.

        Returns:
            A new model of this class.

        Raises:
            ValueError: If the data or an option is invalid, or the groups' covariances are too
                singular for the structure.
        """
        reading = {
            "device": options.get("device"),
            "rank": options.pop("rank", None),
            "missing": options.get("missing", "raise"),
        }
        if "structure" in options or cls in (CPCModel, LNCPCModel):  # A subclass may set its own.
            outline = outline_of(options.get("structure", "cpc"))
            reading["needs_covariances"] = partial(needs_covariances, [outline], 0.0)
        sample = read_sample(x, groups, weights=weights, **reading)
        moments = sample.moments
        options["device"] = options.get("device") or moments.weights.device
        options["dtype"] = options.get("dtype") or widest(
            torch.float32, torch.device(options["device"])
        )
        model = cls(moments.n_columns, moments.k, **options | _rank_of(moments))
        structure = model._structure
        check_sample(structure, sample, 0.0, model._family)
        guide = guiding_moments(sample, 0.0, structure.is_diagonal)
        axes = pooled_axes(structure, guide.covariances, guide.weights)
        axes = axes[:, structure.order(moments.d)]
        kurtosis = sample_kurtosis(sample, guide, structure.is_diagonal)
        shape_parameters = model._family.starting_shapes(kurtosis, moments.d)
        start = estimate_along(axes, structure, guide)._replace(shape_parameters=shape_parameters)
        model._adopt(in_standard_form(start, structure, moments), moments, _START_MARGIN)
        return model

    def forward(self, x: Any, groups: Any, *, weights: Any = None) -> Tensor:
        """Compute the negative log-likelihood of the rows, summed and with all constants.

        Args:
            x: The data or a mini-batch, of shape (rows, d): a tensor, an array or a frame.
            groups: Each row's label, from among the model's `groups`, or the name of one or more
                columns of the frame. A batch need not hold every group.
            weights: A frequency for each row, or the name of a column of them, as in `fit`.

        Returns:
            A scalar tensor, differentiable in the parameters.

        Raises:
            ValueError: If the columns or labels are not the model's, or a value is missing and
                the model has ``missing="raise"``.
        """
        rows, index, counts, frequencies = grouped_rows(
            x, groups, weights, self.groups, self.names, self.means.shape[1], self.missing
        )
        rows, index = rows.to(self.means), index.to(self.means.device)
        if self.missing != "raise" and rows.isnan().any():
            return -self._total(
                self.log_densities(rows).gather(1, index.unsqueeze(1))[:, 0], rows, frequencies
            )
        with full_precision(rows.device):
            scores, components = rows - self.means.index_select(0, index), self._components()
            if components.ndim == 2:
                scores = transposed_times(components, scores.mT).mT
            else:
                scores = products_by_group(scores, components, index, counts)
        logs = self._tied_log_eigenvalues()[index]
        y = (scores.square() * (-logs).exp()).sum(-1)
        radial = self._family.stacked_log_density(
            y, self.rank, self._stacked_shape_parameters()[index]
        )
        return -self._total(radial - logs.sum(-1) / 2, rows, frequencies)

    def log_densities(self, rows: Tensor) -> Tensor:
        """Compute the log-density of each row in each group.

        Args:
            rows: A tensor of shape (rows, d), with its columns in the model's order. NaN marks a
                missing value.

        Returns:
            A tensor of shape (rows, k). With ``missing="marginalize"`` it holds the log-density of
            each row's observed values. A row with a gap has zeros with ``missing="drop"``, and
            NaN with ``missing="raise"``, as this method does not check its input.
        """
        values = rows.to(self.means).mT
        estimate = Estimate(
            self.means,
            self._components(),
            self._tied_log_eigenvalues(),
            self._stacked_shape_parameters(),
            log_proportions=self.means[:, :0],
        )
        with full_precision(values.device):
            if self.missing == "raise":
                return log_densities(Piece(values), self._family, estimate).mT
            block, parts = Rows(values).with_gaps_found(), []
            for run in block.runs():
                if run.gaps is not None and self.missing == "drop":
                    parts.append(values.new_zeros(len(self.means), run.values.shape[1]))
                else:
                    parts.append(log_densities(run, self._family, estimate))
        return block.in_given_order(torch.cat(parts, -1).mT)

    def _total(self, values: Tensor, rows: Tensor, weights: Tensor | None) -> Tensor:
        """Take the weighted sum of `values` (rows,), over the rows that are not dropped."""
        if self.missing != "raise":
            is_gap = rows.isnan().to(values.device)
            is_dropped = is_gap.any(1) if self.missing == "drop" else is_gap.all(1)
            values = values.masked_fill(is_dropped, 0)
        return values.sum() if weights is None else (values * weights.to(values)).sum()

    @property
    def components(self) -> Tensor:
        """The eigenvectors as columns, (d, rank) if all are shared and otherwise (k, d, rank)."""
        return as_dense(self._components())

    def _components(self) -> Tensor:
        """Return `components`, but with the identity as a diagonal, (1, d)."""
        if self._structure.is_diagonal:
            return torch.ones_like(self.means[:1]) if self.basis is None else self.basis
        components = self._components_in_subspace()
        return components if self.basis is None else self.basis @ components

    def _tied_log_eigenvalues(self) -> Tensor:
        return tie(self._structure, self.log_eigenvalues, len(self.means), self.rank)

    def _components_in_subspace(self) -> Tensor:
        """Return the components in the coordinates of the subspace, if there is one."""
        if self._n_common == self.rank:
            return self.axes
        if self._n_common == 0:
            return self.rotations
        return computed_together(self, lambda: join_components(self.axes, self.rotations))

    @property
    def eigenvalues(self) -> Tensor:
        """The eigenvalues of each group's scale matrix, (k, rank), in the order of `components`."""
        return self._tied_log_eigenvalues().exp()

    @property
    def covariances(self) -> Tensor:
        """Each group's covariance matrix, of shape (k, d, d).

        It is the scale matrix times ``E[y] / rank``, where y is the squared Mahalanobis distance.
        That factor is 1 for the normal and leptokurtic families. It is infinite for a t with at
        most 2 degrees of freedom, and the matrix is then not finite.
        """
        components = self.components
        factors = covariance_factors(self._family, self._stacked_shape_parameters(), self.rank)
        scale_matrices = components * self.eigenvalues.unsqueeze(-2) @ components.mT
        return factors[:, None, None] * scale_matrices

    @property
    def shape_parameters(self) -> dict[str, Tensor]:
        """The family's shape parameters by name, each (k,)."""
        return self._family.named_shapes(self._stacked_shape_parameters(), self.rank)

    @property
    def beta(self) -> Tensor | None:
        """Each group's excess kurtosis, (k,). It is 0 for the normal family and None for the t."""
        return self._family.beta_of_shapes(self._stacked_shape_parameters(), self.rank)

    def _stacked_shape_parameters(self) -> Tensor:
        """Map the logits to shape parameters (k, s) within their bounds."""
        lower, _, upper = self._family.shape_bounds(self.rank, self.means)
        return lower + (upper - lower) * self.shape_logits.sigmoid()

    def _logits(self, shape_parameters: Tensor, margin: float) -> Tensor:
        """Map shape parameters to logits, as if at least `margin` of their range from a bound."""
        lower, _, upper = self._family.shape_bounds(self.rank, shape_parameters)
        shares = (shape_parameters - lower) / (upper - lower)
        return shares.clamp_min(margin).log() - (1 - shares).clamp_min(margin).log()

    @torch.no_grad()
    def _adopt(self, estimate: Estimate, moments: Moments, margin: float) -> None:
        """Set the parameters to `estimate`, and take labels and any subspace from `moments`."""
        self.groups, self.names = moments.groups, moments.names
        self.means.copy_(moments.means_on_columns(estimate.means))
        if self.basis is not None and moments.subspace is not None:
            self.basis.copy_(moments.subspace.basis)
        self.log_eigenvalues.copy_(untie(self._structure, estimate.log_eigenvalues))
        self.shape_logits.copy_(self._logits(estimate.shape_parameters, margin))
        if self._structure.is_diagonal:
            return
        if self._n_common == moments.d:
            self.axes = estimate.components
        elif self._n_common == 0:
            self.rotations = estimate.components
        else:
            self.axes, self.rotations = split_components(estimate, self._n_common, moments.weights)

    def extra_repr(self) -> str:
        """Return the sizes, family and structure, as text for the module's ``repr``."""
        k, d = len(self.means), self.rank
        bounds = "".join(
            f", {name} in [{lower:g}, {upper:g}]"
            for name, (lower, _, upper) in self._family.shape_parameters(d).items()
        )
        return (
            f"{self.means.shape[1]} features, {k} groups, {self._family.name}{bounds}, "
            f"{self._structure.name} with {self._n_common} shared components"
        )

    def _identity(self) -> list[Any]:
        """List what a saved state must share with this model. It is part of the saved format."""
        k, d = len(self.means), self.rank
        bounds = [[low, high] for low, _, high in self._family.shape_parameters(d).values()]
        n_features, family, structure = self.means.shape[1], self._family, self._structure
        identity = [n_features, k, family.name, bounds, structure.saved_name, self._n_common]
        if self.basis is not None:
            identity.append({"rank": d})
        return identity

    def get_extra_state(self) -> Tensor:
        """Return the header that torch puts into the `state_dict`.

        Returns:
            A tensor that encodes the kind of model, the groups' labels and the columns' names.
        """
        return ModuleHeader(self._identity(), self.groups, self.names).encode()

    def set_extra_state(self, state: Tensor) -> None:
        """Take the groups' labels and the columns' names from a saved header, as torch loads it.

        Args:
            state: A header from `get_extra_state`.

        Raises:
            RuntimeError: If it is that of a model with other sizes, family, bounds or structure.
        """
        header = ModuleHeader.decode(state)
        header.require_match(self._identity())
        self.groups, self.names = header.groups, header.names

    def _before_loading(self, state: dict[str, Any], prefix: str, *_: Any) -> None:
        """Refuse another model's state before any parameter has been overwritten."""
        if prefix + "_extra_state" in state:
            ModuleHeader.decode(state[prefix + "_extra_state"]).require_match(self._identity())


class LNCPCModel(CPCModel):
    """Bagnato and Punzo's leptokurtic-normal common principal components, as a module.

    Each of k groups has a `LeptokurticNormal` distribution in d variables. Group j has the mean
    ``means[j]``, the covariance ``Q diag(eigenvalues[j]) Q'`` and the excess kurtosis ``beta[j]``.
    The orthogonal matrix Q, `components`, is common to all groups.

    ``model(x, groups, weights=None)`` gives the summed negative log-likelihood, and
    ``LNCPCModel.from_data(x, groups)`` builds a model at the paper's starting values. `fit` finds
    the maximum with less work; use this class for mini-batches or inside a larger model. It is a
    `CPCModel` with ``family="leptokurtic"`` and ``structure="cpc"``, and has all its members.

    Args:
        n_features: The number of variables, d.
        n_groups: The number of groups, k. They are labelled 0, 1, ... unless the model comes from
            `from_data` or loads a state.
        beta_bound: The upper bound on the leptokurtic family's excess kurtosis: ``"paper"`` or
            ``"unimodal"``, as in `fit`.
        base: How the components are stored, as in `PLROrthogonal`.
        rank: For singular data, the dimension of the fixed subspace in which they lie. The subspace
            itself, `basis`, comes from `from_data` or from a loaded state.
        missing: What to do with a row that holds NaN: ``"raise"`` an error, ``"drop"`` the row, or
            ``"marginalize"`` over its missing values.
        device: The device of the parameters. By default it is torch's default device.
        dtype: The floating-point type of the parameters. By default it is torch's default type.

    Attributes:
        means (torch.nn.Parameter): The groups' means, of shape (k, d).
        components (torch.Tensor): The common eigenvectors as columns, of shape (d, rank), in no
            particular order or sign. The rank is d by default.
        eigenvalues (torch.Tensor): Each group's variances along them, of shape (k, rank).
        covariances (torch.Tensor): The groups' covariance matrices, of shape (k, d, d).
        beta (torch.Tensor): Each group's excess kurtosis, of shape (k,).
        groups (tuple): The groups' labels, in the order of the estimates.

    Raises:
        ValueError: If a size is below 1, an option is unknown or out of range, or a `rank` below d
            goes with ``missing="marginalize"``.

    Example:
        >>> import torch
        >>> from torch_plr import LNCPCModel
        >>> x, groups = torch.randn(60, 3), torch.arange(60) % 2
        >>> model = LNCPCModel.from_data(x, groups)
        >>> optimizer = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe")
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = model(x, groups)
        ...     loss.backward()
        ...     return loss
        >>> start = optimizer.step(closure)
        >>> bool(model(x, groups) < start)
        True
    """

    def __init__(
        self,
        n_features: int,
        n_groups: int,
        *,
        beta_bound: Literal["paper", "unimodal"] = "paper",
        base: BaseName = "frame",
        rank: int | None = None,
        missing: Missing = "raise",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            n_features,
            n_groups,
            beta_bound=beta_bound,
            base=base,
            rank=rank,
            missing=missing,
            device=device,
            dtype=dtype,
        )


def _rank_of(moments: Moments) -> dict[str, Any]:
    """Return the constructor's `rank` option, if the moments lie in a subspace."""
    return {} if moments.subspace is None else {"rank": moments.d}


def model_at(
    estimate: Estimate,
    moments: Moments,
    family: Family,
    structure: Structure,
    kind: type[CPCModel] = CPCModel,
    **options: Any,
) -> CPCModel:
    """Build a module of this `kind` at a fit's estimate. The paper's model is an `LNCPCModel`."""
    options |= {"device": estimate.means.device, "dtype": estimate.means.dtype}
    options |= _rank_of(moments) | {"missing": moments.gaps.missing}
    model: CPCModel
    if kind is CPCModel and isinstance(family, Leptokurtic) and structure == CPC:
        options["beta_bound"] = family.bound
        model = LNCPCModel(moments.n_columns, moments.k, **options)
    else:
        options |= {"structure": structure.name, "common": structure.common}
        model = kind(moments.n_columns, moments.k, family=family, **options)
    model._adopt(estimate, moments, _ROUNDING_MARGIN)
    return model
