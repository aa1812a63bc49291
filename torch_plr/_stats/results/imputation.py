"""Fill the gaps of a table, and give it back in its own kind."""

from typing import Any

import numpy as np
from torch import Tensor

from torch_plr._stats.data.inputs import read_inputs
from torch_plr._stats.data.measurements import is_frame, library_of
from torch_plr._stats.results.prediction import filled, read_rows
from torch_plr._stats.search.fitted import Fitted


def impute(fitted: Fitted, x: Any, groups: Any) -> Any:
    rows, index = read_rows(fitted, x, groups, labels_may_be_missing=True, missing="marginalize")
    values = filled(fitted, rows, index).cpu()
    if isinstance(x, Tensor):
        return values.to(x.device, x.dtype if x.is_floating_point() else values.dtype)
    if isinstance(x, np.ndarray):
        return values.numpy().astype(x.dtype if x.dtype.kind == "f" else np.float64)
    if not is_frame(x):
        return values
    names = read_inputs(x, groups, fitted.moments.names, may_be_missing=True)[0].names or ()
    has_gaps = rows.isnan().any(0).tolist()
    frame = x.clone() if library_of(x) == "polars" else x.copy()
    for name, column, is_changed in zip(
        names, values.mT.to(rows.dtype).numpy(), has_gaps, strict=True
    ):
        if is_changed and library_of(x) == "polars":
            frame = frame.with_columns(type(x[name])(name, column))
        elif is_changed:
            frame[name] = column
    return frame
