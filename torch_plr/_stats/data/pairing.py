"""Pair anything labelled with the groups or variables that it is about."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor

from torch_plr._stats.data.measurements import is_frame, library_of
from torch_plr._stats.data.missing_values import unmasked
from torch_plr._stats.warning import listed, warn


def paired(values: Any, labels: Sequence[Hashable], what: str) -> list[Any]:
    """List `values` in the order of `labels`. Unlabelled ones come as they are, in any number.

    `what` names the values in a message.
    """
    keys, entries = _keys_and_entries(unmasked(values))
    order = None if keys is None else pairing(keys, labels, what)
    return entries if order is None else [entries[position] for position in order]


def pairing(keys: Sequence[Hashable], labels: Sequence[Hashable], what: str) -> list[int] | None:
    """Find where each label is among the `keys` of `what`. Return None to go by position.

    Ever looser spellings are tried, until one matches every label. A `range` on either side is a
    mere numbering, which is used if it matches and is no fault if it does not. Other keys that do
    not match go by position with a warning, unless their number or a partial match forbids it.
    """
    is_numbering = isinstance(keys, range) or isinstance(labels, range)
    may_match = len(keys) == len(labels) or not is_numbering  # Only true labels pick a subset.
    matches: list[int | None] = []
    for spelling in _SPELLINGS:
        positions = {spelling(key): position for position, key in enumerate(keys)}
        wanted = [spelling(label) for label in labels]
        if len(positions) < len(keys) or len(set(wanted)) < len(labels):
            continue  # This spelling does not tell them apart.
        matches = [positions.get(label) for label in wanted]
        found = [position for position in matches if position is not None]
        if may_match and len(found) == len(labels):
            return found
    if isinstance(keys, range):
        return None
    is_out_of_order = any(position not in (None, index) for index, position in enumerate(matches))
    if len(keys) != len(labels) or (is_out_of_order and not isinstance(labels, range)):
        raise ValueError(
            f"The {what} are labelled {listed(keys)}, which do not pair off with "
            f"{listed(labels)}. Use the same labels in both."
        )
    other = "unlabelled input" if isinstance(labels, range) else listed(labels)
    warn(
        f"The {what} are labelled {listed(keys)}, which cannot be matched with {other}, so they "
        "are paired by position. Check the order, or use the same labels in both."
    )
    return None


def keys_of(index: Any) -> Sequence[Hashable]:
    """List the labels of a pandas index. Its default, 0, 1, ..., becomes a `range`."""
    if type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1):
        return range(len(index))
    return list(index)


def _loosely(label: Any) -> Hashable:
    """Spell a label without regard to type, case or spaces, so that 1, 1.0 and " 1" are alike."""
    label = _unwrapped(label)
    if isinstance(label, tuple):
        return tuple(map(_loosely, label))
    text = "".join(str(label).split()).casefold()
    with suppress(ValueError):
        return repr(float(text))
    return text


def _unwrapped(label: Any) -> Hashable:
    """Take a label out of a tuple of one, which grouping by a list of one column gives."""
    while isinstance(label, tuple) and len(label) == 1:
        label = label[0]
    return label


# From the strictest to the loosest.
_SPELLINGS: list[Callable[[Any], Hashable]] = [
    lambda label: label,
    _unwrapped,
    lambda label: str(_unwrapped(label)),
    _loosely,
]


def _keys_and_entries(values: Any) -> tuple[Sequence[Hashable] | None, list[Any]]:
    """Take a mapping, frame, series, sequence or scalar apart. Keys are None if it has none."""
    keys: Sequence[Hashable] | None = None
    if isinstance(values, Mapping):
        keys, values = list(values), values.values()
    elif is_frame(values):
        keys, values = _keys_and_counts(values)
    elif library_of(values) == "pandas" and hasattr(values, "index"):
        keys = keys_of(values.index)
    elif not hasattr(values, "__iter__") or getattr(values, "ndim", 1) == 0:
        values = [values]
    is_array = Tensor | np.ndarray | np.generic
    return keys, [value.tolist() if isinstance(value, is_array) else value for value in values]


def _keys_and_counts(frame: Any) -> tuple[Sequence[Hashable] | None, list[Any]]:
    """Read a frame that has counts in its last column, as from value_counts, size or count."""
    *others, counts = (frame[name].to_list() for name in frame.columns)
    if library_of(frame) == "pandas" and all(column == counts for column in others):
        return keys_of(frame.index), counts
    if others:
        return list(zip(*others, strict=True)), counts
    return None, counts
