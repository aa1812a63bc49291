"""Turn every way of marking a missing value into NaN, which is all that later code looks for."""

from typing import Any

import numpy as np
import torch
from torch.masked import MaskedTensor


def is_missing(value: Any) -> bool:
    """Whether one value is None, NaN, NaT, `pandas.NA` or `numpy.ma.masked`."""
    if value is None or value is np.ma.masked:
        return True
    try:
        return bool(value != value)
    except TypeError:  # pandas.NA is neither true nor false.
        return True


def unmasked(values: Any) -> Any:
    """Put NaN where a numpy or torch mask hides a value, also in a list of masked rows.

    Call this before any conversion: `numpy.asarray` drops a mask, and shows what was under it.
    Anything without a mask is returned as it is.
    """
    if isinstance(values, MaskedTensor):
        return torch.where(values.get_mask(), values.get_data(), torch.nan)
    if isinstance(values, np.ma.MaskedArray):
        if not np.ma.is_masked(values):
            return values.data
        is_numeric = values.dtype.kind in "biufc"
        dtype = np.result_type(values.dtype, np.float32) if is_numeric else object
        return np.ma.filled(values.astype(dtype), np.nan)
    if isinstance(values, list | tuple) and any(map(_has_mask, values)):
        return [unmasked(row) for row in values]
    return values


def array_with_nan(values: Any) -> np.ndarray:
    """Convert to a plain array that has NaN for every missing value. `values` is not changed."""
    array = np.asarray(unmasked(values))
    if array.dtype != object:
        return array
    return np.where(np.vectorize(is_missing, otypes=[bool])(array), np.nan, array)


def _has_mask(values: Any) -> bool:
    return isinstance(values, np.ma.MaskedArray | MaskedTensor)
