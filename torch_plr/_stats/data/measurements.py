"""Read measurements from a tensor, an array or a data frame, with at most one copy."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_plr._stats.data.missing_values import array_with_nan, unmasked
from torch_plr._stats.warning import listed

# On a CPU a chunk should stay in the cache. Elsewhere each call costs a launch, so a chunk is as
# large as leaves its few float64 temporaries well under a gigabyte.
_ENTRIES_ON_A_CPU, _ENTRIES_ELSEWHERE = 2**18, 2**24


def chunks(n_rows: int, n_columns: int, device: torch.device) -> Iterator[slice]:
    """Cut `n_rows` rows into slices of the size that suits the device."""
    entries = _ENTRIES_ON_A_CPU if device.type == "cpu" else _ENTRIES_ELSEWHERE
    step = max(1024, entries // n_columns)
    return (slice(start, start + step) for start in range(0, n_rows, step))


def library_of(value: Any) -> str:
    """Return "pandas" or "polars" for their objects, and "" for others. Neither is imported."""
    names = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    return next((name for name in ("pandas", "polars") if name in names), "")


def is_frame(x: Any) -> bool:
    return bool(library_of(x)) and hasattr(x, "columns")


def is_series(x: Any) -> bool:
    return bool(library_of(x)) and hasattr(x, "to_frame") and not is_frame(x)


class Measurements:
    """A table of numbers, not yet copied. `names` is None if its columns have none."""

    def __init__(self, x: Any, wanted: Sequence[Hashable] | None = None) -> None:
        """Check that `x` is a table. Of a frame, use only the `wanted` columns, in that order."""
        self.names: tuple[Hashable, ...] | None = None
        if is_frame(x):
            self.names = tuple(x.columns if wanted is None else wanted)
            _check_names(list(x.columns), self.names)
            self._source = x
            self.n_rows, self.n_columns = len(x), len(self.names)
        else:
            self._source = _as_array(x)
            self.n_rows, self.n_columns = self._source.shape
        if self.n_columns == 0:
            raise ValueError("Expected x to have at least one column of measurements. Got none.")
        self.device = x.device if isinstance(x, Tensor) else torch.device("cpu")

    def name(self, column: int) -> Hashable:
        return column if self.names is None else self.names[column]

    def copy(
        self,
        order: np.ndarray | None = None,
        device: torch.device | None = None,
        missing: str | None = "raise",
        weights: np.ndarray | None = None,
    ) -> Tensor:
        """Copy the rows, in `order`, to a tensor (n, d) with NaN in the gaps.

        It is in float64, unless the values were given in single precision or less. Infinity is
        refused. If `missing` is "raise", so are gaps, except in rows whose `weights` are zero. If
        it is None, nothing is checked.
        """
        order = np.arange(self.n_rows) if order is None else order
        dtype = torch.float32 if self._is_single_precision() else torch.float64
        # One variable after another in memory: sums over variables are then vectorised.
        rows = torch.empty(self.n_columns, self.n_rows, dtype=dtype, device=device or self.device).T
        if self.names is not None or self._source.dtype == object:
            for column in range(self.n_columns):
                rows[:, column] = torch.from_numpy(self._column(column)[order])
        else:
            for chunk in chunks(self.n_rows, self.n_columns, self.device):
                rows[chunk] = self._rows(order[chunk])
        if missing is not None:
            self.check_finite(rows, order, missing != "raise", weights)
        return rows

    def eps(self, rows: Tensor) -> Tensor:
        """Find each column's relative precision, (d,) on the CPU, given the copied `rows`, (n, d).

        It is that of the column's own type, or float32's if its values show that they once had it.
        """
        if self.names is None:
            dtypes = [self._source.dtype] * self.n_columns
        else:
            by_name = dict(zip(self._source.columns, self._source.dtypes, strict=True))
            dtypes = [by_name[name] for name in self.names]
        by_dtype = {dtype: _eps_of(dtype) for dtype in set(dtypes)}
        eps = torch.tensor([by_dtype[each] for each in dtypes], dtype=torch.float64, device="cpu")
        if rows.dtype == torch.float32:
            return eps
        return eps.where(~_was_single(rows), eps.clamp_min(torch.finfo(torch.float32).eps))

    def _is_single_precision(self) -> bool:
        """Whether the values are floats of at most 32 bits or, outside frames, integers of 16."""
        source = self._source
        if self.names is not None:
            return all(str(source[name].dtype).lower() == "float32" for name in self.names)
        if isinstance(source, Tensor):
            return source.element_size() <= (4 if source.is_floating_point() else 2)
        return source.itemsize <= (4 if source.dtype.kind == "f" else 2)

    def _rows(self, indices: np.ndarray) -> Tensor:
        if isinstance(self._source, Tensor):
            return self._source.index_select(0, torch.from_numpy(indices).to(self.device))
        return torch.from_numpy(unmasked(self._source[indices]).astype(np.float64))

    def _column(self, column: int) -> np.ndarray:
        values = self._source[:, column] if self.names is None else self._source[self.name(column)]
        numbers = as_numbers(values)
        if numbers is None:
            raise ValueError(
                f"Column {self.name(column)!r} is not numeric (its type is {values.dtype}). Drop "
                "it from the measurements, convert it, or pass it as the groups."
            )
        return numbers

    def check_finite(
        self, rows: Tensor, order: np.ndarray, takes_gaps: bool, weights: np.ndarray | None
    ) -> None:
        """Refuse infinity, and gaps unless it `takes_gaps` or their rows' `weights` are zero.

        The error names the first fault in the user's order.
        """
        total = rows.nansum() if takes_gaps else rows.sum()
        if total.isfinite():
            return
        faults = []
        for chunk in chunks(self.n_rows, self.n_columns, rows.device):
            positions = order[chunk]
            is_fault = rows[chunk].isinf().cpu().numpy()
            if not takes_gaps:
                is_gap = rows[chunk].isnan().cpu().numpy()
                if weights is not None:
                    is_gap[weights[positions] == 0] = False
                is_fault |= is_gap
            if is_fault.any():
                faulty_rows = np.flatnonzero(is_fault.any(1))
                first = faulty_rows[positions[faulty_rows].argmin()]
                faults.append((int(positions[first]), int(is_fault[first].argmax())))
        if not faults:  # The sum overflowed, or the only gaps are in rows of no weight.
            return
        row, column = min(faults)
        if takes_gaps:
            fault, cure = "infinity", "Replace it, with NaN if it is unknown."
        else:
            fault = "NaN, infinity or a missing value"
            cure = 'Drop or impute such rows, or fit with missing="marginalize" or "drop".'
        raise ValueError(
            f"Row {row} (counting from 0) has {fault} in column {self.name(column)!r}. {cure}"
        )


def _eps_of(dtype: Any) -> float:
    """Return the relative precision of any library's type. Exact types get that of float64."""
    name = str(dtype).lower().removeprefix("torch.")
    is_narrow = name in ("float32", "float16", "bfloat16")
    return torch.finfo(getattr(torch, name) if is_narrow else torch.float64).eps


def _was_single(rows: Tensor) -> Tensor:
    """Mark the columns, (d,), of float64 `rows` that were cast up from float32.

    Their values all fit in float32, and some fraction fills its last bits, as 2.5 or 7 does not.
    """
    fits = torch.ones(rows.shape[1], dtype=torch.bool, device=rows.device)
    fills = ~fits
    for chunk in chunks(len(rows), rows.shape[1], rows.device):
        values = rows[chunk].nan_to_num(0)
        single = values.float()
        fits &= (single == values).all(0)
        if not fits.any():
            break
        fills |= ((single.view(torch.int32) & 0xFF != 0) & (single != single.round())).any(0)
    return (fits & fills).cpu()


def _check_names(present: list[Hashable], wanted: tuple[Hashable, ...]) -> None:
    counts = Counter(present)
    for name in wanted:
        if counts[name] != 1:
            raise ValueError(
                f"Expected one column named {name!r}. Got {counts[name]}, among {listed(present)}. "
                "Rename the columns."
            )


def refuse_sparse(x: Any) -> None:
    if hasattr(x, "toarray"):
        raise ValueError(
            f"Expected dense numbers. Got a sparse {type(x).__name__}. Pass its toarray(): "
            "centring would fill it in anyway."
        )


def _as_array(x: Any) -> Any:
    """Return `x` as a real tensor or array of two dimensions, with no copy if it is one."""
    refuse_sparse(x)
    if isinstance(x, Tensor):
        array: Any = unmasked(x).detach().to_dense()
        is_real = not x.is_complex()
    else:
        try:
            # A masked array is filled in as it is copied, which saves a second copy.
            is_masked = isinstance(x, np.ma.MaskedArray)
            array = x if is_masked else np.asarray(unmasked(x))
        except ValueError as error:
            raise ValueError("Expected rows of equal length in x. Pad or drop the rest.") from error
        if array.dtype.kind in "US":
            array = np.asarray(unmasked(x), dtype=object)  # Keeps numbers apart from text.
        is_real = array.dtype.kind in "biufO"
    if array.ndim != 2:
        raise ValueError(
            f"Expected x to be a dense table of shape (rows, columns). Got {type(x).__name__} of "
            f"shape {tuple(array.shape)}. Use reshape(-1, 1) for one variable, or reshape(1, -1) "
            "for one row."
        )
    if not is_real:
        raise ValueError(f"Expected real numbers in x. Got {array.dtype}. Convert them.")
    return array


def as_numbers(values: Any) -> np.ndarray | None:
    """Convert a column to float64, with NaN in its gaps. Return None if it is not numeric."""
    library = library_of(values)
    if library == "polars":
        numeric = values.dtype.is_numeric() or str(values.dtype) in ("Boolean", "Null")
        return values.cast(float).to_numpy() if numeric else None
    if library == "pandas":
        if values.dtype.kind in "biuf":
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        if values.dtype != object:
            return None
    try:
        values = array_with_nan(values)
        if any(isinstance(value, str | bytes) for value in values):
            return None
        return values.astype(np.float64)
    except (TypeError, ValueError):
        return None
