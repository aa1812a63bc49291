"""A small labelled table that prints, displays in a notebook and converts to pandas."""

import html
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

from torch_plr._stats.extras import require

_MOST_COLUMNS = 10


class Table:
    """A labelled table, as the comparisons and tests return it.

    It prints as text, displays in a notebook and converts with `to_pandas`. Each column is also an
    attribute that holds a dict by row label, as in ``table.aic["LN-CPC"]`` and
    ``table.tests.p_value["N-CPC", "N-PC"]``. A very large table prints only in part.

    Args:
        title: The heading of the table.
        index_names: The names of the parts of a row label. With several, each label is a tuple of
            that length.
        index: The label of each row.
        columns: The values of each column, by its name, in the order of `index`.
        notes: Sentences to show below the table.

    Attributes:
        title: The heading.
        index: The row labels, as a tuple.
        columns: A dict by column name, of dicts by row label.
        notes: The sentences below the table, as a tuple.

    Raises:
        ValueError: If a column is not as long as `index`.

    Example:
        >>> import torch
        >>> from torch_plr import mardia_test
        >>> table = mardia_test(torch.randn(100, 2), ["a", "b"] * 50)
        >>> table.n["a"]
        50
    """

    _most_rows: ClassVar[int] = 40

    def __init__(
        self,
        title: str,
        index_names: Sequence[str],
        index: Sequence[Hashable],
        columns: Mapping[Any, Sequence[Any]],
        notes: Sequence[str] = (),
    ) -> None:
        self.title, self.index, self.notes = title, tuple(index), tuple(notes)
        self.columns = {
            name: dict(zip(index, values, strict=True)) for name, values in columns.items()
        }
        self._index_names = tuple(index_names)

    def __getattr__(self, name: str) -> dict[Hashable, Any]:
        if name not in self.__dict__.get("columns", {}):
            raise AttributeError(f"This table has no column or attribute {name!r}.")
        return self.columns[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for name in self.columns if isinstance(name, str))]

    def to_pandas(self) -> Any:
        """Convert the whole table to a pandas data frame.

        Returns:
            A data frame indexed by the row labels, with a `MultiIndex` if they have several parts.

        Raises:
            ImportError: If pandas, the extra ``[pandas]``, is not installed.
        """
        pandas = require("pandas", "pandas", "pandas")
        levels = [
            pandas.Index(
                [self._parts(label)[i] for label in self.index], name=name, tupleize_cols=False
            )
            for i, name in enumerate(self._index_names)
        ]
        index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
        return pandas.DataFrame(
            {name: list(values.values()) for name, values in self.columns.items()}, index=index
        )

    def __repr__(self) -> str:
        cells, n_labels = self._cells(), len(self._index_names)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        header, *body = (
            "  ".join(
                cell.ljust(width) if i < n_labels else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in cells
        )
        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        return "\n".join([self.title, rule, header, rule, *body, rule, *self.notes])

    def _repr_html_(self) -> str:
        header, *body = self._cells()

        def line(row: list[str], n_headings: int) -> str:
            tags = ["th"] * n_headings + ["td"] * (len(row) - n_headings)
            pairs = zip(tags, row, strict=True)
            return "<tr>" + "".join(f"<{t}>{escape(cell)}</{t}>" for t, cell in pairs) + "</tr>"

        return (
            f"<table><caption>{escape(self.title)}</caption>"
            f"<thead>{line(header, len(header))}</thead>"
            f"<tbody>{''.join(line(row, len(self._index_names)) for row in body)}</tbody></table>"
            + "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        )

    def _parts(self, label: Any) -> tuple[Any, ...]:
        """Split a row's label into one part for each of the index names."""
        return label if len(self._index_names) > 1 else (label,)

    def _printed_order(self) -> Sequence[Hashable]:
        return self.index

    def _cells(self) -> list[list[str]]:
        """Format the header and the rows as text, with "..." for what is cut off."""
        names = list(self.columns)[:_MOST_COLUMNS]
        more = ["..."] if len(self.columns) > _MOST_COLUMNS else []
        cells = [[*self._index_names, *map(str, names), *more]]
        for label in self._printed_order()[: self._most_rows]:
            values = [_format(name, self.columns[name][label]) for name in names]
            cells.append([*map(str, self._parts(label)), *values, *more])
        if len(self.index) > self._most_rows:
            cells.append(["..."] * len(cells[0]))
        return cells


class Report(Table):
    """A table that shows further tables below itself."""

    def _appendices(self) -> Sequence[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join([super().__repr__(), *map(repr, self._appendices())])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + "".join(table._repr_html_() for table in self._appendices())


def escape(text: str) -> str:
    # Notebooks typeset whatever stands between two dollar signs in one element.
    return html.escape(text).replace("$", "<span>$</span>")


def _format(column: Hashable, value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if not isinstance(value, float):
        return str(value)
    if str(column).endswith("p_value"):
        return f"{value:.4f}" if value >= 1e-4 else f"{value:.1e}"
    return f"{value:.3f}"
