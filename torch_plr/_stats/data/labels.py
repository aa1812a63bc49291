"""Turn group labels of any hashable type into indices, and store them as plain text."""

import datetime
import json
import reprlib
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.masked import MaskedTensor

from torch_plr._stats.data.measurements import library_of
from torch_plr._stats.data.missing_values import is_missing
from torch_plr._stats.warning import listed


class Labels(NamedTuple):
    """Row i has the label `distinct[codes[i]]`, or none if its code is -1.

    `levels` is a categorical's declared order.
    """

    distinct: list[Hashable]
    codes: np.ndarray
    levels: list[Hashable]

    def indices(self, groups: Sequence[Hashable]) -> np.ndarray:
        """Find each row's position in `groups`, (n,), with -1 for a row that has no label."""
        position = _places(groups)
        table = []
        for label in self.distinct:
            # A saved fit holds only the text of a label that could not be stored.
            key = label if label in position or _is_storable(label) else str(label)
            if key not in position:
                raise ValueError(
                    f"Unknown group {label!r}. Use the labels of the fit: {listed(groups)}."
                )
            table.append(position[key])
        return np.array([*table, -1], dtype=np.int64)[self.codes]  # Code -1 takes the last entry.


def read_labels(groups: Any, n_rows: int, may_be_missing: bool = False) -> Labels:
    """Read a label for each of `n_rows` rows. Refuse a missing one, unless it `may_be_missing`."""
    levels = _declared_levels(groups)
    values = _as_sequence(groups)
    if len(values) != n_rows:
        raise ValueError(
            f"x has {n_rows} rows but groups has {len(values)} labels. Pass one label for each row."
        )
    distinct, codes = _distinct_and_codes(values)
    missing = [index for index, label in enumerate(distinct) if is_missing(label)]
    if missing and may_be_missing:
        is_known = ~np.isin(np.arange(len(distinct)), missing)
        codes = np.where(is_known, is_known.cumsum() - 1, -1)[codes]
        distinct = [label for label, known in zip(distinct, is_known, strict=True) if known]
    elif missing:
        row = int(np.isin(codes, missing).argmax())
        column = f" in {groups.name!r}" if getattr(groups, "name", None) else ""
        raise ValueError(
            f"Row {row} (counting from 0) has a missing group label{column}. Drop such rows or "
            "give them a label."
        )
    return Labels(distinct, codes, levels)


def _distinct_and_codes(values: np.ndarray | list[Any]) -> tuple[list[Hashable], np.ndarray]:
    """Find the distinct values, and the position of each of the `values` among them."""
    if isinstance(values, np.ndarray):
        distinct, codes = np.unique(values, return_inverse=True)
        return distinct.tolist(), codes
    seen: dict[Hashable, int] = {}
    try:
        positions = (seen.setdefault(label, len(seen)) for label in values)
        codes = np.fromiter(positions, np.int64, len(values))
    except TypeError as error:
        raise ValueError(
            f"Expected one hashable label for each row ({error}). Use strings, numbers or tuples."
        ) from error
    return [_plain(label) for label in seen], codes


def crossed(parts: Sequence[Labels]) -> Labels:
    """Label each row by the tuple of its labels in the `parts`, or by none if it lacks any.

    The tuples are ordered by the first part's order, then by the second's, and so on.
    """
    table = np.stack([part.codes for part in parts], 1)
    is_known, codes = (table >= 0).all(1), np.full(len(table), -1)
    found, inverse = np.unique(table[is_known], axis=0, return_inverse=True)
    codes[is_known] = inverse.ravel()
    distinct: list[Any] = [
        tuple(part.distinct[code] for part, code in zip(parts, row, strict=True)) for row in found
    ]
    orders = [_places(in_order(part.distinct, part.levels)) for part in parts]

    def places(label: Any) -> list[int]:
        return [order[entry] for order, entry in zip(orders, label, strict=True)]

    return Labels(distinct, codes, levels=sorted(distinct, key=places))


def in_order(labels: Iterable[Hashable], levels: Sequence[Hashable]) -> tuple[Hashable, ...]:
    """List the distinct labels in an order that does not depend on that of the rows.

    It is that of the declared `levels` if those hold them all. Otherwise the labels are sorted, by
    their `repr` if they cannot be compared.
    """
    present: Any = sorted(set(labels), key=repr)
    if set(present) <= set(levels):
        return tuple(sorted(present, key=_places(levels).__getitem__))
    try:
        return tuple(sorted(present))
    except TypeError:
        return tuple(present)


def _places(labels: Sequence[Hashable]) -> dict[Hashable, int]:
    return {label: place for place, label in enumerate(labels)}


def _declared_levels(groups: Any) -> list[Hashable]:
    categories: Any = getattr(getattr(groups, "dtype", None), "categories", None)
    return categories.to_list() if hasattr(categories, "to_list") else []


def _as_sequence(groups: Any) -> np.ndarray | list[Any]:
    """Convert to an array of numbers or fixed-width text, which sorts quickly, or to a list."""
    if isinstance(groups, str | bytes | set | dict) or not hasattr(groups, "__iter__"):
        raise ValueError(
            f"Expected groups to hold one label for each row. Got {reprlib.repr(groups)}. A column "
            "name works only when x is a data frame."
        )
    n_dimensions = len(groups.shape) if hasattr(groups, "shape") else 1
    if getattr(groups, "ndim", n_dimensions) != 1:
        raise ValueError(
            f"Expected groups to have one dimension. Got shape {np.shape(groups)}. Flatten it, or "
            "select one column."
        )
    if isinstance(groups, MaskedTensor):  # Not through NaN, which would turn labels into floats.
        groups = np.ma.array(_as_sequence(groups.get_data()), mask=~groups.get_mask().cpu().numpy())
    if isinstance(groups, Tensor):
        groups = groups.detach().cpu()
        return (groups.double() if groups.is_floating_point() else groups).numpy()
    if library_of(groups):
        if str(groups.dtype).lower().startswith(("int", "uint", "float")):
            numbers = groups.to_numpy()
            # Gaps turn integers into floats, in which large ones merge.
            if numbers.dtype.kind in ("f" if "float" in str(groups.dtype).lower() else "iu"):
                return numbers
        return groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if isinstance(groups, np.ma.MaskedArray):
        return groups.tolist()
    if isinstance(groups, np.ndarray) and groups.dtype.kind in "biufUS":
        return groups
    return [_hashable(label) for label in groups]


def _hashable(label: Any) -> Any:
    if isinstance(label, Tensor):  # These hash by identity: equal ones would make separate groups.
        return label.tolist()
    return None if label is np.ma.masked else label


def _plain(label: Any) -> Hashable:
    """Turn numpy's numbers and text into Python's, also inside a tuple."""
    if type(label) is tuple:
        return tuple(map(_plain, label))
    return label.item() if isinstance(label, np.generic) and label.dtype.kind in "biufUS" else label


def _is_storable(label: Any) -> bool:
    return _decode(_encode(label)) == label


def dump_labels(labels: Sequence[Hashable]) -> str:
    """Write labels as JSON.

    Numbers, text, dates and tuples of them keep their type. Any other label becomes its `str`.
    """
    return json.dumps([_encode(label) for label in labels])


def load_labels(text: str) -> tuple[Hashable, ...]:
    return tuple(_decode(label) for label in json.loads(text))


def _encode(label: Any) -> Any:
    label = _plain(label)
    if label is None or isinstance(label, bool | int | float | str):
        return label
    if isinstance(label, tuple):
        return [_encode(part) for part in label]
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    return str(label)


def _decode(stored: Any) -> Hashable:
    if isinstance(stored, list):
        return tuple(_decode(part) for part in stored)
    if isinstance(stored, dict):
        ((kind, text),) = stored.items()
        return (datetime.datetime if kind == "datetime" else datetime.date).fromisoformat(text)
    return stored
