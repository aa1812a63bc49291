"""Lay out a fit as tables."""

import math
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.extras import require
from torch_plr._stats.inference.uncertainty import StandardErrors
from torch_plr._stats.models.structures import component_name
from torch_plr._stats.results.table import Table, escape
from torch_plr._stats.search.fitted import Fitted

_WIDTH = 88


class _Block(NamedTuple):
    """A labelled matrix of estimates of one `parameter`, with any standard errors.

    Its rows are groups, except that those of loadings are variables. Loadings belong to a `group`,
    which is None for the shared components.
    """

    parameter: str
    rows: Sequence[Hashable]
    columns: Sequence[Hashable]
    values: Tensor
    errors: Tensor | None
    group: Hashable = None


def component_names(d: int) -> list[str]:
    return [component_name(index) for index in range(d)]


def _blocks(fitted: Fitted, errors: StandardErrors | None) -> Iterator[_Block]:
    """Yield all the estimates, in the order in which they print."""
    moments, estimate = fitted.moments, fitted.dense_on_columns
    names, eigenvalues = component_names(moments.d), estimate.log_eigenvalues.exp()
    spread = None if errors is None else errors.eigenvalues
    yield _Block("eigenvalue", moments.groups, names, eigenvalues, spread)
    if not fitted.structure.is_diagonal:
        yield from _loadings(fitted, errors)
    if moments.means is not None:
        spread = None if errors is None else errors.means
        yield _Block("mean", moments.groups, moments.columns, estimate.means, spread)
    yield from _shape_parameters_and_proportions(fitted, errors)


def _loadings(fitted: Fitted, errors: StandardErrors | None) -> Iterator[_Block]:
    """Yield the shared components, and then each group's own."""
    moments, components = fitted.moments, fitted.dense_on_columns.group_components()
    names, n_common = component_names(moments.d), fitted.structure.n_common(moments.d)

    def block(group: Hashable, index: int, part: slice) -> _Block:
        spread = None if errors is None else errors.components.expand_as(components)[index, :, part]
        values = components[index, :, part]
        return _Block("loading", moments.columns, names[part], values, spread, group)

    if n_common > 0:
        yield block(None, 0, slice(n_common))
    if n_common < moments.d:
        for index, group in enumerate(moments.groups):
            yield block(group, index, slice(n_common, None))


def _shape_parameters_and_proportions(
    fitted: Fitted, errors: StandardErrors | None
) -> Iterator[_Block]:
    """Yield these as one block with a column for each, if there are any."""
    moments, estimate = fitted.moments, fitted.estimate
    columns = fitted.family.named_shapes(estimate.shape_parameters, moments.d)
    spread = None
    if errors is not None:
        spreads = [errors.shape_parameters[name] for name in columns]
        if errors.proportions is not None:
            spreads.append(errors.proportions)
        spread = torch.stack(spreads, 1) if spreads else None
    if estimate.is_mixture:
        # A user's family may have a shape parameter that is called "proportion".
        name = "mixing proportion" if "proportion" in columns else "proportion"
        columns[name] = estimate.proportions()
    if columns:
        values = torch.stack(list(columns.values()), 1)
        yield _Block("shape parameter", moments.groups, list(columns), values, spread)


def estimates_frame(fitted: Fitted, errors: StandardErrors | None) -> Any:
    """List the estimates in a pandas data frame, with one row for each number."""
    records: list[tuple[Any, ...]] = []
    for block in _blocks(fitted, errors):
        spread = torch.full_like(block.values, torch.nan) if block.errors is None else block.errors
        for row, *numbers in zip(block.rows, block.values.tolist(), spread.tolist(), strict=True):
            for column, value, error in zip(block.columns, *numbers, strict=True):
                if block.parameter == "loading":
                    key = (block.parameter, block.group, row, column)
                elif block.parameter == "shape parameter":
                    key = (str(column), row, None, None)
                elif block.parameter == "mean":
                    key = (block.parameter, row, column, None)
                else:
                    key = (block.parameter, row, None, column)
                records.append((*key, value, error))
    names = ("parameter", "group", "variable", "component", "estimate", "standard_error")
    pandas = require("pandas", "pandas", "pandas")
    columns = {}
    for name, values in zip(names, zip(*records, strict=True), strict=True):
        # Beside a None, pandas would turn whole numbers into floats.
        has_integers = any(isinstance(value, Integral) for value in values)
        columns[name] = pandas.Series(values, dtype=object if has_integers else None)
    return pandas.DataFrame(columns)


class Summary:
    """The report of a fit, as `CPCResult.summary` returns it.

    It shows facts such as the log-likelihood, then tables of estimates, then notes on how far to
    trust them. Standard errors stand in parentheses if they have been computed or are quick to
    compute. It prints as text and displays as HTML in a notebook. For the numbers themselves, use
    `CPCResult.to_pandas`. The constructor is for the library itself.

    Example:
        >>> import torch
        >>> from torch_plr import fit
        >>> x, groups = torch.randn(100, 2) * torch.tensor([3.0, 1.0]), ["a", "b"] * 50
        >>> result = fit(x, groups, family="normal")
        >>> "Loadings, shared" in str(result.summary())
        True
    """

    def __init__(
        self,
        facts: dict[str, str],
        fitted: Fitted,
        errors: StandardErrors | None,
        notes: Sequence[str],
        title: str = "Common principal components",
    ) -> None:
        self._facts, self._notes, self._title = facts, notes, title
        self._tables = [
            _block_table(block, fitted.estimate.is_mixture) for block in _blocks(fitted, errors)
        ]
        self._tables.insert(1, _shares_table(fitted))

    def __repr__(self) -> str:
        half = _WIDTH // 2 - 2
        cells = [
            f"{name}: {value.rjust(half - len(name) - 2)}" for name, value in self._facts.items()
        ]
        lines = ["    ".join(cells[i : i + 2]) for i in range(0, len(cells), 2)]
        rule = "=" * _WIDTH
        head = "\n".join([self._title.center(_WIDTH).rstrip(), rule, *lines, rule])
        notes = "\n".join(
            textwrap.fill(f"[{number}] {note}", _WIDTH, subsequent_indent="    ")
            for number, note in enumerate(self._notes, 1)
        )
        return "\n\n".join([head, *map(repr, self._tables), f"Notes:\n{notes}"])

    def _repr_html_(self) -> str:
        values = {"": list(self._facts.values())}
        head = Table(self._title, [""], list(self._facts), values)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self._notes)
        return "".join(table._repr_html_() for table in [head, *self._tables]) + f"<ol>{notes}</ol>"


def _block_table(block: _Block, is_mixture: bool) -> Table:
    """Format a block as a table whose cells read "estimate (standard error)"."""

    def cell(value: float, error: float | None) -> str:
        has_exponent = block.parameter != "loading" and not (value == 0 or 1e-6 <= abs(value) < 1e9)
        text = f"{value:.4f}" if block.parameter == "loading" else _rounded(value, 5, has_exponent)
        return text if error is None else f"{text} ({_rounded(error, 2, has_exponent)})"

    values = block.values.mT.tolist()
    errors = None if block.errors is None else block.errors.mT.tolist()
    columns = {
        name: [cell(value, errors[i][j] if errors else None) for j, value in enumerate(values[i])]
        for i, name in enumerate(block.columns)
    }
    row_name = "variable" if block.parameter == "loading" else "group"
    return Table(_title(block, is_mixture), [row_name], block.rows, columns)


def _rounded(value: float, n_digits: int, has_exponent: bool) -> str:
    """Write so many significant digits. An estimate and its error take the same notation."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if has_exponent:
        return f"{value:.{n_digits - 1}e}"
    rounded = float(f"{value:.{n_digits}g}")
    n_decimals = n_digits - 1 - math.floor(math.log10(abs(rounded))) if rounded else 0
    return f"{rounded:.{min(max(n_decimals, 0), 11)}f}"


def _shares_table(fitted: Fitted) -> Table:
    moments, subspace = fitted.moments, fitted.moments.subspace
    shares = [[f"{share:.1%}" for share in column] for column in fitted.variance_shares.mT.tolist()]
    columns = dict(zip(component_names(moments.d), shares, strict=True))
    where = " in the subspace" if subspace is not None and subspace.discarded is None else ""
    return Table(f"Shares of variance{where}", ["group"], moments.groups, columns)


def _title(block: _Block, is_mixture: bool) -> str:
    if block.parameter == "loading":
        return "Loadings, shared" if block.group is None else f"Loadings of group {block.group}"
    if block.parameter == "shape parameter" and is_mixture:
        return "Proportions and shape parameters" if len(block.columns) > 1 else "Proportions"
    return f"{block.parameter.capitalize()}s"
