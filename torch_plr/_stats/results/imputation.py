"""Fill the gaps of a table, and give it back in its own kind."""

from typing import Any

import numpy as np
from torch import Tensor

from torch_plr._stats.data.inputs import read_inputs
from torch_plr._stats.data.measurements import is_frame, is_series, library_of
from torch_plr._stats.results.prediction import filled, read_rows
from torch_plr._stats.search.fitted import Fitted


def impute(fitted: Fitted, x: Any, groups: Any) -> Any:
    """Replace each gap in `x` by its conditional mean, in a copy of the same kind as `x`."""
    if is_series(x):
        frame = impute(fitted, x.to_frame(), groups)
        return frame[frame.columns[0]].rename(x.name)
    rows, index = read_rows(fitted, x, groups, labels_may_be_missing=True, missing="marginalize")
    values = filled(fitted, rows, index).cpu()
    if isinstance(x, Tensor):
        return values.to(x.device, x.dtype if x.is_floating_point() else values.dtype)
    if isinstance(x, np.ndarray):
        return values.numpy().astype(x.dtype if x.dtype.kind == "f" else np.float64)
    if not is_frame(x):
        return values
    names = read_inputs(x, groups, fitted.moments.names, may_be_missing=True)[0].names or ()
    columns = zip(names, values.mT.to(rows.dtype).numpy(), rows.isnan().any(0), strict=True)
    return _with_columns(x, {name: column for name, column, has_gaps in columns if has_gaps})


def _with_columns(frame: Any, columns: dict[Any, np.ndarray]) -> Any:
    """Copy a data frame with some columns replaced. The others keep their dtypes."""
    if library_of(frame) == "polars":
        series = [type(frame[name])(name, values) for name, values in columns.items()]
        return frame.with_columns(series)
    frame = frame.copy()
    for name, values in columns.items():
        frame[name] = values
    return frame
