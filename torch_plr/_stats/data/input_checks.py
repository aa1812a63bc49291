"""Notice input that is valid, but is unlikely to be what the user meant."""

import re
from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from torch_plr._stats.data.measurements import Measurements
from torch_plr._stats.data.moments import Moments
from torch_plr._stats.warning import listed, warn

_NAME_OF_ROW_NUMBERS = re.compile(r"unnamed: \d+|index|level_0|row_?(names?|nr)|id|", re.IGNORECASE)
# Fewer whole measurements could well be distinct and close together by chance.
_FEWEST_TO_JUDGE = 20


def warn_of_row_numbers(measurements: Measurements, rows: Tensor, sizes: Sequence[int]) -> None:
    """Warn of a column that seems to number the rows, throughout or within each group.

    `rows`, (n, d), are sorted into groups of these `sizes`. A column with a name such as "index"
    need only hold distinct whole numbers.
    """
    if len(rows) <= 2:
        return
    can_restart = len(rows) >= 2 * len(sizes)  # Any whole number would number a lone row.
    starts_whole = (rows[:64] % 1 == 0).all(0)  # This rules out most columns cheaply.
    for column in starts_whole.nonzero().flatten().tolist():
        name, values = measurements.name(column), rows[:, column].cpu()
        if isinstance(name, str) and _NAME_OF_ROW_NUMBERS.fullmatch(name):
            is_suspect = len(values.unique()) == len(values)
        else:
            is_suspect = len(values) >= _FEWEST_TO_JUDGE and (
                _is_numbering(values)
                or (can_restart and all(map(_is_numbering, values.split(list(sizes)))))
            )
        if is_suspect:
            warn(
                f"Column {name!r} looks like row numbers, and is being used as a measurement. "
                "Drop it, or read the file with index_col=0."
            )


def _is_numbering(values: Tensor) -> bool:
    """Whether the values are distinct whole numbers that skip few others."""
    if not len(values):
        return True
    return bool(
        values.max() - values.min() < 1.5 * len(values)
        and (values % 1 == 0).all()
        and len(values.unique()) == len(values)
    )


def warn_of_measured_weights(
    measurements: Measurements, rows: Tensor, weights: np.ndarray, weights_name: Hashable
) -> None:
    """Warn if the `weights` of the `rows` seem to come from a column of the frame being fitted."""
    if not len(weights) or weights.min() == weights.max():
        return
    for column, name in enumerate(measurements.names or ()):
        if name == weights_name or is_multiple(weights, rows[:, column].cpu().numpy()):
            warn(
                f"Column {name!r} seems to give the weights, and is also being used as a "
                "measurement. Drop it from x. If both are meant, pass x and the weights as arrays."
            )


def is_multiple(weights: np.ndarray, column: np.ndarray) -> bool:
    """Whether the weights are the column times a positive number, up to single precision."""
    column = np.nan_to_num(column)  # A missing weight is usually filled in with zero.
    if column.max(initial=0) <= 0 or not weights.any():
        return False
    return np.allclose(weights / weights.max(), column / column.max(), rtol=1e-5, atol=0)


def warn_of_twin_labels(labels: Sequence[Hashable]) -> None:
    """Warn of labels that differ only in spaces, case or type, as 1 and "1" do."""
    twins: dict[Hashable, list[Hashable]] = {}
    for label in labels:
        twins.setdefault(_tidied(label), []).append(label)
    if found := [each for each in twins.values() if len(each) > 1]:
        warn(
            f"The labels {listed(found)[1:-1]} differ only in spaces or case, or in type, and are "
            "being fitted as separate groups. If they are one group, spell them alike."
        )


def _tidied(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_tidied, label))
    if not isinstance(label, str | Real):
        return label
    return "".join(str(label).split()).casefold().removesuffix(".0")


def correlation_caveat(moments: Moments) -> str | None:
    """Return a caveat if every variance is 1, as in correlation matrices, and otherwise None."""
    variances = moments.variances_on_columns()
    sizes = variances.new_tensor(moments.sizes).unsqueeze(-1)
    # Rows that were standardised by their unbiased variance have the variance (N - 1) / N here.
    for unit in (torch.ones_like(sizes), 1 - 1 / sizes):
        if moments.n_columns > 1 and ((variances - unit).abs() < 1e-6).all():
            return (
                "Every variance is 1, so these look like correlation matrices. The tests assume "
                "covariances, and their p-values do not hold for correlations, resampled or not. "
                "Use covariances, of logarithms if the units differ."
            )
    return None
