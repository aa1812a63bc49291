"""Lay out a fit as tables."""

import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_plr._stats.inference.uncertainty import StandardErrors
from torch_plr._stats.results.table import Table, escape
from torch_plr._stats.search.fitted import Fitted

_WIDTH = 88


class _Block(NamedTuple):
    """A matrix of estimates. `group` is given when its rows are variables."""

    parameter: str
    rows: Sequence[Hashable]
    columns: Sequence[Hashable]
    values: Tensor
    errors: Tensor | None
    group: tuple[Hashable] | None = None


def component_names(d: int) -> list[str]:
    return [f"PC{index + 1}" for index in range(d)]


def _blocks(fitted: Fitted, errors: StandardErrors | None) -> Iterator[_Block]:
    moments, estimate = fitted.moments, fitted.shown
    names, n_common = component_names(moments.d), fitted.structure.n_common(moments.d)
    eigenvalues = estimate.log_eigenvalues.exp()
    yield _Block("eigenvalue", moments.groups, names, eigenvalues, errors and errors.eigenvalues)

    components = estimate.group_components()
    parts: list[tuple[Hashable, int, slice]] = [(None, 0, slice(n_common))]
    parts += [(group, index, slice(n_common, None)) for index, group in enumerate(moments.groups)]
    for group, index, part in [] if fitted.structure.is_diagonal else parts:
        if names[part]:
            spread = errors and errors.components.expand_as(components)[index, :, part]
            values = components[index, :, part]
            yield _Block("loading", moments.columns, names[part], values, spread, (group,))

    if moments.means is not None:
        yield _Block(
            "mean", moments.groups, moments.columns, estimate.means, errors and errors.means
        )
    shape_parameters = fitted.family.named_shapes(estimate.shape_parameters, moments.d)
    spreads: list[Any] = [errors and errors.shape_parameters[name] for name in shape_parameters]
    if estimate.is_mixture:
        shape_parameters[
            "mixing proportion" if "proportion" in shape_parameters else "proportion"
        ] = estimate.proportions()
        spreads.append(errors and errors.proportions)
    if shape_parameters:
        spread = errors and torch.stack(spreads, 1)
        values = torch.stack(list(shape_parameters.values()), 1)
        yield _Block("shape parameter", moments.groups, list(shape_parameters), values, spread)


def estimates_table(fitted: Fitted, errors: StandardErrors | None) -> Table:
    """One row an estimate."""
    records: list[tuple[Any, ...]] = []
    for block in _blocks(fitted, errors):
        spread = torch.full_like(block.values, torch.nan) if block.errors is None else block.errors
        for row, *numbers in zip(block.rows, block.values.tolist(), spread.tolist(), strict=True):
            for column, value, error in zip(block.columns, *numbers, strict=True):
                if block.group is not None:
                    key = (block.parameter, block.group[0], row, column)
                elif block.parameter == "shape parameter":
                    key = (str(column), row, None, None)
                elif block.parameter == "mean":
                    key = (block.parameter, row, column, None)
                else:
                    key = (block.parameter, row, None, column)
                records.append((*key, value, error))
    names = ("parameter", "group", "variable", "component", "estimate", "standard_error")
    columns = dict(zip(names, zip(*records, strict=True), strict=True))
    return Table("Estimates", ["row"], range(len(records)), columns)


class Summary:
    """Facts about the fit, its estimates with their standard errors, and notes."""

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
    def cell(value: float, error: float | None) -> str:
        text = f"{value:.4f}" if block.parameter == "loading" else f"{value:.5g}"
        return text if error is None else f"{text} ({error:.2g})".replace("(nan)", "(-)")

    values = block.values.mT.tolist()
    errors = None if block.errors is None else block.errors.mT.tolist()
    columns = {
        name: [cell(value, errors[i][j] if errors else None) for j, value in enumerate(values[i])]
        for i, name in enumerate(block.columns)
    }
    title = f"{block.parameter.capitalize()}s"
    if block.parameter == "shape parameter" and is_mixture:
        title = "Proportions" + " and shape parameters" * (len(block.columns) > 1)
    if block.group is not None:
        title += ", shared" if block.group[0] is None else f" of group {block.group[0]}"
    return Table(title, ["group" if block.group is None else "variable"], block.rows, columns)
