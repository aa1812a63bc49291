"""Pair anything labelled with the groups or variables that it is about."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from torch_plr._stats.data.measurements import is_frame, library_of
from torch_plr._stats.data.missing_values import unmasked
from torch_plr._stats.warning import warn


def paired(values: Any, labels: Sequence[Hashable], what: str) -> list[Any]:
    """`values` in the order of `labels`. Unlabelled ones come as they are, in any number."""
    keys, entries = _keys_and_entries(unmasked(values))
    order = None if keys is None else pairing(keys, labels, what)
    return entries if order is None else [entries[position] for position in order]


def pairing(keys: Sequence[Hashable], labels: Sequence[Hashable], what: str) -> list[int] | None:
    """Where each label is among the keys of `what`, or None to go by position.

    A `range` on either side is a mere numbering, which is used if it matches and is no fault if
    it does not.
    """
    partly: list[int | None] = []
    for spelling in _SPELLINGS:
        positions = {spelling(key): position for position, key in enumerate(keys)}
        wanted = [spelling(label) for label in labels]
        if len(positions) == len(keys) and len(set(wanted)) == len(labels):
            partly = [positions.get(label) for label in wanted]
            found = [position for position in partly if position is not None]
            is_numbering = isinstance(keys, range) or isinstance(labels, range)
            if len(found) == len(labels) and (len(keys) == len(labels) or not is_numbering):
                return found
    if isinstance(keys, range):
        return None
    is_crossed = any(position not in (None, index) for index, position in enumerate(partly))
    if len(keys) != len(labels) or (is_crossed and not isinstance(labels, range)):
        raise ValueError(
            f"The {what} are labelled {_listed(keys)}, which do not pair off with "
            f"{_listed(labels)}. Use the same labels in both."
        )
    other = "unlabelled input" if isinstance(labels, range) else _listed(labels)
    warn(
        f"The {what} are labelled {_listed(keys)}, which cannot be matched with {other}, so they "
        "are paired by position. Check the order, or use the same labels in both."
    )
    return None


def keys_of(index: Any) -> Sequence[Hashable]:
    """The labels of a pandas index. Its default, 0, 1, ..., is a `range`."""
    if type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1):
        return range(len(index))
    return list(index)


def loosely(label: Any) -> Hashable:
    """Without regard to type, case or spaces."""
    label = _unwrapped(label)
    if isinstance(label, tuple):
        return tuple(map(loosely, label))
    text = "".join(str(label).split()).casefold()
    with suppress(ValueError):
        return repr(float(text))
    return text


def _unwrapped(label: Any) -> Hashable:
    """Grouping by a list of one column gives tuples of one label."""
    while isinstance(label, tuple) and len(label) == 1:
        label = label[0]
    return label


_SPELLINGS: list[Callable[[Any], Hashable]] = [
    lambda label: label,
    _unwrapped,
    lambda label: str(_unwrapped(label)),
    loosely,
]


def _keys_and_entries(values: Any) -> tuple[Sequence[Hashable] | None, list[Any]]:
    keys: Sequence[Hashable] | None = None
    if isinstance(values, Mapping):
        keys, values = list(values), values.values()
    elif is_frame(values):  # Counts in the last column, as from value_counts, size or count.
        *levels, last = (values[name].to_list() for name in values.columns)
        if library_of(values) == "pandas" and all(level == last for level in levels):
            keys = keys_of(values.index)
        elif levels:
            keys = list(zip(*levels, strict=True))
        values = last
    elif library_of(values) == "pandas" and hasattr(values, "index"):
        keys = keys_of(values.index)
    elif not hasattr(values, "__iter__") or getattr(values, "ndim", 1) == 0:
        values = [values]
    is_array = Tensor | np.ndarray | np.generic
    return keys, [value.tolist() if isinstance(value, is_array) else value for value in values]


def _listed(labels: Sequence[Hashable]) -> str:
    return str(list(labels)) if len(labels) <= 12 else f"{str(list(labels[:12]))[:-1]}, ...]"
